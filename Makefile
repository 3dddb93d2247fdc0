LINT_VERSION := v2.15.0
LINT_DIR := .tools/golangci-lint-$(LINT_VERSION)
LINT := $(LINT_DIR)/golangci-lint
STRIPE_MOCK_VERSION := v0.203.0
STRIPE_MOCK_DIR := .tools/stripe-mock-$(STRIPE_MOCK_VERSION)
STRIPE_MOCK := $(STRIPE_MOCK_DIR)/stripe-mock

# A server that the environment names is not needed on this machine.
TEST_PACKAGES := $(if $(TOLLGATE_TEST_REDIS),,redis-server) $(if $(TOLLGATE_TEST_CLICKHOUSE),,clickhouse-server) nginx prometheus $(if $(TOLLGATE_TEST_CHROMIUM),,chromium)
BENCH_PACKAGES := redis-server clickhouse-server wrk haproxy nginx libnginx-mod-http-lua lua-nginx-redis

# Most tests wait more than they compute, and make lint does the vetting.
GO_TEST = -parallel 6 -vet=off $(TESTFLAGS)
# The tests of the whole product take five times as long with the race detector,
# so only make race gives it to them.
WHOLE := ./bench/... ./cmd/... ./gateway ./gateway/client ./gateway/control ./gateway/node
PARTS := ./billing/... ./gateway/internal/... ./gateway/quantity ./meter/... ./rollup/...
# SQLite is C turned into Go, which the detector makes many times slower to build and to run.
# Leaving out any package that uses sync.Map would make it report races that are none.
RACE := -race -gcflags='modernc.org/sqlite/lib=-race=false -d=checkptr=0'

.PHONY: build run dist dist-check test race fuzz lint simulate drills bench bench-ingest bench-soak bench-ledger help

build: ## build bin/tollgate
	CGO_ENABLED=0 go build -o bin/tollgate ./cmd/tollgate

run: build ## start the demo on loopback; needs no server
	bin/tollgate demo

TARGETS ?= linux/amd64 linux/arm64 darwin/amd64 darwin/arm64
dist: ## fill bin/dist with archives, .debs and checksums; takes TARGETS, VERSION and MAINTAINER
	.ci/dist $(TARGETS)

dist-check: ## after make dist: install outside the checkout in each way, and try each copy
	.ci/dist-check

test: export TOLLGATE_TEST_STRIPE_MOCK := $(CURDIR)/$(STRIPE_MOCK)
test: $(STRIPE_MOCK) ## run every test, against a real Redis, ClickHouse, nginx and Chromium; TESTFLAGS go to go test
	@.ci/need-packages $(TEST_PACKAGES)
	@if command -v "$$(go env CC | cut -d' ' -f1)" >/dev/null; then \
		set -x; CGO_ENABLED=1 go test $(RACE) $(GO_TEST) $(PARTS); \
	else \
		warning='*** NO C COMPILER: THE RACE DETECTOR IS OFF. Install gcc or clang to turn it on. ***'; \
		echo "$$warning" >&2; \
		trap 'echo "$$warning" >&2' EXIT; \
		CGO_ENABLED=0 go test $(GO_TEST) $(PARTS); \
	fi
	$(if $(WHOLE),CGO_ENABLED=0 go test $(GO_TEST) $(WHOLE))

race: ## make test, with the race detector on every package
	$(MAKE) test PARTS=./... WHOLE= TESTFLAGS='-timeout 30m $(TESTFLAGS)'

simulate: ## bill 200 orgs for three months against a separate model; TESTFLAGS=-simulation.seed=2 gives another history
	@.ci/need-packages redis-server clickhouse-server
	CGO_ENABLED=0 go test ./gateway -v -count 1 -run TestThreeMonthsOfBilling -simulation.orgs 200 $(TESTFLAGS)

SEEDS ?= 100000
SEED ?= 1
.PHONY: simulate-counts
simulate-counts: ## hold the counting core to a naive model, over SEEDS random stories from SEED on
	CGO_ENABLED=0 go test ./meter/internal/simulator -count 1 -timeout 0 -run TestStoriesKeepThePromises -seeds $(SEEDS) -seed $(SEED)

.PHONY: schemas
schemas: ## write docs/openapi.json, docs/catalog.schema.json and the list of unreleased Go names again
	CGO_ENABLED=0 go test -vet=off -count 1 ./gateway ./meter/catalog ./cmd/internal/goapi -run 'TestOpenAPICopy|TestSchemaCopy|TestExportedNames' -refresh

$(STRIPE_MOCK):
	CGO_ENABLED=0 GOBIN="$(CURDIR)/$(STRIPE_MOCK_DIR)" go install github.com/stripe/stripe-mock@$(STRIPE_MOCK_VERSION)

FUZZTIME ?= 20s
fuzz: ## fuzz each parser for FUZZTIME; FUZZ picks tests by name
	CGO_ENABLED=0 .ci/fuzz $(FUZZTIME) '$(FUZZ)'

# Without cgo, as the binary ships; the steps then share one set of compiled packages.
lint: export CGO_ENABLED := 0
lint: $(LINT) ## build (for macOS too, where the code differs), vet and run golangci-lint
	go build ./...
	GOOS=linux go vet ./...
	GOOS=darwin go build ./gateway/internal/socket ./rollup/internal/segment
	$(LINT) run --allow-parallel-runners ./...

$(LINT):
	GOBIN="$(CURDIR)/$(LINT_DIR)" go install github.com/golangci/golangci-lint/v2/cmd/golangci-lint@$(LINT_VERSION)

drills: ## check the counts of three gateways under faults; DRILLFLAGS='-seed 2 -run Kills' picks
	@.ci/need-packages redis-server clickhouse-server
	CGO_ENABLED=0 go test ./bench/drills -v -count 1 -parallel 1 -timeout 30m -full $(DRILLFLAGS)

bench: build bin/bench ## compare with nginx, HAProxy and nginx+Lua (Linux, two cores); BENCHFLAGS=-h lists flags and scenarios
	bin/bench -out bin/results $(BENCHFLAGS)

.PHONY: bin/bench
bin/bench:
	@.ci/need-packages $(BENCH_PACKAGES)
	CGO_ENABLED=0 go build -o bin/bench ./bench

bench-ingest: build bin/bench ## send batches of events to a node on Redis and ClickHouse; takes BENCHFLAGS too
	bin/bench -scenarios ingest -rounds 3 $(BENCHFLAGS)

bench-soak: build bin/bench ## load a node for ten minutes, and fail if its memory, files or backlog grow
	bin/bench -scenarios soak -rounds 1 -warmup 1m -duration 10m $(BENCHFLAGS)

bench-ledger: ## time reports on 50 million events; BENCHFLAGS=-h lists the flags
	@.ci/need-packages clickhouse-server
	CGO_ENABLED=0 go run ./bench/ledger $(BENCHFLAGS)

help: ## list these targets
	@awk -F ':.*## ' '/^[a-z-]+:.*## / { printf "make %-12s %s\n", $$1, $$2 }' Makefile
