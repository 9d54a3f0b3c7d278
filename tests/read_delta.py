"""Reads Delta tables with DuckDB and both readers of deltalake, until standard input closes.

Each line in is [table, wants rows, column]. Each line out is {"error"} if a reader fails or two
disagree, and else {"count", "version", "id", "readers", "rows"}. With a column, PyArrow fetches
each row by an equality filter on it, so a statistic or a partition value that hides a row makes it
go missing.
"""

import json
import os
import sys
from pathlib import Path

import pyarrow
import pyarrow.dataset
from deltalake import DeltaTable, QueryBuilder

sys.path.append(str(Path(__file__).parents[1] / "benches"))
from duck import connect, quoted

KNOWN_TO_PYARROW = {"timestampNtz"}
KNOWN_TO_SQL = KNOWN_TO_PYARROW | {"columnMapping", "deletionVectors", "v2Checkpoint"}


def through_filters(dataset, column):
    field, values = pyarrow.dataset.field(column), dataset.to_table()[column].unique()
    filters = [field == value if value.is_valid else field.is_null() for value in values]
    parts = [dataset.to_table(filter=test) for test in filters]
    return pyarrow.concat_tables(parts or [dataset.to_table()])


def read(duckdb, path, wants_rows, column):
    table, found = DeltaTable(path), {}
    protocol = table.protocol()
    features = set(protocol.reader_features or [])
    features |= {"columnMapping"} if protocol.min_reader_version == 2 else set()
    if features <= KNOWN_TO_PYARROW:
        dataset = table.to_pyarrow_dataset()
        found["PyArrow"] = through_filters(dataset, column) if column else dataset.to_table()
    if features <= KNOWN_TO_SQL:
        result = QueryBuilder().register("t", table).execute("SELECT * FROM t")
        found["SQL"] = pyarrow.table(result.read_all())
    texts = {name: as_texts(duckdb.from_arrow(numbered(rows))) for name, rows in found.items()}
    if not misleads_duckdb(table):
        scan = duckdb.sql(f"FROM delta_scan({quoted(path)})")
        names = ", ".join(f"#{n + 1} AS c{n}" for n in range(len(scan.columns)))
        texts["DuckDB"] = as_texts(scan.select(names))
    (first, expected), *others = texts.items()
    for name, rows in others:
        if rows != expected:
            odd = sorted(set(rows) ^ set(expected))[:4]
            raise ValueError(f"{first} has {len(expected)} rows, and {name} {len(rows)}: {odd}")
    return {
        "count": len(expected),
        "version": table.version(),
        "id": table.metadata().id,
        "readers": list(texts),
        "rows": found[first].to_pylist() if wants_rows else None,
    }


def misleads_duckdb(table):
    """With column mapping it reads partition columns by their position, whoever wrote them."""
    metadata, names = table.metadata(), [field.name for field in table.schema().fields]
    is_mapped = metadata.configuration.get("delta.columnMapping.mode", "none") != "none"
    return is_mapped and names[: len(metadata.partition_columns)] != metadata.partition_columns


def numbered(rows):
    return rows.rename_columns([f"c{n}" for n in range(rows.num_columns)])


def as_texts(relation):
    """Python's own types could not hold every date."""
    return relation.query("t", "SELECT t::VARCHAR FROM t ORDER BY 1").fetchall()


def main():
    duckdb = connect(delta=True)
    print("{}", flush=True)
    for line in sys.stdin:
        try:
            answer = read(duckdb, *json.loads(line))
        except BaseException as error:  # noqa: BLE001 - a panic in deltalake is no Exception
            answer = {"error": repr(error)[:1500]}
        print(json.dumps(answer, default=str), flush=True)


if __name__ == "__main__":
    main()
    # Arrow's threads can abort the interpreter while it shuts down.
    os._exit(0)
