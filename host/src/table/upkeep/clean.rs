//! Deletes old log entries, and the documents in `_alluvium/` that only they pointed at.

use std::collections::HashSet;
use std::time::Duration;

use chrono::Utc;
use serde::{Deserialize, Serialize};

use super::{VACUUMED_TO, before};
use crate::error::Result;
use crate::table::history::LogListing;
use crate::table::merge::remembered;
use crate::table::{MANIFESTS, Table, changelog, rejects};

/// Delta's default for `delta.logRetentionDuration`.
const LOG_RETENTION: Duration = Duration::from_hours(30 * 24);
/// Longer than any commit takes. A writer that found a version free must not find it free again
/// because it was taken and cleaned away meanwhile, and a document is written before its commit.
const MARGIN: Duration = Duration::from_hours(1);
/// A stale writer trusts that the entry after one that is there was not cleaned away.
const DELETES_AT_A_TIME: usize = 100;

#[derive(Debug, Default, Serialize)]
pub struct Cleaned {
    pub log_files: usize,
    pub documents: usize,
    pub oldest_version: u64,
}

impl Table {
    pub fn clean(&mut self) -> Result<Cleaned> {
        self.check_writable()?;
        let log = self.storage.list_log()?;
        let oldest = self.expired_checkpoint(&log)?.unwrap_or(0).max(log.oldest());
        // It must load, and have the positions, before anything that it stands for is gone.
        self.at_version(oldest)?.position_ids()?;
        let old: Vec<_> = log.files.iter().filter(|(version, _)| *version < oldest).collect();
        for files in old.chunks(DELETES_AT_A_TIME) {
            self.storage
                .delete_all(files.iter().map(|(_, file)| file.location.clone()).collect())?;
        }
        self.refresh()?;
        let vacuumed = self.position(VACUUMED_TO)?.map_or(0, i64::cast_unsigned);
        let pointed_at = |pointer: &'static str, name: fn(i64) -> String| {
            move |table: &Self| Ok(Vec::from_iter(table.position(pointer)?.map(name)))
        };
        let documents = [
            self.clean_folder(MANIFESTS.folder, &log, oldest, &Self::manifest_names)?,
            self.clean_folder(
                remembered::FOLDER,
                &log,
                oldest.max(vacuumed),
                &remembered::names_in_use,
            )?,
            self.clean_folder(
                "outbox",
                &log,
                oldest,
                &pointed_at(rejects::POINTER, rejects::outbox_name),
            )?,
            self.clean_folder(
                changelog::FOLDER,
                &log,
                oldest,
                &pointed_at(changelog::POINTER, changelog::list_name),
            )?,
        ];
        Ok(Cleaned {
            log_files: old.len(),
            documents: documents.iter().sum(),
            oldest_version: oldest,
        })
    }

    /// The newest one that is older than the log's retention.
    pub(super) fn expired_checkpoint(&self, log: &LogListing) -> Result<Option<u64>> {
        let none = Default::default();
        if self
            .property("delta.enableExpiredLogCleanup", &none)
            .is_some_and(|is| is.eq_ignore_ascii_case("false"))
        {
            return Ok(None);
        }
        let retention = self.interval("delta.logRetentionDuration")?.unwrap_or(LOG_RETENTION);
        let expired = log.version_at(before(Utc::now(), retention.max(MARGIN)));
        let checkpoints = log
            .files
            .iter()
            .filter(|(_, file)| file.location.as_ref().ends_with(".checkpoint.parquet"));
        Ok(checkpoints.map(|(version, _)| *version).rfind(|&version| Some(version) <= expired))
    }

    /// Deletes what is older than the version `since`, unless that version or the head uses it.
    fn clean_folder(
        &self,
        folder: &str,
        log: &LogListing,
        since: u64,
        in_use: &dyn Fn(&Self) -> Result<Vec<String>>,
    ) -> Result<usize> {
        let Some(time) = log.time_of(since).filter(|_| since > 0) else { return Ok(0) };
        let mut old = self.state_files(folder)?;
        old.retain(|file| file.last_modified < before(time, MARGIN));
        if old.is_empty() {
            return Ok(0);
        }
        let used = in_use(&self.at_version(since)?)?.into_iter().chain(in_use(self)?);
        let used: HashSet<String> = used.map(|name| format!("_alluvium/{name}")).collect();
        old.retain(|file| !used.contains(file.location.as_ref()));
        let count = old.len();
        self.storage.delete_all(old.into_iter().map(|file| file.location).collect()).map(|()| count)
    }

    /// The newest manifest and those that it builds on, as far as they are there.
    pub(super) fn manifest_names(&self) -> Result<Vec<String>> {
        #[derive(Deserialize)]
        struct Link {
            parent: Option<i64>,
        }
        let (mut next, mut names) = (self.position(MANIFESTS.pointer)?, Vec::new());
        while let Some(name) = next.map(|number| format!("{}/{number}.json", MANIFESTS.folder)) {
            next = self.read_document::<Link>(&name)?.and_then(|link| link.parent);
            names.push(name);
        }
        Ok(names)
    }
}

impl std::fmt::Display for Cleaned {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let Self { log_files, documents, oldest_version } = self;
        write!(
            f,
            "deleted {log_files} log files and {documents} documents; the oldest version is {oldest_version}"
        )
    }
}
