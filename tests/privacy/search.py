"""A search of every byte in some folders, which unpacks Parquet, Arrow and Avro by itself."""

import io
import zlib

import pyarrow
import pyarrow.parquet
import zstandard

AVRO_CODECS = {
    b"null": bytes,
    b"deflate": lambda block: zlib.decompress(block, -zlib.MAX_WBITS),
    b"zstandard": lambda block: zstandard.ZstdDecompressor().decompressobj().decompress(block),
}
ARROW_STREAM = b"\xff\xff\xff\xff"


def avro_long(stream):
    number = shift = 0
    while True:
        (byte,) = stream.read(1)
        number |= (byte & 127) << shift
        shift += 7
        if byte < 128:
            return (number >> 1) ^ -(number & 1)


def avro_blocks(content):
    stream, header = io.BytesIO(content[4:]), {}
    while entries := avro_long(stream):
        if entries < 0:
            avro_long(stream)
        for _ in range(abs(entries)):
            key = stream.read(avro_long(stream))
            header[key] = stream.read(avro_long(stream))
    sync = stream.read(16)
    while stream.tell() < len(content) - 4:
        avro_long(stream)
        yield AVRO_CODECS[header.get(b"avro.codec", b"null")](stream.read(avro_long(stream)))
        assert stream.read(16) == sync


def leaves(value):
    if isinstance(value, dict):
        value = list(value.values())
    if isinstance(value, list | tuple):
        for inner in value:
            yield from leaves(inner)
    elif isinstance(value, bytes):
        yield from unpacked(value)
    else:
        yield str(value).encode()


def unpacked(content):
    """The bytes as they are, and then all that is packed in them, at any depth."""
    yield content
    if content.startswith(b"PAR1"):
        yield from leaves(pyarrow.parquet.ParquetFile(io.BytesIO(content)).read().to_pylist())
    elif content.startswith(b"Obj\x01"):
        yield from avro_blocks(content)
    elif content.startswith(ARROW_STREAM):
        yield from leaves(pyarrow.ipc.open_stream(content).read_all().to_pylist())


def spellings(value):
    """A number is also sought as Parquet's and Iceberg's bounds have it."""
    text = str(value).lower().encode()
    return [text, value.to_bytes(8, "little").lower()] if isinstance(value, int) else [text]


def found_in(content, values):
    content = b"\n".join(unpacked(content)).lower()
    return {value for value in values if any(it in content for it in spellings(value))}


def contents(*folders):
    files = (file for folder in folders for file in sorted(folder.rglob("*")) if file.is_file())
    return {file: file.read_bytes() for file in files}


def search(folders, values):
    """For each file that has some of the values in its path or content, those values."""
    hits = {}
    for folder in folders:
        for path in folder.rglob("*"):
            name = str(path.relative_to(folder.parent))
            found = found_in(name.encode(), values)
            if path.is_file():
                found |= found_in(path.read_bytes(), values)
            if found:
                hits[name] = found
    return hits
