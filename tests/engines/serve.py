"""Spark, DuckDB and deltalake, taking orders until standard input closes.

Usage: serve.py JARS. Each line in is [method of Engines, arguments...], and each line out is
{"answer"} or {"error"}.
"""

import datetime
import decimal
import json
import math
import os
import sys
import time
from pathlib import Path

import pyarrow.dataset
from deltalake import DeltaTable

sys.path.append(str(Path(__file__).parents[2] / "benches"))
from duck import connect
from peers.spark_session import session


def plain(value):
    """The same JSON for the same value, whichever engine gave it."""
    if isinstance(value, dict):
        return {key: plain(inner) for key, inner in value.items()}
    if isinstance(value, list):
        return [plain(inner) for inner in value]
    if isinstance(value, datetime.datetime):
        return value.replace(tzinfo=None).isoformat()
    if isinstance(value, datetime.date | decimal.Decimal):
        return str(value)
    return "NaN" if isinstance(value, float) and math.isnan(value) else value


def in_order(rows):
    return sorted(plain(rows), key=json.dumps)


class Engines:
    def __init__(self, jars):
        self.spark = session(jars)
        self.spark.sparkContext.setLogLevel("OFF")
        self.duckdb = connect(delta=True)
        self.query = None

    def sql(self, text):
        return in_order([row.asDict(recursive=True) for row in self.spark.sql(text).collect()])

    def read(self, path, condition="true", pyarrow_filter=None):
        """`pyarrow_filter` is the condition as a Python expression."""
        select = f"SELECT * FROM delta_scan('{path}') WHERE {condition}"
        names = {"field": pyarrow.dataset.field, "Decimal": decimal.Decimal, **vars(datetime)}
        wanted = pyarrow_filter and eval(pyarrow_filter, names)
        dataset = DeltaTable(path).to_pyarrow_dataset()
        return {
            "spark": self.sql(f"SELECT * FROM delta.`{path}` WHERE {condition}"),
            "duckdb": in_order(self.duckdb.sql(select).to_arrow_table().to_pylist()),
            "deltalake": in_order(dataset.to_table(filter=wanted).to_pylist()),
        }

    def follow(self, path, into):
        """Starts a streaming reader, or starts it again from its checkpoint."""
        stream = self.spark.readStream.format("delta").load(path).writeStream.format("json")
        self.query = stream.option("checkpointLocation", f"{into}.checkpoint").start(into)

    def followed(self, into):
        self.query.processAllAvailable()
        files = Path(into).glob("part-*.json")
        return in_order([json.loads(line) for f in files for line in f.read_text().splitlines()])

    def unfollow(self):
        self.query.stop()


def main(jars):
    # The JVM inherits standard output.
    answers = os.fdopen(os.dup(1), "w")
    os.dup2(2, 1)
    os.environ["TZ"] = "UTC"
    time.tzset()
    engines = Engines(Path(jars))
    print("{}", file=answers, flush=True)
    for line in sys.stdin:
        method, *arguments = json.loads(line)
        try:
            answer = {"answer": getattr(engines, method)(*arguments)}
        except Exception as error:  # noqa: BLE001 - the test judges it
            answer = {"error": str(error)[:2000]}
        print(json.dumps(answer), file=answers, flush=True)
    engines.spark.stop()


if __name__ == "__main__":
    main(*sys.argv[1:])
    # Arrow's threads can abort the interpreter while it shuts down.
    os._exit(0)
