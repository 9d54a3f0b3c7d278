"""What a commit of 1,000 scattered keys costs a following dataset, on a table and on one ten times
as large. Both have deletion vectors.

Usage: following.py TARGET [ROWS], the target folder with the release binary, and the rows of the
smaller table (2,000,000). It needs the packages of requirements.txt.
"""

import statistics
import subprocess
import sys
import tempfile
import time
from itertools import pairwise
from pathlib import Path

import data
from duck import connect, quoted
from process import configure, log_entry

COMMITS = 60
KEYS = 1000


def measure(binary: Path, project: Path, rows: int) -> tuple[float, float, float]:
    """The milliseconds of the first commit and of the median one, and the peak MiB."""
    (project / "in").mkdir()
    data.copy(data.events(f"FROM range({rows})"), project / "in" / "0.parquet", ".parquet")
    properties = {"delta.enableDeletionVectors": "true"}
    table = {"path": "table", "mode": "upsert", "keys": ["seq"], "properties": properties}
    configure(project, source={"files": "in", "settle": "0s"}, table=table)
    subprocess.run([binary, "run"], cwd=project, check=True)
    stride = rows // KEYS
    for revision in range(1, COMMITS + 1):
        keys = f"SELECT range * {stride} + (hash(range, {revision}) % {stride})::BIGINT"
        changes = data.events(f"{keys} FROM range({KEYS})", revision)
        data.copy(changes, project / f"{revision}.parquet", ".parquet")
    first = len(list((project / "table" / "_delta_log").glob("*.json")))
    configure(
        project, source={"files": "in", "settle": "0s"}, table=table, batch={"max_rows": KEYS}
    )
    for revision in range(1, COMMITS + 1):
        (project / f"{revision}.parquet").rename(project / "in" / f"{revision:03}.parquet")
    started = time.time()
    with subprocess.Popen([binary, "run", "--follow"], cwd=project) as host:
        while not log_entry(project, first + COMMITS - 1).exists():
            if host.poll() is not None:
                raise SystemExit("the run failed")
            time.sleep(0.1)
        status = Path(f"/proc/{host.pid}/status").read_text()
        host.terminate()
    check(project, rows)
    ends = [log_entry(project, first + nth).stat().st_mtime for nth in range(COMMITS)]
    median = statistics.median(later - earlier for earlier, later in pairwise(ends))
    peak = int(status.split("VmHWM:")[1].split()[0]) / 1024
    return (ends[0] - started) * 1000, median * 1000, peak


def check(project: Path, rows: int) -> None:
    table, last = quoted(project / "table"), quoted(project / "in" / f"{COMMITS:03}.parquet")
    query = f"""SELECT count(*), count(DISTINCT seq), count(*) FILTER (id IN (SELECT id FROM {last}))
        FROM delta_scan({table})"""
    if connect(delta=True).execute(query).fetchone() != (rows, rows, KEYS):
        raise SystemExit("the table is wrong")


def main(target: Path, rows: int) -> None:
    print(
        "| Rows | First commit (ms) | Median commit (ms) | Peak memory (MiB) |\n|---|---|---|---|"
    )
    for count in (rows, 10 * rows):
        with tempfile.TemporaryDirectory(dir=target) as folder:
            first, median, peak = measure(target / "release" / "alluvium", Path(folder), count)
        print(f"| {count:,} | {first:,.0f} | {median:.1f} | {peak:.0f} |", flush=True)


if __name__ == "__main__":
    main(Path(sys.argv[1]).resolve(), int(sys.argv[2]) if sys.argv[2:] else 2_000_000)
