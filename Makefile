# Tools are built once, outside the checkout, so that every clone shares them.
export TOOLS ?= $(or $(XDG_CACHE_HOME),$(HOME)/.cache)/cachetier/tools
export PATH := $(TOOLS)/bin:$(PATH)
export KUBEBUILDER_ASSETS := $(TOOLS)/bin
# One setting for builds, vet and lint lets them share compiled packages. Only the race detector needs cgo.
export CGO_ENABLED := 0
# No target uses a debugger, whose tables take a fifth of the compiler's time.
export GOFLAGS := $(filter-out -gcflags=all=-dwarf=false,$(shell go env GOFLAGS)) -gcflags=all=-dwarf=false
SHELL := /usr/bin/env bash
.SHELLFLAGS := -euo pipefail -c
MAKEFLAGS += --silent
.NOTPARALLEL:

VERSION ?= $(shell sed -n 's/^appVersion: *//p' charts/cachetier/Chart.yaml)
IMAGE ?= cachetier:$(VERSION)
export GO_LDFLAGS := -s -w -X github.com/cachetier/cachetier/cmd/cachetier/internal/command.version=$(VERSION)
# Collecting less often takes a quarter off the compiler's time. Nothing that is measured may inherit it.
COMPILE_ENV := GOGC=400 GOMEMLIMIT=3GiB
# These are much of what the tests compile, and little of what they run.
UNOPTIMIZED := $(foreach module,k8s.io/client-go k8s.io/api k8s.io/component-base sigs.k8s.io/controller-runtime \
  google.golang.org/grpc go.opentelemetry.io github.com/redis/rueidis github.com/yuin/goldmark,'-gcflags=$(module)/...=-N -l -dwarf=false')
# These tests on real pods take minutes each, and SHORT=1 leaves them out.
E2E_SOAKS := DayTwo|TenTimesItsMaxSize|WhileItIsCopiedUnderWrites|AnOperatorKilled|FromTheFirstRelease|ThroughARollout
SUITE_TAGS := compat,e2e,faults,httpsuite,sites
TEST ?= ./...
FUZZ_TIME ?= 5s
NEWEST_REDIS := redis-server=8.8.0
TEST_PACKAGES := prometheus nginx-light varnish curl python3-redis python3-django-redis python3-flask-caching python3-cachelib \
  php-cli php-redis php-laravel-framework ruby ruby-activesupport ruby-redis ruby-connection-pool
E2E := CLUSTER_DOMAIN=cluster.example NEWEST_REDIS=$(NEWEST_REDIS) hack/cluster-with-images bin/e2e.test -test.v -test.timeout 60m
FAULT_CHECKER := go test -vet=off -tags faults -count 1 -timeout 0 -v ./test/faults

.PHONY: $(shell sed -n 's/^\([a-z0-9-]*\):.*/\1/p' Makefile)

help: ## List the targets
	sed -n 's/^\([a-z0-9-]*\):.*## /\1\t/p' Makefile | expand -t 18

build: ## Build bin/cachetier, and link it as the kubectl plugin
	echo "==> building bin/cachetier (about five minutes the first time)"
	$(COMPILE_ENV) go build -ldflags "$(GO_LDFLAGS)" -o bin/cachetier ./cmd/cachetier
	ln -sf cachetier bin/kubectl-cache
	ln -sf cachetier bin/kubectl_complete-cache

image: ## Build the image $(IMAGE) with Docker
	docker build --build-arg VERSION=$(VERSION) -t $(IMAGE) .

dist: ## Build binaries, the chart, install.yaml, an image archive and checksums in dist/, for $(IMAGE)
	hack/build-tools helm kubectl
	$(COMPILE_ENV) hack/dist $(VERSION) $(IMAGE)

# Unoptimized, because a first build takes far longer than the demo.
demo-programs:
	echo "==> building (a few minutes the first time)"
	$(COMPILE_ENV) go build -tags demo -gcflags 'all=-N -l -dwarf=false' -ldflags '-s -w' -o bin/quick/ ./cmd/cachetier ./test/demo

demo: demo-programs ## Stop a herd on three local replicas; needs no cluster and no root
	hack/get-redis
	CACHETIER_BINARY=$(CURDIR)/bin/quick/cachetier bin/quick/demo

demo-cluster: build cluster-tools ## The same through Helm and real pods; needs Linux and root
	go build -o bin/demo ./test/demo
	hack/cluster-with-images bin/demo -cluster

test: ## Test with the race detector, against real Redis servers, clients and an API server; TEST='-run X ./cachecore' picks tests
	hack/get-redis
	hack/install-packages $(TEST_PACKAGES)
	hack/get-node-tools
	hack/build-tools kube-apiserver etcd helm
	echo "==> testing"
	$(COMPILE_ENV) CGO_ENABLED=1 go test -race $(UNOPTIMIZED) -p 3 -vet=off -count 1 -exec 'env -u GOGC -u GOMEMLIMIT' \
	  -timeout 20m $(TEST)

test-redis8: ## Run the suites that use Redis on Redis 8; needs micromamba. RUN=name picks tests, and SHORT=1 the main ones
	dir=$$(hack/conda-install $(NEWEST_REDIS)); $(MAKE) test-server SERVER="$${dir:?Redis 8 needs micromamba}"

test-valkey: ## The same on Valkey; needs micromamba or Debian
	hack/get-valkey
	$(MAKE) test-server SERVER=$(TOOLS)/valkey/bin

# SERVER is a folder that has a redis-server.
test-server:
	hack/install-packages $(TEST_PACKAGES)
	hack/get-node-tools
	export PATH=$(SERVER):$$PATH; echo "==> testing on $$(redis-server --version)"; \
	run() { $(COMPILE_ENV) go test -vet=off -count 1 -p 3 -exec 'env -u GOGC -u GOMEMLIMIT' -timeout 20m "$$@"; }; \
	run -run '$(RUN)' ./internal/pod/resp/... ./cmd/cachetier/internal/check; \
	if [[ "$(SHORT)" ]]; then run -run 'Conformance|Redis|Cluster|Mirror|Script|Command|TIME' ./cachecore; \
	  run -run 'HandsOver|OnStandby|LostEveryMember|ClusterMasterThatRestarts' ./internal/member; \
	  run -run Slots ./controllers/internal/redisadmin; exit; fi; \
	run -run '$(RUN)' ./cachecore ./internal/pod ./internal/pod/{proxy,keyapi} ./internal/member ./controllers/internal/... \
	  ./test/frameworks; \
	$(MAKE) faults PATH="$$PATH" FAULTS="-ops 0 -faults 0 -run '$(RUN)'"

# Without a package's other test files, far less has to be built with the fuzzer's counters.
fuzz: ## Fuzz each parser for $(FUZZ_TIME)
	grep -rHo --include '*_test.go' '^func Fuzz[A-Za-z]*' cachecore internal | while IFS=: read -r file declaration; do \
	  echo "==> $${declaration#func } in $${file%/*}"; \
	  (cd "$${file%/*}" && $(COMPILE_ENV) go test -vet=off -run '^$$' -fuzz "^$${declaration#func }$$" -fuzztime $(FUZZ_TIME) -fuzzminimizetime 1s \
	    $$(go list -f '{{join .GoFiles " "}}') "$${file##*/}") | tail -n 20 | grep -v '^fuzz: '; \
	done

httpsuite: build ## Score the proxy on the public HTTP cache suite; needs Linux
	hack/install-packages iproute2
	hack/get-node-tools
	go test -c -vet=off -tags httpsuite -o bin/httpsuite.test ./test/httpsuite
	echo "==> running the suite on a private loopback"
	unshare --map-root-user --net bash -c 'ip link set lo up && cd test/httpsuite && exec ../../bin/httpsuite.test -test.v'

sites: ## Run WordPress and MediaWiki behind the tiers of their recipes; needs Debian
	hack/get-redis
	hack/install-packages nginx-light php-cli php-cgi php-mysql mariadb-server-core mariadb-client \
	  wordpress wordpress-theme-twentytwentyone mediawiki
	echo "==> running the sites"
	go test -vet=off -tags sites -count 1 ./test/sites

# What the suites run beside bin/cachetier: a program on the Go library, and both as each release had them.
suite-programs: build releases
	hack/get-redis
	$(COMPILE_ENV) go build -ldflags '-s -w' -o bin/ ./test/internal/library/library-replica

releases:
	$(COMPILE_ENV) hack/build-releases

compat: suite-programs ## Check that what worked with each commit in hack/releases still does; needs git's history
	hack/build-tools apidiff helm
	echo "==> comparing with the releases"
	$(COMPILE_ENV) go test -vet=off -tags compat -count 1 -exec 'env -u GOGC -u GOMEMLIMIT' ./test/compat

faults: suite-programs ## Check coherence under faults; FAULTS='-ops 0 -faults 0 -seed 7' injects each kind once
	echo "==> injecting faults"
	$(FAULT_CHECKER) -parallel 5 -skip TheCheckerFinds $(FAULTS)

faults-released: suite-programs ## Show that the fault checker finds the defects of the first release, and of a broken build
	$(FAULT_CHECKER) -parallel 2 -run TheCheckerFinds $(FAULTS)

bench: bench-programs ## Compare with nginx, Varnish, Redis and Go libraries; needs Linux. BENCH='-only http' passes flags
	bin/bench $(BENCH)

bench-pods: bench-programs cluster-tools ## Compare the pods that the operator starts with nginx; needs Linux and root
	hack/cluster-with-images bin/bench -only '^pods$$' $(BENCH)

bench-programs: build
	hack/install-packages redis-server nginx-light varnish wrk nghttp2-client nutcracker curl procps
	go build -C test/bench -o ../../bin/bench .

bench-operator: build ## Time the operator on 100 and 1,000 tiers; needs Linux
	hack/build-tools kube-apiserver etcd
	go test -run '^$$' -bench Converge -benchtime 1x -timeout 30m ./controllers

# The tests with only an API server have the oldest version that we promise, and real pods the newest that conda-forge has.
cluster-tools: export DEFAULT_KUBERNETES := 1.34.3
cluster-tools:
	hack/install-packages containerd runc containernetworking-plugins iproute2 nftables busybox-static openssl redis-server
	hack/build-tools kube-apiserver etcd kubectl kube-controller-manager kube-scheduler kube-proxy kubelet coredns helm

e2e-programs: build cluster-tools
	hack/get-redis
	hack/get-valkey
	hack/conda-install $(NEWEST_REDIS) >/dev/null
	$(COMPILE_ENV) go test -c -vet=off -tags e2e -o bin/e2e.test ./test/e2e

e2e: e2e-programs releases ## Test on a throwaway cluster with real pods; needs Linux and root. RUN=name picks tests, KUBERNETES=1.30.3 a version
	$(E2E) -test.parallel 4 -test.skip 'OnWorkers$(if $(SHORT),|$(E2E_SOAKS))' -test.run '$(RUN)'

e2e-nodes: e2e-programs ## Lose, cut off and drain the nodes of a cluster with three workers, and print the figures
	WORKERS=3 $(E2E) -test.run 'OnWorkers.*$(RUN)'

lint: ## Run golangci-lint and go vet on all code
	hack/build-tools golangci-lint
	echo "==> linting"
	check() { (cd $$1 && export $(COMPILE_ENV) && go vet -tags $$2 $$3 && golangci-lint run --build-tags $$2 $$3); }; \
	check . $(SUITE_TAGS) ./...; check . demo ./cmd/cachetier/...; check test/bench $(SUITE_TAGS) ./...

generate: ## Write the deep copies, CRDs and RBAC, the chart's copies of them, and the reference
	hack/build-tools controller-gen
	echo "==> generating"
	controller-gen object crd paths=./api/... output:crd:dir=config/crd/bases
	controller-gen rbac:roleName=cachetier-operator paths=./controllers output:rbac:dir=config/rbac
	cp config/crd/bases/*.yaml charts/cachetier/files/crds/
	cp config/rbac/{role,leader_election_role,view_role,edit_role}.yaml charts/cachetier/files/
	go run ./hack/crd-reference config/crd/bases/*.yaml >docs/reference.md

verify-generated: ## Fail if a generated file or go.mod is out of date
	digest() { find api config charts docs -type f | LC_ALL=C sort | xargs cksum; }; \
	before=$$(digest); $(MAKE) generate; diff <(echo "$$before") <(digest) || { echo "run make generate, and commit"; exit 1; }
	go mod tidy -diff
