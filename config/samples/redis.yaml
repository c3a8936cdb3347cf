# Redis only, for clients that GET, compute and SET: of those that miss a key, one computes.
apiVersion: cachetier.dev/v1alpha1
kind: CacheTier
metadata:
  name: reports
spec:
  type: Redis
  redis:
    managed: {maxSize: 128Mi}
    compression: Zstd
  herd:
    implicitLeases: true
