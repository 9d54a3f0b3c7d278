//! Carries out a merge decision: takes rows out of their files, and writes the new rows.

use std::collections::BTreeMap;

use alluvium_model::error::Result;
use alluvium_model::rows::take;
use arrow::array::{ArrayRef, BooleanArray, UInt64Array};
use arrow::compute::filter_record_batch;

use super::history::Times;
use super::output::Output;
use super::pool::{Origin, Pool, fetch};
use super::search::{Found, Sweep};
use super::{Check, Decision, Effects};
use crate::edit::{Commit, Edit};
use crate::feed::ChangeType;
use crate::files::StoredFile;
use crate::table::Table;

const SLICE: usize = 8192;

pub(super) fn apply(
    table: &Table,
    commit: &Commit,
    pool: &Pool,
    found: &Found,
    decision: &Decision,
    times: Option<&Times>,
    check: Check,
) -> Result<(Edit, Effects)> {
    let swept = found.sweep.iter().flat_map(|(_, files)| files);
    let mut losses: BTreeMap<usize, Vec<u64>> = swept.map(|&file| (file, Vec::new())).collect();
    for &(removed, _) in &decision.removed {
        if let Origin::Table { file, row } = pool.origins[removed] {
            losses.entry(file).or_default().push(row as u64);
        }
    }
    let mut output = Output::new(table, commit, check, !losses.is_empty());
    for (file, mut lost) in losses {
        if let Some((sweep, _)) = &found.sweep {
            let closing = times.zip(Some(pool.first_incoming + sweep.row));
            lost.extend(truncate(&found.files[file], pool, sweep, closing, &mut output)?);
        }
        lost.sort_unstable();
        output.remove(&found.files[file], lost)?;
    }
    let kind = |in_update, alone| {
        move |&(_, is_update): &(usize, bool)| if is_update { in_update } else { alone }
    };
    for removed in decision.removed.chunks(SLICE) {
        let rows = take(&pool.unfilled, removed.iter().map(|&(row, _)| row))?;
        output.note(&rows, removed.iter().map(kind(ChangeType::Before, ChangeType::Delete)))?;
    }
    let (ids, mut spans) =
        (kept_ids(table, pool, found, decision, &output)?, decision.spans.chunks(SLICE));
    for (first, added) in (0..).step_by(SLICE).zip(decision.added.chunks(SLICE)) {
        let mut rows = take(&pool.rows, added.iter().map(|&(row, _)| row))?;
        if let Some((times, spans)) = times.zip(spans.next()) {
            rows = times.set_spans(&rows, spans)?;
        }
        let rows = output.with_ids(rows, ids.as_ref().map(|ids| ids.slice(first, added.len())))?;
        output.write_each(&rows, added.iter().map(kind(ChangeType::After, ChangeType::Insert)))?;
    }
    output.finish()
}

/// Applies a truncation to a file, and returns the places of the rows that it covers. They are
/// deleted, or in `scd2` closed at the time of the pool row in `closing`.
fn truncate(
    file: &StoredFile,
    pool: &Pool,
    sweep: &Sweep,
    closing: Option<(&Times, usize)>,
    output: &mut Output,
) -> Result<Vec<u64>> {
    let (deleted, mut places, mut first) = (file.deleted_rows()?, Vec::new(), 0);
    let columns =
        pool.rows.schema_ref().fields().iter().chain(&output.id_column()).cloned().collect();
    for rows in file.read_rows(&columns, None)? {
        let rows = rows?;
        let is_lost = |(covers, place)| covers && !deleted.contains(place);
        let lost: BooleanArray =
            sweep.covers(&rows)?.values().iter().zip(first..).map(is_lost).collect();
        places.extend(lost.values().set_indices().map(|row| first + row as u64));
        first += rows.num_rows() as u64;
        let rows = filter_record_batch(&rows, &lost)?;
        match closing {
            None => output.note_all(&rows, ChangeType::Delete)?,
            Some((times, at)) => {
                output.note_all(&rows, ChangeType::Before)?;
                output.write(&times.close(&rows, at)?, ChangeType::After)?;
            }
        }
    }
    Ok(places)
}

/// If the table tracks rows: for each added row, the id of the row that it updates.
fn kept_ids(
    table: &Table,
    pool: &Pool,
    found: &Found,
    decision: &Decision,
    output: &Output,
) -> Result<Option<ArrayRef>> {
    let column = output.id_column();
    if column.is_empty() || found.in_table.is_empty() {
        return Ok(None);
    }
    let parts = fetch(table, &found.files, &found.in_table, &column, true)?;
    let ids =
        arrow::compute::concat(&parts.iter().map(|it| it.column(0).as_ref()).collect::<Vec<_>>())?;
    // Both lists have the two sides of the updates in the same order.
    let first_stored = pool.first_incoming - found.in_table.len();
    let updated = decision.removed.iter().filter(|(_, is_update)| *is_update);
    let mut updated = updated.map(|&(row, _)| (row - first_stored) as u64);
    let hits: UInt64Array =
        decision.added.iter().map(|(_, is_update)| is_update.then(|| updated.next())?).collect();
    Ok(Some(arrow::compute::take(&ids, &hits, None)?))
}
