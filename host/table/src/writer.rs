//! Turns rows into Parquet data files. Row groups are encoded on all cores, then appended to one
//! open file for each partition. A large file is written in parts, and no file handle stays open.

use std::collections::{BTreeMap, HashMap, VecDeque};
use std::sync::Arc;

use alluvium_model::error::{Error, Result};
use alluvium_model::work::{Job, Workers};
use alluvium_values::find_field;
use arrow::array::RecordBatch;
use arrow::datatypes::{Fields, SchemaRef};
use indexmap::IndexMap;
use parquet::file::writer::SerializedFileWriter;

use crate::data_file::DataFile;
use crate::encode::{Compression, RowGroup, parquet_file};
use crate::error::TableError;
use crate::field_ids::FieldIds;
use crate::file_schema::{FileRules, FileSchema};
use crate::files::{StoredFile, repeated};
use crate::mapping::{Mapper, physical_name};
use crate::partition::{self, Partition, Rows, Schemas, Values};
use crate::stats::Stats;
use crate::storage::Storage;
use crate::table::Table;
use crate::upload::{Landing, Upload};

/// A row group is large enough to compress and scan well, and small enough to keep every core busy.
const ROW_GROUP_ROWS: usize = 120_000;
const ROW_GROUP_BYTES: usize = 16 << 20;
/// The limit on the bytes of rows that wait to be encoded, over all partitions.
const WAITING_BYTES: usize = 192 << 20;
/// With more partitions, the order in which their rows are read from memory matters.
const MANY_PARTITIONS: usize = 32;
/// The limits on encoded bytes that wait to be written: for one file, and over all partitions.
const PART_BYTES: usize = 5 << 20;
const BUFFERED_BYTES: usize = 64 << 20;
pub(crate) const FILE_BYTES: usize = 128 << 20;
/// How many files may be syncing or uploading while the next ones are encoded.
const LANDINGS: usize = 16;
pub(crate) const INDEXED_COLUMNS_PROPERTY: &str = "delta.dataSkippingNumIndexedCols";
/// Delta's default for that.
const INDEXED_COLUMNS: usize = 32;
/// Stands for the feature `materializePartitionColumns` in a table that is built to replace one.
pub(crate) const STORES_PARTITION_COLUMNS: &str = "alluvium.materializePartitionColumns";

pub struct Writer {
    storage: Storage,
    workers: Workers,
    folder: &'static str,
    file_bytes: usize,
    compression: Compression,
    rules: FileRules,
    mapper: Option<Mapper>,
    field_ids: Option<FieldIds>,
    /// Whether `schema` still lacks them. They are fixed only once a file is to be written.
    lacks_ids: bool,
    columns: Fields,
    schema: Arc<FileSchema>,
    /// How the files that are being rewritten spell their partitions.
    spellings: HashMap<Values, Values>,
    waiting: IndexMap<Values, Waiting, ahash::RandomState>,
    schemas: Schemas,
    waiting_bytes: usize,
    /// Whether no more rows will come.
    is_finishing: bool,
    /// The part of `waiting_bytes` in shared batches, which is freed only when all are encoded.
    shared_bytes: usize,
    encoding: VecDeque<(Values, Job<RowGroup>)>,
    files: IndexMap<Values, OpenFile>,
    buffered_bytes: usize,
    written: Vec<(Values, DataFile)>,
    landings: VecDeque<Landing>,
}

#[derive(Default)]
struct Waiting {
    parts: Vec<(Rows, Option<usize>)>,
    rows: usize,
    bytes: usize,
}

struct OpenFile {
    schema: SchemaRef,
    parquet: SerializedFileWriter<Vec<u8>>,
    stats: Stats,
    path: String,
    upload: Upload,
    buffered: usize,
}

impl Table {
    pub fn writer(
        &self,
        columns: &Fields,
        partition_by: &[String],
        properties: &BTreeMap<String, String>,
    ) -> Writer {
        let rules = FileRules {
            partition_by: partition_by.to_vec(),
            stores_partition_columns: self.stores_partition_columns(properties),
            indexed_columns: self.indexed_columns(properties),
            hidden: Fields::empty(),
        };
        let mut writer = Writer {
            storage: self.storage.clone(),
            workers: self.workers.clone(),
            folder: "",
            file_bytes: FILE_BYTES,
            compression: (self.property(Compression::PROPERTY, properties))
                .and_then(|name| Compression::named(name))
                .unwrap_or_default(),
            landings: VecDeque::new(),
            mapper: self.mapper(properties, partition_by),
            field_ids: self.is_iceberg(properties).then(|| self.field_ids().ok()).flatten(),
            lacks_ids: true,
            columns: Fields::empty(),
            schema: FileSchema::new(&Fields::empty(), &rules).into(),
            rules,
            spellings: HashMap::new(),
            waiting: IndexMap::default(),
            schemas: Schemas::default(),
            waiting_bytes: 0,
            is_finishing: false,
            shared_bytes: 0,
            encoding: VecDeque::new(),
            files: IndexMap::new(),
            buffered_bytes: 0,
            written: Vec::new(),
        };
        writer.grow_to(columns);
        writer
    }

    /// A writer for rows that are copied from the table's files, with what row tracking keeps of them.
    pub(crate) fn copying_writer(&self, commit: &crate::edit::Commit) -> Writer {
        let writer = self.writer(&commit.columns, &commit.partition_by, &commit.properties);
        writer.with_hidden(self.with_tracking(&Fields::empty()))
    }

    pub(crate) fn stores_partition_columns(&self, coming: &BTreeMap<String, String>) -> bool {
        self.has_feature("materializePartitionColumns")
            || self.is_iceberg(coming)
            || self.is_on(STORES_PARTITION_COLUMNS, coming)
    }

    /// -1 means all columns. A list of columns, or clustering keys, also get all: extra statistics
    /// do no harm.
    pub(crate) fn indexed_columns(&self, coming: &BTreeMap<String, String>) -> usize {
        let is_listed = self.property("delta.dataSkippingStatsColumns", coming).is_some();
        match self.property(INDEXED_COLUMNS_PROPERTY, coming) {
            _ if is_listed || self.has_feature(crate::protocol::CLUSTERING) => usize::MAX,
            None => INDEXED_COLUMNS,
            Some(count) => count.parse().unwrap_or(usize::MAX),
        }
    }
}

impl Writer {
    /// Writes into `folder`, for files that are not the table's data. It must end with a slash.
    pub(crate) fn under(self, folder: &'static str) -> Self {
        Self { folder, field_ids: None, ..self }
    }

    /// A file ends with the row group that takes it past this size.
    pub(crate) fn cut_at(self, file_bytes: usize) -> Self {
        Self { file_bytes, ..self }
    }

    pub(crate) fn with_hidden(mut self, hidden: Fields) -> Self {
        self.rules.hidden = hidden;
        self.grow_to(&self.columns.clone());
        self
    }

    /// Keeps the file's spelling of its partition. Other engines read a time without a zone there in
    /// their session's zone, so ours would move it.
    pub(crate) fn spell_like(&mut self, file: &StoredFile) -> Result<()> {
        let (mut ours, mut theirs) = (Vec::new(), Vec::new());
        for name in &self.rules.partition_by {
            let found = find_field(&self.columns, name).zip(file.partition_value(name));
            let Some(((_, field), value)) = found else { return Ok(()) };
            let Some(typed) = repeated(value, field.data_type(), 1)? else { return Ok(()) };
            ours.push(partition::spelled(&typed, 0));
            theirs.push(value.map(str::to_owned));
        }
        self.spellings.insert(ours, theirs);
        Ok(())
    }

    /// The table's columns, of which the new ones have got their physical names here.
    pub fn columns(&self) -> &Fields {
        &self.columns
    }

    pub(crate) fn write_rows(&mut self, rows: &RecordBatch) -> Result<()> {
        partition::split(rows, &self.rules.partition_by)?
            .into_iter()
            .try_for_each(|part| self.write(part))
    }

    /// Switches to the table's new columns after an additive schema change.
    pub fn grow_to(&mut self, columns: &Fields) {
        self.columns = self.mapper.as_mut().map_or_else(|| columns.clone(), |it| it.map(columns));
        (self.schema, self.lacks_ids) = (FileSchema::new(&self.columns, &self.rules).into(), true);
    }

    /// Iceberg must not fail a commit, and can find the columns of a file without ids by name.
    fn add_field_ids(&mut self) {
        let is_due = std::mem::take(&mut self.lacks_ids);
        match self.field_ids.as_ref().filter(|_| is_due).map(|ids| ids.assign(&self.columns)) {
            Some(Ok(columns)) => self.schema = FileSchema::new(&columns, &self.rules).into(),
            Some(Err(error)) => tracing::warn!("a data file gets no field ids: {error}"),
            None => {}
        }
    }

    pub fn write(&mut self, partition: Partition) -> Result<()> {
        let bytes = partition.byte_count();
        let entry = self.waiting.entry(partition.values);
        let index = entry.index();
        let waiting = entry.or_default();
        self.waiting_bytes += bytes;
        match &partition.rows {
            Rows::Own(rows) => {
                (waiting.rows, waiting.bytes) =
                    (waiting.rows + rows.num_rows(), waiting.bytes + bytes)
            }
            Rows::Shared(_, rows) => {
                (waiting.rows, self.shared_bytes) =
                    (waiting.rows + rows.len(), self.shared_bytes + bytes)
            }
        }
        let schema = self.schemas.number_of(&partition.rows);
        waiting.parts.push((partition.rows, schema));
        if self.schema.data_columns == 0 {
            return Ok(());
        }
        if waiting.rows >= ROW_GROUP_ROWS || waiting.bytes >= ROW_GROUP_BYTES {
            self.encode(index, false)?;
        }
        while self.waiting_bytes > WAITING_BYTES {
            let largest =
                self.waiting.values().enumerate().max_by_key(|(_, waiting)| waiting.bytes);
            match largest.filter(|_| self.shared_bytes < WAITING_BYTES / 2) {
                Some((index, _)) => self.encode(index, false)?,
                None => self.encode_all()?,
            }
        }
        Ok(())
    }

    /// Finishes every file, and returns the actions that would add them to the table.
    pub fn finish(mut self) -> Result<Vec<DataFile>> {
        if self.waiting.is_empty()
            && self.encoding.is_empty()
            && self.files.is_empty()
            && self.written.is_empty()
        {
            return Ok(Vec::new());
        }
        let names = self.partition_names()?;
        self.is_finishing = true;
        self.encode_all()?;
        while !self.encoding.is_empty() {
            self.collect()?;
        }
        while let Some(last) = self.files.len().checked_sub(1) {
            self.put(last)?;
        }
        self.landings.drain(..).try_for_each(|landing| self.storage.wait_for(landing))?;
        let with_values = |(values, add): (Values, DataFile)| DataFile {
            partition_values: Some(
                names
                    .iter()
                    .cloned()
                    .zip(self.spellings.get(&values).cloned().unwrap_or(values))
                    .collect(),
            ),
            ..add
        };
        Ok(self.written.into_iter().map(with_values).collect())
    }

    /// Returns the partition columns as the log spells them. Fails if one is missing, or if there
    /// is no other column.
    pub fn partition_names(&self) -> Result<Vec<String>> {
        let name = |name: &String| {
            find_field(&self.columns, name).map(|(_, field)| physical_name(field)).ok_or_else(
                || Error::from(TableError::PartitionColumnMissing { name: name.to_string() }),
            )
        };
        let names = self.rules.partition_by.iter().map(name).collect::<Result<Vec<_>>>()?;
        if self.schema.data_columns == 0 {
            return Err(TableError::NoDataColumn.into());
        }
        Ok(names)
    }

    fn encode_all(&mut self) -> Result<()> {
        if self.waiting.len() > MANY_PARTITIONS {
            self.waiting.sort_unstable_by(|one, _, other, _| other.cmp(one));
        }
        while let Some(last) = self.waiting.len().checked_sub(1) {
            self.encode(last, last < self.workers.count())?;
        }
        self.waiting_bytes -= std::mem::take(&mut self.shared_bytes);
        Ok(())
    }

    /// Starts encoding a partition's waiting rows. With `is_last`, it does not wait for room,
    /// because the cores have nothing else left to do.
    fn encode(&mut self, index: usize, is_last: bool) -> Result<()> {
        let rows = self.waiting.get_index(index).map_or(0, |(_, waiting)| waiting.rows);
        // Small row groups are quick and take little memory, so more are queued to keep cores busy.
        let room = self.workers.count() * if rows < ROW_GROUP_ROWS / 16 { 16 } else { 1 };
        while self
            .encoding
            .front()
            .is_some_and(|(_, job)| job.is_done() || self.encoding.len() >= room && !is_last)
        {
            self.collect()?;
        }
        let Some((values, waiting)) = self.waiting.swap_remove_index(index) else { return Ok(()) };
        self.waiting_bytes -= waiting.bytes;
        self.add_field_ids();
        let (schema, partition) = (self.schema.clone(), values.clone());
        let compression = self.compression;
        let encode = move || {
            let batches = partition::batches(&waiting.parts)?;
            drop(waiting);
            let (stored, batches) = schema.convert(batches, &partition)?;
            RowGroup::encode(batches, stored, schema.indexed_columns(), compression)
        };
        self.encoding.push_back((values, self.workers.start(encode)));
        Ok(())
    }

    /// Waits for the oldest row group and appends it to its partition's file.
    fn collect(&mut self) -> Result<()> {
        let Some((values, job)) = self.encoding.pop_front() else { return Ok(()) };
        let group = job.wait()?;
        if let Some((index, ..)) =
            self.files.get_full(&values).filter(|(_, _, file)| file.schema != group.schema)
        {
            self.put(index)?;
        }
        let is_complete = self.is_finishing
            && !self.waiting.contains_key(&values)
            && self.encoding.iter().all(|(later, _)| *later != values);
        let entry = self.files.entry(values);
        let index = entry.index();
        let file = match entry {
            indexmap::map::Entry::Occupied(entry) => entry.into_mut(),
            indexmap::map::Entry::Vacant(entry) => {
                let parquet = parquet_file(group.schema.clone())?;
                let folder = partition::folder(&self.rules.partition_by, entry.key());
                let (id, codec) = (uuid::Uuid::new_v4(), self.compression.name());
                let path = format!("{}{folder}part-{id}.{codec}.parquet", self.folder);
                let upload = self.storage.upload(&path);
                entry.insert(OpenFile {
                    schema: group.schema.clone(),
                    parquet,
                    stats: Stats::default(),
                    path,
                    upload,
                    buffered: 0,
                })
            }
        };
        file.stats.merge(group.append_to(&mut file.parquet)?);
        file.parquet.flush()?;
        let buffer = file.parquet.inner_mut();
        if buffer.len() >= PART_BYTES {
            file.upload.write(std::mem::replace(buffer, Vec::with_capacity(buffer.len())))?;
        }
        self.buffered_bytes = self.buffered_bytes - file.buffered + buffer.len();
        file.buffered = buffer.len();
        if is_complete || file.parquet.bytes_written() > self.file_bytes {
            self.put(index)?;
        } else if self.buffered_bytes > BUFFERED_BYTES {
            let largest = self.files.values().enumerate().max_by_key(|(_, file)| file.buffered);
            self.put(largest.map_or(0, |(index, _)| index))?;
        }
        Ok(())
    }

    fn put(&mut self, index: usize) -> Result<()> {
        let Some((values, file)) = self.files.swap_remove_index(index) else { return Ok(()) };
        self.buffered_bytes -= file.buffered;
        let (size, landing) = file.upload.finish(file.parquet.into_inner()?)?;
        self.landings.push_back(landing);
        let surplus = self.landings.len().saturating_sub(LANDINGS);
        self.landings.drain(..surplus).try_for_each(|landing| self.storage.wait_for(landing))?;
        // The times must increase, because streaming readers take the files in that order.
        let earliest = self.written.last().map_or(0, |(_, last)| last.modification_time + 1);
        let add = DataFile {
            path: file.path.replace('%', "%25"),
            size: Some(size),
            modification_time: chrono::Utc::now().timestamp_millis().max(earliest),
            data_change: true,
            stats: Some(file.stats.to_json().map_err(|error| self.storage.error(error))?),
            ..DataFile::default()
        };
        self.written.push((values, add));
        Ok(())
    }
}
