"""Alluvium's plugins and schema gate on Spark's executors."""

from ._chain import Plugin
from ._transform import Transformed, transform
from ._write import write

__all__ = ["Plugin", "Transformed", "transform", "write"]
