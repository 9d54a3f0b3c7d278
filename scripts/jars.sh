#!/usr/bin/env bash
# Fetches the jars of tests/$1/pom.xml into the folder $2, unless they are there.
set -euo pipefail

pom="$(dirname "$0")/../tests/$1/pom.xml"
jars="$(realpath --canonicalize-missing "$2")"

if cmp -s "$pom" "$jars/pom.xml"; then
    exit
fi
if ! command -v mvn >/dev/null || ! command -v java >/dev/null; then
    echo "${1^} needs Java 17 and Maven. On Debian: apt-get install default-jdk-headless maven" >&2
    exit 1
fi
echo "Fetching the jars for ${1^} into $jars."
rm -rf "$jars"
mvn --quiet --batch-mode --file "$pom" dependency:copy-dependencies -DoutputDirectory="$jars"
cp "$pom" "$jars/pom.xml"
