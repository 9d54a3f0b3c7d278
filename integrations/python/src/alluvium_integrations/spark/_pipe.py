"""The driver's side of `alluvium pipe`: learning its columns, and mapping a DataFrame through it."""

import re
from pathlib import Path

import pyarrow as pa
from pyspark import cloudpickle
from pyspark.sql import DataFrame
from pyspark.sql import functions as f
from pyspark.sql.pandas.types import to_arrow_schema
from pyspark.sql.types import IntegerType, LongType, StringType, StructField, StructType

from ..errors import AlluviumError, UsageError, from_exit
from ..project import Project
from . import _executor
from ._shipping import ship_file
from ._types import type_names

cloudpickle.register_pickle_by_value(_executor)  # type: ignore[no-untyped-call]

_REJECT = StructType(
    [
        StructField("partition", IntegerType()),
        StructField("row", LongType()),
        StructField("stage", StringType()),
        StructField("reason", StringType()),
        StructField("payload", StringType()),
    ]
)
_FAILURE = re.compile(
    rf"{_executor.FAILURE_OPENS} (-?\d+)\n(.*?){re.escape(_executor.FAILURE_CLOSES)}", re.DOTALL
)


def output_columns(
    project: Project, df: DataFrame, arguments: list[str], sample: int
) -> StructType:
    """Runs `pipe` on the driver, with at most `sample` rows. For none, no Spark job runs."""
    schema, stream = _input_schema(df), pa.BufferOutputStream()
    with pa.ipc.new_stream(stream, schema) as writer:
        if sample:
            writer.write_table(df.limit(sample).toArrow().cast(schema))
    output = project.call(["pipe", *arguments], stream.getvalue().to_pybytes())
    return _executor.columns_of(pa.ipc.open_stream(output).schema)


def piped(
    project: Project,
    df: DataFrame,
    columns: StructType,
    *,
    chain: Path | None,
    arguments: list[str],
    may_reject: bool,
    way_out: str,
) -> DataFrame:
    """The output and the rejected rows in one DataFrame, for `rows_of` and `rejects_of`."""
    fields = [StructField(f"_{i}", field.dataType) for i, field in enumerate(columns.fields)]
    returned = StructType([*fields, StructField("reject", _REJECT)])
    large = df.sparkSession.conf.get("spark.sql.execution.arrow.useLargeVarTypes") == "true"
    task = _executor.Task(
        binary=ship_file(df.sparkSession.sparkContext, project.executable()).name,
        chain=chain.name if chain else None,
        arguments=arguments,
        sent=_input_schema(df),
        expected=columns,
        returned=to_arrow_schema(returned, timezone="UTC", prefers_large_types=large),
        may_reject=may_reject,
        way_out=way_out,
    )
    # mapInArrow looks columns up by name, and takes a dot or a backtick for syntax.
    numbered = df.toDF(*(f"_{i}" for i in range(len(df.columns))))
    return numbered.mapInArrow(lambda batches: task.run(batches), returned)


def rows_of(both: DataFrame, columns: StructType) -> DataFrame:
    return both.where(f.col("reject").isNull()).drop("reject").toDF(*columns.names)


def rejects_of(both: DataFrame) -> DataFrame:
    return both.where(f.col("reject").isNotNull()).select("reject.*")


def executor_error(error: Exception) -> AlluviumError | None:
    """What `pipe` said on an executor, if that is why a Spark job failed."""
    found = _FAILURE.search(str(error))
    return from_exit(int(found[1]), found[2]) if found else None


def _input_schema(df: DataFrame) -> pa.Schema:
    if not type_names(df.schema):
        raise UsageError("the DataFrame has no columns. Select at least one")
    return to_arrow_schema(df.schema.toNullable(), timezone="UTC")
