"""Makes the topic `events`, with a message for each line of a file. Usage: BROKER FILE"""

import sys

from confluent_kafka import Producer
from confluent_kafka.admin import AdminClient, NewTopic

PARTITIONS = 8


def main(broker: str, source: str) -> None:
    admin = AdminClient({"bootstrap.servers": broker})
    admin.create_topics([NewTopic("events", PARTITIONS, 1)])["events"].result()
    settings = {"enable.idempotence": True, "linger.ms": 100}
    producer = Producer({"bootstrap.servers": broker, **settings})
    with open(source, "rb") as lines:
        for n, line in enumerate(lines, 1):
            producer.produce("events", line.rstrip(), partition=n % PARTITIONS)
            # The producer's queue holds 100,000 messages.
            if n % 50_000 == 0:
                producer.flush()
    producer.flush()


if __name__ == "__main__":
    main(*sys.argv[1:])
