{{- define "cachetier.monitoringMetadata" -}}
namespace: {{ quote .Release.Namespace }}
labels:
  {{- include "cachetier.labels" . | nindent 2 }}
  {{- with .Values.monitoring.labels }}{{ toYaml . | nindent 2 }}{{ end }}
{{- end }}
{{- if .Values.monitoring.podMonitors }}
apiVersion: monitoring.coreos.com/v1
kind: PodMonitor
metadata:
  name: {{ include "cachetier.name" . }}-operator
  {{- include "cachetier.monitoringMetadata" . | nindent 2 }}
spec:
  selector:
    matchLabels: {{- include "cachetier.selector" . | nindent 6 }}
  podMetricsEndpoints: [{port: metrics}]
---
apiVersion: monitoring.coreos.com/v1
kind: PodMonitor
metadata:
  name: {{ include "cachetier.name" . }}-tiers
  {{- include "cachetier.monitoringMetadata" . | nindent 2 }}
spec:
  namespaceSelector: {{ empty .Values.namespaces | ternary (dict "any" true) (dict "matchNames" .Values.namespaces) | toJson }}
  selector:
    matchExpressions: [{key: cachetier.dev/tier, operator: Exists}]
  podMetricsEndpoints: [{port: metrics}]
{{- end }}
{{- if .Values.monitoring.alerts }}
---
apiVersion: monitoring.coreos.com/v1
kind: PrometheusRule
metadata:
  name: {{ include "cachetier.name" . }}
  {{- include "cachetier.monitoringMetadata" . | nindent 2 }}
spec: {{- .Files.Get "files/alerts.yaml" | nindent 2 }}
{{- end }}
{{- if .Values.monitoring.dashboard }}
---
apiVersion: v1
kind: ConfigMap
metadata:
  name: {{ include "cachetier.name" . }}-dashboard
  {{- include "cachetier.monitoringMetadata" . | nindent 2 }}
    grafana_dashboard: "1"
data:
  cachetier.json: {{ .Files.Get "files/dashboard.json" | quote }}
{{- end }}
