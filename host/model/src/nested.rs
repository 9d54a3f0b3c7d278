//! Finds, removes and replaces the parts of rows by their dotted paths.

use std::sync::Arc;

use alluvium_values::{child_path, find_field, map_parts, same_name};
use arrow::array::{Array, ArrayRef, AsArray, ListArray, MapArray, RecordBatch, StructArray};
use arrow::datatypes::{DataType, Field, FieldRef, Fields};
use arrow::error::ArrowError;

use crate::rows::{columns_of, rows_of, struct_of};
use crate::schema::{innermost, is_within};

type Result<T> = std::result::Result<T, ArrowError>;

/// What stays of a column or a field.
pub enum Keep {
    All,
    /// Each of its fields is asked about. Without a field, nothing stays.
    Fields,
    Nothing,
}

/// The column that is `path`, or else the struct that holds it.
pub fn root_of<'a>(fields: &'a Fields, path: &str) -> Option<(usize, &'a FieldRef)> {
    let holds = |(_, field): &(usize, &FieldRef)| {
        matches!(field.data_type(), DataType::Struct(_)) && is_within(path, field.name())
    };
    find_field(fields, path).or_else(|| fields.iter().enumerate().find(holds))
}

/// A column, or a field of a struct. A field is null where its struct is.
pub fn column_at(rows: &RecordBatch, path: &str) -> Option<ArrayRef> {
    field_in(rows.schema_ref().fields(), rows.columns(), path)
}

fn field_in(fields: &Fields, columns: &[ArrayRef], path: &str) -> Option<ArrayRef> {
    let (index, field) = root_of(fields, path)?;
    if same_name(field.name(), path) {
        return Some(columns[index].clone());
    }
    let (parent, levels) = (columns[index].as_struct(), field.name().split('.').count());
    let inner = field_in(parent.fields(), parent.columns(), path.splitn(levels + 1, '.').last()?)?;
    match parent.null_count() == 0 || inner.data_type().is_null() {
        true => Some(inner),
        false => arrow::compute::nullif(&inner, &arrow::compute::is_null(parent).ok()?).ok(),
    }
}

/// The rows without these paths.
pub fn without(rows: &RecordBatch, paths: &[String]) -> Result<RecordBatch> {
    prune(rows, &|at, _| match () {
        () if paths.iter().any(|path| same_name(path, at)) => Keep::Nothing,
        () if paths.iter().any(|path| is_within(path, at)) => Keep::Fields,
        () => Keep::All,
    })
}

/// The rows with only these paths, and with the columns in the order of the paths.
pub fn only(rows: &RecordBatch, paths: &[String]) -> Result<RecordBatch> {
    let rows = prune(rows, &|at, values| match () {
        () if paths.iter().any(|path| same_name(path, at)) => Keep::All,
        () if has_fields(values) && paths.iter().any(|path| is_within(path, at)) => Keep::Fields,
        () => Keep::Nothing,
    })?;
    let mut columns: Vec<_> = columns_of(&rows).collect();
    columns.sort_by_key(|(name, _)| paths.iter().position(|path| is_within(path, name)));
    rows_of(columns, rows.num_rows())
}

/// `choose` gets each path with its values. A path leads through lists and a map's values.
pub fn prune(rows: &RecordBatch, choose: &dyn Fn(&str, &ArrayRef) -> Keep) -> Result<RecordBatch> {
    pruned_fields(rows.schema_ref().fields(), rows.columns(), rows.num_rows(), "", choose)
}

fn has_fields(values: &ArrayRef) -> bool {
    matches!(innermost(values.data_type()), DataType::Struct(_))
}

fn pruned_fields(
    fields: &Fields,
    columns: &[ArrayRef],
    count: usize,
    parent: &str,
    choose: &dyn Fn(&str, &ArrayRef) -> Keep,
) -> Result<RecordBatch> {
    let mut kept = Vec::new();
    for (field, values) in fields.iter().zip(columns) {
        let path = child_path(parent, field.name());
        let values = match choose(&path, values) {
            Keep::Nothing => None,
            Keep::Fields if has_fields(values) => pruned(values, &path, choose)?,
            _ => Some(values.clone()),
        };
        kept.extend(values.map(|values| (field.name(), values)));
    }
    rows_of(kept, count)
}

fn pruned(
    values: &ArrayRef,
    path: &str,
    choose: &dyn Fn(&str, &ArrayRef) -> Keep,
) -> Result<Option<ArrayRef>> {
    if let Some(list) = values.as_list_opt::<i32>() {
        return pruned(list.values(), path, choose)?.map(|it| with_elements(list, it)).transpose();
    }
    if let Some(map) = values.as_map_opt() {
        let inner = pruned(map.values(), path, choose)?;
        return inner.map(|inner| with_entries(map, map.keys().clone(), inner)).transpose();
    }
    let Some(parent) = values.as_struct_opt() else { return Ok(Some(values.clone())) };
    let kept = pruned_fields(parent.fields(), parent.columns(), parent.len(), path, choose)?;
    if kept.num_columns() == 0 {
        return Ok(None);
    }
    struct_of(columns_of(&kept), parent.len(), parent.nulls().cloned()).map(Some)
}

/// Goes through lists and maps as far as `guide` has them too, and replaces what they hold.
/// `change` gets those values with the guide's type for them.
pub fn along(
    values: &ArrayRef,
    guide: &DataType,
    change: &dyn Fn(&ArrayRef, &DataType) -> Result<ArrayRef>,
) -> Result<ArrayRef> {
    match (values.as_list_opt::<i32>(), guide, values.as_map_opt().zip(map_parts(guide))) {
        (Some(list), DataType::List(element), _) => {
            with_elements(list, along(list.values(), element.data_type(), change)?)
        }
        (.., Some((map, (key, value)))) => with_entries(
            map,
            along(map.keys(), key.data_type(), change)?,
            along(map.values(), value.data_type(), change)?,
        ),
        _ => change(values, guide),
    }
}

fn with_elements(list: &ListArray, elements: ArrayRef) -> Result<ArrayRef> {
    let element = Field::new("element", elements.data_type().clone(), true).into();
    let (offsets, nulls) = (list.offsets().clone(), list.nulls().cloned());
    Ok(Arc::new(ListArray::try_new(element, offsets, elements, nulls)?))
}

fn with_entries(map: &MapArray, keys: ArrayRef, values: ArrayRef) -> Result<ArrayRef> {
    let parts = vec![
        Field::new("key", keys.data_type().clone(), false),
        Field::new("value", values.data_type().clone(), true),
    ];
    let entries = StructArray::try_new(parts.clone().into(), vec![keys, values], None)?;
    let entry = Field::new_struct("key_value", parts, false).into();
    let (offsets, nulls) = (map.offsets().clone(), map.nulls().cloned());
    Ok(Arc::new(MapArray::try_new(entry, offsets, entries, nulls, false)?))
}
