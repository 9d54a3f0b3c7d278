//! Keeps the table's Glue entries in step with it, and records the result of each update.

use alluvium_model::error::Result;
use alluvium_store::{glue, secrets};
use alluvium_table::Table;
use serde::{Deserialize, Serialize};
use serde_json::Value;

use crate::config::Dataset;
use crate::error::RunError;
use crate::host::Host;
use crate::iceberg;

const NOTE: &str = "glue.json";

/// The entry that was last sent to Glue, and the error if that failed.
#[derive(Default, PartialEq, Serialize, Deserialize)]
struct Note {
    entry: Value,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    iceberg: Option<Value>,
    error: Option<String>,
}

#[derive(Serialize, Deserialize, schemars::JsonSchema)]
#[schemars(rename = "GlueStanding")]
#[serde(tag = "state", rename_all = "snake_case")]
pub enum Standing {
    Current,
    /// The entry is out of date, and the next run updates it.
    Behind,
    Failing {
        error: String,
    },
}

/// The entries that Glue should have. None if `table.glue` is unset or the table has no columns.
fn wanted(dataset: &Dataset, table: &Table) -> Result<Option<Note>> {
    let columns = table.columns();
    let Some(settings) = dataset.table.glue.as_ref().filter(|_| !columns.is_empty()) else {
        return Ok(None);
    };
    let entry = glue::entry(settings, &dataset.table.path, &columns, table.partition_by());
    let iceberg = table.mirrored()?;
    let iceberg = iceberg
        .map(|it| glue::iceberg_entry(settings, &it.location, &it.metadata_location, &columns));
    Ok(Some(Note { entry, iceberg, error: None }))
}

pub fn standing(dataset: &Dataset, table: &Table) -> Result<Option<Standing>> {
    let Some(wanted) = wanted(dataset, table)? else { return Ok(None) };
    Ok(Some(match table.read_document(NOTE)?.unwrap_or_default() {
        Note { error: Some(error), .. } => Standing::Failing { error },
        sent if sent == wanted => Standing::Current,
        _ => Standing::Behind,
    }))
}

pub fn sync(host: &Host, dataset: &Dataset, table: &Table) -> Result<()> {
    let Some(wanted) = wanted(dataset, table)? else { return Ok(()) };
    let sent: Note = table.read_document(NOTE)?.unwrap_or_default();
    if sent == wanted {
        return Ok(());
    }
    let delta = Some(&wanted.entry).filter(|entry| sent.error.is_some() || **entry != sent.entry);
    let mut due = delta.into_iter().chain(&wanted.iceberg);
    let error = due.try_for_each(|entry| glue::register(&host.stores, entry)).err();
    let error = error.map(|error| secrets::hidden(&error.to_string()));
    table.write_note(NOTE, &Note { error: error.clone(), ..wanted })?;
    error.map_or(Ok(()), |error| Err(RunError::Glue { error }.into()))
}

/// For use after a command's commit, which must not fail just because Iceberg or Glue does.
pub fn sync_or_warn(host: &Host, dataset: &Dataset, table: &Table) {
    let mirrored = iceberg::sync(&mut Default::default(), table);
    for (task, result) in [("iceberg", mirrored), ("glue", sync(host, dataset, table))] {
        if let Err(error) = result {
            tracing::warn!("{task} failed, and the next run tries again: {error}");
        }
    }
}
