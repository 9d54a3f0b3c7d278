"""Filters skip the files that they can, and never one that has a matching row."""

from contextlib import contextmanager
from pathlib import Path

import pyarrow.parquet
import pytest
from project import Project
from pyiceberg.expressions import EqualTo, GreaterThanOrEqual, IsNaN, IsNull, LessThanOrEqual
from readers import agreed_rows, duckdb_rows, mirror, pyiceberg_rows

TOP = chr(0x10FFFF)
# Each type has three files of two values.
EDGES = {
    "string": ["a" * 200 + "b", "a" * 200 + "y", "é" * 99, "😀" * 70, TOP * 80, TOP * 80 + "z"],
    "double": [-1.5, "NaN", "NaN", "NaN", -0.0, 1e300],
    "float": ["NaN", 0.5, -2.25, -0.5, 1024.0, None],
    "decimal(5,2)": ["-999.99", "-1.29", "-1.28", "1.27", "1.28", "999.99"],
    "decimal(18,4)": ["-99999999999999.9999", "-0.0001", "0", "3.2768", None, None],
    "decimal(38,10)": ["-" + "9" * 28, "-0.0000000129", "-0.0000000001", "1", "2", "9" * 28],
    "timestamp": [
        "1969-12-31T23:59:59.999999+00:00",
        "1900-01-01T00:00:00.000001+00:00",
        "2024-01-31T09:00:00.000001+00:00",
        "2024-01-31T09:00:00.000999+00:00",
        "9999-12-31T23:59:59.999999+00:00",
        None,
    ],
    "timestamp_ntz": ["1969-12-31T23:59:59.999999", None, "2024-01-31T09:00:00.000999"] * 2,
    "date": ["0001-01-01", "1969-12-31", "1970-01-01", "2024-02-29", "9999-12-31", None],
    "long": [-(2**63), -1, 0, 2**53 + 1, 2**63 - 1, None],
    "byte": [-128, -1, 0, 1, 127, None],
    "boolean": [False, False, True, True, True, False],
}
COLUMNS = {kind: f"c{place}" for place, kind in enumerate(EDGES)}


def ids(rows):
    return sorted(row["id"] for row in rows)


@contextmanager
def hidden(files):
    """A reader that opens one of these files meanwhile fails."""
    moved = {file.rename(file.with_suffix(".hidden")): file for file in files}
    try:
        yield
    finally:
        for away, file in moved.items():
            away.rename(file)


@pytest.fixture(scope="module")
def ranges(tmp_path_factory):
    """Six files: three ranges of ids in each of two regions."""
    project = Project(tmp_path_factory.mktemp("ranges"))
    project.configure({"price": "decimal(6,2)"}, partition_by=["region"])
    for first in [0, 10, 20]:
        project.feed(
            {
                "id": key,
                "region": ["north", "south"][key % 2],
                "name": f"name {key:02}",
                "price": -key,
                "device": {"screen": {"width": 100 + key}},
                "note": "early" if first == 0 else None,
            }
            for key in range(first, first + 10)
        )
    return project.table


@pytest.mark.parametrize(
    ("condition", "files", "expected"),
    [
        ("region = 'north'", 3, range(0, 30, 2)),
        ("region = 'west'", 0, []),
        ("id >= 20", 2, range(20, 30)),
        ("id > 29", 0, []),
        ("id = 13 AND region = 'south'", 1, [13]),
        ("name < 'name 10'", 2, range(10)),
        ("price < -28.50", 1, [29]),
        ("device.screen.width >= 120", 2, range(20, 30)),
        ("note IS NOT NULL", 2, range(10)),
    ],
)
def test_a_filter_reads_only_the_files_that_it_must(ranges, condition, files, expected):
    planned = mirror(ranges).scan(row_filter=condition).plan_files()
    assert len(planned) == files
    with hidden({*ranges.rglob("*.parquet")} - {Path(task.file.file_path) for task in planned}):
        assert ids(pyiceberg_rows(ranges, row_filter=condition)) == list(expected)
        assert ids(duckdb_rows(ranges, condition)) == list(expected)


@pytest.fixture(scope="module")
def edges(tmp_path_factory):
    project = Project(tmp_path_factory.mktemp("edges"))
    project.configure({name: kind for kind, name in COLUMNS.items()})
    for first in [0, 2, 4]:
        project.feed(
            {"id": key} | {COLUMNS[kind]: values[key] for kind, values in EDGES.items()}
            for key in [first, first + 1]
        )
    assert len(agreed_rows(project.table)) == 6
    return project.table


@pytest.mark.parametrize("kind", EDGES)
def test_bounds_never_hide_a_row(edges, kind):
    table, name = mirror(edges), COLUMNS[kind]
    file_of = {
        key: task.file.file_path
        for task in table.scan().plan_files()
        for key in pyarrow.parquet.read_table(task.file.file_path)["id"].to_pylist()
    }
    stored = {row["id"]: row[name] for row in table.scan().to_arrow().to_pylist()}
    for key, value in enumerate(EDGES[kind]):
        if value is None:
            conditions, sql = [IsNull(name)], "IS NULL"
        elif value == "NaN":
            conditions, sql = [IsNaN(name)], "= 'NaN'"
        else:
            literal = stored[key] if kind.startswith("decimal") else value
            conditions = [
                it(name, literal) for it in [EqualTo, LessThanOrEqual, GreaterThanOrEqual]
            ]
            sql = f"= '{value}'"
        for condition in conditions:
            planned = table.scan(row_filter=condition).plan_files()
            assert file_of[key] in [task.file.file_path for task in planned], condition
        assert key in ids(duckdb_rows(edges, f"{name} {sql}")), sql
