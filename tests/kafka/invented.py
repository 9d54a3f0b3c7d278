"""Seeded random schemas, and messages for them."""

import itertools
import math

from google.protobuf.descriptor import FieldDescriptor as Field
from protos import is_map

KEYS = "int32 int64 uint32 uint64 sint32 sint64 fixed32 fixed64 sfixed32 sfixed64 bool string"
KEYS = KEYS.split()
NUMBERS = [*KEYS[:-1], "float", "double"]
WRAPPERS = ["Double", "Float", "Int64", "UInt64", "Int32", "UInt32", "Bool", "String", "Bytes"]
KNOWN = ["Timestamp", "Duration", "Struct", "Value", "ListValue", "Any", "FieldMask", "Empty"]
KNOWN = [f"google.protobuf.{name}" for name in KNOWN + [f"{each}Value" for each in WRAPPERS]]
KNOWN_FILES = ["timestamp", "duration", "struct", "any", "field_mask", "empty", "wrappers"]
TEXTS = ["", "a", "007", "null", "2025-01-31", "naïve ☃ 𝄞", 'a "b"\\\n\0', "long " * 60]
RANGES = {
    Field.CPPTYPE_INT32: (-(2**31), 2**31 - 1),
    Field.CPPTYPE_INT64: (-(2**63), 2**63 - 1),
    Field.CPPTYPE_UINT32: (0, 2**32 - 1),
    Field.CPPTYPE_UINT64: (0, 2**64 - 1),
}
FLOATS = [0.0, -0.0, 0.1, -1.5, 1e-45, 3.4e38, math.inf, -math.inf, math.nan]


class Schema:
    """Three files, each of which imports those before it. `root` names a message of the last."""

    def __init__(self, random, syntax):
        self.random, self.is_proto2 = random, syntax == "proto2"
        self.counter = itertools.count()
        self.declared = []
        self.texts = {}
        for name in ["base/units.proto", "shared.proto", "event.proto"]:
            package = f"made.p{len(self.texts)}"
            imports = [f"google/protobuf/{each}.proto" for each in KNOWN_FILES] + [*self.texts]
            lines = [f'syntax = "{syntax}";', f"package {package};"]
            lines += [f'import "{each}";' for each in imports]
            lines += [self.enum(package), self.tree(package)]
            lines += [self.message(package, 3) for _ in range(random.randint(0, 2))]
            if name == "event.proto":
                lines.append(self.root_within(package, random.randint(0, 2)))
            self.texts[name] = "\n".join(lines)

    def name(self, stem):
        return f"{stem}{next(self.counter)}"

    def root_within(self, scope, depth):
        if depth == 0:
            text = self.message(scope, 30)
            self.root = self.declared[-1][1:]
            return text
        name = self.name("Outer")
        inner = f"{scope}.{name}"
        return f"message {name} {{ {self.message(inner, 1)} {self.root_within(inner, depth - 1)} }}"

    def enum(self, scope):
        name = self.name("Enum")
        numbers = [0, *self.random.sample([1, 2, 200, -1, 2**31 - 1, -(2**31)], 3)]
        numbers.append(self.random.choice(numbers))
        values = " ".join(f"{self.name('VALUE_')} = {number};" for number in numbers)
        self.declared.append(f".{scope}.{name}")
        return f"enum {name} {{ option allow_alias = true; {values} }}"

    def tree(self, scope):
        name = self.name("Tree")
        self.declared.append(f".{scope}.{name}")
        fields = "optional string leaf_name = 1; optional uint64 weight = 2;"
        return f"message {name} {{ {fields} repeated {name} twigs = 3; }}"

    def message(self, scope, size):
        name = self.name("Message")
        inner = f"{scope}.{name}"
        nested = [self.enum(inner), self.message(inner, 4)] if size > 4 else []
        numbers = [*range(1, 3 * size + 1), 2047, 2048, 2**29 - 1]
        self.random.shuffle(numbers)
        fields = "\n".join(self.member(numbers) for _ in range(size))
        self.declared.append(f".{inner}")
        return f"message {name} {{ {' '.join(nested)}\n{fields} }}"

    def type(self):
        kinds = [NUMBERS, NUMBERS, ["string", "bytes"], KNOWN, self.declared, self.declared]
        return self.random.choice(self.random.choice(kinds))

    def member(self, numbers):
        def field(of, options=""):
            name = self.name(self.random.choice(["field_", "camelCase"]))
            return f"{of} {name} = {numbers.pop()}{options};"

        choose, of = self.random.choice, self.type()
        match choose(["plain", "plain", "optional", "repeated", "map", "oneof", "group"]):
            case "repeated":
                packing = choose(["", " [packed = true]", " [packed = false]"])
                return field(f"repeated {of}", packing if of in NUMBERS else "")
            case "map":
                return field(f"map<{choose(KEYS)}, {of}>")
            case "oneof":
                members = " ".join(field(self.type()) for _ in range(3))
                return f"oneof {self.name('choice')} {{ {members} }}"
            case "optional":
                has_default = self.is_proto2 and of in NUMBERS and of != "bool"
                return field(f"optional {of}", " [default = 7]" if has_default else "")
            case "group" if self.is_proto2:
                group = f"group {self.name('Group')} = {numbers.pop()}"
                return f"{choose(['optional', 'repeated'])} {group} {{ {field(f'required {of}')} }}"
        return field(f"optional {of}" if self.is_proto2 else of)


def fill(random, message, depth=0):
    """Gives the message random values, of which many are the extremes of their type."""
    message.SetInParent()
    match message.DESCRIPTOR.full_name.removeprefix("google.protobuf."):
        case "Timestamp":
            message.seconds = _integer(random, -62_135_596_800, 253_402_300_799)
            message.nanos = _integer(random, 0, 999_999_999)
        case "Duration":
            sign = random.choice([1, -1])
            message.seconds = sign * _integer(random, 0, 315_576_000_000)
            message.nanos = sign * _integer(random, 0, 999_999_999)
        case "Struct":
            message.update({text: _document(random) for text in random.sample(TEXTS[:6], 2)})
        case "ListValue":
            message.extend([_document(random) for _ in range(random.randint(0, 2))])
        case "Value":
            holder = type(message)().list_value
            holder.append(_document(random))
            message.CopyFrom(holder.values[0])
        case _:
            for field in message.DESCRIPTOR.fields:
                if field.is_required or random.random() < 0.7 - 0.12 * depth:
                    _fill_field(random, message, field, depth + 1)
    return message


def _fill_field(random, message, field, depth):
    held = getattr(message, field.name)
    if is_map(field):
        keys, values = field.message_type.fields
        for key in [_scalar(random, keys) for _ in range(random.randint(1, 3))]:
            if values.message_type:
                fill(random, held[key], depth)
            else:
                held[key] = _scalar(random, values)
    elif field.is_repeated:
        for _ in range(random.randint(1, 3)):
            if field.message_type:
                fill(random, held.add(), depth)
            else:
                held.append(_scalar(random, field))
    elif field.message_type:
        fill(random, held, depth)
    else:
        setattr(message, field.name, _scalar(random, field))


def _integer(random, least, most):
    return random.choice([least, most, 0, 1, 128, most // 2 + 1, random.randint(least, most)])


def _document(random):
    return random.choice([None, True, 3, -0.25, *TEXTS[2:7], [], [1, None], {"b": {"a": [{}]}}])


def _scalar(random, field):
    if field.enum_type:
        unnamed = [] if field.enum_type.is_closed else [77, -77]
        return random.choice([each.number for each in field.enum_type.values] + unnamed)
    if field.cpp_type in RANGES:
        return _integer(random, *RANGES[field.cpp_type])
    match field.type:
        case Field.TYPE_BOOL:
            return random.random() < 0.5
        case Field.TYPE_STRING:
            return random.choice(TEXTS)
        case Field.TYPE_BYTES:
            return random.randbytes(random.choice([0, 1, 5, 200]))
    return random.choice([*FLOATS, random.uniform(-1e9, 1e9)])
