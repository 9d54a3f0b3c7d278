"""Where a rejected record's values may be, and for how long."""

import json
import time

import pytest
from people import UPSERT, VALUES, broken, other, person
from search import found_in

# The row's `city` says how the plugin gives the row away.
SCRIPT = """
import { reject, rows } from "alluvium";

export default rows((row) => {
  if (row.city === "reject") return reject(`no mail to ${row.email}`);
  if (row.city === "log") console.log(row.email);
  if (row.city === "log") return null;
  if (row.city === "throw") console.error(row.name);
  if (row.city === "throw") throw new Error(row.email);
  return row;
});
"""
PLUGIN = {"use": "telltale.js"}
MASK = {"use": "builtin:mask", "config": {"column": "email"}}
CAST = {"use": "builtin:cast", "config": {"types": {"code": "long"}}}
JSON_SCHEMA = {
    "type": "object",
    "properties": {"email": {"type": "string", "pattern": "berg"}, "id": {"maximum": 99}},
}


def coded(code, **changes):
    return person(20, code=code, **changes)


def rule(otherwise):
    return [{"name": "known", "check": "CAST(code AS INT) > 0", "else": otherwise}]


# The dataset's settings, the person's records, and the stages that reject them.
REJECTING = {
    "decode": (
        {"source": {"types": {"amount": "int", "day": "date", "code": "decimal(4,2)"}}},
        [
            broken(person(20)),
            "Zyxa Quill",
            '"Zyxa Quill"',
            person(20, amount="zzmuch"),
            person(20, amount={"Zyxa Quill": ["zzmuch"]}),
            person(20, day='Zzabar\'s "day"'),
            coded(person(20)["id"]),
        ],
        ["decode"] * 7,
    ),
    "envelope": (
        {"source": {"envelope": "debezium"}, "table": {"mode": "upsert", "keys": "id"}},
        [{"op": "Zyxa Quill", "after": person(20), "source": {"lsn": 2}}],
        ["decode"],
    ),
    "json schema": ({"source": {"json_schema": "schema.json"}}, [person(20)], ["decode"]),
    "plugins": (
        {"plugins": [PLUGIN | {"on_error": "reject"}, CAST]},
        [person(20, "reject"), person(20, "log"), person(20, "throw"), coded("zzmuch")],
        ["plugin:cast", "plugin:telltale", "plugin:telltale"],
    ),
    "derive": ({"derive": {"n": "CAST(code AS INT)"}}, [coded("zzmuch")], ["derive"]),
    "filter": ({"filter": "CAST(code AS INT) > 0"}, [coded("zzmuch")], ["filter"]),
    "expect": ({"expect": rule("reject")}, [coded("zzmuch")], ["expect:known"]),
    "schema": ({"schema": {"on_break": "reject"}}, [person(20, gone="zzmuch")], ["schema"]),
    "key": ({"table": UPSERT}, [person(20, id=None), person(None, gone=True)], ["key", "key"]),
    "write": ({"table": {"partition_by": ["region"]}}, [person(20, region="")], ["write"]),
}

# The dataset's settings, the person's record, and the exit code.
STOPPING = {
    "plugin": ({"plugins": [PLUGIN]}, person(20, "throw"), 1),
    "expect": ({"expect": rule("block")}, coded("zzmuch"), 3),
    "schema, text": ({}, person(20, gone="zzmuch"), 3),
    "schema, number": ({}, person(20, gone=person(20)["id"]), 3),
}


def prepare(people, settings, records):
    """Ingests somebody else, and lands the records."""
    (people.folder / "telltale.js").write_text(SCRIPT)
    (people.folder / "schema.json").write_text(json.dumps(JSON_SCHEMA))
    people.define(rejects={"keep_payload": False}, **settings)
    fine = [other(1, 10, code="1"), other(2, 20, code="1")]
    if "envelope" in settings.get("source", {}):
        fine = [{"op": "c", "after": it, "source": {"lsn": it["id"]}} for it in fine]
    people.ingest(fine[:1])
    people.land([fine[1], *records])


def check_silence(people, results):
    for result in results:
        shown = result.stdout + result.stderr
        assert found_in(shown.encode(), VALUES) == set(), shown
    assert people.traces() == {}


@pytest.mark.parametrize("stage", REJECTING)
def test_without_payloads_a_reject_gives_no_value_away(people, stage):
    settings, records, stages = REJECTING[stage]
    prepare(people, settings, records)

    results = [people.call("check", "--rows", 20), people.call("run")]

    check_silence(people, results)
    rejects = people.tables()["table_rejects"]
    assert sorted(reject["stage"] for reject in rejects) == stages
    assert all(reject["reason"] and "0001.jsonl" in reject["position"] for reject in rejects)


@pytest.mark.parametrize("stage", STOPPING)
def test_without_payloads_a_stop_gives_no_value_away(people, stage):
    settings, record, code = STOPPING[stage]
    prepare(people, settings, [record])

    results = [people.call("check", exits=code), people.call("run", exits=code)]

    assert "0001.jsonl" in results[1].stderr
    check_silence(people, [*results, people.call("status", "--json")])


def test_without_payloads_a_warning_gives_no_value_away(people):
    prepare(people, {"expect": rule("warn")}, [coded("zzmuch")])

    result = people.call("run", "--log-format", "json")

    assert "known" in result.stderr
    assert found_in(result.stderr.encode(), VALUES) == set()


def test_with_payloads_only_the_rejects_data_files_have_raw_values(people):
    people.define(plugins=[MASK])
    people.ingest([other(1, 10), person(10, amount="zzmuch"), broken(person(20))])

    places = people.traces()

    assert places and all(it.startswith("table_rejects/part-") for it in places), places


def rejected_amounts(people):
    return sorted(json.loads(it["payload"])["amount"] for it in people.tables()["table_rejects"])


def test_rejects_stay_within_their_retention(people):
    people.define(rejects={"retain": "30d"})
    people.ingest([other(1, 10), person(10, amount="zzmuch")], [other(2, 10)])
    assert rejected_amounts(people) == ["zzmuch"]


def test_old_rejects_expire_and_their_files_go_with_a_vacuum(people):
    people.define()
    people.ingest([other(1, 10), person(10, amount="zzmuch")])
    time.sleep(1)
    people.define(rejects={"retain": "1s"})

    people.call("run")

    assert rejected_amounts(people) == []
    assert people.traces() != {}
    people.call("table", "vacuum", "people_rejects", "--retain", "0s", "--force")
    assert people.traces() == {}
    people.define()
    people.ingest([other(2, 10), other(3, 10, amount="a lot")])
    listed = people.call("rejects", "list", "people", "--json")
    assert (len(listed.stdout.splitlines()), listed.stderr) == (1, "")
    assert rejected_amounts(people) == ["a lot"]


def test_rejects_expire_beside_a_follower(people):
    people.define(rejects={"retain": "1s"})
    people.land([other(1, 10), person(10, amount="zzmuch")])

    people.start("run", "--follow").logged("deleted 1 rejects")

    assert rejected_amounts(people) == []
    assert [row["id"] for row in people.rows()] == [1]
