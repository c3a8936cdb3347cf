//go:build compat

package compat

import (
	"encoding/json"
	"maps"
	"reflect"
	"slices"
	"strings"
	"testing"

	"sigs.k8s.io/yaml"

	"github.com/cachetier/cachetier/test/testenv"
)

// schema is what decides whether a value is accepted, in a CRD or in the chart's JSON schema.
// CEL rules cannot be compared, so only the samples check those.
type schema struct {
	// Type is a name, or a list of names.
	Type, Default                               json.RawMessage
	Enum                                        []json.RawMessage
	Pattern, Format                             string
	Required                                    []string
	Maximum, MaxLength, MaxItems, MaxProperties *float64
	Minimum, MinLength, MinItems, MinProperties *float64
	Properties, Definitions                     map[string]schema
	Items                                       *schema
	Ref                                         string `json:"$ref"`
	KeepsUnknown                                bool   `json:"x-kubernetes-preserve-unknown-fields"`
}

func missing[T string | json.RawMessage](wanted, among []T) []T {
	return slices.DeleteFunc(slices.Clone(wanted), func(w T) bool {
		return slices.ContainsFunc(among, func(a T) bool { return string(a) == string(w) })
	})
}

func lowered(was, is *float64) bool { return is != nil && (was == nil || *is < *was) }
func raised(was, is *float64) bool  { return is != nil && (was == nil || *is > *was) }
func replaced(was, is string) bool  { return is != "" && is != was }

// losses lists where a schema refuses, drops or defaults differently what an older one took.
func losses(path string, was, is schema) (found []string) {
	for loss, happened := range map[string]bool{
		"has another type":     !reflect.DeepEqual(was.Type, is.Type) || was.Ref != is.Ref,
		"has another default":  !reflect.DeepEqual(was.Default, is.Default),
		"has another form":     replaced(was.Pattern, is.Pattern) || replaced(was.Format, is.Format),
		"takes fewer values":   len(is.Enum) > 0 && (len(was.Enum) == 0 || len(missing(was.Enum, is.Enum)) > 0),
		"requires more fields": len(missing(is.Required, was.Required)) > 0,
		"drops unknown fields": was.KeepsUnknown && !is.KeepsUnknown,
		"has a lower maximum": lowered(was.Maximum, is.Maximum) || lowered(was.MaxLength, is.MaxLength) ||
			lowered(was.MaxItems, is.MaxItems) || lowered(was.MaxProperties, is.MaxProperties),
		"has a higher minimum": raised(was.Minimum, is.Minimum) || raised(was.MinLength, is.MinLength) ||
			raised(was.MinItems, is.MinItems) || raised(was.MinProperties, is.MinProperties),
	} {
		if happened {
			found = append(found, path+" "+loss)
		}
	}
	now := is.parts()
	for name, old := range was.parts() {
		if part, kept := now[name]; kept {
			found = append(found, losses(path+"."+name, old, part)...)
		} else {
			found = append(found, path+"."+name+" is gone")
		}
	}
	slices.Sort(found)
	return found
}

func (s schema) parts() map[string]schema {
	parts := map[string]schema{}
	maps.Copy(parts, s.Properties)
	for name, definition := range s.Definitions {
		parts["#"+name] = definition
	}
	if s.Items != nil {
		parts["[]"] = *s.Items
	}
	return parts
}

func TestTheComparisonOfSchemasNoticesEachLoss(t *testing.T) {
	for _, c := range []struct{ was, is, want string }{
		{"properties: {a: {}}", "properties: {a: {}, b: {}}", ""},
		{"{enum: [A], maximum: 1, required: [a]}", "{enum: [A, B], maximum: 2}", ""},
		{"items: {properties: {a: {}}}", "items: {}", "x.[].a is gone"},
		{"type: string", "type: integer", "x has another type"},
		{"default: 5s", "default: 6s", "x has another default"},
		{"{}", "pattern: a", "x has another form"},
		{"enum: [A, B]", "enum: [A]", "x takes fewer values"},
		{"{}", "required: [a]", "x requires more fields"},
		{"x-kubernetes-preserve-unknown-fields: true", "{}", "x drops unknown fields"},
		{"maxLength: 2", "maxLength: 1", "x has a lower maximum"},
		{"{}", "minItems: 1", "x has a higher minimum"},
	} {
		var was, is schema
		testenv.OK(t, yaml.Unmarshal([]byte(c.was), &was))
		testenv.OK(t, yaml.Unmarshal([]byte(c.is), &is))
		testenv.Equal(t, c.was+" to "+c.is, strings.Join(losses("x", was, is), "; "), c.want)
	}
}
