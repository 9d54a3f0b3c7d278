//! Row tracking: each row has an id and the version that last changed it. Both follow from the
//! file's `add` action, unless hidden columns keep the values that a copied row had before.

use std::collections::HashMap;
use std::sync::Arc;

use alluvium_model::error::Result;
use alluvium_model::rows::{column_of, with_column};
use arrow::array::{AsArray, Int64Array, RecordBatch};
use arrow::datatypes::{DataType, Field, Fields, Int64Type};

use crate::data_file::DataFile;

pub(crate) const DOMAIN: &str = "delta.rowTracking";

/// The names of the hidden columns.
#[derive(Clone)]
pub(crate) struct Tracking {
    pub row_id: String,
    pub commit_version: String,
}

impl Tracking {
    pub fn of(properties: &HashMap<String, String>) -> Option<Self> {
        properties.get("delta.enableRowTracking").filter(|is| is.eq_ignore_ascii_case("true"))?;
        let name = |of| properties.get(&format!("{DOMAIN}.materialized{of}ColumnName")).cloned();
        Some(Self { row_id: name("RowId")?, commit_version: name("RowCommitVersion")? })
    }

    pub fn columns(&self) -> Fields {
        let names = [&self.row_id, &self.commit_version];
        names.into_iter().map(|name| Field::new(name, DataType::Int64, true)).collect()
    }

    /// Fills the nulls of those hidden columns that the rows have. `places` are their numbers in the
    /// file.
    pub fn fill(
        &self,
        mut rows: RecordBatch,
        file: &DataFile,
        places: impl Iterator<Item = usize> + Clone,
    ) -> Result<RecordBatch> {
        for (name, first, step) in [
            (&self.row_id, file.base_row_id, 1),
            (&self.commit_version, file.default_row_commit_version, 0),
        ] {
            let Some(kept) = column_of(&rows, name) else { continue };
            let fresh = |place: usize| Some(first? + step * place as i64);
            let kept = kept.as_primitive::<Int64Type>().iter().zip(places.clone());
            let values = kept.map(|(kept, place)| kept.or(fresh(place))).collect::<Int64Array>();
            rows = with_column(&rows, name, Arc::new(values))?;
        }
        Ok(rows)
    }
}
