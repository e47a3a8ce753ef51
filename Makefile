# make help lists the targets. It prints the comments that begin with ## below:
# "##@ Title" starts a group, and "target: ## Text" describes a target.
#
# build, quick, test and vet need only Go. lint and generate install their pinned
# tools into bin/tools, outside go.mod.

GOLANGCI_LINT := github.com/golangci/golangci-lint/v2/cmd/golangci-lint@v2.15.0
MSGP          := github.com/tinylib/msgp@v1.6.5

MODULE := github.com/kvd-db/kvd
TOOLS  := $(CURDIR)/bin/tools

# make vet checks everything. Without -vet=off, go test would analyse every
# dependency again for each set of build flags.
GO_TEST := go test -vet=off

# The tests, and the nodes that they build, assert the invariants as they run. They
# leave out the information for debuggers, which is slow to compile and to link, and
# which stack traces do not need. These flags change only kvd's own packages, so the
# dependencies are compiled once for these targets and for make build.
CHECKED := quick test-real-time test-simulated test-without-cgo test-slow race-core \
	thorough race-unsampled race-sampled sim jepsen interrupt fuzz mutants
$(CHECKED): export GOFLAGS += -tags=kvd_invariants -gcflags=$(MODULE)/...=-dwarf=false -ldflags=-s

# option turns a variable that is set into a flag: $(call option,SEED,seed).
option = $(if $($(1)),'--$(2)=$($(1))')

# except lists the module's packages but for the given ones.
except = $(filter-out $(patsubst ./%,$(MODULE)/%,$(1)),$(shell go list ./...))

##@ Building
.PHONY: build dist generate generate-codecs generate-api clean help

build: ## Build bin/kvd and bin/kvctl. A bare make does this
	go build -o bin/ ./cmd/kvd ./cmd/kvctl

PLATFORMS ?= linux-amd64 linux-arm64 darwin-amd64 darwin-arm64

dist: ## Write an archive of static binaries for each of PLATFORMS to out/dist
	rm -rf out/dist
	set -e; for platform in $(PLATFORMS); do \
		dir=out/dist/kvd-$$platform; mkdir -p $$dir; \
		CGO_ENABLED=0 GOOS=$${platform%-*} GOARCH=$${platform#*-} go build -trimpath -buildvcs=true -ldflags=-s -o $$dir/ ./cmd/kvd ./cmd/kvctl; \
		cp -R LICENSE README.md deploy docs $$dir; \
		tar -C out/dist -czf $$dir.tar.gz kvd-$$platform; \
	done
	cd out/dist && $(if $(shell command -v sha256sum),sha256sum,shasum -a 256) *.tar.gz > SHA256SUMS

generate: generate-codecs generate-api ## Regenerate all generated code

generate-codecs: ## Regenerate the MessagePack codecs
	GOBIN="$(TOOLS)" go install $(MSGP)
	PATH="$(TOOLS):$$PATH" go generate ./...

# api/protogen is a module of its own, which pins the compiler and its plugins.
generate-api: ## Regenerate package api from api/kvd.proto
	cd api/protogen && go run . ../kvd.proto

clean: ## Remove bin
	rm -rf bin

help: ## List the targets
	@awk '/^##@ / { printf "%s%s\n", gap, substr($$0, 5); gap = "\n" } \
		/^[a-z-]+:.* ## / { printf "  %-16s %s\n", substr($$1, 1, length($$1) - 1), substr($$0, index($$0, " ## ") + 4) }' Makefile

##@ Everyday checks
.PHONY: quick test vet lint

# These packages run whole clusters in virtual time, one after another. With one
# thread and fewer garbage collections, they take half of the processor time. Some
# races need two threads, so CI sets THREADS=2. The longest packages come first.
SIMULATED      := ./test/layout ./test/faults ./test/crash ./test/script ./test/property
THREADS        ?= 1
TEST_SIMULATED  = GOGC=400 $(GO_TEST) -cpu=$(THREADS)

# make test leaves these tests to make test-slow.
SLOW_TESTS    := TestInstall|TestProcesses|TestRollingRestartFailsNoUpdate
SLOW_PACKAGES := ./test/jepsen ./test/install ./test/jepsen/failover

QUICK := ./replica ./test/compat ./txn ./shard/... ./coordinator ./internal/gateway ./internal/client \
	./internal/storage/... ./internal/cluster/... ./test/style ./test/mutants ./test/docs

quick: ## Check the core packages and the commit protocol, in about a minute
	$(GO_TEST) $(QUICK)
	$(TEST_SIMULATED) ./test/crash ./test/script

test: ## Run all the Go tests but those of test-slow
	@$(MAKE) --no-print-directory --keep-going test-real-time test-simulated test-without-cgo

.PHONY: test-real-time test-simulated test-without-cgo

# test/cli mostly waits for elections, so it starts first and runs beside the other packages.
test-real-time: ## Run the part of make test that has the unit tests and the commands
	@$(GO_TEST) -skip='^($(SLOW_TESTS))$$' ./test/cli $(call except,./test/cli $(SIMULATED))

test-simulated: ## Run the part of make test that has clusters in virtual time, on THREADS threads
	$(TEST_SIMULATED) $(SIMULATED)

test-without-cgo: ## Run the part of make test that a build without cgo changes
	CGO_ENABLED=0 $(GO_TEST) ./internal/daemon/slack

vet: ## Run go vet in every module
	go vet ./...
	cd bench && go vet ./...
	cd examples/postgres && go vet ./...
	cd api/protogen && go vet ./...

lint: ## Run golangci-lint in every module
	GOBIN="$(TOOLS)" go install $(GOLANGCI_LINT)
	"$(TOOLS)/golangci-lint" run ./...
	cd bench && "$(TOOLS)/golangci-lint" run ./...
	cd examples/postgres && "$(TOOLS)/golangci-lint" run ./...
	cd api/protogen && "$(TOOLS)/golangci-lint" run ./...

##@ Further checks that CI runs (.ci/run lists the Debian packages that they need)
.PHONY: test-slow race-core spec docs clients browser test-postgres
PYTHON ?= /usr/bin/python3

test-slow: ## Test go install, a rolling restart, and faults against real processes. Needs git
	$(GO_TEST) -run='^($(SLOW_TESTS))$$' $(SLOW_PACKAGES)

race-core: ## Run the part of make race that fits in CI. Needs a C compiler
	$(GO_TEST) -race ./rpc ./replica ./kv
	$(GO_TEST) -race ./test/layout -run FromOneNode

spec: ## Check the models of the protocols. Needs Spin and a C compiler
	spec/check

docs: build ## Run the examples of the README and the manual. Needs bash, curl and jq
	$(GO_TEST) -count=1 ./test/docs -examples

clients: build ## Run the curl and Python examples of docs/http.md
	$(PYTHON) -B test/web/clients.py

browser: build ## Drive the dashboard in headless Chromium
	$(PYTHON) -B test/web/dashboard.py

test-postgres: ## Commit across kvd and a PostgreSQL server that the test starts
	cd examples/postgres && $(GO_TEST) -count=1 ./...

##@ Long checks (docs/testing.md describes the variables)
.PHONY: release-check thorough race race-unsampled race-sampled sim jepsen soak journey failover interrupt memory fuzz mutants

CHECKS ?= thorough interrupt memory journey failover 'fuzz FUZZTIME=30s' mutants 'sim SEEDS=2000' soak race

release-check: ## Run the long checks in turn, go on after a failure, and sum up. Takes hours
	@printf '$(MAKE) %s\n' $(CHECKS) | .ci/each out/release-check

# Without -full, the tests of these packages run only a sample of their cases.
SAMPLED := ./test/crash ./test/faults ./test/layout

thorough: ## Run every case of the lists that make test only samples
	$(GO_TEST) $(SAMPLED) -count=1 -timeout=0 -full

race: ## Run every test and every case under the race detector. Needs a C compiler
	@$(MAKE) --no-print-directory --keep-going race-unsampled race-sampled

race-unsampled: ## Run the part of make race that make thorough leaves out
	$(GO_TEST) -race -timeout=0 $(call except,$(SAMPLED))

race-sampled: ## Run make thorough under the race detector
	$(GO_TEST) -race -timeout=0 $(SAMPLED) -full

sim: ## Run workloads under random faults in virtual time, for SEEDS seeds from SEED
	$(GO_TEST) ./test/jepsen -run '^TestSimulation$$' -count=1 -timeout=0 -v -seed=$(or $(SEED),1) -seeds=$(or $(SEEDS),100) $(if $(LOGS),-logs)

jepsen: ## Run workloads under random faults against real processes, for DURATION
	go build -o bin/ ./test/jepsen/cmd/jepsen ./test/jepsen/cmd/testnode
	@bin/jepsen $(call option,SEED,seed) $(call option,DURATION,duration) $(call option,NODES,nodes) \
		$(call option,RATE,rate) $(call option,WORKLOADS,workloads) $(call option,FAULTS,faults) \
		$(call option,MIN_FAULTS,min-faults) $(call option,EVERY_FAULT,every-fault) $(call option,NETNS,netns) \
		$(call option,JOURNEY,journey) $(call option,SEEDS,seeds) $(call option,RAFT_STORE,raft-store)

soak: ## Repeat make jepsen for 15 seeds and at least 1,000 faults
	$(MAKE) jepsen DURATION=$(or $(DURATION),2m) SEEDS=$(or $(SEEDS),15) MIN_FAULTS=$(or $(MIN_FAULTS),1000)

journey: ## Grow a real cluster under load, split it, replace its nodes, and merge it
	$(MAKE) jepsen JOURNEY=$(or $(SHARDS),32) RATE=$(or $(RATE),200)

failover: build ## Measure how soon commits resume after a node is killed or frozen
	go run ./test/jepsen/cmd/failover bin/kvd

interrupt: ## Kill real nodes in the middle of ROUNDS splits, merges and moves
	$(GO_TEST) ./test/cli -run '^TestInterruptedChangesLoseNothing$$' -count=1 -timeout=0 -v -seed=$(or $(SEED),0) -rounds=$(or $(ROUNDS),200)

memory: ## Measure the peak memory of nodes and of the Go client under large values
	$(GO_TEST) ./test/cli -run '^TestPeakMemoryUnderLargeValues$$' -count=1 -timeout=0 -v -memory

fuzz: ## Run each fuzz target for FUZZTIME
	test/fuzz/run -fuzztime=$(or $(FUZZTIME),10s)

mutants: ## Plant each known bug, or only MUTANT, and require a test to catch it
	$(GO_TEST) ./test/mutants -run '^TestCaught$$/$(MUTANT)' -count=1 -timeout=0 -v -plant $(call option,SEED,seed)

##@ Benchmarks (docs/performance.md describes the suites)
.PHONY: bench

bench: build ## Run the benchmark suites that SUITES names
	cd bench && go build -o ../bin/ . ./etcd
	bin/bench $(call option,ROUNDS,rounds) $(call option,DURATION,duration) $(or $(SUITES),compare)
