"""What each work must reach, and whether its figures do."""

from collections.abc import Iterator
from typing import NamedTuple

from record import Record
from works import BASELINE, LIMIT, OURS, SNAPPY, SPARK, WORKS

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
    elif LIMIT in others:
        peers = [other for other in others if not record.results[other].ours]
        fastest = min(peers, key=ratio)
        yield faster(fastest, 1.6 if name == "parquet" else 2)
        yield from footprint(title, record, fastest, peers)
    elif name == "kafka":
        best = min(others, key=lambda other: ratio(other, "cpu"))
        times, rate = ratio(best, "cpu"), rows / subject.median("cpu")
        measured = f"{times:.2f} times the rows a CPU-second ({rate:,.0f})"
        yield Verdict(title, best, measured, "9 times", times >= 9)
    elif name == "chain":
        extra = 1 / ratio(BASELINE) - 1
        yield Verdict(title, "one plugin", f"{extra:+.1%} time", "at most +12%", extra <= 0.12)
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
        yield Verdict(title, usual, f"{times:.2f} times the time", "at most 10.5", times <= 10.5)
        yield Verdict(title, usual, f"{extra:+.1%} memory", "at most +10%", extra <= 0.1)
    elif name == "cores":
        yield faster(BASELINE, 1.8, "one core")
    elif name == "syncing":
        yield Verdict(title, "no syncing", f"{1 / ratio(BASELINE) - 1:+.1%} time", "stated", None)
    elif name == "iceberg":
        extra = 1 / ratio(BASELINE) - 1
        yield Verdict(title, "Delta alone", f"{extra:+.1%} time", "under +5%", extra < 0.05)
    elif name == "query":
        yield faster(others[0], 10)
    else:
        measured = (
            f"{1 / ratio(BASELINE):.2f} times the time, {subject.median('mib'):.0f} MiB, "
            f"{max(sample['files'] for sample in subject.samples):.0f} open files seen"
        )
        yield Verdict(title, "no partitions", measured, "at most twice", ratio(BASELINE) >= 0.5)


def footprint(title: str, record: Record, fastest: str, peers: list[str]) -> Iterator[Verdict]:
    def megabytes(name: str) -> float:
        return record.results[name].median("mib") * MB_A_MIB

    leanest = min(peers, key=megabytes)
    peak, most = megabytes(OURS), max(megabytes(leanest) / 3, 250)
    yield Verdict(title, leanest, f"{peak:.0f} MB", f"at most {most:.0f} MB", peak <= most)
    share = record.results[OURS].size / record.results[fastest].size
    yield Verdict(title, fastest, f"{share:.0%} of its table's size", "at most 100%", share <= 1)
    with_snappy = (name for name in peers if record.results[name].codec == "snappy")
    best = min(with_snappy, key=lambda name: record.results[name].median("wall"))
    times = record.results[best].median("wall") / record.results[SNAPPY].median("wall")
    yield Verdict(title, best, f"{times:.2f} times as fast, both with snappy", "stated", None)
    times = record.results[OURS].median("wall") / record.results[LIMIT].median("wall")
    yield Verdict(title, "the rows from Arrow", f"{times:.2f} times the time", "stated", None)
