//! Reads the rows that each table version added or changed, and writes the change data feed.

use std::collections::HashMap;
use std::sync::Arc;

use alluvium_model::change::FEED_COLUMN;
use alluvium_model::error::Result;
use alluvium_model::rows::{select, with_column};
use arrow::array::{AsArray, BooleanArray, RecordBatch, StringArray};
use arrow::datatypes::{DataType, Field, Fields};

use crate::data_file::DataFile;
use crate::file_format::CHANGE_TYPE;
use crate::files::{StoredFile, for_readers};
use crate::head::{self, Line};
use crate::properties::CHANGE_DATA_FEED;
use crate::table::Table;
use crate::writer::Writer;

const FOLDER: &str = "_change_data/";

type Batches = Box<dyn Iterator<Item = Result<RecordBatch>> + Send>;

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum ChangeType {
    Insert,
    Before,
    After,
    Delete,
}

pub enum Brought {
    /// Rows were only added. The list is empty for a version such as a compaction.
    Added(Vec<Part>),
    /// Rows were changed. All old rows come before the new ones, because keys may have swapped.
    Changed(Vec<Part>),
    /// Rows were changed, and there is no change data feed to say which.
    Untold,
}

pub struct Part {
    pub file: StoredFile,
    /// The columns of the version that the file belongs to.
    columns: Fields,
    rows: Rows,
    /// The same file with its other deletion vector. Only the rows that this one hides count.
    other: Option<StoredFile>,
}

#[derive(Clone, Copy, PartialEq)]
enum Rows {
    Added,
    /// `Removed` and `Rewritten` are the old and new files of a version that has no `cdc` files.
    Removed,
    Rewritten,
    OldInFeed,
    NewInFeed,
}

impl ChangeType {
    fn name(self) -> &'static str {
        match self {
            Self::Insert => "insert",
            Self::Before => "update_preimage",
            Self::After => "update_postimage",
            Self::Delete => "delete",
        }
    }
}

impl Table {
    pub fn has_feed(&self) -> bool {
        self.is_on(CHANGE_DATA_FEED, &Default::default())
    }

    /// All rows of this version.
    pub fn parts(&self) -> Result<Vec<Part>> {
        Ok(self.files()?.iter().map(|file| self.part(&file.entry, Rows::Added)).collect())
    }

    /// Returns what this version changed, or `None` if the log no longer has it. If the `newest` one
    /// has a change data feed, that counts too, so that a user can turn it on afterwards.
    pub fn brought(&self, newest: &Self) -> Result<Option<Brought>> {
        let version = self.version().unwrap_or(0);
        let Some(entry) = self.storage.wait(self.storage.log.read_commit_entry(version))? else {
            return Ok(None);
        };
        let (mut added, mut removed, mut feed) = (Vec::new(), Vec::new(), Vec::new());
        let mut is_redefined = false;
        for line in head::lines(&entry) {
            let line: Line = line.map_err(|error| self.storage.error(error))?;
            // A rewrite for an approved schema change preserves every value, so it changes no row.
            if line.commit_info.is_some_and(|info| info["alluvium"]["reason"].is_string()) {
                return Ok(Some(Brought::Added(Vec::new())));
            }
            is_redefined |= line.metadata.is_some();
            added.extend(line.add.filter(|file| file.data_change).map(Arc::new));
            removed.extend(line.remove.filter(|file| file.data_change).map(Arc::new));
            feed.extend(line.cdc.map(Arc::new));
        }
        let both = |old: Vec<Part>, new| Brought::Changed(old.into_iter().chain(new).collect());
        Ok(Some(match () {
            () if removed.is_empty() => Brought::Added(self.parts_of(&added, Rows::Added, &[])),
            () if !feed.is_empty() => both(
                self.parts_of(&feed, Rows::OldInFeed, &[]),
                self.parts_of(&feed, Rows::NewInFeed, &[]),
            ),
            // Writers omit `cdc` files when a commit only adds files, removes them or marks rows.
            () if self.has_feed() || newest.has_feed() => {
                let before = is_redefined.then(|| self.retrace(None, version - 1)).transpose()?;
                let before = match &before {
                    Some(None) => return Ok(None),
                    before => before.iter().flatten().next().unwrap_or(self),
                };
                before.check_readable()?;
                both(
                    before.parts_of(&removed, Rows::Removed, &added),
                    self.parts_of(&added, Rows::Rewritten, &removed),
                )
            }
            () => Brought::Untold,
        }))
    }

    fn parts_of(&self, files: &[Arc<DataFile>], rows: Rows, others: &[Arc<DataFile>]) -> Vec<Part> {
        let others: HashMap<_, _> = others.iter().map(|other| (&other.path, other)).collect();
        let other = |file: &DataFile| Some(self.stored(Arc::clone(others.get(&file.path)?)));
        files.iter().map(|file| Part { other: other(file), ..self.part(file, rows) }).collect()
    }

    fn part(&self, file: &Arc<DataFile>, rows: Rows) -> Part {
        Part { file: self.stored(file.clone()), columns: self.columns(), rows, other: None }
    }

    /// Returns a writer for the change data feed, if the table has one after `commit`.
    pub(crate) fn feed_writer(&self, commit: &crate::edit::Commit) -> Option<FeedWriter> {
        self.is_on(CHANGE_DATA_FEED, &commit.properties).then(|| {
            let writer = self.writer(&commit.columns, &commit.partition_by, &commit.properties);
            FeedWriter(writer.with_hidden(with_change_type(&Fields::empty())).under(FOLDER))
        })
    }
}

pub(crate) struct FeedWriter(pub Writer);

impl FeedWriter {
    pub fn write(
        &mut self,
        rows: &RecordBatch,
        kinds: impl Iterator<Item = ChangeType>,
    ) -> Result<()> {
        let kinds = StringArray::from_iter_values(kinds.map(ChangeType::name).collect::<Vec<_>>());
        self.0.write_rows(&with_column(rows, CHANGE_TYPE, Arc::new(kinds))?)
    }
}

impl Part {
    /// Reads the rows. Unless they are plain appends, their change type is in [`FEED_COLUMN`].
    pub fn read(&self) -> Result<Batches> {
        self.read_columns(self.columns.clone())
    }

    /// Reads only the columns at these indices.
    pub fn project(&self, indices: &[usize]) -> Result<Batches> {
        self.read_columns(indices.iter().filter_map(|&it| self.columns.get(it).cloned()).collect())
    }

    fn read_columns(&self, columns: Fields) -> Result<Batches> {
        Ok(Box::new(self.read_stored(&columns)?.map(move |rows| for_readers(rows?, &columns))))
    }

    fn read_own(&self, columns: &Fields) -> Result<Batches> {
        let Some(other) = &self.other else { return Ok(Box::new(self.file.read(columns)?)) };
        let own = &*other.deleted_rows()? - &*self.file.deleted_rows()?;
        if own.is_empty() {
            return Ok(Box::new(std::iter::empty()));
        }
        Ok(Box::new(
            self.file.read_rows(columns, Some(own.iter().map(|it| it as usize).collect()))?,
        ))
    }

    fn read_stored(&self, columns: &Fields) -> Result<Batches> {
        let wants_old = self.rows == Rows::OldInFeed;
        let marked = |rows: RecordBatch, kind: ChangeType| {
            let kinds = std::iter::repeat_n(kind.name(), rows.num_rows());
            Ok(with_column(&rows, FEED_COLUMN, Arc::new(StringArray::from_iter_values(kinds)))?)
        };
        let in_feed = move |rows: RecordBatch| {
            let kinds = rows.column(rows.num_columns() - 1).clone();
            let old = [ChangeType::Before, ChangeType::Delete].map(|kind| Some(kind.name()));
            let wanted: BooleanArray = kinds
                .as_string::<i32>()
                .iter()
                .map(|kind| old.contains(&kind) == wants_old)
                .collect();
            let rows =
                with_column(&select(&rows, |name, _| name != CHANGE_TYPE)?, FEED_COLUMN, kinds)?;
            Ok(arrow::compute::filter_record_batch(&rows, &wanted)?)
        };
        Ok(match self.rows {
            Rows::Added => self.read_own(columns)?,
            Rows::Removed => {
                Box::new(self.read_own(columns)?.map(move |rows| marked(rows?, ChangeType::Before)))
            }
            Rows::Rewritten => {
                Box::new(self.read_own(columns)?.map(move |rows| marked(rows?, ChangeType::Insert)))
            }
            _ => Box::new(
                self.file.read(&with_change_type(columns))?.map(move |rows| in_feed(rows?)),
            ),
        })
    }

    /// Returns the number of rows, if it is known without reading the file.
    pub fn row_count(&self) -> Option<u64> {
        self.file.entry.row_count().filter(|_| self.rows == Rows::Added)
    }

    /// Returns false if the statistics show that no value of `column` is in that time range.
    pub fn may_hold_times(&self, column: &str, micros: &std::ops::Range<i64>) -> bool {
        let stats = self.file.entry.parsed_stats();
        let column = self.file.format.stored_name(column).unwrap_or_default();
        let bound = |side: &str| {
            Some(alluvium_values::Moment::parse(stats[side][&column].as_str()?)?.to_timestamp())
        };
        // Other writers truncate the upper bound to milliseconds.
        bound("minValues").is_none_or(|low| low < micros.end)
            && bound("maxValues").is_none_or(|high| high + 1000 > micros.start)
    }
}

fn with_change_type(columns: &Fields) -> Fields {
    columns.iter().cloned().chain([Field::new(CHANGE_TYPE, DataType::Utf8, true).into()]).collect()
}
