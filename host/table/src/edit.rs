//! The contents of a commit before it is attempted, and its outcome.

use std::collections::BTreeMap;
use std::sync::Arc;

use arrow::datatypes::Fields;

use crate::data_file::DataFile;
use crate::txn::{Advance, Ceiling};
use crate::versions::SchemaState;

#[derive(Default)]
pub struct Commit {
    pub operation: Operation,
    /// The table's columns, partitions and properties from this commit on.
    pub columns: Fields,
    pub partition_by: Vec<String>,
    pub properties: BTreeMap<String, String>,
    pub adds: Vec<DataFile>,
    /// Keeps the added files if this commit is overtaken, because they may be committed later.
    pub keeps_files: bool,
    pub removes: Vec<Arc<DataFile>>,
    pub advances: Vec<Advance>,
    pub ceilings: Vec<Ceiling>,
    /// The new schema state, if it has changed.
    pub state: Option<SchemaState>,
    /// The value that is stored in `commitInfo` under the key `alluvium`.
    pub info: serde_json::Value,
}

/// The part of a commit that depends on the table's rows. It is recomputed for each attempt.
#[derive(Default)]
pub struct Edit {
    pub adds: Vec<DataFile>,
    /// Files that are added with a new deletion vector. They outlive a failed attempt.
    pub marked: Vec<DataFile>,
    pub removes: Vec<Arc<DataFile>>,
    /// The files of the change data feed.
    pub feed: Vec<DataFile>,
    pub advances: Vec<Advance>,
    /// Further keys for the commit's `info`.
    pub info: serde_json::Value,
    /// Other files that were written for this edit, which are deleted if the attempt fails.
    pub other_files: Vec<String>,
}

#[derive(Clone, Copy, Default, PartialEq)]
pub enum Operation {
    #[default]
    Append,
    /// Replaces files, so it is valid only on top of the version that they were read from.
    Rewrite,
    ChangeSchema,
    Merge,
    Replace,
    Delete,
    /// Replaces files with others that have the same rows.
    Optimize,
    Vacuum,
    Restore,
    SetPositions,
}

#[derive(Debug, PartialEq)]
#[must_use]
pub enum Outcome {
    Committed,
    /// Another writer moved a position or changed the schema. Nothing was committed.
    Overtaken,
}
