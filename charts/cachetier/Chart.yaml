apiVersion: v2
name: cachetier
description: An operator for cache tiers that load once for the whole fleet, and do not bring back what was invalidated
type: application
version: 0.1.0
appVersion: 0.1.0
kubeVersion: ">=1.30.0-0"
keywords: [cache, redis, http, operator]
