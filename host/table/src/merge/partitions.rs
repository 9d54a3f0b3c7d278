//! Orders a key's changes that come from several Kafka partitions and have no other order. Within a
//! partition the offsets decide, and across partitions the later timestamp wins.
//!
//! The table has no column for either, so they are remembered by key. A batch reads only what was
//! remembered with a later timestamp than its own earliest, which is little unless a partition
//! lags.

use std::sync::Arc;

use alluvium_model::change::{Changes, Op, SEQUENCE};
use alluvium_model::error::Result;
use alluvium_model::rows::{column_of, columns_of, rows_of, select, take};
use arrow::array::{ArrayRef, AsArray, BooleanArray, Int64Array, RecordBatch};
use arrow::datatypes::{DataType, Field, Fields};

use super::incoming::Incoming;
use super::keys::Shape;
use super::remembered::{Remembered, SINCE, number_at};
use super::search::scan;
use crate::table::Table;

const PARTITION: &str = "__alluvium_partition";
pub const TIMESTAMP: &str = "__alluvium_timestamp";
const IS_TOMBSTONE: &str = "__alluvium_is_tombstone";

/// A key's newest message.
#[derive(Clone, Copy)]
struct Newest {
    partition: i64,
    timestamp: i64,
    is_tombstone: bool,
}

/// The columns of the remembered messages.
pub fn columns(shape: &Shape) -> Fields {
    let numbers = [PARTITION, TIMESTAMP, SINCE].map(|name| Field::new(name, DataType::Int64, true));
    let own = numbers.into_iter().chain([Field::new(IS_TOMBSTONE, DataType::Boolean, true)]);
    shape.keys.fields.iter().cloned().chain(own.map(Arc::new)).collect()
}

/// Removes the changes that a later message in another partition has superseded. Returns their
/// count, and the rows to remember.
pub fn drop_superseded(
    table: &Table,
    shape: &Arc<Shape>,
    remembered: &Remembered,
    incoming: &mut Incoming,
) -> Result<(u64, RecordBatch)> {
    let mut newest = remembered_newest(table, shape, remembered, incoming)?;
    let Changes { rows, ops, arrivals, .. } = &incoming.changes;
    let sequences = column_of(rows, SEQUENCE).filter(|_| shape.has_envelope);
    let (mut kept, mut last_row) = (Vec::new(), vec![None; newest.len()]);
    for (row, key) in incoming.key_of.iter().enumerate() {
        let Some((key, (partition, timestamp))) =
            key.zip(arrivals.get(row).and_then(|it| it.message))
        else {
            kept.push(row);
            continue;
        };
        let is_tombstone = ops[row] == Op::Tombstone;
        let has_order =
            shape.is_ordered && !is_tombstone && sequences.is_none_or(|it| it.is_valid(row));
        let later = newest[key].filter(|newest| newest.timestamp > timestamp);
        match later {
            Some(later) if later.partition == partition => {
                newest[key] = Some(Newest { is_tombstone, ..later });
            }
            Some(later) if !has_order || later.is_tombstone => continue,
            Some(_) => {}
            None => newest[key] = Some(Newest { partition, timestamp, is_tombstone }),
        }
        kept.push(row);
        last_row[key] = Some(row);
    }
    let (chosen, newest): (Vec<usize>, Vec<Newest>) =
        last_row.into_iter().zip(newest).filter_map(|(row, newest)| row.zip(newest)).unzip();
    let keys = take(&select(rows, |name, _| shape.is_key(name))?, chosen)?;
    let numbers = |of: &dyn Fn(&Newest) -> i64| -> ArrayRef {
        Arc::new(Int64Array::from_iter_values(newest.iter().map(of)))
    };
    let now = chrono::Utc::now().timestamp_millis();
    let own = [
        (PARTITION, numbers(&|it| it.partition)),
        (TIMESTAMP, numbers(&|it| it.timestamp)),
        (SINCE, numbers(&|_| now)),
        (IS_TOMBSTONE, Arc::new(newest.iter().map(|it| it.is_tombstone).collect::<BooleanArray>())),
    ];
    let in_order = shape
        .keys
        .fields
        .iter()
        .filter_map(|key| columns_of(&keys).find(|(name, _)| *name == key.name()));
    let to_remember = rows_of(in_order.chain(own), newest.len())?;
    let dropped = ops.len() - kept.len();
    if dropped > 0 {
        incoming.keep(&kept)?;
    }
    Ok((dropped as u64, to_remember))
}

/// For each key of the batch, its newest remembered message, if that is later than some of the
/// batch.
fn remembered_newest(
    table: &Table,
    shape: &Arc<Shape>,
    remembered: &Remembered,
    incoming: &Incoming,
) -> Result<Vec<Option<Newest>>> {
    let earliest = incoming.changes.arrivals.iter().filter_map(|it| Some(it.message?.1)).min();
    let listed =
        remembered.listing.messages.iter().filter(|it| earliest.is_some() && it.latest > earliest);
    let files: Vec<_> = listed.map(|listed| table.stored(listed.file.clone())).collect();
    let (shared, keys) = (shape.clone(), incoming.keys.clone());
    let look = move |rows: &RecordBatch| {
        let found = shared.keys.encode(rows)?;

        let hit = |row| {
            let key = keys.get_index_of(found.get(row))?;
            let is_tombstone = rows.column_by_name(IS_TOMBSTONE)?.as_boolean_opt()?.value(row);
            let (partition, timestamp) =
                number_at(rows, PARTITION, row).zip(number_at(rows, TIMESTAMP, row))?;
            Some((key, Newest { partition, timestamp, is_tombstone }))
        };
        Ok((0..rows.num_rows()).filter_map(hit).collect())
    };
    let mut newest: Vec<Option<Newest>> = vec![None; incoming.keys.len()];
    scan(
        table,
        files.iter().enumerate(),
        columns(shape),
        look,
        |_, (key, found): (usize, Newest)| {
            newest[key] =
                newest[key].filter(|known| known.timestamp > found.timestamp).or(Some(found));
        },
    )?;
    Ok(newest)
}
