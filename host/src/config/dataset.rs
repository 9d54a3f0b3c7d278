//! The keys of a dataset in alluvium.yaml, with their defaults. docs/config.md describes them.

use std::collections::BTreeMap;
use std::num::{NonZeroU64, NonZeroUsize};
use std::path::PathBuf;
use std::time::Duration;

use arrow::datatypes::DataType;
use indexmap::IndexMap;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{editor, units};

#[derive(Clone, Debug, Default, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
#[schemars(transform = editor::without_defaults)]
pub struct Dataset {
    #[serde(skip)]
    pub name: String,
    /// The folder that relative paths started at.
    #[serde(skip)]
    pub base: PathBuf,
    /// Where records come from: exactly one of `files`, `kafka`, `delta` and `sql`.
    pub source: Source,
    /// The chain, in order.
    #[serde(default)]
    pub plugins: Vec<Plugin>,
    /// Columns from SQL expressions, computed after the chain.
    #[serde(default)]
    #[schemars(with = "IndexMap<String, editor::Scalar>")]
    pub derive: IndexMap<String, String>,
    /// Rules that each row must meet.
    #[serde(default)]
    pub expect: Vec<Expectation>,
    /// What the gate does about a change.
    #[serde(default)]
    pub schema: SchemaPolicy,
    pub table: Table,
    #[serde(default)]
    pub rejects: Rejects,
    /// When a commit is made.
    #[serde(default)]
    pub batch: Batching,
    /// For a dataset that `{table}` made: the name in the config, and the folder's.
    #[serde(skip)]
    pub member_of: Option<(String, String)>,
    #[serde(skip)]
    pub backfill: Option<Backfill>,
    /// It came by API, so it reaches only what the server allows.
    #[serde(skip)]
    pub is_confined: bool,
}

/// What `alluvium backfill` adds to a dataset.
#[derive(Clone, Debug)]
pub struct Backfill {
    /// In microseconds since 1970.
    pub times: std::ops::Range<i64>,
    /// Goes before the ids of its positions, to keep them apart from the live ones.
    pub scope: String,
    /// The table's columns are fixed, and others are left out.
    pub is_pinned: bool,
    /// It writes to the dataset's own table.
    pub is_live: bool,
}

#[derive(Clone, Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
#[schemars(transform = editor::without_defaults)]
pub struct Expectation {
    pub name: String,
    /// A SQL condition.
    pub check: String,
    #[serde(default, rename = "else")]
    pub otherwise: Otherwise,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Otherwise {
    #[default]
    Reject,
    Warn,
    Block,
}

#[derive(Clone, Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields, default)]
#[schemars(transform = editor::without_defaults)]
pub struct Source {
    /// A file, folder, glob or URL. `{table}` makes a dataset for each folder.
    pub files: Option<PathBuf>,
    pub kafka: Option<super::Kafka>,
    /// A dataset or a table to follow.
    pub delta: Option<PathBuf>,
    /// A SELECT over datasets.
    pub sql: Option<String>,
    /// The tables that `delta` or `sql` reads.
    #[serde(skip)]
    pub inputs: Vec<Input>,
    /// The default is by extension, and json for Kafka.
    pub format: Option<Format>,
    /// For change data capture.
    pub envelope: Envelope,
    /// Debezium's `unavailable.value.placeholder`.
    pub unavailable_value: String,
    /// For the messages in a raw table. That of `kafka` is taken for it too.
    pub schema_registry: Option<super::RegistryUrl>,
    pub csv: Csv,
    /// Spark SQL type names by column. Other columns are inferred.
    pub types: IndexMap<String, DeclaredType>,
    /// A file that gives types and validates each record.
    pub json_schema: Option<PathBuf>,
    /// Columns that say where a record came from.
    #[serde(deserialize_with = "units::metadata")]
    #[schemars(with = "editor::WantedMetadata")]
    pub metadata: Vec<Metadata>,
    /// What to do about input that changed after it was read.
    pub on_change: OnChange,
    pub limits: SourceLimits,
    /// How long a file must stay as it is before `--follow` reads it.
    #[serde(deserialize_with = "units::duration")]
    #[schemars(with = "String")]
    pub settle: Duration,
}

#[derive(Clone, Debug)]
pub struct Input {
    /// As the SQL has it.
    pub name: String,
    pub path: PathBuf,
    /// A dataset of the config writes it, so it is no mistake if it is not there yet.
    pub is_ours: bool,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Envelope {
    #[default]
    None,
    Debezium,
    Datastream,
}

#[derive(Clone, Copy, Debug, PartialEq, Deserialize, JsonSchema, clap::ValueEnum)]
#[serde(rename_all = "snake_case")]
pub enum Format {
    Json,
    Csv,
    Parquet,
    Avro,
    Arrow,
    #[value(skip)]
    Raw,
}

#[derive(Clone, Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields, default)]
#[schemars(transform = editor::without_defaults)]
pub struct Csv {
    #[serde(deserialize_with = "units::delimiter")]
    #[schemars(with = "String")]
    pub delimiter: Option<u8>,
    pub header: bool,
    #[schemars(with = "Vec<editor::Scalar>")]
    pub nulls: Vec<String>,
    /// For JSON too.
    #[serde(deserialize_with = "units::encoding")]
    #[schemars(with = "String")]
    pub encoding: Option<&'static encoding_rs::Encoding>,
    #[serde(deserialize_with = "units::date_format")]
    #[schemars(with = "String")]
    pub date_format: Option<String>,
    #[serde(deserialize_with = "units::decimal_mark")]
    #[schemars(with = "String")]
    pub decimal: Option<char>,
    pub skip_rows: Option<usize>,
}

#[derive(Clone, Copy, Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields, default)]
#[schemars(transform = editor::without_defaults)]
pub struct SourceLimits {
    #[serde(deserialize_with = "units::size")]
    #[schemars(with = "editor::Size")]
    pub record: usize,
    pub depth: usize,
    columns: Option<usize>,
    /// How many times its size a compressed file may unpack to.
    pub expansion: NonZeroU64,
}

#[derive(Clone, Debug, Deserialize, JsonSchema)]
#[serde(try_from = "String")]
#[schemars(with = "String")]
pub struct DeclaredType(pub DataType);

#[derive(Clone, Copy, Debug, PartialEq, Deserialize, JsonSchema)]
pub enum Metadata {
    #[serde(rename = "_kafka_topic")]
    KafkaTopic,
    #[serde(rename = "_kafka_partition")]
    KafkaPartition,
    #[serde(rename = "_kafka_offset")]
    KafkaOffset,
    #[serde(rename = "_kafka_key")]
    KafkaKey,
    #[serde(rename = "_kafka_timestamp")]
    KafkaTimestamp,
    #[serde(rename = "_kafka_headers")]
    KafkaHeaders,
    #[serde(rename = "_source_file")]
    SourceFile,
    #[serde(rename = "_ingested_at")]
    IngestedAt,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Deserialize, JsonSchema, clap::ValueEnum)]
#[serde(rename_all = "snake_case")]
pub enum OnChange {
    #[default]
    Warn,
    Reread,
    #[value(skip)]
    Skip,
}

#[derive(Clone, Debug, Default, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
#[schemars(transform = editor::without_defaults)]
pub struct Plugin {
    /// A path, a URL, `builtin:NAME`, or `NAME@VERSION` from the registry.
    #[serde(rename = "use")]
    pub path: PathBuf,
    /// The digest that the plugin must have.
    pub sha256: Option<String>,
    /// Handed to the plugin.
    pub config: Option<serde_json::Value>,
    /// The only columns that it is sent.
    pub columns: Option<Vec<String>>,
    #[serde(default)]
    pub limits: Limits,
    /// The name that the plugin asks for, and the path.
    #[serde(default)]
    pub files: IndexMap<String, PathBuf>,
    #[serde(default)]
    pub on_error: OnError,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum OnError {
    #[default]
    Block,
    Reject,
}

#[derive(Clone, Copy, Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields, default)]
#[schemars(transform = editor::without_defaults)]
pub struct Limits {
    #[serde(deserialize_with = "units::size")]
    #[schemars(with = "editor::Size")]
    pub memory: usize,
    #[serde(deserialize_with = "units::duration")]
    #[schemars(with = "String")]
    pub timeout: Duration,
    #[serde(deserialize_with = "units::size")]
    #[schemars(with = "editor::Size")]
    pub output: usize,
}

#[derive(Clone, Copy, Debug, Default, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields, default)]
#[schemars(transform = editor::without_defaults)]
pub struct SchemaPolicy {
    pub evolution: Evolution,
    pub on_break: OnBreak,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Evolution {
    #[default]
    Additive,
    Frozen,
    Rewrite,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum OnBreak {
    #[default]
    Block,
    Reject,
}

#[derive(Clone, Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields, default)]
#[schemars(transform = editor::without_defaults)]
#[schemars(extend("required" = ["path"]))]
pub struct Table {
    /// A folder or a URL.
    pub path: PathBuf,
    pub mode: Mode,
    /// The columns that tell one row from another.
    #[serde(deserialize_with = "units::one_or_many")]
    #[schemars(with = "editor::Names")]
    pub keys: Vec<String>,
    /// The columns that tell the newer of two changes.
    #[serde(deserialize_with = "units::one_or_many")]
    #[schemars(with = "editor::Names")]
    pub order_by: Vec<String>,
    /// A SQL condition that makes a row a delete.
    pub delete_when: Option<String>,
    /// How long a late update cannot bring a row back, such as 7d.
    #[serde(deserialize_with = "units::duration")]
    #[schemars(with = "String")]
    pub remember_deletes: Duration,
    /// For scd2, the columns whose change opens a version.
    #[serde(deserialize_with = "units::one_or_many")]
    #[schemars(with = "editor::Names")]
    pub track: Vec<String>,
    /// A table that gets every change too.
    pub changelog: Option<PathBuf>,
    pub partition_by: Vec<String>,
    /// Delta table properties.
    #[schemars(with = "BTreeMap<String, editor::Scalar>")]
    pub properties: BTreeMap<String, String>,
    pub compact: Option<super::Compact>,
    pub vacuum: Option<super::Vacuum>,
    pub glue: Option<super::Glue>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Mode {
    #[default]
    Append,
    Upsert,
    Scd2,
    Replace,
}

#[derive(Clone, Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields, default)]
#[schemars(transform = editor::without_defaults)]
pub struct Rejects {
    /// The default is the table's, plus `_rejects`.
    pub path: PathBuf,
    pub keep_payload: bool,
}

#[derive(Clone, Copy, Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields, default)]
#[schemars(transform = editor::without_defaults)]
pub struct Batching {
    pub max_rows: NonZeroUsize,
    #[serde(deserialize_with = "units::size")]
    #[schemars(with = "editor::Size")]
    pub max_bytes: usize,
    /// The longest that a record waits for its commit, such as 10s.
    #[serde(deserialize_with = "units::duration")]
    #[schemars(with = "String")]
    pub interval: Duration,
    /// How often a run that ends tries again after a passing fault.
    pub retries: u32,
}

impl Default for Source {
    fn default() -> Self {
        Self {
            files: None,
            kafka: None,
            delta: None,
            sql: None,
            inputs: Vec::new(),
            envelope: Envelope::None,
            unavailable_value: "__debezium_unavailable_value".into(),
            schema_registry: None,
            json_schema: None,
            format: None,
            csv: Csv::default(),
            types: IndexMap::new(),
            metadata: Vec::new(),
            on_change: OnChange::default(),
            limits: SourceLimits::default(),
            settle: Duration::from_secs(2),
        }
    }
}

impl Source {
    /// Whether its records are Kafka messages, live or from a raw table.
    pub fn has_messages(&self) -> bool {
        self.kafka.is_some() || self.delta.is_some() && self.format.is_some()
    }

    pub fn has_envelope(&self) -> bool {
        self.envelope != Envelope::None
    }

    /// Whether it reads a table's rows, and with them its change data feed.
    pub fn has_change_feed(&self) -> bool {
        self.delta.is_some() && self.format.is_none() && !self.has_envelope()
    }
}

impl Default for Table {
    fn default() -> Self {
        Self {
            path: PathBuf::new(),
            mode: Mode::default(),
            keys: Vec::new(),
            order_by: Vec::new(),
            delete_when: None,
            // As long as Kafka keeps a record by default.
            remember_deletes: Duration::from_hours(7 * 24),
            track: Vec::new(),
            changelog: None,
            partition_by: Vec::new(),
            properties: BTreeMap::new(),
            compact: None,
            vacuum: None,
            glue: None,
        }
    }
}

impl Mode {
    pub fn is_keyed(self) -> bool {
        matches!(self, Self::Upsert | Self::Scd2)
    }
}

impl std::fmt::Display for Mode {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(&format!("{self:?}").to_lowercase())
    }
}

impl Default for Csv {
    fn default() -> Self {
        Self {
            delimiter: None,
            header: true,
            nulls: Vec::new(),
            encoding: None,
            date_format: None,
            decimal: None,
            skip_rows: None,
        }
    }
}

impl Default for SourceLimits {
    fn default() -> Self {
        // Repetitive logs pack to a hundredth. gzip can reach a thousandth.
        const EXPANSION: NonZeroU64 = NonZeroU64::new(500).unwrap();
        Self { record: 64 << 20, depth: 32, columns: None, expansion: EXPANSION }
    }
}

impl SourceLimits {
    /// More than a spreadsheet can have.
    pub fn columns_with_header(&self) -> usize {
        self.columns.unwrap_or(20_000)
    }

    /// Lower, because each new key costs a null in every other record.
    pub fn columns_in_json(&self) -> usize {
        self.columns.unwrap_or(2_000)
    }
}

impl Default for Limits {
    fn default() -> Self {
        Self { memory: 512 << 20, timeout: Duration::from_secs(30), output: 128 << 20 }
    }
}

impl Default for Rejects {
    fn default() -> Self {
        Self { path: PathBuf::new(), keep_payload: true }
    }
}

impl Default for Batching {
    fn default() -> Self {
        const MAX_ROWS: NonZeroUsize = NonZeroUsize::new(1_000_000).unwrap();
        Self {
            max_rows: MAX_ROWS,
            max_bytes: 256 << 20,
            interval: Duration::from_secs(10),
            retries: 3,
        }
    }
}

impl TryFrom<String> for DeclaredType {
    type Error = String;

    fn try_from(name: String) -> Result<Self, String> {
        let data_type = alluvium_values::parse_type(&name).map_err(|error| error.to_string())?;
        match crate::schema::without_untyped(&data_type) {
            Some(typed) if typed == data_type => Ok(Self(alluvium_values::relaxed(&data_type))),
            _ => Err(format!("`{name}` cannot be stored: Delta has no void and no empty struct")),
        }
    }
}

impl Metadata {
    pub const ALL: [Self; 8] = [
        Self::KafkaTopic,
        Self::KafkaPartition,
        Self::KafkaOffset,
        Self::KafkaKey,
        Self::KafkaTimestamp,
        Self::KafkaHeaders,
        Self::SourceFile,
        Self::IngestedAt,
    ];

    pub fn column(self) -> &'static str {
        match self {
            Self::KafkaTopic => "_kafka_topic",
            Self::KafkaPartition => "_kafka_partition",
            Self::KafkaOffset => "_kafka_offset",
            Self::KafkaKey => "_kafka_key",
            Self::KafkaTimestamp => "_kafka_timestamp",
            Self::KafkaHeaders => "_kafka_headers",
            Self::SourceFile => "_source_file",
            Self::IngestedAt => "_ingested_at",
        }
    }
}
