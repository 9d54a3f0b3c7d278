//! Chunks as bytes, for records that wait to be decoded. Each chunk is an Arrow IPC stream, after
//! its length. docs/internals/storage.md describes the columns.

use std::collections::HashMap;
use std::sync::Arc;

use arrow::array::{
    Array, ArrayRef, AsArray, LargeBinaryArray, RecordBatch, UInt8Array, UInt32Array, UInt64Array,
};
use arrow::buffer::OffsetBuffer;
use arrow::datatypes::{Schema, UInt8Type, UInt32Type, UInt64Type};
use arrow::error::ArrowError;
use arrow::ipc::reader::StreamReader;
use arrow::ipc::writer::StreamWriter;
use serde::{Deserialize, Serialize};

use crate::record::{Body, Chunk, Encoding, Place, Position};
use crate::rows::{columns_of, rows_of};

type Result<T> = std::result::Result<T, ArrowError>;

const HEADER: &str = "chunk";
/// The columns that say where a record is from. The record or its typed columns follow them.
const PLACING: [&str; 5] = ["source", "kind", "major", "minor", "attributes"];

#[derive(Serialize, Deserialize)]
struct Header {
    /// `None` if the records are typed rows.
    encoding: Option<Encoding>,
    sources: Vec<Arc<str>>,
}

/// Appends the chunk to `bytes`.
pub fn write(chunk: &Chunk, bytes: &mut Vec<u8>) -> Result<()> {
    let mut sources: Vec<Arc<str>> = Vec::new();
    let source = |position: Position<&Arc<str>>| {
        if sources.last() != Some(position.source) {
            sources.push(position.source.clone());
        }
        sources.len() as u32 - 1
    };
    let source = UInt32Array::from_iter_values(chunk.positions.iter().map(source));
    let places = || chunk.positions.iter().map(|position| numbers(position.place));
    let attributes = (0..chunk.record_count()).map(|record| {
        chunk.attributes.get(record).map(serde_json::to_vec).transpose().map_err(damaged)
    });
    let placing: [ArrayRef; 5] = [
        Arc::new(source),
        Arc::new(UInt8Array::from_iter_values(places().map(|place| place.0))),
        Arc::new(UInt64Array::from_iter_values(places().map(|place| place.1))),
        Arc::new(UInt64Array::from_iter_values(places().map(|place| place.2))),
        Arc::new(attributes.collect::<Result<LargeBinaryArray>>()?),
    ];
    let mut columns: Vec<(&str, ArrayRef)> = PLACING.into_iter().zip(placing).collect();
    let encoding = match &chunk.body {
        Body::Encoded { encoding, records } => {
            let offsets = OffsetBuffer::from_lengths(records.iter().map(<[u8]>::len));
            let all = LargeBinaryArray::try_new(offsets, records.as_bytes().into(), None)?;
            columns.push(("record", Arc::new(all)));
            Some(encoding.clone())
        }
        Body::Typed(rows) => {
            columns.extend(columns_of(rows));
            None
        }
    };
    let rows = rows_of(columns, chunk.record_count())?;
    let header = serde_json::to_string(&Header { encoding, sources }).map_err(damaged)?;
    let metadata = HashMap::from([(HEADER.to_owned(), header)]);
    let schema = Schema::new_with_metadata(rows.schema_ref().fields().clone(), metadata);
    let start = bytes.len() + size_of::<u64>();
    bytes.resize(start, 0);
    let mut stream = StreamWriter::try_new(&mut *bytes, &schema)?;
    stream.write(&rows)?;
    stream.finish()?;
    let length = (bytes.len() - start) as u64;
    bytes[start - size_of::<u64>()..start].copy_from_slice(&length.to_le_bytes());
    Ok(())
}

/// Reads the chunk at the start of `bytes`, and returns how many of them it took.
pub fn read(bytes: &[u8]) -> Result<(Chunk, usize)> {
    let wrong = || damaged("it is not a chunk of records");
    let (length, rest) = bytes.split_first_chunk().ok_or_else(wrong)?;
    let stream = rest.get(..u64::from_le_bytes(*length) as usize).ok_or_else(wrong)?;
    let mut reader = StreamReader::try_new(stream, None)?;
    let schema = reader.schema();
    let header = schema.metadata().get(HEADER).ok_or_else(wrong)?;
    let header = serde_json::from_str(header).map_err(damaged)?;
    let chunk = chunk_of(header, &reader.next().ok_or_else(wrong)??).ok_or_else(wrong)?;
    Ok((chunk, length.len() + stream.len()))
}

fn chunk_of(Header { encoding, sources }: Header, rows: &RecordBatch) -> Option<Chunk> {
    let [source, kind, major, minor, attributes, rest @ ..] = rows.columns() else { return None };
    let (source, kind) =
        (source.as_primitive_opt::<UInt32Type>()?, kind.as_primitive_opt::<UInt8Type>()?);
    let [major, minor] = [major, minor].map(|it| it.as_primitive_opt::<UInt64Type>());
    let (major, minor, attributes) = (major?, minor?, attributes.as_binary_opt::<i64>()?);
    let position = |row| {
        let place = place(kind.value(row), major.value(row), minor.value(row))?;
        Some(Position { source: sources.get(source.value(row) as usize)?, place })
    };
    let Some(encoding) = encoding else {
        let typed = rows_of(columns_of(rows).skip(PLACING.len()), rows.num_rows()).ok()?;
        let positions = (0..rows.num_rows()).map(position).collect::<Option<_>>()?;
        return Some(Chunk::new(positions, Body::Typed(typed)));
    };
    let records = rest.first()?.as_binary_opt::<i64>()?;
    let mut chunk = Chunk::with_room(encoding, records.len(), records.value_data().len());
    for row in 0..rows.num_rows() {
        if attributes.is_null(row) {
            chunk.push(position(row)?, records.value(row));
        } else {
            let attributes = serde_json::from_slice(attributes.value(row)).ok()?;
            chunk.push_message(position(row)?, records.value(row), attributes);
        }
    }
    Some(chunk)
}

fn numbers(place: Place) -> (u8, u64, u64) {
    match place {
        Place::Line(line) => (0, line, 0),
        Place::InLine { line, record } => (1, line, record),
        Place::Row(row) => (2, row, 0),
        Place::Version { version, row } => (3, version, row),
        Place::Offset { partition, offset } => (4, partition as u64, offset.cast_unsigned()),
    }
}

fn place(kind: u8, major: u64, minor: u64) -> Option<Place> {
    Some(match kind {
        0 => Place::Line(major),
        1 => Place::InLine { line: major, record: minor },
        2 => Place::Row(major),
        3 => Place::Version { version: major, row: minor },
        4 => Place::Offset { partition: major as i32, offset: minor.cast_signed() },
        _ => return None,
    })
}

fn damaged(problem: impl ToString) -> ArrowError {
    ArrowError::IpcError(problem.to_string())
}
