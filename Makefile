# `make run` and `make test` need only Go and make.
GO ?= go
GOLANGCI_LINT ?= golangci-lint
# `make test RACE=1` adds the race detector, which needs a C compiler.
RACE_FLAG = $(if $(filter-out 0,$(RACE)),-race)

.PHONY: build run test interop bench lint clean

build:
	CGO_ENABLED=0 $(GO) build -o bin/flexsh ./cmd/flexsh

run: build
	bin/flexsh --lab writeback

test:
	$(GO) test $(RACE_FLAG) ./...

# Needs root and the Debian packages that .ci/run lists.
interop:
	$(GO) test -tags interop -count=1 -timeout 30m ./internal/interop/...

bench:
	$(GO) test -run '^$$' -bench . -timeout 30m ./internal/e2e

lint:
	$(GOLANGCI_LINT) run ./...

clean:
	rm -rf bin
