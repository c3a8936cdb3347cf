---
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  annotations:
    controller-gen.kubebuilder.io/version: v0.23.0
  name: invalidationchannels.cachetier.dev
spec:
  group: cachetier.dev
  names:
    kind: InvalidationChannel
    listKind: InvalidationChannelList
    plural: invalidationchannels
    singular: invalidationchannel
  scope: Namespaced
  versions:
  - additionalPrinterColumns:
    - jsonPath: .status.channel
      name: Channel
      type: string
    - jsonPath: .status.subscribers
      name: Subscribers
      type: integer
    - jsonPath: .status.conditions[?(@.type=="Ready")].status
      name: Ready
      type: string
    - jsonPath: .metadata.creationTimestamp
      name: Age
      type: date
    name: v1alpha1
    schema:
      openAPIV3Schema:
        description: InvalidationChannel is a path of invalidations that several tiers,
          and other programs, can share.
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
            default: {}
            description: InvalidationChannelSpec is the channel that is wanted.
            properties:
              channel:
                description: Channel is the pub/sub name. The default is cachetier/NAMESPACE/NAME.
                maxLength: 200
                minLength: 1
                type: string
              redis:
                description: Redis is where the channel lives. The default is a managed
                  one.
                properties:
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
                    description: Managed tunes the Redis that the operator runs.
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
                  tierRef:
                    description: TierRef uses the deepest Redis of a tier.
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
                - message: set at most one of managed, external and tierRef
                  rule: '[has(self.managed), has(self.external), has(self.tierRef)].filter(set,
                    set).size() <= 1'
                - fieldPath: .managed.mode
                  message: a channel has no keys to divide among shards; use mode
                    Sentinel
                  rule: '!has(self.managed) || !has(self.managed.mode) || self.managed.mode
                    != ''Cluster'''
            type: object
          status:
            default:
              observedGeneration: -1
            description: InvalidationChannelStatus is the channel that is running.
            properties:
              channel:
                description: Channel is the pub/sub name.
                type: string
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
              observedGeneration:
                description: ObservedGeneration is the generation that the conditions
                  describe.
                format: int64
                type: integer
              redis:
                description: Redis is where the channel lives.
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
              subscribers:
                description: Subscribers is the number of their pods that are connected.
                format: int32
                type: integer
              tiers:
                description: Tiers are those that use the channel.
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
        type: object
        x-kubernetes-validations:
        - message: metadata.name must be at most 63 lower-case letters, digits and
            hyphens, and start with a letter
          rule: self.metadata.name.matches('^[a-z]([-a-z0-9]{0,61}[a-z0-9])?$')
    served: true
    storage: true
    subresources:
      status: {}
