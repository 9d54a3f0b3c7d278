"""A dataset `people`, in which one person is to be erased and all others are to stay."""

import json
import os
import time

from project import Project
from readers import delta_rows
from search import contents, search

# Each of the person's values is the highest of its column, so that statistics have it. The parts
# that are sought are short enough to be whole in a bound that was cut off.
ID = 987654321
EMAIL = "zyxa@quill.example"
VALUES = [ID, "Zyxa Quill", "zyxa@quill", "Zzyzx", "Zzabar", "Zzell", "zzmuch"]
BY_KEY = f"id = {ID}"
BY_EMAIL = f"email = '{EMAIL}'"

UPSERT = {
    "mode": "upsert",
    "keys": ["id"],
    "order_by": ["at"],
    "delete_when": "gone",
    "changelog": "changelog",
}
SCD2 = UPSERT | {"mode": "scd2"}


def other(number, at, city="Oslo", **changes):
    record = {"id": number, "name": f"Ann Berg {number}", "email": f"ann{number}@berg.example"}
    rest = {"city": city, "region": ["north", "south"][number % 2], "amount": 10, "gone": False}
    return record | rest | {"at": at} | changes


def person(at, city="Zzyzx", **changes):
    return other(ID, at, city, name="Zyxa Quill", email=EMAIL) | changes


def broken(record):
    return json.dumps(record)[:-1] + ",,}"


# A commit each. They have updates, a repeat, a late change and a delete. The person and somebody
# else each have a reject of the wrong type and one that is not JSON.
DAYS = [
    [*(other(number, 10) for number in range(1, 25)), person(10)],
    [person(30, "Zzabar"), other(1, 30, "Rome"), person(31, amount="zzmuch"), broken(other(2, 30))],
    [person(40, "Zzabar"), other(3, 40, gone=True), other(4, 40, amount="a lot"), other(5, 40)],
    [person(20, "Zzell"), other(1, 20, "Bern"), broken(person(50)), other(25, 50)],
]


def is_theirs(row):
    return row["id"] == ID or str(ID) in (row.get("payload") or "")


class People(Project):
    def __init__(self, folder):
        super().__init__(folder)
        self.rejects, self.changelog = folder / "table_rejects", folder / "changelog"
        self.folders = [self.table, self.changelog, self.rejects]
        kept = ("ALLUVIUM_CACHE_DIR", "HOME", "PATH", "TMPDIR", "XDG_CACHE_HOME")
        self.environment = {name: os.environ[name] for name in kept if name in os.environ}

    def define(self, table=None, source=None, **rest):
        dataset = {
            "source": {"files": "in", "settle": "0s", "types": {"amount": "long"}} | (source or {}),
            "table": {"path": "table"} | (table or {}),
            "batch": {"interval": "100ms"},
        }
        self.write_config({"people": dataset | rest})

    def land(self, records, suffix="jsonl"):
        """Adds a file, in which a text is a line as it is."""
        lines = (line if isinstance(line, str) else json.dumps(line) for line in records)
        draft, landing = self.folder / "draft", self.folder / "in"
        draft.write_text("".join(f"{line}\n" for line in lines))
        draft.rename(landing / f"{len(os.listdir(landing)):04}.{suffix}")

    def ingest(self, *files, exits=0):
        for records in files:
            self.land(records)
            result = self.call("run", exits=exits)
        return result

    def erase(self, condition, *flags):
        result = self.call("erase", "people", "--where", condition, "--json", *flags)
        return json.loads(result.stdout)

    def rows(self):
        return delta_rows(self.table)

    def tables(self):
        """The rows of the table, the changelog and the rejects, as `deltalake` reads them."""
        there = (folder for folder in self.folders if (folder / "_delta_log").exists())
        return {folder.name: delta_rows(folder) for folder in there}

    def tables_of_the_others(self):
        tables = self.tables().items()
        return {name: [row for row in rows if not is_theirs(row)] for name, rows in tables}

    def traces(self, values=VALUES):
        return search(self.folders, values)

    def every_byte(self):
        return contents(*self.folders)

    def age_logs(self, hours):
        for folder in self.folders:
            for file in folder.glob("_delta_log/*"):
                then = min(file.stat().st_mtime, time.time()) - hours * 3600
                os.utime(file, (then, then))
