//! Schedules table maintenance alongside ingestion: compaction, vacuum, log cleanup, expiry of
//! rejects, the Iceberg metadata and the Glue entries.
//!
//! A failure here is reported and retried, and never stops the dataset.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use alluvium_model::error::Result;
use alluvium_model::work::{STACK_BYTES, Stop};
use alluvium_table::{Compaction, Mirror, SAFE_RETENTION, Sweep, Table};
use chrono::{DateTime, Utc};
use parking_lot::Mutex;

use super::Run;
use super::report::Event;
use crate::config::Dataset;
use crate::host::Host;
use crate::{catalog, iceberg};

/// Records when each task last started. It is stored with the table, so that restarts and several
/// hosts keep one schedule.
const SCHEDULE: &str = "upkeep.json";
const CLEAN_INTERVAL: Duration = Duration::from_hours(24);
/// How often the Glue entry is compared with the table's schema.
const LOOK_INTERVAL: Duration = Duration::from_secs(2);
const MIRROR_INTERVAL: Duration = Duration::from_secs(1);
const EXPIRY_INTERVAL: Duration = Duration::from_hours(1);
const LONGEST_PAUSE: Duration = Duration::from_mins(5);

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Task {
    Iceberg,
    Glue,
    Expire,
    Compact,
    Vacuum,
    Clean,
}

struct Upkeep<'a> {
    host: &'a Host,
    dataset: &'a Dataset,
    observe: &'a (dyn Fn(Event) + Sync),
    /// For each task, when to check it next and how many times in a row it has failed.
    turns: BTreeMap<Task, (Instant, u32)>,
    mirror: Mirror,
    /// The table's version at the mirror's last update, and the time of that.
    mirrored: Option<(Option<u64>, Instant)>,
}

/// For each upkeep thread, when it next has work if the table stays as it is. That is `None` while
/// it works, and while a task fails.
#[derive(Clone, Default)]
pub(super) struct Agenda(Arc<Mutex<Vec<Option<Instant>>>>);

/// Stops the upkeep threads however the ingestion ends.
struct StopOnDrop(Stop);

/// Calls `ingest`. Under `--follow`, the tasks run on their schedule until it returns.
pub(super) fn beside<T>(
    run: &Run,
    has_mirror: bool,
    agenda: &Agenda,
    ingest: impl FnOnce() -> T,
) -> Result<T> {
    // The first two have a thread of their own, because the other tasks may take long.
    let groups = [
        &[Task::Iceberg, Task::Glue][..],
        &[Task::Expire, Task::Compact, Task::Vacuum, Task::Clean],
    ];
    std::thread::scope(|scope| {
        let stop = StopOnDrop(Stop::default());
        let keepers = groups.into_iter().map(|tasks| Upkeep::new(run, tasks, has_mirror));
        for (line, upkeep) in
            keepers.filter(|upkeep| run.follow && !upkeep.turns.is_empty()).enumerate()
        {
            agenda.0.lock().push(None);
            let tell = move |due| agenda.0.lock()[line] = due;
            let (span, stop) = (tracing::Span::current(), stop.0.clone());
            let thread = std::thread::Builder::new().name("upkeep".into()).stack_size(STACK_BYTES);
            thread.spawn_scoped(scope, move || span.in_scope(|| upkeep.keep_going(&stop, tell)))?;
        }
        Ok(ingest())
    })
}

pub(super) fn warning(dataset: &Dataset) -> Option<String> {
    let retain = dataset.table.vacuum.as_ref()?.retain?;
    (retain < SAFE_RETENTION).then(|| {
        "`table.vacuum.retain` is under 7 days, so other engines may lose files that they are still reading".into()
    })
}

/// Runs the due tasks at the end of a run. After a failed or stopped run the table is not
/// maintained, but what it has committed is still published.
pub(super) fn after(run: &Run, table: &mut Table, has_succeeded: bool) {
    let (stop, all) = (
        &run.host.stop,
        [Task::Expire, Task::Compact, Task::Vacuum, Task::Clean, Task::Iceberg, Task::Glue],
    );
    let mut upkeep = Upkeep::new(run, &all, table.has_mirror());
    for task in all {
        let publishes = task <= Task::Glue;
        if upkeep.turns.contains_key(&task) && (publishes || has_succeeded && !stop.is_requested())
        {
            let refreshed = if task == Task::Iceberg { table.refresh() } else { Ok(()) };
            let outcome = refreshed.and_then(|()| upkeep.attempt(task, table, stop));
            upkeep.note(task, outcome, stop);
        }
    }
}

impl Agenda {
    pub fn next_due(&self) -> Option<Instant> {
        self.0.lock().iter().copied().min()?
    }
}

impl Drop for StopOnDrop {
    fn drop(&mut self) {
        self.0.request();
    }
}

impl<'a> Upkeep<'a> {
    /// Keeps only those of `tasks` that the dataset has enabled.
    fn new(
        &Run { host, dataset, observe, .. }: &Run<'a>,
        tasks: &[Task],
        has_mirror: bool,
    ) -> Self {
        let is_on = |task: &&Task| match task {
            Task::Iceberg => has_mirror || dataset.table.iceberg.is_some(),
            Task::Glue => dataset.table.glue.is_some(),
            Task::Expire => dataset.rejects.retain.is_some(),
            Task::Compact => dataset.table.compaction().is_some(),
            Task::Vacuum => dataset.table.vacuum.is_some(),
            Task::Clean => true,
        };
        let turns = tasks.iter().filter(is_on).map(|&task| (task, (Instant::now(), 0))).collect();
        Self { host, dataset, observe, turns, mirror: Mirror::default(), mirrored: None }
    }

    fn keep_going(mut self, stop: &Stop, tell: impl Fn(Option<Instant>)) {
        let (mut table, started): (Option<Table>, _) = (None, Instant::now());
        while let Some((&task, &(next, _))) = self.turns.iter().min_by_key(|(_, (next, _))| *next) {
            stop.sleep(next.saturating_duration_since(Instant::now()));
            if stop.is_requested() {
                return;
            }
            tell(None);
            let outcome = match &mut table {
                Some(table) => table.refresh().and_then(|()| self.attempt(task, table, stop)),
                none => self
                    .host
                    .open_table(&self.dataset.table.path)
                    .and_then(|table| self.attempt(task, none.insert(table), stop)),
            };
            self.note(task, outcome, stop);
            let is_settled =
                self.turns.values().all(|&(next, failures)| next > started && failures == 0);
            // The others only wait for the table to change.
            let has_rows = table.as_ref().is_some_and(|table| !table.columns().is_empty());
            let timed = self.turns.iter().filter(|(task, _)| **task > Task::Glue && has_rows);
            let due = timed.map(|(_, (next, _))| *next).min();
            tell(is_settled.then(|| due.unwrap_or(Instant::now() + LONGEST_PAUSE)));
        }
    }

    fn note(&mut self, task: Task, outcome: Result<Duration>, stop: &Stop) {
        let failures = if outcome.is_ok() { 0 } else { self.turns[&task].1 + 1 };
        (self.observe)(Event::Upkeep { task: task.name(), fails: outcome.is_err() });
        let pause = outcome.unwrap_or_else(|error| {
            if !stop.is_requested() {
                tracing::warn!("{} failed, and will be tried again: {error}", task.name());
            }
            Duration::from_secs(1 << failures.min(10))
        });
        self.turns.insert(task, (Instant::now() + pause.min(LONGEST_PAUSE), failures));
    }

    /// Runs the task if it is due, and returns the time until it may be due again.
    fn attempt(&mut self, task: Task, table: &Table, stop: &Stop) -> Result<Duration> {
        let settings = &self.dataset.table;
        let every = match (task, &settings.compaction(), &settings.vacuum) {
            (Task::Iceberg, ..) => return self.update_mirror(table).map(|()| MIRROR_INTERVAL),
            (Task::Glue, ..) => {
                return catalog::sync(self.host, self.dataset, table).map(|()| LOOK_INTERVAL);
            }
            (Task::Clean, _, None) if !table.may_have_checkpoint() => return Ok(LONGEST_PAUSE),
            (Task::Expire, ..) => self
                .dataset
                .rejects
                .retain
                .unwrap_or_default()
                .clamp(MIRROR_INTERVAL, EXPIRY_INTERVAL),
            (Task::Compact, Some(compact), _) => compact.every,
            (Task::Vacuum, _, Some(vacuum)) => vacuum.every,
            _ => CLEAN_INTERVAL,
        };
        // A table that has had only rejects has no columns.
        if table.version().is_none() || table.columns().is_empty() && task != Task::Expire {
            return Ok(every.min(LOOK_INTERVAL));
        }
        let schedule = || {
            table
                .read_document::<BTreeMap<String, Option<DateTime<Utc>>>>(SCHEDULE)
                .map(Option::unwrap_or_default)
        };
        let set_time = |time| {
            let mut schedule = schedule()?;
            schedule.insert(task.name().to_owned(), time);
            table.write_note(SCHEDULE, &schedule)
        };
        let last = schedule()?.remove(task.name()).flatten();
        let since = last.and_then(|last| (Utc::now() - last).abs().to_std().ok());
        if let Some(left) = since.and_then(|since| every.checked_sub(since)) {
            return Ok(left);
        }
        // On a full disk this write fails. A vacuum runs anyway, because it frees space.
        let noted = set_time(Some(Utc::now()));
        let was_noted = noted.is_ok();
        if task != Task::Vacuum {
            noted?;
        }
        let done = match task {
            Task::Expire => self.expire_rejects(table),
            _ => self.dataset.outputs().try_for_each(|path| self.perform(task, path, stop)),
        };
        match done {
            Ok(()) if !was_noted => set_time(Some(Utc::now())).map(|()| every),
            Ok(()) => Ok(every),
            Err(error) => {
                let _ = set_time(last);
                Err(error)
            }
        }
    }

    fn expire_rejects(&self, table: &Table) -> Result<()> {
        let settings = &self.dataset.rejects;
        let age = settings.retain.and_then(|retain| chrono::TimeDelta::from_std(retain).ok());
        let Some(before) = age.and_then(|age| Utc::now().checked_sub_signed(age)) else {
            return Ok(());
        };
        let count = self.host.open_rejects(&settings.path)?.expire(table, before)?;
        if count > 0 {
            tracing::info!("deleted {count} rejects that were older than `rejects.retain`");
        }
        Ok(())
    }

    /// Snapshots also expire while the table stays as it is.
    fn update_mirror(&mut self, table: &Table) -> Result<()> {
        let is_current = |(version, at): (_, Instant)| {
            version == table.version() && at.elapsed() < LONGEST_PAUSE
        };
        if self.mirrored.is_some_and(is_current) {
            return Ok(());
        }
        let result = iceberg::sync(&mut self.mirror, table);
        let behind = result.is_err().then(|| iceberg::standing(table).ok()?).flatten();
        if result.is_ok() || behind.is_some() {
            (self.observe)(Event::IcebergLag(behind.map_or(0, |it| it.lag_versions)));
        }
        result.map(|()| self.mirrored = Some((table.version(), Instant::now())))
    }

    fn perform(&self, task: Task, path: &std::path::Path, stop: &Stop) -> Result<()> {
        let (settings, mut table) = (&self.dataset.table, self.host.open_table(path)?);
        let done = match (task, &settings.compaction(), &settings.vacuum) {
            _ if table.columns().is_empty() => None,
            (Task::Compact, Some(compact), _) => {
                let is_main = path == settings.path;
                let compaction = Compaction {
                    zorder: if is_main { &compact.zorder } else { &[] },
                    cluster_by: if is_main { &settings.cluster_by } else { &[] },
                    target_bytes: compact.target_size,
                    is_scheduled: true,
                };
                let done = table.optimize(&compaction, stop)?;
                (done.files_removed > 0).then(|| done.to_string())
            }
            (Task::Vacuum, _, Some(vacuum)) => {
                let retain = vacuum.retain.map_or_else(|| table.retention(), Ok)?;
                let done = table.vacuum(retain, Sweep::Scheduled)?;
                (!done.files.is_empty()).then(|| format!("vacuum {done}"))
            }
            _ => Some(table.clean()?)
                .filter(|done| done.log_files + done.documents > 0)
                .map(|done| done.to_string()),
        };
        done.inspect(|done| tracing::info!("{}: {done}", alluvium_store::paths::shown(path)));
        Ok(())
    }
}

impl Task {
    fn name(self) -> &'static str {
        match self {
            Self::Iceberg => "iceberg",
            Self::Glue => "glue",
            Self::Expire => "expire",
            Self::Compact => "compact",
            Self::Vacuum => "vacuum",
            Self::Clean => "clean",
        }
    }
}
