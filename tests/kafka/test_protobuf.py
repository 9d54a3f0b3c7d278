"""Protobuf messages become the rows that Google's library reads from them."""

import itertools
import os
from random import Random

import pytest
from deltalake import DeltaTable
from google.protobuf.message import DecodeError
from invented import Schema, fill
from protos import comparable, compiled, row_of
from registry import FRAMINGS

SEEDS = range(int(os.environ.get("ALLUVIUM_TEST_PROTOS", "8")))
SYNTAXES = ["proto3", "proto2"]
PROTO3 = 'syntax = "proto3"; package shop;'


def assert_holds(dataset, messages):
    """`messages` are by offset. This compares a field at a time, so that a failure is short."""
    rows = dataset.by_offset()
    assert list(rows) == list(messages)
    for offset, message in messages.items():
        found, expected = comparable(rows[offset]), row_of(message)
        assert list(found) == list(expected)
        for name, value in expected.items():
            assert found[name] == value, f"`{name}` at offset {offset}"


def order(dataset, fields, more=""):
    """The class of a message with these fields, which `protos/order.proto` then defines."""
    text = f"{PROTO3} {more} message Order {{ {fields} }}"
    return compiled(dataset.folder / "protos", {"order.proto": text}, "shop.Order")


@pytest.mark.parametrize("seed", SEEDS)
def test_what_confluents_serializer_writes_is_what_googles_library_reads(dataset, registry, seed):
    random = Random(seed)
    schema = Schema(random, SYNTAXES[seed % 2])
    kind = compiled(dataset.folder / "protos", schema.texts, schema.root)
    registry.texts = schema.texts if seed % 4 < 2 else {}
    write = registry.writer(kind, list(FRAMINGS)[seed % 3])
    messages = [kind(), *(fill(random, kind()) for _ in range(40))]
    dataset.send(*map(write, messages))
    dataset.define({"schema_registry": registry.url}, format="protobuf")
    dataset.load()
    parsed = (kind.FromString(message.SerializeToString()) for message in messages)
    assert_holds(dataset, dict(enumerate(parsed)))


@pytest.mark.parametrize("syntax", SYNTAXES)
def test_a_proto_file_with_imports_reads_bare_messages_even_joined_or_cut_short(dataset, syntax):
    """Two messages in a row are one, in which scalars and the members of a oneof are replaced."""
    random = Random(syntax)
    schema = Schema(random, syntax)
    kind = compiled(dataset.folder / "protos", schema.texts, schema.root)
    whole = [fill(random, kind()).SerializeToString(deterministic=True) for _ in range(30)]
    joined = [first + second for first, second in itertools.pairwise(whole)]
    cut = [data[: random.randrange(len(data))] for data in whole]
    values = random.sample([b"", *whole, *joined, *cut], 90)
    dataset.send(*values)
    dataset.define(protobuf={"file": "protos/event.proto", "message": schema.root})
    said = dataset.call("run").stdout

    good = {}
    for offset, data in enumerate(values):
        try:
            good[offset] = kind.FromString(data)
        except DecodeError:
            continue
    assert 60 <= len(good) < 90
    assert f"rejected {90 - len(good)};" in said
    assert_holds(dataset, good)


def test_the_columns_have_the_types_that_the_manual_lists(dataset):
    types = {
        "bool": "boolean",
        **dict.fromkeys(["int32", "sint32", "sfixed32"], "integer"),
        **dict.fromkeys(["int64", "sint64", "sfixed64", "uint32", "fixed32"], "long"),
        **dict.fromkeys(["uint64", "fixed64", "google.protobuf.UInt64Value"], "decimal(20,0)"),
        **dict.fromkeys(["string", "Size", "google.protobuf.Struct", "Order"], "string"),
        "float": "float",
        "double": "double",
        "bytes": "binary",
        "google.protobuf.Timestamp": "timestamp",
        "google.protobuf.Duration": "decimal(21,9)",
        "google.protobuf.Empty": "boolean",
        "google.protobuf.Any": "struct",
        "google.type.Date": "struct",
        "repeated int32": "array",
        "map<int32, string>": "map",
    }
    known = ["wrappers", "struct", "timestamp", "duration", "empty", "any"]
    more = "".join(f'import "google/protobuf/{name}.proto";' for name in known)
    more += 'import "google/type/date.proto"; enum Size { SMALL = 0; }'
    fields = "".join(f"{of} f{number} = {number};" for number, of in enumerate(types, 1))
    kind, random = order(dataset, fields, more), Random(0)
    messages = [kind(f16=kind(f1=True)), *(fill(random, kind(), depth=3) for _ in range(20))]
    for message in messages[1:]:
        message.ClearField("f16")
    dataset.send(*(message.SerializeToString() for message in messages))
    dataset.define(protobuf={"file": "protos/order.proto"})
    dataset.load()
    columns = DeltaTable(dataset.table).schema().fields
    assert dict(zip(types, (column.type.type for column in columns), strict=False)) == types
    assert_holds(dataset, dict(enumerate(messages)))


def test_googles_common_types_need_no_reference(dataset, registry):
    """Confluent's serializer registers none, because Confluent's registry has them built in."""
    names = [
        "Date",
        "TimeOfDay",
        "Money",
        "LatLng",
        "DayOfWeek",
        "DateTime",
        "Interval",
        "Decimal",
        "PostalAddress",
    ]
    files = [name.lower().replace("postal", "postal_") for name in names]
    imports = "".join(f'import "google/type/{file}.proto";' for file in files)
    fields = "".join(
        f"google.type.{of} f{number} = {number};" for number, of in enumerate(names, 1)
    )
    kind, random = order(dataset, fields, imports), Random(0)
    messages = [fill(random, kind()) for _ in range(20)]
    dataset.send(*map(registry.writer(kind), messages))
    dataset.define({"schema_registry": registry.url}, format="protobuf")
    dataset.load()
    assert_holds(dataset, dict(enumerate(messages)))


def test_imports_are_found_in_the_folder_that_the_config_names(dataset):
    texts = {
        "common/money.proto": f"{PROTO3} message Money {{ uint64 cents = 1; }}",
        "shop/order.proto": f"""{PROTO3} import "common/money.proto";
            message Refund {{ string why = 1; }} message Order {{ Money total = 1; }}""",
    }
    kind = compiled(dataset.folder / "protos", texts, "shop.Order")
    dataset.send(kind(total={"cents": 2**64 - 1}).SerializeToString())
    settings = {"file": "protos/shop/order.proto"}
    dataset.define(protobuf=settings)
    assert "common/money.proto" in dataset.call("run", exits=2).stderr
    dataset.define(protobuf=settings | {"imports": "protos"})
    assert "shop.Refund, shop.Order" in dataset.call("run", exits=2).stderr
    dataset.define(protobuf=settings | {"imports": "protos", "message": "Order"})
    assert dataset.load() == [{"total": {"cents": 2**64 - 1}}]


def test_a_bad_message_is_rejected_alone_and_leaves_nothing_in_its_neighbours(dataset, registry):
    fields = "repeated int32 sizes = 1; string name = 2; google.protobuf.Timestamp at = 3;"
    kind = order(dataset, fields, 'import "google/protobuf/timestamp.proto";')
    write = registry.writer(kind)
    start = write(kind(sizes=[8, 9]))["value"]
    bad = {
        "not valid UTF-8": start + b"\x12\x01\xff",
        "timestamp is out of range": write(kind(name="late", at={"seconds": 2**40}))["value"],
        "no message at the indexes": start[:5] + b"\x02\x0a",
        "indexes of its message are cut short": start[:5],
        "no schema with the id 99": b"\0\0\0\0\x63\0",
        "does not start with a zero byte": b'{"name": "JSON"}',
    }
    good = {2 * n: kind(sizes=[n], name=f"order {n}") for n in range(len(bad) + 1)}
    pairs = zip(map(write, good.values()), [*bad.values(), None], strict=True)
    dataset.send(*itertools.chain(*pairs))
    dataset.define({"schema_registry": registry.url}, format="protobuf")
    assert f"filtered 1, rejected {len(bad)}," in dataset.call("run").stdout
    assert_holds(dataset, good)
    reasons = dataset.reasons()
    assert {why: sum(why in each for each in reasons) for why in bad} == dict.fromkeys(bad, 1)


def test_a_reject_is_retried_with_a_corrected_proto_file(dataset):
    written = order(dataset, "int32 id = 1; bytes mark = 2;")
    dataset.send(written(id=1).SerializeToString(), written(id=2, mark=b"\xff").SerializeToString())
    dataset.define(protobuf={"file": "protos/order.proto"})
    order(dataset, "int32 id = 1; string mark = 2;")
    assert "rejected 1;" in dataset.call("run").stdout
    order(dataset, "int32 id = 1; optional string mark = 3; bytes seal = 2;")
    dataset.call("rejects", "retry", "events")
    assert dataset.rows() == [
        {"id": 1, "mark": "", "seal": None},
        {"id": 2, "mark": None, "seal": b"\xff"},
    ]
    assert dataset.reasons() == []


def test_an_added_field_is_added_and_a_changed_type_blocks(dataset, registry):
    def send(fields, nested, **values):
        kind = order(dataset, fields + "Line line = 9;", f"message Line {{ {nested} }}")
        dataset.send(registry.writer(kind)(kind(**values)))

    dataset.define({"schema_registry": registry.url}, format="protobuf")
    send("int32 id = 1;", "int32 count = 1;", id=1, line={"count": 5})
    dataset.load()
    wider = "int32 count = 1; bool gift = 2;"
    send("int32 id = 1; string note = 2;", wider, id=2, note="new", line={"gift": True})
    send("int32 id = 1;", "int32 count = 1;", id=3)
    before = [
        {"id": 1, "note": None, "line": {"count": 5, "gift": None}},
        {"id": 2, "note": "new", "line": {"count": 0, "gift": True}},
        {"id": 3, "note": None, "line": None},
    ]
    assert dataset.load() == before

    send("string id = 1; string note = 2;", wider, id="A-4")
    said = dataset.call("run", exits=3).stderr
    assert "column `id` is int in the table, but string in the input" in said
    assert dataset.rows() == before
    dataset.call("schema", "approve", "events")
    assert [row["id"] for row in dataset.load()] == ["1", "2", "3", "A-4"]


def test_a_field_that_the_proto_file_lacks_is_skipped(dataset):
    newer = order(dataset, "int32 id = 1; repeated double extra = 2; string name = 3;")
    dataset.send(newer(id=1, extra=[0.5], name="tea").SerializeToString())
    order(dataset, "int32 id = 1; string name = 3;")
    dataset.define(protobuf={"file": "protos/order.proto"})
    assert dataset.load() == [{"id": 1, "name": "tea"}]
