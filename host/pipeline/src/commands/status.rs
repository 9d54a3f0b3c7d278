//! Where a dataset stands, read from its tables and its source.

use alluvium_model::error::{Class, Result};
use alluvium_source::{Backlog, DataLoss, Reading};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::catalog::{self, Standing};
use crate::config::Dataset;
use crate::host::Host;
use crate::iceberg;

#[derive(Serialize, Deserialize, JsonSchema)]
pub struct DatasetStatus {
    pub dataset: String,
    pub table_version: Option<u64>,
    pub schema_version: Option<u32>,
    #[serde(flatten)]
    pub backlog: Option<Backlog>,
    pub rejects: usize,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub rejects_missing: Option<String>,
    pub blocked: bool,
    pub blocked_reason: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub glue: Option<Standing>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub iceberg: Option<iceberg::Standing>,
}

impl DatasetStatus {
    pub fn of(host: &Host, dataset: &Dataset) -> Result<Self> {
        let table = host.open_table(&dataset.table.path)?;
        let mut source = host.open_source(dataset, Reading::New)?;
        let resumed = table.check_positions(&dataset.name).and_then(|()| source.resume(&table));
        let blocked_reason = match resumed.and_then(|()| source.inspect()) {
            Ok(()) => table.blocked_reason()?,
            Err(error) if error.class() == Class::Stopped => Some(error.reason()),
            Err(error) => match error.downcast_ref() {
                Some(DataLoss { losses, .. }) => Some(losses.join("; ")),
                None => return Err(error),
            },
        };
        let mut rejects = host.open_rejects(&dataset.rejects.path)?;
        Ok(Self {
            dataset: dataset.name.clone(),
            table_version: table.version(),
            schema_version: Some(table.schema_state()?.version).filter(|&version| version > 0),
            backlog: source.backlog(),
            rejects: rejects.count(&table)?,
            rejects_missing: rejects.missing(&table)?,
            blocked: blocked_reason.is_some(),
            blocked_reason,
            glue: catalog::standing(dataset, &table)?,
            iceberg: iceberg::standing(&table)?,
        })
    }

    pub fn unread(&self) -> &[String] {
        match &self.backlog {
            Some(Backlog::Files { unread, .. }) => unread,
            _ => &[],
        }
    }
}
