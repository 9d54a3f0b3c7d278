//! Erases rows from a table, from its remembered changes and from its rejects, in one commit.

use std::sync::Arc;

use alluvium_model::error::Result;
use arrow::array::RecordBatch;
use arrow::datatypes::Fields;
use serde_json::json;

use crate::edit::{Commit, Edit, Operation, Outcome};
use crate::erased::{Erased, FOLDER, POINTER};
use crate::error::Refusal;
use crate::files::StoredFile;
use crate::ids::FENCE;
use crate::merge::forget::{forget, remembered_files};
use crate::merge::{ChangeOrigin, Shape};
use crate::purge::{Doom, Purge};
use crate::rejects::{self, Outbox, Rejects};
use crate::settings::TableSettings;
use crate::table::Table;
use crate::txn::Advance;

/// Where a table keeps rows.
#[derive(Clone, Copy)]
pub enum Holder {
    DataFiles,
    Remembered,
}

/// What is to be erased, as found in the table's head.
pub struct Erasure<'a> {
    pub erased: &'a Erased,
    pub doom: Doom<'a>,
    /// The ids of the rejects that go.
    pub rejects: Vec<String>,
    pub settings: &'a TableSettings,
    pub origin: ChangeOrigin,
}

impl Table {
    /// A table that is built to replace another has that one's.
    pub fn erased(&self) -> Result<Arc<Erased>> {
        if let Some(live) = self.replaces() {
            return self.open_other(live)?.erased();
        }
        let Some(number) = self.position(POINTER)? else { return Ok(Arc::default()) };
        let mut known = self.known_erased.lock();
        match known.as_ref().filter(|(of, _)| *of == number) {
            Some((_, erased)) => Ok(erased.clone()),
            None => {
                Ok(known.insert((number, Arc::new(self.read_numbered(FOLDER, number)?))).1.clone())
            }
        }
    }

    /// Passes these columns of all stored rows to `see`, those that a deletion vector hides too.
    pub fn visit(
        &self,
        holder: Holder,
        columns: &Fields,
        see: &mut dyn FnMut(RecordBatch) -> Result<()>,
    ) -> Result<()> {
        for file in self.files_in(holder)? {
            file.read_rows(columns, None)?.try_for_each(|rows| see(rows?))?;
        }
        Ok(())
    }

    pub fn count_doomed(&self, holder: Holder, doom: Doom) -> Result<u64> {
        doom.count_in(&self.files_in(holder)?)
    }

    /// Fails if the table's rules forbid it.
    pub fn check_erasable(&self) -> Result<()> {
        self.check_writable()?;
        match self.is_on("delta.appendOnly", &Default::default()) {
            true => Err(self.refusal(Refusal::AppendOnly)),
            false => Ok(()),
        }
    }

    /// Returns the numbers of rows and of remembered changes that have gone, or `None` if another
    /// writer has changed the schema or rejected a record meanwhile.
    pub fn erase(&mut self, erasure: Erasure, rejects: &mut Rejects) -> Result<Option<(u64, u64)>> {
        let Erasure { erased, doom, rejects: retired, settings, origin } = erasure;
        let keys = self.schema_state()?.layout.keys;
        let shape = Shape::new(settings, &origin, &keys, &self.columns())?;
        let guard = Advance::guard(rejects::POINTER, self.position(rejects::POINTER)?);
        let commit =
            self.deleting_commit(vec![self.stage_erased(erased)?, self.count_up(FENCE)?, guard]);
        let (outbox, mut purge, mut counts) =
            (Outbox { retired, ..Outbox::default() }, Purge::default(), (0, 0));
        let outcome =
            self.commit_with(commit, Some((rejects, &outbox)), &mut |table, commit| {
                let (mut edit, rows) = purge.edit(table, commit, doom)?;
                counts = (rows, forget(table, &shape, doom, &mut edit)?);
                Ok(Edit {
                    info: json!({"erased": rows, "summary": format!("erased {rows}")}),
                    ..edit
                })
            })?;
        Ok((outcome == Outcome::Committed).then_some(counts))
    }

    /// Takes rejects out of a router's own. Returns false if it has rejected others meanwhile.
    pub fn erase_rejects(&mut self, retired: Vec<String>, rejects: &mut Rejects) -> Result<bool> {
        let guard = Advance::guard(rejects::POINTER, self.position(rejects::POINTER)?);
        let (commit, outbox) =
            (self.deleting_commit(vec![guard]), Outbox { retired, ..Outbox::default() });
        let outcome = self.commit(commit, Some((rejects, &outbox)))?;
        rejects.publish(self).map(|()| outcome == Outcome::Committed)
    }

    /// Lets the records of an erased key in again. Returns false if it is not among the erased.
    pub fn readmit(&mut self, key: &[String]) -> Result<bool> {
        loop {
            self.refresh()?;
            let mut erased = Erased::clone(&*self.erased()?);
            if !erased.remove(key) {
                return Ok(false);
            }
            if self.commit_erased(&erased, "readmitted a key")? == Outcome::Committed {
                return Ok(true);
            }
        }
    }

    /// Keeps another table's erased keys out of this one too. Returns false if it cannot, because
    /// this one has had an erasure of its own before.
    pub fn inherit_erased(&mut self, theirs: &Erased) -> Result<bool> {
        loop {
            self.refresh()?;
            let own = self.erased()?;
            let Some(all) = own.joined(theirs) else { return Ok(false) };
            if all.key_count() == own.key_count() {
                return Ok(true);
            }
            let _: Outcome = self.commit_erased(&all, "inherited erased keys")?;
        }
    }

    fn commit_erased(&mut self, erased: &Erased, summary: &str) -> Result<Outcome> {
        let commit = Commit {
            advances: vec![self.stage_erased(erased)?, self.count_up(FENCE)?],
            info: json!({"summary": summary}),
            ..self.upkeep_commit(Operation::SetPositions)
        };
        self.commit(commit, None)
    }

    fn stage_erased(&self, erased: &Erased) -> Result<Advance> {
        let from = self.position(POINTER)?;
        Ok(Advance::new(POINTER, from, self.write_numbered(FOLDER, from, erased)?))
    }

    fn files_in(&self, holder: Holder) -> Result<Vec<StoredFile>> {
        match holder {
            Holder::DataFiles => self.files(),
            Holder::Remembered => remembered_files(self),
        }
    }
}
