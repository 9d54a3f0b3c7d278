"""A stand-in for Confluent's schema registry, with which Confluent's own serializers register."""

import base64
import json
import re
import uuid
from urllib.parse import parse_qs, unquote, urlsplit

from confluent_kafka.schema_registry import (
    SchemaRegistryClient,
    header_schema_id_serializer,
    topic_subject_name_strategy,
)
from confluent_kafka.schema_registry.avro import AvroSerializer
from confluent_kafka.schema_registry.protobuf import ProtobufSerializer
from confluent_kafka.serialization import SerializationContext
from google.protobuf.descriptor_pb2 import FileDescriptorProto


def _id_in_header(payload, context, schema_id):
    context.headers.append((f"__{context.field}_schema_id", schema_id.id_to_bytes()))
    return payload


FRAMINGS = {
    "prefix": {},
    "guid in a header": {"schema.id.serializer": header_schema_id_serializer},
    "id in a header": {"schema.id.serializer": _id_in_header},
}


def _context_of(subject):
    """Each context counts its ids from 1."""
    return re.match(r"(:\.[^:]*:)?", subject)[0]


class Registry:
    def __init__(self):
        self.entries = []
        self.token = None
        # The serializer sends descriptors, and Confluent's registry answers with `.proto` text.
        # This one does so for the files whose text is here.
        self.texts = {}
        self.reads = []
        self.client_settings = {}

    def answer(self, request, body):
        if self.token and request.headers["authorization"] != f"Bearer {self.token}":
            return 401, {"error_code": 401, "message": "Unauthorized"}
        url = urlsplit(request.path)
        path = [unquote(part) for part in url.path.split("/")[1:]]
        if request.command == "POST":
            return 200, self._register(path[1], json.loads(body))
        self.reads.append(request.path)
        match path:
            case ["schemas", "ids", number]:
                [subject] = parse_qs(url.query).get("subject", [""])
                wanted, code = {"id": int(number), "context": _context_of(subject)}, 40403
            case ["schemas", "guids", guid]:
                wanted, code = {"guid": guid}, 40403
            case ["subjects", subject, "versions", version]:
                wanted, code = {"subject": subject, "version": int(version)}, 40401
        found = self._having(wanted)
        return (200, self._as_text(found[0])) if found else (404, {"error_code": code})

    def _having(self, wanted):
        return [entry for entry in self.entries if wanted.items() <= entry.items()]

    def _register(self, subject, schema):
        if known := self._having({"subject": subject, "schema": schema["schema"]}):
            return known[0]
        place = {"subject": subject, "context": _context_of(subject)}
        entry = schema | place
        entry["id"] = len(self._having({"context": place["context"]})) + 1
        entry["version"] = len(self._having(place)) + 1
        entry["guid"] = str(uuid.uuid5(uuid.NAMESPACE_OID, subject + schema["schema"]))
        self.entries.append(entry)
        return entry

    def _as_text(self, entry):
        if entry.get("schemaType") != "PROTOBUF":
            return entry
        name = FileDescriptorProto.FromString(base64.b64decode(entry["schema"])).name
        # A reference within a context is stored without the context's name.
        references = [
            each | {"subject": each["subject"].removeprefix(entry["context"])}
            for each in entry.get("references", [])
        ]
        return entry | {"schema": self.texts.get(name, entry["schema"]), "references": references}

    def writer(self, schema, framing="prefix", context="", part="value"):
        """Turns a record into the parts of a message. `schema` is Avro's, or a Protobuf class."""
        client = SchemaRegistryClient({"url": self.url} | self.client_settings)
        settings = FRAMINGS[framing] | {"subject.name.strategy": topic_subject_name_strategy}
        if isinstance(schema, dict):
            serializer = AvroSerializer(client, json.dumps(schema), conf=settings)
        else:
            settings["reference.subject.name.strategy"] = lambda _, file: context + file.name
            serializer = ProtobufSerializer(schema, client, settings)

        def write(record):
            headers = []
            data = serializer(record, SerializationContext(f"{context}events", part, headers))
            return {part: data, "headers": headers}

        return write
