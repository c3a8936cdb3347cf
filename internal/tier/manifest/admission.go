package manifest

import (
	"context"
	"fmt"
	"io/fs"
	"maps"
	"regexp"
	"slices"
	"strings"
	"sync"

	"k8s.io/apiextensions-apiserver/pkg/apis/apiextensions"
	apiextensionsv1 "k8s.io/apiextensions-apiserver/pkg/apis/apiextensions/v1"
	"k8s.io/apiextensions-apiserver/pkg/apiserver/schema"
	"k8s.io/apiextensions-apiserver/pkg/apiserver/schema/cel"
	"k8s.io/apiextensions-apiserver/pkg/apiserver/schema/defaulting"
	"k8s.io/apiextensions-apiserver/pkg/apiserver/schema/listtype"
	"k8s.io/apiextensions-apiserver/pkg/apiserver/schema/objectmeta"
	"k8s.io/apiextensions-apiserver/pkg/apiserver/schema/pruning"
	"k8s.io/apiextensions-apiserver/pkg/apiserver/validation"
	metavalidation "k8s.io/apimachinery/pkg/api/validation"
	"k8s.io/apimachinery/pkg/apis/meta/v1/unstructured"
	"k8s.io/apimachinery/pkg/util/validation/field"
	celconfig "k8s.io/apiserver/pkg/apis/cel"
	"sigs.k8s.io/yaml"

	"github.com/cachetier/cachetier/config/crd"
)

const defaultNamespace = "default"

type rules struct {
	structural *schema.Structural
	openAPI    validation.SchemaValidator
	cel        *cel.Validator
}

// rulesByKind panics on a bad definition, which is embedded and so a fault of the build.
var rulesByKind = sync.OnceValue(func() map[string]rules {
	byKind := map[string]rules{}
	for _, file := range must(fs.Glob(crd.Files, "bases/*.yaml")) {
		var definition apiextensionsv1.CustomResourceDefinition
		var props apiextensions.JSONSchemaProps
		check(yaml.Unmarshal(must(crd.Files.ReadFile(file)), &definition))
		published := definition.Spec.Versions[0].Schema.OpenAPIV3Schema
		check(apiextensionsv1.Convert_v1_JSONSchemaProps_To_apiextensions_JSONSchemaProps(published, &props, nil))
		structural := must(schema.NewStructural(&props))
		openAPI, _, err := validation.NewSchemaValidator(&props)
		check(err)
		validator := cel.NewValidator(structural, true, celconfig.PerCallLimit)
		byKind[definition.Spec.Names.Kind] = rules{structural, openAPI, validator}
	}
	return byKind
})

func check(err error) {
	if err != nil {
		panic(err)
	}
}

func must[T any](value T, err error) T {
	check(err)
	return value
}

// admit runs the API server's own steps for a new custom resource, in its order, with strict
// field validation. It leaves the object defaulted, and returns the reasons to refuse it.
func admit(object *unstructured.Unstructured) []string {
	r := rulesByKind()[object.GetKind()]
	meta, _, unknown, err := objectmeta.GetObjectMetaWithOptions(object.Object,
		objectmeta.ObjectMetaOptions{ReturnUnknownFieldPaths: true})
	if err != nil || meta == nil {
		return []string{fmt.Sprintf("metadata: must hold a name, and only text in labels and annotations (%v)", err)}
	}
	if meta.Namespace == "" {
		meta.Namespace = defaultNamespace
		object.SetNamespace(defaultNamespace)
	}
	unknown = append(unknown, pruning.PruneWithOptions(object.Object, r.structural, true,
		schema.UnknownFieldPathOptions{TrackUnknownFieldPaths: true})...)
	defaulting.PruneNonNullableNullsWithoutDefaults(object.Object, r.structural)
	defaulting.Default(object.Object, r.structural)
	delete(object.Object, "status")

	var problems []string
	for _, path := range unknown {
		problems = append(problems, path+": unknown field"+alternatives(r.structural, path))
	}
	errs := metavalidation.ValidateObjectMeta(meta, true, metavalidation.NameIsDNSSubdomain, field.NewPath("metadata"))
	errs = append(errs, validation.ValidateCustomResource(nil, object.Object, r.openAPI)...)
	errs = append(errs, listtype.ValidateListSetsAndMaps(nil, r.structural, object.Object)...)
	// The rules assume values of the right type and size.
	if !slices.ContainsFunc(errs, func(e *field.Error) bool { return e.Type != field.ErrorTypeInvalid }) {
		ruleErrs, _ := r.cel.Validate(context.Background(), nil, r.structural, object.Object, nil,
			celconfig.RuntimeCELCostBudget)
		errs = append(errs, ruleErrs...)
	}
	for _, e := range errs {
		problems = append(problems, explain(r.structural, e))
	}
	return slices.Compact(problems)
}

var listIndex = regexp.MustCompile(`\[\d+\]`)

// schemaAt returns nil for a path that the schema does not describe.
func schemaAt(s *schema.Structural, path string) *schema.Structural {
	for name := range strings.SplitSeq(listIndex.ReplaceAllString(path, ""), ".") {
		if next, ok := s.Properties[name]; ok {
			s = &next
		} else if name != "" {
			return nil
		}
		if s.Items != nil {
			s = s.Items
		}
	}
	return s
}

func alternatives(root *schema.Structural, unknownPath string) string {
	parent := schemaAt(root, unknownPath[:max(strings.LastIndex(unknownPath, "."), 0)])
	if parent == nil || len(parent.Properties) == 0 {
		return ""
	}
	return "; the fields here are " + strings.Join(slices.Sorted(maps.Keys(parent.Properties)), ", ")
}

// explain adds the right form, which a field's rule states, to an error about its type.
func explain(root *schema.Structural, e *field.Error) string {
	text := strings.TrimPrefix(e.Error(), "<nil>: ")
	s := schemaAt(root, e.Field)
	if e.Type == field.ErrorTypeTypeInvalid && s != nil && s.Type != "object" && len(s.XValidations) > 0 {
		text += "; it " + s.XValidations[0].Message
	}
	return text
}
