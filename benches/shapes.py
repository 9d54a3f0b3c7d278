"""Inputs that are unlike the events, so that speed cannot be tuned to one kind of data."""

import json
import random
from pathlib import Path

from duck import connect, quoted
from input_types import BOOLEAN, DOUBLE, LONG, NARROW, WIDE
from seeded import SEED, choice, number

WITH_NA = ["start", "start_late", "stop", "stop_late", "minutes"]
CITIES = "Zürich São_Paulo 東京 Kraków Москва Oslo İzmir Lyon"
WORDS = "the a order café naïve 注文 was late fine 🙂 again größer never today sent привет"


def narrow() -> dict[str, str]:
    def column(name: str, below: int) -> str:
        value = number(name, below) + (" - 30" if name.endswith("late") else "")
        return f"if({number('absent', 20)} = 0, NULL, {value})" if name in WITH_NA else value

    return {name: column(name, below) for name, below in NARROW.items()}


def wide() -> dict[str, str]:
    def column(nth: int, name: str) -> str:
        by_type = {
            LONG: number(name, 10 ** (1 + nth % 7)),
            DOUBLE: f"{number(name, 100_000)} / 100",
            BOOLEAN: f"{number(name, 2)} = 1",
        }
        return by_type.get(str(WIDE[name]), f"'v' || {number(name, 10 ** (1 + nth % 5))}")

    return {name: column(nth, name) for nth, name in enumerate(WIDE)}


def loose() -> dict[str, str]:
    def words(salt: str, count: int) -> str:
        return " || ' ' || ".join(choice(f"{salt}{nth}", WORDS) for nth in range(count))

    values = {
        "title": f"'\"' || {words('title', 3)} || '\"'",
        "body": f"{words('first', 6)} || chr(10) || {words('second', 6)}",
        "city": choice("city", CITIES),
        "path": f"'C:\\posts\\' || {number('path', 100_000)}",
        "lang": choice("lang", "en de ja ru pt"),
        "likes": number("likes", 5000),
        "shares": number("shares", 100),
        "reply_to": number("reply", 10**9),
        "score": f"{number('score', 10_000)} / 100",
        "pinned": f"{number('pinned', 2)} = 1",
    }
    return {name: f"if({number(f'has {name}', 10)} < 7, {it}, NULL)" for name, it in values.items()}


def deep() -> dict[str, str]:
    def some(salt: str, elements: list[str]) -> str:
        return f"[{', '.join(elements)}][:1 + {number(salt, len(elements))}]"

    def numbers(salt: str) -> str:
        return some(salt, [number(f"{salt}{nth}", 50) for nth in range(3)])

    def option(salt: str) -> str:
        return f"{{'name': {choice(salt, 'red green blue black')}, 'sizes': {numbers(salt + 's')}}}"

    def item(salt: str) -> str:
        options = some(salt, [option(salt + "a"), option(salt + "b")])
        price = f"{number(salt + 'p', 10_000)} / 100"
        return (
            f"{{'sku': 'S' || {number(salt + 'k', 9000)}, 'price': {price}, 'options': {options}}}"
        )

    place = f"{{'lat': {number('lat', 900_000)} / 10000, 'lon': {number('lon', 900_000)} / 10000}}"
    address = f"{{'city': {choice('city', CITIES)}, 'place': {place}}}"
    return {
        "buyer": f"{{'name': 'buyer' || {number('buyer', 100_000)}, 'address': {address}}}",
        "items": some("items", [item("x"), item("y"), item("z")]),
        "grid": some("grid", [numbers("g"), numbers("h")]),
    }


# Each shape's columns, and its rows for every 20 events, which give inputs of a similar size.
SHAPES = {"narrow": (narrow, 50), "wide": (wide, 1), "loose": (loose, 20), "deep": (deep, 10)}


def query(name: str, events: int) -> str:
    columns, share = SHAPES[name]
    listed = ", ".join(f'{value} AS "{column}"' for column, value in columns().items())
    return f"""SELECT n AS seq, 'u' || {number("user", 4000)} || '@x.io' AS email, {listed}
        FROM range({events * share // 20}) AS numbers(n), (SELECT 0 AS revision)"""


def write(events: int, path: Path) -> None:
    rows = query(path.stem, events)
    if path.stem == "loose":
        write_loosely(rows, path)
    else:
        options = "FORMAT csv, NULLSTR 'NA'" if path.suffix == ".csv" else "FORMAT json"
        connect().execute(f"COPY ({rows}) TO {quoted(path)} ({options})")


def write_loosely(rows: str, path: Path) -> None:
    """Leaves out nulls, shuffles the keys, and escapes all non-ASCII text of every other record."""
    shuffle, cursor = random.Random(SEED).shuffle, connect().execute(rows)
    names = [column[0] for column in cursor.description]
    with path.open("w", encoding="utf-8") as out:
        while batch := cursor.fetchmany(10_000):
            for row in batch:
                pairs = [pair for pair in zip(names, row, strict=True) if pair[1] is not None]
                shuffle(pairs)
                print(json.dumps(dict(pairs), ensure_ascii=row[0] % 2 == 0), file=out)
