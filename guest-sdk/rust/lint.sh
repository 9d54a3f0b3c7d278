#!/usr/bin/env bash
# Lints the part of the SDK that is compiled only for WebAssembly.
set -euo pipefail

target=wasm32-unknown-unknown
if [ -d "$(rustc --print target-libdir --target "$target")" ]; then
    cargo clippy --locked --package alluvium-sdk --target "$target" -- -D warnings
else
    echo "Skipped clippy for $target: it needs rustup's prebuilt target."
fi
