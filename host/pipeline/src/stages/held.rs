//! `table.delete_missing`: finds the keys of rejected records, which are not missing.

use ahash::AHashMap;
use alluvium_model::batch::Batch;
use alluvium_model::error::Result;
use alluvium_model::nested::{column_at, only};
use alluvium_model::record::Chunk;
use alluvium_model::rows::{is_null_at, take};
use alluvium_model::schema::conform;
use alluvium_values::Conversion;
use arrow::array::RecordBatch;

use super::uncut::Uncut;
use super::{Plan, Stages};

#[derive(Default)]
pub struct Held {
    /// Rows that have the key columns.
    pub keys: Vec<RecordBatch>,
    /// The position of a rejected record whose key cannot be told.
    pub doubt: Option<String>,
}

impl Held {
    /// `uncut` is the chain's output, if there was any.
    pub fn of(
        stages: &Stages,
        chunk: &Chunk,
        plan: &Plan,
        batch: &Batch,
        uncut: Option<&Uncut>,
    ) -> Result<Self> {
        let (mut held, keys) = (Self::default(), &plan.keying.keys);
        let mut unknown: std::collections::BTreeSet<u32> =
            batch.rejected().keys().copied().collect();
        if let Some((rows, records)) = uncut.and_then(|it| Some((&it.rows, it.records.as_ref()?))) {
            let rejected =
                (0..records.len()).filter(|&row| batch.rejected().contains_key(&records[row]));
            let rejected: Vec<usize> = rejected.collect();
            rejected.iter().for_each(|&row| _ = unknown.remove(&records[row]));
            if !rejected.is_empty() {
                held.keys.push(take(&only(rows, keys)?, rejected)?);
            }
        }
        if !unknown.is_empty()
            && let Some((rows, records)) = keys_in_source(stages, chunk, plan, batch)?
        {
            let values: Vec<_> = keys.iter().map(|key| column_at(&rows, key)).collect();
            let has_key = |row: usize| {
                values.iter().all(|it| it.as_ref().is_some_and(|it| !is_null_at(it, row)))
            };
            let found =
                (0..records.len()).filter(|&row| has_key(row) && unknown.remove(&records[row]));
            held.keys.push(take(&rows, found)?);
        }
        held.doubt = unknown.first().map(|&record| chunk.positions.at(record as usize).to_string());
        Ok(held)
    }
}

/// The keys that the records have without the plugins, and with null for a value that does not fit
/// its type. Returns `None` if the rows that passed show that the plugins change them.
fn keys_in_source(
    stages: &Stages,
    chunk: &Chunk,
    plan: &Plan,
    passed: &Batch,
) -> Result<Option<(RecordBatch, Vec<u32>)>> {
    let (chain, keys) = (&stages.chain, &plan.keying.keys);
    let source = stages.decoder.decode_leniently(chunk, &plan.source)?.batch;
    let theirs = only(&passed.rows, keys)?;
    let own = only(&chain.derive.apply_where_possible(source.rows.clone())?, keys)?;
    let own = conform(&own, theirs.schema_ref().fields(), Conversion::SameKind)?.rows;
    let records = source.records()?.to_vec();
    if chain.plugins.is_empty() {
        return Ok(Some((own, records)));
    }
    let row_of: AHashMap<u32, usize> = records.iter().copied().zip(0..).collect();
    let origins = passed.records()?.iter().filter_map(|record| row_of.get(record).copied());
    let agrees = theirs.num_rows() > 0 && take(&own, origins)?.columns() == theirs.columns();
    Ok(agrees.then_some((own, records)))
}
