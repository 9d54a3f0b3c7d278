//! Reads the files that give typed rows, a slice at a time: Parquet, Avro, Arrow IPC, and any file
//! as one row.

use std::io::{Read, Seek};
use std::sync::Arc;

use alluvium_model::error::Result;
use alluvium_model::normalize::Normalize;
use alluvium_model::panics::contain_panic;
use alluvium_model::rows::{byte_count, bytes_in, rows_of};
use arrow::array::{ArrayRef, BinaryArray, Int64Array, RecordBatch, StringArray};
use arrow::buffer::{Buffer, OffsetBuffer};
use arrow::datatypes::{Field, Fields};
use arrow::ipc::reader::FileReader;
use parquet::file::reader::ChunkReader;

use crate::error::FileError;
use crate::parquet_file::ParquetFile;
use crate::settings::SourceLimits;
use crate::slices::{Batches, SLICE_BYTES};
use crate::table_file::TableFile;

pub struct TypedFile {
    batches: Batches,
    /// Rows that have been read from the file but not returned yet.
    rest: Option<RecordBatch>,
    to_skip: usize,
    normalize: Normalize,
    max_row_bytes: usize,
    pub row_count: Option<u64>,
}

impl TypedFile {
    /// `known` are the columns that the dataset has read so far, or declares.
    pub fn parquet<F: ChunkReader + Clone + 'static>(
        file: F,
        skip_rows: usize,
        limits: &SourceLimits,
        known: &Fields,
    ) -> Result<Self> {
        let (batches, rows) =
            contained(|| ParquetFile::source(file, limits, known)?.rows_from(skip_rows))?;
        Ok(Self { row_count: Some(rows), ..Self::new(batches, 0, limits.record) })
    }

    /// Reads only the wanted columns of a table's file and, if `rows` is given, only those rows,
    /// which must ascend.
    pub fn parquet_part<F: ChunkReader + Clone + 'static>(
        file: F,
        table: Arc<TableFile>,
        is_wanted: impl Fn(&str) -> bool,
        rows: Option<&[usize]>,
    ) -> Result<Self> {
        let is_wanted = |field: &Field| is_wanted(table.name_of(field));
        let (batches, count) = contained(|| ParquetFile::of_table(file)?.part(is_wanted, rows))?;
        let batches = Box::new(batches.map(move |rows| Ok(table.apply(rows?)?)));
        Ok(Self { row_count: Some(count), ..Self::new(batches, 0, usize::MAX) })
    }

    pub fn avro(
        file: impl Read + Seek + Send + 'static,
        skip_rows: usize,
        normalize: Normalize,
        limits: &SourceLimits,
    ) -> Result<Self> {
        let batches = contained(|| crate::avro::open(file, limits))?;
        Ok(Self { normalize, ..Self::new(batches, skip_rows, limits.record) })
    }

    /// One row with all of a file's bytes, unpacked if they are gzip or zstd.
    pub fn whole(
        file: impl Read + Send + 'static,
        size: u64,
        path: &str,
        skip_rows: usize,
        limits: &SourceLimits,
    ) -> Result<Self> {
        let limit = limits.record.min(i32::MAX as usize) as u64;
        let (max_unpacked, mut content) = (limits.unpacked_bytes(size), Vec::new());
        let mut bytes = crate::text::unpacked(Box::new(file))?.0.take(limit.min(max_unpacked) + 1);
        match bytes.read_to_end(&mut content).map_err(crate::text::damaged)? as u64 {
            size if size > limit => return Err(FileError::FileTooLarge { limit }.into()),
            size if size > max_unpacked => return Err(FileError::ExpandsTooFar.into()),
            _ => {}
        }
        let (size, offsets) = (content.len() as i64, OffsetBuffer::from_lengths([content.len()]));
        let columns: [(_, ArrayRef); 3] = [
            ("path", Arc::new(StringArray::from(vec![path]))),
            ("size", Arc::new(Int64Array::from(vec![size]))),
            ("content", Arc::new(BinaryArray::try_new(offsets, Buffer::from_vec(content), None)?)),
        ];
        let row = std::iter::once(Ok(rows_of(columns, 1)?));
        Ok(Self::new(Box::new(row), skip_rows, usize::MAX))
    }

    /// Reads both the IPC file format and the IPC stream format.
    pub fn arrow(
        mut file: impl Read + Seek + Send + 'static,
        skip_rows: usize,
        limits: &SourceLimits,
    ) -> Result<Self> {
        let mut magic = [0; 6];
        file.read_exact(&mut magic)?;
        file.rewind()?;
        let batches: Batches = if &magic == b"ARROW1" {
            crate::arrow_file::check_file(&mut file, limits)?;
            let reader = contained(|| Ok(FileReader::try_new_buffered(file, None)?))?;
            Box::new(reader.map(|rows| Ok(rows?)))
        } else {
            crate::arrow_file::check_stream(&mut file, limits)?;
            Box::new(crate::arrow_stream::ArrowStream::new(file).map(|rows| Ok(rows?)))
        };
        Ok(Self::new(batches, skip_rows, limits.record))
    }

    fn new(batches: Batches, to_skip: usize, max_row_bytes: usize) -> Self {
        Self {
            batches,
            rest: None,
            to_skip,
            normalize: alluvium_model::normalize::normalize,
            max_row_bytes,
            row_count: None,
        }
    }

    /// Up to `max_rows` rows, in Delta's types. They are fewer if they are large.
    pub fn next(&mut self, max_rows: usize) -> Result<Option<RecordBatch>> {
        if !self.has_more()? {
            return Ok(None);
        }
        let Some(rows) = self.rest.take() else { return Ok(None) };
        let mut taken = max_rows.min(rows.num_rows());
        while taken > 1 && byte_count(&rows.slice(0, taken)) > 2 * SLICE_BYTES {
            taken /= 2;
        }
        self.check_sizes(&rows.slice(0, taken))?;
        self.rest = Some(rows.slice(taken, rows.num_rows() - taken));
        if taken == rows.num_rows() {
            return Ok(Some(rows));
        }
        // Copy the rows, because a slice of a list keeps every element of the whole batch.
        Ok(Some(alluvium_model::rows::take(&rows, 0..taken)?))
    }

    fn check_sizes(&self, rows: &RecordBatch) -> Result<()> {
        if byte_count(rows) <= self.max_row_bytes {
            return Ok(());
        }
        let size = |row| rows.columns().iter().map(|it| bytes_in(it, row..row + 1)).sum::<usize>();
        match (0..rows.num_rows()).map(size).find(|&size| size > self.max_row_bytes) {
            Some(size) => Err(FileError::RowsTooLarge { size: size as u64 }.into()),
            None => Ok(()),
        }
    }

    pub fn has_more(&mut self) -> Result<bool> {
        while self.rest.as_ref().is_none_or(|rest| rest.num_rows() == 0) {
            let next =
                || Ok(self.batches.next().transpose()?.as_ref().map(self.normalize).transpose()?);
            let Some(rows) = contained(next)? else { return Ok(false) };
            let skipped = self.to_skip.min(rows.num_rows());
            self.to_skip -= skipped;
            self.rest = Some(rows.slice(skipped, rows.num_rows() - skipped));
        }
        Ok(true)
    }
}

fn contained<T>(read: impl FnOnce() -> Result<T>) -> Result<T> {
    contain_panic(read).map_err(|panic| FileError::Corrupt { panic })?
}
