"""Types to and from the `Field` table of Arrow's Schema.fbs, whose numbers these are."""

from ..errors import PluginError
from .datatypes import DataType, array_of, map_of
from .flatbuffers import Fields, Table

_NAME, _NULLABLE, _TYPE_TAG, _TYPE, _DICTIONARY, _CHILDREN = range(6)
_INT, _FLOAT, _DECIMAL, _DATE, _TIMESTAMP, _LIST, _STRUCT, _MAP = 2, 3, 7, 8, 10, 12, 13, 17
_DAYS, _MILLISECONDS, _MICROSECONDS = 0, 1, 2
_PLAIN = {1: "void", 4: "binary", 5: "string", 6: "boolean"}
_INTS_BY_BITS = {8: "byte", 16: "short", 32: "int", 64: "long"}
_FLOATS_BY_PRECISION = {1: "float", 2: "double"}
_WRITTEN: dict[str, tuple[int, Fields]] = {
    **{kind: (tag, {}) for tag, kind in _PLAIN.items()},
    **{kind: (_INT, {0: bits, 1: True}) for bits, kind in _INTS_BY_BITS.items()},
    **{kind: (_FLOAT, {0: precision}) for precision, kind in _FLOATS_BY_PRECISION.items()},
    "date": (_DATE, {0: _DAYS}),
    "timestamp": (_TIMESTAMP, {0: _MICROSECONDS, 1: "UTC"}),
    "timestamp_ntz": (_TIMESTAMP, {0: _MICROSECONDS}),
    "array": (_LIST, {}),
    "struct": (_STRUCT, {}),
    "map": (_MAP, {}),
}


def read_field(field: Table) -> tuple[str, DataType]:
    name, data_type = field.text(_NAME), _read_type(field)
    if data_type is None or field.has(_DICTIONARY):
        raise PluginError(f"`{name}` has an Arrow type that is outside the plugin contract")
    return name, data_type


def write_field(name: str, data_type: DataType) -> Fields:
    if data_type.kind == "decimal":
        tag, details = _DECIMAL, {0: data_type.precision, 1: data_type.scale, 2: 128}
    else:
        tag, details = _WRITTEN[data_type.kind]
    children = [write_field(*child) for child in data_type.fields]
    if data_type.kind == "map":
        entries = children[0]
        entries[_NULLABLE] = entries[_CHILDREN][0][_NULLABLE] = False
    return {_NAME: name, _NULLABLE: True, _TYPE_TAG: tag, _TYPE: details, _CHILDREN: children}


def _read_type(field: Table) -> DataType | None:
    tag = field.number(_TYPE_TAG, "B")
    children = tuple(map(read_field, field.tables(_CHILDREN)))
    if tag == _STRUCT:
        return DataType("struct", children)
    if tag == _LIST:
        return array_of(children[0][1])
    if tag == _MAP:
        return map_of(*(part for _, part in children[0][1].fields))
    if tag in _PLAIN:
        return DataType(_PLAIN[tag])
    details, kind = field.table(_TYPE), None
    if tag == _DECIMAL and details.number(2, "i", 128) == 128:
        return DataType("decimal", precision=details.number(0, "i"), scale=details.number(1, "i"))
    if tag == _INT and details.number(1, "B"):
        kind = _INTS_BY_BITS.get(details.number(0, "i"))
    elif tag == _FLOAT:
        kind = _FLOATS_BY_PRECISION.get(details.number(0, "h"))
    elif tag == _DATE and details.number(0, "h", _MILLISECONDS) == _DAYS:
        kind = "date"
    elif tag == _TIMESTAMP and details.number(0, "h") == _MICROSECONDS:
        kind = "timestamp" if details.text(1) else "timestamp_ntz"
    return DataType(kind) if kind else None
