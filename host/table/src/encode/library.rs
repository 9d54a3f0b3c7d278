//! Encodes a column that has a rarer type in it, with the `parquet` crate's column writers.

use ahash::AHashSet;
use alluvium_model::error::Result;
use alluvium_model::rows::rows_of;
use arrow::array::{Array, ArrayRef, AsArray};
use arrow::datatypes::{DataType, FieldRef, Float32Type, Float64Type, Schema};
use parquet::arrow::ArrowSchemaConverter;
use parquet::arrow::arrow_writer::compute_leaves;
use parquet::file::properties::{EnabledStatistics, WriterProperties};

use super::{Chunk, Compression, writer_with};
use crate::stats::Stats;

/// The number of values that are sampled to decide on dictionary encoding.
const SAMPLE: usize = 1024;

pub fn encode_column(
    field: &FieldRef,
    parts: Vec<ArrayRef>,
    compression: Compression,
) -> Result<(Vec<Chunk>, Stats)> {
    let schema = Schema::new([field.clone()]);
    let mut properties = WriterProperties::builder().set_compression(compression.in_parquet());
    let mut samples = Vec::new();
    parts.iter().max_by_key(|part| part.len()).inspect(|longest| leaves_of(longest, &mut samples));
    let mut with_nan = vec![false; samples.len()];
    for part in &parts {
        let mut leaves = Vec::new();
        leaves_of(part, &mut leaves);
        with_nan.iter_mut().zip(leaves).for_each(|(found, leaf)| *found |= has_nan(leaf));
    }
    let leaves = ArrowSchemaConverter::new().convert(&schema)?;
    for ((leaf, sample), has_nan) in leaves.columns().iter().zip(samples).zip(with_nan) {
        properties =
            properties.set_column_dictionary_enabled(leaf.path().clone(), repeats_itself(sample));
        // The `parquet` crate's string statistics cost two more slow comparisons for each value, so
        // we set our own below. Its float bounds omit NaN, which makes readers skip those rows.
        if sample.data_type() == &DataType::Utf8 || has_nan {
            properties = properties
                .set_column_statistics_enabled(leaf.path().clone(), EnabledStatistics::None);
        }
    }
    let (_, factory) = writer_with(schema.into(), properties.build())?.into_serialized_writer()?;
    let (mut writers, mut stats) = (factory.create_column_writers(0)?, Stats::default());
    for part in parts {
        stats.merge(Stats::of(&rows_of([(field.name(), part.clone())], part.len())?)?);
        for (leaf, writer) in compute_leaves(field, &part)?.iter().zip(&mut writers) {
            writer.write(leaf)?;
        }
    }
    let mut chunks =
        writers.into_iter().map(|writer| writer.close()).collect::<Result<Vec<_>, _>>()?;
    for chunk in &mut chunks {
        let metadata = &mut chunk.close_mut().metadata;
        if let Some(bounds) = stats.of_text(metadata.column_path().parts()) {
            *metadata = metadata.clone().into_builder().set_statistics(bounds).build()?;
        }
    }
    Ok((chunks.into_iter().map(|chunk| Chunk::Library(chunk.into())).collect(), stats))
}

/// Collects the array's leaves, in the order of Parquet's columns.
fn leaves_of<'a>(array: &'a ArrayRef, found: &mut Vec<&'a ArrayRef>) {
    match array.data_type() {
        DataType::Struct(_) => {
            array.as_struct().columns().iter().for_each(|child| leaves_of(child, found))
        }
        DataType::Map(..) => {
            array.as_map().entries().columns().iter().for_each(|child| leaves_of(child, found))
        }
        DataType::List(_) => leaves_of(array.as_list::<i32>().values(), found),
        _ => found.push(array),
    }
}

fn has_nan(values: &ArrayRef) -> bool {
    match values.data_type() {
        DataType::Float32 => {
            values.as_primitive::<Float32Type>().values().iter().any(|value| value.is_nan())
        }
        DataType::Float64 => {
            values.as_primitive::<Float64Type>().values().iter().any(|value| value.is_nan())
        }
        _ => false,
    }
}

/// Whether a sample has enough duplicates for dictionary encoding to pay. It does up to about
/// 30,000 distinct values for text, and about 4,000 for numbers.
fn repeats_itself(values: &ArrayRef) -> bool {
    let rows = (0..values.len()).filter(|&row| values.is_valid(row)).take(SAMPLE);
    let data = values.to_data();
    let (sample, percent): (Vec<&[u8]>, usize) =
        match (values.data_type(), values.data_type().primitive_width()) {
            (DataType::Utf8, _) => {
                (rows.map(|row| values.as_string::<i32>().value(row).as_bytes()).collect(), 98)
            }
            (DataType::Binary, _) => {
                (rows.map(|row| values.as_binary::<i32>().value(row)).collect(), 98)
            }
            (_, Some(width)) => (
                rows.map(|row| &data.buffers()[0][(data.offset() + row) * width..][..width])
                    .collect(),
                88,
            ),
            _ => return false,
        };
    sample.iter().collect::<AHashSet<_>>().len() * 100 <= sample.len() * percent
}
