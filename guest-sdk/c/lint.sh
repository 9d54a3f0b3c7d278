#!/usr/bin/env bash
# Compiles all C of the checkout with warnings as errors, and runs the SDK's tests under sanitizers.
set -euo pipefail
# shellcheck source=SCRIPTDIR/toolchain.sh
source "$(dirname "${BASH_SOURCE[0]}")/toolchain.sh"

if [[ ! -e $installed ]]; then
    echo "The C toolchain is missing. Install it with: bash $sdk/setup.sh" >&2
    exit 1
fi
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
strict=(-std=gnu17 -Wall -Wextra -Werror -I "$sdk" -isystem "$nanoarrow/include")

for source in "$sdk"/{src,template}/*.c "$sdk"/../../{tests/conformance,plugins/examples}/c/*.c; do
    wasm_cc "${strict[@]}" -c "$source" -o "$scratch/checked.o"
done

native=$nanoarrow/libnanoarrow-native.a
if [[ ! -e $native ]]; then
    (cd "$scratch" && rm checked.o && compile_nanoarrow gcc && ar rcs native.a ./*.o)
    mv "$scratch/native.a" "$native"
fi
# The tests stand in for component.c, which only WebAssembly can compile.
portable=()
for source in "$sdk"/src/*.c; do
    [[ $source == */component.c ]] || portable+=("$source")
done
gcc "${strict[@]}" -g -fsanitize=address,undefined -fno-sanitize-recover=all \
    "${portable[@]}" "$sdk"/tests/*.c "$native" -lm -o "$scratch/tests"
"$scratch/tests"
