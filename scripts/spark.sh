#!/usr/bin/env bash
# The jars that pyspark lacks for Delta and Kafka, so that Spark downloads nothing when it runs.
#
#   spark.sh install JARS
set -euo pipefail

case "${1:-} $#" in
"install 2") "$(dirname "$0")/jars.sh" spark "$2" ;;
*) echo "usage: see the top of $0" >&2 && exit 2 ;;
esac
