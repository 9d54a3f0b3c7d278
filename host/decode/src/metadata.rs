//! Columns about a record rather than from it: `source.metadata`, and the `raw` format.

use std::sync::Arc;

use alluvium_model::batch::Batch;
use alluvium_model::error::Result;
use alluvium_model::record::{Chunk, Records};
use alluvium_model::rows::{columns_of, rows_of};
use alluvium_values::find_field;
use arrow::array::{
    ArrayRef, BinaryArray, Int32Array, Int64Array, ListArray, RecordBatch, StringArray,
    StructArray, TimestampMicrosecondArray,
};
use arrow::buffer::OffsetBuffer;
use arrow::datatypes::Field;

use crate::error::DecodeError;
use crate::settings::Metadata;

pub fn append(batch: &mut Batch, chunk: &Chunk, wanted: &[Metadata]) -> Result<()> {
    if wanted.is_empty() {
        return Ok(());
    }
    let records: Vec<usize> =
        (0..batch.rows.num_rows()).filter_map(|row| Some(batch.record_of(row)? as usize)).collect();
    let mut columns: Vec<_> = columns_of(&batch.rows).collect();
    for &metadata in wanted {
        let name = metadata.column();
        if find_field(batch.rows.schema_ref().fields(), name).is_some() {
            return Err(DecodeError::MetadataColumnTaken { name }.into());
        }
        columns.push((name, column(metadata, chunk, &records)?));
    }
    batch.rows = rows_of(columns, records.len())?;
    Ok(())
}

/// Returns whole messages, undecoded, in the same columns as Spark's Kafka source.
pub fn raw(chunk: &Chunk, values: &Records) -> Result<RecordBatch> {
    let records: Vec<usize> = (0..chunk.record_count()).collect();
    let value = |(record, value)| (!chunk.is_tombstone(record)).then_some(value);
    let values: BinaryArray = (0..).zip(values.iter()).map(value).collect();
    let of = |metadata| column(metadata, chunk, &records);
    let columns = [
        ("key", of(Metadata::KafkaKey)?),
        ("value", Arc::new(values)),
        ("headers", of(Metadata::KafkaHeaders)?),
        ("topic", of(Metadata::KafkaTopic)?),
        ("partition", of(Metadata::KafkaPartition)?),
        ("offset", of(Metadata::KafkaOffset)?),
        ("timestamp", of(Metadata::KafkaTimestamp)?),
    ];
    Ok(rows_of(columns, records.len())?)
}

fn column(metadata: Metadata, chunk: &Chunk, records: &[usize]) -> Result<ArrayRef> {
    let positions = records.iter().map(|&record| chunk.positions.at(record));
    let attributes = records.iter().map(|&record| chunk.attributes.get(record));
    let offsets = positions.clone().map(|at| at.offset());
    Ok(match metadata {
        Metadata::SourceFile | Metadata::KafkaTopic => {
            Arc::new(StringArray::from_iter_values(positions.map(|at| &**at.source)))
        }
        Metadata::IngestedAt => {
            let now = chrono::Utc::now().timestamp_micros();
            Arc::new(TimestampMicrosecondArray::from_value(now, records.len()).with_timezone("UTC"))
        }
        Metadata::KafkaPartition => Arc::new(offsets.map(|at| Some(at?.0)).collect::<Int32Array>()),
        Metadata::KafkaOffset => Arc::new(offsets.map(|at| Some(at?.1)).collect::<Int64Array>()),
        Metadata::KafkaKey => {
            Arc::new(attributes.map(|of| of?.key.as_ref()).collect::<BinaryArray>())
        }
        Metadata::KafkaTimestamp => {
            let micros = attributes.map(|of| of?.timestamp?.checked_mul(1000));
            Arc::new(micros.collect::<TimestampMicrosecondArray>().with_timezone("UTC"))
        }
        Metadata::KafkaHeaders => {
            let lists = attributes.map(|of| of.map_or(&[][..], |of| &of.headers));
            let keys: ArrayRef = Arc::new(
                lists.clone().flatten().map(|header| Some(&header.key)).collect::<StringArray>(),
            );
            let values: ArrayRef = Arc::new(
                lists
                    .clone()
                    .flatten()
                    .map(|header| header.value.as_ref())
                    .collect::<BinaryArray>(),
            );
            let count = keys.len();
            let headers: ArrayRef =
                Arc::new(StructArray::from(rows_of([("key", keys), ("value", values)], count)?));
            let element = Field::new("element", headers.data_type().clone(), true).into();
            Arc::new(ListArray::try_new(
                element,
                OffsetBuffer::from_lengths(lists.map(<[_]>::len)),
                headers,
                None,
            )?)
        }
    })
}
