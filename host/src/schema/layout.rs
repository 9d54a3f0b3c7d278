//! A table's columns and layout in the form that is stored and shown.

use alluvium_values::{TypeNameError, parse_type, same_name, type_name};
use arrow::datatypes::{Field, Fields};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{Break, BreakKind};
use crate::change::SEQUENCE;
use crate::config::{self, Mode};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct StoredColumn {
    pub name: String,
    #[serde(rename = "type")]
    pub type_name: String,
    pub nullable: bool,
}

/// The settings that decide what the table's rows and files mean.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct Layout {
    pub mode: Mode,
    pub keys: Vec<String>,
    pub partition_by: Vec<String>,
    /// Only for `scd2`, whose stored versions mean nothing in another order.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub order_by: Vec<String>,
}

pub fn to_stored(fields: &Fields) -> Vec<StoredColumn> {
    let stored = |field: &Field| StoredColumn {
        name: field.name().clone(),
        type_name: type_name(field.data_type()),
        nullable: field.is_nullable(),
    };
    fields.iter().map(|field| stored(field)).collect()
}

pub fn from_stored(columns: &[StoredColumn]) -> Result<Fields, TypeNameError> {
    columns.iter().map(|c| Ok(Field::new(&c.name, parse_type(&c.type_name)?, c.nullable))).collect()
}

/// The columns that tell the newer of two changes. If there are none, the later one is.
pub fn order_of(dataset: &config::Dataset) -> Vec<String> {
    let mut columns = dataset.table.order_by.clone();
    if dataset.source.has_envelope() && !super::lists_path(&columns, SEQUENCE) {
        columns.push(SEQUENCE.into());
    }
    columns
}

impl Layout {
    /// `known_keys` stand in if the config leaves the keys to the source.
    pub fn of(dataset: &config::Dataset, known_keys: &[String]) -> Self {
        let config::Table { mode, keys, partition_by, .. } = &dataset.table;
        Self {
            mode: *mode,
            keys: if keys.is_empty() && mode.is_keyed() { known_keys } else { keys }.to_vec(),
            partition_by: partition_by.clone(),
            order_by: if *mode == Mode::Scd2 { order_of(dataset) } else { Vec::new() },
        }
    }

    /// One break for each setting in which `wanted` differs.
    pub fn changes_to(&self, wanted: &Self) -> Vec<Break> {
        let spelled = |layout: &Self| {
            let list = |names: &[String]| format!("[{}]", names.join(", "));
            let mut keys = layout.keys.clone();
            keys.sort_by_key(|key| key.to_lowercase());
            [
                layout.mode.to_string(),
                list(&keys),
                list(&layout.partition_by),
                list(&layout.order_by),
            ]
        };
        let names = ["mode", "keys", "partition_by", "order_by"];
        let settings = names.into_iter().zip(spelled(self)).zip(spelled(wanted));
        let changed = settings.filter(|((_, from), to)| !same_name(from, to));
        changed
            .map(|((key, from), to)| Break {
                path: key.into(),
                kind: BreakKind::Layout { from, to },
            })
            .collect()
    }
}
