package plan

import (
	"cmp"
	"crypto/sha256"
	"fmt"
	"net"
	"slices"
	"strconv"
	"strings"

	"k8s.io/apimachinery/pkg/runtime"

	"github.com/cachetier/cachetier/api/v1alpha1"
)

// The ports of a cache pod. A managed Redis listens on RESPPort too, or with TLS on RedisTLSPort.
const (
	ProxyPort   = 8080
	APIPort     = 8081
	RESPPort    = 6379
	MetricsPort = 9090

	RedisTLSPort = 6380
)

// Server is one Redis deployment, and how to log in to it.
type Server struct {
	// ID tells connections apart. For a managed Redis it is the name of its Service and Secret.
	ID string `json:"id"`
	// Data is the same for every way of reaching the same keys.
	Data string `json:"data"`
	v1alpha1.ExternalRedis
	// Members are the two servers of a managed Redis in mode Sentinel. Only the master accepts a login.
	Members []string `json:"members,omitempty"`
	// Managed is nil for an external Redis. Pods have no need of it, and a change must not roll them.
	Managed *Managed `json:"-"`
}

// Managed is a Redis that the operator runs for one resource.
type Managed struct {
	OwnerKind, OwnerName string
	MaxBytes             int64
	Spec                 v1alpha1.ManagedRedis
	// TierTemplate is the podTemplate of the tier that declares the Redis, whose placement it inherits.
	TierTemplate *runtime.RawExtension
	// Restricted is set where that tier has allowFrom.
	Restricted bool
	// Native is set where that tier's clients send the server their own commands.
	Native bool
}

// IsManaged also works in a pod, whose plan has lost Managed.
func (s Server) IsManaged() bool {
	return s.CredentialsSecretRef != nil && s.CredentialsSecretRef.Name == s.ID && s.Data == s.ID
}

func (s Server) String() string {
	if s.Managed == nil {
		return fmt.Sprintf("%s (%s)", strings.Join(s.Addresses, " "), s.Mode)
	}
	kind := "managed"
	if s.HasMembers() {
		kind += ", Sentinel"
	}
	if s.IsManagedCluster() {
		kind += ", Cluster"
	}
	if s.TLS != nil {
		kind += ", TLS"
	}
	return fmt.Sprintf("%s (%s)", s.Addresses[0], kind)
}

// HasMembers is true of a managed Redis in mode Sentinel.
func (s Server) HasMembers() bool { return len(s.Members) > 0 }

// IsManagedCluster is true of a managed Redis in mode Cluster.
func (s Server) IsManagedCluster() bool { return s.IsManaged() && s.Mode == v1alpha1.Cluster }

// Shards is how many a managed Redis in mode Cluster is to have.
func (m *Managed) Shards() int { return cmp.Or(int(m.Spec.Shards), defaultShards) }

const defaultShards = 3

// MemberServers is how many members of a managed Redis in mode Sentinel run a Redis.
const MemberServers = 2

// MemberName is that of a member's Service and StatefulSet, which may have 52 characters.
func MemberName(id string, member int) string {
	return fmt.Sprintf("%.41s-%.6s-m%d", id, digest(id), member)
}

// ShardName is that of a shard's disruption budget.
func ShardName(id string, shard int) string {
	return fmt.Sprintf("%.40s-%.6s-s%d", id, digest(id), shard)
}

// ShardMemberName is that of the StatefulSet of a Cluster's member. Shard n has the members 2n and 2n+1.
func ShardMemberName(id string, member int) string {
	return ShardName(id, member/MemberServers) + string(rune('a'+member%MemberServers))
}

// Host is the DNS name of a Service. The resolver's search path supplies the cluster's domain.
func Host(namespace, service string) string { return service + "." + namespace + ".svc" }

// Address joins a host and a port.
func Address(host string, port int) string { return net.JoinHostPort(host, strconv.Itoa(port)) }

func digest(parts ...string) string {
	return fmt.Sprintf("%.5x", sha256.Sum256(fmt.Appendf(nil, "%q", parts)))
}

const channelRole = "channel"

// managedServer names a Redis by its owner and its role there. The schema keeps tiers from taking such a name.
func managedServer(namespace, kind, name, role string, spec *v1alpha1.ManagedRedis, defaultBytes int64) Server {
	managed := &Managed{OwnerKind: kind, OwnerName: name, Spec: *cmp.Or(spec, &v1alpha1.ManagedRedis{})}
	managed.MaxBytes = sizeOr(managed.Spec.MaxSize, defaultBytes)
	isCluster := managed.Spec.Mode == v1alpha1.ManagedCluster
	if isCluster { // it can copy no other mode, so it is another server
		role += " cluster"
	}
	id := fmt.Sprintf("%.46s-redis-%s", name, digest(kind, name, role))
	server, port := Server{ID: id, Data: id, Managed: managed, ExternalRedis: v1alpha1.ExternalRedis{
		Mode: v1alpha1.Standalone, CredentialsSecretRef: &v1alpha1.Reference{Name: id},
	}}, RESPPort
	if managed.Spec.TLS != nil {
		server.TLS, port = &v1alpha1.RedisTLS{}, RedisTLSPort
	}
	server.Addresses = []string{Address(Host(namespace, id), port)}
	if isCluster {
		server.Mode = v1alpha1.Cluster
	}
	if isCluster && server.TLS != nil { // the shards are dialled by address, and share the certificate of the Service
		server.TLS.ServerName = Host(namespace, id)
	}
	if managed.Spec.Mode == v1alpha1.ManagedSentinel {
		server.ServerMark = true
		for member := range MemberServers {
			server.Members = append(server.Members, Address(Host(namespace, MemberName(id, member)), port))
		}
	}
	return server
}

func managedByTier(tier *v1alpha1.CacheTier, role string, spec *v1alpha1.ManagedRedis, defaultBytes int64) Server {
	server := managedServer(tier.Namespace, v1alpha1.CacheTierKind, tier.Name, role, spec, defaultBytes)
	server.Managed.TierTemplate, server.Managed.Restricted = tier.Spec.PodTemplate, len(tier.Spec.AllowFrom) > 0
	server.Managed.Native = tier.Spec.Keyspace == v1alpha1.KeyspaceNative
	return server
}

func externalServer(spec v1alpha1.ExternalRedis) Server {
	spec.Mode = cmp.Or(spec.Mode, v1alpha1.Standalone)
	data := digest(append(slices.Sorted(slices.Values(spec.Addresses)), spec.MasterName, strconv.Itoa(int(spec.DB)))...)
	login := []string{data, cmp.Or(spec.CredentialsSecretRef, &v1alpha1.Reference{}).Name}
	if spec.TLS != nil {
		login = append(login, spec.TLS.ServerName, fmt.Sprint(spec.TLS.CASecretRef))
		if ref := spec.TLS.ClientCertSecretRef; ref != nil {
			login = append(login, ref.Name)
		}
	}
	return Server{ID: "external-" + digest(login...), Data: data, ExternalRedis: spec}
}

// CacheSettings are the lines of redis.conf that make a managed Redis a cache: evicting, and with
// no persistence that could bring back what was invalidated.
const CacheSettings = "maxmemory-policy " + defaultEviction + "\nsave \"\"\nappendonly no\n"

// Settings are CacheSettings, and the server's bound.
func (m *Managed) Settings() string {
	return fmt.Sprintf("maxmemory %d\n%s", m.MaxBytes, CacheSettings)
}

const defaultEviction = "allkeys-lru"

// Arguments are those of redis-server that overrule CacheSettings. The defaults have none, and so restart no server.
func (m *Managed) Arguments() (args []string) {
	if policy := m.Spec.EvictionPolicy; policy != "" && policy != defaultEviction {
		args = append(args, "--maxmemory-policy", policy)
	}
	if m.Spec.KeyspaceEvents != "" {
		args = append(args, "--notify-keyspace-events", m.Spec.KeyspaceEvents)
	}
	return args
}
