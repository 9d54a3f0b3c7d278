//! Decodes CSV records into columns.

mod block;
mod cells;
mod direct;
mod quotes;
mod suspects;

use std::borrow::Cow;

use alluvium_model::error::Result;
use alluvium_model::processor::at_best;
use alluvium_model::record::{CsvHeader, QuotedField, Records};
use alluvium_model::rows::columns_of;
use arrow::array::AsArray;
use arrow::datatypes::Float64Type;
use block::Block;
use cells::{Cells, Findings};
use direct::{Direct, Lane};

use crate::findings::Listing;
use crate::rule::Rule;
use crate::settings::{Csv, QuotedEmpty};
use crate::shape::{self, Column, SourceSchema};
use crate::spelling::{self, Evidence};
use crate::split::csv::{Dialect, Field, Fields};
use crate::split::csv_header;
use crate::task::{Parsed, Task};
use crate::tree::{self, Refusal, Values};

struct File<'a> {
    records: &'a Records,
    left_out: &'a [(u32, &'static str)],
    header: &'a CsvHeader,
    settings: &'a Csv,
    /// All records as one string. Without it, the fast path ([`Direct`]) is not used.
    text: Option<&'a str>,
}

pub fn decode(
    task: &Task,
    records: &Records,
    header: &CsvHeader,
    settings: &Csv,
) -> Result<Parsed> {
    decode_by(task, records, records.as_text(), header, settings)
}

pub(crate) fn decode_by(
    task: &Task,
    records: &Records,
    text: Option<&str>,
    header: &CsvHeader,
    settings: &Csv,
) -> Result<Parsed> {
    let settings = &*settings_for(header, settings);
    let header = corrected(header, settings)?;
    let file = File { records, left_out: task.left_out, header: &header, settings, text };
    let (mut parsed, mut findings) = file.build(task)?;
    // Clean files need only one pass. If a value was ambiguous, learn how each column is written
    // and decode again.
    if findings.needs_evidence {
        let mut schema = task.schema.clone();
        file.learn(&mut schema);
        (parsed, findings) = file.build(&Task { schema: &schema, ..*task })?;
        if findings.holds_null_words_that_are_text(&parsed.schema) {
            let (first, guesses, schema) = (parsed.drifts, parsed.guesses, parsed.schema);
            (parsed, findings) = file.build(&Task { schema: &schema, ..*task })?;
            (parsed.drifts, parsed.guesses) = (first, guesses);
        }
    }
    file.learn_points(&mut parsed);
    parsed.doubt = findings.into_doubt(&parsed.schema);
    parsed.notes = file.stray_values(&parsed.schema);
    let serials: Vec<_> = suspects::serial_dates(&parsed).collect();
    parsed.notes.extend(serials);
    let listed: ahash::AHashSet<String> =
        header.names.iter().map(|name| name.to_lowercase()).collect();
    let absent = parsed
        .schema
        .columns
        .iter()
        .map(|column| &column.name)
        .filter(|name| !listed.contains(&name.to_lowercase()));
    let records = (0..).take(records.iter().len()).collect();
    parsed.listings =
        vec![Listing { absent: absent.cloned().collect(), listed: header.names.clone(), records }];
    Ok(parsed)
}

/// Adds to `schema` what these records show about each column's decimal mark and date order.
pub fn learn(
    schema: &mut SourceSchema,
    records: &Records,
    left_out: &[(u32, &'static str)],
    header: &CsvHeader,
    settings: &Csv,
) {
    let settings = &*settings_for(header, settings);
    File { records, left_out, header, settings, text: None }.learn(schema)
}

fn settings_for<'a>(header: &CsvHeader, settings: &'a Csv) -> Cow<'a, Csv> {
    match header.quoted {
        QuotedField::IsText => Cow::Owned(settings.for_sheet()),
        _ => Cow::Borrowed(settings),
    }
}

/// A retried reject may have a header that was split with settings that have been corrected since.
fn corrected(header: &CsvHeader, settings: &Csv) -> Result<CsvHeader> {
    let quoting = settings.quoting(header.quoting);
    let mut header = match settings.delimiter.filter(|&it| it != header.delimiter) {
        Some(delimiter) if settings.has_header() => csv_header::parse(
            header.names.join(&char::from(header.delimiter).to_string()).as_bytes(),
            Dialect { delimiter, quoting },
            true,
            &mut Vec::new(),
        )?,
        _ => CsvHeader { quoting, ..header.clone() },
    };
    header.quoted = match settings.quoted_empty {
        Some(QuotedEmpty::Text) => QuotedField::IsNotNull,
        Some(QuotedEmpty::Null) => QuotedField::SaysNothing,
        None => header.quoted,
    };
    Ok(header)
}

/// Returns the stored evidence for each column, in the header's order.
pub fn evidence(schema: &SourceSchema, header: &CsvHeader) -> Vec<Evidence> {
    header
        .names
        .iter()
        .map(|name| schema.evidence(&spelling::key(header.delimiter, name)))
        .collect()
}

impl<'a> File<'a> {
    fn learn(&self, schema: &mut SourceSchema) {
        let (header, before) = (self.header, evidence(schema, self.header));
        let mut columns: Vec<(Evidence, bool)> =
            before.iter().map(|&known| (known, false)).collect();
        for (_, fields) in self.rows() {
            for ((evidence, has_text), field) in columns.iter_mut().zip(&fields) {
                if evidence.is_text == Some(true) || self.is_null(field) {
                    continue;
                } else if self.is_text_cell(field) {
                    evidence.is_text.get_or_insert(true);
                } else {
                    *has_text |= evidence.learn(field.trim(), header.delimiter, self.settings);
                }
            }
        }
        for ((name, (mut evidence, has_text)), before) in
            header.names.iter().zip(columns).zip(before)
        {
            let is_typed =
                |column: &Column| column.rule != Rule::Open && column.data_type().is_numeric();
            // Values that look like numbers in a text column are no evidence of the decimal mark.
            if has_text && !shape::find(&schema.columns, name).is_some_and(is_typed) {
                evidence.numbers = before.numbers;
            }
            schema.set_evidence(&spelling::key(header.delimiter, name), evidence);
        }
    }

    /// Plain numbers take the fast path, which gathers no evidence. Their fractions are remembered
    /// here, so that a later file with decimal commas is doubted as it would be in the same load.
    fn learn_points(&self, parsed: &mut Parsed) {
        let known = evidence(&parsed.schema, self.header);
        if self.settings.decimal.is_some() || known.iter().any(|of| of.numbers.1) {
            return;
        }
        let has_fractions = |values: &arrow::array::ArrayRef| {
            let values = values.as_primitive_opt::<Float64Type>().into_iter().flatten().flatten();
            values.filter(|value| value.is_finite()).any(|value| value.fract() != 0.0)
        };
        let doubles = columns_of(&parsed.rows).filter(|(_, it)| it.data_type().is_floating());
        for (name, values) in doubles {
            let key = spelling::key(self.header.delimiter, name);
            if parsed.schema.evidence(&key) == Evidence::default() && has_fractions(&values) {
                parsed.schema.set_evidence(&key, Evidence::POINT);
            }
        }
    }

    /// Each record that can be split, with its index.
    fn rows(&self) -> impl Iterator<Item = (u32, Vec<Field<'a>>)> {
        let is_read = |record| self.left_out.binary_search_by_key(&record, |it| it.0).is_err();
        let read = (0..).zip(self.records.iter()).filter(move |&(record, _)| is_read(record));
        read.filter_map(|(record, bytes)| Some((record, self.fields(bytes).ok()?)))
    }

    /// Whether a spreadsheet holds the field as text, and it is no word for null.
    fn is_text_cell(&self, field: &Field) -> bool {
        field.is_quoted
            && self.header.quoted == QuotedField::IsText
            && !spelling::is_null_word(field.trim())
    }

    fn build(&self, task: &Task) -> Result<(Parsed, Findings)> {
        let mut cells = Cells::new(task.schema, self.header, self.settings);
        let (text, mut fields) = (self.text, Vec::new());
        let mut direct = text.and_then(|text| Direct::new(text, self.header, self.settings));
        let dialect = Dialect::of(self.header);
        // Every pass builds new nodes, so the lanes are cleared when the record index starts over.
        let (mut lanes, mut last_record) = (Vec::new(), u32::MAX);
        let (mut block, mut written_to) = (Block::default(), 0);
        let limit = task.limits.columns_with_header();
        let parsed = tree::build(task, self.records, limit, |root, row, _, pass| {
            if std::mem::replace(&mut last_record, pass.record()) >= pass.record() {
                (lanes, written_to) = (vec![Lane::default(); self.header.names.len()], 0);
            }
            let record = pass.record() as usize;
            if let Some(direct) = direct.as_ref().filter(|_| record >= written_to && row > 0) {
                written_to = record
                    + at_best(
                        #[inline(always)]
                        || block.write(direct, self.records, (root, row), &lanes, &cells, pass),
                    );
            }
            if record < written_to {
                return Ok(());
            }
            let written = direct.as_mut().map_or(Err(0), |direct| {
                at_best(
                    #[inline(always)]
                    || direct.row(self.records.range(record), (root, row), &lanes, &cells, pass),
                )
            });
            let Err(written) = written else { return Ok(()) };
            let all = match text {
                Some(text) => Fields::of_text(&text[self.records.range(record)], dialect),
                None => {
                    Fields::of(self.records.get(record), dialect).map_err(Refusal::malformed)?
                }
            };
            self.split(all, &mut fields).map_err(Refusal::malformed)?;
            for (column, (text, lane)) in fields.iter().zip(&mut lanes).enumerate().skip(written) {
                if column < self.header.required || !text.trim().is_empty() {
                    let index = match lane.node {
                        Some(index) => index,
                        None => *lane.node.insert(root.find(
                            &self.header.names[column],
                            column,
                            "",
                            pass,
                        )?),
                    };
                    let node = &mut root.nodes[index];
                    if !self.is_null(text) {
                        node.resize(row);
                        match self.is_text_cell(text) && !node.is_fixed() {
                            true => node.push_as_text(text, pass)?,
                            false => cells.write(node, column, text, pass)?,
                        }
                        if node.rows() == row && matches!(node.values, Values::Scalar(_)) {
                            lane.null_word = Some((node.kind, text.text.as_ref().into()));
                        }
                    } else if text.is_quoted
                        && text.is_empty()
                        && self.header.quoted == QuotedField::IsNotNull
                        && !self.settings.nulls.iter().any(String::is_empty)
                    {
                        node.resize(row);
                        cells.write_empty_text(node, column, pass)?;
                    }
                }
            }
            Ok(())
        })?;
        Ok((parsed, cells.findings))
    }

    fn fields(&self, record: &'a [u8]) -> Result<Vec<Field<'a>>, String> {
        let mut fields = Vec::with_capacity(self.header.names.len());
        self.split(Fields::of(record, Dialect::of(self.header))?, &mut fields).map(|()| fields)
    }

    /// Splits a row and checks its width. Empty fields after the last named column are ignored,
    /// because spreadsheets add and omit them freely.
    fn split(&self, all: Fields<'a>, fields: &mut Vec<Field<'a>>) -> Result<(), String> {
        let CsvHeader { names, required, is_padded, .. } = self.header;
        fields.clear();
        for field in all.skipping_padding(*is_padded) {
            fields.push(field?);
        }
        if fields.len() < *required
            || fields.iter().skip(names.len()).any(|extra| !extra.trim().is_empty())
        {
            return Err(format!(
                "the row has {} fields, but the file has {required} columns",
                fields.len()
            ));
        }
        Ok(())
    }

    fn is_null(&self, text: &str) -> bool {
        text.is_empty() || self.settings.nulls.iter().any(|null| null == text)
    }
}
