//! A table as it was last read, and what its metadata says.

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::Arc;

use alluvium_model::error::{Cause, Error, Result};
use alluvium_model::work::Workers;
use alluvium_store::Stores;
use arrow::datatypes::Fields;
use parking_lot::Mutex;

use crate::head::Head;
use crate::key_cache::KeyCache;
use crate::properties::{ICEBERG, Properties};
use crate::storage::Storage;

/// Field ids, by the physical names that lead to the field.
pub(crate) type IdsByPath = BTreeMap<Vec<String>, i32>;

/// A table as it was at the last [`Table::refresh`] or commit. It may not exist yet.
pub struct Table {
    pub(crate) storage: Storage,
    pub(crate) workers: Workers,
    pub(crate) head: Option<Head>,
    pub(crate) conflicts: u64,
    /// The number of `txn` ids in the log when `positions.json` was last found to be current.
    pub(crate) noted_ids: Option<usize>,
    pub(crate) key_cache: Mutex<KeyCache>,
    pub(crate) known_ids: Arc<Mutex<IdsByPath>>,
    pub(crate) known_erased: crate::erased::Known,
}

impl Table {
    pub(crate) fn open_other(&self, path: &Path) -> Result<Self> {
        Self::open(&self.storage.stores, &self.workers, path)
    }

    /// The table as it is now, for a caller that cannot refresh this one.
    pub fn reopened(&self) -> Result<Self> {
        self.open_other(self.path())
    }

    /// Opens the table at `path`, which need not exist. Only the first commit creates it.
    pub fn open(stores: &Stores, workers: &Workers, path: &Path) -> Result<Self> {
        let mut table = Self::with_head(Storage::at(stores, path)?, workers, None);
        table.refresh()?;
        Ok(table)
    }

    pub(crate) fn with_head(storage: Storage, workers: &Workers, head: Option<Head>) -> Self {
        let (workers, (key_cache, known_ids, known_erased)) = (workers.clone(), Default::default());
        Self {
            storage,
            workers,
            head,
            conflicts: 0,
            noted_ids: None,
            key_cache,
            known_ids,
            known_erased,
        }
    }

    /// Lets merges keep the keys of the files that they search, in up to this much memory.
    pub fn keep_keys(&mut self, bytes: usize) {
        self.key_cache.get_mut().limit_to(bytes);
    }

    pub(crate) fn domain(&self, name: &str) -> Result<serde_json::Value> {
        self.head.as_ref().map_or(Ok(Default::default()), |head| head.domain(&self.storage, name))
    }

    /// Returns how often another writer won the race for a version, and resets the count.
    pub fn take_conflicts(&mut self) -> u64 {
        std::mem::take(&mut self.conflicts)
    }

    pub fn check_exists(&self) -> Result<()> {
        self.version().map(drop).ok_or_else(|| self.storage.absence())
    }

    pub fn refusal(&self, reason: impl Into<Cause>) -> Error {
        self.storage.refusal(reason)
    }

    pub fn path(&self) -> &Path {
        &self.storage.path
    }

    pub fn version(&self) -> Option<u64> {
        self.head.as_ref().map(|head| head.version)
    }

    pub fn id(&self) -> Option<&str> {
        self.head.as_ref().map(|head| head.metadata.id())
    }

    /// Returns the columns. There are none if the table does not exist, or if it was created to
    /// store a position before any column had a type.
    pub fn columns(&self) -> Fields {
        self.head.as_ref().map(|head| head.columns.clone()).unwrap_or_default()
    }

    pub fn partition_by(&self) -> &[String] {
        self.head.as_ref().map_or(&[], |head| head.metadata.partition_columns())
    }

    /// Whether the table exists, and a commit with these properties would change it.
    pub fn lacks(&self, properties: &Properties) -> bool {
        let none = Properties::new();
        self.head.is_some()
            && properties.iter().any(|(key, value)| self.property(key, &none) != Some(value))
    }

    /// Returns a table property as it will be once the `coming` properties are set.
    pub(crate) fn property<'a>(&'a self, key: &str, coming: &'a Properties) -> Option<&'a String> {
        coming.get(key).or_else(|| self.head.as_ref()?.metadata.configuration().get(key))
    }

    pub(crate) fn is_iceberg(&self, coming: &Properties) -> bool {
        self.is_on(ICEBERG, coming)
    }

    pub(crate) fn is_on(&self, key: &str, coming: &Properties) -> bool {
        self.property(key, coming).is_some_and(|value| value.eq_ignore_ascii_case("true"))
    }
}
