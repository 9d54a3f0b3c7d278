//! Takes rows out of a table's files for good: a file that has one is written again without it,
//! even if a deletion vector hides it already.

use std::collections::HashMap;
use std::iter::repeat_n;

use alluvium_model::error::Result;
use alluvium_model::rows::select;
use arrow::array::RecordBatch;
use arrow::datatypes::Fields;

use crate::data_file::{DataFile, DeletionVector};
use crate::edit::{Commit, Edit, Operation, Outcome};
use crate::error::Refusal;
use crate::feed::ChangeType;
use crate::files::StoredFile;
use crate::table::Table;
use crate::txn::Advance;

const MAX_ROUNDS: usize = 20;

/// Says which rows go.
#[derive(Clone, Copy)]
pub struct Doom<'a> {
    /// The columns that `rows` needs.
    pub columns: &'a Fields,
    /// Gives the ascending indices of the rows.
    pub rows: &'a dyn Fn(&RecordBatch) -> Result<Vec<usize>>,
}

/// What has been found out about each file, so that an attempt to commit reads only new ones.
#[derive(Default)]
pub(crate) struct Purge(HashMap<(String, Option<DeletionVector>), Option<Rewritten>>);

struct Rewritten {
    files: Vec<DataFile>,
    feed: Vec<DataFile>,
    rows_gone: u64,
}

impl Doom<'_> {
    /// The places in the file of the rows that go, deleted ones too.
    pub(crate) fn places_in(self, file: &StoredFile) -> Result<Vec<usize>> {
        let (mut places, mut first) = (Vec::new(), 0);
        for rows in file.read_rows(self.columns, None)? {
            let rows = rows?;
            places.extend((self.rows)(&rows)?.into_iter().map(|row| first + row));
            first += rows.num_rows();
        }
        Ok(places)
    }

    /// How many of the rows that readers see in these files go.
    pub(crate) fn count_in(self, files: &[StoredFile]) -> Result<u64> {
        files.iter().try_fold(0, |count, file| {
            Ok(count + unhidden(file, &self.places_in(file)?)?.len() as u64)
        })
    }
}

impl Purge {
    /// Returns the edit for the table's head, and how many rows it deletes.
    pub fn edit(&mut self, table: &Table, commit: &Commit, doom: Doom) -> Result<(Edit, u64)> {
        let (mut edit, mut count) = (Edit::default(), 0);
        for file in table.files()? {
            let identity = (file.entry.path.clone(), file.entry.deletion_vector.clone());
            if !self.0.contains_key(&identity) {
                let places = doom.places_in(&file)?;
                let copy =
                    (!places.is_empty()).then(|| copy_without(table, commit, &file, &places));
                self.0.insert(identity.clone(), copy.transpose()?);
            }
            if let Some(Rewritten { files, feed, rows_gone }) = &self.0[&identity] {
                edit.adds.extend_from_slice(files);
                edit.feed.extend_from_slice(feed);
                edit.removes.push(file.entry);
                count += rows_gone;
            }
        }
        Ok((edit, count))
    }
}

impl Table {
    /// Commits the deletion of the rows, if there are any, and returns their number.
    pub fn purge(&mut self, doom: Doom) -> Result<u64> {
        for _ in 0..MAX_ROUNDS {
            self.refresh()?;
            let (commit, mut purge) = (self.deleting_commit(Vec::new()), Purge::default());
            let (edit, mut count) = purge.edit(self, &commit, doom)?;
            let edit_anew = &mut |table: &Self, commit: &Commit| {
                let edit;
                (edit, count) = purge.edit(table, commit, doom)?;
                Ok(Edit {
                    info: serde_json::json!({"summary": format!("deleted {count}")}),
                    ..edit
                })
            };
            if edit.removes.is_empty()
                || self.commit_with(commit, None, edit_anew)? == Outcome::Committed
            {
                return Ok(count);
            }
        }
        Err(self.refusal(Refusal::KeepsChanging))
    }

    /// A [`Purge`] uses its files in every attempt.
    pub(crate) fn deleting_commit(&self, advances: Vec<Advance>) -> Commit {
        Commit { advances, keeps_files: true, ..self.upkeep_commit(Operation::Delete) }
    }
}

fn copy_without(
    table: &Table,
    commit: &Commit,
    file: &StoredFile,
    places: &[usize],
) -> Result<Rewritten> {
    let (mut data, mut feed) = (table.copying_writer(commit), table.feed_writer(commit));
    data.spell_like(file)?;
    let columns = table.with_tracking(data.columns());
    for rows in file.read_without(&columns, file.deleting(places.iter().map(|&it| it as u64))?)? {
        data.write_rows(&rows?)?;
    }
    let seen = unhidden(file, places)?;
    if let Some(feed) = feed.as_mut().filter(|_| !seen.is_empty()) {
        feed.0.spell_like(file)?;
        for rows in file.read_rows(&commit.columns, Some(seen.clone()))? {
            let rows = select(&rows?, |name, _| commit.columns.find(name).is_some())?;
            feed.write(&rows, repeat_n(ChangeType::Delete, rows.num_rows()))?;
        }
    }
    let feed = feed.map(|feed| feed.0.finish()).transpose()?.unwrap_or_default();
    Ok(Rewritten { files: data.finish()?, feed, rows_gone: seen.len() as u64 })
}

/// Those of the places that no deletion vector hides.
fn unhidden(file: &StoredFile, places: &[usize]) -> Result<Vec<usize>> {
    let hidden = file.deleted_rows()?;
    Ok(places.iter().copied().filter(|&place| !hidden.contains(place as u64)).collect())
}
