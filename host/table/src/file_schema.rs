//! The columns of the files that a writer makes, and how rows become those.

use std::sync::Arc;

use alluvium_model::error::Result;
use alluvium_model::rows::with_column;
use alluvium_model::schema::{conform, is_variant, nullable};
use alluvium_values::{Conversion, find_field, map_parts, relaxed};
use arrow::array::{Array, ArrayRef, AsArray, ListArray, MapArray, RecordBatch, StructArray};
use arrow::buffer::NullBuffer;
use arrow::datatypes::{DataType, Field, FieldRef, Fields, Schema, SchemaRef};
use arrow::error::ArrowError;
use parquet::arrow::PARQUET_FIELD_ID_META_KEY;

use crate::files::repeated;
use crate::mapping::{field_id, physical_name};
use crate::partition::{Values, is_listed};

/// What a table asks of its files, whatever its columns are.
#[derive(Clone)]
pub(crate) struct FileRules {
    pub partition_by: Vec<String>,
    pub stores_partition_columns: bool,
    /// How many of the columns get statistics.
    pub indexed_columns: usize,
    /// Columns that the files have and the table's schema does not.
    pub hidden: Fields,
}

pub(crate) struct FileSchema {
    rules: FileRules,
    /// The columns as rows have them: by their present names, and all nullable.
    given: Fields,
    /// The same as they are stored, and with every field optional.
    stored: SchemaRef,
    lenient: SchemaRef,
    /// How many of them are neither partition columns nor hidden.
    pub data_columns: usize,
}

impl FileSchema {
    pub fn new(columns: &Fields, rules: &FileRules) -> Self {
        let (partitioning, data): (Vec<_>, Vec<_>) =
            columns.iter().partition(|field| is_listed(&rules.partition_by, field.name()));
        let partitioning = partitioning.into_iter().filter(|_| rules.stores_partition_columns);
        let all: Vec<&FieldRef> =
            data.iter().copied().chain(partitioning).chain(&rules.hidden).collect();
        let schema = |keeps_required| {
            let fields = all.iter().map(|field| stored(field, keeps_required).with_nullable(true));
            Arc::new(Schema::new(fields.collect::<Fields>()))
        };
        Self {
            given: nullable(&all.iter().copied().cloned().collect()),
            stored: schema(true),
            lenient: schema(false),
            data_columns: data.len(),
            rules: rules.clone(),
        }
    }

    pub fn indexed_columns(&self) -> usize {
        self.rules.indexed_columns.min(self.data_columns)
    }

    /// Converts the rows of one partition, and returns the schema that they then have.
    pub fn convert(
        &self,
        batches: Vec<RecordBatch>,
        partition: &Values,
    ) -> Result<(SchemaRef, Vec<RecordBatch>)> {
        let complete = |mut rows: RecordBatch| {
            for (name, value) in self.rules.partition_by.iter().zip(partition) {
                let Some((_, field)) = find_field(&self.given, name) else { continue };
                if let Some(values) =
                    repeated(value.as_deref(), field.data_type(), rows.num_rows())?
                {
                    rows = with_column(&rows, name, values)?;
                }
            }
            // Rows that came before a new column get nulls for it.
            Ok(conform(&rows, &self.given, Conversion::SameKind)?.rows)
        };
        let batches = batches.into_iter().map(complete).collect::<Result<Vec<_>>>()?;
        let labelled = |schema: &SchemaRef| -> Result<_, ArrowError> {
            let label = |rows: &RecordBatch| {
                let columns = rows.columns().iter().zip(schema.fields());
                let columns =
                    columns.map(|(values, field)| relabel(values, field.data_type(), None));
                RecordBatch::try_new(schema.clone(), columns.collect::<Result<_, _>>()?)
            };
            Ok((schema.clone(), batches.iter().map(label).collect::<Result<_, _>>()?))
        };
        // Spark does not enforce NOT NULL inside lists, so its rows may have nulls there.
        Ok(labelled(&self.stored).or_else(|_| labelled(&self.lenient))?)
    }
}

/// A struct's NOT NULL field is stored as required, or PyArrow refuses it under a null struct.
fn stored(field: &Field, keeps_required: bool) -> Field {
    let is_optional = field.is_nullable() || !keeps_required;
    let of = stored_type(field.data_type(), keeps_required);
    with_id_of(field, Field::new(physical_name(field), of, is_optional))
}

fn stored_type(of: &DataType, keeps_required: bool) -> DataType {
    let inner = |field: &Field, name: &str, is_optional| {
        let of = stored_type(field.data_type(), keeps_required);
        with_id_of(field, Field::new(name, of, is_optional))
    };
    match (of, map_parts(of)) {
        _ if is_variant(of) => of.clone(),
        (DataType::Struct(fields), _) => {
            DataType::Struct(fields.iter().map(|it| stored(it, keeps_required)).collect())
        }
        (DataType::List(element), _) => DataType::List(inner(element, "element", true).into()),
        (_, Some((key, value))) => {
            let parts = vec![inner(key, "key", false), inner(value, "value", true)];
            DataType::Map(Field::new_struct("key_value", parts, false).into(), false)
        }
        _ => relaxed(of),
    }
}

fn with_id_of(field: &Field, stored: Field) -> Field {
    let id = field_id(field).map(|id| (PARQUET_FIELD_ID_META_KEY.to_owned(), id.to_string()));
    stored.with_metadata(id.into_iter().collect())
}

/// Gives the values a type that differs only in its fields' names and nullability. `above` has the
/// nulls of the structs that hold them.
fn relabel(
    values: &ArrayRef,
    to: &DataType,
    above: Option<&NullBuffer>,
) -> Result<ArrayRef, ArrowError> {
    let nulls = values.nulls().cloned();
    Ok(match to {
        _ if values.data_type() == to => values.clone(),
        DataType::Struct(fields) => {
            let nulls = NullBuffer::union(above, values.nulls());
            let children = values.as_struct().columns().iter().zip(fields);
            let children =
                children.map(|(it, field)| relabel(it, field.data_type(), nulls.as_ref()));
            let children = children.collect::<Result<_, _>>()?;
            Arc::new(StructArray::try_new_with_length(
                fields.clone(),
                children,
                nulls,
                values.len(),
            )?)
        }
        DataType::List(element) => {
            let list = values.as_list::<i32>();
            let elements = relabel(list.values(), element.data_type(), None)?;
            Arc::new(ListArray::try_new(element.clone(), list.offsets().clone(), elements, nulls)?)
        }
        DataType::Map(entry, _) => {
            let (offsets, entries) = (values.as_map().offsets(), values.as_map().entries());
            let entries = relabel(&(Arc::new(entries.clone()) as _), entry.data_type(), None)?;
            let entries = entries.as_struct().clone();
            Arc::new(MapArray::try_new(entry.clone(), offsets.clone(), entries, nulls, false)?)
        }
        _ => values.clone(),
    })
}
