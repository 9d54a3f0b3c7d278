"""What fits a column, and what rejects its row."""

from datetime import UTC, date, datetime, timedelta, timezone
from decimal import Decimal

import pytest
from alluvium import Batch, PluginError

NOON = datetime(2024, 2, 29, 12, tzinfo=UTC)


def stored(data_type, values):
    return Batch({}, len(values)).set("x", values, data_type)


@pytest.mark.parametrize(
    ("data_type", "value", "expected"),
    [
        ("INT", 2.0, 2),
        ("bigint", Decimal("3.00"), 3),
        ("double", 2**53, 2.0**53),
        ("double", Decimal("0.1"), 0.1),
        ("float", 0.1, 0.10000000149011612),
        ("decimal(4, 2)", 0.1, Decimal("0.10")),
        ("decimal(4,2)", Decimal("99.99000"), Decimal("99.99")),
        ("timestamp", NOON.astimezone(timezone(timedelta(hours=2))), NOON),
        ("struct<a:int,b:int>", {"A": 1}, {"a": 1, "b": None}),
        ("map<string,int>", [("k", 1)], {"k": 1}),
        ("map<string,int>", [("k", 1), ("k", 2)], [("k", 1), ("k", 2)]),
        ("map<array<int>,int>", [([1], 2)], [([1], 2)]),
    ],
)
def test_a_value_that_fits_is_stored(data_type, value, expected):
    assert repr(stored(data_type, [value])["x"]) == repr([expected])


@pytest.mark.parametrize(
    ("data_type", "value"),
    [
        ("byte", 128),
        ("long", 2**63),
        ("int", 1.5),
        ("int", True),
        ("int", "1"),
        ("int", float("nan")),
        ("boolean", 1),
        ("double", 2**53 + 1),
        ("double", 10**400),
        ("double", Decimal("1e400")),
        ("float", 1e39),
        ("float", 1e-60),
        ("float", 1 / 3),
        ("float", 16777217.0),
        ("decimal(4,2)", 100),
        ("decimal(4,2)", Decimal("0.001")),
        ("decimal(4,2)", 0.1 + 0.2),
        ("decimal(4,2)", Decimal("NaN")),
        ("string", 1),
        ("string", "\ud800"),
        ("binary", "text"),
        ("date", NOON),
        ("timestamp", date(2024, 1, 1)),
        ("timestamp", NOON.replace(tzinfo=None)),
        ("timestamp_ntz", NOON),
        ("array<string>", "text"),
        ("array<byte>", [1, 300]),
        ("map<string,int>", {None: 1}),
        ("struct<a:int>", {"b": 1}),
    ],
)
def test_a_value_that_does_not_fit_rejects_its_row(data_type, value):
    batch = stored(data_type, [None, value])
    assert list(batch.rejected) == [1]
    assert batch.to_rows() == [{"x": None}]


def test_every_misfit_of_a_large_batch_is_found():
    batch = stored("byte", [200 if row % 97 == 0 else 1 for row in range(1000)])
    assert batch.rejected == dict.fromkeys(range(0, 1000, 97), "`x`: 200 does not fit byte")


@pytest.mark.parametrize(
    "text", ["", "text", "array<int", "int int", "decimal(39,0)", "struct<>", "struct<a:int,A:int>"]
)
def test_a_wrong_type_name_is_refused(text):
    with pytest.raises(PluginError, match="is not a type"):
        stored(text, [])
