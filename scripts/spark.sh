#!/usr/bin/env bash
# The jars that pyspark lacks for Delta and Kafka, so that Spark downloads nothing when it runs.
#
#   spark.sh install JARS
set -euo pipefail

pom="$(dirname "$0")/../tests/spark/pom.xml"

install() {
    local jars="$1"
    if cmp -s "$pom" "$jars/pom.xml"; then
        return
    fi
    if ! command -v mvn >/dev/null || ! command -v java >/dev/null; then
        echo "Spark needs Java 17 and Maven. On Debian: apt-get install default-jdk-headless maven" >&2
        exit 1
    fi
    echo "Fetching Spark's Delta and Kafka jars into $jars."
    rm -rf "$jars"
    mvn --quiet --batch-mode --file "$pom" dependency:copy-dependencies -DoutputDirectory="$jars"
    cp "$pom" "$jars/pom.xml"
}

case "${1:-} $#" in
"install 2") install "$(realpath --canonicalize-missing "$2")" ;;
*) echo "usage: see the top of $0" >&2 && exit 2 ;;
esac
