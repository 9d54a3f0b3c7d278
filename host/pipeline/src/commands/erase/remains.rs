//! What an erasure leaves, and until when.

use std::time::Duration;

use alluvium_model::error::Result;
use alluvium_table::Table;
use serde::Serialize;

use crate::config::Dataset;

#[derive(Serialize)]
pub struct Remains {
    pub what: String,
    pub until: String,
}

pub fn of(dataset: &Dataset, table: &Table, is_immediate: bool) -> Result<Vec<Remains>> {
    let after = |time: Duration| {
        let end = chrono::TimeDelta::from_std(time)
            .ok()
            .and_then(|it| chrono::Utc::now().checked_add_signed(it));
        end.map_or("its retention".into(), |end| end.format("%Y-%m-%d %H:%M UTC").to_string())
    };
    let retain = dataset.table.vacuum.as_ref().and_then(|vacuum| vacuum.retain);
    let retain = retain.map_or_else(|| table.retention(), Ok)?;
    let vacuumed = format!("each table's first vacuum after {}, or `erase --now`", after(retain));
    let cleaned =
        format!("the first `table clean` after {} and a checkpoint", after(table.log_retention()?));
    let mut all = Vec::new();
    if !is_immediate {
        all.push(("the rows in old data files, which time travel reads", vacuumed));
        all.push((
            "single values in the logs' statistics, and old remembered changes",
            format!("{cleaned}, or `erase --now`"),
        ));
    }
    if !table.partition_by().is_empty() {
        all.push(("partition values, in the log and in the names of folders", cleaned));
    }
    all.push((
        "the records in the source, and in tables that were built from this one",
        "they are deleted there".into(),
    ));
    Ok(all.into_iter().map(|(what, until)| Remains { what: what.into(), until }).collect())
}
