"""confluent-kafka with Polars and deltalake. Usage: BROKER TABLE"""

import sys
from collections.abc import Iterator

import polars as pl
from confluent_kafka import OFFSET_BEGINNING, Consumer, Message, TopicPartition

from peers import without_pandas
from peers.with_polars import MASKED, SCHEMA

POLL = 10_000
COMMIT = 1_000_000  # Alluvium's default.


def json_lines(broker: str) -> Iterator[bytes]:
    consumer = Consumer(
        {
            "bootstrap.servers": broker,
            "group.id": "peer",
            "enable.auto.commit": False,
            # The default pauses for a second whenever the queue is full.
            "fetch.queue.backoff.ms": 10,
        }
    )
    numbers = consumer.list_topics("events").topics["events"].partitions
    partitions = [TopicPartition("events", n, OFFSET_BEGINNING) for n in numbers]
    left = sum(consumer.get_watermark_offsets(partition)[1] for partition in partitions)
    consumer.assign(partitions)
    while left:
        messages = consumer.consume(min(left, POLL), timeout=60)
        if not messages:
            raise SystemExit("the broker stopped sending")
        left -= len(messages)
        yield b"\n".join(map(Message.value, messages))
    consumer.close()


def main(broker: str, table: str) -> None:
    frames = []
    for lines in json_lines(broker):
        frames.append(pl.read_ndjson(lines, schema=SCHEMA).with_columns(MASKED))
        if len(frames) * POLL >= COMMIT:
            pl.concat(frames).write_delta(table, mode="append")
            frames.clear()
    if frames:
        pl.concat(frames).write_delta(table, mode="append")


if __name__ == "__main__":
    without_pandas()
    main(*sys.argv[1:])
