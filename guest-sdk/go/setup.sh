#!/usr/bin/env bash
# Checks for Go, and downloads the modules that the SDK needs into Go's own cache.
set -euo pipefail

cd "${ALLUVIUM_SDK:-$(dirname "${BASH_SOURCE[0]}")}"
needed=$(sed -n 's/^go //p' go.mod)

# Asked inside the module, an older go fetches the needed toolchain by itself if it is allowed to.
found=$(go env GOVERSION 2>/dev/null || true)
if [[ $found != go* ]] || ! printf '%s\n' "go$needed" "$found" | sort -V -C; then
    system=$(uname -s | tr '[:upper:]' '[:lower:]')
    processor=$(uname -m | sed 's/x86_64/amd64/; s/aarch64/arm64/')
    cat >&2 <<MESSAGE
Go plugins need Go $needed or later, but found ${found:-none}. Install it with:

    mkdir -p ~/sdk/go$needed
    curl -fL https://go.dev/dl/go$needed.$system-$processor.tar.gz | tar -xz --strip-components=1 -C ~/sdk/go$needed
    export PATH=~/sdk/go$needed/bin:\$PATH
MESSAGE
    exit 1
fi

if ! GOPROXY=off go mod download 2>/dev/null; then
    echo "Downloading arrow-go and its dependencies into $(go env GOMODCACHE)"
    go mod download
fi
