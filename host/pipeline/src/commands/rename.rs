//! `schema rename-column`.

use alluvium_model::change::is_added;
use alluvium_model::error::Result;
use alluvium_model::schema::{field_at, is_within, to_stored, with_name};
use alluvium_table::{Outcome, SchemaState, Table};
use alluvium_values::same_name;
use arrow::datatypes::Fields;

use super::alter::{check_none_is_missed, current, existing, schema_commit};
use crate::error::AlterError;

/// Gives a column or a struct's field another name, under which the chain must yield it from now on.
pub fn rename_column(table: &mut Table, column: &str, name: &str) -> Result<SchemaState> {
    loop {
        let (columns, mut state) = current(table)?;
        let (from, to, name) =
            paths(&columns, column, name).map_err(|problem| AlterError::Impossible { problem })?;
        let columns = with_name(&columns, &from, Some(name));
        check_none_is_missed(table, &columns)?;
        // A dropped column of a mapped table has left its name free.
        state.dropped.retain(|path| !is_within(path, &to) || is_within(path, &from));
        [&from, &to].into_iter().for_each(|path| state.source.forget(path));
        let SchemaState { layout, dropped, may_be_absent, yielded, inferred, .. } = &mut state;
        let placing = [&mut layout.keys, &mut layout.partition_by, &mut layout.order_by];
        for path in placing.into_iter().chain([dropped, may_be_absent, yielded, inferred]).flatten()
        {
            if is_within(path, &from) {
                let below = path.split('.').skip(from.split('.').count());
                *path = std::iter::once(to.as_str()).chain(below).collect::<Vec<_>>().join(".");
            }
        }
        let state = SchemaState { columns: to_stored(&columns), ..state };
        let state = table.new_version(state, format!("rename-column {from} to {to}"))?;
        let mut commit = schema_commit(columns, &state);
        table.rename(&mut commit, &from, name)?;
        if table.commit(commit, None)? == Outcome::Committed {
            return table.unblock().map(|()| state);
        }
    }
}

/// The old path, the new path and the new name. `name` may be either of the last two.
fn paths<'a>(
    columns: &Fields,
    column: &str,
    name: &'a str,
) -> Result<(String, String, &'a str), String> {
    let (from, field) = existing(columns, column)?;
    let parent = &from[..from.len() - field.name().len()];
    let name = name.strip_prefix(parent).filter(|name| !name.is_empty()).unwrap_or(name);
    let to = format!("{parent}{name}");
    match field_at(columns, &to) {
        Some((taken, _)) if to == from || !same_name(&to, &from) => {
            Err(format!("the table has a column `{taken}` already"))
        }
        _ if is_added(&from) || is_added(&to) => {
            Err("the columns that Alluvium adds to a table keep their names".into())
        }
        _ => Ok((from, to, name)),
    }
}
