//! Files of many pages: their encodings and codecs, and reading them on several threads.

use std::collections::BTreeSet;
use std::sync::Arc;

use arrow::array::{ArrayRef, Int64Array, RecordBatch, StringArray};
use parquet::arrow::ArrowWriter;
use parquet::file::properties::WriterProperties;
use parquet::file::reader::{FileReader, SerializedFileReader};
use serde_json::{Value, json};

use crate::engines::Engines;
use crate::outside::second_reader;
use crate::project::{Project, text};
use crate::upkeep::table;

const ROWS: i64 = 40_000;
const CODECS: [(&str, &str); 3] =
    [("zstd", "ZSTD"), ("snappy", "SNAPPY"), ("none", "UNCOMPRESSED")];

/// Its columns get each kind of encoding, and `late` has pages without a value.
fn record(id: i64) -> Value {
    let noise = fastrand::Rng::with_seed(id.cast_unsigned()).i64(..);
    let tags: Vec<_> = (0..id % 3).map(|nth| (nth < 1).then(|| format!("t{}", id % 5))).collect();
    json!({"id": id, "noise": noise, "few": (id % 7 > 0).then_some(noise % 300), "run": id / 1000,
        "late": (id > 35_000).then_some(id as f64 / 4.0), "word": format!("é{}", noise % 40),
        "text": format!("text {noise:x}"), "is": noise > 0, "tags": (id % 11 > 0).then_some(tags),
        "s": (id % 4 > 0).then(|| json!({"a": (id % 8 > 1).then_some(id % 9)}))})
}

fn loaded(compression: &str) -> (Project, Vec<Value>) {
    let project =
        Project::new(&[&format!("table: {{ path: lake/t, compression: {compression} }}")]);
    let records: Vec<Value> = (0..ROWS).map(record).collect();
    project.feed_json(&records);
    (project, records)
}

fn codecs_of_the_last_file(project: &Project) -> BTreeSet<String> {
    let path = project.path("lake/t").join(text(&project.actions("add").pop().unwrap()["path"]));
    let file = SerializedFileReader::new(std::fs::File::open(path).unwrap()).unwrap();
    let columns = file.metadata().row_group(0).columns().iter();
    columns.map(|it| it.compression().to_string().split('(').next().unwrap().to_owned()).collect()
}

#[test]
fn other_readers_get_the_same_rows_with_each_codec_and_maintenance_keeps_it() {
    for (compression, codec) in CODECS {
        let (project, records) = loaded(compression);
        // Bytes that do not shrink are left as they are.
        let expected = BTreeSet::from([codec, "UNCOMPRESSED"].map(String::from));
        assert_eq!(codecs_of_the_last_file(&project), expected);
        if let Some(read) = second_reader(&project.path("lake/t"), None) {
            let mut rows = read["rows"].as_array().unwrap().clone();
            rows.sort_by_key(|row| row["id"].as_i64());
            assert_eq!(rows.len(), records.len());
            rows.iter().zip(&records).for_each(|(row, record)| assert_eq!(row, record));
        }
        project.configure(&[]);
        project.feed_json(&[record(ROWS)]);
        table(&project, &["optimize", "t"]);
        assert_eq!(codecs_of_the_last_file(&project), expected);
    }
}

#[test]
fn a_reload_keeps_the_codec() {
    let project = Project::new(&["table: { path: lake/t, compression: snappy }"]);
    project.feed_json(&(0..2000).map(record).collect::<Vec<_>>());
    project.run(&["reload", "t"]).exits(0);
    let expected = BTreeSet::from(["SNAPPY", "UNCOMPRESSED"].map(String::from));
    assert_eq!((project.actions("add").len(), codecs_of_the_last_file(&project)), (2, expected));
}

#[test]
fn a_codec_that_is_unknown_or_set_twice_is_refused() {
    let twice = "compression: zstd, properties: { delta.parquet.compression.codec: snappy }";
    for (setting, said) in [("compression: lz4", "`snappy`"), (twice, "differ. Keep one")] {
        let project = Project::new(&[&format!("table: {{ path: lake/t, {setting} }}")]);
        project.run(&["run"]).exits(2).says(said);
    }
}

#[test]
#[ignore = "needs Spark: make test-all"]
fn spark_reads_each_encoding_and_skips_pages_rightly() {
    let engines = &mut Engines::take();
    for (compression, _) in CODECS {
        let (project, records) = loaded(compression);
        let wanted = [
            ("id % 97 = 0", (0..ROWS).step_by(97).collect()),
            ("id BETWEEN 16383 AND 16385", vec![16_383, 16_384, 16_385]),
            ("late = 9000.0D", vec![36_000]),
            ("late IS NULL AND run = 35", vec![35_000]),
        ];
        for (filter, ids) in wanted {
            let sql = format!(
                "SELECT to_json(struct(*), map('ignoreNullFields', 'false')) AS line FROM {{t}} WHERE {filter}"
            );
            let found = engines.sql(&project, &sql);
            let mut found: Vec<Value> = found
                .as_array()
                .unwrap()
                .iter()
                .map(|row| text(&row["line"]).parse().unwrap())
                .collect();
            found.sort_by_key(|row| row["id"].as_i64());
            let expected: Vec<_> = ids.iter().map(|&id| records[id as usize].clone()).collect();
            assert_eq!(found, expected, "{filter}");
        }
        engines.sql(&project, "DELETE FROM {t} WHERE id > 0");
        assert_eq!(project.lines("SELECT id FROM t"), ["0"]);
    }
}

/// Large enough to be read on several threads, in row groups of 10,000.
fn parquet_file() -> Vec<u8> {
    let texts = |width: usize| -> ArrayRef {
        Arc::new(StringArray::from_iter_values((0..ROWS).map(|id| format!("{id:0width$}"))))
    };
    let ids: ArrayRef = Arc::new(Int64Array::from_iter_values(0..ROWS));
    let rows = [("a", texts(60)), ("id", ids), ("b", texts(70)), ("c", texts(30))];
    let rows = RecordBatch::try_from_iter(rows).unwrap();
    let groups = WriterProperties::builder().set_max_row_group_row_count(Some(10_000)).build();
    let mut writer = ArrowWriter::try_new(Vec::new(), rows.schema(), Some(groups)).unwrap();
    writer.write(&rows).unwrap();
    writer.into_inner().unwrap()
}

#[test]
fn columns_that_are_read_apart_come_together_in_their_order() {
    for batch in ["", "batch: { max_rows: 15000 }"] {
        let project = Project::new(&["table: { path: lake/t, mode: upsert, keys: id }", batch]);
        project.write("in/a.parquet", parquet_file());
        project.ingest();
        assert_eq!(project.schema(), "a:string id:long b:string c:string");
        project.feed_json(&[json!({"a": "0", "id": 20_000, "b": "0", "c": "0"})]);
        let is_right = ["a", "b", "c"].map(|it| format!("CAST({it} AS BIGINT) = id")).join(" AND ");
        let sql = format!(
            "SELECT count(DISTINCT id), count(*) FILTER (WHERE {is_right}), count(*) FROM t"
        );
        assert_eq!(project.lines(&sql), ["40000,39999,40000"]);
    }
}

#[test]
fn damage_in_one_column_of_the_last_row_group_keeps_the_whole_file_out() {
    let mut content = parquet_file();
    let file = SerializedFileReader::new(bytes::Bytes::from(content.clone())).unwrap();
    let start = file.metadata().row_group(3).column(2).byte_range().0 as usize;
    content[start..start + 64].fill(0xff);
    for batch in ["", "batch: { max_rows: 5000 }"] {
        let project = Project::new(&[batch]);
        project.write("in/a.parquet", &content);
        project.run(&["run"]).exits(1).says("a.parquet");
        assert_eq!(project.commit_count(), 0);
    }
}

#[test]
fn a_large_record_beyond_the_first_batch_is_found_at_its_line() {
    for (end, row) in [("\n", "a"), ("\r\n", "a"), ("\r", "a"), ("\n", "\"a\nb\"")] {
        let lines = 300_000 * row.lines().count();
        // Its lines are short, so only its quotes show that it is one record.
        let large = format!("\"{}\"", "some text\n".repeat(400_000));
        let limit = "source: { files: in, limits: { record: 1MiB } }";
        let project = Project::new(&[limit, "batch: { max_rows: 100 }"]);
        project.write(
            "in/a.csv",
            format!("v{end}{}{large}{end}", [row, end].concat().repeat(300_000)),
        );
        project.run(&["run"]).exits(1).says(&format!("line {} ", lines + 2));
        assert_eq!(project.commit_count(), 0);
    }
}

#[test]
fn many_small_files_keep_their_order_and_a_damaged_one_is_named() {
    let project = Project::new(&["source: { files: in, settle: 0s, metadata: [_source_file] }"]);
    for number in 0..200 {
        let packed = zstd::encode_all(format!("{{\"id\": {number}}}\n").as_bytes(), 1).unwrap();
        let length = if number == 150 { 8 } else { packed.len() };
        project.write(&format!("in/{number:03}.jsonl.zst"), &packed[..length]);
    }
    project.run(&["run"]).exits(1).says("in/150.jsonl.zst");
    let expected = (0..200).filter(|&it| it != 150).map(|it| format!("{it},in/{it:03}.jsonl.zst"));
    assert_eq!(project.lines("SELECT * FROM t"), Vec::from_iter(expected));
}
