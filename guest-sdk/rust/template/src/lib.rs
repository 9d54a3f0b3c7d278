use alluvium_sdk::{NoConfig, Plugin, Result, export};
use serde::{Deserialize, Serialize};

#[derive(Serialize, Deserialize)]
struct Row {
    name: Option<String>,
}

/// `Ok(None)` filters the row out, and an `Err` rejects it. Other columns pass through.
fn transform(_: &NoConfig, row: Row) -> Result<Option<Row>> {
    Ok(Some(Row { name: row.name.map(|name| name.to_uppercase()) }))
}

export!(Plugin::rows(transform));
