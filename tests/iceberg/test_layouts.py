"""Tables of every shape: older than their mirror, partitioned by any type, or with mapped columns."""

import struct
from decimal import Decimal
from itertools import pairwise

import pyarrow.parquet
import pytest
from deltalake import DeltaTable
from pyiceberg.avro.decoder import StreamingBinaryDecoder
from pyiceberg.avro.decoder_fast import CythonBinaryDecoder
from pyiceberg.expressions import EqualTo, IsNull
from readers import agreed_rows, check_history, duckdb_rows, java_rows, mirror, pyiceberg_rows

MAPPING = {"delta.columnMapping.mode": "name"}
NESTED_TYPES = {"scores": "map<string,struct<points:array<long>>>", "raw": "binary"}
PARTITIONS = {
    "string": ["a b/%é#?", "x=y+z%20", "plain"],
    "boolean": [True, False],
    "byte": [-128, 7],
    "short": [-32768, 7],
    "int": [-(2**31), 7],
    "long": [-(2**63), 2**53 + 1],
    "float": [-0.5, 1024.25],
    "double": [-0.1, 1e21],
    "decimal(5,2)": ["-1.29", "999.99"],
    "decimal(38,10)": ["-0.0000000001", "9" * 28],
    "date": ["1969-12-31", "2024-02-29"],
    "timestamp": ["1969-12-31T23:59:59.999999+00:00", "2024-01-31T09:00:00+00:00"],
    "timestamp_ntz": ["1969-12-31T23:59:59.999999", "2024-01-31T09:00:00"],
}


@pytest.fixture
def exact_doubles(monkeypatch):
    """pyiceberg's compiled Avro decoder rounds doubles to 32 bits. Its Python one does not."""
    rounded = CythonBinaryDecoder(struct.pack("<d", 0.1)).read_double()
    assert rounded != 0.1, "pyiceberg is mended, so this fixture can go"
    monkeypatch.setattr("pyiceberg.avro.file.new_decoder", StreamingBinaryDecoder)


def nested(key):
    return {
        "id": key,
        "region": ["north", "south", None][key % 3],
        "grid": [[key, None], []],
        "items": [{"name": f"item {key}", "sizes": [1, 2]}, None],
        "scores": {"first": {"points": [key]}},
        "device": {"screen": {"width": key}},
        "raw": "AP8=",
    }


def test_turning_it_on_rewrites_no_data_file(project):
    project.configure(NESTED_TYPES, partition_by=["region"], iceberg=None)
    project.feed(map(nested, range(3)))
    project.feed(map(nested, range(3, 6)))
    before = project.data_files()
    assert len(before) == 6
    assert not (project.table / "_iceberg").exists()
    project.configure(NESTED_TYPES, partition_by=["region"])
    project.call("run")
    assert project.data_files() == before
    assert len(agreed_rows(project.table)) == 6
    project.feed(map(nested, range(6, 9)))
    rows = agreed_rows(project.table)
    assert len(rows) == 9
    assert java_rows(project.table) == rows
    project.call("table", "optimize", "events")
    assert agreed_rows(project.table) == rows


def test_new_files_have_every_field_id_and_the_partition_column(project):
    def ids(fields):
        for field in fields:
            yield int(field.metadata[b"PARQUET:field_id"])
            kind = field.type
            is_map = pyarrow.types.is_map(kind)
            inner = map(kind.field, range(kind.num_fields))
            yield from ids([kind.key_field, kind.item_field] if is_map else inner)

    project.configure(NESTED_TYPES, partition_by=["region"])
    project.feed([nested(0)])
    (file,) = project.data_files()
    stored = pyarrow.parquet.ParquetFile(file)
    assert sorted(ids(stored.schema_arrow)) == sorted(mirror(project.table).schema().field_ids)
    assert stored.read()["region"].to_pylist() == ["north"]
    protocol = DeltaTable(project.table).protocol()
    assert (protocol.min_reader_version, protocol.min_writer_version) == (1, 2)


# Old files lack the column, so its values come from the manifests alone.
@pytest.mark.parametrize("is_old", [False, True], ids=["new files", "old files"])
@pytest.mark.parametrize("kind", PARTITIONS)
def test_partitions_of_every_type(project, kind, is_old, request):
    if kind == "double":
        request.getfixturevalue("exact_doubles")
    values = [*PARTITIONS[kind], None]
    project.configure({"part": kind}, partition_by=["part"], iceberg=not is_old)
    project.feed({"id": key, "part": value} for key, value in enumerate(values))
    if is_old:
        project.configure({"part": kind}, partition_by=["part"])
        project.call("run")
    rows = agreed_rows(project.table)
    assert len(rows) == len(values)
    for row, value in zip(rows, values, strict=True):
        condition = "part IS NULL" if value is None else f"part = '{value}'"
        assert duckdb_rows(project.table, condition) == [row]
        literal = Decimal(row["part"]) if value and kind.startswith("decimal") else value
        wanted = IsNull("part") if value is None else EqualTo("part", literal)
        assert len(mirror(project.table).scan(row_filter=wanted).plan_files()) == 1
        assert pyiceberg_rows(project.table, row_filter=wanted) == [row]


def test_java_reads_odd_names_and_every_partition_type(project, exact_doubles):
    names = {f"part {place}-é": kind for place, kind in enumerate(PARTITIONS)}
    records = [
        {"id": key, "a name": key} | {name: PARTITIONS[kind][key] for name, kind in names.items()}
        for key in range(2)
    ]
    project.configure(names, partition_by=list(names), iceberg=False)
    project.feed([*records, {"id": 2}])
    project.configure(names, partition_by=list(names))
    project.feed([*records, {"id": 2}])
    rows = agreed_rows(project.table)
    assert len(rows) == 6
    assert java_rows(project.table) == rows


@pytest.mark.parametrize("order", ["together", "mapping later", "mirror later"])
def test_column_mapping_renames_and_drops_without_a_rewrite(project, order):
    def configure(**table):
        project.configure(NESTED_TYPES, partition_by=["region"], **table)

    configure(
        properties={} if order == "mapping later" else MAPPING, iceberg=order != "mirror later"
    )
    project.feed([nested(0) | {"old": "a", "gone": 1}])
    configure(properties=MAPPING)
    project.feed([nested(1) | {"old": "b", "gone": 2}])
    if order == "mirror later":
        # Column mapping gave the first file ids, but none for the elements of its lists and maps.
        standing = project.standing()
        assert (standing["state"], standing["metadata_location"]) == ("stopped", None)
        assert "has field ids, but none for" in standing["reason"]
        assert "--zorder" in standing["reason"]
        project.call("table", "optimize", "events", "--zorder", "id")
    assert len(agreed_rows(project.table)) == 2
    before = project.data_files()
    for change in [
        ["rename-column", "events", "old", "new"],
        ["drop-column", "events", "gone"],
        ["add-column", "events", "gone", "long"],
    ]:
        project.call("schema", *change)
        agreed_rows(project.table)
    assert project.data_files() == before
    project.feed([nested(2) | {"new": "c", "gone": 3}])
    rows = agreed_rows(project.table)
    assert {row["new"]: row["gone"] for row in rows} == {"a": None, "b": None, "c": 3}
    check_history(project.table)
    assert java_rows(project.table) == rows


def test_manifests_are_reused_and_stay_few(project):
    def manifests():
        table = mirror(project.table)
        return {it.manifest_path for it in table.current_snapshot().manifests(table.io)}

    project.configure()
    project.feed([{"id": 0}])
    seen = [manifests()]
    for key in range(1, 40):
        project.feed([{"id": key}])
        seen.append(manifests())
    assert max(map(len, seen)) < 16
    # Only a merge, at about every eighth commit, lets go of a manifest.
    assert sum(not earlier < later for earlier, later in pairwise(seen)) <= 5
    assert len(agreed_rows(project.table)) == 40
