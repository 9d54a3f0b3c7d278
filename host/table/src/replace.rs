//! `mode: replace`: a commit's files replace all others in their partitions.

use std::collections::HashSet;

use alluvium_model::error::Result;
use alluvium_values::find_field;

use crate::data_file::DataFile;
use crate::edit::{Commit, Edit};
use crate::files::repeated;
use crate::mapping::physical_name;
use crate::partition::{Values, spelled};
use crate::table::Table;

impl Table {
    /// Returns the edit that removes the replaced files. An unpartitioned table counts as one
    /// partition, which even an empty result replaces.
    pub fn replace(&self, commit: &Commit) -> Result<Edit> {
        // Values are normalized through the column's type, because writers format them differently.
        let partition_of = |file: &DataFile| -> Result<Values> {
            let fields =
                commit.partition_by.iter().filter_map(|name| find_field(&commit.columns, name));
            let value = |field: &arrow::datatypes::Field| {
                let value = repeated(
                    file.partition_value(&physical_name(field)).flatten(),
                    field.data_type(),
                    1,
                )?;
                Ok(value.and_then(|value| spelled(&value, 0)))
            };
            fields.map(|(_, field)| value(field)).collect()
        };
        let replaced = commit.adds.iter().map(partition_of).collect::<Result<HashSet<_>>>()?;
        let mut edit = Edit::default();
        for file in self.files()? {
            if commit.partition_by.is_empty() || replaced.contains(&partition_of(&file.entry)?) {
                edit.removes.push(file.entry);
            }
        }
        Ok(edit)
    }
}
