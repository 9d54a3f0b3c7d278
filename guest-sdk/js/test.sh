#!/usr/bin/env bash
# Runs the working folder's *.test.js and *.test.ts, or the given files, natively in node.
set -euo pipefail
# shellcheck source=/dev/null
source "$(dirname "$0")/tools/folders.sh"

if ! has_toolchain; then
    echo "The JavaScript toolchain is missing. Install it with: alluvium plugin setup js" >&2
    exit 1
fi
node "$ALLUVIUM_SDK/tools/test.js" "$@"
