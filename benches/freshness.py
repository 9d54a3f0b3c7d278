"""The time from a message's send to its commit, at a steady rate, with the `mask` plugin.

Usage: freshness.py TARGET, the target folder with the release binary and Kafka's jars in it. It
needs the packages of requirements.txt.
"""

import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from confluent_kafka import Producer
from confluent_kafka.admin import AdminClient, NewTopic

from broker import running_broker
from duck import connect, quoted
from process import configure

RATE = 20_000
INTERVAL = "100ms"
PARTITIONS = 8
# The first seconds, in which the broker warms up and the host joins its group, do not count.
WARM_UP, SECONDS = 15, 30


def send(address: str) -> None:
    producer, start = Producer({"bootstrap.servers": address, "linger.ms": 5}), time.time()
    for seq in range(RATE * (WARM_UP + SECONDS)):
        if seq % 20 == 0:
            producer.poll(0)
            time.sleep(max(0, start + seq / RATE - time.time()))
        event = f'{{"seq":{seq},"email":"user{seq}@example.com","sent":{time.time():.4f}}}'
        producer.produce("events", event.encode(), partition=seq % PARTITIONS)
    producer.flush()


def delays(table: Path) -> tuple[int, list[float]]:
    """The rows that count, and their milliseconds at the median, at p99 and at most."""
    files = [
        (str(table / action["add"]["path"]), entry.stat().st_mtime)
        for entry in (table / "_delta_log").glob("*.json")
        for action in map(json.loads, entry.read_text().splitlines())
        if "add" in action
    ]
    connection = connect()
    connection.execute("CREATE TABLE commits (filename VARCHAR, committed DOUBLE)")
    connection.executemany("INSERT INTO commits VALUES (?, ?)", files)
    query = f"""SELECT count(*), quantile_disc(1000 * (committed - sent), [0.5, 0.99, 1])
        FROM read_parquet({quoted(table / "*.parquet")}, filename = true)
        JOIN commits USING (filename) WHERE seq >= {RATE * WARM_UP}"""
    count, quantiles = connection.execute(query).fetchone()
    return count, quantiles


def main(target: Path) -> None:
    with tempfile.TemporaryDirectory(dir=target) as folder:
        project = Path(folder)
        with running_broker(target, project) as address:
            admin = AdminClient({"bootstrap.servers": address, "log_level": 0})
            admin.create_topics([NewTopic("events", PARTITIONS, 1)])["events"].result()
            configure(
                project,
                source={"kafka": {"brokers": address, "topic": "events"}},
                plugins=[
                    {"use": "builtin:mask", "columns": ["email"], "config": {"column": "email"}}
                ],
                batch={"interval": INTERVAL},
            )
            command = [str(target / "release" / "alluvium"), "run", "--follow"]
            with subprocess.Popen(command, cwd=project, stderr=subprocess.DEVNULL) as host:
                send(address)
                time.sleep(3)
                host.terminate()
        count, (median, p99, most) = delays(project / "table")
    if count != RATE * SECONDS:
        raise SystemExit(f"the table has {count:,} of {RATE * SECONDS:,} rows")
    print("| Median (ms) | p99 (ms) | Longest (ms) |\n|---|---|---|")
    print(f"| {median:.0f} | {p99:.0f} | {most:.0f} |")


if __name__ == "__main__":
    main(Path(sys.argv[1]).resolve())
