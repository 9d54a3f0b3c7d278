//! How the columns of one table version are found in its data files.

use std::collections::HashMap;
use std::sync::Arc;

use alluvium_decode::TableFile;
use alluvium_model::rows::{columns_of, rows_of};
use alluvium_model::schema::holds_variant;
use alluvium_values::find_field;
use arrow::array::RecordBatch;
use arrow::datatypes::Fields;
use arrow::error::ArrowError;

use crate::mapping::{self, Mapping, physical_name};
use crate::row_tracking::Tracking;

/// The column of a change data file that says what happened to the row.
pub(crate) const CHANGE_TYPE: &str = "_change_type";

#[derive(Default)]
pub(crate) struct FileFormat {
    pub mapping: Mapping,
    /// The table's columns, if they are mapped.
    mapped: Option<Fields>,
    /// The index in `mapped` of each physical name, in lower case.
    by_physical_name: HashMap<String, usize>,
    pub parquet: Arc<TableFile>,
    pub tracking: Option<Tracking>,
}

impl FileFormat {
    pub fn new(mapping: Mapping, columns: &Fields, tracking: Option<Tracking>) -> Self {
        let mapped = (mapping != Mapping::None).then(|| columns.clone());
        let names = mapped.iter().flatten().map(|field| physical_name(field).to_lowercase());
        let parquet = TableFile {
            names_by_id: if mapping == Mapping::Id {
                mapping::names_by_id(columns)
            } else {
                HashMap::new()
            },
            has_variants: columns.iter().any(|field| holds_variant(field.data_type())),
        };
        let by_physical_name = names.zip(0..).collect();
        Self { mapping, by_physical_name, mapped, parquet: parquet.into(), tracking }
    }

    /// The name under which files and the log have a column. `None` if no file can have it.
    pub fn stored_name(&self, column: &str) -> Option<String> {
        match &self.mapped {
            None => Some(column.to_owned()),
            Some(columns) => Some(physical_name(find_field(columns, column)?.1)),
        }
    }

    /// The present name of a file's column. `None` if it was dropped.
    pub fn present_name<'a>(&'a self, stored: &'a str) -> Option<&'a str> {
        let Some(columns) = &self.mapped else { return Some(stored) };
        let is_hidden = stored == CHANGE_TYPE
            || stored.starts_with(mapping::OWN_PREFIX)
            || self.tracking.as_ref().is_some_and(|it| it.columns().find(stored).is_some());
        match self.by_physical_name.get(&stored.to_lowercase()) {
            Some(&index) => Some(columns[index].name()),
            None => is_hidden.then_some(stored),
        }
    }

    pub fn with_present_names(&self, rows: RecordBatch) -> Result<RecordBatch, ArrowError> {
        let Some(columns) = &self.mapped else { return Ok(rows) };
        let mut renamed = Vec::new();
        for (stored, values) in columns_of(&rows) {
            renamed.push(match self.by_physical_name.get(&stored.to_lowercase()) {
                Some(&index) => {
                    let field = &columns[index];
                    (
                        field.name().as_str(),
                        mapping::with_present_names(&values, field.data_type())?,
                    )
                }
                None => (stored, values),
            });
        }
        rows_of(renamed, rows.num_rows())
    }
}
