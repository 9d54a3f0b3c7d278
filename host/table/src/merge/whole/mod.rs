//! `table.delete_missing`: makes a keyed table agree with a whole snapshot, in bounded memory.
//!
//! The snapshot's rows and the table's are spread over buckets on disk by their keys, and each
//! bucket is compared in memory. Only a bit for each row is kept of that: whether a stored row goes,
//! and whether a snapshot's row is new. New rows are then written in the snapshot's order, and only
//! the files that lose a row change.

mod compare;

use std::sync::Arc;

use ahash::{AHashSet, RandomState};
use alluvium_model::change::{Changes, EFFECTIVE_FROM, Op};
use alluvium_model::error::Result;
use alluvium_model::rows::{byte_count, take, with_column};
use alluvium_model::schema::{Layout, conform};
use alluvium_values::Conversion;
use arrow::array::{
    ArrayRef, BooleanArray, BooleanBufferBuilder, RecordBatch, TimestampMicrosecondArray,
    UInt64Array, new_null_array,
};
use arrow::compute::filter_record_batch;
use arrow::datatypes::{DataType, Fields, Schema};
use compare::Comparison;

use super::incoming::logged;
use super::keys::{ChangeOrigin, Shape};
use super::output::Output;
use super::{Check, Effects};
use crate::changelog::Draft;
use crate::data_file::places_of;
use crate::edit::{Commit, Edit};
use crate::error::TableError;
use crate::feed::ChangeType;
use crate::files::{StoredFile, size_of_all};
use crate::settings::TableSettings;
use crate::spill::{Buckets, Spill};
use crate::table::Table;

/// The size of a bucket's rows, in which each row counts `ROW_BYTES` more for its place in a map.
const BUCKET_BYTES: usize = 64 << 20;
const ROW_BYTES: usize = 64;
/// About how much larger rows are in memory than in a data file, at the least.
const EXPANSION: usize = 4;
const IS_DELETE: &str = "__alluvium_is_delete";
/// A row's number in the snapshot, or in all of the table's files.
const NUMBER: &str = "__alluvium_number";
/// In a table that tracks rows, a stored row's id.
const ID: &str = "__alluvium_id";

/// A snapshot as far as it has been read.
#[derive(Default)]
pub struct Snapshot {
    spill: Spill,
    rows: usize,
    bytes: usize,
    /// The keys of the rejected records.
    held: Vec<RecordBatch>,
    /// The position of a rejected record whose key is not known, so that no key is sure to be missing.
    pub doubt: Option<String>,
}

/// All that applying a snapshot depends on, beside the table.
pub struct Application<'a> {
    pub name: &'a str,
    pub settings: &'a TableSettings,
    pub origin: &'a ChangeOrigin,
    pub layout: &'a Layout,
    pub check: Check<'a>,
}

struct Merge<'a> {
    shape: Shape,
    output: Output<'a>,
    changelog: Option<&'a mut Draft>,
    /// `None` if no key may be deleted for being missing.
    held: Option<AHashSet<Box<[u8]>>>,
    /// The snapshot's newest row, at whose time the versions of missing keys end.
    latest: Option<RecordBatch>,
    is_new: BooleanBufferBuilder,
    is_removed: BooleanBufferBuilder,
    current_rows: u64,
    missing_rows: u64,
}

impl Snapshot {
    pub fn add(&mut self, Changes { rows, ops, .. }: &Changes) -> Result<()> {
        let is_delete: BooleanArray = ops.iter().map(|op| !op.has_row()).collect();
        (self.rows, self.bytes) = (self.rows + rows.num_rows(), self.bytes + byte_count(rows));
        self.spill.push(&with_column(rows, IS_DELETE, Arc::new(is_delete))?).map(drop)
    }

    /// Keeps the stored rows of these keys.
    pub fn hold(&mut self, keys: RecordBatch) {
        self.held.push(keys);
    }

    /// Writes the files that make the table's head agree with the snapshot.
    pub fn edit(
        &self,
        table: &Table,
        commit: &Commit,
        Application { name, settings, origin, layout, check }: &Application,
        changelog: Option<&mut Draft>,
    ) -> Result<(Edit, Effects)> {
        let (files, now) = (table.files()?, chrono::Utc::now().timestamp_micros());
        let shape = Shape::new(settings, origin, &layout.keys, &commit.columns)?;
        let mut merge = Merge {
            held: self.doubt.is_none().then(|| self.held_keys(&shape)).transpose()?,
            shape,
            output: Output::new(table, commit, *check, !files.is_empty()),
            changelog,
            latest: None,
            is_new: BooleanBufferBuilder::new(self.rows),
            is_removed: BooleanBufferBuilder::new(0),
            current_rows: 0,
            missing_rows: 0,
        };
        let (count, hasher) = (self.bucket_count(&files), RandomState::new());
        let (mut new, mut stored) = (Buckets::new(count), Buckets::new(count));
        let id_column = merge.output.id_column();
        for piece in self.spill.pieces() {
            let (rows, is_delete) = merge.as_table_rows(&piece?, now)?;
            merge.note_latest(&rows)?;
            let no_ids =
                (!id_column.is_empty()).then(|| new_null_array(&DataType::Int64, rows.num_rows()));
            let rows = no_ids.map_or(Ok(rows.clone()), |ids| with_column(&rows, ID, ids))?;
            spread(&merge.shape, &rows, is_delete, &mut merge.is_new, &hasher, &mut new)?;
        }
        new.flush()?;
        let mut file_ends = Vec::new();
        let columns = merge.shape.columns.iter().chain(&id_column).cloned().collect();
        for file in &files {
            for rows in file.read(&columns)? {
                let mut rows = rows?;
                let ids = id_column.first().map(|_| rows.remove_column(rows.num_columns() - 1));
                // A snapshot without rows has no time of its own.
                if self.rows == 0 {
                    merge.note_latest(&merge.as_table_rows(&rows, now)?.0)?;
                }
                let none = Arc::new(BooleanArray::from(vec![false; rows.num_rows()]));
                let rows = ids.map_or(Ok(rows.clone()), |ids| with_column(&rows, ID, ids))?;
                spread(&merge.shape, &rows, none, &mut merge.is_removed, &hasher, &mut stored)?;
            }
            file_ends.push(merge.is_removed.len());
        }
        stored.flush()?;
        for bucket in 0..count {
            Comparison::of(&merge, stored.read(bucket)?, new.read(bucket)?)?
                .map_or(Ok(()), |comparison| comparison.apply(&mut merge))?;
        }
        drop((new, stored));
        let (missing, rows) = (merge.missing_rows, merge.current_rows);
        if !settings.max_deleted.unwrap_or_default().allows(missing, rows) {
            let edit = merge.output.finish()?.0;
            table.discard(edit.adds.iter().chain(&edit.feed).map(|file| &file.path));
            let (name, limit) =
                (name.to_string(), settings.max_deleted.unwrap_or_default().to_string());
            return Err(TableError::DeletesTooMuch { name, missing, rows, limit }.into());
        }
        merge.remove(&files, &file_ends)?;
        merge.write_new(&self.spill, now)?;
        let (mut edit, effects) = merge.output.finish()?;
        if edit.removes.is_empty() {
            table.discard(std::mem::take(&mut edit.feed).iter().map(|file| &file.path));
        }
        Ok((edit, effects))
    }

    /// The columns of the changes that [`Self::edit`] gives to a changelog.
    pub fn logged_columns(commit: &Commit, application: &Application) -> Result<Fields> {
        let Application { settings, origin, layout, .. } = application;
        let shape = Shape::new(settings, origin, &layout.keys, &commit.columns)?;
        let none = RecordBatch::new_empty(Schema::new(shape.columns.clone()).into());
        Ok(logged(&shape, &none, &[], &[])?.schema_ref().fields().clone())
    }

    fn held_keys(&self, shape: &Shape) -> Result<AHashSet<Box<[u8]>>> {
        let mut held = AHashSet::new();
        for rows in &self.held {
            let keys = conform(rows, &shape.keys.fields, Conversion::SameKind)?.rows;
            let keys = shape.keys.encode(&keys)?;
            held.extend((0..rows.num_rows()).map(|row| keys.get(row).into()));
        }
        Ok(held)
    }

    fn bucket_count(&self, files: &[StoredFile]) -> usize {
        let each = self.bytes / self.rows.max(1) + ROW_BYTES;
        let stored: u64 = files.iter().filter_map(|file| file.entry.row_count()).sum();
        let stored = (stored as usize * each).max(size_of_all(files) as usize * EXPANSION);
        (self.rows * each + stored) / BUCKET_BYTES + 1
    }
}

/// Numbers the rows, gives each a bit, and adds them to the buckets of their keys.
fn spread(
    shape: &Shape,
    rows: &RecordBatch,
    is_delete: ArrayRef,
    bits: &mut BooleanBufferBuilder,
    hasher: &RandomState,
    buckets: &mut Buckets,
) -> Result<()> {
    let numbers = UInt64Array::from_iter_values((bits.len() as u64..).take(rows.num_rows()));
    bits.append_n(rows.num_rows(), false);
    let keys = shape.keys.encode(rows)?;
    let rows = with_column(&with_column(rows, IS_DELETE, is_delete)?, NUMBER, Arc::new(numbers))?;
    buckets.add(rows, |row| hasher.hash_one(keys.get(row)))
}

impl Merge<'_> {
    /// Gives a piece of the snapshot the table's columns. Also returns which rows are deletes.
    fn as_table_rows(&self, piece: &RecordBatch, now: i64) -> Result<(RecordBatch, ArrayRef)> {
        let is_delete = piece.column(piece.num_columns() - 1).clone();
        let mut rows = conform(piece, &self.shape.columns, Conversion::SameKind)?.rows;
        if self.shape.keeps_history && !self.shape.is_ordered {
            let times = TimestampMicrosecondArray::from_value(now, rows.num_rows());
            rows = with_column(&rows, EFFECTIVE_FROM, Arc::new(times.with_timezone("UTC")))?;
        }
        Ok((rows, is_delete))
    }

    fn note_latest(&mut self, rows: &RecordBatch) -> Result<()> {
        let positions = self.shape.position.encode(rows)?;
        let known = self.latest.as_ref().map(|row| self.shape.position.encode(row)).transpose()?;
        let latest = (0..rows.num_rows()).max_by_key(|&row| positions.get(row));
        let is_later = |&row: &usize| known.is_none_or(|known| known.get(0) < positions.get(row));
        if let Some(row) = latest.filter(is_later) {
            self.latest = Some(take(rows, [row])?);
        }
        Ok(())
    }

    /// `ends` say where each file's bits end.
    fn remove(&mut self, files: &[StoredFile], ends: &[usize]) -> Result<()> {
        let is_removed = self.is_removed.finish();
        for (index, (file, &end)) in files.iter().zip(ends).enumerate() {
            let start = index.checked_sub(1).map_or(0, |before| ends[before]);
            let lost = is_removed.slice(start, end - start);
            if lost.count_set_bits() > 0 {
                let lost = lost.set_indices().map(|row| row as u64);
                self.output.remove(file, places_of(lost, &*file.deleted_rows()?))?;
            }
        }
        Ok(())
    }

    fn write_new(&mut self, snapshot: &Spill, now: i64) -> Result<()> {
        let (is_new, mut next) = (self.is_new.finish(), 0);
        for piece in snapshot.pieces() {
            let (rows, _) = self.as_table_rows(&piece?, now)?;
            let is_new = BooleanArray::from(is_new.slice(next, rows.num_rows()));
            next += rows.num_rows();
            let rows = filter_record_batch(&rows, &is_new)?;
            self.output.write(&rows, ChangeType::Insert)?;
            self.log(&rows, Op::Insert)?;
        }
        Ok(())
    }

    fn log(&mut self, rows: &RecordBatch, op: Op) -> Result<()> {
        let Some(changelog) = self.changelog.as_mut().filter(|_| rows.num_rows() > 0) else {
            return Ok(());
        };
        changelog.write(&logged(&self.shape, rows, &vec![op; rows.num_rows()], &[])?)
    }
}
