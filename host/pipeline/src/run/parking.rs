//! Follows a source in turns. Between them the dataset is parked: it has no thread, and the caller
//! looks for news on its behalf.

use std::sync::Arc;
use std::time::{Duration, Instant};

use alluvium_model::error::Result;
use alluvium_source::{Backlog, Source};

use super::members::Members;
use super::reload::Watch;
use super::report::{Event, Report};
use super::upkeep::{self, Agenda};
use super::{Kept, Pipeline, Run};
use crate::stages::chain::Chain;

/// How long a dataset stays awake after a commit or a sign of news.
const LINGER: Duration = Duration::from_secs(5);
/// Looks come one interval further apart for each such time of quiet, up to [`SLOWEST`] intervals.
const SLOWING: Duration = Duration::from_secs(30);
const SLOWEST: u32 = 10;
/// Nor are they further apart than this many times `batch.interval`.
const MOST_INTERVALS: u32 = 6;
/// The table is checked for others' commits at every so many looks.
const LOOKS_PER_TABLE_LOOK: u32 = 8;
/// After this much quiet, plugin instances and cached keys are dropped.
const COLD: Duration = Duration::from_mins(1);

pub struct Follower {
    source: Box<dyn Source>,
    kept: Option<Kept>,
    carried: Carried,
    report: Report,
    quiet_since: Instant,
    is_warm: bool,
    has_news: bool,
    upkeep_due: Instant,
    looks: u32,
}

/// What a [`Pipeline`] has learned besides [`Kept`].
struct Carried {
    chain: Arc<Chain>,
    watch: Watch,
    members: Members,
    last_commit: Option<Instant>,
    cannot_widen: Vec<String>,
    has_checked_surroundings: bool,
    has_noted_reader: bool,
}

/// When a turn may end.
pub(super) struct Turn {
    stays_until: Instant,
    agenda: Agenda,
    /// Once it has ended so, the time at which upkeep is due.
    parked_until: Option<Instant>,
}

impl Follower {
    pub fn new(run: &Run, source: Box<dyn Source>) -> Self {
        let (now, chain) = (Instant::now(), run.chain.clone());
        let carried = Carried {
            watch: Watch::new(&chain),
            chain,
            members: Members::default(),
            last_commit: None,
            cannot_widen: Vec::new(),
            has_checked_surroundings: false,
            has_noted_reader: false,
        };
        let report = Report::new(run.dataset, &run.chain);
        Self {
            source,
            kept: None,
            carried,
            report,
            quiet_since: now,
            is_warm: false,
            has_news: false,
            upkeep_due: now,
            looks: 0,
        }
    }

    /// Ingests until nothing comes, and then returns true, or until the host is stopped.
    pub fn take_turn(&mut self, run: &Run) -> Result<bool> {
        let kept = self.kept.take().map_or_else(|| Kept::open(run.host, run.dataset), Ok)?;
        let (commits, agenda) = (self.report.commits, Agenda::default());
        let linger = if std::mem::take(&mut self.has_news) { LINGER } else { Duration::ZERO };
        self.carried.watch.settle(run);
        let mut pipeline = Pipeline::new(run, self.source.as_mut(), kept, &mut self.report);
        self.carried.swap_with(&mut pipeline);
        pipeline.turn = Some(Turn {
            stays_until: Instant::now() + linger,
            agenda: agenda.clone(),
            parked_until: None,
        });
        let result = upkeep::beside(run, pipeline.table.has_mirror(), &agenda, || {
            pipeline.ingest_with_retries()
        });
        let parked_until = pipeline.turn.take().and_then(|turn| turn.parked_until);
        let result = if parked_until.is_some() { result? } else { pipeline.wind_up(result?) };
        self.carried.swap_with(&mut pipeline);
        self.kept = Some(pipeline.into_kept());
        if self.report.commits > commits {
            (self.quiet_since, self.is_warm) = (Instant::now(), true);
        } else if !self.is_warm {
            self.cool_down();
        }
        self.upkeep_due = parked_until.unwrap_or(self.upkeep_due);
        result.map(|()| parked_until.is_some())
    }

    /// Returns the time until the next look, or `None` if a turn is due. An error is news too, which
    /// the turn meets again and handles.
    pub fn look(&mut self, run: &Run) -> Option<Duration> {
        self.looks = self.looks.wrapping_add(1);
        self.has_news = self.source.has_news().unwrap_or(true)
            || self.looks.is_multiple_of(LOOKS_PER_TABLE_LOOK) && self.has_table_changed();
        if self.has_news
            || self.carried.watch.is_due(run.dataset)
            || Instant::now() >= self.upkeep_due
        {
            return None;
        }
        let backlog = self.source.backlog();
        if matches!(backlog, Some(Backlog::Files { files_waiting: 1.., .. })) {
            self.quiet_since = Instant::now();
        }
        backlog.map(Event::Backlog).map(run.observe);
        if self.is_warm && self.quiet_since.elapsed() >= COLD {
            self.cool_down();
            alluvium_table::allocator::release_freed_memory(&run.host.workers);
        }
        Some(self.pause(run))
    }

    pub fn pause(&self, run: &Run) -> Duration {
        pause(self.source.look_interval(), self.quiet_since.elapsed(), run.dataset.batch.interval)
    }

    /// Whether the next turn is for new records, as opposed to upkeep.
    pub fn has_news(&self) -> bool {
        self.has_news
    }

    /// The names of a routed dataset's tables.
    pub fn member_names(&self) -> impl Iterator<Item = &str> {
        self.carried.members.names()
    }

    fn has_table_changed(&mut self) -> bool {
        let Some(Kept { table, .. }) = &mut self.kept else { return true };
        let known = table.version();
        table.refresh().is_err() || table.version() != known
    }

    fn cool_down(&mut self) {
        self.is_warm = false;
        self.carried.chain.rest();
        self.carried.members.rest();
        self.kept.iter_mut().for_each(|kept| kept.table.keep_keys(0));
    }
}

impl Carried {
    fn swap_with(&mut self, pipeline: &mut Pipeline) {
        use std::mem::swap;
        swap(&mut self.chain, &mut pipeline.chain);
        swap(&mut self.watch, &mut pipeline.watch);
        swap(&mut self.members, &mut pipeline.members);
        swap(&mut self.last_commit, &mut pipeline.last_commit);
        swap(&mut self.cannot_widen, &mut pipeline.cannot_widen);
        swap(&mut self.has_checked_surroundings, &mut pipeline.has_checked_surroundings);
        swap(&mut self.has_noted_reader, &mut pipeline.has_noted_reader);
    }
}

impl Pipeline<'_> {
    pub(super) fn linger(&mut self) {
        self.turn.iter_mut().for_each(|turn| turn.stays_until = Instant::now() + LINGER);
    }

    /// Ends the turn if it may. It is called while the batch is empty and the source is idle.
    pub(super) fn park(&mut self) -> bool {
        let Some(turn) = &mut self.turn else { return false };
        let is_quiet = Instant::now() >= turn.stays_until
            && !self.source.has_moved()
            && !self.members.have_failures();
        turn.parked_until =
            turn.agenda.next_due().filter(|&due| is_quiet && due > Instant::now() + LINGER);
        turn.parked_until.is_some()
    }
}

fn pause(shortest: Duration, quiet: Duration, batch_interval: Duration) -> Duration {
    let factor =
        u32::try_from(quiet.as_secs() / SLOWING.as_secs()).unwrap_or(SLOWEST).clamp(1, SLOWEST);
    (shortest * factor).min(batch_interval.saturating_mul(MOST_INTERVALS)).max(shortest)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn looks_slow_down_with_the_quiet_as_far_as_the_batch_interval_allows() {
        let seconds = |shortest, quiet, interval| {
            let [shortest, quiet, interval] = [shortest, quiet, interval].map(Duration::from_secs);
            pause(shortest, quiet, interval).as_secs()
        };
        assert_eq!([0, 59, 90, 300, 86_400].map(|quiet| seconds(5, quiet, 10)), [5, 5, 15, 50, 50]);
        assert_eq!([0, 2].map(|interval| seconds(5, 300, interval)), [5, 12]);
    }
}
