"""Independent readers of a table. Each gives its rows in one form, so that they can be compared."""

import datetime
import decimal
import json
import math
import os
import subprocess
from importlib.metadata import files
from pathlib import Path

import duckdb
import pyarrow
from deltalake import DeltaTable, QueryBuilder
from project import PATIENCE_SECONDS
from pyiceberg.table import StaticTable


def plain(value):
    if isinstance(value, dict):
        return {key: plain(inner) for key, inner in value.items()}
    if isinstance(value, list | tuple):
        return [plain(inner) for inner in value]
    if isinstance(value, datetime.datetime):
        return value.isoformat(timespec="microseconds")
    if isinstance(value, datetime.date):
        return value.isoformat()
    if isinstance(value, decimal.Decimal):
        return f"{value:f}"
    if isinstance(value, bytes):
        return value.hex()
    if isinstance(value, float) and not math.isfinite(value):
        return json.dumps(value)
    return value


def in_order(rows):
    rows = rows if isinstance(rows, list) else rows.to_pylist()
    return sorted(plain(rows), key=lambda row: json.dumps(row, sort_keys=True))


def delta_version(table):
    return DeltaTable(table).version()


def delta_rows(table, version=None):
    # Only this way of reading knows column mapping and deletion vectors.
    query = QueryBuilder().register("t", DeltaTable(table, version=version))
    return in_order(pyarrow.table(query.execute("SELECT * FROM t").read_all()))


def mirror(table):
    """pyiceberg's table, found through the version hint."""
    return StaticTable.from_metadata(f"{table}/_iceberg")


def version_of(snapshot):
    return int(snapshot.summary["delta-version"])


def pyiceberg_rows(table, **scan):
    scan = mirror(table).scan(**scan)
    try:
        return in_order(scan.to_arrow())
    except pyarrow.ArrowTypeError as error:
        # The files that deltalake rewrites ask for Arrow's string views. pyiceberg cannot join those
        # to other files' strings in one table, but can as a stream.
        if "string_view" not in str(error):
            raise
        return in_order(scan.to_arrow_batch_reader().read_all())


def duck():
    connection = duckdb.connect(
        config={"autoinstall_known_extensions": False, "autoload_known_extensions": False}
    )
    connection.execute("SET TimeZone = 'UTC'")
    for name in ["avro", "httpfs", "iceberg"]:
        packaged = files(f"duckdb-extension-{name}")
        (extension,) = (file for file in packaged if file.suffix == ".duckdb_extension")
        connection.execute(f"LOAD '{extension.locate()}'")
    return connection


# Loading the extensions takes longer than most queries.
DUCKDB = duck()


def duckdb_rows(table, where="true", snapshot_id=None):
    travel = f", snapshot_from_id = {snapshot_id}" if snapshot_id else ""
    select = f"SELECT * FROM iceberg_scan('{table}/_iceberg'{travel}) WHERE {where}"
    return in_order(DUCKDB.sql(select).to_arrow_table())


def java_rows(table):
    assert "ICEBERG_JARS" in os.environ, "set ICEBERG_JARS to the folder of pom.xml's jars"
    java = ["java", "-XX:TieredStopAtLevel=1", "-cp", f"{os.environ['ICEBERG_JARS']}/*"]
    result = subprocess.run(
        [*java, Path(__file__).with_name("ReadTable.java"), f"{table}/_iceberg"],
        capture_output=True,
        timeout=PATIENCE_SECONDS,
        check=False,
    )
    assert result.returncode == 0, result.stderr.decode()
    return in_order(json.loads(result.stdout))


def agreed_rows(table):
    """Delta's rows, once pyiceberg and DuckDB have read the same from a current mirror."""
    expected = delta_rows(table)
    shown, newest = version_of(mirror(table).current_snapshot()), delta_version(table)
    assert shown == newest
    assert pyiceberg_rows(table) == expected
    assert duckdb_rows(table) == expected
    return expected


def check_history(table):
    """Every snapshot has the rows of the Delta version that it names. Gives those versions."""
    snapshots = mirror(table).snapshots()
    for snapshot in snapshots:
        expected = delta_rows(table, version_of(snapshot))
        assert pyiceberg_rows(table, snapshot_id=snapshot.snapshot_id) == expected
        assert duckdb_rows(table, snapshot_id=snapshot.snapshot_id) == expected
    return [version_of(snapshot) for snapshot in snapshots]
