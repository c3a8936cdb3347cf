package v1alpha1

import (
	corev1 "k8s.io/api/core/v1"
	networkingv1 "k8s.io/api/networking/v1"
	"k8s.io/apimachinery/pkg/api/resource"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/runtime"
)

// CacheTier is a cache: a stack of levels, served by a Deployment and a Service of the same name.
//
// +kubebuilder:object:root=true
// +kubebuilder:resource:shortName=cache;caches
// +kubebuilder:subresource:status
// +kubebuilder:subresource:scale:specpath=.spec.replicas,statuspath=.status.replicas,selectorpath=.status.selector
// +kubebuilder:printcolumn:name="Type",type=string,JSONPath=`.spec.type`
// +kubebuilder:printcolumn:name="Replicas",type=string,JSONPath=`.status.pods`
// +kubebuilder:printcolumn:name="Ready",type=string,JSONPath=`.status.conditions[?(@.type=="Ready")].status`
// +kubebuilder:printcolumn:name="Degraded",type=string,JSONPath=`.status.conditions[?(@.type=="Degraded")].status`
// +kubebuilder:printcolumn:name="Hit ratio",type=string,JSONPath=`.status.stats.hitRatio`
// +kubebuilder:printcolumn:name="Loads saved",type=integer,JSONPath=`.status.stats.loadsSaved`
// +kubebuilder:printcolumn:name="Status",type=string,JSONPath=`.status.conditions[?(@.type=="Ready")].message`,priority=1
// +kubebuilder:printcolumn:name="Age",type=date,JSONPath=`.metadata.creationTimestamp`
// +kubebuilder:validation:XValidation:rule="self.metadata.name.matches('^[a-z]([-a-z0-9]{0,61}[a-z0-9])?$')",message="metadata.name must be at most 63 lower-case letters, digits and hyphens, and start with a letter"
// +kubebuilder:validation:XValidation:rule="!self.metadata.name.matches('-redis-[0-9a-f]{10}$')",message="metadata.name must not end in -redis- and ten hex digits: managed Redis servers are named so"
type CacheTier struct {
	metav1.TypeMeta   `json:",inline"`
	metav1.ObjectMeta `json:"metadata,omitempty"`

	Spec CacheTierSpec `json:"spec"`
	// +kubebuilder:default={observedGeneration:-1}
	Status CacheTierStatus `json:"status,omitzero"`
}

// CacheTierList is a list of CacheTier.
// +kubebuilder:object:root=true
type CacheTierList struct {
	metav1.TypeMeta `json:",inline"`
	metav1.ListMeta `json:"metadata,omitempty"`
	Items           []CacheTier `json:"items"`
}

// TierType is the shape of a tier's stack.
// +kubebuilder:validation:Enum=Memory;Redis;Composite;PassThrough
type TierType string

// The tier types.
const (
	TypeMemory      TierType = "Memory"
	TypeRedis       TierType = "Redis"
	TypeComposite   TierType = "Composite"
	TypePassThrough TierType = "PassThrough"
)

// Keyspace is whose keys Redis holds.
// +kubebuilder:validation:Enum=Tier;Native
type Keyspace string

// The keyspaces.
const (
	KeyspaceTier   Keyspace = "Tier"
	KeyspaceNative Keyspace = "Native"
)

// CacheTierSpec is the cache that is wanted.
//
// +kubebuilder:validation:XValidation:rule="self.type == 'Memory' || !has(self.memory)",message="memory is only for type Memory; a Composite takes it under levels",fieldPath=".memory"
// +kubebuilder:validation:XValidation:rule="self.type == 'Redis' || !has(self.redis)",message="redis is only for type Redis; a Composite takes it under levels",fieldPath=".redis"
// +kubebuilder:validation:XValidation:rule="(self.type == 'Composite') == has(self.levels)",message="levels is needed for type Composite, and only there",fieldPath=".levels"
// +kubebuilder:validation:XValidation:rule="self.keyspace != 'Native' || self.type == 'Redis' || has(self.levels) && size(self.levels) <= 2 && !has(self.levels[size(self.levels) - 1].memory) && (size(self.levels) == 1 || has(self.levels[0].memory))",message="keyspace Native needs one Redis level, with or without a memory level before it",fieldPath=".keyspace"
// +kubebuilder:validation:XValidation:rule="self.keyspace != 'Native' || !has(self.origin)",message="keyspace Native takes no origin: Redis holds only the application's own keys, and no pages",fieldPath=".origin"
// +kubebuilder:validation:XValidation:rule="self.keyspace != 'Native' || !has(self.ttl)",message="keyspace Native takes no ttl: keys have the lifetimes that the application gives them. To bound the copies, set the memory level's ttl",fieldPath=".ttl"
// +kubebuilder:validation:XValidation:rule="self.keyspace != 'Native' || !has(self.herd) || !has(self.herd.ttlJitter)",message="keyspace Native takes no ttlJitter: keys have the lifetimes that the application gives them",fieldPath=".herd.ttlJitter"
// +kubebuilder:validation:XValidation:rule="self.keyspace != 'Native' || !has(self.invalidation.channelRef)",message="keyspace Native takes no channelRef: its Redis names the keys that change",fieldPath=".invalidation.channelRef"
// +kubebuilder:validation:XValidation:rule="self.keyspace != 'Native' || (!has(self.redis) || !has(self.redis.prefix)) && (!has(self.levels) || self.levels.all(l, !has(l.redis) || !has(l.redis.prefix)))",message="keyspace Native takes no prefix: scripts build key names, so the tier has the whole server",fieldPath=".keyspace"
// +kubebuilder:validation:XValidation:rule="self.keyspace != 'Native' || (!has(self.redis) || !has(self.redis.compression) || self.redis.compression in ['None', 'none']) && (!has(self.levels) || self.levels.all(l, !has(l.redis) || !has(l.redis.compression) || l.redis.compression in ['None', 'none']))",message="keyspace Native takes no compression: Redis must be able to read the values",fieldPath=".keyspace"
// +kubebuilder:validation:XValidation:rule="!has(self.invalidation.redis) || self.type == 'Memory' || self.keyspace != 'Native' && has(self.levels) && self.levels.all(l, !has(l.redis))",message="invalidation.redis is only for a tier whose levels are all memory: any other has its channel on its Redis level",fieldPath=".invalidation.redis"
// +kubebuilder:validation:XValidation:rule="!has(self.keys) || self.keyspace == 'Native' && has(self.levels)",message="keys is only for a Composite in keyspace Native, where it chooses what memory holds",fieldPath=".keys"
// +kubebuilder:validation:XValidation:rule="self.keyspace != 'Native' || (has(self.redis) && has(self.redis.managed) && has(self.redis.managed.mode) && self.redis.managed.mode == 'Cluster' || has(self.levels) && self.levels.exists(l, has(l.redis) && has(l.redis.managed) && has(l.redis.managed.mode) && l.redis.managed.mode == 'Cluster')) == (has(oldSelf.redis) && has(oldSelf.redis.managed) && has(oldSelf.redis.managed.mode) && oldSelf.redis.managed.mode == 'Cluster' || has(oldSelf.levels) && oldSelf.levels.exists(l, has(l.redis) && has(l.redis.managed) && has(l.redis.managed.mode) && l.redis.managed.mode == 'Cluster'))",message="a Native tier cannot change to or from a managed Redis in mode Cluster, since its keys would be lost; make a new tier"
type CacheTierSpec struct {
	// Type is the shape of the stack. PassThrough stores nothing.
	Type TierType `json:"type"`
	// Keyspace is whose keys Redis holds: the tier's entries, or with Native the application's own. It cannot change.
	// +optional
	// +kubebuilder:default=Tier
	// +kubebuilder:validation:XValidation:rule="self == oldSelf",message="keyspace cannot change, since Redis holds other keys in each; make a new tier"
	Keyspace Keyspace `json:"keyspace,omitempty"`
	// Keys overrules which keys the memory of a Native tier holds. Without it, the pods learn which are worth holding.
	// +optional
	Keys *Keys `json:"keys,omitempty"`
	// Replicas is the number of cache pods. With 0, the tier is a definition for others to use.
	// +optional
	// +kubebuilder:default=2
	// +kubebuilder:validation:Minimum=0
	Replicas *int32 `json:"replicas,omitempty"`
	// TTL is the lifetime of values that bring none. Without it, such keys never expire.
	// +optional
	TTL Duration `json:"ttl,omitempty"`
	// Memory tunes a tier of type Memory.
	// +optional
	Memory *MemoryLevel `json:"memory,omitempty"`
	// Redis tunes a tier of type Redis.
	// +optional
	Redis *RedisLevel `json:"redis,omitempty"`
	// Levels of a Composite, nearest first.
	// +optional
	// +kubebuilder:validation:MinItems=1
	// +kubebuilder:validation:MaxItems=8
	// +listType=atomic
	Levels []Level `json:"levels,omitempty"`
	// MaxValueSize bounds one value or response body. The default is 8Mi.
	// +optional
	// +kubebuilder:validation:XIntOrString
	// +kubebuilder:validation:MaxLength=20
	// +kubebuilder:validation:XValidation:rule="type(self) in [int] ? self >= 1024 && self <= 134217728 : !self.matches('e|E') && !self.endsWith('m') && isQuantity(self) && [quantity(self)].all(q, q.compareTo(quantity('1Ki')) >= 0 && q.compareTo(quantity('128Mi')) <= 0)",message="must be a size from 1Ki to 128Mi, such as 8Mi (a small m means thousandths of a byte)"
	MaxValueSize *resource.Quantity `json:"maxValueSize,omitempty"`
	// Invalidation is how replicas keep their memory coherent.
	// +optional
	// +kubebuilder:default={mode:Acknowledged,maxStaleness:"5s"}
	Invalidation Invalidation `json:"invalidation,omitzero"`
	// Herd tunes loading. Nothing turns per-key locking off.
	// +optional
	Herd Herd `json:"herd,omitzero"`
	// WarmStartTimeout bounds how long a new pod copies its peers' memory before it turns ready. The default is 20s,
	// and with 0s pods start cold.
	// +optional
	WarmStartTimeout Duration `json:"warmStartTimeout,omitempty"`
	// Origin turns on HTTP read-through.
	// +optional
	Origin *Origin `json:"origin,omitempty"`
	// Auth is the tokens for the key API, RESP and PURGE.
	// +optional
	Auth Auth `json:"auth,omitzero"`
	// TLS turns on TLS on the proxy, api and resp ports.
	// +optional
	TLS *TLS `json:"tls,omitempty"`
	// AllowFrom is the NetworkPolicy peers that may reach the data ports. It also closes the tier's managed Redis
	// to all but cache pods. Without it there is no policy.
	// +optional
	// +kubebuilder:validation:MinItems=1
	// +listType=atomic
	AllowFrom []networkingv1.NetworkPolicyPeer `json:"allowFrom,omitempty"`
	// Service tunes the tier's Service.
	// +optional
	Service *Service `json:"service,omitempty"`
	// Strategy is how pods are replaced. By default, none goes before its successor is ready, unless its
	// anti-affinity or host port leaves the successor no node.
	// +optional
	Strategy *Strategy `json:"strategy,omitempty"`
	// DisruptionBudget bounds evictions of the cache pods.
	// +optional
	DisruptionBudget *DisruptionBudget `json:"disruptionBudget,omitempty"`
	// Resources of the cache container. Memory that is not given follows from maxSize.
	// +optional
	Resources corev1.ResourceRequirements `json:"resources,omitzero"`
	// PodTemplate is merged onto the cache pod as a strategic merge patch. The container is named cache.
	// +optional
	// +kubebuilder:pruning:PreserveUnknownFields
	PodTemplate *runtime.RawExtension `json:"podTemplate,omitempty"`
	// Suspend pauses reconciling. The pods go on serving.
	// +optional
	Suspend bool `json:"suspend,omitempty"`
}

// Keys are patterns as Redis's KEYS takes them, such as catalog:*. They apply in every database.
//
// +kubebuilder:validation:XValidation:rule="!has(self.only) || !has(self.never) || !self.only.exists(p, p in self.never)",message="a pattern cannot be in both only and never"
type Keys struct {
	// Only are held whatever that costs Redis, and no other key is.
	// +optional
	// +kubebuilder:validation:MinItems=1
	// +kubebuilder:validation:MaxItems=64
	// +kubebuilder:validation:items:MinLength=1
	// +kubebuilder:validation:items:MaxLength=256
	// +listType=atomic
	Only []string `json:"only,omitempty"`
	// Never always go to Redis, even if they match only.
	// +optional
	// +kubebuilder:validation:MaxItems=64
	// +kubebuilder:validation:items:MinLength=1
	// +kubebuilder:validation:items:MaxLength=256
	// +listType=atomic
	Never []string `json:"never,omitempty"`
}

// Level is one step of a Composite.
//
// +kubebuilder:validation:XValidation:rule="[has(self.memory), has(self.redis), has(self.tierRef)].exists_one(set, set)",message="a level is exactly one of memory, redis and tierRef; for defaults, write memory: {} or redis: {}"
type Level struct {
	// Memory is a level in each cache pod.
	// +optional
	Memory *MemoryLevel `json:"memory,omitempty"`
	// Redis is a level that all pods share.
	// +optional
	Redis *RedisLevel `json:"redis,omitempty"`
	// TierRef splices in another tier's levels. Its Redis and prefix are shared, and its memory settings copied.
	// +optional
	TierRef *Reference `json:"tierRef,omitempty"`
}

// MemoryLevel is a level in each cache pod.
type MemoryLevel struct {
	// MaxSize bounds keys, values and their overhead. The default is 128Mi.
	// +optional
	// +kubebuilder:validation:XIntOrString
	// +kubebuilder:validation:MaxLength=20
	// +kubebuilder:validation:XValidation:rule="type(self) in [int] ? self >= 16384 && self <= 1099511627776 : !self.matches('e|E') && !self.endsWith('m') && isQuantity(self) && [quantity(self)].all(q, q.compareTo(quantity('16Ki')) >= 0 && q.compareTo(quantity('1Ti')) <= 0)",message="must be a size from 16Ki to 1Ti, such as 256Mi (a small m means thousandths of a byte)"
	MaxSize *resource.Quantity `json:"maxSize,omitempty"`
	// MaxEntries bounds the number of entries as well.
	// +optional
	// +kubebuilder:validation:Minimum=1
	MaxEntries int32 `json:"maxEntries,omitempty"`
	// TTL caps how long this level holds an entry.
	// +optional
	TTL Duration `json:"ttl,omitempty"`
	// Expiration Sliding restarts the time at each read. An entry still never outlives a deeper level's.
	// +optional
	// +kubebuilder:default=Absolute
	Expiration Expiration `json:"expiration,omitempty"`
}

// Expiration is whether reads extend an entry's time in memory.
// +kubebuilder:validation:Enum=Absolute;Sliding
type Expiration string

// The kinds of expiration.
const (
	Absolute Expiration = "Absolute"
	Sliding  Expiration = "Sliding"
)

// Invalidation is how replicas keep their memory coherent.
//
// +kubebuilder:validation:XValidation:rule="self.mode != 'None' || !has(self.channelRef)",message="mode None uses no channel",fieldPath=".channelRef"
// +kubebuilder:validation:XValidation:rule="self.mode != 'Eventual' || !self.maxStaleness.matches('^([0.]+[a-z]+)+$')",message="0s needs mode Acknowledged",fieldPath=".maxStaleness"
// +kubebuilder:validation:XValidation:rule="!has(self.redis) || self.mode != 'None' && !has(self.channelRef)",message="redis is for the tier's own channel, which mode None and channelRef leave out",fieldPath=".redis"
type Invalidation struct {
	// ChannelRef is an InvalidationChannel to join, in place of a channel of the tier's own.
	// +optional
	ChannelRef *Reference `json:"channelRef,omitempty"`
	// Redis is where the own channel of a tier with only memory lives. The default is a managed one.
	// +optional
	Redis *OwnChannelRedis `json:"redis,omitempty"`
	// Mode Acknowledged makes a write wait for every replica, Eventual only for the publish; None has no channel.
	// +optional
	// +kubebuilder:default=Acknowledged
	Mode InvalidationMode `json:"mode,omitempty"`
	// MaxStaleness is how long a replica that is cut off goes on serving its memory.
	// +optional
	// +kubebuilder:default="5s"
	MaxStaleness Duration `json:"maxStaleness,omitempty"`
}

// InvalidationMode is what a write waits for.
// +kubebuilder:validation:Enum=Acknowledged;Eventual;None
type InvalidationMode string

// The invalidation modes.
const (
	ModeAcknowledged InvalidationMode = "Acknowledged"
	ModeEventual     InvalidationMode = "Eventual"
	ModeNone         InvalidationMode = "None"
)

// Herd tunes loading.
type Herd struct {
	// LoadTimeout bounds one load with its retries. The default is 30s, or as long as the origin's attempts may take.
	// +optional
	// +kubebuilder:validation:XValidation:rule="!self.matches('^([0-9]+([.][0-9]+)?(ms|s|m|h))+$') || duration(self) >= duration('1ms')",message="must be at least 1ms"
	LoadTimeout Duration `json:"loadTimeout,omitempty"`
	// LeaseTTL is how long a silent lease holder keeps others waiting. The default is 5s.
	// +optional
	// +kubebuilder:validation:XValidation:rule="!self.matches('^([0-9]+([.][0-9]+)?(ms|s|m|h))+$') || duration(self) >= duration('10ms')",message="must be at least 10ms"
	LeaseTTL Duration `json:"leaseTTL,omitempty"`
	// MaxConcurrentLoads bounds each pod's loads; more are refused. The default is 1024.
	// +optional
	// +kubebuilder:validation:Minimum=1
	MaxConcurrentLoads int32 `json:"maxConcurrentLoads,omitempty"`
	// MaxWaiters bounds each pod's callers that wait on a miss; more are refused. The default is 65536.
	// +optional
	// +kubebuilder:validation:Minimum=1
	MaxWaiters int32 `json:"maxWaiters,omitempty"`
	// RefreshAhead reloads a response in the background when it is read this close to its expiry.
	// +optional
	RefreshAhead Duration `json:"refreshAhead,omitempty"`
	// StaleWhileRevalidate serves an expired response this long while it is reloaded, unless the origin says otherwise.
	// +optional
	StaleWhileRevalidate Duration `json:"staleWhileRevalidate,omitempty"`
	// StaleIfError serves an expired response this long while the origin fails, unless the origin says otherwise.
	// +optional
	StaleIfError Duration `json:"staleIfError,omitempty"`
	// NegativeTTL is the lifetime of a 404 or 410 that states none.
	// +optional
	NegativeTTL Duration `json:"negativeTTL,omitempty"`
	// TTLJitter shortens each lifetime at random by up to this share, such as 10%.
	// +optional
	// +kubebuilder:validation:MaxLength=8
	// +kubebuilder:validation:XValidation:rule="self.matches('^[0-9]{1,2}%$')",message="must be a whole percentage from 0% to 99%, such as 10%"
	TTLJitter string `json:"ttlJitter,omitempty"`
	// ImplicitLeases makes a RESP GET that misses wait for the SET of the first client that missed.
	// +optional
	ImplicitLeases bool `json:"implicitLeases,omitempty"`
}
