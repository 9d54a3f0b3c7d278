//! Records into Arrow, and the inference of their types.

mod csv;
mod exact_json;
mod infer;
mod json;
mod metadata;
mod normalize;
mod payload;
mod shape;
mod split;
mod tree;
mod typed;
mod typed_file;

use std::collections::BTreeMap;

use arrow::array::RecordBatch;
use arrow::datatypes::{DataType, Field};
pub use exact_json::json_lines;
pub use normalize::normalize;
pub use payload::{Payload, payload};
pub use shape::SourceSchema;
use shape::{Column, Rule};
pub use split::{Splitter, detect_format};
pub use typed_file::TypedFile;

use crate::batch::{Batch, Rejection};
use crate::config;
use crate::error::{Error, Result};
use crate::record::{Body, Chunk, Encoding};

pub struct Decoder {
    /// The types for columns that have none yet: first the declared ones, then the table's.
    templates: Vec<Column>,
    csv_nulls: Vec<String>,
    metadata: Vec<config::Metadata>,
}

pub struct Decoded {
    pub batch: Batch,
    /// The schema that was given, with the chunk's new columns and wider types.
    pub schema: SourceSchema,
    pub drifts: Vec<Drift>,
    /// Paths in the schema that the input's header or own schema lacks. They are all null.
    pub absent: Vec<String>,
}

/// The first value that made a column leave the type it was committed with.
#[derive(Clone, Debug)]
pub struct Drift {
    pub path: String,
    pub record: u32,
    pub from: DataType,
    pub found: DataType,
    pub value: Option<String>,
}

/// What one call of [`Decoder::decode`] gives to the code of a format.
struct Task<'a> {
    schema: &'a SourceSchema,
    templates: &'a [Column],
    pinned: &'a [String],
}

/// What the code of a format gives back.
struct Parsed {
    /// Without the rejected records.
    rows: RecordBatch,
    rejected: BTreeMap<u32, Rejection>,
    schema: SourceSchema,
    drifts: Vec<Drift>,
    absent: Vec<String>,
}

impl Decoder {
    /// `passed_through` are the table's columns that nothing on the way changes. Text has no type
    /// of its own, so it is read as these types where it fits them.
    pub fn new<'a>(
        source: &config::Source,
        passed_through: impl Iterator<Item = &'a Field>,
    ) -> Self {
        let declared =
            source.types.iter().map(|(name, to)| Column::new(name, &to.0, Rule::Declared));
        let hinted =
            passed_through.map(|field| Column::new(field.name(), field.data_type(), Rule::Settled));
        Self {
            templates: declared.chain(hinted).collect(),
            csv_nulls: source.csv.nulls.clone(),
            metadata: source.metadata.clone(),
        }
    }

    /// The remembered schema under today's `source.types`.
    pub fn resume(&self, mut remembered: SourceSchema) -> SourceSchema {
        remembered.apply(&self.templates);
        remembered
    }

    /// The columns at the `pinned` paths keep their type: records that do not fit are rejected.
    pub fn decode(
        &self,
        chunk: &Chunk,
        schema: &SourceSchema,
        pinned: &[String],
    ) -> Result<Decoded> {
        let task = Task { schema, templates: &self.templates, pinned };
        let parsed = match &chunk.body {
            Body::Typed(rows) => typed::conform(&task, rows),
            Body::Encoded { encoding: Encoding::Json, records } => json::decode(&task, records),
            Body::Encoded { encoding: Encoding::Csv { delimiter, header }, records } => {
                csv::decode(&task, records, *delimiter, header, &self.csv_nulls)
            }
            Body::Encoded { encoding: Encoding::Arrow, records } => {
                payload::rows_from_streams(records).and_then(|rows| typed::conform(&task, &rows))
            }
        };
        let Parsed { rows, rejected, schema, drifts, absent } = parsed.map_err(|error| {
            let place = chunk.positions.first().map(ToString::to_string).unwrap_or_default();
            Error::Failed(format!("cannot decode the records from {place} on: {error}"))
        })?;
        let mut batch = Batch::decoded(rows, rejected);
        metadata::append(&mut batch, chunk, &self.metadata)?;
        Ok(Decoded { batch, schema, drifts, absent })
    }
}

#[cfg(test)]
mod tests;
