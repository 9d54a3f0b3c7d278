//! Schema changes on a running host, and their place in the audit trail.

use super::Service;
use crate::config::Dataset;
use crate::pipeline;
use crate::registry::OURSELVES;
use crate::store::secrets;
use crate::table::Table;

impl Service {
    /// Makes a PENDING version ACTIVE. If that fails it is BLOCKED again.
    pub fn carry_out(&self, dataset: &Dataset, table: &mut Table) {
        match pipeline::carry_out(table) {
            Ok(None) => return,
            Ok(Some(_)) => pipeline::catalog::sync_or_warn(&self.host, dataset, table),
            Err(error) => {
                let text =
                    secrets::hidden(&format!("the approved version is BLOCKED again: {error}"));
                tracing::error!("{text}");
                let noted =
                    self.host.registry.note(OURSELVES, "schema.failed", &dataset.name, &text);
                noted.unwrap_or_else(|error| tracing::warn!("{error}"));
                self.update(&dataset.name, |activity| activity.error = Some(text));
            }
        }
        self.note_schema_versions(dataset);
    }

    /// What is missed now is made up for with the next version, or the next start.
    pub fn note_schema_versions(&self, dataset: &Dataset) {
        let table = Table::open(&self.host, &dataset.table.path);
        if let Err(error) =
            table.and_then(|table| self.host.registry.note_schema_versions(&dataset.name, &table))
        {
            tracing::warn!("the audit trail lacks a schema version for now: {error}");
        }
    }
}
