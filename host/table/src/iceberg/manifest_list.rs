//! A manifest list: the manifests of one snapshot, with what each holds.

use serde_json::{Value, json};

use super::avro::{self, Decoder, Encoder, field, optional, record};
use super::manifest::{Entry, Status};
use super::metadata::Snapshot;

const COUNTED: [Status; 3] = [Status::Added, Status::Existing, Status::Deleted];

#[derive(Clone)]
pub struct Listed {
    pub path: String,
    bytes: i64,
    spec: i64,
    sequence: i64,
    lowest_sequence: i64,
    snapshot: i64,
    /// Both in the order of [`COUNTED`].
    files: [i64; 3],
    rows: [i64; 3],
    partitions: Vec<Span>,
}

/// The values that a manifest has for one partition column.
#[derive(Clone)]
struct Span {
    has_null: bool,
    has_nan: bool,
    bounds: [Option<Vec<u8>>; 2],
}

impl Listed {
    /// Describes a manifest that `snapshot` adds.
    pub fn new(path: String, bytes: usize, spec: i64, snapshot: &Snapshot, of: &[Entry]) -> Self {
        let with = |status| of.iter().filter(move |entry| entry.status == status);
        let live = of.iter().filter(|entry| entry.status != Status::Deleted);
        let width = of.first().map_or(0, |entry| entry.file.partition.len());
        Self {
            path,
            bytes: bytes as i64,
            spec,
            sequence: snapshot.sequence_number,
            lowest_sequence: live.map(|it| it.sequence).min().unwrap_or(snapshot.sequence_number),
            snapshot: snapshot.snapshot_id,
            files: COUNTED.map(|status| with(status).count() as i64),
            rows: COUNTED.map(|status| with(status).map(|entry| entry.file.rows).sum()),
            partitions: (0..width).map(|column| Span::of(of, column)).collect(),
        }
    }

    pub fn live_files(&self) -> i64 {
        self.files[0] + self.files[1]
    }

    pub fn live_rows(&self) -> i64 {
        self.rows[0] + self.rows[1]
    }
}

impl Span {
    fn of(entries: &[Entry], column: usize) -> Self {
        let values = || entries.iter().map(|entry| entry.file.partition[column].as_ref());
        let ordered = || values().flatten().filter(|value| !value.is_nan());
        let low = ordered().reduce(|a, b| if b < a { b } else { a });
        let high = ordered().reduce(|a, b| if b > a { b } else { a });
        Self {
            has_null: values().any(|value| value.is_none()),
            has_nan: values().flatten().any(|value| value.is_nan()),
            bounds: [low.map(|it| it.as_bound(false)), high.map(|it| it.as_bound(true))],
        }
    }
}

pub fn encode(snapshot: &Snapshot, manifests: &[Listed]) -> std::io::Result<Vec<u8>> {
    let header = [
        ("snapshot-id", snapshot.snapshot_id.to_string()),
        ("parent-snapshot-id", json!(snapshot.parent_snapshot_id).to_string()),
        ("sequence-number", snapshot.sequence_number.to_string()),
        ("format-version", "2".into()),
    ];
    avro::file(&schema(), &header, manifests, write)
}

pub fn decode(bytes: &[u8]) -> Option<Vec<Listed>> {
    avro::records(bytes, read)
}

fn schema() -> Value {
    let span = [
        field(509, "contains_null", "boolean"),
        optional(518, "contains_nan", "boolean"),
        optional(510, "lower_bound", "bytes"),
        optional(511, "upper_bound", "bytes"),
    ];
    let spans = json!({"type": "array", "element-id": 508, "items": record("r508", span)});
    let manifest = [
        field(500, "manifest_path", "string"),
        field(501, "manifest_length", "long"),
        field(502, "partition_spec_id", "int"),
        field(517, "content", "int"),
        field(515, "sequence_number", "long"),
        field(516, "min_sequence_number", "long"),
        field(503, "added_snapshot_id", "long"),
        field(504, "added_files_count", "int"),
        field(505, "existing_files_count", "int"),
        field(506, "deleted_files_count", "int"),
        field(512, "added_rows_count", "long"),
        field(513, "existing_rows_count", "long"),
        field(514, "deleted_rows_count", "long"),
        optional(507, "partitions", spans),
    ];
    record("manifest_file", manifest)
}

fn write(out: &mut Encoder, it: &Listed) {
    out.bytes(it.path.as_bytes());
    let numbers = [it.bytes, it.spec, 0, it.sequence, it.lowest_sequence, it.snapshot];
    numbers.into_iter().chain(it.files).chain(it.rows).for_each(|number| out.long(number));
    out.optional(Some(&it.partitions), |out, spans| {
        out.array(spans, |out, span| {
            out.boolean(span.has_null);
            out.optional(Some(span.has_nan), Encoder::boolean);
            span.bounds.iter().for_each(|bound| out.optional(bound.as_deref(), Encoder::bytes));
        });
    });
}

fn read(input: &mut Decoder) -> Option<Listed> {
    let path = input.text()?;
    let mut three = || Some([input.long()?, input.long()?, input.long()?]);
    let ([bytes, spec, _content], [sequence, lowest_sequence, snapshot]) = (three()?, three()?);
    let (files, rows) = (three()?, three()?);
    let span = |input: &mut Decoder| {
        let (has_null, has_nan) = (input.boolean()?, input.optional(Decoder::boolean)??);
        let mut bound = || input.optional(|input| input.bytes().map(Vec::from));
        Some(Span { has_null, has_nan, bounds: [bound()?, bound()?] })
    };
    let partitions = input.optional(|input| input.array(span))??;
    Some(Listed { path, bytes, spec, sequence, lowest_sequence, snapshot, files, rows, partitions })
}
