//! Random changes in random order, batches and crashes, against a plain model of what they mean.

use std::collections::BTreeMap;

use serde_json::{Value, json};

use crate::debezium::event;
use crate::outside::second_reader;
use crate::project::{Project, json_lines, wait_until};

pub const STEPS: [&str; 6] =
    ["data-written", "prepared", "commit", "committed", "other-commit", "other-committed"];
const KEYS: u8 = 5;

#[derive(Clone, Copy, PartialEq)]
struct Row {
    city: Option<u8>,
    note: u8,
}

#[derive(Clone, Copy)]
enum Change {
    Put(u8, Row),
    Delete(u8),
    Truncate,
}

/// How the changes are written down and ordered.
#[derive(Clone, Copy, PartialEq)]
enum Form {
    OrderBy,
    Debezium,
    Arrival,
}

struct Version {
    row: Row,
    from: usize,
    to: Option<usize>,
}

/// A change's time is its index.
fn model(changes: &[Change]) -> BTreeMap<u8, Vec<Version>> {
    let mut table: BTreeMap<u8, Vec<Version>> = BTreeMap::new();
    let close = |versions: &mut Vec<Version>, at| {
        versions.iter_mut().for_each(|version| _ = version.to.get_or_insert(at))
    };
    for (at, &change) in changes.iter().enumerate() {
        match change {
            Change::Truncate => table.values_mut().for_each(|versions| close(versions, at)),
            Change::Delete(key) => close(table.entry(key).or_default(), at),
            Change::Put(key, row) => {
                let versions = table.entry(key).or_default();
                match versions
                    .last_mut()
                    .filter(|last| last.to.is_none() && last.row.city == row.city)
                {
                    Some(current) => current.row = row,
                    None => {
                        close(versions, at);
                        versions.push(Version { row, from: at, to: None });
                    }
                }
            }
        }
    }
    table
}

fn record(form: Form, at: usize, change: Change) -> Value {
    let key = |key: u8| json!({"Shop": format!("s/{}", key % 2), "n": key / 2});
    let (op, mut row) = match change {
        Change::Truncate => ("t", Value::Null),
        Change::Delete(id) => ("d", key(id)),
        Change::Put(id, Row { city, note }) => {
            let mut row = key(id);
            (row["city"], row["note"]) = (json!(city), json!(note));
            ("u", row)
        }
    };
    if form == Form::Debezium {
        return event(op, at as u64 + 1, row);
    }
    (row["at"], row["op"]) = (json!(at + 1), json!(op));
    row
}

/// Table properties, by the seed's remainder.
pub const FEATURES: [&str; 4] = [
    "",
    "delta.enableDeletionVectors: true,",
    "delta.columnMapping.mode: name,",
    "delta.enableDeletionVectors: true, delta.columnMapping.mode: id,",
];

fn configure(project: &Project, form: Form, mode: &str, max_rows: usize, features: &str) {
    let (source, table) = match form {
        Form::OrderBy => (", at: long, op: string }", "order_by: at, delete_when: op = 'd'"),
        Form::Debezium => (" }, envelope: debezium", ""),
        Form::Arrival => (", op: string }", "delete_when: op = 'd'"),
    };
    let feed = format!("delta.enableChangeDataFeed: {}", form == Form::Debezium);
    let track = if mode == "scd2" { "track: [city]," } else { "" };
    project.configure(&[
        &format!("source: {{ files: in, settle: 0s, types: {{ city: long, note: long{source} }}"),
        &format!("table: {{ path: lake/t, mode: {mode}, keys: [Shop, n], partition_by: [note], changelog: lake/log, properties: {{ {features} {feed} }}, {track} {table} }}"),
        &format!("batch: {{ max_rows: {max_rows}, interval: 10ms }}"),
    ]);
}

fn check(seed: u64, form: Form, mode: &str) {
    let mut random = fastrand::Rng::with_seed(seed);
    let change = |_| match (random.u8(..40), random.u8(..KEYS)) {
        (0 | 1, _) if form == Form::Debezium => Change::Truncate,
        (..9, key) => Change::Delete(key),
        (_, key) => {
            Change::Put(key, Row { city: random.u8(..3).checked_sub(1), note: random.u8(..2) })
        }
    };
    let changes: Vec<Change> = (0..60).map(change).collect();
    let mut records: Vec<Value> =
        changes.iter().enumerate().map(|(at, &change)| record(form, at, change)).collect();
    if form != Form::Arrival {
        records.extend(random.choose_multiple(records.clone(), 10));
        random.shuffle(&mut records);
    }
    let project = Project::new(&[]);
    let size = random.usize(8..25);
    for (index, file) in records.chunks(size).enumerate() {
        project.write(&format!("in/{index}.jsonl"), json_lines(file));
        configure(&project, form, mode, random.usize(1..12), FEATURES[seed as usize % 4]);
        let (step, nth) = (STEPS[random.usize(..STEPS.len())], random.u32(1..3));
        if index % 3 == 1 {
            // Only a following run keeps the keys of the files that it has searched.
            let (host, read) = (project.start(&["run", "--follow"]), index + 1);
            let read = (read * size).min(records.len()) as u64;
            wait_until("all are in", || project.total("read") == read);
            host.stop().exits(0);
        } else {
            drop(project.pause_at(&["run"], step, nth));
        }
    }
    project.ingest();

    let time = |column| match form {
        Form::Debezium => format!("to_unixtime({column})"),
        Form::OrderBy => column,
        Form::Arrival => format!("{column} IS NOT NULL"),
    };
    let spans =
        format!(", {}, {}, is_current", time("effective_from".into()), time("effective_to".into()));
    let (spans, order) = if mode == "scd2" { (&*spans, ", effective_from") } else { ("", "") };
    let shown = |at: Option<usize>| match form {
        Form::Arrival => at.is_some().to_string(),
        _ => at.map(|at| (at + 1).to_string()).unwrap_or_default(),
    };
    let mut expected = Vec::new();
    for (key, versions) in model(&changes) {
        for Version { row, from, to } in
            versions.into_iter().filter(|version| mode == "scd2" || version.to.is_none())
        {
            let city = row.city.map(|city| city.to_string()).unwrap_or_default();
            let span = if mode == "scd2" {
                format!(",{},{},{}", shown(Some(from)), shown(to), to.is_none())
            } else {
                String::new()
            };
            expected.push(format!("s/{},{},{city},{}{span}", key % 2, key / 2, row.note));
        }
    }
    let found =
        project.lines(&format!("SELECT Shop, n, city, note{spans} FROM t ORDER BY n, Shop{order}"));
    assert_eq!(found, expected, "seed {seed}");
    assert_eq!(
        project.column("SELECT count(*) FROM 'lake/log'"),
        json!([records.len()]),
        "seed {seed}"
    );
    assert_eq!(project.total("passed"), records.len() as u64);
    if let Some(read) = second_reader(&project.path("lake/t"), None) {
        assert_eq!(read["rows"].as_array().unwrap().len(), expected.len());
    }
}

pub fn seeds() -> std::ops::Range<u64> {
    0..std::env::var("ALLUVIUM_TEST_SEEDS").map_or(4, |count| count.parse().unwrap())
}

fn check_all(mode: &str) {
    for seed in seeds() {
        [Form::OrderBy, Form::Debezium, Form::Arrival]
            .into_iter()
            .for_each(|form| check(seed, form, mode));
    }
}

#[test]
fn an_upserted_table_equals_the_model() {
    check_all("upsert");
}

#[test]
fn a_history_equals_the_model() {
    check_all("scd2");
}
