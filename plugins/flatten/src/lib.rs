//! Replaces structs with a column for each of their fields, at every depth.

use std::sync::Arc;

use alluvium_sdk::arrow_array::cast::AsArray;
use alluvium_sdk::arrow_array::{Array, ArrayRef, BooleanArray, RecordBatch, RecordBatchOptions};
use alluvium_sdk::arrow_schema::{Field, Schema};
use alluvium_sdk::{Batch, Plugin, Result, export};
use alluvium_values::same_name;
use serde::Deserialize;

export!(Plugin::batch(flatten));

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Config {
    /// By default every struct.
    columns: Option<Vec<String>>,
    separator: Option<String>,
}

fn flatten(config: &Config, batch: Batch) -> Result<Batch> {
    let mut flat = Vec::new();
    for (field, column) in batch.schema().fields().iter().zip(batch.columns()) {
        match config
            .columns
            .as_ref()
            .is_none_or(|names| names.iter().any(|name| same_name(name, field.name())))
        {
            true => add(
                &mut flat,
                field.name().clone(),
                column.clone(),
                config.separator.as_deref().unwrap_or("_"),
            )?,
            false => flat.push((field.name().clone(), column.clone())),
        }
    }
    if let Some((_, (name, _))) = flat
        .iter()
        .enumerate()
        .find(|(index, (name, _))| flat[..*index].iter().any(|(other, _)| same_name(other, name)))
    {
        return Err(format!("two columns would be named `{name}`. Set another `separator`").into());
    }
    let fields: Vec<Field> = flat
        .iter()
        .map(|(name, column)| Field::new(name, column.data_type().clone(), true))
        .collect();
    let options = RecordBatchOptions::new().with_row_count(Some(batch.num_rows()));
    let columns = flat.into_iter().map(|(_, column)| column).collect();
    batch.with_same_rows(RecordBatch::try_new_with_options(
        Arc::new(Schema::new(fields)),
        columns,
        &options,
    )?)
}

fn add(
    flat: &mut Vec<(String, ArrayRef)>,
    name: String,
    column: ArrayRef,
    separator: &str,
) -> Result<()> {
    let Some(parent) = column.as_struct_opt() else {
        flat.push((name, column));
        return Ok(());
    };
    // Under a null struct the fields hold leftovers, not values.
    let is_null: BooleanArray = (0..parent.len()).map(|row| parent.is_null(row)).collect();
    for (field, child) in parent.fields().iter().zip(parent.columns()) {
        let is_settled = parent.null_count() == 0 || child.data_type().is_null();
        let child =
            if is_settled { child.clone() } else { arrow_select::nullif::nullif(child, &is_null)? };
        add(flat, format!("{name}{separator}{}", field.name()), child, separator)?;
    }
    Ok(())
}
