#!/usr/bin/env bash
# Tests the Spark and Airflow integrations and the deployment files, and installs what they need.
#
#   test.sh TARGET
#
# TARGET is cargo's target folder. ALLUVIUM_BINARY names another binary than its debug build.
set -euo pipefail

target="$(realpath --canonicalize-missing "${1:?usage: test.sh TARGET}")"
ALLUVIUM_BINARY="$(realpath "${ALLUVIUM_BINARY:-$target/debug/alluvium}")"
cd "$(dirname "$0")/../.."

export ALLUVIUM_BINARY
export ALLUVIUM_CACHE_DIR="${ALLUVIUM_CACHE_DIR:-$target/integrations/cache}"
export ALLUVIUM_IBAN_PLUGIN="$target/integrations/iban.wasm"
export ALLUVIUM_KAFKA_JARS="$target/kafka"
export ALLUVIUM_SPARK_JARS="$target/spark"
export PYTHONDONTWRITEBYTECODE=1

scripts/kafka.sh install "$ALLUVIUM_KAFKA_JARS"
scripts/spark.sh install "$ALLUVIUM_SPARK_JARS"
mkdir -p "$target/integrations"
"$ALLUVIUM_BINARY" plugin setup c
"$ALLUVIUM_BINARY" plugin build plugins/examples/c -o "$ALLUVIUM_IBAN_PLUGIN"

suite() {
    scripts/setup-python.sh "$target/$1" "$2"
    "$target/$1/bin/python" -m pytest -q -p no:cacheprovider "$3"
}

suite engines-venv tests/engines/requirements.txt integrations/python/tests/test_spark.py
suite airflow-venv integrations/python/tests/airflow-requirements.txt integrations/python/tests/test_airflow.py
suite deploy-venv deploy/tests/requirements.txt deploy/tests
