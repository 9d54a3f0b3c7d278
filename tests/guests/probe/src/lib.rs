//! A test plugin, compiled once, whose config picks what it does.

use std::hint::black_box;
use std::sync::atomic::{AtomicBool, Ordering};

use alluvium_sdk::arrow_array::{BinaryArray, BooleanArray, StringArray, UInt64Array};
use alluvium_sdk::{Batch, Level, Plugin, Result, export, log};
use serde::Deserialize;

export!(Plugin::batch(act));

#[derive(Deserialize)]
#[serde(tag = "act", rename_all = "snake_case")]
enum Act {
    Pass,
    Upper {
        column: String,
    },
    Keep {
        column: String,
        suffix: String,
    },
    Reject {
        column: String,
        suffix: String,
    },
    Explode {
        column: String,
    },
    Repeat {
        times: usize,
    },
    Drop {
        column: String,
    },
    /// Writes the names and types of the columns that it was sent into `into`.
    Report {
        into: String,
    },
    /// Changes one column to upper case, and fails unless another has a value in every row.
    UpperIfWhole {
        column: String,
        needs: String,
    },
    Unrelated,
    Unsigned,
    Fail,
    Panic,
    PanicOn {
        column: String,
        suffix: String,
    },
    /// Fails on each call but an instance's first.
    WearOut,
    Spin,
    Recurse,
    Allocate {
        mebibytes: usize,
    },
    Emit {
        mebibytes: usize,
    },
}

fn act(act: &Act, batch: Batch) -> Result<Batch> {
    let rows = batch.num_rows();
    let ends_with = |column: &str, suffix: &str| -> Result<Vec<bool>> {
        Ok(batch
            .texts(column)?
            .iter()
            .map(|v| v.as_ref().is_some_and(|v| v.ends_with(suffix)))
            .collect())
    };
    match act {
        Act::Pass => Ok(batch),
        Act::Upper { column } => batch.map_strings(column, str::to_uppercase),
        Act::Keep { column, suffix } => {
            let keep = BooleanArray::from(ends_with(column, suffix)?);
            batch.filter(&keep)
        }
        Act::Reject { column, suffix } => {
            let hit = ends_with(column, suffix)?;
            batch.reject(|row| hit[row].then(|| format!("{column} ends with {suffix}")))
        }
        Act::Explode { column } => batch.explode(column),
        Act::Repeat { times } => {
            batch.take((0..rows).flat_map(|row| std::iter::repeat_n(row, *times)))
        }
        Act::Drop { column } => batch.without_column(column),
        Act::Report { into } => {
            let schema = batch.schema();
            let seen: Vec<_> =
                schema.fields().iter().map(|f| format!("{}:{}", f.name(), f.data_type())).collect();
            batch.with_column(into, StringArray::from(vec![seen.join(" "); rows]))
        }
        Act::UpperIfWhole { column, needs } => {
            assert!(batch.texts(needs)?.iter().all(|value| value.is_some()), "a null");
            batch.map_strings(column, str::to_uppercase)
        }
        Act::Unrelated => {
            let first = batch.slice(0, 1);
            Ok(batch.with_unrelated_rows(first))
        }
        Act::Unsigned => batch.with_column("unsigned", UInt64Array::from(vec![1; rows])),
        Act::Fail => Err("the rates are out of date".into()),
        Act::Panic => {
            (1..=100).for_each(|line| log(Level::Info, format!("line {line}")));
            assert_eq!(rows, 0, "expected no rows");
            Ok(batch)
        }
        Act::PanicOn { column, suffix } => {
            assert!(!ends_with(column, suffix)?.contains(&true), "a bad row");
            Ok(batch)
        }
        Act::WearOut => {
            static IS_WORN: AtomicBool = AtomicBool::new(false);
            if IS_WORN.swap(true, Ordering::Relaxed) { Err("worn out".into()) } else { Ok(batch) }
        }
        Act::Spin => loop {
            black_box(rows);
        },
        Act::Recurse => batch.take([recurse(0)]),
        Act::Allocate { mebibytes } => {
            black_box(vec![1_u8; mebibytes << 20]);
            Ok(batch)
        }
        Act::Emit { mebibytes } => {
            let blob = vec![0_u8; (mebibytes << 20) / rows];
            let blobs = BinaryArray::from_iter_values(vec![blob; rows]);
            batch.with_column("blob", blobs)
        }
    }
}

fn recurse(depth: usize) -> usize {
    if black_box(depth) == usize::MAX { 0 } else { black_box(recurse(depth + 1)) + 1 }
}
