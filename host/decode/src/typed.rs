//! Converts rows that have a schema of their own, such as Parquet's, to the source schema.

use std::collections::BTreeMap;

use alluvium_model::batch::{Rejection, Stage};
use alluvium_model::error::Result;
use alluvium_model::rows::rows_of;
use alluvium_model::schema::{WIDE_DECIMAL, first_value, lists_path, paths_of, wider};
use alluvium_values::{Conversion, cast_exact, child_path, find_field};
use arrow::array::{
    Array, ArrayRef, AsArray, BooleanArray, RecordBatch, StructArray, new_null_array,
};
use arrow::datatypes::DataType;

use crate::error::DecodeError;
use crate::findings::{Drift, Listing};
use crate::logical;
use crate::rule::Rule;
use crate::shape::{self, Column, Shape};
use crate::task::{Parsed, Task};

pub fn conform(task: &Task, rows: &RecordBatch) -> Result<Parsed> {
    let logical::Resolved { rows, failures } = logical::resolve(task, rows)?;
    let rows = &rows;
    let incoming = StructArray::from(rows.clone());
    let listed: Vec<String> =
        paths_of(incoming.fields()).into_iter().map(|(path, _)| path).collect();
    for (key, found, limit) in [
        ("columns", listed.len(), task.limits.columns_with_header()),
        ("depth", depth(incoming.data_type()), task.limits.depth),
    ] {
        if found > limit {
            return Err(DecodeError::SchemaOverLimit { key, found, limit }.into());
        }
    }
    let mut columns = task.schema.columns.clone();
    let mut merge = Merge { task, rows, drifts: Vec::new(), absent: Vec::new() };
    merge.fields(&mut columns, &incoming, "")?;
    columns.extend(shape::unseen(task.templates, &columns).into_iter().cloned());

    let (mut arrays, mut rejected, mut notes) = (Vec::new(), BTreeMap::new(), Vec::new());
    for (row, failure) in failures {
        notes.push((row as u32, failure.advice()));
        if !task.is_lenient {
            let rejection = Rejection { stage: Stage::Decode, reason: failure.to_string() };
            rejected.entry(row as u32).or_insert(rejection);
        }
    }
    for column in &columns {
        let field = column.field();
        let Some((index, _)) = find_field(incoming.fields(), &column.name) else {
            arrays.push((&column.name, new_null_array(field.data_type(), rows.num_rows())));
            continue;
        };
        let is_pinned =
            task.pinned.iter().any(|path| alluvium_model::schema::is_within(path, &column.name));
        let (conversion, stage) = if is_pinned {
            (Conversion::SameKind, Stage::Schema)
        } else {
            (Conversion::AnyKind, Stage::Decode)
        };
        let cast = cast_exact(rows.column(index), &field, conversion)?;
        for misfit in cast.misfits.iter().filter(|_| is_pinned || !task.is_lenient) {
            rejected
                .entry(misfit.row as u32)
                .or_insert(Rejection { stage: stage.clone(), reason: misfit.to_string() });
        }
        arrays.push((&column.name, cast.array));
    }
    let mut rows = rows_of(arrays, rows.num_rows())?;
    if !rejected.is_empty() {
        let keep: BooleanArray =
            (0..rows.num_rows() as u32).map(|row| !rejected.contains_key(&row)).collect();
        rows = arrow::compute::filter_record_batch(&rows, &keep)?;
    }
    let listings = vec![Listing {
        listed,
        absent: merge.absent,
        records: (0..).take(incoming.len()).collect(),
    }];
    let schema = task.schema.with_columns(columns);
    Ok(Parsed { rejected, drifts: merge.drifts, listings, notes, ..Parsed::new(rows, schema) })
}

/// Widens the source schema until it holds the incoming rows.
struct Merge<'a> {
    task: &'a Task<'a>,
    rows: &'a RecordBatch,
    drifts: Vec<Drift>,
    absent: Vec<String>,
}

impl Merge<'_> {
    fn fields(
        &mut self,
        columns: &mut Vec<Column>,
        incoming: &StructArray,
        parent: &str,
    ) -> Result<()> {
        // The table's types guide only text formats. A file's own schema overrides them.
        let templates =
            self.task.templates.iter().filter(|t| parent.is_empty() && t.rule == Rule::Declared);
        let templates: Vec<Column> = templates.cloned().collect();
        for field in incoming.fields() {
            if shape::find(columns, field.name()).is_none() {
                columns.push(Column::first_seen(field.name(), &templates));
            }
        }
        for column in columns {
            let path = child_path(parent, &column.name);
            match find_field(incoming.fields(), &column.name) {
                Some((index, _)) => self.column(column, incoming.column(index), &path)?,
                None => self.absent.push(path),
            }
        }
        Ok(())
    }

    fn column(&mut self, column: &mut Column, array: &ArrayRef, path: &str) -> Result<()> {
        let found = array.data_type();
        let shape = match (&mut column.shape, found) {
            (_, DataType::Null) => return Ok(()),
            (Shape::Unknown | Shape::Variant, _) => {
                *column = Column::new(&column.name, found, Rule::Open);
                return Ok(());
            }
            (Shape::Struct(children), DataType::Struct(_)) => {
                return self.fields(children, array.as_struct(), path);
            }
            (Shape::List(element), DataType::List(_)) => {
                return self.column(element, array.as_list::<i32>().values(), path);
            }
            (Shape::Map(_, value), DataType::Map(..)) => {
                return self.column(value, array.as_map().values(), path);
            }
            // Writers give an all-null column an arbitrary type, so its type is ignored.
            _ if array.null_count() == array.len() => return Ok(()),
            _ if column.rule == Rule::Declared
                || self.task.pinned.iter().any(|pinned| pinned == path) =>
            {
                return Ok(());
            }
            (Shape::Scalar(current), _)
                if self.takes_as_it_is(current, column.rule, array, path)? =>
            {
                return Ok(());
            }
            (Shape::Scalar(current), _) if !found.is_nested() => match holding(current, array)? {
                Some(wide) if &wide == current => return Ok(()),
                Some(wide) => Shape::Scalar(wide),
                None => Shape::Mixed,
            },
            (Shape::Mixed, _) if !found.is_nested() => return Ok(()),
            _ => Column::new("", found, column.rule).shape,
        };
        if column.rule == Rule::Settled {
            let record = first_value(self.rows, path).unwrap_or(0) as u32;
            let (path, from, found) = (path.to_owned(), column.data_type(), found.clone());
            self.drifts.push(Drift { path, record, from, found, value: None });
        }
        column.shape = shape;
        Ok(())
    }

    /// Whether numbers of another type all fit a column that would rather not widen. pandas turns
    /// whole numbers into floats as soon as one is missing, so those never widen a column.
    fn takes_as_it_is(
        &self,
        current: &DataType,
        rule: Rule,
        array: &ArrayRef,
        path: &str,
    ) -> Result<bool> {
        let found = array.data_type();
        let is_fixed = rule == Rule::Settled && !lists_path(self.task.widening, path);
        if found == current
            || !found.is_numeric()
            || !(is_fixed && current.is_numeric() || current.is_integer() && found.is_floating())
        {
            return Ok(false);
        }
        let field = arrow::datatypes::Field::new("", current.clone(), true);
        Ok(cast_exact(array, &field, Conversion::SameKind)?.misfits.is_empty())
    }
}

/// The narrowest type, from `current` up, that holds these values exactly. `None` means text.
fn holding(current: &DataType, array: &ArrayRef) -> Result<Option<DataType>> {
    let (local_time, both) = (alluvium_values::timestamp_ntz(), [current, array.data_type()]);
    if both.contains(&&DataType::Date32) && both.contains(&&local_time) {
        return Ok(Some(local_time));
    }
    let Some(wide) = wider(current, array.data_type()) else { return Ok(None) };
    if !wide.is_floating() || array.data_type().is_floating() {
        return Ok(Some(wide));
    }
    for candidate in [wide, DataType::Float64, WIDE_DECIMAL] {
        let field = arrow::datatypes::Field::new("", candidate.clone(), true);
        if cast_exact(array, &field, Conversion::SameKind)?.misfits.is_empty() {
            return Ok(Some(candidate));
        }
    }
    Ok(None)
}

fn depth(data_type: &DataType) -> usize {
    match (data_type, alluvium_values::map_parts(data_type)) {
        (DataType::List(inner), _) | (_, Some((_, inner))) => 1 + depth(inner.data_type()),
        (DataType::Struct(fields), _) => {
            1 + fields.iter().map(|field| depth(field.data_type())).max().unwrap_or(0)
        }
        _ => 0,
    }
}
