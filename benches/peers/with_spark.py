"""Spark with Delta. Usage: files|udf|kafka JARS SOURCE TABLE, where Kafka's source is a broker."""

import sys
from pathlib import Path
from typing import Any

from pyspark.sql import functions

from peers.spark_session import session

SCALARS = (
    "id string, seq long, user_id long, email string, kind string, country string, "
    "ts timestamp, amount double, url string, member boolean"
)
SCHEMA = f"{SCALARS}, device struct<os: string, version: long>, tags array<string>"


def hide(email: str | None) -> str | None:
    return None if email is None else email[0] + "***" + email[email.index("@") :]


def mask(rows: Any) -> Any:
    return rows.withColumn("email", functions.expr("CASE WHEN email IS NOT NULL THEN '***' END"))


def read(spark: Any, source: str) -> Any:
    if source.endswith(".parquet"):
        return spark.read.parquet(source)
    if source.endswith(".csv"):
        schema = f"{SCALARS}, device string, tags string"
        return spark.read.csv(source, schema, header=True, escape='"')
    return spark.read.json(source, SCHEMA)


def stream(spark: Any, broker: str, table: str) -> None:
    topic = {"kafka.bootstrap.servers": broker, "subscribe": "events"}
    messages = spark.readStream.load(format="kafka", startingOffsets="earliest", **topic)
    event = functions.from_json(messages.value.cast("string"), SCHEMA)
    rows = mask(messages.select(event.alias("event")).select("event.*"))
    writer = rows.writeStream.trigger(availableNow=True)
    writer.start(table, "delta", checkpointLocation=f"{table}_checkpoint").awaitTermination()


def main(work: str, jars: str, source: str, table: str) -> None:
    spark = session(Path(jars))
    if work == "kafka":
        stream(spark, source, table)
    elif work == "udf":
        udf = functions.udf(hide, "string", useArrow=True)
        read(spark, source).withColumn("email", udf("email")).write.save(table, "delta")
    else:
        mask(read(spark, source)).write.save(table, "delta")
    spark.stop()


if __name__ == "__main__":
    main(*sys.argv[1:])
