"""What `serve` uses with many idle datasets, and how fast one of them wakes.

Half of them read a Kafka topic each, and half a folder. Each has `builtin:mask`, and a table that
already has rows.

Usage: idle.py TARGET [DATASETS [SECONDS]], the target folder with the release binary and Kafka's
jars in it, the number of datasets (200) and how long to watch them (30). It needs the packages of
requirements.txt.
"""

import json
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from http.client import HTTPConnection
from pathlib import Path
from typing import Any

from confluent_kafka import Producer
from confluent_kafka.admin import AdminClient, NewTopic

from broker import free_port, running_broker
from process import cpu_seconds, status_figure

ROWS = 100
# The datasets are running before their first upkeep has ended. This time is reported apart.
SETTLING_SECONDS = 5
PATIENCE_SECONDS = 300


class Feeds:
    """The sources of the datasets. Every other one is a topic."""

    def __init__(self, project: Path, broker: str, count: int) -> None:
        self.project, self.broker = project, broker
        self.names = [f"{'kafka' if n % 2 else 'files'}_{n}" for n in range(count)]
        admin = AdminClient({"bootstrap.servers": broker, "log_level": 0})
        topics = [NewTopic(name, 1, 1) for name in self.names if name.startswith("kafka")]
        for created in admin.create_topics(topics).values():
            created.result()
        self.producer = Producer({"bootstrap.servers": broker, "log_level": 0})

    def dataset(self, name: str) -> dict[str, Any]:
        kafka = {"kafka": {"brokers": self.broker, "topic": name}}
        return {
            "source": kafka if name.startswith("kafka") else {"files": name, "settle": "0s"},
            "plugins": [{"use": "builtin:mask", "config": {"column": "email"}}],
            "table": {"path": f"lake/{name}"},
        }

    def send(self, name: str, ids: range) -> None:
        records = [json.dumps({"id": n, "email": f"user{n}@example.com"}) for n in ids]
        if name.startswith("kafka"):
            for record in records:
                self.producer.produce(name, record)
            self.producer.flush()
        else:
            (self.project / name).mkdir(exist_ok=True)
            (self.project / "draft").write_text("\n".join(records) + "\n")
            (self.project / "draft").rename(self.project / name / f"{ids.start}.jsonl")


class Server:
    def __init__(self, process: subprocess.Popen[bytes], port: int) -> None:
        self.process, self.port = process, port

    def get(self, path: str) -> Any:
        connection = HTTPConnection("127.0.0.1", self.port)
        try:
            connection.request("GET", path)
            return json.load(connection.getresponse())
        finally:
            connection.close()

    def running(self) -> int:
        try:
            return list(self.get("/health").get("datasets", {}).values()).count("running")
        except ConnectionRefusedError:
            return 0

    def written(self, name: str) -> int:
        return int(self.get(f"/datasets/{name}/metrics?samples=0")["records"]["written"])

    def seconds_until(self, is_done: Callable[[], bool]) -> float:
        started = time.perf_counter()
        while not is_done():
            if self.process.poll() is not None or time.perf_counter() > started + PATIENCE_SECONDS:
                raise SystemExit("the server has ended, or does not get on")
            time.sleep(0.02)
        return time.perf_counter() - started


@contextmanager
def serving(binary: Path, project: Path) -> Iterator[Server]:
    port = free_port()
    command = [str(binary), "serve", "--listen", f"127.0.0.1:{port}"]
    with subprocess.Popen(command, cwd=project, stderr=subprocess.DEVNULL) as process:
        try:
            yield Server(process, port)
        finally:
            process.terminate()


def load(binary: Path, feeds: Feeds) -> None:
    """Registers the datasets, and has a first server give each table its rows."""
    for name in feeds.names:
        feeds.send(name, range(ROWS))
    datasets = {name: feeds.dataset(name) for name in feeds.names}
    (feeds.project / "alluvium.yaml").write_text(json.dumps({"datasets": datasets}))
    subprocess.run([binary, "apply"], cwd=feeds.project, check=True, stdout=subprocess.DEVNULL)
    with serving(binary, feeds.project) as server:
        server.seconds_until(lambda: server.running() == len(feeds.names))
        server.seconds_until(lambda: all(server.written(name) == ROWS for name in feeds.names))


def watch(pid: int, seconds: int) -> tuple[float, int, float]:
    """The most MB and threads, looked at ten times a second, and the percent of a core."""
    before, megabytes, threads = cpu_seconds(pid), 0.0, 0
    for _ in range(10 * seconds):
        time.sleep(0.1)
        megabytes = max(megabytes, status_figure(pid, "VmRSS") * 1024 / 1e6)
        threads = max(threads, status_figure(pid, "Threads"))
    return megabytes, threads, 100 * (cpu_seconds(pid) - before) / seconds


def seconds_to_wake(server: Server, feeds: Feeds, name: str) -> float:
    feeds.send(name, range(ROWS, ROWS + 1))
    return server.seconds_until(lambda: server.written(name) == 1)


def measure(binary: Path, feeds: Feeds, seconds: int) -> None:
    with serving(binary, feeds.project) as server:
        ready = server.seconds_until(lambda: server.running() == len(feeds.names))
        start_megabytes, start_threads, _ = watch(server.process.pid, SETTLING_SECONDS)
        megabytes, threads, percent = watch(server.process.pid, seconds)
        if any(server.written(name) for name in feeds.names):
            raise SystemExit("a dataset was not idle")
        print(f"| {len(feeds.names)} idle datasets | Measured | Target | Met |\n|---|---|---|---|")
        for title, figure, digits, target in [
            ("Time until all are running (s)", ready, 1, 5),
            ("Resident memory (MB)", megabytes, 0, 600),
            ("Threads", threads, 0, 100),
            (f"CPU over {seconds} s (% of a core)", percent, 1, 5),
        ]:
            met = "yes" if figure < target else "no"
            print(f"| {title} | {figure:.{digits}f} | under {target} | {met} |", flush=True)
        settling = f"in the {SETTLING_SECONDS} s before that"
        print(f"| Most memory {settling} (MB) | {start_megabytes:.0f} | | |")
        print(f"| Most threads {settling} | {start_threads} | | |")
        for what, name in zip(["file", "message"], feeds.names, strict=False):
            woken = seconds_to_wake(server, feeds, name)
            print(f"| From a new {what} to its commit (s) | {woken:.1f} | | |")


def main(target: Path, count: int = 200, seconds: int = 30) -> None:
    binary = target / "release" / "alluvium"
    with tempfile.TemporaryDirectory(dir=target) as folder:
        project = Path(folder)
        with running_broker(target, project) as address:
            feeds = Feeds(project, address, count)
            load(binary, feeds)
            measure(binary, feeds, seconds)


if __name__ == "__main__":
    main(Path(sys.argv[1]).resolve(), *map(int, sys.argv[2:]))
