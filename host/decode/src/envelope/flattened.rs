//! Flattened events, as Debezium's ExtractNewRecordState writes them, and Kafka Connect's other
//! messages. No setting announces them, so each chunk is searched for their marks.

use alluvium_model::change::{Change, DELETED_FLAG, FEED_COLUMN, Op};
use alluvium_model::record::{Body, Chunk, Encoding, Records};
use alluvium_model::rows::column_of;
use arrow::array::{AsArray, RecordBatch};
use serde_json::Value;

use super::event::{Event, value_of};
use super::unavailable::Placeholder;
use crate::frame::Framed;
use crate::json::Object;
use crate::logical::has_tags;
use crate::settings::Keyed;

/// What to search a chunk for.
pub struct Marks<'a> {
    pub keyed: Option<&'a Keyed>,
    pub placeholder: &'a Placeholder,
    pub unwraps: bool,
}

pub(super) fn event(fields: &Object, keyed: Option<&Keyed>) -> Event {
    let is_deleted = keyed.is_some_and(|keyed| keyed.reads_deleted_flag)
        && [Value::Bool(true), "true".into()].contains(&value_of(fields, DELETED_FLAG));
    let op = if is_deleted { Op::Delete } else { Op::Upsert };
    Event { change: Change { op, ..Change::default() }, ..Event::default() }
}

impl Marks<'_> {
    /// Whether the chunk may hold such events. Plain records are decoded in a faster way.
    pub fn are_in(&self, chunk: &Chunk) -> bool {
        let (encoding, records) = match &chunk.body {
            Body::Typed(rows) => return self.are_in_rows(rows),
            Body::Encoded { encoding, records } => (encoding, records),
        };
        match encoding {
            Encoding::Json => self.are_in_json(records),
            Encoding::Message { .. } => {
                let deletes = self.keyed.is_some_and(|keyed| keyed.tombstones_delete);
                deletes && chunk.attributes.iter().any(|message| message.is_tombstone)
                    || (0..)
                        .zip(records.iter())
                        .any(|(at, it)| Framed::value(chunk, at, it).id.is_some())
                    || self.are_in_json(records)
            }
            Encoding::Arrow => alluvium_model::payload::rows_from_streams(records)
                .is_ok_and(|rows| self.are_in_rows(&rows)),
            Encoding::Csv(_) | Encoding::Text | Encoding::Raw => false,
        }
    }

    fn are_in_json(&self, records: &Records) -> bool {
        let has_flag = |bytes| memchr::memmem::find(bytes, DELETED_FLAG.as_bytes()).is_some();
        let bytes = records.as_bytes();
        self.unwraps && records.iter().any(may_be_wrapped)
            || self.keyed.is_some() && (has_flag(bytes) || self.placeholder.is_text_in(bytes))
    }

    fn are_in_rows(&self, rows: &RecordBatch) -> bool {
        let mut texts = rows.columns().iter().filter_map(|column| column.as_string_opt::<i32>());
        let has_marks = self.keyed.is_some()
            && (column_of(rows, DELETED_FLAG).is_some()
                || texts.any(|texts| self.placeholder.is_text_in(texts.value_data())));
        column_of(rows, FEED_COLUMN).is_none()
            && (has_marks || rows.columns().iter().any(|column| has_tags(column.data_type())))
    }
}

/// Whether the record starts as Kafka Connect's wrapper does.
pub(super) fn may_be_wrapped(record: &[u8]) -> bool {
    let first = record.trim_ascii_start().strip_prefix(b"{").unwrap_or_default().trim_ascii_start();
    first.starts_with(b"\"schema\"") || first.starts_with(b"\"payload\"")
}
