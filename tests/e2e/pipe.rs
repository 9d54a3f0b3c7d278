//! `alluvium pipe`: Arrow IPC in, the chain, Arrow IPC out.

use std::fs::File;
use std::sync::Arc;

use arrow::array::{
    ArrayRef, AsArray, Float64Array, Int32Array, Int64Array, LargeStringArray, RecordBatch,
    StringArray,
};
use arrow::datatypes::Int64Type;
use arrow::ipc::reader::StreamReader;
use arrow::ipc::writer::StreamWriter;
use serde_json::{Value, json};

use crate::outside::plugin;
use crate::project::{Project, Ran, probe};

fn people(ids: std::ops::Range<i64>) -> RecordBatch {
    let names = LargeStringArray::from_iter_values(ids.clone().map(|id| format!("name {id}")));
    rows([("id", Arc::new(Int64Array::from_iter_values(ids))), ("name", Arc::new(names))])
}

fn rows<const N: usize>(columns: [(&str, ArrayRef); N]) -> RecordBatch {
    RecordBatch::try_from_iter(columns).unwrap()
}

fn stream(batches: &[RecordBatch]) -> Vec<u8> {
    let mut writer = StreamWriter::try_new(Vec::new(), batches[0].schema_ref()).unwrap();
    batches.iter().filter(|rows| rows.num_rows() > 0).for_each(|rows| writer.write(rows).unwrap());
    writer.into_inner().unwrap()
}

/// What it writes is in `out`.
fn pipe(project: &Project, arguments: &[&str], input: &[u8]) -> Ran {
    project.write("input", input);
    let mut command = project.command(&[&["pipe"], arguments].concat());
    let ran = command.stdin(File::open(project.path("input")).unwrap()).output().unwrap();
    project.write("out", &ran.stdout);
    let [stdout, stderr] =
        [ran.stdout, ran.stderr].map(|bytes| String::from_utf8_lossy(&bytes).into_owned());
    Ran { code: ran.status.code(), stdout, stderr }
}

fn output(project: &Project) -> RecordBatch {
    let reader = StreamReader::try_new(File::open(project.path("out")).unwrap(), None).unwrap();
    arrow::compute::concat_batches(
        &reader.schema(),
        &reader.collect::<Result<Vec<_>, _>>().unwrap(),
    )
    .unwrap()
}

fn as_json(rows: &RecordBatch) -> Value {
    let mut writer = arrow::json::ArrayWriter::new(Vec::new());
    writer.write(rows).and_then(|()| writer.finish()).unwrap();
    serde_json::from_slice(&writer.into_inner()).unwrap()
}

#[test]
fn rows_keep_their_order_and_each_reject_has_its_row() {
    let chain = [
        probe("act: upper, column: name", ""),
        probe("act: reject, column: id, suffix: '9999'", ""),
    ];
    let project =
        Project::new(&[&format!("plugins: [{}]", chain.join(", ")), "derive: { twice: id * 2 }"]);
    let input = stream(&[people(0..25_000), people(25_000..30_001)]);
    pipe(&project, &["t", "--rejects", "rejects.jsonl"], &input)
        .exits(0)
        .says("read 30001, written 29998, filtered 0, rejected 3");
    let rows = output(&project);
    let expected: Vec<i64> = (0..30_001).filter(|id| id % 10_000 != 9999).collect();
    assert_eq!(rows.column(0).as_primitive::<Int64Type>().values()[..], expected);
    assert_eq!(as_json(&rows.slice(1, 1)), json!([{"id": 1, "name": "NAME 1", "twice": 2}]));
    let rejects = std::fs::read_to_string(project.path("rejects.jsonl")).unwrap();
    let last: Value = rejects.lines().last().unwrap().parse().unwrap();
    let payload = r#"{"id":29999,"name":"name 29999"}"#;
    assert_eq!(
        last,
        json!({"row": 30_000, "stage": "plugin:probe", "reason": "id ends with 9999", "payload": payload})
    );
    assert!(!project.path("lake").exists());
}

#[test]
fn a_schema_alone_gives_the_output_schema() {
    let project = Project::empty();
    let report = format!(r#"{}={{"act": "report", "into": "seen"}}"#, plugin("probe"));
    let input = stream(&[people(0..0)]);
    let printed =
        pipe(&project, &["--plugin", &report, "--print-schema", "--json"], &input).exits(0).json();
    let types: Vec<String> = printed[0]["columns"]
        .as_array()
        .unwrap()
        .iter()
        .map(|it| format!("{}:{}", it["name"], it["type"]))
        .collect();
    assert_eq!(types.join(" ").replace('"', ""), "id:long name:string seen:string");
    pipe(&project, &["--plugin", &report], &input).exits(0);
    assert_eq!((output(&project).num_columns(), output(&project).num_rows()), (3, 0));
}

#[test]
fn declared_columns_come_first_and_must_fit() {
    let (project, input) = (Project::empty(), stream(&[people(1..2)]));
    pipe(&project, &["--type", "later=date", "--type", "id=double"], &input).exits(0);
    assert_eq!(as_json(&output(&project)), json!([{"id": 1.0, "name": "name 1"}]));
    assert_eq!(output(&project).schema().field(0).name(), "later");
    pipe(&project, &["--type", "name=long"], &input)
        .exits(3)
        .says("column `name` is long in the output, but string from the chain");
}

#[test]
fn the_gate_of_a_table_casts_adds_and_stops() {
    let project = Project::new(&[]);
    project.feed("a.csv", "id,name,old\n1,ann,x\n");
    project.run(&["schema", "drop-column", "t", "old"]).exits(0);
    let text = |text: &str| Arc::new(StringArray::from(vec![text])) as ArrayRef;
    let fitting = rows([
        ("new", text("n")),
        ("NAME", text("bo")),
        ("id", Arc::new(Int32Array::from(vec![2]))),
        ("old", text("y")),
    ]);
    pipe(&project, &["--gate", "t"], &stream(std::slice::from_ref(&fitting))).exits(0);
    assert_eq!(as_json(&output(&project)), json!([{"id": 2, "name": "bo", "new": "n"}]));
    assert_eq!(output(&project).column(0).as_primitive::<Int64Type>().len(), 1);
    assert_eq!(output(&project).column(1).as_string::<i32>().value(0), "bo");

    let wider = rows([("id", Arc::new(Float64Array::from(vec![2.5]))), ("name", text("bo"))]);
    for input in [wider.slice(0, 0), wider] {
        pipe(&project, &["--gate", "lake/t"], &stream(&[input]))
            .exits(3)
            .says("`id` is long in the table, but double");
    }
    let renamed = rows([("id", Arc::new(Int64Array::from(vec![2]))), ("title", text("bo"))]);
    pipe(&project, &["--gate", "t"], &stream(&[renamed])).exits(3).says("likely a rename");
    for (setting, code, message) in [
        ("schema: { evolution: frozen }", 3, "the schema is frozen"),
        ("table: { path: lake/t, mode: upsert, keys: id }", 2, "would break its keys"),
    ] {
        project.configure(&[setting]);
        pipe(&project, &["--gate", "t"], &stream(std::slice::from_ref(&fitting)))
            .exits(code)
            .says(message);
    }
    assert_eq!(project.commit_count(), 2);
}

#[test]
fn input_that_is_cut_or_no_stream_fails() {
    let (project, whole) = (Project::empty(), stream(&[people(0..10), people(10..20)]));
    for input in [&b""[..], b"id,name\n1,ann\n", &whole[..whole.len() - 20], &whole[..30]] {
        pipe(&project, &[], input).exits(1).says("standard input is no Arrow IPC stream");
    }
    // What came out before the failure does not pass for a whole stream.
    pipe(&project, &[], &whole[..whole.len() - 20]).exits(1);
    pipe(&project, &[], &std::fs::read(project.path("out")).unwrap())
        .exits(1)
        .says("after 10 rows");
    pipe(&project, &[], &whole[..whole.len() - 8]).exits(0).says("may be cut short");
    assert_eq!(pipe(&project, &[], &whole).exits(0).stderr, "");
}

#[test]
fn what_a_run_would_add_or_reject_is_added_or_rejected() {
    let project = Project::new(&[
        "source: { files: in, metadata: [_ingested_at] }",
        "table: { path: lake/t, partition_by: [shop] }",
    ]);
    project.feed("a.csv", "id,shop\n1,a\n");
    let shops = Arc::new(StringArray::from(vec!["b", "", "a"]));
    let untyped = Arc::new(arrow::array::NullArray::new(3));
    let input = rows([
        ("id", Arc::new(Int64Array::from(vec![2, 3, 4]))),
        ("shop", shops),
        ("nothing", untyped),
    ]);
    pipe(&project, &["t", "--gate", "t"], &stream(&[input]))
        .exits(0)
        .says("is an empty string")
        .says("`nothing` has no type");
    assert_eq!(
        as_json(&output(&project).project(&[0, 1]).unwrap()),
        json!([{"id": 2, "shop": "b"}, {"id": 4, "shop": "a"}])
    );
    assert_eq!(output(&project)["_ingested_at"].null_count(), 0);
}
