//! What an erasure leaves, and until when.

use std::time::Duration;

use alluvium_model::error::Result;
use alluvium_table::Table;
use chrono::{DateTime, SubsecRound, TimeDelta, Utc};
use serde::Serialize;

use crate::config::Dataset;

#[derive(Serialize)]
pub struct Remains {
    pub what: &'static str,
    pub until: String,
    /// The time that `until` names, if it names one.
    pub not_before: Option<DateTime<Utc>>,
}

pub fn of(dataset: &Dataset, table: &Table, is_immediate: bool) -> Result<Vec<Remains>> {
    let remains = |what, event: &str, time: Duration, or: &str| {
        let not_before = TimeDelta::from_std(time)
            .ok()
            .and_then(|it| Utc::now().trunc_subsecs(0).checked_add_signed(it));
        let time = not_before
            .map_or("its retention".into(), |it| it.format("%Y-%m-%d %H:%M UTC").to_string());
        Remains { what, until: format!("{event} after {time}{or}"), not_before }
    };
    let retain = dataset.table.vacuum.as_ref().and_then(|vacuum| vacuum.retain);
    let (retain, log_retention) =
        (retain.map_or_else(|| table.retention(), Ok)?, table.log_retention()?);
    let (clean, or_now, mut all) =
        ("a checkpoint and the first `table clean`", ", or `erase --now`", Vec::new());
    if !is_immediate {
        all.push(remains(
            "the rows in old data files, which time travel reads",
            "each table's first vacuum",
            retain,
            or_now,
        ));
        all.push(remains(
            "single values in the logs' statistics, and old remembered changes",
            clean,
            log_retention,
            or_now,
        ));
    }
    if !table.partition_by().is_empty() {
        all.push(remains("partition values in the log", clean, log_retention, ""));
    }
    let what = "the records in the source, and in tables that were built from this one";
    all.push(Remains { what, until: "they are deleted there".into(), not_before: None });
    Ok(all)
}
