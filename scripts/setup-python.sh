#!/usr/bin/env bash
# Installs the tests' independent Delta reader into a virtual environment at $1.
set -euo pipefail

venv="$1"
requirements="$(dirname "$0")/../tests/requirements.txt"

if cmp -s "$requirements" "$venv/requirements.txt"; then
    exit 0
fi
echo "Installing the packages of tests/requirements.txt into $venv."
python3 -m venv --clear "$venv"
"$venv/bin/pip" install --quiet --disable-pip-version-check --requirement "$requirements"
cp "$requirements" "$venv/requirements.txt"
