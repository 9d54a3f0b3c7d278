//! Column mapping, and renaming and dropping columns.

use serde_json::{Value, json};

use crate::outside::{public_data, second_reader};
use crate::project::{Project, copy_tree, text};
use crate::upkeep::table;

fn mapped(mode: &str, more: &str) -> String {
    format!("table: {{ path: lake/t, properties: {{ delta.columnMapping.mode: {mode} }}, {more} }}")
}

fn alter(project: &Project, words: &str) {
    project.run(&[&["schema"], &words.split(' ').collect::<Vec<_>>()[..]].concat()).exits(0);
}

#[track_caller]
fn assert_all_read(project: &Project, expected: &Value) {
    assert_eq!(&project.rows("SELECT * FROM t ORDER BY id"), expected);
    if let Some(mut read) = second_reader(&project.path("lake/t"), None) {
        read["rows"].as_array_mut().unwrap().sort_by_key(|row| row["id"].as_i64());
        assert_eq!(&read["rows"], expected);
    }
}

#[test]
fn a_rename_or_a_drop_rewrites_nothing_and_a_freed_name_gets_no_old_value() {
    for mode in ["name", "id"] {
        let project = Project::new(&[&mapped(mode, "partition_by: [p]")]);
        project.feed_json(&[
            json!({"id": 1, "a b": "x", "gone": 7, "p": "é", "s": {"u": 1, "w": [{"k": 2}]}}),
        ]);
        alter(&project, "drop-column t gone");
        alter(&project, "drop-column t s.u");
        alter(&project, "rename-column t s.w.k key");
        alter(&project, "rename-column t p part");
        project.run(&["schema", "rename-column", "t", "a b", "c"]).exits(0);
        assert_eq!((project.actions("add").len(), project.actions("remove").len()), (1, 0));

        project.configure(&[&mapped(mode, "partition_by: [part]")]);
        project.feed_json(&[
            json!({"id": 2, "c": "y", "gone": 8, "part": "f", "s": {"u": 3, "w": [{"key": 4}]}}),
        ]);
        alter(&project, "add-column t gone long");
        project.feed_json(&[json!({"id": 3, "a b": "new", "gone": 9, "part": "f"})]);
        let rows = json!([
            {"id": 1, "c": "x", "part": "é", "s": {"w": [{"key": 2}]}, "gone": null, "a b": null},
            {"id": 2, "c": "y", "part": "f", "s": {"w": [{"key": 4}]}, "gone": null, "a b": null},
            {"id": 3, "c": null, "part": "f", "s": null, "gone": 9, "a b": "new"},
        ]);
        assert_all_read(&project, &rows);
        assert_eq!(table(&project, &["optimize", "t", "--zorder", "id"])["files_removed"], 3);
        assert_all_read(&project, &rows);
        let last = project.actions("metaData").pop().unwrap();
        assert_eq!(last["configuration"]["delta.columnMapping.maxColumnId"], "10");
        table(&project, &["restore", "t", "--version", "0"]);
        assert_eq!(project.lines("SELECT gone, s.u FROM t"), ["7,1"]);
    }
}

#[test]
fn ids_that_files_have_stay_when_one_batch_adds_fields_twice() {
    let project = Project::new(&[&mapped("id", "")]);
    let rows = (0..130_000).map(|id| format!("{{\"s\":{{\"a\":1}},\"id\":{id}}}\n"));
    project.feed("a.jsonl", &(rows.collect::<String>() + r#"{"s": {"b": 2}, "id": -1}"#));
    assert_eq!(project.actions("add").len(), 2);
    assert_eq!(project.lines("SELECT count(id), sum(s.a), sum(s.b) FROM t"), ["130001,130000,2"]);
}

#[test]
fn a_table_takes_mapping_later_and_keeps_what_it_remembers_through_a_rename() {
    let keyed = |key: &str| {
        format!(
            "mode: upsert, keys: {key}, order_by: at, update: present, delete_when: at < 0 OR at = 5"
        )
    };
    let project = Project::new(&[&format!("table: {{ path: lake/t, {} }}", keyed("k"))]);
    project
        .feed_json(&[json!({"k": 1, "at": 3, "a": "new", "b": "new"}), json!({"k": 2, "at": 5})]);
    project
        .run(&["schema", "rename-column", "t", "a", "c"])
        .exits(1)
        .says("delta.columnMapping.mode: name");
    project.configure(&[&mapped("id", &keyed("k"))]);
    project.run(&["run"]).exits(1).says("only a new one `id`");
    project.configure(&[&mapped("name", &keyed("k"))]);
    project.ingest();
    alter(&project, "rename-column t a c");
    alter(&project, "rename-column t k id");
    project.run(&["run"]).exits(3).says("`table.keys` is [id] in the table, but [k] in the config");
    project.configure(&[&mapped("name", &keyed("id"))]);
    project.feed_json(&[
        json!({"id": 1, "at": 2, "c": "old", "a": "late"}),
        json!({"id": 2, "at": 4, "c": "old"}),
    ]);
    assert_eq!(project.lines("SELECT id, c, b FROM t"), ["1,new,new"]);
    project.configure(&[&mapped("none", &keyed("id"))]);
    project.run(&["run"]).exits(1).says("its column mapping is `name`, and cannot become `none`");
    table(&project, &["restore", "t", "--version", "0"]);
    assert_eq!(project.lines("SELECT k, a FROM t"), ["1,new"]);
}

#[test]
fn without_mapping_a_rename_rewrites_the_table_and_resolves_the_break() {
    let project = Project::new(&[]);
    project.feed("a.csv", "id,name\n1,x\n");
    project.write("in/b.csv", "id,title\n2,y\n");
    project.run(&["run"]).exits(3).says("run `alluvium schema rename-column t name title`");
    for (from, to, why) in
        [("name", "ID", "has a column `id` already"), ("nome", "x", "has no column `nome`")]
    {
        project.run(&["schema", "rename-column", "t", from, to]).exits(2).says(why);
    }
    alter(&project, "rename-column t name title");
    project.ingest();
    assert_all_read(&project, &json!([{"id": 1, "title": "x"}, {"id": 2, "title": "y"}]));
}

#[test]
fn a_mapped_table_is_widened_replaced_and_reloaded() {
    let project = Project::new(&[&mapped("name", "mode: replace, partition_by: [p]")]);
    project.feed("a.csv", "id,n,p\n1,1,a\n2,2,b\n");
    project.feed("b.csv", "id,n,p\n3,0.5,b\n");
    let rows = json!([{"id": 1, "n": 1.0, "p": "a"}, {"id": 3, "n": 0.5, "p": "b"}]);
    assert_all_read(&project, &rows);
    project.run(&["reload", "t"]).exits(0);
    if let Some(read) = second_reader(&project.path("lake/t"), None) {
        assert_eq!(read["readers"], json!(["SQL", "DuckDB"]));
    }
    assert_all_read(&project, &rows);
    let last = project.actions("metaData").pop().unwrap();
    assert_eq!(last["configuration"]["delta.columnMapping.maxColumnId"], "6");
    assert!(!text(&last["schemaString"]).contains("\"delta.columnMapping.id\":1,"));
}

#[test]
fn a_public_mapped_table_is_followed_and_written() {
    let Some(original) = public_data("delta/table_with_column_mapping") else { return };
    let project = Project::new(&["table: { path: lake/t, partition_by: [Company Very Short] }"]);
    copy_tree(&original, &project.path("lake/t"));
    project.feed("a.csv", "Company Very Short,Super Name\nBMS,Zoe\n");
    table(&project, &["optimize", "t"]);
    project.configure(&["source: { delta: lake/t }", "table: { path: lake/copy }"]);
    project.ingest();
    let counts = r#"SELECT "Company Very Short", count("Super Name") FROM t GROUP BY 1 ORDER BY 1"#;
    assert_eq!(project.lines(counts), ["BME,1", "BMS,5"]);
}

#[test]
fn a_partitioned_table_that_takes_mapping_later_is_warned_of_duckdb() {
    let project = Project::new(&["table: { path: lake/t, partition_by: [p] }"]);
    project.feed("a.csv", "id,p\n1,a\n");
    project.configure(&[&mapped("name", "partition_by: [p]")]);
    for command in ["check", "run"] {
        project.run(&[command]).exits(0).says("DuckDB 1.5 reads wrong values in partition columns");
    }
    project.run(&["reload", "t"]).exits(0);
    assert_eq!(project.schema(), "p:string id:long");
    assert_all_read(&project, &json!([{"id": 1, "p": "a"}]));
}
