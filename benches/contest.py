"""Runs the tools of one work in turn, checks what each yields, and takes the medians."""

import json
import os
import shutil
import statistics
import sys
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from workspace import BENCHES, Command, Failure, Workspace


@dataclass
class Entrant:
    """A command that writes `table` in its working folder, or with no `shape` answers a query."""

    name: str
    command: Command
    shape: str | None  # What digest.py expects of the table.
    ours: bool = False
    config: dict[str, Any] | None = None
    base: Path | None = None  # The table to start from.
    rows: int | None = None
    cores: int | None = None
    open_files: int = 0


@dataclass
class Result:
    ours: bool
    samples: list[dict[str, float]] = field(default_factory=list)
    codec: str = ""
    size: int = 0
    base_size: int = 0
    answer: Any = None
    carried_over: bool = False

    def median(self, figure: str) -> float:
        return statistics.median(sample[figure] for sample in self.samples)


def prepare(entrant: Entrant, folder: Path) -> None:
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir()
    if entrant.config:
        (folder / "alluvium.yaml").write_text(json.dumps({"datasets": {"events": entrant.config}}))
    if entrant.base:
        shutil.copytree(entrant.base, folder / "table")


def load(space: Workspace, entrant: Entrant, name: str) -> Path:
    """The table that an entrant writes, outside any timing."""
    prepare(entrant, space.scratch / name)
    space.run(entrant.command, cwd=space.scratch / name)
    return space.scratch / name / "table"


def run_once(space: Workspace, entrant: Entrant, folder: Path, result: Result) -> None:
    prepare(entrant, folder)
    # So that no run pays for writing out the files of the one before.
    os.sync()
    cores = ",".join(map(str, space.cores[: entrant.cores]))
    measure: Command = [sys.executable, "-S", BENCHES / "measure.py", "figures.json"]
    output = space.run([*measure, cores, str(entrant.open_files), *entrant.command], cwd=folder)
    figures = json.loads((folder / "figures.json").read_text())
    if entrant.shape is None:
        reply = json.loads(output)
        figures["wall"], result.answer = reply["seconds"], reply["answer"]
    result.samples.append(figures)


def contest(space: Workspace, entrants: list[Entrant], runs: int) -> dict[str, Result]:
    folder = space.scratch / "run"
    results = {entrant.name: Result(entrant.ours) for entrant in entrants}
    wanted = {(each.shape, each.rows or space.rows) for each in entrants if each.shape}
    expected = {(shape, rows): space.ask("digest", shape, str(rows)) for shape, rows in wanted}
    for run in range(runs):
        for entrant in entrants:
            result = results[entrant.name]
            run_once(space, entrant, folder, result)
            print(f"  {entrant.name}: {result.samples[-1]['wall']:.2f} s", file=sys.stderr)
            if entrant.shape and run == 0:
                table = space.ask("digest", "table", folder / "table")
                result.codec, result.size = table["codec"], table["size"]
                before = entrant.base.rglob("*") if entrant.base else []
                result.base_size = sum(file.stat().st_size for file in before if file.is_file())
                right = expected[entrant.shape, entrant.rows or space.rows]
                if wrong := sorted({key for key, _ in right.items() ^ table["digest"].items()}):
                    raise Failure(f"the table of {entrant.name} differs in: {', '.join(wrong)}")
    return results
