"""Writes one input of the comparison. Every value is a seeded hash of its row's number.

Usage: data.py NAME ROWS PATH, where the NAME of an Arrow file is the input whose rows it gets
"""

import gzip
import sys
from itertools import islice
from pathlib import Path

from pyarrow import ipc

import shapes
from duck import connect, quoted, scan
from seeded import SEED, choice, number

SMALL_FILES = 10_000
SHARD = "user_id % 1000 AS shard"
# CSV cannot nest, so it holds the object and the list as JSON text.
FLAT = "to_json(device)::VARCHAR AS device, to_json(tags)::VARCHAR AS tags"


def events(numbers: str, revision: int = 0) -> str:
    """The events whose numbers a query gives. Another revision has other values for each key."""
    tags = "new sale gift promo mobile repeat trial bulk"
    return f"""
        SELECT
            md5(concat_ws('-', {SEED}, revision, n)) AS id,
            n AS seq,
            {number("user", 1_000_000)} AS user_id,
            'user' || user_id || '@' || {choice("host", "example.com example.org example.net")}
                AS email,
            {choice("kind", "view click search cart purchase refund")} AS kind,
            {choice("country", "US DE FR GB IN BR JP CA AU NL SE ES")} AS country,
            make_timestamptz(1735689600000000 + n * 100000 + {number("ts", 100)} * 1000) AS ts,
            {number("amount", 100_000)} / 100 AS amount,
            'https://example.com/' || {choice("path", "books games music tools toys")} || '/'
                || {number("item", 100_000)} AS url,
            {number("member", 2)} = 1 AS member,
            {{'os': {choice("os", "android ios linux macos windows")},
              'version': {number("version", 20)}}} AS device,
            [{choice("a", tags)}, {choice("b", tags)}, {choice("c", tags)}]
                [:1 + {number("tags", 3)}] AS tags
        FROM ({numbers}) AS numbers(n), (SELECT {revision} AS revision)
    """


def changes(rows: int, *, scattered: bool) -> str:
    """A hundredth of the table's rows: half are updates, and half have new keys."""
    half = rows // 200
    anywhere = f"range * 200 + (hash(range, {SEED}) % 200)::BIGINT"
    old = anywhere if scattered else f"{rows - half} + range"
    numbers = f"SELECT {old} FROM range({half}) UNION ALL FROM range({rows}, {rows + half})"
    return events(numbers, revision=1)


def copy(query: str, path: Path, suffix: str) -> None:
    text_time = "strftime(ts::TIMESTAMP, '%Y-%m-%dT%H:%M:%S.%gZ') AS ts"
    columns, options = {
        ".jsonl": (f"* REPLACE ({text_time})", "FORMAT json"),
        ".csv": (f"* REPLACE ({text_time}, {FLAT})", "FORMAT csv"),
        ".parquet": ("*", "FORMAT parquet, COMPRESSION snappy"),
    }[suffix]
    connect().execute(f"COPY (SELECT {columns} FROM ({query})) TO {quoted(path)} ({options})")


def split(query: str, rows: int, folder: Path) -> None:
    folder.mkdir()
    whole = folder / "whole"
    copy(query, whole, ".jsonl")
    with whole.open("rb") as lines:
        for n in range(SMALL_FILES):
            count = (n + 1) * rows // SMALL_FILES - n * rows // SMALL_FILES
            packed = gzip.compress(b"".join(islice(lines, count)), compresslevel=6, mtime=0)
            (folder / f"{n:05}.jsonl.gz").write_bytes(packed)
    whole.unlink()


def to_arrow(source: str, path: Path) -> None:
    """The rows of an input, masked, as an uncompressed Arrow file."""
    rows = connect().sql(f"SELECT * REPLACE ('***' AS email) FROM {scan(source)}")
    batches = rows.to_arrow_reader(16_384)
    with ipc.new_file(path, batches.schema) as out:
        for batch in batches:
            out.write_batch(batch)


def main(name: str, rows: int, path: Path) -> None:
    everything = events(f"FROM range({rows})")
    if name == "small-files":
        split(everything, rows, path)
        return
    if path.suffix == ".arrow":
        to_arrow(name, path)
        return
    if path.stem in shapes.SHAPES:
        shapes.write(rows, path)
        return
    query = {
        "events": everything,
        "sharded": f"SELECT *, {SHARD} FROM ({everything})",
        "recent": changes(rows, scattered=False),
        "scattered": changes(rows, scattered=True),
    }[Path(name).stem]
    copy(query, path, Path(name).suffix)


if __name__ == "__main__":
    main(sys.argv[1], int(sys.argv[2]), Path(sys.argv[3]))
