//! Finds the messages that a table was made from, and that Kafka no longer has.

use std::collections::BTreeSet;

use alluvium_model::error::Result;
use alluvium_table::{Advance, Table};
use rdkafka::Offset;
use rdkafka::admin::{AdminClient, AdminOptions, ResourceSpecifier};
use rdkafka::client::DefaultClientContext;

use super::cursor::{Cursor, first_id, offset_id, parse_id};
use super::{Kafka, Partition, STARTED, client};
use crate::interface::{Needed, Replay};
use crate::settings::Start;

const TIMEOUT: std::time::Duration = std::time::Duration::from_secs(15);

impl Kafka {
    pub(super) fn plan_replay(&mut self, table: &Table, needed: Needed) -> Result<Replay> {
        let (mut replay, mut read) = (Replay::default(), Vec::new());
        for id in table.position_ids()? {
            match parse_id(&id).filter(|_| table.position(&id).is_ok_and(|at| at.is_some())) {
                Some(("", partition)) => {
                    read.push((Cursor::stored(table, "", &partition)?, partition))
                }
                Some(_) if self.settings.start != Start::Earliest => {
                    replay.lacking.push(
                        "a backfill has added messages from before the dataset's start".into(),
                    );
                }
                _ => {}
            }
        }
        let there = self.cluster.partitions()?;
        let topics: BTreeSet<&str> = there.iter().map(|partition| &*partition.topic).collect();
        let (firsts, ids) = (
            self.cluster.offsets(&there, Offset::Beginning)?,
            self.cluster.topic_ids(&topics, read.iter().any(|it| it.0.topic_id.is_some()))?,
        );
        for (cursor, partition) in
            read.iter().filter(|(it, _)| it.first != Some(it.next) && it.next > 0)
        {
            let (start, id) = (cursor.first.unwrap_or(0), ids.get(&*partition.topic).copied());
            let is_replaced = cursor.topic_id.zip(id).is_some_and(|(then, now)| then != now);
            replay.lacking.extend(match firsts.get(partition) {
                None => {
                    Some(format!("{partition} is gone, or no longer among the source's topics"))
                }
                Some(_) if is_replaced => Some(format!("{partition} was deleted and made again")),
                Some(&first) => (first > start)
                    .then(|| format!("{partition} no longer has offsets {start} to {}", first - 1)),
            });
        }
        if needed == Needed::All {
            replay.lacking.extend(self.compacted(&topics));
        }
        replay.lacking.dedup();
        replay.starts = starts(&read);
        Ok(replay)
    }

    /// Compaction removes messages without moving a partition's first offset.
    fn compacted(&self, topics: &BTreeSet<&str>) -> Vec<String> {
        let resources: Vec<_> =
            topics.iter().map(|topic| ResourceSpecifier::Topic(topic)).collect();
        let describe = || {
            let admin: AdminClient<DefaultClientContext> =
                client::connection(&self.settings).create().ok()?;
            let admin = std::sync::Arc::new(admin);
            super::login::Login::of(&self.settings)
                .ok()?
                .map_or(Ok(()), |it| it.admit(&admin))
                .ok()?;
            let options = AdminOptions::new().request_timeout(Some(TIMEOUT));
            futures::executor::block_on(admin.describe_configs(&resources, &options)).ok()
        };
        let described = describe();
        let (described, mut compacted) = (described.unwrap_or_default(), Vec::new());
        for (index, topic) in topics.iter().enumerate() {
            let config = described.get(index).and_then(|config| config.as_ref().ok());
            match config.and_then(|config| config.get("cleanup.policy")?.value.as_ref()) {
                Some(policy) if policy.contains("compact") => compacted.push(format!(
                    "topic {topic} is compacted, so it may lack each key's earlier messages"
                )),
                Some(_) => {}
                None => tracing::warn!(
                    "the brokers do not say whether topic {topic} is compacted. If it is, the table \
                     loses each key's earlier messages"
                ),
            }
        }
        compacted
    }
}

/// A dataset that did not start at offset 0 starts again where it did.
fn starts(read: &[(Cursor, Partition)]) -> Vec<Advance> {
    if read.iter().all(|(cursor, _)| cursor.first.is_none()) {
        return Vec::new();
    }
    let of_partition = |(cursor, partition): &(Cursor, Partition)| {
        let first = cursor.first.unwrap_or(0);
        [offset_id("", partition), first_id("", partition)].map(|id| Advance::new(id, None, first))
    };
    read.iter().flat_map(of_partition).chain([Advance::new(STARTED, None, 1)]).collect()
}
