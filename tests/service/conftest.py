"""Starts `alluvium serve`, from the binary that ALLUVIUM_BINARY names, in a temporary folder."""

import csv
import json
import os
import re
import subprocess
import tempfile
import time
from contextlib import contextmanager
from pathlib import Path

import pytest
import requests
from hypothesis.configuration import set_hypothesis_home_dir

TOKENS = {"admin": "the-admin-token-of-the-tests", "reader": "the-reader-token-of-the-tests"}
# Only ends a test that would hang, so it is generous.
PATIENCE_SECONDS = 120
MASK = {"use": "builtin:mask", "config": {"column": "email"}}
POSITIVE = [{"name": "positive", "check": "amount > 0"}]
# An inferred column would otherwise widen by itself, and not block its dataset.
FROZEN = {"evolution": "frozen"}


def pytest_configure(config):
    # Hypothesis would otherwise leave a cache in the working folder.
    home = tempfile.TemporaryDirectory()
    config.add_cleanup(home.cleanup)
    set_hypothesis_home_dir(home.name)


def wait_for(probe, what):
    deadline = time.monotonic() + PATIENCE_SECONDS
    while not (found := probe()):
        assert time.monotonic() < deadline, f"gave up waiting for {what}"
        time.sleep(0.05)
    return found


def definition(place, **settings):
    """A dataset that loads `in/PLACE` into `lake/PLACE`."""
    return {
        "source": {"files": f"in/{place}", "settle": "0s"},
        "table": {"path": f"lake/{place}"},
        "batch": {"interval": "100ms"},
        **settings,
    }


class Server:
    def __init__(self, folder, tokens):
        assert "ALLUVIUM_BINARY" in os.environ, "set ALLUVIUM_BINARY to the alluvium binary's path"
        self.binary = Path(os.environ["ALLUVIUM_BINARY"]).resolve()
        self.folder = folder
        self.tokens = dict(tokens)
        self.arguments = []
        self.log = folder / "serve.log"
        self.url = None
        self.process = None
        self.environment = {
            name: value
            for name, value in os.environ.items()
            if not re.match(r"AWS_|AZURE_|GOOGLE_|ALLUVIUM_(?!CACHE_DIR)", name)
        }
        self.environment["AWS_EC2_METADATA_DISABLED"] = "true"
        for role, token in tokens.items():
            self.environment[f"ALLUVIUM_{role.upper()}_TOKEN"] = token
        self.session = requests.Session()
        self.session.trust_env = False
        if tokens:
            self.session.headers["Authorization"] = f"Bearer {tokens['admin']}"

    def write_users(self, **users):
        """Gives each user a token, with which `send` takes the name as a role."""
        for name, user in users.items():
            self.tokens[name] = f"the-token-of-the-user-{name}"
            users[name] = user | {"token": self.tokens[name]}
        (self.folder / "users.yaml").write_text(json.dumps({"users": users}))
        self.arguments += [] if "--users" in self.arguments else ["--users", "users.yaml"]

    def start(self):
        """Starts it on a free port, or again on the port that it had."""
        address = self.url.partition("://")[2] if self.url else "127.0.0.1:0"
        with self.log.open("w") as log:
            self.process = subprocess.Popen(
                [self.binary, "serve", "--listen", address, *self.arguments],
                cwd=self.folder,
                env=self.environment,
                stdin=subprocess.DEVNULL,
                stderr=log,
            )
        self.url = wait_for(self.logged_url, "the server's address")[1]

    def logged_url(self):
        assert self.process.poll() is None, self.log.read_text()
        return re.search(r"(https?://127\.0\.0\.1:\d+)\D", self.log.read_text())

    def stop(self):
        if self.process:
            self.process.kill()
            self.process.wait()

    def restart(self):
        self.stop()
        assert "panicked" not in self.log.read_text()
        self.start()

    def send(self, method, path, body=None, role="admin"):
        """Sends bytes as they are, and any other body as JSON."""
        headers = {"Authorization": f"Bearer {self.tokens[role]}"} if self.tokens else {}
        # The server drops a connection on which it has refused a request without reading its body.
        headers["Connection"] = "close"
        content = {"data" if isinstance(body, bytes) else "json": body}
        return self.session.request(
            method, self.url + path, headers=headers, timeout=PATIENCE_SECONDS, **content
        )

    def call(self, method, path, body=None, role="admin"):
        response = self.send(method, path, body, role)
        assert response.ok, response.text
        return response.json()

    def get(self, path, role="admin"):
        return self.call("GET", path, role=role)

    def command(self, *arguments, folder=None, **variables):
        """Runs the binary, by default in the server's folder, where it finds the registry."""
        return subprocess.run(
            [self.binary, *arguments],
            cwd=folder or self.folder,
            env=self.environment | variables,
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
            timeout=PATIENCE_SECONDS,
            check=False,
        )

    def output(self, *arguments):
        result = self.command(*arguments)
        assert result.returncode == 0, result.stderr
        return result.stdout

    def configure(self, datasets):
        (self.folder / "alluvium.yaml").write_text(json.dumps({"datasets": datasets}))

    def column(self, table, name):
        """The sorted values of a column of `lake/TABLE`, as text."""
        sql = f"SELECT {name} FROM 'lake/{table}' ORDER BY 1"
        lines = self.output("query", "--format", "csv", sql).splitlines()
        return [row[name] for row in csv.DictReader(lines)]

    def land(self, folder, records):
        """Puts a file of records into `in/FOLDER`, by a rename so that it is never seen in part."""
        landing = self.folder / "in" / folder
        landing.mkdir(parents=True, exist_ok=True)
        draft = self.folder / "draft"
        draft.write_text("".join(json.dumps(record) + "\n" for record in records))
        draft.rename(landing / f"{len(list(landing.iterdir())):04}.jsonl")

    def create(self, name, records, **settings):
        """Registers a dataset, and waits until it has committed the records."""
        self.land(name, records)
        self.call("POST", "/datasets", {"name": name, "definition": definition(name, **settings)})
        self.wait_for_count(name, "read", len(records))
        self.wait_for_rejects(name)

    def create_routed(self, name, records, **settings):
        """Registers a dataset that routes by `kind`, and waits until its tables have the records."""
        table = {"path": f"lake/{name}/{{kind}}", "route_by": "kind"}
        self.create(name, records, table=table, **settings)
        kinds = [record["kind"] for record in records if record["kind"]]
        wait_for(lambda: len(self.members(name)) == len(set(kinds)), f"the tables of {name}")
        for kind in set(kinds):
            self.wait_for_count(f"{name}.{kind}", "read", kinds.count(kind))

    def members(self, name):
        return {each["name"]: each["state"] for each in self.get(f"/datasets/{name}")["members"]}

    def wait_for_count(self, name, counter, count):
        wait_for(
            lambda: self.get(f"/datasets/{name}/metrics")["records"][counter] == count,
            f"{count} records {counter} by {name}",
        )

    def wait_for_rejects(self, name):
        """A commit is counted a moment before its rejects are in their table."""
        count = self.get(f"/datasets/{name}/metrics")["records"]["rejected"]
        path = f"/datasets/{name}/rejects?limit=0"
        wait_for(lambda: self.get(path)["total"] >= count, f"the rejects of {name}")

    def wait_for_state(self, name, state):
        wait_for(lambda: self.get(f"/datasets/{name}")["state"] == state, f"{name} to be {state}")


@contextmanager
def prepared(folder, tokens=TOKENS):
    """A server that is yet to be started. It is stopped afterwards, and must not have panicked."""
    server = Server(folder, tokens)
    try:
        yield server
    finally:
        server.stop()
    log = server.log.read_text() if server.process else ""
    print(log)
    assert "panicked" not in log


@pytest.fixture
def unstarted(tmp_path):
    with prepared(tmp_path) as server:
        yield server


@pytest.fixture
def server(request, tmp_path):
    """A server that asks for tokens, unless the test's parameter for it is "open"."""
    with prepared(tmp_path, {} if getattr(request, "param", None) == "open" else TOKENS) as server:
        server.start()
        yield server
