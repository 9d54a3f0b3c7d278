//! Remembered changes: those that the table does not show, but that a late change must be compared
//! with. They are deletes, truncations, and in `scd2` the changes that no version shows.
//!
//! They are Parquet files in `_alluvium/remembered/`, listed in a document that a commit points at.

use std::sync::Arc;
use std::time::Duration;

use ahash::AHashMap;
use alluvium_model::change::{CHANGED_AT, Present, SEQUENCE};
use alluvium_model::error::Result;
use alluvium_model::rows::rows_of;
use alluvium_model::schema::conform;
use alluvium_values::{Conversion, find_field};
use arrow::array::{ArrayRef, AsArray, RecordBatch, StringArray, TimestampMicrosecondArray};
use arrow::datatypes::{DataType, Field, Fields, Int64Type};
use serde::{Deserialize, Serialize};

use super::keys::Shape;
use super::stream::Streams;
use crate::data_file::DataFile;
use crate::files::StoredFile;
use crate::mapping::{by_physical_name, physical_name};
use crate::state::{FORMAT, REMEMBERED_FORMAT};
use crate::table::Table;

pub const POINTER: &str = "alluvium.remembered";
pub const FOLDER: &str = "remembered";
pub const ROLE: &str = "__alluvium_role";
pub const SINCE: &str = "__alluvium_since";
pub const UNAVAILABLE: &str = "__alluvium_unavailable";
pub const PRESENT: &str = "__alluvium_present";

/// Why a change is remembered. Among the roles of rows, and among those of deletes, a later variant
/// takes precedence.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Role {
    /// A row that changed nothing.
    Repeat,
    Row,
    /// A row that starts a version which shows a later row's values. It never expires.
    Opening,
    Delete,
    /// A delete that ends a version. It never expires.
    Closing,
}

pub const ROLES: [(Role, &str); 5] = [
    (Role::Repeat, "repeat"),
    (Role::Row, "row"),
    (Role::Opening, "opening"),
    (Role::Delete, "delete"),
    (Role::Closing, "closing"),
];

pub struct Remembered {
    pub number: Option<i64>,
    pub listing: Listing,
    /// Changes that were remembered before this time, in milliseconds since 1970, have expired.
    pub expiry: i64,
    /// Whether the listing differs from the stored one, as when files have expired.
    pub has_changed: bool,
}

#[derive(Default, Serialize, Deserialize)]
pub struct Listing {
    /// The Parquet files, oldest first.
    pub files: Vec<Listed>,
    /// The log position and the time of each truncation. Truncations never expire.
    pub truncations: Vec<(String, Option<i64>)>,
    /// What has been seen of each database table's log, by the shard's name if there are several.
    #[serde(default, skip_serializing_if = "Streams::is_empty")]
    pub streams: Streams,
    /// The Parquet files with the partition and the timestamp of each key's newest Kafka message.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub messages: Vec<Listed>,
}

#[derive(Serialize, Deserialize)]
pub struct Listed {
    pub file: DataFile,
    /// When its newest row was remembered. None if it has a row that never expires.
    pub newest: Option<i64>,
    /// In a file of messages, the latest timestamp.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub latest: Option<i64>,
}

impl Listing {
    /// The lowest format in which no release would misread it.
    pub fn format(&self) -> u32 {
        let has_restarts = self.streams.values().any(|stream| stream.restart_count() > 0);
        if has_restarts || !self.messages.is_empty() { REMEMBERED_FORMAT } else { FORMAT }
    }
}

impl Role {
    pub fn is_delete(self) -> bool {
        self >= Self::Delete
    }

    pub fn expires(self) -> bool {
        !matches!(self, Self::Opening | Self::Closing)
    }

    pub fn unless_expired(rows: &RecordBatch, row: usize, expiry: i64) -> Option<Self> {
        let name = rows.column_by_name(ROLE)?.as_string_opt::<i32>()?.value(row);
        let since = number_at(rows, SINCE, row)?;
        ROLES
            .iter()
            .find(|(role, known)| *known == name && (!role.expires() || since > expiry))
            .map(|&(role, _)| role)
    }
}

pub fn number_at(rows: &RecordBatch, column: &str, row: usize) -> Option<i64> {
    Some(rows.column_by_name(column)?.as_primitive_opt::<Int64Type>()?.value(row))
}

/// Returns the names, relative to `_alluvium/`, of listing `number` and its files. Those of earlier
/// versions stay until cleanup, so that a restore can use them.
pub fn names_in_use(table: &Table, number: i64) -> Result<Vec<String>> {
    let name = format!("{FOLDER}/{number}.json");
    let listing: Listing = table.read_document(&name)?.unwrap_or_default();
    let files = listing
        .files
        .iter()
        .chain(&listing.messages)
        .filter_map(|listed| listed.file.path.strip_prefix("_alluvium/"));
    Ok(files.map(str::to_owned).chain([name]).collect())
}

pub fn has_files(table: &Table) -> Result<bool> {
    let Some(number) = table.position(POINTER)? else { return Ok(false) };
    let listing: Listing = table.read_numbered(FOLDER, number)?;
    Ok(!listing.files.is_empty() || !listing.messages.is_empty())
}

/// A list of columns as it is stored: by their physical names, so that it outlasts a rename.
pub fn stored_list(shape: &Shape, names: &[String]) -> Option<String> {
    let stored = |name: &String| {
        find_field(&shape.stored, name).map_or(name.clone(), |it| physical_name(it.1))
    };
    serde_json::to_string(&names.iter().map(stored).collect::<Vec<_>>()).ok()
}

fn names_in(shape: &Shape, list: &str) -> Option<Vec<String>> {
    let present =
        |name: String| by_physical_name(&shape.stored, &name).map_or(name, |it| it.name().clone());
    Some(serde_json::from_str::<Vec<String>>(list).ok()?.into_iter().map(present).collect())
}

impl Remembered {
    pub fn load(table: &Table, keep_for: Duration) -> Result<Self> {
        let number = table.position(POINTER)?;
        let mut listing: Listing = number
            .map(|number| table.read_numbered(FOLDER, number))
            .transpose()?
            .unwrap_or_default();
        let expiry = chrono::Utc::now().timestamp_millis()
            - i64::try_from(keep_for.as_millis()).unwrap_or(i64::MAX);
        let mut has_changed = false;
        for files in [&mut listing.files, &mut listing.messages] {
            let is_expired =
                |listed: &mut Listed| listed.newest.is_some_and(|newest| newest <= expiry);
            has_changed |= files.extract_if(.., is_expired).count() > 0;
        }
        Ok(Self { number, has_changed, listing, expiry })
    }

    pub fn files(&self, table: &Table) -> Vec<StoredFile> {
        self.listing.files.iter().map(|listed| table.stored(listed.file.clone())).collect()
    }

    pub fn with_own_columns(columns: &Fields) -> Fields {
        let own = [
            (ROLE, DataType::Utf8),
            (SINCE, DataType::Int64),
            (UNAVAILABLE, DataType::Utf8),
            (PRESENT, DataType::Utf8),
        ];
        columns
            .iter()
            .cloned()
            .chain(own.map(|(name, data_type)| Field::new(name, data_type, true).into()))
            .collect()
    }

    pub fn unavailable_in<'a>(
        shape: &'a Shape,
        rows: &'a RecordBatch,
    ) -> impl Iterator<Item = Vec<String>> {
        let lists = rows
            .column_by_name(UNAVAILABLE)
            .and_then(|lists| lists.as_string_opt::<i32>())
            .into_iter()
            .flatten();
        lists.map(|list| list.and_then(|list| names_in(shape, list)).unwrap_or_default())
    }

    /// The columns that each remembered patch sets. Patches with the same ones share their list.
    pub fn present_in(
        shape: &Shape,
        rows: &RecordBatch,
        forms: &mut AHashMap<String, Present>,
    ) -> Vec<Option<Present>> {
        let lists = rows.column_by_name(PRESENT).and_then(|lists| lists.as_string_opt::<i32>());
        let present = |list: Option<&str>| {
            if !forms.contains_key(list?) {
                forms.insert(list?.to_owned(), names_in(shape, list?)?.into());
            }
            forms.get(list?).cloned()
        };
        lists.into_iter().flatten().map(present).collect()
    }

    /// Returns the truncations as table rows. There are none for a source without an envelope,
    /// which has no log positions to say what they cover.
    pub fn truncations(&self, shape: &Shape) -> Result<RecordBatch> {
        let all = &self.listing.truncations
            [..if shape.has_envelope { self.listing.truncations.len() } else { 0 }];
        let sequences = StringArray::from_iter_values(all.iter().map(|(sequence, _)| sequence));
        let times: TimestampMicrosecondArray = all.iter().map(|&(_, time)| time).collect();
        let columns: [(_, ArrayRef); 2] =
            [(SEQUENCE, Arc::new(sequences)), (CHANGED_AT, Arc::new(times.with_timezone("UTC")))];
        Ok(conform(&rows_of(columns, all.len())?, &shape.columns, Conversion::SameKind)?.rows)
    }
}
