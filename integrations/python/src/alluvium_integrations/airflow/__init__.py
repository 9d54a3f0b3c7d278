"""Alluvium's datasets as Airflow tasks and DAGs."""

from ._dags import backfill_dag, dataset_asset, dataset_dags
from ._operators import AlluviumBackfillOperator, AlluviumOperator

__all__ = [
    "AlluviumBackfillOperator",
    "AlluviumOperator",
    "backfill_dag",
    "dataset_asset",
    "dataset_dags",
]
