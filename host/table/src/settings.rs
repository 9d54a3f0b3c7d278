//! The keys under `table` and `rejects`.

use std::collections::BTreeMap;
use std::num::NonZeroUsize;
use std::path::PathBuf;
use std::time::Duration;

use alluvium_model::change::SEQUENCE;
use alluvium_model::error::Result;
use alluvium_model::schema::{Mode, lists_path};
use alluvium_model::{editor, units};
use alluvium_store::glue::GlueSettings;
use schemars::JsonSchema;
use serde::Deserialize;

use crate::Compression;
use crate::properties::{ENABLE_VECTORS, ICEBERG};

#[derive(Clone, Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields, default)]
#[schemars(transform = editor::without_defaults)]
#[schemars(extend("required" = ["path"]))]
#[serde(rename = "Table")]
pub struct TableSettings {
    /// The table's folder or URL. The first commit creates it.
    pub path: PathBuf,
    /// How rows are written. The default is `append`.
    pub mode: Mode,
    /// The columns that identify a row. The default is the key that the change events name.
    #[serde(deserialize_with = "units::one_or_many")]
    #[schemars(with = "editor::Names")]
    pub keys: Vec<String>,
    /// The columns that decide which of two changes to a key is newer. The default is the order of
    /// the change events, or else of the source.
    #[serde(deserialize_with = "units::one_or_many")]
    #[schemars(with = "editor::Names")]
    pub order_by: Vec<String>,
    /// A SQL condition that makes a record a delete.
    pub delete_when: Option<String>,
    /// For `upsert` and `scd2`: each file, each folder that has `_SUCCESS`, or each result of a
    /// query is a whole snapshot, and the keys that it lacks are deleted.
    pub delete_missing: bool,
    /// With `delete_missing`, the most rows that one snapshot may delete: a share such as 10%, or a
    /// count. The default is 50%.
    #[schemars(with = "Option<editor::Scalar>")]
    pub max_deleted: Option<MaxDeleted>,
    /// Which columns a record changes in the row of its key: `all` (the default), or only those
    /// that are `present` in it.
    pub update: Update,
    /// The column whose value says which table a row goes to. `path` has its name in braces.
    pub route_by: Option<String>,
    /// With `route_by`, the most tables that the dataset may make. The default is 100.
    pub max_tables: Option<NonZeroUsize>,
    /// How long a deleted key is protected against older changes that arrive late. The default is
    /// 7d.
    #[serde(deserialize_with = "units::duration")]
    #[schemars(with = "String")]
    pub remember_deletes: Duration,
    /// For `scd2`, the columns whose changes start a new version. The default is all.
    #[serde(deserialize_with = "units::one_or_many")]
    #[schemars(with = "editor::Names")]
    pub track: Vec<String>,
    /// The path of a second table, to which every change is appended.
    pub changelog: Option<PathBuf>,
    /// The columns by which the table is partitioned.
    pub partition_by: Vec<String>,
    /// The columns by which compaction sorts new files, so that filters on them skip files. They can
    /// be changed at any time. This turns `compact` on.
    #[serde(deserialize_with = "units::one_or_many")]
    #[schemars(with = "editor::Names")]
    pub cluster_by: Vec<String>,
    /// The most memory in which a following dataset keeps the table's keys, so that it need not read
    /// them for each commit. The default is 512MiB.
    #[serde(deserialize_with = "units::size")]
    #[schemars(with = "editor::Size")]
    pub key_cache: usize,
    /// How new data files are compressed. The default is the codec that the table has, or else
    /// `zstd`.
    pub compression: Option<Compression>,
    /// Whether Iceberg metadata is kept over the table's files. `false` deletes it. The default is
    /// what the table has, or else `false`.
    pub iceberg: Option<bool>,
    /// Delta table properties, which the next run sets.
    #[schemars(with = "BTreeMap<String, editor::Scalar>")]
    pub properties: BTreeMap<String, String>,
    /// Turns on scheduled compaction of small files.
    pub compact: Option<Compact>,
    /// Turns on scheduled deletion of the data files that no recent version needs.
    pub vacuum: Option<Vacuum>,
    /// The entry in the AWS Glue catalog that is kept in step with the table.
    pub glue: Option<GlueSettings>,
}

#[derive(Clone, Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields, default)]
#[schemars(transform = editor::without_defaults)]
#[serde(rename = "Rejects")]
pub struct RejectsSettings {
    /// The path of the rejects table. The default is the table's path plus `_rejects`.
    pub path: PathBuf,
    /// Whether each rejected record is stored, which `rejects retry` needs. If not, reasons and
    /// messages show no values either.
    pub keep_payload: bool,
    /// How long a reject is kept, such as 30d. The default is until it is retried.
    #[serde(deserialize_with = "units::some_duration")]
    #[schemars(with = "Option<String>")]
    pub retain: Option<Duration>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Update {
    #[default]
    All,
    Present,
}

#[derive(Clone, Copy, Debug, Deserialize)]
#[serde(try_from = "serde_json::Value")]
pub enum MaxDeleted {
    Percent(f64),
    Rows(u64),
}

impl MaxDeleted {
    pub(crate) fn allows(self, deleted: u64, rows: u64) -> bool {
        match self {
            Self::Percent(percent) => deleted as f64 * 100.0 <= rows as f64 * percent,
            Self::Rows(most) => deleted <= most,
        }
    }
}

impl Default for MaxDeleted {
    fn default() -> Self {
        Self::Percent(50.0)
    }
}

impl TryFrom<serde_json::Value> for MaxDeleted {
    type Error = String;

    fn try_from(value: serde_json::Value) -> Result<Self, String> {
        let text = value.as_str().map_or_else(|| value.to_string(), str::to_owned);
        let percent = text.strip_suffix('%').and_then(|number| number.trim().parse().ok());
        let percent = percent.filter(|percent| (0.0..=100.0).contains(percent)).map(Self::Percent);
        percent.or(text.parse().ok().map(Self::Rows)).ok_or_else(|| {
            format!("`{text}` is neither a share such as 10%, nor a count of rows such as 1000")
        })
    }
}

impl std::fmt::Display for MaxDeleted {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self {
            Self::Percent(percent) => write!(f, "{percent}%"),
            Self::Rows(rows) => write!(f, "{rows}"),
        }
    }
}

impl Default for TableSettings {
    fn default() -> Self {
        Self {
            path: PathBuf::new(),
            mode: Mode::default(),
            keys: Vec::new(),
            order_by: Vec::new(),
            delete_when: None,
            delete_missing: false,
            max_deleted: None,
            update: Update::default(),
            route_by: None,
            max_tables: None,
            // This matches Kafka's default retention.
            remember_deletes: Duration::from_hours(7 * 24),
            track: Vec::new(),
            changelog: None,
            partition_by: Vec::new(),
            cluster_by: Vec::new(),
            key_cache: 512 << 20,
            compression: None,
            iceberg: None,
            properties: BTreeMap::new(),
            compact: None,
            vacuum: None,
            glue: None,
        }
    }
}

impl Default for RejectsSettings {
    fn default() -> Self {
        Self { path: PathBuf::new(), keep_payload: true, retain: None }
    }
}

#[derive(Clone, Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields, default)]
#[schemars(transform = editor::without_defaults)]
pub struct Compact {
    /// The time between two compactions. The default is 1h.
    #[serde(deserialize_with = "units::duration")]
    #[schemars(with = "String")]
    pub every: Duration,
    /// The columns by which rows are sorted, so that filters on them skip files.
    #[serde(deserialize_with = "units::one_or_many")]
    #[schemars(with = "editor::Names")]
    pub zorder: Vec<String>,
    /// The size that compacted files should have. The default is 128MiB.
    #[serde(deserialize_with = "units::size")]
    #[schemars(with = "editor::Size")]
    pub target_size: usize,
}

#[derive(Clone, Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields, default)]
#[schemars(transform = editor::without_defaults)]
pub struct Vacuum {
    /// The time between two vacuums. The default is 24h.
    #[serde(deserialize_with = "units::duration")]
    #[schemars(with = "String")]
    pub every: Duration,
    /// How long old versions stay readable. The default is the table's
    /// `delta.deletedFileRetentionDuration`, or else 7d.
    #[serde(deserialize_with = "units::some_duration")]
    #[schemars(with = "Option<String>")]
    pub retain: Option<Duration>,
}

impl TableSettings {
    /// The columns that decide which of two changes is newer. If there are none, the change that is
    /// read last wins.
    pub fn ordering_columns(&self, has_envelope: bool) -> Vec<String> {
        let mut columns = self.order_by.clone();
        if has_envelope && !lists_path(&columns, SEQUENCE) {
            columns.push(SEQUENCE.into());
        }
        columns
    }

    /// Whether the source gives whole snapshots, each of which is applied in one commit.
    pub fn takes_snapshots(&self) -> bool {
        self.delete_missing || self.mode == Mode::Replace
    }

    /// Makes `compression` a table property, which maintenance and other engines go by too.
    pub fn set_codec(&mut self) -> Result<(), String> {
        let (Some(codec), key) = (self.compression, Compression::PROPERTY) else { return Ok(()) };
        match self.properties.insert(key.into(), codec.name().into()) {
            Some(other) if Compression::named(&other) != Some(codec) => {
                Err(format!("`table.compression` and the table property `{key}` differ. Keep one"))
            }
            _ => Ok(()),
        }
    }

    /// Makes `iceberg` a table property, so that maintenance keeps the metadata too.
    pub fn set_iceberg(&mut self) -> Result<(), String> {
        let Some(is_on) = self.iceberg else { return Ok(()) };
        self.properties.insert(ICEBERG.into(), is_on.to_string());
        match is_on && self.properties.get(ENABLE_VECTORS).is_some_and(|is| is == "true") {
            true => Err(format!(
                "`table.iceberg` cannot show deletion vectors. Leave out it or `{ENABLE_VECTORS}`"
            )),
            false => Ok(()),
        }
    }

    pub fn check_upkeep(&self) -> Result<(), String> {
        let intervals = [
            ("compact", self.compact.as_ref().map(|compact| compact.every)),
            ("vacuum", self.vacuum.as_ref().map(|vacuum| vacuum.every)),
        ];
        if let Some((key, _)) =
            intervals.iter().find(|(_, every)| every.is_some_and(|every| every.is_zero()))
        {
            return Err(format!("`table.{key}.every` is a time above zero, such as 1h"));
        }
        let zorder = self.compact.as_ref().map_or(&[][..], |compact| &compact.zorder);
        if !zorder.is_empty() && !self.cluster_by.is_empty() {
            return Err(
                "`table.cluster_by` and `table.compact.zorder` both set the order. Keep one".into(),
            );
        }
        for (key, names) in [("compact.zorder", zorder), ("cluster_by", &self.cluster_by)] {
            if let Some(name) = names.iter().find(|name| lists_path(&self.partition_by, name)) {
                return Err(format!(
                    "`{name}` partitions the table, so leave it out of `table.{key}`"
                ));
            }
        }
        Ok(())
    }

    /// The schedule of compaction, if there is one.
    pub fn compaction(&self) -> Option<Compact> {
        self.compact.clone().or_else(|| (!self.cluster_by.is_empty()).then(Compact::default))
    }
}

impl Default for Compact {
    fn default() -> Self {
        Self { every: Duration::from_hours(1), zorder: Vec::new(), target_size: TARGET_BYTES }
    }
}

impl Default for Vacuum {
    fn default() -> Self {
        Self { every: Duration::from_hours(24), retain: None }
    }
}

pub const TARGET_BYTES: usize = crate::writer::FILE_BYTES;
