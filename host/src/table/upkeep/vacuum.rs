//! Deletes the data files that no version within the retention needs.
//!
//! The files are listed first. Then a commit says what is about to go, on top of the very version
//! that this was worked out for, and only then are they deleted. So a writer or a restore either
//! lands before that commit and is seen, or after it and sees it.

use std::collections::HashSet;
use std::path::PathBuf;
use std::time::Duration;

use chrono::{DateTime, Utc};
use delta_kernel::object_store::ObjectMeta;
use futures::TryStreamExt;
use serde::Serialize;

use super::{FENCE, VACUUMED_TO, before};
use crate::error::Result;
use crate::table::history::LogListing;
use crate::table::{Edit, Operation, Outcome, Table, changelog};

/// Delta's default, which other engines' readers and writers count on.
pub const SAFE_RETENTION: Duration = Duration::from_hours(7 * 24);
/// A younger file that no commit names may be a running writer's.
const UNDER_WAY: Duration = Duration::from_hours(24);

#[derive(Clone, Copy, PartialEq)]
pub enum Sweep {
    DryRun,
    /// Leaves what a writer may have under way, so that it never makes one start its batch again
    /// and again.
    Scheduled,
    Full,
}

#[derive(Debug, Default, Serialize)]
pub struct Vacuumed {
    pub dry_run: bool,
    pub bytes: u64,
    /// From the table's folder.
    pub files: Vec<String>,
}

struct Survey {
    /// The files that may go, as far as the log is read.
    doomed: Vec<(PathBuf, ObjectMeta)>,
    /// Every version up to this one is older than the retention.
    expired: Option<u64>,
    /// The files that a commit is known to have named.
    committed: HashSet<PathBuf>,
    next_version: u64,
}

impl Table {
    /// The table's own setting, or Delta's default.
    pub fn retention(&self) -> Result<Duration> {
        Ok(self.interval("delta.deletedFileRetentionDuration")?.unwrap_or(SAFE_RETENTION))
    }

    pub fn vacuum(&mut self, retain: Duration, sweep: Sweep) -> Result<Vacuumed> {
        self.check_writable()?;
        let now = Utc::now();
        let (cutoff, recently) = (before(now, retain), before(now, UNDER_WAY));
        let files = self.data_files()?;
        let log = self.storage.list_log()?;
        self.refresh()?;
        let written_by = cutoff.min(self.staged_since(&log)?);
        let first = log.entries.first().map_or(0, |&(version, _)| version);
        let vacuumed_to = self.position(VACUUMED_TO)?.map(i64::cast_unsigned);
        let mut survey = Survey {
            doomed: files
                .into_iter()
                .filter(|(_, file)| file.last_modified <= written_by)
                .collect(),
            expired: log.version_at(cutoff),
            committed: HashSet::new(),
            next_version: log
                .version_at(cutoff.min(recently))
                .min(vacuumed_to)
                .map_or(first, |version| first.max(version + 1)),
        };
        let kept_version = survey.expired.unwrap_or(0).max(log.oldest());
        let kept = self.files_at(kept_version)?;
        let kept = kept
            .iter()
            .map(|file| self.storage.path_of(&file.entry))
            .collect::<Result<HashSet<_>>>()?;
        survey.doomed.retain(|(path, _)| !kept.contains(path));
        survey.catch_up(self)?;
        if sweep == Sweep::Scheduled {
            survey.doomed.retain(|(path, file)| {
                file.last_modified <= recently || survey.committed.contains(path)
            });
        }
        if sweep != Sweep::DryRun {
            crate::fault::step("surveyed");
            while !survey.doomed.is_empty()
                && self.announce(&mut survey, kept_version)? == Outcome::Overtaken
            {}
            crate::fault::step("announced");
            self.storage.delete_all(
                survey.doomed.iter().map(|(_, file)| file.location.clone()).collect(),
            )?;
        }
        let mut files: Vec<_> =
            survey.doomed.iter().map(|(_, file)| file.location.to_string()).collect();
        files.sort();
        Ok(Vacuumed { dry_run: sweep == Sweep::DryRun, bytes: survey.bytes(), files })
    }

    fn announce(&mut self, survey: &mut Survey, kept_version: u64) -> Result<Outcome> {
        self.commit_with(self.upkeep_commit(Operation::Vacuum), None, &mut |table, _| {
            survey.catch_up(table)?;
            let kept = table.position(VACUUMED_TO)?.max(Some(kept_version.cast_signed()));
            let mut advances = vec![table.advance(VACUUMED_TO, kept)?];
            if survey.doomed.iter().any(|(path, _)| !survey.committed.contains(path)) {
                advances.push(table.count_up(FENCE)?);
            }
            let info = serde_json::json!({"files_deleted": survey.doomed.len(), "bytes_deleted": survey.bytes()});
            Ok(Edit { advances, info, ..Edit::default() })
        })
    }

    /// The Parquet files where a Delta writer puts them. Whatever else is in the folder, such as
    /// `_alluvium/` or another table, is not ours to judge.
    fn data_files(&self) -> Result<Vec<(PathBuf, ObjectMeta)>> {
        let all: Vec<ObjectMeta> =
            self.storage.wait(self.storage.objects.list(None).try_collect())?;
        let other_table = |file: &ObjectMeta| {
            Some(format!("{}/", file.location.as_ref().split_once("/_delta_log/")?.0))
        };
        let other_tables: HashSet<String> = all.iter().filter_map(other_table).collect();
        let is_data = |file: &ObjectMeta| {
            let key = file.location.as_ref();
            let mut parts = key.strip_prefix("_change_data/").unwrap_or(key).rsplit('/');
            parts
                .next()
                .is_some_and(|name| name.ends_with(".parquet") && !name.starts_with(['_', '.']))
                && parts.all(|folder| folder.contains('='))
                && !other_tables.iter().any(|table| key.starts_with(table))
        };
        Ok(all
            .into_iter()
            .filter(is_data)
            .map(|file| (self.storage.path.join(file.location.as_ref()), file))
            .collect())
    }

    /// A changelog's files count from its main table's commit, and may wait for their own for any
    /// length of time. Those that do are not much older than the last that got theirs.
    fn staged_since(&self, log: &LogListing) -> Result<DateTime<Utc>> {
        if !self.position_ids()?.iter().any(|id| changelog::is_published_by(id)) {
            return Ok(DateTime::<Utc>::MAX_UTC);
        }
        for &(version, time) in log.entries.iter().rev() {
            let mut publishes = false;
            self.storage.read_entries([version].into_iter(), |_, lines| {
                publishes = lines
                    .iter()
                    .filter_map(|line| line.txn.as_ref())
                    .any(|txn| changelog::is_published_by(&txn.app_id));
            })?;
            if publishes {
                return Ok(before(time, UNDER_WAY));
            }
        }
        Ok(DateTime::<Utc>::MIN_UTC)
    }
}

impl Survey {
    /// Spares what the versions up to the table's head need.
    fn catch_up(&mut self, table: &Table) -> Result<()> {
        let mut named = Vec::new();
        table.storage.read_entries(self.next_version..table.next_version(), |version, lines| {
            let files =
                lines.into_iter().flat_map(|line| [line.add, line.remove, line.cdc]).flatten();
            named.extend(
                files.map(|file| (Some(version) > self.expired, table.storage.path_of(&file))),
            );
        })?;
        let mut needed = HashSet::new();
        for (is_needed, path) in named {
            if is_needed {
                needed.insert(path?)
            } else {
                self.committed.insert(path?)
            };
        }
        self.doomed.retain(|(path, _)| !needed.contains(path));
        self.next_version = table.next_version();
        Ok(())
    }

    fn bytes(&self) -> u64 {
        self.doomed.iter().map(|(_, file)| file.size).sum()
    }
}

impl std::fmt::Display for Vacuumed {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let verb = if self.dry_run { "would delete" } else { "deleted" };
        write!(f, "{verb} {} files ({})", self.files.len(), bytesize::ByteSize(self.bytes))
    }
}
