#!/usr/bin/env bash
# build.sh OUTPUT: makes a component of the plugin.ts or plugin.js in the working folder.
set -euo pipefail
# shellcheck source=/dev/null
source "$(dirname "$0")/tools/folders.sh"

has_toolchain || exit 127
node "$ALLUVIUM_SDK/tools/build.js" "${1:?usage: build.sh OUTPUT}"
