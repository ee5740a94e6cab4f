# `make up ARGS="--groups 3"` passes flags on. `make test ARGS=moves` runs the tests whose names match.
export PATH := $(PATH):$(HOME)/.cargo/bin

.PHONY: up build deb test compare cases test-upgrade memcheck bench lint

up: build
	@exec $${CARGO_TARGET_DIR:-target}/release/kiloslot up $(ARGS)

build:
	@scripts/install-tools build
	cargo build --release --locked

deb: build
	@scripts/install-tools deb
	@deploy/debian/build $${CARGO_TARGET_DIR:-target}/release/kiloslot $${CARGO_TARGET_DIR:-target}

test:
	@scripts/install-tools test
	cargo test --workspace --locked $(ARGS)

# The tests that need Redis 8.8 and Valkey 9.1.
compare:
	@scripts/install-tools compare
	cargo test --workspace --locked --test compat -- --ignored --skip cases:: $(ARGS)

# The public case list, which is not in this repository: `make cases CASES=path/to/cts.json`.
cases:
	@scripts/install-tools build
	KILOSLOT_CASES=$(abspath $(CASES)) cargo test --workspace --locked --test compat -- --ignored cases::

# 87c8609 is the release of level 1.
test-upgrade:
	@scripts/install-tools test
	earlier=$$(scripts/build-earlier 87c8609) && \
	KILOSLOT_LEVEL_1_BIN=$$earlier cargo test --workspace --locked --test upgrade $(ARGS)

memcheck:
	@scripts/install-tools memcheck
	scripts/memcheck $(ARGS)

bench: build
	@scripts/install-tools bench
	cargo run --release --locked --package kiloslot-bench -- $(ARGS)

lint:
	@scripts/install-tools lint
	cargo fmt --all --check
	cargo clippy --workspace --all-targets --locked -- -D warnings
	cargo clippy --workspace --test upgrade --locked -- -D warnings
	npm --prefix dashboard run --silent lint
