"""PyArrow with deltalake. Usage: streamed|whole SOURCE TABLE"""

import os
import sys
from importlib import import_module
from typing import Any

import pyarrow as pa
from deltalake import write_deltalake
from pyarrow import compute, csv, json, parquet

from input_types import BOOLEAN, DOUBLE, LONG, TEXT, TIME, partitions_of, translated
from peers import without_pandas

SCALARS = {
    TEXT: pa.string(),
    LONG: pa.int64(),
    DOUBLE: pa.float64(),
    BOOLEAN: pa.bool_(),
    TIME: pa.timestamp("us", "UTC"),
}


def read(source: str, *, streamed: bool = False) -> Any:
    if source.endswith(".parquet"):
        file = parquet.ParquetFile(source)
        if streamed:
            return pa.RecordBatchReader.from_batches(file.schema_arrow, file.iter_batches())
        return file.read()
    types = translated(source, SCALARS.__getitem__, pa.list_, pa.struct)
    if source.endswith(".csv"):
        options = csv.ConvertOptions(column_types=types)
        return (csv.open_csv if streamed else csv.read_csv)(source, convert_options=options)
    if os.path.isdir(source):
        files = import_module("pyarrow.dataset").dataset(source, pa.schema(types), "json")
        return files.scanner().to_reader() if streamed else files.to_table()
    schema = json.ParseOptions(explicit_schema=pa.schema(types))
    return (json.open_json if streamed else json.read_json)(source, parse_options=schema)


def mask(rows: Any) -> Any:
    masked = compute.if_else(compute.is_valid(rows["email"]), "***", rows["email"])
    return rows.set_column(rows.schema.get_field_index("email"), "email", masked)


def main(form: str, source: str, table: str) -> None:
    rows = read(source, streamed=form == "streamed")
    if form == "streamed":
        rows = pa.RecordBatchReader.from_batches(rows.schema, map(mask, rows))
    else:
        rows = mask(rows)
    write_deltalake(table, rows, partition_by=partitions_of(source))


if __name__ == "__main__":
    without_pandas()
    main(*sys.argv[1:])
