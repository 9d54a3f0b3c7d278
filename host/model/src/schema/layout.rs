//! A table's columns and layout in the form that is stored and shown.

use alluvium_values::{TypeNameError, parse_type, same_name, type_name};
use arrow::datatypes::{Field, Fields};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::block::{Break, BreakKind};
use super::variant::{is_variant, variant_type};
use crate::error::Result;

const VARIANT: &str = "variant";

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
    /// The ordering columns, for `scd2` only, whose stored history is wrong under any other order.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub order_by: Vec<String>,
}

pub fn to_stored(fields: &Fields) -> Vec<StoredColumn> {
    let stored = |field: &Field| StoredColumn {
        name: field.name().clone(),
        type_name: match is_variant(field.data_type()) {
            true => VARIANT.into(),
            false => type_name(field.data_type()),
        },
        nullable: field.is_nullable(),
    };
    fields.iter().map(|field| stored(field)).collect()
}

pub fn from_stored(columns: &[StoredColumn]) -> Result<Fields, TypeNameError> {
    let parse = |name: &str| if name == VARIANT { Ok(variant_type()) } else { parse_type(name) };
    columns.iter().map(|c| Ok(Field::new(&c.name, parse(&c.type_name)?, c.nullable))).collect()
}

impl Layout {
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

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Mode {
    #[default]
    Append,
    Upsert,
    Scd2,
    Replace,
    Insert,
}

impl Mode {
    pub fn is_keyed(self) -> bool {
        matches!(self, Self::Upsert | Self::Scd2 | Self::Insert)
    }

    /// Whether a record can change or delete the row of its key.
    pub fn takes_changes(self) -> bool {
        matches!(self, Self::Upsert | Self::Scd2)
    }
}

impl std::fmt::Display for Mode {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(&format!("{self:?}").to_lowercase())
    }
}
