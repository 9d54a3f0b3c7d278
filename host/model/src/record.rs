//! Source records before they are decoded, and where each came from.

use std::borrow::Borrow;
use std::sync::Arc;

use arrow::array::RecordBatch;
use arrow::error::ArrowError;
use serde::{Deserialize, Serialize};

pub use crate::position::{Place, Position, Positions};

/// Consecutive records with the same encoding or schema. A chunk is the unit of parallel work.
#[derive(Debug)]
pub struct Chunk {
    pub positions: Positions,
    pub body: Body,
    /// One entry for each record if the source is Kafka, and otherwise empty.
    pub attributes: Vec<Attributes>,
    /// The records that the source already knows must be rejected, ascending, each with the reason.
    pub refused: Vec<(u32, &'static str)>,
    attribute_bytes: usize,
}

/// What a Kafka message has beside its value.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Attributes {
    pub key: Option<Vec<u8>>,
    /// Milliseconds since 1970.
    pub timestamp: Option<i64>,
    pub headers: Vec<Header>,
    pub is_tombstone: bool,
    /// Whether the record is one of several that were cut out of its message.
    #[serde(default, skip_serializing_if = "is_default")]
    pub is_part: bool,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Header {
    pub key: String,
    pub value: Option<Vec<u8>>,
}

#[derive(Debug)]
pub enum Body {
    Encoded {
        encoding: Encoding,
        records: Records,
    },
    /// Rows from a file that has a schema of its own, converted to Delta's types.
    Typed(RecordBatch),
}

/// All that is needed, beside its bytes, to decode a record. The rejects table stores it as JSON.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(tag = "format", rename_all = "snake_case")]
pub enum Encoding {
    Json,
    Csv(Arc<CsvHeader>),
    /// A line of a text file.
    Text,
    /// A Kafka message's value: in the Confluent wire format, or else plain JSON.
    Message {
        must_be_framed: bool,
    },
    /// A Kafka message's value, to be kept as it is.
    Raw,
    /// An Arrow IPC stream of one row. Only the rejects table holds records in this form.
    Arrow,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct CsvHeader {
    pub delimiter: u8,
    pub names: Vec<String>,
    /// How many fields a row must have: all up to the last column that the header names.
    pub required: usize,
    /// Whether a space follows each delimiter.
    pub is_padded: bool,
    #[serde(default, skip_serializing_if = "is_default")]
    pub quoting: Quoting,
    #[serde(default, skip_serializing_if = "is_default")]
    pub quoted: QuotedField,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Quoting {
    pub quote: Option<u8>,
    /// The character that makes a quote part of its field. Doubling the quote always does.
    pub escape: Option<u8>,
}

/// What it says about a CSV field that it stands in quotes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum QuotedField {
    /// The file's writer may quote any field.
    #[default]
    SaysNothing,
    /// `""` is empty text, while a field with nothing in it is null.
    IsNotNull,
    /// The record is a spreadsheet's row, in which only the text cells are quoted.
    IsText,
}

impl Default for Quoting {
    fn default() -> Self {
        Self { quote: Some(b'"'), escape: None }
    }
}

fn is_default<T: Default + PartialEq>(value: &T) -> bool {
    *value == T::default()
}

/// The bytes of many records, in one allocation.
#[derive(Debug, Default)]
pub struct Records {
    bytes: Vec<u8>,
    ends: Vec<usize>,
}

impl Chunk {
    pub fn new(positions: Positions, body: Body) -> Self {
        Self { positions, body, attributes: Vec::new(), refused: Vec::new(), attribute_bytes: 0 }
    }

    pub fn encoded(encoding: Encoding) -> Self {
        Self::with_room(encoding, 0, 0)
    }

    /// An empty chunk that takes `count` records of `bytes` in all without growing.
    pub fn with_room(encoding: Encoding, count: usize, bytes: usize) -> Self {
        let records = Records { bytes: Vec::with_capacity(bytes), ends: Vec::with_capacity(count) };
        Self::new(Positions::with_capacity(count), Body::Encoded { encoding, records })
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.positions.is_empty()
    }

    /// Whether the record is a Kafka message without a value.
    #[inline]
    pub fn is_tombstone(&self, record: u32) -> bool {
        self.attributes.get(record as usize).is_some_and(|attributes| attributes.is_tombstone)
    }

    #[inline]
    pub fn record_count(&self) -> usize {
        self.positions.len()
    }

    #[inline]
    pub fn byte_count(&self) -> usize {
        match &self.body {
            Body::Encoded { records, .. } => records.bytes.len() + self.attribute_bytes,
            Body::Typed(batch) => crate::rows::byte_count(batch),
        }
    }

    /// Whether records of that encoding can join this chunk.
    #[inline]
    pub fn takes(&self, wanted: &Encoding) -> bool {
        matches!(&self.body, Body::Encoded { encoding, .. } if encoding == wanted)
    }

    /// Reserves room for `count` records in all, or for about `bytes` if that is less. It assumes
    /// that they are as large as the records so far.
    pub fn expect(&mut self, count: usize, bytes: usize) {
        if let Body::Encoded { records, .. } = &mut self.body {
            let each = records.bytes.len() / records.ends.len().max(1) + 1;
            let more = count.min(bytes / each + 1).saturating_sub(records.ends.len());
            records.bytes.reserve(more * each + bytes / 64);
            records.ends.reserve(more);
            self.positions.reserve(more);
            self.attributes.reserve(if self.attributes.is_empty() { 0 } else { more });
        }
    }

    /// Adds a record to a chunk that [`Chunk::takes`] it.
    #[inline]
    pub fn push(&mut self, position: Position<impl Borrow<Arc<str>>>, record: &[u8]) {
        if let Body::Encoded { records, .. } = &mut self.body {
            records.push(record);
            self.positions.push(position);
        }
    }

    #[inline]
    pub fn push_message(
        &mut self,
        position: Position<impl Borrow<Arc<str>>>,
        value: &[u8],
        attributes: Attributes,
    ) {
        let values = attributes.headers.iter().map(|header| &header.value).chain([&attributes.key]);
        self.attribute_bytes += values.flatten().map(Vec::len).sum::<usize>();
        self.attributes.push(attributes);
        self.push(position, value);
    }
}

impl Chunk {
    /// A chunk of only these records.
    pub fn pick(&self, records: &[u32]) -> Result<Self, ArrowError> {
        let indices = || records.iter().map(|&record| record as usize);
        match &self.body {
            Body::Typed(rows) => {
                let positions = indices().map(|record| self.positions.at(record)).collect();
                Ok(Self::new(positions, Body::Typed(crate::rows::take(rows, indices())?)))
            }
            Body::Encoded { encoding, records: all } => {
                let bytes = indices().map(|record| all.range(record).len()).sum();
                let mut picked = Self::with_room(encoding.clone(), records.len(), bytes);
                picked.copy_from(self, indices());
                Ok(picked)
            }
        }
    }

    /// One chunk of all the records, which must have the same form.
    pub fn join(parts: &[Self]) -> Result<Option<Self>, ArrowError> {
        let typed = parts.iter().filter_map(|part| match &part.body {
            Body::Typed(rows) => Some(rows),
            Body::Encoded { .. } => None,
        });
        Ok(Some(match parts.first().map(|first| &first.body) {
            None => return Ok(None),
            Some(Body::Typed(rows)) => {
                let positions = parts.iter().flat_map(|part| part.positions.iter()).collect();
                let rows = arrow::compute::concat_batches(rows.schema_ref(), typed)?;
                Self::new(positions, Body::Typed(rows))
            }
            Some(Body::Encoded { encoding, .. }) => {
                let total = |size: fn(&Self) -> usize| parts.iter().map(size).sum();
                let (count, bytes) = (total(Self::record_count), total(Self::byte_count));
                let mut joined = Self::with_room(encoding.clone(), count, bytes);
                parts.iter().for_each(|part| joined.copy_from(part, 0..part.record_count()));
                joined
            }
        }))
    }

    /// Whether the records of both can be decoded as one chunk.
    pub fn has_form_of(&self, other: &Self) -> bool {
        match (&self.body, &other.body) {
            (Body::Typed(own), Body::Typed(rows)) => own.schema_ref() == rows.schema_ref(),
            (_, Body::Encoded { encoding, .. }) => self.takes(encoding),
            _ => false,
        }
    }

    fn copy_from(&mut self, other: &Self, indices: impl Iterator<Item = usize>) {
        let Body::Encoded { records, .. } = &other.body else { return };
        for index in indices {
            let (position, bytes) = (other.positions.at(index), records.get(index));
            match other.attributes.get(index) {
                Some(attributes) => self.push_message(position, bytes, attributes.clone()),
                None => self.push(position, bytes),
            }
        }
    }
}

impl Records {
    #[inline]
    pub fn push(&mut self, record: &[u8]) {
        self.bytes.extend_from_slice(record);
        self.ends.push(self.bytes.len());
    }

    #[inline]
    pub fn get(&self, index: usize) -> &[u8] {
        &self.bytes[self.range(index)]
    }

    #[inline]
    pub fn range(&self, index: usize) -> std::ops::Range<usize> {
        index.checked_sub(1).map_or(0, |previous| self.ends[previous])..self.ends[index]
    }

    pub fn as_bytes(&self) -> &[u8] {
        &self.bytes
    }

    /// Returns all records as one string, if each is valid UTF-8. One check of the whole is much
    /// faster than one for each record.
    pub fn as_text(&self) -> Option<&str> {
        let text = simdutf8::basic::from_utf8(&self.bytes).ok()?;
        self.ends.iter().all(|&end| text.is_char_boundary(end)).then_some(text)
    }

    pub fn iter(&self) -> impl ExactSizeIterator<Item = &[u8]> {
        (0..self.ends.len()).map(|index| self.get(index))
    }
}

impl<'a> FromIterator<&'a [u8]> for Records {
    fn from_iter<I: IntoIterator<Item = &'a [u8]>>(records: I) -> Self {
        let mut all = Self::default();
        records.into_iter().for_each(|record| all.push(record));
        all
    }
}
