"""Prints a digest of rows, as JSON, that does not depend on their order.

Usage: digest.py table PATH, for a Delta table, with its size and codec
       digest.py SHAPE ROWS, for what a work must yield, straight from the generator
"""

import json
import sys
from pathlib import Path
from typing import Any

from deltalake import DeltaTable

import data
import shapes
from duck import connect, quoted


def expected(shape: str, rows: int) -> str:
    if shape in shapes.SHAPES:
        return f"SELECT * REPLACE ('***' AS email) FROM ({shapes.query(shape, rows)})"
    events = data.events(f"FROM range({rows})")
    if shape in ("recent", "scattered"):
        changes = data.changes(rows, scattered=shape == "scattered")
        return f"FROM ({events}) ANTI JOIN ({changes}) USING (seq) UNION ALL FROM ({changes})"
    masked = "'***' AS email"
    columns = {
        "masked": f"* REPLACE ({masked})",
        "flat": f"* REPLACE ({masked}, {data.FLAT})",
        "sharded": f"* REPLACE ({masked}), {data.SHARD}",
        "hidden": "* REPLACE (email[1] || '***@' || split_part(email, '@', 2) AS email)",
        "chained": f"""* EXCLUDE device REPLACE ({masked}, user_id::INT AS user_id),
            device.os AS device_os, device.version AS device_version""",
    }[shape]
    return f"SELECT {columns} FROM ({events})"


def digest(connection: Any, query: str) -> dict[str, str]:
    """Each column's sum of hashes names what differs; the rows' sum ties the columns together."""
    columns = sorted(row[:2] for row in connection.execute(f"DESCRIBE {query}").fetchall())
    values = {
        f"{name} {kind}": f'epoch_us("{name}")' if kind.startswith("TIMESTAMP") else f'"{name}"'
        for name, kind in columns
    }
    sums = {label: f"sum(hash({value}))" for label, value in values.items()}
    sums |= {"whole rows": f"sum(hash({', '.join(values.values())}))", "count": "count(*)"}
    totals = connection.execute(f"SELECT {', '.join(sums.values())} FROM ({query})").fetchone()
    return dict(zip(sums, map(str, totals), strict=True))


def describe(table: str) -> dict[str, Any]:
    connection = connect(delta=True)
    files = DeltaTable(table).file_uris()
    codecs = """SELECT DISTINCT lower(compression) FROM parquet_metadata(?)
        WHERE compression != 'UNCOMPRESSED' ORDER BY 1"""
    return {
        "digest": digest(connection, f"FROM delta_scan({quoted(table)})"),
        "codec": ", ".join(codec for (codec,) in connection.execute(codecs, [files]).fetchall()),
        "size": sum(file.stat().st_size for file in Path(table).rglob("*") if file.is_file()),
    }


def main(what: str, argument: str) -> None:
    if what == "table":
        print(json.dumps(describe(argument)))
    else:
        print(json.dumps(digest(connect(), expected(what, int(argument)))))


if __name__ == "__main__":
    main(*sys.argv[1:])
