#!/usr/bin/env bash
# Runs eslint, tsc and the native tests on the SDK and on the repository's JavaScript plugins.
set -euo pipefail
# shellcheck source=/dev/null
source "$(dirname "$0")/tools/folders.sh"

bash "$ALLUVIUM_SDK/setup.sh"
bash "$ALLUVIUM_SDK/tools/install.sh" "$ALLUVIUM_SDK/tests/lint" "$ALLUVIUM_TOOLS/lint"
linters=$ALLUVIUM_TOOLS/lint/node_modules
cd "$ALLUVIUM_SDK/../.."
"$linters/.bin/eslint" --max-warnings 0 --config guest-sdk/js/tests/lint/eslint.config.js \
    guest-sdk/js tests/conformance/js plugins/examples/js
"$linters/.bin/tsc" --project guest-sdk/js/tests/lint --typeRoots "$linters/@types"
bash guest-sdk/js/test.sh guest-sdk/js/{tests,template,template-ts}/*.test.js
