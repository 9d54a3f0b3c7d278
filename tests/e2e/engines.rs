//! Real Spark with Delta, DuckDB and deltalake on the same tables as Alluvium.

use std::sync::{LazyLock, Mutex, MutexGuard};

use serde_json::{Value, json};

use crate::outside::{Helper, public_data, tool};
use crate::project::{Project, copy_tree, text, wait_until};
use crate::upkeep::{VACUUM_ALL, age, files_under, ids, table, write_ids};

/// One Spark for all, and one test at a time.
pub struct Engines(MutexGuard<'static, Helper>);

impl Engines {
    pub fn take() -> Self {
        static SHARED: LazyLock<Mutex<Helper>> = LazyLock::new(|| {
            let jars = tool("spark", "a test with Spark").expect("`make test-all` fetches Spark");
            Mutex::new(Helper::start("engines/serve.py", &[jars.to_str().unwrap()]))
        });
        Self(SHARED.lock().unwrap_or_else(std::sync::PoisonError::into_inner))
    }

    #[track_caller]
    fn order(&mut self, order: Value) -> Value {
        let mut reply = self.0.ask(&order);
        assert!(reply["error"].is_null(), "{order}: {}", text(&reply["error"]));
        reply["answer"].take()
    }

    /// `{t}` stands for the project's table.
    #[track_caller]
    pub fn sql(&mut self, project: &Project, sql: &str) -> Value {
        self.order(json!([
            "sql",
            sql.replace("{t}", &format!("delta.`{}`", project.path("lake/t").display()))
        ]))
    }

    /// The rows, or `None` if Spark fails.
    pub fn attempt(&mut self, sql: &str) -> Option<Value> {
        let mut reply = self.0.ask(&json!(["sql", sql]));
        reply["error"].is_null().then(|| reply["answer"].take())
    }

    /// The rows, on which all three agree.
    #[track_caller]
    fn read(&mut self, project: &Project, name: &str, filter: &[&str]) -> Value {
        let path = project.path("lake").join(name);
        let mut read = self.order([&["read", path.to_str().unwrap()], filter].concat().into());
        assert_eq!([&read["duckdb"], &read["deltalake"]], [&read["spark"]; 2], "{name} {filter:?}");
        read["spark"].take()
    }
}

#[test]
#[ignore = "needs Spark: make test-all"]
fn all_read_every_mode_alike_after_evolution_compaction_and_checkpoints() {
    let project = Project::empty();
    let dataset = |name: &str, source: &str, more: &str| {
        let properties =
            "properties: { delta.checkpointInterval: 2, delta.enableChangeDataFeed: 'true' }";
        format!(
            "  {name}:\n    source: {{ {source} }}\n    table: {{ path: lake/{name}, partition_by: [p], {properties}, {more} }}\n"
        )
    };
    let files = "files: in, types: { price: 'decimal(9,2)', at: timestamp, day: date, local: timestamp_ntz }";
    let datasets = [
        dataset("t", files, ""),
        dataset("upserted", files, "mode: upsert, keys: id, order_by: at"),
        dataset("versions", files, "mode: scd2, keys: id, order_by: at"),
        dataset(
            "totals",
            "sql: 'SELECT p, sum(price) AS total FROM t GROUP BY p'",
            "mode: replace",
        ),
    ];
    project.write("alluvium.yaml", format!("datasets:\n{}", datasets.concat()));
    std::fs::create_dir(project.path("in")).unwrap();
    let row = |id, second, price: &str| {
        json!({"id": id, "p": "a b/%é", "price": price, "at": format!("2024-01-01T10:00:0{second}.807126"), "day": "1500-01-31",
            "local": "2024-03-31T02:30:00", "user": {"tags": ["x", null], "score": 0.1}})
    };
    let mut rows = [row(1, 1, "1.10"), row(2, 1, "2.20"), row(1, 2, "3.30"), row(3, 3, "4.40")];
    rows[..3].iter().for_each(|row| drop(project.feed_json(std::slice::from_ref(row))));
    for name in ["t", "upserted", "versions"] {
        table(&project, &["optimize", name, "--zorder", "id"]);
    }
    for (index, row) in rows.iter_mut().enumerate() {
        (row["more"], row["user"]["ok"]) =
            (json!((index == 3).then_some("new")), json!((index == 3).then_some(true)));
    }
    project.feed_json(&rows[3..]);
    project.run(&VACUUM_ALL).exits(0);

    let mut engines = Engines::take();
    let sorted = |rows: &Value| {
        let mut rows = rows.as_array().unwrap().clone();
        rows.sort_by_key(|row| row["price"].to_string());
        rows
    };
    assert_eq!(sorted(&engines.read(&project, "t", &[])), rows);
    assert_eq!(sorted(&engines.read(&project, "upserted", &[])), rows[1..]);
    let ends: Value = sorted(&engines.read(&project, "versions", &[]))
        .iter()
        .map(|row| row["effective_to"].clone())
        .collect();
    assert_eq!(ends, json!([rows[2]["at"], null, null, null]));
    assert_eq!(engines.read(&project, "totals", &[]), json!([{"p": "a b/%é", "total": "11.00"}]));
    let feed = format!(
        "SELECT _change_type AS kind, price FROM table_changes('delta.`{}`', 2, 2)",
        project.path("lake/upserted").display()
    );
    let expected = json!([{"kind": "update_postimage", "price": "3.30"}, {"kind": "update_preimage", "price": "1.10"}]);
    assert_eq!(engines.sql(&project, &feed), expected);
    table(&project, &["restore", "upserted", "--version", "1"]);
    assert_eq!(engines.read(&project, "upserted", &[]).as_array().unwrap().len(), 2);
}

#[test]
#[ignore = "needs Spark: make test-all"]
fn statistics_hide_no_row_from_any_engine() {
    let project = Project::new(&[
        "source: { files: in, types: { big: 'decimal(18,0)', ts: timestamp, x: double } }",
        "table: { path: lake/t, properties: { delta.checkpointInterval: 1 } }",
    ]);
    let long = "z".repeat(40) + "é";
    project.feed("a.csv", &format!("id,big,ts,long,x\n1,999999999999999999,2024-01-01T10:00:00.807126Z,{long},1\n2,1,2024-01-01T09:00:00Z,a,1\n"));
    project.feed(
        "b.csv",
        "id,big,ts,long,x\n3,1,2024-01-01T09:00:00Z,a,NaN\n4,1,2024-01-01T09:00:00Z,a,1\n",
    );
    let mut engines = Engines::take();
    for (id, condition, in_pyarrow) in [
        (1, "big = 999999999999999999", "field('big') == Decimal(999999999999999999)"),
        (
            1,
            "ts = '2024-01-01 10:00:00.807126+00:00'",
            "field('ts') == datetime(2024, 1, 1, 10, 0, 0, 807126, UTC)",
        ),
        (1, &format!("long = '{long}'"), &format!("field('long') == '{long}'")),
        (3, "x = CAST('NaN' AS DOUBLE)", "field('x').is_nan()"),
    ] {
        let found = engines.read(&project, "t", &[condition, in_pyarrow]);
        assert_eq!((&found[0]["id"], &found[1]), (&json!(id), &Value::Null), "{condition}");
        assert_eq!(project.column(&format!("SELECT id FROM t WHERE {condition}")), json!([id]));
    }
}

#[test]
#[ignore = "needs Spark: make test-all"]
fn a_spark_stream_gets_each_row_once_across_compaction_and_evolution() {
    let (project, mut engines) = (Project::new(&[]), Engines::take());
    let (follow, followed) = (
        json!(["follow", project.path("lake/t"), project.path("out")]),
        json!(["followed", project.path("out")]),
    );
    project.feed("a.csv", "id\n1\n");
    engines.order(follow.clone());
    engines.order(followed.clone());
    project.feed("b.csv", "id\n2\n");
    table(&project, &["optimize", "t"]);
    project.feed("c.csv", "id\n3\n");
    assert_eq!(engines.order(followed.clone()), json!([{"id": 1}, {"id": 2}, {"id": 3}]));
    project.feed("d.csv", "id,more\n4,x\n");
    // Spark ends a stream at any new column, its own too, and goes on from the checkpoint.
    let ended = engines.0.ask(&followed);
    assert!(text(&ended["error"]).contains("Please try restarting the query"), "{ended}");
    engines.order(follow);
    table(&project, &["optimize", "t"]);
    project.feed("e.csv", "id,more\n5,y\n");
    let all =
        json!([{"id": 1}, {"id": 2}, {"id": 3}, {"id": 4, "more": "x"}, {"id": 5, "more": "y"}]);
    assert_eq!(engines.order(followed), all);
    engines.order(json!(["unfollow"]));
}

#[test]
#[ignore = "needs Spark: make test-all"]
fn we_append_to_sparks_table_while_spark_does() {
    let project = Project::new(&[
        "source: { files: in, settle: 0s }",
        "batch: { max_rows: 1, interval: 10ms }",
    ]);
    let mut engines = Engines::take();
    engines.sql(&project, "CREATE TABLE {t} (id INT NOT NULL, p INT) USING delta TBLPROPERTIES (delta.checkpointInterval = 10, delta.enableChangeDataFeed = true)");
    engines.sql(&project, "ALTER TABLE {t} ADD CONSTRAINT natural CHECK (id >= 0)");
    let service = project.start(&["run", "--follow"]);
    for round in 0..4 {
        write_ids(&project, round * 21..round * 21 + 20);
        engines.sql(&project, &format!("INSERT INTO {{t}} VALUES ({}, 0)", round * 21 + 20));
    }
    wait_until("all are in", || project.total("read") == 80);
    service.stop().exits(0);
    project.ingest();
    assert_eq!(ids(&project), json!(Vec::from_iter(0..84)));
    assert_eq!(engines.read(&project, "t", &[]).as_array().unwrap().len(), 84);
    project.write("in/z.csv", "id,p\n-1,0\n");
    project.run(&["run"]).exits(3).says("the CHECK constraint `natural` (id >= 0) is not met");
}

#[test]
#[ignore = "needs Spark: make test-all"]
fn generated_values_are_those_that_spark_computes() {
    let generated = [
        ("integer", "YEAR(at) * 100 + month(at) + dayofmonth(at) + HOUR(at)"),
        ("date", "CAST(at AS DATE)"),
        ("string", "DATE_FORMAT(at, 'yyyy-MM-dd HH')"),
        ("timestamp", "date_trunc('MONTH', at)"),
        ("double", "id / 2"),
        ("decimal(12,3)", "price * 1.1"),
        ("string", "concat(upper(substring(`name`, 0, 2)), \"-\", CAST(id AS STRING))"),
        ("integer", "CASE WHEN `name` <=> NULL THEN -1 ELSE length(trim(`name`)) END"),
        ("boolean", "`name` LIKE 'é%' AND id BETWEEN 1 AND 3 OR id % 2 IN (-1, 0)"),
        ("long", "CAST(price AS BIGINT)"),
    ];
    let field = crate::tables::field;
    let given =
        [("id", "long"), ("at", "timestamp"), ("price", "decimal(9,2)"), ("name", "string")];
    let computed = generated.iter().enumerate().map(|(nth, (data_type, sql))| {
        field(&format!("g{nth}"), data_type, json!({"delta.generationExpression": sql}))
    });
    let fields: Value = given
        .iter()
        .map(|(name, data_type)| field(name, data_type, json!({})))
        .chain(computed)
        .collect();
    let project = crate::tables::foreign(&fields, &json!({}));
    project.feed("a.csv", "id,at,price,name\n3,2024-12-31T23:59:59.5-02:00,19.99,\"éa b \"\n-7,1969-02-28T00:00:00Z,-0.75,\n");
    let differences = generated
        .iter()
        .enumerate()
        .map(|(nth, (_, sql))| format!("count_if(NOT (g{nth} <=> ({sql}))) AS g{nth}"));
    let found = Engines::take().sql(
        &project,
        &format!(
            "SELECT count(*) - 2 AS n, {} FROM {{t}}",
            differences.collect::<Vec<_>>().join(", ")
        ),
    );
    assert!(found[0].as_object().unwrap().values().all(|count| count == 0), "{found}");
}

#[test]
#[ignore = "needs Spark: make test-all"]
fn spark_sees_our_rows_among_those_of_other_engines() {
    for (name, settings, record) in crate::tables::APPENDABLE {
        let Some(original) = public_data(&format!("delta/{name}")) else { return };
        let project = Project::new(&[&format!("table: {{ path: lake/t, {settings} }}")]);
        copy_tree(&original, &project.path("lake/t"));
        let mut engines = Engines::take();
        let mut expected = engines.sql(&project, "SELECT * FROM {t}").as_array().unwrap().clone();
        expected.push(record.parse().unwrap());
        project.feed("a.jsonl", record);
        table(&project, &["optimize", "t"]);
        project.run(&VACUUM_ALL).exits(0);
        let [mut expected, mut found] =
            [expected, engines.sql(&project, "SELECT * FROM {t}").as_array().unwrap().clone()]
                .map(|rows| rows.iter().map(Value::to_string).collect::<Vec<_>>());
        expected.sort();
        found.sort();
        assert_eq!(found, expected, "{name}");
    }
}

#[test]
#[ignore = "needs Spark: make test-all"]
fn sparks_dead_vectors_prefixed_files_and_checkpoints_of_every_kind_are_cleaned() {
    let mut engines = Engines::take();
    for (policy, part_size, kind) in [("classic", 1, ".0000000001."), ("v2", 1000, "_sidecars/")] {
        let project = Project::new(&[]);
        let names = |part: &str| {
            let all = files_under(&project, "lake/t").into_keys();
            all.filter(|name| name.contains(part) && !name.ends_with(".crc")).count()
        };
        engines.sql(
            &project,
            &format!("SET spark.databricks.delta.checkpoint.partSize = {part_size}"),
        );
        engines.sql(&project, &format!(
            "CREATE TABLE {{t}} USING delta TBLPROPERTIES (delta.enableDeletionVectors = true, delta.randomizeFilePrefixes = true, \
             delta.checkpointInterval = 2, delta.checkpointPolicy = '{policy}') AS SELECT id FROM range(0, 10, 1, 1)"
        ));
        for change in [
            "DELETE FROM {t} WHERE id = 1",
            "INSERT INTO {t} VALUES (10)",
            "DELETE FROM {t} WHERE id = 10",
            "DELETE FROM {t} WHERE id = 2",
        ] {
            engines.sql(&project, change);
        }
        engines.sql(&project, "RESET spark.databricks.delta.checkpoint.partSize");
        assert_eq!([names("deletion_vector"), names("snappy.parquet"), names(kind)], [3, 2, 2]);
        age(&project, 31);
        assert_eq!(table(&project, &["clean", "t"])["oldest_version"], 4);
        project.run(&VACUUM_ALL).exits(0);
        assert!(
            names("deletion_vector") < 3 && names(kind) == 1 && names("00000000000000000002.") == 0
        );
        let rows = "SELECT id FROM {t} ORDER BY id";
        assert_eq!(engines.sql(&project, rows).as_array().unwrap().len(), 8);
        assert_eq!(ids(&project), json!([0, 3, 4, 5, 6, 7, 8, 9]));
    }
}

#[test]
#[ignore = "needs Spark: make test-all"]
fn a_checkpoint_or_a_clone_by_spark_that_drops_our_positions_stops_the_dataset() {
    let project = Project::new(&[]);
    write_ids(&project, 0..3);
    project.ingest();
    let mut engines = Engines::take();
    // Spark's clone names its files by absolute URLs, which `deltalake` cannot follow.
    project.spare_other_readers();
    let clone = project.path("lake/clone");
    engines.sql(&project, &format!("CREATE TABLE delta.`{}` SHALLOW CLONE {{t}}", clone.display()));
    let properties =
        "delta.setTransactionRetentionDuration = 'interval 30 days', delta.checkpointInterval = 1";
    engines.sql(&project, &format!("ALTER TABLE {{t}} SET TBLPROPERTIES ({properties})"));
    engines.sql(&project, "INSERT INTO {t} VALUES (3, 1)");
    project.run(&["run"]).exits(1).says("it would expire the source positions");
    engines.sql(
        &project,
        "ALTER TABLE {t} UNSET TBLPROPERTIES (delta.setTransactionRetentionDuration)",
    );
    project.run(&["run"]).exits(3).says("lacks source positions");
    project.run(&["positions", "set", "t", "--keep"]).exits(0);
    project.run(&["run"]).exits(0).prints("nothing new");
    assert_eq!(ids(&project), json!([0, 1, 2, 3]));
    project.configure(&["table: { path: lake/clone }"]);
    project.run(&["run"]).exits(3).says("lacks source positions");
}
