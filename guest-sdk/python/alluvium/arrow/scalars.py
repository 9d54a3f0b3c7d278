"""Exact conversions between Python's scalars and the numbers that Arrow stores."""

import math
import reprlib
from array import array
from dataclasses import dataclass
from datetime import UTC, date, datetime, timedelta
from decimal import MAX_EMAX, MAX_PREC, MIN_EMIN, Context, Decimal
from typing import Any

from .datatypes import NUMBER_CODES, DataType

EXACT = Context(prec=MAX_PREC, Emax=MAX_EMAX, Emin=MIN_EMIN)
EPOCHS = {
    "timestamp": datetime(1970, 1, 1, tzinfo=UTC),
    "timestamp_ntz": datetime(1970, 1, 1),
}
_EPOCH_DAY = date(1970, 1, 1).toordinal()
_MICROSECOND = timedelta(microseconds=1)
_SHORT = reprlib.Repr()
_SHORT.maxstring = _SHORT.maxother = 80


@dataclass(frozen=True)
class FarDate:
    """A date outside the years 1 to 9999, which `date` cannot hold. Counted from 1970."""

    days: int


@dataclass(frozen=True)
class FarTimestamp:
    """A time outside the years 1 to 9999, which `datetime` cannot hold. Counted from 1970."""

    microseconds: int


class Misfit(Exception):
    """A value that its column cannot hold exactly."""

    def __init__(self, value: object, to: DataType, why: str = "") -> None:
        shown = value if isinstance(value, Decimal | date) else _SHORT.repr(value)
        super().__init__(f"{shown} does not fit {to}" + (f": {why}" if why else ""))


def to_date(days: int) -> date | FarDate:
    try:
        return date.fromordinal(days + _EPOCH_DAY)
    except (ValueError, OverflowError):
        return FarDate(days)


def to_datetime(microseconds: int, epoch: datetime) -> datetime | FarTimestamp:
    try:
        return epoch + _MICROSECOND * microseconds
    except OverflowError:
        return FarTimestamp(microseconds)


def from_date(value: Any, to: DataType) -> int:
    if isinstance(value, date) and not isinstance(value, datetime):
        return value.toordinal() - _EPOCH_DAY
    if isinstance(value, FarDate):
        return from_integer(value.days, to)
    raise Misfit(value, to, "it is not a `date`")


def from_datetime(value: Any, to: DataType) -> int:
    if isinstance(value, datetime):
        try:
            return (value - EPOCHS[to.kind]) // _MICROSECOND
        except TypeError:
            why = "it has no time zone" if to.kind == "timestamp" else "it has a time zone"
            raise Misfit(value, to, why) from None
    if isinstance(value, FarTimestamp):
        return from_integer(value.microseconds, to)
    raise Misfit(value, to, "it is not a `datetime`")


def from_integer(value: Any, to: DataType) -> int:
    limit = 1 << (8 * array(NUMBER_CODES[to.kind]).itemsize - 1)
    if _is_finite_number(value) and -limit <= value < limit and value == int(value):
        return int(value)
    raise Misfit(value, to)


def from_float(value: Any, to: DataType) -> float:
    if not isinstance(value, float) and not _is_finite_number(value):
        raise Misfit(value, to)
    try:
        stored = array(NUMBER_CODES[to.kind], [float(value)])[0]
    except OverflowError:
        raise Misfit(value, to) from None
    if stored == value or math.isnan(stored):
        return stored
    # No binary float is 0.1, so a fraction fits if the stored number prints as that fraction.
    if not isinstance(value, int):
        written = _as_decimal(value)
        digits = range(6, 10) if to.kind == "float" else range(15, 18)
        if any(Decimal(f"{stored:.{count}g}") == written for count in digits):
            return stored
    raise Misfit(value, to)


def from_decimal(value: Any, to: DataType) -> int:
    if _is_finite_number(value):
        number = _as_decimal(value)
        if not number or number.adjusted() < to.precision - to.scale:
            scaled = number.scaleb(to.scale, EXACT)
            if (unscaled := int(scaled)) == scaled:
                return unscaled
    raise Misfit(value, to)


def _as_decimal(number: Decimal | float) -> Decimal:
    return Decimal(repr(number) if isinstance(number, float) else number)


def _is_finite_number(value: object) -> bool:
    if isinstance(value, Decimal):
        return value.is_finite()
    if isinstance(value, float):
        return math.isfinite(value)
    return isinstance(value, int) and not isinstance(value, bool)
