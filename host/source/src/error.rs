//! Why a source cannot be read, or its positions cannot be set.

use std::path::PathBuf;

use alluvium_model::error::{Class, Classified};
use alluvium_store::paths::shown;

/// Files, a source table or a query cannot be read as the config asks.
#[derive(Debug, thiserror::Error)]
pub enum SourceError {
    #[error("{problem}")]
    CannotFollow { problem: String },
    #[error(
        "{table} has no binary or string column `{column}` to decode. Leave out `source.format` \
         to read its rows"
    )]
    NoValueColumn { table: String, column: &'static str },
    #[error(
        "{table} has no timestamp column `{column}`, so it is no raw table and cannot be \
         replayed by time"
    )]
    NoTimestampColumn { table: String, column: &'static str },
    #[error(
        "{} is there already, and was not made by routing the value {route:?}. Move it away, or give \
         the value another `table.path` under `tables`. Its records wait",
        shown(path)
    )]
    NotOfThisRoute { path: PathBuf, route: String },
    #[error(
        "{} is behind the records that were routed to it, as after a restore from a backup, and those \
         are not kept. Put its newest copy back, or move it away to start with the records that wait",
        shown(path)
    )]
    RoutedGone { path: PathBuf },
    #[error("another host has taken the same records")]
    TakenMeanwhile,
    #[error("the columns of a raw table are misspelled")]
    RawColumnsMisspelled,
    #[error(
        "its format is unknown. Set `source.format` (or --format), or leave it out with a glob. \
         `text` reads any lines, and `binary` any file"
    )]
    UnknownFormat,
    #[error("the source {} does not exist. Create it, or correct the path", shown(missing))]
    Missing { missing: PathBuf },
    #[error("`source.files` is not a valid glob: {error}")]
    InvalidGlob { error: globset::Error },
    #[error("{pattern}: {fault}")]
    StoreFailed { pattern: String, fault: String },
    #[error(
        "`{name}` is not a dataset, and there is no table at {}. Correct the name",
        shown(path)
    )]
    NoSuchInput { name: String, path: PathBuf },
    #[error("`source.sql` cannot read `{name}`")]
    NotAnInput { name: String },
}

impl Classified for SourceError {
    fn class(&self) -> Class {
        match self {
            Self::CannotFollow { .. } | Self::NotOfThisRoute { .. } | Self::RoutedGone { .. } => {
                Class::Stopped
            }
            Self::NoValueColumn { .. }
            | Self::NoTimestampColumn { .. }
            | Self::Missing { .. }
            | Self::InvalidGlob { .. }
            | Self::NoSuchInput { .. }
            | Self::NotAnInput { .. } => Class::Usage,
            Self::RawColumnsMisspelled | Self::UnknownFormat => Class::Failed,
            Self::StoreFailed { .. } | Self::TakenMeanwhile => Class::Transient,
        }
    }
}

/// Kafka or its schema registry cannot be read.
#[derive(Debug, thiserror::Error)]
pub enum KafkaSourceError {
    #[error("cannot set up HTTP for the schema registry: {error}")]
    RegistryClient { error: String },
    #[error("cannot get a token to log in to Kafka: {problem}")]
    Login { problem: String },
    #[error("`source.protobuf`: {file}: {problem}")]
    Proto { file: String, problem: String },
    #[error("the schema registry at {url} failed: {problem}")]
    Registry { url: String, problem: String },
    #[error("`source.kafka.options` is wrong: {problem}")]
    Options { problem: String },
    #[error("topic `{topic}` cannot be read: {error}")]
    TopicUnreadable { topic: String, error: String },
    #[error("{partition} cannot be read: {problem}")]
    PartitionUnreadable { partition: String, problem: String },
    #[error(
        "cannot reach Kafka at {brokers}: {problem}. Check `brokers`, and the security settings \
         in `options`"
    )]
    Unreachable { brokers: String, problem: String },
    #[error("Kafka at {brokers} has no topic `{name}`. {advice}")]
    NoSuchTopic { brokers: String, name: String, advice: String },
    #[error(
        "the table does not say at which offset of {partition} its dataset began, so it is not \
         known which records of the range it has. If it has none of them, add \
         --allow-duplicates; else give --into another path"
    )]
    StartUnknown { partition: String },

    #[error("the consumer group refuses this host: {problem}. Check `source.kafka.options`")]
    GroupRefuses { problem: String },
    #[error("no topic at {brokers} matches `{pattern}`")]
    NoTopicMatches { brokers: String, pattern: String },
    #[error("topic `{topic}` has been deleted")]
    TopicDeleted { topic: String },
    #[error("{missing} is assigned to this host, but not there")]
    AssignedPartitionMissing { missing: String },
    #[error("cannot fetch from Kafka: {problem}")]
    Fetch { problem: String },
    #[error("Kafka has stopped answering: {problem}")]
    Silent { problem: String },
    #[error("{error}")]
    CannotAssign { error: String },
    #[error(
        "{swap}, which is named like its mirror. Say where to go on with `alluvium positions \
         set {dataset}`: --keep if the two have the same offsets, else --offsets or --time"
    )]
    LooksLikeMirror { swap: String, dataset: String },
}

impl Classified for KafkaSourceError {
    fn class(&self) -> Class {
        match self {
            Self::RegistryClient { .. }
            | Self::GroupRefuses { .. }
            | Self::NoTopicMatches { .. } => Class::Failed,
            Self::Registry { .. }
            | Self::Login { .. }
            | Self::TopicUnreadable { .. }
            | Self::PartitionUnreadable { .. }
            | Self::Unreachable { .. }
            | Self::NoSuchTopic { .. }
            | Self::TopicDeleted { .. }
            | Self::AssignedPartitionMissing { .. }
            | Self::Fetch { .. }
            | Self::Silent { .. }
            | Self::CannotAssign { .. } => Class::Transient,
            Self::Options { .. } | Self::Proto { .. } => Class::Usage,
            Self::StartUnknown { .. } | Self::LooksLikeMirror { .. } => Class::Stopped,
        }
    }
}

/// The positions that a user asks for cannot be set.
#[derive(Debug, thiserror::Error)]
pub enum PositionError {
    #[error("{table} has no rows yet")]
    SourceIsEmpty { table: String },
    #[error(
        "{table} ends at version {last}, so it cannot be {wanted}. Nothing was set. Give a \
         --source-version that it has"
    )]
    PastTheEnd { table: String, last: u64, wanted: String },
    #[error("{} is none of the files of the source {pattern}, so nothing was marked", shown(path))]
    NotAFileOfTheSource { path: PathBuf, pattern: String },
    #[error("the dataset reads several topics, so name each, as in orders:0=23")]
    TopicNotNamed,
    #[error("{partition} is none of those that the dataset reads")]
    UnknownPartition { partition: String },
    #[error("{partition} is given twice")]
    GivenTwice { partition: String },
    #[error(
        "the table has no offset for {partition}, and none is given. Add one, or \
         {number}=earliest"
    )]
    OffsetNotGiven { partition: String, number: i32 },
    #[error(
        "{partition} can be read from an offset between {first} and {end}, and not from {at}. \
         Nothing was set. If the topic is a mirror, let it catch up, or give its own offsets or \
         a --time"
    )]
    OffsetNotHeld { partition: String, first: i64, end: i64, at: i64 },
    #[error("{flag} is not for a dataset that reads {kind}. Use {flags}")]
    WrongFlag { flag: &'static str, kind: String, flags: String },
    #[error(
        "its history no longer has the positions that its log lost, so there are none to keep. \
         Give them with --offsets, --time, --source-version or --mark-read"
    )]
    NoneToKeep,
}

impl Classified for PositionError {
    fn class(&self) -> Class {
        match self {
            Self::SourceIsEmpty { .. }
            | Self::PastTheEnd { .. }
            | Self::NotAFileOfTheSource { .. }
            | Self::TopicNotNamed
            | Self::UnknownPartition { .. }
            | Self::GivenTwice { .. }
            | Self::OffsetNotGiven { .. }
            | Self::OffsetNotHeld { .. }
            | Self::WrongFlag { .. } => Class::Usage,
            Self::NoneToKeep => Class::Failed,
        }
    }
}

/// Kafka no longer has records that the table needs.
#[derive(Debug, thiserror::Error)]
#[error(
    "blocked by lost source data\n  {}\nTo go on without it, set `on_data_loss: continue` under \
     `source.kafka`. If the topic has moved to another cluster, `alluvium positions set` keeps the \
     offsets or takes new ones",
    losses.join("\n  ")
)]
pub struct DataLoss {
    pub losses: Vec<String>,
    /// How many offsets are known to be lost.
    pub offsets: u64,
}

impl Classified for DataLoss {
    fn class(&self) -> Class {
        Class::DataLoss
    }
}
