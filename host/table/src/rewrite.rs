//! Rewrites a table's rows with other types or partitions, for one commit to swap in.

use alluvium_model::error::Result;
use alluvium_model::rows::columns_of;
use alluvium_model::schema::conform;
use alluvium_values::{Conversion, find_field, render};
use arrow::array::RecordBatch;
use arrow::datatypes::Fields;

use crate::annotations::{TYPE_CHANGES, without_annotation};
use crate::edit::{Commit, Operation};
use crate::error::Refusal;
use crate::partition::unstorable_partition_values;
use crate::table::Table;

impl Table {
    /// Fills `commit` with the files that bring the table to the commit's columns and partitions.
    /// Refuses if a stored value would not survive.
    pub fn rewrite(&self, commit: &mut Commit) -> Result<()> {
        let mut writer = self.copying_writer(commit);
        commit.columns = without_annotation(writer.columns().clone(), TYPE_CHANGES);
        let (old, new) = (self.with_tracking(&self.columns()), self.with_tracking(&commit.columns));
        let type_of = |columns, name| Some(find_field(columns, name)?.1.data_type());
        let keeps_partitions =
            commit.partition_by.iter().all(|name| type_of(&old, name) == type_of(&new, name));
        for file in self.files()? {
            if keeps_partitions {
                writer.spell_like(&file)?;
            }
            for rows in file.read(&old)? {
                writer.write_rows(&self.convert(&rows?, &old, &new, &commit.partition_by)?)?;
            }
            commit.removes.push(file.entry);
        }
        commit.adds = writer.finish()?;
        commit.operation = Operation::Rewrite;
        Ok(())
    }

    fn convert(
        &self,
        stored: &RecordBatch,
        old: &Fields,
        new: &Fields,
        partition_by: &[String],
    ) -> Result<RecordBatch> {
        let converted = conform(stored, new, Conversion::AnyKind)?;
        let problem = match converted.misfits.first() {
            Some(misfit) => Some(misfit.to_string()),
            None => first_change(stored, &converted.rows, old)?,
        };
        let unstorable =
            || unstorable_partition_values(&converted.rows, partition_by).pop().map(|(_, why)| why);
        if let Some(problem) = problem.or_else(unstorable) {
            return Err(self.storage.refusal(Refusal::ValueWouldChange { problem }));
        }
        Ok(converted.rows)
    }
}

/// Describes the first value that changes when it is converted back, as the text `007` does after
/// it has become the integer 7.
fn first_change(
    stored: &RecordBatch,
    converted: &RecordBatch,
    columns: &Fields,
) -> Result<Option<String>> {
    let back = conform(converted, columns, Conversion::AnyKind)?.rows;
    for ((name, before), after) in
        columns_of(stored).zip(back.columns()).filter(|((_, before), after)| &before != after)
    {
        if let Some(row) =
            (0..before.len()).find(|&row| before.slice(row, 1) != after.slice(row, 1))
        {
            let shown =
                |column| render(column, row).map_or("a value".into(), |text| format!("{text:?}"));
            return Ok(Some(format!(
                "in column `{name}`, {} would come back as {}",
                shown(&before),
                shown(after)
            )));
        }
    }
    Ok(None)
}
