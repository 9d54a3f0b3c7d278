//! The pool: all stored, remembered and incoming rows of the affected keys, in one record batch and
//! in order of arrival.

use ahash::AHashMap;
use alluvium_model::change::{Op, Present};
use alluvium_model::error::Result;
use alluvium_model::schema::conform;
use alluvium_values::Conversion;
use arrow::array::RecordBatch;
use arrow::datatypes::Fields;

use super::incoming::Incoming;
use super::keys::Shape;
use super::lookup::Hit;
use super::remembered::{Remembered, Role};
use super::search::Found;

use crate::files::StoredFile;
use crate::table::Table;

pub struct Pool {
    /// The rows with their unavailable values filled in. `unfilled` has them as they arrived.
    pub rows: RecordBatch,
    pub unfilled: RecordBatch,
    pub origins: Vec<Origin>,
    /// Each row's key index. It is `None` for a truncation, which affects every key.
    pub keys: Vec<Option<usize>>,
    /// For each row, the columns with unknown values. The table may not have those columns yet.
    pub unavailable: AHashMap<usize, Vec<String>>,
    /// For each row that is a patch, the columns that it sets.
    pub present: AHashMap<usize, Present>,
    /// The rows in which values were filled in.
    pub filled: ahash::AHashSet<usize>,
    pub first_incoming: usize,
    /// Empty if the stored rows were read whole. Otherwise these stand for their cheap columns.
    pub digests: Vec<u32>,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Origin {
    /// A truncation that is remembered from an earlier batch.
    Truncation,
    Memory(Role),
    Table {
        file: usize,
        row: usize,
    },
    Incoming(Op),
}

impl Origin {
    pub fn is_delete(self) -> bool {
        match self {
            Self::Truncation => true,
            Self::Memory(role) => role.is_delete(),
            Self::Table { .. } => false,
            Self::Incoming(op) => !op.has_row(),
        }
    }

    pub fn is_incoming(self) -> bool {
        matches!(self, Self::Incoming(_))
    }

    pub fn is_in_table(self) -> bool {
        matches!(self, Self::Table { .. })
    }

    pub fn is_truncation(self) -> bool {
        matches!(self, Self::Truncation | Self::Incoming(Op::Truncate))
    }
}

impl Pool {
    /// Builds the pool. Unless `is_whole`, the stored rows have only their deciding columns for certain.
    pub fn gather(
        table: &Table,
        shape: &Shape,
        incoming: &Incoming,
        remembered: &Remembered,
        found: &Found,
        is_whole: bool,
    ) -> Result<Self> {
        let truncations = remembered.truncations(shape)?;
        let mut origins = vec![Origin::Truncation; truncations.num_rows()];
        let mut keys = vec![None; origins.len()];
        let mut unavailable = vec![Vec::new(); origins.len()];
        let (mut present, mut forms) = (vec![None; origins.len()], AHashMap::new());
        let mut batches = vec![truncations];
        let own_columns = Remembered::with_own_columns(&shape.columns);
        for rows in fetch(table, &remembered.files(table), &found.in_memory, &own_columns, true)? {
            unavailable.extend(Remembered::unavailable_in(shape, &rows));
            present.extend(Remembered::present_in(shape, &rows, &mut forms));
            batches.push(rows.project(&Vec::from_iter(0..shape.columns.len()))?);
        }
        let columns = if is_whole { shape.columns.clone() } else { shape.cheap_columns() };
        for rows in fetch(table, &found.files, &found.in_table, &columns, is_whole)? {
            batches.push(conform(&rows, &shape.columns, Conversion::SameKind)?.rows);
        }
        batches.push(incoming.changes.rows.clone());
        for &Hit { key, file, row, role, .. } in found.in_memory.iter().chain(&found.in_table) {
            origins.push(role.map_or(Origin::Table { file, row }, Origin::Memory));
            keys.push(Some(key));
        }
        let first_incoming = origins.len();
        origins.extend(incoming.changes.ops.iter().map(|&op| Origin::Incoming(op)));
        keys.extend(&incoming.key_of);
        let names =
            (0..).zip(&unavailable).chain((first_incoming..).zip(&incoming.changes.unavailable));
        let names = names.filter(|(_, names)| !names.is_empty());
        let unavailable = names.map(|(row, names)| (row, names.clone())).collect();
        let remembered = (0..).zip(present).filter_map(|(row, present)| Some((row, present?)));
        let present = remembered.chain((first_incoming..).zip(incoming.changes.present.clone()));
        batches.retain(|rows| rows.num_rows() > 0);
        let rows = arrow::compute::concat_batches(incoming.changes.rows.schema_ref(), &batches)?;
        let mut digests = if is_whole { Vec::new() } else { shape.digests(&rows) };
        let stored = digests.iter_mut().skip(first_incoming - found.in_table.len());
        for (digest, hit) in stored.zip(&found.in_table) {
            *digest = hit.cached.as_ref().map_or(*digest, |cached| cached.digests[hit.row]);
        }
        Ok(Self {
            digests,
            unfilled: rows.clone(),
            rows,
            origins,
            keys,
            unavailable,
            present: present.collect(),
            filled: Default::default(),
            first_incoming,
        })
    }
}

/// Reads the rows that the hits refer to, in the same order. Unless `is_whole`, those of a cached
/// file have only the columns that the cache has.
pub fn fetch(
    table: &Table,
    files: &[StoredFile],
    hits: &[Hit],
    columns: &Fields,
    is_whole: bool,
) -> Result<Vec<RecordBatch>> {
    let jobs = hits.chunk_by(|a, b| a.file == b.file).map(|hits| {
        let (file, columns) = (files[hits[0].file].clone(), columns.clone());
        let rows: Vec<usize> = hits.iter().map(|hit| hit.row).collect();
        let cached = hits[0].cached.clone().filter(|_| !is_whole);
        move || match cached {
            Some(cached) => Ok(vec![alluvium_model::rows::take(&cached.rows, rows)?]),
            None => file.read_rows(&columns, Some(rows))?.collect::<Result<Vec<_>>>(),
        }
    });
    Ok(table.workers.in_order(jobs).collect::<Result<Vec<_>>>()?.concat())
}
