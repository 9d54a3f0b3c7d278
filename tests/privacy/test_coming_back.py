"""Nothing brings an erased person back, unless somebody asks for it."""

from people import BY_EMAIL, BY_KEY, DAYS, ID, SCD2, UPSERT, broken, is_theirs, other, person


def test_a_person_deleted_from_a_history_is_gone_despite_a_late_change(people):
    people.define(SCD2)
    people.ingest(DAYS[0], [person(30, "Zzabar"), person(40, "Zzabar"), person(50, gone=True)])
    places = people.traces()
    for place in ["table/_alluvium/remembered/", "table/_delta_log/", "changelog/"]:
        assert any(path.startswith(place) for path in places), place
    others = people.tables_of_the_others()

    people.erase(BY_KEY, "--now")
    result = people.ingest([person(20, "Zzell")])

    assert "read 1, written 0, filtered 1, rejected 0" in result.stdout
    assert "erased" in result.stderr and str(ID) not in result.stderr
    assert people.tables() == others
    assert people.traces() == {}


def test_a_later_record_of_the_person_is_not_kept_as_a_reject_either(people):
    people.define(
        UPSERT,
        plugins=[{"use": "builtin:cast", "config": {"types": {"cast": "long"}}}],
        derive={"derived": "CAST(code AS INT)"},
        drop="name",
        schema={"on_break": "reject"},
        expect=[{"name": "known", "check": "amount > 0 AND name IS NOT NULL"}],
    )
    people.ingest([record | {"code": "1", "cast": "1"} for record in DAYS[0]])
    people.erase(BY_KEY, "--now")
    faults = {
        "decode": {"amount": "x"},
        "plugin:cast": {"cast": "x"},
        "derive": {"code": "x"},
        "schema": {"gone": "x"},
        "expect:known": {"amount": -1},
    }
    pairs = [(person(20, **fault), other(1, 20, **fault)) for fault in faults.values()]
    pairs += [(broken(person(20)), broken(other(1, 20))), (person(20), other(2, 20))]

    result = people.ingest([record for pair in pairs for record in pair])

    assert "read 14, written 1, filtered 7, rejected 6" in result.stdout
    assert people.traces() == {}
    stages = [reject["stage"] for reject in people.tables()["table_rejects"]]
    assert sorted(stages) == sorted([*faults, "decode"])


def test_a_reload_and_a_retry_leave_the_person_out(people):
    people.define(UPSERT)
    people.ingest(DAYS[0], [person(30, "Zzabar"), other(1, 30, amount="a lot"), other(2, 30)])
    people.erase(BY_EMAIL, "--now")
    others = people.rows()

    people.call("reload", "people")
    assert people.rows() == others
    assert people.traces() == {}

    people.ingest([person(40, amount="zzmuch"), other(2, 40)])
    people.define(UPSERT, {"types": {"amount": "string"}}, schema={"evolution": "rewrite"})
    people.call("rejects", "retry", "people")
    tables = people.tables()
    assert [row["amount"] for row in tables["table"] if row["id"] == 1] == ["a lot"]
    assert not any(is_theirs(row) for rows in tables.values() for row in rows)


def test_a_reload_does_not_bring_the_persons_rejects_back(people):
    people.define(UPSERT)
    people.ingest(DAYS[0] + DAYS[1])
    people.erase(BY_KEY, "--now")

    people.call("reload", "people")

    assert people.traces() == {}
    assert len(people.tables()["table_rejects"]) == 1


def test_a_table_without_keys_refuses_a_reload_and_takes_later_records(people):
    people.define()
    people.ingest(DAYS[0])
    people.erase(BY_EMAIL, "--now")

    assert "erase" in people.call("reload", "people", exits=1).stderr
    assert people.traces() == {}
    people.ingest([person(20)])
    assert [row["at"] for row in people.rows() if is_theirs(row)] == [20]


def test_a_readmitted_key_starts_afresh_and_other_keys_stay_out(people):
    people.define(SCD2)
    people.ingest(DAYS[0])
    people.erase(BY_KEY)
    people.erase("id = 1")

    people.call("erase", "people", "--readmit", ID, "south", exits=2)
    people.call("erase", "people", "--readmit", ID)
    people.ingest([person(20, "Zzell"), other(1, 20)])

    assert [(row["id"], row["city"]) for row in people.rows() if row["id"] in (1, ID)] == [
        (ID, "Zzell")
    ]


def test_a_restore_undoes_an_erasure_only_if_told_to(people):
    people.define(UPSERT)
    people.ingest(DAYS[0], [other(1, 20)])
    everyone = people.rows()
    erased_at = people.erase(BY_KEY)["table_version"]
    others = people.rows()
    people.ingest([other(26, 30)])

    for flags in [], ["--rewind"]:
        refusal = people.call("table", "restore", "people", "--version", 1, *flags, exits=1)
        assert "--undo-erase" in refusal.stderr
    people.call("table", "restore", "people", "--version", erased_at)
    people.ingest([person(40)])
    assert people.rows() == others

    people.call("table", "restore", "people", "--version", 1, "--undo-erase")
    assert people.rows() == everyone
    assert not any(map(is_theirs, people.tables()["changelog"]))
    assert "updated 1," in people.ingest([person(50)]).stdout


def test_a_key_stays_out_when_its_column_is_renamed_or_changes_type(people):
    mapped = UPSERT | {"properties": {"delta.columnMapping.mode": "name"}}
    people.define(mapped)
    people.ingest(DAYS[0])
    people.erase(BY_KEY, "--now")

    people.call("schema", "rename-column", "people", "id", "number")
    people.define(mapped | {"keys": ["number"]}, derive={"number": "id"}, drop="id")
    assert "filtered 1," in people.ingest([person(20), other(1, 20)]).stdout
    people.define(mapped | {"keys": ["number"]}, derive={"number": "CAST(id AS STRING)"}, drop="id")
    people.call("reload", "people")

    assert len(people.rows()) == 24
    assert people.traces() == {}


def test_a_table_built_from_this_one_forgets_the_person_by_a_reload(people):
    people.write_config(
        {
            "people": {"source": {"files": "in", "settle": "0s"}, "table": {"path": "table"}},
            "copy": {"source": {"delta": "people"}, "table": {"path": "copy"}},
        }
    )
    people.folders.append(people.folder / "copy")
    people.ingest(DAYS[0])
    people.erase(BY_KEY, "--now")
    people.ingest([other(25, 20)], exits=3)

    people.call("reload", "copy")
    people.call("erase", "copy", "--where", BY_KEY, "--now")
    people.ingest([other(26, 20)])

    tables = people.tables()
    assert tables["copy"] == tables["table"] and len(tables["copy"]) == 26
    assert people.traces() == {}
