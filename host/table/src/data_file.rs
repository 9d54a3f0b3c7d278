//! Data files as the log names them.

use std::collections::BTreeMap;
use std::sync::{Arc, OnceLock};

use alluvium_values::same_name;
use roaring::RoaringTreemap;
use serde::{Deserialize, Serialize};

/// Rows by their place in a file, where the deleted ones count too.
pub(crate) type RowSet = Arc<RoaringTreemap>;

/// An `add`, `remove` or `cdc` action.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", default)]
pub struct DataFile {
    /// The file's URL, usually relative. It is never re-encoded, because readers match a `remove`
    /// to its `add` by this exact string.
    pub path: String,
    pub partition_values: Option<BTreeMap<String, Option<String>>>,
    pub size: Option<u64>,
    pub modification_time: i64,
    pub data_change: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub stats: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub deletion_vector: Option<DeletionVector>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub tags: Option<BTreeMap<String, Option<String>>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub base_row_id: Option<i64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub default_row_commit_version: Option<i64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub clustering_provider: Option<String>,
    /// The content of the deletion vector, once it has been read.
    #[serde(skip)]
    pub(crate) deleted_rows: OnceLock<RowSet>,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct DeletionVector {
    pub(crate) storage_type: String,
    pub(crate) path_or_inline_dv: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) offset: Option<i32>,
    pub(crate) size_in_bytes: i32,
    pub(crate) cardinality: i64,
}

impl DataFile {
    /// The path and the deletion vector. Two actions that agree in both refer to the same rows.
    pub(crate) fn identity(&self) -> (&str, Option<&DeletionVector>) {
        (&self.path, self.deletion_vector.as_ref())
    }

    /// Returns the file's statistics, or JSON null if it has none.
    pub fn parsed_stats(&self) -> serde_json::Value {
        serde_json::from_str(self.stats.as_deref().unwrap_or_default()).unwrap_or_default()
    }

    /// Returns the number of rows, not counting those that the deletion vector deletes.
    pub fn row_count(&self) -> Option<u64> {
        self.parsed_stats()["numRecords"].as_u64()?.checked_sub(self.deleted_count())
    }

    pub(crate) fn deleted_count(&self) -> u64 {
        self.deletion_vector.as_ref().map_or(0, |vector| vector.cardinality.cast_unsigned())
    }

    /// Takes a physical name. Returns `None` if it is no partition column's, and `Some(None)` for a null value,
    /// which the log may spell as an empty string.
    pub fn partition_value(&self, column: &str) -> Option<Option<&str>> {
        let (_, value) =
            self.partition_values.iter().flatten().find(|(name, _)| same_name(name, column))?;
        Some(value.as_deref().filter(|value| !value.is_empty()))
    }
}

/// Maps ascending numbers among the live rows to places in the file.
pub(crate) fn places_of<'a>(
    live: impl Iterator<Item = u64> + 'a,
    deleted: &'a RoaringTreemap,
) -> impl Iterator<Item = u64> + 'a {
    let (mut gaps, mut passed) = (deleted.iter().peekable(), 0);
    live.map(move |row| {
        while gaps.next_if(|&gap| gap <= row + passed).is_some() {
            passed += 1;
        }
        row + passed
    })
}
