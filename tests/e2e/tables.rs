//! What is written into the Delta log, and tables that others made.

use serde_json::{Value, json};

use crate::outside::{public_data, second_reader};
use crate::project::{Project, copy_tree};

/// The public tables that can be written: their settings and a record for each.
pub const APPENDABLE: [(&str, &str, &str); 4] = [
    ("simple_table", "", r#"{"id": 100}"#),
    (
        "cdf-table",
        "partition_by: [birthday]",
        r#"{"id": 100, "name": "Zoe", "birthday": "2023-12-22"}"#,
    ),
    ("delta-0.8.0-special-partition", "partition_by: [x]", r#"{"x": "A/A", "y": 100}"#),
    ("table-with-dv-small", "", r#"{"value": 100}"#),
];

pub fn field(name: &str, data_type: &str, metadata: Value) -> Value {
    json!({"name": name, "type": data_type, "nullable": true, "metadata": metadata})
}

/// An empty table as another engine would make it.
pub fn foreign(fields: &Value, configuration: &Value) -> Project {
    let project = Project::new(&[]);
    let schema = json!({"type": "struct", "fields": fields}).to_string();
    let metadata = json!({"metaData": {"id": "1", "format": {"provider": "parquet", "options": {}}, "schemaString": schema,
        "partitionColumns": [], "configuration": configuration}});
    let protocol = json!({"protocol": {"minReaderVersion": 1, "minWriterVersion": 4}});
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
        (
            json!({"delta.constraints.odd": "bit_count(id) > 0"}),
            "checkConstraints for the CHECK constraint `odd` (bit_count(id) > 0), in which Alluvium cannot honour `bit_count(id)`",
        ),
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
fn each_public_table_is_read_and_then_appended_to_or_refused_untouched() {
    let copied = |name: &str, settings: &str| {
        let project = Project::new(&[&format!("table: {{ path: lake/t, {settings} }}")]);
        copy_tree(&public_data(&format!("delta/{name}"))?, &project.path("lake/t"));
        Some(project)
    };
    let rows =
        |project: &Project| project.run(&["query", "--json", "SELECT * FROM t"]).exits(0).json();
    for ((name, settings, record), count) in APPENDABLE.into_iter().zip([3, 9, 2, 8]) {
        let Some(project) = copied(name, settings) else { return };
        let before = rows(&project);
        project.feed("a.jsonl", record);
        let after = rows(&project);
        assert_eq!((before.len(), after.len()), (count, count + 1), "{name}");
        assert!(
            before.iter().chain([&record.parse().unwrap()]).all(|row| after.contains(row)),
            "{name}"
        );
    }
    {
        // Databricks' preview of clustering, which the protocol does not describe.
        let (name, count, feature) = ("table_with_liquid_clustering", 10, "liquid");
        let Some(project) = copied(name, "") else { return };
        let file_count = || walkdir::WalkDir::new(project.path("lake")).into_iter().count();
        let before = file_count();
        assert_eq!(rows(&project).len(), count, "{name}");
        project.write("in/a.csv", "id\n1\n");
        for command in [
            "run",
            "table optimize t",
            "table vacuum t",
            "table clean t",
            "table restore t --version 0",
        ] {
            project.run(&command.split(' ').collect::<Vec<_>>()).exits(1).says(feature);
        }
        assert_eq!(file_count(), before);
    }
}

#[test]
fn a_row_that_fails_a_check_or_an_invariant_blocks_or_is_rejected() {
    let invariant =
        json!({"delta.invariants": json!({"expression": {"expression": "n < 10"}}).to_string()});
    let fields = json!([field("id", "integer", json!({})), field("n", "long", invariant)]);
    let project = foreign(&fields, &json!({"delta.constraints.positive": "ID > 0"}));
    project.write("in/a.csv", "id,n\n1,1\n0,1\n,1\n2,10\n");
    project
        .run(&["run"])
        .exits(3)
        .says("at in/a.csv line 3, the CHECK constraint `positive` (ID > 0) is not met");
    project.configure(&["schema: { on_break: reject }"]);
    project.ingest();
    assert_eq!(project.lines("SELECT * FROM t"), ["1,1"]);
    assert_eq!(
        project.rejects()[2],
        "in/a.csv line 5 | schema | the invariant of `n` (n < 10) is not met"
    );
    project.configure(&[]);
    project.write("in/b.csv", "id,n\n1.5,1\n");
    project.run(&["run"]).exits(3);
    project
        .run(&["schema", "approve", "t"])
        .exits(1)
        .says("`id` cannot change its type, because the CHECK");
}

#[test]
fn a_generated_column_is_computed_if_absent_and_checked_if_given() {
    let mut day = field("day", "date", json!({"delta.generationExpression": "CAST(ts AS DATE)"}));
    day["nullable"] = false.into();
    let project = foreign(
        &json!([field("id", "long", json!({})), field("ts", "timestamp", json!({})), day]),
        &json!({}),
    );
    project.configure(&[
        "schema: { on_break: reject }",
        "table: { path: lake/t, mode: upsert, keys: id }",
    ]);
    project.feed("a.jsonl", r#"{"id": 1, "ts": "2024-01-01T23:00:00-02:00"}"#);
    project.feed("b.csv", "id,ts,day\n2,2024-01-03T00:00:00Z,2024-01-03\n3,2024-01-04T00:00:00Z,\n4,2024-01-05T00:00:00Z,1999-01-01\n");
    assert_eq!(
        project.lines("SELECT id, day FROM t ORDER BY id"),
        ["1,2024-01-02", "2,2024-01-03", "3,2024-01-04"]
    );
    assert!(project.rejects()[0].contains("another value for the generated column `day`"));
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
    let stats: Value =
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
    // DuckDB takes the `%` for an escape.
    project.spare_other_readers();
    project.feed("a.csv", "id\n1\nx,y\n");
    project.feed("b.csv", "id\n2\n");
    assert!(project.path("my lake/100% é#?/t/_delta_log").is_dir());
    assert_eq!(
        (project.column("SELECT id FROM t ORDER BY id"), project.rejects().len()),
        (json!([1, 2]), 1)
    );
}
