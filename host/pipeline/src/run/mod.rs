//! The run loop of one dataset: batches, commits, retries, and recovery from interrupted batches.

mod commit;
mod fill;
mod guards;
mod members;
pub mod parking;
mod reload;
pub mod report;
mod spool;
mod upkeep;

use std::collections::HashSet;
use std::sync::Arc;
use std::time::{Duration, Instant};

use alluvium_decode::SourceSchema;
use alluvium_model::back_off::BackOff;
use alluvium_model::error::{Class, Error, Result};
use alluvium_model::schema::BreakKind;
use alluvium_source::Source;
use alluvium_table::{Changelog, Outcome, Refused, Rejects, Table};
use fill::{Filled, Pending, Then};
use report::{Event, Report};

use crate::commands::alter::{approve, finish_approval, widen};
use crate::config::{Dataset, Evolution};
use crate::error::RunError;
use crate::host::Host;
use crate::stages::chain::Chain;
use crate::stages::counts::Tally;
use crate::stages::{Broken, Interruption, Plan, Stages, Widening};

/// How often a run checks for a PENDING schema version. The run finishes the approval itself,
/// because its commits would keep overtaking a rewrite done elsewhere, and because the process that
/// took the approval may have died.
const APPROVAL_INTERVAL: Duration = Duration::from_secs(2);
const BACK_OFF: BackOff =
    BackOff { first: Duration::from_millis(200), longest: Duration::from_secs(10) };

/// The dataset to run, and the observer of its events.
pub struct Run<'a> {
    pub host: &'a Host,
    pub dataset: &'a Dataset,
    pub chain: Arc<Chain>,
    pub follow: bool,
    /// Whether it finishes a PENDING approval. A single run from the command line leaves that to
    /// the command that is approving.
    pub finishes_approvals: bool,
    pub observe: &'a (dyn Fn(Event) + Sync),
}

struct Pipeline<'a> {
    run: &'a Run<'a>,
    /// The current chain, which differs from `run.chain` once a plugin has been reloaded.
    chain: Arc<Chain>,
    watch: reload::Watch,
    source: &'a mut dyn Source,
    table: Table,
    rejects: Rejects,
    changelog: Changelog,
    report: &'a mut Report,
    last_commit: Option<Instant>,
    last_backlog: Option<Instant>,
    last_look: Instant,
    last_approval_look: Option<Instant>,
    warned: HashSet<String>,
    cannot_widen: Vec<String>,
    has_checked_surroundings: bool,
    has_noted_reader: bool,
    members: members::Members,
    /// It is set if the run parks while it is idle.
    turn: Option<parking::Turn>,
}

/// What a routed table keeps from one of its runs to the next.
struct Kept {
    table: Table,
    rejects: Rejects,
    changelog: Changelog,
    warned: HashSet<String>,
}

impl Kept {
    fn open(host: &Host, dataset: &Dataset) -> Result<Self> {
        Ok(Self {
            table: host.open_table(&dataset.table.path)?,
            rejects: host.open_rejects(&dataset.rejects.path)?,
            changelog: Changelog::default(),
            warned: HashSet::new(),
        })
    }
}

/// Where a batch starts.
enum Start {
    /// The batch starts at the table's positions, as the run is new or the table may have changed.
    FromTable,
    /// The batch starts where the previous one ended.
    AfterCommit,
    /// An interrupted batch starts over, with the source types that it has learned.
    Again(Arc<Stages>, SourceSchema),
}

/// Ingests until the source ends or the host is stopped. The report counts what was committed, even
/// if the run then fails.
pub fn run(run: &Run, source: &mut dyn Source) -> (Report, Result<()>) {
    let started = Instant::now();
    let mut report = Report::new(run.dataset, &run.chain);
    let result = Kept::open(run.host, run.dataset).and_then(|kept| {
        let mut pipeline = Pipeline::new(run, source, kept, &mut report);
        let result = upkeep::beside(run, pipeline.table.has_mirror(), &Default::default(), || {
            pipeline.ingest_with_retries()
        })?;
        let result = pipeline.wind_up(result).and_then(|()| pipeline.verdict());
        report.members = pipeline.members.into_reports();
        result.and_then(|()| if run.follow { Ok(()) } else { report.check_members() })
    });
    report.seconds = started.elapsed().as_secs_f64();
    (report, result)
}

/// Has a routed table take the records that wait for it now.
fn run_as_member(
    run: &Run,
    source: &mut dyn Source,
    kept: Kept,
    report: &mut Report,
) -> (Kept, Result<()>) {
    let (started, mut pipeline) = (Instant::now(), Pipeline::new(run, source, kept, report));
    let result = pipeline.ingest_with_retries();
    let result = pipeline.wind_up(result);
    pipeline.report.seconds += started.elapsed().as_secs_f64();
    (pipeline.into_kept(), result)
}

impl<'a> Pipeline<'a> {
    /// Fills and commits one batch after another.
    fn ingest(&mut self) -> Result<()> {
        let mut start = Start::FromTable;
        loop {
            let (stages, plan) = self.begin_batch(start)?;
            start = match self.fill(&stages, plan) {
                Ok(Filled::Batch(batch)) => match self.commit_batch(&stages, *batch)? {
                    Some(next) => next,
                    None => return self.finish(),
                },
                Ok(Filled::Stale) => Start::FromTable,
                Ok(Filled::Parked) => return Ok(()),
                Ok(Filled::Interrupted(why)) => self.recover(stages, why)?,
                Err(error) if !error.is_transient() && self.fall_back(&error) => Start::FromTable,
                Err(error) => return Err(error),
            };
        }
    }

    fn begin_batch(&mut self, start: Start) -> Result<(Arc<Stages>, Arc<Plan>)> {
        let stages = match start {
            Start::FromTable => self.resume()?,
            Start::AfterCommit => self.stages()?,
            Start::Again(stages, source_schema) => {
                self.source.resume(&self.table)?;
                let plan = stages.plan_with(source_schema);
                return Ok((stages, plan));
            }
        };
        let plan = stages.committed_plan();
        Ok((stages, plan))
    }

    /// Returns where the next batch starts, or None if this was the last.
    fn commit_batch(&mut self, stages: &Stages, batch: Pending) -> Result<Option<Start>> {
        if batch.is_taken_back == Some(true) {
            batch.spool.discard(&self.table);
            return Ok(Some(Start::FromTable));
        }
        let (then, Run { dataset, follow, .. }) = (batch.then, self.run);
        let room_for_keys = dataset.table.key_cache.min(batch.share.fair_bytes() / 2);
        self.table.keep_keys(if *follow { room_for_keys } else { 0 });
        let outcome = self.commit(stages, batch)?;
        self.linger();
        Ok(match (outcome, then) {
            (Outcome::Overtaken, _) | (_, Then::Resume) => Some(Start::FromTable),
            (_, Then::GoOn) => Some(Start::AfterCommit),
            (_, Then::Finish) => None,
        })
    }

    /// Drops an interrupted batch, and says how to read its records again.
    fn recover(&mut self, stages: Arc<Stages>, why: Interruption) -> Result<Start> {
        match why {
            Interruption::Outdated(wider) => Ok(Start::Again(stages, wider)),
            Interruption::Keyless => {
                Ok(Start::Again(Arc::new(stages.as_log()), stages.committed_plan().source.clone()))
            }
            Interruption::Unsettled(unsettled) => {
                self.source.resume(&self.table)?;
                let settled = unsettled.settle_from(&stages, self.source)?;
                Ok(Start::Again(stages, settled))
            }
            Interruption::Widens(widening) => self.widen(*widening).map(|()| Start::FromTable),
            Interruption::Broken(broken) if self.fall_back(&broken.block.reason()) => {
                Ok(Start::FromTable)
            }
            Interruption::Broken(broken) => self.block(*broken).map(|()| Start::FromTable),
        }
    }

    /// Records how the ingestion has ended, and does the upkeep that is due.
    fn wind_up(&mut self, result: Result<()>) -> Result<()> {
        self.source.take_note().inspect(|note| tracing::warn!("{note}"));
        self.warn_of_total_filtering();
        if let Some(stop) = result.as_ref().err().filter(|error| error.class() == Class::Stopped) {
            self.table.mark_stopped(&stop.reason())?;
        }
        self.report.table_version = self.table.version();
        if !result.as_ref().is_err_and(Error::is_transient) {
            upkeep::after(self.run, &mut self.table, result.is_ok());
        }
        result
    }

    fn warn_of_total_filtering(&mut self) {
        let warning = Tally::total_filtering(self.report.counts, self.report.emptied_by.as_deref());
        if let Some(warning) = warning.filter(|_| self.warned.insert("total filtering".into())) {
            tracing::warn!("{warning}");
        }
    }

    fn new(run: &'a Run, source: &'a mut dyn Source, kept: Kept, report: &'a mut Report) -> Self {
        let Kept { table, rejects, changelog, warned } = kept;
        Self {
            run,
            chain: run.chain.clone(),
            watch: reload::Watch::new(&run.chain),
            source,
            table,
            rejects,
            changelog,
            report,
            last_commit: None,
            last_backlog: None,
            last_look: Instant::now(),
            last_approval_look: None,
            warned,
            cannot_widen: Vec::new(),
            has_checked_surroundings: false,
            has_noted_reader: false,
            members: Default::default(),
            turn: None,
        }
    }

    fn into_kept(self) -> Kept {
        let Self { table, rejects, changelog, warned, .. } = self;
        Kept { table, rejects, changelog, warned }
    }

    /// A retry after a transient error starts from the table's positions, so no record is lost or
    /// repeated. Under `--follow`, the number of retries is unlimited.
    fn ingest_with_retries(&mut self) -> Result<()> {
        let Run { host, dataset, follow, observe, .. } = self.run;
        let (mut failures, mut commits) = (0_u32, 0);
        self.warn(upkeep::warning(dataset).filter(|_| dataset.route().is_none()).as_slice());
        let mut result = self.ingest();
        while let Some(error) = result.as_ref().err().filter(|error| error.is_transient()) {
            failures = if commits == self.report.commits { failures.saturating_add(1) } else { 1 };
            commits = self.report.commits;
            if failures > dataset.batch.retries && !follow {
                break;
            }
            let pause = BACK_OFF.after(failures);
            tracing::warn!("{error}. Trying again in {}", humantime::format_duration(pause));
            observe(Event::Retrying(error));
            host.stop.sleep(pause);
            if host.stop.is_requested() {
                return Ok(());
            }
            result = self
                .table
                .reload()
                .and_then(|()| self.rejects.reload())
                .and_then(|()| self.ingest());
        }
        result
    }

    /// Refreshes and checks the table, and moves the source to the table's positions.
    fn resume(&mut self) -> Result<Arc<Stages>> {
        self.table.refresh()?;
        self.table.check_writable()?;
        self.check_table()?;
        self.publish()?;
        self.source.resume(&self.table)?;
        self.source.announce();
        (self.run.observe)(Event::Running);
        self.deliver()?;
        self.stages()
    }

    fn stages(&mut self) -> Result<Arc<Stages>> {
        self.reload_if_due();
        if let Some(recipe) = self.chain.recipe.as_ref().filter(|_| self.run.follow) {
            self.source.set_recipe(recipe);
        }
        self.finish_approval_if_due();
        let (table, mut state) = (&self.table, self.table.schema_state()?);
        state.inferred.retain(|path| !self.cannot_widen.contains(path));
        let has_changed = state.chain.as_ref().is_some_and(|it| *it != self.chain.fingerprint);
        self.report.has_new_chain = has_changed && self.run.dataset.route().is_none();
        let mut stages =
            Stages::of(self.run.dataset, self.chain.clone(), table, table.columns(), state)?;
        stages.share(self.source.shared_columns());
        Ok(Arc::new(stages))
    }

    /// Has a router's tables take the records that wait for them.
    fn deliver(&mut self) -> Result<()> {
        self.members.deliver(self.run, &self.chain, &self.table)
    }

    /// If a stored value would change, the column is treated like a declared one from now on.
    fn widen(&mut self, Widening { paths, state, columns }: Widening) -> Result<()> {
        let warnings = self.table.warnings_for(&columns, &self.run.dataset.table.properties);
        match widen(&mut self.table, &state) {
            Ok(Outcome::Committed) => {
                tracing::warn!("rewrote the table, and {}", state.reason);
                self.warn(&warnings);
            }
            Ok(Outcome::Overtaken) => {}
            Err(refusal) if refusal.class() == Class::Failed => {
                let refused = refusal.downcast_ref::<Refused>();
                let why = refused.map_or_else(|| refusal.to_string(), |it| it.reason.to_string());
                tracing::warn!("`{}` cannot widen by itself: {why}", paths.join("`, `"));
                self.cannot_widen.extend(paths);
            }
            Err(error) => return Err(error),
        }
        Ok(())
    }

    fn finish_approval_if_due(&mut self) {
        let is_due = |last: Instant| last.elapsed() >= APPROVAL_INTERVAL;
        if !self.run.finishes_approvals || !self.last_approval_look.is_none_or(is_due) {
            return;
        }
        self.last_approval_look = Some(Instant::now());
        match finish_approval(&mut self.table) {
            Ok(None) => {}
            Ok(Some(_)) => (self.run.observe)(Event::Approval { failure: None }),
            Err(error) => {
                tracing::warn!("an approved schema version is not ACTIVE yet: {error}");
                (self.run.observe)(Event::Approval { failure: Some(&error) });
            }
        }
    }

    /// Stores the BLOCKED version and fails, unless `evolution: rewrite` approves the change.
    fn block(&mut self, Broken { mut block, proposal }: Broken) -> Result<()> {
        (self.run.observe)(Event::Broke);
        block.version = Some(self.table.propose(proposal, block.reason())?);
        let only_types =
            block.breaks.iter().all(|broken| matches!(broken.kind, BreakKind::Type { .. }));
        // A break is approved only once. If it recurs, approving it did not help.
        let approves = self.run.dataset.schema.evolution == Evolution::Rewrite
            && only_types
            && block.failure.is_none();
        if approves && self.warned.insert(block.reason()) {
            tracing::warn!(
                "changing the table, as `evolution: rewrite` allows: {}",
                block.reason()
            );
            match approve(&mut self.table, block.version) {
                Ok(_) => return Ok(()),
                Err(refusal) if refusal.class() == Class::Failed => tracing::warn!("{refusal}"),
                Err(error) => return Err(error),
            }
        }
        Err(block.into())
    }

    /// Ends the run. A changed layout is a break even if no record was read.
    fn finish(&mut self) -> Result<()> {
        match self.stages()?.layout_break() {
            Some(broken) => self.block(broken),
            None if self.run.host.stop.is_requested() => Ok(()),
            None => self.table.unblock(),
        }
    }

    /// Fails if a run without `--follow` ended without doing all that was asked.
    fn verdict(&self) -> Result<()> {
        let mut failures = self.source.failures();
        if self.run.follow {
            return Ok(());
        }
        failures.extend(self.report.total_rejection());
        if self.run.host.stop.is_requested() {
            failures.push(
                "stopped on request. What was committed stays; run again for the rest".into(),
            );
        }
        RunError::unless_empty(failures)
    }
}
