"""The figures as Markdown, for docs/reference/performance.md."""

import textwrap
from collections.abc import Iterable, Sequence

from record import Record
from targets import verdicts
from works import WORKS


def paragraph(text: str) -> str:
    return textwrap.fill(text, 100, break_on_hyphens=False)


def table(head: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    first, *rest = (f"| {' | '.join(row)} |" for row in [head, *rows])
    return "\n".join([first, "|---" * len(head) + "|", *rest])


def is_mixed(record: Record) -> bool:
    return any(result.carried_over for result in record.results.values())


def section(name: str, record: Record) -> str:
    head = ["Tool", "Wall (s)", "CPU (s)", "Peak memory (MiB)", "Table (MB)", "Codec"]
    rows = (
        [
            tool,
            f"{result.median('wall'):.{3 if name.startswith('query') else 2}f}",
            f"{result.median('cpu'):.2f}",
            f"{result.median('mib'):,.0f}",
            f"{result.size / 1e6:,.0f}" if result.size else "",
            result.codec,
        ]
        for tool, result in record.results.items()
    )
    method = WORKS[name].method
    if is_mixed(record):
        method += " **The peers' figures are from an earlier run, not taken in turn with ours.**"
    return f"### {WORKS[name].title}\n\n{paragraph(method)}\n\n{table(head, rows)}\n"


def summary(records: dict[str, Record], rows: int) -> str:
    words = {True: "met", False: "**not met**", None: ""}
    lines = (
        [*verdict[:-1], words[verdict.met]]
        for name, record in records.items()
        for verdict in verdicts(name, record, rows)
    )
    parts = [table(["Work", "Against", "Measured", "Target", "Verdict"], lines)]
    if mixed := [f"`{name}`" for name, record in records.items() if is_mixed(record)]:
        parts.append(
            paragraph(f"**With the peers' figures of an earlier run:** {', '.join(mixed)}.")
        )
    return "\n\n".join(parts) + "\n"


def setting(records: dict[str, Record], rows: int) -> str:
    def distinct(values: Iterable[object], separator: str) -> str:
        return separator.join(dict.fromkeys(map(str, values)))

    saved = records.values()
    runs = distinct((len(one.samples) for each in saved for one in each.results.values()), " or ")
    return paragraph(
        f"Measured on {distinct((each.hardware for each in saved), '; and on ')}, with {rows:,} "
        f"events. Figures are medians (runs: {runs}), with the tools in turn on the same cores, "
        "inputs in the page cache and plugins compiled. Wall is from a command's start to its "
        "exit; CPU and resident memory include its child processes. Each tool's first table is "
        "checked against the generator's rows and types. "
        f"Versions: {distinct((version for each in saved for version in each.versions), ', ')}."
    )
