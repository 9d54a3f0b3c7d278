//! Gives a batch's change events their sequences, from what the table has seen of their streams.

use std::sync::Arc;

use alluvium_model::change::{Arrival, CHANGED_AT, Changes, Op, SEQUENCE};
use alluvium_model::error::Result;
use alluvium_model::rows::{column_of, with_column};
use arrow::array::{AsArray, RecordBatch, StringArray};
use arrow::datatypes::TimestampMicrosecondType;

use super::keys::Shape;
use super::search::scan;
use super::stream::{Logged, Stream, Streams};
use crate::table::Table;

/// Replaces each log position with its sequence, and updates `streams`. Returns a note for the user
/// if a log has started again.
pub fn place(
    table: &Table,
    shape: &Shape,
    changes: &mut Changes,
    streams: &mut Streams,
    ends: &[(String, i64)],
) -> Result<Option<String>> {
    let Some(positions) =
        column_of(&changes.rows, SEQUENCE).and_then(|it| it.as_string_opt::<i32>())
    else {
        return Ok(None);
    };
    if streams.is_empty()
        && changes.arrivals.iter().any(|it| it.shard.is_none() && it.can_be_placed())
    {
        streams.insert(String::new(), stream_so_far(table, shape)?);
    }
    let mut note = None;
    let mut place = |change: &Logged, is_rejected: bool| {
        let name = change.arrival.shard.as_deref().unwrap_or_default();
        if !streams.contains_key(name) && change.arrival.can_be_placed() {
            streams.insert(name.to_owned(), Stream::default());
        }
        match streams.get_mut(name) {
            None => change.position.to_owned(),
            Some(stream) if shape.is_read_again => stream.recall(change),
            Some(stream) => {
                let (restarts, sequence) = (stream.restart_count(), stream.place(change, ends));
                if stream.restart_count() > restarts {
                    note = note_of_restart(change).or(note);
                }
                if is_rejected {
                    stream.note_rejected(change);
                }
                sequence
            }
        }
    };
    let rows = positions.iter().zip(&changes.ops).zip(&changes.arrivals);
    let sequence = |((position, &op), arrival): ((Option<&str>, &Op), &Arrival)| {
        Some(place(&Logged { position: position?, op, arrival }, false))
    };
    let sequences: StringArray = rows.map(sequence).collect();
    for read in &changes.absent_reads {
        let change = Logged { position: &read.sequence, op: Op::Read, arrival: &read.arrival };
        place(&change, read.is_rejected);
    }
    changes.rows = with_column(&changes.rows, SEQUENCE, Arc::new(sequences))?;
    Ok(note.map(str::to_owned))
}

fn note_of_restart(first: &Logged) -> Option<&'static str> {
    match first.op {
        Op::Read if first.arrival.emission.may_lack_end => Some(
            "a new snapshot has begun. The connector marks the end of a snapshot in only one collection. \
             In the others, documents that were deleted while it was not running stay in the table, \
             until you load that anew",
        ),
        Op::Read => None,
        _ => Some(
            "the database's log position has gone back, as after a failover or a restore. The changes \
             from there on count as newer than all before them",
        ),
    }
}

/// Finds the newest change of a table that has no stream yet, as one that an earlier release wrote.
fn stream_so_far(table: &Table, shape: &Shape) -> Result<Stream> {
    let columns = shape.columns.iter().filter(|it| [SEQUENCE, CHANGED_AT].contains(&&**it.name()));
    let highest = |rows: &RecordBatch| {
        let sequences = column_of(rows, SEQUENCE).and_then(|it| it.as_string_opt::<i32>());
        let times = column_of(rows, CHANGED_AT)
            .and_then(|it| it.as_primitive_opt::<TimestampMicrosecondType>());
        let sequence = sequences.and_then(arrow::compute::max_string).map(str::to_owned);
        Ok(vec![(sequence, times.and_then(arrow::compute::max))])
    };
    let (mut sequence, mut time) = (None, None);
    scan(
        table,
        table.files()?.iter().enumerate(),
        columns.cloned().collect(),
        highest,
        |_, found| {
            (sequence, time) = (sequence.take().max(found.0), time.max(found.1));
        },
    )?;
    Ok(sequence.map_or_else(Stream::default, |sequence| Stream::after(sequence, time)))
}
