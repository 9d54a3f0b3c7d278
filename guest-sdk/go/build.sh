#!/usr/bin/env bash
# Builds the plugin in the working folder into a WASI preview 1 reactor module at $1.
set -euo pipefail

command -v go >/dev/null || exit 127

# The tag swaps arrow-go's large JSON library for the standard one. The SDK links to runtime.sbrk,
# which the linker allows only without its check.
GOOS=wasip1 GOARCH=wasm exec go build -buildmode=c-shared -trimpath -buildvcs=false \
    -tags arrow_json_stdlib -ldflags '-s -w -checklinkname=0' -o "$1" .
