"""Under `serve`, a dataset is in its consumer group only while it is busy, unless it names it."""

import itertools
import json
import re

from confluent_kafka import ConsumerGroupTopicPartitions
from confluent_kafka.admin import NewPartitions
from deltalake import DeltaTable
from project import wait_for


def serve(dataset, hosts, kafka=None):
    dataset.define(kafka)
    dataset.call("apply")
    status = dataset.call("status", "--json").stdout
    dataset.group = re.search(r'"group": ?"([^"]+)"', status)[1]
    wait_for(lambda: ask_for_offsets(dataset).exception() is None, "the group's coordinator")
    for _ in range(hosts):
        dataset.start("serve", "--listen", "127.0.0.1:0").logged("takes over")


def members(dataset):
    group = dataset.group
    return dataset.cluster.admin.describe_consumer_groups([group])[group].result().members


def ask_for_offsets(dataset):
    asked = [ConsumerGroupTopicPartitions(dataset.group)]
    return dataset.cluster.admin.list_consumer_group_offsets(asked)[dataset.group]


def offsets_in_group(dataset):
    return sum(max(each.offset, 0) for each in ask_for_offsets(dataset).result().topic_partitions)


def test_a_rare_message_is_read_and_announced_without_joining(dataset):
    serve(dataset, hosts=1)
    dataset.send('{"id": 1}')
    wait_for(lambda: offsets_in_group(dataset) == 1, "the group's offset")
    assert dataset.rows() == [{"id": 1}]
    assert members(dataset) == []


def test_a_named_group_is_joined_before_any_message(dataset):
    serve(dataset, hosts=1, kafka={"options": {"group.id": dataset.topic}})
    wait_for(lambda: len(members(dataset)) == 1, "the member")


def test_two_hosts_share_the_partitions_while_messages_keep_coming(dataset):
    topic = dataset.topic
    dataset.cluster.admin.create_partitions([NewPartitions(topic, 2)])[topic].result()
    producer = dataset.cluster.producer
    wait_for(lambda: len(producer.list_topics(topic).topics[topic].partitions) == 2, "a partition")
    serve(dataset, hosts=2)
    numbers = itertools.count()

    def send_and_see_the_split():
        pair = [{"value": json.dumps({"id": next(numbers)}), "partition": n} for n in range(2)]
        dataset.send(*pair)
        has_group = offsets_in_group(dataset) > 0
        shares = has_group and [len(it.assignment.topic_partitions) for it in members(dataset)]
        return shares == [1, 1]

    wait_for(send_and_see_the_split, "one partition for each host")
    wait_for(lambda: members(dataset) == [], "both to leave after a quiet minute")
    send_and_see_the_split()
    sent = next(numbers)
    wait_for(lambda: offsets_in_group(dataset) == sent, "all messages")
    ids = DeltaTable(dataset.table).to_pyarrow_table()["id"].to_pylist()
    assert sorted(ids) == list(range(sent))
