// Package kube drives the throwaway cluster as a user would, through kubectl and helm.
// It runs inside hack/cluster-with-images, from the root of the checkout.
package kube

import (
	"encoding/base64"
	"fmt"
	"net"
	"os"
	"os/exec"
	"strings"

	"github.com/cachetier/cachetier/test/testenv"
)

// OperatorNamespace is where the chart goes.
const OperatorNamespace = "cachetier-system"

// NodeIP is where pods can reach the caller.
func NodeIP() string { return os.Getenv("NODE_IP") }

func family() string {
	if strings.Contains(NodeIP(), ":") {
		return "IPv6"
	}
	return "IPv4"
}

// Try runs a program, and returns what it printed.
func Try(stdin string, argv ...string) (string, error) {
	command := exec.Command(argv[0], argv[1:]...)
	var stderr strings.Builder
	command.Stdin, command.Stderr = strings.NewReader(stdin), &stderr
	out, err := command.Output()
	if err != nil {
		err = fmt.Errorf("%s: %w\n%s%s", strings.Join(argv, " "), err, out, &stderr)
	}
	return strings.TrimSpace(string(out)), err
}

// Run is Try that must succeed.
func Run(t testenv.T, stdin string, argv ...string) string {
	t.Helper()
	out, err := Try(stdin, argv...)
	if err != nil {
		t.Fatal(err)
	}
	return out
}

// Install installs or upgrades the chart, and waits for the operator.
func Install(t testenv.T, values ...string) {
	t.Helper()
	if NodeIP() == "" {
		t.Fatal("this runs only inside the throwaway cluster: use `make e2e` or `make demo-cluster`")
	}
	Restricted(t, OperatorNamespace)
	Run(t, "", "helm", "upgrade", "--install", "cachetier", "charts/cachetier",
		"--namespace", OperatorNamespace, "--wait", "--timeout", "2m", "--set",
		strings.Join(append([]string{
			"image.repository=localhost/cachetier", "image.tag=test",
			"redis.image.repository=localhost/redis", "redis.image.tag=test",
		}, values...), ","))
}

// Namespace runs kubectl in one namespace.
type Namespace struct {
	T    testenv.T
	Name string
}

// Restricted makes a namespace that admits only pods of the restricted Pod Security level.
func Restricted(t testenv.T, name string) Namespace {
	t.Helper()
	n := Namespace{t, name}
	n.Apply("{apiVersion: v1, kind: Namespace, metadata: {name: " + name + ", " +
		"labels: {pod-security.kubernetes.io/enforce: restricted}}}")
	return n
}

// Kubectl must succeed.
func (n Namespace) Kubectl(args ...string) string {
	n.T.Helper()
	return Run(n.T, "", append([]string{"kubectl", "--namespace", n.Name}, args...)...)
}

// Apply applies manifests.
func (n Namespace) Apply(manifests string) {
	n.T.Helper()
	// Without a marker first, kubectl takes YAML that starts with a brace for JSON.
	Run(n.T, "---\n"+manifests, "kubectl", "--namespace", n.Name, "apply", "-f", "-")
}

// Get returns a JSONPath of one object.
func (n Namespace) Get(object, path string) string {
	n.T.Helper()
	return n.Kubectl("get", object, "-o", "jsonpath="+path)
}

// AwaitReady waits for resources to be Ready at their current generation.
func (n Namespace) AwaitReady(resources ...string) {
	n.T.Helper()
	n.Kubectl(append([]string{"wait", "--for=condition=Ready", "--timeout=3m"}, resources...)...)
}

// Secret returns one value of a Secret.
func (n Namespace) Secret(name, key string) string {
	n.T.Helper()
	value, err := base64.StdEncoding.DecodeString(n.Get("secret/"+name, "{.data."+key+"}"))
	if err != nil {
		n.T.Fatal(err)
	}
	return string(value)
}

// Token is the one in a tier's binding.
func (n Namespace) Token(tier string) string { return n.Secret(tier+"-binding", "password") }

// Pods returns a port's address on each of a tier's pods that is not terminating.
func (n Namespace) Pods(tier, port string) []string {
	n.T.Helper()
	var addrs []string
	for ip := range strings.FieldsSeq(n.Kubectl("get", "pods", "-l", "cachetier.dev/tier="+tier, "-o",
		"go-template={{range .items}}{{if not .metadata.deletionTimestamp}}{{or .status.podIP \"\"}} {{end}}{{end}}")) {
		addrs = append(addrs, net.JoinHostPort(ip, port))
	}
	return addrs
}

// Service returns a port's address on a Service.
func (n Namespace) Service(name, port string) string {
	n.T.Helper()
	return net.JoinHostPort(n.Get("service/"+name, "{.spec.clusterIP}"), port)
}

// Expose makes port 8080 of a Service lead to an address on the node.
func (n Namespace) Expose(name, addr string) {
	n.T.Helper()
	n.Apply(fmt.Sprintf(`{apiVersion: v1, kind: Service, metadata: {name: %[1]s}, spec: {ports: [{port: 8080}]}}
---
{apiVersion: discovery.k8s.io/v1, kind: EndpointSlice,
 metadata: {name: %[1]s, labels: {kubernetes.io/service-name: %[1]s}},
 addressType: %[2]s, ports: [{name: "", port: %[3]s}], endpoints: [{addresses: ["%[4]s"]}]}`,
		name, family(), testenv.Port(addr), NodeIP()))
}
