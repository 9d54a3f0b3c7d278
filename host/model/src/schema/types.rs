//! Compares and widens types, and finds fields by their dotted path.

use alluvium_values::{child_path, list_of, map_of, map_parts, same_name};
use arrow::datatypes::{DataType, Field, FieldRef, Fields};

/// The type for numbers that a double would round. It holds every 64-bit integer, and 18 digits
/// after the point.
pub const WIDE_DECIMAL: DataType = DataType::Decimal128(38, 18);

/// The type that holds the values of both, if they are equal or both numeric. An integer counts as
/// narrower than a float, so whether each value fits must still be checked.
pub fn wider(a: &DataType, b: &DataType) -> Option<DataType> {
    let by_width = || if a.primitive_width() >= b.primitive_width() { a } else { b }.clone();
    match (a, b) {
        _ if a == b => Some(a.clone()),
        _ if !a.is_numeric() || !b.is_numeric() => None,
        _ if a.is_integer() && b.is_integer() || a.is_floating() && b.is_floating() => {
            Some(by_width())
        }
        (float, integer) | (integer, float) if float.is_floating() && integer.is_integer() => {
            Some(float.clone())
        }
        _ if a.is_floating() || b.is_floating() => Some(WIDE_DECIMAL),
        _ => {
            let ((a_whole, a_scale), (b_whole, b_scale)) = (digits(a), digits(b));
            let (whole, scale) = (a_whole.max(b_whole), a_scale.max(b_scale));
            (whole + scale <= 38).then(|| DataType::Decimal128((whole + scale) as u8, scale as i8))
        }
    }
}

/// Whether `to` is a wider type of the same kind, so that it may hold every value of `from`.
pub fn is_widening(from: &DataType, to: &DataType) -> bool {
    from != to && wider(from, to).as_ref() == Some(to)
        || from == &DataType::Date32 && to == &alluvium_values::timestamp_ntz()
}

/// Digits before and after the point.
fn digits(exact_number: &DataType) -> (i16, i16) {
    match *exact_number {
        DataType::Decimal128(precision, scale) => {
            (i16::from(precision) - i16::from(scale), scale.into())
        }
        DataType::Int8 => (3, 0),
        DataType::Int16 => (5, 0),
        DataType::Int32 => (10, 0),
        _ => (19, 0),
    }
}

/// Removes the parts that have no type yet: nulls and empty structs. `None` if nothing is left.
pub fn without_untyped(data_type: &DataType) -> Option<DataType> {
    if let Some((key, value)) = map_parts(data_type) {
        return Some(map_of(
            without_untyped(key.data_type())?,
            without_untyped(value.data_type())?,
            value.is_nullable(),
        ));
    }
    match data_type {
        DataType::Null => None,
        DataType::List(element) => {
            Some(list_of(without_untyped(element.data_type())?, element.is_nullable()))
        }
        DataType::Struct(fields) => {
            let typed = |field: &FieldRef| {
                Some(field.as_ref().clone().with_data_type(without_untyped(field.data_type())?))
            };
            let fields: Fields = fields.iter().filter_map(typed).collect();
            (!fields.is_empty()).then_some(DataType::Struct(fields))
        }
        scalar => Some(scalar.clone()),
    }
}

/// Whether `path` is `parent` or lies below it.
pub fn is_within(path: &str, parent: &str) -> bool {
    let (path, parent) = (path.to_lowercase(), parent.to_lowercase());
    path.strip_prefix(&parent).is_some_and(|rest| rest.is_empty() || rest.starts_with('.'))
}

pub fn lists_path(paths: &[String], path: &str) -> bool {
    paths.iter().any(|listed| same_name(listed, path))
}

/// Every field at every depth, each before its own fields.
pub fn paths_of(fields: &Fields) -> Vec<(String, FieldRef)> {
    fn walk(fields: &Fields, parent: &str, found: &mut Vec<(String, FieldRef)>) {
        for field in fields {
            let path = child_path(parent, field.name());
            found.push((path.clone(), field.clone()));
            if let DataType::Struct(inner) = innermost(field.data_type()) {
                walk(inner, &path, found);
            }
        }
    }
    let mut found = Vec::new();
    walk(fields, "", &mut found);
    found
}

pub fn field_at(fields: &Fields, path: &str) -> Option<(String, FieldRef)> {
    paths_of(fields).into_iter().find(|(known, _)| same_name(known, path))
}

/// Applies `change` to the field at `path`, and to the elements or values that it holds.
pub fn amend(fields: &Fields, path: &str, change: &dyn Fn(Field) -> Field) -> Fields {
    fn walk(field: &Field, at: &str, path: &str, change: &dyn Fn(Field) -> Field) -> Field {
        let inner = |inner: &Field| walk(inner, at, path, change);
        let data_type = match (field.data_type(), map_parts(field.data_type())) {
            (_, Some((key, value))) => {
                let value = inner(value);
                map_of(key.data_type().clone(), value.data_type().clone(), value.is_nullable())
            }
            (DataType::List(element), _) => DataType::List(inner(element).into()),
            (DataType::Struct(fields), _) => DataType::Struct(
                fields.iter().map(|f| walk(f, &child_path(at, f.name()), path, change)).collect(),
            ),
            (scalar, _) => scalar.clone(),
        };
        let field = field.clone().with_data_type(data_type);
        if same_name(at, path) { change(field) } else { field }
    }
    fields.iter().map(|field| walk(field, field.name(), path, change)).collect()
}

/// Renames the field at `path`, or with `None` takes it out.
pub fn with_name(fields: &Fields, path: &str, name: Option<&str>) -> Fields {
    let Some((path, found)) = field_at(fields, path) else { return fields.clone() };
    let among = |siblings: &Fields| -> Fields {
        let changed = |field: &FieldRef| match field.name() == found.name() {
            true => Some(Field::clone(field).with_name(name?)),
            false => Some(Field::clone(field)),
        };
        siblings.iter().filter_map(changed).collect()
    };
    match path.strip_suffix(found.name().as_str()).and_then(|parent| parent.strip_suffix('.')) {
        None => among(fields),
        Some(parent) => amend(fields, parent, &|field| match field.data_type() {
            DataType::Struct(inner) => field.clone().with_data_type(DataType::Struct(among(inner))),
            _ => field,
        }),
    }
}

/// The type of a list's elements or a map's values, at any depth.
pub fn innermost(data_type: &DataType) -> &DataType {
    match (data_type, map_parts(data_type)) {
        (DataType::List(inner), _) | (_, Some((_, inner))) => innermost(inner.data_type()),
        _ => data_type,
    }
}

pub fn holds_timestamp_ntz(data_type: &DataType) -> bool {
    match data_type {
        DataType::Struct(fields) => fields.iter().any(|it| holds_timestamp_ntz(it.data_type())),
        DataType::List(inner) | DataType::Map(inner, _) => holds_timestamp_ntz(inner.data_type()),
        _ => matches!(data_type, DataType::Timestamp(_, None)),
    }
}
