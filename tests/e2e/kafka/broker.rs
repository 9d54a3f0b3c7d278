//! Apache Kafka on loopback, and a test's own topics in it.

use std::net::TcpListener;
use std::path::Path;
use std::process::{Child, Command, Stdio};
use std::sync::LazyLock;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use futures::executor::block_on;
use rdkafka::admin::{AdminClient, AdminOptions, NewTopic, TopicReplication};
use rdkafka::client::DefaultClientContext;
use rdkafka::consumer::{BaseConsumer, Consumer};
use rdkafka::producer::{BaseProducer, BaseRecord, Producer};
use rdkafka::{ClientConfig, Offset, TopicPartitionList};

use crate::outside::{scratch, tool, workspace};
use crate::project::{Project, wait_until};

pub const PATIENCE: Duration = Duration::from_secs(120);

pub struct Broker {
    pub address: String,
    arguments: Vec<String>,
    /// The script, which ends the broker when its standard input closes.
    script: Option<Child>,
}

pub struct Topic {
    pub name: String,
    pub address: String,
    partitions: i32,
}

pub fn free_ports<const N: usize>() -> [u16; N] {
    [(); N]
        .map(|()| TcpListener::bind("127.0.0.1:0").unwrap())
        .map(|listener| listener.local_addr().unwrap().port())
}

/// One for all tests that leave it running. It ends with the test process.
pub fn shared() -> &'static Broker {
    static SHARED: LazyLock<Broker> = LazyLock::new(|| {
        let data = scratch().join("broker");
        let _ = std::fs::remove_dir_all(&data);
        Broker::new(&data, free_ports(), &[])
    });
    &SHARED
}

impl Broker {
    pub fn new(data: &Path, [port, controller]: [u16; 2], format_options: &[&str]) -> Self {
        let jars = tool("kafka", "a test with Kafka").expect("`make test-all` fetches Kafka");
        let arguments = [
            jars.display().to_string(),
            data.display().to_string(),
            port.to_string(),
            controller.to_string(),
        ];
        let arguments =
            arguments.into_iter().chain(format_options.iter().map(ToString::to_string)).collect();
        let mut broker = Self { address: format!("127.0.0.1:{port}"), arguments, script: None };
        broker.start();
        broker
    }

    pub fn start(&mut self) {
        let mut script = Command::new(workspace().join("scripts/kafka.sh"));
        self.script = Some(
            script
                .arg("start")
                .args(&self.arguments)
                .stdin(Stdio::piped())
                .stderr(Stdio::null())
                .spawn()
                .unwrap(),
        );
        let client: BaseConsumer = client(&self.address, &[]).create().unwrap();
        wait_until("the broker is up", || {
            client
                .fetch_metadata(None, Duration::from_secs(1))
                .is_ok_and(|m| !m.brokers().is_empty())
        });
    }

    /// With SIGKILL.
    pub fn kill(&mut self) {
        self.script.take().map(|mut script| script.wait());
    }

    pub fn topic(&self, partitions: i32, settings: &[(&str, &str)]) -> Topic {
        static COUNT: AtomicUsize = AtomicUsize::new(0);
        self.named_topic(
            &format!("topic-{}", COUNT.fetch_add(1, Ordering::Relaxed)),
            partitions,
            settings,
        )
    }

    pub fn named_topic(&self, name: &str, partitions: i32, settings: &[(&str, &str)]) -> Topic {
        let topic = Topic { name: name.to_owned(), address: self.address.clone(), partitions };
        topic.create(settings);
        topic
    }
}

impl Drop for Broker {
    fn drop(&mut self) {
        self.kill();
    }
}

fn client(address: &str, settings: &[(&str, &str)]) -> ClientConfig {
    let mut config = ClientConfig::new();
    for (key, value) in
        [("bootstrap.servers", address), ("reconnect.backoff.max.ms", "500")].iter().chain(settings)
    {
        config.set(*key, *value);
    }
    config
}

impl Topic {
    /// The `source` setting, with more keys for `kafka` and for `source`.
    pub fn source(&self, kafka: &str, source: &str) -> String {
        format!(
            "source: {{ kafka: {{ brokers: '{}', topic: {}, {kafka} }}, {source} }}",
            self.address, self.name
        )
    }

    pub fn project(&self, more: &[&str]) -> Project {
        Project::new(&[&[self.source("", "").as_str()], more].concat())
    }

    pub fn producer(&self, settings: &[(&str, &str)]) -> BaseProducer {
        let defaults = [
            ("enable.idempotence", "true"),
            ("message.max.bytes", "20000000"),
            ("queue.buffering.max.messages", "0"),
        ];
        client(&self.address, &[&defaults, settings].concat()).create().unwrap()
    }

    pub fn record<'a>(&'a self, partition: i32, value: &'a [u8]) -> BaseRecord<'a, [u8], [u8]> {
        BaseRecord::to(&self.name).partition(partition).payload(value)
    }

    pub fn send<'a>(&self, records: impl IntoIterator<Item = BaseRecord<'a, [u8], [u8]>>) {
        let producer = self.producer(&[]);
        records.into_iter().for_each(|record| producer.send(record).unwrap());
        producer.flush(PATIENCE).unwrap();
    }

    /// Queues `{"id": n}` for each n, on partition n modulo their count, and waits for delivery.
    pub fn number_with(&self, producer: &BaseProducer, ids: std::ops::Range<i32>) {
        for id in ids {
            producer
                .send(self.record(id % self.partitions, format!("{{\"id\": {id}}}").as_bytes()))
                .unwrap();
        }
        producer.flush(PATIENCE).unwrap();
    }

    pub fn number(&self, ids: std::ops::Range<i32>) {
        self.number_with(&self.producer(&[]), ids);
    }

    pub fn admin(&self) -> AdminClient<DefaultClientContext> {
        client(&self.address, &[]).create().unwrap()
    }

    pub fn consumer(&self, group: &str) -> BaseConsumer {
        client(&self.address, &[("group.id", group)]).create().unwrap()
    }

    /// As retention would.
    pub fn delete_before(&self, partition: i32, offset: i64) {
        let mut offsets = TopicPartitionList::new();
        offsets.add_partition_offset(&self.name, partition, Offset::Offset(offset)).unwrap();
        block_on(self.admin().delete_records(&offsets, &AdminOptions::new())).unwrap();
    }

    pub fn delete_and_make_again(&self) {
        block_on(self.admin().delete_topics(&[&self.name], &AdminOptions::new()))
            .unwrap()
            .remove(0)
            .unwrap();
        self.create(&[]);
    }

    pub fn grow_to(&mut self, partitions: i32) {
        let more = rdkafka::admin::NewPartitions::new(&self.name, partitions as usize);
        block_on(self.admin().create_partitions([&more], &AdminOptions::new()))
            .unwrap()
            .remove(0)
            .unwrap();
        self.partitions = partitions;
        self.wait_for_leaders();
    }

    /// What lag tools see.
    pub fn group_offsets(&self, group: &str) -> Vec<Option<i64>> {
        let mut partitions = TopicPartitionList::new();
        partitions.add_partition_range(&self.name, 0, self.partitions - 1);
        let offsets = self.consumer(group).committed_offsets(partitions, PATIENCE).unwrap();
        offsets
            .elements()
            .iter()
            .map(|element| element.offset().to_raw().filter(|&offset| offset >= 0))
            .collect()
    }

    fn create(&self, settings: &[(&str, &str)]) {
        let topic = NewTopic {
            config: settings.to_vec(),
            ..NewTopic::new(&self.name, self.partitions, TopicReplication::Fixed(1))
        };
        block_on(self.admin().create_topics([&topic], &AdminOptions::new()))
            .unwrap()
            .remove(0)
            .unwrap();
        self.wait_for_leaders();
    }

    fn wait_for_leaders(&self) {
        wait_until("the topic is served", || {
            let consumer = self.consumer("none");
            (0..self.partitions).all(|partition| {
                consumer.fetch_watermarks(&self.name, partition, Duration::from_secs(1)).is_ok()
            })
        });
    }
}

/// Waits until the table's commits have read that many records.
pub fn wait_for_read(project: &Project, count: u64) {
    wait_until(&format!("{count} records are read"), || {
        std::thread::sleep(Duration::from_millis(100));
        project.total("read") >= count
    });
}

#[track_caller]
pub fn assert_ids(project: &Project, ids: impl Iterator<Item = i32>) {
    assert_eq!(project.column("SELECT id FROM t ORDER BY id"), ids.collect::<serde_json::Value>());
}
