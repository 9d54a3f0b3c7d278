//! What a Delta table says about its Parquet files that must be applied before their types are
//! converted, because that loses field ids and the types of a variant's parts.

use std::collections::HashMap;

use alluvium_model::nested::along;
use alluvium_model::rows::{rows_of, struct_of};
use arrow::array::{Array, ArrayRef, AsArray, RecordBatch};
use arrow::datatypes::{Field, Fields};
use arrow::error::ArrowError;
use parquet::arrow::PARQUET_FIELD_ID_META_KEY;

use crate::variant::unshredded;

#[derive(Clone, Default)]
pub struct TableFile {
    /// The names that count in place of the file's own, by field id.
    pub names_by_id: HashMap<i32, String>,
    pub has_variants: bool,
}

impl TableFile {
    pub(crate) fn name_of<'a>(&'a self, field: &'a Field) -> &'a str {
        let id = field.metadata().get(PARQUET_FIELD_ID_META_KEY).and_then(|id| id.parse().ok());
        id.and_then(|id| self.names_by_id.get(&id)).unwrap_or(field.name())
    }

    pub(crate) fn apply(&self, rows: RecordBatch) -> Result<RecordBatch, ArrowError> {
        if self.names_by_id.is_empty() && !self.has_variants {
            return Ok(rows);
        }
        rows_of(self.children(rows.schema_ref().fields(), rows.columns())?, rows.num_rows())
    }

    fn children(
        &self,
        fields: &Fields,
        columns: &[ArrayRef],
    ) -> Result<Vec<(String, ArrayRef)>, ArrowError> {
        let inner = |values: &ArrayRef, _: &_| {
            let Some(parent) = values.as_struct_opt() else { return Ok(values.clone()) };
            match self.has_variants.then(|| unshredded(values)).transpose()?.flatten() {
                Some(variants) => Ok(variants),
                None => struct_of(
                    self.children(parent.fields(), parent.columns())?,
                    parent.len(),
                    parent.nulls().cloned(),
                ),
            }
        };
        let child = |(field, values): (&_, &ArrayRef)| {
            Ok((self.name_of(field).to_owned(), along(values, values.data_type(), &inner)?))
        };
        fields.iter().map(AsRef::as_ref).zip(columns).map(child).collect()
    }
}
