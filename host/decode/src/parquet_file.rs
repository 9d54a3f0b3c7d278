//! Opens a Parquet file, and honours what it says of itself where Arrow's reader does not.

use std::sync::Arc;

use alluvium_model::error::Result;
use alluvium_model::normalize::{LOGICAL_TYPE, PARQUET_INTERVAL};
use alluvium_model::schema::{field_at, innermost};
use alluvium_values::child_path;
use arrow::array::{NullArray, RecordBatch};
use arrow::datatypes::{DataType, Field, Fields, Schema, TimeUnit};
use parquet::arrow::arrow_reader::{
    ArrowReaderMetadata, ArrowReaderOptions, ParquetRecordBatchReaderBuilder, RowSelection,
};
use parquet::arrow::{ARROW_SCHEMA_META_KEY, ProjectionMask};
use parquet::basic::{ConvertedType, LogicalType, Type as Physical};
use parquet::column::page::{Page, PageReader};
use parquet::file::metadata::{
    ColumnChunkMetaData, FileMetaData, ParquetMetaData, ParquetMetaDataReader, RowGroupMetaData,
};
use parquet::file::reader::ChunkReader;
use parquet::file::serialized_reader::SerializedPageReader;
use parquet::schema::types::{ColumnDescPtr, SchemaDescriptor, Type, TypePtr};

use crate::calendar::Calendar;
use crate::error::FileError;
use crate::lanes;
use crate::settings::SourceLimits;
use crate::slices::{Batches, SLICE_BYTES, SLICE_ROWS};

/// Columns that unpack to less are not worth threads.
const PARALLEL_BYTES: i64 = 4 << 20;
const MOST_LANES: usize = 4;

type Builder<F> = ParquetRecordBatchReaderBuilder<F>;

pub struct ParquetFile<F: ChunkReader> {
    file: F,
    footer: ArrowReaderMetadata,
    calendar: Calendar,
    /// The size of an average row, in the row group where that is largest.
    row_bytes: usize,
}

impl<F: ChunkReader + Clone + 'static> ParquetFile<F> {
    /// A file of a table, whose types are those of the table's schema.
    pub fn of_table(file: F) -> Result<Self> {
        Self::open(file, None)
    }

    pub fn source(file: F, limits: &SourceLimits, known: &Fields) -> Result<Self> {
        let mut opened = Self::open(file.clone(), Some(known))?;
        let groups = opened.footer.metadata().row_groups();
        let pages = groups.iter().flat_map(|it| it.columns()).map(|it| it.uncompressed_size());
        if pages.fold(0, i64::saturating_add).cast_unsigned() > limits.unpacked_bytes(file.len()) {
            return Err(FileError::ExpandsTooFar.into());
        }
        if opened.row_bytes > limits.record {
            return Err(FileError::RowsTooLarge { size: opened.row_bytes as u64 }.into());
        }
        if let Some(first) = groups.first() {
            let file = Arc::new(file);
            let entries = first.columns().iter().filter_map(|it| entry_bytes(&file, it, first));
            opened.row_bytes = opened.row_bytes.max(entries.fold(0, usize::saturating_add));
        }
        Ok(opened)
    }

    /// `known` is set for a source's file.
    fn open(file: F, known: Option<&Fields>) -> Result<Self> {
        let written = ParquetMetaDataReader::new().parse_and_finish(&file)?;
        let leaves = written.file_metadata().schema_descr().columns().to_vec();
        let has_int96 = leaves.iter().any(|leaf| leaf.physical_type() == Physical::INT96);
        let calendar = Calendar::of(|key| value_of(&written, key), has_int96);
        let row_bytes = written.row_groups().iter().map(average_row).max().unwrap_or(0).max(1);
        let metadata = Arc::new(corrected(written)?);
        let mut metadata = ArrowReaderMetadata::try_new(metadata, ArrowReaderOptions::new())?;
        let mut leaves = leaves.iter();
        let meant = |field: &Arc<Field>| as_meant(field, field.name(), &mut leaves, known);
        let fields: Fields = metadata.schema().fields().iter().map(meant).collect();
        if &fields != metadata.schema().fields() {
            let options = ArrowReaderOptions::new().with_schema(Arc::new(Schema::new(fields)));
            metadata = ArrowReaderMetadata::try_new(metadata.metadata().clone(), options)?;
        }
        Ok(Self { file, footer: metadata, calendar, row_bytes })
    }

    /// The rows after the first `skipped`, and the number of all rows.
    pub fn rows_from(self, skipped: usize) -> Result<(Batches, u64)> {
        let said = self.footer.metadata().file_metadata().num_rows().cast_unsigned();
        let untyped = self.untyped_columns();
        let skip = |all: Builder<F>| if skipped > 0 { all.with_offset(skipped) } else { all };
        let batches = self.batches(None, true, skip)?;
        let batches = batches.map(move |rows| without_types(rows?, &untyped));
        let (mut batches, mut found) = (batches, skipped as u64);
        let checked = std::iter::from_fn(move || match batches.next() {
            Some(rows) => Some(rows.inspect(|rows| found += rows.num_rows() as u64)),
            None => (found != said).then(|| Err(FileError::RowCount { said, found }.into())),
        });
        Ok((Box::new(checked), said))
    }

    /// The columns without a value whose type only stands in for one: DuckDB calls such a column an
    /// integer, and pandas a double.
    fn untyped_columns(&self) -> Vec<String> {
        let metadata = self.footer.metadata();
        let stand_in = match metadata.file_metadata().created_by() {
            Some(writer) if writer.starts_with("DuckDB") => DataType::Int32,
            _ if value_of(metadata, "pandas").is_some() => DataType::Float64,
            _ => return Vec::new(),
        };
        let is_empty = |name: &String| {
            let chunks = metadata.row_groups().iter().flat_map(|group| group.columns());
            chunks.filter(|chunk| chunk.column_path().parts() == [name.clone()]).all(|chunk| {
                chunk.statistics().and_then(|it| it.null_count_opt())
                    == Some(chunk.num_values().cast_unsigned())
            })
        };
        let fields = self.footer.schema().fields().iter().filter(|it| *it.data_type() == stand_in);
        fields.map(|field| field.name().clone()).filter(is_empty).collect()
    }

    /// Also returns the number of all rows.
    pub fn part(
        self,
        is_wanted: impl Fn(&Field) -> bool,
        rows: Option<&[usize]>,
    ) -> Result<(Batches, u64)> {
        let all = self.footer.metadata().file_metadata().num_rows().cast_unsigned();
        let fields = self.footer.schema().fields().iter().enumerate();
        let wanted = fields.filter(|(_, field)| is_wanted(field)).map(|(index, _)| index);
        let wanted = Some(wanted.collect());
        let selection = rows.map(|rows| {
            let count = rows.last().map_or(0, |last| last + 1);
            RowSelection::from_consecutive_ranges(rows.iter().map(|&row| row..row + 1), count)
        });
        let select = |all: Builder<F>| match &selection {
            Some(rows) => all.with_row_selection(rows.clone()),
            None => all,
        };
        // Picking out a few rows takes no time.
        let is_long = rows.is_none_or(|rows| rows.len() >= SLICE_ROWS / 16);
        Ok((self.batches(wanted, is_long, select)?, all))
    }

    /// Reads the wanted columns, or all, of the rows that `narrow` leaves.
    fn batches(
        self,
        wanted: Option<Vec<usize>>,
        is_long: bool,
        narrow: impl Fn(Builder<F>) -> Builder<F>,
    ) -> Result<Batches> {
        let read = |columns: Option<&[usize]>| -> Result<Batches> {
            let columns = columns.map_or_else(ProjectionMask::all, |columns| {
                ProjectionMask::roots(self.footer.parquet_schema(), columns.iter().copied())
            });
            let builder = Builder::new_with_metadata(self.file.clone(), self.footer.clone())
                .with_projection(columns)
                .with_batch_size((SLICE_BYTES / self.row_bytes).clamp(1, SLICE_ROWS));
            Ok(Box::new(narrow(builder).build()?.map(|rows| Ok(rows?))))
        };
        let batches = match is_long.then(|| self.lanes(wanted.as_deref())).flatten() {
            Some(shares) => {
                let lane = |share: Vec<usize>| read(Some(&share)).map(|rows| (share, rows));
                lanes::joined(shares.into_iter().map(lane).collect::<Result<_>>()?)?
            }
            None => read(wanted.as_deref())?,
        };
        let calendar = self.calendar;
        Ok(Box::new(batches.map(move |rows| calendar.rebase(rows?))))
    }

    /// The columns for each thread, if threads pay.
    fn lanes(&self, wanted: Option<&[usize]>) -> Option<Vec<Vec<usize>>> {
        let schema = self.footer.parquet_schema();
        let mut sizes = vec![0_i64; schema.root_schema().get_fields().len()];
        for group in self.footer.metadata().row_groups() {
            for (leaf, chunk) in (0..schema.num_columns()).zip(group.columns()) {
                let size = &mut sizes[schema.get_column_root_idx(leaf)];
                *size = size.saturating_add(chunk.uncompressed_size());
            }
        }
        // A group without columns has no field in Arrow.
        (sizes.len() == self.footer.schema().fields().len()).then_some(())?;
        let is_wanted = |(column, _): &(usize, i64)| wanted.is_none_or(|it| it.contains(column));
        let sizes: Vec<_> = sizes.into_iter().enumerate().filter(is_wanted).collect();
        (sizes.iter().map(|it| it.1).fold(0, i64::saturating_add) >= PARALLEL_BYTES)
            .then_some(())?;
        let cores = std::thread::available_parallelism().ok()?.get();
        (cores > 1).then(|| lanes::share_out(sizes, cores.min(MOST_LANES)))
    }
}

fn without_types(mut rows: RecordBatch, untyped: &[String]) -> Result<RecordBatch> {
    let (mut fields, mut columns) = (rows.schema_ref().fields().to_vec(), rows.columns().to_vec());
    for (field, column) in fields.iter_mut().zip(&mut columns) {
        if untyped.contains(field.name()) && column.null_count() == column.len() {
            *field = Field::new(field.name(), DataType::Null, true).into();
            *column = Arc::new(NullArray::new(column.len()));
        }
    }
    if !untyped.is_empty() {
        rows = RecordBatch::try_new(Schema::new(fields).into(), columns)?;
    }
    Ok(rows)
}

fn value_of<'a>(metadata: &'a ParquetMetaData, key: &str) -> Option<&'a str> {
    let entry = metadata.file_metadata().key_value_metadata()?.iter().find(|it| it.key == key)?;
    Some(entry.value.as_deref().unwrap_or_default())
}

fn average_row(group: &RowGroupMetaData) -> usize {
    // A dictionary can make a column far larger than its pages say.
    let size = |column: &ColumnChunkMetaData| {
        column.uncompressed_size().max(column.unencoded_byte_array_data_bytes().unwrap_or(0))
    };
    let bytes = group.columns().iter().map(size).fold(0, i64::saturating_add);
    usize::try_from(bytes / group.num_rows().max(1)).unwrap_or(0)
}

/// The average size of a dictionary's entries, if the writer has not said what the column unpacks
/// to and a slice of it could be large.
fn entry_bytes<F: ChunkReader>(
    file: &Arc<F>,
    column: &ColumnChunkMetaData,
    group: &RowGroupMetaData,
) -> Option<usize> {
    let may_be_large = column.column_type() == Physical::BYTE_ARRAY
        && column.unencoded_byte_array_data_bytes().is_none()
        && column.uncompressed_size() > (SLICE_BYTES / SLICE_ROWS) as i64;
    column.dictionary_page_offset().filter(|_| may_be_large)?;
    let rows = group.num_rows().try_into().ok()?;
    match SerializedPageReader::new(file.clone(), column, rows, None)
        .ok()?
        .get_next_page()
        .ok()??
    {
        Page::DictionaryPage { buf, num_values, .. } => buf.len().checked_div(num_values as usize),
        _ => None,
    }
}

/// Some writers leave the footer's row count at 0, so it is taken from the row groups. Intervals
/// are read as bytes, because Arrow's reader drops either their months or the rest.
fn corrected(written: ParquetMetaData) -> Result<ParquetMetaData> {
    let file = written.file_metadata();
    let rows = written.row_groups().iter().map(|it| it.num_rows()).fold(0, i64::saturating_add);
    if file.num_rows() > rows || rows < 0 {
        let [said, found] = [file.num_rows(), rows].map(i64::cast_unsigned);
        return Err(FileError::RowCount { said, found }.into());
    }
    let is_interval = |leaf: &ColumnDescPtr| leaf.converted_type() == ConvertedType::INTERVAL;
    let has_intervals = file.schema_descr().columns().iter().any(is_interval)
        && value_of(&written, ARROW_SCHEMA_META_KEY).is_none();
    if !has_intervals && rows == file.num_rows() {
        return Ok(written);
    }
    let root = file.schema_descr().root_schema_ptr();
    let schema =
        SchemaDescriptor::new(if has_intervals { with_plain_intervals(&root)? } else { root });
    let file = FileMetaData::new(
        file.version(),
        rows,
        file.created_by().map(str::to_owned),
        file.key_value_metadata().cloned(),
        Arc::new(schema),
        file.column_orders().cloned(),
    );
    Ok(ParquetMetaData::new(file, written.row_groups().to_vec()))
}

fn with_plain_intervals(node: &TypePtr) -> Result<TypePtr> {
    let info = node.get_basic_info();
    Ok(Arc::new(match &**node {
        Type::GroupType { fields, .. } => Type::GroupType {
            basic_info: info.clone(),
            fields: fields.iter().map(with_plain_intervals).collect::<Result<_>>()?,
        },
        _ if info.converted_type() != ConvertedType::INTERVAL => return Ok(node.clone()),
        _ => Type::primitive_type_builder(info.name(), Physical::FIXED_LEN_BYTE_ARRAY)
            .with_length(12)
            .with_repetition(info.repetition())
            .build()?,
    }))
}

/// Reads INT96 as microseconds, because in the default nanoseconds 9999-12-31 would overflow. INT96
/// always holds an instant, so its zone is UTC. UUIDs stay bytes in a column that has them so.
fn as_meant(
    field: &Field,
    path: &str,
    leaves: &mut std::slice::Iter<ColumnDescPtr>,
    known: Option<&Fields>,
) -> Field {
    let mut inner = |field: &Field, path: &str| Arc::new(as_meant(field, path, leaves, known));
    let data_type = match field.data_type() {
        DataType::Struct(fields) => DataType::Struct(
            fields.iter().map(|field| inner(field, &child_path(path, field.name()))).collect(),
        ),
        DataType::List(element) => DataType::List(inner(element, path)),
        DataType::LargeList(element) => DataType::LargeList(inner(element, path)),
        DataType::FixedSizeList(element, size) => {
            DataType::FixedSizeList(inner(element, path), *size)
        }
        DataType::Map(entries, sorted) => DataType::Map(inner(entries, path), *sorted),
        own => {
            let Some(leaf) = leaves.next() else { return field.clone() };
            let is_text = |known: &Fields| {
                let outer = path.split(".key_value.").next().unwrap_or(path);
                field_at(known, outer)
                    .is_none_or(|(_, it)| innermost(it.data_type()) != &DataType::Binary)
            };
            let meaning = match own {
                _ if leaf.physical_type() == Physical::INT96 => {
                    let instant = DataType::Timestamp(TimeUnit::Microsecond, Some("UTC".into()));
                    return field.clone().with_data_type(instant);
                }
                DataType::FixedSizeBinary(12)
                    if leaf.converted_type() == ConvertedType::INTERVAL =>
                {
                    PARQUET_INTERVAL
                }
                _ if leaf.logical_type_ref() == Some(&LogicalType::Uuid)
                    && known.is_some_and(is_text) =>
                {
                    "uuid"
                }
                _ => return field.clone(),
            };
            let mut field = field.clone();
            field.metadata_mut().insert(LOGICAL_TYPE.into(), meaning.into());
            return field;
        }
    };
    field.clone().with_data_type(data_type)
}
