"""From a column's buffers to Python values."""

from array import array
from collections.abc import Sequence
from decimal import Decimal
from itertools import pairwise
from typing import Any

from . import bitmaps
from .column import Column
from .datatypes import NUMBER_CODES
from .scalars import EPOCHS, EXACT, to_date, to_datetime


def decode(column: Column) -> list[Any]:
    """A new list, which shares no nested value with an earlier one."""
    if column.null_count == column.length:
        return [None] * column.length
    values = _ignoring_nulls(column)
    if not column.null_count:
        return values
    flags = column.valid_flags()
    return [value if valid else None for value, valid in zip(values, flags, strict=True)]


def _ignoring_nulls(column: Column) -> list[Any]:
    match column.type.kind:
        case "boolean":
            return list(map(bool, bitmaps.unpack(column.data, column.length)))
        case "date":
            return list(map(to_date, _numbers(column)))
        case "timestamp" | "timestamp_ntz":
            epoch = EPOCHS[column.type.kind]
            return [to_datetime(number, epoch) for number in _numbers(column)]
        case "decimal":
            return _decimals(column)
        case "string":
            if (data := bytes(column.data)).isascii():
                return _split(data.decode(), column)
            return [part.decode() for part in _split(data, column)]
        case "binary":
            return _split(bytes(column.data), column)
        case "array":
            return _split(decode(column.children[0]), column)
        case "map":
            pairs = list(zip(*map(decode, column.children[0].children), strict=True))
            return list(map(_dict_if_lossless, _split(pairs, column)))
        case "struct":
            names = [name for name, _ in column.type.fields]
            rows = zip(*map(decode, column.children), strict=True)
            return [dict(zip(names, row, strict=True)) for row in rows] or [
                {} for _ in range(column.length)
            ]
    return _numbers(column)


def _numbers(column: Column) -> list[Any]:
    numbers = array(NUMBER_CODES[column.type.kind])
    numbers.frombytes(column.data[: numbers.itemsize * column.length])
    return numbers.tolist()


def _decimals(column: Column) -> list[Decimal]:
    data, exponent = bytes(column.data), Decimal(-column.type.scale)
    return [
        Decimal(int.from_bytes(data[at : at + 16], "little", signed=True)).scaleb(exponent, EXACT)
        for at in range(0, 16 * column.length, 16)
    ]


def _split(whole: Sequence[Any], column: Column) -> list[Any]:
    return [whole[start:end] for start, end in pairwise(column.bounds())]


def _dict_if_lossless(pairs: list[tuple[Any, Any]]) -> object:
    try:
        mapping = dict(pairs)
    except TypeError:
        return pairs
    return mapping if len(mapping) == len(pairs) else pairs
