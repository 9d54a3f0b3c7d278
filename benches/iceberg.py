"""What the Iceberg metadata adds to a one-row commit, on a table of 100 files and one of 10,000.

Usage: iceberg.py TARGET [FILES], the target folder with the release binary in it, and the files of
the larger table (10,000).
"""

import json
import sys
import tempfile
from pathlib import Path
from statistics import median

from process import configure, timed

FEW_FILES = 100
# Enough to take in several merges of manifests, which the mean shows and the median does not.
RUNS = 64


def commit(binary: Path, project: Path, name: str, shards: range) -> float:
    """The milliseconds of a run that adds a file to each of these partitions."""
    rows = (json.dumps({"shard": n, "id": n, "page": f"/{name}/{n}"}) + "\n" for n in shards)
    (project / "in" / f"{name}.jsonl").write_text("".join(rows))
    seconds, summary = timed(binary, "run", "--json", cwd=project)
    if json.loads(summary)["written"] != len(shards):
        raise SystemExit(f"the run did not write its rows: {summary}")
    return seconds * 1000


def create(binary: Path, project: Path, files: int, *, iceberg: bool) -> Path:
    (project / "in").mkdir(parents=True)
    table = {"path": "table", "partition_by": ["shard"], "iceberg": iceberg}
    configure(project, source={"files": "in"}, table=table)
    commit(binary, project, "first", range(files))
    return project


def check_current(binary: Path, project: Path) -> None:
    """A run succeeds even if its update fails, and would then look fast."""
    standing = json.loads(timed(binary, "status", "--json", cwd=project)[1])["iceberg"]
    if standing["state"] != "current":
        raise SystemExit(f"the Iceberg metadata is not current: {standing}")


def measure(binary: Path, folder: Path, files: int) -> list[float]:
    plain = create(binary, folder / "plain", files, iceberg=False)
    mirrored = create(binary, folder / "mirrored", files, iceberg=True)
    off, on = [], []
    # In turns, so that the machine's drift affects both alike.
    for run in range(RUNS):
        off.append(commit(binary, plain, str(run), range(1)))
        on.append(commit(binary, mirrored, str(run), range(1)))
    check_current(binary, mirrored)
    return [median(off), median(on), median(on) - median(off), (sum(on) - sum(off)) / RUNS]


def main(target: Path, many_files: int) -> None:
    print("| Files | Median without (ms) | Median with (ms) | Added (ms) | Mean added (ms) |")
    print("|---|---|---|---|---|")
    rows = []
    for files in (FEW_FILES, many_files):
        with tempfile.TemporaryDirectory(dir=target) as folder:
            rows.append(measure(target / "release" / "alluvium", Path(folder), files))
        print(f"| {files:,} | {' | '.join(f'{figure:.1f}' for figure in rows[-1])} |", flush=True)
    ratios = (f"{many / few:.2f}" for few, many in zip(*rows, strict=True))
    print(f"| Ratio | {' | '.join(ratios)} |")


if __name__ == "__main__":
    main(Path(sys.argv[1]).resolve(), int(sys.argv[2]) if sys.argv[2:] else 10_000)
