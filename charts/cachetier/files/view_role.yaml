apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: cachetier-view
  labels:
    rbac.authorization.k8s.io/aggregate-to-view: "true"
rules:
  - apiGroups: [cachetier.dev]
    resources: [cachetiers, cachetiers/scale, cachetiers/status, invalidationchannels, invalidationchannels/status]
    verbs: [get, list, watch]
