//! The gate's work on values: casting rows to a schema, and finding the row behind a verdict.

use std::sync::Arc;

use alluvium_values::{Conversion, Misfit, cast_exact, child_path, relaxed, same_name};
use arrow::array::{Array, ArrayRef, AsArray, RecordBatch, StructArray};
use arrow::datatypes::{DataType, Field, Fields};
use arrow::error::ArrowError;

use super::types::is_within;
use crate::rows::rows_of;

pub struct Conformed {
    /// The rows with the wanted columns, in the wanted order and all nullable.
    pub rows: RecordBatch,
    /// At most one misfit for each row. A value in an unwanted column counts as a misfit.
    pub misfits: Vec<Misfit>,
}

pub fn conform(
    rows: &RecordBatch,
    to: &Fields,
    conversion: Conversion,
) -> Result<Conformed, ArrowError> {
    let whole: ArrayRef = Arc::new(StructArray::from(rows.clone()));
    let cast = cast_exact(&whole, &Field::new_struct("", to.clone(), true), conversion)?;
    let columns =
        to.iter().map(|field| field.name()).zip(cast.array.as_struct().columns().iter().cloned());
    Ok(Conformed { rows: rows_of(columns, rows.num_rows())?, misfits: cast.misfits })
}

/// The columns with every field nullable, at any depth.
pub fn nullable(columns: &Fields) -> Fields {
    columns.iter().map(|it| Field::new(it.name(), relaxed(it.data_type()), true)).collect()
}

/// Concatenates two batches, with the columns of both. If a column's types differ, `upper`'s is
/// used, and a value of `lower` that does not fit it becomes null.
pub fn stack(upper: &RecordBatch, lower: &RecordBatch) -> Result<RecordBatch, ArrowError> {
    let mut fields = upper.schema_ref().fields().to_vec();
    for field in lower.schema_ref().fields() {
        match fields.iter_mut().find(|known| same_name(known.name(), field.name())) {
            Some(known) if known.data_type().is_null() => *known = field.clone(),
            Some(_) => {}
            None => fields.push(field.clone()),
        }
    }
    let fields = fields.into();
    let [upper, lower] = [upper, lower].map(|rows| conform(rows, &fields, Conversion::AnyKind));
    let parts = [upper?.rows, lower?.rows];
    arrow::compute::concat_batches(parts[0].schema_ref(), &parts)
}

/// The first row that has a value, not null, at `path`.
pub fn first_value(rows: &RecordBatch, path: &str) -> Option<usize> {
    has_values_at(rows, path).iter().position(|&has| has)
}

/// For each row, whether it has a value at `path`.
pub fn has_values_at(rows: &RecordBatch, path: &str) -> Vec<bool> {
    presence(&StructArray::from(rows.clone()), "", path)
}

fn presence(array: &dyn Array, at: &str, path: &str) -> Vec<bool> {
    let any_element = |elements: &dyn Array, offsets: &[i32]| {
        let has = presence(elements, at, path);
        offsets
            .windows(2)
            .map(|span| has[span[0] as usize..span[1] as usize].contains(&true))
            .collect()
    };
    let mut has: Vec<bool> = match array.data_type() {
        DataType::Null => vec![false; array.len()],
        _ if same_name(at, path) => vec![true; array.len()],
        DataType::List(_) => {
            any_element(array.as_list::<i32>().values(), array.as_list::<i32>().value_offsets())
        }
        DataType::Map(..) => any_element(array.as_map().values(), array.as_map().value_offsets()),
        DataType::Struct(fields) => {
            let children = fields
                .iter()
                .map(|field| child_path(at, field.name()))
                .zip(array.as_struct().columns());
            children.filter(|(at, _)| is_within(path, at)).fold(
                vec![false; array.len()],
                |any, (at, child)| {
                    any.iter().zip(presence(child, &at, path)).map(|(a, b)| *a || b).collect()
                },
            )
        }
        _ => vec![false; array.len()],
    };
    has.iter_mut().enumerate().for_each(|(row, has)| *has &= array.is_valid(row));
    has
}
