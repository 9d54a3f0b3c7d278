//! Gives a record the default of each column that it lacks. A null that it sets stays null.

use std::sync::Arc;

use alluvium_decode::{Decoded, Lacking};
use alluvium_model::error::Result;
use alluvium_model::rows::{column_of, is_null_at, with_column};
use alluvium_model::schema::{conform, lists_path};
use alluvium_values::{Conversion, find_field};
use arrow::array::{ArrayRef, BooleanArray, RecordBatch, UInt64Array};
use arrow::compute::kernels::zip::zip;
use arrow::datatypes::FieldRef;

use super::constraints::Constraints;

/// For each column that got defaults, the records that did not set it.
pub type Defaulted = Vec<(String, ahash::AHashSet<u32>)>;

pub fn fill(
    constraints: &Constraints,
    decoded: &mut Decoded,
    lacking: &Lacking,
) -> Result<Defaulted> {
    let mut defaulted = Defaulted::new();
    for (field, default) in constraints.defaults()? {
        let (name, batch) = (field.name(), &mut decoded.batch);
        let (records, given) = (batch.records()?.to_vec(), column_of(&batch.rows, name));
        let is_from_source = find_field(&decoded.source_columns, name).is_some();
        let lacked: Vec<bool> = lacking.lists.iter().map(|list| lists_path(list, name)).collect();
        let lacks = |(row, &record): (usize, &u32)| {
            given.is_none_or(|it| {
                is_null_at(it, row) && is_from_source && lacked[lacking.list_of[record as usize]]
            })
        };
        let lacks: BooleanArray = records.iter().enumerate().map(lacks).collect();
        if let Some(values) = filled(&batch.rows, &field, &default, &lacks)? {
            batch.rows = with_column(&batch.rows, name, values)?;
            defaulted.push((
                name.clone(),
                lacks.values().set_indices().map(|row| records[row]).collect(),
            ));
        }
    }
    Ok(defaulted)
}

/// Returns `None` if nothing is lacking. A value of the wrong type is left for the schema check.
fn filled(
    rows: &RecordBatch,
    field: &FieldRef,
    default: &ArrayRef,
    lacks: &BooleanArray,
) -> Result<Option<ArrayRef>> {
    if lacks.true_count() == 0 {
        return Ok(None);
    }
    let own = alluvium_model::rows::select(rows, |name, _| {
        alluvium_values::same_name(name, field.name())
    })?;
    let given = conform(&own, &[Arc::clone(field)].into(), Conversion::SameKind)?;
    let defaults =
        arrow::compute::take(default, &UInt64Array::from_value(0, rows.num_rows()), None)?;
    Ok(given.misfits.is_empty().then(|| zip(lacks, &defaults, given.rows.column(0))).transpose()?)
}
