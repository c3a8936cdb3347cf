// Package crd embeds the generated CustomResourceDefinitions, so that manifests can be checked
// without a cluster by the very rules that a cluster applies.
package crd

import "embed"

// Files holds one definition in each bases/*.yaml.
//
//go:embed bases/*.yaml
var Files embed.FS
