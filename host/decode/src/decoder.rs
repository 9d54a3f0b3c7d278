//! Decodes a chunk in whichever format and envelope it has.

use std::sync::Arc;

use alluvium_model::batch::{Batch, Rejection, Stage};
use alluvium_model::change::Op;
use alluvium_model::error::{Error, Result};

use alluvium_model::payload::rows_from_streams;
use alluvium_model::record::{Body, Chunk, Encoding, Records};
use arrow::array::RecordBatch;
use arrow::datatypes::{Field, Fields};

use crate::envelope::flattened::Marks;
use crate::envelope::{self, Events, MessageKeys, Opener, Placeholder};
use crate::error::DecodeError;
use crate::findings::{Doubt, Drift, Listing};
use crate::frame::{Framed, Part};
use crate::groups::{Content, Groups};
use crate::guess::{Guess, Made};
use crate::json_schema::JsonSchemaCheck;
use crate::lines::{self, Pattern};
use crate::logical::normalizer;
use crate::message::{Messages, WriterLookup};
use crate::protobuf::ProtoSchema;
use crate::rule::Rule;
use crate::settings::{DecodeSettings, Envelope, FolderColumns, Keyed};
use crate::shape::{self, Column, SourceSchema};
use crate::task::{Parsed, Task};
use crate::{csv, folders, json, message_parts, metadata, typed};

/// Decodes chunks into batches. It is cheap to clone, and clones share the schema lookup.
#[derive(Clone)]
pub struct Decoder {
    /// The types for columns that have none yet: first the declared ones, then the table's.
    templates: Vec<Column>,
    csv: crate::settings::Csv,
    records_path: Option<String>,
    pattern: Option<Pattern>,
    folders: FolderColumns,
    widening: Vec<String>,
    limits: crate::settings::SourceLimits,
    metadata: Vec<crate::settings::Metadata>,
    json_schema: Option<Arc<JsonSchemaCheck>>,
    registry: Option<WriterLookup>,
    protobuf: Option<ProtoSchema>,
    envelope: Envelope,
    placeholder: Placeholder,
    keyed: Option<Keyed>,
    keeps_wrapper: bool,
}

pub struct Decoded {
    pub batch: Batch,
    pub events: Events,
    /// The batch's columns as decoded, before any plugin changes them.
    pub source_columns: Fields,
    /// The schema that was given, with the chunk's new columns and wider types.
    pub schema: SourceSchema,
    pub drifts: Vec<Drift>,
    pub listings: Vec<Listing>,
    /// An ambiguous value. If there is one, the rows must not be used.
    pub doubt: Option<Doubt>,
    /// Warnings for the user, each with the index of the record that caused it.
    pub notes: Vec<(u32, String)>,
}

impl Decoded {
    pub fn op_at(&self, row: usize) -> Op {
        self.batch.record_of(row).map_or(Op::Upsert, |record| self.events.op_of(record))
    }

    pub fn has_only_deletes(&self) -> bool {
        let rows = self.batch.rows.num_rows();
        rows > 0 && (0..rows).all(|row| !self.op_at(row).has_row())
    }

    pub fn ops(&self) -> Vec<Op> {
        (0..self.batch.rows.num_rows()).map(|row| self.op_at(row)).collect()
    }
}

impl Decoder {
    pub fn new(
        settings: DecodeSettings,
        json_schema: Option<JsonSchemaCheck>,
        registry: Option<WriterLookup>,
    ) -> Self {
        let DecodeSettings {
            envelope,
            unavailable_value,
            csv,
            json,
            text,
            folders,
            types,
            metadata,
            limits,
            keyed,
            keeps_wrapper,
        } = settings;
        let declared = types.iter().map(|(name, to)| (name, &to.0));
        let described = json_schema
            .iter()
            .flat_map(|schema| &schema.columns)
            .map(|field| (field.name(), field.data_type()));
        let of_lines = text.as_ref().map(|text| lines::known_types(text.pattern.as_ref()));
        let of_lines = of_lines.iter().flatten().map(|(name, data_type)| (name, data_type));
        let mut templates = Vec::new();
        for (name, data_type) in declared.chain(described).chain(of_lines) {
            if shape::find(&templates, name).is_none() {
                templates.push(Column::new(name, data_type, Rule::Declared));
            }
        }
        let placeholder = match envelope {
            Envelope::Datastream => Placeholder::default(),
            _ if unavailable_value.is_empty() => Placeholder::default(),
            _ => Placeholder::new(&unavailable_value),
        };
        let json_schema = json_schema.map(Arc::new);
        Self {
            templates,
            csv,
            records_path: json.records,
            pattern: text.and_then(|text| text.pattern),
            folders,
            widening: Vec::new(),
            limits,
            metadata,
            json_schema,
            registry,
            protobuf: None,
            envelope,
            placeholder,
            keyed,
            keeps_wrapper,
        }
    }

    /// Reads the messages that name no registered schema as Protobuf.
    pub fn with_protobuf(self, protobuf: Option<ProtoSchema>) -> Self {
        Self { protobuf, ..self }
    }

    /// `passed_through` are the table's columns that no later stage changes. Text formats have no
    /// types of their own, so their values are read as these types where they fit.
    /// The columns at the `widening` paths take the type that a new column would get.
    pub fn for_table<'a>(
        &self,
        passed_through: impl Iterator<Item = &'a Field>,
        widening: &[String],
    ) -> Self {
        let mut decoder = Self { widening: widening.to_vec(), ..self.clone() };
        decoder.templates.extend(
            passed_through.map(|field| Column::new(field.name(), field.data_type(), Rule::Settled)),
        );
        decoder
    }

    /// Returns the chunk with one message for each record, if any of its messages holds several.
    pub fn split_messages(&self, chunk: &Chunk) -> Option<Chunk> {
        message_parts::split(chunk, self.records_path.as_deref())
    }

    /// Applies the current `source.types`, and the table's types, to a stored source schema.
    pub fn resume(&self, mut remembered: SourceSchema) -> SourceSchema {
        remembered.apply(&self.templates);
        remembered
    }

    /// The schema to start a batch again with, after a chunk has turned `old` into `new`.
    pub fn restart(&self, old: &SourceSchema, new: SourceSchema) -> SourceSchema {
        self.resume(new.without_drifts_from(old))
    }

    /// Adds the chunk's evidence to `schema`, and returns whether any of it bears on the doubt.
    pub fn learn_about(&self, doubt: &Doubt, chunk: &Chunk, schema: &mut SourceSchema) -> bool {
        let Body::Encoded { encoding, records } = &chunk.body else { return false };
        let cut = (*encoding == Encoding::Text).then(|| self.lines_of(chunk, records));
        let before = schema.clone();
        let (header, records, left_out) = match (encoding, &cut) {
            (Encoding::Csv(header), _) => (&**header, records, &chunk.refused),
            (_, Some(cut)) => (&cut.header, &cut.records, &cut.refused),
            _ => return false,
        };
        csv::learn(schema, records, left_out, header, &self.csv);
        let marks = |schema: &SourceSchema| {
            csv::evidence(schema, header).iter().map(|of| of.numbers).collect::<Vec<_>>()
        };
        schema.evidence(&doubt.key) != before.evidence(&doubt.key)
            || marks(schema) != marks(&before)
    }

    /// Decodes a chunk that holds the whole source, so that no later record can resolve a doubt.
    pub fn decode_whole(&self, chunk: &Chunk) -> Result<Batch> {
        let mut schema = SourceSchema::default();
        loop {
            let decoded = self.decode(chunk, &schema, &[])?;
            match decoded.doubt {
                None => return Ok(decoded.batch),
                Some(Doubt { question: Some(question), .. }) => {
                    return Err(DecodeError::AmbiguousText { question }.into());
                }
                Some(Doubt { key, .. }) => schema.leave_untyped(&key),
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
        self.decode_with(chunk, schema, pinned, false)
    }

    /// A value that does not fit its declared type becomes null, and its record is not rejected.
    pub fn decode_leniently(&self, chunk: &Chunk, schema: &SourceSchema) -> Result<Decoded> {
        self.decode_with(chunk, schema, &[], true)
    }

    fn decode_with(
        &self,
        chunk: &Chunk,
        schema: &SourceSchema,
        pinned: &[String],
        is_lenient: bool,
    ) -> Result<Decoded> {
        let task = Task {
            schema,
            templates: &self.templates,
            pinned,
            limits: &self.limits,
            json_schema: self.json_schema.as_deref(),
            is_lenient,
            keys: self.keyed.as_ref().map_or(&[], |keyed| &keyed.keys),
            widening: &self.widening,
            left_out: &[],
        };
        let parsed = self.parse(&task, chunk);
        let first = || chunk.positions.first().map(|it| it.to_string()).unwrap_or_default();
        let (parsed, events) = parsed.map_err(|error| match error {
            _ if error.is_transient() => error,
            _ => Error::from(DecodeError::Chunk { first: first(), error }),
        })?;
        let Parsed {
            rows,
            rejected,
            skipped,
            mut schema,
            mut drifts,
            mut listings,
            doubt,
            notes,
            mut guesses,
        } = parsed;
        if self.json_schema.is_some() && !listings.is_empty() {
            return Err(DecodeError::NotJson { first: first() }.into());
        }
        let mut batch = Batch::decoded(rows, rejected, &skipped);
        for &(record, reason) in &chunk.refused {
            if batch.rejected().get(&record).is_none_or(|known| known.reason != reason) {
                batch.reject_record(
                    record,
                    Rejection { stage: Stage::Decode, reason: reason.into() },
                )?;
            }
        }
        let target = folders::Target {
            batch: &mut batch,
            schema: &mut schema,
            drifts: &mut drifts,
            listings: &mut listings,
            guesses: &mut guesses,
        };
        folders::append(&task, chunk, self.folders, target)?;
        let is_csv = !listings.is_empty() && !matches!(chunk.body, Body::Typed(_));
        let empty = |path| Made { path, guess: Guess::Empty, record: 0 };
        guesses.extend(schema.empty_paths().into_iter().filter(|_| !is_csv).map(empty));
        for Made { path, guess, record } in guesses {
            chunk.positions.get(record as usize).inspect(|at| schema.remember(path, guess, at));
        }
        metadata::append(&mut batch, chunk, &self.metadata)?;
        let source_columns = batch.rows.schema_ref().fields().clone();
        Ok(Decoded { batch, events, source_columns, schema, drifts, listings, doubt, notes })
    }

    fn parse(&self, task: &Task, chunk: &Chunk) -> Result<(Parsed, Events)> {
        let (keyed, placeholder) = (self.keyed.as_ref(), &self.placeholder);
        let keys = MessageKeys { chunk, messages: self.messages(chunk, Part::Key, false) };
        // A table that has only the wrapper's fields as its columns goes on getting them.
        let inferred = task.schema.columns.iter().filter(|column| column.rule != Rule::Declared);
        let mut inferred: Vec<&str> = inferred.map(|column| column.name.as_str()).collect();
        inferred.sort_unstable();
        let unwraps = !self.keeps_wrapper && inferred != ["payload", "schema"];
        if self.envelope != Envelope::None || (Marks { keyed, placeholder, unwraps }).are_in(chunk)
        {
            let opener =
                Opener { envelope: self.envelope, keyed, placeholder, unwraps, task, keys };
            return opener.decode(&self.groups(chunk)?);
        }
        let (parsed, events) = self.parse_plain(task, chunk)?;
        let names = keyed.map_or(&[][..], |keyed| &keyed.keys);
        Ok((keys.complete(task, parsed, names, &events)?, events))
    }

    fn parse_plain(&self, task: &Task, chunk: &Chunk) -> Result<(Parsed, Events)> {
        let typed = |rows: &RecordBatch| {
            let (rows, events) = envelope::feed::open(rows)?;
            Ok((typed::conform(task, &rows)?, events))
        };
        let (encoding, records) = match &chunk.body {
            Body::Typed(rows) => return typed(rows),
            Body::Encoded { encoding, records } => (encoding, records),
        };
        let is_plain = |(record, bytes)| {
            Framed::value(chunk, record, bytes).id.is_none() && !chunk.is_tombstone(record)
        };
        let whole = Task { left_out: &chunk.refused, ..*task };
        let parsed = match encoding {
            Encoding::Arrow => return typed(&rows_from_streams(records)?),
            Encoding::Json => json::decode(&whole, records),
            Encoding::Csv(header) => csv::decode(&whole, records, header, &self.csv),
            Encoding::Text => {
                let lines::Rows { header, records, refused } = self.lines_of(chunk, records);
                let task = Task { left_out: &refused, ..*task };
                csv::decode(&task, &records, &header, &self.csv.without_syntax())
            }
            Encoding::Message { must_be_framed: false }
                if (0..).zip(records.iter()).all(is_plain) =>
            {
                json::decode(&whole, records)
            }
            Encoding::Message { .. } => self.groups(chunk)?.decode(task),
            Encoding::Raw => typed::conform(task, &metadata::raw(chunk, records)?),
        };
        Ok((parsed?, Events::default()))
    }

    fn lines_of(&self, chunk: &Chunk, lines: &Records) -> lines::Rows {
        let mut rows = lines::as_csv(lines, self.pattern.as_ref());
        rows.refused.extend(&chunk.refused);
        rows.refused.sort_by_key(|(record, _)| *record);
        rows
    }

    fn groups(&self, chunk: &Chunk) -> Result<Groups> {
        let content = match &chunk.body {
            Body::Typed(rows) => Content::Typed(rows.clone()),
            Body::Encoded { encoding, records } => match encoding {
                Encoding::Json => Content::Json(records.iter().collect()),
                Encoding::Arrow => Content::Typed(rows_from_streams(records)?),
                Encoding::Message { must_be_framed } => {
                    let value =
                        |(record, bytes)| (record, (!chunk.is_tombstone(record)).then_some(bytes));
                    return self
                        .messages(chunk, Part::Value, *must_be_framed)
                        .group((0..).zip(records.iter()).map(value));
                }
                Encoding::Csv(_) | Encoding::Text | Encoding::Raw => {
                    return Err(DecodeError::EnvelopeFormat.into());
                }
            },
        };
        Ok(Groups::whole(content, chunk.record_count()))
    }

    fn messages<'a>(&'a self, chunk: &'a Chunk, part: Part, must_be_framed: bool) -> Messages<'a> {
        Messages {
            chunk,
            part,
            protobuf: self.protobuf.as_ref().filter(|_| part == Part::Value),
            most_columns: self.limits.columns_with_header(),
            must_be_framed,
            registry: self.registry.as_ref(),
            normalize: normalizer(self.envelope),
        }
    }
}
