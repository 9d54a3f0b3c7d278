# shellcheck shell=bash
# Sourced by the scripts, so that they also run without the binary, which sets both folders.
export ALLUVIUM_SDK=${ALLUVIUM_SDK:-$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)}
export ALLUVIUM_TOOLS=${ALLUVIUM_TOOLS:-${XDG_DATA_HOME:-$HOME/.local/share}/alluvium/toolchains/js}

has_toolchain() {
    command -v node >/dev/null &&
        cmp -s "$ALLUVIUM_SDK/package-lock.json" "$ALLUVIUM_TOOLS/installed-lock.json"
}
