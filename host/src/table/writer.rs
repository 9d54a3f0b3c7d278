//! Turns rows into Parquet data files. Row groups are encoded on all cores, then joined into one
//! file a partition. A file is put whole, so none is ever open.

use std::collections::VecDeque;
use std::sync::Arc;

use alluvium_values::{Conversion, find_field, relaxed};
use arrow::array::RecordBatch;
use arrow::datatypes::{Field, Fields, Schema, SchemaRef};
use delta_kernel::object_store::ObjectStoreExt;
use indexmap::IndexMap;
use parquet::arrow::ArrowWriter;
use parquet::arrow::arrow_writer::{ArrowColumnChunk, ArrowWriterOptions, compute_leaves};
use parquet::basic::{Compression, ZstdLevel};
use parquet::file::properties::WriterProperties;
use parquet::file::writer::SerializedFileWriter;

use super::partition::{self, Partition, Values};
use super::stats::Stats;
use super::{DataFile, Storage, Table};
use crate::error::{Error, Result};
use crate::host::{Job, Workers};
use crate::schema::conform;

/// Large enough to compress and scan well, small enough to keep every core busy.
const ROW_GROUP_ROWS: usize = 120_000;
const ROW_GROUP_BYTES: usize = 24 << 20;
/// Rows that wait for their row group, over all partitions.
const WAITING_BYTES: usize = 64 << 20;
/// Encoded bytes that wait for their file to be put, over all partitions.
const FILE_BYTES: usize = 128 << 20;
/// Delta's default for `delta.dataSkippingNumIndexedCols`.
const INDEXED_COLUMNS: usize = 32;

pub struct Writer {
    storage: Storage,
    workers: Workers,
    folder: &'static str,
    indexed_columns: usize,
    partition_by: Vec<String>,
    columns: Fields,
    /// Of the data files: no partition columns, and everything nullable.
    schema: SchemaRef,
    waiting: IndexMap<Values, Waiting>,
    waiting_bytes: usize,
    encoding: VecDeque<(Values, Job<RowGroup>)>,
    files: IndexMap<Values, OpenFile>,
    file_bytes: usize,
    written: Vec<(Values, DataFile)>,
}

#[derive(Default)]
struct Waiting {
    batches: Vec<RecordBatch>,
    rows: usize,
    bytes: usize,
}

struct RowGroup {
    schema: SchemaRef,
    columns: Vec<ArrowColumnChunk>,
    stats: Stats,
}

struct OpenFile {
    schema: SchemaRef,
    parquet: SerializedFileWriter<Vec<u8>>,
    stats: Stats,
    bytes: usize,
}

impl Table {
    pub fn writer(
        &self,
        columns: &Fields,
        partition_by: &[String],
        properties: &std::collections::BTreeMap<String, String>,
    ) -> Writer {
        let property = |key| self.property(key, properties);
        // -1 means all. So does a list of columns: more statistics than were asked for do no harm.
        let indexed_columns = match (
            property("delta.dataSkippingStatsColumns"),
            property("delta.dataSkippingNumIndexedCols"),
        ) {
            (None, None) => INDEXED_COLUMNS,
            (None, Some(count)) => count.parse().unwrap_or(usize::MAX),
            (Some(_), _) => usize::MAX,
        };
        let mut writer = Writer {
            storage: self.storage.clone(),
            workers: self.workers.clone(),
            folder: "",
            indexed_columns,
            partition_by: partition_by.to_vec(),
            columns: Fields::empty(),
            schema: Arc::new(Schema::empty()),
            waiting: IndexMap::new(),
            waiting_bytes: 0,
            encoding: VecDeque::new(),
            files: IndexMap::new(),
            file_bytes: 0,
            written: Vec::new(),
        };
        writer.grow_to(columns);
        writer
    }
}

impl Writer {
    /// For files that are not the table's data. The folder ends with a slash.
    pub(super) fn under(self, folder: &'static str) -> Self {
        Self { folder, ..self }
    }

    pub(super) fn write_rows(&mut self, rows: &RecordBatch) -> Result<()> {
        partition::split(rows, &self.partition_by)?
            .into_iter()
            .try_for_each(|part| self.write(part))
    }

    /// Takes the table's columns after an additive change.
    pub fn grow_to(&mut self, columns: &Fields) {
        let stored =
            columns.iter().filter(|field| !partition::is_listed(&self.partition_by, field.name()));
        let fields: Fields = stored
            .map(|field| Field::new(field.name(), relaxed(field.data_type()), true))
            .collect();
        self.schema = Arc::new(Schema::new(fields));
        self.columns = columns.clone();
    }

    pub fn write(&mut self, Partition { values, rows }: Partition) -> Result<()> {
        // With many partitions the batches are tiny, and their overhead is most of their size.
        let bytes = crate::rows::byte_count(&rows) + rows.num_columns() * 256;
        let entry = self.waiting.entry(values);
        let index = entry.index();
        let waiting = entry.or_default();
        waiting.rows += rows.num_rows();
        waiting.bytes += bytes;
        waiting.batches.push(rows);
        self.waiting_bytes += bytes;
        let is_full = waiting.rows >= ROW_GROUP_ROWS || waiting.bytes >= ROW_GROUP_BYTES;
        if is_full && !self.schema.fields().is_empty() {
            self.encode(index)?;
        }
        while self.waiting_bytes > WAITING_BYTES && !self.schema.fields().is_empty() {
            let largest =
                self.waiting.values().enumerate().max_by_key(|(_, waiting)| waiting.bytes);
            self.encode(largest.map_or(0, |(index, _)| index))?;
        }
        Ok(())
    }

    /// Puts every file, and gives the actions that would add them to the table.
    pub fn finish(mut self) -> Result<Vec<DataFile>> {
        if self.waiting.is_empty()
            && self.encoding.is_empty()
            && self.files.is_empty()
            && self.written.is_empty()
        {
            return Ok(Vec::new());
        }
        let names = self.partition_names()?;
        while let Some(last) = self.waiting.len().checked_sub(1) {
            self.encode(last)?;
        }
        while !self.encoding.is_empty() {
            self.collect()?;
        }
        while let Some(last) = self.files.len().checked_sub(1) {
            self.put(last)?;
        }
        let with_values = |(values, add): (Values, DataFile)| DataFile {
            partition_values: Some(names.iter().cloned().zip(values).collect()),
            ..add
        };
        Ok(self.written.into_iter().map(with_values).collect())
    }

    /// As the table spells them. Fails if the columns so far cannot make a table.
    pub fn partition_names(&self) -> Result<Vec<String>> {
        let name = |name: &String| {
            find_field(&self.columns, name).map(|(_, field)| field.name().clone()).ok_or_else(|| {
                Error::Usage(format!(
                    "`table.partition_by` names `{name}`, but no record has a value for it. Check the name, or \
                     declare its type in `source.types`"
                ))
            })
        };
        let names = self.partition_by.iter().map(name).collect::<Result<Vec<_>>>()?;
        if self.schema.fields().is_empty() {
            return Err(Error::Failed(
                "no column, partition columns aside, has had a value, and a table needs one. Declare the type \
                 of a column in `source.types`"
                    .into(),
            ));
        }
        Ok(names)
    }

    fn encode(&mut self, index: usize) -> Result<()> {
        let Some((values, waiting)) = self.waiting.swap_remove_index(index) else { return Ok(()) };
        self.waiting_bytes -= waiting.bytes;
        if self.encoding.len() >= self.workers.count() {
            self.collect()?;
        }
        let (schema, indexed) = (self.schema.clone(), self.indexed_columns);
        self.encoding.push_back((
            values,
            self.workers.start(move || RowGroup::encode(waiting.batches, schema, indexed)),
        ));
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
        let file = match self.files.entry(values) {
            indexmap::map::Entry::Occupied(entry) => entry.into_mut(),
            indexmap::map::Entry::Vacant(entry) => {
                let (parquet, _) = parquet_writer(&group.schema)?.into_serialized_writer()?;
                entry.insert(OpenFile {
                    schema: group.schema,
                    parquet,
                    stats: Stats::default(),
                    bytes: 0,
                })
            }
        };
        let mut row_group = file.parquet.next_row_group()?;
        group
            .columns
            .into_iter()
            .try_for_each(|column| column.append_to_row_group(&mut row_group))?;
        row_group.close()?;
        file.stats.merge(group.stats);
        self.file_bytes += file.parquet.bytes_written() - file.bytes;
        file.bytes = file.parquet.bytes_written();
        if self.file_bytes > FILE_BYTES {
            let largest = self.files.values().enumerate().max_by_key(|(_, file)| file.bytes);
            self.put(largest.map_or(0, |(index, _)| index))?;
        }
        Ok(())
    }

    fn put(&mut self, index: usize) -> Result<()> {
        let Some((values, file)) = self.files.swap_remove_index(index) else { return Ok(()) };
        self.file_bytes -= file.bytes;
        let bytes = file.parquet.into_inner()?;
        let folder = partition::folder(&self.partition_by, &values);
        let path = format!("{}{folder}part-{}.zstd.parquet", self.folder, uuid::Uuid::new_v4());
        // Those who follow the table read its files in the order of these times.
        let earliest = self.written.last().map_or(0, |(_, last)| last.modification_time + 1);
        let add = DataFile {
            path: path.replace('%', "%25"),
            size: Some(bytes.len() as u64),
            modification_time: chrono::Utc::now().timestamp_millis().max(earliest),
            data_change: true,
            stats: Some(file.stats.to_json().map_err(|error| self.storage.error(error))?),
            ..DataFile::default()
        };
        let path = deltalake::Path::parse(path).map_err(|error| self.storage.error(error))?;
        self.storage.wait(self.storage.objects.put(&path, bytes.into()))?;
        self.written.push((values, add));
        Ok(())
    }
}

impl RowGroup {
    fn encode(
        batches: Vec<RecordBatch>,
        schema: SchemaRef,
        indexed_columns: usize,
    ) -> Result<Self> {
        let (_, factory) = parquet_writer(&schema)?.into_serialized_writer()?;
        let mut writers = factory.create_column_writers(0)?;
        let mut stats = Stats::default();
        for rows in batches {
            // Rows that came before a new column get nulls for it.
            let rows = conform(&rows, schema.fields(), Conversion::SameKind)?.rows;
            stats.merge(Stats::of(&rows, indexed_columns)?);
            let mut writers = writers.iter_mut();
            for (field, column) in schema.fields().iter().zip(rows.columns()) {
                for (leaf, writer) in compute_leaves(field, column)?.iter().zip(&mut writers) {
                    writer.write(leaf)?;
                }
            }
        }
        let columns = writers.into_iter().map(|writer| writer.close()).collect::<Result<_, _>>()?;
        Ok(Self { schema, columns, stats })
    }
}

/// zstd at level 1 is as fast as snappy and little more than half its size.
fn parquet_writer(schema: &SchemaRef) -> Result<ArrowWriter<Vec<u8>>> {
    let properties = WriterProperties::builder()
        .set_compression(Compression::ZSTD(ZstdLevel::try_new(1)?))
        .build();
    let options =
        ArrowWriterOptions::new().with_properties(properties).with_skip_arrow_metadata(true);
    Ok(ArrowWriter::try_new_with_options(Vec::new(), schema.clone(), options)?)
}
