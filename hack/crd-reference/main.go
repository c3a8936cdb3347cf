// Command crd-reference prints docs/reference.md from the CustomResourceDefinitions that it is given.
package main

import (
	"cmp"
	"fmt"
	"log"
	"maps"
	"os"
	"slices"
	"strings"

	apiextensionsv1 "k8s.io/apiextensions-apiserver/pkg/apis/apiextensions/v1"
	"sigs.k8s.io/yaml"
)

type schema = apiextensionsv1.JSONSchemaProps

// notExpanded are Kubernetes's own types, and those that stand elsewhere on the page.
var notExpanded = map[string]string{
	"spec.resources": "ResourceRequirements", "spec.allowFrom": "NetworkPolicyPeer list",
	"status.conditions":                "Condition list",
	"spec.invalidation.redis.managed":  "as `spec.redis.managed`",
	"spec.invalidation.redis.external": "as `spec.redis.external`",
	"spec.origin.rules[].cookies":      "as `spec.origin.cookies`",
	"spec.levels[].memory":             "as `spec.memory`", "spec.levels[].redis": "as `spec.redis`",
}

// alsoInATier are the fields of an InvalidationChannel that a CacheTier has too.
var alsoInATier = []string{"spec.redis.external", "spec.redis.managed"}

const introduction = `<!-- Generated from api/v1alpha1 by "make generate". -->
# Resource reference

Both kinds are namespaced, in "cachetier.dev/v1alpha1". A duration is written as "500ms", "30s" or "1h30m", and a size
as "256Mi". A reference is written as "{name: NAME}", and stays inside the namespace. A key reference also takes "key",
if the Secret does not use the usual one. Some fields rule others out.
["cachetier validate"](commands.md#with-no-cluster) and the API server then say which, and why.
For the parts of a status, ask the cluster, as in "kubectl explain cache.status.stats".`

func main() {
	fmt.Println(strings.ReplaceAll(introduction, `"`, "`"))
	for _, path := range os.Args[1:] {
		var definition apiextensionsv1.CustomResourceDefinition
		text, err := os.ReadFile(path)
		if err = cmp.Or(err, yaml.Unmarshal(text, &definition)); err != nil {
			log.Fatal(err)
		}
		root := definition.Spec.Versions[0].Schema.OpenAPIV3Schema
		fmt.Printf("\n## %s\n\n%s\n\n| Field | Type | Meaning |\n| --- | --- | --- |\n",
			definition.Spec.Names.Kind, root.Description)
		for _, part := range []string{"spec", "status"} {
			printFields(part, root.Properties[part])
		}
		for _, field := range alsoInATier {
			notExpanded[field] = "as in a CacheTier"
		}
	}
}

func printFields(parent string, object schema) {
	for _, name := range slices.Sorted(maps.Keys(object.Properties)) {
		path, field := parent+"."+name, object.Properties[name]
		meaning := withoutName(name, strings.ReplaceAll(field.Description, "\n", " "))
		if field.Default != nil && field.Type != "object" {
			meaning += fmt.Sprintf(" The default is `%s`.", strings.Trim(string(field.Default.Raw), `"`))
		}
		if slices.Contains(object.Required, name) && strings.HasPrefix(path, "spec") {
			meaning += " Required."
		}
		known := cmp.Or(notExpanded[path], references[strings.Join(slices.Sorted(maps.Keys(field.Properties)), " ")])
		fmt.Printf("| `%s` | %s | %s |\n", path, cmp.Or(known, typeOf(field)), meaning)
		if field.Items != nil {
			path, field = path+"[]", *field.Items.Schema
		}
		if known == "" && field.Type == "object" && parent != "status" {
			printFields(path, field)
		}
	}
}

// references are the types that the introduction explains, by their fields.
var references = map[string]string{"name": "reference", "key name": "key reference"}

// withoutName drops the start of a Go comment such as "MaxSize is the bound", since the row has the name already.
func withoutName(name, meaning string) string {
	words := strings.SplitN(meaning, " ", 4)
	if len(words) < 4 || !strings.EqualFold(words[0], name) || words[1] != "is" && words[1] != "are" ||
		!slices.Contains([]string{"a", "an", "the", "how", "where", "what"}, words[2]) {
		return meaning
	}
	return strings.ToUpper(words[2][:1]) + words[2][1:] + " " + words[3]
}

func typeOf(s schema) string {
	var choices []string
	for _, choice := range s.Enum {
		choices = append(choices, strings.Trim(string(choice.Raw), `"`))
	}
	switch {
	case len(choices) > 0:
		return strings.Join(choices, ", ")
	case s.XIntOrString && strings.Contains(fmt.Sprint(s.XValidations), "percentage"):
		return "number or percentage"
	case s.XIntOrString:
		return "size"
	case s.Items != nil:
		return "list"
	case s.Type == "string" && strings.Contains(fmt.Sprint(s.XValidations), "duration("):
		return "duration"
	default:
		return s.Type
	}
}
