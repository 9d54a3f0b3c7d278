"""Idle datasets give up their threads, wake for any news, and share the workers and the memory."""

import random
from contextlib import suppress
from pathlib import Path

import pytest
from conftest import definition, prepared, wait_for

NAMES = ["files", "upstream", "still", "rewound", "paused", "revised", "more1", "more2", "more3"]
SCRIPT = """import {{ rows }} from "alluvium";
export default rows((row) => {{ {} }});
"""


def threads(server):
    """Without the pools for files, sockets and the registry, which all datasets share."""
    count = 0
    for task in Path(f"/proc/{server.process.pid}/task").iterdir():
        with suppress(FileNotFoundError, ProcessLookupError):
            count += not (task / "comm").read_text().startswith(("tokio", "sqlx"))
    return count


def write_script(server, name, body):
    (server.folder / "draft").write_text(SCRIPT.format(body))
    (server.folder / "draft").rename(server.folder / name)


def wait_until_parked(server):
    wait_for(lambda: threads(server) <= server.threads_when_empty, "threads to end")


def start_parked(server):
    """A dataset with nothing to do is parked at once after a start, so no test waits for that."""
    server.restart()
    wait_for(lambda: set(server.get("/health")["datasets"].values()) == {"running"}, "the start")
    wait_until_parked(server)


@pytest.fixture(scope="module")
def loaded(tmp_path_factory):
    with prepared(tmp_path_factory.mktemp("idle")) as server:
        server.environment["ALLUVIUM_THREADS"] = "2"
        server.start()
        server.create("first", [{"amount": 1}])
        server.send("DELETE", "/datasets/first")
        wait_for(lambda: not server.get("/health").get("datasets"), "the dataset to end")
        server.threads_when_empty = threads(server)
        server.stop()

        for name in NAMES:
            server.land(name, [{"amount": 1}])
        write_script(server, "tag.js", 'return { ...row, tag: "old" };')
        datasets = {name: definition(name) for name in NAMES}
        datasets["follower"] = definition("follower", source={"delta": "upstream"})
        for name, read in [("total", "follower"), ("tagged", "still")]:
            source = {"sql": f"SELECT sum(amount) AS amount FROM {read}"}
            table = {"path": f"lake/{name}", "mode": "replace"}
            datasets[name] = definition(name, source=source, table=table)
        datasets["tagged"]["plugins"] = [{"use": "tag.js"}]
        server.configure(datasets)
        server.output("run")
        server.land("rewound", [{"amount": 2}])
        server.output("run", "rewound")
        server.output("apply")
        yield server


@pytest.fixture
def parked(loaded):
    start_parked(loaded)
    return loaded


def test_datasets_wake_for_each_new_file_and_are_parked_again(parked):
    busy = ["files", "more1", "more2", "more3", "paused", "revised"]
    for name in busy:
        parked.land(name, [{"amount": 2}])
    for name in busy:
        parked.wait_for_count(name, "written", 1)
    wait_until_parked(parked)
    parked.land("files", [{"amount": 3}])
    parked.wait_for_count("files", "written", 2)
    assert parked.column("files", "amount") == ["1", "2", "3"]


def test_a_new_version_upstream_wakes_a_follower_and_a_query(parked):
    parked.land("upstream", [{"amount": 2}])
    parked.wait_for_count("total", "written", 1)
    assert parked.column("follower", "amount") == ["1", "2"]
    assert parked.column("total", "amount") == ["3"]


def test_a_changed_plugin_file_wakes_a_query(parked):
    write_script(parked, "tag.js", 'return { ...row, tag: "newer" };')
    parked.wait_for_count("tagged", "written", 1)
    assert parked.column("tagged", "tag") == ["newer"]


def test_a_rewind_wakes_a_dataset(parked):
    parked.output("table", "restore", "rewound", "--version", "0", "--rewind")
    parked.wait_for_count("rewound", "written", 1)
    assert parked.column("rewound", "amount") == ["1", "2"]


def test_a_parked_dataset_is_paused_and_resumed(parked):
    parked.call("POST", "/datasets/paused/pause")
    parked.wait_for_state("paused", "paused")
    for name in ["paused", "more1"]:
        parked.land(name, [{"amount": 7}])
    parked.wait_for_count("more1", "written", 1)
    assert "7" not in parked.column("paused", "amount")
    parked.call("POST", "/datasets/paused/resume")
    parked.wait_for_count("paused", "written", 1)
    assert parked.column("paused", "amount").count("7") == 1


def test_a_new_revision_wakes_a_dataset(parked):
    parked.land("elsewhere", [{"amount": 8}])
    parked.call("PATCH", "/datasets/revised", {"definition": {"source": {"files": "in/elsewhere"}}})
    parked.wait_for_count("revised", "written", 1)
    assert parked.column("revised", "amount")[-1] == "8"


def test_a_plugin_that_holds_every_worker_starves_no_other_dataset(unstarted):
    server = unstarted
    server.environment["ALLUVIUM_THREADS"] = "1"
    server.start()
    endless = 'if (row.stall) { console.warn("stalling"); for (;;); } return row;'
    write_script(server, "slow.js", endless)
    slow = {"use": "slow.js", "limits": {"timeout": "5m"}}
    server.create("slow", [{"stall": False}], plugins=[slow])
    server.create("quick", [{"stall": False}], plugins=[slow])
    server.land("slow", [{"stall": True}])
    wait_for(lambda: "stalling" in server.log.read_text(), "the plugin to stall")
    for count in [2, 3]:
        server.land("quick", [{"stall": False}])
        server.wait_for_count("quick", "written", count)
    metrics = server.get("/datasets/slow/metrics")
    assert (metrics["state"], metrics["records"]["written"]) == ("running", 1)


def test_a_small_memory_budget_makes_more_commits_of_the_same_rows(tmp_path_factory):
    chance = random.Random(1)
    records = [{"id": n, "text": chance.randbytes(2000).hex()} for n in range(2000)]
    commits = {}
    for memory in ["2GiB", "1MiB"]:
        with prepared(tmp_path_factory.mktemp("budget")) as server:
            server.arguments += ["--memory", memory]
            server.start()
            for start in range(0, len(records), 100):
                server.land("wide", records[start : start + 100])
            wanted = definition("wide", batch={"interval": "1h"})
            server.call("POST", "/datasets", {"name": "wide", "definition": wanted})
            server.wait_for_count("wide", "written", len(records))
            commits[memory] = len(server.get("/datasets/wide/history")["commits"])
            assert server.column("wide", "text") == sorted(it["text"] for it in records)
    assert commits["2GiB"] == 1 < commits["1MiB"]
