"""The CPU that a row takes from Kafka to a table, as Protobuf and as JSON of the same events.

Usage: protobuf.py TARGET [ROWS], the target folder with the release binary and Kafka in it. It needs
the packages of requirements.txt.
"""

import json
import resource
import shutil
import struct
import sys
import tempfile
from datetime import datetime
from pathlib import Path
from statistics import median
from typing import Any

from confluent_kafka import Producer
from confluent_kafka.admin import AdminClient, NewTopic

from broker import running_broker
from data import copy, events
from process import configure, timed
from produce import PARTITIONS

ROWS = 1_000_000
RUNS = 5
PROTO = """
syntax = "proto3";
import "google/protobuf/timestamp.proto";
message Event {
  message Device { string os = 1; int64 version = 2; }
  string id = 1; int64 seq = 2; int64 user_id = 3; string email = 4; string kind = 5;
  string country = 6; google.protobuf.Timestamp ts = 7; double amount = 8; string url = 9;
  bool member = 10; Device device = 11; repeated string tags = 12;
}
"""
# By topic. Both give the same columns.
SOURCES: dict[str, dict[str, Any]] = {
    "JSON": {"types": {"ts": "timestamp"}},
    "Protobuf": {"protobuf": {"file": "event.proto"}},
}
DIFFERING = """
    SELECT count(*) FROM 'JSON/table' AS a FULL JOIN 'Protobuf/table' AS b ON a.seq = b.seq
    WHERE (a.id = b.id AND a.user_id = b.user_id AND a.email = b.email AND a.kind = b.kind
        AND a.country = b.country AND a.ts = b.ts AND a.amount = b.amount AND a.url = b.url
        AND a.member = b.member AND a.device = b.device AND a.tags = b.tags) IS NOT TRUE
"""


def varint(number: int) -> bytes:
    return bytes([number]) if number < 128 else bytes([number & 127 | 128]) + varint(number >> 7)


def field(number: int, value: Any) -> bytes:
    """An object's members are numbered in their order. Defaults are left out, as in proto3."""
    match value:
        case _ if not value:
            return b""
        case str():
            data = value.encode()
        case int():
            return bytes([number << 3]) + varint(value)
        case float():
            return struct.pack("<Bd", number << 3 | 1, value)
        case list():
            return b"".join([field(number, each) for each in value])
        case _:
            data = message(value)
    return bytes([number << 3 | 2]) + varint(len(data)) + data


def message(record: dict[str, Any]) -> bytes:
    return b"".join([field(*member) for member in enumerate(record.values(), 1)])


def as_protobuf(line: bytes) -> bytes:
    event = json.loads(line)
    time = datetime.fromisoformat(event["ts"])
    event["ts"] = {"seconds": int(time.timestamp()), "nanos": time.microsecond * 1000}
    return message(event)


def fill(broker: str, source: Path) -> dict[str, int]:
    """Returns the bytes in each topic."""
    admin = AdminClient({"bootstrap.servers": broker, "log_level": 0})
    for made in admin.create_topics([NewTopic(name, PARTITIONS, 1) for name in SOURCES]).values():
        made.result()
    settings = {"enable.idempotence": True, "linger.ms": 100, "log_level": 0}
    producer = Producer({"bootstrap.servers": broker, **settings})
    sizes = dict.fromkeys(SOURCES, 0)
    with source.open("rb") as lines:
        for n, line in enumerate(lines, 1):
            for topic, value in [("JSON", line.rstrip()), ("Protobuf", as_protobuf(line))]:
                producer.produce(topic, value, partition=n % PARTITIONS)
                sizes[topic] += len(value)
            if n % 25_000 == 0:
                producer.flush()
    producer.flush()
    return sizes


def children_cpu() -> float:
    """The broker is not in it, because it has not ended."""
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return usage.ru_utime + usage.ru_stime


def load(binary: Path, project: Path, broker: str, rows: int) -> tuple[float, float]:
    """The CPU seconds and the seconds of a run into a new table."""
    shutil.rmtree(project, ignore_errors=True)
    project.mkdir()
    (project / "event.proto").write_text(PROTO)
    kafka = {"brokers": broker, "topic": project.name}
    configure(project, source={"kafka": kafka} | SOURCES[project.name])
    before = children_cpu()
    seconds, summary = timed(binary, "run", "--json", cwd=project)
    if json.loads(summary)["written"] != rows:
        raise SystemExit(f"the run did not write its rows: {summary}")
    return children_cpu() - before, seconds


def main(target: Path, rows: int = ROWS) -> None:
    binary = target / "release" / "alluvium"
    with tempfile.TemporaryDirectory() as name, running_broker(target, Path(name)) as broker:
        folder = Path(name)
        copy(events(f"FROM range({rows})"), folder / "events.jsonl", ".jsonl")
        sizes = fill(broker, folder / "events.jsonl")
        # In turns, so that the machine's drift affects both alike.
        turns = [
            {topic: load(binary, folder / topic, broker, rows) for topic in SOURCES}
            for _ in range(RUNS)
        ]
        differing = timed(binary, "query", DIFFERING, "--format", "csv", cwd=folder)[1].split()[-1]
    if differing != "0":
        raise SystemExit(f"the two tables differ in {differing} rows")
    print("| Format | Bytes a message | Median CPU (s) | CPU a row (µs) | Median time (s) |")
    print("|---|---|---|---|---|")
    for topic in SOURCES:
        cpu, seconds = map(median, zip(*(turn[topic] for turn in turns), strict=True))
        figures = " | ".join(f"{figure:.2f}" for figure in [cpu, cpu / rows * 1e6, seconds])
        print(f"| {topic} | {sizes[topic] / rows:.0f} | {figures} |")


if __name__ == "__main__":
    main(Path(sys.argv[1]).resolve(), *map(int, sys.argv[2:]))
