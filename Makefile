# Each target installs what it is missing. Only the programs that make namespaces run as root.
export PATH := $(PATH):/usr/sbin:/sbin
PROVIDE := integration/provide
INSTALLED := $(CURDIR)/target/installed
SUDO := $(if $(filter 0,$(shell id -u)),,sudo)
AS_ROOT := $(if $(SUDO),--config 'target."cfg(all())".runner = "sudo"')
# As root too, and on the binary that is given.
running = --config 'target."cfg(all())".runner = "$(SUDO) env $(if $(1),DEZHBAN_BINARY=$(1))"'

.PHONY: build deb demo test hunt test-vm test-install soak fuzz bench lint examples

build:
	@$(PROVIDE) build
	cargo build --locked --release

deb:
	@$(PROVIDE) build deb
	cargo build --locked --release --workspace
	packaging/build target/release/dezhban target/release/libblocklist.so target

demo:
	@$(PROVIDE) build lab
	@cargo $(AS_ROOT) test --locked --release --test demo

test:
	@$(PROVIDE) build lab clients
	@integration/unpack-clients
	cargo test --locked --workspace --lib --test cli
	cargo $(AS_ROOT) test --locked --test scenarios
	cargo $(AS_ROOT) test --locked --test clients -- --skip emulated::
	cargo $(AS_ROOT) test --locked --test programs -- --skip emulated
	cargo $(AS_ROOT) test --locked --test hunt

# New seeds for MINUTES; or SEED, or a shrunk CASE, again. See docs/hunt.md.
MINUTES ?= $(if $(SEED)$(CASE),,10)
hunt:
	@$(PROVIDE) build lab $(if $(IPSEC),vm)
	cargo $(call running,$(DEZHBAN_BINARY)) test --locked --test hunt -- $(if $(MINUTES),--minutes $(MINUTES)) \
	    $(if $(SEED),--seed $(SEED)) $(if $(CASE),--case $(CASE)) $(if $(JOBS),--jobs $(JOBS)) $(if $(IPSEC),--ipsec)

test-vm: build
	@$(PROVIDE) lab clients vm deb
	@integration/unpack-clients
	cargo $(call running,$(CURDIR)/target/release/dezhban) test --locked --test vm
	cargo $(call running,$(CURDIR)/target/release/dezhban) test --locked --test clients emulated::
	cargo $(call running,$(CURDIR)/target/release/dezhban) test --locked --test programs emulated
	cargo $(call running,$(CURDIR)/target/release/dezhban) test --locked --test hunt -- --ipsec

# What someone without a checkout gets: the last commit, built from its own files alone.
test-install:
	@$(PROVIDE) build lab
	rm -rf $(INSTALLED)/source && git init -q $(INSTALLED)/source && git archive HEAD | tar -x -C $(INSTALLED)/source
	cd $(INSTALLED)/source && git add -A && git -c user.name=dezhban -c user.email=dezhban@example.invalid commit -qm HEAD
	cd / && cargo install --locked --force --git file://$(INSTALLED)/source --root $(INSTALLED) --target-dir $(CURDIR)/target dezhban
	cargo $(call running,$(INSTALLED)/bin/dezhban) test --locked --test scenarios modes::

soak:
	@$(PROVIDE) build lab
	cargo $(AS_ROOT) test --locked --release --test soak -- --nocapture

fuzz:
	@$(PROVIDE) build fuzz
	integration/fuzz/run

# ROWS picks some of the groups in integration/bench/main.rs.
bench:
	@$(PROVIDE) build lab bench
	@cargo $(AS_ROOT) test --locked --release --test bench -- $(ROWS)

lint:
	@$(PROVIDE) build lint
	cargo fmt --all --check
	cargo clippy --locked --workspace --all-targets --test '*' -- -D warnings
	cargo check --locked --workspace
	clang-tidy --quiet src/programs/bpf/*.c -- -target bpf -g -Wall -Wextra
	clang-tidy --quiet integration/c/*.c -- -Iclient/include -Wall -Wextra
	shellcheck .ci/run $(PROVIDE) integration/unpack-clients integration/vm/build-image integration/fuzz/run packaging/*

# Rewrites each nft-examples/NAME.MODE.nft from NAME.json.
examples:
	for rules in nft-examples/*.nft; do stem=$${rules%.nft}; \
	    cargo run -q -- print-rules --config-only --config $${stem%.*}.json --mode $${stem##*.} >$$rules || exit; done
