//! Where a run starts and ends, and what it does when the topic has lost what the table needs.

use std::time::Duration;

use rdkafka::consumer::Consumer;
use rdkafka::producer::{BaseRecord, Producer};
use rdkafka::{Message, Offset, TopicPartitionList};
use serde_json::json;

use super::broker::{PATIENCE, assert_ids, shared, wait_for_read};
use crate::project::{Project, probe, wait_until};

#[test]
#[ignore = "needs Kafka: make test-all"]
fn the_table_decides_the_offsets_and_the_group_is_told_them() {
    let topic = shared().topic(2, &[]);
    let project =
        Project::new(&[&topic.source(&format!("options: {{ group.id: {} }}", topic.name), "")]);
    assert_eq!(project.ingest()["table_version"], json!(null));
    topic.number(0..5);
    project.run(&["check"]).exits(0).prints("read 5");
    assert_eq!(project.run(&["status", "--json"]).exits(0).json()[0]["lag_offsets"], 5);
    assert_eq!(topic.group_offsets(&topic.name), [None, None]);
    project.ingest();
    assert_eq!(topic.group_offsets(&topic.name), [Some(3), Some(2)]);

    topic.number(5..9);
    let mut wrong = TopicPartitionList::new();
    wrong.add_partition_offset(&topic.name, 0, Offset::Offset(0)).unwrap();
    wrong.add_partition_offset(&topic.name, 1, Offset::Offset(4)).unwrap();
    topic.consumer(&topic.name).commit(&wrong, rdkafka::consumer::CommitMode::Sync).unwrap();
    project.ingest();
    assert_eq!(project.ingest()["commits"], 0);
    assert_ids(&project, 0..9);
    project.run(&["status"]).exits(0).prints("| 9 offsets in 2 partitions | none |");
}

#[test]
#[ignore = "needs Kafka: make test-all"]
fn a_run_ends_at_the_offsets_that_it_saw_at_its_start() {
    let topic = shared().topic(1, &[]);
    topic.number(0..6);
    let project = topic.project(&["batch: { max_rows: 2 }"]);
    let running = project.pause_at(&["run"], "committed", 1).unwrap();
    topic.number(6..9);
    running.resume().exits(0);
    assert_ids(&project, 0..6);
}

#[test]
#[ignore = "needs Kafka: make test-all"]
fn aborted_and_open_transactions_never_reach_the_table() {
    let topic = shared().topic(2, &[]);
    let project = topic.project(&[]);
    let producer = topic.producer(&[("transactional.id", &topic.name)]);
    producer.init_transactions(PATIENCE).unwrap();
    let transaction = |ids, commits: bool| {
        producer.begin_transaction().unwrap();
        topic.number_with(&producer, ids);
        if commits {
            producer.commit_transaction(PATIENCE)
        } else {
            producer.abort_transaction(PATIENCE)
        }
        .unwrap();
    };
    // Markers are written a moment after the producer is answered.
    let wait_for_lag = |lag: u64| {
        wait_until("the markers are written", || {
            project.run(&["status", "--json"]).json()[0]["lag_offsets"] == lag
        })
    };
    transaction(100..104, false);
    transaction(0..4, true);
    transaction(200..204, false);
    wait_for_lag(18);
    project.ingest();
    assert_ids(&project, 0..4);
    // The markers at the end were passed too, so deleting them is no loss.
    (0..2).for_each(|partition| topic.delete_before(partition, 9));

    producer.begin_transaction().unwrap();
    topic.number_with(&producer, 4..6);
    topic.number(6..8);
    assert_eq!(project.ingest()["read"], 0);
    producer.commit_transaction(PATIENCE).unwrap();
    wait_for_lag(6);
    project.ingest();
    assert_ids(&project, 0..8);
    wait_for_lag(0);
}

#[test]
#[ignore = "needs Kafka: make test-all"]
fn a_run_ends_when_the_last_offsets_were_compacted_away() {
    let settings = [
        ("cleanup.policy", "compact"),
        ("segment.ms", "100"),
        ("min.cleanable.dirty.ratio", "0"),
        ("delete.retention.ms", "0"),
        ("max.compaction.lag.ms", "100"),
    ];
    let topic = shared().topic(1, &settings);
    let keyed = |key: &'static [u8], value: &'static [u8]| topic.record(0, value).key(key);
    topic.send([
        keyed(b"a", b"{\"id\": 0}"),
        keyed(b"b", b"{\"id\": 1}"),
        BaseRecord::to(&topic.name).key(&b"b"[..]),
    ]);
    // The cleaner works on closed segments only. An aborted record closes one and is never read.
    let producer = topic.producer(&[("transactional.id", &topic.name)]);
    producer.init_transactions(PATIENCE).unwrap();
    wait_until("the topic is compacted", || {
        std::thread::sleep(Duration::from_millis(300));
        producer.begin_transaction().unwrap();
        producer.send(keyed(b"c", b"{}")).unwrap();
        producer.flush(PATIENCE).and_then(|()| producer.abort_transaction(PATIENCE)).unwrap();
        let (consumer, mut from) = (topic.consumer("none"), TopicPartitionList::new());
        from.add_partition_offset(&topic.name, 0, Offset::Offset(0)).unwrap();
        consumer.assign(&from).unwrap();
        let offsets: Vec<i64> =
            std::iter::from_fn(|| Some(consumer.poll(Duration::from_secs(1))?.unwrap().offset()))
                .collect();
        offsets == [0]
    });
    let project = topic.project(&[]);
    assert_eq!(project.ingest()["read"], 1);
    assert_ids(&project, 0..1);
}

#[test]
#[ignore = "needs Kafka: make test-all"]
fn a_batch_that_is_wholly_filtered_or_rejected_moves_the_offsets() {
    let topic = shared().topic(1, &[]);
    let project =
        topic.project(&[&format!("plugins: [{}]", probe("act: keep, column: id, suffix: x", ""))]);
    topic.send([topic.record(0, b"garbage")]);
    project.run(&["run"]).exits(1).says("every record was rejected");
    topic.number(0..3);
    assert_eq!(json!([project.ingest()["filtered"], project.ingest()["read"]]), json!([3, 0]));
    assert_eq!(project.rejects().len(), 1);
}

#[test]
#[ignore = "needs Kafka: make test-all"]
fn latest_is_fixed_at_the_first_start_and_new_partitions_are_read_whole() {
    let mut topic = shared().topic(1, &[]);
    topic.number(0..3);
    let project = Project::new(&[&topic.source("start: latest", "")]);
    assert_eq!(project.ingest()["read"], 0);
    topic.grow_to(2);
    topic.number(3..7);
    project.ingest();
    assert_ids(&project, 3..7);
}

#[test]
#[ignore = "needs Kafka: make test-all"]
fn a_start_time_skips_older_records() {
    let topic = shared().topic(2, &[("retention.ms", "-1")]);
    let at = |partition, value: &'static [u8], millis: i64| {
        topic.record(partition, value).timestamp(1_700_000_000_000 + millis)
    };
    topic.send([at(0, b"{\"id\": 0}", -1), at(0, b"{\"id\": 1}", 0), at(1, b"{\"id\": 9}", -5)]);
    let project = Project::new(&[&topic.source("start: 2023-11-14T22:13:20Z", "")]);
    project.ingest();
    assert_ids(&project, 1..2);
}

#[test]
#[ignore = "needs Kafka: make test-all"]
fn offsets_lost_to_retention_block_with_their_range_or_are_counted() {
    let topic = shared().topic(1, &[]);
    let project = topic.project(&[]);
    topic.number(0..3);
    project.ingest();
    topic.number(3..10);
    topic.delete_before(0, 7);
    let range = format!(
        "topic {} partition 0: offsets 3 to 6 were deleted before they were read",
        topic.name
    );
    project.run(&["run"]).exits(3).says(&range).says("on_data_loss: continue");
    project.run(&["status"]).exits(0).prints("BLOCKED").prints(&range);
    assert_eq!(project.commit_count(), 1);

    project.configure(&[&topic.source("on_data_loss: continue", "")]);
    project.run(&["run"]).exits(0).says(&range).prints("data losses 1, lost offsets 4");
    project.ingest();
    assert_eq!(project.total("lost_offsets"), 4);
    assert_ids(&project, (0..3).chain(7..10));
}

#[test]
#[ignore = "needs Kafka: make test-all"]
fn a_topic_that_is_made_again_is_noticed_even_if_it_has_grown_past_the_table() {
    let topic = shared().topic(1, &[]);
    let project = topic.project(&["batch: { interval: 100ms }"]);
    topic.number(0..3);
    let running = project.start(&["run", "--follow"]);
    wait_for_read(&project, 3);
    running.signal("STOP");
    topic.delete_and_make_again();
    topic.number(3..10);
    running.signal("CONT");
    running.finish().exits(3).says("the topic was deleted and made again, with whatever it held from offset 3 on; now it holds offsets 0 to 6");
    assert_ids(&project, 0..3);

    project.configure(&[&topic.source("on_data_loss: continue", "")]);
    assert_eq!(project.ingest()["losses"], 1);
    assert_ids(&project, 0..10);
}

#[test]
#[ignore = "needs Kafka: make test-all"]
fn a_list_reads_each_topic_and_a_wrong_name_is_an_error() {
    let topics = ["list-a", "list-b"].map(|name| shared().named_topic(name, 2, &[]));
    topics[0].number(0..3);
    topics[1].number(3..8);
    let source = |topic| {
        format!("source: {{ kafka: {{ brokers: '{}', topic: {topic} }} }}", shared().address)
    };
    let project = Project::new(&[&source("[list-a, list-bb]")]);
    project
        .run(&["run", "--follow"])
        .exits(1)
        .says("has no topic `list-bb`. The nearest name there is `list-b`");
    project.configure(&[&source("[list-a, list-b]")]);
    project.ingest();
    assert_ids(&project, 0..8);
}

#[test]
#[ignore = "needs Kafka: make test-all"]
fn a_rewind_takes_back_each_partition_under_a_running_service() {
    let topic = shared().topic(3, &[]);
    let project = topic.project(&["batch: { interval: 10ms }"]);
    // The third partition has no record yet.
    topic.number(0..2);
    project.ingest();
    topic.number(2..9);
    let service = project.start(&["run", "--follow"]);
    wait_for_read(&project, 9);
    project.run(&["table", "restore", "t", "--version", "0", "--rewind"]).exits(0);
    wait_for_read(&project, 16);
    service.stop().exits(0);
    assert_ids(&project, 0..9);
}
