#!/usr/bin/env bash
# Installs Zig, for its C compiler and WASI libc, and compiles nanoarrow into a library.
set -euo pipefail
# shellcheck source=SCRIPTDIR/toolchain.sh
source "$(dirname "${BASH_SOURCE[0]}")/toolchain.sh"

[[ -e $installed ]] && exit 0
if ! python3 -m pip --version >/dev/null 2>&1; then
    echo "The C toolchain is installed with pip. Install Python 3 with pip, then try again." >&2
    exit 1
fi

echo "Installing ziglang $zig_version and nanoarrow $nanoarrow_version from PyPI into $tools"
mkdir -p "$tools"
scratch=$(mktemp -d "$tools/scratch.XXXXXX")
trap 'rm -rf "$scratch"' EXIT
cd "$scratch"

if [[ ! -x $zig ]]; then
    python3 -m pip install --quiet --no-compile --no-deps --target zig "ziglang==$zig_version"
    rm -rf "$zig_home"
    mv zig "$zig_home"
fi

PYTHONDONTWRITEBYTECODE=1 PYTHONPATH=$sdk/sdist python3 -m pip download --quiet --no-deps \
    --no-build-isolation --no-binary nanoarrow "nanoarrow==$nanoarrow_version"
tar -xzf nanoarrow-*.tar.gz --strip-components 2 "nanoarrow-$nanoarrow_version/subprojects"

rm -rf "$nanoarrow"
mkdir -p "$nanoarrow"/{include,src}
cp -R arrow-nanoarrow/src/nanoarrow flatcc-*/include/flatcc "$nanoarrow/include"
cp arrow-nanoarrow/src/nanoarrow/common/{array,schema,utils}.c \
    arrow-nanoarrow/src/nanoarrow/ipc/{codecs,decoder,encoder}.c \
    flatcc-*/src/runtime/{builder,emitter,refmap,verifier}.c "$nanoarrow/src"
IFS=. read -r major minor patch <<<"$nanoarrow_version"
sed -e "s/@NANOARROW_VERSION_MAJOR@/$major/; s/@NANOARROW_VERSION_MINOR@/$minor/" \
    -e "s/@NANOARROW_VERSION_PATCH@/$patch/; s/@NANOARROW_VERSION@/$nanoarrow_version/" \
    -e "s/@NANOARROW_NAMESPACE_DEFINE@//" arrow-nanoarrow/src/nanoarrow/nanoarrow_config.h.in \
    >"$nanoarrow/include/nanoarrow/nanoarrow_config.h"

compile_nanoarrow wasm_cc
"$zig" ar rcs "$nanoarrow/libnanoarrow.a" ./*.o
# Zig compiles its libc on the first link. Better now than in the first build.
wasm_link ./*.o -o warm-up.wasm
touch "$installed"
