"""Compiles schemas with Google's protoc, and says which row a message is by Google's library."""

import json
import math
from datetime import UTC, datetime, timedelta
from decimal import Decimal
from importlib.resources import files
from pathlib import Path

from google.protobuf import descriptor_pool, json_format, message_factory
from google.protobuf.descriptor_pb2 import FileDescriptorSet
from google.type import date_pb2
from grpc_tools import protoc

INCLUDED = [files("grpc_tools") / "_proto", Path(date_pb2.__file__).parents[2]]
AS_JSON = {f"google.protobuf.{name}" for name in ["Struct", "Value", "ListValue"]}


def compiled(folder, texts, message):
    """Writes the files, and returns the class of the message with this full name."""
    for name, text in texts.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(text)
    output = folder / "descriptors.bin"
    includes = [f"-I{path}" for path in [folder, *INCLUDED]]
    assert protoc.main(["protoc", *includes, "--include_imports", f"-o{output}", *texts]) == 0
    pool = descriptor_pool.DescriptorPool()
    for file in FileDescriptorSet.FromString(output.read_bytes()).file:
        pool.Add(file)
    return message_factory.GetMessageClass(pool.FindMessageTypeByName(message))


def is_map(field):
    return bool(field.message_type) and field.message_type.GetOptions().map_entry


class Json:
    """Equals any JSON text of the same document."""

    def __init__(self, message):
        self.document = json_format.MessageToDict(message, preserving_proto_field_name=True)

    def __eq__(self, text):
        return isinstance(text, str) and json.loads(text) == self.document

    def __repr__(self):
        return repr(json.dumps(self.document))


def row_of(message, above=()):
    """The row that docs/guides/read-kafka.md promises, as `comparable` gives it."""
    above = (*above, message.DESCRIPTOR)
    row = {}
    for field in message.DESCRIPTOR.fields:
        value = getattr(message, field.name)
        if is_map(field):
            of = field.message_type.fields_by_name["value"]
            row[field.name] = [(key, _value(of, value[key], above)) for key in sorted(value)]
        elif field.is_repeated:
            row[field.name] = [_value(field, each, above) for each in value]
        elif field.has_presence and not message.HasField(field.name):
            row[field.name] = None
        else:
            row[field.name] = _value(field, value, above)
    return row


def _value(field, value, above):
    if field.enum_type:
        names = (each.name for each in field.enum_type.values if each.number == value)
        return next(names, str(value))
    if not (of := field.message_type):
        return comparable(value)
    if of.full_name == "google.protobuf.Timestamp":
        since = timedelta(seconds=value.seconds, microseconds=value.nanos // 1000)
        return datetime(1970, 1, 1, tzinfo=UTC) + since
    if of.full_name == "google.protobuf.Duration":
        return value.seconds + Decimal(value.nanos).scaleb(-9)
    if of.file.name == "google/protobuf/wrappers.proto":
        return comparable(value.value)
    if of.full_name in AS_JSON or of in above:
        return Json(value)
    return row_of(value, above) if of.fields else True


def comparable(value):
    """Sorts maps, and spells out floats so that NaN equals itself and -0.0 does not equal 0.0."""
    match value:
        case float():
            return "NaN" if math.isnan(value) else value.hex()
        case dict():
            return {name: comparable(each) for name, each in value.items()}
        case [tuple(), *_]:
            entries = ((key, comparable(each)) for key, each in value)
            return sorted(entries, key=lambda entry: entry[0])
        case list():
            return [comparable(each) for each in value]
    return value
