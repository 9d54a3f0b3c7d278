//! What would trip other engines in our tables, and us in theirs.

use parquet::file::reader::{FileReader, SerializedFileReader};
use serde_json::{Value, json};

use crate::outside::second_reader;
use crate::project::{Project, text};
use crate::tables::{field, foreign};
use crate::upkeep::table;

/// Commits these actions, as another engine would.
pub fn commit(project: &Project, actions: &[Value]) {
    let name = format!("lake/t/_delta_log/{:020}.json", project.commit_count());
    project.write(&name, crate::project::json_lines(actions));
}

fn with_features(reader: &[&str], writer: &[&str]) -> Value {
    json!({"protocol": {"minReaderVersion": 3, "minWriterVersion": 7, "readerFeatures": reader,
        "writerFeatures": ([reader, writer].concat())}})
}

fn with_property(project: &Project, key: &str, value: &str) -> Value {
    let mut metadata = project.actions("metaData").pop().unwrap();
    metadata["configuration"][key] = value.into();
    json!({"metaData": metadata})
}

fn last_schema(project: &Project) -> Value {
    text(&project.actions("metaData").pop().unwrap()["schemaString"]).parse().unwrap()
}

/// Has `t` follow the table that it has written so far.
fn follow(project: &Project, more: &str) {
    project.configure(&["source: { delta: lake/t }", "table: { path: lake/copy }", more]);
}

#[test]
fn a_table_without_columns_can_be_scanned_and_gets_only_real_ones() {
    for properties in ["", "delta.columnMapping.mode: id"] {
        let project =
            Project::new(&[&format!("table: {{ path: lake/t, properties: {{ {properties} }} }}")]);
        project.write("in/a.jsonl", "oops\n");
        project.run(&["run"]).exits(1);
        if let Some(read) = second_reader(&project.path("lake/t"), None) {
            assert_eq!((&read["version"], &read["rows"]), (&json!(0), &json!([])));
        }
        project.feed("b.jsonl", r#"{"id": 1}"#);
        assert_eq!(last_schema(&project)["fields"].as_array().unwrap().len(), 1);
        assert_eq!(project.rows("SELECT * FROM t"), json!([{"id": 1}]));
    }
}

#[test]
fn a_not_null_field_of_a_null_struct_is_required_in_the_file() {
    let child = json!({"name": "x", "type": "long", "nullable": false, "metadata": {}});
    let mut parent = field("s", "", json!({}));
    parent["type"] = json!({"type": "struct", "fields": [child]});
    let project = foreign(&json!([field("id", "long", json!({})), parent]), &json!({}));
    let rows = [json!({"id": 1, "s": null}), json!({"id": 2, "s": {"x": 3}})];
    project.feed_json(&rows);
    let path = project.path("lake/t").join(text(&project.actions("add")[0]["path"]));
    let file = SerializedFileReader::new(std::fs::File::open(path).unwrap()).unwrap();
    assert!(!file.metadata().file_metadata().schema_descr().column(1).self_type().is_optional());
    if let Some(read) = second_reader(&project.path("lake/t"), None) {
        assert_eq!(read["rows"], json!(rows));
    }
}

#[test]
fn a_column_that_the_change_data_feed_has_too_is_refused() {
    for name in ["_change_type", "_Commit_Version"] {
        let project = Project::new(&[
            "table: { path: lake/t, properties: { delta.enableChangeDataFeed: true } }",
        ]);
        project.write("in/a.csv", format!("id,{name}\n1,x\n"));
        for command in ["check", "run"] {
            project.run(&[command]).exits(1).says(&format!("cannot have a column `{name}`"));
        }
        assert_eq!(project.commit_count(), 0);
    }
    let project = Project::new(&[
        "table: { path: lake/t, properties: { delta.enableChangeDataFeed: true } }",
    ]);
    project.feed("a.csv", "id\n1\n");
    project
        .run(&["schema", "add-column", "t", "_change_type", "string"])
        .exits(1)
        .says("cannot have a column");
}

#[test]
fn an_interval_that_spark_cannot_read_is_refused_in_the_config() {
    for (interval, code) in [("1 month", 2), ("banana", 2), ("30d", 2), ("1 week 2 DAYS", 0)] {
        let properties = format!("delta.deletedFileRetentionDuration: interval {interval}");
        let project =
            Project::new(&[&format!("table: {{ path: lake/t, properties: {{ {properties} }} }}")]);
        project.write("in/a.csv", "id\n1\n");
        project.run(&["run"]).exits(code).says(if code == 0 {
            ""
        } else {
            "The longest unit is weeks"
        });
    }
}

#[test]
fn a_name_with_a_space_is_warned_of_once_unless_it_is_mapped() {
    let (project, warning) = (Project::new(&[]), "a column named `a b`, but not alter it");
    project.write("in/a.csv", "a b\n1\n");
    project.run(&["check"]).exits(0).says(warning);
    project.run(&["run"]).exits(0).says(warning);
    project.write("in/b.csv", "a b,c\n2,3\n");
    assert_eq!(project.run(&["run"]).exits(0).stderr, "");
    project.configure(&["table: { path: lake/u, properties: { delta.columnMapping.mode: name } }"]);
    assert_eq!(project.run(&["run"]).exits(0).stderr, "");
}

#[test]
fn the_metadata_of_fields_is_untouched_by_a_new_column_and_a_new_type() {
    let metadata =
        json!({"scale": 0, "ratio": 1.5, "on": true, "text": "7", "more": {"list": [1, "2"]}});
    let mut parent = field("s", "", metadata.clone());
    parent["type"] = json!({"type": "struct", "fields": [field("x", "long", metadata.clone())]});
    let project = foreign(&json!([field("id", "integer", metadata.clone()), parent]), &json!({}));
    project.configure(&["schema: { evolution: rewrite }"]);
    for record in [json!({"id": 1, "s": {"y": 1}, "new": 1}), json!({"id": "one"})] {
        project.feed_json(&[record]);
        let fields = &last_schema(&project)["fields"];
        let found =
            [&fields[0], &fields[1], &fields[1]["type"]["fields"][0]].map(|it| &it["metadata"]);
        assert_eq!(found, [&metadata; 3]);
    }
    assert_eq!(project.schema(), "id:string s:struct<x:long,y:long> new:long");
}

#[test]
fn a_rewritten_file_spells_its_partition_as_before() {
    let source = "source: { files: in, types: { at: timestamp } }";
    let project = Project::new(&[
        source,
        "table: { path: lake/t, mode: upsert, keys: id, partition_by: [at] }",
    ]);
    project.feed("a.csv", "id,v,at\n1,1,2024-01-01T10:00:00Z\n2,1,2024-01-01T10:00:00Z\n");
    project.feed("b.csv", "id,v,at\n3,1,2024-01-01T10:00:00Z\n");
    for version in 0..2 {
        let name = format!("lake/t/_delta_log/{version:020}.json");
        let entry = std::fs::read_to_string(project.path(&name)).unwrap();
        project.write(&name, entry.replace("\"2024-01-01T10:00:00Z\"", "\"2024-01-01 10:00:00\""));
    }
    table(&project, &["optimize", "t"]);
    project.feed("c.csv", "id,v,at\n1,2,2024-01-01T10:00:00Z\n");
    let spellings: Vec<Value> =
        project.actions("add").iter().map(|it| it["partitionValues"]["at"].clone()).collect();
    assert_eq!(spellings, ["2024-01-01 10:00:00"; 4]);
}

#[test]
fn a_restore_keeps_the_statistics_that_a_checkpoint_has_only_as_a_struct() {
    let project = Project::new(&[]);
    project.feed("a.csv", "id,v\n1,1\n2,1\n");
    let off = with_property(&project, "delta.checkpoint.writeStatsAsJson", "false");
    commit(&project, &[off]);
    commit(&project, &[with_property(&project, "delta.checkpoint.writeStatsAsStruct", "true")]);
    let properties = "delta.enableDeletionVectors: true, delta.checkpointInterval: 1";
    project.configure(&[
        "source: { files: more }",
        &format!("table: {{ path: lake/t, properties: {{ {properties} }} }}"),
    ]);
    project.write("more/b.csv", "id,v\n3,1\n");
    project.ingest();
    let mut marked = project.actions("add").remove(0);
    let removed = json!({"remove": {"path": marked["path"], "dataChange": true}});
    // The vector of row 0, inline.
    marked["deletionVector"] = json!({"storageType": "i", "sizeInBytes": 34, "cardinality": 1, "pathOrInlineDv": "^Bg9^0rr910000000000iXQKl0rr91000005c8Xg00000"});
    commit(&project, &[removed, json!({"add": marked})]);
    project.write("more/c.csv", "id,v\n4,1\n");
    project.ingest();
    table(&project, &["optimize", "t"]);
    table(&project, &["restore", "t", "--version", "5"]);
    let restored =
        project.actions("add").into_iter().rfind(|add| add["deletionVector"].is_object());
    assert_eq!(text(&restored.unwrap()["stats"]).parse::<Value>().unwrap()["numRecords"], 2);
    assert_eq!(project.lines("SELECT id FROM t ORDER BY id"), ["2", "3", "4"]);
}

#[test]
fn a_time_without_a_zone_is_told_of_and_needs_approval_in_another_engines_table() {
    let warning = "`at` is a time without a zone, so the table needs Delta's feature timestampNtz";
    let cast = "derive: { at: \"CAST('2024-01-01 10:00:00' AS TIMESTAMP)\" }";
    for (settings, file) in
        [("", "id,more,at\n2,y,2024-01-01 10:00:00\n"), (cast, "id,more\n2,y\n")]
    {
        let (ours, theirs) =
            (Project::new(&[]), foreign(&json!([field("id", "long", json!({}))]), &json!({})));
        for project in [&ours, &theirs] {
            project.feed("a.csv", "id,more\n1,x\n");
            project.configure(&[settings, "schema: { on_break: reject }"]);
            project.write("in/b.csv", file);
        }
        for command in ["check", "run"] {
            ours.run(&[command]).exits(0).says(warning);
            theirs
                .run(&[command])
                .exits(3)
                .says("would add Delta's feature timestampNtz to another engine's table");
        }
        assert_eq!(theirs.actions("protocol").len(), 1);
        theirs.run(&["schema", "approve", "t"]).exits(0);
        theirs.ingest();
        assert_eq!(theirs.lines("SELECT id FROM t WHERE at IS NOT NULL"), ["2"]);
    }
}

#[test]
fn a_follower_reads_each_version_by_its_own_columns() {
    let project = Project::new(&[]);
    let writer = ["table: { path: lake/t, properties: { delta.columnMapping.mode: name } }"];
    project.configure(&writer);
    project.feed("a.csv", "id,old\n1,a\n");
    follow(&project, "");
    project.ingest();
    project.configure(&writer);
    project.feed("b.csv", "id,old\n2,b\n");
    project.run(&["schema", "rename-column", "t", "old", "new"]).exits(0);
    project.feed("c.csv", "id,new\n3,c\n");
    // As when Spark drops the mapping: the head's columns no longer fit the files before.
    let mut plain = with_property(&project, "delta.columnMapping.mode", "none");
    let fields = [field("id", "long", json!({})), field("new", "string", json!({}))];
    plain["metaData"]["schemaString"] =
        json!({"type": "struct", "fields": fields}).to_string().into();
    let removed = |add: &Value| json!({"remove": {"path": add["path"], "dataChange": false}});
    commit(&project, &[vec![plain], project.actions("add").iter().map(removed).collect()].concat());
    project.configure(&[]);
    project.feed("d.csv", "id,new\n4,d\n");

    follow(&project, "");
    project.run(&["run"]).exits(3).says("column `old` is gone and `new` is new");
    assert_eq!(project.lines("SELECT * FROM t ORDER BY id"), ["1,a", "2,b"]);
    project.run(&["schema", "rename-column", "t", "old", "new"]).exits(0);
    project.ingest();
    assert_eq!(project.lines("SELECT id, new FROM t ORDER BY id"), ["1,a", "2,b", "3,c", "4,d"]);
}

#[test]
fn a_version_with_an_unknown_reader_feature_is_refused_by_name() {
    let project = Project::new(&[]);
    project.spare_other_readers();
    project.feed("a.csv", "id\n1\n");
    follow(&project, "");
    project.ingest();
    project.configure(&[]);
    project.feed("b.csv", "id\n2\n");
    commit(&project, &[with_features(&["hologram"], &[])]);
    commit(&project, &[with_features(&["vacuumProtocolCheck"], &[])]);
    project.feed("c.csv", "id\n3\n");
    assert_eq!(project.lines("SELECT sum(id), count(*) FROM t WHERE id > 1"), ["5,2"]);
    for command in ["query --version 2 FROM\tt", "table restore t --version 2", "table vacuum t"] {
        let command = command.replace("FROM", "SELECT\t*\tFROM");
        project.run(&command.split(' ').collect::<Vec<_>>()).exits(1).says("the feature hologram");
    }
    follow(&project, "");
    project.run(&["run"]).exits(3).says("version 2 of lake/t: the table uses the feature hologram");
    assert_eq!(project.lines("SELECT id FROM t ORDER BY id"), ["1", "2"]);
}

#[test]
fn a_table_that_a_catalog_manages_is_refused_with_the_way_to_an_external_one() {
    let project = Project::new(&[]);
    project.feed("a.csv", "id\n1\n");
    commit(&project, &[with_features(&["catalogManaged"], &["inCommitTimestamp"])]);
    for command in [&["run"][..], &["query", "SELECT * FROM t"], &["table", "vacuum", "t"]] {
        project.run(command).exits(1).says("catalogManaged").says("Use an external table");
    }
}

#[test]
fn in_commit_timestamps_rise_and_decide_what_as_of_means() {
    let project = Project::new(&[]);
    project.feed("a.csv", "id\n1\n");
    let mut timed = with_property(&project, "delta.enableInCommitTimestamps", "true");
    timed["metaData"]["configuration"]["delta.inCommitTimestampEnablementVersion"] = "1".into();
    // The first of January 2100, so that this machine's clock lags behind.
    let info = json!({"commitInfo": {"inCommitTimestamp": 4_102_444_800_000_i64}});
    commit(&project, &[info, with_features(&[], &["inCommitTimestamp"]), timed]);
    project.write("in/b.csv", "id\n2\n");
    let overtaken = project.pause_at(&["run"], "commit", 1).unwrap();
    commit(&project, &[json!({"commitInfo": {"inCommitTimestamp": 4_102_444_800_005_i64}})]);
    overtaken.resume().exits(0);
    project.feed("c.csv", "id\n3\n");
    let count = |time: &str| {
        project.run(&["query", "--json", "--as-of", time, "SELECT * FROM t"]).exits(0).json().len()
    };
    let times = [
        "2099-01-01T00:00:00Z",
        "2100-01-01T00:00:00.005Z",
        "2100-01-01T00:00:00.006Z",
        "2100-01-02",
    ];
    assert_eq!(times.map(count), [1, 1, 2, 3]);
    assert_eq!(table(&project, &["history", "t"])["timestamp"], "2100-01-01T00:00:00.007Z");
}

#[test]
fn a_variant_column_takes_every_kind_of_value_unchanged() {
    let project = foreign(&json!([field("id", "long", json!({}))]), &json!({}));
    let mut metadata = with_property(&project, "a", "b");
    let fields = [field("id", "long", json!({})), field("v", "variant", json!({}))];
    metadata["metaData"]["schemaString"] =
        json!({"type": "struct", "fields": fields}).to_string().into();
    commit(&project, &[with_features(&["variantType"], &[]), metadata]);
    project.configure(&["table: { path: lake/t, mode: upsert, keys: id, changelog: lake/log }"]);
    let (long, deep) = ("1".repeat(40), "[".repeat(150) + &"]".repeat(150));
    let cases = [
        ("true", "true".to_owned()),
        ("\"7\"", "\"7\"".into()),
        ("0.1", "0.1".into()),
        ("-9223372036854775809", "-9223372036854775809".into()),
        ("1.5e3", "1500".into()),
        (&long, format!("\"{long}\"")),
        ("{ \"b\": [null], \"a\": {} }", r#"{"a":{},"b":[null]}"#.into()),
        (r#"{"a":1,"a":2}"#, json!(r#"{"a":1,"a":2}"#).to_string()),
        (&deep, json!(deep).to_string()),
    ];
    let records =
        cases.iter().zip(0..).map(|((v, _), id)| format!("{{\"id\": {id}, \"v\": {v}}}\n"));
    project.feed("a.jsonl", &records.collect::<String>());
    project.feed("b.csv", "id,v\n10,007\n11,[1]\n12,\n");
    let expected: Value = cases
        .map(|(_, v)| json!(v))
        .into_iter()
        .chain([json!("\"007\""), json!("[1]"), Value::Null])
        .collect();
    for table in ["t", "'lake/log'"] {
        assert_eq!(project.column(&format!("SELECT v FROM {table} ORDER BY id")), expected);
    }
}
