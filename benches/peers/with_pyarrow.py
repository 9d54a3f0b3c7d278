"""PyArrow with deltalake. Usage: streamed|whole SOURCE TABLE"""

import sys
from typing import Any

import pyarrow as pa
from deltalake import write_deltalake
from pyarrow import compute, csv, json, parquet

from peers import without_pandas

TYPES = {
    "id": pa.string(),
    "seq": pa.int64(),
    "user_id": pa.int64(),
    "email": pa.string(),
    "kind": pa.string(),
    "country": pa.string(),
    "ts": pa.timestamp("us", "UTC"),
    "amount": pa.float64(),
    "url": pa.string(),
    "member": pa.bool_(),
    "device": pa.struct({"os": pa.string(), "version": pa.int64()}),
    "tags": pa.list_(pa.string()),
}


def read(source: str, *, streamed: bool = False) -> Any:
    if source.endswith(".parquet"):
        file = parquet.ParquetFile(source)
        if streamed:
            return pa.RecordBatchReader.from_batches(file.schema_arrow, file.iter_batches())
        return file.read()
    if source.endswith(".csv"):
        types = csv.ConvertOptions(column_types=TYPES | {"device": "string", "tags": "string"})
        return (csv.open_csv if streamed else csv.read_csv)(source, convert_options=types)
    schema = json.ParseOptions(explicit_schema=pa.schema(TYPES))
    return (json.open_json if streamed else json.read_json)(source, parse_options=schema)


def mask(rows: Any) -> Any:
    masked = compute.if_else(compute.is_valid(rows["email"]), "***", rows["email"])
    return rows.set_column(rows.schema.get_field_index("email"), "email", masked)


def main(form: str, source: str, table: str) -> None:
    if form == "streamed":
        rows = read(source, streamed=True)
        write_deltalake(table, pa.RecordBatchReader.from_batches(rows.schema, map(mask, rows)))
    else:
        write_deltalake(table, mask(read(source)))


if __name__ == "__main__":
    without_pandas()
    main(*sys.argv[1:])
