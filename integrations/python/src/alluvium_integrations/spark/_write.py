"""Appending a DataFrame to a table, through the table's schema gate."""

from collections.abc import Sequence
from pathlib import Path

from pyspark.sql import DataFrame

from ..errors import UsageError
from ..project import Project
from ._pipe import executor_error, output_columns, piped, rows_of


def write(
    df: DataFrame,
    table: str | Path,
    *,
    partition_by: Sequence[str] = (),
    project: Project | None = None,
) -> None:
    """Appends in one commit, with new columns added, or writes nothing.

    `table` is a path or URL, or a dataset's name if `project` has a config or is registered.
    `partition_by` is needed only to create the table. Raises BlockedError on a break, and
    UsageError for a keyed table.
    """
    project = project or Project()
    name, location = _find(project, table)
    # Types are judged here, before any job starts. Values are judged on the executors.
    columns = output_columns(project, df, [f"--gate={name}"], sample=0)
    gated = piped(
        project,
        df,
        columns,
        chain=None,
        arguments=[f"--gate={location}"],
        may_reject=False,
        way_out="The table's schema changed meanwhile, or executors see another table at its path",
    )
    writer = rows_of(gated, columns).write.format("delta").mode("append")
    if partition_by:
        writer = writer.partitionBy(*partition_by)
    try:
        writer.option("mergeSchema", "true").save(location)
    except Exception as error:
        if ours := executor_error(error):
            raise ours from error
        raise


def _find(project: Project, table: str | Path) -> tuple[str, str]:
    """What the driver calls the table, and where it is."""
    is_name = isinstance(table, str) and "/" not in table
    if not (is_name and (project.config or project.registered)):
        return project.locate(table), project.locate(table)
    tables = {dataset.name: dataset.table for dataset in project.datasets()}
    if (name := str(table)) not in tables:
        raise UsageError(
            f"no dataset is named `{name}`. Use one of {', '.join(tables)}, or ./{name} for a path"
        )
    return name, tables[name]
