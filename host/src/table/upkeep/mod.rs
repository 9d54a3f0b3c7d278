//! Upkeep of a table, which is safe beside its writers. docs/upkeep.md gives the rules.

mod clean;
mod optimize;
mod restore;
mod vacuum;
mod zorder;

use std::time::Duration;

use chrono::{DateTime, Utc};
use deltalake::{ObjectStoreError, Path as Key};
use futures::StreamExt;
pub use optimize::TARGET_BYTES;
pub use vacuum::{SAFE_RETENTION, Sweep};

use super::{Commit, Operation, Storage, Table};
use crate::error::Result;

/// It counts the restores, and the vacuums that deleted files which a writer may have had under
/// way. A commit that was planned before either does not land.
pub(super) const FENCE: &str = "alluvium.fence";
/// The oldest version whose files the last vacuum left.
const VACUUMED_TO: &str = "alluvium.vacuumed";

impl Table {
    /// A commit that leaves the schema as it is.
    fn upkeep_commit(&self, operation: Operation) -> Commit {
        let (columns, partition_by) = (self.columns(), self.partition_by().to_vec());
        Commit {
            operation,
            columns,
            partition_by,
            info: serde_json::json!({}),
            ..Commit::default()
        }
    }

    /// A property such as `interval 30 days`.
    fn interval(&self, key: &str) -> Result<Option<Duration>> {
        let parse = |text: &String| {
            let lower = text.trim().to_lowercase();
            humantime::parse_duration(&lower.trim_start_matches("interval").replace(' ', ""))
                .map_err(|_| {
                    self.storage.refusal(format!(
                        "its property {key} is \"{text}\". Write it as \"interval 30 days\""
                    ))
                })
        };
        self.property(key, &Default::default()).map(parse).transpose()
    }
}

impl Storage {
    /// What is gone already counts as deleted.
    fn delete_all(&self, keys: Vec<Key>) -> Result<()> {
        let results = self.objects.delete_stream(futures::stream::iter(keys).map(Ok).boxed());
        let results: Vec<_> = self.stores.runtime.block_on(results.collect());
        let mut errors = results.into_iter().filter_map(Result::err);
        let error = errors.find(|error| !matches!(error, ObjectStoreError::NotFound { .. }));
        error.map_or(Ok(()), |error| Err(self.error(error)))
    }
}

fn before(time: DateTime<Utc>, by: Duration) -> DateTime<Utc> {
    let earlier = chrono::TimeDelta::from_std(by).ok().and_then(|by| time.checked_sub_signed(by));
    earlier.unwrap_or(DateTime::<Utc>::MIN_UTC)
}
