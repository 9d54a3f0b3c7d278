"""Runs the binary and watches its memory."""

import json
import os
import subprocess
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any


def configure(project: Path, **dataset: Any) -> None:
    dataset.setdefault("table", {"path": "table"})
    (project / "alluvium.yaml").write_text(json.dumps({"datasets": {"events": dataset}}))


def log_entry(project: Path, version: int) -> Path:
    return project / "table" / "_delta_log" / f"{version:020}.json"


def memory_while_running(binary: Path, project: Path) -> Iterator[float]:
    """Runs the project's dataset, and yields the resident MiB fifty times a second."""
    host = subprocess.Popen([binary, "run"], cwd=project)
    while host.poll() is None:
        pages = int(Path(f"/proc/{host.pid}/statm").read_text().split()[1])
        yield pages * os.sysconf("SC_PAGE_SIZE") / 2**20
        time.sleep(0.02)
    if host.returncode != 0:
        raise SystemExit("the run failed")


def timed(*command: str | Path, cwd: Path) -> tuple[float, str]:
    """The seconds that a command takes, and its output."""
    started = time.perf_counter()
    done = subprocess.run(command, cwd=cwd, check=True, stdout=subprocess.PIPE, text=True)
    return time.perf_counter() - started, done.stdout


def cpu_seconds(pid: int) -> float:
    ticks = Path(f"/proc/{pid}/stat").read_text().split()[13:15]
    return sum(map(int, ticks)) / os.sysconf("SC_CLK_TCK")


def status_figure(pid: int, name: str) -> int:
    """A number from the process's status, such as `Threads`, or `VmRSS` in KiB."""
    return int(Path(f"/proc/{pid}/status").read_text().split(f"\n{name}:")[1].split()[0])
