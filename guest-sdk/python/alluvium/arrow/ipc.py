"""An Arrow IPC stream of one schema and one record batch. The numbers are Message.fbs's."""

from collections.abc import Iterator, Mapping
from struct import pack, unpack_from

from .column import Buffer, Column
from .datatypes import DataType
from .flatbuffers import Fields, Pairs, Table, build
from .schema import read_field, write_field

_VERSION, _HEADER_TAG, _HEADER, _BODY_LENGTH = range(4)
_ROW_COUNT, _NODES, _BUFFERS = range(3)
_FIELDS = 1
_V5, _SCHEMA, _RECORD_BATCH = 4, 1, 3
_CONTINUATION = b"\xff\xff\xff\xff"
_BUFFERS_BY_KIND: dict[str, tuple[str, ...]] = {
    "void": (),
    "struct": ("validity",),
    "array": ("validity", "offsets"),
    "map": ("validity", "offsets"),
    "string": ("validity", "offsets", "data"),
    "binary": ("validity", "offsets", "data"),
}
_FIXED_WIDTH_BUFFERS = ("validity", "data")


def read_stream(stream: bytes) -> tuple[dict[str, Column], int]:
    """The columns, whose buffers are views of `stream`, and the number of rows."""
    schema, rest = _read_message(memoryview(stream))
    batch, body = _read_message(rest)
    nodes = batch.pairs(_NODES)
    buffers = (body[start : start + size] for start, size in batch.pairs(_BUFFERS))

    def read_column(data_type: DataType) -> Column:
        column = Column(data_type, *next(nodes))
        if data_type.kind == "void":
            column.null_count = column.length
        for name in _BUFFERS_BY_KIND.get(data_type.kind, _FIXED_WIDTH_BUFFERS):
            setattr(column, name, next(buffers))
        column.children = [read_column(child) for _, child in data_type.fields]
        return column

    fields = map(read_field, schema.tables(_FIELDS))
    columns = {name: read_column(data_type) for name, data_type in fields}
    return columns, batch.number(_ROW_COUNT, "q")


def write_stream(columns: Mapping[str, Column], row_count: int) -> bytes:
    nodes, buffers, size = Pairs([]), Pairs([]), 0
    body: list[Buffer] = []
    for column in (nested for top in columns.values() for nested in _depth_first(top)):
        nodes.items.append((column.length, column.null_count))
        for name in _BUFFERS_BY_KIND.get(column.type.kind, _FIXED_WIDTH_BUFFERS):
            buffer = getattr(column, name)
            # Sixteen, so that a reader can use decimals where they lie.
            padding = -len(buffer) % 16
            buffers.items.append((size, len(buffer)))
            body += (buffer, bytes(padding))
            size += len(buffer) + padding
    schema = {_FIELDS: [write_field(name, column.type) for name, column in columns.items()]}
    batch = {_ROW_COUNT: row_count, _NODES: nodes, _BUFFERS: buffers}
    messages = [_message(_SCHEMA, schema, 0), _message(_RECORD_BATCH, batch, size)]
    return b"".join([*messages, *body, _CONTINUATION, bytes(4)])


def _read_message(stream: memoryview) -> tuple[Table, memoryview]:
    end = 8 + unpack_from("<i", stream, 4)[0]
    return Table(stream[8:end]).table(_HEADER), stream[end:]


def _message(tag: int, header: Fields, body_length: int) -> bytes:
    message = build({_VERSION: _V5, _HEADER_TAG: tag, _HEADER: header, _BODY_LENGTH: body_length})
    message += bytes((8 - len(message)) % 16)
    return _CONTINUATION + pack("<i", len(message)) + message


def _depth_first(column: Column) -> Iterator[Column]:
    yield column
    for child in column.children:
        yield from _depth_first(child)
