"""The conformance plugin. ../README.md says what each act does."""

from collections.abc import Callable, Iterator
from datetime import timedelta
from typing import Any

import alluvium
from alluvium import Batch, PluginError, Reject, Row

Act = Callable[[Batch], Batch]


def copy_columns(batch: Batch) -> Batch:
    for name, data_type in batch.types.items():
        batch.set(name, batch[name], data_type)
    return batch


def copy_row(row: Row) -> Row:
    for name in row:
        row[name] = row[name]
    return row


def reject_odd(batch: Batch) -> Batch:
    return batch.reject(f"id {id} is odd" if id % 2 else None for id in batch["id"])


def by_remainder(row: Row) -> Iterator[Row]:
    match row["id"] % 4:
        case 1:
            raise Reject(f"id {row['id']} is refused")
        case 2:
            yield row | {"copy": 0}
            yield row | {"copy": 1}
        case 3:
            row["name"] = row["name"] and row["name"].upper()
            yield row


def compute(row: Row) -> Row:
    if row["big"] is not None:
        row["less"] = row["big"] - 1
    if row["price"] is not None:
        row["price_twice"] = row["price"] * 2
    if row["at"] is not None:
        row["later"] = row["at"] + timedelta(microseconds=1)
    return row


def greet(batch: Batch) -> Batch:
    alluvium.log(f"greeting {len(batch)} rows")
    greeting = alluvium.read_file("greeting.txt").decode()
    return batch.set("greeting", [greeting] * len(batch), "string")


def fail(row: Row) -> Row:
    if row["id"] == 2:
        raise ValueError("boom at id 2")
    return row


COMPUTED = {"less": "long", "price_twice": "decimal(38,2)", "later": "timestamp"}
ACTS: dict[str, Act] = {
    "pass": lambda batch: batch,
    "copy_columns": copy_columns,
    "copy_rows": lambda batch: batch.map_rows(copy_row),
    "filter": lambda batch: batch.filter(id % 2 == 0 for id in batch["id"]),
    "slice": lambda batch: batch.take(range(len(batch) - 2, 0, -1)),
    "explode": lambda batch: batch.explode("tags"),
    "reject": reject_odd,
    "reshape": lambda batch: batch.drop("tags").rename("name", "title"),
    "rows": lambda batch: batch.map_rows(by_remainder, {"copy": "int"}),
    "compute": lambda batch: batch.map_rows(compute, COMPUTED),
    "overflow": lambda batch: batch.map_rows(lambda r: {"small": r["id"] * 100}, {"small": "byte"}),
    "file": greet,
    "fail": lambda batch: batch.map_rows(fail),
}


def choose_act(config: dict[str, Any]) -> Act:
    if (act := config.get("act")) not in ACTS:
        raise PluginError(f"unknown act `{act}`; use one of {', '.join(ACTS)}")
    return ACTS[act]


@alluvium.batches(setup=choose_act)
def conformance(batch: Batch, act: Act) -> Batch:
    return act(batch)
