//! Record batches: making, walking and measuring them.

use std::sync::Arc;

use arrow::array::{
    Array, ArrayRef, AsArray, RecordBatch, RecordBatchOptions, StructArray, UInt64Array,
};
use arrow::buffer::NullBuffer;
use arrow::datatypes::{DataType, Field, Schema};
use arrow::error::ArrowError;
use arrow::util::display::{ArrayFormatter, FormatOptions};

use crate::far_times::far_times_as_text;

/// A record batch of nullable columns. The row count is given because there may be no column.
pub fn rows_of<N: Into<String>>(
    columns: impl IntoIterator<Item = (N, ArrayRef)>,
    row_count: usize,
) -> Result<RecordBatch, ArrowError> {
    let (fields, columns): (Vec<Field>, Vec<ArrayRef>) = columns
        .into_iter()
        .map(|(name, column)| (Field::new(name, column.data_type().clone(), true), column))
        .unzip();
    let options = RecordBatchOptions::new().with_row_count(Some(row_count));
    RecordBatch::try_new_with_options(Arc::new(Schema::new(fields)), columns, &options)
}

/// A struct of nullable fields.
pub fn struct_of<N: Into<String>>(
    fields: impl IntoIterator<Item = (N, ArrayRef)>,
    row_count: usize,
    nulls: Option<NullBuffer>,
) -> Result<ArrayRef, ArrowError> {
    let (fields, columns, _) = StructArray::from(rows_of(fields, row_count)?).into_parts();
    Ok(Arc::new(StructArray::try_new_with_length(fields, columns, nulls, row_count)?))
}

pub fn columns_of(rows: &RecordBatch) -> impl Iterator<Item = (&str, ArrayRef)> {
    let names = rows.schema_ref().fields().iter().map(|field| field.name().as_str());
    names.zip(rows.columns().iter().cloned())
}

/// The size of the values alone. Arrow's own count includes a whole shared buffer for each column
/// that uses it.
pub fn byte_count(rows: &RecordBatch) -> usize {
    rows.columns().iter().map(|column| bytes_in(column, 0..column.len())).sum()
}

/// The size of the values in some rows of an array. A value of the null type counts as one byte.
pub fn bytes_in(array: &dyn Array, rows: std::ops::Range<usize>) -> usize {
    let span = |offsets: &[i32]| offsets[rows.start] as usize..offsets[rows.end] as usize;
    let own = rows.len() * array.data_type().primitive_width().unwrap_or(1);
    let offsets = rows.len() * size_of::<i32>();
    match array.data_type() {
        DataType::Utf8 => offsets + span(array.as_string::<i32>().value_offsets()).len(),
        DataType::Binary => offsets + span(array.as_binary::<i32>().value_offsets()).len(),
        DataType::List(_) => {
            let list = array.as_list::<i32>();
            offsets + bytes_in(list.values(), span(list.value_offsets()))
        }
        DataType::Map(..) => {
            offsets + bytes_in(array.as_map().entries(), span(array.as_map().value_offsets()))
        }
        DataType::Struct(_) => {
            own + array
                .as_struct()
                .columns()
                .iter()
                .map(|child| bytes_in(child, rows.clone()))
                .sum::<usize>()
        }
        _ => own,
    }
}

pub fn column_of<'a>(rows: &'a RecordBatch, name: &str) -> Option<&'a ArrayRef> {
    alluvium_values::find_field(rows.schema_ref().fields(), name)
        .map(|(index, _)| rows.column(index))
}

/// Replaces the column of that name, or appends it if there is none.
pub fn with_column(
    rows: &RecordBatch,
    name: &str,
    values: ArrayRef,
) -> Result<RecordBatch, ArrowError> {
    let mut columns: Vec<_> = columns_of(rows).collect();
    match columns.iter_mut().find(|(existing, _)| alluvium_values::same_name(existing, name)) {
        Some((_, column)) => *column = values,
        None => columns.push((name, values)),
    }
    rows_of(columns, rows.num_rows())
}

/// The columns for which `keeps` holds.
pub fn select(
    rows: &RecordBatch,
    keeps: impl Fn(&str, &ArrayRef) -> bool,
) -> Result<RecordBatch, ArrowError> {
    rows_of(columns_of(rows).filter(|(name, column)| keeps(name, column)), rows.num_rows())
}

/// The rows at these indices. Unlike Arrow's `take_record_batch`, it accepts a batch without
/// columns.
pub fn take(
    rows: &RecordBatch,
    indices: impl IntoIterator<Item = usize>,
) -> Result<RecordBatch, ArrowError> {
    let indices = UInt64Array::from_iter_values(indices.into_iter().map(|row| row as u64));
    let taken = columns_of(rows)
        .map(|(name, column)| Ok((name, arrow::compute::take(&column, &indices, None)?)));
    rows_of(taken.collect::<Result<Vec<_>, ArrowError>>()?, indices.len())
}

pub fn has_values(column: &ArrayRef) -> bool {
    column.logical_null_count() < column.len()
}

/// Unlike Arrow's `is_null`, this is true for every row of a column of the null type.
#[inline]
pub fn is_null_at(column: &ArrayRef, row: usize) -> bool {
    column.data_type().is_null() || column.is_null(row)
}

/// Each row's values as text for people to read, with `None` for null. Inside a nested
/// value, null is spelled `null`.
pub fn as_texts(rows: &RecordBatch, null: &str) -> Result<Vec<Vec<Option<String>>>, ArrowError> {
    let options = FormatOptions::new().with_null(null).with_display_error(false);
    let columns = rows.columns().iter().map(far_times_as_text).collect::<Result<Vec<_>, _>>()?;
    let formatters = columns.iter().map(|column| ArrayFormatter::try_new(column, &options));
    let formatters = formatters.collect::<Result<Vec<_>, _>>()?;
    let row = |row| {
        let cell = |(column, formatter): (&ArrayRef, &ArrayFormatter)| {
            (!is_null_at(column, row)).then(|| formatter.value(row).try_to_string()).transpose()
        };
        columns.iter().zip(&formatters).map(cell).collect()
    };
    (0..rows.num_rows()).map(row).collect()
}
