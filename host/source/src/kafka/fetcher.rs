//! One dataset's share of a client that fetches records.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use alluvium_model::error::{Error, Result};
use parking_lot::Mutex;
use rdkafka::Offset;
use rdkafka::consumer::Consumer;
use rdkafka::error::RDKafkaErrorCode;

use super::Partition;
use super::client::{self, Client, Role};
use super::cursor::Cursor;
use super::queue::Queue;
use super::shared::{Connection, Shared};
use crate::error::KafkaSourceError;
use crate::settings::KafkaSettings;

static FETCHERS: Shared<Fetcher> = Shared::new();

/// Kafka before 2.8 has none.
type TopicId = Option<i64>;

struct Fetcher {
    client: Arc<Client>,
    /// Each topic that it has fetched, with its id and whether a dataset is fetching it now.
    topics: Mutex<BTreeMap<Arc<str>, (TopicId, bool)>>,
    /// Set after an error, so that a retry starts with a new client.
    has_failed: AtomicBool,
}

pub struct Fetch {
    pub queue: Arc<Queue>,
    /// The partitions that are being fetched.
    pub open: BTreeSet<Partition>,
    /// Dropped after the queue, so that the next to fetch these topics has their partitions to
    /// itself.
    lease: Lease,
}

struct Lease {
    fetcher: Arc<Fetcher>,
    topics: BTreeMap<Arc<str>, TopicId>,
}

impl Fetch {
    /// Starts to fetch each partition at its cursor.
    pub fn start(
        settings: &KafkaSettings,
        group: &str,
        starts: &[(&Partition, &Cursor)],
    ) -> Result<Self> {
        let topics =
            starts.iter().map(|(it, cursor)| (it.topic.clone(), cursor.topic_id)).collect();
        let make = || {
            let client = Arc::new(Client::new(settings, group, Role::Reader)?);
            let fetcher = Fetcher { client, topics: Mutex::default(), has_failed: false.into() };
            fetcher.lends(&topics);
            Ok(fetcher)
        };
        let fetcher =
            FETCHERS.get(Connection::new(settings, None), |it| it.lends(&topics), make)?;
        let lease = Lease { fetcher, topics };
        let partitions = starts.iter().map(|(partition, _)| *partition);
        let cannot_assign = |error: String| KafkaSourceError::CannotAssign { error };
        let queue = Queue::of(&lease.fetcher.client, partitions.clone())
            .ok_or_else(|| cannot_assign("a partition has no queue".into()))?;
        let offsets =
            client::list(starts.iter().map(|(it, cursor)| (*it, Offset::Offset(cursor.next))));
        if !starts.is_empty() {
            let assigned = offsets.and_then(|offsets| queue.client().incremental_assign(&offsets));
            assigned.map_err(|error| cannot_assign(error.to_string()))?;
        }
        Ok(Self { queue: queue.into(), open: partitions.cloned().collect(), lease })
    }

    /// Stops fetching a partition. Records of it may still be in the queue.
    pub fn close(&mut self, partition: &Partition) {
        self.open.remove(partition);
        self.unassign(std::iter::once(partition));
    }

    /// Takes the errors that belong to no partition, and fails on one that is more than a lost
    /// connection.
    pub fn check(&self) -> Result<()> {
        const MOST: usize = 10;
        for event in (0..MOST).map_while(|_| self.queue.client().poll(Duration::ZERO)) {
            match event {
                Err(error) if error.rdkafka_error_code().is_some_and(is_connection_fault) => {}
                Err(error) => return Err(self.fail(&self.queue.client().explain(&error))),
                Ok(_) => return Err(self.fail("a record went astray")),
            }
        }
        Ok(())
    }

    /// Whether another dataset has met an error with this client.
    pub fn is_retired(&self) -> bool {
        self.lease.fetcher.has_failed.load(Ordering::Relaxed)
    }

    fn fail(&self, problem: &str) -> Error {
        self.lease.fetcher.has_failed.store(true, Ordering::Relaxed);
        KafkaSourceError::Fetch { problem: problem.to_owned() }.into()
    }

    fn unassign<'a>(&self, partitions: impl Iterator<Item = &'a Partition>) {
        let list = client::list(partitions.map(|partition| (partition, Offset::Invalid)));
        if list.and_then(|list| self.queue.client().incremental_unassign(&list)).is_err() {
            self.lease.fetcher.has_failed.store(true, Ordering::Relaxed);
        }
    }
}

impl Drop for Fetch {
    fn drop(&mut self) {
        if !self.open.is_empty() {
            self.unassign(self.open.iter());
        }
    }
}

impl Fetcher {
    /// Reserves the topics, unless one is being fetched or has been recreated. What the client
    /// knows of a topic that is gone must not be applied to its successor.
    fn lends(&self, wanted: &BTreeMap<Arc<str>, TopicId>) -> bool {
        let mut topics = self.topics.lock();
        let is_free = |(topic, id): (&Arc<str>, &TopicId)| {
            topics.get(topic).is_none_or(|known| *known == (*id, false))
        };
        let lends = !self.has_failed.load(Ordering::Relaxed) && wanted.iter().all(is_free);
        topics.extend(
            wanted.iter().filter(|_| lends).map(|(topic, id)| (topic.clone(), (*id, true))),
        );
        lends
    }
}

impl Drop for Lease {
    fn drop(&mut self) {
        let returned = self.topics.iter().map(|(topic, id)| (topic.clone(), (*id, false)));
        self.fetcher.topics.lock().extend(returned);
    }
}

/// Whether librdkafka recovers from the error by reconnecting, without skipping any record.
pub fn is_connection_fault(error: RDKafkaErrorCode) -> bool {
    use RDKafkaErrorCode::*;
    matches!(error, BrokerTransportFailure | AllBrokersDown | Resolve | OperationTimedOut)
}
