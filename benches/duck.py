"""A DuckDB connection that never downloads an extension."""

import os
from importlib.metadata import files
from typing import Any

import duckdb

from input_types import translated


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
    """The SQL that reads an input, with its types declared."""
    if path.endswith(".parquet"):
        return f"read_parquet({quoted(path)})"

    def struct(fields: dict[str, str]) -> str:
        return f"STRUCT({', '.join(f'{name} {kind}' for name, kind in fields.items())})"

    columns = translated(path, str, "{}[]".format, struct)
    if path.endswith(".csv"):
        options = "header = true, auto_detect = false, nullstr = 'NA'"
        return f"read_csv({quoted(path)}, columns = {columns}, {options})"
    files = f"{path}/*" if os.path.isdir(path) else path
    return f"read_ndjson({quoted(files)}, columns = {columns})"
