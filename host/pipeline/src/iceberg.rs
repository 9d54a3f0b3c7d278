//! Keeps the table's Iceberg metadata in step, and records why that has failed.

use alluvium_model::error::Result;
use alluvium_store::secrets;
use alluvium_table::{Mirror, Table};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

/// Holds the reason why the last update failed, or null.
const NOTE: &str = "iceberg.json";

#[derive(Serialize, Deserialize, JsonSchema)]
#[schemars(rename = "IcebergStanding")]
pub struct Standing {
    pub state: State,
    /// How many of the table's versions Iceberg's readers do not see yet.
    pub lag_versions: u64,
    /// The version that they see.
    pub delta_version: Option<u64>,
    pub metadata_location: Option<String>,
    /// Why it has stopped.
    pub reason: Option<String>,
}

#[derive(Clone, Copy, Serialize, Deserialize, JsonSchema)]
#[schemars(rename = "IcebergState")]
#[serde(rename_all = "snake_case")]
pub enum State {
    Current,
    /// The next run catches up.
    Behind,
    Stopped,
}

pub fn standing(table: &Table) -> Result<Option<Standing>> {
    let Some(version) = table.version().filter(|_| table.has_mirror()) else { return Ok(None) };
    let (mirrored, reason) = match table.mirrored() {
        Ok(mirrored) => (mirrored, reason(table)?),
        Err(error) if error.is_transient() => return Err(error),
        Err(error) => (None, Some(error.to_string())),
    };
    let (delta_version, metadata_location) =
        mirrored.map(|it| (it.delta_version, it.metadata_location)).unzip();
    let lag_versions = delta_version.map_or(version + 1, |shown| version.saturating_sub(shown));
    let reason = reason.filter(|_| lag_versions > 0);
    let state = match (lag_versions, &reason) {
        (0, _) => State::Current,
        (_, None) => State::Behind,
        _ => State::Stopped,
    };
    Ok(Some(Standing { state, lag_versions, delta_version, metadata_location, reason }))
}

pub fn sync(mirror: &mut Mirror, table: &Table) -> Result<()> {
    let result = mirror.update(table);
    let failure = result.as_ref().err().map(|error| secrets::hidden(&error.to_string()));
    if table.has_mirror() && failure != reason(table)? {
        table.write_note(NOTE, &failure)?;
    }
    result
}

fn reason(table: &Table) -> Result<Option<String>> {
    Ok(table.read_document::<Option<String>>(NOTE)?.flatten())
}
