//! What is written into the Delta log, and tables that others made.

use serde_json::json;

use crate::outside::{public_data, second_reader};
use crate::project::{Project, copy_tree};

/// An empty table as another engine would make it.
fn foreign(fields: &serde_json::Value, configuration: &serde_json::Value) -> Project {
    let project = Project::new(&[]);
    let schema = json!({"type": "struct", "fields": fields}).to_string();
    let metadata = json!({"metaData": {"id": "1", "format": {"provider": "parquet", "options": {}}, "schemaString": schema,
        "partitionColumns": [], "configuration": configuration}});
    let protocol = json!({"protocol": {"minReaderVersion": 1, "minWriterVersion": 3}});
    project
        .write("lake/t/_delta_log/00000000000000000000.json", format!("{protocol}\n{metadata}\n"));
    project
}

fn with_required_id() -> Project {
    let id = json!({"name": "id", "type": "integer", "nullable": false, "metadata": {"comment": "the key"}});
    foreign(
        &json!([id, {"name": "note", "type": "string", "nullable": true, "metadata": {}}]),
        &json!({}),
    )
}

#[test]
fn null_or_absent_where_the_table_says_not_null_breaks() {
    for (records, line) in [("{\"id\": 1}\n{\"id\": null}", 2), ("{\"note\": \"x\"}", 1)] {
        let project = with_required_id();
        project.write("in/a.jsonl", records);
        let message = format!(
            "column `id` is NOT NULL in the table, but null or absent in the input\n  first at in/a.jsonl line {line}"
        );
        project.run(&["run"]).exits(3).says(&message);
        project.run(&["schema", "approve", "t"]).exits(0);
        project.ingest();
        assert_eq!(project.column("SELECT count(*) FROM t WHERE id IS NULL"), json!([1]));
        assert!(
            project.actions("metaData")[1]["schemaString"].as_str().unwrap().contains("the key")
        );
    }
}

#[test]
fn a_foreign_table_keeps_its_types_and_constraints() {
    let project = with_required_id();
    project.configure(&["schema: { on_break: reject }"]);
    project.feed("a.csv", "id,note,more\n1,007,x\n,b,y\n");
    assert_eq!(project.rows("SELECT * FROM t"), json!([{"id": 1, "note": "007", "more": "x"}]));
    assert_eq!(
        project.rejects(),
        ["in/a.csv line 3 | schema | column `id` is NOT NULL, and the record has no value for it"]
    );
    if let Some(read) = second_reader(&project.path("lake/t"), None) {
        assert_eq!(read["rows"], json!([{"id": 1, "note": "007", "more": "x"}]));
    }
}

#[test]
fn a_table_whose_rules_we_cannot_honour_is_refused_untouched() {
    let id = json!([{"name": "id", "type": "long", "nullable": true, "metadata": {}}]);
    for (configuration, feature) in [
        (json!({"delta.constraints.positive": "id > 0"}), "checkConstraints"),
        (
            json!({"delta.setTransactionRetentionDuration": "interval 1 days"}),
            "it would expire the source positions",
        ),
    ] {
        let project = foreign(&id, &configuration);
        project.write("in/a.csv", "id\n-1\n");
        project.run(&["run"]).exits(1).says(feature);
        assert_eq!(project.path("lake/t").read_dir().unwrap().count(), 1);
    }
}

#[test]
fn a_table_that_spark_wrote_is_appended_to() {
    let Some(table) = public_data("delta/simple_table") else { return };
    let project = Project::new(&[]);
    copy_tree(&table, &project.path("lake/t"));
    project.feed("a.csv", "id\n100\n");
    assert_eq!(project.column("SELECT id FROM t ORDER BY id"), json!([5, 7, 9, 100]));
}

#[test]
fn the_protocol_is_the_lowest_that_serves() {
    let project = Project::new(&[]);
    project.feed("a.csv", "id,at\n1,2024-01-01T10:00:00Z\n");
    project.feed("b.csv", "id,at,local\n2,,2024-01-01 10:00:00\n");
    let upgraded = json!({"minReaderVersion": 3, "minWriterVersion": 7, "readerFeatures": ["timestampNtz"],
        "writerFeatures": ["appendOnly", "invariants", "timestampNtz"]});
    assert_eq!(
        project.actions("protocol"),
        [json!({"minReaderVersion": 1, "minWriterVersion": 2}), upgraded]
    );
}

#[test]
fn files_have_statistics_and_positions_survive_in_checkpoints() {
    let project = Project::new(&[
        "table: { path: lake/t, properties: { delta.checkpointInterval: 2 } }",
        "batch: { max_rows: 2 }",
    ]);
    project.feed(
        "a.jsonl",
        &(1..=6)
            .map(|id| format!("{{\"id\": {id}, \"user\": {{\"name\": null, \"age\": 9}}}}\n"))
            .collect::<String>(),
    );
    let stats: serde_json::Value =
        serde_json::from_str(project.actions("add")[1]["stats"].as_str().unwrap()).unwrap();
    let bounds = |id| json!({"id": id, "user": {"age": 9}});
    assert_eq!(
        stats,
        json!({"numRecords": 2, "minValues": bounds(3), "maxValues": bounds(4), "nullCount": {"id": 0, "user": {"age": 0}}})
    );

    // As another engine's clean-up of the log would.
    for version in 0..2 {
        std::fs::remove_file(project.path(&format!("lake/t/_delta_log/{version:020}.json")))
            .unwrap();
    }
    assert_eq!(project.feed("b.jsonl", "{\"id\": 7}")["read"], 1);
    assert_eq!(project.column("SELECT id FROM t ORDER BY id"), json!([1, 2, 3, 4, 5, 6, 7]));
    if let Some(read) = second_reader(&project.path("lake/t"), Some("id")) {
        assert_eq!(read["rows"].as_array().unwrap().len(), 7);
    }
}

#[test]
fn a_table_may_have_any_path() {
    let project = Project::new(&["table: { path: 'my lake/100% é#?/t' }"]);
    project.feed("a.csv", "id\n1\nx,y\n");
    project.feed("b.csv", "id\n2\n");
    assert!(project.path("my lake/100% é#?/t/_delta_log").is_dir());
    assert_eq!(
        (project.column("SELECT id FROM t ORDER BY id"), project.rejects().len()),
        (json!([1, 2]), 1)
    );
}
