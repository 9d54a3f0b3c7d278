//! Turns the rows of a raw table back into Kafka messages.

use alluvium_decode::Format;
use alluvium_model::error::Result;
use alluvium_model::record::{Attributes, Chunk, Encoding, Header, Place, Position, Positions};
use alluvium_model::rows::column_of;
use alluvium_model::schema::conform;
use alluvium_values::{Conversion, find_field, parse_type};
use arrow::array::{Array, ArrayRef, AsArray, RecordBatch};
use arrow::datatypes::{DataType, Fields, Int32Type, Int64Type, TimestampMicrosecondType};

use crate::error::SourceError;

pub const TIMESTAMP: &str = "timestamp";
const VALUE: &str = "value";
/// The optional columns beside the key and the value, as `format: raw` and Spark's Kafka source
/// write them.
const OTHER_COLUMNS: &str = "struct<topic:string,partition:int,offset:long,timestamp:timestamp,headers:array<struct<key:string,value:binary>>>";

pub fn check_columns(
    table: &str,
    columns: &Fields,
    needs_value: bool,
    needs_time: bool,
) -> Result<()> {
    let type_of = |name| find_field(columns, name).map(|(_, field)| field.data_type());
    if needs_value && !matches!(type_of(VALUE), Some(DataType::Binary | DataType::Utf8)) {
        return Err(SourceError::NoValueColumn { table: table.to_string(), column: VALUE }.into());
    }
    if needs_time && !matches!(type_of(TIMESTAMP), Some(DataType::Timestamp(..))) {
        return Err(
            SourceError::NoTimestampColumn { table: table.to_string(), column: TIMESTAMP }.into()
        );
    }
    Ok(())
}

/// Converts rows to messages. `positions` is used for rows that lack a topic, partition or offset.
pub fn messages(rows: &RecordBatch, positions: Positions, format: Format) -> Result<Chunk> {
    let Ok(DataType::Struct(fields)) = parse_type(OTHER_COLUMNS) else {
        return Err(SourceError::RawColumnsMisspelled.into());
    };
    let other = conform(rows, &fields, Conversion::AnyKind)?.rows;
    let topics = other.column(0).as_string::<i32>().iter();
    let offsets = other
        .column(1)
        .as_primitive::<Int32Type>()
        .iter()
        .zip(other.column(2).as_primitive::<Int64Type>());
    let times = other.column(3).as_primitive::<TimestampMicrosecondType>();
    let mut chunk = Chunk::encoded(Encoding::Message {
        must_be_framed: matches!(format, Format::Avro | Format::Protobuf),
    });
    let [keys, values] = ["key", VALUE].map(|name| column_of(rows, name));
    for (row, (stand_in, origin)) in positions.iter().zip(topics.zip(offsets)).enumerate() {
        let position = match origin {
            (Some(topic), (Some(partition), Some(offset))) => {
                let known = chunk
                    .positions
                    .last()
                    .map(|last| last.source)
                    .filter(|known| &***known == topic);
                Position {
                    source: known.map_or_else(|| topic.into(), Clone::clone),
                    place: Place::Offset { partition, offset },
                }
            }
            _ => stand_in.owned(),
        };
        let value = bytes_at(values, row);
        let attributes = Attributes {
            key: bytes_at(keys, row).map(<[u8]>::to_vec),
            timestamp: times.is_valid(row).then(|| times.value(row).div_euclid(1000)),
            headers: headers(&other.column(4).as_list::<i32>().value(row)),
            is_tombstone: value.is_none(),
            is_part: false,
        };
        chunk.push_message(position, value.unwrap_or_default(), attributes);
    }
    Ok(chunk)
}

fn bytes_at(column: Option<&ArrayRef>, row: usize) -> Option<&[u8]> {
    let column = column.filter(|column| column.is_valid(row))?;
    let text = || Some(column.as_string_opt::<i32>()?.value(row).as_bytes());
    column.as_binary_opt::<i32>().map(|bytes| bytes.value(row)).or_else(text)
}

fn headers(list: &ArrayRef) -> Vec<Header> {
    let pairs = list
        .as_struct()
        .column(0)
        .as_string::<i32>()
        .iter()
        .zip(list.as_struct().column(1).as_binary::<i32>());
    let header = |(key, value): (Option<&str>, Option<&[u8]>)| Header {
        key: key.unwrap_or_default().into(),
        value: value.map(<[u8]>::to_vec),
    };
    pairs.map(header).collect()
}
