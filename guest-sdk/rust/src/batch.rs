//! A record batch that remembers which input row each of its rows came from.

use std::collections::BTreeMap;
use std::ops::Deref;
use std::sync::Arc;

use alluvium_values::{Conversion, cast_exact, find_field, parse_type, render, type_name};
use arrow_array::builder::StringBuilder;
use arrow_array::cast::AsArray;
use arrow_array::{
    Array, ArrayRef, BooleanArray, RecordBatch, RecordBatchOptions, StringArray, UInt32Array,
};
use arrow_schema::{DataType, Field, FieldRef, Schema};

use crate::Result;

/// Dereferences to its [`RecordBatch`]. Its methods keep track of the rows, so that the host knows
/// each one's source position. Column names match without regard to case.
#[derive(Clone, Debug)]
pub struct Batch {
    rows: RecordBatch,
    lineage: Lineage,
    rejected: Vec<Rejection>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Rejection {
    /// The index of the row in the plugin's input.
    pub row: u32,
    pub reason: String,
}

#[derive(Clone, Debug)]
pub(crate) enum Lineage {
    SameRows,
    Rows(Vec<u32>),
    Unrelated,
}

impl Batch {
    /// The column of that name, or an error that lists the columns there are.
    pub fn get(&self, name: &str) -> Result<&ArrayRef> {
        Ok(self.rows.column(self.index_of(name)?))
    }

    pub fn has(&self, name: &str) -> bool {
        find_field(self.fields(), name).is_some()
    }

    /// A string column. One that has held only nulls so far counts as one.
    pub fn strings(&self, name: &str) -> Result<StringArray> {
        let column = self.get(name)?;
        match column.data_type() {
            DataType::Utf8 => Ok(column.as_string().clone()),
            DataType::Null => Ok(StringArray::new_null(column.len())),
            other => Err(format!("column `{name}` is {}, not string", type_name(other)).into()),
        }
    }

    /// The values of any scalar column as text. Dates and times are in ISO 8601.
    pub fn texts(&self, name: &str) -> Result<Vec<Option<String>>> {
        let column = self.get(name)?;
        let nulls = column.logical_nulls();
        let text = |row| match render(column, row) {
            None if nulls.as_ref().is_none_or(|nulls| nulls.is_valid(row)) => {
                let found = type_name(column.data_type());
                Err(format!("column `{name}` holds a {found} value that has no text form").into())
            }
            text => Ok(text),
        };
        (0..column.len()).map(text).collect()
    }

    /// Replaces the column of that name, or appends it.
    pub fn with_column(self, name: &str, values: impl Array + 'static) -> Result<Self> {
        let values = arrow_array::make_array(values.into_data());
        let (mut fields, mut columns) = (self.fields().to_vec(), self.rows.columns().to_vec());
        let field = |name: &str| Arc::new(Field::new(name, values.data_type().clone(), true));
        match find_field(self.fields(), name) {
            Some((index, old)) => {
                (fields[index], columns[index]) = (field(old.name()), values.clone())
            }
            None => {
                fields.push(field(name));
                columns.push(values);
            }
        }
        self.with_columns(fields, columns)
    }

    /// Replaces each value of a string column. Nulls stay null.
    pub fn map_strings<S: AsRef<str>>(
        self,
        name: &str,
        mut map: impl FnMut(&str) -> S,
    ) -> Result<Self> {
        let strings = self.strings(name)?;
        let mut mapped = StringBuilder::with_capacity(strings.len(), strings.value_data().len());
        strings.iter().for_each(|value| mapped.append_option(value.map(&mut map)));
        self.with_column(name, mapped.finish())
    }

    pub fn without_column(mut self, name: &str) -> Result<Self> {
        let index = self.index_of(name)?;
        self.rows.remove_column(index);
        Ok(self)
    }

    pub fn rename(self, from: &str, to: &str) -> Result<Self> {
        let index = self.index_of(from)?;
        if find_field(self.fields(), to).is_some_and(|(other, _)| other != index) {
            return Err(format!("cannot rename `{from}`: there is a column `{to}` already").into());
        }
        let (mut fields, columns) = (self.fields().to_vec(), self.rows.columns().to_vec());
        fields[index] = Arc::new(fields[index].as_ref().clone().with_name(to));
        self.with_columns(fields, columns)
    }

    /// Casts a column to a Spark SQL type, and rejects the rows whose value does not fit exactly.
    pub fn cast(self, name: &str, to: &str) -> Result<Self> {
        let to = Field::new(name, parse_type(to)?, true);
        let cast = cast_exact(self.get(name)?, &to, Conversion::AnyKind)?;
        let mut reasons: BTreeMap<_, _> =
            cast.misfits.iter().map(|m| (m.row, m.to_string())).collect();
        self.with_column(name, cast.array)?.reject(|row| reasons.remove(&row))
    }

    /// Keeps the rows for which `keep` is true. The others are counted as filtered out.
    pub fn filter(self, keep: &BooleanArray) -> Result<Self> {
        self.check_length("the filter", keep.len())?;
        self.take(
            keep.iter().enumerate().filter(|(_, keep)| *keep == Some(true)).map(|(row, _)| row),
        )
    }

    /// Sends each row for which `reason` gives one to the rejects table.
    pub fn reject<S: ToString>(
        mut self,
        mut reason: impl FnMut(usize) -> Option<S>,
    ) -> Result<Self> {
        let mut kept = Vec::with_capacity(self.num_rows());
        for row in 0..self.num_rows() {
            match reason(row) {
                Some(reason) => self.note_rejection(row, reason.to_string())?,
                None => kept.push(row),
            }
        }
        self.take(kept)
    }

    /// Picks rows by index, in any order and any number of times.
    pub fn take(mut self, rows: impl IntoIterator<Item = usize>) -> Result<Self> {
        let count = self.num_rows();
        let checked = |row| u32::try_from(row).ok().filter(|_| row < count);
        let indices: Option<Vec<u32>> = rows.into_iter().map(checked).collect();
        let indices =
            indices.ok_or_else(|| format!("a row index is beyond the batch's {count} rows"))?;
        if indices.iter().map(|&row| row as usize).eq(0..count) {
            return Ok(self);
        }
        self.lineage = match &self.lineage {
            Lineage::SameRows => Lineage::Rows(indices.clone()),
            Lineage::Rows(origin) => {
                Lineage::Rows(indices.iter().map(|&row| origin[row as usize]).collect())
            }
            Lineage::Unrelated => Lineage::Unrelated,
        };
        let indices = UInt32Array::from(indices);
        let columns = arrow_select::take::take_arrays(self.rows.columns(), &indices, None)?;
        let options = RecordBatchOptions::new().with_row_count(Some(indices.len()));
        self.rows = RecordBatch::try_new_with_options(self.rows.schema(), columns, &options)?;
        Ok(self)
    }

    /// Makes a row of each element of a list column. A null or empty list makes none.
    pub fn explode(self, name: &str) -> Result<Self> {
        self.exploded(name, false)
    }

    /// Like [`Batch::explode`], but a null or empty list makes one row, with a null.
    pub fn explode_outer(self, name: &str) -> Result<Self> {
        self.exploded(name, true)
    }

    /// Swaps in other columns for the same rows, in the same order.
    pub fn with_same_rows(self, rows: RecordBatch) -> Result<Self> {
        self.check_length("the new batch", rows.num_rows())?;
        Ok(Self { rows, ..self })
    }

    /// Swaps in rows that cannot be traced to the input. No later step can reject one of them, and
    /// the plugin cannot run under a column grant.
    pub fn with_unrelated_rows(self, rows: RecordBatch) -> Self {
        Self { rows, lineage: Lineage::Unrelated, ..self }
    }

    /// The input rows that have been rejected so far.
    pub fn rejected(&self) -> &[Rejection] {
        &self.rejected
    }

    /// The input row that `row` came from.
    pub fn origin(&self, row: usize) -> Option<u32> {
        match &self.lineage {
            Lineage::SameRows => u32::try_from(row).ok().filter(|_| row < self.num_rows()),
            Lineage::Rows(origin) => origin.get(row).copied(),
            Lineage::Unrelated => None,
        }
    }

    pub(crate) fn note_rejection(&mut self, row: usize, reason: String) -> Result<()> {
        let row =
            self.origin(row).ok_or("a row that is unrelated to the input cannot be rejected")?;
        self.rejected.push(Rejection { row, reason });
        Ok(())
    }

    #[cfg(target_arch = "wasm32")]
    pub(crate) fn into_parts(self) -> (RecordBatch, Lineage, Vec<Rejection>) {
        (self.rows, self.lineage, self.rejected)
    }

    fn exploded(self, name: &str, keep_empty: bool) -> Result<Self> {
        let column = self.get(name)?.clone();
        if column.data_type().is_null() {
            return if keep_empty { Ok(self) } else { self.take([]) };
        }
        let list = column.as_list_opt::<i32>().ok_or_else(|| {
            format!("column `{name}` is {}, not an array", type_name(column.data_type()))
        })?;
        let (mut parents, mut elements) = (Vec::new(), Vec::new());
        for (row, span) in list.value_offsets().windows(2).enumerate() {
            let span = if list.is_valid(row) { span[0]..span[1] } else { 0..0 };
            elements.extend((keep_empty && span.is_empty()).then_some(None));
            elements.extend(span.map(|at| Some(at.cast_unsigned())));
            parents.resize(elements.len(), row);
        }
        let elements = arrow_select::take::take(list.values(), &UInt32Array::from(elements), None)?;
        // Blanked first, or each list would be copied once for each of its elements.
        let blanked = self.with_column(name, arrow_array::NullArray::new(list.len()))?;
        blanked.take(parents)?.with_column(name, elements)
    }

    fn fields(&self) -> &arrow_schema::Fields {
        self.rows.schema_ref().fields()
    }

    fn index_of(&self, name: &str) -> Result<usize> {
        let (index, _) = find_field(self.fields(), name).ok_or_else(|| {
            let names: Vec<&str> =
                self.fields().iter().map(|field| field.name().as_str()).collect();
            format!(
                "there is no column `{name}` (the plugin was sent: [{}]). Check the name and the \
                 grant, or declare the column in `source.types` if it comes later",
                names.join(", ")
            )
        })?;
        Ok(index)
    }

    fn check_length(&self, what: &str, length: usize) -> Result<()> {
        if length == self.num_rows() {
            return Ok(());
        }
        Err(format!("{what} has {length} rows, but the batch has {}", self.num_rows()).into())
    }

    fn with_columns(self, fields: Vec<FieldRef>, columns: Vec<ArrayRef>) -> Result<Self> {
        let options = RecordBatchOptions::new().with_row_count(Some(self.num_rows()));
        let rows =
            RecordBatch::try_new_with_options(Arc::new(Schema::new(fields)), columns, &options)?;
        Ok(Self { rows, ..self })
    }
}

impl From<RecordBatch> for Batch {
    fn from(rows: RecordBatch) -> Self {
        Self { rows, lineage: Lineage::SameRows, rejected: Vec::new() }
    }
}

impl Deref for Batch {
    type Target = RecordBatch;

    fn deref(&self) -> &RecordBatch {
        &self.rows
    }
}

#[cfg(test)]
mod tests {
    use arrow_array::types::Int64Type;
    use arrow_array::{ListArray, record_batch};

    use super::*;

    #[test]
    fn origins_follow_a_filter_an_explode_and_a_rejection() -> Result<()> {
        let lists = [Some(vec![Some(1)]), Some(vec![Some(2), Some(3)]), None, Some(vec![Some(4)])];
        let batch = Batch::from(record_batch!(("id", Utf8, ["a", "b", "c", "d"]))?)
            .with_column("n", ListArray::from_iter_primitive::<Int64Type, _, _>(lists))?
            .filter(&vec![false, true, true, true].into())?
            .explode("N")?
            .reject(|row| (row == 2).then_some("the last"))?;
        assert_eq!(batch.texts("n")?, [Some("2".into()), Some("3".into())]);
        assert_eq!([batch.origin(0), batch.origin(1)], [Some(1), Some(1)]);
        assert_eq!(batch.rejected(), [Rejection { row: 3, reason: "the last".into() }]);
        Ok(())
    }

    #[test]
    fn mistakes_are_errors_not_panics() -> Result<()> {
        let batch = Batch::from(record_batch!(("id", Int64, [1, 2]))?);
        assert!(batch.get("di").unwrap_err().to_string().contains("was sent: [id]"));
        assert_eq!(batch.strings("id").unwrap_err().to_string(), "column `id` is long, not string");
        assert!(batch.clone().take([2]).is_err());
        assert!(batch.filter(&vec![true].into()).is_err());
        Ok(())
    }
}
