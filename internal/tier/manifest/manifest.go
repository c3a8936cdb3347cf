// Package manifest reads files as kubectl does, and defaults and refuses what is in them as the
// API server does.
package manifest

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"maps"
	"strings"

	corev1 "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/apis/meta/v1/unstructured"
	"k8s.io/apimachinery/pkg/runtime"

	"github.com/cachetier/cachetier/api/v1alpha1"
)

// Set is the resources of some files.
type Set struct {
	Tiers    []*v1alpha1.CacheTier
	Channels []*v1alpha1.InvalidationChannel
	Secrets  []*corev1.Secret
	sources  map[string]string
}

// Read takes files, folders, and "-" for stdin. Its error lists every problem, each with its file.
func Read(paths []string, stdin io.Reader) (*Set, error) {
	set := &Set{sources: map[string]string{}}
	var problems []error
	for _, path := range paths {
		for document, err := range documents(path, stdin) {
			if err == nil {
				err = set.add(document.source, document.object)
			}
			if err != nil {
				problems = append(problems, fmt.Errorf("%s: %w", document.source, err))
			}
		}
	}
	return set, errors.Join(problems...)
}

func (s *Set) add(source string, object *unstructured.Unstructured) error {
	kind, group := object.GetKind(), object.GroupVersionKind().Group
	ours := kind == v1alpha1.CacheTierKind || kind == v1alpha1.InvalidationChannelKind
	switch {
	case kind == "" || object.GetAPIVersion() == "":
		return errors.New("a document needs both apiVersion and kind")
	case object.IsList() && strings.HasSuffix(kind, "List"):
		var problems []error
		err := object.EachListItem(func(item runtime.Object) error {
			problems = append(problems, s.add(source, item.(*unstructured.Unstructured)))
			return nil
		})
		return errors.Join(append(problems, err)...)
	case kind == "Secret" && group == "":
		return convert(object, &s.Secrets)
	case !ours && group != v1alpha1.GroupVersion.Group:
		return nil
	case !ours || object.GetAPIVersion() != v1alpha1.GroupVersion.String():
		return fmt.Errorf("%s %s is not known: the kinds are %s and %s, in apiVersion %s",
			object.GetAPIVersion(), kind, v1alpha1.CacheTierKind, v1alpha1.InvalidationChannelKind, v1alpha1.GroupVersion)
	}
	if problems := admit(object); len(problems) > 0 {
		return fmt.Errorf("%s %q:\n  %s", kind, object.GetName(), strings.Join(problems, "\n  "))
	}
	id := identity(kind, object.GetNamespace(), object.GetName())
	if earlier, seen := s.sources[id]; seen {
		return fmt.Errorf("%s %q is also defined in %s", kind, object.GetName(), earlier)
	}
	s.sources[id] = source
	if kind == v1alpha1.CacheTierKind {
		return convert(object, &s.Tiers)
	}
	return convert(object, &s.Channels)
}

func identity(kind, namespace, name string) string { return kind + "/" + namespace + "/" + name }

// Source is the file that a tier or channel came from.
func (s *Set) Source(kind, namespace, name string) string {
	return s.sources[identity(kind, namespace, name)]
}

func convert[T any](object *unstructured.Unstructured, into *[]*T) error {
	typed := new(T)
	data, err := object.MarshalJSON()
	if err == nil {
		err = json.Unmarshal(data, typed)
	}
	if err != nil {
		return fmt.Errorf("%s %q: %w", object.GetKind(), object.GetName(), err)
	}
	*into = append(*into, typed)
	return nil
}

// Namespace is the part of a Set that a resource can refer to.
type Namespace struct {
	set  *Set
	name string
}

// In returns one namespace.
func (s *Set) In(namespace string) Namespace { return Namespace{s, namespace} }

type named interface {
	GetNamespace() string
	GetName() string
}

func find[T named](objects []T, namespace, name string) (found T) {
	for _, object := range objects {
		if cmp.Or(object.GetNamespace(), defaultNamespace) == namespace && object.GetName() == name {
			found = object
		}
	}
	return found
}

// Tier implements plan.Resources.
func (n Namespace) Tier(name string) *v1alpha1.CacheTier { return find(n.set.Tiers, n.name, name) }

// Channel implements plan.Resources.
func (n Namespace) Channel(name string) *v1alpha1.InvalidationChannel {
	return find(n.set.Channels, n.name, name)
}

// Secret is a credentials.Secrets.
func (n Namespace) Secret(name string) (map[string][]byte, error) {
	secret := find(n.set.Secrets, n.name, name)
	if secret == nil {
		return nil, nil
	}
	data := map[string][]byte{}
	maps.Copy(data, secret.Data)
	for key, value := range secret.StringData {
		data[key] = []byte(value)
	}
	return data, nil
}
