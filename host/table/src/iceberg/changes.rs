//! The data files that a table has gained and lost since a snapshot.

use std::sync::Arc;

use ahash::AHashSet;
use alluvium_model::error::Result;
use indexmap::IndexMap;

use crate::data_file::DataFile;
use crate::table::Table;

/// Beyond this, a list of the table's files is the shorter way.
const MOST_ENTRIES: u64 = 1000;

#[derive(Default)]
pub struct Changes {
    /// By their absolute paths.
    pub added: IndexMap<String, Arc<DataFile>>,
    /// If the snapshot has one of these, it is gone, unless it is also added.
    pub removed: AHashSet<String>,
    /// Whether the files hold the same rows as before, as after a compaction.
    pub keeps_rows: bool,
}

impl Changes {
    /// Returns `None` if the log no longer has those versions, or they are too many.
    pub fn since(table: &Table, version: u64) -> Result<Option<Self>> {
        let versions = version + 1..table.next_version();
        let has_log = versions.is_empty() || table.storage.entry_size(versions.start)?.is_some();
        if !has_log || versions.end > versions.start + MOST_ENTRIES {
            return Ok(None);
        }
        let mut actions = Vec::new();
        table.storage.read_entries(versions, |_, lines| {
            let mut infos = lines.iter().filter_map(|line| line.commit_info.as_ref());
            // Other engines may add a file that the table has, with new statistics for example.
            let may_be_known = !infos.any(|info| info.get("alluvium").is_some());
            let (adds, removes): (Vec<_>, Vec<_>) =
                lines.into_iter().map(|line| (line.add, line.remove)).unzip();
            // A new deletion vector removes and adds one path, in either order.
            actions.extend(removes.into_iter().flatten().map(|file| (file, false, true)));
            actions.extend(adds.into_iter().flatten().map(|file| (file, true, may_be_known)));
        })?;
        let keeps_rows = actions.iter().all(|(file, ..)| !file.data_change);
        let mut changes = Self { keeps_rows, ..Self::default() };
        for (file, is_added, may_be_known) in actions {
            let path = absolute(table, &file)?;
            if changes.added.swap_remove(&path).is_none() && may_be_known {
                changes.removed.insert(path.clone());
            }
            if is_added {
                changes.added.insert(path, file.into());
            }
        }
        Ok(Some(changes))
    }

    /// Compares all of the table's files with the `known` paths.
    pub fn beside(table: &Table, known: AHashSet<String>) -> Result<Self> {
        let mut changes = Self { removed: known, ..Self::default() };
        for file in table.files()? {
            let path = absolute(table, &file.entry)?;
            if file.entry.deletion_vector.is_some() || !changes.removed.remove(&path) {
                changes.added.insert(path, file.entry);
            }
        }
        Ok(changes)
    }

    /// Whether a file of the snapshot has left the table. One that has come back is no change.
    pub fn takes_out(&mut self, path: &str) -> bool {
        let is_back = self.added.get(path).is_some_and(|file| file.deletion_vector.is_none());
        self.removed.remove(path) && !(is_back && self.added.swap_remove(path).is_some())
    }
}

fn absolute(table: &Table, file: &DataFile) -> Result<String> {
    Ok(table.storage.path_of(file)?.to_string_lossy().into())
}
