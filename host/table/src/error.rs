//! Why a table cannot be read, written or maintained.

use std::path::PathBuf;

use alluvium_model::error::{Cause, Class, Classified};
use alluvium_store::paths::shown;

/// A table cannot be used as the command or the config asks.
#[derive(Debug, thiserror::Error)]
pub enum TableError {
    #[error(
        "the log of {} lacks source positions that its state or history shows, so records would \
         be ingested twice. Another engine's checkpoint or copy drops them. `alluvium \
         positions show {dataset}` tells what is known, and `alluvium positions set {dataset}` \
         says where to go on",
        shown(table)
    )]
    PositionsLost { table: PathBuf, dataset: String },
    #[error(
        "the log of {} gives other source positions than its version {version} has committed, so a \
         checkpoint is damaged. While the log before it is there, delete that checkpoint's files \
         from _delta_log",
        shown(table)
    )]
    CheckpointDisagrees { table: PathBuf, version: u64 },
    #[error(
        "another engine restored version {version} of {} after a rewind, and left the source \
         positions behind its rows. `alluvium table restore {dataset} --version {version} \
         --rewind` brings them along",
        shown(table)
    )]
    RestoredAcrossRewind { table: PathBuf, dataset: String, version: u64 },
    #[error("{} has no {problem}", shown(table))]
    NoSuchVersion { table: PathBuf, problem: String },
    #[error(
        "`table.{setting}` names `{name}`, which is {found}. Name a field in it, or take a \
         scalar out of it with `derive`"
    )]
    NestedKey { setting: String, name: String, found: String },
    #[error("{} is no place for a table", path.display())]
    NoPlace { path: PathBuf },
    #[error("there is no table at {}. `alluvium run` creates it", shown(path))]
    Absent { path: PathBuf },
    #[error("`table.partition_by` names `{name}`, and a column of type {found} cannot partition")]
    CannotPartition { name: String, found: String },
    #[error(
        "the reject from {position} was edited, or written by a newer release. Upgrade Alluvium"
    )]
    UnreadableReject { position: String },
    #[error("{} has no columns yet: no record has reached it. See `alluvium status`", shown(name))]
    NoColumnsYet { name: PathBuf },
    #[error(
        "`{key}` is {}, but a file has that path or a part of it. Name a new folder",
        shown(path)
    )]
    PathIsAFile { key: String, path: PathBuf },
    #[error(
        "`{key}` is {}, which is no Delta table and holds other data files, such as {file}. A \
         vacuum would delete such files, so nothing was written. Name a new folder; to ingest \
         these, make them the source",
        shown(path)
    )]
    AmongOtherFiles { key: String, path: PathBuf, file: String },
    #[error(
        "`{key}` is {}, and the braces in it stand for nothing. For a table of each value of a \
         column, set `table.route_by` to that column; for one of each folder or topic, put {{table}} \
         in the source too",
        shown(path)
    )]
    Braces { key: String, path: PathBuf },
    #[error(
        "cannot keep the snapshot in temporary files: {error}. Set TMPDIR to a folder with room"
    )]
    NoRoomToSpill { error: String },
    #[error(
        "{name} lacks {missing} of the table's {rows} rows, and `table.max_deleted` allows {limit}. \
         Nothing of it was committed. If it is incomplete, replace or remove it; if it is right, \
         raise `table.max_deleted`"
    )]
    DeletesTooMuch { name: String, missing: u64, rows: u64, limit: String },
    #[error("stopped on request")]
    StoppedOnRequest,
    #[error("cannot Z-order or cluster: {problem}")]
    CannotZOrder { problem: String },
    #[error("cannot sort in temporary files: {error}. Set TMPDIR to a folder with room")]
    NoRoomToSort { error: String },
    #[error(
        "`table.partition_by` names `{name}`, but no record has a value for it. Check the name, \
         or declare its type in `source.types`"
    )]
    PartitionColumnMissing { name: String },
    #[error(
        "no column, partition columns aside, has had a value, and a table needs one. Declare \
         the type of a column in `source.types`"
    )]
    NoDataColumn,
}

impl Classified for TableError {
    fn class(&self) -> Class {
        match self {
            Self::DeletesTooMuch { .. }
            | Self::PositionsLost { .. }
            | Self::CheckpointDisagrees { .. }
            | Self::RestoredAcrossRewind { .. } => Class::Stopped,
            Self::NoSuchVersion { .. }
            | Self::NestedKey { .. }
            | Self::NoPlace { .. }
            | Self::CannotPartition { .. }
            | Self::Braces { .. }
            | Self::PathIsAFile { .. }
            | Self::AmongOtherFiles { .. }
            | Self::CannotZOrder { .. }
            | Self::PartitionColumnMissing { .. } => Class::Usage,
            Self::Absent { .. }
            | Self::UnreadableReject { .. }
            | Self::NoColumnsYet { .. }
            | Self::StoppedOnRequest
            | Self::NoRoomToSpill { .. }
            | Self::NoRoomToSort { .. }
            | Self::NoDataColumn => Class::Failed,
        }
    }
}

/// Why a table, as it stands, refuses an operation. [`Refused`] adds the table's path.
#[derive(Debug, thiserror::Error)]
pub enum Refusal {
    #[error(
        "a run moved its positions meanwhile, so none was set. Stop or pause the dataset first"
    )]
    PositionsMoved,
    #[error("the table is append-only (delta.appendOnly), so it cannot be rewritten")]
    AppendOnly,
    #[error(
        "this table takes every row as it is, so it cannot have {name}. Drop that, or use \
         another path"
    )]
    ConstraintOnSideTable { name: String },
    #[error("nothing was deleted, because {reason}")]
    CannotProveDead { reason: String },
    #[error("its data file {file} is not in a store that it may name")]
    FileOutsideStore { file: String },
    #[error(
        "its log names {file}, which is outside the locations that this server allows. Its operator \
         can add one with `serve --allow`"
    )]
    FileOutsideRoots { file: String },
    #[error("the partition value {value:?} is unreadable")]
    UnreadablePartitionValue { value: Option<String> },
    #[error("a data file does not fit the table's schema: {misfit}")]
    FileDoesNotFit { misfit: String },
    #[error("the table uses {feature}, which Alluvium cannot read. Read it with another engine")]
    UnreadableFeature { feature: String },
    #[error(
        "a catalog manages its commits (the feature catalogManaged), so it cannot be read or written \
         by its path. Use an external table: create one with `LOCATION`, and name that path"
    )]
    CatalogManaged,
    #[error(
        "its column mapping is `{from}`, and cannot become `{to}`. Only a table without one can take \
         `name`, and only a new one `id`"
    )]
    MappingIsFixed { from: &'static str, to: &'static str },
    #[error(
        "a table with a change data feed cannot have a column `{name}`, because the feed has its own. \
         Rename or drop the column, or turn `delta.enableChangeDataFeed` off"
    )]
    FeedColumn { name: String },
    #[error("the table is clustered, so it cannot be partitioned. Remove `table.partition_by`")]
    ClusteredAndPartitioned,
    #[error("the table is clustered by `{key}`. Change that first, with ALTER TABLE CLUSTER BY")]
    ClusteringKeyGoes { key: String },
    #[error("its property {key} names `{path}`. Change that first, with the engine that set it")]
    PropertyNamesColumn { key: &'static str, path: String },
    #[error(
        "it remembers changes under its columns' present names. Set the table property \
         `delta.columnMapping.mode: name` and run the dataset once; then a rename rewrites nothing"
    )]
    RenameNeedsMapping,
    #[error(
        "the table uses {feature}, which Alluvium cannot honour. Nothing was written; write to \
         another table"
    )]
    UnsupportedFeature { feature: String },
    #[error(
        "its log no longer goes back that far, so the rejects cannot be rewound. Choose a later \
         version"
    )]
    RejectsLogTooShort,
    #[error("this table is not a rejects table. Set another `rejects.path`")]
    NotARejectsTable,
    #[error(
        "a stored value would not survive the change: {problem}. The table is unchanged. Keep \
         its type with `source.types`, a casting plugin or `on_break: reject`"
    )]
    ValueWouldChange { problem: String },
    #[error(
        "_alluvium/{name} is missing, so it is not known what the table holds. That folder is \
         part of the table: restore it from the copy or backup that the table came from"
    )]
    StateMissing { name: String },
    #[error(
        "its store ignores conditional puts, so one commit could overwrite another. Nothing was \
         committed. Upgrade the store, or use one that honours `If-None-Match`"
    )]
    NoConditionalPut,
    #[error(
        "_alluvium/{name} has format {format}, and this release reads up to {known}. Upgrade \
         Alluvium"
    )]
    StateTooNew { name: String, format: u32, known: u32 },
    #[error("_alluvium/{name} is corrupt ({cause}). Restore it from a backup")]
    StateCorrupt { name: String, cause: String },
    #[error("its property {key} is \"{text}\". Write it as \"interval 30 days\"")]
    BadInterval { key: String, text: String },
    #[error(
        "Iceberg metadata cannot show {what}. Do without that, or set \
         `table.iceberg: false`"
    )]
    BeyondIceberg { what: String },
    #[error("it was rewound meanwhile, so nothing was restored. Try again")]
    RewoundMeanwhile,
    #[error(
        "its schema or its rejects keep changing, so nothing was restored. Stop the dataset \
         first"
    )]
    KeepsChanging,
    #[error(
        "the state of the versions before {boundary} is past its retention. Restore a later one"
    )]
    StateExpired { boundary: u64 },
    #[error("version {version} cannot be restored: {problem}")]
    CannotRestore { version: u64, problem: String },
    #[error(
        "version {version} cannot be restored, because some of its files were vacuumed. Choose \
         a later version"
    )]
    Vacuumed { version: u64 },
}

/// A table's refusal, with its path. The reason is a [`Refusal`] or an error of a calling crate.
#[derive(Debug, thiserror::Error)]
#[error("{}: {reason}", shown(table))]
pub struct Refused {
    pub table: PathBuf,
    pub reason: Cause,
}

impl Classified for Refused {
    fn class(&self) -> Class {
        Class::Failed
    }
}

/// Why the Iceberg metadata stays at an earlier version.
#[derive(Debug, thiserror::Error)]
pub(crate) enum Unmirrorable {
    #[error(
        "{file} has a deletion vector, which Iceberg's format 2 cannot show. `alluvium table \
         optimize` purges it"
    )]
    DeletionVector { file: String },
    #[error("`{column}` is of the type {of}, which Iceberg's format 2 lacks")]
    Type { column: String, of: String },
    #[error(
        "{file} {problem}, so Iceberg's readers would misread it. `alluvium table optimize \
         --zorder COLUMN` writes the files anew"
    )]
    File { file: String, problem: String },
    #[error("two of the table's fields have one id. `alluvium reload` numbers them anew")]
    SharedId,
    #[error(
        "_iceberg/metadata/{file} is missing or damaged. Delete `_iceberg` to have it made anew"
    )]
    Damaged { file: String },
    #[error("_iceberg has format {format}, which this release does not know. Upgrade Alluvium")]
    TooNew { format: u32 },
}

impl Classified for Unmirrorable {
    fn class(&self) -> Class {
        Class::Failed
    }
}
