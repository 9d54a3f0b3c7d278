#!/usr/bin/env bash
# A single Apache Kafka broker in KRaft mode, on loopback, for tests, benchmarks and the demo.
#
#   kafka.sh install JARS
#   kafka.sh start JARS DATA PORT CONTROLLER_PORT [FORMAT OPTION...]
#
# `start` runs until its standard input closes, so the broker never outlives what started it.
# Settings in DATA/extra.properties are added to the broker's.
set -euo pipefail

jars="$2"

start() {
    local data="$1" port="$2" controller="$3"
    shift 3
    mkdir -p "$data"
    cat >"$data/server.properties" <<EOF
process.roles=broker,controller
node.id=1
controller.quorum.voters=1@127.0.0.1:$controller
controller.listener.names=CONTROLLER
listeners=PLAINTEXT://127.0.0.1:$port,CONTROLLER://127.0.0.1:$controller
listener.security.protocol.map=CONTROLLER:PLAINTEXT,PLAINTEXT:PLAINTEXT,SASL_SSL:SASL_SSL
log.dirs=$data/logs
auto.create.topics.enable=false
offsets.topic.replication.factor=1
offsets.topic.num.partitions=1
transaction.state.log.replication.factor=1
transaction.state.log.min.isr=1
transaction.state.log.num.partitions=1
share.coordinator.state.topic.replication.factor=1
group.initial.rebalance.delay.ms=0
group.min.session.timeout.ms=1000
broker.session.timeout.ms=3000
broker.heartbeat.interval.ms=500
message.max.bytes=20000000
log.cleaner.backoff.ms=200
log.cleaner.dedupe.buffer.size=10000000
EOF
    [ ! -f "$data/extra.properties" ] || cat "$data/extra.properties" >>"$data/server.properties"

    local java=(java -Xmx512m -XX:+UseSerialGC -XX:TieredStopAtLevel=1 -cp "$jars/*")
    if [ ! -f "$data/logs/meta.properties" ]; then
        "${java[@]}" kafka.tools.StorageTool format --cluster-id AlluviumTestCluster00A \
            --config "$data/server.properties" "$@" >"$data/broker.log" 2>&1
    fi
    "${java[@]}" kafka.Kafka "$data/server.properties" >>"$data/broker.log" 2>&1 &
    local broker=$!
    # shellcheck disable=SC2064  # The id is meant to be filled in now.
    trap "kill -KILL $broker; wait $broker 2>/dev/null || true" EXIT
    cat >/dev/null
}

case "$1" in
install) "$(dirname "$0")/jars.sh" kafka "$jars" ;;
start) start "${@:3}" ;;
*) echo "usage: see the top of $0" >&2 && exit 2 ;;
esac
