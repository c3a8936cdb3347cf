# A Redis that is defined once, a tier that puts memory in front of it, and a channel that other
# tiers and programs can publish on.
apiVersion: cachetier.dev/v1alpha1
kind: CacheTier
metadata:
  name: shared-redis
spec:
  type: Redis
  replicas: 0
---
apiVersion: cachetier.dev/v1alpha1
kind: InvalidationChannel
metadata:
  name: prices
spec:
  channel: price-changes
  redis:
    tierRef: {name: shared-redis}
---
apiVersion: cachetier.dev/v1alpha1
kind: CacheTier
metadata:
  name: checkout
spec:
  type: Composite
  levels:
    - memory: {maxSize: 32Mi}
    - tierRef: {name: shared-redis}
  invalidation:
    channelRef: {name: prices}
    maxStaleness: 0s
