#!/usr/bin/env bash
# Shows a live topic landing in a table. $1 is the target folder, with the binary and plugins built.
set -euo pipefail

target="$1"
root="$(cd "$(dirname "$0")/.." && pwd)"
port="${DEMO_KAFKA_PORT:-19092}"
demo="$target/demo-kafka"
export PATH="$target/debug:$PATH" KAFKA_BROKERS="127.0.0.1:$port"

tool() {
    java -cp "$target/kafka/*" "org.apache.kafka.tools.$1" --bootstrap-server "$KAFKA_BROKERS" \
        "${@:2}" 2>>tools.log
}

clicks() {
    for id in $(seq 200); do
        printf '{"id": %d, "email": "user%d@example.com", "page": "/item/%d", "at": "%s"}\n' \
            "$id" $((id % 7)) $((id % 3)) "$(date -u +%FT%TZ)"
        sleep 0.05
    done
}

rm -rf "$demo"
cp -R "$root/examples/clicks" "$demo"
cd "$demo"

echo "Starting Kafka on $KAFKA_BROKERS."
# The broker ends when this script does, and with it this pipe.
exec 3> >("$root/scripts/kafka.sh" start "$target/kafka" "$demo/broker" "$port" $((port + 1)))
tool TopicCommand --create --topic clicks --partitions 3

echo "$ alluvium run --follow"
alluvium run --follow 3>&- &
host=$!
trap 'kill "$host" 2>/dev/null || true' EXIT
clicks | tool ConsoleProducer --topic clicks
for _ in $(seq 60); do
    alluvium status --json | grep -q '"lag_offsets":0,' && break
    sleep 1
done
kill -TERM "$host"
wait "$host"
trap - EXIT

PS4='$ '
set -x
alluvium query "SELECT * FROM clicks ORDER BY id DESC LIMIT 5"
alluvium status
