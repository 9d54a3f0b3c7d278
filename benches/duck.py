"""A DuckDB connection that never downloads an extension."""

import os
from importlib.metadata import files
from typing import Any

import duckdb


def connect(*, delta: bool = False) -> Any:
    connection = duckdb.connect(
        config={
            "autoinstall_known_extensions": False,
            "autoload_known_extensions": False,
            # DuckDB would count the machine's cores, not those that it may use.
            "threads": len(os.sched_getaffinity(0)),
        }
    )
    connection.execute("SET TimeZone = 'UTC'; SET enable_progress_bar = false")
    if delta:
        packaged = files("duckdb-extension-delta") or []
        (extension,) = (file for file in packaged if file.suffix == ".duckdb_extension")
        connection.execute(f"LOAD {quoted(extension.locate())}")
    return connection


def quoted(value: object) -> str:
    return "'" + str(value).replace("'", "''") + "'"


def scan(path: str) -> str:
    """The SQL that reads a file of events, with their types declared."""
    if path.endswith(".parquet"):
        return f"read_parquet({quoted(path)})"
    is_csv = path.endswith(".csv")
    columns = {
        "id": "VARCHAR",
        "seq": "BIGINT",
        "user_id": "BIGINT",
        "email": "VARCHAR",
        "kind": "VARCHAR",
        "country": "VARCHAR",
        "ts": "TIMESTAMPTZ",
        "amount": "DOUBLE",
        "url": "VARCHAR",
        "member": "BOOLEAN",
        "device": "VARCHAR" if is_csv else "STRUCT(os VARCHAR, version BIGINT)",
        "tags": "VARCHAR" if is_csv else "VARCHAR[]",
    }
    if is_csv:
        return f"read_csv({quoted(path)}, columns = {columns}, header = true, auto_detect = false)"
    return f"read_ndjson({quoted(path)}, columns = {columns})"
