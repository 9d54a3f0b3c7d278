//! Gathers what a keyed table needs to know of a chunk's rows: where they come from, and how they
//! arrived.

use alluvium_decode::Decoded;
use alluvium_model::batch::{Rejection, Stage};
use alluvium_model::change::{AbsentRead, Arrival, Op};
use alluvium_model::error::Result;
use alluvium_model::record::Chunk;

use crate::config::Dataset;
use crate::error::RunError;

/// Returns the database table that the keyed table mirrors, which is `known` or else that of the
/// first event. Rows of another table could overwrite or delete those that share their keys.
pub fn source_table(
    dataset: &Dataset,
    chunk: &Chunk,
    decoded: &Decoded,
    known: Option<&str>,
) -> Result<Option<String>> {
    let source = &dataset.source;
    if source.shards || !dataset.table.mode.is_keyed() {
        return Ok(known.map(str::to_owned));
    }
    let is_current = |name: &&str| !source.renamed_from.iter().any(|old| old == name);
    let mut table = known.filter(is_current);
    for (change, position) in decoded.events.changes.iter().zip(chunk.positions.iter()) {
        let Some(other) = change.table.as_deref().filter(is_current) else { continue };
        let own = *table.get_or_insert(other);
        // MySQL may spell a name in one case in a snapshot, and in another in its log.
        if !own.eq_ignore_ascii_case(other) {
            let (own, other, position) = (own.to_owned(), other.to_owned(), position.to_string());
            return Err(RunError::SeveralTables { own, other, position }.into());
        }
    }
    Ok(table.map(str::to_owned))
}

/// The table does not say which shard a row came from, so it cannot apply one shard's truncation.
pub fn reject_truncations_of_shards(dataset: &Dataset, decoded: &mut Decoded) -> Result<()> {
    if !dataset.source.shards || !dataset.table.mode.is_keyed() {
        return Ok(());
    }
    for (record, change) in
        (0..).zip(&decoded.events.changes).filter(|(_, it)| it.op == Op::Truncate)
    {
        let reason = format!(
            "the shard {} was truncated, and its rows cannot be told from the other shards'. They \
             stay in the table, so delete them with another engine",
            change.table.as_deref().unwrap_or_default()
        );
        decoded.batch.reject_record(record, Rejection { stage: Stage::Key, reason })?;
    }
    Ok(())
}

/// One for each row, or none if the records are neither change events nor Kafka messages.
pub fn arrivals(dataset: &Dataset, chunk: &Chunk, decoded: &Decoded) -> Vec<Arrival> {
    if decoded.events.changes.is_empty() && chunk.attributes.is_empty() {
        return Vec::new();
    }
    let of_row =
        |row| decoded.batch.record_of(row).map(|record| arrival(dataset, chunk, decoded, record));
    (0..decoded.batch.rows.num_rows()).map(|row| of_row(row).unwrap_or_default()).collect()
}

/// The snapshot rows that did not reach the table, as far as they matter: a rejected one makes the
/// snapshot incomplete, and the last one ends it.
pub fn absent_reads(dataset: &Dataset, chunk: &Chunk, decoded: &Decoded) -> Vec<AbsentRead> {
    let reads = (0..).zip(&decoded.events.changes).filter(|(_, change)| change.op == Op::Read);
    let absent = reads.filter_map(|(record, change)| {
        let is_rejected = decoded.batch.rejected().contains_key(&record);
        let is_absent = || decoded.batch.records().is_ok_and(|records| !records.contains(&record));
        let sequence = change
            .sequence
            .as_ref()
            .filter(|_| is_rejected || change.emission.ends_snapshot && is_absent())?;
        let arrival = arrival(dataset, chunk, decoded, record);
        Some(AbsentRead { sequence: sequence.clone(), arrival, is_rejected })
    });
    absent.collect()
}

fn arrival(dataset: &Dataset, chunk: &Chunk, decoded: &Decoded, record: u32) -> Arrival {
    let (position, change) =
        (chunk.positions.at(record as usize), decoded.events.changes.get(record as usize));
    let message = chunk.attributes.get(record as usize).zip(position.offset());
    let message = message.and_then(|(attributes, (partition, _))| {
        let topic = position.source.as_bytes();
        let digest = xxhash_rust::xxh3::xxh3_64_with_seed(topic, partition.cast_unsigned().into());
        Some((digest.cast_signed(), attributes.timestamp?))
    });
    Arrival {
        message,
        emission: change.map(|change| change.emission).unwrap_or_default(),
        shard: change.and_then(|change| change.table.clone()).filter(|_| dataset.source.shards),
        is_bare_delete: !dataset.source.has_change_feed()
            && decoded.events.op_of(record).is_delete(),
    }
}
