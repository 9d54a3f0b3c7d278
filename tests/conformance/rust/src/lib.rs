//! The conformance plugin in Rust.

use std::collections::BTreeMap;

use alluvium_sdk::arrow_array::{BooleanArray, StringArray};
use alluvium_sdk::{Batch, Level, Plugin, Result, export, log, read_file};
use alluvium_values::{Number, type_name};
use serde::{Deserialize, Serialize};

export!(Plugin::batch(act));

#[derive(Deserialize)]
#[serde(tag = "act", rename_all = "snake_case")]
enum Act {
    Pass,
    CopyColumns,
    CopyRows,
    Filter,
    Slice,
    Explode,
    Reject,
    Reshape,
    Rows,
    Compute,
    Overflow,
    File,
    Fail,
}

#[derive(Deserialize)]
struct Person {
    id: i64,
    name: Option<String>,
}

#[derive(Clone, Serialize, Deserialize)]
struct Copy {
    name: Option<String>,
    copy: Option<i32>,
}

#[derive(Serialize, Deserialize)]
struct Small {
    small: i64,
}

#[derive(Deserialize)]
struct Exact {
    big: Option<i64>,
    price: Option<String>,
    at: Option<i64>,
}

#[derive(Serialize, Deserialize)]
struct Computed {
    less: Option<i64>,
    price_twice: Option<String>,
    later: Option<String>,
}

#[derive(Serialize, Deserialize)]
struct Everything {
    id: i64,
    flag: Option<bool>,
    tiny: Option<i8>,
    medium: Option<i16>,
    count: Option<i32>,
    big: Option<i64>,
    ratio: Option<f32>,
    score: Option<f64>,
    wide: Option<String>,
    name: Option<String>,
    blob: Option<serde_bytes::ByteBuf>,
    day: Option<String>,
    at: Option<String>,
    local: Option<String>,
    tags: Option<Vec<Option<String>>>,
    weights: Option<BTreeMap<String, Option<i64>>>,
    owner: Option<Owner>,
}

#[derive(Serialize, Deserialize)]
struct Owner {
    since: Option<String>,
    orders: Option<Vec<Option<Order>>>,
}

#[derive(Serialize, Deserialize)]
struct Order {
    total: Option<String>,
    items: Option<Vec<Option<i64>>>,
}

fn act(act: &Act, batch: Batch) -> Result<Batch> {
    let count = batch.num_rows();
    let is_odd =
        |id: &Option<String>| id.as_ref().is_some_and(|id| id.ends_with(['1', '3', '5', '7', '9']));
    match act {
        Act::Pass => Ok(batch),
        Act::CopyColumns => copy_columns(batch),
        Act::CopyRows => {
            let owner = type_name(batch.get("owner")?.data_type());
            batch.map_rows(&[("owner", &owner)], |row: Everything| Ok(Some(row)))
        }
        Act::Filter => {
            let keep: BooleanArray = batch.texts("id")?.iter().map(|id| !is_odd(id)).collect();
            batch.filter(&keep)
        }
        Act::Slice => batch.take((1..count.saturating_sub(1)).rev()),
        Act::Explode => batch.explode("tags"),
        Act::Reject => {
            let ids = batch.texts("id")?;
            batch.reject(|row| {
                Some(format!("id {} is odd", ids[row].as_ref()?)).filter(|_| is_odd(&ids[row]))
            })
        }
        Act::Reshape => batch.without_column("tags")?.rename("name", "title"),
        Act::Rows => batch.map_rows(&[], rows),
        Act::Compute => {
            batch.map_rows(&[("price_twice", "decimal(38,2)"), ("later", "timestamp")], compute)
        }
        Act::Overflow => batch
            .map_rows(&[("small", "byte")], |row: Person| Ok(Some(Small { small: row.id * 100 }))),
        Act::File => {
            log(Level::Info, "reading the greeting");
            let greeting = String::from_utf8(read_file("greeting.txt")?)?;
            batch.with_column("greeting", StringArray::from(vec![greeting; count]))
        }
        Act::Fail if batch.texts("id")?.contains(&Some("2".into())) => Err("boom at id 2".into()),
        Act::Fail => Ok(batch),
    }
}

/// Rust's column values are Arrow's own, so this takes each through a copy.
fn copy_columns(batch: Batch) -> Result<Batch> {
    let count = batch.num_rows();
    batch.take((0..count).rev())?.take((0..count).rev())
}

fn rows(Person { id, name }: Person) -> Result<Vec<Copy>> {
    match id % 4 {
        0 => Ok(Vec::new()),
        1 => Err(format!("id {id} is refused").into()),
        2 => Ok([0, 1].map(|copy| Copy { name: name.clone(), copy: Some(copy) }).into()),
        _ => Ok(vec![Copy { name: name.map(|name| name.to_uppercase()), copy: None }]),
    }
}

fn compute(Exact { big, price, at }: Exact) -> Result<Option<Computed>> {
    let cents = price.and_then(|price| Number::parse(&price)?.to_decimal(38, 2));
    let later = at.and_then(|micros| chrono::DateTime::from_timestamp_micros(micros + 1));
    Ok(Some(Computed {
        less: big.map(|big| big - 1),
        price_twice: cents.map(|cents| format!("{}e-2", cents * 2)),
        later: later.map(|time| format!("{:?}", time.naive_utc())),
    }))
}
