TARGET := $(abspath $(or $(CARGO_TARGET_DIR),target))
ALLUVIUM := $(TARGET)/debug/alluvium
VENV := $(TARGET)/venv
DEMO := $(TARGET)/demo
PLUGINS := mask cast flatten explode lookup parse-json
LANGUAGES := python js go c
PROFILE := release
SEEDS := 1
DIST := $(TARGET)/dist

.NOTPARALLEL:
.PHONY: build release dist setup setup-rust tools plugins demo demo-kafka reference lint bench
.PHONY: test test-all test-outside test-service test-integrations test-manual test-mirror test-feeds test-install
.PHONY: test-iceberg test-kafka test-privacy

# Every command builds the whole workspace, so that all share one set of features and one build.
# With Rust's WebAssembly target, the ready-made plugins are built into the binary. With Python and
# Node, so are the runtimes for scripts.
build: setup-rust
	cargo build --locked --workspace

release: setup-rust
	cargo build --locked --workspace --release
	@echo "The fast binary is $(TARGET)/release/alluvium"

dist: setup-rust
	cargo build --locked --workspace --profile $(PROFILE)
	@scripts/dist.sh "$(TARGET)/$(PROFILE:dev=debug)/alluvium" "$(DIST)"

setup: build
	@"$(ALLUVIUM)" plugin setup $(LANGUAGES)

setup-rust:
	@guest-sdk/rust/setup.sh

plugins: build
	@for plugin in $(PLUGINS); do \
		"$(ALLUVIUM)" plugin pull builtin:$$plugin -o "$(TARGET)/plugins/$$plugin.wasm" || exit; \
	done

# The example plugin reuses the Arrow that the built-in plugins were compiled with.
demo: build
	@rm -rf "$(DEMO)"
	@cp -R examples/orders "$(DEMO)"
	@CARGO_TARGET_DIR="$(TARGET)/builtin" "$(ALLUVIUM)" plugin build plugins/examples/rust -o "$(DEMO)/plugins/order-total.wasm"
	@echo; echo "In $(DEMO):"
	@cd "$(DEMO)" && PATH="$(TARGET)/debug:$$PATH" PS4='$$ ' sh -exc ' \
		alluvium run; \
		alluvium query "SELECT * FROM orders ORDER BY order_id"; \
		alluvium rejects list orders'
	@echo; echo "That was the quick build, $(ALLUVIUM). For real loads, 'make release' builds the fast one."

demo-kafka: build
	@scripts/kafka.sh install "$(TARGET)/kafka"
	@scripts/demo-kafka.sh "$(TARGET)"

test: setup-rust
	@scripts/setup-python.sh "$(VENV)" || echo "Without it, the tests that need a second Delta reader are skipped."
	cargo test --locked --workspace
	@if command -v python3 >/dev/null; then \
		ALLUVIUM_BINARY="$(ALLUVIUM)" python3 -B tests/structure/test_structure.py; \
	else echo "SKIPPED: the tests of the code's structure need Python 3."; fi

# The outside programs that the other tests need. None of this waits for the build.
tools:
	@scripts/setup-python.sh "$(VENV)"
	@scripts/kafka.sh install "$(TARGET)/kafka"
	@scripts/setup-python.sh "$(TARGET)/engines-venv" tests/engines/requirements.txt
	@scripts/spark.sh install "$(TARGET)/spark"
	@scripts/stores.sh install "$(TARGET)/stores"
	@scripts/libraries.sh "$(TARGET)/libraries"
	@scripts/postgres.sh install
	@scripts/debezium.sh install "$(TARGET)/debezium"
	@scripts/mysql.sh install "$(TARGET)/mysql"
	@scripts/setup-python.sh "$(TARGET)/mirror-venv" tests/mirror/requirements.txt
	@command -v chromium >/dev/null || scripts/debian-package.sh chromium fonts-liberation
	@command -v openssl >/dev/null || scripts/debian-package.sh openssl
	@scripts/setup-python.sh "$(TARGET)/service-venv" tests/service/requirements.txt
	@scripts/setup-python.sh "$(TARGET)/airflow-venv" integrations/python/tests/airflow-requirements.txt
	@scripts/setup-python.sh "$(TARGET)/deploy-venv" deploy/tests/requirements.txt
	@scripts/setup-python.sh "$(TARGET)/iceberg-venv" tests/iceberg/requirements.txt
	@scripts/jars.sh iceberg "$(TARGET)/iceberg"
	@scripts/setup-python.sh "$(TARGET)/kafka-venv" tests/kafka/requirements.txt

# The tests that `make test` leaves out, because they need outside programs.
test-all: test-manual test-feeds test-mirror test-outside test-service test-iceberg test-integrations
test-all: test-kafka test-privacy

test-outside: setup tools
	cargo test --locked --workspace --test e2e -- --ignored

# Real databases through Debezium and Kafka. SEEDS=1..10 plays more sequences.
MIRROR := "$(TARGET)/mirror-venv/bin/python" -B tests/mirror/main.py "$(ALLUVIUM)" --tools "$(TARGET)" --seeds $(SEEDS)
test-mirror: build tools
	$(MIRROR) --database postgresql
	$(MIRROR) --database mysql
	$(MIRROR) --database mysql --compressed

# Random tables that other tools write, a file a day. ALLUVIUM_TEST_FEEDS=500 plays more of them.
test-feeds: build
	@scripts/setup-python.sh "$(VENV)"
	"$(VENV)/bin/python" -B tests/feeds/main.py "$(ALLUVIUM)"

test-service: build tools
	ALLUVIUM_BINARY="$(ALLUVIUM)" ALLUVIUM_CACHE_DIR="$(TARGET)/manual-cache" \
		"$(TARGET)/service-venv/bin/pytest" -q -p no:cacheprovider tests/service

# pyiceberg, DuckDB and Iceberg's Java library read the Iceberg metadata.
test-iceberg: build tools
	ALLUVIUM_BINARY="$(ALLUVIUM)" ICEBERG_JARS="$(TARGET)/iceberg" \
		"$(TARGET)/iceberg-venv/bin/pytest" -q -p no:cacheprovider tests/iceberg

# Logins, the schema registry and Protobuf, on a real broker. ALLUVIUM_TEST_PROTOS=100 plays more schemas.
test-kafka: build tools
	ALLUVIUM_BINARY="$(ALLUVIUM)" ALLUVIUM_KAFKA="$(TARGET)/kafka" \
		"$(TARGET)/kafka-venv/bin/pytest" -q -p no:cacheprovider tests/kafka

# Masking, withheld values and `erase`, with a search of every stored byte.
test-privacy: build tools
	ALLUVIUM_BINARY="$(ALLUVIUM)" ALLUVIUM_CACHE_DIR="$(TARGET)/manual-cache" \
		"$(TARGET)/iceberg-venv/bin/pytest" -q -p no:cacheprovider tests/privacy

test-integrations: build tools
	integrations/python/test.sh "$(TARGET)"

# Runs the commands that the manual shows. UPDATE=1 writes what they now print into the pages.
test-manual: build
	@scripts/setup-python.sh "$(VENV)"
	@scripts/kafka.sh install "$(TARGET)/kafka"
	"$(VENV)/bin/python" -B tests/manual/test_checks.py
	ALLUVIUM_CACHE_DIR="$(TARGET)/manual-cache" "$(VENV)/bin/python" -B tests/manual/run.py \
		--binary "$(ALLUVIUM)" --kafka "$(TARGET)/kafka" $(if $(UPDATE),--update) $(PAGES)

# The manual's pages of commands and config keys, and the list of what releases must keep.
reference: build
	scripts/reference.py "$(ALLUVIUM)"
	python3 -B tests/structure/surface.py "$(ALLUVIUM)"

# Both ways to install, from the last commit. PROFILE=dev saves the release build.
test-install: setup
	scripts/test-install.sh "$(TARGET)" $(PROFILE)

# Against DuckDB, Polars, PyArrow and Spark. It prints the tables of docs/reference/performance.md.
bench: release plugins
	@"$(ALLUVIUM)" plugin setup python
	python3 benches/compare.py "$(TARGET)"

lint: setup
	@scripts/setup-python.sh "$(VENV)"
	@scripts/setup-python.sh "$(TARGET)/service-venv" tests/service/requirements.txt
	cargo fmt --all --check
	cargo clippy --locked --workspace --all-targets --all-features -- -D warnings
	for sdk in rust $(LANGUAGES); do bash guest-sdk/$$sdk/lint.sh || exit; done
	bash host/console/lint.sh
	integrations/python/lint.sh "$(TARGET)"
	"$(VENV)/bin/ruff" check --no-cache .
	"$(VENV)/bin/ruff" format --no-cache --check .
	"$(VENV)/bin/mypy" --strict --config-file benches/mypy.ini --cache-dir "$(TARGET)/mypy" benches
	"$(VENV)/bin/mypy" --strict --config-file tests/feeds/mypy.ini --cache-dir "$(TARGET)/mypy-feeds" tests/feeds
	"$(VENV)/bin/mypy" --strict --cache-dir "$(TARGET)/mypy-scripts" \
		--python-executable "$(TARGET)/service-venv/bin/python" scripts/*.py
	@scripts/setup-python.sh "$(TARGET)/mirror-venv" tests/mirror/requirements.txt
	"$(VENV)/bin/mypy" --strict --cache-dir "$(TARGET)/mypy-mirror" \
		--python-executable "$(TARGET)/mirror-venv/bin/python" tests/mirror
	scripts/reference.py --check "$(ALLUVIUM)"
	"$(VENV)/bin/python" -B tests/manual/links.py
	"$(VENV)/bin/shellcheck" .ci/run scripts/*.sh guest-sdk/*/*.sh guest-sdk/js/tools/*.sh \
		host/console/*.sh tests/*/*.sh integrations/python/*.sh
