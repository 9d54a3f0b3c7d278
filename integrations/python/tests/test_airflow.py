"""DAG files, parsed and run by Airflow itself on SQLite. Nothing listens on a port."""

import importlib
import os
import sys
import textwrap
import threading
import time
import uuid

import pytest

IMPORTS = """
from datetime import timedelta
from airflow.sdk import DAG
from alluvium_integrations import Project
from alluvium_integrations.airflow import *
RETRIES = {"retries": 2, "retry_delay": timedelta(0)}
"""


@pytest.fixture(scope="module")
def dags_folder(tmp_path_factory):
    assert "airflow" not in sys.modules, "Airflow reads its settings when it is imported"
    home = tmp_path_factory.mktemp("airflow")
    os.environ.update(
        AIRFLOW_HOME=str(home),
        AIRFLOW__CORE__LOAD_EXAMPLES="false",
        AIRFLOW__CORE__DAGS_ARE_PAUSED_AT_CREATION="false",
        AIRFLOW__CORE__HOSTNAME_CALLABLE="socket.gethostname",
        AIRFLOW__METRICS__OTEL_ON="false",
        AIRFLOW__METRICS__STATSD_ON="false",
        AIRFLOW__TRACES__OTEL_ON="false",
    )
    (home / "dags").mkdir()
    importlib.import_module("airflow.utils.db").initdb()
    return home / "dags"


@pytest.fixture
def parse(dags_folder, lake):
    """Parses a DAG file in which `project` is the test's, and `prefix` is new to the database."""
    from airflow.dag_processing.dagbag import DagBag

    prefix = f"t{uuid.uuid4().hex[:8]}"
    path = dags_folder / f"{prefix}.py"

    def parse(body, errors=False):
        names = f"folder = {str(lake.folder)!r}\nprefix = {prefix!r}\n"
        path.write_text(
            f"{IMPORTS}{names}project = Project(folder=folder)\n{textwrap.dedent(body)}"
        )
        bag = DagBag(path)
        if errors:
            return "".join(bag.import_errors.values())
        assert not bag.import_errors
        return {name.removeprefix(prefix)[1:]: dag for name, dag in bag.dags.items()}

    yield parse
    path.unlink(missing_ok=True)


def run(dag, conf=None):
    """The state, the number of tries and the XCom of a run's one task."""
    (task,) = dag.test(run_conf=conf).get_task_instances()
    return task.state, task.try_number, task.xcom_pull(task_ids=task.task_id)


def queued_by_assets():
    from airflow.models.asset import AssetDagRunQueue
    from airflow.utils.session import create_session

    with create_session() as session:
        return {row.target_dag_id for row in session.query(AssetDagRunQueue)}


ALL = "dataset_dags(project, schedule='@hourly', prefix=prefix, default_args=RETRIES)"


def test_a_dag_ingests_and_wakes_the_datasets_that_read_it(lake, parse):
    lake.configure(
        orders={},
        clicks={},
        total={
            "source": {"sql": "SELECT sum(amount) AS total FROM orders"},
            "table": {"path": "lake/total", "mode": "replace"},
        },
    )
    lake.land("orders", [{"id": 1, "amount": 5}, {"id": 2, "amount": 7}])
    dags = parse(ALL)
    assert set(dags) == {"orders", "clicks", "total"}
    assert dags["orders"].schedule == "@hourly"
    assert dags["total"].dag_id not in queued_by_assets()

    state, tries, [summary] = run(dags["orders"])
    assert (state, tries) == ("success", 1)
    assert (summary["dataset"], summary["written"]) == ("orders", 2)
    assert lake.rows("orders") == [{"id": 1, "amount": 5}, {"id": 2, "amount": 7}]
    assert queued_by_assets() & {dag.dag_id for dag in dags.values()} == {dags["total"].dag_id}

    assert run(dags["total"])[0] == "success"
    assert lake.rows("total") == [{"total": 12}]


def test_a_break_fails_at_the_first_try_and_wakes_nothing(lake, parse):
    lake.configure(orders={}, copy={"source": {"delta": "orders"}})
    lake.land("orders", [{"amount": 5}])
    lake.call("run", "orders")
    lake.land("orders", [{"amount": "five"}])
    dags = parse(ALL)
    assert dags["orders"].get_task("run").retries == 2

    state, tries, [summary] = run(dags["orders"])
    assert (state, tries, summary["exit_code"]) == ("failed", 1, 3)
    assert "amount" in summary["error"]
    assert lake.rows("orders") == [{"amount": 5}]
    assert dags["copy"].dag_id not in queued_by_assets()


def test_a_wrong_config_fails_at_the_first_try(lake, parse):
    lake.configure(orders={})
    dags = parse("""
        with DAG(f"{prefix}.typo", default_args=RETRIES):
            AlluviumOperator(task_id="run", command=["run", "{{ 'odrers' }}"], project=project)
    """)
    assert run(dags["typo"]) == ("failed", 1, None)


def test_another_failure_is_retried(lake, parse):
    lake.configure(orders={})
    lake.land("orders", [])
    (lake.folder / "in/orders/cut.parquet").write_bytes(b"PAR1 and then nothing")
    state, tries, [summary] = run(parse(ALL)["orders"])
    assert (state, tries, summary["exit_code"]) == ("failed", 3, 1)


def test_the_backfill_dag_replays_the_range_of_its_params(lake, parse):
    lake.configure(
        raw={"source": {"files": "in/raw", "types": {"timestamp": "timestamp"}}},
        orders={"source": {"delta": "raw", "format": "json"}},
    )
    days = range(1, 6)
    lake.land("raw", [{"value": f'{{"id": {d}}}', "timestamp": f"2025-03-0{d}"} for d in days])
    lake.call("run")
    dag = parse("backfill_dag(project, prefix=prefix)")["backfill"]
    assert dag.params.get_param("dataset").schema["enum"] == ["orders"]

    days = {"from": "2025-03-02", "to": "2025-03-04T00:00:00Z"}
    state, _, [summary] = run(dag, {**days, "into": "lake/fixed"})
    assert (state, summary["written"]) == ("success", 2)
    assert lake.rows("fixed") == [{"id": 2}, {"id": 3}]
    assert run(dag, {**days, "into": "lake/old", "schema_version": 1})[0] == "success"
    assert run(dag, {**days, "into": "lake/none", "schema_version": 9})[0] == "failed"


def test_dags_come_from_the_registry(lake, parse):
    lake.configure(orders={}, idle={}, copy={"source": {"delta": "orders"}})
    lake.land("orders", [{"id": 1}])
    lake.call("apply", "--registry", "team.db")
    lake.call("dataset", "pause", "idle", "--registry", "team.db")
    lake.config.rename(lake.folder / "applied.yaml")
    dags = parse(f"""
        project = Project(registered=True, registry="team.db", folder=folder)
        {ALL}
        backfill_dag(project, prefix=prefix)
    """)
    assert set(dags) == {"orders", "idle", "copy"}
    assert (dags["orders"].schedule, dags["idle"].schedule) == ("@hourly", None)
    assert run(dags["orders"])[0] == "success"
    assert dags["copy"].dag_id in queued_by_assets()
    assert (lake.table("orders") / "_delta_log").is_dir()


def test_a_folders_name_is_neither_a_template_nor_a_bad_dag_id(lake, parse):
    lake.configure(shop={"source": {"files": "in/{table}/"}, "table": {"path": "lake/{table}"}})
    for name in ["a b", "a_b", "{{ 1 }}"]:
        lake.land(name, [{"id": 1}])
    dags = parse(ALL)
    assert len(dags) == len(lake.project.datasets()) >= 2
    for dag in dags.values():
        state, _, [summary] = run(dag)
        assert (state, summary["written"]) == ("success", 1)


def test_a_config_that_does_not_load_is_an_import_error(lake, parse):
    lake.configure(orders={"tabel": {}})
    assert "tabel" in parse(ALL, errors=True)


def follow(lake, parse, settings=""):
    """A task that would never end by itself."""
    lake.configure(orders={"source": {"files": "in/orders", "settle": "0s"}})
    lake.land("orders", [{"id": 1}])
    return parse(f"""
        with DAG(f"{{prefix}}.follow"):
            AlluviumOperator(task_id="run", command=["run", "--follow"], project=project, {settings})
    """)["follow"]


def test_a_timeout_stops_the_binary_gently(lake, parse, capfd):
    dag = follow(lake, parse, "execution_timeout=timedelta(seconds=5)")
    assert run(dag)[0] == "failed"
    assert "stopping after this batch" in capfd.readouterr().out


def test_on_kill_stops_the_binary_gently(lake, parse):
    task = follow(lake, parse).get_task("run")
    groups = []

    def kill():
        deadline = time.monotonic() + 60
        while not lake.commits("orders") and time.monotonic() < deadline:
            time.sleep(0.05)
        groups.append(os.getpgid(task._process.pid))
        task.on_kill()

    threading.Thread(target=kill).start()
    [summary] = task.execute({})
    assert (summary["exit_code"], summary["written"]) == (0, 1)
    assert groups != [os.getpgid(0)], "Airflow's signal to its group would be a second one"
