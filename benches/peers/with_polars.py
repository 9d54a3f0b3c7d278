"""Polars with deltalake. Usage: streamed|whole SOURCE TABLE"""

import sys
from typing import Any

import polars as pl

from peers import without_pandas

SCHEMA = {
    "id": pl.String,
    "seq": pl.Int64,
    "user_id": pl.Int64,
    "email": pl.String,
    "kind": pl.String,
    "country": pl.String,
    "ts": pl.Datetime("us", "UTC"),
    "amount": pl.Float64,
    "url": pl.String,
    "member": pl.Boolean,
    "device": pl.Struct({"os": pl.String, "version": pl.Int64}),
    "tags": pl.List(pl.String),
}
MASKED = pl.when(pl.col("email").is_not_null()).then(pl.lit("***")).alias("email")


def scan(source: str) -> Any:
    if source.endswith(".parquet"):
        return pl.scan_parquet(source)
    if source.endswith(".csv"):
        return pl.scan_csv(source, schema=SCHEMA | {"device": pl.String, "tags": pl.String})
    return pl.scan_ndjson(source, schema=SCHEMA)


def main(form: str, source: str, table: str) -> None:
    rows = scan(source).with_columns(MASKED)
    if form == "streamed":
        rows.sink_delta(table)
    else:
        rows.collect().write_delta(table)


if __name__ == "__main__":
    without_pandas()
    main(*sys.argv[1:])
