#!/usr/bin/env bash
# Builds the plugin in the working folder into the component $1.
set -euo pipefail

output=$1
venv=$ALLUVIUM_TOOLS/venv
[[ -x $venv/bin/componentize-py ]] || exit 127
# The Python that componentize-py puts in a component.
guest_python=3.14

scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
mkdir "$scratch/entry" "$scratch/packages"

pip_install() {
    "$venv/bin/python" -m pip install --quiet --disable-pip-version-check --no-compile \
        --target "$scratch/packages" --requirement requirements.txt "$@"
}

bundle_requirements() {
    # Pure wheels first, as some packages have both kinds. Then whatever there is, which admits
    # pure packages that have no wheel, and lets us name the native ones.
    pip_install --only-binary :all: --platform any --python-version "$guest_python" 2>/dev/null ||
        pip_install
    local native
    native=$(cd "$scratch/packages" &&
        find . -name '*.so' -o -name '*.pyd' -o -name '*.dylib' | cut -d/ -f2 | sort -u | xargs)
    if [[ -n $native ]]; then
        echo "requirements.txt brings in native code, which cannot run in the sandbox: $native" >&2
        echo "Use packages that are pure Python." >&2
        exit 1
    fi
}

if [[ -f requirements.txt ]]; then
    bundle_requirements
fi

quoted_name=$("$venv/bin/python" -c 'import sys; print(ascii(sys.argv[1]))' "$ALLUVIUM_PLUGIN_NAME")
cat >"$scratch/entry/alluvium_entry.py" <<PYTHON
import sys
sys.dont_write_bytecode = True
from alluvium.component import export
Transform = export($quoted_name)
PYTHON

# Cuts componentize-py's own frames and ours from around the plugin's traceback.
only_plugin_errors() {
    awk '/^Caused by:/ { exit }
        /^[^ ]/ { hidden = 0 }
        /^  File / { hidden = /componentize-py"|"\/[01]\/|<frozen |importlib/ }
        /^Traceback/ && !seen++ { next }
        !hidden && NF { sub(/^AssertionError: Traceback/, "Traceback"); sub(/"\/[23]\//, "\""); print }
    ' "$1"
}

# VIRTUAL_ENV keeps out packages that happen to be installed but are not in requirements.txt.
if ! VIRTUAL_ENV=$venv RUST_BACKTRACE=0 "$venv/bin/componentize-py" --quiet \
    --wit-path "$ALLUVIUM_SDK/../../wit" --world plugin componentize alluvium_entry \
    -p "$scratch/entry" -p "$ALLUVIUM_SDK" -p . -p "$scratch/packages" --output "$output" \
    2>"$scratch/errors"; then
    if grep -q alluvium_entry.py "$scratch/errors"; then
        only_plugin_errors "$scratch/errors" >&2
    else
        cat "$scratch/errors" >&2
    fi
    if grep -q ModuleNotFoundError "$scratch/errors"; then
        echo "A package is bundled only if requirements.txt lists it." >&2
    fi
    exit 1
fi
cat "$scratch/errors" >&2
