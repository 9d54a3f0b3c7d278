"""Where the binary and the datasets are, and short calls of that binary."""

import json
import os
import shutil
import subprocess
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from .errors import AlluviumError, UsageError, from_exit

# Less than the 30 seconds that Airflow gives a DAG file, so that the error is ours.
LISTING_SECONDS = 25


@dataclass(frozen=True)
class Dataset:
    """A line of `alluvium dataset list --json`."""

    name: str
    source: str
    table: str
    reads: tuple[str, ...]
    can_backfill: bool
    paused: bool


@dataclass(frozen=True, kw_only=True)
class Project:
    """How to call Alluvium. With no arguments: ./alluvium.yaml and the binary on the PATH."""

    config: str | Path | None = None
    """The path of alluvium.yaml."""
    registered: bool = False
    """Take the datasets from the registry instead."""
    registry: str | Path | None = field(default=None, repr=False)
    """The registry's URL or path, if it is not ALLUVIUM_REGISTRY or the default."""
    folder: str | Path | None = None
    """The working folder, at which relative paths start."""
    binary: str | Path | None = None
    """The default is ALLUVIUM_BINARY, else `alluvium` on the PATH."""
    env: Mapping[str, str] = field(default_factory=dict, repr=False)
    """Added to this process's environment."""

    def __post_init__(self) -> None:
        if self.config and self.registered:
            raise UsageError("Project: give `config` or `registered=True`, not both")

    def executable(self) -> Path:
        wanted = self.binary or os.environ.get("ALLUVIUM_BINARY") or "alluvium"
        if not (found := shutil.which(wanted)):
            raise UsageError(
                f"`{wanted}` is not an executable on this host. Put alluvium on the PATH, set "
                "ALLUVIUM_BINARY, or give Project(binary=...)"
            )
        return Path(found).absolute()

    def locate(self, path: str | Path) -> str:
        """A URL as it is, or a path that holds in any working folder."""
        return str(path) if "://" in str(path) else os.path.abspath(Path(self.folder or "", path))

    def start(
        self, arguments: Sequence[str], stdin: int = subprocess.PIPE, stdout: int = subprocess.PIPE
    ) -> subprocess.Popen[bytes]:
        """Starts a command, with a pipe for its standard error."""
        if self.folder and not Path(self.folder).is_dir():
            raise UsageError(
                f"{self.folder} is no folder on this host. Correct Project(folder=...)"
            )
        flags = [f"--file={self.config}"] if self.config else []
        flags += ["--registered"] if self.registered else []
        # Not a flag, because any user of the host can see those, and a URL may hold a password.
        registry = {"ALLUVIUM_REGISTRY": str(self.registry)} if self.registry else {}
        return subprocess.Popen(
            [self.executable(), *flags, *arguments],
            cwd=self.folder,
            env={**os.environ, **self.env, **registry},
            stdin=stdin,
            stdout=stdout,
            stderr=subprocess.PIPE,
            # Airflow signals a task's whole group too, and a second signal skips the commit.
            process_group=0,
        )

    def call(
        self, arguments: Sequence[str], stdin: bytes = b"", timeout: float | None = None
    ) -> bytes:
        """Runs a command and returns its output, or raises the error of its exit code."""
        with self.start(arguments) as process:
            try:
                output, errors = process.communicate(stdin, timeout)
            except subprocess.TimeoutExpired:
                raise AlluviumError(
                    f"`alluvium {' '.join(arguments)}` did not end in {timeout} seconds. Run it "
                    "on this host to see what it waits for"
                ) from None
            finally:
                process.kill()
        if process.returncode:
            raise from_exit(process.returncode, errors.decode(errors="replace"))
        return output

    def datasets(self) -> list[Dataset]:
        lines = self.call(["dataset", "list", "--json"], timeout=LISTING_SECONDS).splitlines()
        return [
            Dataset(
                name=line["name"],
                source=line["source"],
                table=self.locate(line["table"]),
                reads=tuple(line["reads"]),
                can_backfill=line["can_backfill"],
                paused=line["paused"],
            )
            for line in map(json.loads, lines)
        ]
