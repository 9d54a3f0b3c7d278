//! The rejects table, and sending its records through again.

use arrow::array::record_batch;
use arrow::datatypes as arrow_schema;
use serde_json::json;

use crate::project::{Project, probe};

#[test]
fn bad_records_are_kept_with_their_place_and_bytes_and_the_rest_loads() {
    let project = Project::new(&[]);
    project.write(
        "in/a.jsonl",
        b"{\"id\": 1, \"leak\": \n{\"id\": 2}\n[\"\xc3\xa9\"]\n{\"id\": 4, \"x\": \"\xff\"}\n",
    );
    project.write("in/b.csv", "id,note\n5,\"two\nlines\"\n6\n7,\"open\n8,x\n");
    project.run(&["run"]).exits(0).says("warning: t: 5 rejected");
    assert_eq!(
        (project.schema().as_str(), project.column("SELECT id FROM t ORDER BY id")),
        ("id:long note:string", json!([2, 5, 8]))
    );
    assert_eq!(
        project.rejects(),
        [
            "in/a.jsonl line 1 | decode | invalid JSON: EOF while parsing a value at byte 19",
            "in/a.jsonl line 3 | decode | the record is not a JSON object",
            "in/a.jsonl line 4 | decode | invalid JSON: invalid unicode code point at byte 17",
            "in/b.csv line 4 | decode | the row has 1 fields, but the file has 2 columns",
            "in/b.csv line 5 | decode | a quote is opened and never closed",
        ]
    );
    let bytes =
        project.column("SELECT payload_bytes FROM t_rejects WHERE payload_bytes IS NOT NULL");
    assert_eq!(bytes, json!([hex::encode(b"{\"id\": 4, \"x\": \"\xff\"}")]));
}

#[test]
fn a_run_that_rejects_everything_fails_and_says_why() {
    let project = Project::new(&["table: { path: lake/t, partition_by: [day] }"]);
    project.write("in/a.jsonl", "not json\nnor this\n");
    project.run(&["run"]).exits(1).says(
        "every record was rejected (2 of 2). The first: in/a.jsonl line 1 (decode): invalid JSON",
    );
    assert_eq!(project.rejects().len(), 2);
    project.run(&["query", "SELECT * FROM t"]).exits(1).says("has no columns yet");

    assert_eq!(project.feed("b.jsonl", r#"{"id": 1, "day": "x"}"#)["read"], 1);
    assert_eq!(project.rows("SELECT * FROM t"), json!([{"id": 1, "day": "x"}]));
    assert_eq!(project.actions("add")[0]["partitionValues"], json!({"day": "x"}));
    assert_eq!((project.rejects().len(), project.versions()), (2, vec!["1 ACTIVE".into()]));
}

#[test]
fn retry_moves_what_passes_now_and_needs_no_source_file() {
    let settings = |suffix: &str| {
        format!("plugins: [{}]", probe(&format!("act: reject, column: name, suffix: {suffix}"), ""))
    };
    let source = "source: { files: in, metadata: [_source_file] }";
    let project = Project::new(&[source, &settings("x")]);
    project.write("in/a.csv", "name;id\nok;1\nax;2\n");
    project.write("in/b.json", r#"[{"id": 3, "name": "bx"}, {"id": 4, "name": "zx"}]"#);
    project.write_parquet(
        "in/c.parquet",
        &record_batch!(("id", Int64, [5, 6]), ("name", Utf8, ["cx", "dx"])).unwrap(),
    );
    assert_eq!(project.ingest()["rejected"], 5);
    std::fs::remove_dir_all(project.path("in")).unwrap();

    project.configure(&[source, &settings("zx"), "batch: { max_rows: 3 }"]);
    project
        .run(&["rejects", "retry", "t"])
        .exits(0)
        .prints("read 5, written 4, filtered 0, rejected 1");
    project.run(&["rejects", "retry", "t"]).exits(1).says("every record was rejected (1 of 1)");
    let rows = project.column("SELECT name || ' ' || _source_file FROM t ORDER BY id");
    assert_eq!(
        rows,
        json!(["ok in/a.csv", "ax in/a.csv", "bx in/b.json", "cx in/c.parquet", "dx in/c.parquet"])
    );
    assert_eq!(
        project.rejects(),
        ["in/b.json line 1, record 2 | plugin:probe | name ends with zx"]
    );
}

#[test]
fn without_payloads_nothing_is_kept_to_retry() {
    let project = Project::new(&["rejects: { path: elsewhere, keep_payload: false }"]);
    project.feed("a.csv", "id\n1\n2,private\n");
    assert_eq!(
        project.rows("SELECT position, payload FROM 'elsewhere'"),
        json!([{"position": "in/a.csv line 3", "payload": null}])
    );
    project
        .run(&["rejects", "retry", "t"])
        .exits(1)
        .says("1 rejects were stored under `keep_payload: false`");
    assert_eq!(project.rejects().len(), 1);
}

#[test]
fn a_table_that_is_made_again_does_not_inherit_rejects() {
    let project = Project::new(&[]);
    project.feed("a.csv", "id\n1\n2,x\n");
    std::fs::remove_dir_all(project.path("lake/t")).unwrap();
    project.ingest();
    assert_eq!(project.rejects().len(), 1);
}

#[test]
fn derive_computes_columns_and_rejects_the_rows_on_which_it_fails() {
    let project = Project::new(&[
        "derive: { day: 'CAST(orderedat AS DATE)', twice: 'n * 2', N: 'coalesce(Twice, 0) + 1' }",
    ]);
    project.feed(
        "a.csv",
        "n,orderedAt\n1,2024-01-31T10:00:00Z\n2,soon\n9223372036854775807,2024-01-31\n,2024-02-01\n",
    );
    let rows = project.rows("SELECT n, day FROM t ORDER BY n");
    assert_eq!(rows, json!([{"n": 1, "day": "2024-02-01"}, {"n": 3, "day": "2024-01-31"}]));
    let rejects = project.rejects();
    assert!(
        rejects[0].starts_with("in/a.csv line 3 | derive | `day`: ") && rejects[0].contains("soon"),
        "{rejects:?}"
    );
    assert!(
        rejects[1].starts_with("in/a.csv line 4 | derive | `twice`: ")
            && rejects[1].contains("verflow"),
        "{rejects:?}"
    );
}

#[test]
fn a_retry_uses_a_corrected_delimiter() {
    let project = Project::new(&["source: { files: in, csv: { delimiter: ',' } }"]);
    project.write("in/a.csv", "id;note\n1;a,b\n");
    project.run(&["run"]).exits(1);
    project.configure(&["source: { files: in, csv: { delimiter: ';' } }"]);
    project.run(&["rejects", "retry", "t"]).exits(0);
    assert_eq!(project.rows("SELECT * FROM t"), json!([{"id": 1, "note": "a,b"}]));
}

#[test]
fn before_the_first_reject_there_are_none_to_query() {
    let project = Project::new(&[]);
    project.feed("a.csv", "id\n1\n");
    assert_eq!(project.column("SELECT count(reason) FROM t_rejects"), json!([0]));
}

#[test]
fn a_json_schema_gives_types_and_rejects_with_the_failing_path() {
    let project = Project::new(&[
        "source: { files: in, json_schema: order.json, types: { price: 'decimal(5,2)' } }",
    ]);
    let schema = json!({"type": "object", "required": ["id"], "$defs": {"item": {"properties": {"qty": {"type": "integer", "minimum": 1}}}},
        "properties": {"id": {"type": "integer"}, "at": {"type": ["string", "null"], "format": "date-time"}, "price": {"type": "number"},
            "items": {"type": "array", "items": {"$ref": "#/$defs/item"}}, "parent": {"$ref": "#"},
            "weights": {"type": "object", "additionalProperties": {"type": "number"}}}});
    project.write("order.json", schema.to_string());
    project.feed("a.jsonl", "{\"id\": 1, \"more\": true}\n{\"id\": 2, \"items\": [{\"qty\": 1}, {\"qty\": 0}]}\n{\"at\": null}");
    let mut columns: Vec<String> = project.schema().split(' ').map(str::to_owned).collect();
    columns.sort();
    assert_eq!(
        columns.join(" "),
        "at:timestamp id:long items:array<struct<qty:long>> more:boolean price:decimal(5,2) weights:map<string,double>"
    );
    assert_eq!(
        project.rejects(),
        [
            "in/a.jsonl line 2 | decode | the JSON Schema fails at /items/1/qty: value is less than the minimum of 1",
            "in/a.jsonl line 3 | decode | the JSON Schema fails at /: \"id\" is a required property",
        ]
    );
}

#[test]
fn a_json_schema_fetches_no_reference() {
    let listener = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    listener.set_nonblocking(true).unwrap();
    let project = Project::new(&["source: { files: in, json_schema: order.json }"]);
    project.write(
        "order.json",
        json!({"$ref": format!("http://{}/order.json", listener.local_addr().unwrap())})
            .to_string(),
    );
    project.run(&["run"]).exits(2).says("References are followed only within the file");
    assert!(listener.accept().is_err());
}
