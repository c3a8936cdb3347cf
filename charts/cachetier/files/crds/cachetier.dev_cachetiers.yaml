---
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  annotations:
    controller-gen.kubebuilder.io/version: v0.23.0
  name: cachetiers.cachetier.dev
spec:
  group: cachetier.dev
  names:
    kind: CacheTier
    listKind: CacheTierList
    plural: cachetiers
    shortNames:
    - cache
    - caches
    singular: cachetier
  scope: Namespaced
  versions:
  - additionalPrinterColumns:
    - jsonPath: .spec.type
      name: Type
      type: string
    - jsonPath: .status.pods
      name: Replicas
      type: string
    - jsonPath: .status.conditions[?(@.type=="Ready")].status
      name: Ready
      type: string
    - jsonPath: .status.conditions[?(@.type=="Degraded")].status
      name: Degraded
      type: string
    - jsonPath: .status.stats.hitRatio
      name: Hit ratio
      type: string
    - jsonPath: .status.stats.loadsSaved
      name: Loads saved
      type: integer
    - jsonPath: .status.conditions[?(@.type=="Ready")].message
      name: Status
      priority: 1
      type: string
    - jsonPath: .metadata.creationTimestamp
      name: Age
      type: date
    name: v1alpha1
    schema:
      openAPIV3Schema:
        description: 'CacheTier is a cache: a stack of levels, served by a Deployment
          and a Service of the same name.'
        properties:
          apiVersion:
            description: |-
              APIVersion defines the versioned schema of this representation of an object.
              Servers should convert recognized schemas to the latest internal value, and
              may reject unrecognized values.
              More info: https://git.k8s.io/community/contributors/devel/sig-architecture/api-conventions.md#resources
            type: string
          kind:
            description: |-
              Kind is a string value representing the REST resource this object represents.
              Servers may infer this from the endpoint the client submits requests to.
              Cannot be updated.
              In CamelCase.
              More info: https://git.k8s.io/community/contributors/devel/sig-architecture/api-conventions.md#types-kinds
            type: string
          metadata:
            type: object
          spec:
            description: CacheTierSpec is the cache that is wanted.
            properties:
              allowFrom:
                description: |-
                  AllowFrom is the NetworkPolicy peers that may reach the data ports. It also closes the tier's managed Redis
                  to all but cache pods. Without it there is no policy.
                items:
                  description: |-
                    NetworkPolicyPeer describes a peer to allow traffic to/from. Only certain combinations of
                    fields are allowed
                  properties:
                    ipBlock:
                      description: |-
                        ipBlock defines policy on a particular IPBlock. If this field is set then
                        neither of the other fields can be.
                      properties:
                        cidr:
                          description: |-
                            cidr is a string representing the IPBlock
                            Valid examples are "192.168.1.0/24" or "2001:db8::/64"
                          type: string
                        except:
                          description: |-
                            except is a slice of CIDRs that should not be included within an IPBlock
                            Valid examples are "192.168.1.0/24" or "2001:db8::/64"
                            Except values will be rejected if they are outside the cidr range
                          items:
                            type: string
                          type: array
                          x-kubernetes-list-type: atomic
                      required:
                      - cidr
                      type: object
                    namespaceSelector:
                      description: |-
                        namespaceSelector selects namespaces using cluster-scoped labels. This field follows
                        standard label selector semantics; if present but empty, it selects all namespaces.

                        If podSelector is also set, then the NetworkPolicyPeer as a whole selects
                        the pods matching podSelector in the namespaces selected by namespaceSelector.
                        Otherwise it selects all pods in the namespaces selected by namespaceSelector.
                      properties:
                        matchExpressions:
                          description: matchExpressions is a list of label selector
                            requirements. The requirements are ANDed.
                          items:
                            description: |-
                              A label selector requirement is a selector that contains values, a key, and an operator that
                              relates the key and values.
                            properties:
                              key:
                                description: key is the label key that the selector
                                  applies to.
                                type: string
                              operator:
                                description: |-
                                  operator represents a key's relationship to a set of values.
                                  Valid operators are In, NotIn, Exists and DoesNotExist.
                                type: string
                              values:
                                description: |-
                                  values is an array of string values. If the operator is In or NotIn,
                                  the values array must be non-empty. If the operator is Exists or DoesNotExist,
                                  the values array must be empty. This array is replaced during a strategic
                                  merge patch.
                                items:
                                  type: string
                                type: array
                                x-kubernetes-list-type: atomic
                            required:
                            - key
                            - operator
                            type: object
                          type: array
                          x-kubernetes-list-type: atomic
                        matchLabels:
                          additionalProperties:
                            type: string
                          description: |-
                            matchLabels is a map of {key,value} pairs. A single {key,value} in the matchLabels
                            map is equivalent to an element of matchExpressions, whose key field is "key", the
                            operator is "In", and the values array contains only "value". The requirements are ANDed.
                          type: object
                      type: object
                      x-kubernetes-map-type: atomic
                    podSelector:
                      description: |-
                        podSelector is a label selector which selects pods. This field follows standard label
                        selector semantics; if present but empty, it selects all pods.

                        If namespaceSelector is also set, then the NetworkPolicyPeer as a whole selects
                        the pods matching podSelector in the Namespaces selected by NamespaceSelector.
                        Otherwise it selects the pods matching podSelector in the policy's own namespace.
                      properties:
                        matchExpressions:
                          description: matchExpressions is a list of label selector
                            requirements. The requirements are ANDed.
                          items:
                            description: |-
                              A label selector requirement is a selector that contains values, a key, and an operator that
                              relates the key and values.
                            properties:
                              key:
                                description: key is the label key that the selector
                                  applies to.
                                type: string
                              operator:
                                description: |-
                                  operator represents a key's relationship to a set of values.
                                  Valid operators are In, NotIn, Exists and DoesNotExist.
                                type: string
                              values:
                                description: |-
                                  values is an array of string values. If the operator is In or NotIn,
                                  the values array must be non-empty. If the operator is Exists or DoesNotExist,
                                  the values array must be empty. This array is replaced during a strategic
                                  merge patch.
                                items:
                                  type: string
                                type: array
                                x-kubernetes-list-type: atomic
                            required:
                            - key
                            - operator
                            type: object
                          type: array
                          x-kubernetes-list-type: atomic
                        matchLabels:
                          additionalProperties:
                            type: string
                          description: |-
                            matchLabels is a map of {key,value} pairs. A single {key,value} in the matchLabels
                            map is equivalent to an element of matchExpressions, whose key field is "key", the
                            operator is "In", and the values array contains only "value". The requirements are ANDed.
                          type: object
                      type: object
                      x-kubernetes-map-type: atomic
                  type: object
                minItems: 1
                type: array
                x-kubernetes-list-type: atomic
              auth:
                description: Auth is the tokens for the key API, RESP and PURGE.
                properties:
                  overlap:
                    description: Overlap is how long the previous token works after
                      a change. The default is 10m.
                    maxLength: 32
                    type: string
                    x-kubernetes-validations:
                    - message: must be a duration such as 500ms, 30s, 5m or 1h30m
                        (a day is 24h)
                      rule: self.matches('^([0-9]+([.][0-9]+)?(ms|s|m|h))+$') && duration(self)
                        <= duration('876000h')
                  secretRef:
                    description: SecretRef is a Secret with the token under token
                      or password. Without it, one is generated.
                    properties:
                      key:
                        description: Key in the Secret, if it is not the usual one.
                        maxLength: 253
                        type: string
                      name:
                        description: Name of the object.
                        maxLength: 253
                        minLength: 1
                        pattern: ^[a-z0-9]([-.a-z0-9]*[a-z0-9])?$
                        type: string
                    required:
                    - name
                    type: object
                  tokens:
                    description: Tokens are accepted beside the tier's own. One that
                      is taken off the list gets no overlap.
                    items:
                      description: Token is a further token of a tier.
                      properties:
                        readOnly:
                          description: ReadOnly lets the token read keys, but not
                            write, invalidate, purge or take leases.
                          type: boolean
                        secretRef:
                          description: SecretRef is a Secret with the token under
                            token or password.
                          properties:
                            key:
                              description: Key in the Secret, if it is not the usual
                                one.
                              maxLength: 253
                              type: string
                            name:
                              description: Name of the object.
                              maxLength: 253
                              minLength: 1
                              pattern: ^[a-z0-9]([-.a-z0-9]*[a-z0-9])?$
                              type: string
                          required:
                          - name
                          type: object
                      required:
                      - secretRef
                      type: object
                    maxItems: 32
                    type: array
                    x-kubernetes-list-type: atomic
                type: object
              disruptionBudget:
                description: DisruptionBudget bounds evictions of the cache pods.
                properties:
                  enabled:
                    description: Enabled false leaves the tier without a budget, so
                      that you can make your own. The default is true.
                    type: boolean
                  maxUnavailable:
                    anyOf:
                    - type: integer
                    - type: string
                    description: MaxUnavailable is how many pods evictions may take
                      at a time. The default is 1.
                    maxLength: 5
                    x-kubernetes-int-or-string: true
                    x-kubernetes-validations:
                    - message: must be a number of pods, or a percentage such as 25%
                      rule: 'type(self) == int ? self >= 0 : self.matches(''^(100|[0-9]{1,2})%$'')'
                  minAvailable:
                    anyOf:
                    - type: integer
                    - type: string
                    description: MinAvailable is how many pods an eviction must leave.
                    maxLength: 5
                    x-kubernetes-int-or-string: true
                    x-kubernetes-validations:
                    - message: must be a number of pods, or a percentage such as 25%
                      rule: 'type(self) == int ? self >= 0 : self.matches(''^(100|[0-9]{1,2})%$'')'
                type: object
                x-kubernetes-validations:
                - message: set minAvailable or maxUnavailable, not both
                  rule: '!(has(self.minAvailable) && has(self.maxUnavailable))'
              herd:
                description: Herd tunes loading. Nothing turns per-key locking off.
                properties:
                  implicitLeases:
                    description: ImplicitLeases makes a RESP GET that misses wait
                      for the SET of the first client that missed.
                    type: boolean
                  leaseTTL:
                    description: LeaseTTL is how long a silent lease holder keeps
                      others waiting. The default is 5s.
                    maxLength: 32
                    type: string
                    x-kubernetes-validations:
                    - message: must be at least 10ms
                      rule: '!self.matches(''^([0-9]+([.][0-9]+)?(ms|s|m|h))+$'')
                        || duration(self) >= duration(''10ms'')'
                    - message: must be a duration such as 500ms, 30s, 5m or 1h30m
                        (a day is 24h)
                      rule: self.matches('^([0-9]+([.][0-9]+)?(ms|s|m|h))+$') && duration(self)
                        <= duration('876000h')
                  loadTimeout:
                    description: LoadTimeout bounds one load with its retries. The
                      default is 30s, or as long as the origin's attempts may take.
                    maxLength: 32
                    type: string
                    x-kubernetes-validations:
                    - message: must be at least 1ms
                      rule: '!self.matches(''^([0-9]+([.][0-9]+)?(ms|s|m|h))+$'')
                        || duration(self) >= duration(''1ms'')'
                    - message: must be a duration such as 500ms, 30s, 5m or 1h30m
                        (a day is 24h)
                      rule: self.matches('^([0-9]+([.][0-9]+)?(ms|s|m|h))+$') && duration(self)
                        <= duration('876000h')
                  maxConcurrentLoads:
                    description: MaxConcurrentLoads bounds each pod's loads; more
                      are refused. The default is 1024.
                    format: int32
                    minimum: 1
                    type: integer
                  maxWaiters:
                    description: MaxWaiters bounds each pod's callers that wait on
                      a miss; more are refused. The default is 65536.
                    format: int32
                    minimum: 1
                    type: integer
                  negativeTTL:
                    description: NegativeTTL is the lifetime of a 404 or 410 that
                      states none.
                    maxLength: 32
                    type: string
                    x-kubernetes-validations:
                    - message: must be a duration such as 500ms, 30s, 5m or 1h30m
                        (a day is 24h)
                      rule: self.matches('^([0-9]+([.][0-9]+)?(ms|s|m|h))+$') && duration(self)
                        <= duration('876000h')
                  refreshAhead:
                    description: RefreshAhead reloads a response in the background
                      when it is read this close to its expiry.
                    maxLength: 32
                    type: string
                    x-kubernetes-validations:
                    - message: must be a duration such as 500ms, 30s, 5m or 1h30m
                        (a day is 24h)
                      rule: self.matches('^([0-9]+([.][0-9]+)?(ms|s|m|h))+$') && duration(self)
                        <= duration('876000h')
                  staleIfError:
                    description: StaleIfError serves an expired response this long
                      while the origin fails, unless the origin says otherwise.
                    maxLength: 32
                    type: string
                    x-kubernetes-validations:
                    - message: must be a duration such as 500ms, 30s, 5m or 1h30m
                        (a day is 24h)
                      rule: self.matches('^([0-9]+([.][0-9]+)?(ms|s|m|h))+$') && duration(self)
                        <= duration('876000h')
                  staleWhileRevalidate:
                    description: StaleWhileRevalidate serves an expired response this
                      long while it is reloaded, unless the origin says otherwise.
                    maxLength: 32
                    type: string
                    x-kubernetes-validations:
                    - message: must be a duration such as 500ms, 30s, 5m or 1h30m
                        (a day is 24h)
                      rule: self.matches('^([0-9]+([.][0-9]+)?(ms|s|m|h))+$') && duration(self)
                        <= duration('876000h')
                  ttlJitter:
                    description: TTLJitter shortens each lifetime at random by up
                      to this share, such as 10%.
                    maxLength: 8
                    type: string
                    x-kubernetes-validations:
                    - message: must be a whole percentage from 0% to 99%, such as
                        10%
                      rule: self.matches('^[0-9]{1,2}%$')
                type: object
              invalidation:
                default:
                  maxStaleness: 5s
                  mode: Acknowledged
                description: Invalidation is how replicas keep their memory coherent.
                properties:
                  channelRef:
                    description: ChannelRef is an InvalidationChannel to join, in
                      place of a channel of the tier's own.
                    properties:
                      name:
                        description: Name of the object.
                        maxLength: 253
                        minLength: 1
                        pattern: ^[a-z0-9]([-.a-z0-9]*[a-z0-9])?$
                        type: string
                    required:
                    - name
                    type: object
                  maxStaleness:
                    default: 5s
                    description: MaxStaleness is how long a replica that is cut off
                      goes on serving its memory.
                    maxLength: 32
                    type: string
                    x-kubernetes-validations:
                    - message: must be a duration such as 500ms, 30s, 5m or 1h30m
                        (a day is 24h)
                      rule: self.matches('^([0-9]+([.][0-9]+)?(ms|s|m|h))+$') && duration(self)
                        <= duration('876000h')
                  mode:
                    default: Acknowledged
                    description: Mode Acknowledged makes a write wait for every replica,
                      Eventual only for the publish; None has no channel.
                    enum:
                    - Acknowledged
                    - Eventual
                    - None
                    type: string
                  redis:
                    description: Redis is where the own channel of a tier with only
                      memory lives. The default is a managed one.
                    properties:
                      external:
                        description: External is a Redis that you run.
                        properties:
                          addresses:
                            description: Addresses of the server, the sentinels, or
                              some cluster nodes, as host:port or [IPv6]:port.
                            items:
                              maxLength: 260
                              type: string
                              x-kubernetes-validations:
                              - message: must be host:port or [IPv6]:port, with no
                                  scheme
                                rule: self.matches('[@=, ]') || self.matches('^([-._A-Za-z0-9]+|[[][:.0-9A-Fa-f]+[]]):[1-9][0-9]{0,4}$')
                              - message: must have a port from 1 to 65535
                                rule: '!self.matches(''^[^@=, ]*:[0-9]{5}$'') || int(self.substring(size(self)
                                  - 5)) <= 65535'
                            maxItems: 16
                            minItems: 1
                            type: array
                            x-kubernetes-list-type: atomic
                            x-kubernetes-validations:
                            - message: 'each must be one host:port, with no user,
                                password or options; put a login in the Secret of
                                credentialsSecretRef, and for rediss:// write tls:
                                {}'
                              rule: '!self.exists(a, a.matches(''[@=, ]''))'
                          credentialsSecretRef:
                            description: CredentialsSecretRef is a Secret with password,
                              and optionally username, sentinelUsername and sentinelPassword.
                            properties:
                              name:
                                description: Name of the object.
                                maxLength: 253
                                minLength: 1
                                pattern: ^[a-z0-9]([-.a-z0-9]*[a-z0-9])?$
                                type: string
                            required:
                            - name
                            type: object
                          db:
                            description: DB is the database number.
                            format: int32
                            minimum: 0
                            type: integer
                          masterName:
                            description: MasterName is the name that the sentinels
                              know the master by.
                            maxLength: 253
                            minLength: 1
                            type: string
                          mode:
                            default: Standalone
                            description: Mode is how the Redis is deployed.
                            enum:
                            - Standalone
                            - Sentinel
                            - Cluster
                            type: string
                          serverMark:
                            description: |-
                              ServerMark makes an entry count only on the server that took it. Set it in mode Standalone where the
                              address can fail over, or the server can restart from a file. Sentinel and Cluster always do this.
                            type: boolean
                          tls:
                            description: TLS, even if empty, turns TLS on.
                            properties:
                              caSecretRef:
                                description: CASecretRef is a Secret with ca.crt.
                                  The default is the image's public authorities.
                                properties:
                                  key:
                                    description: Key in the Secret, if it is not the
                                      usual one.
                                    maxLength: 253
                                    type: string
                                  name:
                                    description: Name of the object.
                                    maxLength: 253
                                    minLength: 1
                                    pattern: ^[a-z0-9]([-.a-z0-9]*[a-z0-9])?$
                                    type: string
                                required:
                                - name
                                type: object
                              clientCertSecretRef:
                                description: ClientCertSecretRef is a Secret with
                                  tls.crt and tls.key, for a server that asks for
                                  a client certificate.
                                properties:
                                  name:
                                    description: Name of the object.
                                    maxLength: 253
                                    minLength: 1
                                    pattern: ^[a-z0-9]([-.a-z0-9]*[a-z0-9])?$
                                    type: string
                                required:
                                - name
                                type: object
                              serverName:
                                description: ServerName is the name to expect in the
                                  certificate, if it is not the address's.
                                maxLength: 253
                                type: string
                            type: object
                        required:
                        - addresses
                        type: object
                        x-kubernetes-validations:
                        - fieldPath: .masterName
                          message: masterName is needed in mode Sentinel, and only
                            there
                          rule: (self.mode == 'Sentinel') == has(self.masterName)
                        - fieldPath: .addresses
                          message: mode Standalone takes one address
                          rule: self.mode != 'Standalone' || size(self.addresses)
                            == 1
                        - fieldPath: .db
                          message: a Cluster has only db 0
                          rule: self.mode != 'Cluster' || !has(self.db) || self.db
                            == 0
                      managed:
                        description: Managed tunes the Redis that the operator runs
                          when external is not set.
                        properties:
                          evictionPolicy:
                            description: EvictionPolicy is Redis's maxmemory-policy.
                              The default is allkeys-lru, and queues need noeviction.
                            enum:
                            - noeviction
                            - allkeys-lru
                            - allkeys-lfu
                            - allkeys-random
                            - volatile-lru
                            - volatile-lfu
                            - volatile-random
                            - volatile-ttl
                            type: string
                          image:
                            description: |-
                              Image replaces the operator's Redis image. It needs redis-server 6.2.1 or later on its PATH, and redis-cli for
                              the liveness probe. Valkey's images have both.
                            maxLength: 512
                            type: string
                          keyspaceEvents:
                            description: KeyspaceEvents is Redis's notify-keyspace-events,
                              such as Egx for Spring Session. The default is none.
                            maxLength: 16
                            type: string
                            x-kubernetes-validations:
                            - message: must be K, E or both, with the classes of events
                                among Ag$lshzxetdmn, such as Ex
                              rule: self == '' || self.matches('^[KEAg$lshzxetdmn]+$')
                                && self.matches('[KE]') && self.matches('[^KE]')
                          maxSize:
                            anyOf:
                            - type: integer
                            - type: string
                            description: |-
                              MaxSize is Redis's maxmemory, in a Cluster that of each shard. The default is 256Mi, or 32Mi where it serves
                              only a channel.
                            maxLength: 20
                            pattern: ^(\+|-)?(([0-9]+(\.[0-9]*)?)|(\.[0-9]+))(([KMGTPE]i)|[numkMGTPE]|([eE](\+|-)?(([0-9]+(\.[0-9]*)?)|(\.[0-9]+))))?$
                            x-kubernetes-int-or-string: true
                            x-kubernetes-validations:
                            - message: must be a size from 4Mi to 1Ti, such as 256Mi
                                (a small m means thousandths of a byte)
                              rule: 'type(self) in [int] ? self >= 4194304 && self
                                <= 1099511627776 : !self.matches(''e|E'') && !self.endsWith(''m'')
                                && isQuantity(self) && [quantity(self)].all(q, q.compareTo(quantity(''4Mi''))
                                >= 0 && q.compareTo(quantity(''1Ti'')) <= 0)'
                          mode:
                            description: |-
                              Mode Standalone, the default, is one pod. Sentinel is three on different nodes, and survives the loss of one.
                              Cluster divides the keys among shards, each of which is a master and a replica on different nodes.
                            enum:
                            - Standalone
                            - Sentinel
                            - Cluster
                            type: string
                          podTemplate:
                            description: |-
                              PodTemplate is merged onto the Redis pod as a strategic merge patch. The container is named redis. The pod
                              has the tier's nodeSelector, tolerations and imagePullSecrets, unless this sets them.
                            type: object
                            x-kubernetes-preserve-unknown-fields: true
                          shards:
                            description: |-
                              Shards is how many a Cluster has. The default is 3, the fewest that can vote on a failover. A change needs
                              Redis 8.4 or Valkey 9.
                            format: int32
                            maximum: 64
                            minimum: 3
                            type: integer
                          tls:
                            description: TLS, even if empty, turns TLS on, with a
                              certificate that the operator makes.
                            type: object
                        type: object
                        x-kubernetes-validations:
                        - fieldPath: .shards
                          message: shards is only for mode Cluster
                          rule: '!has(self.shards) || has(self.mode) && self.mode
                            == ''Cluster'''
                    type: object
                    x-kubernetes-validations:
                    - message: set managed or external, not both
                      rule: '!(has(self.managed) && has(self.external))'
                    - fieldPath: .managed.mode
                      message: a channel has no keys to divide among shards; use mode
                        Sentinel
                      rule: '!has(self.managed) || !has(self.managed.mode) || self.managed.mode
                        != ''Cluster'''
                type: object
                x-kubernetes-validations:
                - fieldPath: .channelRef
                  message: mode None uses no channel
                  rule: self.mode != 'None' || !has(self.channelRef)
                - fieldPath: .maxStaleness
                  message: 0s needs mode Acknowledged
                  rule: self.mode != 'Eventual' || !self.maxStaleness.matches('^([0.]+[a-z]+)+$')
                - fieldPath: .redis
                  message: redis is for the tier's own channel, which mode None and
                    channelRef leave out
                  rule: '!has(self.redis) || self.mode != ''None'' && !has(self.channelRef)'
              keys:
                description: Keys overrules which keys the memory of a Native tier
                  holds. Without it, the pods learn which are worth holding.
                properties:
                  never:
                    description: Never always go to Redis, even if they match only.
                    items:
                      maxLength: 256
                      minLength: 1
                      type: string
                    maxItems: 64
                    type: array
                    x-kubernetes-list-type: atomic
                  only:
                    description: Only are held whatever that costs Redis, and no other
                      key is.
                    items:
                      maxLength: 256
                      minLength: 1
                      type: string
                    maxItems: 64
                    minItems: 1
                    type: array
                    x-kubernetes-list-type: atomic
                type: object
                x-kubernetes-validations:
                - message: a pattern cannot be in both only and never
                  rule: '!has(self.only) || !has(self.never) || !self.only.exists(p,
                    p in self.never)'
              keyspace:
                default: Tier
                description: 'Keyspace is whose keys Redis holds: the tier''s entries,
                  or with Native the application''s own. It cannot change.'
                enum:
                - Tier
                - Native
                type: string
                x-kubernetes-validations:
                - message: keyspace cannot change, since Redis holds other keys in
                    each; make a new tier
                  rule: self == oldSelf
              levels:
                description: Levels of a Composite, nearest first.
                items:
                  description: Level is one step of a Composite.
                  properties:
                    memory:
                      description: Memory is a level in each cache pod.
                      properties:
                        expiration:
                          default: Absolute
                          description: Expiration Sliding restarts the time at each
                            read. An entry still never outlives a deeper level's.
                          enum:
                          - Absolute
                          - Sliding
                          type: string
                        maxEntries:
                          description: MaxEntries bounds the number of entries as
                            well.
                          format: int32
                          minimum: 1
                          type: integer
                        maxSize:
                          anyOf:
                          - type: integer
                          - type: string
                          description: MaxSize bounds keys, values and their overhead.
                            The default is 128Mi.
                          maxLength: 20
                          pattern: ^(\+|-)?(([0-9]+(\.[0-9]*)?)|(\.[0-9]+))(([KMGTPE]i)|[numkMGTPE]|([eE](\+|-)?(([0-9]+(\.[0-9]*)?)|(\.[0-9]+))))?$
                          x-kubernetes-int-or-string: true
                          x-kubernetes-validations:
                          - message: must be a size from 16Ki to 1Ti, such as 256Mi
                              (a small m means thousandths of a byte)
                            rule: 'type(self) in [int] ? self >= 16384 && self <=
                              1099511627776 : !self.matches(''e|E'') && !self.endsWith(''m'')
                              && isQuantity(self) && [quantity(self)].all(q, q.compareTo(quantity(''16Ki''))
                              >= 0 && q.compareTo(quantity(''1Ti'')) <= 0)'
                        ttl:
                          description: TTL caps how long this level holds an entry.
                          maxLength: 32
                          type: string
                          x-kubernetes-validations:
                          - message: must be a duration such as 500ms, 30s, 5m or
                              1h30m (a day is 24h)
                            rule: self.matches('^([0-9]+([.][0-9]+)?(ms|s|m|h))+$')
                              && duration(self) <= duration('876000h')
                      type: object
                    redis:
                      description: Redis is a level that all pods share.
                      properties:
                        compression:
                          description: Compression of new entries. Entries written
                            with another stay readable. The default is none.
                          enum:
                          - None
                          - Gzip
                          - Deflate
                          - Zstd
                          - none
                          - gzip
                          - deflate
                          - zstd
                          type: string
                        external:
                          description: External is a Redis that you run.
                          properties:
                            addresses:
                              description: Addresses of the server, the sentinels,
                                or some cluster nodes, as host:port or [IPv6]:port.
                              items:
                                maxLength: 260
                                type: string
                                x-kubernetes-validations:
                                - message: must be host:port or [IPv6]:port, with
                                    no scheme
                                  rule: self.matches('[@=, ]') || self.matches('^([-._A-Za-z0-9]+|[[][:.0-9A-Fa-f]+[]]):[1-9][0-9]{0,4}$')
                                - message: must have a port from 1 to 65535
                                  rule: '!self.matches(''^[^@=, ]*:[0-9]{5}$'') ||
                                    int(self.substring(size(self) - 5)) <= 65535'
                              maxItems: 16
                              minItems: 1
                              type: array
                              x-kubernetes-list-type: atomic
                              x-kubernetes-validations:
                              - message: 'each must be one host:port, with no user,
                                  password or options; put a login in the Secret of
                                  credentialsSecretRef, and for rediss:// write tls:
                                  {}'
                                rule: '!self.exists(a, a.matches(''[@=, ]''))'
                            credentialsSecretRef:
                              description: CredentialsSecretRef is a Secret with password,
                                and optionally username, sentinelUsername and sentinelPassword.
                              properties:
                                name:
                                  description: Name of the object.
                                  maxLength: 253
                                  minLength: 1
                                  pattern: ^[a-z0-9]([-.a-z0-9]*[a-z0-9])?$
                                  type: string
                              required:
                              - name
                              type: object
                            db:
                              description: DB is the database number.
                              format: int32
                              minimum: 0
                              type: integer
                            masterName:
                              description: MasterName is the name that the sentinels
                                know the master by.
                              maxLength: 253
                              minLength: 1
                              type: string
                            mode:
                              default: Standalone
                              description: Mode is how the Redis is deployed.
                              enum:
                              - Standalone
                              - Sentinel
                              - Cluster
                              type: string
                            serverMark:
                              description: |-
                                ServerMark makes an entry count only on the server that took it. Set it in mode Standalone where the
                                address can fail over, or the server can restart from a file. Sentinel and Cluster always do this.
                              type: boolean
                            tls:
                              description: TLS, even if empty, turns TLS on.
                              properties:
                                caSecretRef:
                                  description: CASecretRef is a Secret with ca.crt.
                                    The default is the image's public authorities.
                                  properties:
                                    key:
                                      description: Key in the Secret, if it is not
                                        the usual one.
                                      maxLength: 253
                                      type: string
                                    name:
                                      description: Name of the object.
                                      maxLength: 253
                                      minLength: 1
                                      pattern: ^[a-z0-9]([-.a-z0-9]*[a-z0-9])?$
                                      type: string
                                  required:
                                  - name
                                  type: object
                                clientCertSecretRef:
                                  description: ClientCertSecretRef is a Secret with
                                    tls.crt and tls.key, for a server that asks for
                                    a client certificate.
                                  properties:
                                    name:
                                      description: Name of the object.
                                      maxLength: 253
                                      minLength: 1
                                      pattern: ^[a-z0-9]([-.a-z0-9]*[a-z0-9])?$
                                      type: string
                                  required:
                                  - name
                                  type: object
                                serverName:
                                  description: ServerName is the name to expect in
                                    the certificate, if it is not the address's.
                                  maxLength: 253
                                  type: string
                              type: object
                          required:
                          - addresses
                          type: object
                          x-kubernetes-validations:
                          - fieldPath: .masterName
                            message: masterName is needed in mode Sentinel, and only
                              there
                            rule: (self.mode == 'Sentinel') == has(self.masterName)
                          - fieldPath: .addresses
                            message: mode Standalone takes one address
                            rule: self.mode != 'Standalone' || size(self.addresses)
                              == 1
                          - fieldPath: .db
                            message: a Cluster has only db 0
                            rule: self.mode != 'Cluster' || !has(self.db) || self.db
                              == 0
                        managed:
                          description: Managed tunes the Redis that the operator runs
                            when external is not set.
                          properties:
                            evictionPolicy:
                              description: EvictionPolicy is Redis's maxmemory-policy.
                                The default is allkeys-lru, and queues need noeviction.
                              enum:
                              - noeviction
                              - allkeys-lru
                              - allkeys-lfu
                              - allkeys-random
                              - volatile-lru
                              - volatile-lfu
                              - volatile-random
                              - volatile-ttl
                              type: string
                            image:
                              description: |-
                                Image replaces the operator's Redis image. It needs redis-server 6.2.1 or later on its PATH, and redis-cli for
                                the liveness probe. Valkey's images have both.
                              maxLength: 512
                              type: string
                            keyspaceEvents:
                              description: KeyspaceEvents is Redis's notify-keyspace-events,
                                such as Egx for Spring Session. The default is none.
                              maxLength: 16
                              type: string
                              x-kubernetes-validations:
                              - message: must be K, E or both, with the classes of
                                  events among Ag$lshzxetdmn, such as Ex
                                rule: self == '' || self.matches('^[KEAg$lshzxetdmn]+$')
                                  && self.matches('[KE]') && self.matches('[^KE]')
                            maxSize:
                              anyOf:
                              - type: integer
                              - type: string
                              description: |-
                                MaxSize is Redis's maxmemory, in a Cluster that of each shard. The default is 256Mi, or 32Mi where it serves
                                only a channel.
                              maxLength: 20
                              pattern: ^(\+|-)?(([0-9]+(\.[0-9]*)?)|(\.[0-9]+))(([KMGTPE]i)|[numkMGTPE]|([eE](\+|-)?(([0-9]+(\.[0-9]*)?)|(\.[0-9]+))))?$
                              x-kubernetes-int-or-string: true
                              x-kubernetes-validations:
                              - message: must be a size from 4Mi to 1Ti, such as 256Mi
                                  (a small m means thousandths of a byte)
                                rule: 'type(self) in [int] ? self >= 4194304 && self
                                  <= 1099511627776 : !self.matches(''e|E'') && !self.endsWith(''m'')
                                  && isQuantity(self) && [quantity(self)].all(q, q.compareTo(quantity(''4Mi''))
                                  >= 0 && q.compareTo(quantity(''1Ti'')) <= 0)'
                            mode:
                              description: |-
                                Mode Standalone, the default, is one pod. Sentinel is three on different nodes, and survives the loss of one.
                                Cluster divides the keys among shards, each of which is a master and a replica on different nodes.
                              enum:
                              - Standalone
                              - Sentinel
                              - Cluster
                              type: string
                            podTemplate:
                              description: |-
                                PodTemplate is merged onto the Redis pod as a strategic merge patch. The container is named redis. The pod
                                has the tier's nodeSelector, tolerations and imagePullSecrets, unless this sets them.
                              type: object
                              x-kubernetes-preserve-unknown-fields: true
                            shards:
                              description: |-
                                Shards is how many a Cluster has. The default is 3, the fewest that can vote on a failover. A change needs
                                Redis 8.4 or Valkey 9.
                              format: int32
                              maximum: 64
                              minimum: 3
                              type: integer
                            tls:
                              description: TLS, even if empty, turns TLS on, with
                                a certificate that the operator makes.
                              type: object
                          type: object
                          x-kubernetes-validations:
                          - fieldPath: .shards
                            message: shards is only for mode Cluster
                            rule: '!has(self.shards) || has(self.mode) && self.mode
                              == ''Cluster'''
                        onFailure:
                          default: Bypass
                          description: 'OnFailure is what reads do while Redis fails:
                            go on without it, or return an error.'
                          enum:
                          - Bypass
                          - Fail
                          type: string
                        prefix:
                          description: Prefix places an entry at prefix:key. The default
                            is NAMESPACE/NAME.
                          maxLength: 200
                          minLength: 1
                          type: string
                          x-kubernetes-validations:
                          - message: a { must start a whole hash tag, such as {shop}
                            rule: self.matches('^[^{]*([{][^}]+[}](?s:.*))?$')
                      type: object
                      x-kubernetes-validations:
                      - message: set managed or external, not both
                        rule: '!(has(self.managed) && has(self.external))'
                    tierRef:
                      description: TierRef splices in another tier's levels. Its Redis
                        and prefix are shared, and its memory settings copied.
                      properties:
                        name:
                          description: Name of the object.
                          maxLength: 253
                          minLength: 1
                          pattern: ^[a-z0-9]([-.a-z0-9]*[a-z0-9])?$
                          type: string
                      required:
                      - name
                      type: object
                  type: object
                  x-kubernetes-validations:
                  - message: 'a level is exactly one of memory, redis and tierRef;
                      for defaults, write memory: {} or redis: {}'
                    rule: '[has(self.memory), has(self.redis), has(self.tierRef)].exists_one(set,
                      set)'
                maxItems: 8
                minItems: 1
                type: array
                x-kubernetes-list-type: atomic
              maxValueSize:
                anyOf:
                - type: integer
                - type: string
                description: MaxValueSize bounds one value or response body. The default
                  is 8Mi.
                maxLength: 20
                pattern: ^(\+|-)?(([0-9]+(\.[0-9]*)?)|(\.[0-9]+))(([KMGTPE]i)|[numkMGTPE]|([eE](\+|-)?(([0-9]+(\.[0-9]*)?)|(\.[0-9]+))))?$
                x-kubernetes-int-or-string: true
                x-kubernetes-validations:
                - message: must be a size from 1Ki to 128Mi, such as 8Mi (a small
                    m means thousandths of a byte)
                  rule: 'type(self) in [int] ? self >= 1024 && self <= 134217728 :
                    !self.matches(''e|E'') && !self.endsWith(''m'') && isQuantity(self)
                    && [quantity(self)].all(q, q.compareTo(quantity(''1Ki'')) >= 0
                    && q.compareTo(quantity(''128Mi'')) <= 0)'
              memory:
                description: Memory tunes a tier of type Memory.
                properties:
                  expiration:
                    default: Absolute
                    description: Expiration Sliding restarts the time at each read.
                      An entry still never outlives a deeper level's.
                    enum:
                    - Absolute
                    - Sliding
                    type: string
                  maxEntries:
                    description: MaxEntries bounds the number of entries as well.
                    format: int32
                    minimum: 1
                    type: integer
                  maxSize:
                    anyOf:
                    - type: integer
                    - type: string
                    description: MaxSize bounds keys, values and their overhead. The
                      default is 128Mi.
                    maxLength: 20
                    pattern: ^(\+|-)?(([0-9]+(\.[0-9]*)?)|(\.[0-9]+))(([KMGTPE]i)|[numkMGTPE]|([eE](\+|-)?(([0-9]+(\.[0-9]*)?)|(\.[0-9]+))))?$
                    x-kubernetes-int-or-string: true
                    x-kubernetes-validations:
                    - message: must be a size from 16Ki to 1Ti, such as 256Mi (a small
                        m means thousandths of a byte)
                      rule: 'type(self) in [int] ? self >= 16384 && self <= 1099511627776
                        : !self.matches(''e|E'') && !self.endsWith(''m'') && isQuantity(self)
                        && [quantity(self)].all(q, q.compareTo(quantity(''16Ki''))
                        >= 0 && q.compareTo(quantity(''1Ti'')) <= 0)'
                  ttl:
                    description: TTL caps how long this level holds an entry.
                    maxLength: 32
                    type: string
                    x-kubernetes-validations:
                    - message: must be a duration such as 500ms, 30s, 5m or 1h30m
                        (a day is 24h)
                      rule: self.matches('^([0-9]+([.][0-9]+)?(ms|s|m|h))+$') && duration(self)
                        <= duration('876000h')
                type: object
              origin:
                description: Origin turns on HTTP read-through.
                properties:
                  accessLog:
                    description: AccessLog writes a line of JSON to standard output
                      for each request to the proxy port.
                    type: boolean
                  bypassCookies:
                    description: BypassCookies send a request that has one of them
                      to the origin whole, whatever is stored.
                    items:
                      description: NamePattern is the name of a cookie or parameter,
                        or the start of one and then *.
                      maxLength: 128
                      type: string
                      x-kubernetes-validations:
                      - message: must be a name, or its start and then *, such as
                          _ga or utm_*, with no space, =, ; or &
                        rule: size(self) > 0 && self.matches('^[^*=;&[:space:][:cntrl:]]*[*]?$')
                    maxItems: 64
                    type: array
                    x-kubernetes-list-type: atomic
                  caSecretRef:
                    description: CASecretRef is a Secret with ca.crt. The default
                      is the image's public authorities.
                    properties:
                      key:
                        description: Key in the Secret, if it is not the usual one.
                        maxLength: 253
                        type: string
                      name:
                        description: Name of the object.
                        maxLength: 253
                        minLength: 1
                        pattern: ^[a-z0-9]([-.a-z0-9]*[a-z0-9])?$
                        type: string
                    required:
                    - name
                    type: object
                  compress:
                    description: Compress stores text that the origin did not compress
                      in gzip and zstd too.
                    type: boolean
                  cookies:
                    description: Cookies says which cookies are removed before the
                      lookup and from the load.
                    properties:
                      ignore:
                        description: Ignore is the names to remove. A * at the end
                          stands for any rest.
                        items:
                          description: NamePattern is the name of a cookie or parameter,
                            or the start of one and then *.
                          maxLength: 128
                          type: string
                          x-kubernetes-validations:
                          - message: must be a name, or its start and then *, such
                              as _ga or utm_*, with no space, =, ; or &
                            rule: size(self) > 0 && self.matches('^[^*=;&[:space:][:cntrl:]]*[*]?$')
                        maxItems: 128
                        type: array
                        x-kubernetes-list-type: atomic
                      keep:
                        description: Keep is the only names that stay. An empty list
                          removes all.
                        items:
                          description: NamePattern is the name of a cookie or parameter,
                            or the start of one and then *.
                          maxLength: 128
                          type: string
                          x-kubernetes-validations:
                          - message: must be a name, or its start and then *, such
                              as _ga or utm_*, with no space, =, ; or &
                            rule: size(self) > 0 && self.matches('^[^*=;&[:space:][:cntrl:]]*[*]?$')
                        maxItems: 128
                        type: array
                        x-kubernetes-list-type: atomic
                    type: object
                    x-kubernetes-validations:
                    - fieldPath: .keep
                      message: give ignore or keep, not both
                      rule: '!has(self.ignore) || !has(self.keep)'
                  hosts:
                    description: |-
                      Hosts are the names that the site is served under, such as shop.example or *.shop.example. The origin is then
                      sent the client's Host, each host has its own pages, and any other host gets 421.
                    items:
                      description: HostPattern is a host name, or *. and a name for
                        all hosts below it.
                      maxLength: 253
                      type: string
                      x-kubernetes-validations:
                      - message: must be a lower-case host name with no scheme or
                          port, such as shop.example or *.shop.example
                        rule: self.matches('^([*][.])?[a-z0-9_]+(-+[a-z0-9_]+)*([.][a-z0-9_]+(-+[a-z0-9_]+)*)*$')
                    maxItems: 256
                    minItems: 1
                    type: array
                    x-kubernetes-list-type: atomic
                  key:
                    description: Key names the request headers and cookies that choose
                      a page, as the origin's Vary does.
                    properties:
                      cookies:
                        description: Cookies are forwarded even where cookies.keep
                          leaves them out. A * at the end stands for any rest.
                        items:
                          description: NamePattern is the name of a cookie or parameter,
                            or the start of one and then *.
                          maxLength: 128
                          type: string
                          x-kubernetes-validations:
                          - message: must be a name, or its start and then *, such
                              as _ga or utm_*, with no space, =, ; or &
                            rule: size(self) > 0 && self.matches('^[^*=;&[:space:][:cntrl:]]*[*]?$')
                        maxItems: 16
                        type: array
                        x-kubernetes-list-type: atomic
                      headers:
                        description: Headers are request headers, such as X-Api-Key.
                        items:
                          description: HeaderName is the name of an HTTP header, in
                            any case.
                          maxLength: 64
                          type: string
                          x-kubernetes-validations:
                          - message: must be the name of one header, such as X-Api-Key
                            rule: self.matches('^[A-Za-z0-9][A-Za-z0-9_-]*$')
                        maxItems: 16
                        type: array
                        x-kubernetes-list-type: atomic
                        x-kubernetes-validations:
                        - message: for Cookie use key.cookies, for the host origin.hosts,
                            and for the scheme origin.trustedProxies
                          rule: self.all(h, !h.matches('^(?i)(cookie|host|x.forwarded.(host|proto))$'))
                        - message: the visitor's address cannot be in the key; give
                            such pages a rule with bypass
                          rule: self.all(h, !h.matches('^(?i)(forwarded|x.forwarded.for|x.real.ip|(x|true).client.ip)$'))
                        - message: a load has no range, condition or header of one
                            connection, so these cannot be in the key
                          rule: self.all(h, !h.matches('^(?i)(connection|content-length|if-.*|keep-alive|proxy-.*|range|surrogate-capability|te|trailer|transfer-encoding|upgrade|via)$'))
                    type: object
                  purge:
                    description: Purge says who may purge on the proxy port with no
                      token.
                    properties:
                      allowFrom:
                        description: AllowFrom are networks, such as 10.0.0.0/8. They
                          are compared with the visitor's address, behind any proxies.
                        items:
                          description: CIDR is a network.
                          format: cidr
                          maxLength: 49
                          type: string
                          x-kubernetes-validations:
                          - message: must be a network with no leading zeros, such
                              as 10.0.0.0/8, 10.1.2.3/32 or fd00::/8
                            rule: self.contains('/') && !self.matches('(^|[./])0[0-9]+([./]|$)')
                        maxItems: 256
                        minItems: 1
                        type: array
                        x-kubernetes-list-type: atomic
                    required:
                    - allowFrom
                    type: object
                  query:
                    description: Query says which parameters are removed before the
                      lookup and from the load.
                    properties:
                      ignore:
                        description: Ignore is the names to remove. A * at the end
                          stands for any rest.
                        items:
                          description: NamePattern is the name of a cookie or parameter,
                            or the start of one and then *.
                          maxLength: 128
                          type: string
                          x-kubernetes-validations:
                          - message: must be a name, or its start and then *, such
                              as _ga or utm_*, with no space, =, ; or &
                            rule: size(self) > 0 && self.matches('^[^*=;&[:space:][:cntrl:]]*[*]?$')
                        maxItems: 128
                        type: array
                        x-kubernetes-list-type: atomic
                      keep:
                        description: Keep is the only names that stay. An empty list
                          removes all.
                        items:
                          description: NamePattern is the name of a cookie or parameter,
                            or the start of one and then *.
                          maxLength: 128
                          type: string
                          x-kubernetes-validations:
                          - message: must be a name, or its start and then *, such
                              as _ga or utm_*, with no space, =, ; or &
                            rule: size(self) > 0 && self.matches('^[^*=;&[:space:][:cntrl:]]*[*]?$')
                        maxItems: 128
                        type: array
                        x-kubernetes-list-type: atomic
                      sort:
                        description: Sort orders parameters by name. Those of one
                          name keep their order.
                        type: boolean
                    type: object
                    x-kubernetes-validations:
                    - fieldPath: .keep
                      message: give ignore or keep, not both
                      rule: '!has(self.ignore) || !has(self.keep)'
                  retries:
                    description: Retries is how often a load is tried again after
                      a network error, a timeout, or a 500, 502, 503 or 504.
                    format: int32
                    maximum: 10
                    minimum: 0
                    type: integer
                  retryBackoff:
                    description: RetryBackoff is the pause before the first retry,
                      which doubles each time. The default is 100ms.
                    maxLength: 32
                    type: string
                    x-kubernetes-validations:
                    - message: must be a duration such as 500ms, 30s, 5m or 1h30m
                        (a day is 24h)
                      rule: self.matches('^([0-9]+([.][0-9]+)?(ms|s|m|h))+$') && duration(self)
                        <= duration('876000h')
                  rules:
                    description: Rules apply by host and path. Only the first that
                      matches counts.
                    items:
                      description: |-
                        PathRule is how some URLs are cached. All of host, pathPrefix and pathSuffixes that are given must match.
                        No rule makes a private response shared.
                      properties:
                        bypass:
                          description: Bypass sends each request to the origin with
                            all its cookies and parameters, and stores nothing.
                          type: boolean
                        cookies:
                          description: Cookies replaces origin.cookies.
                          properties:
                            ignore:
                              description: Ignore is the names to remove. A * at the
                                end stands for any rest.
                              items:
                                description: NamePattern is the name of a cookie or
                                  parameter, or the start of one and then *.
                                maxLength: 128
                                type: string
                                x-kubernetes-validations:
                                - message: must be a name, or its start and then *,
                                    such as _ga or utm_*, with no space, =, ; or &
                                  rule: size(self) > 0 && self.matches('^[^*=;&[:space:][:cntrl:]]*[*]?$')
                              maxItems: 128
                              type: array
                              x-kubernetes-list-type: atomic
                            keep:
                              description: Keep is the only names that stay. An empty
                                list removes all.
                              items:
                                description: NamePattern is the name of a cookie or
                                  parameter, or the start of one and then *.
                                maxLength: 128
                                type: string
                                x-kubernetes-validations:
                                - message: must be a name, or its start and then *,
                                    such as _ga or utm_*, with no space, =, ; or &
                                  rule: size(self) > 0 && self.matches('^[^*=;&[:space:][:cntrl:]]*[*]?$')
                              maxItems: 128
                              type: array
                              x-kubernetes-list-type: atomic
                          type: object
                          x-kubernetes-validations:
                          - fieldPath: .keep
                            message: give ignore or keep, not both
                            rule: '!has(self.ignore) || !has(self.keep)'
                        host:
                          description: Host is compared with the name that the client
                            asked for, on any port.
                          maxLength: 253
                          type: string
                          x-kubernetes-validations:
                          - message: must be a lower-case host name with no scheme
                              or port, such as shop.example or *.shop.example
                            rule: self.matches('^([*][.])?[a-z0-9_]+(-+[a-z0-9_]+)*([.][a-z0-9_]+(-+[a-z0-9_]+)*)*$')
                        override:
                          description: Override overrules what the origin says, but
                            never private or no-store.
                          properties:
                            dropSetCookie:
                              description: DropSetCookie stores a response in spite
                                of its Set-Cookie, which no client then gets.
                              type: boolean
                            staleIfError:
                              description: StaleIfError serves an expired page this
                                long while the origin fails.
                              maxLength: 32
                              type: string
                              x-kubernetes-validations:
                              - message: must be a duration such as 500ms, 30s, 5m
                                  or 1h30m (a day is 24h)
                                rule: self.matches('^([0-9]+([.][0-9]+)?(ms|s|m|h))+$')
                                  && duration(self) <= duration('876000h')
                            staleWhileRevalidate:
                              description: StaleWhileRevalidate serves an expired
                                page this long while it is reloaded.
                              maxLength: 32
                              type: string
                              x-kubernetes-validations:
                              - message: must be a duration such as 500ms, 30s, 5m
                                  or 1h30m (a day is 24h)
                                rule: self.matches('^([0-9]+([.][0-9]+)?(ms|s|m|h))+$')
                                  && duration(self) <= duration('876000h')
                            ttl:
                              description: TTL replaces the lifetime of a response
                                below status 400, and overrules no-cache.
                              maxLength: 32
                              type: string
                              x-kubernetes-validations:
                              - message: must be a duration such as 500ms, 30s, 5m
                                  or 1h30m (a day is 24h)
                                rule: self.matches('^([0-9]+([.][0-9]+)?(ms|s|m|h))+$')
                                  && duration(self) <= duration('876000h')
                          type: object
                        pathPrefix:
                          description: PathPrefix is compared with the start of the
                            decoded, cleaned path.
                          maxLength: 512
                          type: string
                          x-kubernetes-validations:
                          - message: 'must be the start of a decoded path, such as
                              /static/, with no *, ?, #, %XX, // or dot segment'
                            rule: self.matches('^/[^*?#[:cntrl:]]*$') && !self.matches('/[.]{0,2}/|%[0-9A-Fa-f]{2}')
                        pathSuffixes:
                          description: PathSuffixes are compared with the end of that
                            path. One of them must match.
                          items:
                            description: PathSuffix is the end of a path.
                            maxLength: 64
                            type: string
                            x-kubernetes-validations:
                            - message: 'must be the end of a decoded path, such as
                                .css, with no *, ?, # or %'
                              rule: self.matches('^[^*?#%[:cntrl:]]+$')
                          maxItems: 64
                          minItems: 1
                          type: array
                          x-kubernetes-list-type: atomic
                        timeout:
                          description: Timeout replaces origin.timeout.
                          maxLength: 32
                          type: string
                          x-kubernetes-validations:
                          - message: must be at least 1ms
                            rule: '!self.matches(''^([0-9]+([.][0-9]+)?(ms|s|m|h))+$'')
                              || duration(self) >= duration(''1ms'')'
                          - message: must be a duration such as 500ms, 30s, 5m or
                              1h30m (a day is 24h)
                            rule: self.matches('^([0-9]+([.][0-9]+)?(ms|s|m|h))+$')
                              && duration(self) <= duration('876000h')
                        ttl:
                          description: TTL replaces spec.ttl for these paths.
                          maxLength: 32
                          type: string
                          x-kubernetes-validations:
                          - message: must be a duration such as 500ms, 30s, 5m or
                              1h30m (a day is 24h)
                            rule: self.matches('^([0-9]+([.][0-9]+)?(ms|s|m|h))+$')
                              && duration(self) <= duration('876000h')
                        url:
                          description: URL replaces origin.url. The request's whole
                            path is appended to it.
                          maxLength: 1024
                          type: string
                      type: object
                      x-kubernetes-validations:
                      - fieldPath: .pathPrefix
                        message: 'a rule needs a host, a pathPrefix or pathSuffixes;
                          pathPrefix: / matches everything'
                        rule: has(self.host) || has(self.pathPrefix) || has(self.pathSuffixes)
                      - fieldPath: .ttl
                        message: a rule with bypass stores nothing, and so takes no
                          ttl
                        rule: '!has(self.bypass) || !self.bypass || !has(self.ttl)'
                      - fieldPath: .override
                        message: a rule with bypass stores nothing, and so takes no
                          override
                        rule: '!has(self.bypass) || !self.bypass || !has(self.override)'
                      - fieldPath: .cookies
                        message: a rule with bypass forwards every cookie, and so
                          takes no cookies
                        rule: '!has(self.bypass) || !self.bypass || !has(self.cookies)'
                      - fieldPath: .ttl
                        message: give ttl, for responses that state no lifetime, or
                          override.ttl, for all, but not both
                        rule: '!has(self.ttl) || !has(self.override) || !has(self.override.ttl)'
                      - fieldPath: .url
                        message: url must be an http or https URL with no credentials,
                          query or fragment, such as http://catalog-api:8080
                        rule: '!has(self.url) || self.url.matches(''^https?://[^/?#@]+(/[^?#]*)?$'')
                          && isURL(self.url) && size(url(self.url).getHostname())
                          > 0'
                      - fieldPath: .url
                        message: url must have a port from 1 to 65535
                        rule: '!has(self.url) || !isURL(self.url) || size(url(self.url).getPort())
                          == 0 || size(url(self.url).getPort()) < 10 && int(url(self.url).getPort())
                          >= 1 && int(url(self.url).getPort()) <= 65535'
                    maxItems: 128
                    type: array
                    x-kubernetes-list-type: atomic
                  sliceSize:
                    anyOf:
                    - type: integer
                    - type: string
                    description: SliceSize turns on the caching of bodies over maxValueSize,
                      in slices of this size. 1Mi suits most.
                    maxLength: 20
                    pattern: ^(\+|-)?(([0-9]+(\.[0-9]*)?)|(\.[0-9]+))(([KMGTPE]i)|[numkMGTPE]|([eE](\+|-)?(([0-9]+(\.[0-9]*)?)|(\.[0-9]+))))?$
                    x-kubernetes-int-or-string: true
                    x-kubernetes-validations:
                    - message: must be a size from 1Ki to 128Mi, such as 1Mi (a small
                        m means thousandths of a byte)
                      rule: 'type(self) in [int] ? self >= 1024 && self <= 134217728
                        : !self.matches(''e|E'') && !self.endsWith(''m'') && isQuantity(self)
                        && [quantity(self)].all(q, q.compareTo(quantity(''1Ki''))
                        >= 0 && q.compareTo(quantity(''128Mi'')) <= 0)'
                  tags:
                    description: Tags says where else the origin sends a page's tags,
                      and whether clients see them.
                    properties:
                      headers:
                        description: Headers are response headers with tags, separated
                          by spaces or commas, beside Surrogate-Key and Cache-Tag.
                        items:
                          description: HeaderName is the name of an HTTP header, in
                            any case.
                          maxLength: 64
                          type: string
                          x-kubernetes-validations:
                          - message: must be the name of one header, such as X-Api-Key
                            rule: self.matches('^[A-Za-z0-9][A-Za-z0-9_-]*$')
                        maxItems: 16
                        type: array
                        x-kubernetes-list-type: atomic
                        x-kubernetes-validations:
                        - message: a header that HTTP gives another meaning cannot
                            carry tags
                          rule: self.all(h, !h.matches('^(?i)(age|(cdn-)?cache-control|connection|content-.*|date|etag|expires|last-modified|location|pragma|set-cookie|surrogate-control|transfer-encoding|vary)$'))
                      strip:
                        description: Strip removes all these headers from what clients
                          are sent.
                        type: boolean
                    type: object
                  timeout:
                    description: Timeout bounds the wait for a response's headers,
                      and each pause in a body to be stored. The default is 30s.
                    maxLength: 32
                    type: string
                    x-kubernetes-validations:
                    - message: must be at least 1ms
                      rule: '!self.matches(''^([0-9]+([.][0-9]+)?(ms|s|m|h))+$'')
                        || duration(self) >= duration(''1ms'')'
                    - message: must be a duration such as 500ms, 30s, 5m or 1h30m
                        (a day is 24h)
                      rule: self.matches('^([0-9]+([.][0-9]+)?(ms|s|m|h))+$') && duration(self)
                        <= duration('876000h')
                  trustedProxies:
                    description: |-
                      TrustedProxies are the networks, such as 10.0.0.0/8, whose X-Forwarded-Proto and X-Forwarded-For count.
                      Each scheme then has its own pages.
                    items:
                      description: CIDR is a network.
                      format: cidr
                      maxLength: 49
                      type: string
                      x-kubernetes-validations:
                      - message: must be a network with no leading zeros, such as
                          10.0.0.0/8, 10.1.2.3/32 or fd00::/8
                        rule: self.contains('/') && !self.matches('(^|[./])0[0-9]+([./]|$)')
                    maxItems: 256
                    minItems: 1
                    type: array
                    x-kubernetes-list-type: atomic
                  url:
                    description: URL is the base that request paths are appended to.
                    maxLength: 1024
                    type: string
                required:
                - url
                type: object
                x-kubernetes-validations:
                - fieldPath: .url
                  message: url must be an http or https URL with no credentials, query
                    or fragment, such as http://catalog-api:8080
                  rule: self.url.matches('^https?://[^/?#@]+(/[^?#]*)?$') && isURL(self.url)
                    && size(url(self.url).getHostname()) > 0
                - fieldPath: .url
                  message: url must have a port from 1 to 65535
                  rule: '!isURL(self.url) || size(url(self.url).getPort()) == 0 ||
                    size(url(self.url).getPort()) < 10 && int(url(self.url).getPort())
                    >= 1 && int(url(self.url).getPort()) <= 65535'
                - fieldPath: .key.cookies
                  message: a cookie cannot be both in key.cookies and in cookies.ignore
                  rule: '!has(self.key) || !has(self.key.cookies) || !has(self.cookies)
                    || !has(self.cookies.ignore) || self.key.cookies.all(c, !(c in
                    self.cookies.ignore))'
                - fieldPath: .key.cookies
                  message: a cookie cannot be both in key.cookies and in a rule's
                    cookies.ignore
                  rule: '!has(self.key) || !has(self.key.cookies) || !has(self.rules)
                    || self.rules.all(r, !has(r.cookies) || !has(r.cookies.ignore)
                    || self.key.cookies.all(c, !(c in r.cookies.ignore)))'
                - fieldPath: .key.cookies
                  message: a request with one of bypassCookies is never cached, so
                    that cookie cannot be in key.cookies
                  rule: '!has(self.key) || !has(self.key.cookies) || !has(self.bypassCookies)
                    || self.key.cookies.all(c, !self.bypassCookies.exists(b, b ==
                    c || b.endsWith(''\x2a'') && c.startsWith(b.substring(0, size(b)
                    - 1))))'
                - fieldPath: .bypassCookies
                  message: a cookie cannot be both in bypassCookies and in cookies.ignore
                  rule: '!has(self.bypassCookies) || !has(self.cookies) || !has(self.cookies.ignore)
                    || self.bypassCookies.all(c, !(c in self.cookies.ignore))'
                - fieldPath: .rules
                  message: a rule's host must be one of hosts, since any other gets
                    421
                  rule: '!has(self.hosts) || !has(self.rules) || self.rules.all(r,
                    !has(r.host) || r.host.startsWith(''\x2a'') || r.host in self.hosts
                    || self.hosts.exists(h, h.startsWith(''\x2a'') && r.host.endsWith(h.substring(1))))'
              podTemplate:
                description: PodTemplate is merged onto the cache pod as a strategic
                  merge patch. The container is named cache.
                type: object
                x-kubernetes-preserve-unknown-fields: true
              redis:
                description: Redis tunes a tier of type Redis.
                properties:
                  compression:
                    description: Compression of new entries. Entries written with
                      another stay readable. The default is none.
                    enum:
                    - None
                    - Gzip
                    - Deflate
                    - Zstd
                    - none
                    - gzip
                    - deflate
                    - zstd
                    type: string
                  external:
                    description: External is a Redis that you run.
                    properties:
                      addresses:
                        description: Addresses of the server, the sentinels, or some
                          cluster nodes, as host:port or [IPv6]:port.
                        items:
                          maxLength: 260
                          type: string
                          x-kubernetes-validations:
                          - message: must be host:port or [IPv6]:port, with no scheme
                            rule: self.matches('[@=, ]') || self.matches('^([-._A-Za-z0-9]+|[[][:.0-9A-Fa-f]+[]]):[1-9][0-9]{0,4}$')
                          - message: must have a port from 1 to 65535
                            rule: '!self.matches(''^[^@=, ]*:[0-9]{5}$'') || int(self.substring(size(self)
                              - 5)) <= 65535'
                        maxItems: 16
                        minItems: 1
                        type: array
                        x-kubernetes-list-type: atomic
                        x-kubernetes-validations:
                        - message: 'each must be one host:port, with no user, password
                            or options; put a login in the Secret of credentialsSecretRef,
                            and for rediss:// write tls: {}'
                          rule: '!self.exists(a, a.matches(''[@=, ]''))'
                      credentialsSecretRef:
                        description: CredentialsSecretRef is a Secret with password,
                          and optionally username, sentinelUsername and sentinelPassword.
                        properties:
                          name:
                            description: Name of the object.
                            maxLength: 253
                            minLength: 1
                            pattern: ^[a-z0-9]([-.a-z0-9]*[a-z0-9])?$
                            type: string
                        required:
                        - name
                        type: object
                      db:
                        description: DB is the database number.
                        format: int32
                        minimum: 0
                        type: integer
                      masterName:
                        description: MasterName is the name that the sentinels know
                          the master by.
                        maxLength: 253
                        minLength: 1
                        type: string
                      mode:
                        default: Standalone
                        description: Mode is how the Redis is deployed.
                        enum:
                        - Standalone
                        - Sentinel
                        - Cluster
                        type: string
                      serverMark:
                        description: |-
                          ServerMark makes an entry count only on the server that took it. Set it in mode Standalone where the
                          address can fail over, or the server can restart from a file. Sentinel and Cluster always do this.
                        type: boolean
                      tls:
                        description: TLS, even if empty, turns TLS on.
                        properties:
                          caSecretRef:
                            description: CASecretRef is a Secret with ca.crt. The
                              default is the image's public authorities.
                            properties:
                              key:
                                description: Key in the Secret, if it is not the usual
                                  one.
                                maxLength: 253
                                type: string
                              name:
                                description: Name of the object.
                                maxLength: 253
                                minLength: 1
                                pattern: ^[a-z0-9]([-.a-z0-9]*[a-z0-9])?$
                                type: string
                            required:
                            - name
                            type: object
                          clientCertSecretRef:
                            description: ClientCertSecretRef is a Secret with tls.crt
                              and tls.key, for a server that asks for a client certificate.
                            properties:
                              name:
                                description: Name of the object.
                                maxLength: 253
                                minLength: 1
                                pattern: ^[a-z0-9]([-.a-z0-9]*[a-z0-9])?$
                                type: string
                            required:
                            - name
                            type: object
                          serverName:
                            description: ServerName is the name to expect in the certificate,
                              if it is not the address's.
                            maxLength: 253
                            type: string
                        type: object
                    required:
                    - addresses
                    type: object
                    x-kubernetes-validations:
                    - fieldPath: .masterName
                      message: masterName is needed in mode Sentinel, and only there
                      rule: (self.mode == 'Sentinel') == has(self.masterName)
                    - fieldPath: .addresses
                      message: mode Standalone takes one address
                      rule: self.mode != 'Standalone' || size(self.addresses) == 1
                    - fieldPath: .db
                      message: a Cluster has only db 0
                      rule: self.mode != 'Cluster' || !has(self.db) || self.db ==
                        0
                  managed:
                    description: Managed tunes the Redis that the operator runs when
                      external is not set.
                    properties:
                      evictionPolicy:
                        description: EvictionPolicy is Redis's maxmemory-policy. The
                          default is allkeys-lru, and queues need noeviction.
                        enum:
                        - noeviction
                        - allkeys-lru
                        - allkeys-lfu
                        - allkeys-random
                        - volatile-lru
                        - volatile-lfu
                        - volatile-random
                        - volatile-ttl
                        type: string
                      image:
                        description: |-
                          Image replaces the operator's Redis image. It needs redis-server 6.2.1 or later on its PATH, and redis-cli for
                          the liveness probe. Valkey's images have both.
                        maxLength: 512
                        type: string
                      keyspaceEvents:
                        description: KeyspaceEvents is Redis's notify-keyspace-events,
                          such as Egx for Spring Session. The default is none.
                        maxLength: 16
                        type: string
                        x-kubernetes-validations:
                        - message: must be K, E or both, with the classes of events
                            among Ag$lshzxetdmn, such as Ex
                          rule: self == '' || self.matches('^[KEAg$lshzxetdmn]+$')
                            && self.matches('[KE]') && self.matches('[^KE]')
                      maxSize:
                        anyOf:
                        - type: integer
                        - type: string
                        description: |-
                          MaxSize is Redis's maxmemory, in a Cluster that of each shard. The default is 256Mi, or 32Mi where it serves
                          only a channel.
                        maxLength: 20
                        pattern: ^(\+|-)?(([0-9]+(\.[0-9]*)?)|(\.[0-9]+))(([KMGTPE]i)|[numkMGTPE]|([eE](\+|-)?(([0-9]+(\.[0-9]*)?)|(\.[0-9]+))))?$
                        x-kubernetes-int-or-string: true
                        x-kubernetes-validations:
                        - message: must be a size from 4Mi to 1Ti, such as 256Mi (a
                            small m means thousandths of a byte)
                          rule: 'type(self) in [int] ? self >= 4194304 && self <=
                            1099511627776 : !self.matches(''e|E'') && !self.endsWith(''m'')
                            && isQuantity(self) && [quantity(self)].all(q, q.compareTo(quantity(''4Mi''))
                            >= 0 && q.compareTo(quantity(''1Ti'')) <= 0)'
                      mode:
                        description: |-
                          Mode Standalone, the default, is one pod. Sentinel is three on different nodes, and survives the loss of one.
                          Cluster divides the keys among shards, each of which is a master and a replica on different nodes.
                        enum:
                        - Standalone
                        - Sentinel
                        - Cluster
                        type: string
                      podTemplate:
                        description: |-
                          PodTemplate is merged onto the Redis pod as a strategic merge patch. The container is named redis. The pod
                          has the tier's nodeSelector, tolerations and imagePullSecrets, unless this sets them.
                        type: object
                        x-kubernetes-preserve-unknown-fields: true
                      shards:
                        description: |-
                          Shards is how many a Cluster has. The default is 3, the fewest that can vote on a failover. A change needs
                          Redis 8.4 or Valkey 9.
                        format: int32
                        maximum: 64
                        minimum: 3
                        type: integer
                      tls:
                        description: TLS, even if empty, turns TLS on, with a certificate
                          that the operator makes.
                        type: object
                    type: object
                    x-kubernetes-validations:
                    - fieldPath: .shards
                      message: shards is only for mode Cluster
                      rule: '!has(self.shards) || has(self.mode) && self.mode == ''Cluster'''
                  onFailure:
                    default: Bypass
                    description: 'OnFailure is what reads do while Redis fails: go
                      on without it, or return an error.'
                    enum:
                    - Bypass
                    - Fail
                    type: string
                  prefix:
                    description: Prefix places an entry at prefix:key. The default
                      is NAMESPACE/NAME.
                    maxLength: 200
                    minLength: 1
                    type: string
                    x-kubernetes-validations:
                    - message: a { must start a whole hash tag, such as {shop}
                      rule: self.matches('^[^{]*([{][^}]+[}](?s:.*))?$')
                type: object
                x-kubernetes-validations:
                - message: set managed or external, not both
                  rule: '!(has(self.managed) && has(self.external))'
              replicas:
                default: 2
                description: Replicas is the number of cache pods. With 0, the tier
                  is a definition for others to use.
                format: int32
                minimum: 0
                type: integer
              resources:
                description: Resources of the cache container. Memory that is not
                  given follows from maxSize.
                properties:
                  claims:
                    description: |-
                      Claims lists the names of resources, defined in spec.resourceClaims,
                      that are used by this container.

                      This field depends on the
                      DynamicResourceAllocation feature gate.

                      This field is immutable. It can only be set for containers.
                    items:
                      description: ResourceClaim references one entry in PodSpec.ResourceClaims.
                      properties:
                        name:
                          description: |-
                            Name must match the name of one entry in pod.spec.resourceClaims of
                            the Pod where this field is used. It makes that resource available
                            inside a container.
                          type: string
                        request:
                          description: |-
                            Request is the name chosen for a request in the referenced claim.
                            If empty, everything from the claim is made available, otherwise
                            only the result of this request.
                          type: string
                      required:
                      - name
                      type: object
                    type: array
                    x-kubernetes-list-map-keys:
                    - name
                    x-kubernetes-list-type: map
                  limits:
                    additionalProperties:
                      anyOf:
                      - type: integer
                      - type: string
                      pattern: ^(\+|-)?(([0-9]+(\.[0-9]*)?)|(\.[0-9]+))(([KMGTPE]i)|[numkMGTPE]|([eE](\+|-)?(([0-9]+(\.[0-9]*)?)|(\.[0-9]+))))?$
                      x-kubernetes-int-or-string: true
                    description: |-
                      Limits describes the maximum amount of compute resources allowed.
                      More info: https://kubernetes.io/docs/concepts/configuration/manage-resources-containers/
                    type: object
                  requests:
                    additionalProperties:
                      anyOf:
                      - type: integer
                      - type: string
                      pattern: ^(\+|-)?(([0-9]+(\.[0-9]*)?)|(\.[0-9]+))(([KMGTPE]i)|[numkMGTPE]|([eE](\+|-)?(([0-9]+(\.[0-9]*)?)|(\.[0-9]+))))?$
                      x-kubernetes-int-or-string: true
                    description: |-
                      Requests describes the minimum amount of compute resources required.
                      If Requests is omitted for a container, it defaults to Limits if that is explicitly specified,
                      otherwise to an implementation-defined value. Requests cannot exceed Limits.
                      More info: https://kubernetes.io/docs/concepts/configuration/manage-resources-containers/
                    type: object
                type: object
              service:
                description: Service tunes the tier's Service.
                properties:
                  annotations:
                    additionalProperties:
                      type: string
                    description: Annotations are put on the Service.
                    type: object
                  trafficDistribution:
                    description: TrafficDistribution prefers pods near the client.
                      The cluster's version decides which values it takes.
                    enum:
                    - PreferClose
                    - PreferSameZone
                    - PreferSameNode
                    type: string
                  type:
                    description: Type of the Service. The default is ClusterIP, and
                      only that has the metrics port.
                    enum:
                    - ClusterIP
                    - NodePort
                    - LoadBalancer
                    type: string
                type: object
              strategy:
                description: |-
                  Strategy is how pods are replaced. By default, none goes before its successor is ready, unless its
                  anti-affinity or host port leaves the successor no node.
                properties:
                  rollingUpdate:
                    description: RollingUpdate sets the pace.
                    properties:
                      maxSurge:
                        anyOf:
                        - type: integer
                        - type: string
                        description: MaxSurge is how many pods may run beyond replicas.
                          The default is 25%.
                        maxLength: 5
                        x-kubernetes-int-or-string: true
                        x-kubernetes-validations:
                        - message: must be a number of pods, or a percentage such
                            as 25%
                          rule: 'type(self) == int ? self >= 0 : self.matches(''^[0-9]{1,4}%$'')'
                      maxUnavailable:
                        anyOf:
                        - type: integer
                        - type: string
                        description: MaxUnavailable is how many pods may be missing.
                          The default is 0, or 1 if maxSurge is 0.
                        maxLength: 5
                        x-kubernetes-int-or-string: true
                        x-kubernetes-validations:
                        - message: must be a number of pods, or a percentage such
                            as 25%
                          rule: 'type(self) == int ? self >= 0 : self.matches(''^(100|[0-9]{1,2})%$'')'
                    type: object
                    x-kubernetes-validations:
                    - message: maxSurge and maxUnavailable cannot both be 0
                      rule: '!has(self.maxSurge) || !has(self.maxUnavailable) || !(string(self.maxSurge)
                        in [''0'', ''0%'']) || !(string(self.maxUnavailable) in [''0'',
                        ''0%''])'
                  type:
                    description: Type Recreate ends all pods before it starts any.
                      The default is RollingUpdate.
                    enum:
                    - RollingUpdate
                    - Recreate
                    type: string
                type: object
                x-kubernetes-validations:
                - fieldPath: .rollingUpdate
                  message: rollingUpdate is only for type RollingUpdate
                  rule: '!has(self.rollingUpdate) || !has(self.type) || self.type
                    == ''RollingUpdate'''
              suspend:
                description: Suspend pauses reconciling. The pods go on serving.
                type: boolean
              tls:
                description: TLS turns on TLS on the proxy, api and resp ports.
                properties:
                  secretRef:
                    description: SecretRef is a Secret with tls.crt and tls.key, and
                      optionally ca.crt for the binding.
                    properties:
                      name:
                        description: Name of the object.
                        maxLength: 253
                        minLength: 1
                        pattern: ^[a-z0-9]([-.a-z0-9]*[a-z0-9])?$
                        type: string
                    required:
                    - name
                    type: object
                required:
                - secretRef
                type: object
              ttl:
                description: TTL is the lifetime of values that bring none. Without
                  it, such keys never expire.
                maxLength: 32
                type: string
                x-kubernetes-validations:
                - message: must be a duration such as 500ms, 30s, 5m or 1h30m (a day
                    is 24h)
                  rule: self.matches('^([0-9]+([.][0-9]+)?(ms|s|m|h))+$') && duration(self)
                    <= duration('876000h')
              type:
                description: Type is the shape of the stack. PassThrough stores nothing.
                enum:
                - Memory
                - Redis
                - Composite
                - PassThrough
                type: string
              warmStartTimeout:
                description: |-
                  WarmStartTimeout bounds how long a new pod copies its peers' memory before it turns ready. The default is 20s,
                  and with 0s pods start cold.
                maxLength: 32
                type: string
                x-kubernetes-validations:
                - message: must be a duration such as 500ms, 30s, 5m or 1h30m (a day
                    is 24h)
                  rule: self.matches('^([0-9]+([.][0-9]+)?(ms|s|m|h))+$') && duration(self)
                    <= duration('876000h')
            required:
            - type
            type: object
            x-kubernetes-validations:
            - fieldPath: .memory
              message: memory is only for type Memory; a Composite takes it under
                levels
              rule: self.type == 'Memory' || !has(self.memory)
            - fieldPath: .redis
              message: redis is only for type Redis; a Composite takes it under levels
              rule: self.type == 'Redis' || !has(self.redis)
            - fieldPath: .levels
              message: levels is needed for type Composite, and only there
              rule: (self.type == 'Composite') == has(self.levels)
            - fieldPath: .keyspace
              message: keyspace Native needs one Redis level, with or without a memory
                level before it
              rule: self.keyspace != 'Native' || self.type == 'Redis' || has(self.levels)
                && size(self.levels) <= 2 && !has(self.levels[size(self.levels) -
                1].memory) && (size(self.levels) == 1 || has(self.levels[0].memory))
            - fieldPath: .origin
              message: 'keyspace Native takes no origin: Redis holds only the application''s
                own keys, and no pages'
              rule: self.keyspace != 'Native' || !has(self.origin)
            - fieldPath: .ttl
              message: 'keyspace Native takes no ttl: keys have the lifetimes that
                the application gives them. To bound the copies, set the memory level''s
                ttl'
              rule: self.keyspace != 'Native' || !has(self.ttl)
            - fieldPath: .herd.ttlJitter
              message: 'keyspace Native takes no ttlJitter: keys have the lifetimes
                that the application gives them'
              rule: self.keyspace != 'Native' || !has(self.herd) || !has(self.herd.ttlJitter)
            - fieldPath: .invalidation.channelRef
              message: 'keyspace Native takes no channelRef: its Redis names the keys
                that change'
              rule: self.keyspace != 'Native' || !has(self.invalidation.channelRef)
            - fieldPath: .keyspace
              message: 'keyspace Native takes no prefix: scripts build key names,
                so the tier has the whole server'
              rule: self.keyspace != 'Native' || (!has(self.redis) || !has(self.redis.prefix))
                && (!has(self.levels) || self.levels.all(l, !has(l.redis) || !has(l.redis.prefix)))
            - fieldPath: .keyspace
              message: 'keyspace Native takes no compression: Redis must be able to
                read the values'
              rule: self.keyspace != 'Native' || (!has(self.redis) || !has(self.redis.compression)
                || self.redis.compression in ['None', 'none']) && (!has(self.levels)
                || self.levels.all(l, !has(l.redis) || !has(l.redis.compression) ||
                l.redis.compression in ['None', 'none']))
            - fieldPath: .invalidation.redis
              message: 'invalidation.redis is only for a tier whose levels are all
                memory: any other has its channel on its Redis level'
              rule: '!has(self.invalidation.redis) || self.type == ''Memory'' || self.keyspace
                != ''Native'' && has(self.levels) && self.levels.all(l, !has(l.redis))'
            - fieldPath: .keys
              message: keys is only for a Composite in keyspace Native, where it chooses
                what memory holds
              rule: '!has(self.keys) || self.keyspace == ''Native'' && has(self.levels)'
            - message: a Native tier cannot change to or from a managed Redis in mode
                Cluster, since its keys would be lost; make a new tier
              rule: self.keyspace != 'Native' || (has(self.redis) && has(self.redis.managed)
                && has(self.redis.managed.mode) && self.redis.managed.mode == 'Cluster'
                || has(self.levels) && self.levels.exists(l, has(l.redis) && has(l.redis.managed)
                && has(l.redis.managed.mode) && l.redis.managed.mode == 'Cluster'))
                == (has(oldSelf.redis) && has(oldSelf.redis.managed) && has(oldSelf.redis.managed.mode)
                && oldSelf.redis.managed.mode == 'Cluster' || has(oldSelf.levels)
                && oldSelf.levels.exists(l, has(l.redis) && has(l.redis.managed) &&
                has(l.redis.managed.mode) && l.redis.managed.mode == 'Cluster'))
          status:
            default:
              observedGeneration: -1
            description: CacheTierStatus is the cache that is running.
            properties:
              atAGlance:
                description: AtAGlance sums the status up for people, and `kubectl
                  describe` prints it first. Its wording may change.
                properties:
                  health:
                    description: Health starts with Healthy, Degraded, Suspended or
                      Not ready, and says why.
                    type: string
                  hitRatio:
                    description: HitRatio is stats.hitRatio, with the counts that
                      it comes from.
                    type: string
                  loadsSaved:
                    description: LoadsSaved is stats.loadsSaved, with what it means.
                    type: string
                  redisLoad:
                    description: RedisLoad is the commands that a Native tier has
                      sent to Redis for each that it has received.
                    type: string
                type: object
              binding:
                description: Binding is the Secret that tells clients how to connect.
                properties:
                  name:
                    description: Name of the object.
                    maxLength: 253
                    minLength: 1
                    pattern: ^[a-z0-9]([-.a-z0-9]*[a-z0-9])?$
                    type: string
                required:
                - name
                type: object
              channel:
                description: Channel is the pub/sub channel in use, with its mode
                  and Redis.
                type: string
              channelRef:
                description: ChannelRef is the InvalidationChannel in use, if the
                  channel is one.
                properties:
                  name:
                    description: Name of the object.
                    maxLength: 253
                    minLength: 1
                    pattern: ^[a-z0-9]([-.a-z0-9]*[a-z0-9])?$
                    type: string
                required:
                - name
                type: object
              cluster:
                description: Cluster has each managed Redis in mode Cluster that this
                  resource runs.
                items:
                  description: ClusterStatus is a managed Redis in mode Cluster.
                  properties:
                    failoverPossible:
                      description: FailoverPossible is true while replicas would take
                        over within seconds, if any one node were lost now.
                      type: boolean
                    message:
                      description: Message says why they would not.
                      type: string
                    migration:
                      description: Migration is there while slots move to another
                        number of shards.
                      properties:
                        slotsLeft:
                          description: SlotsLeft is how many have still to move.
                          format: int32
                          type: integer
                        toShards:
                          description: ToShards is how many shards will have slots
                            in the end.
                          format: int32
                          type: integer
                      required:
                      - slotsLeft
                      - toShards
                      type: object
                    name:
                      description: Name is that of its Service and Secret.
                      type: string
                    shards:
                      description: Shards are those that have pods, in order.
                      items:
                        description: ShardStatus is one shard of a managed Cluster.
                        properties:
                          index:
                            description: Index counts from 0.
                            format: int32
                            type: integer
                          master:
                            description: Master is the pod that takes the shard's
                              writes, if any does.
                            type: string
                          replica:
                            description: Replica is the pod that has a current copy,
                              if any has.
                            type: string
                          slots:
                            description: Slots is how many of the 16384 its master
                              has.
                            format: int32
                            type: integer
                        required:
                        - index
                        - slots
                        type: object
                      type: array
                      x-kubernetes-list-type: atomic
                  required:
                  - failoverPossible
                  - name
                  type: object
                type: array
                x-kubernetes-list-type: atomic
              conditions:
                description: Conditions are Ready, those that it is derived from,
                  and on a tier Degraded.
                items:
                  description: Condition contains details for one aspect of the current
                    state of this API Resource.
                  properties:
                    lastTransitionTime:
                      description: |-
                        lastTransitionTime is the last time the condition transitioned from one status to another.
                        This should be when the underlying condition changed.  If that is not known, then using the time when the API field changed is acceptable.
                      format: date-time
                      type: string
                    message:
                      description: |-
                        message is a human readable message indicating details about the transition.
                        This may be an empty string.
                      maxLength: 32768
                      type: string
                    observedGeneration:
                      description: |-
                        observedGeneration represents the .metadata.generation that the condition was set based upon.
                        For instance, if .metadata.generation is currently 12, but the .status.conditions[x].observedGeneration is 9, the condition is out of date
                        with respect to the current state of the instance.
                      format: int64
                      minimum: 0
                      type: integer
                    reason:
                      description: |-
                        reason contains a programmatic identifier indicating the reason for the condition's last transition.
                        Producers of specific condition types may define expected values and meanings for this field,
                        and whether the values are considered a guaranteed API.
                        The value should be a CamelCase string.
                        This field may not be empty.
                      maxLength: 1024
                      minLength: 1
                      pattern: ^[A-Za-z]([A-Za-z0-9_,:]*[A-Za-z0-9_])?$
                      type: string
                    status:
                      description: status of the condition, one of True, False, Unknown.
                      enum:
                      - "True"
                      - "False"
                      - Unknown
                      type: string
                    type:
                      description: type of condition in CamelCase or in foo.example.com/CamelCase.
                      maxLength: 316
                      pattern: ^([a-z0-9]([-a-z0-9]*[a-z0-9])?(\.[a-z0-9]([-a-z0-9]*[a-z0-9])?)*/)?(([A-Za-z0-9][-A-Za-z0-9_.]*)?[A-Za-z0-9])$
                      type: string
                  required:
                  - lastTransitionTime
                  - message
                  - reason
                  - status
                  - type
                  type: object
                type: array
                x-kubernetes-list-map-keys:
                - type
                x-kubernetes-list-type: map
              endpoints:
                description: Endpoints are the addresses of the Service.
                properties:
                  api:
                    description: API is the key API.
                    type: string
                  proxy:
                    description: Proxy reads through to the origin.
                    type: string
                  resp:
                    description: RESP is the Redis protocol.
                    type: string
                type: object
              herdProtection:
                description: 'HerdProtection is how far one load reaches: Pod or Tier.'
                type: string
              levels:
                description: Levels is the resolved stack, nearest first.
                items:
                  type: string
                type: array
                x-kubernetes-list-type: atomic
              missReasons:
                additionalProperties:
                  format: int64
                  type: integer
                description: MissReasons counts the reads in stats that were no hit,
                  by reason. `kubectl cache status` explains them.
                type: object
              observedGeneration:
                description: ObservedGeneration is the generation that the conditions
                  describe.
                format: int64
                type: integer
              pods:
                description: Pods is ready and wanted pods, such as 2/3.
                type: string
              readyReplicas:
                description: ReadyReplicas is the number of those that are ready.
                format: int32
                type: integer
              replicas:
                description: Replicas is the number of cache pods.
                format: int32
                type: integer
              selector:
                description: Selector matches the cache pods.
                type: string
              sentinel:
                description: Sentinel has each managed Redis in mode Sentinel that
                  this resource runs.
                items:
                  description: SentinelStatus is a managed Redis in mode Sentinel.
                  properties:
                    failoverPossible:
                      description: FailoverPossible is true while a replica would
                        take over, if the master's node were lost now.
                      type: boolean
                    master:
                      description: Master is the pod that takes writes, if any does.
                      type: string
                    message:
                      description: Message says why none would.
                      type: string
                    name:
                      description: Name is that of its Service and Secret.
                      type: string
                  required:
                  - failoverPossible
                  - name
                  type: object
                type: array
                x-kubernetes-list-type: atomic
              sharedRedis:
                description: SharedRedis names the managed Redis servers of other
                  resources that the tier uses, and so keeps running.
                items:
                  type: string
                type: array
                x-kubernetes-list-type: atomic
              stats:
                description: Stats is summed over the running pods, each since its
                  start.
                properties:
                  commands:
                    description: Commands is the number that a Native tier's clients
                      have sent.
                    format: int64
                    type: integer
                  entries:
                    description: Entries is the number in the pods' memory.
                    format: int64
                    type: integer
                  evictions:
                    description: |-
                      Evictions is the number of entries that the deepest level dropped for lack of room.
                      A Redis counts those of all its users.
                    format: int64
                    type: integer
                  hitRatio:
                    description: HitRatio is hits among all answers, such as 97.5%.
                    type: string
                  hits:
                    description: Hits is the number of those that came from the cache,
                      which in a Native tier is memory.
                    format: int64
                    type: integer
                  loads:
                    description: Loads is the number of loads from the origin.
                    format: int64
                    type: integer
                  loadsSaved:
                    description: LoadsSaved is the misses that another caller's load
                      answered.
                    format: int64
                    type: integer
                  memory:
                    description: Memory is what those entries count against maxSize.
                    type: string
                  needNative:
                    description: NeedNative is the number of commands that were refused
                      because only keyspace Native runs them.
                    format: int64
                    type: integer
                  podsReporting:
                    description: PodsReporting is the number of pods that answered.
                    format: int32
                    type: integer
                  reads:
                    description: Reads is the number of answers, on every port.
                    format: int64
                    type: integer
                  redisCommands:
                    description: RedisCommands is the number that its pods have sent
                      to Redis, their own included.
                    format: int64
                    type: integer
                  subscribers:
                    description: Subscribers is the number of pods that are connected
                      to the channel.
                    format: int32
                    type: integer
                required:
                - entries
                - loads
                - loadsSaved
                - memory
                - podsReporting
                - subscribers
                type: object
              tokenDigests:
                description: TokenDigests are the SHA-256 of the generated tokens,
                  by which pods still know them if the Secrets are lost.
                items:
                  type: string
                type: array
                x-kubernetes-list-type: atomic
              warnings:
                description: Warnings name what is valid in the manifest, but probably
                  does not say what was meant.
                items:
                  type: string
                type: array
                x-kubernetes-list-type: atomic
            type: object
        required:
        - spec
        type: object
        x-kubernetes-validations:
        - message: metadata.name must be at most 63 lower-case letters, digits and
            hyphens, and start with a letter
          rule: self.metadata.name.matches('^[a-z]([-a-z0-9]{0,61}[a-z0-9])?$')
        - message: 'metadata.name must not end in -redis- and ten hex digits: managed
            Redis servers are named so'
          rule: '!self.metadata.name.matches(''-redis-[0-9a-f]{10}$'')'
    served: true
    storage: true
    subresources:
      scale:
        labelSelectorPath: .status.selector
        specReplicasPath: .spec.replicas
        statusReplicasPath: .status.replicas
      status: {}
