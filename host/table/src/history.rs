//! The versions that the log still has: their times, and what each did.

use alluvium_model::error::Result;
use chrono::{DateTime, SubsecRound, Utc};
use delta_kernel::object_store::ObjectMeta;
use futures::{StreamExt, TryStreamExt};
use serde::Serialize;
use serde_json::Value;

use crate::error::TableError;
use crate::head::{self, Line};
use crate::storage::Storage;
use crate::table::Table;

const READS_AT_A_TIME: usize = 32;
/// The property that turns in-commit timestamps on, and their key in `commitInfo`.
pub(crate) const COMMIT_TIMES: &str = "delta.enableInCommitTimestamps";
pub(crate) const COMMIT_TIME: &str = "inCommitTimestamp";

/// A listing of `_delta_log/`.
pub(crate) struct LogListing {
    /// Each entry's version and modification time, oldest first.
    pub entries: Vec<(u64, DateTime<Utc>)>,
    /// The files that belong to a version, with that version, oldest first.
    pub files: Vec<(u64, ObjectMeta)>,
}

#[derive(Serialize, schemars::JsonSchema)]
pub struct Past {
    pub version: u64,
    pub timestamp: DateTime<Utc>,
    pub operation: Option<String>,
    pub engine: Option<String>,
    pub files_added: usize,
    pub files_removed: usize,
    /// The number of rows in the added files. It is unknown if one of them has no statistics.
    pub rows_in_added_files: Option<u64>,
    /// The details that Alluvium recorded in the commit, if it made it.
    #[serde(flatten)]
    pub ours: serde_json::Map<String, Value>,
}

impl LogListing {
    /// The oldest version that can be loaded.
    pub fn oldest(&self) -> u64 {
        let has_first = self.files.first().is_some_and(|(version, _)| *version == 0);
        if has_first { 0 } else { self.checkpoints().first().copied().unwrap_or(0) }
    }

    /// The version that was the newest at that time, by the files' modification times.
    pub fn version_at(&self, time: DateTime<Utc>) -> Option<u64> {
        self.entries
            .iter()
            .take_while(|(_, written)| *written <= time)
            .last()
            .map(|&(version, _)| version)
    }

    pub fn time_of(&self, version: u64) -> Option<DateTime<Utc>> {
        self.entries.iter().find(|(known, _)| *known == version).map(|&(_, time)| time)
    }
}

/// The version that a file in `_delta_log/` belongs to.
pub(crate) fn version_of(file: &ObjectMeta) -> Option<u64> {
    let (number, _) = file.location.filename()?.split_once('.')?;
    number.parse().ok().filter(|_| number.len() == 20)
}

/// A version by its number or its time.
#[derive(Clone, Copy, Debug)]
pub enum TimeTravel {
    Latest,
    Version(u64),
    AsOf(DateTime<Utc>),
}

impl TimeTravel {
    pub fn of(version: Option<u64>, time: Option<DateTime<Utc>>) -> Self {
        version.map(Self::Version).or(time.map(Self::AsOf)).unwrap_or(Self::Latest)
    }
}

impl Storage {
    pub(crate) fn list_log(&self) -> Result<LogListing> {
        let listed = self.wait(self.objects.list_with_delimiter(Some(&"_delta_log".into())))?;
        let numbered = |file: ObjectMeta| Some((version_of(&file)?, file));
        let mut files: Vec<(u64, ObjectMeta)> =
            listed.objects.into_iter().filter_map(numbered).collect();
        files.sort_by_key(|(version, _)| *version);
        let is_entry = |(version, file): &&(u64, ObjectMeta)| {
            file.location == deltalake::logstore::commit_uri_from_version(Some(*version))
        };
        let timed =
            |(version, file): &(u64, ObjectMeta)| (*version, file.last_modified.trunc_subsecs(3));
        Ok(LogListing { entries: files.iter().filter(is_entry).map(timed).collect(), files })
    }

    /// Passes each version's actions to `take`, in the given order. A missing entry is an error.
    pub(crate) fn read_entries(
        &self,
        versions: impl Iterator<Item = u64>,
        mut take: impl FnMut(u64, Vec<Line>),
    ) -> Result<()> {
        let read = |version| async move {
            self.log.read_commit_entry(version).await.map(|entry| (version, entry))
        };
        let mut entries = futures::stream::iter(versions).map(read).buffered(READS_AT_A_TIME);
        while let Some((version, entry)) = self.wait(entries.try_next())? {
            let entry =
                entry.ok_or_else(|| self.error(format!("its log has lost version {version}")))?;
            take(
                version,
                head::lines(&entry).collect::<Result<_, _>>().map_err(|error| self.error(error))?,
            );
        }
        Ok(())
    }

    /// Returns the version's `commitInfo`: `None` if the entry is gone, and JSON null if it has
    /// none.
    pub(crate) fn commit_info(&self, version: u64) -> Result<Option<Value>> {
        let entry = self.wait(self.log.read_commit_entry(version))?;
        let info = |entry: &[u8]| head::lines(entry).flatten().find_map(|line| line.commit_info);
        Ok(entry.map(|entry| info(&entry).unwrap_or_default()))
    }

    /// Finds the version that a RESTORE by Spark or delta-rs went back to, from its parameters.
    pub(crate) fn version_restored_by(&self, parameters: &Value) -> Result<Option<u64>> {
        let text = |key: &str| parameters[key].to_string().trim_matches('"').to_owned();
        let moment = alluvium_values::Moment::parse(&text("timestamp"));
        let time = moment
            .and_then(|moment| DateTime::from_timestamp_micros(moment.to_timestamp()))
            .or_else(|| DateTime::from_timestamp_millis(text("datetime").parse().ok()?));
        match (text("version").parse().ok(), time) {
            (None, Some(time)) => self.version_as_of(&self.list_log()?, time),
            (version, _) => Ok(version),
        }
    }

    /// The first version of those whose time is in their commit, if the table has such times.
    fn first_timed_version(&self) -> Result<Option<u64>> {
        let snapshot = self.snapshot(None)?;
        let properties = snapshot.table_configuration().metadata().configuration();
        let first = properties.get("delta.inCommitTimestampEnablementVersion");
        let is_on = properties.get(COMMIT_TIMES).is_some_and(|is| is.eq_ignore_ascii_case("true"));
        Ok(is_on.then(|| first.and_then(|first| first.parse().ok()).unwrap_or(0)))
    }

    /// As in Spark, a version's time is that in its commit, or else that of its file.
    fn version_as_of(&self, log: &LogListing, time: DateTime<Utc>) -> Result<Option<u64>> {
        let first = self.first_timed_version()?.unwrap_or(u64::MAX);
        let (untimed, timed) = log.entries.split_at(log.entries.partition_point(|it| it.0 < first));
        let (mut passed, mut end) = (0, timed.len());
        while passed < end {
            let middle = passed + (end - passed) / 2;
            match self.time_of(timed[middle])? <= time {
                true => passed = middle + 1,
                false => end = middle,
            }
        }
        let earlier = || untimed.iter().take_while(|(_, written)| *written <= time).last();
        Ok(timed[..passed].last().or_else(earlier).map(|&(version, _)| version))
    }

    fn time_of(&self, (version, written): (u64, DateTime<Utc>)) -> Result<DateTime<Utc>> {
        Ok(self.commit_info(version)?.and_then(|info| time_in(&info)).unwrap_or(written))
    }

    /// Resolves `at` to a version that the log still has, or to `None` for the latest.
    pub(crate) fn version_for(&self, at: TimeTravel) -> Result<Option<u64>> {
        let log = match at {
            TimeTravel::Latest => return Ok(None),
            _ => self.list_log()?,
        };
        let (oldest, newest) = (log.oldest(), log.files.last().map_or(0, |(version, _)| *version));
        let problem = match at {
            TimeTravel::Version(version) if version > newest => {
                format!("version {version}; its newest version is {newest}")
            }
            TimeTravel::Version(version) if version < oldest => {
                format!("version {version} any more; its log was cleaned up to version {oldest}")
            }
            TimeTravel::Version(version) => return Ok(Some(version)),
            TimeTravel::AsOf(time) => match self.version_as_of(&log, time)? {
                Some(version) if version >= oldest => return Ok(Some(version)),
                _ => {
                    let written = log.time_of(oldest).unwrap_or_default();
                    format!("version from before {}", self.time_of((oldest, written))?)
                }
            },
            TimeTravel::Latest => return Ok(None),
        };
        Err(TableError::NoSuchVersion { table: self.path.clone(), problem }.into())
    }
}

fn time_in(commit_info: &Value) -> Option<DateTime<Utc>> {
    DateTime::from_timestamp_millis(commit_info[COMMIT_TIME].as_i64()?)
}

impl Table {
    pub fn version_for(&self, at: TimeTravel) -> Result<u64> {
        Ok(self.storage.version_for(at)?.or(self.version()).unwrap_or(0))
    }

    /// Returns the last `limit` commits, newest first.
    pub fn history(&self, limit: usize) -> Result<Vec<Past>> {
        let entries = self.storage.list_log()?.entries;
        let is_timed = self.is_on(COMMIT_TIMES, &Default::default());
        let newest = || entries.iter().rev().take(limit);
        let (mut times, mut history) = (newest().map(|&(_, time)| time), Vec::new());
        self.storage.read_entries(newest().map(|&(version, _)| version), |version, lines| {
            let info = lines.iter().find_map(|line| line.commit_info.clone()).unwrap_or_default();
            let added = || lines.iter().filter_map(|line| line.add.as_ref());
            history.push(Past {
                version,
                timestamp: time_in(&info).filter(|_| is_timed).or(times.next()).unwrap_or_default(),
                operation: info["operation"].as_str().map(Into::into),
                engine: info["engineInfo"]
                    .as_str()
                    .or(info["clientVersion"].as_str())
                    .map(Into::into),
                files_added: added().count(),
                files_removed: lines.iter().filter(|line| line.remove.is_some()).count(),
                rows_in_added_files: added().map(crate::data_file::DataFile::row_count).sum(),
                ours: info["alluvium"].as_object().cloned().unwrap_or_default(),
            });
        })?;
        Ok(history)
    }
}
