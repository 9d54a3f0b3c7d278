//! The keys of a dataset in alluvium.yaml, with their defaults. docs/config.md describes them.

use std::collections::BTreeMap;
use std::num::{NonZeroU64, NonZeroUsize};
use std::path::PathBuf;
use std::time::Duration;

use arrow::datatypes::DataType;
use indexmap::IndexMap;
use serde::{Deserialize, Serialize};

use super::units;

#[derive(Clone, Debug, Default, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Dataset {
    #[serde(skip)]
    pub name: String,
    /// The folder that relative paths started at.
    #[serde(skip)]
    pub base: PathBuf,
    pub source: Source,
    #[serde(default)]
    pub plugins: Vec<Plugin>,
    #[serde(default)]
    pub derive: IndexMap<String, String>,
    #[serde(default)]
    pub schema: SchemaPolicy,
    pub table: Table,
    #[serde(default)]
    pub rejects: Rejects,
    #[serde(default)]
    pub batch: Batching,
}

#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub struct Source {
    /// Exactly one of these two is set.
    pub files: Option<PathBuf>,
    pub kafka: Option<super::Kafka>,
    pub format: Option<Format>,
    pub csv: Csv,
    pub types: IndexMap<String, DeclaredType>,
    pub json_schema: Option<PathBuf>,
    #[serde(deserialize_with = "units::metadata")]
    pub metadata: Vec<Metadata>,
    pub on_change: OnChange,
    pub limits: SourceLimits,
    /// How long a file must stay as it is before `--follow` reads it.
    #[serde(deserialize_with = "units::duration")]
    pub settle: Duration,
}

#[derive(Clone, Copy, Debug, PartialEq, Deserialize, clap::ValueEnum)]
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

#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub struct Csv {
    #[serde(deserialize_with = "units::delimiter")]
    pub delimiter: Option<u8>,
    pub header: bool,
    pub nulls: Vec<String>,
    /// For JSON too.
    #[serde(deserialize_with = "units::encoding")]
    pub encoding: Option<&'static encoding_rs::Encoding>,
    #[serde(deserialize_with = "units::date_format")]
    pub date_format: Option<String>,
    #[serde(deserialize_with = "units::decimal_mark")]
    pub decimal: Option<char>,
    pub skip_rows: Option<usize>,
}

#[derive(Clone, Copy, Debug, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub struct SourceLimits {
    #[serde(deserialize_with = "units::size")]
    pub record: usize,
    pub depth: usize,
    columns: Option<usize>,
    /// How many times its size a compressed file may unpack to.
    pub expansion: NonZeroU64,
}

#[derive(Clone, Debug, Deserialize)]
#[serde(try_from = "String")]
pub struct DeclaredType(pub DataType);

#[derive(Clone, Copy, Debug, PartialEq, Deserialize)]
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

#[derive(Clone, Copy, Debug, Default, PartialEq, Deserialize, clap::ValueEnum)]
#[serde(rename_all = "snake_case")]
pub enum OnChange {
    #[default]
    Warn,
    Reread,
}

#[derive(Clone, Debug, Default, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Plugin {
    #[serde(rename = "use")]
    pub path: PathBuf,
    pub sha256: Option<String>,
    pub config: Option<serde_json::Value>,
    pub columns: Option<Vec<String>>,
    #[serde(default)]
    pub limits: Limits,
    /// The name that the plugin asks for, and the path.
    #[serde(default)]
    pub files: IndexMap<String, PathBuf>,
    #[serde(default)]
    pub on_error: OnError,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum OnError {
    #[default]
    Block,
    Reject,
}

#[derive(Clone, Copy, Debug, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub struct Limits {
    #[serde(deserialize_with = "units::size")]
    pub memory: usize,
    #[serde(deserialize_with = "units::duration")]
    pub timeout: Duration,
    #[serde(deserialize_with = "units::size")]
    pub output: usize,
}

#[derive(Clone, Copy, Debug, Default, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub struct SchemaPolicy {
    pub evolution: Evolution,
    pub on_break: OnBreak,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Evolution {
    #[default]
    Additive,
    Frozen,
    Rewrite,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum OnBreak {
    #[default]
    Block,
    Reject,
}

#[derive(Clone, Debug, Default, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Table {
    pub path: PathBuf,
    #[serde(default)]
    pub mode: Mode,
    #[serde(default)]
    pub keys: Vec<String>,
    #[serde(default)]
    pub partition_by: Vec<String>,
    #[serde(default)]
    pub properties: BTreeMap<String, String>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Mode {
    #[default]
    Append,
    Upsert,
    Scd2,
    Replace,
}

#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub struct Rejects {
    pub path: PathBuf,
    pub keep_payload: bool,
}

#[derive(Clone, Copy, Debug, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub struct Batching {
    pub max_rows: NonZeroUsize,
    #[serde(deserialize_with = "units::size")]
    pub max_bytes: usize,
    #[serde(deserialize_with = "units::duration")]
    pub interval: Duration,
    pub retries: u32,
}

impl Default for Source {
    fn default() -> Self {
        Self {
            files: None,
            kafka: None,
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
