#!/usr/bin/env bash
# Installs componentize-py into a virtual environment in $ALLUVIUM_TOOLS.
set -euo pipefail

version=0.25.1
venv=$ALLUVIUM_TOOLS/venv

if [[ $("$venv/bin/componentize-py" --version 2>/dev/null) == *" $version" ]]; then
    exit 0
fi
if ! python3 -c 'import ensurepip, venv' 2>/dev/null; then
    echo "Python plugins need python3 with its venv module. On Debian and Ubuntu:" >&2
    echo "    apt-get install python3 python3-venv" >&2
    exit 1
fi
echo "Installing componentize-py $version with pip into $venv"
python3 -m venv --clear "$venv"
"$venv/bin/python" -m pip install --quiet --disable-pip-version-check "componentize-py==$version"
