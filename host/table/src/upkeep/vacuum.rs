//! Deletes the data files that no version within the retention needs.
//!
//! The files are listed first. Then a commit announces the deletion, on top of the version that it
//! was computed for, and only then are they deleted. So a writer or a restore either commits
//! earlier and the vacuum sees it, or commits later and sees the vacuum.

use std::ops::Range;
use std::time::Duration;

use alluvium_model::error::{Error, Result};
use alluvium_store::StorageError;
use chrono::{DateTime, Utc};
use delta_kernel::object_store::ObjectMeta;
use serde::Serialize;

use super::{VACUUMED_TO, before};
use crate::changelog;
use crate::data_file::DataFile;
use crate::deletion::{Dead, Inventory};
use crate::edit::{Edit, Operation, Outcome};
use crate::history::LogListing;
use crate::ids::FENCE;
use crate::table::Table;

/// Delta's default, which other engines' readers and writers count on.
pub const SAFE_RETENTION: Duration = Duration::from_hours(7 * 24);
/// A younger file that no commit refers to may belong to a running writer.
const UNDER_WAY: Duration = Duration::from_hours(24);
/// Delta's default for `delta.randomPrefixLength`.
const PREFIX_LENGTH: usize = 2;

#[derive(Clone, Copy, PartialEq)]
pub enum Sweep {
    DryRun,
    /// Spares recent uncommitted files, so that it cannot keep forcing a writer to redo its batch.
    Scheduled,
    Full,
    /// No file from before this time can still be committed.
    Fenced(DateTime<Utc>),
}

#[derive(Debug, Default, Serialize)]
pub struct Vacuumed {
    pub dry_run: bool,
    pub bytes: u64,
    /// The paths of the files, relative to the table's folder.
    pub files: Vec<String>,
}

struct Survey {
    inventory: Inventory,
    /// Every version up to this one is older than the retention.
    expired: Option<u64>,
    /// The oldest version whose files are kept.
    kept_version: u64,
    /// The first version whose log entry has not been read yet.
    next_version: u64,
    /// Files that were written after this time are kept.
    written_by: DateTime<Utc>,
    /// The same limit for orphans: files that no commit is known to refer to.
    orphaned_by: DateTime<Utc>,
    prefix_length: usize,
    has_random_prefixes: bool,
}

impl Table {
    /// The table's own setting, or Delta's default.
    pub fn retention(&self) -> Result<Duration> {
        Ok(self.interval("delta.deletedFileRetentionDuration")?.unwrap_or(SAFE_RETENTION))
    }

    pub fn vacuum(&mut self, retain: Duration, sweep: Sweep) -> Result<Vacuumed> {
        self.check_writable()?;
        let mut survey = Survey::of(self, retain, sweep)?;
        for path in self.mirror_before_vacuum(survey.kept_version, sweep == Sweep::DryRun)? {
            survey.inventory.spare(&path);
        }
        let dead = if sweep == Sweep::DryRun { survey.dead() } else { self.sweep(&mut survey)? };
        Ok(Vacuumed {
            dry_run: sweep == Sweep::DryRun,
            bytes: bytes_of(&dead),
            files: dead.iter().map(|dead| dead.file().location.to_string()).collect(),
        })
    }

    fn sweep(&mut self, survey: &mut Survey) -> Result<Vec<Dead>> {
        crate::fault::step("surveyed");
        let dead = match self.announce(survey) {
            Err(error) if error.is::<StorageError>() => return self.sweep_full_disk(survey, error),
            announced => announced?,
        };
        crate::fault::step("announced");
        survey.inventory.delete(&dead).map(|()| dead)
    }

    /// Deletes before it commits, because a full disk has no room for the commit. The lock keeps
    /// other commits out meanwhile, and each of them then checks that its files still exist.
    fn sweep_full_disk(&mut self, survey: &mut Survey, error: Error) -> Result<Vec<Dead>> {
        let Some(_alone) = self.storage.lock(std::fs::File::lock) else { return Err(error) };
        self.refresh()?;
        survey.catch_up(self)?;
        let dead = survey.dead();
        survey.inventory.delete(&dead)?;
        if let Err(error) = self.announce(survey) {
            tracing::warn!("the vacuum is done, but is not in the table's history: {error}");
        }
        Ok(dead)
    }

    /// Commits the announcement of the deletion, if any files are dead, and returns those files.
    fn announce(&mut self, survey: &mut Survey) -> Result<Vec<Dead>> {
        let mut dead = survey.dead();
        while !dead.is_empty() {
            let commit = self.upkeep_commit(Operation::Vacuum);
            let outcome = self.commit_with(commit, None, &mut |table, _| {
                survey.catch_up(table)?;
                dead = survey.dead();
                let kept = table.position(VACUUMED_TO)?.max(Some(survey.kept_version.cast_signed()));
                let mut advances = vec![table.advance(VACUUMED_TO, kept)?];
                if dead.iter().any(|dead| !survey.inventory.was_removed(dead.file())) {
                    advances.push(table.count_up(FENCE)?);
                }
                let info = serde_json::json!({"files_deleted": dead.len(), "bytes_deleted": bytes_of(&dead)});
                Ok(Edit { advances, info, ..Edit::default() })
            })?;
            if outcome == Outcome::Committed {
                break;
            }
        }
        Ok(dead)
    }

    /// Returns the time after which a changelog's files may still be waiting to be published. They
    /// can wait for any length of time, but are never much older than the last publication.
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
    fn of(table: &mut Table, retain: Duration, sweep: Sweep) -> Result<Self> {
        let now = Utc::now();
        let (cutoff, recently) = (before(now, retain), before(now, UNDER_WAY));
        let inventory = Inventory::take(table)?;
        let (log, none) = (&inventory.log, Default::default());
        let (expired, oldest) = (log.version_at(cutoff), log.oldest());
        let first = log.entries.first().map_or(0, |&(version, _)| version);
        // Start after the last vacuum, which deleted most of the files that were removed before it.
        let vacuumed_to = table.position(VACUUMED_TO)?.map(i64::cast_unsigned);
        let settled = log.version_at(cutoff.min(recently)).min(vacuumed_to);
        let next_version = settled.map_or(first, |version| first.max(version + 1));
        let prefix_length = table.property("delta.randomPrefixLength", &none);
        let mut survey = Self {
            expired,
            kept_version: expired.unwrap_or(0).max(oldest),
            next_version,
            written_by: match sweep {
                Sweep::Fenced(_) => cutoff,
                _ => cutoff.min(table.staged_since(log)?),
            },
            orphaned_by: match sweep {
                Sweep::Scheduled => recently,
                Sweep::Fenced(time) => time,
                _ => now,
            },
            prefix_length: prefix_length
                .and_then(|text| text.parse().ok())
                .unwrap_or(PREFIX_LENGTH),
            has_random_prefixes: table.is_on("delta.randomizeFilePrefixes", &none)
                || table.mapping(&none) != crate::mapping::Mapping::None,
            inventory,
        };
        for file in table.files_at(survey.kept_version)? {
            survey.note(table, &file.entry, true)?;
        }
        if oldest > 0 {
            // If the log is shorter than the retention, only the tombstones show recent removals.
            for tombstone in table.storage.tombstones_at(oldest)? {
                let is_recent = tombstone.deletion_timestamp.is_some_and(|time| time > cutoff);
                survey.note(table, &tombstone.file, is_recent && expired < Some(oldest))?;
            }
        }
        survey.catch_up(table)?;
        let inventory = &survey.inventory;
        let needs_proof = |file: &ObjectMeta| {
            is_data(file)
                && !inventory.was_removed(file)
                && (inventory.predates_table(file) || !survey.is_where_writers_put_it(file))
        };
        if inventory.unneeded().any(needs_proof) {
            survey.read(table, first..next_version)?;
        }
        Ok(survey)
    }

    /// Spares what the versions up to the table's head need.
    fn catch_up(&mut self, table: &Table) -> Result<()> {
        self.read(table, self.next_version..table.next_version())?;
        self.next_version = table.next_version();
        Ok(())
    }

    fn read(&mut self, table: &Table, versions: Range<u64>) -> Result<()> {
        let mut noted = Ok(());
        table.storage.read_entries(versions, |version, lines| {
            // A feature that the table has lost since may name files in ways that we do not know.
            let protocols = lines.iter().filter_map(|line| line.protocol.as_ref());
            if let Some(refusal) = protocols.filter_map(|it| it.check_readable().err()).next()
                && Some(version) > self.expired
            {
                noted =
                    Err(table.storage.refusal_to_delete(format!("in version {version} {refusal}")));
            }
            let files = lines.into_iter().flat_map(|line| [line.add, line.remove, line.cdc]);
            for file in files.flatten() {
                if let Err(error) = self.note(table, &file, Some(version) > self.expired) {
                    noted = Err(error);
                }
            }
        })?;
        noted
    }

    fn note(&mut self, table: &Table, file: &DataFile, is_needed: bool) -> Result<()> {
        for path in table.storage.paths_of(file)? {
            match is_needed {
                true => self.inventory.spare(&path),
                false => self.inventory.note_removed(&path),
            }
        }
        Ok(())
    }

    fn dead(&self) -> Vec<Dead> {
        self.inventory.dead(|file| {
            let is_orphan =
                || file.last_modified <= self.orphaned_by && self.is_where_writers_put_it(file);
            is_data(file)
                && file.last_modified <= self.written_by
                && (self.inventory.was_removed(file) || is_orphan())
        })
    }

    /// Whether the file is in a folder where writers put data. Only there is a file that the log
    /// never named taken for a crash's leftover; anything else is left alone.
    fn is_where_writers_put_it(&self, file: &ObjectMeta) -> bool {
        let key = file.location.as_ref();
        let mut folders = key.strip_prefix("_change_data/").unwrap_or(key).rsplit('/').skip(1);
        let may_have_prefix = self.has_random_prefixes || key.ends_with(".bin");
        let is_prefix = |folder: &str| {
            folder.len() == self.prefix_length && folder.bytes().all(|b| b.is_ascii_alphanumeric())
        };
        folders.all(|folder| folder.contains('=') || may_have_prefix && is_prefix(folder))
    }
}

/// Whether the name is that of a Parquet file or a deletion vector, outside the log and the state.
fn is_data(file: &ObjectMeta) -> bool {
    let (key, name) = (file.location.as_ref(), file.location.filename().unwrap_or_default());
    let is_vector = name.starts_with("deletion_vector_") && name.ends_with(".bin");
    (is_vector || name.ends_with(".parquet") && !name.starts_with(['_', '.']))
        && !key.starts_with("_delta_log/")
        && !key.starts_with("_alluvium/")
}

fn bytes_of(dead: &[Dead]) -> u64 {
    dead.iter().map(|dead| dead.file().size).sum()
}

impl std::fmt::Display for Vacuumed {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let verb = if self.dry_run { "would delete" } else { "deleted" };
        write!(f, "{verb} {} files ({})", self.files.len(), bytesize::ByteSize(self.bytes))
    }
}
