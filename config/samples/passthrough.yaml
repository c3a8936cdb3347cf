# Stores nothing. Concurrent requests for a cacheable URL still share one load in each pod.
apiVersion: cachetier.dev/v1alpha1
kind: CacheTier
metadata:
  name: live
spec:
  type: PassThrough
  origin:
    url: http://catalog-api:8080
