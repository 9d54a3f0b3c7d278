//! The keys under `source` that say how records are decoded.

use std::num::NonZeroU64;

use alluvium_model::record::Quoting;
use alluvium_model::schema::DeclaredType;
use alluvium_model::{editor, units};
use arrow::datatypes::Fields;
use encoding_rs::Encoding;
use indexmap::IndexMap;
use schemars::JsonSchema;
use serde::de::{Error, SeqAccess, Visitor};
use serde::{Deserialize, Deserializer};

use crate::lines::Pattern;

/// What a [`Decoder`](crate::Decoder) is made from.
#[derive(Clone, Default)]
pub struct DecodeSettings {
    pub envelope: Envelope,
    /// The text that Debezium sends in place of an unchanged large value.
    pub unavailable_value: String,
    pub csv: Csv,
    pub json: Json,
    /// Set if the records are lines of text.
    pub text: Option<Lines>,
    pub folders: FolderColumns,
    pub types: IndexMap<String, DeclaredType>,
    pub metadata: Vec<Metadata>,
    pub limits: SourceLimits,
    /// Set if the records change a keyed table.
    pub keyed: Option<Keyed>,
    /// Whether Kafka Connect's `schema` and `payload` stay columns, because the config uses them.
    pub keeps_wrapper: bool,
}

/// What decoding needs to know of a keyed table.
#[derive(Clone, Default)]
pub struct Keyed {
    /// The key columns that the config names.
    pub keys: Vec<String>,
    /// Whether `__deleted` makes a record a delete.
    pub reads_deleted_flag: bool,
    /// Whether a Kafka message without a value deletes its key.
    pub tombstones_delete: bool,
}

/// The settings for unpacking a text file and splitting it into records.
#[derive(Clone, Copy)]
pub struct TextSettings<'a> {
    pub csv: &'a Csv,
    pub json: &'a Json,
    pub limits: &'a SourceLimits,
    /// The columns that the dataset has read so far, or declares.
    pub known: &'a Fields,
}

/// Which folders named `key=value` give a column.
#[derive(Clone, Copy, Default, PartialEq)]
pub enum FolderColumns {
    #[default]
    None,
    /// Those whose column the dataset has already, unless it has none at all.
    Known,
    All,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Envelope {
    #[default]
    None,
    Debezium,
    Datastream,
}

#[derive(Clone, Copy, Debug, PartialEq, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Format {
    Json,
    Csv,
    Parquet,
    Avro,
    Protobuf,
    Arrow,
    Xlsx,
    Xls,
    Ods,
    Text,
    Binary,
    Raw,
}

#[derive(Clone, Debug, Default, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields, default)]
#[schemars(transform = editor::without_defaults)]
pub struct Json {
    /// The dotted path of the array that holds the records of a file or a message, such as `data`.
    pub records: Option<String>,
}

#[derive(Clone, Debug, Default, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields, default)]
#[schemars(transform = editor::without_defaults)]
pub struct Xlsx {
    /// The name of the sheet to read. The default is the first visible one.
    pub sheet: Option<String>,
}

#[derive(Clone, Debug, Default, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields, default)]
#[schemars(transform = editor::without_defaults)]
pub struct Lines {
    /// A regular expression whose named groups are the columns, or one of `common`, `combined`,
    /// `vhost_combined` and `nginx`. Without it, the only column is `line`.
    #[schemars(with = "Option<String>")]
    pub pattern: Option<Pattern>,
}

#[derive(Clone, Copy, Debug, PartialEq, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum QuotedEmpty {
    Text,
    Null,
}

#[derive(Clone, Debug, Default, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields, default)]
#[schemars(transform = editor::without_defaults)]
pub struct Csv {
    /// The character between fields, or `tab`.
    #[serde(deserialize_with = "delimiter")]
    #[schemars(with = "String")]
    pub delimiter: Option<u8>,
    /// Whether the first line names the columns.
    pub header: Option<bool>,
    /// The character around a field, or `none`.
    #[serde(deserialize_with = "character_or_none")]
    #[schemars(with = "String")]
    pub quote: Option<Option<u8>>,
    /// The character before a quote inside a quoted field, such as a backslash, or `none` if such
    /// quotes are only ever doubled.
    #[serde(deserialize_with = "character_or_none")]
    #[schemars(with = "String")]
    pub escape: Option<Option<u8>>,
    /// Whether `""` in a column of text is empty `text` or `null`.
    #[serde(deserialize_with = "quoted_empty")]
    #[schemars(with = "Option<QuotedEmpty>")]
    pub quoted_empty: Option<QuotedEmpty>,
    /// Values that mean null even in a text column, such as `NA`.
    #[schemars(with = "Vec<editor::Scalar>")]
    pub nulls: Vec<String>,
    /// The encoding of CSV and JSON files, such as `windows-1252`.
    #[serde(deserialize_with = "encoding")]
    #[schemars(with = "String")]
    pub encoding: Option<&'static encoding_rs::Encoding>,
    /// The format of dates in strftime's notation, such as `%d/%m/%Y`.
    #[serde(deserialize_with = "date_format")]
    #[schemars(with = "String")]
    pub date_format: Option<String>,
    /// The decimal mark, which is `.` or `,`.
    #[serde(deserialize_with = "decimal_mark")]
    #[schemars(with = "String")]
    pub decimal: Option<char>,
    /// How many lines come before the header.
    pub skip_rows: Option<usize>,
    /// How many lines at the end of a file are not rows. Blank lines do not count.
    pub skip_footer: usize,
}

#[derive(Clone, Copy, Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields, default)]
#[schemars(transform = editor::without_defaults)]
pub struct SourceLimits {
    /// The largest size of one record. The default is 64MiB.
    #[serde(deserialize_with = "units::size")]
    #[schemars(with = "editor::Size")]
    pub record: usize,
    /// How deeply lists and objects may be nested. The default is 32.
    pub depth: usize,
    /// The most columns that records may have. The default is 2000 for JSON, and 20000 for other
    /// formats.
    columns: Option<usize>,
    /// How many times its own size a compressed file may unpack to. The default is 500.
    pub expansion: NonZeroU64,
}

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

impl Format {
    pub fn is_spreadsheet(self) -> bool {
        matches!(self, Self::Xlsx | Self::Xls | Self::Ods)
    }

    /// Whether its files give typed rows, and are not split into records.
    pub fn is_typed(self) -> bool {
        matches!(self, Self::Parquet | Self::Avro | Self::Arrow | Self::Binary)
    }
}

impl Csv {
    pub(crate) fn has_header(&self) -> bool {
        self.header != Some(false)
    }

    /// `detected`, with what is set here in its place.
    pub(crate) fn quoting(&self, detected: Quoting) -> Quoting {
        let quote = self.quote.unwrap_or(detected.quote);
        let escape = self.escape.unwrap_or(detected.escape).filter(|&it| Some(it) != quote);
        Quoting { quote, escape }
    }

    /// The settings for records that were written as CSV here, and not by the file's writer.
    pub(crate) fn without_syntax(&self) -> Self {
        Self { delimiter: None, quote: None, escape: None, quoted_empty: None, ..self.clone() }
    }

    /// The settings for a spreadsheet's rows, whose numbers always have a decimal point.
    pub(crate) fn for_sheet(&self) -> Self {
        Self {
            delimiter: Some(b','),
            quote: Some(Some(b'"')),
            escape: Some(None),
            decimal: None,
            ..self.without_syntax()
        }
    }
}

impl Default for SourceLimits {
    fn default() -> Self {
        // Repetitive logs compress about 100 to 1, and gzip's maximum is about 1000 to 1.
        const EXPANSION: NonZeroU64 = NonZeroU64::new(500).unwrap();
        Self { record: 64 << 20, depth: 32, columns: None, expansion: EXPANSION }
    }
}

impl SourceLimits {
    /// How many bytes a compressed file of this size may unpack to.
    pub fn unpacked_bytes(&self, size: u64) -> u64 {
        const FREE_BYTES: u64 = 64 << 20;
        size.saturating_mul(self.expansion.get()).max(FREE_BYTES)
    }

    /// The column limit for input with a header or schema. The default is more than a spreadsheet
    /// can have.
    pub fn columns_with_header(&self) -> usize {
        self.columns.unwrap_or(20_000)
    }

    /// The column limit for JSON. Its default is lower, because each new key costs a null in every
    /// other record.
    pub fn columns_in_json(&self) -> usize {
        self.columns.unwrap_or(2_000)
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

#[derive(JsonSchema)]
#[serde(untagged)]
pub enum WantedMetadata {
    All(bool),
    Some(Vec<Metadata>),
}

fn delimiter<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Option<u8>, D::Error> {
    match String::deserialize(deserializer)?.as_bytes() {
        br"\t" | b"tab" => Ok(Some(b'\t')),
        &[byte] if !matches!(byte, b'"' | b'\n' | b'\r') => Ok(Some(byte)),
        _ => {
            Err(D::Error::custom("the delimiter is one ASCII character, not a quote or a line end"))
        }
    }
}

fn character_or_none<'de, D: Deserializer<'de>>(
    deserializer: D,
) -> Result<Option<Option<u8>>, D::Error> {
    match String::deserialize(deserializer)?.as_bytes() {
        b"none" | b"" => Ok(Some(None)),
        &[byte] if byte.is_ascii_punctuation() => Ok(Some(Some(byte))),
        _ => Err(D::Error::custom("this is one ASCII punctuation mark, or `none`")),
    }
}

/// YAML reads a bare `null` as no value, and the user means the word.
fn quoted_empty<'de, D: Deserializer<'de>>(
    deserializer: D,
) -> Result<Option<QuotedEmpty>, D::Error> {
    Ok(Option::deserialize(deserializer)?.or(Some(QuotedEmpty::Null)))
}

/// Reads `true`, `false` or a list of columns.
pub fn deserialize_metadata<'de, D: Deserializer<'de>>(
    deserializer: D,
) -> Result<Vec<Metadata>, D::Error> {
    struct AllOrSome;

    impl<'de> Visitor<'de> for AllOrSome {
        type Value = Vec<Metadata>;

        fn expecting(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
            f.write_str("true, false or a list of metadata columns")
        }

        fn visit_bool<E: Error>(self, all: bool) -> Result<Self::Value, E> {
            Ok(if all { Metadata::ALL.to_vec() } else { Vec::new() })
        }

        fn visit_seq<A: SeqAccess<'de>>(self, names: A) -> Result<Self::Value, A::Error> {
            Vec::deserialize(serde::de::value::SeqAccessDeserializer::new(names))
        }
    }

    deserializer.deserialize_any(AllOrSome)
}

fn encoding<'de, D: Deserializer<'de>>(
    deserializer: D,
) -> Result<Option<&'static Encoding>, D::Error> {
    let label = String::deserialize(deserializer)?;
    let alias = match label.to_ascii_lowercase().replace('_', "-").as_str() {
        "latin-1" => "latin1",
        "utf-8-sig" => "utf-8",
        "cp932" => "shift_jis",
        "cp936" => "gbk",
        "cp949" => "euc-kr",
        "cp950" => "big5",
        _ => &label,
    };
    let unknown = || {
        D::Error::custom(format!(
            "`{label}` is not an encoding, such as utf-8, utf-16le, windows-1252 or shift_jis"
        ))
    };
    Encoding::for_label_no_replacement(alias.as_bytes()).map(Some).ok_or_else(unknown)
}

fn date_format<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Option<String>, D::Error> {
    let format = String::deserialize(deserializer)?;
    match chrono::format::StrftimeItems::new(&format).parse() {
        Ok(_) if format.contains('%') => Ok(Some(format)),
        _ => Err(D::Error::custom(format!(
            "`{format}` is not a date format in strftime's notation, such as \"%d/%m/%Y\""
        ))),
    }
}

fn decimal_mark<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Option<char>, D::Error> {
    match char::deserialize(deserializer) {
        Ok(mark @ ('.' | ',')) => Ok(Some(mark)),
        _ => Err(D::Error::custom("the decimal mark is \".\" or \",\"")),
    }
}
