# build, test and vet need only Go. race needs a C compiler too. The other
# targets install their pinned tools into bin/tools, outside go.mod.

GOLANGCI_LINT := github.com/golangci/golangci-lint/v2/cmd/golangci-lint@v2.15.0
MSGP          := github.com/tinylib/msgp@v1.6.5

TOOLS := $(CURDIR)/bin/tools

# The tests, and the nodes that they build, assert the invariants as they run.
test race-unsampled race-sampled race-core jepsen sim thorough interrupt fuzz: export GOFLAGS += -tags=kvd_invariants

.PHONY: build test race vet lint generate generate-codecs generate-api clean

build:
	go build -o bin/ ./cmd/kvd ./cmd/kvctl

# dist writes an archive of static binaries for each platform, and their checksums.
.PHONY: dist
PLATFORMS ?= linux-amd64 linux-arm64 darwin-amd64 darwin-arm64

dist:
	rm -rf out/dist
	set -e; for platform in $(PLATFORMS); do \
		dir=out/dist/kvd-$$platform; mkdir -p $$dir; \
		CGO_ENABLED=0 GOOS=$${platform%-*} GOARCH=$${platform#*-} go build -trimpath -buildvcs=true -ldflags=-s -o $$dir/ ./cmd/kvd ./cmd/kvctl; \
		cp -R LICENSE README.md deploy docs $$dir; \
		tar -C out/dist -czf $$dir.tar.gz kvd-$$platform; \
	done
	cd out/dist && $(if $(shell command -v sha256sum),sha256sum,shasum -a 256) *.tar.gz > SHA256SUMS

test:
	go test ./...
	CGO_ENABLED=0 go test ./internal/daemon/slack

# Without -full, the tests of these packages run only a sample of their cases.
SAMPLED := ./test/crash ./test/faults ./test/layout
.PHONY: race-unsampled race-sampled

race:
	@$(MAKE) --no-print-directory --keep-going race-unsampled race-sampled

race-unsampled:
	go test -race -timeout=0 $(filter-out $(shell go list $(SAMPLED)),$(shell go list ./...))

race-sampled:
	go test -race -timeout=0 $(SAMPLED) -full

# race-core is the part of that which fits in CI.
.PHONY: race-core

race-core:
	go test -race ./rpc ./replica ./kv
	go test -race ./test/layout -run FromOneNode

vet:
	go vet ./...
	cd bench && go vet ./...
	cd examples/postgres && go vet ./...
	cd api/protogen && go vet ./...

lint:
	GOBIN="$(TOOLS)" go install $(GOLANGCI_LINT)
	"$(TOOLS)/golangci-lint" run ./...
	cd bench && "$(TOOLS)/golangci-lint" run ./...
	cd examples/postgres && "$(TOOLS)/golangci-lint" run ./...
	cd api/protogen && "$(TOOLS)/golangci-lint" run ./...

# test-postgres needs Debian's postgresql package, and starts a server of its own.
.PHONY: test-postgres

test-postgres:
	cd examples/postgres && go test -count=1 ./...

# Benchmarks. docs/performance.md describes the suites.
.PHONY: bench

bench: build
	cd bench && go build -o ../bin/ . ./etcd
	bin/bench $(call option,ROUNDS,rounds) $(call option,DURATION,duration) $(or $(SUITES),compare)

# Faults. docs/testing.md describes the variables.
.PHONY: jepsen soak journey sim failover
option = $(if $($(1)),'--$(2)=$($(1))')

jepsen:
	go build -o bin/ ./test/jepsen/cmd/jepsen ./test/jepsen/cmd/testnode
	@bin/jepsen $(call option,SEED,seed) $(call option,DURATION,duration) $(call option,NODES,nodes) \
		$(call option,RATE,rate) $(call option,WORKLOADS,workloads) $(call option,FAULTS,faults) \
		$(call option,MIN_FAULTS,min-faults) $(call option,EVERY_FAULT,every-fault) $(call option,NETNS,netns) \
		$(call option,JOURNEY,journey) $(call option,SEEDS,seeds)

soak:
	$(MAKE) jepsen DURATION=$(or $(DURATION),2m) SEEDS=$(or $(SEEDS),15) MIN_FAULTS=$(or $(MIN_FAULTS),1000)

journey:
	$(MAKE) jepsen JOURNEY=$(or $(SHARDS),32) RATE=$(or $(RATE),200)

sim:
	go test ./test/jepsen -run '^TestSimulation$$' -count=1 -timeout=0 -v -seed=$(or $(SEED),1) -seeds=$(or $(SEEDS),100) $(if $(LOGS),-logs)

.PHONY: thorough
thorough:
	go test $(SAMPLED) -count=1 -timeout=0 -full

.PHONY: interrupt
interrupt:
	go test ./test/cli -run '^TestInterruptedChangesLoseNothing$$' -count=1 -timeout=0 -v -seed=$(or $(SEED),0) -rounds=$(or $(ROUNDS),200)

.PHONY: memory
memory:
	go test ./test/cli -run '^TestPeakMemoryUnderLargeValues$$' -count=1 -timeout=0 -v -memory

failover: build
	go run ./test/jepsen/cmd/failover bin/kvd

# These need Python, curl and Chromium. .ci/run lists Debian's packages.
.PHONY: clients browser
PYTHON ?= /usr/bin/python3

clients: build
	$(PYTHON) -B test/web/clients.py

browser: build
	$(PYTHON) -B test/web/dashboard.py

# docs runs the examples of the README and the manual. It needs bash, curl and jq.
.PHONY: docs

docs: build
	go test -count=1 ./test/docs -examples

# spec needs Spin and a C compiler.
.PHONY: spec fuzz mutants

spec:
	spec/check

fuzz:
	test/fuzz/run -fuzztime=$(or $(FUZZTIME),10s)

mutants:
	go test ./test/mutants -run '^TestCaught$$/$(MUTANT)' -count=1 -timeout=0 -v -plant $(call option,SEED,seed)

# release-check runs the long checks, which CI leaves out. It goes on after a failure, and sums up.
.PHONY: release-check
CHECKS ?= thorough interrupt memory journey failover 'fuzz FUZZTIME=30s' mutants 'sim SEEDS=2000' soak race

release-check:
	@printf '$(MAKE) %s\n' $(CHECKS) | .ci/each out/release-check

generate: generate-codecs generate-api

generate-codecs:
	GOBIN="$(TOOLS)" go install $(MSGP)
	PATH="$(TOOLS):$$PATH" go generate ./...

# api/protogen is a module of its own, which pins the compiler and its plugins.
generate-api:
	cd api/protogen && go run . ../kvd.proto

clean:
	rm -rf bin
