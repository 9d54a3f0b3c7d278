//! Writes the remembered changes, with which later batches are compared.

use std::sync::Arc;

use alluvium_model::change::{CHANGED_AT, SEQUENCE};
use alluvium_model::error::Result;
use alluvium_model::rows::{column_of, columns_of, rows_of, take};
use arrow::array::{Array, AsArray, BooleanArray, Int64Array, RecordBatch, StringArray};
use arrow::datatypes::{Fields, Int64Type, TimestampMicrosecondType};

use super::keys::Shape;
use super::partitions;
use super::pool::Pool;
use super::remembered::{
    FOLDER, Listed, POINTER, PRESENT, ROLE, ROLES, Remembered, Role, SINCE, UNAVAILABLE, number_at,
    stored_list,
};
use crate::edit::Edit;
use crate::table::Table;
use crate::txn::Advance;

/// A search may open every file, so the newest are compacted once there are this many small ones.
const MAX_FILES: usize = 16;

const FULL_FILE_BYTES: u64 = 64 << 20;

impl Remembered {
    /// Writes these rows of the pool, its truncations and the keys' newest `messages`, and adds the
    /// pointer to them to `edit`.
    pub fn extend(
        mut self,
        table: &Table,
        shape: &Shape,
        pool: &Pool,
        rows: &[(usize, Role)],
        messages: Option<RecordBatch>,
        edit: &mut Edit,
    ) -> Result<()> {
        let has_truncations = self.add_truncations(shape, pool);
        let messages = messages.filter(|messages| messages.num_rows() > 0);
        if rows.is_empty() && messages.is_none() && !has_truncations && !self.has_changed {
            return Ok(());
        }
        let (now, expiry) = (chrono::Utc::now().timestamp_millis(), self.expiry);
        if !rows.is_empty() {
            let batches = rows.chunks(8192).map(|rows| new_rows(shape, pool, rows, now));
            let lasts = |rows: &RecordBatch, row| {
                Role::unless_expired(rows, row, expiry).map(|role| !role.expires())
            };
            let columns = shape.with_physical_names(Self::with_own_columns(&shape.columns));
            append(table, &mut self.listing.files, &columns, batches, lasts, edit)?;
        }
        if let Some(messages) = messages {
            let lasts =
                |rows: &RecordBatch, row| (number_at(rows, SINCE, row)? > expiry).then_some(false);
            let (files, columns) =
                (&mut self.listing.messages, shape.with_physical_names(partitions::columns(shape)));
            append(table, files, &columns, std::iter::once(Ok(messages)), lasts, edit)?;
        }
        let to =
            table.write_numbered_as(self.listing.format(), FOLDER, self.number, &self.listing)?;
        edit.other_files.push(format!("_alluvium/{FOLDER}/{to}.json"));
        edit.advances.push(Advance { id: POINTER.into(), from: self.number, to });
        Ok(())
    }

    fn add_truncations(&mut self, shape: &Shape, pool: &Pool) -> bool {
        let (Some(sequences), Some(times)) =
            (column_of(&pool.rows, SEQUENCE), column_of(&pool.rows, CHANGED_AT))
        else {
            return false;
        };
        let (all, before) = (&mut self.listing.truncations, pool.first_incoming);
        let known = all.len();
        for row in (before..pool.keys.len()).filter(|&row| pool.origins[row].is_truncation()) {
            let times = times
                .as_primitive_opt::<TimestampMicrosecondType>()
                .filter(|times| times.is_valid(row));
            all.extend(
                alluvium_values::render(sequences, row)
                    .map(|sequence| (sequence, times.map(|times| times.value(row)))),
            );
        }
        let has_grown = all.len() > known;
        // Outside `scd2`, only the newest truncation by log position and the newest by time matter.
        if !shape.keeps_history {
            let (last, latest) =
                (all.iter().max().cloned(), all.iter().max_by_key(|(_, time)| *time).cloned());
            *all = last.into_iter().chain(latest).collect();
        }
        all.sort();
        all.dedup();
        has_grown
    }
}

/// Writes `batches` to new files of a list, together with the list's newest small files. `lasts`
/// says of a row whether it never expires, or is `None` if it has expired.
fn append(
    table: &Table,
    files: &mut Vec<Listed>,
    columns: &Fields,
    batches: impl Iterator<Item = Result<RecordBatch>>,
    lasts: impl Fn(&RecordBatch, usize) -> Option<bool>,
    edit: &mut Edit,
) -> Result<()> {
    let joined = files_to_join(files).into_iter().map(|it| table.stored(it.file).read(columns));
    let joined = joined.collect::<Result<Vec<_>>>()?;
    let mut writer = table.writer(columns, &[], &Default::default()).under("_alluvium/remembered/");
    let (mut newest, mut latest) = (Some(chrono::Utc::now().timestamp_millis()), None);
    for rows in joined.into_iter().flatten().chain(batches) {
        let rows = rows?;
        let lasting = (0..rows.num_rows()).map(|row| lasts(&rows, row));
        let live: BooleanArray = lasting
            .inspect(|lasts| _ = newest.take_if(|_| *lasts == Some(true)))
            .map(|lasts| lasts.is_some())
            .collect();
        let timestamps = rows.column_by_name(partitions::TIMESTAMP);
        latest = latest
            .max(timestamps.and_then(|it| arrow::compute::max(it.as_primitive::<Int64Type>())));
        writer.write_rows(&arrow::compute::filter_record_batch(&rows, &live)?)?;
    }
    for file in writer.finish()? {
        edit.other_files.push(file.path.clone());
        files.push(Listed { file, newest, latest });
    }
    Ok(())
}

/// Takes the newest files out of the list for compaction, stopping at one that is full or far
/// larger than those taken so far.
fn files_to_join(files: &mut Vec<Listed>) -> Vec<Listed> {
    let size = |listed: &Listed| listed.file.size.unwrap_or(0);
    let (mut first, mut bytes) = (files.len(), 0);
    if files.iter().filter(|listed| size(listed) < FULL_FILE_BYTES).count() >= MAX_FILES {
        while let Some(next) = files[..first].last().map(size)
            && next < FULL_FILE_BYTES
            && (files.len() - first < 2 || next <= 2 * bytes)
        {
            (first, bytes) = (first - 1, bytes + next);
        }
    }
    files.split_off(first)
}

/// Builds the rows to remember. A delete keeps only its key, ordering and time columns, so that
/// deleted values are not retained.
fn new_rows(shape: &Shape, pool: &Pool, chosen: &[(usize, Role)], now: i64) -> Result<RecordBatch> {
    let rows = take(&pool.rows, chosen.iter().map(|&(row, _)| row))?;
    let is_delete: BooleanArray = chosen.iter().map(|(_, role)| role.is_delete()).collect();
    let placing = shape.placing(&[&shape.time]);
    let mut columns = Vec::new();
    for (name, column) in columns_of(&rows) {
        let is_kept = placing.find(name).is_some();
        columns.push((
            name,
            if is_kept { column } else { arrow::compute::nullif(&column, &is_delete)? },
        ));
    }
    let role = |&(_, role): &(usize, Role)| {
        ROLES.iter().find(|(known, _)| *known == role).map(|&(_, name)| name)
    };
    let unavailable = |(row, _): &(usize, Role)| stored_list(shape, pool.unavailable.get(row)?);
    columns.push((ROLE, Arc::new(chosen.iter().map(role).collect::<StringArray>())));
    columns.push((SINCE, Arc::new(Int64Array::from_value(now, chosen.len()))));
    columns.push((UNAVAILABLE, Arc::new(chosen.iter().map(unavailable).collect::<StringArray>())));
    let mut lists = ahash::AHashMap::new();
    let present = |(row, _): &(usize, Role)| {
        let names = pool.present.get(row)?;
        lists.entry(names.as_ptr()).or_insert_with(|| stored_list(shape, names)).clone()
    };
    columns.push((PRESENT, Arc::new(chosen.iter().map(present).collect::<StringArray>())));
    Ok(rows_of(columns, chosen.len())?)
}
