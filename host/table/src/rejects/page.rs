//! Counts, pages and expires rejects by their narrow columns, without reading the records.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BinaryHeap};

use alluvium_model::error::Result;
use arrow::array::{AsArray, RecordBatch};
use arrow::datatypes::{Fields, Int64Type, TimestampMicrosecondType};
use chrono::{DateTime, Utc};

use super::rows::{self, StoredReject};
use super::{Rejects, retired};
use crate::files::StoredFile;
use crate::purge::Doom;
use crate::table::Table;

/// The main table's version that rejected it, its file's index, and its place in that file.
type Place = (i64, usize, usize);

impl Rejects {
    pub fn count(&mut self, main: &Table) -> Result<usize> {
        Ok(self.page(main, 0, 0)?.0)
    }

    /// Returns how many rejects `main` has, and those on one page, newest first.
    pub fn page(
        &mut self,
        main: &Table,
        offset: usize,
        limit: usize,
    ) -> Result<(usize, Vec<StoredReject>)> {
        self.table.refresh()?;
        let (files, table_id) = (self.table.files()?, main.id().unwrap_or_default());
        let (mut total, mut newest) = (0, BinaryHeap::new());
        visit(&files, main, |place| {
            total += 1;
            newest.push(Reverse(place));
            if newest.len() > offset + limit {
                newest.pop();
            }
        })?;
        let mut by_file: BTreeMap<usize, Vec<Place>> = BTreeMap::new();
        for Reverse(place) in newest.into_sorted_vec().into_iter().skip(offset) {
            by_file.entry(place.1).or_default().push(place);
        }
        let mut found = Vec::new();
        for (file, mut places) in by_file {
            places.sort_by_key(|place| place.2);
            let wanted = Some(places.iter().map(|place| place.2).collect());
            let mut places = places.into_iter();
            for batch in files[file].read_rows(&self.table.columns(), wanted)? {
                found.extend(rows::decode(&batch?, table_id)?.into_iter().zip(places.by_ref()));
            }
        }
        found.sort_by_key(|(_, place)| Reverse(*place));
        Ok((total, found.into_iter().map(|(reject, _)| reject).collect()))
    }

    /// Deletes the rejects of `main` from before this time, and returns their number.
    pub fn expire(&mut self, main: &Table, before: DateTime<Utc>) -> Result<u64> {
        let is_due = |rows: &RecordBatch| {
            let times = rows.column(0).as_primitive::<TimestampMicrosecondType>();
            let is_old = |row: usize| times.value(row) < before.timestamp_micros();
            let is_ours = |row| Some(rows.column(1).as_string::<i32>().value(row)) == main.id();
            Ok((0..rows.num_rows()).filter(|&row| is_old(row) && is_ours(row)).collect())
        };
        self.table.purge(Doom { columns: &only(&["rejected_at", "table_id"]), rows: &is_due })
    }
}

fn visit(files: &[StoredFile], main: &Table, mut see: impl FnMut(Place)) -> Result<()> {
    let retired = retired::ids(main)?;
    let names = ["table_id", "table_version", "id"];
    let columns = only(&names[..if retired.is_empty() { 2 } else { 3 }]);
    for (index, file) in files.iter().enumerate() {
        let (hidden, mut places) = (file.deleted_rows()?, 0..);
        for rows in file.read_rows(&columns, None)? {
            let rows = rows?;
            let text = |column: usize, row| rows.column(column).as_string::<i32>().value(row);
            let versions = rows.column(1).as_primitive::<Int64Type>();
            for (row, place) in (0..rows.num_rows()).zip(places.by_ref()) {
                let is_gone = hidden.contains(place as u64)
                    || !retired.is_empty() && retired.contains(text(2, row));
                if Some(text(0, row)) == main.id() && !is_gone {
                    see((versions.value(row), index, place));
                }
            }
        }
    }
    Ok(())
}

/// These columns, in the table's order.
fn only(names: &[&str]) -> Fields {
    rows::columns().iter().filter(|field| names.contains(&field.name().as_str())).cloned().collect()
}
