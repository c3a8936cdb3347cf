package v1alpha1

import metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

// Observed is the part of a status that both kinds have.
type Observed struct {
	// ObservedGeneration is the generation that the conditions describe.
	// +optional
	ObservedGeneration int64 `json:"observedGeneration,omitempty"`
	// Conditions are Ready, those that it is derived from, and on a tier Degraded.
	// +optional
	// +listType=map
	// +listMapKey=type
	Conditions []metav1.Condition `json:"conditions,omitempty"`
	// Sentinel has each managed Redis in mode Sentinel that this resource runs.
	// +optional
	// +listType=atomic
	Sentinel []SentinelStatus `json:"sentinel,omitempty"`
	// Cluster has each managed Redis in mode Cluster that this resource runs.
	// +optional
	// +listType=atomic
	Cluster []ClusterStatus `json:"cluster,omitempty"`
	// Warnings name what is valid in the manifest, but probably does not say what was meant.
	// +optional
	// +listType=atomic
	Warnings []string `json:"warnings,omitempty"`
}

// CacheTierStatus is the cache that is running.
type CacheTierStatus struct {
	Observed `json:",inline"`
	// AtAGlance sums the status up for people, and `kubectl describe` prints it first. Its wording may change.
	// +optional
	AtAGlance Glance `json:"atAGlance,omitzero"`
	// Levels is the resolved stack, nearest first.
	// +optional
	// +listType=atomic
	Levels []string `json:"levels,omitempty"`
	// Channel is the pub/sub channel in use, with its mode and Redis.
	// +optional
	Channel string `json:"channel,omitempty"`
	// ChannelRef is the InvalidationChannel in use, if the channel is one.
	// +optional
	ChannelRef *Reference `json:"channelRef,omitempty"`
	// HerdProtection is how far one load reaches: Pod or Tier.
	// +optional
	HerdProtection string `json:"herdProtection,omitempty"`
	// Endpoints are the addresses of the Service.
	// +optional
	Endpoints Endpoints `json:"endpoints,omitzero"`
	// Binding is the Secret that tells clients how to connect.
	// +optional
	Binding *Reference `json:"binding,omitempty"`
	// TokenDigests are the SHA-256 of the generated tokens, by which pods still know them if the Secrets are lost.
	// +optional
	// +listType=atomic
	TokenDigests []string `json:"tokenDigests,omitempty"`
	// SharedRedis names the managed Redis servers of other resources that the tier uses, and so keeps running.
	// +optional
	// +listType=atomic
	SharedRedis []string `json:"sharedRedis,omitempty"`
	// Replicas is the number of cache pods.
	// +optional
	Replicas int32 `json:"replicas"`
	// ReadyReplicas is the number of those that are ready.
	// +optional
	ReadyReplicas int32 `json:"readyReplicas"`
	// Pods is ready and wanted pods, such as 2/3.
	// +optional
	Pods string `json:"pods,omitempty"`
	// Selector matches the cache pods.
	// +optional
	Selector string `json:"selector,omitempty"`
	// Stats is summed over the running pods, each since its start.
	// +optional
	Stats *TierStats `json:"stats,omitempty"`
	// MissReasons counts the reads in stats that were no hit, by reason. `kubectl cache status` explains them.
	// +optional
	MissReasons map[string]int64 `json:"missReasons,omitempty"`
}

// Glance answers the first three questions about a tier.
type Glance struct {
	// Health starts with Healthy, Degraded, Suspended or Not ready, and says why.
	// +optional
	Health string `json:"health,omitempty"`
	// HitRatio is stats.hitRatio, with the counts that it comes from.
	// +optional
	HitRatio string `json:"hitRatio,omitempty"`
	// LoadsSaved is stats.loadsSaved, with what it means.
	// +optional
	LoadsSaved string `json:"loadsSaved,omitempty"`
	// RedisLoad is the commands that a Native tier has sent to Redis for each that it has received.
	// +optional
	RedisLoad string `json:"redisLoad,omitempty"`
}

// Endpoints are the addresses of a tier's Service.
type Endpoints struct {
	// Proxy reads through to the origin.
	// +optional
	Proxy string `json:"proxy,omitempty"`
	// API is the key API.
	// +optional
	API string `json:"api,omitempty"`
	// RESP is the Redis protocol.
	// +optional
	RESP string `json:"resp,omitempty"`
}

// TierStats is live figures.
type TierStats struct {
	// HitRatio is hits among all answers, such as 97.5%.
	// +optional
	HitRatio string `json:"hitRatio,omitempty"`
	// Reads is the number of answers, on every port.
	// +optional
	Reads int64 `json:"reads,omitempty"`
	// Hits is the number of those that came from the cache, which in a Native tier is memory.
	// +optional
	Hits int64 `json:"hits,omitempty"`
	// Evictions is the number of entries that the deepest level dropped for lack of room.
	// A Redis counts those of all its users.
	// +optional
	Evictions int64 `json:"evictions,omitempty"`
	// Entries is the number in the pods' memory.
	Entries int64 `json:"entries"`
	// Memory is what those entries count against maxSize.
	Memory string `json:"memory"`
	// Loads is the number of loads from the origin.
	Loads int64 `json:"loads"`
	// LoadsSaved is the misses that another caller's load answered.
	LoadsSaved int64 `json:"loadsSaved"`
	// NeedNative is the number of commands that were refused because only keyspace Native runs them.
	// +optional
	NeedNative int64 `json:"needNative,omitempty"`
	// Commands is the number that a Native tier's clients have sent.
	// +optional
	Commands int64 `json:"commands,omitempty"`
	// RedisCommands is the number that its pods have sent to Redis, their own included.
	// +optional
	RedisCommands int64 `json:"redisCommands,omitempty"`
	// Subscribers is the number of pods that are connected to the channel.
	Subscribers int32 `json:"subscribers"`
	// PodsReporting is the number of pods that answered.
	PodsReporting int32 `json:"podsReporting"`
}

// InvalidationChannelStatus is the channel that is running.
type InvalidationChannelStatus struct {
	Observed `json:",inline"`
	// Channel is the pub/sub name.
	// +optional
	Channel string `json:"channel,omitempty"`
	// Redis is where the channel lives.
	// +optional
	Redis string `json:"redis,omitempty"`
	// Tiers are those that use the channel.
	// +optional
	// +listType=atomic
	Tiers []string `json:"tiers,omitempty"`
	// Subscribers is the number of their pods that are connected.
	// +optional
	Subscribers int32 `json:"subscribers"`
}
