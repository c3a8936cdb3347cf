# Memory in each pod, over a Redis that the operator runs, in front of an HTTP service.
apiVersion: cachetier.dev/v1alpha1
kind: CacheTier
metadata:
  name: catalog
spec:
  type: Composite
  replicas: 3
  ttl: 5m
  levels:
    - memory: {maxSize: 256Mi}
    - redis: {}
  origin:
    url: http://catalog-api:8080
