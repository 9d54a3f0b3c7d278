"""Compares Alluvium with other tools, and prints the tables of docs/reference/performance.md."""

import argparse
import os
import sys
import tempfile
from dataclasses import replace
from pathlib import Path

import report
from contest import contest
from record import Record, hardware, versions
from works import WORKS
from workspace import Failure, Workspace

CORES = 2


def arguments() -> argparse.Namespace:
    def path(text: str) -> Path:
        return Path(text).resolve()

    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("target", type=path, help="cargo's target folder, with the release binary and plugins")
    add("--only", nargs="+", choices=WORKS, metavar="ROW", help=f"of: {', '.join(WORKS)}")
    add("--runs", type=int, default=5, help="runs of each tool (5)")
    add("--rows", type=int, default=2_000_000, help="events (2,000,000)")
    add("--work", type=path, help="the folder for inputs and figures (TARGET/bench)")
    add("--binary", type=path, help="instead of TARGET/release/alluvium")
    add("--ours-only", action="store_true", help="keep the saved figures of the peers")
    add("--report", action="store_true", help="print the saved figures, and measure nothing")
    options = parser.parse_args()
    options.work = options.work or options.target / "bench"
    options.binary = options.binary or options.target / "release" / "alluvium"
    if options.runs < 1 or options.rows < 10_000:
        parser.error("it takes at least one run and 10,000 rows")
    if not options.report and not options.binary.is_file():
        parser.error(f"there is no {options.binary}; `make release` builds it")
    return options


def measure(space: Workspace, name: str, runs: int, ours_only: bool, saved: Path) -> Record:
    with WORKS[name].entrants(space) as entrants:
        results = contest(space, [each for each in entrants if each.ours or not ours_only], runs)
    record = Record(results, hardware(space.cores), versions(space))
    if ours_only and saved.exists():
        earlier = Record.read(saved)
        for tool, result in earlier.results.items():
            if not result.ours:
                results[tool] = replace(result, carried_over=True)
                record.versions[1:] = earlier.versions[1:]
    first, *others = results.values()
    if any(other.answer != first.answer for other in others):
        raise Failure("the answers differ")
    return record


def measure_all(options: argparse.Namespace, saved: dict[str, Path]) -> list[str]:
    """Saves and prints each work when it is done, and gives the names of those that failed."""
    cores = sorted(os.sched_getaffinity(0))[:CORES]
    if len(cores) < CORES:
        raise SystemExit(f"the comparison needs {CORES} cores")
    # The broker inherits this.
    os.sched_setaffinity(0, cores)
    options.work.mkdir(parents=True, exist_ok=True)
    failed = []
    with tempfile.TemporaryDirectory(prefix="scratch-", dir=options.work) as scratch:
        space = Workspace(
            options.target, options.binary, options.work, Path(scratch), options.rows, cores
        )
        for name in options.only or WORKS:
            print(f"Measuring {name}.", file=sys.stderr)
            try:
                record = measure(space, name, options.runs, options.ours_only, saved[name])
            except Failure as failure:
                print(f"{name}: {failure}", file=sys.stderr)
                failed.append(name)
            else:
                record.save(saved[name])
                print(report.section(name, record), flush=True)
    return failed


def main(options: argparse.Namespace) -> None:
    saved = {name: options.work / "results" / str(options.rows) / f"{name}.json" for name in WORKS}
    failed = [] if options.report else measure_all(options, saved)
    shown = [name for name in options.only or WORKS if name not in failed]
    records = {name: Record.read(saved[name]) for name in shown if saved[name].exists()}
    if options.report:
        for name, record in records.items():
            print(report.section(name, record))
    if records:
        print("### Summary\n")
        print(report.summary(records, options.rows))
        print(report.setting(records, options.rows))
    if missing := [name for name in options.only or WORKS if name not in records]:
        raise SystemExit(f"No figures for: {', '.join(missing)}.")


if __name__ == "__main__":
    main(arguments())
