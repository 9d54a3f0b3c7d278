# shellcheck shell=bash disable=SC2034
# What the toolchain is and where it lies. Sourced by the other scripts.

zig_version=0.15.2
nanoarrow_version=0.9.0

sdk=${ALLUVIUM_SDK:-$(cd "$(dirname "${BASH_SOURCE[0]}")" && pwd)}
tools=${ALLUVIUM_TOOLS:-${XDG_DATA_HOME:-$HOME/.local/share}/alluvium/toolchains/c}
zig_home=$tools/zig-$zig_version
zig=$zig_home/ziglang/zig
nanoarrow=$tools/nanoarrow-$nanoarrow_version
# Written last, so that a set-up that was interrupted counts as missing.
installed=$tools/installed-$zig_version-$nanoarrow_version

export ZIG_GLOBAL_CACHE_DIR=$tools/cache ZIG_LOCAL_CACHE_DIR=$tools/cache

wasm_cc() {
    "$zig" cc -target wasm32-wasi -mcpu=generic+bulk_memory+simd128 -O2 -g0 "$@"
}

# The stack lies below the data, so an overflow traps rather than overwrites it.
wasm_link() {
    wasm_cc -mexec-model=reactor -s -Wl,-z,stack-size=1048576 "$@"
}

# Usage: compile_nanoarrow COMPILER [FLAG...]. Writes the objects into the working folder.
compile_nanoarrow() {
    local source
    for source in "$nanoarrow"/src/*.c; do
        "$@" -DNDEBUG -w -I "$nanoarrow/include" -c "$source" -o "$(basename "$source" .c).o"
    done
}
