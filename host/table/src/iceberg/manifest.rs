//! A manifest: data files, with their partitions and bounds.

use arrow::datatypes::DataType;
use serde_json::{Value, json};

use super::avro::{self, Decoder, Encoder, field, optional, record};
use super::datum::{Datum, avro_type};
use super::schema::{FIRST_PARTITION_ID, Layout};

#[derive(Clone, Copy, PartialEq)]
pub enum Status {
    Existing = 0,
    Added = 1,
    Deleted = 2,
}

pub struct Entry {
    pub status: Status,
    /// The snapshot that added the file, or that deleted it.
    pub snapshot: i64,
    pub sequence: i64,
    pub file: File,
}

pub struct File {
    /// Absolute, and not percent-encoded.
    pub path: String,
    pub partition: Vec<Option<Datum>>,
    pub rows: i64,
    pub bytes: i64,
    pub metrics: Metrics,
}

/// Each by the column's id.
#[derive(Default)]
pub struct Metrics {
    pub values: Vec<(i64, i64)>,
    pub nulls: Vec<(i64, i64)>,
    pub lows: Vec<(i64, Vec<u8>)>,
    pub highs: Vec<(i64, Vec<u8>)>,
}

pub fn encode(
    layout: &Layout,
    (schema_id, spec_id): (i64, i64),
    entries: &[Entry],
) -> std::io::Result<Vec<u8>> {
    let header = [
        ("schema", layout.schema(schema_id).to_string()),
        ("schema-id", schema_id.to_string()),
        ("partition-spec", layout.spec().to_string()),
        ("partition-spec-id", spec_id.to_string()),
        ("format-version", "2".into()),
        ("content", "data".into()),
    ];
    avro::file(&schema(layout), &header, entries, |out, entry| write(layout, entry, out))
}

/// `types` are those of the partition columns.
pub fn decode(types: &[DataType], bytes: &[u8]) -> Option<Vec<Entry>> {
    avro::records(bytes, |input| read(types, input))
}

fn schema(layout: &Layout) -> Value {
    let partition = (FIRST_PARTITION_ID..).zip(&layout.partitions).map(|(id, column)| {
        optional(id, &avro_name(column.name()), avro_type(column.data_type(), id))
    });
    // Avro's own maps have only text as keys.
    let map = |id, name, key: i32, of| {
        let pair = [field(key, "key", "int"), field(key + 1, "value", of)];
        let items = record(&format!("k{key}_v{}", key + 1), pair);
        optional(id, name, json!({"type": "array", "logicalType": "map", "items": items}))
    };
    let file = [
        field(134, "content", "int"),
        field(100, "file_path", "string"),
        field(101, "file_format", "string"),
        field(102, "partition", record("r102", Vec::from_iter(partition))),
        field(103, "record_count", "long"),
        field(104, "file_size_in_bytes", "long"),
        map(109, "value_counts", 119, "long"),
        map(110, "null_value_counts", 121, "long"),
        map(125, "lower_bounds", 126, "bytes"),
        map(128, "upper_bounds", 129, "bytes"),
    ];
    let entry = [
        field(0, "status", "int"),
        optional(1, "snapshot_id", "long"),
        optional(3, "sequence_number", "long"),
        optional(4, "file_sequence_number", "long"),
        field(2, "data_file", record("r2", file)),
    ];
    record("manifest_entry", entry)
}

/// Escapes what Avro's names cannot hold, as Iceberg's own library does.
fn avro_name(name: &str) -> String {
    let escaped = |(place, character): (usize, char)| match character {
        '0'..='9' if place == 0 => format!("_{character}"),
        'a'..='z' | 'A'..='Z' | '0'..='9' | '_' => character.into(),
        _ => format!("_x{:X}", u32::from(character)),
    };
    name.chars().enumerate().map(escaped).collect()
}

fn write(layout: &Layout, Entry { status, snapshot, sequence, file }: &Entry, out: &mut Encoder) {
    out.long(*status as i64);
    for number in [snapshot, sequence, sequence] {
        out.optional(Some(*number), Encoder::long);
    }
    out.long(0);
    out.bytes(file.path.as_bytes());
    out.bytes(b"PARQUET");
    for (value, column) in file.partition.iter().zip(&layout.partitions) {
        out.optional(value.as_ref(), |out, value| value.write(column.data_type(), out));
    }
    out.long(file.rows);
    out.long(file.bytes);
    for counts in [&file.metrics.values, &file.metrics.nulls] {
        write_map(counts, out, |out, &count| out.long(count));
    }
    for bounds in [&file.metrics.lows, &file.metrics.highs] {
        write_map(bounds, out, |out, bound| out.bytes(bound));
    }
}

fn write_map<T>(pairs: &[(i64, T)], out: &mut Encoder, write: impl Fn(&mut Encoder, &T)) {
    out.optional(Some(pairs), |out, pairs| {
        out.array(pairs, |out, (id, value)| {
            out.long(*id);
            write(out, value);
        });
    });
}

fn read(types: &[DataType], input: &mut Decoder) -> Option<Entry> {
    let statuses = [Status::Existing, Status::Added, Status::Deleted];
    let status = *statuses.get(usize::try_from(input.long()?).ok()?)?;
    let mut number = || input.optional(Decoder::long)?;
    let (snapshot, sequence, _) = (number()?, number()?, number()?);
    let (_content, path, _format) = (input.long()?, input.text()?, input.bytes()?);
    let partition = types.iter().map(|of| input.optional(|input| Datum::read(of, input)));
    let partition = partition.collect::<Option<_>>()?;
    let (rows, bytes) = (input.long()?, input.long()?);
    let metrics = Metrics {
        values: read_map(input, |input| input.long())?,
        nulls: read_map(input, |input| input.long())?,
        lows: read_map(input, |input| input.bytes().map(Vec::from))?,
        highs: read_map(input, |input| input.bytes().map(Vec::from))?,
    };
    Some(Entry { status, snapshot, sequence, file: File { path, partition, rows, bytes, metrics } })
}

fn read_map<T>(
    input: &mut Decoder,
    read: impl Fn(&mut Decoder) -> Option<T>,
) -> Option<Vec<(i64, T)>> {
    input.optional(|input| input.array(|input| input.long().zip(read(input))))?
}
