#!/usr/bin/env bash
# fuzz.sh TARGET [SECONDS]: fuzzes `plugin_output` or `text` with libFuzzer.
#
# Only this project's crates get coverage counters, so the release build's dependencies are reused.
set -euo pipefail

if [ -n "${FUZZ_WRAPPING:-}" ]; then
    case "$*" in
    *build_script*) exec "$@" ;;
    *) exec "$@" -Coverflow-checks -Cpasses=sancov-module -Cllvm-args=-sanitizer-coverage-level=4 \
        -Cllvm-args=-sanitizer-coverage-inline-8bit-counters -Cllvm-args=-sanitizer-coverage-pc-table \
        -Cllvm-args=-sanitizer-coverage-trace-compares -Copt-level=1 ;;
    esac
fi

cd "$(dirname "$0")/.."
target="${CARGO_TARGET_DIR:-$PWD/target}"
export FUZZ_TARGET="$1" FUZZ_CORPUS="$target/fuzz/$1"
mkdir -p "$FUZZ_CORPUS"
FUZZ_WRAPPING=1 RUSTC_WORKSPACE_WRAPPER="$PWD/scripts/fuzz.sh" \
    cargo build --locked --workspace --release --features fuzzing --example fuzz
exec "$target/release/examples/fuzz" "$FUZZ_CORPUS" -artifact_prefix="$FUZZ_CORPUS-" \
    -max_total_time="${2:-600}" -timeout=10 -rss_limit_mb=1024 -max_len=8192
