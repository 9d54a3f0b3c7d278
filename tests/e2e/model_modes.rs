//! The model test of `model.rs` for the keyed modes whose records are not whole changes: patches,
//! snapshots and first records.

use std::collections::BTreeMap;

use fastrand::Rng;
use serde_json::{Value, json};

use crate::model::{FEATURES, STEPS, seeds};
use crate::project::{Project, json_lines};

const KEYS: u8 = 5;
const SOURCE: &str =
    "source: { files: in, settle: 0s, types: { a: long, b: long, at: long, op: string } }";

type Row = [Option<u8>; 2];

/// Each key's versions, each with when it started and ended.
#[derive(Default)]
struct History(BTreeMap<u8, Vec<(Row, usize, Option<usize>)>>);

impl History {
    fn current(&self, key: u8) -> Option<Row> {
        self.0.get(&key)?.last().filter(|last| last.2.is_none()).map(|last| last.0)
    }

    fn set(&mut self, key: u8, row: Option<Row>, at: usize) {
        if self.current(key) != row {
            let versions = self.0.entry(key).or_default();
            versions.iter_mut().for_each(|version| _ = version.2.get_or_insert(at));
            versions.extend(row.map(|row| (row, at, None)));
        }
    }

    #[track_caller]
    fn assert_is_in(&self, project: &Project, mode: &str, is_timed: bool, seed: u64) {
        let shown = |value: Option<usize>| value.map(|it| it.to_string()).unwrap_or_default();
        let line = |key: u8, &(row, from, to): &(Row, usize, Option<usize>)| {
            let [a, b] = row.map(|value| shown(value.map(usize::from)));
            match (mode, is_timed) {
                ("scd2", true) => Some(format!("{key},{a},{b},{from},{}", shown(to))),
                ("scd2", false) => Some(format!("{key},{a},{b},{}", to.is_none())),
                _ => to.is_none().then(|| format!("{key},{a},{b}")),
            }
        };
        let expected =
            self.0.iter().flat_map(|(&key, all)| all.iter().filter_map(move |it| line(key, it)));
        let rest = match (mode, is_timed) {
            ("scd2", true) => ", effective_from, effective_to FROM t ORDER BY id, effective_from",
            ("scd2", false) => ", is_current FROM t ORDER BY id, effective_from",
            _ => " FROM t ORDER BY id",
        };
        let found = project.lines(&format!("SELECT id, a, b{rest}"));
        assert_eq!(found, expected.collect::<Vec<_>>(), "seed {seed}, {mode}, timed: {is_timed}");
    }
}

fn value(random: &mut Rng) -> Option<u8> {
    random.u8(..3).checked_sub(1)
}

/// Delivers each file, and kills the run that follows at some step.
fn play<'a>(
    random: &mut Rng,
    seed: u64,
    table: &str,
    files: impl Iterator<Item = &'a [Value]>,
) -> Project {
    let project = Project::new(&[]);
    let properties = format!("properties: {{ {} }}", FEATURES[seed as usize % 4]);
    let table =
        format!("table: {{ path: lake/t, keys: id, partition_by: [b], {properties}, {table} }}");
    for (index, file) in files.enumerate() {
        project.write(&format!("in/{index:02}.jsonl"), json_lines(file));
        project.configure(&[
            SOURCE,
            &table,
            &format!("batch: {{ max_rows: {} }}", random.usize(1..12)),
        ]);
        drop(project.pause_at(&["run"], STEPS[random.usize(..STEPS.len())], random.u32(1..3)));
    }
    project.ingest();
    project
}

fn check_patches(seed: u64, mode: &str, is_timed: bool) {
    let (mut random, mut history, mut records) =
        (Rng::with_seed(seed), History::default(), Vec::new());
    for at in 1..60 {
        let (key, is_delete) = (random.u8(..KEYS), random.u8(..7) == 0);
        let (mut row, mut record) = (history.current(key).unwrap_or_default(), json!({"id": key}));
        for (column, name) in ["a", "b"].into_iter().enumerate() {
            if random.bool() {
                row[column] = value(&mut random);
                record[name] = json!(row[column]);
            }
        }
        record["op"] = json!(if is_delete { "d" } else { "u" });
        is_timed.then(|| record["at"] = json!(at));
        history.set(key, (!is_delete).then_some(row), at);
        records.push(record);
    }
    if is_timed {
        records.extend(random.choose_multiple(records.clone(), 10));
        random.shuffle(&mut records);
    }
    let order = if is_timed { ", order_by: at" } else { "" };
    let table =
        format!("mode: {mode}, update: present, delete_when: op = 'd', changelog: lake/log{order}");
    let files = records.chunks(random.usize(8..25));
    let project = play(&mut random, seed, &table, files);
    history.assert_is_in(&project, mode, is_timed, seed);
    assert_eq!(project.column("SELECT count(*) FROM 'lake/log'"), json!([records.len()]));
}

fn check_snapshots(seed: u64, mode: &str, is_timed: bool) {
    let (mut random, mut history, mut files) =
        (Rng::with_seed(seed), History::default(), Vec::new());
    for at in 1..8 {
        let mut records = Vec::new();
        for key in 0..KEYS {
            let record =
                |[a, b]: Row| json!({"id": key, "a": a, "b": b, "at": is_timed.then_some(at)});
            let fresh = [(); 2].map(|()| value(&mut random));
            let row = history.current(key).filter(|_| random.bool()).unwrap_or(fresh);
            match random.u8(..8) {
                0 | 1 if key > 0 => history.set(key, None, at),
                2 if key > 0 => records.push(json!({"id": key, "a": "rejected"})),
                kind => {
                    records.extend((kind == 3).then(|| record([Some(9); 2])));
                    records.push(record(row));
                    history.set(key, Some(row), at);
                }
            }
        }
        files.push(records);
    }
    let order = if is_timed { ", order_by: at" } else { "" };
    let table = format!("mode: {mode}, delete_missing: true, max_deleted: 100%{order}");
    let project = play(&mut random, seed, &table, files.iter().map(Vec::as_slice));
    history.assert_is_in(&project, mode, is_timed, seed);
    assert_eq!(project.commit_count(), files.len());
}

fn for_each_form(check: fn(u64, &str, bool)) {
    for seed in seeds() {
        for mode in ["upsert", "scd2"] {
            [false, true].into_iter().for_each(|is_timed| check(seed, mode, is_timed));
        }
    }
}

#[test]
fn patches_in_any_order_give_the_models_table() {
    for_each_form(check_patches);
}

#[test]
fn snapshots_give_the_models_table() {
    for_each_form(check_snapshots);
}

#[test]
fn an_inserted_table_has_the_first_record_of_each_key() {
    for seed in seeds() {
        let (mut random, mut history, mut records) =
            (Rng::with_seed(seed), History::default(), Vec::new());
        for at in 0..60 {
            let (key, row) = (random.u8(..40), [(); 2].map(|()| value(&mut random)));
            history.set(key, history.current(key).or(Some(row)), at);
            records.push(json!({"id": key, "a": row[0], "b": row[1]}));
        }
        let project = play(&mut random, seed, "mode: insert", records.chunks(13));
        history.assert_is_in(&project, "insert", false, seed);
        assert_eq!(project.actions("remove"), [Value::Null; 0]);
    }
}
