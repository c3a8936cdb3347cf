apiVersion: v1
kind: ServiceAccount
metadata:
  name: cachetier-operator
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRoleBinding
metadata:
  name: cachetier-operator
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: ClusterRole, name: cachetier-operator}
subjects:
  - {kind: ServiceAccount, name: cachetier-operator}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata:
  name: cachetier-leader-election
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: Role, name: cachetier-leader-election}
subjects:
  - {kind: ServiceAccount, name: cachetier-operator}
