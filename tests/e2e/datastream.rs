//! `envelope: datastream`.

use serde_json::{Value, json};

use crate::outside::public_data;
use crate::project::{Project, json_lines};

const SETTINGS: [&str; 2] =
    ["source: { files: in, envelope: datastream }", "table: { path: lake/t, mode: upsert }"];

pub const ANSWERS: [(&str, &str, &[&str]); 4] = [
    ("voters", "SELECT count(*), count(DISTINCT id) FROM TABLE", &["9,9"]),
    ("users", "SELECT id, age, plan FROM TABLE ORDER BY id", &["1,30,A", "3,50,Z", "4,38,D"]),
    ("my_table", "SELECT id, val FROM TABLE ORDER BY id", &["2,20", "10,10"]),
    (
        "all_types",
        "SELECT varchar_column, tinyint_column, decimal_column FROM TABLE",
        &["value1,15,456.12"],
    ),
];

#[test]
fn the_public_tables_give_their_answers_in_every_order_of_their_files() {
    let Some(folder) = public_data("datastream") else { return };
    for (table, query, answer) in ANSWERS {
        let files: Vec<_> = std::fs::read_dir(folder.join(table))
            .unwrap()
            .map(|file| file.unwrap().path())
            .collect();
        // Every order of up to three.
        for (turn, is_reversed) in (0..files.len()).flat_map(|turn| [(turn, false), (turn, true)]) {
            let mut files = files.clone();
            files.rotate_left(turn);
            if is_reversed {
                files.reverse();
            }
            let project = Project::new(&SETTINGS);
            for file in &files {
                project.write(
                    &format!("in/{}", file.file_name().unwrap().display()),
                    std::fs::read(file).unwrap(),
                );
                assert_eq!(project.ingest()["rejected"], 0);
            }
            assert_eq!(project.lines(&query.replace("TABLE", "t")), answer, "{files:?}");
        }
    }
}

fn event(mut metadata: Value, change_type: &str, payload: Value) -> Value {
    metadata["change_type"] = change_type.into();
    metadata["is_deleted"] = change_type.ends_with("DELETE").into();
    let sort_keys = metadata["sort_keys"].take();
    json!({"source_timestamp": "2024-01-01T00:00:00.000Z", "sort_keys": sort_keys, "source_metadata": metadata, "payload": payload})
}

#[test]
fn postgresql_and_oracle_events_are_ordered_by_their_positions() {
    let oracle =
        |rs_id: &str| json!({"scn": 7, "rs_id": rs_id, "ssn": 0, "row_id": "AAAEALAAEAAAACdAAB"});
    for [older, newer] in [
        ["F/FFFF0000", "10/A0"].map(|lsn| json!({"lsn": lsn, "primary_keys": ["id"]})),
        ["0/A0", "0/100"].map(|lsn| json!({"sort_keys": [5, lsn], "primary_keys": ["id"]})),
        // A table without a primary key.
        [oracle(" 0x0073c9.000a4e4c.01d0 "), oracle(" 0x0073c9.000a4e4d.0010 ")],
    ] {
        let project = Project::new(&SETTINGS);
        project.feed_json(&[event(newer.clone(), "UPDATE", json!({"id": 1, "v": "newer"}))]);
        project.feed_json(&[event(older, "INSERT", json!({"id": 1, "v": "older"}))]);
        assert_eq!(project.lines("SELECT v FROM t"), ["newer"], "{newer}");
    }
}

#[test]
fn keys_that_shift_at_one_position_all_survive_and_a_new_primary_key_blocks() {
    let at =
        |keys: &[&str]| json!({"log_file": "bin.000001", "log_position": 9, "primary_keys": keys});
    let change = |kind, id| event(at(&["id"]), kind, json!({"id": id, "shop": 1}));
    let project = Project::new(&SETTINGS);
    project.feed_json(&[change("UPDATE-INSERT", 3), change("UPDATE-INSERT", 2)]);
    project.feed_json(&[change("UPDATE-DELETE", 2), change("UPDATE-DELETE", 1)]);
    assert_eq!(project.lines("SELECT id FROM t ORDER BY id"), ["2", "3"]);
    project.write(
        "in/9.jsonl",
        json_lines(&[event(at(&["shop", "id"]), "INSERT", json!({"id": 2, "shop": 2}))]),
    );
    project
        .run(&["run"])
        .exits(3)
        .says("the table's key is [id], but the source's is [shop, id] at in/9.jsonl line 1");
}
