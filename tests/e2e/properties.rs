//! Seeded: under declared types, batch size and thread count do not change what is stored.

use fastrand::Rng;
use serde_json::{Value, json};

use crate::project::{Project, probe};

const TYPES: &str = "{ id: long, n: int, price: 'decimal(6,2)', name: string, day: date, tags: 'array<long>', user: 'struct<a:double,b:string>' }";

fn record(random: &mut Rng, id: usize) -> Value {
    let choices = json!({
        "n": [null, 0, -7, 3.0, "12", 2147483647, 1.9, 2147483648_i64],
        "price": [null, 1, 0.1, 9999.99, "5.5", -2.25, 0, 0.001],
        "name": [null, "ann", "", 7, "é\n\"", "null", "drop-me", {"x": [1]}],
        "day": [null, "2024-02-29", "1969-12-31", "2000-01-01", "2023-02-29"],
        "tags": [[1], [1, null, 3], [2, 2], [5], [6, 7], [], null, [1, "x"]],
        "user": [null, {}, {"a": 1}, {"B": "x", "A": 0.5}, {"a": null}, {"b": 2}, 5],
    });
    let mut record = json!({"id": id});
    for (name, values) in choices.as_object().unwrap() {
        let key = if random.bool() { name.to_uppercase() } else { name.clone() };
        if let Some(value) =
            random.choice(values.as_array().unwrap()).filter(|_| random.u8(..10) > 0)
        {
            record[key] = value.clone();
        }
    }
    record
}

/// The table's rows and the rejects, after one seed's input with these settings.
fn outcome(seed: u64, batch: &str, threads: &str) -> (Value, Value) {
    let chain = [
        probe("act: reject, column: name, suffix: me", "columns: [name]"),
        probe("act: explode, column: tags", ""),
    ];
    let project = Project::new(&[
        &format!("source: {{ files: in, types: {TYPES} }}"),
        &format!("plugins: [{}]", chain.join(", ")),
        "table: { path: lake/t, partition_by: [day] }",
        &format!("batch: {{ {batch} }}"),
    ]);
    let mut random = Rng::with_seed(seed);
    for file in 0..6 {
        let records: Vec<Value> =
            (0..random.usize(1..60)).map(|index| record(&mut random, file * 100 + index)).collect();
        match file % 3 {
            0 => project
                .write(&format!("in/{file}.json"), serde_json::to_string_pretty(&records).unwrap()),
            1 => project.write(
                &format!("in/{file}.jsonl"),
                records.iter().map(|record| format!("{record}\n")).collect::<String>(),
            ),
            _ => project.write(
                &format!("in/{file}.csv"),
                format!("id,n,price,name,day,tags,user\n{file}00,1,2.5,x,,,\n{file}01,x,,,,,\n"),
            ),
        }
    }
    project.run(&["run", "--threads", threads]).exits(0);
    let rows = project.rows("SELECT * FROM t ORDER BY id, tags");
    (rows, project.rows("SELECT position, stage, reason, payload FROM t_rejects ORDER BY position"))
}

#[test]
fn content_does_not_depend_on_batch_size_or_thread_count() {
    for seed in 0..4 {
        let expected = outcome(seed, "", "1");
        let counts = [&expected.0, &expected.1].map(|rows| rows.as_array().unwrap().len());
        assert!(
            counts.iter().all(|&count| count > 10),
            "seed {seed} gives too little to compare: {counts:?}"
        );
        let mut random = Rng::with_seed(seed);
        let by_rows = format!("max_rows: {}", random.usize(1..20));
        let by_bytes = format!("max_bytes: {}", random.usize(500..5000));
        for (batch, threads) in [("", "8"), (by_rows.as_str(), "3"), (by_bytes.as_str(), "2")] {
            assert_eq!(
                outcome(seed, batch, threads),
                expected,
                "seed {seed}, {batch}, {threads} threads"
            );
        }
    }
}

#[test]
fn rows_keep_the_order_of_the_input_whatever_the_thread_count() {
    let project = Project::new(&[&format!("plugins: [{}]", probe("act: pass", ""))]);
    project
        .write("in/a.csv", (0..60_000).fold("id\n".to_owned(), |csv, id| csv + &format!("{id}\n")));
    project.run(&["run", "--threads", "7"]).exits(0);
    let file = std::fs::File::open(
        project.path("lake/t").join(project.actions("add")[0]["path"].as_str().unwrap()),
    )
    .unwrap();
    let batches =
        parquet::arrow::arrow_reader::ParquetRecordBatchReader::try_new(file, 60_000).unwrap();
    let ids = batches.map(Result::unwrap).next().unwrap().column(0).clone();
    assert!(
        ids.as_ref()
            == &arrow::array::Int64Array::from_iter_values(0..60_000) as &dyn arrow::array::Array
    );
}
