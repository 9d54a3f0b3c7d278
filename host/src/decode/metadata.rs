//! The columns that `source.metadata` adds.

use std::sync::Arc;

use alluvium_values::find_field;
use arrow::array::{ArrayRef, StringArray, TimestampMicrosecondArray};

use crate::batch::{Batch, columns_of, rows_of};
use crate::config::Metadata;
use crate::error::{Error, Result};
use crate::record::Chunk;

pub fn append(batch: &mut Batch, chunk: &Chunk, wanted: &[Metadata]) -> Result<()> {
    if wanted.is_empty() {
        return Ok(());
    }
    let count = batch.rows.num_rows();
    let positions = || (0..count).map(|row| chunk.positions.get(batch.record_of(row)? as usize));
    let mut columns: Vec<_> = columns_of(&batch.rows).collect();
    for metadata in wanted {
        let name = metadata.column();
        if find_field(batch.rows.schema_ref().fields(), name).is_some() {
            return Err(Error::Usage(format!(
                "the source has a column `{name}` of its own. Leave it out of `source.metadata`"
            )));
        }
        let values: ArrayRef = match metadata {
            Metadata::SourceFile => {
                Arc::new(positions().map(|at| Some(&*at?.source)).collect::<StringArray>())
            }
            Metadata::IngestedAt => {
                let now = chrono::Utc::now().timestamp_micros();
                Arc::new(TimestampMicrosecondArray::from_value(now, count).with_timezone("UTC"))
            }
        };
        columns.push((name, values));
    }
    batch.rows = rows_of(columns, count)?;
    Ok(())
}
