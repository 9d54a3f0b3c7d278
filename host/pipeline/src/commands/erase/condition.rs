//! Decides which rows an erasure is about: by its condition, or by their keys.

use alluvium_model::error::Result;
use alluvium_model::nested::root_of;
use alluvium_model::rows::{columns_of, is_null_at, select};
use alluvium_model::schema::{conform, nullable};
use alluvium_sql::Expression;
use alluvium_table::{Erased, Keys, Table};
use alluvium_values::{Conversion, find_field, same_name};
use arrow::array::{Array, RecordBatch};
use arrow::datatypes::{Field, Fields, Schema};

use crate::error::EraseError;

pub struct Condition {
    expression: Expression,
    /// The paths of the table's keys. A table in `mode: append` or `replace` has none.
    pub keys: Vec<String>,
    /// The table's columns that the expression reads.
    read: Fields,
    /// Those, and the columns that hold the keys.
    pub columns: Fields,
}

impl Condition {
    pub fn new(sql: &str, table: &Table) -> Result<Self> {
        let expression = Expression::parse("--where".into(), sql)?;
        let (all, layout) = (nullable(&table.columns()), table.schema_state()?.layout);
        expression.test(&RecordBatch::new_empty(Schema::new(all.clone()).into()))?;
        let keys = if layout.mode.is_keyed() { layout.keys } else { Vec::new() };
        let is_read = |field: &Field| expression.reads(|name| same_name(name, field.name()));
        let is_key = |field: &Field| {
            keys.iter().any(|key| root_of(&all, key).is_some_and(|it| **it.1 == *field))
        };
        let read: Fields = all.iter().filter(|it| is_read(it)).cloned().collect();
        let columns = all.iter().filter(|it| is_read(it) || is_key(it)).cloned().collect();
        match read.is_empty() {
            true => Err(EraseError::NoColumn.into()),
            false => Ok(Self { expression, keys, read, columns }),
        }
    }

    /// The rows of the table itself that meet it.
    pub fn rows_among(&self, rows: &RecordBatch) -> Result<Vec<usize>> {
        let tested = self.expression.test(rows)?;
        match tested.failures.into_iter().next() {
            Some((_, problem)) => Err(EraseError::CannotCompute { problem }.into()),
            None => Ok(Vec::from_iter(
                (0..rows.num_rows())
                    .filter(|&it| tested.values.is_valid(it) && tested.values.value(it)),
            )),
        }
    }

    /// The changes or rejects that meet it. In those, a null may stand for a value that they do not
    /// have, so one with a null counts only if its other values are what meets the condition.
    pub fn changes_among(&self, rows: &RecordBatch) -> Result<Vec<usize>> {
        let keys_alone = select(rows, |name, _| self.keys.iter().any(|key| same_name(key, name)))?;
        let [tested, without_values] =
            [rows, &keys_alone].map(|it| self.expression.test(&self.fitted(it)?));
        let (tested, without_values) = (tested?.values, without_values?.values);
        let read: Vec<_> =
            columns_of(rows).filter(|(name, _)| self.read.find(name).is_some()).collect();
        let meets = |&row: &usize| {
            let is_whole = read.iter().all(|(_, column)| !is_null_at(column, row));
            let is_by_nulls = without_values.is_valid(row) && without_values.value(row);
            tested.is_valid(row) && tested.value(row) && (is_whole || !is_by_nulls)
        };
        Ok((0..rows.num_rows()).filter(meets).collect())
    }

    /// The rows of the table, its changelog or its remembered changes that go.
    pub fn doomed(&self, erased: &Erased, rows: &RecordBatch) -> Result<Vec<usize>> {
        match self.keys.is_empty() {
            true => self.rows_among(rows),
            false => Ok(erased.rows_among(rows, &self.keys)),
        }
    }

    pub fn keys_at(&self, rows: &RecordBatch, chosen: &[usize]) -> Vec<Vec<String>> {
        let keys = Keys::of(rows, &self.keys);
        chosen.iter().filter_map(|&row| keys.at(row)).collect()
    }

    /// Gives any rows its columns. A value that does not fit its column becomes null.
    pub fn fitted(&self, rows: &RecordBatch) -> Result<RecordBatch> {
        let wanted = select(rows, |name, _| find_field(&self.columns, name).is_some())?;
        Ok(conform(&wanted, &self.columns, Conversion::AnyKind)?.rows)
    }
}
