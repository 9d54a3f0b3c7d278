"""What a process that mirrors 100 topics uses while it is idle.

Usage: many_topics.py TARGET, the target folder with the release binary and Kafka in it. It needs
the package confluent-kafka.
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
from process import configure, cpu_seconds, status_figure

TOPICS = [f"shop.t{n}" for n in range(100)]
ROWS = 10_000
IDLE_SECONDS = 20


def fill(broker: str) -> None:
    admin = AdminClient({"bootstrap.servers": broker, "log_level": 0})
    for created in admin.create_topics([NewTopic(topic, 1, 1) for topic in TOPICS]).values():
        created.result()
    producer = Producer({"bootstrap.servers": broker})
    for topic in TOPICS:
        for n in range(1, ROWS + 1):
            event = {"op": "c", "after": {"id": n, "v": f"row {n}"}, "source": {"lsn": n}}
            producer.produce(topic, json.dumps(event), json.dumps({"id": n}))
        producer.flush()


def rows_read(project: Path) -> int:
    entries = project.glob("lake/*/_delta_log/*.json")
    actions = (json.loads(line) for entry in entries for line in entry.read_text().splitlines())
    return sum(
        action.get("commitInfo", {}).get("alluvium", {}).get("read", 0) for action in actions
    )


def report(pid: int) -> None:
    before = cpu_seconds(pid)
    time.sleep(IDLE_SECONDS)
    print(f"memory: {status_figure(pid, 'VmRSS') * 1024 / 1e6:.0f} MB")
    print(f"open files: {len(list(Path(f'/proc/{pid}/fd').iterdir()))}")
    print(f"threads: {status_figure(pid, 'Threads')}")
    print(f"CPU: {(cpu_seconds(pid) - before) / IDLE_SECONDS:.0%} of a core")


def main(target: Path) -> None:
    with tempfile.TemporaryDirectory() as folder:
        project = Path(folder)
        with running_broker(target, project) as address:
            fill(address)
            kafka = {"brokers": address, "topic": "shop.{table}"}
            configure(
                project,
                source={"kafka": kafka, "envelope": "debezium"},
                table={"path": "lake/{table}", "mode": "upsert"},
            )
            command = [str(target / "release" / "alluvium"), "run", "--follow"]
            quiet = subprocess.DEVNULL
            with subprocess.Popen(command, cwd=project, stdout=quiet, stderr=quiet) as host:
                try:
                    while rows_read(project) < ROWS * len(TOPICS):
                        if host.poll() is not None:
                            sys.exit(f"alluvium ended with {host.returncode}")
                        time.sleep(1)
                    report(host.pid)
                finally:
                    host.terminate()


if __name__ == "__main__":
    main(Path(sys.argv[1]).resolve())
