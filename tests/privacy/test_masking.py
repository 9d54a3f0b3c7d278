"""A masked column that the producer renames stops the dataset, and nothing else does."""

import pytest
from people import EMAIL

MASK = {"use": "builtin:mask", "config": {"columns": ["email"]}}
BEFORE = [{"id": 1, "email": "ann@berg.example"}]
RENAMED = [{"id": 2, "mail": EMAIL}]


def mask(*columns):
    return {"use": "builtin:mask", "config": {"columns": columns}}


def define(people, *plugins, **rest):
    people.define(source={"types": {}}, plugins=plugins or [MASK], **rest)


def check_stop(people, old="email", new="mail"):
    result = people.call("run", exits=3)
    assert f"`{old}`" in result.stderr and f"`{new}`" in result.stderr
    assert "zyxa" not in result.stdout + result.stderr
    assert people.traces(["zyxa"]) == {}


WAYS_OUT = {
    "mask it too": ([mask("email", "mail")], {}, {"email": None, "mail": "***"}),
    "rename it back": (
        [{"use": "builtin:cast", "config": {"rename": {"mail": "email"}}}, MASK],
        {},
        {"email": "***"},
    ),
    "drop it": ([MASK], {"drop": "mail"}, {"email": None}),
    "approve it": None,
}


@pytest.mark.parametrize("way", WAYS_OUT)
def test_a_rename_in_json_stops_until_a_way_out_is_taken(people, way):
    define(people)
    people.ingest(BEFORE)
    people.land(RENAMED)
    check_stop(people)

    if WAYS_OUT[way]:
        plugins, rest, expected = WAYS_OUT[way]
        define(people, *plugins, **rest)
    else:
        check_stop(people)
        people.call("schema", "approve", "people")
        expected = {"email": None, "mail": EMAIL}
    people.call("run")

    assert [row for row in people.rows() if row["id"] == 2] == [{"id": 2} | expected]


def test_a_rename_in_the_middle_of_a_batch_stops(people):
    define(people)
    people.ingest(BEFORE)
    people.land(BEFORE + RENAMED + BEFORE)
    check_stop(people)
    assert "zyxa" not in people.call("check", "--rows", 5, exits=3).stdout


@pytest.mark.parametrize("files", [[BEFORE + RENAMED], [BEFORE, RENAMED]], ids=["one", "two"])
def test_a_rename_within_the_first_load_stops(people, files):
    define(people)
    for records in files:
        people.land(records)
    check_stop(people)


@pytest.mark.parametrize(
    ("renamed", "new"),
    [
        ({"user": {"age": 3, "mail": EMAIL}}, "user.mail"),
        ({"user": {"age": 3}, "email": EMAIL}, "email"),
        ({"account": {"age": 3, "email": EMAIL}}, "account"),
    ],
    ids=["field", "moved up", "parent"],
)
def test_a_nested_rename_stops(people, renamed, new):
    define(people, mask("user.email"))
    people.ingest([{"id": 1, "user": {"age": 2, "email": "ann@berg.example"}}])
    people.land([{"id": 2} | renamed])

    result = people.call("run", exits=3)

    assert "`user.email`" in result.stderr and f"`{new}" in result.stderr
    assert people.traces(["zyxa"]) == {}


def test_a_rename_in_a_list_stops(people):
    define(people, mask("contacts.email"))
    people.ingest([{"id": 1, "contacts": BEFORE}])
    people.land([{"id": 2, "contacts": RENAMED}])
    check_stop(people, "contacts.email", "contacts.mail")


def test_a_rename_in_a_header_stops(people):
    define(people)
    people.land(["id,email", "1,ann@berg.example"], "csv")
    people.call("run")
    people.land(["id,mail", f"2,{EMAIL}"], "csv")
    check_stop(people)


def test_rewrites_without_approval_do_not_let_a_rename_through(people):
    define(people, schema={"evolution": "rewrite"})
    people.ingest(BEFORE)
    people.land(RENAMED)
    check_stop(people)


def test_under_on_break_reject_the_renamed_records_are_rejected(people):
    define(people, schema={"on_break": "reject"})
    people.ingest(BEFORE, RENAMED + BEFORE)

    tables = people.tables()
    assert tables["table"] == [{"id": 1, "email": "***"}] * 2
    assert [reject["stage"] for reject in tables["table_rejects"]] == ["schema"]


def test_ordinary_changes_raise_no_alarm(people):
    define(people)
    people.ingest(
        BEFORE,
        [{"id": 2, "email": None}, {"id": 3}],
        [{"id": 4, "city": "Oslo"}, {"id": 5, "email": EMAIL, "city": "Rome"}],
        [{"id": 6, "city": "Bern", "age": 30}],
    )

    assert {row["id"]: (row["email"], row["city"]) for row in people.rows()} == {
        1: ("***", None),
        2: (None, None),
        3: (None, None),
        4: (None, "Oslo"),
        5: ("***", "Rome"),
        6: (None, "Bern"),
    }
