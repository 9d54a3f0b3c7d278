//! `table.glue`.

use serde_json::{Value, json};

use super::bucket::{ALWAYS, rule};
use crate::project::{Project, text, wait_until};

fn cataloged() -> Project {
    let project = Project::in_store("s3");
    let table = format!(
        "table: {{ path: lake/t, partition_by: [Day], glue: {{ database: {}, table: Orders }} }}",
        project.bucket().name
    );
    project.configure(&[&table, "batch: { interval: 10ms }"]);
    project
}

fn create_database(project: &Project) {
    project
        .bucket()
        .glue("CreateDatabase", &json!({"DatabaseInput": {"Name": project.bucket().name}}));
}

fn entry(project: &Project) -> Value {
    project.bucket().glue("GetTable", &json!({"DatabaseName": project.bucket().name, "Name": "orders"}))["Table"].take()
}

fn columns(project: &Project) -> String {
    let column = |column: &Value| format!("{} {}", text(&column["Name"]), text(&column["Type"]));
    entry(project)["StorageDescriptor"]["Columns"]
        .as_array()
        .unwrap()
        .iter()
        .map(column)
        .collect::<Vec<_>>()
        .join(", ")
}

#[test]
#[ignore = "needs the emulators: make test-all"]
fn the_entry_follows_the_schema_and_keeps_what_people_added() {
    let project = cataloged();
    create_database(&project);
    project.feed("a.jsonl", r#"{"Id": 1, "Day": "x", "user": {"tags": ["a"], "ok": true}}"#);
    let mut first = entry(&project);
    assert_eq!(
        first["Parameters"],
        json!({"EXTERNAL": "TRUE", "table_type": "DELTA", "spark.sql.sources.provider": "delta"})
    );
    assert_eq!(first["StorageDescriptor"]["Location"], format!("{}/lake/t", project.bucket().url));
    assert_eq!(first["PartitionKeys"], json!([{"Name": "day", "Type": "string"}]));
    assert_eq!(columns(&project), "id bigint, user struct<tags:array<string>,ok:boolean>");

    let formats = |entry: &Value| {
        let storage = &entry["StorageDescriptor"];
        let names = [
            &storage["InputFormat"],
            &storage["OutputFormat"],
            &storage["SerdeInfo"]["SerializationLibrary"],
        ];
        names.map(|name| text(name).rsplit('.').next().unwrap().to_owned())
    };
    assert_eq!(
        formats(&first),
        ["SequenceFileInputFormat", "HiveSequenceFileOutputFormat", "LazySimpleSerDe"]
    );

    first["StorageDescriptor"]["InputFormat"] = "their.Input".into();
    first["StorageDescriptor"]["Columns"][0]["Comment"] = "the key".into();
    let input = json!({"Name": "orders", "Description": "ours", "Parameters": {"team": "sales"}, "StorageDescriptor": first["StorageDescriptor"]});
    project
        .bucket()
        .glue("UpdateTable", &json!({"DatabaseName": project.bucket().name, "TableInput": input}));
    project.feed("b.jsonl", r#"{"Id": 2, "Day": "x", "n": 1.5}"#);
    project.run(&["schema", "add-column", "t", "price", "decimal(9,2)"]).exits(0);
    assert!(columns(&project).ends_with(">, n double, price decimal(9,2)"));
    let last = entry(&project);
    let kept = [
        &last["Description"],
        &last["Parameters"]["team"],
        &last["StorageDescriptor"]["Columns"][0]["Comment"],
    ];
    assert_eq!(formats(&last), ["Input", "HiveSequenceFileOutputFormat", "LazySimpleSerDe"]);
    assert_eq!(kept, ["ours", "sales", "the key"]);
    assert_eq!(
        project.run(&["status", "--json"]).exits(0).json()[0]["glue"],
        json!({"state": "current"})
    );

    project.configure(&[&format!(
        "table: {{ path: lake/other, glue: {{ database: {}, table: orders }} }}",
        project.bucket().name
    )]);
    project.run(&["run"]).exits(0).says("is another one");
    assert_eq!(entry(&project), last);
}

#[test]
#[ignore = "needs the emulators: make test-all"]
fn a_failure_is_shown_and_retried_while_ingestion_goes_on() {
    let project = cataloged();
    project.write("in/a.csv", "id,Day\n1,x\n");
    project.run(&["run"]).exits(0).prints("written 1").says("there is no database");
    project
        .run(&["status"])
        .exits(0)
        .prints("its Glue entry cannot be updated: there is no database");
    create_database(&project);
    project.bucket().set_faults(&[rule("POST", "AWSGlue", 503, ALWAYS)]);
    project.write("in/b.csv", "id,Day,more\n2,x,y\n");
    let service = project.start(&["run", "--follow", "--metrics", "127.0.0.1:0"]);
    wait_until("it shows", || {
        service.get("/health").0.contains("glue") && project.commit_count() == 2
    });
    let (health, code) = service.get("/health");
    let degraded = json!({"status": "degraded", "datasets": {"t": "running"}, "failing_tasks": {"t": ["glue"]}});
    assert_eq!((health.parse::<Value>().unwrap(), code), (degraded, 200));
    project.bucket().set_faults(&[]);
    wait_until("it recovers", || service.get("/health").0.contains("\"ok\""));
    assert_eq!(columns(&project), "id bigint, more string");
    service.stop().exits(0);
}
