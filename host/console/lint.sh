#!/usr/bin/env bash
# Runs eslint and tsc on the console, with the JavaScript SDK's linters and rules.
set -euo pipefail
cd "$(dirname "$0")/../.."
# shellcheck source=/dev/null
source guest-sdk/js/tools/folders.sh

bash "$ALLUVIUM_SDK/tools/install.sh" "$ALLUVIUM_SDK/tests/lint" "$ALLUVIUM_TOOLS/lint"
linters=$ALLUVIUM_TOOLS/lint/node_modules/.bin
# tsc knows the browser's globals, so it is the one to find undefined names.
# The content security policy does not stop markup from being injected, so the ways in are banned.
"$linters/eslint" --max-warnings 0 --config guest-sdk/js/tests/lint/eslint.config.js \
    --rule 'no-undef: off' \
    --rule 'no-restricted-properties: [error, {property: innerHTML}, {property: outerHTML}, {property: insertAdjacentHTML}]' \
    host/console
"$linters/tsc" --project host/console
