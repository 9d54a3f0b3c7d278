//! `envelope: debezium`, from files. Message keys, tombstones and Avro are tested with Kafka.

use serde_json::{Value, json};

use crate::outside::{plugin, public_data};
use crate::project::{Project, json_lines, probe};

pub const UNAVAILABLE: &str = "__debezium_unavailable_value";

/// It happens `lsn` seconds after 1970.
pub fn event(op: &str, lsn: u64, row: Value) -> Value {
    let source = json!({"connector": "postgresql", "lsn": lsn, "ts_ms": lsn * 1000});
    let mut event = json!({"op": op, "before": null, "after": null, "source": source});
    event[if op == "d" { "before" } else { "after" }] = row;
    event
}

fn configure(project: &Project, table: &str, more: &[&str]) {
    let table = format!("table: {{ path: lake/t, {table} }}");
    project.configure(&[&["source: { files: in, envelope: debezium }", &table], more].concat());
}

fn merging(more: &[&str]) -> Project {
    let project = Project::new(&[]);
    configure(&project, "mode: upsert, keys: id, changelog: lake/log", more);
    project
}

#[test]
fn the_public_orders_give_their_answer_in_any_order() {
    let Some(path) = public_data("debezium/postgres-orders.jsonl") else { return };
    let text = std::fs::read_to_string(path).unwrap();
    let in_order: Vec<&str> = text.lines().collect();
    let (mut reversed, mut shuffled) = (in_order.clone(), in_order.clone());
    reversed.reverse();
    fastrand::Rng::with_seed(6).shuffle(&mut shuffled);
    let tables = [(in_order, 830), (reversed, 200), (shuffled, 120)].map(|(lines, per_file)| {
        let project = merging(&[]);
        for (index, file) in lines.chunks(per_file).enumerate() {
            project.feed(&format!("{index}.jsonl"), &file.join("\n"));
        }
        assert_eq!(project.lines("SELECT count(*), sum(quantity) FROM t"), ["559,1648"]);
        assert_eq!(
            project.lines("SELECT _op, count(*) FROM 'lake/log' GROUP BY 1 ORDER BY 1"),
            ["delete,23", "insert,582", "update,225"]
        );
        project.rows("SELECT * FROM t ORDER BY id")
    });
    assert!(tables.iter().all(|table| table == &tables[0]));
}

#[test]
fn the_public_single_messages_are_read_with_and_without_a_schema() {
    let Some(folder) = public_data("debezium") else { return };
    for (name, id) in [("serde-with-schema.json", "int"), ("serde-update.json", "long")] {
        let project = merging(&[]);
        for name in [name, "serde-with-array2.json"] {
            project.write(&format!("in/{name}"), std::fs::read(folder.join(name)).unwrap());
        }
        // The second is a change of the database's schema.
        let summary = project.ingest();
        assert_eq!([&summary["passed"], &summary["filtered"], &summary["rejected"]], [1, 1, 0]);
        assert_eq!(
            project.schema(),
            format!(
                "id:{id} first_name:string last_name:string email:string _sequence:string _changed_at:timestamp"
            )
        );
        assert_eq!(
            project.lines("SELECT id, first_name, _changed_at FROM t"),
            ["1004,Anne,2016-06-09T16:56:51.815Z"]
        );
    }
}

#[test]
fn connect_logical_types_become_dates_times_and_decimals() {
    let named = |field: &str, kind: &str, name: &str| json!({"field": field, "type": kind, "name": format!("io.debezium.{name}")});
    let decimal = |field: &str| json!({"field": field, "type": "bytes", "name": "org.apache.kafka.connect.data.Decimal", "parameters": {"scale": "2", "connect.decimal.precision": "7"}});
    let fields = json!([
        {"field": "id", "type": "int16"}, named("day", "int32", "time.Date"), named("clock", "int64", "time.MicroTime"),
        named("local", "int64", "time.Timestamp"), named("zoned", "string", "time.ZonedTimestamp"), decimal("price"), decimal("plain"),
        named("any", "struct", "data.VariableScaleDecimal"), {"field": "days", "type": "array", "items": named("", "int32", "time.Date")},
        {"field": "blob", "type": "bytes"}, {"field": "unused", "type": "double"},
    ]);
    let schema = json!({"type": "struct", "fields": [{"field": "after", "type": "struct", "fields": fields}]});
    let row = json!({"id": 1, "day": 19782, "clock": 45296000001_i64, "local": 1709200800123_i64, "zoned": "2024-02-29T12:00:00+02:00",
        "price": "+DE=", "plain": 0.1, "any": {"scale": 3, "value": "MDk="}, "days": [0, null], "blob": "AP8="});
    let rows = [row, json!({"id": 2, "local": 9223372036825200000_i64}), json!({"id": 70000})];
    let project = merging(&[]);
    project.feed_json(&rows.map(|row| json!({"schema": schema, "payload": event("r", 1, row)})));
    let types = "id:short day:date clock:string local:timestamp_ntz zoned:timestamp price:decimal(7,2) plain:decimal(7,2) any:string \
                 days:array<date> blob:binary unused:double _sequence:string _changed_at:timestamp";
    assert_eq!(project.schema(), types);
    assert_eq!(
        project.lines("SELECT * EXCEPT (_sequence, _changed_at) FROM t"),
        [
            "1,2024-02-29,12:34:56.000001,2024-02-29T10:00:00.123,2024-02-29T10:00:00Z,-19.99,0.10,12.345,\"[1970-01-01, ]\",00ff,"
        ]
    );
    let expected = [
        "in/0000.jsonl line 2 | decode | column `local` is timestamp_ntz by its schema, and 9223372036825200000 makes none",
        "in/0000.jsonl line 3 | decode | column `id` is short, which cannot hold the long 70000",
    ];
    assert_eq!(project.rejects(), expected);
}

#[test]
fn each_connector_is_ordered_by_its_own_position_and_not_by_the_clock() {
    for [older, newer] in [
        [
            json!({"file": "bin.000009", "pos": 900, "row": 0}),
            json!({"file": "bin.000010", "pos": 4, "row": 0}),
        ],
        [
            json!({"file": "bin.1", "pos": 4, "row": 9}),
            json!({"file": "bin.1", "pos": 4, "row": 10}),
        ],
        [json!({"scn": "99", "commit_scn": "100"}), json!({"scn": "98", "commit_scn": "101"})],
        [
            json!({"commit_lsn": "0000002a:000000f0:0003"}),
            json!({"commit_lsn": "0000002a:00000100:0001"}),
        ],
        [
            json!({"lsn": 500, "sequence": "[null,\"500\"]"}),
            json!({"lsn": 490, "sequence": "[\"510\",\"490\"]"}),
        ],
    ] {
        let change = |source: Value, ts_ms, v| json!({"op": "u", "after": {"id": 1, "v": v}, "source": source, "ts_ms": ts_ms});
        let project = merging(&[]);
        project.feed_json(&[change(newer.clone(), 1, "newer"), change(older, 2, "older")]);
        assert_eq!(project.lines("SELECT v FROM t"), ["newer"], "{newer}");
    }
}

#[test]
fn events_without_a_position_count_as_they_come() {
    let project = merging(&[]);
    let bare = |op: &str, id, v: &str| json!({"op": op, "after": {"id": id, "v": v}});
    project.feed_json(&[
        bare("r", 1, "a"),
        bare("c", 2, "a"),
        json!({"op": "t"}),
        bare("c", 3, "a"),
        bare("u", 3, "b"),
    ]);
    project.feed_json(&[
        bare("r", 1, "c"),
        json!({"id": 4}),
        json!({"op": "c"}),
        Value::Null,
        json!({"ts_ms": 1}),
    ]);
    assert_eq!(project.lines("SELECT id, v FROM t ORDER BY id"), ["1,c", "3,b"]);
    let rejects = project.rejects();
    assert!(
        rejects.len() == 2
            && rejects[0].contains("has no `op`")
            && rejects[1].contains("no row in `after`")
    );

    let project = merging(&[]);
    let snapshot = json!({"op": "r", "after": {"id": 1, "v": "snapshot"}, "source": {"snapshot": "incremental", "lsn": null}});
    project.feed_json(&[event("c", 5, json!({"id": 1, "v": "first"})), snapshot]);
    assert_eq!(project.lines("SELECT v FROM t"), ["snapshot"]);
    project.feed_json(&[event("u", 6, json!({"id": 1, "v": "last"}))]);
    assert_eq!(project.lines("SELECT v FROM t"), ["last"]);
}

#[test]
fn under_order_by_a_delete_that_has_only_its_key_still_deletes() {
    let project = Project::new(&[]);
    configure(&project, "mode: upsert, keys: id, order_by: at", &[]);
    let row = |id, at| json!({"id": id, "at": at});
    project.feed_json(&[
        event("c", 1, row(1, 50)),
        event("c", 2, row(2, 50)),
        event("u", 3, row(2, 40)),
    ]);
    project.feed_json(&[event("d", 9, row(1, 0))]);
    project.feed_json(&[event("u", 8, row(1, 60))]);
    assert_eq!(project.lines("SELECT id, at FROM t"), ["2,50"]);
    project.feed_json(&[event("d", 10, row(2, 0)), event("c", 11, row(2, 10))]);
    assert_eq!(project.lines("SELECT id, at FROM t"), ["2,10"]);
}

#[test]
fn the_placeholder_keeps_the_stored_value_through_a_plugin_and_in_any_order() {
    let whole = json!({"id": 1, "n": 0, "bio": "long", "tags": ["x"], "ints": [7]});
    let partial = |id, n| json!({"id": id, "n": n, "bio": UNAVAILABLE, "tags": [UNAVAILABLE], "ints": UNAVAILABLE.as_bytes()});
    let events = [event("r", 1, whole), event("u", 2, partial(1, 1)), event("u", 3, partial(1, 2))];
    let plugins = format!("plugins: [{}]", probe("act: upper, column: bio", ""));
    let chain = [
        "source: { files: in, envelope: debezium, types: { bio: string } }",
        &plugins,
        "derive: { has_bio: bio IS NOT NULL }",
    ];
    let query = "SELECT id, n, bio, tags, ints, has_bio FROM t ORDER BY n";
    for (mode, order) in
        [("upsert", [0, 1, 2]), ("upsert", [1, 2, 0]), ("scd2", [0, 1, 2]), ("scd2", [2, 1, 0])]
    {
        let project = Project::new(
            &[&chain[..], &[&format!("table: {{ path: lake/t, mode: {mode}, keys: id }}")]]
                .concat(),
        );
        order.iter().for_each(|&index| _ = project.feed_json(&events[index..=index]));
        // A change of key carries the value over.
        project.feed_json(&[event("d", 4, json!({"id": 1})), event("c", 4, partial(2, 3))]);
        let expected =
            ["1,0", "1,1", "1,2", "2,3"].map(|start| format!("{start},LONG,[x],[7],true"));
        assert_eq!(
            project.lines(query),
            expected[if mode == "upsert" { 3 } else { 0 }..],
            "{mode} {order:?}"
        );
    }
}

#[test]
fn a_delete_gets_the_key_that_the_chain_gave_its_row_whatever_a_plugin_makes_of_its_nulls() {
    let upper = probe("act: upper, column: id", "");
    let keep = probe("act: keep, column: email, suffix: org", "");
    let reject = probe("act: reject, column: email, suffix: com", "");
    let both = probe("act: upper_if_whole, column: id, needs: email", "");
    let rename = format!("{{ use: '{}', config: {{ rename: {{ id: key }} }} }}", plugin("cast"));
    for (chain, key, left) in [
        (upper.clone(), "id", "C"),
        (format!("{keep}, {reject}"), "id", "c"),
        (format!("{keep}, {upper}"), "id", "C"),
        (both.clone(), "id", "C"),
        (format!("{keep}, {both}, {rename}"), "key", "C"),
    ] {
        let project = Project::new(&[]);
        configure(
            &project,
            &format!("mode: upsert, keys: {key}, changelog: lake/log"),
            &[&format!("plugins: [{chain}]")],
        );
        let insert = |id| event("c", 1, json!({"id": id, "email": "x@a.org"}));
        project.feed_json(&[
            insert("a"),
            insert("b"),
            insert("c"),
            insert("d"),
            event("d", 2, json!({"id": "a", "email": null})),
        ]);
        // In a process that has seen no row pass.
        project.feed_json(&[
            event("d", 3, json!({"id": "b"})),
            event("d", 3, json!({"id": "d", "email": "x@a.com"})),
        ]);
        assert_eq!(project.lines(&format!("SELECT {key} FROM t")), [left], "{chain}");
        assert!(project.rejects().is_empty(), "{chain}");
        // No lent value is logged as the delete's.
        assert_eq!(project.lines("SELECT count(*) FROM 'lake/log' WHERE _op = 'delete' AND email IS DISTINCT FROM 'x@a.org'"), ["3"]);
    }
}

#[test]
fn a_delete_whose_key_cannot_be_known_is_rejected_and_deletes_no_other_row() {
    let project = Project::new(&[]);
    let plugins =
        format!("plugins: [{}]", probe("act: upper_if_whole, column: email, needs: email", ""));
    configure(&project, "mode: upsert, keys: email", &[&plugins]);
    project.feed_json(&[
        event("c", 1, json!({"id": 1, "email": "a"})),
        event("d", 2, json!({"id": 2})),
    ]);
    assert_eq!(project.lines("SELECT email FROM t"), ["A"]);
    assert!(project.rejects()[0].contains("the delete has no value for the key column `email`"));
}

#[test]
fn plugins_see_the_row_and_an_appended_table_gets_every_change() {
    let project = Project::new(&[]);
    configure(&project, "", &[&format!("plugins: [{}]", probe("act: report, into: seen", ""))]);
    let events = [
        event("c", 1, json!({"id": 1})),
        event("d", 2, json!({"id": 1})),
        event("t", 3, Value::Null),
    ];
    project.feed("1.jsonl", &json_lines(&events));
    assert_eq!(
        project.lines("SELECT _op, id, seen FROM t ORDER BY _sequence"),
        ["insert,1,id:Int64", "delete,1,id:Int64", "truncate,,"]
    );
}

#[test]
fn a_filler_beside_the_key_does_not_stop_a_delete_and_a_key_derived_from_a_null_is_warned_of() {
    let project = Project::new(&[
        "source: { files: in, envelope: debezium, types: { born: date } }",
        "derive: { k: 'concat(region, id)' }",
        "table: { path: lake/t, mode: upsert, keys: k }",
    ]);
    let row = |id, region: Option<&str>, born| json!({"id": id, "region": region, "born": born});
    project.feed_json(&[1, 2].map(|id| event("c", 1, row(id, Some("eu"), "2000-01-01"))));
    project.write(
        "in/2.jsonl",
        json_lines(&[event("d", 2, row(1, Some("eu"), "")), event("d", 2, row(2, None, ""))]),
    );
    project
        .run(&["run"])
        .exits(0)
        .says("the key `k` is derived from `region`, which a delete has no value for");
    assert_eq!(project.lines("SELECT k FROM t"), ["eu2"]);
}
