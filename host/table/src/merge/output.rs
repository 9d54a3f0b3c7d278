//! The files that a merge writes: new rows, the change data feed, and for each file that loses rows
//! either a deletion vector or a copy of the rest.

use std::iter::repeat_n;
use std::sync::Arc;

use alluvium_model::error::Result;
use alluvium_model::rows::{select, with_column};
use arrow::array::{ArrayRef, RecordBatch};
use arrow::datatypes::Fields;

use super::{Check, Effects};
use crate::data_file::{DataFile, RowSet};
use crate::edit::{Commit, Edit};
use crate::feed::{ChangeType, FeedWriter};
use crate::files::StoredFile;
use crate::table::Table;
use crate::writer::Writer;

pub(super) struct Output<'a> {
    table: &'a Table,
    check: Check<'a>,
    data: Writer,
    feed: Option<FeedWriter>,
    /// `None` if the table has no deletion vectors.
    marked: Option<Vec<(DataFile, RowSet)>>,
    removes: Vec<Arc<DataFile>>,
    pub effects: Effects,
}

impl<'a> Output<'a> {
    /// A commit that only adds rows needs no `cdc` files: readers use its data files.
    pub fn new(table: &'a Table, commit: &Commit, check: Check<'a>, may_remove: bool) -> Self {
        Self {
            table,
            check,
            data: table.copying_writer(commit),
            feed: table.feed_writer(commit).filter(|_| may_remove),
            marked: table.marks_rows(&commit.properties).then(Vec::new),
            removes: Vec::new(),
            effects: Effects::default(),
        }
    }

    /// The hidden column with each row's id, if the table tracks rows.
    pub fn id_column(&self) -> Fields {
        self.table.with_tracking(&Fields::empty()).iter().take(1).cloned().collect()
    }

    /// Gives updated rows the ids of those that they replace.
    pub fn with_ids(&self, rows: RecordBatch, ids: Option<ArrayRef>) -> Result<RecordBatch> {
        match self.table.tracking().zip(ids) {
            Some((tracking, ids)) => Ok(with_column(&rows, &tracking.row_id, ids)?),
            None => Ok(rows),
        }
    }

    /// Takes the rows at these places out of the table.
    pub fn remove(
        &mut self,
        file: &StoredFile,
        places: impl IntoIterator<Item = u64>,
    ) -> Result<()> {
        let deleted = file.deleting(places)?;
        let left = match file.stored_row_count()?.saturating_sub(deleted.len()) {
            0 => file.counted_rows()?.saturating_sub(deleted.len()),
            left => left,
        };
        self.removes.push(file.entry.clone());
        self.data.spell_like(file)?;
        if let Some(feed) = &mut self.feed {
            feed.0.spell_like(file)?;
        }
        match &mut self.marked {
            _ if left == 0 => {}
            Some(marked) => marked
                .push((DataFile { data_change: true, ..DataFile::clone(&file.entry) }, deleted)),
            None => {
                let columns = self.table.with_tracking(self.data.columns());
                file.read_without(&columns, deleted)?
                    .try_for_each(|rows| self.data.write_rows(&rows?))?;
                self.effects.copied += left;
            }
        }
        Ok(())
    }

    /// Writes rows that are new or have changed.
    pub fn write(&mut self, rows: &RecordBatch, kind: ChangeType) -> Result<()> {
        self.write_each(rows, repeat_n(kind, rows.num_rows()))
    }

    pub fn write_each(
        &mut self,
        rows: &RecordBatch,
        kinds: impl Iterator<Item = ChangeType> + Clone,
    ) -> Result<()> {
        (self.check)(rows)?;
        self.data.write_rows(rows)?;
        self.note(rows, kinds)
    }

    pub fn note_all(&mut self, rows: &RecordBatch, kind: ChangeType) -> Result<()> {
        self.note(rows, repeat_n(kind, rows.num_rows()))
    }

    pub fn note(
        &mut self,
        rows: &RecordBatch,
        kinds: impl Iterator<Item = ChangeType> + Clone,
    ) -> Result<()> {
        let count = |wanted| kinds.clone().filter(|&kind| kind == wanted).count() as u64;
        let [inserted, updated, deleted] =
            [ChangeType::Insert, ChangeType::After, ChangeType::Delete].map(count);
        self.effects.add(Effects { inserted, updated, deleted, ..Effects::default() });
        let Some(feed) = &mut self.feed else { return Ok(()) };
        let id = self.table.tracking().map(|tracking| tracking.row_id.as_str());
        feed.write(&select(rows, |name, _| Some(name) != id)?, kinds)
    }

    pub fn finish(self) -> Result<(Edit, Effects)> {
        let feed = self.feed.map(|feed| feed.0.finish()).transpose()?.unwrap_or_default();
        let mut edit = Edit { feed, removes: self.removes, ..Edit::default() };
        self.table.mark(self.marked.unwrap_or_default(), &mut edit)?;
        Ok((Edit { adds: self.data.finish()?, ..edit }, self.effects))
    }
}
