package v1alpha1

import metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

// InvalidationChannel is a path of invalidations that several tiers, and other programs, can share.
//
// +kubebuilder:object:root=true
// +kubebuilder:subresource:status
// +kubebuilder:printcolumn:name="Channel",type=string,JSONPath=`.status.channel`
// +kubebuilder:printcolumn:name="Subscribers",type=integer,JSONPath=`.status.subscribers`
// +kubebuilder:printcolumn:name="Ready",type=string,JSONPath=`.status.conditions[?(@.type=="Ready")].status`
// +kubebuilder:printcolumn:name="Age",type=date,JSONPath=`.metadata.creationTimestamp`
// +kubebuilder:validation:XValidation:rule="self.metadata.name.matches('^[a-z]([-a-z0-9]{0,61}[a-z0-9])?$')",message="metadata.name must be at most 63 lower-case letters, digits and hyphens, and start with a letter"
type InvalidationChannel struct {
	metav1.TypeMeta   `json:",inline"`
	metav1.ObjectMeta `json:"metadata,omitempty"`

	// +optional
	// +kubebuilder:default={}
	Spec InvalidationChannelSpec `json:"spec,omitzero"`
	// +kubebuilder:default={observedGeneration:-1}
	Status InvalidationChannelStatus `json:"status,omitzero"`
}

// InvalidationChannelList is a list of InvalidationChannel.
// +kubebuilder:object:root=true
type InvalidationChannelList struct {
	metav1.TypeMeta `json:",inline"`
	metav1.ListMeta `json:"metadata,omitempty"`
	Items           []InvalidationChannel `json:"items"`
}

// InvalidationChannelSpec is the channel that is wanted.
type InvalidationChannelSpec struct {
	// Channel is the pub/sub name. The default is cachetier/NAMESPACE/NAME.
	// +optional
	// +kubebuilder:validation:MinLength=1
	// +kubebuilder:validation:MaxLength=200
	Channel string `json:"channel,omitempty"`
	// Redis is where the channel lives. The default is a managed one.
	// +optional
	Redis ChannelRedis `json:"redis,omitzero"`
}

// ChannelRedis is where a channel lives.
//
// +kubebuilder:validation:XValidation:rule="[has(self.managed), has(self.external), has(self.tierRef)].filter(set, set).size() <= 1",message="set at most one of managed, external and tierRef"
// +kubebuilder:validation:XValidation:rule="!has(self.managed) || !has(self.managed.mode) || self.managed.mode != 'Cluster'",message="a channel has no keys to divide among shards; use mode Sentinel",fieldPath=".managed.mode"
type ChannelRedis struct {
	// Managed tunes the Redis that the operator runs.
	// +optional
	Managed *ManagedRedis `json:"managed,omitempty"`
	// External is a Redis that you run.
	// +optional
	External *ExternalRedis `json:"external,omitempty"`
	// TierRef uses the deepest Redis of a tier.
	// +optional
	TierRef *Reference `json:"tierRef,omitempty"`
}
