//! A table's columns and layout in the form that is stored and shown.

use alluvium_values::{TypeNameError, parse_type, same_name, type_name};
use arrow::datatypes::{Field, Fields};
use serde::{Deserialize, Serialize};

use super::{Break, BreakKind};
use crate::config::{self, Mode};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct StoredColumn {
    pub name: String,
    #[serde(rename = "type")]
    pub type_name: String,
    pub nullable: bool,
}

/// The settings that decide what the table's rows and files mean.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Layout {
    pub mode: Mode,
    pub keys: Vec<String>,
    pub partition_by: Vec<String>,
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

impl Layout {
    pub fn of(table: &config::Table) -> Self {
        Self {
            mode: table.mode,
            keys: table.keys.clone(),
            partition_by: table.partition_by.clone(),
        }
    }

    /// One break for each setting in which `wanted` differs.
    pub fn changes_to(&self, wanted: &Self) -> Vec<Break> {
        let spelled = |layout: &Self| {
            let list = |names: &[String]| format!("[{}]", names.join(", "));
            [
                format!("{:?}", layout.mode).to_lowercase(),
                list(&layout.keys),
                list(&layout.partition_by),
            ]
        };
        let settings =
            ["mode", "keys", "partition_by"].into_iter().zip(spelled(self)).zip(spelled(wanted));
        let changed = settings.filter(|((_, from), to)| !same_name(from, to));
        changed
            .map(|((key, from), to)| Break {
                path: key.into(),
                kind: BreakKind::Layout { from, to },
            })
            .collect()
    }
}
