//! Fills one batch, with its chunks processed on all cores and taken in the source's order.
//!
//! A chunk starts with the schemas known at that moment. If a chunk before it then changes them,
//! it is processed again. Schemas rarely change, and the result never depends on thread timing.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::{Duration, Instant};

use alluvium_model::budget::Share;
use alluvium_model::change::Changes;
use alluvium_model::error::Result;
use alluvium_model::record::Chunk;
use alluvium_model::rows::byte_count;
use alluvium_model::work::Job;
use alluvium_source::{Next, Room};
use alluvium_table::allocator::release_freed_memory;
use alluvium_table::{Outbox, Snapshot, Writer};
use arrow::datatypes::Fields;

use super::Pipeline;
use super::report::Event;
use super::spool::Spool;
use crate::error::RunError;
use crate::stages::counts::Tally;
use crate::stages::{Accepted, CHUNK, Interruption, Plan, Processed, Stages};

const BACKLOG_INTERVAL: Duration = Duration::from_secs(1);
const IDLE_PAUSE: Duration = Duration::from_millis(50);
/// How often the table is checked for changes while the source is idle.
const LOOK_INTERVAL: Duration = Duration::from_secs(3);

pub enum Filled {
    Batch(Box<Pending>),
    /// The table was restored or its schema changed while the batch was still empty.
    Stale,
    /// Nothing has come for a while, and the turn ends.
    Parked,
    Interrupted(Interruption),
}

/// What the run does after the batch's commit.
#[derive(Clone, Copy, PartialEq)]
pub enum Then {
    GoOn,
    Resume,
    Finish,
}

/// A batch on its way to a commit.
pub struct Pending {
    pub plan: Arc<Plan>,
    pub writer: Writer,
    /// The changes to a keyed table, whose files can be written only once all of them are known.
    pub changes: Vec<Changes>,
    /// With `delete_missing`, it takes the place of `changes`.
    pub snapshot: Option<Snapshot>,
    pub spool: Spool,
    pub outbox: Outbox,
    pub tally: Tally,
    pub yielded: Option<Fields>,
    pub then: Then,
    pub share: Share,
    /// Whether the source has withdrawn the records. It is asked once the batch is closed.
    pub is_taken_back: Option<bool>,
    is_closed: bool,
    is_foreseen: bool,
    opened: Instant,
    records_in: usize,
    bytes_in: usize,
    /// Output counts towards `max_bytes` too, because a plugin may greatly expand its input.
    bytes_out: usize,
    reject_bytes: usize,
}

impl Pipeline<'_> {
    pub(super) fn fill(&mut self, stages: &Arc<Stages>, plan: Arc<Plan>) -> Result<Filled> {
        let settings = &self.run.dataset.table;
        let mut batch = Pending::new(
            self.table.writer(&plan.columns, &settings.partition_by, &settings.properties),
            plan,
            self.run.host.budget.share(),
        );
        batch.snapshot = settings.delete_missing.then(Snapshot::default);
        let filled = self.gather(stages, &mut batch);
        if !matches!(filled, Ok(None)) {
            batch.spool.discard(&self.table);
        }
        Ok(filled?.unwrap_or_else(|| Filled::Batch(Box::new(batch))))
    }

    /// Returns `None` once the batch is ready for its commit.
    fn gather(&mut self, stages: &Arc<Stages>, batch: &mut Pending) -> Result<Option<Filled>> {
        let (dataset, mut has_taken) = (self.run.dataset, false);
        let mut jobs: VecDeque<(Arc<Chunk>, Job<Processed>)> = VecDeque::new();
        let mut idle_looks = 0_u64;
        loop {
            // Until the first chunk has given the columns, work on later ones would be wasted.
            let has_columns =
                !batch.plan.columns.is_empty() || has_taken && dataset.router().is_some();
            let window = if !has_columns { 1 } else { 3 * self.run.host.workers.count() };
            while jobs.len() < window
                && let Some(chunk) = self.pull(batch)?
            {
                jobs.push_back(self.start(stages, &batch.plan, Arc::new(chunk)));
            }
            // This may read a file to its end, which is best done while the workers are busy.
            if batch.is_closed && batch.is_taken_back.is_none() {
                batch.is_taken_back = Some(self.source.takes_back()?);
            }
            let Some((_, job)) = jobs.pop_front() else {
                if batch.is_closed {
                    return Ok(None);
                }
                if batch.records_in == 0 && self.last_look.elapsed() >= LOOK_INTERVAL {
                    self.last_look = Instant::now();
                    let known = self.table.version();
                    let is_stale = self.table.refresh_outdates_plans()?;
                    if self.table.version() != known {
                        self.linger();
                    }
                    if is_stale {
                        return Ok(Some(Filled::Stale));
                    }
                    self.deliver()?;
                    // The first look may come right after a commit, in a brief pause.
                    idle_looks += 1;
                    if idle_looks == 2 {
                        release_freed_memory(&self.run.host.workers);
                    }
                }
                if batch.records_in == 0 && self.park() {
                    return Ok(Some(Filled::Parked));
                }
                self.run.host.stop.sleep(IDLE_PAUSE);
                continue;
            };
            let mut accepted = match job.wait()? {
                Processed::Accepted(accepted) => *accepted,
                Processed::Interrupted(why) => return Ok(Some(Filled::Interrupted(why))),
            };
            self.warn(&accepted.warnings);
            has_taken = true;
            if let Some(router) = dataset.router() {
                batch.spool.add(router, &self.table, std::mem::take(&mut accepted.routes))?;
            }
            if batch.take(accepted)? {
                jobs = jobs
                    .into_iter()
                    .map(|(chunk, _)| self.start(stages, &batch.plan, chunk))
                    .collect();
            }
            // A snapshot's rows go to disk, and its rejects cannot.
            if let Some(first) = batch.outbox.added.first()
                && dataset.source.files.is_some()
                && dataset.table.takes_snapshots()
                && batch.reject_bytes > dataset.batch.max_bytes
            {
                return Err(RunError::TooManyRejects { first: first.to_string() }.into());
            }
            let records = self.report.counts.read + batch.tally.counts.read;
            (self.run.observe)(Event::Progress { records, extent: self.source.extent() });
        }
    }

    /// The next chunk, or none if the batch is closed or the source has nothing now.
    fn pull(&mut self, batch: &mut Pending) -> Result<Option<Chunk>> {
        let limits = &self.run.dataset.batch;
        let room = if self.source.is_mid_unit() { CHUNK } else { self.room_in(batch) };
        if self.last_backlog.is_none_or(|last| last.elapsed() >= BACKLOG_INTERVAL) {
            self.last_backlog = Some(Instant::now());
            self.source.backlog().map(Event::Backlog).map(self.run.observe);
        }
        if batch.is_closed {
            return Ok(None);
        }
        match self.source.next(room)? {
            Next::Chunk(chunk) => {
                if batch.records_in == 0 {
                    batch.opened = Instant::now();
                }
                batch.records_in += chunk.record_count();
                batch.bytes_in += chunk.byte_count();
                return Ok(Some(chunk));
            }
            // Once an interval has passed since the last commit, records need not wait any longer.
            Next::Idle => {
                let is_due = self.last_commit.is_none_or(|last| last.elapsed() >= limits.interval);
                let has_news = batch.records_in > 0
                    || self.source.has_moved()
                    || self.table.lacks(&self.run.dataset.table.properties);
                batch.is_closed = self.run.follow && is_due && has_news;
            }
            Next::Restart => (batch.is_closed, batch.then) = (true, Then::Resume),
            Next::End => (batch.is_closed, batch.then) = (true, Then::Finish),
        }
        Ok(None)
    }

    /// Returns the room for the next chunk, and closes the batch if it is full or due.
    fn room_in(&mut self, batch: &mut Pending) -> Room {
        let limits = &self.run.dataset.batch;
        let records = limits.max_rows.get().saturating_sub(batch.records_in);
        let held = batch.bytes_in.max(batch.bytes_out);
        batch.share.set(held);
        let bytes =
            if batch.share.is_overdrawn() { 0 } else { limits.max_bytes.saturating_sub(held) };
        let is_well_begun =
            batch.records_in >= limits.max_rows.get() / 4 || held >= limits.max_bytes / 4;
        if is_well_begun && !std::mem::replace(&mut batch.is_foreseen, true) {
            self.source.foresee_commit();
        }
        let is_overdue =
            self.run.follow && batch.records_in > 0 && batch.opened.elapsed() >= limits.interval;
        if self.run.host.stop.is_requested() {
            batch.then = Then::Finish;
        }
        batch.is_closed |= batch.then != Then::GoOn || records == 0 || bytes == 0 || is_overdue;
        batch.is_closed |= self.run.follow && self.watch.is_due(self.run.dataset);
        Room { records: records.min(CHUNK.records), bytes: bytes.min(CHUNK.bytes) }
    }

    fn start(
        &self,
        stages: &Arc<Stages>,
        plan: &Arc<Plan>,
        chunk: Arc<Chunk>,
    ) -> (Arc<Chunk>, Job<Processed>) {
        let (stages, plan, shared) = (stages.clone(), plan.clone(), chunk.clone());
        (chunk, self.run.host.workers.start(move || stages.process(&shared, &plan, &mut |_, _| {})))
    }

    /// Logs each warning once per run, even if it recurs at another file or position.
    pub(super) fn warn(&mut self, warnings: &[String]) {
        for warning in warnings {
            let subject =
                warning.rsplit_once(", first in ").map_or(warning.as_str(), |(subject, _)| subject);
            if self.warned.insert(subject.to_owned()) {
                tracing::warn!("{warning}");
            }
        }
    }
}

impl Pending {
    fn new(writer: Writer, plan: Arc<Plan>, share: Share) -> Self {
        Self {
            plan,
            writer,
            changes: Vec::new(),
            snapshot: None,
            spool: Spool::default(),
            outbox: Outbox::default(),
            tally: Tally::default(),
            yielded: None,
            then: Then::GoOn,
            share,
            is_taken_back: None,
            is_closed: false,
            is_foreseen: false,
            opened: Instant::now(),
            records_in: 0,
            bytes_in: 0,
            bytes_out: 0,
            reject_bytes: 0,
        }
    }

    /// Adds a processed chunk to the batch. Returns true if the chunk changed the plan.
    fn take(
        &mut self,
        Accepted { plan, partitions, changes, held, rejects, tally, yielded, .. }: Accepted,
    ) -> Result<bool> {
        let is_changed = plan != *self.plan;
        if is_changed {
            self.writer.grow_to(&plan.columns);
            self.plan = Arc::new(plan);
        }
        for partition in partitions {
            self.bytes_out += partition.byte_count();
            self.writer.write(partition)?;
        }
        self.bytes_out += changes.as_ref().map_or(0, |changes| byte_count(&changes.rows));
        match &mut self.snapshot {
            Some(snapshot) => {
                changes.iter().try_for_each(|changes| snapshot.add(changes))?;
                held.keys.into_iter().for_each(|keys| snapshot.hold(keys));
                snapshot.doubt = snapshot.doubt.take().or(held.doubt);
            }
            None => self.changes.extend(changes),
        }
        let payloads = rejects.iter().filter_map(|reject| reject.payload.as_ref());
        let payload_bytes: usize = payloads.map(|payload| payload.record().len()).sum();
        self.bytes_out += payload_bytes;
        self.reject_bytes += payload_bytes
            + rejects.iter().map(|it| size_of_val(it) + it.reason.len()).sum::<usize>();
        self.outbox.added.extend(rejects);
        self.tally.add(&tally);
        self.yielded = yielded.or(self.yielded.take());
        Ok(is_changed)
    }
}
