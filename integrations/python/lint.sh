#!/usr/bin/env bash
# Checks the integrations and the deployment files, and installs what that needs.
#
#   lint.sh TARGET
set -euo pipefail

target="$(realpath --canonicalize-missing "${1:?usage: lint.sh TARGET}")"
cd "$(dirname "$0")/../.."
package=integrations/python
tools="$target/venv/bin"

scripts/setup-python.sh "$target/venv"
scripts/setup-python.sh "$target/engines-venv" tests/engines/requirements.txt
scripts/setup-python.sh "$target/airflow-venv" "$package/tests/airflow-requirements.txt"
scripts/setup-python.sh "$target/deploy-venv" deploy/tests/requirements.txt

# Each half is checked against the real types of what it integrates with.
types() {
    "$tools/mypy" --config-file "$package/pyproject.toml" --cache-dir "$target/mypy-$1" \
        --python-executable "$target/$2/bin/python" "$package/src/alluvium_integrations/$1"
}

"$tools/ruff" check --no-cache "$package" deploy
"$tools/ruff" format --no-cache --check "$package" deploy
types spark engines-venv
types airflow airflow-venv
"$tools/shellcheck" "$package"/*.sh
"$target/deploy-venv/bin/hadolint" Dockerfile
"$target/deploy-venv/bin/kubernetes-validate" --strict deploy/kubernetes/*.yaml
