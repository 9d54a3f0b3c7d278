//! Deletes old log entries, and the documents in `_alluvium/` that only they pointed at.

use std::collections::BTreeSet;
use std::time::Duration;

use alluvium_model::error::Result;
use chrono::{DateTime, Utc};
use delta_kernel::object_store::ObjectMeta;
use serde::{Deserialize, Serialize};

use super::{VACUUMED_TO, before};
use crate::checkpoint::SIDECARS;
use crate::deletion::{Dead, Inventory};
use crate::history::{LogListing, version_of};
use crate::ids::{FENCE, MANIFESTS};
use crate::merge::remembered;
use crate::table::Table;
use crate::{changelog, rejects};

/// Delta's default for `delta.logRetentionDuration`.
const LOG_RETENTION: Duration = Duration::from_hours(30 * 24);
/// A margin longer than any commit takes. Without it, a slow writer could reuse a version that was
/// taken and cleaned up meanwhile, or lose a document that it wrote before its commit.
pub(super) const MARGIN: Duration = Duration::from_hours(1);
/// Delta's protocol spares younger sidecars, whose checkpoint may still be being written.
const SIDECAR_MARGIN: Duration = Duration::from_hours(24);
/// Log files are deleted oldest first, in groups of this size. A writer that is behind assumes that
/// if an entry still exists, the next one has not been cleaned up.
pub(super) const DELETES_AT_A_TIME: usize = 100;

#[derive(Debug, Default, Serialize)]
pub struct Cleaned {
    pub log_files: usize,
    pub documents: usize,
    pub oldest_version: u64,
}

/// A folder in `_alluvium/` whose documents a `txn` action points at.
struct Folder {
    name: &'static str,
    pointer: &'static str,
    /// Lists the documents that a version needs if its pointer has this number.
    in_use: fn(&Table, i64) -> Result<Vec<String>>,
    /// Whether documents are deleted once they are published, so that one may be missing.
    is_outbox: bool,
}

const FOLDERS: [Folder; 4] = [
    Folder {
        name: MANIFESTS.folder,
        pointer: MANIFESTS.pointer,
        in_use: Table::manifest_names,
        is_outbox: false,
    },
    Folder {
        name: remembered::FOLDER,
        pointer: remembered::POINTER,
        in_use: remembered::names_in_use,
        is_outbox: false,
    },
    Folder {
        name: "outbox",
        pointer: rejects::POINTER,
        in_use: |_, number| Ok(vec![rejects::outbox_name(number)]),
        is_outbox: true,
    },
    Folder {
        name: changelog::FOLDER,
        pointer: changelog::POINTER,
        in_use: |_, number| Ok(vec![changelog::list_name(number)]),
        is_outbox: true,
    },
];

impl Table {
    pub fn clean(&mut self) -> Result<Cleaned> {
        self.check_writable()?;
        self.sweep_mirror()?;
        let log = self.storage.list_log()?;
        let oldest = self.expired_checkpoint(&log)?.unwrap_or(0).max(log.oldest());
        let vacuumed = self.position(VACUUMED_TO)?.map_or(0, i64::cast_unsigned);
        let listed_head = self.at_version(self.version().unwrap_or(0))?;
        let mut inventory = Inventory::take(self)?;
        if oldest == 0 && vacuumed == 0 {
            return Ok(Cleaned::default());
        }
        if oldest > 0 {
            self.check_checkpoint(oldest)?;
        }
        let mut documents = Vec::new();
        for folder in &FOLDERS {
            // Old remembered changes only serve a restore, which is impossible after a vacuum.
            let since =
                if folder.name == remembered::FOLDER { oldest.max(vacuumed) } else { oldest };
            listed_head.check_documents(folder, &inventory)?;
            documents.extend(self.dead_documents(folder, since, &mut inventory)?);
        }
        let mut log_files = inventory.dead(|file| {
            is_in(file, "_delta_log/") && version_of(file).is_some_and(|version| version < oldest)
        });
        log_files.extend(self.dead_sidecars(oldest, &mut inventory)?);
        log_files.chunks(DELETES_AT_A_TIME).try_for_each(|files| inventory.delete(files))?;
        inventory.delete(&documents)?;
        Ok(Cleaned {
            log_files: log_files.len(),
            documents: documents.len(),
            oldest_version: oldest,
        })
    }

    pub fn log_retention(&self) -> Result<Duration> {
        Ok(self.interval("delta.logRetentionDuration")?.unwrap_or(LOG_RETENTION).max(MARGIN))
    }

    /// Returns the newest checkpoint that is older than the log's retention.
    pub(super) fn expired_checkpoint(&self, log: &LogListing) -> Result<Option<u64>> {
        let none = Default::default();
        if self
            .property("delta.enableExpiredLogCleanup", &none)
            .is_some_and(|is| is.eq_ignore_ascii_case("false"))
        {
            return Ok(None);
        }
        let expired = log.version_at(before(Utc::now(), self.log_retention()?));
        Ok(log.checkpoints().into_iter().rfind(|&version| Some(version) <= expired))
    }

    /// Fails if a document in use is missing, because those that it builds on would look unused.
    fn check_documents(&self, folder: &Folder, inventory: &Inventory) -> Result<()> {
        let number = self.position(folder.pointer)?.filter(|_| !folder.is_outbox);
        let names = number.map_or(Ok(Vec::new()), |number| (folder.in_use)(self, number))?;
        names.iter().try_for_each(|name| inventory.check_listed(&self.state_path(name)))
    }

    /// Returns the documents that are older than version `since` and unused from that version on.
    fn dead_documents(
        &self,
        folder: &Folder,
        since: u64,
        inventory: &mut Inventory,
    ) -> Result<Vec<Dead>> {
        let Some(time) = inventory.log.time_of(since).filter(|_| since > 0) else {
            return Ok(Vec::new());
        };
        let path = format!("_alluvium/{}/", folder.name);
        let is_old = older_in(&path, before(time, MARGIN));
        if !inventory.unneeded().any(&is_old) {
            return Ok(Vec::new());
        }
        for number in self.pointed_at_since(folder.pointer, since)? {
            for name in (folder.in_use)(self, number)? {
                inventory.spare(&self.state_path(&name));
            }
        }
        Ok(inventory.dead(is_old))
    }

    /// Returns the pointer's values at `since`, at the head, and at each restore in between. Any
    /// other value refers to a newer document, which builds on one of these.
    fn pointed_at_since(&self, pointer: &str, since: u64) -> Result<BTreeSet<i64>> {
        let then = self.at_version(since)?;
        let ends = [then.position(pointer)?, self.position(pointer)?];
        let mut numbers: BTreeSet<i64> = ends.into_iter().flatten().collect();
        if then.position(FENCE)? != self.position(FENCE)? {
            self.storage.read_entries(since + 1..self.next_version(), |_, lines| {
                let txns: Vec<_> = lines.into_iter().filter_map(|line| line.txn).collect();
                if txns.iter().any(|txn| txn.app_id == FENCE) {
                    let moves = txns.iter().filter(|txn| txn.app_id == pointer && txn.version >= 0);
                    numbers.extend(moves.map(|txn| txn.version));
                }
            })?;
        }
        Ok(numbers)
    }

    fn dead_sidecars(&self, oldest: u64, inventory: &mut Inventory) -> Result<Vec<Dead>> {
        let is_old = older_in(SIDECARS, before(Utc::now(), SIDECAR_MARGIN));
        if !inventory.unneeded().any(&is_old) {
            return Ok(Vec::new());
        }
        for version in inventory.log.checkpoints().split_off(&oldest) {
            // The kernel reads only one of a version's checkpoints, and each may have sidecars.
            let files = inventory.log.checkpoint_files().filter(|(of, _)| *of == version);
            if files.count() > 1 {
                return Ok(Vec::new());
            }
            self.storage.sidecars_at(version)?.iter().for_each(|path| inventory.spare(path));
        }
        Ok(inventory.dead(is_old))
    }

    /// Returns the names of a manifest and its ancestors, up to the first that is missing.
    pub(super) fn manifest_names(&self, number: i64) -> Result<Vec<String>> {
        #[derive(Deserialize)]
        struct Link {
            parent: Option<i64>,
        }
        let (mut next, mut names) = (Some(number), Vec::new());
        while let Some(name) = next.map(|number| format!("{}/{number}.json", MANIFESTS.folder)) {
            next = self.read_document::<Link>(&name)?.and_then(|link| link.parent);
            names.push(name);
        }
        Ok(names)
    }
}

fn is_in(file: &ObjectMeta, folder: &str) -> bool {
    file.location.as_ref().strip_prefix(folder).is_some_and(|name| !name.contains('/'))
}

fn older_in(folder: &str, time: DateTime<Utc>) -> impl Fn(&ObjectMeta) -> bool {
    move |file| is_in(file, folder) && file.last_modified < time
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
