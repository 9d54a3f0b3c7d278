//! The batches that cross the sandbox's edge. Here a plugin's output turns from untrusted bytes
//! into trusted rows.
//!
//! Arrow's reader believes what a stream declares: it allocates declared lengths, which can abort,
//! and panics on odd schemas. So every message is verified before the reader sees it.

use alluvium_values::MAX_DEPTH;
use arrow::array::{ArrayData, Decimal128Array, RecordBatch};
use arrow::buffer::Buffer;
use arrow::datatypes::DataType;
use arrow::error::ArrowError;
use arrow::ipc::reader::StreamDecoder;
use arrow::ipc::writer::StreamWriter;
use arrow::ipc::{self, Message, TimeUnit, Type};

use super::log::shortened;
use super::sandbox::{Origin, Output};
use crate::batch::byte_count;
use crate::error::contain_panic;

/// Nulls of no type take no bytes, so a stream can claim any number of them. This many are free.
const FREE_VALUES: usize = 1 << 20;

pub struct Checked {
    pub rows: RecordBatch,
    /// For each row a valid index into the input, or none if the rows are unrelated to it.
    pub origin: Option<Vec<u32>>,
    pub rejected: Vec<(usize, String)>,
}

pub fn encode(rows: &RecordBatch) -> Result<Vec<u8>, ArrowError> {
    let room = byte_count(rows) + 4096;
    let mut writer = StreamWriter::try_new(Vec::with_capacity(room + room / 8), rows.schema_ref())?;
    writer.write(rows)?;
    writer.into_inner()
}

pub fn check(output: Output, input_rows: usize) -> Result<Checked, String> {
    let origin = match output.origin {
        Origin::SameRows => Some((0..).take(input_rows).collect()),
        Origin::Rows(rows) => Some(rows),
        Origin::Unrelated => None,
    };
    let mut named_rows =
        origin.iter().flatten().chain(output.rejected.iter().map(|rejection| &rejection.row));
    if let Some(row) = named_rows.find(|&&row| row as usize >= input_rows) {
        return Err(format!("it names input row {row}, but was sent {input_rows} rows"));
    }
    let rows = decode(output.batch, FREE_VALUES.max(origin.as_ref().map_or(0, Vec::len)))?;
    if let Some(origin) = origin.as_ref().filter(|origin| origin.len() != rows.num_rows()) {
        return Err(format!("it has {} rows, but an origin for {}", rows.num_rows(), origin.len()));
    }
    let rejected = output.rejected.iter().map(|r| (r.row as usize, shortened(&r.reason))).collect();
    Ok(Checked { rows, origin, rejected })
}

fn decode(stream: Vec<u8>, free_values: usize) -> Result<RecordBatch, String> {
    let length = verify(&stream, free_values)?;
    let read = || {
        let mut buffer = Buffer::from(stream).slice_with_length(0, length);
        let mut decoder = StreamDecoder::new();
        // The decoder finishes a message without a body only when it is offered a further byte.
        let rows = decoder
            .decode(&mut buffer)?
            .map_or_else(|| decoder.decode(&mut Buffer::from([0xff_u8])), |rows| Ok(Some(rows)))?;
        let rows = rows.ok_or_else(|| ArrowError::IpcError("there is no record batch".into()))?;
        rows.columns().iter().try_for_each(|column| check_decimals(&column.to_data()))?;
        crate::decode::normalize(&rows)
    };
    let rows = contain_panic(read).and_then(|rows| rows.map_err(|error| error.to_string()));
    rows.map_err(|problem| format!("it is not valid Arrow IPC ({problem})"))
}

/// Gives the length of the schema and the batch together.
fn verify(stream: &[u8], free_values: usize) -> Result<usize, String> {
    let mut rest = stream;
    let schema = next_message(&mut rest)?.and_then(|(message, _)| message.header_as_schema());
    let schema = schema.ok_or("it does not start with an Arrow schema")?;
    if schema.endianness() != ipc::Endianness::Little {
        return Err("it is not little-endian".into());
    }
    schema.fields().into_iter().flatten().try_for_each(|field| verify_field(field, 1))?;

    let batch = next_message(&mut rest)?
        .and_then(|(message, body)| Some((message.header_as_record_batch()?, body)));
    let (batch, body) = batch.ok_or("its schema is not followed by a record batch")?;
    verify_batch(batch, body, free_values)?;

    let length = stream.len() - rest.len();
    if !rest.is_empty() && (next_message(&mut rest)?.is_some() || !rest.is_empty()) {
        return Err("it goes on after its first record batch".into());
    }
    Ok(length)
}

/// The next message and the length of its body, or none at the end-of-stream marker.
fn next_message<'a>(rest: &mut &'a [u8]) -> Result<Option<(Message<'a>, usize)>, String> {
    const CUT_SHORT: &str = "it is cut short";
    let (prefix, after) = rest.split_first_chunk::<8>().ok_or(CUT_SHORT)?;
    let &[0xff, 0xff, 0xff, 0xff, a, b, c, d] = prefix else {
        return Err("it is not an Arrow IPC stream".into());
    };
    let (header, after) =
        after.split_at_checked(u32::from_le_bytes([a, b, c, d]) as usize).ok_or(CUT_SHORT)?;
    *rest = after;
    if header.is_empty() {
        return Ok(None);
    }
    let message = ipc::root_as_message(header)
        .map_err(|error| format!("a message is corrupt or nests too deep ({error})"))?;
    let body = usize::try_from(message.bodyLength()).map_err(|_| CUT_SHORT)?;
    *rest = after.get(body..).ok_or(CUT_SHORT)?;
    Ok(Some((message, body)))
}

fn verify_field(field: ipc::Field, depth: usize) -> Result<(), String> {
    let name = field.name().unwrap_or_default();
    if depth > MAX_DEPTH {
        return Err(format!("`{name}` nests deeper than {MAX_DEPTH} levels"));
    }
    let is_stored = match field.type_type() {
        _ if field.dictionary().is_some() => false,
        Type::Null
        | Type::Bool
        | Type::Utf8
        | Type::Binary
        | Type::List
        | Type::Struct_
        | Type::Map => true,
        Type::Int => field.type_as_int().is_some_and(|int| int.is_signed()),
        Type::FloatingPoint => {
            field.type_as_floating_point().is_some_and(|f| f.precision() != ipc::Precision::HALF)
        }
        Type::Date => field.type_as_date().is_some_and(|date| date.unit() == ipc::DateUnit::DAY),
        Type::Timestamp => {
            field.type_as_timestamp().is_some_and(|time| time.unit() == TimeUnit::MICROSECOND)
        }
        Type::Decimal => field.type_as_decimal().is_some_and(|d| {
            d.bitWidth() == 128
                && (1..=38).contains(&d.precision())
                && (0..=d.precision()).contains(&d.scale())
        }),
        _ => false,
    };
    if !is_stored {
        return Err(format!(
            "`{name}` has a type that Delta does not store. Use signed integers, 32-bit offsets, \
             microsecond timestamps and no dictionaries or views"
        ));
    }
    // A map's entries are a struct that is no level of its own.
    let below = depth + usize::from(field.type_type() != Type::Map);
    field.children().into_iter().flatten().try_for_each(|child| verify_field(child, below))
}

fn verify_batch(batch: ipc::RecordBatch, body: usize, free_values: usize) -> Result<(), String> {
    if batch.compression().is_some() {
        return Err("it is compressed".into());
    }
    // Buffers that overlap would let a small output unfold into a large one.
    let mut total: usize = 0;
    for buffer in batch.buffers().into_iter().flatten() {
        let range =
            usize::try_from(buffer.offset()).ok().zip(usize::try_from(buffer.length()).ok());
        let inside = range.filter(|&(offset, length)| offset.saturating_add(length) <= body);
        total = total.saturating_add(inside.ok_or("a buffer lies outside its bytes")?.1);
    }
    if total > body {
        return Err("its buffers overlap".into());
    }
    let most = free_values.max(body.saturating_mul(8));
    let nodes =
        batch.nodes().into_iter().flatten().flat_map(|node| [node.length(), node.null_count()]);
    match nodes
        .chain([batch.length()])
        .find(|&count| usize::try_from(count).map_or(true, |count| count > most))
    {
        Some(count) => Err(format!("it claims {count} values in {body} bytes")),
        None => Ok(()),
    }
}

/// Arrow's validation leaves out whether a decimal has more digits than its type.
fn check_decimals(data: &ArrayData) -> Result<(), ArrowError> {
    if let &DataType::Decimal128(precision, _) = data.data_type() {
        Decimal128Array::from(data.clone()).validate_decimal_precision(precision)?;
    }
    data.child_data().iter().try_for_each(check_decimals)
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use arrow::array::{ArrayRef, ListArray, NullArray, StringArray};
    use arrow::datatypes::Int64Type;
    use arrow::ipc::writer::IpcWriteOptions;

    use super::*;
    use crate::batch::rows_of;

    fn sample() -> RecordBatch {
        let lists =
            ListArray::from_iter_primitive::<Int64Type, _, _>([Some([Some(1), None]), None]);
        let columns: [(_, ArrayRef); 2] =
            [("a", Arc::new(StringArray::from(vec!["x", "é"]))), ("b", Arc::new(lists))];
        crate::decode::normalize(&rows_of(columns, 2).unwrap()).unwrap()
    }

    fn refusal(batch: Vec<u8>, origin: Origin) -> String {
        check(Output { batch, origin, rejected: Vec::new() }, 2).err().unwrap()
    }

    #[test]
    fn valid_output_comes_through_with_or_without_an_end_marker() {
        for rows in [sample(), sample().slice(0, 0), sample().project(&[]).unwrap()] {
            let stream = encode(&rows).unwrap();
            assert_eq!(decode(stream[..stream.len() - 8].to_vec(), 9).unwrap(), rows);
            assert_eq!(decode(stream, 9).unwrap(), rows);
        }
    }

    #[test]
    fn each_lie_has_its_message() {
        let good = encode(&sample()).unwrap();
        assert_eq!(
            refusal(good.clone(), Origin::Rows(vec![0, 2])),
            "it names input row 2, but was sent 2 rows"
        );
        assert_eq!(
            refusal(good.clone(), Origin::Rows(vec![0])),
            "it has 2 rows, but an origin for 1"
        );
        assert_eq!(refusal(good[..good.len() - 20].to_vec(), Origin::SameRows), "it is cut short");
        assert_eq!(
            refusal([&good[..], &good].concat(), Origin::SameRows),
            "it goes on after its first record batch"
        );

        let billion =
            rows_of([("a", Arc::new(NullArray::new(1_000_000_000)) as ArrayRef)], 1_000_000_000);
        let mut writer =
            StreamWriter::try_new(Vec::new(), billion.as_ref().unwrap().schema_ref()).unwrap();
        writer.write(&billion.unwrap()).unwrap();
        assert_eq!(
            refusal(writer.into_inner().unwrap(), Origin::Unrelated),
            "it claims 1000000000 values in 0 bytes"
        );

        let options = IpcWriteOptions::default()
            .try_with_compression(Some(ipc::CompressionType::ZSTD))
            .unwrap();
        let mut writer =
            StreamWriter::try_new_with_options(Vec::new(), sample().schema_ref(), options).unwrap();
        writer.write(&sample()).unwrap();
        assert_eq!(refusal(writer.into_inner().unwrap(), Origin::SameRows), "it is compressed");
    }

    #[test]
    fn damaged_output_is_refused_or_valid() {
        let good = encode(&sample()).unwrap();
        let mut random = fastrand::Rng::with_seed(7);
        let mut refused = 0;
        for _ in 0..5000 {
            let mut damaged = good.clone();
            (0..random.usize(1..4))
                .for_each(|_| damaged[random.usize(..good.len())] = random.u8(..));
            match decode(damaged, 9) {
                Ok(rows) => rows
                    .columns()
                    .iter()
                    .for_each(|column| column.to_data().validate_full().unwrap()),
                Err(_) => refused += 1,
            }
        }
        assert!(refused > 1000, "{refused}");
    }
}
