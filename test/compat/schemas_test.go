//go:build compat

package compat

import (
	"fmt"
	"path/filepath"
	"slices"
	"testing"

	"sigs.k8s.io/yaml"

	"github.com/cachetier/cachetier/test/testenv"
)

// definition is the part of a CustomResourceDefinition that users depend on.
type definition struct {
	Spec struct {
		Scope    string
		Names    names
		Versions []servedVersion
	}
}

type names struct {
	Kind, Plural, Singular string
	ShortNames, Categories []string
}

type servedVersion struct {
	Name   string
	Served bool
	Schema struct{ OpenAPIV3Schema schema }
}

func decode[T definition | schema](t *testing.T, path string) (value T) {
	t.Helper()
	testenv.OK(t, yaml.Unmarshal(readFile(t, path), &value))
	return value
}

func TestResourceFieldsAreKept(t *testing.T) {
	const folder = "config/crd/bases/"
	forEachRelease(t, func(t *testing.T, release, current testenv.Version) {
		for _, file := range filesOf(t, release, folder+"*.yaml") {
			was := decode[definition](t, file).Spec
			is := decode[definition](t, current.Path(folder+filepath.Base(file))).Spec
			testenv.Equal(t, "scope", is.Scope, was.Scope)
			testenv.Equal(t, "names that are gone", fmt.Sprint(missing(namesOf(was.Names), namesOf(is.Names))), "[]")
			for _, old := range was.Versions {
				i := slices.IndexFunc(is.Versions, func(v servedVersion) bool { return v.Name == old.Name && v.Served })
				testenv.Equal(t, old.Name+" is served", i >= 0, true)
				expectKept(t, was.Names.Kind, old.Schema.OpenAPIV3Schema, is.Versions[i].Schema.OpenAPIV3Schema)
			}
		}
	})
}

func TestTheChartsSchemaIsKept(t *testing.T) {
	const file = "charts/cachetier/values.schema.json"
	forEachRelease(t, func(t *testing.T, release, current testenv.Version) {
		expectKept(t, "values", decode[schema](t, release.Path(file)), decode[schema](t, current.Path(file)))
	})
}

func namesOf(names names) []string {
	return slices.Concat([]string{names.Kind, names.Plural, names.Singular}, names.ShortNames, names.Categories)
}

func expectKept(t *testing.T, name string, was, is schema) {
	t.Helper()
	testenv.Equal(t, name+" has fields", len(was.Properties) > 0, true)
	for _, loss := range losses(name, was, is) {
		t.Error(loss)
	}
}
