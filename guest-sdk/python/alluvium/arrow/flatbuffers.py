"""As much of FlatBuffers as Arrow's messages use."""

from collections.abc import Iterator
from dataclasses import dataclass
from struct import iter_unpack, pack, pack_into, unpack_from
from typing import Any


class Table:
    """Reads the fields of a table by their numbers."""

    def __init__(self, buffer: memoryview, pointer: int = 0) -> None:
        self._buffer = buffer
        self._start = self._follow(pointer)
        self._vtable = self._start - self._read("i", self._start)

    def has(self, field: int) -> bool:
        return self._position(field) != 0

    def number(self, field: int, code: str, default: int = 0) -> int:
        position = self._position(field)
        return self._read(code, position) if position else default

    def table(self, field: int) -> "Table":
        return Table(self._buffer, self._position(field))

    def text(self, field: int) -> str:
        start, count = self._vector(field)
        return str(self._buffer[start : start + count], "utf-8")

    def tables(self, field: int) -> list["Table"]:
        start, count = self._vector(field)
        return [Table(self._buffer, start + 4 * index) for index in range(count)]

    def pairs(self, field: int) -> Iterator[tuple[int, int]]:
        start, count = self._vector(field)
        return iter_unpack("<qq", self._buffer[start : start + 16 * count])

    def _vector(self, field: int) -> tuple[int, int]:
        if not self.has(field):
            return 0, 0
        start = self._follow(self._position(field))
        return start + 4, self._read("I", start)

    def _position(self, field: int) -> int:
        entry = 4 + 2 * field
        if entry >= self._read("H", self._vtable):
            return 0
        offset = self._read("H", self._vtable + entry)
        return self._start + offset if offset else 0

    def _follow(self, pointer: int) -> int:
        return pointer + self._read("I", pointer)

    def _read(self, code: str, position: int) -> int:
        return int(unpack_from("<" + code, self._buffer, position)[0])


@dataclass
class Pairs:
    """A vector of structs of two longs."""

    items: list[tuple[int, int]]


# By field number: an int, a str, `Pairs`, other `Fields`, or a list of those.
Fields = dict[int, Any]


def build(root: Fields) -> bytearray:
    """The buffer, padded to a multiple of eight bytes."""
    out = bytearray(4)
    _append(out, 0, root)
    _align(out, 8)
    return out


def _append(out: bytearray, pointer: int, value: Fields | list[Fields] | Pairs | str) -> None:
    if isinstance(value, dict):
        _append_table(out, pointer, value)
        return
    # The items of a vector come after its four-byte length, and must be aligned too.
    _align(out, 8, 4)
    start = len(out)
    pack_into("<I", out, pointer, start - pointer)
    if isinstance(value, str):
        text = value.encode()
        out += pack("<I", len(text)) + text + b"\0"
    elif isinstance(value, Pairs):
        out += pack("<I", len(value.items)) + b"".join([pack("<qq", *p) for p in value.items])
    else:
        out += pack("<I", len(value)) + bytes(4 * len(value))
        for index, table in enumerate(value):
            _append_table(out, start + 4 + 4 * index, table)


def _append_table(out: bytearray, pointer: int, fields: Fields) -> None:
    # Each field gets eight aligned bytes. Being little-endian, they read as any narrower number.
    count = max(fields, default=-1) + 1
    offsets = [8 + 8 * field if field in fields else 0 for field in range(count)]
    _align(out, 2)
    vtable = len(out)
    out += pack(f"<{count + 2}H", 4 + 2 * count, 8 + 8 * count, *offsets)
    _align(out, 8)
    start = len(out)
    pack_into("<I", out, pointer, start - pointer)
    out += pack("<i", start - vtable) + bytes(4 + 8 * count)
    for field, value in fields.items():
        if isinstance(value, int):
            pack_into("<q", out, start + offsets[field], value)
        else:
            _append(out, start + offsets[field], value)


def _align(out: bytearray, multiple: int, remainder: int = 0) -> None:
    out += bytes((remainder - len(out)) % multiple)
