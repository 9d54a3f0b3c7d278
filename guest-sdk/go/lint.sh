#!/usr/bin/env bash
# Checks the SDK, the template, the example and the conformance plugin, and runs their native tests.
set -euo pipefail

sdk=$(cd "${ALLUVIUM_SDK:-$(dirname "${BASH_SOURCE[0]}")}" && pwd)
plugins=("$sdk/../../plugins/examples/go" "$sdk/../../tests/conformance/go")

unformatted=$(gofmt -l "$sdk" "${plugins[@]}")
if [[ -n $unformatted ]]; then
    printf 'Run gofmt -w on:\n%s\n' "$unformatted" >&2
    exit 1
fi

# The template finds the SDK where the binary would unpack it.
scaffold=$(mktemp -d)
trap 'rm -rf "$scaffold"' EXIT
cp -R "$sdk/template/." "$scaffold"
mkdir -p "$scaffold/.alluvium/guest-sdk"
ln -s "$sdk" "$scaffold/.alluvium/guest-sdk/go"

# The flags of build.sh, so that the two share Go's build cache.
flags=(-trimpath -tags arrow_json_stdlib)
for module in "$sdk" "$scaffold" "${plugins[@]}"; do
    go -C "$module" vet "${flags[@]}" ./...
    GOOS=wasip1 GOARCH=wasm go -C "$module" vet "${flags[@]}" ./...
    go -C "$module" test "${flags[@]}" ./...
done
