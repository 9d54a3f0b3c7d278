//! librdkafka consumers: their settings, their last error, and closing them without hanging.

use std::collections::BTreeSet;
use std::ops::Deref;
use std::sync::Arc;
use std::time::Duration;

use alluvium_model::error::Result;
use parking_lot::Mutex;
use rdkafka::config::RDKafkaLogLevel;
use rdkafka::consumer::{BaseConsumer, CommitMode, Consumer, ConsumerContext, Rebalance};
use rdkafka::error::{KafkaError, KafkaResult, RDKafkaErrorCode};
use rdkafka::{ClientConfig, ClientContext, Offset, TopicPartitionList};

use super::Partition;
use super::login::Login;
use crate::assignment::Assignment;
use crate::error::KafkaSourceError;
use crate::settings::KafkaSettings;

/// The time allowed to leave the group and send the last offsets. Closing would otherwise hang if
/// no broker is reachable.
const CLOSE_TIMEOUT: Duration = Duration::from_secs(5);

/// Client settings that `source.kafka.options` may override.
const DEFAULTS: [(&str, &str); 10] = [
    ("client.id", "alluvium"),
    ("check.crcs", "true"),
    // A host that was killed holds its partitions this long. The default is 45 s.
    ("session.timeout.ms", "10000"),
    ("heartbeat.interval.ms", "1000"),
    // How soon a group notices new partitions.
    ("topic.metadata.refresh.interval.ms", "5000"),
    // By default a full queue stops fetching for a second.
    ("fetch.queue.backoff.ms", "10"),
    // One request fetches for all datasets, so a busy one must not wait long for the idle ones.
    ("fetch.wait.max.ms", "100"),
    ("queued.max.messages.kbytes", "16384"),
    ("reconnect.backoff.max.ms", "2000"),
    ("enable.metrics.push", "false"),
];

#[derive(Clone, Copy, PartialEq)]
pub enum Role {
    /// Asks about topics and offsets.
    Observer,
    /// Fetches the partitions that it is given, without joining the group.
    Reader,
    /// Holds this host's membership of the consumer group, and fetches nothing.
    Member,
}

pub struct Client {
    consumer: Arc<BaseConsumer<Context>>,
    /// Dropped after `consumer`, so it holds the last reference.
    _closer: Closer,
    login: Option<Arc<Login>>,
}

struct Closer(Option<Arc<BaseConsumer<Context>>>);

#[derive(Default)]
pub struct Context {
    /// The last reason given to the error callback. Calls themselves often say only "timed out".
    last_problem: Mutex<Option<String>>,
    /// The partitions assigned to a group member, or `None` while the group rebalances.
    pub assignment: Mutex<Option<BTreeSet<Partition>>>,
}

pub fn group_id(assignment: &Assignment, settings: &KafkaSettings) -> String {
    let given = settings.options.get("group.id").or(settings.default_group.as_ref());
    given.cloned().unwrap_or_else(|| KafkaSettings::group_for(assignment.dataset, assignment.table))
}

/// The settings with which any kind of client reaches the brokers.
pub fn connection(settings: &KafkaSettings) -> ClientConfig {
    let mut config: ClientConfig = settings.client_options().into_iter().collect();
    config
        .set("bootstrap.servers", settings.brokers.join(","))
        .set_log_level(RDKafkaLogLevel::Error);
    config
}

impl Client {
    pub fn new(settings: &KafkaSettings, group: &str, role: Role) -> Result<Self> {
        let mut config = ClientConfig::new();
        let (login, options) = (Login::of(settings)?, settings.client_options());
        let options = options.iter().map(|(key, value)| (key.as_str(), value.as_str()));
        // The newer group protocol takes its timings from the broker, and refuses ours.
        let is_classic =
            settings.options.get("group.protocol").is_none_or(|protocol| protocol == "classic");
        let defaults = DEFAULTS.into_iter().filter(|(key, _)| {
            is_classic || !key.starts_with("session") && !key.starts_with("heartbeat")
        });
        // The usual assignor would give the first partition of every topic to one host.
        let has_many_topics = is_classic && settings.default_group.is_some();
        for (key, value) in defaults
            .chain(has_many_topics.then_some(("partition.assignment.strategy", "roundrobin")))
            .chain(options)
            .filter(|(key, _)| role == Role::Member || *key != "group.instance.id")
        {
            config.set(key, value);
        }
        config
            .set("bootstrap.servers", settings.brokers.join(","))
            .set("group.id", group)
            .set("isolation.level", "read_committed")
            .set("enable.auto.commit", "false")
            .set("enable.auto.offset.store", "false")
            .set("enable.partition.eof", (role == Role::Reader).to_string())
            .set("auto.offset.reset", if role == Role::Reader { "error" } else { "latest" })
            .set_log_level(RDKafkaLogLevel::Info);
        let consumer: BaseConsumer<Context> =
            config.create_with_context(Context::default()).map_err(|error| {
                // The error's own text quotes the value, which may be a secret.
                let problem = match error {
                    KafkaError::ClientConfig(_, problem, key, _) => format!("`{key}`: {problem}"),
                    other => other.to_string(),
                };
                KafkaSourceError::Options { problem }
            })?;
        let consumer = Arc::new(consumer);
        login.iter().try_for_each(|login| login.admit(&consumer))?;
        Ok(Self { _closer: Closer(Some(consumer.clone())), consumer, login })
    }

    /// Returns the last reason that librdkafka reported, which is more specific, or else `error`.
    pub fn explain(&self, error: &dyn std::fmt::Display) -> String {
        let reason = self.context().last_problem.lock().take().unwrap_or_else(|| error.to_string());
        let renewal = self.login.as_ref().and_then(|login| login.problem());
        renewal.map_or(reason.clone(), |problem| {
            format!("{reason}. Its token cannot be renewed: {problem}")
        })
    }

    /// Commits offsets to the group. Only lag monitors use them, so a failure does not matter.
    pub fn commit_to_group<'a>(&self, offsets: impl Iterator<Item = (&'a Partition, i64)>) {
        let offsets = list(offsets.map(|(partition, offset)| (partition, Offset::Offset(offset))));
        if let Err(error) = offsets.and_then(|offsets| self.commit(&offsets, CommitMode::Async)) {
            tracing::debug!("the consumer group's offsets were not updated: {error}");
        }
    }
}

impl Deref for Client {
    type Target = BaseConsumer<Context>;

    fn deref(&self) -> &Self::Target {
        &self.consumer
    }
}

impl Drop for Closer {
    fn drop(&mut self) {
        let (consumer, (closing, closed)) = (self.0.take(), crossbeam_channel::bounded::<()>(0));
        if std::thread::Builder::new().spawn(move || drop((consumer, closing))).is_ok() {
            let _ = closed.recv_timeout(CLOSE_TIMEOUT);
        }
    }
}

pub fn list<'a>(
    offsets: impl Iterator<Item = (&'a Partition, Offset)>,
) -> KafkaResult<TopicPartitionList> {
    let mut list = TopicPartitionList::new();
    for (partition, offset) in offsets {
        list.add_partition_offset(&partition.topic, partition.number, offset)?;
    }
    Ok(list)
}

impl ClientContext for Context {
    fn log(&self, level: RDKafkaLogLevel, facility: &str, message: &str) {
        tracing::debug!("librdkafka {level:?} {facility}: {message}");
    }

    fn error(&self, error: KafkaError, reason: &str) {
        let is_summary = matches!(
            error.rdkafka_error_code(),
            Some(RDKafkaErrorCode::AllBrokersDown | RDKafkaErrorCode::PartitionEOF)
        );
        if !is_summary {
            *self.last_problem.lock() = Some(reason.to_owned());
        }
    }
}

impl ConsumerContext for Context {
    fn post_rebalance(&self, member: &BaseConsumer<Self>, rebalance: &Rebalance<'_>) {
        let assigned =
            member.assignment().ok().filter(|_| matches!(rebalance, Rebalance::Assign(_)));
        // If the pause fails, the member fetches records and drops them.
        assigned.iter().for_each(|partitions| _ = member.pause(partitions));
        *self.assignment.lock() =
            assigned.map(|list| list.elements().iter().map(Partition::of).collect());
    }
}
