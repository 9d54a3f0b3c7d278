#!/usr/bin/env bash
# Compiles the *.c files of the working folder, with the SDK, to the reactor module $1.
set -euo pipefail
# shellcheck source=SCRIPTDIR/toolchain.sh
source "$(dirname "${BASH_SOURCE[0]}")/toolchain.sh"

[[ -e $installed ]] || exit 127

name=${ALLUVIUM_PLUGIN_NAME:-$(basename "$PWD")}
name=${name//[\"\\]/_}
# The name goes in by a file of its own, so that all plugins share the SDK's cached objects.
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
printf 'const char av__folder_name[] = "%s";\n' "$name" >"$scratch/name.c"

wasm_link -std=gnu17 -Wall -I "$sdk" -isystem "$nanoarrow/include" \
    ./*.c "$sdk"/src/*.c "$scratch/name.c" "$nanoarrow/libnanoarrow.a" -o "$1"
