apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: cachetier-edit
  labels:
    rbac.authorization.k8s.io/aggregate-to-edit: "true"
rules:
  - apiGroups: [cachetier.dev]
    resources: [cachetiers, cachetiers/scale, invalidationchannels]
    verbs: [get, list, watch, create, update, patch, delete, deletecollection]
