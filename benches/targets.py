"""What each work must reach, and whether its figures do."""

from collections.abc import Iterator
from typing import NamedTuple

from record import Record
from works import BASELINE, OURS, SPARK, WORKS

MB_A_MIB = 2**20 / 1e6


class Verdict(NamedTuple):
    work: str
    against: str
    measured: str
    target: str
    met: bool | None  # None if the figure is only stated.


def verdicts(name: str, record: Record, rows: int) -> Iterator[Verdict]:
    title = WORKS[name].title
    first, *others = record.results
    subject = record.results[first]

    def ratio(other: str, figure: str = "wall") -> float:
        return record.results[other].median(figure) / subject.median(figure)

    def faster(other: str, times: float, against: str = "") -> Verdict:
        measured = f"{ratio(other):.2f} times as fast"
        target = "level" if times == 1 else f"{times} times"
        return Verdict(title, against or other, measured, target, ratio(other) >= times)

    if name == "startup":
        wall = subject.median("wall")
        yield Verdict(title, "", f"{wall:.2f} s", "under 0.5 s", wall < 0.5)
    elif not others:
        yield Verdict(title, "no peer is measured yet", "", "", None)
    elif name in ("json", "csv", "parquet"):
        fastest = min((other for other in others if other != SPARK), key=ratio)
        yield faster(fastest, {"json": 2, "csv": 1.5, "parquet": 1}[name])
        yield faster(SPARK, 5)
        if name == "json":
            yield from footprint(record, fastest)
    elif name == "kafka":
        best = min(others, key=lambda other: ratio(other, "cpu"))
        times, rate = ratio(best, "cpu"), rows / subject.median("cpu")
        measured = f"{times:.2f} times the rows a CPU-second ({rate:,.0f})"
        yield Verdict(title, best, measured, "3 times", times >= 3)
    elif name == "chain":
        extra = 1 / ratio(BASELINE) - 1
        yield Verdict(title, "no plugin", f"{extra:+.1%} time", "at most +15%", extra <= 0.15)
    elif name == "python":
        yield faster(SPARK, 3, "a PySpark UDF")
    elif name == "upsert-vectors":
        yield faster(others[0], 8)
        written = subject.size / subject.base_size - 1
        yield Verdict(title, "the table", f"{written:.1%} written", "under 5%", written < 0.05)
    elif name == "query-vectors":
        extra = 1 / ratio(others[0]) - 1
        yield Verdict(title, "no vectors", f"{extra:+.0%} time", "stated", None)
    elif name.startswith("upsert"):
        yield faster(others[0], 2)
        share = 1 / ratio(others[0], "mib")
        yield Verdict(title, others[0], f"{share:.0%} of the memory", "at most 50%", share <= 0.5)
    elif name == "scale":
        times, extra = 1 / ratio(BASELINE), 1 / ratio(BASELINE, "mib") - 1
        usual = "the usual input"
        yield Verdict(title, usual, f"{times:.2f} times the time", "at most 11 times", times <= 11)
        yield Verdict(title, usual, f"{extra:+.1%} memory", "at most +20%", extra <= 0.2)
    elif name == "cores":
        yield faster(BASELINE, 1.8, "one core")
    elif name == "syncing":
        yield Verdict(title, "no syncing", f"{1 / ratio(BASELINE) - 1:+.1%} time", "stated", None)
    elif name == "query":
        yield faster(others[0], 10)
    else:
        measured = (
            f"{1 / ratio(BASELINE):.2f} times the time, {subject.median('mib'):.0f} MiB, "
            f"{max(sample['files'] for sample in subject.samples):.0f} open files seen"
        )
        yield Verdict(title, "one file, no partitions", measured, "stated", None)


def footprint(record: Record, fastest: str) -> Iterator[Verdict]:
    peak, theirs = (record.results[name].median("mib") * MB_A_MIB for name in (OURS, fastest))
    against = f"{fastest}: {theirs:,.0f} MB"
    yield Verdict("Peak memory on JSON", against, f"{peak:.0f} MB", "under 400 MB", peak < 400)
    share = record.results[OURS].size / record.json_size
    yield Verdict("The table's size", "the JSON", f"{share:.1%}", "at most 25%", share <= 0.25)
