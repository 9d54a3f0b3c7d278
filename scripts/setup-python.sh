#!/usr/bin/env bash
# Installs the requirements file $2 into a virtual environment at $1. The default is the tests'
# independent Delta reader.
set -euo pipefail

venv="$1"
requirements="${2:-$(dirname "$0")/../tests/requirements.txt}"

if cmp -s "$requirements" "$venv/requirements.txt"; then
    exit 0
fi
echo "Installing the packages of $requirements into $venv."
python3 -m venv --clear "$venv"
"$venv/bin/pip" install --quiet --disable-pip-version-check --requirement "$requirements"
cp "$requirements" "$venv/requirements.txt"
