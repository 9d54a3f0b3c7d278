"""Whatever happens to a table, Iceberg's readers get the rows that Delta's reader gets."""

import random
from functools import partial

import pytest
from deltalake import DeltaTable
from readers import (
    agreed_rows,
    check_history,
    delta_rows,
    delta_version,
    duckdb_rows,
    java_rows,
    mirror,
    pyiceberg_rows,
    version_of,
)

KILL_STEPS = ["committed", "iceberg-manifests", "iceberg-metadata"]


class Story:
    """The steps, and the keys that the table must have after them."""

    def __init__(self, project, seed, table):
        self.project, self.table = project, project.table
        self.random = random.Random(seed)
        self.ids, self.next_id = set(), 0
        self.extra = {}
        project.configure(**table)

    def record(self, key):
        pick = self.random
        return {
            "id": key,
            "region": ["north", "south", None][key % 3],
            "code": pick.randrange(100),
            "tags": pick.sample(["a", "b", "c"], pick.randrange(1, 4)),
            "device": {"os": pick.choice(["linux", "mac"]), **self.extra},
        }

    def fresh(self, **more):
        keys = range(self.next_id, self.next_id + self.random.randrange(3, 9))
        self.next_id = keys.stop
        self.ids.update(keys)
        return [self.record(key) | more for key in keys]

    def append(self):
        self.project.feed(self.fresh())

    def upsert(self):
        self.project.feed([self.record(key) for key in self.random.sample(sorted(self.ids), 2)])

    def nested_column(self):
        self.extra = {"screen": {"sizes": [{"width": 3}]}}
        self.append()
        assert mirror(self.table).schema().find_field("device.screen.sizes.element.width")

    def type_change(self):
        self.project.land(self.fresh(code="text"))
        self.project.call("run", exits=3)
        self.project.call("schema", "approve", "events")
        assert str(mirror(self.table).schema().find_type("code")) == "string"
        assert check_history(self.table) == [delta_version(self.table)]
        self.project.call("run")

    def optimize(self):
        self.append()
        self.append()
        before = len(mirror(self.table).scan().plan_files())
        self.project.call("table", "optimize", "events")
        assert len(mirror(self.table).scan().plan_files()) < before

    def restore(self):
        version, rows, ids = delta_version(self.table), delta_rows(self.table), set(self.ids)
        self.append()
        self.project.call("table", "restore", "events", "--version", version)
        assert pyiceberg_rows(self.table) == rows
        self.ids = ids

    def vacuum(self):
        self.optimize()
        check_history(self.table)
        before = self.project.data_files()
        self.project.vacuum()
        assert self.project.data_files().keys() < before.keys()
        check_history(self.table)

    def kill(self, step):
        before = delta_rows(self.table)
        self.project.land(self.fresh())
        self.project.pause_at(step).kill()
        after = delta_rows(self.table)
        assert after != before
        # The hint is written last, so readers that go by it still have the earlier state.
        assert pyiceberg_rows(self.table) == duckdb_rows(self.table) == before
        self.project.call("run")

    def two_hosts(self, step):
        """One overtakes the other, and each brings a column of its own."""
        first, second = (f"{host}_{step.replace('-', '_')}" for host in ["first", "second"])
        self.project.land(self.fresh(**{first: 1}))
        overtaken = self.project.pause_at(step)
        self.project.feed(self.fresh(**{second: "two"}))
        overtaken.finish()
        rows = pyiceberg_rows(self.table)
        assert {row[first] for row in rows} == {1, None}
        assert {row[second] for row in rows} == {"two", None}

    def foreign_commit(self):
        gone = self.random.choice(sorted(self.ids))
        DeltaTable(self.table).delete(f"id = {gone}")
        self.ids.remove(gone)
        self.project.call("run")

    def reload(self):
        self.project.call("reload", "events")

    def check(self):
        assert {row["id"] for row in agreed_rows(self.table)} == self.ids


@pytest.mark.parametrize(
    ("seed", "table"),
    [(1, {"mode": "upsert", "keys": ["id"]}), (2, {"partition_by": ["region"]})],
    ids=["upsert", "partitioned"],
)
def test_readers_agree_after_every_step(project, seed, table):
    story = Story(project, seed, table)
    steps = [story.upsert, story.nested_column, story.type_change, story.optimize, story.vacuum]
    steps += [partial(how, step) for how in [story.kill, story.two_hosts] for step in KILL_STEPS]
    story.random.shuffle(steps)
    # A reload would undo a restore, and refuses a table that another engine has written to.
    last = [story.reload, story.upsert, story.restore, story.foreign_commit, story.append]
    for step in [story.append, *steps, *last]:
        print(step)
        step()
        story.check()
    assert len(check_history(project.table)) >= len(last)
    assert java_rows(project.table) == delta_rows(project.table)


@pytest.mark.parametrize("properties", [{}, {"delta.columnMapping.mode": "name"}], ids=str)
def test_hosts_that_race_to_add_columns_do_not_share_a_field_id(project, properties):
    project.configure(properties=properties)
    project.feed([{"id": 0}])
    other = project.dataset(landing="other", properties=properties)
    project.write_config({"other": other}, "other.yaml")
    project.land([{"id": 1, "left": 11}])
    project.land([{"id": 2, "right": 22}], "other")
    # Its file is written, with an id for `left` that the other host is about to give to `right`.
    slow = project.pause_at("data-written")
    project.call("run", "--file", "other.yaml")
    slow.finish()
    assert agreed_rows(project.table) == [
        {"id": 0, "left": None, "right": None},
        {"id": 1, "left": 11, "right": None},
        {"id": 2, "left": None, "right": 22},
    ]


def test_each_run_is_a_snapshot_of_the_version_that_it_names(project):
    project.configure(mode="upsert", keys=["id"])
    project.feed([{"id": 1, "value": "a"}, {"id": 2, "value": "b"}])
    project.feed([{"id": 1, "value": "c"}])
    project.feed([{"id": 3, "value": "d", "later": True}])
    project.call("run")
    assert check_history(project.table) == [0, 1, 2]


def test_a_reload_of_columns_that_came_one_by_one(project):
    project.configure()
    project.feed([{"id": 1, "device": {"os": "linux"}}])
    project.feed([{"id": 2, "later": 1}])
    project.feed([{"id": 3, "device": {"screen": 1}}])
    rows = agreed_rows(project.table)
    project.call("reload", "events")
    assert agreed_rows(project.table) == rows


def test_a_change_of_partitions_starts_the_history_afresh(project):
    project.configure()
    project.feed([{"id": 1, "region": "north"}])
    project.configure(partition_by=["region"])
    project.call("reload", "events")
    table = mirror(project.table)
    assert [field.name for field in table.spec().fields] == ["region"]
    assert [version_of(it) for it in table.snapshots()] == [delta_version(project.table)]
    assert agreed_rows(project.table) == [{"id": 1, "region": "north"}]
