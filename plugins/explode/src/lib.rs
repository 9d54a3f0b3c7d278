//! Makes a row of each element of a list column.

use alluvium_sdk::{Batch, Plugin, Result, export};
use serde::Deserialize;

export!(Plugin::columns(
    |config: &Config| [&config.column].into_iter().chain(&config.into).cloned().collect(),
    explode
));

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Config {
    column: String,
    /// The elements' column. By default it keeps the list's name.
    into: Option<String>,
    /// A null or empty list makes one row with a null, instead of none.
    #[serde(default)]
    keep_empty: bool,
}

fn explode(config: &Config, batch: Batch) -> Result<Batch> {
    let batch = if config.keep_empty {
        batch.explode_outer(&config.column)?
    } else {
        batch.explode(&config.column)?
    };
    match &config.into {
        Some(name) => batch.rename(&config.column, name),
        None => Ok(batch),
    }
}
