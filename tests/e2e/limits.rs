//! A file that is damaged or over a limit is refused as a whole, in every format.

use std::io::Write;
use std::sync::Arc;

use arrow::array::{ArrayRef, RecordBatch, StringArray};

use crate::kafka::registry::{bytes, long};
use crate::project::Project;

fn gzipped(content: &[u8]) -> Vec<u8> {
    let mut packer = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::best());
    packer.write_all(content).unwrap();
    packer.finish().unwrap()
}

fn avro(texts: &[String]) -> Vec<u8> {
    let schema = r#"{"type":"record","name":"r","fields":[{"name":"v","type":"string"}]}"#;
    let header =
        [b"Obj\x01".to_vec(), long(1), bytes("avro.schema"), bytes(schema), long(0), vec![7; 16]];
    let blocks = texts.iter().flat_map(|text| [long(1), bytes(bytes(text)), vec![7; 16]]);
    header.into_iter().chain(blocks).flatten().collect()
}

#[test]
fn a_large_record_at_the_end_keeps_its_whole_file_out() {
    let texts: Vec<String> =
        (0..20_000).map(|n| format!("v{n}")).chain(["x".repeat(3 << 20)]).collect();
    let column: ArrayRef = Arc::new(StringArray::from(texts.clone()));
    let rows = RecordBatch::try_from_iter([("v", column)]).unwrap();
    let mut arrow = arrow::ipc::writer::StreamWriter::try_new(Vec::new(), &rows.schema()).unwrap();
    arrow.write(&rows).unwrap();
    let mut parquet =
        parquet::arrow::ArrowWriter::try_new(Vec::new(), rows.schema(), None).unwrap();
    parquet.write(&rows).unwrap();
    let json: String = texts.iter().map(|text| format!("{{\"v\":\"{text}\"}}\n")).collect();
    let files = [
        ("b.csv", format!("v\n{}\n", texts.join("\n")).into_bytes()),
        ("b.jsonl.gz", gzipped(json.as_bytes())),
        ("b.avro", avro(&texts)),
        ("b.arrow", arrow.into_inner().unwrap()),
        ("b.parquet", parquet.into_inner().unwrap()),
    ];
    for (name, content) in files {
        for batch in ["batch: { max_rows: 9000 }", ""] {
            let project = Project::new(&["source: { files: in, limits: { record: 2MiB } }", batch]);
            project.write("in/a.csv", "v\nbefore\n");
            project.write(&format!("in/{name}"), &content);
            project.write("in/c.csv", "v\nafter\n");
            project.run(&["run"]).exits(1).says(name).says("`source.limits.record`");
            assert_eq!(project.lines("SELECT v FROM t ORDER BY v"), ["after", "before"], "{name}");
            project.configure(&[batch]);
            assert_eq!(project.ingest()["written"], texts.len(), "{name}");
        }
    }
}

/// A file this large is read to its end beside the first batch.
#[test]
fn a_fault_far_beyond_the_first_batch_keeps_its_whole_file_out() {
    let text = "x".repeat(1000);
    let large = "y".repeat(3 << 20);
    let files = [
        ("b.jsonl", format!("{{\"v\":\"{text}\"}}\n"), format!("{{\"v\":\"{large}\"}}\n")),
        ("b.csv", format!("\"{text}\"\n"), format!("\"{}\"\n", large.replace("yyy", "y,\n"))),
    ];
    for (name, row, last) in files {
        let batch = "batch: { max_bytes: 12MiB }";
        let project = Project::new(&["source: { files: in, limits: { record: 2MiB } }", batch]);
        let header = if name == "b.csv" { "v\n" } else { "" };
        project.write("in/a.csv", "v\nbefore\n");
        project.write(&format!("in/{name}"), [header, &row.repeat(20_000), &last].concat());
        project.run(&["run"]).exits(1).says(name).says("`source.limits.record`");
        assert_eq!(project.lines("SELECT v FROM t"), ["before"], "{name}");
        project.configure(&[batch]);
        assert_eq!(project.ingest()["written"], 20_001, "{name}");
    }
}

#[test]
fn a_bomb_or_a_wrong_checksum_is_refused_before_any_commit() {
    let bomb = gzipped(format!("v\n{}", ("x".repeat(999) + "\n").repeat(70_000)).as_bytes());
    let mut damaged = gzipped(format!("v\n{}", "text\n".repeat(300_000)).as_bytes());
    let checksum = damaged.len() - 8;
    damaged[checksum] ^= 1;
    for (content, said) in [(bomb, "`source.limits.expansion`"), (damaged, "damaged")] {
        let source = "source: { files: in, limits: { expansion: 100 } }";
        let project = Project::new(&[source, "batch: { max_rows: 1000 }"]);
        project.write("in/a.csv.gz", content);
        project.run(&["run"]).exits(1).says(said);
        assert_eq!(project.commit_count(), 0);
    }
}

#[test]
fn large_avro_rows_are_read_a_few_at_a_time() {
    let project = Project::new(&["batch: { max_bytes: 8MiB }"]);
    project.write("in/a.avro", avro(&vec!["x".repeat(2 << 20); 20]));
    assert_eq!(project.ingest()["written"], 20);
    assert!(project.commit_count() >= 3);
}

#[test]
fn compressed_arrow_is_held_to_the_expansion_limit_before_it_is_unpacked() {
    use arrow::ipc::writer::{FileWriter, IpcWriteOptions, StreamWriter};
    let column: ArrayRef = Arc::new(StringArray::from(vec!["x".repeat(1000); 70_000]));
    let rows = RecordBatch::try_from_iter([("v", column)]).unwrap();
    let zstd = Some(arrow::ipc::CompressionType::ZSTD);
    let options = || IpcWriteOptions::default().try_with_compression(zstd).unwrap();
    let mut file = FileWriter::try_new_with_options(Vec::new(), &rows.schema(), options()).unwrap();
    let mut stream =
        StreamWriter::try_new_with_options(Vec::new(), &rows.schema(), options()).unwrap();
    file.write(&rows).and_then(|()| stream.write(&rows)).unwrap();
    for content in [file.into_inner().unwrap(), stream.into_inner().unwrap()] {
        let project = Project::new(&["source: { files: in, limits: { expansion: 10 } }"]);
        project.write("in/a.arrow", content);
        project.run(&["run"]).exits(1).says("`source.limits.expansion`");
        project.configure(&[]);
        assert_eq!(project.ingest()["written"], 70_000);
    }
}
