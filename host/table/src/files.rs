//! Lists a table's data files, and reads their rows.

use std::path::PathBuf;
use std::sync::Arc;

use alluvium_decode::{TypedFile, variants_as_json};
use alluvium_model::error::{Error, Result};
use alluvium_model::exact_json::json_lines;
use alluvium_model::rows::{columns_of, rows_of, select};
use alluvium_model::schema::{conform, holds_variant};
use alluvium_store::{StorageError, paths};
use alluvium_values::{Conversion, ScalarBuilder, find_field};
use arrow::array::{ArrayRef, BooleanArray, BooleanBufferBuilder, RecordBatch};
use arrow::datatypes::{DataType, Fields};
use delta_kernel::SnapshotRef;
use delta_kernel::engine::arrow_data::ArrowEngineData;
use delta_kernel::scan::StatsOptions;
use serde::Deserialize;

use crate::data_file::{DataFile, DeletionVector, RowSet, places_of};
use crate::error::Refusal;
use crate::file_format::FileFormat;
use crate::storage::Storage;
use crate::table::Table;

/// A data file that can be read on any thread.
#[derive(Clone)]
pub struct StoredFile {
    pub(crate) entry: Arc<DataFile>,
    pub(crate) storage: Storage,
    pub(crate) format: Arc<FileFormat>,
}

/// A file as the kernel's scan metadata describes it.
#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct Listed {
    #[serde(flatten)]
    file: DataFile,
    file_constant_values: Option<DataFile>,
}

impl Table {
    /// The size of its data files.
    pub fn size(&self) -> Result<u64> {
        Ok(size_of_all(&self.files()?))
    }

    /// The head's data files, oldest first.
    pub(crate) fn files(&self) -> Result<Vec<StoredFile>> {
        let Some(head) = &self.head else {
            return Ok(Vec::new());
        };
        let mut known = head.files.lock();
        if known.is_none() {
            self.check_readable()?;
            let listed = self.storage.list(self.storage.snapshot(Some(head.version))?)?;
            *known = Some(listed.into_iter().map(|file| (file.path.clone(), file)).collect());
        }
        Ok(self.in_order(known.iter().flat_map(|known| known.values().cloned())))
    }

    /// The data files of an earlier version, oldest first.
    pub(crate) fn files_at(&self, version: u64) -> Result<Vec<StoredFile>> {
        self.at_version(version)?.files()
    }

    /// The paths of the head's data files and of their deletion vectors.
    pub(crate) fn file_paths(&self) -> Result<Vec<PathBuf>> {
        let files = self.files()?;
        let paths = files.iter().map(|file| self.storage.paths_of(&file.entry));
        Ok(paths.collect::<Result<Vec<_>>>()?.concat())
    }

    pub fn has_files(&self) -> Result<bool> {
        Ok(!self.files()?.is_empty())
    }

    /// Returns a fingerprint that changes only with the columns or the set of data files.
    pub fn describe_content(&self) -> Result<String> {
        let files = self.files()?;
        let files: Vec<_> =
            files.iter().map(|file| (&file.entry.path, &file.entry.deletion_vector)).collect();
        Ok(serde_json::json!([alluvium_model::schema::to_stored(&self.columns()), files])
            .to_string())
    }

    /// Returns one row of the newest data file.
    pub fn sample(&self) -> Result<Option<RecordBatch>> {
        let Some(file) = self.files()?.pop() else { return Ok(None) };
        let first: Vec<_> = places_of(0..1, &*file.deleted_rows()?).map(|it| it as usize).collect();
        file.read_rows(&self.columns(), Some(first))?.next().transpose()
    }

    pub(crate) fn stored(&self, entry: impl Into<Arc<DataFile>>) -> StoredFile {
        let format = self.head.as_ref().map(|head| head.format.clone()).unwrap_or_default();
        StoredFile { entry: entry.into(), storage: self.storage.clone(), format }
    }

    fn in_order(&self, files: impl Iterator<Item = Arc<DataFile>>) -> Vec<StoredFile> {
        let mut files: Vec<_> = files.collect();
        files.sort_by(|a, b| (a.modification_time, &a.path).cmp(&(b.modification_time, &b.path)));
        files.into_iter().map(|file| self.stored(file)).collect()
    }
}

impl Storage {
    fn list(&self, snapshot: SnapshotRef) -> Result<Vec<Arc<DataFile>>> {
        if snapshot.schema().fields().len() == 0 {
            return Ok(Vec::new());
        }
        let files = self.list_with(snapshot.clone(), StatsOptions::json_only())?;
        // A checkpoint may have the statistics only as a struct, which is slower to read.
        let may_have_struct = snapshot.log_segment().checkpoint_version.is_some();
        match may_have_struct && files.iter().any(|file| file.stats.is_none()) {
            true => self.list_with(snapshot, StatsOptions::all()).or(Ok(files)),
            false => Ok(files),
        }
    }

    fn list_with(&self, snapshot: SnapshotRef, stats: StatsOptions) -> Result<Vec<Arc<DataFile>>> {
        self.with_engine(|engine| {
            let mut files = Vec::new();
            for found in snapshot.scan_builder().with_stats(stats).build()?.scan_metadata(engine)? {
                let rows = ArrowEngineData::try_from_engine_data(
                    found?.scan_files.apply_selection_vector()?,
                )?;
                let rows = select(rows.record_batch(), |name, _| name != "stats_parsed")?;
                for listed in serde_json::Deserializer::from_slice(&json_lines(&rows)?).into_iter()
                {
                    let Listed { file, file_constant_values } = listed?;
                    let DataFile { path, size, modification_time, stats, deletion_vector, .. } =
                        file;
                    let rest = file_constant_values.unwrap_or_default();
                    files.push(
                        DataFile { path, size, modification_time, stats, deletion_vector, ..rest }
                            .into(),
                    );
                }
            }
            Ok(files)
        })
    }

    pub(crate) fn path_of(&self, file: &DataFile) -> Result<PathBuf> {
        self.path_at(self.log.root_url().join(&file.path).ok(), file)
    }

    /// The file's own path, and that of its deletion vector if that is a file.
    pub(crate) fn paths_of(&self, file: &DataFile) -> Result<Vec<PathBuf>> {
        let url_of =
            |vector: &DeletionVector| vector.described()?.absolute_path(self.log.root_url());
        let vector = file.deletion_vector.as_ref().map_or(Ok(None), url_of);
        let vector = vector.map_err(|error| self.error(error))?;
        let vector = vector.map(|url| self.path_at(Some(url), file));
        std::iter::once(self.path_of(file)).chain(vector).collect()
    }

    fn path_at(&self, url: Option<url::Url>, file: &DataFile) -> Result<PathBuf> {
        // Write access to a bucket must not be enough to make us read this machine's files.
        let url =
            url.filter(|url| url.scheme() != "file" || self.log.root_url().scheme() == "file");
        let path = url.and_then(|url| alluvium_store::path_at(&url));
        let path = path
            .ok_or_else(|| self.refusal(Refusal::FileOutsideStore { file: file.path.clone() }))?;
        let is_inside = || paths::resolved(&path).starts_with(paths::resolved(&self.path));
        match self.stores.fence.as_ref().is_none_or(|allows| is_inside() || allows.0(&path)) {
            true => Ok(path),
            false => Err(self.refusal(Refusal::FileOutsideRoots { file: file.path.clone() })),
        }
    }
}

impl StoredFile {
    pub fn exists(&self) -> Result<bool> {
        let path = self.storage.path_of(&self.entry)?;
        Ok(if paths::is_url(&path) {
            self.storage.stores.head(&path)?.is_some()
        } else {
            path.try_exists()?
        })
    }

    /// The number of rows, with the deleted ones.
    pub(crate) fn stored_row_count(&self) -> Result<u64> {
        self.entry.parsed_stats()["numRecords"].as_u64().map_or_else(|| self.counted_rows(), Ok)
    }

    /// The same from the file itself, for where another writer's wrong statistic would lose rows.
    pub(crate) fn counted_rows(&self) -> Result<u64> {
        Ok(self.open(&Fields::empty(), None)?.row_count.unwrap_or(0))
    }

    /// Returns `None` if `column` is not a partition column, and `Some(None)` for a null value.
    pub(crate) fn partition_value(&self, column: &str) -> Option<Option<&str>> {
        self.entry.partition_values.as_ref().filter(|values| !values.is_empty())?;
        self.entry.partition_value(&self.format.stored_name(column)?)
    }

    /// Reads these columns of the rows that are not deleted, one record batch at a time.
    pub(crate) fn read(
        &self,
        columns: &Fields,
    ) -> Result<impl Iterator<Item = Result<RecordBatch>> + Send + use<>> {
        self.read_without(columns, self.deleted_rows()?)
    }

    pub(crate) fn read_without(
        &self,
        columns: &Fields,
        left_out: RowSet,
    ) -> Result<impl Iterator<Item = Result<RecordBatch>> + Send + use<>> {
        let mut first = 0;
        Ok(self.read_rows(columns, None)?.map(move |rows| {
            let rows = rows?;
            let (start, mut gaps) = (first, left_out.iter());
            first += rows.num_rows() as u64;
            gaps.advance_to(start);
            let mut gaps = gaps.take_while(|&gap| gap < first).peekable();
            if gaps.peek().is_none() {
                return Ok(rows);
            }
            let mut live = BooleanBufferBuilder::new(rows.num_rows());
            live.append_n(rows.num_rows(), true);
            gaps.for_each(|gap| live.set_bit((gap - start) as usize, false));
            Ok(arrow::compute::filter_record_batch(&rows, &BooleanArray::from(live.finish()))?)
        }))
    }

    /// Reads the rows at these ascending places, or else all, whether they are deleted or not.
    pub(crate) fn read_rows(
        &self,
        columns: &Fields,
        places: Option<Vec<usize>>,
    ) -> Result<impl Iterator<Item = Result<RecordBatch>> + Send + use<>> {
        let (mut file, path) =
            (self.open(columns, places.as_deref())?, self.storage.path_of(&self.entry)?);
        let (stored, columns, mut first) = (self.clone(), columns.clone(), 0);
        Ok(std::iter::from_fn(move || file.next(usize::MAX).transpose()).map(move |rows| {
            let rows = rows.map_err(|error| StorageError::at(&path, error))?;
            let rows = stored.complete(&stored.format.with_present_names(rows)?, &columns)?;
            let numbers = first..first + rows.num_rows();
            first = numbers.end;
            let places = numbers.map(|number| places.as_ref().map_or(number, |it| it[number]));
            match &stored.format.tracking {
                Some(tracking) => tracking.fill(rows, &stored.entry, places),
                None => Ok(rows),
            }
        }))
    }

    fn open(&self, columns: &Fields, places: Option<&[usize]>) -> Result<TypedFile> {
        let path = self.storage.path_of(&self.entry)?;
        let is_wanted = |stored: &str| {
            self.format.present_name(stored).is_some_and(|name| find_field(columns, name).is_some())
                && self.entry.partition_value(stored).is_none()
        };
        let file = self.storage.stores.open(&path, self.entry.size);
        file.and_then(|file| {
            TypedFile::parquet_part(file, self.format.parquet.clone(), is_wanted, places)
        })
        .map_err(|error: Error| StorageError::at(&path, error))
    }

    /// Adds the partition columns, and those that are newer than the file.
    fn complete(&self, rows: &RecordBatch, columns: &Fields) -> Result<RecordBatch> {
        let mut found: Vec<_> = columns_of(rows).collect();
        for field in columns {
            let Some(value) = self.partition_value(field.name()) else { continue };
            let unreadable = || {
                self.storage
                    .refusal(Refusal::UnreadablePartitionValue { value: value.map(str::to_owned) })
            };
            found.push((
                field.name(),
                repeated(value, field.data_type(), rows.num_rows())?.ok_or_else(unreadable)?,
            ));
        }
        // `AnyKind` is needed because other writers store timestamps without marking them as UTC.
        let conformed = conform(&rows_of(found, rows.num_rows())?, columns, Conversion::AnyKind)?;
        match conformed.misfits.first() {
            Some(misfit) => {
                Err(self.storage.refusal(Refusal::FileDoesNotFit { misfit: misfit.to_string() }))
            }
            None => Ok(conformed.rows),
        }
    }
}

/// The rows as they leave the table: with each variant as JSON text. They have these `columns`, and
/// may have more after those.
pub(crate) fn for_readers(rows: RecordBatch, columns: &Fields) -> Result<RecordBatch> {
    if !columns.iter().any(|field| holds_variant(field.data_type())) {
        return Ok(rows);
    }
    let mut shown: Vec<_> = columns_of(&rows).collect();
    for ((_, values), field) in shown.iter_mut().zip(columns) {
        *values = variants_as_json(values, field.data_type())?;
    }
    Ok(rows_of(shown, rows.num_rows())?)
}

/// Builds an array of `count` copies of `value`. Returns `None` if the type cannot hold it.
pub(crate) fn repeated(
    value: Option<&str>,
    data_type: &DataType,
    count: usize,
) -> Result<Option<ArrayRef>> {
    let mut builder = ScalarBuilder::new(data_type)?;
    if value.is_some_and(|value| !builder.push_text(value)) {
        return Ok(None);
    }
    builder.resize(1);
    let zeros = arrow::array::UInt32Array::from_value(0, count);
    Ok(Some(arrow::compute::take(&builder.finish()?, &zeros, None)?))
}

pub(crate) fn size_of_all(files: &[StoredFile]) -> u64 {
    files.iter().filter_map(|file| file.entry.size).sum()
}
