version: "2"
run:
  timeout: 60m # CI gives it only idle time
linters:
  default: standard
  enable: [bodyclose, copyloopvar, depguard, errorlint, gocritic, lll, misspell, modernize, nilerr, nolintlint, revive,
    unconvert, usestdlibvars, wastedassign]
  settings:
    # Imports point one way: cmd -> controllers and pod -> tier -> api, and pod -> cachecore.
    depguard:
      rules:
        cachecore:
          files: ["${config-path}/cachecore/**", "!$test"]
          list-mode: lax
          allow:
            - github.com/cachetier/cachetier/cachecore
          deny:
            - pkg: github.com/cachetier/cachetier/
              desc: cachecore imports nothing of this module from outside its folder
        leaves:
          files: ["${config-path}/api/**", "${config-path}/client/**", "${config-path}/config/**", "!$test"]
          list-mode: lax
          deny:
            - pkg: github.com/cachetier/cachetier/
              desc: api, client and config import nothing of this module
        tier:
          files: ["${config-path}/internal/tier/**", "!$test"]
          list-mode: lax
          allow:
            - github.com/cachetier/cachetier/api/
            - github.com/cachetier/cachetier/cachecore/redisnode
            - github.com/cachetier/cachetier/config/
            - github.com/cachetier/cachetier/internal/tier/
          deny:
            - pkg: github.com/cachetier/cachetier/
              desc: operator, commands and pod all import tier, so it imports none of them
        pod:
          files: ["${config-path}/internal/pod/**", "!$test"]
          list-mode: lax
          allow:
            - github.com/cachetier/cachetier/api/
            - github.com/cachetier/cachetier/cachecore
            - github.com/cachetier/cachetier/internal/pod
            - github.com/cachetier/cachetier/internal/tier/
          deny:
            - pkg: github.com/cachetier/cachetier/
              desc: a pod is built from tier, api and cachecore
        controllers:
          files: ["${config-path}/controllers/**", "!$test"]
          list-mode: lax
          allow:
            - github.com/cachetier/cachetier/api/
            - github.com/cachetier/cachetier/cachecore/redisnode
            - github.com/cachetier/cachetier/controllers
            - github.com/cachetier/cachetier/internal/tier/
          deny:
            - pkg: github.com/cachetier/cachetier/
              desc: the operator is built from tier and api
        insights:
          files: ["${config-path}/internal/pod/insights/**", "!$test"]
          list-mode: lax
          allow:
            - github.com/cachetier/cachetier/internal/pod/insights/
            - github.com/cachetier/cachetier/internal/pod/item
          deny:
            - pkg: github.com/cachetier/cachetier/internal/pod
              desc: the front ends feed the insights, which know none of them
        # The proxy: proxy -> h1 -> reply and lookup -> fill -> origin -> page -> rfc9111 -> message.
        rfc9111:
          files: ["${config-path}/internal/pod/proxy/{rfc9111,message}/**", "!$test"]
          list-mode: lax
          allow:
            - github.com/cachetier/cachetier/internal/pod/proxy/message
            - github.com/cachetier/cachetier/internal/pod/item
          deny:
            - pkg: github.com/cachetier/cachetier/
              desc: the rules of caching are pure functions
            - pkg: net$
              desc: the rules of caching are pure functions
            - pkg: sync$
              desc: the rules of caching are pure functions
        page:
          files: ["${config-path}/internal/pod/proxy/page/**", "!$test"]
          list-mode: lax
          allow:
            - github.com/cachetier/cachetier/internal/pod/proxy/rfc9111
            - github.com/cachetier/cachetier/internal/pod/proxy/message
          deny:
            - pkg: github.com/cachetier/cachetier/internal/pod/proxy
              desc: of the proxy, page imports only the rules
        purge:
          files: ["${config-path}/internal/pod/proxy/purge/**", "!$test"]
          list-mode: lax
          allow:
            - github.com/cachetier/cachetier/internal/pod/proxy/rfc9111
            - github.com/cachetier/cachetier/internal/pod/proxy/message
          deny:
            - pkg: github.com/cachetier/cachetier/
              desc: a purge is read by pure functions
        origin:
          files: ["${config-path}/internal/pod/proxy/origin/**", "!$test"]
          list-mode: lax
          allow:
            - github.com/cachetier/cachetier/internal/pod/proxy/origin/transport
            - github.com/cachetier/cachetier/internal/pod/proxy/page
            - github.com/cachetier/cachetier/internal/pod/proxy/rfc9111
            - github.com/cachetier/cachetier/internal/pod/proxy/message
          deny:
            - pkg: github.com/cachetier/cachetier/internal/pod/proxy
              desc: an origin knows nothing of who asks it
        fill:
          files: ["${config-path}/internal/pod/proxy/fill/**", "!$test"]
          list-mode: lax
          allow:
            - github.com/cachetier/cachetier/internal/pod/proxy/origin
            - github.com/cachetier/cachetier/internal/pod/proxy/page
            - github.com/cachetier/cachetier/internal/pod/proxy/rfc9111
            - github.com/cachetier/cachetier/internal/pod/proxy/message
          deny:
            - pkg: github.com/cachetier/cachetier/internal/pod/proxy
              desc: fill lies below the lookup and the reply
        phases:
          files: ["${config-path}/internal/pod/proxy/{h1,reply,lookup}/**", "!$test"]
          list-mode: lax
          allow:
            - github.com/cachetier/cachetier/internal/pod/proxy/reply
            - github.com/cachetier/cachetier/internal/pod/proxy/fill
            - github.com/cachetier/cachetier/internal/pod/proxy/origin
            - github.com/cachetier/cachetier/internal/pod/proxy/page
            - github.com/cachetier/cachetier/internal/pod/proxy/rfc9111
            - github.com/cachetier/cachetier/internal/pod/proxy/message
          deny:
            - pkg: github.com/cachetier/cachetier/internal/pod/proxy
              desc: only the handler joins the lane and the lookup
        # RESP: tier and native -> lease -> port -> wire,
        # and native -> shards -> copies -> holdings, roster and tracking -> families, fanout, topology and upstream -> wire.
        wire:
          files: ["${config-path}/internal/pod/resp/{wire,prefetch}/**", "!$test"]
          list-mode: lax
          deny:
            - pkg: github.com/cachetier/cachetier/internal/pod/resp
              desc: the protocol imports nothing of resp
        port:
          files: ["${config-path}/internal/pod/resp/port/**", "!$test"]
          list-mode: lax
          allow:
            - github.com/cachetier/cachetier/internal/pod/resp/wire
            - github.com/cachetier/cachetier/internal/pod/resp/prefetch
          deny:
            - pkg: github.com/cachetier/cachetier/internal/pod/resp
              desc: the port knows no keyspace
        keyspace-tier:
          files: ["${config-path}/internal/pod/resp/{tier,lease}/**", "!$test"]
          list-mode: lax
          allow:
            - github.com/cachetier/cachetier/internal/pod/resp/lease
            - github.com/cachetier/cachetier/internal/pod/resp/port
            - github.com/cachetier/cachetier/internal/pod/resp/wire
          deny:
            - pkg: github.com/cachetier/cachetier/internal/pod/resp
              desc: the keyspaces share only lease, port and wire
        keyspace-native:
          files: ["${config-path}/internal/pod/resp/native/**", "!$test"]
          list-mode: lax
          deny:
            - pkg: github.com/cachetier/cachetier/internal/pod/resp/tier
              desc: the keyspaces share only lease, port and wire
        shards:
          files: ["${config-path}/internal/pod/resp/native/shards/**", "!$test"]
          list-mode: lax
          allow:
            - github.com/cachetier/cachetier/internal/pod/resp/native/copies
            - github.com/cachetier/cachetier/internal/pod/resp/native/families
            - github.com/cachetier/cachetier/internal/pod/resp/native/topology
            - github.com/cachetier/cachetier/internal/pod/resp/native/upstream
            - github.com/cachetier/cachetier/internal/pod/resp/wire
          deny:
            - pkg: github.com/cachetier/cachetier/internal/pod/resp
              desc: the shards know no connection of a client
        copies:
          files: ["${config-path}/internal/pod/resp/native/copies/**", "!$test"]
          list-mode: lax
          allow:
            - github.com/cachetier/cachetier/internal/pod/resp/native/families
            - github.com/cachetier/cachetier/internal/pod/resp/native/holdings
            - github.com/cachetier/cachetier/internal/pod/resp/native/roster
            - github.com/cachetier/cachetier/internal/pod/resp/native/tracking
            - github.com/cachetier/cachetier/internal/pod/resp/native/upstream
            - github.com/cachetier/cachetier/internal/pod/resp/wire
          deny:
            - pkg: github.com/cachetier/cachetier/internal/pod/resp
              desc: copies know no connection of a client
        below-copies:
          files: ["${config-path}/internal/pod/resp/native/{holdings,roster,tracking}/**", "!$test"]
          list-mode: lax
          allow:
            - github.com/cachetier/cachetier/internal/pod/resp/native/families
            - github.com/cachetier/cachetier/internal/pod/resp/native/upstream
            - github.com/cachetier/cachetier/internal/pod/resp/port
            - github.com/cachetier/cachetier/internal/pod/resp/wire
          deny:
            - pkg: github.com/cachetier/cachetier/internal/pod/resp
              desc: these lie below the copies
        upstream:
          files: ["${config-path}/internal/pod/resp/native/{families,fanout,topology,upstream}/**", "!$test"]
          list-mode: lax
          allow:
            - github.com/cachetier/cachetier/internal/pod/resp/wire
          deny:
            - pkg: github.com/cachetier/cachetier/internal/pod/resp
              desc: these lie below the copies
        # The engine: coherence -> failover and spread -> channel -> shard -> redisnode and batch.
        redisnode:
          files: ["${config-path}/cachecore/{redisnode,batch}/**", "!$test"]
          list-mode: lax
          deny:
            - pkg: github.com/cachetier/cachetier/
              desc: the engine, the pod and the operator share these, so they import none of them
        engine-without-metrics:
          files: ["${config-path}/cachecore/**", "!${config-path}/cachecore/{cacheprom,cacheotel}/**", "!$test"]
          list-mode: lax
          deny:
            - pkg: github.com/prometheus/
              desc: only cacheprom may bring Prometheus into a user's program
            - pkg: go.opentelemetry.io/otel/metric
              desc: only cacheotel may bring these into a user's program
        hollow:
          files: ["${config-path}/cachecore/internal/hollow/**", "!$test"]
          list-mode: lax
          deny:
            - pkg: github.com/cachetier/cachetier/
              desc: it knows only encoding/json
        shard:
          files: ["${config-path}/cachecore/internal/shard/**", "!$test"]
          list-mode: lax
          allow:
            - github.com/cachetier/cachetier/cachecore/internal/breaker
            - github.com/cachetier/cachetier/cachecore/internal/clock
            - github.com/cachetier/cachetier/cachecore/internal/errs
            - github.com/cachetier/cachetier/cachecore/internal/life
            - github.com/cachetier/cachetier/cachecore/internal/slot
          deny:
            - pkg: github.com/cachetier/cachetier/cachecore/internal/
              desc: a shard knows nothing of what is stored or sent
        channel:
          files: ["${config-path}/cachecore/internal/{channel,spread}/**", "!$test"]
          list-mode: lax
          deny:
            - pkg: github.com/cachetier/cachetier/cachecore/internal/failover
              desc: the channel only carries messages
            - pkg: github.com/cachetier/cachetier/cachecore/internal/coherence
              desc: the channel only carries messages
            - pkg: github.com/cachetier/cachetier/cachecore/internal/levels
              desc: the channel only carries messages
            - pkg: github.com/cachetier/cachetier/cachecore/internal/redisstore
              desc: the channel only carries messages
        # The operator: controllers -> managed -> kube and redisadmin.
        below-managed:
          files: ["${config-path}/controllers/internal/{finding,kube,objects,redisadmin}/**", "!$test"]
          list-mode: lax
          allow:
            - github.com/cachetier/cachetier/controllers/internal/finding
            - github.com/cachetier/cachetier/controllers/internal/objects
          deny:
            - pkg: github.com/cachetier/cachetier/controllers
              desc: these know nothing of how a change is decided
        only-cmd-imports-controllers:
          files: [$all, "!${config-path}/cmd/**", "!${config-path}/controllers/**", "!$test"]
          list-mode: lax
          deny:
            - pkg: github.com/cachetier/cachetier/controllers
              desc: only cmd imports controllers
        only-tests-import-test:
          files: [$all, "!${config-path}/test/**", "!$test"]
          list-mode: lax
          deny:
            - pkg: github.com/cachetier/cachetier/test/
              desc: only tests import test
    revive:
      rules:
        - name: exported
          arguments: [disableStutteringCheck]
        - name: package-comments
        - name: error-return
        - name: indent-error-flow
        - name: receiver-naming
        - name: var-naming
    errcheck:
      exclude-functions: [fmt.Fprint, fmt.Fprintf, fmt.Fprintln]
  exclusions:
    rules:
      - linters: [lll]
        source: '// \+kubebuilder:'
      - path: example(_origin)?_test\.go
        text: Error return value of `\w+\.Close` is not checked
issues:
  max-issues-per-linter: 0
  max-same-issues: 0
formatters:
  enable: [gofmt, goimports]
  settings:
    goimports:
      local-prefixes: [github.com/cachetier/cachetier]
