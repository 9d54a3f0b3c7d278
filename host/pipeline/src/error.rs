//! Why a config is refused, a run stops, or a one-off command cannot be carried out.

use std::path::PathBuf;

use alluvium_model::error::{Class, Classified, Error};
use alluvium_model::schema::Mode;
use alluvium_store::paths::shown;

/// The config is wrong.
#[derive(Debug, thiserror::Error)]
pub enum ConfigError {
    #[error("{problem}")]
    Invalid { problem: String },
    #[error("{}: {problem}", path.display())]
    InFile { path: PathBuf, problem: String },
    #[error(
        "cannot read the config {}: {error}. Name one with -f, or start one with `alluvium \
         init`",
        path.display()
    )]
    Unreadable { path: PathBuf, error: std::io::Error },
    #[error("dataset `{name}`: {problem}")]
    InDataset { name: String, problem: String },
    #[error("there is no dataset `{name}`. {advice}")]
    NoSuchDataset { name: String, advice: String },
    #[error("{flag}: {problem}")]
    InFlag { flag: String, problem: String },
}

impl Classified for ConfigError {
    fn class(&self) -> Class {
        Class::Usage
    }
}

/// A run cannot go on, or did not do all that was asked.
#[derive(Debug, thiserror::Error)]
pub enum RunError {
    #[error("{problem}")]
    TopicsUnlisted { problem: String },
    #[error(
        "the table holds the rows of {own}, and {position} is a change to {other}. Give each its own \
         table, with {{table}} in the topic or the folder and in `table.path`. If they are shards \
         that have no key in common, set `source.shards: true`. If it was renamed, set \
         `source.renamed_from: {own}`"
    )]
    SeveralTables { own: String, other: String, position: String },
    #[error(
        "the rows have a column `{name}` of their own, and this dataset adds one. Rename it \
         with a plugin"
    )]
    AddedColumnTaken { name: String },
    #[error("{error}")]
    Glue { error: String },
    #[error("{}", failures.join("\n"))]
    Incomplete { failures: Vec<String> },
    #[error("every record of the sample would be rejected")]
    SampleAllRejected,
    #[error(
        "in a row as the merge would write it, {why}. Nothing of this batch was committed. \
         Repair the changes in the chain, or drop the rule with the engine that added it"
    )]
    MergedRowBreaksConstraint { why: String },
    #[error(
        "the table uses the feature {feature} for {name}, in which Alluvium cannot honour \
         {part}. Nothing was written. Put it in other words, or write to another table"
    )]
    UnsupportedConstraint { feature: String, name: String, part: String },
    #[error(
        "the table is new, and its changelog {} has the changes of an earlier one, which it \
         would get a second time. Move or delete the changelog, or add to it after `alluvium \
         positions set {name} --from-start`",
        shown(path)
    )]
    InheritedChangelog { path: PathBuf, name: String },
    #[error("{position}: {question}")]
    AmbiguousText { position: String, question: String },
    #[error("{reason}. Cast or rename the column earlier, or change the table's schema first")]
    PipeBreaksTable { reason: String },
    #[error(
        "{reason}. The output has one schema, from `--type` and its first rows. Give the column \
         a type that holds its values with `--type COLUMN=TYPE`, or cast it in the chain"
    )]
    PipeBreaksOutput { reason: String },
    #[error(
        "`{name}` has `mode: {mode}`, and rows that are appended would break its keys. Append \
         to another table, and have the dataset follow that with `source.delta`"
    )]
    PipeIntoKeyedTable { name: String, mode: Mode },
    #[error("the input's text can be read in two ways. Give it its types before it is piped")]
    PipeAmbiguousText,
    #[error(
        "expectation `{name}` is not met at {position}: {reason}. Nothing of this batch was \
         committed. Correct the record or repair it in the chain, or set the rule's `else` to \
         reject or warn; then run again"
    )]
    ExpectationNotMet { name: String, position: String, reason: String },
    #[error(
        "at {position}, {why}. Nothing of this batch was committed. Correct the record or \
         repair it in the chain, or set `schema.on_break: reject`; then run again"
    )]
    ConstraintNotMet { position: String, why: String },
    #[error(
        "`table.{setting}` needs a column `{name}`, and the rows have {}. Name a column as the \
         chain yields it; if it comes later, declare it in `source.types`",
        columns.join(", ")
    )]
    ColumnMissing { setting: String, name: String, columns: Vec<String> },
    #[error(
        "`{setting}` names `{name}`, and `{map}` is a map, whose keys are data. Name `{map}` itself, or \
         declare it as a struct in `source.types`"
    )]
    PathIntoMap { setting: String, name: String, map: String },
    #[error("`select` leaves no column, as the rows have no `{name}`. {advice}")]
    SelectsNothing { name: String, advice: String },
    #[error(
        "`{column}` is {value:?} at {position}, and that would be one table more than the limit of \
         {limit}. Nothing of this batch was committed. Raise `table.max_tables`, or leave values out \
         with `filter`"
    )]
    TooManyTables { column: String, value: String, position: String, limit: usize },
    #[error("not all of its tables have taken their records: {}", names.join(", "))]
    MembersBehind { names: Vec<String>, class: Class },
    #[error(
        "the snapshot's rejected records are larger than `batch.max_bytes`, so nothing of it was \
         committed. The first: {first}"
    )]
    TooManyRejects { first: String },
    #[error("the events do not name their key columns. Set `table.keys`")]
    KeysNotNamed,
    #[error(
        "the table's key is [{}], but the source's is [{}] at {position}. Set `table.keys: \
         [{}]` if those columns still tell the rows apart, or give the dataset a new \
         `table.path`",
        keys.join(", "),
        named.join(", "),
        keys.join(", ")
    )]
    KeyChanged { keys: Vec<String>, named: Vec<String>, position: String },
}

impl Classified for RunError {
    fn class(&self) -> Class {
        match self {
            Self::TopicsUnlisted { .. }
            | Self::Incomplete { .. }
            | Self::SampleAllRejected
            | Self::TooManyRejects { .. }
            | Self::UnsupportedConstraint { .. } => Class::Failed,
            Self::AddedColumnTaken { .. }
            | Self::AmbiguousText { .. }
            | Self::PipeIntoKeyedTable { .. }
            | Self::PipeAmbiguousText
            | Self::ColumnMissing { .. }
            | Self::PathIntoMap { .. }
            | Self::SelectsNothing { .. }
            | Self::KeysNotNamed => Class::Usage,
            Self::MembersBehind { class, .. } => *class,
            Self::Glue { .. } => Class::Transient,
            Self::MergedRowBreaksConstraint { .. }
            | Self::InheritedChangelog { .. }
            | Self::PipeBreaksTable { .. }
            | Self::PipeBreaksOutput { .. }
            | Self::ExpectationNotMet { .. }
            | Self::ConstraintNotMet { .. }
            | Self::SeveralTables { .. }
            | Self::TooManyTables { .. }
            | Self::KeyChanged { .. } => Class::Stopped,
        }
    }
}

impl RunError {
    pub(crate) fn unless_empty(failures: Vec<String>) -> Result<(), Error> {
        if failures.is_empty() { Ok(()) } else { Err(Self::Incomplete { failures }.into()) }
    }
}

/// A table cannot be built again. It stays as it is.
#[derive(Debug, thiserror::Error)]
pub enum ReloadError {
    #[error(
        "the source no longer has all that the table was made from, so nothing was changed:\n  {}\nPut \
         that back, or give the dataset a new `table.path` to load what there is",
        lacking.join("\n  ")
    )]
    SourceLacks { lacking: Vec<String> },
    #[error(
        "the table has constraints, generated columns, defaults or variants, which a reload cannot \
         keep. Drop them first, with the engine that added them"
    )]
    HasConstraints,
    #[error("the chain gives no row, so the table stays as it is")]
    NoRows,
}

impl Classified for ReloadError {
    fn class(&self) -> Class {
        Class::Failed
    }
}

/// A schema change that a user asks for cannot be made.
#[derive(Debug, thiserror::Error)]
pub enum AlterError {
    #[error("version {version} is not BLOCKED, so there is nothing to approve")]
    NotBlocked { version: u32 },
    #[error("no schema version is BLOCKED. `alluvium run` proposes one when it meets a break")]
    NoneBlocked,
    #[error("{problem}")]
    Impossible { problem: String },
    #[error(
        "a table cannot change its mode, its keys or the order of its history. Give the dataset \
         a new `table.path`"
    )]
    LayoutIsFixed,
    #[error("{error}")]
    UnreadableColumns { error: String },
    #[error("`table.partition_by` names `{unknown}`, which is not a column yet")]
    UnknownPartitionColumn { unknown: String },
    #[error("the table has no schema yet. Run the dataset first, or use `source.types`")]
    NoSchemaYet,
    #[error(
        "`{path}` cannot change its type, because {name} rests on it. Drop that first, with the \
         engine that added it"
    )]
    ConstraintRestsOnColumn { path: String, name: String },
    #[error("version {version} is PENDING. Ask again when it is ACTIVE")]
    Pending { version: u32 },
}

impl Classified for AlterError {
    fn class(&self) -> Class {
        match self {
            Self::NotBlocked { .. }
            | Self::NoneBlocked
            | Self::LayoutIsFixed
            | Self::UnreadableColumns { .. }
            | Self::UnknownPartitionColumn { .. }
            | Self::NoSchemaYet
            | Self::ConstraintRestsOnColumn { .. }
            | Self::Pending { .. } => Class::Failed,
            Self::Impossible { .. } => Class::Usage,
        }
    }
}

/// A backfill cannot be run as requested.
#[derive(Debug, thiserror::Error)]
pub enum BackfillError {
    #[error("--from must be before --to")]
    EmptyRange,
    #[error("`{name}` reads neither Kafka nor a raw table, so it has no range of time to replay")]
    NoTimes { name: String },
    #[error("`{name}` uses {} for something else. Give --into another path", shown(path))]
    PathInUse { name: String, path: PathBuf },
    #[error(
        "`{name}` has no `order_by`, so old records would overwrite newer ones in its table. \
         Give --into another path"
    )]
    Unordered { name: String },
    #[error(
        "`{name}` has no schema version {version}. `alluvium schema history {name}` lists them"
    )]
    NoSuchVersion { name: String, version: u32 },
    #[error(
        "{} has other columns than schema version {version}. Give --into a new path",
        shown(path)
    )]
    OtherColumns { path: PathBuf, version: u32 },
    #[error(
        "{} has erased keys of its own, so it cannot keep those of `{name}` out. Give --into a new \
         path",
        shown(path)
    )]
    OtherErasures { name: String, path: PathBuf },
}

impl Classified for BackfillError {
    fn class(&self) -> Class {
        Class::Usage
    }
}

impl ConfigError {
    /// Wraps the message of a failed validation, which already names the wrong key.
    pub fn invalid(problem: String) -> Error {
        Self::Invalid { problem }.into()
    }
}

/// Why `erase` has changed nothing.
#[derive(Debug, thiserror::Error)]
pub enum EraseError {
    #[error("`--where` names no column of the table. Give a condition such as \"id = 42\"")]
    NoColumn,
    #[error("`--where` cannot be computed for a row, so nothing was erased: {problem}")]
    CannotCompute { problem: String },
    #[error("the rows have too many values to look for in the rejects. Erase fewer at a time")]
    TooManyAtOnce,
    #[error(
        "that key is not among the erased. Give a value for each key column, in this order: [{columns}]"
    )]
    NotErased { columns: String },
}

impl Classified for EraseError {
    fn class(&self) -> Class {
        match self {
            Self::NoColumn | Self::NotErased { .. } => Class::Usage,
            Self::CannotCompute { .. } | Self::TooManyAtOnce => Class::Failed,
        }
    }
}
