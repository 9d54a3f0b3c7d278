"""The search that the other tests trust finds what a plain one would miss."""

import pyarrow
import pyarrow.parquet
from pyiceberg.avro.file import AvroOutputFile
from pyiceberg.io.pyarrow import PyArrowFileIO
from pyiceberg.schema import Schema
from pyiceberg.typedef import Record
from pyiceberg.types import NestedField, StringType
from search import search

# The compressors replace the repeated half, so the whole is in no file as it is.
NEEDLE = "quillfeather-quillfeather"
TEXT = f"{'quillfeather-' * 40}{NEEDLE}"


def test_compressed_and_nested_values_are_found(tmp_path):
    rows = pyarrow.table({"deep": [[{"text": TEXT}]]})
    packed = pyarrow.ipc.IpcWriteOptions(compression="zstd")
    with pyarrow.ipc.new_stream(tmp_path / "a.arrows", rows.schema, options=packed) as stream:
        stream.write(rows)
    wrapped = pyarrow.table({"bytes": [(tmp_path / "a.arrows").read_bytes()]})
    for name, table in {"b.parquet": rows, "c.parquet": wrapped}.items():
        pyarrow.parquet.write_table(
            table, tmp_path / name, compression="zstd", write_statistics=False
        )
    output = PyArrowFileIO().new_output(str(tmp_path / "d.avro"))
    schema = Schema(NestedField(1, "text", StringType(), required=True))
    with AvroOutputFile(output, schema, "row", metadata={"avro.codec": "deflate"}) as avro:
        avro.write_block([Record(TEXT)])

    files = sorted(tmp_path.iterdir())
    assert [file.name for file in files if NEEDLE.encode() in file.read_bytes()] == []
    expected = {f"{tmp_path.name}/{file.name}": {NEEDLE} for file in files}
    assert search([tmp_path], [NEEDLE, "absent"]) == expected


def test_names_and_binary_numbers_are_found(tmp_path):
    (tmp_path / "city=Zzyzx").mkdir()
    (tmp_path / "bounds").write_bytes(bytes.fromhex("b168de3a00000000"))
    hits = search([tmp_path], ["zzyzx", 987654321])
    assert sorted(map(list, hits.values()), key=str) == [["zzyzx"], [987654321]]
