//! The keys under `source`, with their defaults.

mod kafka;
mod login;
mod protobuf;

use std::path::{Path, PathBuf};
use std::time::Duration;

use alluvium_decode::{
    Csv, DecodeSettings, Decoder, Envelope, FolderColumns, Format, Json, JsonSchemaCheck, Keyed,
    Lines, Metadata, SourceLimits, TextSettings, WantedMetadata, Xlsx, deserialize_metadata,
};
use alluvium_model::error::Result;
use alluvium_model::schema::DeclaredType;
use alluvium_model::{editor, units};
use alluvium_store::{location, paths};
use alluvium_values::MAX_DEPTH;
use arrow::datatypes::Fields;
use indexmap::IndexMap;
pub use kafka::{KafkaSettings, OnDataLoss, Start, TABLE_PLACEHOLDER, Topics};
pub(crate) use login::{OAuth, TokenLogin};
use protobuf::ProtobufSettings;
use schemars::JsonSchema;
use serde::Deserialize;

use crate::schema_registry::{RegistrySettings, SchemaRegistry};

#[derive(Clone, Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields, default)]
#[schemars(transform = editor::without_defaults)]
#[serde(rename = "Source")]
pub struct SourceSettings {
    /// The file, folder, glob or URL to read. `{table}` in it creates a dataset for each folder.
    pub files: Option<PathBuf>,
    /// The Kafka brokers and topics to read.
    pub kafka: Option<KafkaSettings>,
    /// The name of a dataset, or the path of a Delta table, to follow.
    pub delta: Option<PathBuf>,
    /// A SELECT over other datasets, whose result is the input.
    pub sql: Option<String>,
    /// The memory in which `sql` sorts, groups and joins before it spills to temporary files. The
    /// default is 256MiB for each thread.
    #[serde(deserialize_with = "units::some_size")]
    #[schemars(with = "Option<editor::Size>")]
    pub memory: Option<usize>,
    /// The tables that `delta` or `sql` reads.
    #[serde(skip)]
    pub inputs: Vec<Input>,
    /// The format of the records. The default is taken from each file's extension, and is `json`
    /// for Kafka.
    pub format: Option<Format>,
    /// The tool that wrote the records, if they are change events.
    pub envelope: Envelope,
    /// The text that Debezium sends for an unchanged large value (its
    /// `unavailable.value.placeholder`). The default is Debezium's.
    pub unavailable_value: String,
    /// What a Kafka message without a value does to a keyed table: `delete` its key, or `ignore`
    /// it. The default is `delete` for Debezium's events, and otherwise to ignore it with a
    /// warning.
    pub tombstones: Option<Tombstones>,
    /// What Debezium's snapshots hold: with `full` (the default), a new one deletes the rows that
    /// it lacks. Set `partial` if you take snapshots of only some of a table's rows.
    pub snapshots: Snapshots,
    /// Whether the change events of several database tables belong in one keyed table, because they
    /// are its shards and no two of them have the same key.
    pub shards: bool,
    /// The names that the database table had before, such as `shop.public.orders`, if it has been
    /// renamed or moved.
    #[serde(deserialize_with = "units::one_or_many")]
    #[schemars(with = "editor::Names")]
    pub renamed_from: Vec<String>,
    /// The schema registry for the messages in a raw table.
    pub schema_registry: Option<RegistrySettings>,
    /// The schema of Protobuf messages that are in no registry.
    pub protobuf: Option<ProtobufSettings>,
    /// How text files are read. Whatever is not set is detected.
    pub csv: Csv,
    /// Where the records are in a JSON file or message.
    pub json: Json,
    /// Which part of a spreadsheet is read, in the formats xlsx, xls and ods.
    pub xlsx: Xlsx,
    /// How lines are cut into columns under `format: text`.
    pub text: Lines,
    /// Whether a folder named `key=value` gives the files in it a column. The default is true.
    pub folder_columns: bool,
    /// The columns that the dataset has read so far, or declares.
    #[serde(skip)]
    pub known: Fields,
    /// The types of the columns that you name, as Spark SQL type names. The other columns are
    /// inferred.
    pub types: IndexMap<String, DeclaredType>,
    /// A JSON Schema file that supplies the types and validates each record.
    pub json_schema: Option<PathBuf>,
    /// Adds columns that say where each record came from: `true` for all of them, or a list.
    #[serde(deserialize_with = "deserialize_metadata")]
    #[schemars(with = "WantedMetadata")]
    pub metadata: Vec<Metadata>,
    /// What happens when a file changes after it was read, or when a source table's rows are
    /// changed. The default is `warn`.
    pub on_change: OnChange,
    /// What happens when a new file has the content of one that was read before. The default is
    /// `warn`.
    pub on_duplicate: OnDuplicate,
    /// Limits on record size, nesting, column count and decompression.
    pub limits: SourceLimits,
    /// How long a file must stay unchanged before `--follow` reads it, and before any run reads a
    /// last line that has no line end. The default is 2s.
    #[serde(deserialize_with = "units::duration")]
    #[schemars(with = "String")]
    pub settle: Duration,
}

#[derive(Clone, Debug)]
pub struct Input {
    /// The table's name as `source.sql` or `source.delta` gives it.
    pub name: String,
    pub path: PathBuf,
    /// Whether a dataset of the same config writes the table, in which case it may not exist yet.
    pub is_ours: bool,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum OnChange {
    #[default]
    Warn,
    Reread,
    Skip,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum OnDuplicate {
    #[default]
    Warn,
    Skip,
    Read,
}

#[derive(Clone, Copy, Debug, PartialEq, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Tombstones {
    Delete,
    Ignore,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Snapshots {
    #[default]
    Full,
    Partial,
}

impl Default for SourceSettings {
    fn default() -> Self {
        Self {
            files: None,
            kafka: None,
            delta: None,
            sql: None,
            memory: None,
            inputs: Vec::new(),
            envelope: Envelope::None,
            unavailable_value: "__debezium_unavailable_value".into(),
            tombstones: None,
            snapshots: Snapshots::default(),
            shards: false,
            renamed_from: Vec::new(),
            schema_registry: None,
            protobuf: None,
            json_schema: None,
            format: None,
            csv: Csv::default(),
            json: Json::default(),
            xlsx: Xlsx::default(),
            text: Lines::default(),
            folder_columns: true,
            known: Fields::empty(),
            types: IndexMap::new(),
            metadata: Vec::new(),
            on_change: OnChange::default(),
            on_duplicate: OnDuplicate::default(),
            limits: SourceLimits::default(),
            settle: Duration::from_secs(2),
        }
    }
}

impl SourceSettings {
    /// Builds the decoder for the source's records. `runtime` runs any schema registry requests.
    /// `uses_payload` says whether a later stage names a column `payload`.
    pub fn decoder(
        &self,
        runtime: &tokio::runtime::Handle,
        keyed: Option<Keyed>,
        uses_payload: bool,
        is_frozen: bool,
    ) -> Result<Decoder> {
        let load = |path: &Path| {
            JsonSchemaCheck::parse(&paths::shown(path), std::fs::read_to_string(path))
        };
        let json_schema = self.json_schema.as_deref().map(load).transpose()?;
        let connect = |address| SchemaRegistry::new(address, runtime.clone());
        let registry = self.schema_registry.as_ref().map(connect).transpose()?;
        let settings = DecodeSettings {
            envelope: self.envelope,
            unavailable_value: self.unavailable_value.clone(),
            csv: self.csv.clone(),
            json: self.json.clone(),
            text: (self.format == Some(Format::Text)).then(|| self.text.clone()),
            folders: match self.folder_columns && self.files.is_some() && !self.has_envelope() {
                true if is_frozen => FolderColumns::Known,
                true => FolderColumns::All,
                false => FolderColumns::None,
            },
            types: self.types.clone(),
            metadata: self.metadata.clone(),
            limits: self.limits,
            keyed,
            keeps_wrapper: uses_payload
                || json_schema.is_some()
                || self.types.contains_key("payload"),
        };
        let protobuf = self.protobuf.as_ref().map(ProtobufSettings::load).transpose()?;
        Ok(Decoder::new(settings, json_schema, registry.map(SchemaRegistry::into_lookup))
            .with_protobuf(protobuf))
    }

    pub(crate) fn for_text(&self) -> TextSettings<'_> {
        TextSettings { csv: &self.csv, json: &self.json, limits: &self.limits, known: &self.known }
    }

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

impl SourceSettings {
    /// Makes its paths absolute, and checks that its keys go together.
    pub fn complete(&mut self, base: &Path) -> Result<(), String> {
        for (key, path) in
            [("source.files", &mut self.files), ("source.json_schema", &mut self.json_schema)]
        {
            *path = path.as_ref().map(|path| location(key, path, base)).transpose()?;
        }
        if self.json_schema.as_deref().is_some_and(paths::is_url) {
            return Err("`source.json_schema` is a local file".into());
        }
        if let Some(delta) = &mut self.delta {
            *delta = location("source.delta", delta, base)?;
        }
        if let Some(kafka) = &mut self.kafka {
            kafka.check()?;
            self.schema_registry = kafka.schema_registry.take().or(self.schema_registry.take());
        }
        self.schema_registry.iter_mut().try_for_each(|registry| registry.complete(base))?;
        if let Some(protobuf) = &mut self.protobuf {
            protobuf.complete(base)?;
            self.format.get_or_insert(Format::Protobuf);
        }
        if self.text.pattern.is_some() {
            self.format.get_or_insert(Format::Text);
        }
        self.check_kind()?;
        if self.json_schema.is_some() && self.format.is_some_and(|format| format != Format::Json) {
            return Err("`source.json_schema` is for `format: json`".into());
        }
        if !(1..=MAX_DEPTH).contains(&self.limits.depth) {
            return Err(format!(
                "`source.limits.depth` is from 1 to {MAX_DEPTH}: readers of Delta cannot parse a deeper schema"
            ));
        }
        let (has_files, has_messages) = (self.files.is_some(), self.has_messages());
        let applies = |metadata: &Metadata| match metadata {
            Metadata::IngestedAt => true,
            Metadata::SourceFile => has_files,
            _ => has_messages,
        };
        if self.metadata == Metadata::ALL {
            self.metadata.retain(applies);
        }
        match self.metadata.iter().find(|metadata| !applies(metadata)) {
            Some(wrong) => Err(format!(
                "the metadata column `{}` is not for this kind of source",
                wrong.column()
            )),
            None => Ok(()),
        }
    }

    fn check_kind(&self) -> Result<(), &'static str> {
        let kinds =
            [self.files.is_some(), self.kafka.is_some(), self.delta.is_some(), self.sql.is_some()];
        let is_of_messages =
            |format| matches!(format, Format::Json | Format::Avro | Format::Protobuf | Format::Raw);
        let is_of_events = |format| {
            matches!(
                format,
                Format::Json | Format::Avro | Format::Protobuf | Format::Parquet | Format::Arrow
            )
        };
        Err(match self.format {
            _ if kinds.iter().filter(|&&is_set| is_set).count() != 1 => {
                "`source` takes exactly one of `files`, `kafka`, `delta` and `sql`"
            }
            format if self.sql.is_some() && (format.is_some() || self.has_envelope()) => {
                "`source.sql` takes no `format` and no `envelope`"
            }
            _ if self.memory.is_some() && self.sql.is_none() => {
                "`source.memory` is for `source.sql`"
            }
            Some(Format::Raw) if self.kafka.is_none() => "`format: raw` is for Kafka",
            Some(format) if self.has_envelope() && !is_of_events(format) => {
                "an `envelope` comes as JSON or Avro, so it does not go with this `format`"
            }
            Some(format) if self.kafka.is_some() && !is_of_messages(format) => {
                "the `format` of a Kafka source is json, avro, protobuf or raw"
            }
            Some(format) if self.delta.is_some() && !is_of_messages(format) => {
                "the `format` of a raw table's messages is json, avro or protobuf. Leave it out to read the table's rows"
            }
            Some(Format::Protobuf) if !self.has_messages() => {
                "`format: protobuf` is for Kafka's messages"
            }
            Some(Format::Protobuf) if self.schema_registry.is_none() && self.protobuf.is_none() => {
                "`format: protobuf` needs a `schema_registry`, or `source.protobuf.file`"
            }
            format if self.protobuf.is_some() && format != Some(Format::Protobuf) => {
                "`source.protobuf` is for `format: protobuf`"
            }
            Some(Format::Avro) if self.has_messages() && self.schema_registry.is_none() => {
                match self.kafka {
                    Some(_) => {
                        "`format: avro` needs `source.kafka.schema_registry`, which has the messages' schemas"
                    }
                    None => {
                        "`format: avro` needs `source.schema_registry`, which has the messages' schemas"
                    }
                }
            }
            _ if self.schema_registry.is_some() && !self.has_messages() => {
                "`source.schema_registry` is for Kafka, and for `source.delta` with a `format`"
            }
            _ if self.on_change == OnChange::Skip && self.delta.is_none() => {
                "`on_change: skip` is for `source.delta`"
            }
            _ if self.on_duplicate != OnDuplicate::Warn && self.files.is_none() => {
                "`source.on_duplicate` is for `source.files`"
            }
            _ if self.tombstones.is_some()
                && (!self.has_messages() || self.format == Some(Format::Raw)) =>
            {
                "`source.tombstones` is for Kafka messages that are decoded"
            }
            _ if self.snapshots != Snapshots::Full && self.envelope != Envelope::Debezium => {
                "`source.snapshots` is for `envelope: debezium`"
            }
            _ if (self.shards || !self.renamed_from.is_empty()) && !self.has_envelope() => {
                "`source.shards` and `source.renamed_from` are for change events with an `envelope`"
            }
            format if self.text.pattern.is_some() && format != Some(Format::Text) => {
                "`source.text.pattern` is for `format: text`"
            }
            format
                if self.xlsx.sheet.is_some()
                    && (self.files.is_none() || format.is_some_and(|it| !it.is_spreadsheet())) =>
            {
                "`source.xlsx.sheet` is for spreadsheets"
            }
            format
                if self.json.records.is_some()
                    && (self.files.is_none() && !self.has_messages()
                        || format.is_some_and(|it| it != Format::Json)) =>
            {
                "`source.json.records` is for JSON files and messages"
            }
            _ if self.csv.quote.flatten().is_some_and(|it| Some(it) == self.csv.delimiter) => {
                "`source.csv.quote` is the same as `source.csv.delimiter`"
            }
            _ if self.unavailable_value.is_empty() => "`source.unavailable_value` is empty",
            _ => return Ok(()),
        })
    }
}
