"""What the works need before the clock starts: tools, inputs, plugins and a broker."""

import json
import os
import shutil
import socket
import subprocess
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

from broker import free_port

BENCHES = Path(__file__).resolve().parent
SCRIPTS = BENCHES.parent / "scripts"

Command = list[str | Path]


class Failure(Exception):
    """A work gave no figures that can be trusted."""


@dataclass
class Workspace:
    target: Path
    binary: Path
    folder: Path
    scratch: Path
    rows: int
    cores: list[int]

    def run(self, command: Command, cwd: Path | None = None) -> str:
        own = {"PYTHONPATH": str(BENCHES), "ALLUVIUM_CACHE_DIR": str(self.folder / "cache")}
        inherited = {key: value for key, value in os.environ.items() if key != "ALLUVIUM_THREADS"}
        try:
            return subprocess.check_output(
                command,
                cwd=cwd or self.scratch,
                env=inherited | own,
                stderr=subprocess.PIPE,
                text=True,
            )
        except subprocess.CalledProcessError as error:
            said = (error.stdout + error.stderr)[-4000:]
            raise Failure(f"{' '.join(map(str, command))} failed:\n{said}") from error

    @cached_property
    def python(self) -> Path:
        venv = self.target / "bench-venv"
        self.run([SCRIPTS / "setup-python.sh", venv, BENCHES / "requirements.txt"])
        return venv / "bin" / "python"

    def module(self, name: str, *arguments: str | Path) -> Command:
        """The command for a module of this folder, in the peers' environment."""
        return [self.python, "-m", name, *arguments]

    def ask(self, name: str, *arguments: str | Path) -> Any:
        return json.loads(self.run(self.module(name, *arguments)))

    def jars(self, tool: str) -> Path:
        self.run([SCRIPTS / f"{tool}.sh", "install", self.target / tool])
        return self.target / tool

    def input(self, name: str, rows: int | None = None, source: Path | None = None) -> Path:
        """Generates an input, or converts `source` to it."""
        rows = rows or self.rows
        path = self.folder / "data" / str(rows) / name
        if not path.exists():
            path.parent.mkdir(parents=True, exist_ok=True)
            self.run(self.module("data", source or name, str(rows), self.scratch / name))
            (self.scratch / name).rename(path)
        # So that the first tool finds it in the page cache, as the others do.
        for file in path.iterdir() if path.is_dir() else [path]:
            with file.open("rb") as content:
                while content.read(2**20):
                    pass
        return path

    def plugin(self, name: str, column: str, config: dict[str, Any]) -> dict[str, Any]:
        """A plugin's entry in the config, granted one column. It is compiled here."""
        path = self.python_plugin if name == "python" else self.target / "plugins" / f"{name}.wasm"
        self.run([self.binary, "plugin", "inspect", path])
        return {"use": str(path), "columns": [column], "config": config}

    @cached_property
    def python_plugin(self) -> Path:
        project, built = self.scratch / "hide", self.scratch / "hide.wasm"
        self.run([self.binary, "plugin", "new", project, "--lang", "python"])
        shutil.copy(BENCHES / "python_plugin" / "plugin.py", project)
        self.run([self.binary, "plugin", "build", project, "-o", built])
        return built

    @contextmanager
    def broker(self) -> Iterator[str]:
        """Yields the address of a broker that has the events in a topic."""
        source, data, port = self.input("events.jsonl"), self.scratch / "broker", free_port()
        start = [SCRIPTS / "kafka.sh", "start", self.jars("kafka"), data, port, free_port()]
        # Leaving the block closes the script's standard input, which ends the broker.
        with subprocess.Popen([str(part) for part in start], stdin=subprocess.PIPE):
            wait_for(port)
            self.run(self.module("produce", f"127.0.0.1:{port}", source))
            yield f"127.0.0.1:{port}"
        shutil.rmtree(data)


def wait_for(port: int) -> None:
    for _ in range(600):
        with socket.socket() as probe:
            if probe.connect_ex(("127.0.0.1", port)) == 0:
                return
        time.sleep(0.2)
    raise Failure("the broker did not start")
