"""A chain of plugins as a step of a Spark job."""

from collections.abc import Mapping, Sequence
from typing import Self

from pyspark.sql import DataFrame
from pyspark.sql.types import DataType, StructType

from ..errors import UsageError
from ..project import Project
from ._chain import Plugin, ship_chain
from ._pipe import output_columns, piped, rejects_of, rows_of
from ._types import type_names


class Transformed:
    """Each action on `rows` or `rejects` runs the chain, unless the result is persisted."""

    def __init__(self, both: DataFrame, columns: StructType) -> None:
        self._both = both
        self._columns = columns

    @property
    def rows(self) -> DataFrame:
        return rows_of(self._both, self._columns)

    @property
    def rejects(self) -> DataFrame:
        """With the columns partition, row (from 1, in that partition), stage, reason, payload."""
        return rejects_of(self._both)

    def persist(self) -> Self:
        """Keeps the rows and the rejects of the next action, in memory and on disk."""
        self._both.persist()
        return self

    def unpersist(self) -> None:
        self._both.unpersist()

    def __enter__(self) -> Self:
        return self.persist()

    def __exit__(self, *_: object) -> None:
        self.unpersist()


def transform(
    df: DataFrame,
    plugins: Sequence[Plugin] = (),
    *,
    derive: Mapping[str, str] | None = None,
    expect: Sequence[Mapping[str, str]] = (),
    schema: StructType | str | None = None,
    sample: int = 1000,
    project: Project | None = None,
) -> Transformed:
    """Runs `plugins`, `derive` and `expect`, as alluvium.yaml has them, on the executors.

    The output's columns are `schema`, or else what the first `sample` rows yield on the driver.
    """
    project = project or Project()
    given = DataType.fromDDL(schema) if isinstance(schema, str) else schema
    if given is not None and not isinstance(given, StructType):
        raise UsageError(f"`schema` names no columns. Write it as 'id long, name string': {schema}")
    chain = ship_chain(df.sparkSession.sparkContext, project, plugins, derive or {}, expect)
    # Even with a schema, so that a plugin which does not load fails here and not in every task.
    arguments = [f"--chain={chain}", *_declared(given or StructType())]
    columns = output_columns(project, df, arguments, sample if given is None else 0)
    both = piped(
        project,
        df,
        columns,
        chain=chain,
        arguments=_declared(columns),
        may_reject=True,
        way_out="Name the missing columns in transform(schema=...), or raise its `sample`",
    )
    return Transformed(both, columns)


def _declared(columns: StructType) -> list[str]:
    return [f"--type={name}={kind}" for name, kind in type_names(columns)]
