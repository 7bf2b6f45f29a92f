# The flags that xcaddy builds with, so that everything shares one build cache.
TAGS := nobadger,nomysql,nopgx
export GOFLAGS += -trimpath -tags=$(TAGS)
export CGO_ENABLED = $(if $(RACE),1,0)

MODULE := github.com/caddy-tollgate/tollgate
CADDY_VERSION = $(shell go list -m -f '{{.Version}}' github.com/caddyserver/caddy/v2)
LINT := go run github.com/golangci/golangci-lint/v2/cmd/golangci-lint@v2.15.0
SOURCES := go.mod go.sum $(shell find . -name '*.lua' -o -name '*.go' ! -name '*_test.go')
MODULES := $(dir $(wildcard go.mod */go.mod))

BIN ?= bin/caddy
# WITH holds more flags for xcaddy. KAFKA=1 adds the Kafka sink.
override WITH += $(if $(KAFKA),--with $(MODULE)/kafka --replace $(MODULE)=.)
RUN_DIR ?= .run

.PHONY: build run test test-main test-e2e test-e2e-race test-quick test-install test-upgrade soak fuzz lint vet bench openapi screenshots dist clean

build: $(BIN)

# With a version, xcaddy does not ask the module proxy about this module.
$(BIN): $(SOURCES)
	mkdir -p $(@D)
	CGO_ENABLED=0 go tool xcaddy build $(CADDY_VERSION) --with $(MODULE)@v0.0.0=. $(WITH) --output $@

run: $(BIN)
	XDG_DATA_HOME=$(abspath $(RUN_DIR)) XDG_CONFIG_HOME=$(abspath $(RUN_DIR)) $(BIN) run --config examples/Caddyfile

# RACE=1 adds the race detector. It is too slow for all of e2e, so there it runs the tests in which most happens at once.
test:
	$(MAKE) test-main
	$(MAKE) test-e2e
	$(if $(RACE),$(MAKE) test-e2e-race)

# Most tests spend their time waiting, so more run at once than there are cores.
CORES := $(shell getconf _NPROCESSORS_ONLN)
PARALLEL ?= $(shell echo $$((4 * $(CORES))))
# Without this, each test binary that has the race detector sleeps for a second as it exits.
export GORACE ?= atexit_sleep_ms=0

# bench has no tests, and would be linked for nothing.
test-main: $(BIN)
	@scripts/need redis-server curl gcc
	go test $(if $(RACE),-race) -parallel $$((2 * $(CORES))) -timeout 20m $(TEST_FLAGS) $$(go list ./... | grep -v /bench)

test-e2e:
	@scripts/need redis-server curl promtool php-fpm chromium gcc
	CGO_ENABLED=0 go -C e2e test -parallel $(PARALLEL) -timeout 30m $(TEST_FLAGS) .

RACY := ^Test(Chaos(Embedded|Fleet)|StreamEnds|WebSocketEnds|EventsEqual|EachEvent)
test-e2e-race:
	@scripts/need redis-server gcc
	CGO_ENABLED=1 go -C e2e test -race -run '$(RACY)|TestMatrix$$/HTTP2/embedded' $(TEST_FLAGS) .

test-quick:
	@scripts/need redis-server curl
	go test -skip 'ReadmeSession' $(TEST_FLAGS) $$(go list ./... | grep -v -e /bench -e /store/redis)
	go -C e2e test -run 'TestMatrix$$/HTTP1/embedded' $(TEST_FLAGS) .

test-install:
	@scripts/need curl git
	go test -tags $(TAGS),install -run Install -timeout 1h -count 1 $(TEST_FLAGS) .

# The releases, each of which must be able to share a Redis with this checkout.
RELEASED := efedc21 752778c
$(RELEASED:%=bin/caddy-%): bin/caddy-%:
	dir=$$(mktemp -d) && git archive $* | tar -x -C $$dir && CGO_ENABLED=0 go -C $$dir build -o $(abspath $@) ./cmd/caddy && rm -rf $$dir

test-upgrade: $(RELEASED:%=bin/caddy-%)
	@scripts/need redis-server
	@set -e; for release in $(abspath $^); do (set -x; \
		go -C e2e test -tags $(TAGS),upgrade -run TestUpgrade -count 1 -v -operations 20000 -released $$release $(TEST_FLAGS)); done

soak:
	@scripts/need redis-server
	go -C e2e test -run 'Chaos(Embedded|Redis|Sentinel)' -timeout 4h -count 1 -v -operations 1000000 $(TEST_FLAGS)

FUZZ_TIME ?= 30s
fuzz:
	@set -e; grep -rE --include '*_test.go' -o '^func Fuzz\w+' . | while IFS=': ' read file _ name; do \
		(set -x; go test $$(dirname $$file) -run '^$$' -fuzz "^$$name\$$" -fuzztime $(FUZZ_TIME)); done

lint:
	@set -e; for module in $(MODULES); do (set -x; cd $$module; $(LINT) run); done

vet:
	@set -e; for module in $(MODULES); do (set -x; go -C $$module vet ./...); done

# docs/performance.md names the others.
BENCH ?= Chain
bench:
	@scripts/need redis-server wrk nginx
	go test ./bench -run '^$$' -bench $(BENCH) -benchtime 1x -timeout 2h -v $(BENCH_FLAGS)

# A test fails while the file is stale.
openapi:
	go run ./internal/front/api/openapi

screenshots:
	@scripts/need chromium
	go -C e2e test -tags $(TAGS),screenshots -run TestScreenshots -count 1 . $(TEST_FLAGS)

VERSION = $(shell git describe --tags --always)
DIST ?= dist
dist:
	mkdir -p $(DIST)
	git archive --prefix tollgate-$(VERSION)/ --output $(DIST)/tollgate-$(VERSION).tar.gz HEAD

clean:
	rm -rf bin dist .run
