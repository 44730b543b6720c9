# `make run` and `make test` need only Go and make.
GO ?= go
GOLANGCI_LINT ?= golangci-lint
# `make test RACE=1` adds the race detector, which needs a C compiler.
RACE_FLAG = $(if $(filter-out 0,$(RACE)),-race)

PREFIX ?= /usr/local
PLATFORMS ?= linux/amd64 linux/arm64 darwin/amd64 darwin/arm64

.PHONY: build install dist run test soak interop bench lint clean

build:
	CGO_ENABLED=0 $(GO) build -o bin/flexsh ./cmd/flexsh

install: build
	sh cmd/flexsh/package/install.sh bin/flexsh $(DESTDIR)$(PREFIX)

dist:
	GO=$(GO) sh cmd/flexsh/package/dist.sh dist $(PLATFORMS)

run: build
	bin/flexsh --lab writeback

test:
	$(GO) test $(RACE_FLAG) -timeout 30m ./...

# `make soak SEED=n SEEDS=1` runs one seed again. TMPDIR=/dev/shm spares the disk.
SEED ?= $(shell date +%s)
SEEDS ?= 1000
soak:
	$(GO) test $(RACE_FLAG) -v -count=1 -timeout 0 -run 'NoScheduleOfFaults|FlippedBitAnywhere' \
		./datapath/internal/coherence -seed $(SEED) -seeds $(SEEDS)

# Needs root and the Debian packages that .ci/run lists.
interop:
	$(GO) test -tags interop -count=1 -timeout 30m ./internal/interop/...

# Takes about ten minutes. `make bench CASES="stable warm"` runs some cases, and PROFILE=1 writes
# CPU profiles. docs/performance.md lists the cases and the peers that they are measured beside.
bench: build
	$(GO) run ./internal/bench/suite $(if $(filter-out 0,$(PROFILE)),-profile) $(CASES)

lint:
	$(GOLANGCI_LINT) run ./...

clean:
	rm -rf bin dist
