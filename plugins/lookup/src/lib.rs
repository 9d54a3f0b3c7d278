//! Adds the columns of a granted CSV file to the rows whose key it has.

use std::collections::{BTreeMap, HashMap};

use alluvium_sdk::arrow_array::{ArrayRef, RecordBatch, StringArray, UInt32Array};
use alluvium_sdk::{Batch, Error, Plugin, Result, export, read_file};
use alluvium_values::same_name;
use serde::Deserialize;

export!(Plugin::columns(
    |table: &Table| [&table.on]
        .into_iter()
        .chain(table.columns.iter().map(|(name, _)| name))
        .cloned()
        .collect(),
    look_up
));

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Config {
    file: String,
    /// The rows' column.
    on: String,
    /// The file's column, if it has another name.
    key: Option<String>,
    /// By default all but the key.
    columns: Option<Vec<String>>,
    /// Columns are strings otherwise.
    #[serde(default)]
    types: BTreeMap<String, String>,
    #[serde(default)]
    missing: Missing,
}

#[derive(Clone, Copy, Default, Deserialize)]
#[serde(rename_all = "snake_case")]
enum Missing {
    #[default]
    Keep,
    Filter,
    Reject,
}

/// The file, read and checked with the config.
#[derive(Deserialize)]
#[serde(try_from = "Config")]
struct Table {
    on: String,
    missing: Missing,
    rows_by_key: HashMap<String, u32>,
    columns: Vec<(String, ArrayRef)>,
}

impl TryFrom<Config> for Table {
    type Error = Error;

    fn try_from(Config { file, on, key, columns, types, missing }: Config) -> Result<Self> {
        let content = read_file(&file)?;
        let mut reader = csv::Reader::from_reader(&content[..]);
        let header: Vec<String> =
            reader.headers()?.iter().map(|name| name.trim().to_owned()).collect();
        let records = reader
            .records()
            .collect::<std::result::Result<Vec<_>, _>>()
            .map_err(|error| format!("{file}: {error}. It must be UTF-8, with commas"))?;
        let index_of = |name: &str| {
            header
                .iter()
                .position(|found| same_name(found, name))
                .ok_or_else(|| format!("{file} has no column `{name}`, but {header:?}"))
        };
        let key = index_of(key.as_ref().unwrap_or(&on))?;
        let mut rows_by_key = HashMap::new();
        for (row, record) in (0..).zip(&records) {
            if rows_by_key.insert(record[key].to_owned(), row).is_some() {
                return Err(format!("{file} has the key {:?} twice", &record[key]).into());
            }
        }
        types.keys().try_for_each(|name| index_of(name).map(drop))?;
        let names = columns.unwrap_or_else(|| {
            header.iter().filter(|&name| name != &header[key]).cloned().collect()
        });
        let column = |name: String| -> Result<(String, ArrayRef)> {
            let index = index_of(&name)?;
            let texts: StringArray = records
                .iter()
                .map(|record| Some(&record[index]).filter(|text| !text.is_empty()))
                .collect();
            let texts = Batch::from(RecordBatch::try_from_iter([(
                &name,
                std::sync::Arc::new(texts) as ArrayRef,
            )])?);
            let typed = texts.cast(
                &name,
                types
                    .iter()
                    .find(|(typed, _)| same_name(typed, &name))
                    .map_or("string", |(_, to)| to),
            )?;
            match typed.rejected().first() {
                Some(misfit) => {
                    Err(format!("{file} row {}: {}", misfit.row + 1, misfit.reason).into())
                }
                None => Ok((name, typed.column(0).clone())),
            }
        };
        Ok(Self {
            columns: names.into_iter().map(column).collect::<Result<_>>()?,
            on,
            missing,
            rows_by_key,
        })
    }
}

fn look_up(table: &Table, mut batch: Batch) -> Result<Batch> {
    let keys = batch.texts(&table.on)?;
    let found: Vec<Option<u32>> =
        keys.iter().map(|key| table.rows_by_key.get(key.as_ref()?).copied()).collect();
    let indices = UInt32Array::from(found.clone());
    for (name, column) in &table.columns {
        if batch.has(name) {
            return Err(format!(
                "the rows have a column `{name}` already. Leave it out with `columns`"
            )
            .into());
        }
        batch = batch.with_column(name, arrow_select::take::take(column, &indices, None)?)?;
    }
    match table.missing {
        Missing::Keep => Ok(batch),
        Missing::Filter => batch.take((0..found.len()).filter(|&row| found[row].is_some())),
        Missing::Reject => batch.reject(|row| {
            found[row].is_none().then(|| {
                format!(
                    "the file has no row for `{}` {}",
                    table.on,
                    keys[row].as_deref().unwrap_or("null")
                )
            })
        }),
    }
}
