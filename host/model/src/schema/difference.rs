//! The differences between two schemas, column by column, for display.

use alluvium_values::type_name;
use arrow::datatypes::{DataType, FieldRef, Fields};
use schemars::JsonSchema;
use serde::Serialize;

use super::block::{Break, BreakKind};
use super::types::{field_at, is_within, paths_of};

#[derive(Debug, PartialEq, Serialize, JsonSchema)]
pub struct Difference {
    /// The column's path, or the setting's name if the change is `layout`.
    pub column: String,
    pub change: ColumnChange,
    pub from: Option<String>,
    pub to: Option<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum ColumnChange {
    Added,
    /// The column is written as NULL, whatever the input holds.
    Dropped,
    Retyped,
    Nullable,
    /// The column is written as NULL where the input lacks it.
    Absent,
    Layout,
}

impl Difference {
    fn new(
        column: &str,
        change: ColumnChange,
        from: Option<&DataType>,
        to: Option<&DataType>,
    ) -> Self {
        Self { column: column.to_owned(), change, from: from.map(type_name), to: to.map(type_name) }
    }

    /// Describes a column of `columns` that goes out of use, or comes back into use.
    pub fn of_column(path: &str, change: ColumnChange, columns: &Fields) -> Self {
        let field = field_at(columns, path).map(|(_, field)| field);
        let data_type = field.as_ref().map(|field| field.data_type());
        match change {
            ColumnChange::Added => Self::new(path, change, None, data_type),
            _ => Self::new(path, change, data_type, None),
        }
    }

    /// Describes a break. `columns` are the table's columns.
    pub fn of_break(Break { path, kind }: &Break, columns: &Fields) -> Vec<Self> {
        let added = |path: &String| Self::new(path, ColumnChange::Added, None, None);
        let absent = || Self::of_column(path, ColumnChange::Absent, columns);
        match kind {
            BreakKind::Type { table, incoming } => {
                vec![Self::new(path, ColumnChange::Retyped, Some(table), Some(incoming))]
            }
            BreakKind::NotNull => vec![Self::new(path, ColumnChange::Nullable, None, None)],
            BreakKind::Frozen(new) | BreakKind::RaisesProtocol(new) => {
                vec![Self::new(path, ColumnChange::Added, None, Some(new))]
            }
            BreakKind::Rename(new) => {
                std::iter::once(absent()).chain(new.iter().map(added)).collect()
            }
            BreakKind::NoLongerYielded => vec![absent()],
            BreakKind::Layout { from, to } => {
                let (from, to) = (Some(from.clone()), Some(to.clone()));
                vec![Self { column: path.clone(), change: ColumnChange::Layout, from, to }]
            }
        }
    }

    /// A new or retyped struct is listed as one difference. Any other struct is compared by field.
    pub fn between(old: &Fields, new: &Fields) -> Vec<Self> {
        let is_struct = |field: &FieldRef| matches!(field.data_type(), DataType::Struct(_));
        let mut found: Vec<Self> = Vec::new();
        for (path, field) in paths_of(new) {
            let before = field_at(old, &path).map(|(_, field)| field);
            let change = match &before {
                _ if found.iter().any(|whole| is_within(&path, &whole.column)) => continue,
                None => ColumnChange::Added,
                Some(before) if is_struct(before) && is_struct(&field) => continue,
                Some(before) if before.data_type() != field.data_type() => ColumnChange::Retyped,
                Some(before) if !before.is_nullable() && field.is_nullable() => {
                    ColumnChange::Nullable
                }
                Some(_) => continue,
            };
            let from = before.as_ref().map(|before| before.data_type());
            found.push(Self::new(&path, change, from, Some(field.data_type())));
        }
        found
    }
}
