PREFIX ?= /usr/local
DESTDIR ?=
UNITDIR ?= $(PREFIX)/lib/systemd/system

# Each part of a recipe's pipeline must succeed.
SHELL = bash
.SHELLFLAGS = -o pipefail -c

# sudo drops Go's usual directory from PATH.
GO ?= $(shell command -v go || echo /usr/local/go/bin/go)
export CGO_ENABLED = 0
# Raspberry Pi OS runs on ARMv6 and later.
export GOARM ?= 6

# The latest v* tag, or a number that grows with each commit.
ifndef VERSION
VERSION := $(shell git describe --tags --match 'v[0-9]*' 2>/dev/null | sed 's/^v//; s/-\([0-9]*\)-g/+\1.g/; s/-/~/g' | grep . \
	|| echo 0.0.$$(git rev-list --count HEAD 2>/dev/null || echo 0))
endif
MAINTAINER ?= SproutTunnel
ARCHES ?= amd64 arm64 arm

GOLANGCI_LINT_VERSION = v2.15.0
NFPM_VERSION = v2.48.0
TOOLS ?= $(or $(XDG_CACHE_HOME),$(HOME)/.cache)/sprouttunnel
GOLANGCI_LINT ?= $(TOOLS)/$(GOLANGCI_LINT_VERSION)/golangci-lint
NFPM ?= $(TOOLS)/$(NFPM_VERSION)/nfpm

# A module of its own, so that WebRTC's libraries stay out of the daemon.
WEBRTC = test/webrtc
# The same for the libraries that drive Chromium.
BROWSER_TESTS = test/browser
BINARY = bin/sprouttunnel
NOTICES = bin/THIRD-PARTY-NOTICES
# The packages that start goroutines or are shared among them. The protocol and the simulator have one thread.
CONCURRENT = ./tunnel $(addprefix ./internal/,api atomicfile bootclock dashboard dataplan dnsproxy doctor history hostnet locate memory metrics netmon notify pausebudget portal program service status stream tundev udp waiter)
BUILD = $(GO) build -buildvcs=false -ldflags '-s -w -X main.version=$(VERSION)'
SOURCES := go.mod go.sum $(shell find cmd config fairq forecast internal tunnel -name testdata -prune -o -type f ! -name '*_test.go' -print)

.PHONY: build test test-race lint demo webrtc bench tune sweep install uninstall package test-systemd clean
.DELETE_ON_ERROR:

build: $(NOTICES)
	$(BUILD) -o $(BINARY) ./cmd/sprouttunnel

# After `make`, `sudo make install` has nothing to compile as root.
$(BINARY): $(SOURCES)
	$(BUILD) -o $@ ./cmd/sprouttunnel
	@touch $@

$(NOTICES): $(SOURCES) deploy/package/notices.sh
	@mkdir -p $(@D)
	GO=$(GO) deploy/package/notices.sh ./cmd/sprouttunnel > $@

test:
	$(GO) test ./...
	$(GO) -C $(WEBRTC) test ./...
	$(GO) -C $(BROWSER_TESTS) test ./...

# The race detector needs a C compiler. It rebuilds every library, which is quicker without vet and debug data.
test-race:
	CGO_ENABLED=1 $(GO) test -race -vet=off -gcflags=all=-dwarf=false $(CONCURRENT)

lint: $(GOLANGCI_LINT)
	$(GOLANGCI_LINT) run
	cd $(WEBRTC) && $(GOLANGCI_LINT) run
	cd $(BROWSER_TESTS) && $(GOLANGCI_LINT) run

demo: $(BINARY)
	$(BINARY) demo $(ARGS)

webrtc:
	$(GO) -C $(WEBRTC) build -buildvcs=false -o "$(CURDIR)/bin/sprouttunnel-webrtc" .

# TRACES is a folder of the recordings that docs/figures.md lists.
tune:
	$(GO) run ./test/tune -traces "$(TRACES)" $(ARGS)

sweep:
	$(GO) run ./test/sweep $(ARGS)

bench:
	$(GO) test -p 1 -run '^$$' -bench . -benchmem ./...
	$(GO) run ./test/bench $(ARGS)

# install-tree BINARY, ROOT, PREFIX, UNITDIR. The native binary prints the manual and completions.
define install-tree
	install -Dm755 $(1) "$(2)$(3)/bin/sprouttunnel"
	sed 's|/usr/bin/sprouttunnel|$(3)/bin/sprouttunnel|' deploy/systemd/sprouttunnel.service | install -Dm644 /dev/stdin "$(2)$(4)/sprouttunnel.service"
	sed 's|/usr/bin/sprouttunnel|$(3)/bin/sprouttunnel|' deploy/systemd/sprouttunnel-notify.service | install -Dm644 /dev/stdin "$(2)$(3)/lib/systemd/user/sprouttunnel-notify.service"
	$(BINARY) man | gzip -9n | install -Dm644 /dev/stdin "$(2)$(3)/share/man/man8/sprouttunnel.8.gz"
	$(BINARY) completion bash | install -Dm644 /dev/stdin "$(2)$(3)/share/bash-completion/completions/sprouttunnel"
	$(BINARY) completion zsh | install -Dm644 /dev/stdin "$(2)$(3)/share/zsh/site-functions/_sprouttunnel"
	$(BINARY) completion fish | install -Dm644 /dev/stdin "$(2)$(3)/share/fish/vendor_completions.d/sprouttunnel.fish"
	install -Dm644 -t "$(2)$(3)/share/doc/sprouttunnel" $(NOTICES)
	install -Dm644 -t "$(2)$(3)/share/doc/sprouttunnel/examples" deploy/systemd/*.toml
	for file in *.md $$(find docs -type f); do install -Dm644 $$file "$(2)$(3)/share/doc/sprouttunnel/$$file" || exit; done
endef

# Shell tests: is this an install on the running system, does it run systemd, and is the unit ours?
LIVE = [ -z "$(DESTDIR)" ] && [ $$(id -u) = 0 ]
LIVE_SYSTEMD = $(LIVE) && [ -d /run/systemd/system ]
OUR_UNIT = [ "$$(systemctl show --value --property FragmentPath sprouttunnel)" -ef "$(UNITDIR)/sprouttunnel.service" ]

install: $(BINARY) $(NOTICES)
	$(call install-tree,$(BINARY),$(DESTDIR),$(PREFIX),$(UNITDIR))
	@if $(LIVE); then sh deploy/package/postinstall.sh; fi

# This leaves /etc/sprouttunnel, whose keys cannot be made again.
uninstall:
	@if $(LIVE_SYSTEMD) && $(OUR_UNIT); then systemctl disable --now sprouttunnel.service; fi
	@if $(LIVE) && [ -x "$(PREFIX)/bin/sprouttunnel" ]; then "$(PREFIX)/bin/sprouttunnel" unblock || true; fi
	rm -f "$(DESTDIR)$(PREFIX)/bin/sprouttunnel" "$(DESTDIR)$(UNITDIR)/sprouttunnel.service" \
		"$(DESTDIR)$(PREFIX)/lib/systemd/user/sprouttunnel-notify.service"
	rm -rf $(patsubst %,"$(DESTDIR)$(PREFIX)/share/%",doc/sprouttunnel man/man8/sprouttunnel.8.gz \
		bash-completion/completions/sprouttunnel zsh/site-functions/_sprouttunnel fish/vendor_completions.d/sprouttunnel.fish)
	@if $(LIVE_SYSTEMD); then systemctl daemon-reload; fi

package: $(ARCHES:%=package-%)
	cd dist && sha256sum sprouttunnel[_-]$(VERSION)[_-]* > SHA256SUMS

package-%: STAGE = bin/stage/$*
package-%: $(BINARY) $(NOTICES) $(NFPM)
	rm -rf $(STAGE)
	mkdir -p dist
	GOOS=linux GOARCH=$* $(BUILD) -trimpath -o $(STAGE)/sprouttunnel ./cmd/sprouttunnel
	$(call install-tree,$(STAGE)/sprouttunnel,$(STAGE)/package,/usr,/usr/lib/systemd/system)
	for format in deb rpm; do \
		ARCH=$(if $(filter arm,$*),arm$(GOARM),$*) VERSION='$(VERSION)' MAINTAINER='$(MAINTAINER)' STAGE=$(STAGE)/package \
		$(NFPM) package --config deploy/package/nfpm.yaml --packager $$format --target dist/ || exit; \
	done
	$(call install-tree,$(STAGE)/sprouttunnel,$(STAGE)/archive,/usr/local,/usr/local/lib/systemd/system)
	cd $(STAGE)/archive/usr/local && find * -type f | sort | \
		tar --owner=0 --group=0 --transform 's|^|sprouttunnel-$(VERSION)/|' -T - -czf "$(CURDIR)/dist/sprouttunnel_$(VERSION)_linux_$*.tar.gz"
	rm -rf $(STAGE)

test-systemd: NATIVE = $(shell $(GO) env GOHOSTARCH)
test-systemd:
	$(MAKE) package-$(NATIVE) VERSION='$(VERSION)'
	$(if $(filter 0,$(shell id -u)),,sudo )test/systemd/run dist/sprouttunnel_$(VERSION)_$(NATIVE).deb $(SCENARIOS)

clean:
	rm -rf bin dist

$(TOOLS)/$(GOLANGCI_LINT_VERSION)/golangci-lint:
	GOBIN=$(@D) $(GO) install github.com/golangci/golangci-lint/v2/cmd/golangci-lint@$(GOLANGCI_LINT_VERSION)

$(TOOLS)/$(NFPM_VERSION)/nfpm:
	GOBIN=$(@D) $(GO) install github.com/goreleaser/nfpm/v2/cmd/nfpm@$(NFPM_VERSION)
