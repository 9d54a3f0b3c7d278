//! Makes an earlier version the newest, in one commit. The versions between stay in the history.

use std::collections::{BTreeSet, HashSet};

use alluvium_model::error::{Error, Result};
use arrow::datatypes::Fields;
use serde::Serialize;

use super::VACUUMED_TO;
use crate::data_file::DataFile;
use crate::edit::{Commit, Edit, Operation, Outcome};
use crate::error::Refusal;
use crate::files::StoredFile;
use crate::ids::{FENCE, MANIFESTS, is_of_a_source};
use crate::mapping::Mapping;
use crate::merge::remembered;
use crate::rejects::{self, Outbox, Rejects};
use crate::table::Table;
use crate::versions::{self, SchemaState};

/// Limits the attempts, because a rewind starts again whenever a writer rejects a record.
const MAX_ROUNDS: usize = 20;

#[derive(Clone, Copy, Debug, Default, Serialize)]
pub struct Restored {
    pub restored_version: u64,
    pub rewound: bool,
    pub files_restored: usize,
    pub files_dropped: usize,
}

impl Table {
    /// Restores `version`. With `rewind`, the source positions and the rejects are restored too.
    pub fn restore(
        &mut self,
        version: u64,
        mut rewind: Option<&mut Rejects>,
        may_undo_erasure: bool,
    ) -> Result<Restored> {
        let then = self.at_version(version)?;
        let (files, rewound) = (then.files()?, rewind.is_some());
        let mut state = Vec::new();
        if let Some(number) = then.position(remembered::POINTER)? {
            state.extend(remembered::names_in_use(self, number)?);
        }
        if let Some(number) = then.position(MANIFESTS.pointer)?.filter(|_| rewound) {
            state.extend(self.manifest_names(number)?);
        }
        let mut done = Restored { restored_version: version, rewound, ..Restored::default() };
        let expired = self.expired_checkpoint(&self.storage.list_log()?)?;
        for _ in 0..MAX_ROUNDS {
            self.refresh()?;
            self.check_restorable(&then, &state)?;
            let undoes_erasure = then.erased()?.erasures < self.erased()?.erasures;
            if undoes_erasure && !may_undo_erasure {
                let problem = "it has rows that were erased since. Choose a later version, or add --undo-erase".into();
                return Err(self.refusal(Refusal::CannotRestore { version, problem }));
            }
            if !rewound && self.was_rewound_past(version)? {
                return Err(self.storage.refusal(Refusal::RewoundMeanwhile));
            }
            let mut checked = HashSet::new();
            let mut commit = Commit {
                state: self.restored_state(&then)?,
                keeps_files: true,
                columns: self.restored_columns(&then),
                ..then.upkeep_commit(Operation::Restore)
            };
            let mut outbox = Outbox::default();
            if let Some(rejects) = &mut rewind {
                outbox = rejects.changes_back_to(self, &then)?;
                commit
                    .advances
                    .push(self.advance(rejects::POINTER, self.position(rejects::POINTER)?)?);
            }
            let rejects = rewind.as_deref_mut().map(|rejects| (rejects, &outbox));
            let outcome = self.commit_with(commit, rejects, &mut |table, _| {
                let mut edit = table.files_back_to(&files, version, &mut checked)?;
                table.check_not_being_cleaned(
                    &then,
                    MANIFESTS.pointer,
                    expired.filter(|_| rewound),
                )?;
                table.check_not_being_cleaned(
                    &then,
                    remembered::POINTER,
                    table.position(VACUUMED_TO)?.map(i64::cast_unsigned).max(expired),
                )?;
                let ids: BTreeSet<String> =
                    table.position_ids()?.into_iter().chain(then.position_ids()?).collect();
                let goes_back = |id: &&String| {
                    *id == remembered::POINTER
                        || rewound && is_of_a_source(id)
                        || undoes_erasure && *id == crate::erased::POINTER
                };
                for id in ids.iter().filter(goes_back) {
                    edit.advances.push(table.advance(id, then.position(id)?)?);
                }
                edit.advances.push(table.count_up(FENCE)?);
                (done.files_restored, done.files_dropped) = (edit.adds.len(), edit.removes.len());
                Ok(Edit { info: serde_json::json!(done), ..edit })
            })?;
            if outcome == Outcome::Committed {
                rewind.map_or(Ok(()), |rejects| rejects.publish(self))?;
                return self.unblock().map(|()| done);
            }
        }
        Err(self.storage.refusal(Refusal::KeepsChanging))
    }

    /// Whether a rewind has since taken the positions back to before `version`. Its rows would then
    /// be ingested a second time, unless its positions and rejects are restored with them.
    pub fn was_rewound_past(&self, version: u64) -> Result<bool> {
        let entries = self.storage.list_log()?.entries;
        let since = entries.iter().map(|&(later, _)| later).filter(|&later| later > version);
        let mut was_rewound = false;
        if self.position(FENCE)?.is_some() {
            self.storage.read_entries(since, |_, lines| {
                for info in lines.iter().filter_map(|line| line.commit_info.as_ref()) {
                    let ours = &info["alluvium"];
                    let goes_past =
                        ours["restored_version"].as_u64().is_some_and(|to| to < version);
                    was_rewound |= ours["rewound"] == true && goes_past;
                }
            })?;
        }
        Ok(was_rewound)
    }

    /// Refuses if `then` needs a document that only versions before `boundary` use, because cleanup
    /// may delete it at any moment.
    fn check_not_being_cleaned(
        &self,
        then: &Self,
        pointer: &str,
        boundary: Option<u64>,
    ) -> Result<()> {
        let (wanted, Some(boundary)) =
            (then.position(pointer)?, boundary.filter(|_| boundary > then.version()))
        else {
            return Ok(());
        };
        if wanted.is_none()
            || wanted == self.position(pointer)?
            || wanted == self.at_version(boundary)?.position(pointer)?
        {
            return Ok(());
        }
        Err(self.storage.refusal(Refusal::StateExpired { boundary }))
    }

    fn check_restorable(&self, then: &Self, state: &[String]) -> Result<()> {
        self.check_writable()?;
        then.check_writable()?;
        let refuse = |problem: String| {
            Err(self
                .storage
                .refusal(Refusal::CannotRestore { version: then.version().unwrap_or(0), problem }))
        };
        let none = Default::default();
        if ![Mapping::None, self.mapping(&none)].contains(&then.mapping(&none)) {
            return refuse("its files need the column mapping that the table had then".into());
        }
        let known = then.constraints().checks;
        if let Some(check) = self
            .constraints()
            .checks
            .iter()
            .find(|check| check.is_property && !known.contains(check))
        {
            return refuse(format!(
                "its rows were never held to {}. Drop that first, with the engine that added it",
                check.name
            ));
        }
        for name in state {
            if self.storage.stores.head(&self.state_path(name))?.is_none() {
                return refuse(format!(
                    "_alluvium/{name} has been cleaned away. Choose a later version"
                ));
            }
        }
        Ok(())
    }

    /// If column mapping was turned on since, the old files have the columns under their own names.
    fn restored_columns(&self, then: &Self) -> Fields {
        let (none, columns) = (Default::default(), then.columns());
        match self.mapping(&none) {
            Mapping::None => columns,
            _ => self.mapper_of(&columns, self.highest_column_id(&none)).map(&columns),
        }
    }

    /// Returns the schema state to restore, if it differs. It becomes a new schema version if users
    /// can see the difference.
    fn restored_state(&self, then: &Self) -> Result<Option<SchemaState>> {
        if self.position(versions::POINTER)? == then.position(versions::POINTER)? {
            return Ok(None);
        }
        let (now, old) = (self.schema_state()?, then.schema_state()?);
        if (&now.columns, &now.dropped, &now.layout) == (&old.columns, &old.dropped, &old.layout) {
            return Ok(Some(SchemaState {
                version: now.version,
                created_at: now.created_at,
                reason: now.reason,
                ..old
            }));
        }
        let reason = format!("restored table version {}", then.version().unwrap_or(0));
        self.new_version(SchemaState { version: now.version, ..old }, reason).map(Some)
    }

    /// Returns the edit that makes `wanted` the table's files. `checked` caches the paths that are
    /// known to exist, across attempts.
    fn files_back_to(
        &self,
        wanted: &[StoredFile],
        version: u64,
        checked: &mut HashSet<String>,
    ) -> Result<Edit> {
        let live = self.files()?;
        let lacking = |files: &[StoredFile], others: &[StoredFile]| -> Vec<StoredFile> {
            let others: HashSet<_> = others.iter().map(|file| file.entry.identity()).collect();
            files.iter().filter(|file| !others.contains(&file.entry.identity())).cloned().collect()
        };
        let gone = lacking(wanted, &live);
        let vacuumed = || -> Error { self.storage.refusal(Refusal::Vacuumed { version }) };
        // A running vacuum may be about to delete files that still exist, so check what it keeps.
        let kept_version =
            self.position(VACUUMED_TO)?.map(i64::cast_unsigned).filter(|&kept| kept > version);
        if let Some(kept_version) = kept_version.filter(|_| !gone.is_empty()) {
            let kept = self.files_at(kept_version)?;
            let paths = |files: &[StoredFile]| -> Result<HashSet<_>> {
                let paths = files.iter().map(|file| self.storage.paths_of(&file.entry));
                Ok(paths.collect::<Result<Vec<_>>>()?.into_iter().flatten().collect())
            };
            if !paths(&gone)?.is_subset(&paths(&[kept, live.clone()].concat())?) {
                return Err(vacuumed());
            }
        }
        for file in &gone {
            if !checked.contains(&file.entry.path)
                && (!file.exists()? || file.deleted_rows().is_err())
            {
                return Err(vacuumed());
            }
            checked.insert(file.entry.path.clone());
        }
        Ok(Edit {
            adds: gone
                .iter()
                .map(|file| DataFile { data_change: true, ..DataFile::clone(&file.entry) })
                .collect(),
            removes: lacking(&live, wanted).into_iter().map(|file| file.entry).collect(),
            ..Edit::default()
        })
    }
}
