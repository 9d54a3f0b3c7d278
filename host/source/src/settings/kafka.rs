//! The keys under `source.kafka`.

use std::collections::BTreeMap;
use std::path::Path;

use alluvium_model::{editor, units};
use alluvium_values::Moment;
use schemars::JsonSchema;
use serde::Deserialize;

use crate::schema_registry::RegistrySettings;

/// What stands for a folder's or a topic's own part of its name in a template.
pub const TABLE_PLACEHOLDER: &str = "{table}";

/// librdkafka options that exactly-once delivery depends on, or that have their own config key.
const RESERVED_OPTIONS: [&str; 8] = [
    "bootstrap.servers",
    "metadata.broker.list",
    "enable.auto.commit",
    "auto.commit.enable",
    "enable.auto.offset.store",
    "auto.offset.reset",
    "enable.partition.eof",
    "isolation.level",
];

#[derive(Clone, Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
#[schemars(transform = editor::without_defaults)]
#[serde(rename = "Kafka")]
pub struct KafkaSettings {
    /// The bootstrap brokers, each as `HOST:PORT`.
    #[serde(deserialize_with = "units::one_or_many")]
    #[schemars(with = "editor::Names")]
    pub brokers: Vec<String>,
    /// The topics to read: a name, a list of names, or a regular expression that starts with `^`.
    /// `{table}` in a name creates a dataset for each topic.
    #[schemars(with = "editor::Names")]
    pub topic: Topics,
    /// Where the first run starts: `earliest` (the default), `latest` or a time.
    #[serde(default)]
    #[schemars(with = "editor::Scalar")]
    pub start: Start,
    /// What happens if Kafka has deleted records that were not read yet: `block` (the default)
    /// stops the dataset, and `continue` goes on with a warning.
    #[serde(default)]
    pub on_data_loss: OnDataLoss,
    /// The schema registry: its URL, with any user and password in it, or these keys.
    pub schema_registry: Option<RegistrySettings>,
    /// Settings that are passed to librdkafka, such as `security.protocol` or `group.id`.
    #[serde(default)]
    #[schemars(with = "BTreeMap<String, editor::Scalar>")]
    pub options: BTreeMap<String, String>,
    /// The consumer group that the datasets of a template share, unless `options` names one.
    #[serde(skip)]
    pub default_group: Option<String>,
}

#[derive(Clone, Debug)]
pub enum Topics {
    Named(Vec<String>),
    Matching(regex::Regex),
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Deserialize)]
#[serde(try_from = "String")]
pub enum Start {
    #[default]
    Earliest,
    Latest,
    /// Milliseconds since 1970.
    Time(i64),
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum OnDataLoss {
    #[default]
    Block,
    Continue,
}

impl KafkaSettings {
    /// The default consumer group. It includes a hash of the table's path, so that two tables never
    /// divide a topic's partitions between them.
    pub fn group_for(dataset: &str, table: &Path) -> String {
        let table = xxhash_rust::xxh3::xxh3_64(table.as_os_str().as_encoded_bytes()) as u32;
        format!("alluvium-{dataset}-{table:08x}")
    }

    pub(crate) fn check(&self) -> Result<(), String> {
        if self.brokers.iter().all(|broker| broker.trim().is_empty()) {
            return Err("`source.kafka.brokers` is empty".into());
        }
        let is_default = |key: &str, value: &str| {
            matches!(
                (key, value),
                ("isolation.level", "read_committed") | ("enable.auto.commit", "false")
            )
        };
        match self.options.iter().find(|(key, value)| {
            RESERVED_OPTIONS.contains(&key.as_str()) && !is_default(key, value)
        }) {
            Some((key, _)) => Err(format!(
                "`source.kafka.options` cannot set `{key}`: Alluvium reads committed records only, from `brokers`, \
                 at the table's offsets or at `start`"
            )),
            None => Ok(()),
        }
    }
}

impl<'de> Deserialize<'de> for Topics {
    fn deserialize<D: serde::Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        use serde::de::Error;
        let mut names = units::one_or_many(deserializer)?;
        if let [pattern] = &names[..]
            && pattern.starts_with('^')
        {
            return regex::Regex::new(pattern).map(Self::Matching).map_err(D::Error::custom);
        }
        let is_name = |name: &String| {
            !name.is_empty()
                && name
                    .replacen(TABLE_PLACEHOLDER, "", usize::from(names.len() == 1))
                    .bytes()
                    .all(|b| b.is_ascii_alphanumeric() || b"._-".contains(&b))
        };
        if names.is_empty() || !names.iter().all(is_name) {
            return Err(D::Error::custom(
                "`topic` is a name, a list of names, one name with {table} in it, or one regular \
                 expression that starts with ^",
            ));
        }
        names.sort();
        names.dedup();
        Ok(Self::Named(names))
    }
}

impl TryFrom<String> for Start {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        // A number with fewer digits is probably seconds or a year, and would silently mean 1970.
        let millis = text.parse().ok().filter(|_| text.len() == 13);
        match (
            text.as_str(),
            millis.or_else(|| Moment::parse(&text).map(|time| time.to_timestamp() / 1000)),
        ) {
            ("earliest", _) => Ok(Self::Earliest),
            ("latest", _) => Ok(Self::Latest),
            (_, Some(millis)) => Ok(Self::Time(i64::max(millis, 0))),
            _ => Err(format!(
                "`{text}` is not earliest, latest, a time such as 2024-01-31T09:00:00Z, or milliseconds since 1970"
            )),
        }
    }
}
