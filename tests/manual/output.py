"""Compares what a command printed with what the page shows."""

import re

ANYTHING = "..."

# What differs from run to run. The examples' own data is dated 2025, so its times are compared.
MASKS = [
    (r"\b(?!2025)2\d{3}-\d\d-\d\d[T ]\d\d:\d\d(:\d\d(\.\d+)?(Z|\+00:00)?| UTC)", "<time>"),
    (r"\b[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}\b", "<id>"),
    (r"\b[0-9a-f]{12}\b|\b[0-9a-f]{64}\b", "<digest>"),
    (r"\b\d+(\.\d+)? ?(ms|s)\b", "<duration>"),
    (r"\b\d+(\.\d+)? ([KMG]i?)?B\b", "<size>"),
    # A masked value changes the width of its column in a table.
    (r"^\+[-=+]+\+$", "<border>"),
    (r"(?<=\S) +", " "),
]


def masked(line: str) -> str:
    for pattern, replacement in MASKS:
        line = re.sub(pattern, replacement, line)
    return line.rstrip()


def line_pattern(line: str) -> str:
    return ".*".join(map(re.escape, masked(line).split(ANYTHING))) + "\n"


def matches(shown: list[str], printed: list[str]) -> bool:
    pattern = "".join(r"(?:.*\n)*" if line == ANYTHING else line_pattern(line) for line in shown)
    return re.fullmatch(pattern, "".join(masked(line) + "\n" for line in printed)) is not None
