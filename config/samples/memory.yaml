# Memory only. The tier gets a small Redis for its channel, which carries writes to every pod.
apiVersion: cachetier.dev/v1alpha1
kind: CacheTier
metadata:
  name: sessions
spec:
  type: Memory
  ttl: 20m
  memory:
    maxSize: 64Mi
    expiration: Sliding
