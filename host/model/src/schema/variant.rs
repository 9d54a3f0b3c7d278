//! Delta's type `variant`, which is a struct of two binary fields with a mark on the first.

use arrow::datatypes::{DataType, Field};

const MARK: &str = "variant";

pub fn variant_type() -> DataType {
    let part = |name| Field::new(name, DataType::Binary, false);
    let marked = part("metadata").with_metadata([(MARK.to_owned(), "true".to_owned())].into());
    DataType::Struct(vec![marked, part("value")].into())
}

pub fn is_variant(data_type: &DataType) -> bool {
    matches!(data_type, DataType::Struct(parts) if parts.first().is_some_and(|it| it.metadata().contains_key(MARK)))
}

pub fn holds_variant(data_type: &DataType) -> bool {
    match data_type {
        DataType::Struct(fields) => {
            is_variant(data_type) || fields.iter().any(|field| holds_variant(field.data_type()))
        }
        DataType::List(inner) | DataType::Map(inner, _) => holds_variant(inner.data_type()),
        _ => false,
    }
}
