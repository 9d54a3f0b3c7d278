"""What `alluvium erase` removes, what it leaves, and what it reports."""

import datetime
import hmac
import json

import pyarrow
import pyarrow.parquet
import pytest
from deltalake import DeltaTable
from people import (
    BY_EMAIL,
    BY_KEY,
    DAYS,
    EMAIL,
    ID,
    SCD2,
    UPSERT,
    VALUES,
    broken,
    is_theirs,
    other,
    person,
)
from readers import agreed_rows, delta_rows
from search import found_in

VECTORS = {"delta.enableDeletionVectors": "true"}
FEED = {"delta.enableChangeDataFeed": "true"}
MAPPING = {"delta.columnMapping.mode": "name"}
CHECKPOINTS = {"delta.checkpointInterval": "2"}

# The table's settings, and a place that only such a table has, where the person must be at first.
LAYOUTS = {
    "append": ({}, "table/_delta_log/"),
    "append, partitions, vectors": (
        {"partition_by": ["region"], "properties": VECTORS},
        "table/region=south/",
    ),
    "upsert, vectors": (UPSERT | {"properties": VECTORS}, "changelog/_delta_log/"),
    "upsert, feed": (UPSERT | {"properties": FEED}, "table/_change_data/"),
    "upsert, iceberg, partitions": (
        UPSERT | {"iceberg": True, "partition_by": ["region"]},
        ".avro",
    ),
    "scd2, checkpoints": (SCD2 | {"properties": CHECKPOINTS}, ".checkpoint.parquet"),
    "scd2, mapping, vectors, feed": (
        SCD2 | {"properties": MAPPING | VECTORS | FEED},
        "table/_alluvium/remembered/",
    ),
}


def erase_without_a_trace(people, condition, values=VALUES):
    """Gives the places where the person was."""
    places, everyone, others = people.traces(values), people.tables(), people.tables_of_the_others()
    assert set().union(*places.values()) == set(values)

    report = people.erase(condition, "--now")

    assert people.traces(values) == {}
    assert people.tables() == others
    for count, name in [
        ("rows", "table"),
        ("changelog_rows", "changelog"),
        ("rejects", "table_rejects"),
    ]:
        assert report[count] == sum(map(is_theirs, everyone.get(name, []))), count
    assert report["table_version"] == DeltaTable(people.table).version()
    return list(places)


@pytest.mark.parametrize("layout", LAYOUTS)
def test_no_byte_of_the_person_is_left(people, layout):
    table, place = LAYOUTS[layout]
    people.define(table)
    people.ingest(*DAYS)

    places = erase_without_a_trace(people, BY_EMAIL)

    assert any(place in path for path in places), places
    people.ingest([other(1, 60, "Lyon")])
    rows = agreed_rows(people.table) if table.get("iceberg") else people.rows()
    assert [row["id"] for row in rows if row["city"] == "Lyon"] == [1]
    assert people.traces() == {}


def test_old_log_entries_are_deleted_and_upkeep_goes_on(people):
    people.define(SCD2 | {"iceberg": True, "properties": CHECKPOINTS})
    people.ingest(*DAYS[:3])
    people.age_logs(hours=3)
    people.ingest(DAYS[3])

    erase_without_a_trace(people, BY_KEY)

    assert not (people.table / "_delta_log" / f"{0:020}.json").exists()
    assert "read 1," in people.ingest([other(26, 60)]).stdout
    expected = people.tables()
    for table in ["people", "people_rejects", "changelog"]:
        people.call("table", "optimize", table)
        people.call("table", "vacuum", table, "--retain", "0s", "--force")
        people.call("table", "clean", table)
    assert people.tables() == expected
    assert agreed_rows(people.table) == expected["table"]
    assert "nothing new" in people.call("run").stdout
    assert "filtered 1," in people.ingest([person(70), other(27, 70)]).stdout
    assert people.traces() == {}


def change_event(position, record):
    if isinstance(record, str):
        return f'{{"op": "u", "after": {record}}}'
    source = {"connector": "postgresql", "lsn": position, "ts_ms": 1740819600000 + position}
    side = {"op": "d", "before": record} if record["gone"] else {"op": "u", "after": record}
    return side | {"source": source}


@pytest.mark.parametrize("mode", ["upsert", "scd2"])
def test_a_mirror_forgets_a_person_whom_the_database_deleted(people, mode):
    people.define(
        {"mode": mode, "keys": ["id"], "changelog": "changelog"}, {"envelope": "debezium"}
    )
    days = [DAYS[0], DAYS[1] + DAYS[2], [*DAYS[3], person(60, gone=True)]]
    for day, records in enumerate(days):
        people.ingest([change_event(100 * day + n + 1, it) for n, it in enumerate(records)])

    erase_without_a_trace(people, BY_EMAIL)

    late = [person(35), person(36, amount="zzmuch"), broken(person(37)), other(26, 90)]
    result = people.ingest([change_event(150 + n, it) for n, it in enumerate(late)])
    assert "written 1, filtered 3, rejected 0" in result.stdout
    assert people.traces() == {}


@pytest.mark.parametrize("table", [{}, UPSERT], ids=["append", "upsert"])
def test_a_hashed_column_is_named_by_its_hash(people, table):
    mask = {"column": "email", "mode": "hash", "key": "a-made-up-key"}
    people.define(table, plugins=[{"use": "builtin:mask", "config": mask}])
    people.ingest(DAYS[0] + DAYS[1], DAYS[3])
    digest = hmac.new(b"a-made-up-key", EMAIL.encode(), "sha256").hexdigest()

    erase_without_a_trace(people, f"email = '{digest}'", [*VALUES, digest[:16]])


def test_rejects_of_csv_and_parquet_files_go_too(people):
    people.define(UPSERT, expect=[{"name": "positive", "check": "amount > 0"}])
    refused = [person(11, "Zzabar", amount=-1), other(2, 11, amount=-1)]
    records = pyarrow.Table.from_pylist([person(10), other(1, 10), *refused])
    pyarrow.parquet.write_table(records, people.folder / "in/0000.parquet")
    refused = [person(20, "Zzell", amount="zzmuch"), other(3, 20, amount="a lot"), other(4, 20)]
    lines = [",".join(str(value) for value in record.values()) for record in refused]
    people.land([",".join(refused[0]), *lines], "csv")
    people.call("run")

    erase_without_a_trace(people, BY_EMAIL)

    assert len(people.tables()["table_rejects"]) == 2


def test_a_person_who_has_only_rejects_is_found(people):
    people.define(UPSERT)
    people.ingest([other(1, 10), other(2, 10, amount="a lot"), person(10, amount="zzmuch")])

    erase_without_a_trace(people, BY_EMAIL, [ID, "zyxa", "zzmuch"])


def test_the_rejects_of_a_routed_dataset_go_too(people):
    people.define({"route_by": "region", "path": "table/{region}"})
    people.ingest(DAYS[0] + DAYS[1])
    assert people.traces(["zzmuch"]) != {}

    people.call("erase", "people.south", "--where", BY_KEY, "--now")

    assert people.traces() == {}
    assert len(delta_rows(people.table / "south")) == 13
    assert len(delta_rows(people.table / "_routing_rejects")) == 1


def test_the_reason_of_a_stop_goes_too(people):
    people.define(UPSERT, expect=[{"name": "n", "check": "CAST(code AS INT) > 0", "else": "block"}])
    people.ingest([other(1, 10, code="1"), person(10, code="1")])
    people.ingest([person(20, code="zzmuch")], exits=3)

    people.erase(BY_KEY, "--now")

    assert people.traces() == {}
    assert "filtered 1," in people.call("run").stdout


def test_a_key_of_two_columns_takes_no_neighbour_along(people):
    people.define(UPSERT | {"keys": ["region", "name"]})
    namesake = other(7, 10, name="Zyxa Quill", region="north")
    people.ingest([person(10), namesake, other(1, 10), person(11, amount="zzmuch")])

    erase_without_a_trace(people, BY_EMAIL, [ID, "zyxa@quill", "zzmuch"])

    people.ingest([person(20), namesake | {"at": 20}])
    assert {row["id"]: row["at"] for row in people.rows()} == {1: 10, 7: 20}
    people.call("erase", "people", "--readmit", "south", "Zyxa Quill")
    people.ingest([person(30)])
    assert {row["id"]: row["at"] for row in people.rows()} == {1: 10, 7: 20, ID: 30}


def test_a_dry_run_counts_the_same_and_changes_no_byte(people):
    people.define(SCD2 | {"iceberg": True})
    people.ingest(DAYS[0] + DAYS[1], DAYS[2] + DAYS[3])
    before = people.every_byte()

    dry = people.erase(BY_EMAIL, "--dry-run", "--now")

    assert people.every_byte() == before
    real = people.erase(BY_EMAIL, "--now")
    assert (dry["dry_run"], real["dry_run"]) == (True, False)
    counts = {"keys": 1, "rows": 3, "changelog_rows": 4, "rejects": 2, "unreadable_rejects": 1}
    for report in dry, real:
        assert {name: report[name] for name in counts} == counts
    assert dry["remembered_rows"] == real["remembered_rows"] > 0


def test_without_now_the_report_says_until_when_old_files_and_logs_stay(people):
    retention = {"delta.logRetentionDuration": "interval 20 days"}
    people.define(SCD2 | {"vacuum": {"retain": "10d"}, "properties": retention})
    people.ingest(DAYS[0], DAYS[1])
    first, others = (
        people.call("query", "FROM people", "--version", 1),
        people.tables_of_the_others(),
    )

    report = people.erase(BY_EMAIL)

    assert people.tables() == others
    assert people.call("query", "FROM people", "--version", 1).stdout == first.stdout
    now, times = datetime.datetime.now(datetime.UTC), [it["not_before"] for it in report["stays"]]
    ends = [datetime.datetime.fromisoformat(time) for time in times if time]
    assert [round((end - now) / datetime.timedelta(days=1)) for end in ends] == [10, 20]
    assert found_in(json.dumps(report).encode(), VALUES) == set()
    assert people.traces() != {}

    # The rows are gone by now, so the condition finds nothing, and the old files must go anyway.
    people.erase(BY_EMAIL, "--now")
    assert people.traces() == {}
    assert people.tables() == others


def test_the_report_owns_up_to_a_partition_value(people):
    people.define({"partition_by": ["city"]})
    people.ingest(DAYS[0])

    report = people.erase(BY_KEY, "--now")

    traces = people.traces()
    assert all("/_delta_log/" in path and found == {"Zzyzx"} for path, found in traces.items())
    assert any("partition" in it["what"] for it in report["stays"])


@pytest.mark.parametrize("table", [{}, SCD2], ids=["append", "scd2"])
def test_a_test_for_null_takes_nobody_whose_value_is_only_unknown(people, table):
    """A remembered delete has only its key, and a reject lacks what could not be decoded."""
    people.define(table)
    people.ingest([*DAYS[0][:-1], person(10, amount=None)])
    people.ingest([other(4, 40, amount="a lot"), broken(other(2, 30)), other(3, 40, gone=True)])

    erase_without_a_trace(people, "amount IS NULL", [ID, "zyxa"])


def test_a_test_for_null_takes_no_key_that_a_mirror_deleted(people):
    people.define(
        {"mode": "scd2", "keys": ["id"], "changelog": "changelog"}, {"envelope": "debezium"}
    )
    delete = change_event(3, other(1, 20, gone=True)) | {"before": {"id": 1}}
    people.ingest([change_event(1, other(1, 10)), change_event(2, person(10, None)), delete])

    erase_without_a_trace(people, "city IS NULL", [ID, "zyxa"])


def test_a_bad_condition_or_one_that_fits_nobody_changes_nothing(people):
    people.define(UPSERT)
    people.ingest(DAYS[0] + DAYS[1])
    before = people.every_byte()

    for condition in ["id = = 1", "surname = 'Berg'", "name", "", "id = 1; DROP TABLE people"]:
        result = people.call("erase", "people", "--where", condition, "--now", exits=2)
        assert result.stderr.startswith("error: "), condition
    people.call("erase", "people", exits=2)
    report = people.erase("email = 'nobody@berg.example'")

    assert [report[count] for count in ["keys", "rows", "changelog_rows", "rejects"]] == [0] * 4
    assert people.every_byte() == before


def test_an_append_only_table_is_refused_whole(people):
    people.define({"properties": {"delta.appendOnly": "true"}})
    people.ingest(DAYS[0] + DAYS[1])
    before = people.every_byte()

    assert "appendOnly" in people.call("erase", "people", "--where", BY_KEY, exits=1).stderr
    assert people.every_byte() == before
