"""The columns of each input, which every peer is told, so that none spends time guessing them."""

from collections.abc import Callable
from pathlib import Path
from typing import TypeAlias, TypeVar

# A scalar's name in SQL, a list of one element type, or a struct.
Type: TypeAlias = "str | list[Type] | dict[str, Type]"
Own = TypeVar("Own")

TEXT, LONG, DOUBLE, BOOLEAN, TIME = "VARCHAR", "BIGINT", "DOUBLE", "BOOLEAN", "TIMESTAMPTZ"
# Every input has this column, and every tool masks it.
MASKED = "email"

EVENTS: dict[str, Type] = {
    "id": TEXT,
    "seq": LONG,
    "user_id": LONG,
    MASKED: TEXT,
    "kind": TEXT,
    "country": TEXT,
    "ts": TIME,
    "amount": DOUBLE,
    "url": TEXT,
    "member": BOOLEAN,
    "device": {"os": TEXT, "version": LONG},
    "tags": [TEXT],
}
# Each column's values are below this number.
NARROW = {
    "month": 12,
    "day": 31,
    "hour": 24,
    "minute": 60,
    "line": 8000,
    "start": 2400,
    "start_plan": 2400,
    "start_late": 300,
    "stop": 2400,
    "stop_plan": 2400,
    "stop_late": 300,
    "minutes": 700,
    "distance": 5000,
    "seats": 400,
    "origin": 3,
    "target": 105,
}
WIDE: dict[str, Type] = {
    f"c{n:03}": [LONG, DOUBLE, TEXT, LONG, BOOLEAN, TEXT][n % 6] for n in range(298)
}
LOOSE: dict[str, Type] = {
    "title": TEXT,
    "body": TEXT,
    "city": TEXT,
    "path": TEXT,
    "lang": TEXT,
    "likes": LONG,
    "shares": LONG,
    "reply_to": LONG,
    "score": DOUBLE,
    "pinned": BOOLEAN,
}
ITEM: Type = {"sku": TEXT, "price": DOUBLE, "options": [{"name": TEXT, "sizes": [LONG]}]}
DEEP: dict[str, Type] = {
    "buyer": {"name": TEXT, "address": {"city": TEXT, "place": {"lat": DOUBLE, "lon": DOUBLE}}},
    "items": [ITEM],
    "grid": [[LONG]],
}


def columns_of(source: str) -> dict[str, Type]:
    name, first = Path(source).stem, dict[str, Type](seq=LONG, email=TEXT)
    own: dict[str, dict[str, Type]] = {
        "narrow": first | dict.fromkeys(NARROW, LONG),
        "wide": first | WIDE,
        "loose": first | LOOSE,
        "deep": first | DEEP,
        "sharded": EVENTS | {"shard": LONG},
    }
    # CSV cannot nest, so it holds the object and the list as JSON text.
    flat = EVENTS | {"device": TEXT, "tags": TEXT}
    return own.get(name, flat if source.endswith(".csv") else EVENTS)


def partitions_of(source: str) -> list[str] | None:
    return ["shard"] if "shard" in columns_of(source) else None


def translated(
    source: str,
    scalar: Callable[[str], Own],
    list_of: Callable[[Own], Own],
    struct_of: Callable[[dict[str, Own]], Own],
) -> dict[str, Own]:
    """The input's columns in a tool's own types."""

    def own(kind: Type) -> Own:
        if isinstance(kind, dict):
            return struct_of({name: own(child) for name, child in kind.items()})
        return list_of(own(kind[0])) if isinstance(kind, list) else scalar(kind)

    return {name: own(kind) for name, kind in columns_of(source).items()}
