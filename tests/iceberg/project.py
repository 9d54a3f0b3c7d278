"""A folder with one dataset, `events`, run by the binary that ALLUVIUM_BINARY names."""

import json
import os
import re
import subprocess
import time
from pathlib import Path

# Only ends a test that would hang, so it is generous.
PATIENCE_SECONDS = 120


def wait_for(probe, what):
    deadline = time.monotonic() + PATIENCE_SECONDS
    while not (found := probe()):
        assert time.monotonic() < deadline, f"gave up waiting for {what}"
        time.sleep(0.02)
    return found


class Host:
    """A process in the background."""

    def __init__(self, command, folder, environment, log):
        self.log = log
        with log.open("w") as output:
            self.process = subprocess.Popen(
                command,
                cwd=folder,
                env=environment,
                stdin=subprocess.PIPE,
                stdout=output,
                stderr=output,
            )

    def logged(self, pattern):
        def probe():
            has_ended = self.process.poll() is not None
            found = re.search(pattern, self.log.read_text())
            assert found or not has_ended, self.log.read_text()
            return found

        return wait_for(probe, pattern)

    def url(self):
        return self.logged(r"(http://127\.0\.0\.1:\d+)\D")[1]

    def finish(self):
        """Lets a paused process go on, which must then succeed."""
        self.process.communicate(b"\n", timeout=PATIENCE_SECONDS)
        assert self.process.returncode == 0, self.log.read_text()

    def kill(self):
        self.process.kill()
        self.process.communicate()


class Project:
    def __init__(self, folder):
        assert "ALLUVIUM_BINARY" in os.environ, "set ALLUVIUM_BINARY to the alluvium binary's path"
        self.binary = Path(os.environ["ALLUVIUM_BINARY"]).resolve()
        self.folder = folder
        self.table = folder / "table"
        self.environment = dict(os.environ)
        self.hosts = []
        (folder / "in").mkdir(parents=True, exist_ok=True)

    def dataset(self, types=None, landing="in", **table):
        return {
            "source": {"files": landing, "settle": "0s", "types": types or {}},
            "table": {"path": "table", "iceberg": True, **table},
            "batch": {"interval": "100ms"},
        }

    def configure(self, types=None, **table):
        self.write_config({"events": self.dataset(types, **table)})

    def write_config(self, datasets, name="alluvium.yaml"):
        (self.folder / name).write_text(json.dumps({"datasets": datasets}, ensure_ascii=False))

    def land(self, records, landing="in"):
        """Adds a file by a rename, so that it is never seen in part."""
        folder, draft = self.folder / landing, self.folder / "draft"
        folder.mkdir(exist_ok=True)
        draft.write_text("".join(json.dumps(record) + "\n" for record in records))
        draft.rename(folder / f"{len(list(folder.iterdir())):04}.jsonl")

    def call(self, *arguments, exits=0):
        result = subprocess.run(
            [self.binary, *map(str, arguments)],
            cwd=self.folder,
            env=self.environment,
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
            timeout=PATIENCE_SECONDS,
            check=False,
        )
        assert result.returncode == exits, result.stderr
        return result

    def feed(self, records):
        """Ingests the records, of which none may be rejected."""
        self.land(records)
        result = self.call("run")
        assert "rejected 0" in result.stdout
        return result

    def vacuum(self):
        self.call("table", "vacuum", "events", "--retain", "0s", "--force")

    def standing(self):
        return json.loads(self.call("status", "--json").stdout).get("iceberg")

    def spawn(self, command, **variables):
        log = self.folder / f"host-{len(self.hosts)}.log"
        self.hosts.append(Host(command, self.folder, self.environment | variables, log))
        return self.hosts[-1]

    def start(self, *arguments, **variables):
        return self.spawn([self.binary, *arguments], **variables)

    def pause_at(self, step, *arguments):
        host = self.start(*arguments or ["run"], ALLUVIUM_PAUSE_AT=f"{step}:1")
        host.logged("paused at")
        return host

    def data_files(self):
        """Each Parquet file on disk, with the time at which it was written."""
        files = self.table.rglob("*.parquet")
        kept_apart = {"_delta_log", "_alluvium"}
        return {file: file.stat().st_mtime_ns for file in files if not kept_apart & {*file.parts}}

    def stop(self):
        for host in self.hosts:
            if host.process.poll() is None:
                host.kill()
            assert "panicked" not in host.log.read_text()
