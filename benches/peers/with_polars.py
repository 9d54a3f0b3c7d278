"""Polars with deltalake. Usage: streamed|whole SOURCE TABLE"""

import os
import sys
from typing import Any

import polars as pl

from input_types import BOOLEAN, DOUBLE, LONG, TEXT, TIME, partitions_of, translated
from peers import without_pandas

SCALARS: dict[str, Any] = {
    TEXT: pl.String,
    LONG: pl.Int64,
    DOUBLE: pl.Float64,
    BOOLEAN: pl.Boolean,
    TIME: pl.Datetime("us", "UTC"),
}
SCHEMA = translated("events", SCALARS.__getitem__, pl.List, pl.Struct)
MASKED = pl.when(pl.col("email").is_not_null()).then(pl.lit("***")).alias("email")


def scan(source: str) -> Any:
    if source.endswith(".parquet"):
        return pl.scan_parquet(source)
    schema = translated(source, SCALARS.__getitem__, pl.List, pl.Struct)
    if source.endswith(".csv"):
        return pl.scan_csv(source, schema=schema, null_values="NA")
    return pl.scan_ndjson(f"{source}/*" if os.path.isdir(source) else source, schema=schema)


def main(form: str, source: str, table: str) -> None:
    rows, options = scan(source).with_columns(MASKED), {"partition_by": partitions_of(source)}
    if form == "streamed":
        rows.sink_delta(table, delta_write_options=options)
    else:
        rows.collect().write_delta(table, delta_write_options=options)


if __name__ == "__main__":
    without_pandas()
    main(*sys.argv[1:])
