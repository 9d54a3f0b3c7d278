//! Decodes Avro messages that share a schema, and Avro files.

mod binary;
mod container;
mod recursive;
mod schema;

use std::collections::BTreeMap;

use alluvium_model::error::Result;
use alluvium_model::normalize::Normalize;
use alluvium_model::panics::contain_panic;
use arrow::array::RecordBatch;
use arrow::error::ArrowError;
use arrow_avro::reader::{Decoder, ReaderBuilder};
use arrow_avro::schema::{AvroSchema, Fingerprint, FingerprintAlgorithm, SchemaStore};

pub use self::container::open;
use self::recursive::Unrolled;
use crate::error::DecodeError;

/// The decoder wants each message after a zero byte and its schema's id. It gets only one schema.
const ID: u32 = 0;
const PREFIX: [u8; 5] = [0; 5];

/// Returns the rows of the valid messages, if any, and the error of each invalid one by its index.
pub fn decode(
    schema: &str,
    id: &str,
    messages: &[&[u8]],
    normalize: Normalize,
) -> Result<(Option<RecordBatch>, BTreeMap<usize, String>)> {
    let unrolled = Unrolled::of(schema);
    let schema = unrolled.as_ref().map_or(schema, |unrolled| &unrolled.schema);
    let fresh = |rows: usize| -> Result<Decoder, ArrowError> {
        let mut store = SchemaStore::new_with_type(FingerprintAlgorithm::Id);
        store.set(Fingerprint::Id(ID), AvroSchema::new(schema.to_owned()))?;
        ReaderBuilder::new()
            .with_writer_schema_store(store)
            .with_active_fingerprint(Fingerprint::Id(ID))
            .with_batch_size(rows)
            .build_decoder()
    };
    let attempt = |messages: &[&[u8]]| {
        let rewritten =
            unrolled.iter().flat_map(|it| messages.iter().map(|bytes| rewritten(it, bytes)));
        let rewritten = rewritten.collect::<Result<Vec<_>, String>>()?;
        let rewritten: Vec<&[u8]> = rewritten.iter().map(Vec::as_slice).collect();
        let messages = if unrolled.is_some() { &rewritten } else { messages };
        contain_panic(|| read(fresh(messages.len())?, messages, normalize))
            .and_then(|rows| rows.map_err(|e| e.to_string()))
    };
    if let Err(problem) =
        contain_panic(|| fresh(1)).and_then(|decoder| decoder.map_err(|error| error.to_string()))
    {
        return Ok((
            None,
            (0..messages.len())
                .map(|index| (index, format!("Avro schema {id} cannot be read: {problem}")))
                .collect(),
        ));
    }
    // A bad message leaves its decoder unusable, so the bad ones are found by bisection.
    let (mut batches, mut failures) = (Vec::new(), BTreeMap::new());
    let mut ranges = Vec::from_iter(std::iter::once(0..messages.len()));
    while let Some(range) = ranges.pop() {
        let middle = range.start + range.len() / 2;
        match attempt(&messages[range.clone()]) {
            Ok(rows) => batches.push(rows),
            Err(problem) if range.len() == 1 => {
                _ = failures.insert(range.start, format!("invalid Avro for schema {id}: {problem}"))
            }
            Err(_) => ranges.extend([middle..range.end, range.start..middle]),
        }
    }
    let rows =
        batches.first().map(|first| arrow::compute::concat_batches(first.schema_ref(), &batches));
    Ok((rows.transpose()?, failures))
}

fn rewritten(unrolled: &Unrolled, mut rest: &[u8]) -> Result<Vec<u8>, String> {
    let mut out = Vec::new();
    unrolled.rewrite(&mut rest, &mut out)?;
    out.extend_from_slice(rest);
    Ok(out)
}

fn read(mut decoder: Decoder, messages: &[&[u8]], normalize: Normalize) -> Result<RecordBatch> {
    let mut message = PREFIX.to_vec();
    for data in messages {
        message.truncate(PREFIX.len());
        message.extend_from_slice(data);
        let room = decoder.capacity();
        let used = decoder.decode(&message).map_err(ArrowError::from)?;
        if used != message.len() || decoder.capacity() + 1 != room {
            let problem = if decoder.capacity() == room {
                DecodeError::ShortMessage
            } else {
                DecodeError::LongMessage
            };
            return Err(problem.into());
        }
    }
    let rows =
        decoder.flush().map_err(ArrowError::from)?.ok_or_else(|| DecodeError::EmptyMessage)?;
    Ok(normalize(&rows)?)
}
