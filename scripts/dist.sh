#!/usr/bin/env bash
# Packs the binary $1 with the ready-made plugins, completions and licence into the folder $2, and
# prints the archive's path.
set -euo pipefail

binary="$1"
root="$(cd "$(dirname "$0")/.." && pwd)"
name="$("$binary" --version | tr ' ' -)-$(uname -m)-$(uname -s | tr '[:upper:]' '[:lower:]')"
stage="$(mktemp --directory)"
trap 'rm -rf "$stage"' EXIT

mkdir -p "$2" "$stage/$name/completions"
strip -o "$stage/$name/alluvium" "$binary"
cp "$root/LICENSE" "$root/README.md" "$stage/$name"
cp -R "$root/docs" "$stage/$name"
for manifest in "$root"/plugins/*/Cargo.toml; do
    plugin="$(basename "$(dirname "$manifest")")"
    "$binary" plugin pull "builtin:$plugin" -o "$stage/$name/plugins/$plugin.wasm"
done
"$binary" generate config-schema >"$stage/$name/alluvium.schema.json"
"$binary" generate completions bash >"$stage/$name/completions/alluvium.bash"
"$binary" generate completions zsh >"$stage/$name/completions/_alluvium"
"$binary" generate completions fish >"$stage/$name/completions/alluvium.fish"

tar --create --directory "$stage" --owner 0 --group 0 "$name" | gzip --fast >"$2/$name.tar.gz"
echo "$2/$name.tar.gz"
