//! Tables that real Spark creates with each of Delta's newer features, written by both in turn.

use serde_json::{Value, json};

use crate::engines::Engines;
use crate::project::{Project, copy_tree, text};
use crate::upkeep::{VACUUM_ALL, table};

const UPSERT: &str = "table: { path: lake/t, mode: upsert, keys: id, delete_when: n < 0 }";

/// The table `(id, n, s, p)` with the ids 1 to 3 in one file, and what else Spark is told.
fn created(engines: &mut Engines, clauses: &str, then: &[&str]) -> Project {
    let project = Project::new(&[UPSERT]);
    let rows = "SELECT id, CAST(id AS INT) AS n, named_struct('a', id) AS s, 'x' AS p FROM range(1, 4, 1, 1)";
    engines.sql(&project, &format!("CREATE TABLE {{t}} USING delta {clauses} AS {rows}"));
    then.iter().for_each(|sql| drop(engines.sql(&project, sql)));
    project
}

/// What Spark gives for these columns, as `query` would print it.
fn lines(engines: &mut Engines, project: &Project, columns: &str, from: &str) -> Vec<String> {
    let cells = columns.split(", ").map(|it| format!("coalesce(CAST({it} AS STRING), '')"));
    let line = format!("concat_ws(',', {})", cells.collect::<Vec<_>>().join(", "));
    let rows = engines.sql(project, &format!("SELECT {line} AS line FROM {from}"));
    rows.as_array().unwrap().iter().map(|row| text(&row["line"]).to_owned()).collect()
}

fn record(id: i64, n: i64) -> Value {
    json!({"id": id, "n": n, "s": {"a": id}, "p": "x"})
}

/// Appends to a copy of the table, and upserts into the table itself. Both are then optimized, and
/// Spark reads them and writes again.
fn take_turns(engines: &mut Engines, project: &Project, layout: &str) {
    let copy = Project::new(&[&format!("table: {{ path: lake/t, {layout} }}")]);
    copy_tree(&project.path("lake/t"), &copy.path("lake/t"));
    copy.feed_json(&[record(4, 4)]);
    table(&copy, &["optimize", "t"]);
    assert_eq!(
        lines(engines, &copy, "id, n, s.a, p", "{t}"),
        ["1,1,1,x", "2,2,2,x", "3,3,3,x", "4,4,4,x"]
    );

    project.configure(&[&UPSERT.replace(" }", &format!(", {layout} }}"))]);
    project.feed_json(&[record(2, 20), record(3, -1), record(4, 4)]);
    project.feed_json(&[record(5, 5)]);
    table(project, &["optimize", "t"]);
    project.feed_json(&[record(4, 40)]);
    engines.sql(project, "UPDATE {t} SET n = n + 1 WHERE id = 5");
    project.run(&VACUUM_ALL).exits(0);
    let expected = ["1,1,1,x", "2,20,2,x", "4,40,4,x", "5,6,5,x"];
    assert_eq!(lines(engines, project, "id, n, s.a, p", "{t}"), expected);
    assert_eq!(project.lines("SELECT id, n, s.a, p FROM t ORDER BY id"), expected);
}

#[test]
#[ignore = "needs Spark: make test-all"]
fn spark_reads_our_deletion_vectors_and_their_feed_and_we_follow_its() {
    let engines = &mut Engines::take();
    let properties =
        "TBLPROPERTIES (delta.enableDeletionVectors = true, delta.enableChangeDataFeed = true)";
    let project = created(engines, properties, &[]);
    take_turns(engines, &project, "");
    let next = project.commit_count();
    project.feed_json(&[record(1, 10), record(6, 6), record(7, 7)]);
    assert!(project.actions("add").pop().unwrap()["deletionVector"].is_object());
    let feed = format!("table_changes('delta.`{}`', {next})", project.path("lake/t").display());
    let changes = ["1,1,update_preimage", "1,10,update_postimage", "6,6,insert", "7,7,insert"];
    assert_eq!(lines(engines, &project, "id, n, _change_type", &feed), changes);

    project.configure(&[
        "source: { delta: lake/t }",
        "table: { path: lake/copy, mode: upsert, keys: id }",
    ]);
    project.ingest();
    engines.sql(&project, "DELETE FROM {t} WHERE id = 6");
    let followed = project.ingest();
    assert_eq!([&followed["read"], &followed["deleted"]], [1, 1]);
    assert_eq!(project.lines("SELECT id FROM t ORDER BY id"), ["1", "2", "4", "5", "7"]);
}

#[test]
#[ignore = "needs Spark: make test-all"]
fn column_mapping_by_name_and_by_id_outlasts_the_renames_of_both() {
    let engines = &mut Engines::take();
    for mode in ["name", "id"] {
        let clauses =
            format!("PARTITIONED BY (p) TBLPROPERTIES (delta.columnMapping.mode = '{mode}')");
        let project = created(engines, &clauses, &[]);
        take_turns(engines, &project, "partition_by: [p]");
        project.run(&["schema", "rename-column", "t", "s.a", "b c"]).exits(0);
        project.feed_json(&[json!({"id": 6, "n": 6, "s": {"b c": 6}, "p": "y", "new": 1})]);
        engines.sql(&project, "ALTER TABLE {t} RENAME COLUMN new TO newer");
        assert_eq!(
            lines(engines, &project, "id, s.`b c`, newer", "{t} WHERE id > 4"),
            ["5,5,", "6,6,1"]
        );
    }
}

#[test]
#[ignore = "needs Spark: make test-all"]
fn tracked_rows_keep_their_ids_and_unchanged_ones_their_versions() {
    let engines = &mut Engines::take();
    let tracked = "id, _metadata.row_id, _metadata.row_commit_version";
    // The second is what Databricks turns on.
    for more in [
        "",
        ", delta.enableDeletionVectors = true, delta.columnMapping.mode = 'name', delta.checkpointPolicy = 'v2', delta.checkpointInterval = 2",
    ] {
        let project =
            created(engines, &format!("TBLPROPERTIES (delta.enableRowTracking = true{more})"), &[]);
        take_turns(engines, &project, "");
        let before = lines(engines, &project, tracked, "{t}");
        assert_eq!(before[..2], ["1,0,0", "2,1,1"]);
        let ids: std::collections::HashSet<_> =
            before.iter().map(|it| it.split(',').nth(1)).collect();
        assert_eq!(ids.len(), 4, "{before:?}");

        let snapshots = "table: { path: lake/t, mode: upsert, keys: id, delete_missing: true }";
        project.configure(&["source: { files: whole }", snapshots]);
        project.write(
            "whole/a.jsonl",
            crate::project::json_lines(&[record(1, 1), record(2, 0), record(4, 40)]),
        );
        let version = project.ingest()["table_version"].clone();
        assert_eq!(
            lines(engines, &project, tracked, "{t}"),
            ["1,0,0", &format!("2,1,{version}"), &before[2]]
        );
    }
}

#[test]
#[ignore = "needs Spark: make test-all"]
fn spark_travels_by_our_in_commit_timestamps() {
    let engines = &mut Engines::take();
    let project = created(engines, "TBLPROPERTIES (delta.enableInCommitTimestamps = true)", &[]);
    take_turns(engines, &project, "");
    project.feed_json(&[record(6, 6)]);
    let time = table(&project, &["history", "t"])["timestamp"].clone();
    project.feed_json(&[record(7, 7)]);
    crate::upkeep::age(&project, 1);
    let then = format!("{{t}} TIMESTAMP AS OF '{}'", text(&time));
    assert_eq!(lines(engines, &project, "max(id)", &then), ["6"]);
    let ours =
        project.run(&["query", "--json", "--as-of", text(&time), "SELECT max(id) AS id FROM t"]);
    assert_eq!(ours.exits(0).json(), [json!({"id": 6})]);
}

#[test]
#[ignore = "needs Spark: make test-all"]
fn a_clustered_table_is_sorted_by_its_own_keys_and_keeps_them() {
    let engines = &mut Engines::take();
    let project =
        created(engines, "CLUSTER BY (s.a) TBLPROPERTIES (delta.columnMapping.mode = 'name')", &[]);
    take_turns(engines, &project, "");
    assert!(project.actions("add").iter().any(|add| add["clusteringProvider"] == "alluvium"));
    project.run(&["schema", "drop-column", "t", "s"]).exits(1).says("clustered by `s.a`");
    project.run(&["schema", "rename-column", "t", "s", "r"]).exits(0);
    engines.sql(&project, "OPTIMIZE {t}");
    assert_eq!(lines(engines, &project, "sum(r.a)", "{t}"), ["12"]);
    assert_eq!(
        engines.sql(&project, "DESCRIBE DETAIL {t}")[0]["clusteringColumns"],
        json!(["r.a"])
    );
}

#[test]
#[ignore = "needs Spark: make test-all"]
fn files_with_narrower_types_are_read_and_rewritten() {
    let engines = &mut Engines::take();
    let widen = ["ALTER TABLE {t} ALTER COLUMN n TYPE BIGINT"];
    let project = created(engines, "TBLPROPERTIES (delta.enableTypeWidening = true)", &widen);
    assert_eq!(project.lines("SELECT sum(n), arrow_typeof(max(n)) FROM t"), ["6,Int64"]);
    take_turns(engines, &project, "");
    project.feed_json(&[json!({"id": 6, "n": 1_i64 << 40, "more": 1})]);
    assert_eq!(lines(engines, &project, "max(n)", "{t}"), [(1_i64 << 40).to_string()]);
}

#[test]
#[ignore = "needs Spark: make test-all"]
fn partition_columns_are_in_the_files_of_a_table_that_wants_them_there() {
    let engines = &mut Engines::take();
    let feature = "TBLPROPERTIES ('delta.feature.materializePartitionColumns' = 'supported')";
    let project = created(engines, &format!("PARTITIONED BY (p) {feature}"), &[]);
    take_turns(engines, &project, "partition_by: [p]");
    project.feed_json(&[record(6, 6)]);
    let file = project.path("lake/t").join(text(&project.actions("add").pop().unwrap()["path"]));
    assert_eq!(
        lines(engines, &project, "id, p", &format!("parquet.`{}`", file.display())),
        ["6,x"]
    );
}

#[test]
#[ignore = "needs Spark: make test-all"]
fn a_column_that_a_record_lacks_gets_its_default_and_a_null_stays() {
    let engines = &mut Engines::take();
    let project = Project::new(&[]);
    let defaults = "d STRING DEFAULT 'none', m DECIMAL(5,2) DEFAULT 1.5, at TIMESTAMP DEFAULT current_timestamp()";
    engines.sql(&project, &format!(
        "CREATE TABLE {{t}} (id BIGINT, n INT, s STRUCT<a: BIGINT>, p STRING, {defaults}) USING delta \
         TBLPROPERTIES ('delta.feature.allowColumnDefaults' = 'supported')"
    ));
    engines.sql(&project, "INSERT INTO {t} (id, n, s, p) SELECT id, id, named_struct('a', id), 'x' FROM range(1, 4, 1, 1)");
    take_turns(engines, &project, "");
    project.feed_json(&[
        json!({"id": 6, "d": "own"}),
        json!({"id": 7, "d": null}),
        json!({"id": 8}),
    ]);
    project.configure(&["table: { path: lake/t, mode: upsert, keys: id, update: present }"]);
    project.feed_json(&[json!({"id": 6, "n": 1}), json!({"id": 9, "n": 1})]);
    let is_now = "abs(unix_timestamp(at) - unix_timestamp()) < 3600";
    assert_eq!(
        lines(engines, &project, &format!("id, d, m, {is_now}"), "{t} WHERE id > 4"),
        [
            "5,none,1.50,true",
            "6,own,1.50,true",
            "7,,1.50,true",
            "8,none,1.50,true",
            "9,none,1.50,true"
        ]
    );
}

#[test]
#[ignore = "needs Spark: make test-all"]
fn variants_take_any_json_keep_their_types_and_leave_as_json() {
    let engines = &mut Engines::take();
    for is_shredded in [false, true] {
        let project = Project::new(&[]);
        let variant = "to_variant_object(named_struct('day', DATE '2024-01-31', 'k', id))";
        engines.sql(&project, &format!(
            "CREATE TABLE {{t}} USING delta TBLPROPERTIES (delta.enableVariantShredding = {is_shredded}) AS SELECT id, \
             CAST(id AS INT) AS n, named_struct('a', id) AS s, 'x' AS p, {variant} AS v, array({variant}) AS vs FROM range(1, 4, 1, 1)"
        ));
        let first = json!([{"v": r#"{"day":"2024-01-31","k":1}"#}]);
        assert_eq!(project.rows("SELECT v FROM t WHERE id = 1"), first);
        take_turns(engines, &project, "");
        assert_eq!(project.schema().split(' ').nth(4), Some("v:variant"));
        let values =
            [r#"{"a":[1,null,"é"],"b":{"c":true}}"#, r#""12""#, "12345678901234567890.125", "-7"];
        let records = (10..)
            .zip(values)
            .map(|(id, v)| format!("{{\"id\": {id}, \"v\": {v}, \"vs\": [{v}], \"more\": 1}}\n"));
        project.feed("9.jsonl", &records.collect::<String>());
        let expected = values.map(|value| format!("{value},[{value}]"));
        assert_eq!(
            lines(engines, &project, "to_json(v), to_json(vs)", "{t} WHERE id > 9")
                .into_iter()
                .collect::<std::collections::BTreeSet<_>>(),
            expected.into()
        );
        assert_eq!(
            lines(engines, &project, "schema_of_variant(v)", "{t} WHERE id = 1"),
            ["OBJECT<day: DATE, k: BIGINT>"]
        );

        project.configure(&["source: { delta: lake/t }", "table: { path: lake/copy }"]);
        project.ingest();
        assert_eq!(project.column("SELECT v FROM t WHERE id > 9 ORDER BY id"), json!(values));
    }
}
