//! Runs a function over typed rows and puts its results back among the untouched columns.

use std::collections::BTreeMap;

use alluvium_values::{
    Conversion, cast_exact, list_of, map_of, map_parts, parse_type, relaxed, same_name,
};
use arrow_array::{ArrayRef, StructArray};
use arrow_schema::{DataType, Field, FieldRef};
use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_arrow::schema::{SchemaLike, TracingOptions};

use crate::row_reader::{Cell, field_names};
use crate::{Batch, Result};

pub(crate) struct RowMapper {
    inputs: Option<&'static [&'static str]>,
    outputs: Vec<FieldRef>,
    declared: BTreeMap<String, DataType>,
}

impl Batch {
    /// Runs a function over typed rows, as [`crate::Plugin::rows_with_types`] does.
    pub fn map_rows<In, Out, Rows>(
        self,
        types: &[(&str, &str)],
        function: impl Fn(In) -> Result<Rows>,
    ) -> Result<Self>
    where
        In: DeserializeOwned,
        Out: Serialize + DeserializeOwned,
        Rows: IntoIterator<Item = Out>,
    {
        RowMapper::new::<In, Out>(types)?.apply(self, function)
    }
}

impl RowMapper {
    pub(crate) fn new<In: DeserializeOwned, Out: DeserializeOwned>(
        types: &[(&str, &str)],
    ) -> Result<Self> {
        let options =
            TracingOptions::default().map_as_struct(false).enums_without_data_as_strings(true);
        let traced = Vec::<FieldRef>::from_type::<Out>(options).map_err(|error| {
            format!(
                "cannot tell the column types of the output row ({error}). Use a struct of numbers, \
                 strings, booleans, options, vectors and structs, and `Plugin::rows_with_types` for \
                 dates and decimals"
            )
        })?;
        let outputs: Vec<FieldRef> =
            traced.iter().map(|field| storable_field(field).into()).collect();
        let mut declared = BTreeMap::new();
        for &(name, data_type) in types {
            if !outputs.iter().any(|field| field.name() == name) {
                return Err(
                    format!("a type is given for `{name}`, which the output row lacks").into()
                );
            }
            declared.insert(name.to_owned(), parse_type(data_type)?);
        }
        Ok(Self { inputs: field_names::<In>(), outputs, declared })
    }

    /// The output's names are asked for too: the host lets a plugin replace only what it was sent.
    pub(crate) fn columns(&self) -> Option<Vec<String>> {
        let mut names: Vec<String> = self.inputs?.iter().map(|&name| name.to_owned()).collect();
        for field in &self.outputs {
            if !names.iter().any(|name| same_name(name, field.name())) {
                names.push(field.name().clone());
            }
        }
        Some(names)
    }

    pub(crate) fn apply<In: DeserializeOwned, Rows: IntoIterator<Item: Serialize>>(
        &self,
        mut batch: Batch,
        function: impl Fn(In) -> Result<Rows>,
    ) -> Result<Batch> {
        let input = StructArray::from((*batch).clone());
        let (mut origins, mut results) = (Vec::new(), Vec::new());
        for row in 0..batch.num_rows() {
            match In::deserialize(Cell::new(&input, row)).map_err(Into::into).and_then(&function) {
                Ok(rows) => {
                    results.extend(rows);
                    origins.resize(results.len(), row);
                }
                Err(reason) => batch.note_rejection(row, reason.to_string())?,
            }
        }
        let mut batch = batch.take(origins)?;
        let mut reasons = BTreeMap::new();
        for (field, column) in
            self.outputs.iter().zip(serde_arrow::to_arrow(&self.outputs, &results)?)
        {
            let to = Field::new(field.name(), self.output_type(field, &batch), true);
            let cast = cast_exact(&column, &to, Conversion::AnyKind)?;
            reasons.extend(cast.misfits.iter().map(|misfit| (misfit.row, misfit.to_string())));
            batch = batch.with_column(field.name(), cast.array)?;
        }
        batch.reject(|row| reasons.remove(&row))
    }

    /// Dates and decimals reach a row as strings, so one that is handed back keeps its type.
    fn output_type(&self, field: &Field, batch: &Batch) -> DataType {
        let read_as_text =
            batch.get(field.name()).ok().map(ArrayRef::as_ref).map(|c| c.data_type()).filter(|t| {
                field.data_type() == &DataType::Utf8
                    && (t.is_temporal() || matches!(t, DataType::Decimal128(..)))
            });
        relaxed(
            self.declared.get(field.name().as_str()).or(read_as_text).unwrap_or(field.data_type()),
        )
    }
}

fn storable_field(field: &Field) -> Field {
    Field::new(field.name(), storable(field.data_type()), true)
}

/// The Delta type for what serde_arrow makes of a Rust type. A `u64` past a long fails the batch.
fn storable(traced: &DataType) -> DataType {
    if let Some((key, value)) = map_parts(traced) {
        return map_of(storable(key.data_type()), storable(value.data_type()), true);
    }
    match traced {
        DataType::UInt8 => DataType::Int16,
        DataType::UInt16 => DataType::Int32,
        DataType::UInt32 | DataType::UInt64 => DataType::Int64,
        DataType::LargeUtf8 | DataType::Dictionary(..) => DataType::Utf8,
        DataType::LargeBinary => DataType::Binary,
        DataType::List(element) | DataType::LargeList(element) => {
            list_of(storable(element.data_type()), true)
        }
        DataType::Struct(fields) => {
            DataType::Struct(fields.iter().map(|f| storable_field(f)).collect())
        }
        other => other.clone(),
    }
}

#[cfg(test)]
mod tests {
    use alluvium_values::type_name;
    use arrow_array::record_batch;
    use serde::Deserialize;

    use super::*;
    use crate::{NoConfig, Plugin};

    #[derive(Deserialize)]
    struct Order {
        count: usize,
        price: f64,
        note: Option<String>,
    }

    #[derive(Serialize, Deserialize)]
    struct Unit {
        number: u32,
        price: f64,
        size: Size,
        tags: Vec<String>,
    }

    #[derive(Serialize, Deserialize)]
    enum Size {
        Small,
    }

    fn units(_: &NoConfig, order: Order) -> Result<Vec<Unit>> {
        let tags: Vec<String> = order.note.into_iter().collect();
        let unit =
            |number| Unit { number, price: order.price, size: Size::Small, tags: tags.clone() };
        Ok((1..).take(order.count).map(unit).collect())
    }

    #[test]
    fn rows_are_exploded_filtered_and_rejected_among_untouched_columns() -> Result<()> {
        let input = record_batch!(
            ("id", Utf8, ["a", "b", "c", "d"]),
            ("COUNT", Int64, [Some(2), Some(0), None, Some(1)]),
            ("price", Int64, [5, 5, 5, 9007199254740993])
        )?;
        let plugin =
            Plugin::rows_with_types(&[("price", "decimal(4,2)")], units).configure("{}")?;
        assert_eq!(plugin.columns().unwrap(), ["count", "price", "note", "number", "size", "tags"]);
        let output = plugin.apply(input)?;
        assert_eq!(
            type_name(&DataType::Struct(output.schema().fields().clone())),
            "struct<id:string,COUNT:long,price:decimal(4,2),number:long,size:string,tags:array<string>>"
        );
        assert_eq!(output.texts("id")?, [Some("a".into()), Some("a".into())]);
        assert_eq!(output.texts("price")?[0].as_deref(), Some("5.00"));
        assert_eq!(output.texts("size")?[0].as_deref(), Some("Small"));
        let reasons: Vec<_> =
            output.rejected().iter().map(|r| (r.row, r.reason.as_str())).collect();
        assert_eq!(
            reasons,
            [
                (2, "`COUNT`: has no value"),
                (3, "`price`: 9007199254740993 does not fit f64 exactly")
            ]
        );
        Ok(())
    }

    #[test]
    fn a_date_that_is_handed_back_stays_a_date() -> Result<()> {
        #[derive(Serialize, Deserialize)]
        struct Day {
            day: String,
        }
        let dates =
            Batch::from(record_batch!(("day", Utf8, ["2024-02-29"]))?).cast("day", "date")?;
        let plugin = Plugin::rows(|_: &NoConfig, row: Day| Ok(Some(row))).configure("{}")?;
        assert_eq!(*plugin.apply((*dates).clone())?, *dates);
        Ok(())
    }
}
