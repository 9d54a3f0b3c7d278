#!/usr/bin/env bash
# install.sh FROM INTO: installs the locked npm packages of the folder FROM, unless INTO has them.
set -euo pipefail
from=$1 into=$2

mkdir -p "$into"
# Two installs at once would delete each other's files. macOS has no flock.
if command -v flock >/dev/null; then
    exec 9>"$into/install.lock"
    flock 9
fi
# The stamp is written last, so that an interrupted install is done again.
cmp -s "$from/package-lock.json" "$into/installed-lock.json" && exit
if ! node -e 'process.exit(parseInt(process.versions.node) < 20 ? 1 : 0)' 2>/dev/null ||
    ! command -v npm >/dev/null; then
    echo "JavaScript plugins need Node.js 20 or later, with npm. Install it, and run this again." >&2
    exit 1
fi
rm -f "$into/installed-lock.json"
cp "$from/package.json" "$from/package-lock.json" "$into"
cd "$into"
echo "Installing $(node -p 'Object.keys(require("./package.json").dependencies).join(", ")') into $into"
npm ci --ignore-scripts --no-audit --no-fund --loglevel=error
cp package-lock.json installed-lock.json
