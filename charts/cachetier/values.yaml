# The image of the operator and of the cache pods. None is published: set this to the one that you pushed.
image:
  repository: cachetier
  tag: "" # the default is the chart's appVersion
# For the operator's own pod. A tier names its own in spec.podTemplate.
imagePullSecrets: []

# The image of managed Redis servers.
redis:
  image:
    repository: redis
    tag: 7.2-alpine

# Confines the operator to these namespaces, with Roles only. With none, it serves the whole cluster.
namespaces: []

crds:
  # The CRDs are upgraded with the chart, and kept when it is uninstalled. Only one release may own them.
  install: true

# One replica works, and the others stand by.
replicas: 1
logLevel: info
resources:
  requests: {cpu: 25m, memory: 128Mi}
  limits: {memory: 512Mi}
podAnnotations: {}
nodeSelector: {}
tolerations: []
affinity: {}
priorityClassName: ""

monitoring:
  # PodMonitors for the operator and for every tier, and a PrometheusRule. Both need the Prometheus operator.
  podMonitors: false
  alerts: false
  # A ConfigMap with the label that Grafana's sidecar looks for.
  dashboard: false
  # Added to all of these, for your Prometheus's selectors.
  labels: {}
