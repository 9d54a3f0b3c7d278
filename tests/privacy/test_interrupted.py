"""An erasure beside a writer, and one that is killed."""

import pytest
from people import BY_EMAIL, DAYS, SCD2, UPSERT, is_theirs, other, person
from project import wait_for

ERASE = ["erase", "people", "--where", BY_EMAIL, "--now"]


def ids(people):
    return sorted(row["id"] for row in people.rows())


def test_a_follower_goes_on_and_holds_the_person_back(people):
    people.define(UPSERT | {"properties": {"delta.enableDeletionVectors": "true"}})
    people.ingest(DAYS[0])
    follower = people.start("run", "--follow")
    people.land([person(20, "Zzabar"), other(25, 20)])
    wait_for(lambda: 25 in ids(people), "the follower's first commit")

    eraser = people.start(*ERASE)
    for number in range(26, 30):
        people.land([other(number, 30), other(1, number)])
    eraser.finish()
    people.land([person(40, "Zzell"), other(30, 40), other(1, 40, "Rome")])
    wait_for(lambda: 30 in ids(people), "the follower's last commit")
    follower.process.terminate()
    follower.finish()

    assert ids(people) == list(range(1, 31))
    assert len(people.tables()["changelog"]) == 24 + 1 + 8 + 2
    assert people.traces() == {}


@pytest.mark.parametrize("step", ["prepared", "committed"])
def test_a_batch_that_is_under_way_does_not_bring_the_person_back(people, step):
    people.define(SCD2)
    people.ingest(DAYS[0])
    people.land([person(20, "Zzabar"), other(25, 20), other(1, 20, amount="a lot")])
    writer = people.pause_at(step)

    people.call(*ERASE)
    writer.finish()

    assert ids(people) == list(range(1, 26))
    assert [len(rows) for rows in people.tables().values()] == [25, 25, 1]
    assert people.traces() == {}


def test_a_change_that_overtakes_the_erasure_goes_too(people):
    people.define(SCD2)
    people.ingest(DAYS[0])
    eraser = people.pause_at("commit", *ERASE)

    people.ingest([person(20, "Zzabar"), person(21, amount="zzmuch"), other(25, 20)])
    eraser.finish()

    assert ids(people) == list(range(1, 26))
    assert people.traces() == {}


@pytest.mark.parametrize(
    ("table", "step"),
    [
        (SCD2, "commit:1"),
        (SCD2, "committed:1"),
        (SCD2, "other-committed:1"),
        (SCD2, "other-committed:2"),
        (SCD2, "announced:1"),
        ({}, "committed:1"),
    ],
    ids=lambda it: it if isinstance(it, str) else it.get("mode", "append"),
)
def test_the_same_command_finishes_after_a_kill(people, table, step):
    people.define(table)
    people.ingest([record for day in DAYS for record in day])
    others = people.tables_of_the_others()
    eraser = people.start(*ERASE, ALLUVIUM_PAUSE_AT=step)
    eraser.logged("paused at")
    eraser.kill()
    assert [row for row in people.rows() if not is_theirs(row)] == others["table"]
    assert people.traces() != {}

    people.call(*ERASE)

    assert people.traces() == {}
    assert people.tables() == others
