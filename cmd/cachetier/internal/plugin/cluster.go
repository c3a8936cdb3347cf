package plugin

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"slices"
	"strconv"
	"strings"

	corev1 "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/runtime"
	"k8s.io/apimachinery/pkg/types"
	corev1client "k8s.io/client-go/kubernetes/typed/core/v1"
	"k8s.io/client-go/rest"
	"k8s.io/client-go/tools/portforward"
	"k8s.io/client-go/transport/spdy"
	"k8s.io/streaming/pkg/httpstream"
	kubeclient "sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/cachetier/cachetier/api/v1alpha1"
	"github.com/cachetier/cachetier/client"
	"github.com/cachetier/cachetier/internal/tier/plan"
)

// cluster is one namespace, as the user's kubeconfig and flags reach it.
type cluster struct {
	kubeclient.Reader
	config    *rest.Config
	namespace string
}

func (p *plugin) connect() (*cluster, error) {
	c, scheme := &cluster{}, runtime.NewScheme()
	var namespaceErr, configErr error
	c.namespace, _, namespaceErr = p.kubeconfig.Namespace()
	c.config, configErr = p.kubeconfig.ClientConfig()
	err := cmp.Or(configErr, namespaceErr, corev1.AddToScheme(scheme), v1alpha1.AddToScheme(scheme))
	if err == nil {
		c.Reader, err = kubeclient.New(c.config, kubeclient.Options{Scheme: scheme})
	}
	return c, err
}

func (c *cluster) tiers(ctx context.Context) ([]v1alpha1.CacheTier, error) {
	var list v1alpha1.CacheTierList
	err := c.List(ctx, &list, kubeclient.InNamespace(c.namespace))
	return list.Items, err
}

func (c *cluster) tier(ctx context.Context, name string) (*v1alpha1.CacheTier, error) {
	tier := &v1alpha1.CacheTier{}
	return tier, c.Get(ctx, types.NamespacedName{Namespace: c.namespace, Name: name}, tier)
}

// pods returns a tier's pods that are not on their way out.
func (c *cluster) pods(ctx context.Context, tier string) ([]corev1.Pod, error) {
	var list corev1.PodList
	err := c.List(ctx, &list, kubeclient.InNamespace(c.namespace), kubeclient.MatchingLabels{v1alpha1.TierLabel: tier})
	return slices.DeleteFunc(list.Items, func(pod corev1.Pod) bool { return pod.DeletionTimestamp != nil }), err
}

func isReady(pod corev1.Pod) bool {
	return slices.ContainsFunc(pod.Status.Conditions, func(c corev1.PodCondition) bool {
		return c.Type == corev1.PodReady && c.Status == corev1.ConditionTrue
	})
}

// forward returns an HTTP transport whose every connection goes to a pod's port, until ctx ends.
func (c *cluster) forward(ctx context.Context, pod string, port int) (*http.Transport, error) {
	dialer, err := c.podDialer(pod)
	if err != nil {
		return nil, err
	}
	ready, failed := make(chan struct{}), make(chan error, 1)
	forwarder, err := portforward.NewOnAddressesForStreaming(dialer, []string{"127.0.0.1"},
		[]string{":" + strconv.Itoa(port)}, ctx.Done(), ready, io.Discard, io.Discard)
	if err != nil {
		return nil, err
	}
	go func() { failed <- forwarder.ForwardPorts() }()
	select {
	case err := <-failed:
		return nil, fmt.Errorf("cannot forward a port of pod %s: %w", pod, errors.Join(err, ctx.Err()))
	case <-ready:
	}
	ports, err := forwarder.GetPorts()
	if err != nil {
		return nil, err
	}
	return &http.Transport{DialContext: func(ctx context.Context, network, _ string) (net.Conn, error) {
		return new(net.Dialer).DialContext(ctx, network, plan.Address("127.0.0.1", int(ports[0].Local)))
	}}, nil
}

// podDialer tries WebSockets and then SPDY, as kubectl does.
func (c *cluster) podDialer(pod string) (httpstream.Dialer, error) {
	core, err := corev1client.NewForConfig(c.config)
	if err != nil {
		return nil, err
	}
	url := core.RESTClient().Post().Namespace(c.namespace).Resource("pods").Name(pod).SubResource("portforward").URL()
	transport, upgrader, spdyErr := spdy.RoundTripperFor(c.config)
	tunnel, tunnelErr := portforward.NewSPDYOverWebsocketDialerForStreaming(url, c.config)
	if err := errors.Join(spdyErr, tunnelErr); err != nil {
		return nil, err
	}
	direct := spdy.NewDialerForStreaming(upgrader, &http.Client{Transport: transport}, http.MethodPost, url)
	return portforward.NewFallbackDialerForStreaming(tunnel, direct, func(err error) bool {
		return httpstream.IsUpgradeFailure(err) || httpstream.IsHTTPSProxyError(err)
	}), nil
}

// keys returns a client for a ready pod of a tier, with the token from its binding.
func (p *plugin) keys(ctx context.Context, name string) (*client.Client, error) {
	c, err := p.connect()
	if err != nil {
		return nil, err
	}
	_, pods, binding, err := c.access(ctx, name)
	if err != nil {
		return nil, err
	}
	return c.keyAPI(ctx, pods[0].Name, binding)
}

// access returns a tier with its ready pods, of which there is at least one, and its binding.
func (c *cluster) access(ctx context.Context, name string) (*v1alpha1.CacheTier, []corev1.Pod, *corev1.Secret, error) {
	tier, err := c.tier(ctx, name)
	if err != nil {
		return nil, nil, nil, err
	}
	pods, err := c.pods(ctx, name)
	if err != nil {
		return nil, nil, nil, err
	}
	pods = slices.DeleteFunc(pods, func(pod corev1.Pod) bool { return !isReady(pod) })
	if len(pods) == 0 || tier.Status.Binding == nil {
		return nil, nil, nil, fmt.Errorf("tier %s has no ready pod; see kubectl cache status %[1]s", name)
	}
	binding, bindingName := &corev1.Secret{}, types.NamespacedName{Namespace: c.namespace, Name: tier.Status.Binding.Name}
	if err := c.Get(ctx, bindingName, binding); err != nil {
		return nil, nil, nil, fmt.Errorf("cannot read the tier's token: %w", err)
	}
	return tier, pods, binding, nil
}

func (c *cluster) keyAPI(ctx context.Context, pod string, binding *corev1.Secret) (*client.Client, error) {
	transport, err := c.forward(ctx, pod, plan.APIPort)
	if err != nil {
		return nil, err
	}
	address := string(binding.Data["api-url"])
	if strings.HasPrefix(address, "https:") {
		// The API server has already authenticated the pod, whose certificate may be for any name.
		transport.TLSClientConfig = &tls.Config{InsecureSkipVerify: true}
	}
	return client.New(client.Options{
		URL: address, Token: string(binding.Data["password"]), HTTPClient: &http.Client{Transport: transport},
	})
}
