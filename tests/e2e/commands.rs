//! The commands as a new user meets them.

use serde_json::json;

use crate::outside::{plugin, workspace};
use crate::project::{Project, copy_tree, probe};

#[test]
fn init_makes_a_project_that_runs_from_any_folder() {
    let project = Project::empty();
    project.run(&["init", "shop"]).exits(0).prints("alluvium run");
    project
        .run(&["run", "-f", "shop/alluvium.yaml"])
        .exits(0)
        .prints("orders: read 3, written 3, filtered 0, rejected 0; table version 0");
    assert_eq!(project.column("SELECT sum(amount) FROM 'shop/lake/orders'"), json!([277.49]));
    assert_eq!(project.column("SELECT email FROM 'shop/lake/orders'"), json!(["***", "***", null]));
    assert_eq!(project.lines("SELECT gross FROM 'shop/lake/orders'"), ["23.99", "300.00", "9.00"]);
    project.run(&["init", "shop"]).exits(2).says("exists already");
}

#[test]
fn the_example_runs_as_it_is() {
    let project = Project::empty();
    copy_tree(&workspace().join("examples/orders"), &project.path(""));
    project.write("plugins/order-total.wasm", std::fs::read(plugin("example-rust")).unwrap());
    project.run(&["run"]).exits(0).prints("read 8, written 5, filtered 1, rejected 2");
    let rows = project
        .rows("SELECT email, total_cents, free_shipping, day FROM orders WHERE order_id = 5");
    assert_eq!(
        rows,
        json!([{"email": "***", "total_cents": 6000, "free_shipping": true, "day": "2025-03-02"}])
    );
}

#[test]
fn load_needs_no_config_and_its_table_can_be_managed_by_path() {
    let project = Project::empty();
    project.write("a.csv", "id,email,day\n1,a@example.com,x\n");
    let mask = format!("{}={{\"column\":\"email\"}}", plugin("mask"));
    project
        .run(&[
            "load",
            "a.csv",
            "lake/t",
            "--plugin",
            &mask,
            "--type",
            "id=int",
            "--partition-by",
            "day",
        ])
        .exits(0);
    project.write("b.csv", "id,email,day\nx2,b@example.com,y\n");
    let load = ["load", "b.csv", "lake/t", "--plugin", &mask];
    project.run(&load).exits(3).says("alluvium schema approve lake/t");
    project.run(&["schema", "approve", "lake/t"]).exits(0);
    project.run(&load).exits(0);
    assert_eq!(
        project.column("SELECT id || email || day FROM 'lake/t' ORDER BY 1"),
        json!(["1***x", "x2***y"])
    );
    project.run(&["rejects", "list", "lake/t"]).exits(0).prints("has no rejects");
}

#[test]
fn check_shows_each_step_and_the_verdict_and_writes_nothing() {
    let project = Project::new(&[
        &format!("plugins: [{}]", probe("act: explode, column: n", "")),
        "derive: { m: n + 1 }",
    ]);
    let check = |code| project.run(&["check", "--json"]).exits(code).json().remove(0);
    assert_eq!(check(0)["verdict"], "no_input");
    project.write("in/1.jsonl", r#"{"n": [1, 2]}"#);
    project
        .run(&["check"])
        .exits(0)
        .prints("| column | source      | probe | derive |")
        .prints("| n      | array<long> | long  | long   |");
    assert_eq!(check(0)["verdict"], "new_table");
    assert!(!project.path("lake").exists());

    project.ingest();
    assert_eq!(json!([check(0)["verdict"], check(0)["sampled_again"]]), json!(["fits", true]));
    project.write("in/2.jsonl", r#"{"n": [3], "note": "x"}"#);
    assert_eq!(json!([check(0)["verdict"], check(0)["added"]]), json!(["additive", ["note"]]));
    project.write("in/3.jsonl", r#"{"n": ["x"]}"#);
    assert_eq!(check(3)["verdict"], "breaking");
    assert_eq!(project.versions(), ["1 ACTIVE"]);
}

#[test]
fn status_shows_position_lag_and_rejects() {
    let project = Project::new(&[]);
    project
        .run(&["status"])
        .exits(0)
        .prints("| t       | ok    | none          | 0 files read | none | 0       |");
    project.feed("a.csv", "id\n1\n2,3\n");
    project.write("in/b.csv", "id\n4\n");
    let expected = json!({"dataset": "t", "table_version": 0, "schema_version": 1, "files_read": 1, "files_waiting": 1,
        "bytes_waiting": 5, "files_changed": 0, "rejects": 1, "blocked": false, "blocked_reason": null});
    assert_eq!(project.run(&["status", "--json"]).exits(0).json(), [expected]);
}

#[test]
fn query_has_three_formats_and_only_reads() {
    let project = Project::new(&[]);
    project.feed("a.jsonl", r#"{"userId": 1, "note": "a,\u001b[2J", "tags": [1]}"#);
    let query = |format, sql| project.run(&["query", "--format", format, sql]).exits(0).stdout;
    assert_eq!(query("csv", "SELECT userid, note FROM t"), "userId,note\n1,\"a,\u{1b}[2J\"\n");
    assert_eq!(query("csv", "SELECT t.USERID FROM t WHERE false"), "userId\n");
    assert_eq!(
        query("json", "SELECT tags, NULL AS x FROM 'lake/t'"),
        "{\"tags\":[1],\"x\":null}\n"
    );
    assert!(query("table", "SELECT note FROM t").contains("| a,\\u{1b}[2J |"));
    for sql in [
        "DELETE FROM t",
        "COPY t TO 'out.csv'",
        "SELECT * INTO u FROM t",
        "SELECT 1; SELECT 2",
        "SELECT nope FROM t",
        "SELECT * FROM u",
    ] {
        project.run(&["query", sql]).exits(2);
    }
    project.feed("b.jsonl", r#"{"userId": 2}"#);
    project
        .run(&["query", "--version", "0", "--json", "SELECT count(*) AS n FROM t"])
        .prints("{\"n\":1}");
    project
        .run(&["query", "--as-of", "2999-01-01", "--json", "SELECT count(*) AS n FROM t"])
        .prints("{\"n\":2}");
    project
        .run(&["query", "--version", "7", "SELECT * FROM t"])
        .exits(2)
        .says("its newest version is 1");
    project
        .run(&["query", "--as-of", "2001-01-01", "SELECT * FROM t"])
        .exits(2)
        .says("has no version from before");
}

#[test]
fn one_blocked_dataset_does_not_stop_the_next() {
    let project = Project::empty();
    let dataset = |name| {
        format!("  {name}: {{ source: {{ files: {name} }}, table: {{ path: lake/{name} }} }}\n")
    };
    project.write("alluvium.yaml", format!("datasets:\n{}{}", dataset("a"), dataset("b")));
    project.write("a/1.csv", "id\n1\n");
    project.write("b/1.csv", "id\n1\n");
    project.run(&["run", "a"]).exits(0);
    project.write("a/2.csv", "id\nx\n");
    let summaries = project.run(&["run", "--json"]).exits(3).json();
    assert_eq!(json!([summaries[0]["exit_code"], summaries[1]["written"]]), json!([3, 1]));
}

#[test]
fn wrong_usage_exits_2_and_says_what_to_do() {
    Project::empty().run(&["run"]).exits(2).says("start one with `alluvium init`");
    Project::new(&[])
        .run(&["run", "tt"])
        .exits(2)
        .says("there is no dataset `tt`. Did you mean `t`?");
    for (setting, message) in [
        ("plugin: []", "alluvium.yaml: line 5: unknown key `plugin`. Did you mean `plugins`?"),
        ("source: { files: nowhere/*.csv }", "the source nowhere does not exist"),
        ("derive: { x: '1 +' }", "`derive.x` is not an SQL expression"),
        ("derive: { x: 'nope + 1' }", "`derive.x` cannot be computed"),
        (
            "table: { path: lake/t, partition_by: [dya] }",
            "`table.partition_by` names `dya`, but no record has a value for it",
        ),
        (
            "table: { path: lake/t, properties: { delta.enableRowTracking: true } }",
            "cannot set `delta.enableRowTracking`",
        ),
        ("table: { path: lake/t, mode: scd2 }", "`mode: scd2` needs `table.keys`"),
    ] {
        let project = Project::new(&[setting]);
        project.write("in/a.csv", "id,day\n1,x\n");
        project.run(&["run"]).exits(2).says(message);
        assert_eq!(project.commit_count(), 0);
    }
}

#[test]
fn logs_can_be_json() {
    let project = Project::new(&[]);
    project.write("in/a.jsonl", "oops");
    let stderr = project.run(&["run", "--log-format", "json"]).exits(1).stderr;
    let line: serde_json::Value = serde_json::from_str(&stderr).unwrap();
    assert_eq!(json!([line["level"], line["span"]["dataset"]]), json!(["ERROR", "t"]));
    assert!(line["message"].as_str().unwrap().starts_with("every record was rejected"));
}

#[test]
fn a_wrong_broker_address_is_an_error_not_a_hang() {
    // It accepts connections and never answers.
    let silent = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let address = silent.local_addr().unwrap();
    let project =
        Project::new(&[&format!("source: {{ kafka: {{ brokers: '{address}', topic: t }} }}")]);
    project.run(&["run", "--follow"]).exits(1).says(&format!("cannot reach Kafka at {address}"));
    project.configure(&[&format!("source: {{ kafka: {{ brokers: '{address}', topic: t, options: {{ sasl.pasword: secret }} }} }}")]);
    assert!(!project.run(&["run"]).exits(2).says("`sasl.pasword`").stderr.contains("secret"));
}

#[test]
fn an_unknown_built_in_plugin_is_told_from_the_known_ones() {
    let project = Project::new(&["plugins: [{ use: 'builtin:msak' }]"]);
    project.run(&["run"]).exits(2).says("Did you mean `mask`? Valid here: mask, cast, flatten");
}

#[test]
fn the_json_schema_takes_the_configs_that_run_and_marks_mistakes() {
    let printed = Project::empty().run(&["generate", "config-schema"]).exits(0).stdout;
    let schema = jsonschema::validator_for(&printed.parse().unwrap()).unwrap();
    let problem = |yaml: &str| {
        let config: serde_json::Value = serde_saphyr::from_str(yaml).unwrap();
        schema.validate(&config).err().map(|error| error.to_string())
    };
    let files = ["examples/orders", "examples/cdc", "examples/medallion", "host/src/cli/starter"];
    for folder in files {
        let config = std::fs::read_to_string(workspace().join(folder).join("alluvium.yaml"));
        assert_eq!(problem(&config.unwrap()), None, "{folder}");
    }
    let dataset = |more: &str| format!("datasets: {{ t: {{ table: {{ path: t }}, {more} }} }}");
    for right in [
        "source: { kafka: { brokers: [a, b], topic: t, start: 1700000000000, options: { x: 1 } }, metadata: true }",
        "source: { files: in, csv: { delimiter: ';', nulls: [NA, -1] } }, batch: { max_rows: '${N}', max_bytes: 1MiB }",
        "source: { files: in, format: '${FORMAT}' }, expect: [{ name: a, check: b, else: warn }]",
    ] {
        assert_eq!(problem(&dataset(right)), None, "{right}");
    }
    for wrong in [
        "source: { flies: in }",
        "source: { format: xml }",
        "source: {}, batch: { max_rows: many }",
    ] {
        assert!(problem(&dataset(wrong)).is_some(), "{wrong}");
    }
}
