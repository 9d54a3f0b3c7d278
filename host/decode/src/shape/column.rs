//! One column of the source schema.

use std::borrow::Cow;

use alluvium_values::{list_of, map_of, map_parts, parse_type, same_name, type_name};
use arrow::datatypes::{DataType, Field};
use serde::{Deserialize, Serialize};

use crate::rule::Rule;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Column {
    pub name: String,
    #[serde(rename = "type")]
    pub shape: Shape,
    /// The rule is not stored: a stored column is settled, and declarations come from the config.
    #[serde(skip)]
    pub rule: Rule,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Shape {
    /// The column has had only nulls so far.
    Unknown,
    /// Values of several kinds, each kept as its text.
    Mixed,
    /// Any value as its JSON text, for a variant in the table.
    Variant,
    Scalar(#[serde(with = "by_name")] DataType),
    Struct(Vec<Column>),
    List(Box<Column>),
    Map(#[serde(with = "by_name")] DataType, Box<Column>),
}

impl Column {
    pub fn new(name: &str, data_type: &DataType, rule: Rule) -> Self {
        let inner = |field: &Field| Box::new(Self::new("", field.data_type(), rule));
        let shape = match (data_type, map_parts(data_type)) {
            (_, Some((key, value))) => Shape::Map(key.data_type().clone(), inner(value)),
            (DataType::Null, _) => Shape::Unknown,
            _ if alluvium_model::schema::is_variant(data_type) => Shape::Variant,
            (DataType::List(element), _) => Shape::List(inner(element)),
            (DataType::Struct(fields), _) => Shape::Struct(
                fields.iter().map(|f| Self::new(f.name(), f.data_type(), rule)).collect(),
            ),
            (DataType::Utf8, _) if rule == Rule::Declared => Shape::Mixed,
            (scalar, _) => Shape::Scalar(scalar.clone()),
        };
        Self { name: name.to_owned(), shape, rule }
    }

    /// A column that the input shows for the first time.
    pub fn first_seen(name: &str, templates: &[Self]) -> Self {
        find(templates, name)
            .cloned()
            .unwrap_or_else(|| Self::new(name, &DataType::Null, Rule::Open))
    }

    pub fn data_type(&self) -> DataType {
        match &self.shape {
            Shape::Unknown => DataType::Null,
            Shape::Mixed | Shape::Variant => DataType::Utf8,
            Shape::Scalar(data_type) => data_type.clone(),
            Shape::Struct(children) => DataType::Struct(children.iter().map(Self::field).collect()),
            Shape::List(element) => list_of(element.data_type(), true),
            Shape::Map(key, value) => map_of(key.clone(), value.data_type(), true),
        }
    }

    pub fn field(&self) -> Field {
        Field::new(&self.name, self.data_type(), true)
    }

    /// The column of a list's elements or a map's values, at any depth.
    pub(super) fn innermost(&self) -> &Self {
        match &self.shape {
            Shape::List(inner) | Shape::Map(_, inner) => inner.innermost(),
            _ => self,
        }
    }

    pub(super) fn settle(&mut self) {
        self.rule = Rule::Settled;
        match &mut self.shape {
            Shape::Struct(children) => children.iter_mut().for_each(Self::settle),
            Shape::List(inner) | Shape::Map(_, inner) => inner.settle(),
            _ => {}
        }
    }

    /// A declaration overrides an inferred type, while the table's type applies only if there is
    /// none. Struct fields that the template does not list keep their inferred types.
    pub(super) fn take_on(&mut self, template: &Self) {
        let overrides = template.rule == Rule::Declared
            || self.shape == Shape::Unknown
            || template.shape == Shape::Variant && self.rule != Rule::Declared;
        if overrides {
            self.rule = template.rule;
        }
        match (&mut self.shape, &template.shape) {
            (Shape::List(element), Shape::List(wanted)) => element.take_on(wanted),
            (Shape::Struct(children), Shape::Struct(wanted)) => {
                for wanted in wanted {
                    match children.iter_mut().find(|child| same_name(&child.name, &wanted.name)) {
                        Some(child) => child.take_on(wanted),
                        None => children.push(wanted.clone()),
                    }
                }
            }
            (shape, wanted) if overrides => *shape = wanted.clone(),
            _ => {}
        }
    }

    pub(super) fn is_outdated_by(&self, next: &Self) -> bool {
        // `[]` and `{}` are stored as null until the column has a type.
        let is_untyped =
            |column: &Self| alluvium_model::schema::without_untyped(&column.data_type()).is_none();
        match (&self.shape, &next.shape) {
            (Shape::Unknown, _) => false,
            (old, new) if old == new => false,
            (Shape::List(_) | Shape::Struct(_), _) if is_untyped(self) && !is_untyped(next) => true,
            (Shape::List(old), Shape::List(new)) | (Shape::Map(_, old), Shape::Map(_, new)) => {
                old.is_outdated_by(new)
            }
            (Shape::Struct(old), Shape::Struct(new)) => {
                old.iter().zip(new).any(|(old, new)| old.is_outdated_by(new))
            }
            // Only a widening counts. Types that replace each other would restart the batch
            // forever.
            (_, Shape::Mixed)
            | (Shape::Scalar(_), Shape::Scalar(_))
            | (Shape::Struct(_), Shape::Map(..)) => self.rule == Rule::Open,
            _ => false,
        }
    }
}

pub(crate) fn find<'a>(columns: &'a [Column], name: &str) -> Option<&'a Column> {
    columns.iter().find(|column| same_name(&column.name, name))
}

/// Readers of Delta cut a name at a NUL character.
pub(crate) fn legal_name(name: &str) -> Cow<'_, str> {
    if name.contains('\0') { name.replace('\0', "_").into() } else { name.into() }
}

/// The declared columns that the input has not had yet. They are still output, as nulls.
pub(crate) fn unseen<'a>(templates: &'a [Column], seen: &[Column]) -> Vec<&'a Column> {
    templates.iter().filter(|t| t.rule == Rule::Declared && find(seen, &t.name).is_none()).collect()
}

mod by_name {
    use serde::{Deserializer, Serializer};

    use super::*;

    pub fn serialize<S: Serializer>(
        data_type: &DataType,
        serializer: S,
    ) -> Result<S::Ok, S::Error> {
        serializer.serialize_str(&type_name(data_type))
    }

    pub fn deserialize<'de, D: Deserializer<'de>>(deserializer: D) -> Result<DataType, D::Error> {
        parse_type(&String::deserialize(deserializer)?).map_err(serde::de::Error::custom)
    }
}
