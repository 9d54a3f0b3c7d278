"""A column as Arrow's buffers, and picking rows from it without decoding them."""

from array import array
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import accumulate, chain
from operator import itemgetter
from typing import Any, Literal

from . import bitmaps
from .datatypes import NUMBER_CODES, DataType

Buffer = bytes | memoryview
_INTEGER_CODES: dict[int, Literal["b", "h", "i", "q"]] = {1: "b", 2: "h", 4: "i", 8: "q"}


@dataclass(slots=True)
class Column:
    type: DataType
    length: int
    null_count: int = 0
    validity: Buffer = b""
    offsets: Buffer = b""
    data: Buffer = b""
    children: Sequence["Column"] = ()

    def valid_flags(self) -> bytes:
        """One byte for each row: 0 where it is null."""
        if not self.null_count:
            return b"\1" * self.length
        return bitmaps.unpack(self.validity, self.length)

    def set_valid_flags(self, flags: bytes) -> None:
        self.null_count = flags.count(0)
        self.validity = bitmaps.pack(flags) if self.null_count else b""

    def bounds(self) -> Sequence[int]:
        """Where each row's bytes or elements start, and where the last row's end."""
        # Writers may leave out the offsets of an empty column.
        return memoryview(self.offsets)[: 4 * (self.length + 1)].cast("i") or [0]

    def take(self, rows: Sequence[int]) -> "Column":
        taken, kind = Column(self.type, len(rows)), self.type.kind
        if self.null_count:
            taken.set_valid_flags(bytes(pick(self.valid_flags(), rows)))
        if kind in NUMBER_CODES:
            # Floats travel as integers, which keeps every bit of a NaN.
            width = array(NUMBER_CODES[kind]).itemsize
            code = _INTEGER_CODES[width]
            numbers = memoryview(self.data)[: width * self.length].cast(code)
            taken.data = array(code, pick(numbers, rows)).tobytes()
        elif kind == "boolean":
            taken.data = bitmaps.pack(bytes(pick(bitmaps.unpack(self.data, self.length), rows)))
        elif kind == "decimal":
            data = self.data
            taken.data = b"".join([data[16 * row : 16 * row + 16] for row in rows])
        elif kind in ("string", "binary"):
            data, bounds = self.data, self.bounds()
            parts = [data[bounds[row] : bounds[row + 1]] for row in rows]
            taken.offsets, taken.data = offsets_of(map(len, parts)), b"".join(parts)
        elif kind in ("array", "map"):
            bounds = self.bounds()
            spans = [range(bounds[row], bounds[row + 1]) for row in rows]
            taken.offsets = offsets_of(map(len, spans))
            taken.children = [self.children[0].take(list(chain.from_iterable(spans)))]
        elif kind == "struct":
            taken.children = [child.take(rows) for child in self.children]
        return taken

    def elements(self) -> tuple[list[int], "Column"]:
        """The row of each element of an array column, and the elements."""
        bounds = self.bounds()
        parents: list[int] = []
        positions: list[int] = []
        for row, valid in enumerate(self.valid_flags()):
            if valid:
                span = range(bounds[row], bounds[row + 1])
                parents += [row] * len(span)
                positions += span
        return parents, self.children[0].take(positions)


def offsets_of(lengths: Iterable[int]) -> bytes:
    return array("i", accumulate(lengths, initial=0)).tobytes()


def pick(values: Sequence[Any], rows: Sequence[int]) -> Sequence[Any]:
    # `itemgetter` is fastest, but gives a tuple only for two indices or more.
    return itemgetter(*rows)(values) if len(rows) > 1 else [values[row] for row in rows]
