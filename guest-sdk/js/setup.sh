#!/usr/bin/env bash
# Installs the toolchain. package.json pins preview2-shim, as later ones cannot read the WIT.
set -euo pipefail
# shellcheck source=/dev/null
source "$(dirname "$0")/tools/folders.sh"

bash "$ALLUVIUM_SDK/tools/install.sh" "$ALLUVIUM_SDK" "$ALLUVIUM_TOOLS"
