"""A backfill reads messages again, among them those of people who have been erased."""

import json

import pytest
from deltalake import DeltaTable

KEYED = {"mode": "upsert", "keys": ["id"], "order_by": ["at"]}
SPAN = ["--from", "2020-01-01", "--to", "2100-01-01"]


def erase_one_of_three(dataset, table, number=1):
    dataset.define(table=table)
    dataset.send(*(json.dumps({"id": each, "at": 1}) for each in range(3)))
    dataset.call("run")
    dataset.call("erase", "events", "--where", f"id = {number}")


def ids_in(table):
    return sorted(DeltaTable(table).to_pyarrow_table()["id"].to_pylist())


@pytest.mark.parametrize(
    ("into", "flags"), [("table", []), ("fixed", []), ("fixed", ["--schema-version", "1"])]
)
def test_a_backfill_leaves_erased_keys_out_for_good(dataset, into, flags):
    erase_one_of_three(dataset, KEYED)

    result = dataset.call("backfill", "events", "--into", into, *SPAN, *flags)

    assert "filtered 1" in result.stdout
    assert ids_in(dataset.folder / into) == [0, 2]
    dataset.define(table=KEYED | {"path": into})
    dataset.send(*(json.dumps({"id": each, "at": 2}) for each in [1, 3]))
    dataset.call("run")
    assert ids_in(dataset.folder / into) == [0, 2, 3]


def test_a_table_with_erasures_of_its_own_is_refused(dataset):
    erase_one_of_three(dataset, KEYED | {"path": "fixed"}, number=2)
    erase_one_of_three(dataset, KEYED)

    result = dataset.call("backfill", "events", "--into", "fixed", *SPAN, exits=2)

    assert "Give --into a new path" in result.stderr
    assert ids_in(dataset.folder / "fixed") == [0, 1]


def test_without_keys_a_backfill_warns_that_erased_rows_come_back(dataset):
    erase_one_of_three(dataset, {})
    result = dataset.call("backfill", "events", "--into", "fixed", *SPAN)
    assert "Erase them from the new table too" in result.stderr
