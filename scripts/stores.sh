#!/usr/bin/env bash
# The emulators of Azure and GCS for the tests.
#
#   stores.sh install FOLDER
set -euo pipefail

package="$(dirname "$0")/../tests/stores"
gcs_version=v1.56.1

install() {
    local folder="$1"
    mkdir -p "$folder"
    if ! cmp -s "$package/package-lock.json" "$folder/installed-lock.json"; then
        echo "Installing Azurite into $folder."
        cp "$package/package.json" "$package/package-lock.json" "$folder"
        npm ci --prefix "$folder" --ignore-scripts --no-audit --no-fund --loglevel error
        cp "$package/package-lock.json" "$folder/installed-lock.json"
    fi
    if ! go version -m "$folder/fake-gcs-server" 2>/dev/null | grep "fake-gcs-server.$gcs_version" >/dev/null; then
        echo "Building fake-gcs-server into $folder."
        GOBIN="$folder" go install "github.com/fsouza/fake-gcs-server@$gcs_version"
    fi
}

case "${1:-} $#" in
"install 2") install "$(realpath --canonicalize-missing "$2")" ;;
*) echo "usage: see the top of $0" >&2 && exit 2 ;;
esac
