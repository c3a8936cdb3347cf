// Package controllers reconciles CacheTier and InvalidationChannel resources.
package controllers

import (
	"context"
	"errors"
	"fmt"
	"slices"

	appsv1 "k8s.io/api/apps/v1"
	corev1 "k8s.io/api/core/v1"
	networkingv1 "k8s.io/api/networking/v1"
	policyv1 "k8s.io/api/policy/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/labels"
	"k8s.io/apimachinery/pkg/runtime"
	"k8s.io/client-go/discovery"
	clientgoscheme "k8s.io/client-go/kubernetes/scheme"
	"k8s.io/client-go/rest"
	"sigs.k8s.io/controller-runtime/pkg/cache"
	"sigs.k8s.io/controller-runtime/pkg/client"
	ctrlconfig "sigs.k8s.io/controller-runtime/pkg/config"
	"sigs.k8s.io/controller-runtime/pkg/healthz"
	"sigs.k8s.io/controller-runtime/pkg/manager"
	metricsserver "sigs.k8s.io/controller-runtime/pkg/metrics/server"

	"github.com/cachetier/cachetier/api/v1alpha1"
	"github.com/cachetier/cachetier/controllers/internal/objects"
)

// +kubebuilder:rbac:groups=cachetier.dev,resources=cachetiers;invalidationchannels,verbs=get;list;watch
// +kubebuilder:rbac:groups=cachetier.dev,resources=cachetiers/status;invalidationchannels/status,verbs=update
// +kubebuilder:rbac:groups=cachetier.dev,resources=cachetiers/finalizers;invalidationchannels/finalizers,verbs=update
// +kubebuilder:rbac:groups=apps,resources=deployments,verbs=get;list;watch;create;patch;delete
// +kubebuilder:rbac:groups="",resources=services;secrets,verbs=get;list;watch;create;patch;delete
// +kubebuilder:rbac:groups=policy,resources=poddisruptionbudgets,verbs=get;list;watch;create;patch;delete
// +kubebuilder:rbac:groups=networking.k8s.io,resources=networkpolicies,verbs=get;list;watch;create;patch;delete
// +kubebuilder:rbac:groups="",resources=pods,verbs=get;list;watch;patch
// +kubebuilder:rbac:groups=events.k8s.io,resources=events,verbs=create;patch

const workers = 4

// Options configures the operator.
type Options struct {
	// CacheImage and RedisImage are for the pods that the operator makes.
	CacheImage, RedisImage string
	// Namespaces confines the operator. With none, it watches the whole cluster.
	Namespaces []string
	// LeaderElect lets one replica work at a time. The Lease is in the operator's own namespace.
	LeaderElect bool
	// MetricsAddr and HealthAddr are where to listen, or "0" for nowhere.
	MetricsAddr, HealthAddr string
}

// Run reconciles until ctx ends.
func Run(ctx context.Context, config *rest.Config, options Options) error {
	scheme := runtime.NewScheme()
	if err := errors.Join(clientgoscheme.AddToScheme(scheme), v1alpha1.AddToScheme(scheme)); err != nil {
		return err
	}
	platform, err := discoverPlatform(config, options)
	if err != nil {
		return fmt.Errorf("cannot reach the API server: %w", err)
	}
	mgr, err := manager.New(config, manager.Options{
		Scheme: scheme, Cache: cacheOptions(options.Namespaces),
		Metrics: metricsserver.Options{BindAddress: options.MetricsAddr}, HealthProbeBindAddress: options.HealthAddr,
		LeaderElection: options.LeaderElect, LeaderElectionID: "operator.cachetier.dev", LeaderElectionReleaseOnCancel: true,
		Controller: ctrlconfig.Controller{MaxConcurrentReconciles: workers, SkipNameValidation: new(true)},
	})
	if err != nil {
		return err
	}
	cluster := &cluster{
		Client: mgr.GetClient(), live: mgr.GetAPIReader(), events: mgr.GetEventRecorder("cachetier"), platform: platform,
	}
	if err := errors.Join(
		addIndexes(ctx, mgr.GetFieldIndexer()), addTierController(mgr, cluster), addChannelController(mgr, cluster),
		mgr.AddHealthzCheck("ping", healthz.Ping), mgr.AddReadyzCheck("ping", healthz.Ping),
	); err != nil {
		return err
	}
	return mgr.Start(ctx)
}

func discoverPlatform(config *rest.Config, options Options) (objects.Platform, error) {
	platform := objects.Platform{CacheImage: options.CacheImage, RedisImage: options.RedisImage}
	discoverer, err := discovery.NewDiscoveryClientForConfig(config)
	if err != nil {
		return platform, err
	}
	groups, err := discoverer.ServerGroups()
	if err != nil {
		return platform, err
	}
	platform.AssignsUsers = slices.ContainsFunc(groups.Groups, func(g metav1.APIGroup) bool {
		return g.Name == "security.openshift.io"
	})
	return platform, nil
}

// cacheOptions keeps the operator's memory in step with its own objects, not with the cluster's.
func cacheOptions(namespaces []string) cache.Options {
	ours := cache.ByObject{Label: labels.SelectorFromSet(labels.Set{objects.ManagedByLabel: objects.ManagedBy})}
	options := cache.Options{
		DefaultTransform: dropUnusedFields,
		ByObject: map[client.Object]cache.ByObject{
			&appsv1.Deployment{}: ours, &corev1.Service{}: ours, &corev1.Pod{}: ours,
			&policyv1.PodDisruptionBudget{}: ours, &networkingv1.NetworkPolicy{}: ours,
		},
	}
	if len(namespaces) > 0 {
		options.DefaultNamespaces = map[string]cache.Config{}
	}
	for _, namespace := range namespaces {
		options.DefaultNamespaces[namespace] = cache.Config{}
	}
	return options
}

func dropUnusedFields(in any) (any, error) {
	switch object := in.(type) {
	case *metav1.PartialObjectMetadata:
		// Secrets are watched only to hear that one has changed. kubectl leaves their data in an annotation.
		object.ObjectMeta = metav1.ObjectMeta{
			Namespace: object.Namespace, Name: object.Name, UID: object.UID, ResourceVersion: object.ResourceVersion,
		}
	case *corev1.Pod:
		object.ManagedFields, object.Spec = nil, corev1.PodSpec{}
		delete(object.Annotations, objects.PlanAnnotation)
	case client.Object:
		object.SetManagedFields(nil)
	}
	return in, nil
}
