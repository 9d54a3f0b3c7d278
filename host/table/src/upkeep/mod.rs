//! Table maintenance, which is safe to run alongside writers. docs/operations/table-maintenance.md
//! gives the rules.

mod bins;
mod clean;
mod erase;
mod forget_past;
mod optimize;
mod restore;
mod swap;
mod vacuum;
mod zorder;

use std::time::Duration;

use alluvium_model::error::Result;
use chrono::{DateTime, Utc};
pub use erase::{Erasure, Holder};
pub use optimize::Compaction;
pub use swap::Successor;
pub use vacuum::{SAFE_RETENTION, Sweep};

use crate::edit::{Commit, Operation};
use crate::error::Refusal;
use crate::table::Table;

/// The `txn` id that holds the oldest version whose files the last vacuum kept.
const VACUUMED_TO: &str = "alluvium.vacuumed";

impl Table {
    /// Returns an empty commit that leaves the schema as it is.
    pub(crate) fn upkeep_commit(&self, operation: Operation) -> Commit {
        let (columns, partition_by) = (self.columns(), self.partition_by().to_vec());
        Commit {
            operation,
            columns,
            partition_by,
            info: serde_json::json!({}),
            ..Commit::default()
        }
    }

    /// Parses a table property whose value is a duration, such as `interval 30 days`.
    fn interval(&self, key: &str) -> Result<Option<Duration>> {
        let parse = |text: &String| {
            let lower = text.trim().to_lowercase();
            humantime::parse_duration(&lower.trim_start_matches("interval").replace(' ', ""))
                .map_err(|_| {
                    self.storage.refusal(Refusal::BadInterval {
                        key: key.to_string(),
                        text: text.to_string(),
                    })
                })
        };
        self.property(key, &Default::default()).map(parse).transpose()
    }
}

fn before(time: DateTime<Utc>, by: Duration) -> DateTime<Utc> {
    let earlier = chrono::TimeDelta::from_std(by).ok().and_then(|by| time.checked_sub_signed(by));
    earlier.unwrap_or(DateTime::<Utc>::MIN_UTC)
}
