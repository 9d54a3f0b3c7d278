"""Alluvium from Python. See the modules `spark` and `airflow`."""

from .errors import AlluviumError, BlockedError, UsageError
from .project import Dataset, Project

__all__ = ["AlluviumError", "BlockedError", "Dataset", "Project", "UsageError"]
