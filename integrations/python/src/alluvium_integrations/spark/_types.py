"""Spark's types in Alluvium's spelling."""

from pyspark.sql import types as t

from ..errors import UsageError

_SCALARS = (
    t.NullType,
    t.BooleanType,
    t.ByteType,
    t.ShortType,
    t.IntegerType,
    t.LongType,
    t.FloatType,
    t.DoubleType,
    t.DecimalType,
    t.BinaryType,
    t.DateType,
    t.TimestampType,
    t.TimestampNTZType,
)


def type_names(schema: t.StructType) -> list[tuple[str, str]]:
    """Each column with its type's name. Refuses a type that would not come back as it went."""
    return [(field.name, _name(field.dataType, field.name)) for field in schema.fields]


def _name(kind: t.DataType, column: str) -> str:
    # Spark's own simpleString does not quote the names of fields.
    if isinstance(kind, t.StructType):
        fields = (f"`{f.name.replace('`', '``')}`:{_name(f.dataType, column)}" for f in kind.fields)
        return f"struct<{','.join(fields)}>"
    if isinstance(kind, t.ArrayType):
        return f"array<{_name(kind.elementType, column)}>"
    if isinstance(kind, t.MapType):
        return f"map<{_name(kind.keyType, column)},{_name(kind.valueType, column)}>"
    if isinstance(kind, t.StringType):
        return "string"
    if isinstance(kind, _SCALARS):
        return kind.simpleString()
    raise UsageError(
        f"column `{column}`: Alluvium has no type {kind.simpleString()}. Cast it, as to a string"
    )
