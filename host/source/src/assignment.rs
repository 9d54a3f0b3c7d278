//! The context that a dataset gives its source when it opens it.

use std::path::{Path, PathBuf};
use std::time::Duration;

use alluvium_model::error::Result;
use alluvium_model::work::{Stop, Workers};
use alluvium_store::Stores;
use alluvium_table::Table;

use crate::error::SourceError;
use crate::settings::{Input, SourceSettings, Start};

/// A source's settings, and the few facts about its dataset that reading it depends on.
pub struct Assignment<'a> {
    /// The dataset's name, for messages and for the default consumer group.
    pub dataset: &'a str,
    pub settings: &'a SourceSettings,
    /// The folder against which relative paths are resolved.
    pub base: &'a Path,
    /// The table that the records go to.
    pub table: &'a Path,
    /// Every table that the dataset writes. Their files are never read as input.
    pub outputs: Vec<PathBuf>,
    pub follows_links: bool,
    /// Whether messages may quote the input.
    pub shows_values: bool,
    /// Whether the dataset is parked while nothing comes, and should then cost nothing.
    pub may_rest: bool,
    /// Whether the table is in `upsert` or `scd2` mode.
    pub is_keyed: bool,
    /// Whether the table has columns that decide which of two changes is newer.
    pub is_ordered: bool,
    /// Whether each file, folder or result is a whole snapshot, which gets a commit to itself.
    pub takes_snapshots: bool,
    /// Whether a snapshot stands only for the partitions in which it has rows.
    pub replaces_partitions: bool,
    pub route: Option<&'a Route>,
    pub backfill: Option<&'a Backfill>,
    /// The shortest time between two runs of a query under `--follow`.
    pub interval: Duration,
    /// Describes a query with everything else that shapes its result. It reruns when that changes.
    pub recipe: Box<dyn Fn(&str) -> String + 'a>,
    pub stores: &'a Stores,
    pub workers: &'a Workers,
    pub stop: &'a Stop,
}

/// Where the records for one table of a routed dataset wait.
#[derive(Clone, Debug)]
pub struct Route {
    /// The routed dataset's own table.
    pub home: PathBuf,
    pub name: String,
}

/// What `alluvium backfill` adds to a dataset.
#[derive(Clone, Debug)]
pub struct Backfill {
    /// The time range to replay, in microseconds since 1970.
    pub times: std::ops::Range<i64>,
    /// The prefix of its position ids, which keeps them apart from the dataset's live positions.
    pub scope: String,
    /// Whether the columns are pinned to a schema version, so that other columns are left out.
    pub is_pinned: bool,
    /// Whether it writes to the dataset's own table.
    pub is_live: bool,
    /// Whether it also appends the records that the table already has, according to its positions.
    pub allows_duplicates: bool,
    /// The dataset's own `start`, which the backfill replaces.
    pub live_start: Start,
}

impl Assignment<'_> {
    pub(crate) fn open_input(&self, input: &Input) -> Result<Table> {
        let table = Table::open(self.stores, self.workers, &input.path)?;
        if table.version().is_none() && !input.is_ours {
            let (name, path) = (input.name.clone(), input.path.clone());
            return Err(SourceError::NoSuchInput { name, path }.into());
        }
        Ok(table)
    }
}
