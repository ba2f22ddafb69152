# Each target installs what it is missing. Only the programs that make namespaces run as root.
export PATH := $(PATH):/usr/sbin:/sbin
PROVIDE := integration/provide
AS_ROOT := $(if $(filter 0,$(shell id -u)),,--config 'target."cfg(all())".runner = "sudo"')

.PHONY: build demo test test-vm lint examples

build:
	@$(PROVIDE) build
	cargo build --locked --release

demo:
	@$(PROVIDE) build lab
	@cargo $(AS_ROOT) test --locked --release --test demo

test:
	@$(PROVIDE) build lab
	cargo test --locked --workspace --lib --test cli
	cargo $(AS_ROOT) test --locked --test scenarios

test-vm:
	@$(PROVIDE) build lab vm
	cargo $(AS_ROOT) test --locked --release --test vm

lint:
	@$(PROVIDE) build lint
	cargo fmt --all --check
	cargo clippy --locked --workspace --all-targets --test '*' -- -D warnings
	cargo check --locked --workspace
	shellcheck .ci/run $(PROVIDE) integration/vm/build-image

# Rewrites each nft-examples/NAME.MODE.nft from NAME.json.
examples:
	for rules in nft-examples/*.nft; do stem=$${rules%.nft}; \
	    cargo run -q -- print-rules --config-only --config $${stem%.*}.json --mode $${stem##*.} >$$rules || exit; done
