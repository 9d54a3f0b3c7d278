//! Kafka as a source. The offsets in the table are the only ones that are trusted.

mod client;
mod cluster;
mod covered;
mod cursor;
mod fetcher;
mod ffi;
mod group;
mod listing;
mod login;
mod presence;
mod queue;
mod reader;
mod replay;
mod set_offsets;
mod shared;
mod topics;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::{Duration, Instant};

use alluvium_decode::Format;
use alluvium_model::error::Result;
use alluvium_table::{Advance, Table};
use cluster::Cluster;
use covered::Covered;
use cursor::{Cursor, Loss};
use fetcher::Fetch;
pub use listing::topic_names;
use presence::Presence;
use rdkafka::Offset;
use rdkafka::topic_partition_list::TopicPartitionListElem;
use reader::Reader;
pub use set_offsets::{plan, positions};
use topics::KnownTopics;

use crate::assignment::Assignment;
use crate::error::{DataLoss, KafkaSourceError};
use crate::interface::{
    Backlog, Needed, Next, PartitionBacklog, Progress, Reading, Replay, Room, Source,
};
use crate::overlap::Others;
use crate::settings::{KafkaSettings, OnDataLoss, Start, Topics};

/// How often `--follow` checks for new topics and recreated topics, and updates the lag.
const SURVEY_INTERVAL: Duration = Duration::from_secs(3);
/// The same for a parked dataset with named topics, and how often that looks into its queue.
const RESTING_SURVEY_INTERVAL: Duration = Duration::from_secs(20);
const LOOK_INTERVAL: Duration = Duration::from_millis(250);
/// The wait before a suspected loss is rechecked, as a new leader may report a stale end offset.
const SECOND_LOOK: Duration = Duration::from_secs(2);
/// The `txn` id that is set once `start` has been applied. With `start: latest`, a topic that the
/// pattern matches only later is read from its beginning.
const STARTED: &str = "alluvium.kafka/started";

pub struct Kafka {
    settings: KafkaSettings,
    format: Option<Format>,
    dataset: String,
    others: Others,
    covered: Covered,
    /// The dataset's own `start` setting, even during a backfill.
    live_start: Start,
    /// Whether the warning about a topic that has replaced another was logged, so it appears once.
    has_warned: bool,
    group: String,
    reading: Reading,
    cluster: Cluster,
    /// It is set under `--follow`.
    presence: Option<Presence>,
    /// Whether it is only asked for news, and so must not wait for a message.
    is_resting: bool,
    /// Whether a commit has moved offsets that the group has not been told.
    owes_announcement: bool,
    reader: Option<Reader>,
    /// The end offsets seen at startup, at which a run without `--follow` stops.
    ends: Option<BTreeMap<Partition, i64>>,
    /// The topics' partitions, whichever host reads them.
    all: BTreeSet<Partition>,
    /// The partitions that this host reads. `cursors` may hold more, to commit where they start.
    assigned: BTreeSet<Partition>,
    cursors: BTreeMap<Partition, Cursor>,
    losses: Vec<Loss>,
    /// Whether `start` has just been applied, so that a commit must store the resulting offsets.
    is_starting: bool,
    /// The table's value for [`STARTED`].
    started: Option<i64>,
    surveyed: Instant,
    first_offsets: u64,
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
struct Partition {
    topic: Arc<str>,
    number: i32,
}

impl Kafka {
    /// Connects to the cluster. An error here most likely means a wrong address or topic, so the
    /// run loop does not retry it.
    pub fn connect(
        assignment: &Assignment,
        settings: &KafkaSettings,
        reading: Reading,
    ) -> Result<Self> {
        let group = client::group_id(assignment, settings);
        // Under `--follow`, the group's member commits the offsets.
        let connect = if reading == Reading::Follow { Cluster::for_metadata } else { Cluster::new };
        let cluster = connect(settings, &group)?;
        let partitions = cluster.partitions()?;
        if let (true, Topics::Matching(pattern)) = (partitions.is_empty(), &settings.topic) {
            let problem = KafkaSourceError::NoTopicMatches {
                brokers: settings.brokers.join(","),
                pattern: pattern.to_string(),
            };
            if reading != Reading::Follow {
                return Err(problem.into());
            }
            tracing::warn!("{problem} yet");
        }
        Ok(Self {
            presence: (reading == Reading::Follow)
                .then(|| Presence::new(settings, &group, assignment.may_rest))
                .transpose()?,
            is_resting: false,
            owes_announcement: false,
            settings: settings.clone(),
            format: assignment.settings.format,
            dataset: assignment.dataset.to_owned(),
            others: Others::new(assignment),
            covered: Covered::default(),
            live_start: assignment.backfill.map_or(settings.start, |backfill| backfill.live_start),
            has_warned: false,
            group,
            reading,
            cluster,
            reader: None,
            ends: None,
            all: partitions,
            assigned: BTreeSet::new(),
            cursors: BTreeMap::new(),
            losses: Vec::new(),
            is_starting: false,
            started: None,
            surveyed: Instant::now(),
            first_offsets: 0,
        })
    }

    fn scope(&self) -> &str {
        &self.others.own.prefix
    }

    fn is_backfill(&self) -> bool {
        self.others.own.is_backfill()
    }

    /// Where `start` puts the partitions of topics that the table has never seen.
    fn starts(&self, unseen: &BTreeSet<Partition>) -> Result<BTreeMap<Partition, i64>> {
        let at = match (self.settings.start, &self.settings.topic) {
            _ if self.reading == Reading::All => return Ok(BTreeMap::new()),
            (Start::Earliest, _) => return Ok(BTreeMap::new()),
            (Start::Latest, Topics::Matching(_)) if self.started.is_some() => {
                return Ok(BTreeMap::new());
            }
            (Start::Latest, _) => Offset::End,
            (Start::Time(millis), _) => Offset::Offset(millis),
        };
        self.cluster.offsets(unseen, at)
    }

    /// Loads the cursors from the table, and returns the needed data that Kafka no longer holds.
    fn locate(
        &mut self,
        table: &Table,
        known: &KnownTopics,
        unseen: &BTreeSet<Partition>,
        starts: &BTreeMap<Partition, i64>,
    ) -> Result<Vec<Loss>> {
        // A topic's first commit covers all its partitions, so that later ones are known to be new.
        let partitions: BTreeSet<Partition> = self.assigned.union(unseen).cloned().collect();
        let is_backfill = self.is_backfill();
        let notes_first = !is_backfill && self.live_start != Start::Earliest;
        let stored = partitions.iter().map(|partition| {
            Ok((partition.clone(), Cursor::stored(table, self.scope(), partition)?))
        });
        self.cursors = stored.collect::<Result<_>>()?;
        let ids = self.topic_ids()?;
        let firsts = self.cluster.offsets(&partitions, Offset::Beginning)?;
        let ends = self.cluster.offsets(&partitions, Offset::End)?;
        let mut losses = Vec::new();
        for (((partition, cursor), &first), &end) in
            self.cursors.iter_mut().zip(firsts.values()).zip(ends.values())
        {
            (cursor.end, cursor.topic_id) = (end, ids.get(&*partition.topic).copied());
            let is_new = cursor.committed.is_none();
            let is_owed = self.reading != Reading::All
                && (!is_new || !is_backfill && known.has_grown_by(partition));
            if let Some(loss) = is_owed.then(|| cursor.loss(partition, first)).flatten() {
                (cursor.next, cursor.is_pinned) = (loss.resume_at, true);
                cursor.first = cursor.first.map(|first| first.min(loss.resume_at));
                losses.push(loss);
            } else if is_new || self.reading == Reading::All {
                (cursor.next, cursor.is_pinned) =
                    starts.get(partition).map_or((first, false), |&start| (start, true));
                if is_backfill && first > 0 && cursor.next == first {
                    tracing::warn!(
                        "{partition} no longer has its offsets before {first}, which may have been in the range"
                    );
                }
            }
            if is_new && (notes_first || !is_backfill && !is_owed && cursor.next > 0) {
                cursor.first = Some(cursor.next);
            }
        }
        Ok(losses)
    }

    fn topic_ids(&mut self) -> Result<std::collections::HashMap<String, i64>> {
        let topics = self.cursors.keys().map(|partition| &*partition.topic).collect();
        self.cluster
            .topic_ids(&topics, self.cursors.values().any(|cursor| cursor.topic_id.is_some()))
    }

    /// Fails if a topic was deleted or recreated. The batch may then hold records of the new topic,
    /// and must be dropped.
    fn check_topics_are_the_same(&mut self) -> Result<()> {
        let ids = self.topic_ids()?;
        let is_replaced = |(partition, cursor): &(&Partition, &Cursor)| {
            cursor.topic_id.is_some_and(|id| ids.get(&*partition.topic) != Some(&id))
        };
        match self.cursors.iter().find(is_replaced) {
            Some((partition, _)) => {
                Err(KafkaSourceError::TopicDeleted { topic: partition.topic.to_string() }.into())
            }
            None => Ok(()),
        }
    }

    fn survey(&mut self) -> Result<()> {
        self.surveyed = Instant::now();
        let all = self.cluster.partitions()?;
        self.presence.iter_mut().for_each(|presence| presence.subscribe(&all));
        self.all = all;
        self.check_topics_are_the_same()?;
        let is_lazy = self.presence.as_ref().is_some_and(|presence| presence.is_lazy);
        let ends =
            self.cluster.offsets(if is_lazy { &self.all } else { &self.assigned }, Offset::End)?;
        self.presence.iter_mut().for_each(|presence| presence.note_ends(ends.values().sum()));
        for (partition, end) in ends {
            self.cursors.entry(partition).and_modify(|cursor| cursor.end = end);
        }
        Ok(())
    }

    fn is_reassigned(&mut self) -> Result<bool> {
        let Some(presence) = &mut self.presence else { return Ok(false) };
        let (was_assigned, assignment) = (presence.is_assigned, presence.assignment(&self.all)?);
        // The group takes no offsets from a member that is still joining.
        if presence.is_lazy && presence.is_assigned && !was_assigned {
            self.announce();
        }
        Ok(assignment.is_some_and(|assignment| assignment != self.assigned))
    }

    fn read_offsets(&self) -> u64 {
        self.cursors.values().map(|cursor| cursor.next.cast_unsigned()).sum()
    }
}

impl Source for Kafka {
    fn resume(&mut self, table: &Table) -> Result<()> {
        (self.reader, self.is_resting) = (None, false);
        let all = self.cluster.partitions()?;
        self.assigned = match (&mut self.presence, &self.ends) {
            (Some(presence), _) => {
                presence.subscribe(&all);
                let assigned = presence.assignment(&all)?.unwrap_or_default();
                if let Some(missing) = assigned.difference(&all).next() {
                    return Err(KafkaSourceError::AssignedPartitionMissing {
                        missing: missing.to_string(),
                    }
                    .into());
                }
                assigned
            }
            (None, Some(ends)) => ends.keys().cloned().collect(),
            (None, None) => all.clone(),
        };
        self.started = table.position(&format!("{}{STARTED}", self.scope()))?;
        let known = KnownTopics::of(table, self.scope())?;
        let unseen = all.iter().filter(|partition| !known.has(&partition.topic)).cloned().collect();
        if self.reading != Reading::All && !self.is_backfill() {
            let warning = known.check_swap(&all, &self.dataset)?.filter(|_| !self.has_warned);
            self.has_warned |= warning.inspect(|warning| tracing::warn!("{warning}")).is_some();
        }
        let starts = self.starts(&unseen)?;
        self.is_starting = !starts.is_empty()
            || self.settings.start == Start::Latest
                && self.started.is_none()
                && self.reading != Reading::All;
        self.losses = self.locate(table, &known, &unseen, &starts)?;
        if self.losses.iter().any(|loss| loss.offsets == 0) {
            std::thread::sleep(SECOND_LOOK);
            self.losses = self.locate(table, &known, &unseen, &starts)?;
        }
        if self.settings.on_data_loss == OnDataLoss::Block && !self.losses.is_empty() {
            let (losses, offsets) = (
                self.losses.iter().map(|loss| loss.description.clone()),
                self.losses.iter().map(|loss| loss.offsets),
            );
            return Err(DataLoss { losses: losses.collect(), offsets: offsets.sum() }.into());
        }
        if self.reading != Reading::All {
            self.others.load(table)?;
            let live_reads_all = self.live_start == Start::Earliest;
            self.covered = Covered::load(table, &self.others, &self.cursors, live_reads_all)?;
        }
        if self.reading != Reading::Follow && self.ends.is_none() {
            self.ends = Some(
                self.cursors
                    .iter()
                    .map(|(partition, cursor)| (partition.clone(), cursor.end))
                    .collect(),
            );
            self.first_offsets = self.read_offsets();
        }
        (self.all, self.surveyed) = (all, Instant::now());
        Ok(())
    }

    fn skip_to_recent(&mut self, records: usize) {
        let each = i64::try_from(records.div_ceil(self.cursors.len().max(1))).unwrap_or(i64::MAX);
        self.cursors
            .values_mut()
            .for_each(|cursor| cursor.next = cursor.next.max(cursor.end - each));
    }

    fn next(&mut self, room: Room) -> Result<Next> {
        // Commit the offsets for `latest` first, or a run after a crash would start at later ones.
        if std::mem::take(&mut self.is_starting) || self.is_reassigned()? {
            return Ok(Next::Restart);
        }
        let is_settled = self.is_resting && matches!(self.settings.topic, Topics::Named(_));
        let interval = if is_settled { RESTING_SURVEY_INTERVAL } else { SURVEY_INTERVAL };
        if self.reading == Reading::Follow && self.surveyed.elapsed() >= interval {
            self.survey()?;
        }
        let is_open = |(partition, cursor): &(&Partition, &Cursor)| {
            let end = self.ends.as_ref().and_then(|ends| ends.get(*partition));
            self.assigned.contains(partition) && end.is_none_or(|&end| cursor.next < end)
        };
        let reader = match &mut self.reader {
            Some(reader) => reader,
            empty => {
                let open: Vec<_> = self.cursors.iter().filter(is_open).collect();
                let fetch = Fetch::start(&self.settings, &self.group, &open)?;
                let (scope, covered) = (self.others.own.clone(), self.covered.clone());
                empty.insert(Reader::new(fetch, self.format, self.ends.clone(), scope, covered))
            }
        };
        let next = reader.next(&mut self.cursors, room, !self.is_resting);
        self.others.skipping += std::mem::take(&mut reader.skipped);
        next
    }

    fn has_news(&mut self) -> Result<bool> {
        self.is_resting = true;
        Ok(!matches!(self.next(Room::LEAST)?, Next::Idle) || self.has_moved())
    }

    fn look_interval(&self) -> Duration {
        LOOK_INTERVAL
    }

    fn replay(&mut self, table: &Table, needed: Needed) -> Result<Replay> {
        self.plan_replay(table, needed)
    }

    fn has_several_partitions(&self) -> bool {
        self.all.len() > 1
    }

    fn ends(&self) -> Result<Vec<(String, i64)>> {
        let now = || self.cluster.offsets(&self.cluster.partitions()?, Offset::End);
        let ends = self.ends.clone().map_or_else(now, Ok)?;
        Ok(ends.iter().map(|(it, &end)| (cursor::offset_id(self.scope(), it), end)).collect())
    }

    fn has_moved(&self) -> bool {
        self.cursors.values().any(Cursor::has_moved)
            || self.others.skipping > 0
            || self.settings.start == Start::Latest && self.started.is_none()
    }

    fn prepare(&mut self, _: &Table) -> Result<Progress> {
        self.check_topics_are_the_same()?;
        if let Some(presence) = &mut self.presence {
            presence.note_batch(&self.settings, &self.group, &self.all)?;
        }
        let moved = self.cursors.iter().filter(|(_, cursor)| cursor.is_uncommitted());
        let started = self.started.is_none().then(|| Advance {
            id: format!("{}{STARTED}", self.scope()),
            from: None,
            to: 1,
        });
        Ok(Progress {
            ceilings: moved
                .clone()
                .flat_map(|(partition, cursor)| self.covered.ceilings(partition, cursor))
                .collect(),
            advances: moved
                .flat_map(|(partition, cursor)| cursor.advances(self.scope(), partition))
                .chain(started)
                .chain(self.others.guard(self.started.is_none()))
                .collect(),
            losses: self.losses.iter().map(|loss| loss.description.clone()).collect(),
            lost_offsets: self.losses.iter().map(|loss| loss.offsets).sum(),
            ..Progress::default()
        })
    }

    fn committed(&mut self) {
        self.cursors.values_mut().for_each(Cursor::commit);
        self.others.committed(self.started.is_none());
        (self.losses, self.started, self.owes_announcement) = (Vec::new(), Some(1), true);
    }

    fn take_note(&mut self) -> Option<String> {
        self.others.take_note()
    }

    fn announce(&mut self) {
        if self.is_backfill() {
            return;
        }
        let ours = self.cursors.iter().filter(|(partition, _)| self.assigned.contains(partition));
        let offsets = ours.filter_map(|(partition, cursor)| {
            Some((partition, cursor.committed.filter(|_| !cursor.is_pinned)?))
        });
        let is_owed = std::mem::take(&mut self.owes_announcement);
        match self.presence.as_ref().map(|presence| &presence.member) {
            None => self.cluster.client.commit_to_group(offsets),
            Some(Some(member)) => member.client().commit_to_group(offsets),
            Some(None) if is_owed => {
                if let Ok(passing) = Cluster::new(&self.settings, &self.group) {
                    passing.client.commit_to_group(offsets);
                }
            }
            Some(None) => {}
        }
    }

    fn backlog(&self) -> Option<Backlog> {
        let lag = |cursor: &Cursor| {
            (cursor.end - cursor.committed.filter(|_| !cursor.is_pinned).unwrap_or(cursor.next))
                .max(0)
                .cast_unsigned()
        };
        let partition = |(partition, cursor): (&Partition, &Cursor)| PartitionBacklog {
            topic: partition.topic.to_string(),
            partition: partition.number,
            offset: cursor.committed,
            end: cursor.end,
        };
        let ours =
            || self.cursors.iter().filter(|(partition, _)| self.assigned.contains(partition));
        let oldest = ours()
            .map(|(_, cursor)| cursor)
            .filter(|cursor| lag(cursor) > 0)
            .filter_map(|cursor| cursor.waiting_since)
            .min();
        let lag_offsets = ours().map(|(_, cursor)| lag(cursor)).sum();
        let waited = oldest
            .map(|millis| (chrono::Utc::now().timestamp_millis() - millis).max(0) as f64 / 1000.0);
        Some(Backlog::Kafka {
            group: self.group.clone(),
            lag_offsets,
            lag_seconds: waited.or((lag_offsets == 0).then_some(0.0)),
            partitions: ours().map(partition).collect(),
        })
    }

    fn extent(&self) -> Option<(u64, u64)> {
        let ends: u64 = self.ends.as_ref()?.values().map(|end| end.cast_unsigned()).sum();
        Some((
            self.read_offsets().saturating_sub(self.first_offsets),
            ends.saturating_sub(self.first_offsets),
        ))
    }
}

impl Partition {
    fn of(element: &TopicPartitionListElem<'_>) -> Self {
        Self { topic: element.topic().into(), number: element.partition() }
    }
}

impl std::fmt::Display for Partition {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "topic {} partition {}", self.topic, self.number)
    }
}
