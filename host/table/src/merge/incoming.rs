//! A batch's changes, concatenated, each with the index of its key.

use std::sync::Arc;

use ahash::{AHashMap, AHashSet};
use alluvium_model::change::{self, Changes, EFFECTIVE_FROM, Op, Present, SEQUENCE};
use alluvium_model::error::Result;
use alluvium_model::rows::{column_of, take, with_column};
use alluvium_model::schema::{conform, lists_path};
use alluvium_values::Conversion;
use arrow::array::{AsArray, RecordBatch, StringArray, TimestampMicrosecondArray};
use arrow::datatypes::Schema;
use indexmap::IndexSet;

use super::keys::Shape;

pub type KeySet = IndexSet<Box<[u8]>, ahash::RandomState>;

#[derive(Clone)]
pub struct Incoming {
    pub changes: Changes,
    pub keys: Arc<KeySet>,
    /// Each row's index in `keys`. It is `None` for a truncation.
    pub key_of: Vec<Option<usize>>,
}

impl Incoming {
    pub fn new(shape: &Shape, parts: Vec<Changes>) -> Result<Self> {
        let mut incoming = Self::joined(shape, parts)?;
        if shape.crosses_partitions
            && !shape.has_envelope
            && !shape.is_ordered
            && let Some(order) = merged_order(&incoming)
        {
            incoming.keep(&order)?;
        }
        incoming.stamp(shape)?;
        Ok(incoming)
    }

    /// Adds changes that have their ordering values.
    pub fn append(&mut self, shape: &Shape, parts: Vec<Changes>) -> Result<()> {
        *self = Self::joined(shape, [vec![self.changes.clone()], parts].concat())?;
        Ok(())
    }

    /// Keeps only these rows, in this order.
    pub fn keep(&mut self, kept: &[usize]) -> Result<()> {
        fn picked<T: Clone>(all: &mut Vec<T>, kept: &[usize]) {
            *all = kept.iter().filter_map(|&row| all.get(row).cloned()).collect();
        }
        let Changes { rows, ops, unavailable, arrivals, present, .. } = &mut self.changes;
        *rows = take(rows, kept.iter().copied())?;
        picked(ops, kept);
        picked(unavailable, kept);
        picked(arrivals, kept);
        picked(present, kept);
        picked(&mut self.key_of, kept);
        Ok(())
    }

    fn joined(shape: &Shape, parts: Vec<Changes>) -> Result<Self> {
        let (mut arrivals, mut absent_reads, mut present) = (Vec::new(), Vec::new(), Vec::new());
        let has_arrivals = parts.iter().any(|part| !part.arrivals.is_empty());
        let (mut batches, mut ops, mut unavailable) = (Vec::new(), Vec::<Op>::new(), Vec::new());
        let withheld: AHashSet<u64> =
            parts.iter().flat_map(|part| &part.feed_keys.withheld).copied().collect();
        let mut idle = AHashSet::new();
        for part in parts {
            let replaced = part.feed_keys.replaced.iter().filter(|(_, key)| withheld.contains(key));
            idle.extend(replaced.map(|(row, _)| ops.len() + row));
            batches.push(conform(&part.rows, &shape.columns, Conversion::SameKind)?.rows);
            ops.extend(part.ops);
            unavailable.extend(part.unavailable);
            arrivals.extend(part.arrivals);
            arrivals.resize(if has_arrivals { ops.len() } else { 0 }, Default::default());
            absent_reads.extend(part.absent_reads);
            present.extend(part.present);
        }
        let rows = arrow::compute::concat_batches(
            &Arc::new(Schema::new(shape.columns.clone())),
            &batches,
        )?;
        drop(batches);
        let (encoded, mut keys) = (shape.keys.encode(&rows)?, KeySet::default());
        let number = |(row, &op): (usize, &Op)| {
            (op != Op::Truncate).then(|| keys.insert_full(encoded.get(row).into()).0)
        };
        let key_of = ops.iter().enumerate().map(number).collect();
        let mut incoming = Self {
            changes: Changes {
                rows,
                ops,
                unavailable,
                arrivals,
                absent_reads,
                present,
                feed_keys: Default::default(),
            },
            keys: Arc::new(keys),
            key_of,
        };
        incoming.drop_replaced(&idle)?;
        Ok(incoming)
    }

    pub fn logged(&self, shape: &Shape) -> Result<RecordBatch> {
        let Changes { rows, ops, unavailable, present, .. } = &self.changes;
        if present.is_empty() {
            return logged(shape, rows, ops, unavailable);
        }
        let own = shape.own_columns();
        let lacking = |(present, op): (&Present, &Op)| {
            let names = own.iter().map(|&column| shape.columns[column].name());
            names.filter(|name| op.has_row() && !lists_path(present, name)).cloned().collect()
        };
        logged(shape, rows, ops, &present.iter().zip(ops).map(lacking).collect::<Vec<_>>())
    }

    /// Drops an update's before-image if a new row with its key follows, or was filtered or
    /// rejected (`idle`). The others stay as deletes, because their row has moved to another key.
    fn drop_replaced(&mut self, idle: &AHashSet<usize>) -> Result<()> {
        let ops = &self.changes.ops;
        if !ops.contains(&Op::Replaced) {
            return Ok(());
        }
        let mut row_follows = vec![false; self.keys.len()];
        let is_kept = |&row: &usize| match (ops[row], self.key_of[row]) {
            (Op::Replaced, Some(key)) => !row_follows[key] && !idle.contains(&row),
            (op, key) => {
                key.inspect(|&key| row_follows[key] = op.has_row());
                true
            }
        };
        let mut kept: Vec<usize> = (0..ops.len()).rev().filter(is_kept).collect();
        kept.reverse();
        self.keep(&kept)
    }

    /// Orders the changes that have no ordering value by arrival, using this machine's clock.
    fn stamp(&mut self, shape: &Shape) -> Result<()> {
        let (rows, now) = (&mut self.changes.rows, chrono::Utc::now().timestamp_micros());
        if shape.keeps_history && !shape.is_ordered && rows.num_rows() > 0 {
            let mut seen = vec![0; self.keys.len()];
            let mut time = |key: usize| {
                seen[key] += 1;
                now + seen[key]
            };
            let times: TimestampMicrosecondArray =
                self.key_of.iter().map(|key| key.map(&mut time)).collect();
            *rows = with_column(rows, EFFECTIVE_FROM, Arc::new(times.with_timezone("UTC")))?;
        }
        let Some(sequences) =
            column_of(rows, SEQUENCE).filter(|known| shape.has_envelope && known.null_count() > 0)
        else {
            return Ok(());
        };
        // Snapshot rows and tombstones stay null here. The pool gives them the log position of the
        // change before them.
        let sequence = |(row, known): (usize, Option<&str>)| match (known, self.changes.ops[row]) {
            (None, Op::Read | Op::Tombstone) => None,
            _ => Some(known.map_or_else(|| format!("A {now:020} {row:020}"), str::to_owned)),
        };
        let sequences: StringArray =
            sequences.as_string::<i32>().iter().enumerate().map(sequence).collect();
        *rows = with_column(rows, SEQUENCE, Arc::new(sequences))?;
        Ok(())
    }
}

/// Changes as rows for the changelog.
pub fn logged(
    shape: &Shape,
    rows: &RecordBatch,
    ops: &[Op],
    unavailable: &[Vec<String>],
) -> Result<RecordBatch> {
    let own = shape.own_columns();
    let stored = own.iter().map(|&column| shape.stored[column].clone()).collect();
    let mut rows = crate::files::for_readers(rows.project(&own)?, &stored)?;
    let added = [
        (change::OP, change::op_column(ops)),
        (change::UNAVAILABLE, change::unavailable_column(unavailable)),
    ];
    for (name, values) in added.into_iter().filter(|(_, values)| !values.data_type().is_null()) {
        // The source may have a column of that name.
        let name = if column_of(&rows, name).is_some() { format!("_{name}") } else { name.into() };
        rows = with_column(&rows, &name, values)?;
    }
    Ok(rows)
}

/// The order of the batch's rows in which each key's Kafka partitions are merged by their
/// timestamps. Returns `None` if that is the order that they have.
fn merged_order(incoming: &Incoming) -> Option<Vec<usize>> {
    let message = |row: usize| incoming.changes.arrivals.get(row)?.message;
    let mut by_key: Vec<usize> = (0..incoming.key_of.len()).collect();
    by_key.sort_by_key(|&row| incoming.key_of[row]);
    let mut order: Vec<usize> = (0..by_key.len()).collect();
    for rows in by_key.chunk_by(|&a, &b| incoming.key_of[a] == incoming.key_of[b]) {
        let partition = |row: usize| message(row).map(|(partition, _)| partition);
        if rows.iter().all(|&row| partition(row) == partition(rows[0])) {
            continue;
        }
        // A message is no earlier than those before it in its partition, whatever its clock said.
        let mut latest = AHashMap::new();
        let timed = |&row: &usize| {
            let (partition, timestamp) = message(row).unwrap_or_default();
            let latest = latest.entry(partition).or_insert(timestamp);
            *latest = timestamp.max(*latest);
            (*latest, row)
        };
        let mut timed: Vec<_> = rows.iter().map(timed).collect();
        timed.sort_unstable();
        rows.iter().zip(timed).for_each(|(&place, (_, row))| order[place] = row);
    }
    (!order.is_sorted()).then_some(order)
}
