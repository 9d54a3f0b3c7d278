"""The types that Delta stores, by their Spark SQL names."""

import re
from dataclasses import dataclass
from functools import cache

from ..errors import PluginError

# The `array` code of each type that is one machine number.
NUMBER_CODES = {
    "byte": "b",
    "short": "h",
    "int": "i",
    "long": "q",
    "float": "f",
    "double": "d",
    "date": "i",
    "timestamp": "q",
    "timestamp_ntz": "q",
}
_PLAIN_KINDS = {*NUMBER_CODES, "boolean", "string", "binary", "void"}
_ALIASES = {
    "bool": "boolean",
    "tinyint": "byte",
    "smallint": "short",
    "integer": "int",
    "bigint": "long",
    "real": "float",
    "numeric": "decimal",
}


@dataclass(frozen=True)
class DataType:
    kind: str
    # As in Arrow: an array has one field, and a map has one that is a struct of key and value.
    fields: tuple[tuple[str, "DataType"], ...] = ()
    precision: int = 0
    scale: int = 0

    @property
    def element(self) -> "DataType":
        return self.fields[0][1]

    def __str__(self) -> str:
        match self.kind:
            case "decimal":
                return f"decimal({self.precision},{self.scale})"
            case "array":
                return f"array<{self.element}>"
            case "map":
                return f"map<{','.join(str(part) for _, part in self.element.fields)}>"
            case "struct":
                return f"struct<{','.join(f'{_quoted(n)}:{t}' for n, t in self.fields)}>"
        return self.kind


def array_of(element: DataType) -> DataType:
    return DataType("array", (("element", element),))


def map_of(key: DataType, value: DataType) -> DataType:
    return DataType("map", (("entries", DataType("struct", (("key", key), ("value", value)))),))


@cache
def parse_type(text: str) -> DataType:
    try:
        parser = _Parser(text)
        parsed = parser.data_type()
        parser.expect("")
    except ValueError as error:
        raise PluginError(
            f"`{text}` is not a type: {error}. Use a Spark SQL name such as string, long, "
            "decimal(10,2), timestamp, array<int>, map<string,int> or struct<a:int>"
        ) from None
    return parsed


def _quoted(name: str) -> str:
    return name if re.fullmatch(r"\w+", name) else "`" + name.replace("`", "``") + "`"


class _Parser:
    def __init__(self, text: str) -> None:
        self._tokens: list[str] = re.findall(r"`(?:[^`]|``)+`|\w+|\S", text)[::-1]

    def data_type(self) -> DataType:
        word = self._next().lower()
        kind = _ALIASES.get(word, word)
        if kind in _PLAIN_KINDS:
            return DataType(kind)
        if kind == "decimal":
            return self._decimal()
        if kind not in ("array", "map", "struct"):
            raise ValueError(f"`{word}` is unknown" if word else "it ends too soon")
        self.expect("<")
        if kind == "array":
            parsed = array_of(self.data_type())
        elif kind == "map":
            key = self.data_type()
            self.expect(",")
            parsed = map_of(key, self.data_type())
        else:
            parsed = self._struct()
        self.expect(">")
        return parsed

    def expect(self, token: str) -> None:
        if self._next() != token:
            raise ValueError(f"`{token}` is missing" if token else "it goes on after its end")

    def _decimal(self) -> DataType:
        precision, scale = 10, 0
        if self._skip("("):
            precision = self._number()
            scale = self._number() if self._skip(",") else 0
            self.expect(")")
        if not 1 <= precision <= 38 or scale > precision:
            raise ValueError("a decimal has 1 to 38 digits, and no more than those after the point")
        return DataType("decimal", precision=precision, scale=scale)

    def _struct(self) -> DataType:
        fields: list[tuple[str, DataType]] = []
        while not fields or self._skip(","):
            name = self._next()
            if not re.fullmatch(r"\w+|`.+`", name, re.DOTALL):
                raise ValueError("a field's name is missing")
            name = name[1:-1].replace("``", "`") if name[0] == "`" else name
            if any(name.lower() == other.lower() for other, _ in fields):
                raise ValueError(f"it has the field `{name}` twice")
            self._skip(":")
            fields.append((name, self.data_type()))
        return DataType("struct", tuple(fields))

    def _number(self) -> int:
        token = self._next()
        if not token.isdecimal():
            raise ValueError("a number is missing")
        return int(token)

    def _next(self) -> str:
        return self._tokens.pop() if self._tokens else ""

    def _skip(self, token: str) -> bool:
        return self._tokens[-1:] == [token] and bool(self._next())
