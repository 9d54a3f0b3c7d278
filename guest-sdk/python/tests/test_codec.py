"""The codec against pyarrow, on seeded random batches."""

import random
from datetime import UTC, date, datetime, timedelta
from decimal import Decimal

import pyarrow as pa
import pytest
from alluvium import Batch, FarDate, FarTimestamp, PluginError
from alluvium.arrow.ipc import read_stream, write_stream

SCALARS = {
    pa.null(): [None],
    pa.bool_(): [True, False],
    pa.int8(): [-128, 0, 127],
    pa.int16(): [-32768, 32767],
    pa.int32(): [-(2**31), 2**31 - 1],
    pa.int64(): [-(2**63), 2**53 + 1, 2**63 - 1],
    pa.float32(): [0.1, -0.0, 3.4028234e38, 1e-45, float("inf"), float("nan")],
    pa.float64(): [0.1, -0.0, 5e-324, float("-inf"), float("nan")],
    pa.decimal128(38, 0): [Decimal("9" * 38), Decimal("-" + "9" * 38), Decimal(0)],
    pa.decimal128(38, 38): [Decimal("0." + "9" * 38), Decimal("-1e-38"), Decimal(0)],
    pa.string(): ["", "plain", "naïve 🦀", "\0"],
    pa.binary(): [b"", b"\xff\0"],
    pa.date32(): [date.min, date.max, date(1969, 12, 31)],
    pa.timestamp("us"): [datetime.min, datetime.max],
    pa.timestamp("us", "UTC"): [datetime(1970, 1, 1, tzinfo=UTC) - timedelta(microseconds=1)],
}


def random_type(rng, depth=3):
    match rng.randrange(6) if depth else None:
        case 0:
            return pa.list_(random_type(rng, depth - 1))
        case 1:
            return pa.map_(rng.choice([pa.string(), pa.int64()]), random_type(rng, depth - 1))
        case 2:
            return pa.struct([(name, random_type(rng, depth - 1)) for name in ("a", "B `c")])
    return rng.choice(list(SCALARS))


def random_value(rng, of):
    if rng.random() < 0.2:
        return None
    items = range(rng.randrange(4))
    if pa.types.is_map(of):
        return [(rng.choice(SCALARS[of.key_type]), random_value(rng, of.item_type)) for _ in items]
    if pa.types.is_list(of):
        return [random_value(rng, of.value_type) for _ in items]
    if pa.types.is_struct(of):
        return {field.name: random_value(rng, field.type) for field in of}
    return rng.choice(SCALARS[of])


def random_slice(rng):
    length = rng.choice([3, 4, 11, 70])
    types = [random_type(rng) for _ in range(5)]
    arrays = [pa.array([random_value(rng, of) for _ in range(length)], of) for of in types]
    return pa.record_batch(arrays, names=list("abcde")).slice(3)


def from_pyarrow(batch):
    sink = pa.BufferOutputStream()
    with pa.ipc.new_stream(sink, batch.schema) as writer:
        writer.write_batch(batch)
    return Batch(*read_stream(sink.getvalue().to_pybytes()))


def to_pyarrow(batch):
    (result,) = pa.ipc.open_stream(write_stream(batch._columns, len(batch)))
    result.validate(full=True)
    return result


@pytest.mark.parametrize("seed", range(100))
def test_copying_and_picking_rows_agree_with_pyarrow(seed):
    rng = random.Random(seed)
    source = random_slice(rng)
    rows = [rng.randrange(len(source)) for _ in range(rng.randrange(2 * len(source) + 1))]
    rebuilt = from_pyarrow(source)
    for name, data_type in rebuilt.types.items():
        rebuilt.set(name, rebuilt[name], data_type)
    for batch, expected in [
        (from_pyarrow(source), source),
        (rebuilt, source),
        (from_pyarrow(source).map_rows(dict), source),
        (from_pyarrow(source).take(rows), source.take(pa.array(rows, pa.int32()))),
    ]:
        result = to_pyarrow(batch)
        assert result.schema == expected.schema
        # By text, so that NaN equals NaN and -0.0 differs from 0.0.
        assert repr(result.to_pylist()) == repr(expected.to_pylist())


@pytest.mark.parametrize("of", SCALARS, ids=str)
def test_scalars_decode_as_in_pyarrow(of):
    column = pa.array([*SCALARS[of], None], of)
    decoded = from_pyarrow(pa.record_batch({"a": column}))["a"]
    assert list(map(str, decoded)) == list(map(str, column.to_pylist()))


def test_times_beyond_pythons_years_stay_exact():
    source = pa.record_batch(
        {"d": pa.array([2**31 - 1], pa.date32()), "t": pa.array([-(2**63)], pa.timestamp("us"))}
    )
    batch = from_pyarrow(source).map_rows(dict)
    assert batch.to_rows() == [{"d": FarDate(2**31 - 1), "t": FarTimestamp(-(2**63))}]
    assert to_pyarrow(batch).equals(source)


def test_a_batch_without_columns_keeps_its_rows():
    batch = from_pyarrow(pa.record_batch({"a": [1, 2, 3]}).select([]))
    assert to_pyarrow(batch.take([0, 2])).num_rows == 2


def test_explode_skips_elements_that_lie_under_a_null():
    lists = pa.ListArray.from_arrays(
        [0, 1, 3, 4], [1, 2, 3, 4], mask=pa.array([False, True, False])
    )
    assert from_pyarrow(pa.record_batch({"a": lists})).explode("a")["a"] == [1, 4]


def test_a_type_outside_the_contract_is_named():
    with pytest.raises(PluginError, match="`a` has an Arrow type that is outside"):
        from_pyarrow(pa.record_batch({"a": pa.array([1], pa.uint8())}))
