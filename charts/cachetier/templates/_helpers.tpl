{{- define "cachetier.name" -}}
{{ contains "cachetier" .Release.Name | ternary .Release.Name (print .Release.Name "-cachetier") }}
{{- end }}

{{- define "cachetier.selector" -}}
app.kubernetes.io/name: cachetier
app.kubernetes.io/component: operator
app.kubernetes.io/instance: {{ .Release.Name | quote }}
{{- end }}

{{- define "cachetier.labels" -}}
{{ include "cachetier.selector" . }}
app.kubernetes.io/version: {{ .Chart.AppVersion | quote }}
app.kubernetes.io/managed-by: {{ .Release.Service }}
{{- end }}

{{/* A role with the rules of a file in files/, and its binding. An empty namespace makes them cluster-wide. */}}
{{- define "cachetier.grant" }}
{{- $kind := empty .namespace | ternary "ClusterRole" "Role" }}
{{- $name := printf "%s-%s" (include "cachetier.name" .root) .suffix }}
{{- range $binding := list false true }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: {{ $kind }}{{ if $binding }}Binding{{ end }}
metadata:
  name: {{ $name }}
  {{- with $.namespace }}
  namespace: {{ quote . }}
  {{- end }}
  labels: {{- include "cachetier.labels" $.root | nindent 4 }}
{{- if $binding }}
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: {{ $kind }}, name: {{ $name }}}
subjects:
  - kind: ServiceAccount
    name: {{ include "cachetier.name" $.root }}-operator
    namespace: {{ quote $.root.Release.Namespace }}
{{- else }}
rules: {{- ($.root.Files.Get $.file | fromYaml).rules | toYaml | nindent 2 }}
{{- end }}
{{- end }}
{{- end }}
