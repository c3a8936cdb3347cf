package v1alpha1

import (
	"k8s.io/apimachinery/pkg/api/resource"
	"k8s.io/apimachinery/pkg/runtime"
)

// RedisLevel is a level that all replicas share.
//
// +kubebuilder:validation:XValidation:rule="!(has(self.managed) && has(self.external))",message="set managed or external, not both"
type RedisLevel struct {
	// Managed tunes the Redis that the operator runs when external is not set.
	// +optional
	Managed *ManagedRedis `json:"managed,omitempty"`
	// External is a Redis that you run.
	// +optional
	External *ExternalRedis `json:"external,omitempty"`
	// Prefix places an entry at prefix:key. The default is NAMESPACE/NAME.
	// +optional
	// +kubebuilder:validation:MinLength=1
	// +kubebuilder:validation:MaxLength=200
	// +kubebuilder:validation:XValidation:rule="self.matches('^[^{]*([{][^}]+[}](?s:.*))?$')",message="a { must start a whole hash tag, such as {shop}"
	Prefix string `json:"prefix,omitempty"`
	// Compression of new entries. Entries written with another stay readable. The default is none.
	// +optional
	// +kubebuilder:validation:Enum=None;Gzip;Deflate;Zstd;none;gzip;deflate;zstd
	Compression string `json:"compression,omitempty"`
	// OnFailure is what reads do while Redis fails: go on without it, or return an error.
	// +optional
	// +kubebuilder:default=Bypass
	OnFailure FailurePolicy `json:"onFailure,omitempty"`
}

// FailurePolicy is what reads do while Redis fails.
// +kubebuilder:validation:Enum=Bypass;Fail
type FailurePolicy string

// The failure policies.
const (
	Bypass FailurePolicy = "Bypass"
	Fail   FailurePolicy = "Fail"
)

// ManagedRedis is a password-protected Redis that persists nothing. After a change, it
// serves until its successor has copied its entries.
//
// +kubebuilder:validation:XValidation:rule="!has(self.shards) || has(self.mode) && self.mode == 'Cluster'",message="shards is only for mode Cluster",fieldPath=".shards"
type ManagedRedis struct {
	// Mode Standalone, the default, is one pod. Sentinel is three on different nodes, and survives the loss of one.
	// Cluster divides the keys among shards, each of which is a master and a replica on different nodes.
	// +optional
	Mode ManagedMode `json:"mode,omitempty"`
	// Shards is how many a Cluster has. The default is 3, the fewest that can vote on a failover. A change needs
	// Redis 8.4 or Valkey 9.
	// +optional
	// +kubebuilder:validation:Minimum=3
	// +kubebuilder:validation:Maximum=64
	Shards int32 `json:"shards,omitempty"`
	// MaxSize is Redis's maxmemory, in a Cluster that of each shard. The default is 256Mi, or 32Mi where it serves
	// only a channel.
	// +optional
	// +kubebuilder:validation:XIntOrString
	// +kubebuilder:validation:MaxLength=20
	// +kubebuilder:validation:XValidation:rule="type(self) in [int] ? self >= 4194304 && self <= 1099511627776 : !self.matches('e|E') && !self.endsWith('m') && isQuantity(self) && [quantity(self)].all(q, q.compareTo(quantity('4Mi')) >= 0 && q.compareTo(quantity('1Ti')) <= 0)",message="must be a size from 4Mi to 1Ti, such as 256Mi (a small m means thousandths of a byte)"
	MaxSize *resource.Quantity `json:"maxSize,omitempty"`
	// EvictionPolicy is Redis's maxmemory-policy. The default is allkeys-lru, and queues need noeviction.
	// +optional
	// +kubebuilder:validation:Enum=noeviction;allkeys-lru;allkeys-lfu;allkeys-random;volatile-lru;volatile-lfu;volatile-random;volatile-ttl
	EvictionPolicy string `json:"evictionPolicy,omitempty"`
	// KeyspaceEvents is Redis's notify-keyspace-events, such as Egx for Spring Session. The default is none.
	// +optional
	// +kubebuilder:validation:MaxLength=16
	// +kubebuilder:validation:XValidation:rule="self == '' || self.matches('^[KEAg$lshzxetdmn]+$') && self.matches('[KE]') && self.matches('[^KE]')",message="must be K, E or both, with the classes of events among Ag$lshzxetdmn, such as Ex"
	KeyspaceEvents string `json:"keyspaceEvents,omitempty"`
	// Image replaces the operator's Redis image. It needs redis-server 6.2.1 or later on its PATH, and redis-cli for
	// the liveness probe. Valkey's images have both.
	// +optional
	// +kubebuilder:validation:MaxLength=512
	Image string `json:"image,omitempty"`
	// TLS, even if empty, turns TLS on, with a certificate that the operator makes.
	// +optional
	TLS *ManagedTLS `json:"tls,omitempty"`
	// PodTemplate is merged onto the Redis pod as a strategic merge patch. The container is named redis. The pod
	// has the tier's nodeSelector, tolerations and imagePullSecrets, unless this sets them.
	// +optional
	// +kubebuilder:pruning:PreserveUnknownFields
	PodTemplate *runtime.RawExtension `json:"podTemplate,omitempty"`
}

// ManagedMode is how a managed Redis is deployed.
// +kubebuilder:validation:Enum=Standalone;Sentinel;Cluster
type ManagedMode string

// The modes of a managed Redis.
const (
	ManagedStandalone ManagedMode = "Standalone"
	ManagedSentinel   ManagedMode = "Sentinel"
	ManagedCluster    ManagedMode = "Cluster"
)

// ClusterStatus is a managed Redis in mode Cluster.
type ClusterStatus struct {
	// Name is that of its Service and Secret.
	Name string `json:"name"`
	// Shards are those that have pods, in order.
	// +optional
	// +listType=atomic
	Shards []ShardStatus `json:"shards,omitempty"`
	// Migration is there while slots move to another number of shards.
	// +optional
	Migration *MigrationStatus `json:"migration,omitempty"`
	// FailoverPossible is true while replicas would take over within seconds, if any one node were lost now.
	FailoverPossible bool `json:"failoverPossible"`
	// Message says why they would not.
	// +optional
	Message string `json:"message,omitempty"`
}

// ShardStatus is one shard of a managed Cluster.
type ShardStatus struct {
	// Index counts from 0.
	Index int32 `json:"index"`
	// Master is the pod that takes the shard's writes, if any does.
	// +optional
	Master string `json:"master,omitempty"`
	// Replica is the pod that has a current copy, if any has.
	// +optional
	Replica string `json:"replica,omitempty"`
	// Slots is how many of the 16384 its master has.
	Slots int32 `json:"slots"`
}

// MigrationStatus is how far a change of shards has come.
type MigrationStatus struct {
	// ToShards is how many shards will have slots in the end.
	ToShards int32 `json:"toShards"`
	// SlotsLeft is how many have still to move.
	SlotsLeft int32 `json:"slotsLeft"`
}

// SentinelStatus is a managed Redis in mode Sentinel.
type SentinelStatus struct {
	// Name is that of its Service and Secret.
	Name string `json:"name"`
	// Master is the pod that takes writes, if any does.
	// +optional
	Master string `json:"master,omitempty"`
	// FailoverPossible is true while a replica would take over, if the master's node were lost now.
	FailoverPossible bool `json:"failoverPossible"`
	// Message says why none would.
	// +optional
	Message string `json:"message,omitempty"`
}

// ManagedTLS is TLS to a managed Redis. It has no settings.
type ManagedTLS struct{}

// OwnChannelRedis is where a tier with no Redis level has its channel.
//
// +kubebuilder:validation:XValidation:rule="!(has(self.managed) && has(self.external))",message="set managed or external, not both"
// +kubebuilder:validation:XValidation:rule="!has(self.managed) || !has(self.managed.mode) || self.managed.mode != 'Cluster'",message="a channel has no keys to divide among shards; use mode Sentinel",fieldPath=".managed.mode"
type OwnChannelRedis struct {
	// Managed tunes the Redis that the operator runs when external is not set.
	// +optional
	Managed *ManagedRedis `json:"managed,omitempty"`
	// External is a Redis that you run.
	// +optional
	External *ExternalRedis `json:"external,omitempty"`
}

// The API server repeats a text that it refuses, but not a list or an object. So an address that may hold a
// password is refused by the rule of its list, as an origin's URL is by the rule of the origin.

// ExternalRedis is a Redis that the operator only connects to.
//
// +kubebuilder:validation:XValidation:rule="(self.mode == 'Sentinel') == has(self.masterName)",message="masterName is needed in mode Sentinel, and only there",fieldPath=".masterName"
// +kubebuilder:validation:XValidation:rule="self.mode != 'Standalone' || size(self.addresses) == 1",message="mode Standalone takes one address",fieldPath=".addresses"
// +kubebuilder:validation:XValidation:rule="self.mode != 'Cluster' || !has(self.db) || self.db == 0",message="a Cluster has only db 0",fieldPath=".db"
type ExternalRedis struct {
	// Mode is how the Redis is deployed.
	// +optional
	// +kubebuilder:default=Standalone
	Mode RedisMode `json:"mode,omitempty"`
	// Addresses of the server, the sentinels, or some cluster nodes, as host:port or [IPv6]:port.
	// +kubebuilder:validation:MinItems=1
	// +kubebuilder:validation:MaxItems=16
	// +kubebuilder:validation:items:MaxLength=260
	// +kubebuilder:validation:items:XValidation:rule="self.matches('[@=, ]') || self.matches('^([-._A-Za-z0-9]+|[[][:.0-9A-Fa-f]+[]]):[1-9][0-9]{0,4}$')",message="must be host:port or [IPv6]:port, with no scheme"
	// +kubebuilder:validation:items:XValidation:rule="!self.matches('^[^@=, ]*:[0-9]{5}$') || int(self.substring(size(self) - 5)) <= 65535",message="must have a port from 1 to 65535"
	// +kubebuilder:validation:XValidation:rule="!self.exists(a, a.matches('[@=, ]'))",message="each must be one host:port, with no user, password or options; put a login in the Secret of credentialsSecretRef, and for rediss:// write tls: {}"
	// +listType=atomic
	Addresses []string `json:"addresses"`
	// MasterName is the name that the sentinels know the master by.
	// +optional
	// +kubebuilder:validation:MinLength=1
	// +kubebuilder:validation:MaxLength=253
	MasterName string `json:"masterName,omitempty"`
	// DB is the database number.
	// +optional
	// +kubebuilder:validation:Minimum=0
	DB int32 `json:"db,omitempty"`
	// CredentialsSecretRef is a Secret with password, and optionally username, sentinelUsername and sentinelPassword.
	// +optional
	CredentialsSecretRef *Reference `json:"credentialsSecretRef,omitempty"`
	// TLS, even if empty, turns TLS on.
	// +optional
	TLS *RedisTLS `json:"tls,omitempty"`
	// ServerMark makes an entry count only on the server that took it. Set it in mode Standalone where the
	// address can fail over, or the server can restart from a file. Sentinel and Cluster always do this.
	// +optional
	ServerMark bool `json:"serverMark,omitempty"`
}

// RedisMode is how an external Redis is deployed.
// +kubebuilder:validation:Enum=Standalone;Sentinel;Cluster
type RedisMode string

// The Redis modes.
const (
	Standalone RedisMode = "Standalone"
	Sentinel   RedisMode = "Sentinel"
	Cluster    RedisMode = "Cluster"
)

// RedisTLS is how an external Redis and the pods verify each other.
type RedisTLS struct {
	// CASecretRef is a Secret with ca.crt. The default is the image's public authorities.
	// +optional
	CASecretRef *SecretKeyReference `json:"caSecretRef,omitempty"`
	// ClientCertSecretRef is a Secret with tls.crt and tls.key, for a server that asks for a client certificate.
	// +optional
	ClientCertSecretRef *Reference `json:"clientCertSecretRef,omitempty"`
	// ServerName is the name to expect in the certificate, if it is not the address's.
	// +optional
	// +kubebuilder:validation:MaxLength=253
	ServerName string `json:"serverName,omitempty"`
}
