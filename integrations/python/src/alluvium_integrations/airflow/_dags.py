"""DAGs made from a project's datasets. Airflow finds them as soon as a DAG file asks for them."""

import hashlib
import re
from typing import Any

from airflow.sdk import DAG, Asset, AssetAny, Param, literal

from ..project import Project
from ._operators import AlluviumBackfillOperator, AlluviumOperator


def dataset_asset(name: str, prefix: str = "alluvium") -> Asset:
    """The asset that each successful run of this dataset's DAG updates."""
    return Asset(_identifier(prefix, name))


def dataset_dags(
    project: Project, *, schedule: Any, prefix: str = "alluvium", **dag_arguments: Any
) -> dict[str, DAG]:
    """One DAG `PREFIX.NAME` for each dataset, by the dataset's name.

    A dataset that reads others runs after any of them, and the rest on `schedule`. One that is
    paused in the registry keeps its DAG and that DAG's history, with no schedule.
    """
    # A run reads all that is new, so missed intervals need none of their own.
    settings = {"catchup": False, "max_active_runs": 1, "tags": [prefix], **dag_arguments}
    dags = {}
    for dataset in project.datasets():
        inputs = [dataset_asset(name, prefix) for name in dataset.reads]
        when = None if dataset.paused else AssetAny(*inputs) if inputs else schedule
        with DAG(_identifier(prefix, dataset.name), schedule=when, **settings) as dag:
            AlluviumOperator(
                task_id="run",
                # A name may come from a folder, and must not be taken for a template or a flag.
                command=["run", "--", literal(dataset.name)],
                project=project,
                outlets=[dataset_asset(dataset.name, prefix)],
            )
        dags[dataset.name] = dag
    return dags


def backfill_dag(project: Project, *, prefix: str = "alluvium", **dag_arguments: Any) -> DAG | None:
    """The DAG `PREFIX_backfill`, run by hand. None if no dataset can be backfilled."""
    names = [dataset.name for dataset in project.datasets() if dataset.can_backfill]
    if not names:
        return None
    time: dict[str, Any] = {"type": "string", "pattern": r"^\d{4}-\d\d-\d\d"}
    params = {
        "dataset": Param(names[0], type="string", enum=names),
        "from": Param(description="The first date or time; UTC unless it has a zone", **time),
        "to": Param(description="The first date or time that is not replayed", **time),
        "into": Param(description="The table to write", type="string", minLength=1),
        "schema_version": Param(
            None, description="From `alluvium schema history`", type=["null", "integer"]
        ),
    }
    settings = {"tags": [prefix], **dag_arguments}
    with DAG(f"{prefix}_backfill", schedule=None, params=params, **settings) as dag:
        AlluviumBackfillOperator(
            task_id="backfill",
            project=project,
            dataset="{{ params.dataset }}",
            start="{{ params['from'] }}",
            end="{{ params.to }}",
            into="{{ params.into }}",
            schema_version="{{ '' if params.schema_version is none else params.schema_version }}",
        )
    return dag


def _identifier(prefix: str, name: str) -> str:
    """A name that Airflow would refuse is made plain, and kept apart by a digest."""
    plain = re.sub(r"[^\w.-]|\.(?=\.)", "_", name, flags=re.ASCII)[:150]
    if plain != name:
        plain += "-" + hashlib.sha256(name.encode()).hexdigest()[:8]
    return f"{prefix}.{plain}"
