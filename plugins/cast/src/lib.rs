//! Renames and casts columns: the cure for a schema break. A row whose value does not fit its new
//! type exactly is rejected.

use std::collections::BTreeMap;

use alluvium_sdk::arrow_array::{Array, BooleanArray};
use alluvium_sdk::{Batch, Plugin, Result, export};
use alluvium_values::{parse_type, same_name, type_name};
use serde::Deserialize;

export!(Plugin::columns(Config::columns, cast));

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Config {
    /// Old name to new name. Done first.
    #[serde(default)]
    rename: BTreeMap<String, String>,
    /// New name to type.
    #[serde(default)]
    types: BTreeMap<String, TypeName>,
}

/// Checked with the config, before any data is read.
#[derive(Deserialize)]
#[serde(try_from = "String")]
struct TypeName(String);

impl TryFrom<String> for TypeName {
    type Error = alluvium_values::TypeNameError;

    fn try_from(name: String) -> std::result::Result<Self, Self::Error> {
        parse_type(&name).map(|_| Self(name))
    }
}

impl Config {
    fn columns(&self) -> Vec<String> {
        self.rename.keys().chain(self.rename.values()).chain(self.types.keys()).cloned().collect()
    }

    fn type_of(&self, column: &str) -> Option<&str> {
        self.types.iter().find(|(name, _)| same_name(name, column)).map(|(_, to)| to.0.as_str())
    }
}

/// Columns that the batch lacks are passed over: old and new input go through the same config.
fn cast(config: &Config, mut batch: Batch) -> Result<Batch> {
    for (from, to) in &config.rename {
        if batch.has(from) && batch.has(to) && !same_name(from, to) {
            batch = merge(batch, from, to, config.type_of(to))?;
        } else if batch.has(from) {
            batch = batch.rename(from, to)?;
        }
    }
    for (name, to) in &config.types {
        if batch.has(name) {
            batch = batch.cast(name, &to.0)?;
        }
    }
    Ok(batch)
}

/// After a rename upstream the source has both columns, and each record fills one of them.
fn merge(batch: Batch, from: &str, to: &str, wanted: Option<&str>) -> Result<Batch> {
    let types = [batch.get(to)?.data_type(), batch.get(from)?.data_type()];
    let known = types.into_iter().find(|data_type| !data_type.is_null()).unwrap_or(types[0]);
    let common = wanted.map_or_else(|| type_name(known), str::to_owned);
    let batch = batch.cast(from, &common)?.cast(to, &common)?;
    let (old, new) = (batch.get(from)?.clone(), batch.get(to)?.clone());
    if old.data_type().is_null() {
        return batch.without_column(from);
    }
    let has_old: BooleanArray = (0..old.len()).map(|row| old.is_valid(row)).collect();
    let merged = arrow_select::zip::zip(&has_old, &old, &new)?;
    batch.with_column(to, merged)?.without_column(from)?.reject(|row| {
        let differ =
            old.is_valid(row) && new.is_valid(row) && old.slice(row, 1) != new.slice(row, 1);
        differ.then(|| {
            format!("`{from}` is renamed to `{to}`, but the record has different values in both")
        })
    })
}

#[cfg(test)]
mod tests {
    use alluvium_sdk::arrow_array::record_batch;
    use alluvium_sdk::arrow_schema;

    use super::*;

    #[test]
    fn casts_what_fits_and_rejects_the_rest() -> Result<()> {
        let input = record_batch!(("amount", Utf8, [Some("12"), Some("1.9"), None]))?;
        let output = plugin()
            .configure(r#"{"types": {"amount": "long", "absent": "int"}}"#)?
            .apply(input)?;
        assert_eq!(*output, record_batch!(("amount", Int64, [Some(12), None]))?);
        assert_eq!(
            output.rejected()[0].reason,
            r#"column `amount` is long, which cannot hold the string "1.9""#
        );
        Ok(())
    }

    #[test]
    fn a_rename_onto_an_existing_column_merges_them() -> Result<()> {
        let input = record_batch!(
            ("amount", Int64, [Some(1), None, Some(3), Some(4)]),
            ("amt", Utf8, [None, Some("2"), Some("3"), Some("5")])
        )?;
        let output = plugin().configure(r#"{"rename": {"amt": "amount"}}"#)?.apply(input)?;
        assert_eq!(*output, record_batch!(("amount", Int64, [1, 2, 3]))?);
        assert_eq!(output.rejected()[0].row, 3);
        Ok(())
    }

    #[test]
    fn a_wrong_type_name_fails_with_the_config() {
        let error = plugin().configure(r#"{"types": {"a": "lng"}}"#).err().unwrap();
        assert!(error.to_string().contains("`lng` is unknown"));
    }
}
