// Package v1alpha1 holds the CacheTier and InvalidationChannel resources.
//
// +kubebuilder:object:generate=true
// +groupName=cachetier.dev
package v1alpha1

import (
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/runtime"
	"k8s.io/apimachinery/pkg/runtime/schema"
)

// GroupVersion is the API group and version of both kinds.
var GroupVersion = schema.GroupVersion{Group: "cachetier.dev", Version: "v1alpha1"}

// The kinds.
const (
	CacheTierKind           = "CacheTier"
	InvalidationChannelKind = "InvalidationChannel"
)

// AddToScheme registers both kinds.
func AddToScheme(scheme *runtime.Scheme) error {
	scheme.AddKnownTypes(GroupVersion, &CacheTier{}, &CacheTierList{}, &InvalidationChannel{}, &InvalidationChannelList{})
	metav1.AddToGroupVersion(scheme, GroupVersion)
	return nil
}
