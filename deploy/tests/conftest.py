"""A Kafka broker and a PostgreSQL server on loopback, and the pods that a test starts."""

import contextlib
import json
import os
import shutil
import signal
import subprocess
import tempfile
from pathlib import Path

import pytest
from pods import PATIENCE_SECONDS, ROOT, Site, free_port, is_open, wait_for


class Kafka:
    def __init__(self, jars, address):
        self.jars = jars
        self.address = address

    def tool(self, name, *arguments, text=""):
        java = ["java", "-XX:TieredStopAtLevel=1", "-cp", f"{self.jars}/*"]
        command = [*java, f"org.apache.kafka.tools.{name}", "--bootstrap-server", self.address]
        done = subprocess.run(
            [*command, *arguments],
            input=text,
            capture_output=True,
            text=True,
            timeout=PATIENCE_SECONDS,
            check=False,
        )
        assert done.returncode == 0, done.stdout + done.stderr
        return done.stdout

    def create(self, topic):
        self.tool("TopicCommand", "--create", "--topic", topic, "--partitions", "4")

    def send(self, topic, records):
        """Keyed by id, so that every partition gets some."""
        text = "".join(f"{record['id']}\t{json.dumps(record)}\n" for record in records)
        options = ["--topic", topic, "--reader-property", "parse.key=true"]
        self.tool("ConsoleProducer", *options, text=text)

    def shares(self, group):
        """How many partitions each member of the group has."""
        text = self.tool(
            "consumer.group.ConsumerGroupCommand", "--describe", "--members", "--group", group
        )
        return sorted(int(line.split()[-1]) for line in text.splitlines() if line.startswith(group))


@pytest.fixture(scope="session")
def kafka(tmp_path_factory):
    jars, port = Path(os.environ["ALLUVIUM_KAFKA_JARS"]).resolve(), free_port()
    data = tmp_path_factory.mktemp("kafka")
    command = [ROOT / "scripts/kafka.sh", "start", jars, data, str(port), str(free_port())]
    # The broker ends when its standard input closes.
    with subprocess.Popen(command, stdin=subprocess.PIPE):
        wait_for(lambda: is_open(port), "the broker")
        yield Kafka(jars, f"127.0.0.1:{port}")


class Postgres:
    def __init__(self, folder):
        debian = sorted(Path("/usr/lib/postgresql").glob("*/bin/initdb"))
        initdb = debian[-1] if debian else shutil.which("initdb")
        if not initdb:
            give_up = pytest.fail if os.environ.get("ALLUVIUM_TEST_REQUIRE_TOOLS") else pytest.skip
            give_up("PostgreSQL is not installed. On Debian: apt-get install postgresql")
        self.server = Path(initdb).with_name("postgres")
        self.port = free_port()
        self.url = f"postgres://alluvium@127.0.0.1:{self.port}/postgres"
        # PostgreSQL refuses to run as root.
        self.how = {"cwd": folder, "user": "nobody" if os.geteuid() == 0 else None}
        if self.how["user"]:
            shutil.chown(folder, self.how["user"])
        command = [initdb, "--no-sync", "--auth=trust", "--username=alluvium", "data"]
        subprocess.run(command, check=True, capture_output=True, **self.how)

    @contextlib.contextmanager
    def running(self):
        command = [
            self.server,
            "-F",
            "-D",
            "data",
            "-h",
            "127.0.0.1",
            "-p",
            str(self.port),
            "-k",
            "",
        ]
        ready = [self.server.with_name("pg_isready"), "-q", "-h", "127.0.0.1", "-p", str(self.port)]
        with subprocess.Popen(command, **self.how) as process:
            try:
                wait_for(lambda: subprocess.call(ready) == 0, "PostgreSQL")
                yield
            finally:
                process.send_signal(signal.SIGINT)


@pytest.fixture
def postgres():
    # Not in pytest's folder, which only its owner may enter.
    with tempfile.TemporaryDirectory() as folder:
        yield Postgres(folder)


@pytest.fixture
def site(tmp_path, kafka):
    site = Site(tmp_path, kafka.address)
    yield site
    for pod in site.pods:
        pod.process.kill()
        pod.process.wait()
        print(pod.log.read_text())
