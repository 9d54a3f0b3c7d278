//! Records into Arrow, and the inference of their types.

mod avro;
mod csv;
mod exact_json;
mod format;
mod infer;
mod json;
mod json_schema;
mod message;
mod metadata;
mod normalize;
mod payload;
mod registry;
mod shape;
mod spelling;
mod split;
mod text;
mod tree;
mod typed;
mod typed_file;

use std::collections::BTreeMap;
use std::sync::Arc;

use arrow::array::RecordBatch;
use arrow::datatypes::{DataType, Field};
pub use exact_json::json_lines;
pub use format::{binary_format, text_format};
use json_schema::JsonSchema;
pub use normalize::normalize;
pub use payload::{Payload, payload};
use registry::Registry;
pub use shape::SourceSchema;
use shape::{Column, Rule};
pub use split::Splitter;
pub use text::Text;
pub use typed_file::TypedFile;

use crate::batch::{Batch, Rejection};
use crate::config;
use crate::error::{Error, Result};
use crate::record::{Body, Chunk, Encoding};

/// Cheap to clone, and its clones share what they fetch.
#[derive(Clone)]
pub struct Decoder {
    /// The types for columns that have none yet: first the declared ones, then the table's.
    templates: Vec<Column>,
    csv: config::Csv,
    limits: config::SourceLimits,
    metadata: Vec<config::Metadata>,
    json_schema: Option<Arc<JsonSchema>>,
    registry: Option<Arc<Registry>>,
}

pub struct Decoded {
    pub batch: Batch,
    /// The schema that was given, with the chunk's new columns and wider types.
    pub schema: SourceSchema,
    pub drifts: Vec<Drift>,
    pub listings: Vec<Listing>,
    /// If there is one, the rows must not be used.
    pub doubt: Option<Doubt>,
    /// What the user should know, each with the record that shows it.
    pub notes: Vec<(u32, String)>,
}

/// A value whose meaning the chunk does not settle.
pub struct Doubt {
    pub column: String,
    /// Under which the source schema keeps how the column is written.
    pub key: String,
    pub record: u32,
    /// What to ask if no other record settles it. None for a word such as NA, which is then text.
    pub question: Option<String>,
}

/// The columns that a header or a writer's schema lists. JSON has none.
pub struct Listing {
    pub listed: Vec<String>,
    /// Paths in the source schema that it lacks.
    pub absent: Vec<String>,
    /// The chunk's records that came with it.
    pub records: Vec<u32>,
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
    limits: &'a config::SourceLimits,
    json_schema: Option<&'a JsonSchema>,
}

/// What the code of a format gives back.
struct Parsed {
    /// Without the rejected records.
    rows: RecordBatch,
    rejected: BTreeMap<u32, Rejection>,
    schema: SourceSchema,
    drifts: Vec<Drift>,
    listings: Vec<Listing>,
    doubt: Option<Doubt>,
    notes: Vec<(u32, String)>,
}

impl Decoder {
    pub fn new(source: &config::Source, runtime: &tokio::runtime::Handle) -> Result<Self> {
        let json_schema = source.json_schema.as_deref().map(JsonSchema::load).transpose()?;
        let declared = source.types.iter().map(|(name, to)| (name, &to.0));
        let described = json_schema
            .iter()
            .flat_map(|schema| &schema.columns)
            .map(|field| (field.name(), field.data_type()));
        let mut templates = Vec::new();
        for (name, data_type) in declared.chain(described) {
            if shape::find(&templates, name).is_none() {
                templates.push(Column::new(name, data_type, Rule::Declared));
            }
        }
        let address = source.kafka.as_ref().and_then(|kafka| kafka.schema_registry.as_ref());
        Ok(Self {
            templates,
            csv: source.csv.clone(),
            limits: source.limits,
            metadata: source.metadata.clone(),
            json_schema: json_schema.map(Arc::new),
            registry: address
                .map(|address| Registry::new(address, runtime.clone()).map(Arc::new))
                .transpose()?,
        })
    }

    /// `passed_through` are the table's columns that nothing on the way changes. Text has no type
    /// of its own, so it is read as these types where it fits them.
    pub fn for_table<'a>(&self, passed_through: impl Iterator<Item = &'a Field>) -> Self {
        let mut decoder = self.clone();
        decoder.templates.extend(
            passed_through.map(|field| Column::new(field.name(), field.data_type(), Rule::Settled)),
        );
        decoder
    }

    /// The remembered schema under today's `source.types`.
    pub fn resume(&self, mut remembered: SourceSchema) -> SourceSchema {
        remembered.apply(&self.templates);
        remembered
    }

    /// The schema to start a batch again with, after a chunk has turned `old` into `new`.
    pub fn restart(&self, old: &SourceSchema, new: SourceSchema) -> SourceSchema {
        self.resume(new.without_drifts_from(old))
    }

    /// Whether the chunk tells more of the column in doubt. If so, that is added to `schema`.
    pub fn learn_about(&self, doubt: &Doubt, chunk: &Chunk, schema: &mut SourceSchema) -> bool {
        let Body::Encoded { encoding: Encoding::Csv(header), records } = &chunk.body else {
            return false;
        };
        let before = schema.clone();
        csv::learn(schema, records, header, &self.csv);
        let marks = |schema: &SourceSchema| {
            csv::evidence(schema, header).iter().map(|of| of.numbers).collect::<Vec<_>>()
        };
        schema.evidence(&doubt.key) != before.evidence(&doubt.key)
            || marks(schema) != marks(&before)
    }

    /// For a chunk that is all there is of its source.
    pub fn decode_whole(&self, chunk: &Chunk) -> Result<Batch> {
        let mut schema = SourceSchema::default();
        loop {
            let decoded = self.decode(chunk, &schema, &[])?;
            match decoded.doubt {
                None => return Ok(decoded.batch),
                Some(Doubt { question: Some(question), .. }) => return Err(Error::Usage(question)),
                Some(Doubt { key, .. }) => schema.take_for_text(&key),
            }
        }
    }

    /// The columns at the `pinned` paths keep their type: records that do not fit are rejected.
    pub fn decode(
        &self,
        chunk: &Chunk,
        schema: &SourceSchema,
        pinned: &[String],
    ) -> Result<Decoded> {
        let task = Task {
            schema,
            templates: &self.templates,
            pinned,
            limits: &self.limits,
            json_schema: self.json_schema.as_deref(),
        };
        let parsed = match &chunk.body {
            Body::Typed(rows) => typed::conform(&task, rows),
            Body::Encoded { encoding: Encoding::Json, records } => json::decode(&task, records),
            Body::Encoded { encoding: Encoding::Csv(header), records } => {
                csv::decode(&task, records, header, &self.csv)
            }
            Body::Encoded { encoding: Encoding::Message { must_be_framed }, records } => {
                message::decode(&task, records, *must_be_framed, self.registry.as_deref())
            }
            Body::Encoded { encoding: Encoding::Raw, records } => {
                metadata::raw(chunk, records).and_then(|rows| typed::conform(&task, &rows))
            }
            Body::Encoded { encoding: Encoding::Arrow, records } => {
                payload::rows_from_streams(records).and_then(|rows| typed::conform(&task, &rows))
            }
        };
        let first = || chunk.positions.first().map(ToString::to_string).unwrap_or_default();
        let Parsed { rows, rejected, schema, drifts, listings, doubt, notes } =
            parsed.map_err(|error| match error {
                Error::Passing(_) => error,
                _ => {
                    Error::Failed(format!("cannot decode the records from {} on: {error}", first()))
                }
            })?;
        if self.json_schema.is_some() && !listings.is_empty() {
            return Err(Error::Usage(format!(
                "`source.json_schema` cannot check {}, which is not JSON",
                first()
            )));
        }
        let mut batch = Batch::decoded(rows, rejected);
        metadata::append(&mut batch, chunk, &self.metadata)?;
        Ok(Decoded { batch, schema, drifts, listings, doubt, notes })
    }
}

#[cfg(test)]
mod tests;
