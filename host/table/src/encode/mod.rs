//! Encodes rows into the column chunks of a Parquet row group.
//!
//! The common types are encoded here, a whole column at a time, which is several times as fast as
//! the `parquet` crate's value by value. Only the encodings of Parquet 1.0 are used, plain and
//! dictionary, so that every engine can read them. The crate writes page headers and footers.

mod chunk;
mod codec;
mod dictionary;
mod hybrid;
mod levels;
mod library;
mod numbers;
#[cfg(test)]
mod tests;
mod text;
mod zstandard;

use std::io::Write;

use alluvium_model::error::Result;
use alluvium_model::schema::is_variant;
use arrow::array::{ArrayRef, RecordBatch};
use arrow::datatypes::{DataType, FieldRef, Schema, SchemaRef, TimeUnit};
use bytes::Bytes;
use parquet::arrow::arrow_writer::{ArrowColumnChunk, ArrowWriterOptions};
use parquet::arrow::{ArrowSchemaConverter, ArrowWriter};
use parquet::column::writer::ColumnCloseResult;
use parquet::file::properties::WriterProperties;
use parquet::file::writer::SerializedFileWriter;
use rayon::prelude::*;

pub use self::codec::Compression;
use crate::stats::Stats;

/// A row group with fewer rows is encoded by one thread.
const SHARED_ROWS: usize = 2048;

pub struct RowGroup {
    pub schema: SchemaRef,
    chunks: Vec<Chunk>,
    stats: Stats,
}

enum Chunk {
    Own(Bytes, Box<ColumnCloseResult>),
    Library(Box<ArrowColumnChunk>),
}

impl RowGroup {
    /// Encodes the batches, and collects Delta statistics for the first `indexed_columns` columns.
    pub fn encode(
        batches: Vec<RecordBatch>,
        schema: SchemaRef,
        indexed_columns: usize,
        compression: Compression,
    ) -> Result<Self> {
        let mut columns = vec![Vec::with_capacity(batches.len()); schema.fields().len()];
        for rows in batches {
            columns
                .iter_mut()
                .zip(rows.columns())
                .for_each(|(parts, part)| parts.push(part.clone()));
        }
        let rows = columns.first().into_iter().flatten().map(|part| part.len()).sum();
        // Idle workers share the columns. Any other thread would call in rayon's global pool.
        let in_parallel = rows >= SHARED_ROWS && rayon::current_thread_index().is_some();
        let encoded = columns
            .into_par_iter()
            .zip(&schema.fields()[..])
            .with_max_len(1)
            .with_min_len(if in_parallel { 1 } else { usize::MAX })
            .map(|(parts, field)| match is_common(field.data_type()) {
                true => encode_column(field, &parts, compression),
                false => library::encode_column(field, parts, compression),
            });
        let mut group =
            Self { chunks: Vec::new(), stats: Stats::for_rows(rows), schema: schema.clone() };
        for (index, (chunks, stats)) in encoded.collect::<Result<Vec<_>>>()?.into_iter().enumerate()
        {
            group.chunks.extend(chunks);
            if index < indexed_columns {
                group.stats.add_columns(stats);
            }
        }
        Ok(group)
    }

    pub fn append_to(self, file: &mut SerializedFileWriter<impl Write + Send>) -> Result<Stats> {
        let mut group = file.next_row_group()?;
        for chunk in self.chunks {
            match chunk {
                Chunk::Own(bytes, summary) => group.append_column(&bytes, *summary)?,
                Chunk::Library(chunk) => chunk.append_to_row_group(&mut group)?,
            }
        }
        group.close()?;
        Ok(self.stats)
    }
}

pub fn parquet_file(schema: SchemaRef) -> Result<SerializedFileWriter<Vec<u8>>> {
    Ok(writer_with(schema, WriterProperties::default())?.into_serialized_writer()?.0)
}

fn writer_with(schema: SchemaRef, properties: WriterProperties) -> Result<ArrowWriter<Vec<u8>>> {
    let options =
        ArrowWriterOptions::new().with_properties(properties).with_skip_arrow_metadata(true);
    Ok(ArrowWriter::try_new_with_options(Vec::new(), schema, options)?)
}

fn is_common(data_type: &DataType) -> bool {
    use DataType::*;
    match data_type {
        Boolean | Int8 | Int16 | Int32 | Int64 | Float32 | Float64 | Date32 | Utf8 => true,
        Timestamp(TimeUnit::Microsecond, _) | Decimal128(..=18, _) => true,
        List(inner) | Map(inner, _) => is_common(inner.data_type()),
        Struct(fields) if !is_variant(data_type) => {
            fields.iter().all(|field| is_common(field.data_type()))
        }
        _ => false,
    }
}

fn encode_column(
    field: &FieldRef,
    parts: &[ArrayRef],
    compression: Compression,
) -> Result<(Vec<Chunk>, Stats)> {
    let leaves = ArrowSchemaConverter::new().convert(&Schema::new([field.clone()]))?;
    let (mut chunks, mut stats) = (Vec::new(), Stats::default());
    for (column, pages) in leaves.columns().iter().zip(levels::pages(field, parts)?) {
        let values = match pages[0].data_type() {
            DataType::Utf8 => text::encode(column, &pages)?,
            _ => numbers::encode(column, &pages)?,
        };
        let (chunk, of_leaf) = chunk::write(column, &pages, values, compression)?;
        chunks.push(chunk);
        // Lists and maps have no statistics in the log.
        if column.max_rep_level() == 0 {
            stats.add_columns(of_leaf);
        }
    }
    Ok((chunks, stats))
}
