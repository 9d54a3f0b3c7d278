//! Finds the stored rows that a batch affects, reading only their key and ordering columns.

use std::sync::Arc;

use alluvium_model::change::{IS_CURRENT, Op};
use alluvium_model::error::Result;
use arrow::array::{Array, AsArray, BooleanArray, RecordBatch};
use arrow::datatypes::Fields;

use super::bounds::Values;
use super::incoming::{Incoming, KeySet};
use super::keys::{Encoded, Shape};
use super::lookup::{Hit, Lookup, Position};
use super::remembered::{Remembered, Role};
use crate::files::StoredFile;
use crate::table::Table;

pub struct Found {
    pub files: Vec<StoredFile>,
    pub key_count: usize,
    /// The matching stored rows, sorted by file and row. `in_memory` has the remembered changes.
    pub in_table: Vec<Hit>,
    pub in_memory: Vec<Hit>,
    /// For each key, the ordering value of the stored version before which nothing can change.
    pub anchors: Vec<Option<Position>>,
    /// The batch's truncation, if any, with the indices of the files that it changes.
    pub sweep: Option<(Sweep, Vec<usize>)>,
}

/// A truncation as it applies to the keys that have no other change. Their rows are streamed,
/// because they may not fit in memory.
#[derive(Clone)]
pub struct Sweep {
    /// The truncation's index among the incoming rows.
    pub row: usize,
    position: Position,
    shape: Arc<Shape>,
    touched: Arc<KeySet>,
}

pub fn search(
    table: &Table,
    shape: &Arc<Shape>,
    incoming: &Incoming,
    remembered: &Remembered,
) -> Result<Found> {
    let (files, memory) = (table.files()?, remembered.files(table));
    let positions = shape.position.encode(&incoming.changes.rows)?;
    let truncation = deciding_truncation(shape, incoming, &positions);
    let cut = truncation.map(|row| positions.get(row));
    let mut keys = incoming.keys.clone();
    if let Some(cut) = cut.filter(|_| shape.keeps_history) {
        add_keys_after(table, shape, &[&files[..], &memory].concat(), &cut.into(), &mut keys)?;
    }
    // A truncation touches every key, so no file can be skipped by its statistics.
    let values =
        if cut.is_some() { Vec::new() } else { Values::of(shape, &incoming.changes.rows)? };
    let earliest = earliest_changes(incoming, &positions, cut, keys.len());
    let lookup = Lookup { table, shape, keys: &keys, values };
    lookup.keep_only(files.iter().chain(&memory));
    let search = Search { lookup, shape, earliest };

    let (in_table, anchors) = search.in_table(&files)?;
    let in_memory = search.in_memory(&memory, remembered.expiry, &anchors)?;
    let sweep = truncation.map(|row| {
        let position = positions.get(row).into();
        let sweep = Sweep { row, position, shape: shape.clone(), touched: keys.clone() };
        sweep.files_among(table, &files).map(|swept| (sweep, swept))
    });
    Ok(Found {
        key_count: keys.len(),
        in_table,
        in_memory,
        anchors,
        sweep: sweep.transpose()?,
        files,
    })
}

/// Returns the incoming row of the deciding truncation. In `scd2` the first one closes the
/// versions, and otherwise the last one decides which rows are deleted.
fn deciding_truncation(shape: &Shape, incoming: &Incoming, positions: &Encoded) -> Option<usize> {
    let truncations =
        (0..incoming.key_of.len()).filter(|&row| incoming.changes.ops[row] == Op::Truncate);
    match shape.keeps_history {
        true => truncations.min_by_key(|&row| positions.get(row)),
        false => truncations.max_by_key(|&row| positions.get(row)),
    }
}

/// Returns the ordering value of each key's earliest incoming change. A truncation at `cut` counts
/// as a change to every key.
fn earliest_changes<'a>(
    incoming: &Incoming,
    positions: &'a Encoded,
    cut: Option<&'a [u8]>,
    key_count: usize,
) -> Vec<Option<&'a [u8]>> {
    let mut earliest = vec![cut; key_count];
    for (row, key) in incoming.key_of.iter().enumerate() {
        if let Some(key) = *key {
            let position = positions.get(row);
            earliest[key] = Some(earliest[key].map_or(position, |known| known.min(position)));
        }
    }
    earliest
}

/// Adds the keys that changed at or after `cut`, because a late truncation splits their history.
fn add_keys_after(
    table: &Table,
    shape: &Arc<Shape>,
    files: &[StoredFile],
    cut: &Position,
    keys: &mut Arc<KeySet>,
) -> Result<()> {
    let (shared, cut) = (shape.clone(), cut.clone());
    let later = move |rows: &RecordBatch| {
        let (keys, positions) = (shared.keys.encode(rows)?, shared.position.encode(rows)?);
        Ok((0..rows.num_rows())
            .filter(|&row| positions.get(row) >= &cut[..])
            .map(|row| keys.get(row).into())
            .collect())
    };
    scan(table, files.iter().enumerate(), shape.placing(&[]), later, |_, key| {
        _ = Arc::make_mut(keys).insert(key)
    })
}

struct Search<'a> {
    lookup: Lookup<'a>,
    shape: &'a Arc<Shape>,
    /// For each key, the ordering value of its earliest incoming change.
    earliest: Vec<Option<&'a [u8]>>,
}

impl Search<'_> {
    /// The table's rows that the batch can affect, and each key's anchor.
    ///
    /// In `scd2`, the anchor is the last version before the key's earliest change. The versions
    /// before the anchor cannot change, so they are left out.
    fn in_table(&self, files: &[StoredFile]) -> Result<(Vec<Hit>, Vec<Option<Position>>)> {
        let only_current = self.shape.keeps_history && !self.shape.is_ordered;
        let columns = self.shape.placing(if only_current { &[IS_CURRENT] } else { &[] });
        let wanted =
            move |rows: &RecordBatch, row| (!only_current || is_current(rows, row)).then_some(None);
        let mut hits = Vec::new();
        let mut anchors: Vec<Option<Hit>> =
            std::iter::repeat_with(|| None).take(self.earliest.len()).collect();
        self.lookup.hits(files, columns, wanted, |hit| match &mut anchors[hit.key] {
            _ if !self.precedes_changes(&hit) => hits.push(hit),
            Some(known) if known.position > hit.position => {}
            known => *known = Some(hit),
        })?;
        let positions = anchors.iter().map(|hit| Some(hit.as_ref()?.position.clone())).collect();
        hits.extend(anchors.into_iter().flatten());
        hits.sort_by_key(|hit| (hit.file, hit.row));
        Ok((hits, positions))
    }

    /// The remembered changes that have not expired, from each key's anchor on.
    fn in_memory(
        &self,
        files: &[StoredFile],
        expiry: i64,
        anchors: &[Option<Position>],
    ) -> Result<Vec<Hit>> {
        let columns = Remembered::with_own_columns(&self.shape.placing(&[]));
        let role = move |rows: &RecordBatch, row| Role::unless_expired(rows, row, expiry).map(Some);
        let mut hits = Vec::new();
        self.lookup.hits(files, columns, role, |hit| {
            let is_idle = hit.role == Some(Role::Repeat) && self.precedes_changes(&hit);
            if !is_idle && Some(&hit.position) >= anchors[hit.key].as_ref() {
                hits.push(hit);
            }
        })?;
        Ok(hits)
    }

    /// Whether this is an `scd2` version that comes before all incoming changes to its key.
    fn precedes_changes(&self, hit: &Hit) -> bool {
        let Shape { keeps_history, row_order, is_ordered, .. } = &**self.shape;
        *keeps_history
            && row_order.is_none()
            && (!is_ordered || Some(&*hit.position) < self.earliest[hit.key])
    }
}

/// Reads the files on all cores. `look` gets each record batch.
/// `take` gets each result of `look`, in order, with the file's index.
pub fn scan<'a, T: Send + 'static>(
    table: &Table,
    files: impl Iterator<Item = (usize, &'a StoredFile)>,
    columns: Fields,
    look: impl Fn(&RecordBatch) -> Result<Vec<T>> + Send + Sync + 'static,
    mut take: impl FnMut(usize, T),
) -> Result<()> {
    let look = Arc::new(look);
    let jobs = files.map(|(index, file)| {
        let (file, columns, look) = (file.clone(), columns.clone(), look.clone());
        move || {
            let mut found = Vec::new();
            for rows in file.read(&columns)? {
                found.extend(look(&rows?)?);
            }
            Ok((index, found))
        }
    });
    table.workers.in_order(jobs).try_for_each(|done| {
        done.map(|(index, found)| found.into_iter().for_each(|found| take(index, found)))
    })
}

pub fn is_current(rows: &RecordBatch, row: usize) -> bool {
    rows.column_by_name(IS_CURRENT)
        .and_then(|column| column.as_boolean_opt())
        .is_some_and(|is| is.is_valid(row) && is.value(row))
}

impl Sweep {
    /// Marks the rows that the truncation deletes, or in `scd2` closes.
    pub fn covers(&self, rows: &RecordBatch) -> Result<BooleanArray> {
        let (keys, positions) = (self.shape.keys.encode(rows)?, self.shape.position.encode(rows)?);
        let covers = |row| {
            positions.get(row) <= &self.position[..]
                && !self.touched.contains(keys.get(row))
                && (!self.shape.keeps_history || is_current(rows, row))
        };
        Ok((0..rows.num_rows()).map(covers).collect())
    }

    fn files_among(&self, table: &Table, files: &[StoredFile]) -> Result<Vec<usize>> {
        let (sweep, mut swept) = (self.clone(), Vec::new());
        let any = move |rows: &RecordBatch| {
            Ok(Vec::from_iter((sweep.covers(rows)?.true_count() > 0).then_some(())))
        };
        scan(
            table,
            files.iter().enumerate(),
            self.shape.placing(&[IS_CURRENT]),
            any,
            |file, ()| swept.push(file),
        )?;
        swept.dedup();
        Ok(swept)
    }
}
