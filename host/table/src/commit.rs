//! Commits data, positions, schema and rejects atomically, in one Delta log entry.

use alluvium_model::error::Result;
use bytes::Bytes;
use deltalake::kernel::Metadata;

use crate::data_file::DataFile;
use crate::edit::{Commit, Edit, Operation, Outcome};
use crate::error::Refusal;
use crate::fault;
use crate::ids::FENCE;
use crate::rejects::{Outbox, Rejects, Staged};
use crate::table::Table;
use crate::txn::Advance;
use crate::versions::{self, SchemaState};

/// The table state that a commit was planned against. If it changes, the commit is overtaken.
#[derive(PartialEq)]
struct Basis {
    version: Option<u64>,
    metadata: Option<Metadata>,
    state: Option<i64>,
    fence: Option<i64>,
}

impl Table {
    /// Commits on top of any concurrent commits, unless they changed what this one was planned
    /// against. The caller publishes the outbox afterwards.
    pub fn commit(
        &mut self,
        commit: Commit,
        rejects: Option<(&mut Rejects, &Outbox)>,
    ) -> Result<Outcome> {
        self.commit_with(commit, rejects, &mut |_, _| Ok(Edit::default()))
    }

    /// Like [`Table::commit`], and calls `edit` for each attempt, with the table's newest version.
    pub fn commit_with(
        &mut self,
        mut commit: Commit,
        mut rejects: Option<(&mut Rejects, &Outbox)>,
        edit: &mut dyn FnMut(&Self, &Commit) -> Result<Edit>,
    ) -> Result<Outcome> {
        let basis = self.basis(commit.operation)?;
        let metadata = self.next_metadata(&mut commit)?;
        if let Some(state) = commit.state.take() {
            let to = self.write_numbered(
                versions::FOLDER,
                basis.state,
                &SchemaState { parent: basis.state, ..state },
            )?;
            commit.advances.push(Advance { id: versions::POINTER.into(), from: basis.state, to });
        }
        loop {
            self.refresh()?;
            if !self.still_holds(&basis, &commit)? {
                self.discard(
                    commit.adds.iter().filter(|_| !commit.keeps_files).map(|file| &file.path),
                );
                return Ok(Outcome::Overtaken);
            }
            self.check_writable()?;
            let edit = match (self.version(), edit(self, &commit)) {
                (_, Ok(edit)) => edit,
                // Cleanup after a newer commit may have deleted what `edit` was reading.
                (version, Err(_)) if self.refresh().is_ok() && self.version() != version => {
                    continue;
                }
                (_, Err(error)) => return Err(error),
            };
            let removes_rows = commit.operation != Operation::Optimize
                && !(commit.removes.is_empty() && edit.removes.is_empty());
            if removes_rows && self.is_on("delta.appendOnly", &commit.properties) {
                return Err(self.storage.refusal(Refusal::AppendOnly));
            }
            let staged = match rejects.as_mut().filter(|(_, outbox)| !outbox.is_empty()) {
                Some((rejects, outbox)) => rejects.stage(self, metadata.id(), outbox)?,
                None => Staged::default(),
            };
            let entry = self.entry(&commit, &edit, &metadata, &staged.advances)?;
            fault::step(if rejects.is_some() { "commit" } else { "other-commit" });
            let added: Vec<&DataFile> = commit
                .adds
                .iter()
                .chain(&edit.adds)
                .chain(&edit.marked)
                .chain(&edit.feed)
                .collect();
            let landed = self.append_if_whole(&entry, &added)?;
            if landed == Some(true) {
                fault::step(if rejects.is_some() { "committed" } else { "other-committed" });
                self.keep_vectors(&edit.marked);
                self.checkpoint_if_due();
                return Ok(Outcome::Committed);
            }
            let own = edit.adds.iter().chain(commit.adds.iter().filter(|_| landed.is_none()));
            let own = own.chain(&edit.feed).filter(|_| !commit.keeps_files);
            self.discard(own.map(|file| &file.path).chain(&edit.other_files));
            staged.documents.iter().try_for_each(|name| self.delete_state(name))?;
            if landed.is_none() {
                return Ok(Outcome::Overtaken);
            }
        }
    }

    /// Appends the entry, and returns whether it won the version. Returns `None` if one of its
    /// files was deleted meanwhile, by another engine's vacuum or by ours on a full disk. That
    /// check is cheap enough only on a local disk.
    fn append_if_whole(&mut self, entry: &Bytes, added: &[&DataFile]) -> Result<Option<bool>> {
        let needs_lock = !added.is_empty();
        let _shared = needs_lock.then(|| self.storage.lock(std::fs::File::lock_shared));
        for file in added.iter().filter(|_| !alluvium_store::paths::is_url(&self.storage.path)) {
            let is_gone =
                |path: &std::path::PathBuf| !alluvium_store::paths::is_url(path) && !path.exists();
            if self.storage.paths_of(file)?.iter().any(is_gone) {
                return Ok(None);
            }
        }
        self.append_entry(entry).map(Some)
    }

    /// Catches up, and says whether a batch that was planned before can no longer be committed.
    pub fn refresh_outdates_plans(&mut self) -> Result<bool> {
        let basis = self.basis(Operation::Append)?;
        self.refresh()?;
        Ok(self.basis(Operation::Append)? != basis)
    }

    fn basis(&self, operation: Operation) -> Result<Basis> {
        Ok(Basis {
            version: self.version().filter(|_| operation == Operation::Rewrite),
            metadata: self.head.as_ref().map(|head| head.metadata.clone()),
            state: self.position(versions::POINTER)?,
            fence: self.position(FENCE)?,
        })
    }

    fn still_holds(&self, basis: &Basis, commit: &Commit) -> Result<bool> {
        for advance in &commit.advances {
            if self.position(&advance.id)? != advance.from {
                return Ok(false);
            }
        }
        for ceiling in &commit.ceilings {
            if self.position(&ceiling.id)? > Some(ceiling.most) {
                return Ok(false);
            }
        }
        Ok(&self.basis(commit.operation)? == basis)
    }
}
