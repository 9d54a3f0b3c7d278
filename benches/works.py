"""The works of the comparison, and the tools that do each."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

from contest import Entrant, load
from input_types import columns_of, partitions_of
from workspace import Command, Workspace

OURS = "Alluvium"
SPARK = "Spark"
BASELINE = "Alluvium, baseline"
SNAPPY = "Alluvium, snappy"
LIMIT = "Alluvium, from Arrow"
OPEN_FILES = 256
VECTORS = {"delta.enableDeletionVectors": "true"}

Entrants = Iterator[list[Entrant]]


@dataclass
class Work:
    title: str
    method: str
    entrants: Callable[[Workspace], AbstractContextManager[list[Entrant]]]


def ours(
    space: Workspace,
    source: Path | dict[str, Any],
    shape: str = "masked",
    plugins: list[dict[str, Any]] | None = None,
    **table: Any,
) -> Entrant:
    settings: dict[str, Any] = {"files": str(source)} if isinstance(source, Path) else dict(source)
    # Only JSON leaves a type in doubt.
    is_json = not settings.get("files", "").endswith((".csv", ".parquet", ".arrow"))
    if is_json and "ts" in columns_of(settings.get("files", "events")):
        settings["types"] = {"ts": "timestamp"}
    config = {
        "source": settings,
        "plugins": [mask(space)] if plugins is None else plugins,
        "table": {"path": "table", **table},
    }
    return Entrant(OURS, [space.binary, "run"], shape, ours=True, config=config)


def mask(space: Workspace) -> dict[str, Any]:
    return space.plugin("mask", "email", {"column": "email"})


def peer(space: Workspace, name: str, shape: str, tool: str, *arguments: str | Path) -> Entrant:
    return Entrant(name, space.module(f"peers.with_{tool}", *arguments, "table"), shape)


def spark(space: Workspace, shape: str, work: str, source: str | Path) -> Entrant:
    return peer(space, SPARK, shape, "spark", work, space.jars("spark"), source)


@contextmanager
def files(name: str, shape: str, space: Workspace) -> Entrants:
    source = space.input(name)
    arrow = space.input(f"{name}.arrow", source=source)
    load_with = partial(ours, space, shape=shape, partition_by=partitions_of(name) or [])
    libraries = [
        peer(space, f"{tool}, {form}", shape, tool.lower(), form, source)
        for tool in ["DuckDB", "Polars", "PyArrow"]
        for form in ["streamed", "whole"]
    ]
    yield [
        replace(load_with(source), open_files=OPEN_FILES),
        replace(load_with(source, compression="snappy"), name=SNAPPY),
        replace(load_with(arrow, plugins=[]), name=LIMIT),
        *libraries,
        *([spark(space, shape, "files", source)] if source.stem == "events" else []),
    ]


@contextmanager
def kafka(space: Workspace) -> Entrants:
    with space.broker() as address:
        yield [
            ours(space, {"kafka": {"brokers": address, "topic": "events"}}),
            peer(space, "confluent-kafka with Polars", "masked", "confluent", address),
            spark(space, "masked", "kafka", address),
        ]


@contextmanager
def chain(space: Workspace) -> Entrants:
    source = space.input("events.jsonl")
    plugins = [
        mask(space),
        space.plugin("cast", "user_id", {"types": {"user_id": "int"}}),
        space.plugin("flatten", "device", {"columns": ["device"]}),
    ]
    yield [ours(space, source, "chained", plugins), replace(ours(space, source), name=BASELINE)]


@contextmanager
def python(space: Workspace) -> Entrants:
    source, plugin = space.input("events.jsonl"), space.plugin("python", "email", {})
    yield [ours(space, source, "hidden", [plugin]), spark(space, "hidden", "udf", source)]


@contextmanager
def upsert(keys: str, properties: dict[str, str], space: Workspace) -> Entrants:
    def both(action: str, source: Path) -> list[Entrant]:
        return [
            ours(space, source, keys, [], mode="upsert", keys=["seq"], properties=properties),
            peer(space, "deltalake MERGE", keys, "merge", action, source),
        ]

    loaders = both("load", space.input("events.jsonl"))
    mergers = both("merge", space.input(f"{keys}.jsonl"))
    yield [
        replace(merger, base=load(space, loader, f"base-{n}"))
        for n, (loader, merger) in enumerate(zip(loaders, mergers, strict=True))
    ]


@contextmanager
def scale(space: Workspace) -> Entrants:
    rows = 10 * space.rows
    large, usual = space.input("events.jsonl", rows), space.input("events.jsonl")
    yield [replace(ours(space, large), rows=rows), replace(ours(space, usual), name=BASELINE)]


@contextmanager
def cores(space: Workspace) -> Entrants:
    entrant = ours(space, space.input("events.jsonl"))
    yield [replace(entrant, cores=2), replace(entrant, name=BASELINE, cores=1)]


@contextmanager
def partitions(space: Workspace) -> Entrants:
    source = space.input("sharded.jsonl")
    yield [
        replace(ours(space, source, "sharded", partition_by=["shard"]), open_files=OPEN_FILES),
        replace(ours(space, source, "sharded"), name=BASELINE),
    ]


@contextmanager
def syncing(space: Workspace) -> Entrants:
    entrant = ours(space, space.input("events.jsonl"))
    unsynced: Command = ["/usr/bin/env", "ALLUVIUM_FSYNC=off", *entrant.command]
    yield [entrant, replace(entrant, name=BASELINE, command=unsynced)]


@contextmanager
def iceberg(space: Workspace) -> Entrants:
    source = space.input("events.jsonl")
    yield [ours(space, source, iceberg=True), replace(ours(space, source), name=BASELINE)]


@contextmanager
def startup(space: Workspace) -> Entrants:
    source, plugin = space.input("events.jsonl", 100), space.plugin("python", "email", {})
    yield [replace(ours(space, source, "hidden", [plugin]), rows=100)]


@contextmanager
def query(space: Workspace) -> Entrants:
    source = space.input("events.jsonl")
    table = load(space, ours(space, source), "queried")
    yield [
        Entrant("DuckDB on the table", space.module("aggregate", table), None, ours=True),
        Entrant("DuckDB on the JSON", space.module("aggregate", source), None),
    ]


@contextmanager
def query_vectors(space: Workspace) -> Entrants:
    def scan(name: str, properties: dict[str, str]) -> Entrant:
        with upsert("scattered", properties, space) as (merger, _):
            table = load(space, merger, f"upserted-{len(properties)}")
        return Entrant(name, space.module("aggregate", table), None, ours=True)

    yield [scan("DuckDB, with vectors", VECTORS), scan("DuckDB, baseline", {})]


WORKS = {
    "json": Work(
        "JSON lines",
        "Alluvium masks the email in the `mask` plugin, the peers natively. The libraries write "
        "with `deltalake`, either as a stream or after reading the whole file.",
        partial(files, "events.jsonl", "masked"),
    ),
    "csv": Work(
        "CSV",
        "The same events. The object and the list are JSON text, which every tool keeps as text.",
        partial(files, "events.csv", "flat"),
    ),
    "parquet": Work(
        "Parquet", "The same events, from snappy.", partial(files, "events.parquet", "masked")
    ),
    "narrow": Work(
        "Narrow CSV",
        "17 columns of small integers and a short address. Five have `NA` in a row of twenty.",
        partial(files, "narrow.csv", "narrow"),
    ),
    "loose": Work(
        "Loose JSON",
        "Optional keys in any order, escapes, and non-ASCII text.",
        partial(files, "loose.jsonl", "loose"),
    ),
    "wide": Work("300 columns", "JSON of mixed types.", partial(files, "wide.jsonl", "wide")),
    "deep": Work(
        "Deep JSON", "Lists and structs, five levels deep.", partial(files, "deep.jsonl", "deep")
    ),
    "small-files": Work(
        "10,000 gzip files", "The events again.", partial(files, "small-files", "masked")
    ),
    "sharded": Work(
        "JSON into 1,000 partitions",
        "The events again. Each batch has rows of every partition.",
        partial(files, "sharded.jsonl", "sharded"),
    ),
    "kafka": Work(
        "Kafka",
        "The same events, uncompressed, in 8 partitions. Spark runs Structured Streaming with "
        "`availableNow`. The broker runs on the same cores, and its CPU is not counted.",
        kafka,
    ),
    "chain": Work(
        "Three Rust plugins",
        "`mask`, `cast` and `flatten`, each granted one column. The baseline has `mask` alone.",
        chain,
    ),
    "python": Work(
        "A Python plugin",
        "One Python function hides part of the email, in a batch plugin that is granted that "
        "column, and in a PySpark UDF with Arrow.",
        python,
    ),
    "upsert-recent": Work(
        "Upsert, keys recent",
        "A hundredth of the table's rows: half update the newest keys, and half are new. Each "
        "tool starts from a fresh copy of a table that it wrote itself.",
        partial(upsert, "recent", {}),
    ),
    "upsert-scattered": Work(
        "Upsert, keys scattered",
        "The same, but the updates are spread over the whole table.",
        partial(upsert, "scattered", {}),
    ),
    "upsert-vectors": Work(
        "Upsert with deletion vectors",
        "The scattered keys again. Alluvium's table has deletion vectors, which `deltalake` does "
        "not write.",
        partial(upsert, "scattered", VECTORS),
    ),
    "query-vectors": Work(
        "A scan with deletion vectors",
        "The filtered aggregate in DuckDB, after that upsert. The baseline's files were rewritten.",
        query_vectors,
    ),
    "scale": Work(
        "Ten times the input",
        "One file with ten times as many events, all distinct. The baseline is the usual file.",
        scale,
    ),
    "cores": Work("Two cores", "One file of JSON lines. The baseline is held to one core.", cores),
    "partitions": Work(
        "1,000 partitions",
        f"Each batch has rows of every partition, under a limit of {OPEN_FILES} open files. The "
        "baseline writes the same file without partitions.",
        partitions,
    ),
    "syncing": Work("Syncing", "JSON lines. The baseline has `ALLUVIUM_FSYNC=off`.", syncing),
    "iceberg": Work(
        "Iceberg metadata", "JSON lines with `table.iceberg`. The baseline is without.", iceberg
    ),
    "startup": Work("A run of 100 rows", "With the Python plugin, already compiled.", startup),
    "query": Work(
        "A filtered aggregate",
        "Count and sum by country of the purchases over 500, which no file's statistics rule out. "
        "Wall is the query alone, the first in a new process; CPU and memory are the process's.",
        query,
    ),
}
