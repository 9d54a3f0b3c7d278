//! Deletes the rows that a full snapshot no longer has. The database deleted them while its log was
//! not being read, so no event says so.

use std::sync::Arc;

use ahash::AHashMap;
use alluvium_model::change::{Arrival, CHANGED_AT, Changes, IS_CURRENT, Op, SEQUENCE};
use alluvium_model::error::Result;
use alluvium_model::rows::{select, take, with_column};
use arrow::array::{Array, AsArray, RecordBatch, StringArray, TimestampMicrosecondArray};

use super::incoming::Incoming;
use super::keys::Shape;
use super::remembered::Remembered;
use super::search::{is_current, scan};
use super::stream::Snapshot;
use crate::edit::Commit;
use crate::table::Table;

/// Takes the snapshots that are read whole with this commit, and adds the deletes that they call
/// for to `incoming`. Returns what the user should know.
pub fn sweep(
    table: &Table,
    commit: &Commit,
    shape: &Arc<Shape>,
    remembered: &mut Remembered,
    incoming: &mut Incoming,
) -> Result<Vec<String>> {
    let (mut due, mut notes) = (Vec::new(), Vec::new());
    for snapshot in remembered.listing.streams.values_mut().flat_map(|it| &mut it.snapshots) {
        if is_read_whole(snapshot, table, commit)? {
            snapshot.waits_for = None;
            due.push(snapshot.clone());
        }
    }
    for snapshot in due.iter().filter(|_| shape.snapshots_are_full) {
        let keys = keys_before(table, shape, remembered, incoming, &snapshot.lowest)?;
        let count: usize = keys.iter().map(RecordBatch::num_rows).sum();
        match obstacle(snapshot, shape, remembered) {
            _ if count == 0 => {}
            Some(why) => notes.push(format!(
                "a new snapshot has ended, and {count} rows are older than it. They stay, because \
                 {why}. The database may no longer have them"
            )),
            None => {
                notes.push(format!(
                    "a new snapshot lacks {count} of the table's rows, which are deleted"
                ));
                let deletes =
                    keys.iter().map(|keys| deletes(keys, snapshot)).collect::<Result<_>>()?;
                incoming.append(shape, deletes)?;
            }
        }
    }
    Ok(notes)
}

fn is_read_whole(snapshot: &Snapshot, table: &Table, commit: &Commit) -> Result<bool> {
    let Some(ends) = &snapshot.waits_for else { return Ok(false) };
    for (id, end) in ends {
        let advanced = commit.advances.iter().find(|advance| &advance.id == id).map(|it| it.to);
        if advanced.or(table.position(id)?).unwrap_or(0) < *end {
            return Ok(false);
        }
    }
    Ok(true)
}

/// Why a row that is older than the snapshot may still be in the database.
fn obstacle(snapshot: &Snapshot, shape: &Shape, remembered: &Remembered) -> Option<&'static str> {
    Some(match shape {
        Shape { has_shards: true, .. } => "they may belong to other shards",
        _ if shape.row_order.is_some() || shape.position.fields.len() > 1 => {
            "`order_by` may have put them ahead of the snapshot's rows"
        }
        _ if snapshot.has_rejects => "some of the snapshot's rows were rejected",
        Shape { keeps_history: true, .. } if snapshot.since <= remembered.expiry => {
            "the snapshot took longer than `remember_deletes`"
        }
        _ => return None,
    })
}

/// The keys of the rows whose newest change lies below `cut`.
fn keys_before(
    table: &Table,
    shape: &Arc<Shape>,
    remembered: &Remembered,
    incoming: &Incoming,
    cut: &str,
) -> Result<Vec<RecordBatch>> {
    let Changes { rows, ops, .. } = &incoming.changes;
    // For each key of the batch, its newest row if all its changes are older than the snapshot.
    let mut older: AHashMap<Box<[u8]>, Option<usize>> = AHashMap::new();
    for (row, key) in incoming.key_of.iter().enumerate() {
        let Some(key) = key else { continue };
        let newest = older.entry(incoming.keys[*key].clone()).or_insert(Some(row));
        let is_older = sequence_at(rows, row).is_some_and(|sequence| sequence < cut);
        let rank = |row: &usize| sequence_at(rows, *row);
        *newest = newest.filter(|_| is_older).map(|known| std::cmp::max_by_key(known, row, rank));
    }
    // A history shows no row for a snapshot's row that changed nothing. That one is remembered.
    let (shared, limit) = (shape.clone(), cut.to_owned());
    let newer = move |rows: &RecordBatch| {
        let keys = shared.keys.encode(rows)?;
        let is_newer = |row: &usize| sequence_at(rows, *row) >= Some(&limit);
        Ok((0..rows.num_rows()).filter(is_newer).map(|row| keys.get(row).into()).collect())
    };
    let (stored, memory) = (table.files()?, remembered.files(table));
    let settle = |_, key: Box<[u8]>| _ = older.insert(key, None);
    scan(table, memory.iter().enumerate(), shape.placing(&[]), newer.clone(), settle)?;
    if older.values().any(Option::is_some) {
        let settle = |_, key: Box<[u8]>| _ = older.get_mut(&key).map(Option::take);
        scan(table, stored.iter().enumerate(), shape.placing(&[]), newer, settle)?;
    }

    let batch: Vec<usize> =
        older.values().flatten().copied().filter(|&row| ops[row].has_row()).collect();
    let (shared, limit, known) = (shape.clone(), cut.to_owned(), Arc::new(older));
    let stale = move |rows: &RecordBatch| {
        let keys = shared.keys.encode(rows)?;
        let is_stale = |row: &usize| {
            sequence_at(rows, *row) < Some(&limit)
                && (!shared.keeps_history || is_current(rows, *row))
                && !known.contains_key(keys.get(*row))
        };
        Ok(vec![only_keys(&shared, rows, (0..rows.num_rows()).filter(is_stale))?])
    };
    let mut found = vec![only_keys(shape, rows, batch.into_iter())?];
    scan(table, stored.iter().enumerate(), shape.placing(&[IS_CURRENT]), stale, |_, keys| {
        found.push(keys)
    })?;
    found.retain(|keys| keys.num_rows() > 0);
    Ok(found)
}

fn sequence_at(rows: &RecordBatch, row: usize) -> Option<&str> {
    let sequences = rows.column_by_name(SEQUENCE)?.as_string_opt::<i32>()?;
    sequences.is_valid(row).then(|| sequences.value(row))
}

fn only_keys(
    shape: &Shape,
    rows: &RecordBatch,
    chosen: impl Iterator<Item = usize>,
) -> Result<RecordBatch> {
    Ok(take(&select(rows, |name, _| shape.is_key(name))?, chosen)?)
}

/// The deletes go just below the snapshot's rows, so that one which arrives late brings its row
/// back.
fn deletes(keys: &RecordBatch, snapshot: &Snapshot) -> Result<Changes> {
    let (count, place) = (keys.num_rows(), snapshot.lowest.rsplit_once(' ').unwrap_or_default().0);
    let sequences = StringArray::from_iter_values(std::iter::repeat_n(place, count));
    let times = TimestampMicrosecondArray::from_value(snapshot.time, count).with_timezone("UTC");
    let rows = with_column(keys, SEQUENCE, Arc::new(sequences))?;
    Ok(Changes {
        rows: with_column(&rows, CHANGED_AT, Arc::new(times))?,
        feed_keys: Default::default(),
        ops: vec![Op::Delete; count],
        unavailable: vec![Vec::new(); count],
        arrivals: vec![Arrival::default(); count],
        absent_reads: Vec::new(),
        present: Vec::new(),
    })
}
