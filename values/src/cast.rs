//! Casts at any depth that name the rows they cannot convert exactly, instead of changing them.

use std::sync::Arc;

use arrow_array::cast::AsArray;
use arrow_array::types::{Float32Type, Float64Type, Int32Type, Int64Type};
use arrow_array::{Array, ArrayRef, ListArray, MapArray, StructArray, new_null_array};
use arrow_buffer::{NullBuffer, OffsetBuffer};
use arrow_schema::{ArrowError, DataType, Field, Fields};

use crate::{
    Number, ScalarBuilder, child_path, find_field, map_parts, relaxed, render, render_into,
    type_name,
};

/// Which pairs of types a cast may bridge.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Conversion {
    /// Number to number, and nothing else.
    SameKind,
    /// Also parses text, and turns any scalar into text.
    AnyKind,
}

#[derive(Debug)]
pub struct Cast {
    /// Of the [`relaxed`] target type. What a misfit row holds is unspecified.
    pub array: ArrayRef,
    /// Ordered by row, at most one for each.
    pub misfits: Vec<Misfit>,
}

/// A value that the target type cannot hold.
#[derive(Clone, Debug, PartialEq)]
pub struct Misfit {
    pub row: usize,
    pub path: String,
    /// [`DataType::Null`] for a null where none is allowed.
    pub found: DataType,
    /// [`DataType::Null`] for a field that the target lacks.
    pub expected: DataType,
    pub value: Option<String>,
}

/// Casts `array` to the type of `to`. Struct fields match by name, without regard to case or order.
pub fn cast_exact(
    array: &ArrayRef,
    to: &Field,
    conversion: Conversion,
) -> Result<Cast, ArrowError> {
    let mut cast = cast_field(array, to, to.name(), conversion)?;
    cast.misfits.sort_by_key(|misfit| misfit.row);
    cast.misfits.dedup_by_key(|misfit| misfit.row);
    Ok(cast)
}

impl std::fmt::Display for Misfit {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let Self { path, found, expected, value, .. } = self;
        if found.is_null() {
            return write!(f, "column `{path}` is NOT NULL, and the record has no value for it");
        }
        if expected.is_null() {
            return write!(f, "column `{path}` is not in the schema");
        }
        write!(f, "column `{path}` is {}, which cannot hold ", type_name(expected))?;
        match value {
            Some(value) => write!(f, "the {} {}", type_name(found), excerpt(value, found)),
            None => write!(f, "a value of type {}", type_name(found)),
        }
    }
}

fn excerpt(value: &str, data_type: &DataType) -> String {
    const SHOWN: usize = 60;
    let mut shown: String = value.chars().take(SHOWN).collect();
    if shown.len() < value.len() {
        shown.push('…');
    }
    if data_type.is_numeric() { shown } else { format!("{shown:?}") }
}

fn cast_field(
    array: &ArrayRef,
    to: &Field,
    path: &str,
    conversion: Conversion,
) -> Result<Cast, ArrowError> {
    let mut cast = cast_values(array, to.data_type(), path, conversion)?;
    if let Some(nulls) = array.logical_nulls().filter(|_| !to.is_nullable()) {
        cast.misfits.extend((0..array.len()).filter(|&row| nulls.is_null(row)).map(|row| Misfit {
            found: DataType::Null,
            ..misfit(array, row, to.data_type(), path)
        }));
    }
    Ok(cast)
}

fn cast_values(
    array: &ArrayRef,
    to: &DataType,
    path: &str,
    conversion: Conversion,
) -> Result<Cast, ArrowError> {
    let fits = |array: ArrayRef| Ok(Cast { array, misfits: Vec::new() });
    let from = array.data_type();
    let target = relaxed(to);
    if from == to && from == &target {
        return fits(array.clone());
    }
    match (from, to) {
        (DataType::Struct(_), DataType::Struct(fields)) => {
            cast_struct(array.as_struct(), fields, path, conversion)
        }
        (DataType::List(_), DataType::List(element)) => {
            let list = array.as_list::<i32>();
            let values = cast_field(list.values(), element, path, conversion)?;
            let element = Arc::new(Field::new("element", values.array.data_type().clone(), true));
            let (offsets, nulls) = (list.offsets(), list.nulls());
            Ok(Cast {
                array: Arc::new(ListArray::try_new(
                    element,
                    offsets.clone(),
                    values.array,
                    nulls.cloned(),
                )?),
                misfits: lift(values.misfits, offsets, nulls),
            })
        }
        (DataType::Map(..), DataType::Map(..)) => cast_map(array.as_map(), to, path, conversion),
        (DataType::Struct(fields), DataType::Map(..)) if fields.is_empty() => {
            let empty = new_null_array(&target, array.len()).to_data().into_builder();
            fits(arrow_array::make_array(empty.nulls(array.nulls().cloned()).build()?))
        }
        (DataType::Int32, DataType::Int64) => {
            fits(Arc::new(array.as_primitive::<Int32Type>().unary::<_, Int64Type>(i64::from)))
        }
        (DataType::Int64, DataType::Int32) => {
            let longs = array.as_primitive::<Int64Type>();
            match longs.values().iter().all(|&long| i32::try_from(long).is_ok()) {
                true => fits(Arc::new(longs.unary::<_, Int32Type>(|long| long as i32))),
                false => cast_scalars(array, &target, path),
            }
        }
        (DataType::Float32, DataType::Float64) => {
            fits(Arc::new(array.as_primitive::<Float32Type>().unary::<_, Float64Type>(f64::from)))
        }
        // The zone is a label on the same instants.
        (DataType::Timestamp(..), _) if relaxed(from) == target => {
            let relabelled = array.to_data().into_builder().data_type(target).build()?;
            fits(arrow_array::make_array(relabelled))
        }
        _ if is_convertible(from, to, conversion) => cast_scalars(array, &target, path),
        _ => Ok(Cast {
            array: new_null_array(&target, array.len()),
            misfits: every_value(array, to, path),
        }),
    }
}

fn is_convertible(from: &DataType, to: &DataType, conversion: Conversion) -> bool {
    let is_scalar = |t: &DataType| !t.is_nested() && !t.is_null();
    match conversion {
        Conversion::SameKind => from.is_numeric() && to.is_numeric(),
        Conversion::AnyKind => is_scalar(from) && is_scalar(to),
    }
}

/// Goes through text, so that one set of rules decides what fits, for files and for casts.
fn cast_scalars(array: &ArrayRef, to: &DataType, path: &str) -> Result<Cast, ArrowError> {
    let mut builder = ScalarBuilder::new(to)?;
    let mut misfits = Vec::new();
    let mut text = String::new();
    let to_float = to.is_floating() && array.data_type().is_numeric();
    for row in 0..array.len() {
        let pushed = render_into(array, row, &mut text).is_some()
            && builder.push_text(if to_float { as_integer(&text) } else { &text });
        if !pushed {
            builder.push_null();
            misfits.extend(array.is_valid(row).then(|| misfit(array, row, to, path)));
        }
    }
    Ok(Cast { array: builder.finish()?, misfits })
}

/// Drops a fraction of zeros, so that a whole number is held to the stricter test of integers.
fn as_integer(text: &str) -> &str {
    match text.split_once('.') {
        Some((whole, zeros))
            if zeros.bytes().all(|b| b == b'0') && Number::parse(whole).is_some() =>
        {
            whole
        }
        _ => text,
    }
}

fn cast_struct(
    array: &StructArray,
    to: &Fields,
    path: &str,
    conversion: Conversion,
) -> Result<Cast, ArrowError> {
    let (mut fields, mut columns, mut misfits) = (Vec::new(), Vec::new(), Vec::new());
    let mut used = vec![false; array.num_columns()];
    for (position, field) in to.iter().enumerate() {
        let in_place = array.fields().get(position).filter(|f| f.name() == field.name());
        let index = in_place
            .map(|_| position)
            .or_else(|| Some(find_field(array.fields(), field.name())?.0));
        let column = match index {
            Some(index) => {
                used[index] = true;
                array.column(index).clone()
            }
            None => new_null_array(&DataType::Null, array.len()),
        };
        let cast = cast_field(&column, field, &child_path(path, field.name()), conversion)?;
        fields.push(Field::new(field.name(), cast.array.data_type().clone(), true));
        columns.push(cast.array);
        misfits.extend(cast.misfits);
    }
    for ((field, column), _) in
        array.fields().iter().zip(array.columns()).zip(used).filter(|(_, used)| !used)
    {
        misfits.extend(every_value(column, &DataType::Null, &child_path(path, field.name())));
    }
    // Under a null struct the children hold leftovers, not values.
    misfits.retain(|misfit| array.is_valid(misfit.row));
    let nulls = array.nulls().cloned();
    let array = StructArray::try_new_with_length(fields.into(), columns, nulls, array.len())?;
    Ok(Cast { array: Arc::new(array), misfits })
}

fn cast_map(
    map: &MapArray,
    to: &DataType,
    path: &str,
    conversion: Conversion,
) -> Result<Cast, ArrowError> {
    let target = relaxed(to);
    let (Some((key, value)), DataType::Map(entry, _)) = (map_parts(to), &target) else {
        return Err(ArrowError::CastError(format!("`{path}` is a map without a key and a value")));
    };
    let keys = cast_field(map.keys(), key, path, conversion)?;
    let values = cast_field(map.values(), value, path, conversion)?;
    let (offsets, nulls) = (map.offsets(), map.nulls());
    let misfits = lift([keys.misfits, values.misfits].concat(), offsets, nulls);
    // A key cannot be null, so one that did not fit leaves a placeholder in its misfit row.
    let Some(keys) = without_nulls(&keys.array)? else {
        let empty = new_null_array(&target, map.len()).to_data().into_builder();
        return Ok(Cast {
            array: arrow_array::make_array(empty.nulls(nulls.cloned()).build()?),
            misfits,
        });
    };
    let DataType::Struct(parts) = entry.data_type() else {
        return Err(ArrowError::CastError(format!("`{path}` is a map without entries")));
    };
    let entries = StructArray::try_new(parts.clone(), vec![keys, values.array], None)?;
    let array = MapArray::try_new(entry.clone(), offsets.clone(), entries, nulls.cloned(), false)?;
    Ok(Cast { array: Arc::new(array), misfits })
}

/// The array with a placeholder in each null slot. None if its type has no room for one.
fn without_nulls(array: &ArrayRef) -> Result<Option<ArrayRef>, ArrowError> {
    if array.data_type().is_null() {
        return Ok(None);
    }
    Ok(Some(arrow_array::make_array(array.to_data().into_builder().nulls(None).build()?)))
}

/// Turns the misfits of a list's elements into misfits of the rows that hold them.
fn lift(
    misfits: Vec<Misfit>,
    offsets: &OffsetBuffer<i32>,
    nulls: Option<&NullBuffer>,
) -> Vec<Misfit> {
    let lifted = misfits.into_iter().filter_map(|misfit| {
        let row = offsets.partition_point(|&start| start as usize <= misfit.row).checked_sub(1)?;
        let is_value = row + 1 < offsets.len() && nulls.is_none_or(|nulls| nulls.is_valid(row));
        is_value.then_some(Misfit { row, ..misfit })
    });
    lifted.collect()
}

fn every_value(array: &ArrayRef, expected: &DataType, path: &str) -> Vec<Misfit> {
    if array.logical_null_count() == array.len() {
        return Vec::new();
    }
    (0..array.len())
        .filter(|&row| array.is_valid(row))
        .map(|row| misfit(array, row, expected, path))
        .collect()
}

fn misfit(array: &ArrayRef, row: usize, expected: &DataType, path: &str) -> Misfit {
    Misfit {
        row,
        path: path.to_owned(),
        found: array.data_type().clone(),
        expected: expected.clone(),
        value: render(array, row),
    }
}

#[cfg(test)]
mod tests {
    use arrow_array::builder::{Int64Builder, MapBuilder, StringBuilder};

    use super::*;
    use crate::parse_type;

    fn column(data_type: &str, values: &[&str]) -> ArrayRef {
        let mut builder = ScalarBuilder::new(&parse_type(data_type).unwrap()).unwrap();
        values.iter().for_each(|value| assert!(builder.push_text(value), "{value}"));
        builder.finish().unwrap()
    }

    fn cast(array: &ArrayRef, to: &str, conversion: Conversion) -> Cast {
        cast_exact(array, &Field::new("c", parse_type(to).unwrap(), true), conversion).unwrap()
    }

    fn misfit_rows(cast: &Cast) -> Vec<usize> {
        cast.misfits.iter().map(|misfit| misfit.row).collect()
    }

    #[test]
    fn scalars_convert_exactly_or_not_at_all() {
        for (from, value, to, expected) in [
            ("long", "3", "double", Some("3.0")),
            ("long", "9007199254740993", "double", None),
            ("decimal(38,2)", "1627668684594000000", "double", None),
            ("long", "300", "byte", None),
            ("long", "-2147483648", "int", Some("-2147483648")),
            ("long", "2147483648", "int", None),
            ("double", "1.9", "long", None),
            ("double", "1152921504606846976", "long", Some("1152921504606846976")),
            ("double", "NaN", "decimal(10,2)", None),
            ("double", "NaN", "float", Some("NaN")),
            ("double", "0.1", "decimal(3,2)", Some("0.10")),
            ("decimal(5,3)", "-0.125", "decimal(5,2)", None),
            ("string", "12", "int", Some("12")),
            ("string", "12 EUR", "int", None),
            ("timestamp", "2024-01-01T10:00:00Z", "date", None),
            ("date", "2024-01-01", "timestamp", Some("2024-01-01T00:00:00Z")),
        ] {
            let cast = cast(&column(from, &[value]), to, Conversion::AnyKind);
            assert_eq!(render(&cast.array, 0).as_deref(), expected, "{from} {value} to {to}");
            assert_eq!(cast.misfits.is_empty(), expected.is_some());
        }
    }

    #[test]
    fn text_is_not_a_number_unless_asked() {
        let cast = cast(&column("string", &["12"]), "long", Conversion::SameKind);
        assert_eq!(
            cast.misfits[0].to_string(),
            r#"column `c` is long, which cannot hold the string "12""#
        );
    }

    #[test]
    fn a_misfit_in_a_sliced_list_names_its_row() {
        let rows = [
            Some(vec![Some(999)]),
            Some(vec![]),
            None,
            Some(vec![Some(1), Some(300)]),
            Some(vec![Some(999)]),
        ];
        let list: ArrayRef =
            Arc::new(ListArray::from_iter_primitive::<Int64Type, _, _>(rows).slice(1, 3));
        assert_eq!(misfit_rows(&cast(&list, "array<byte>", Conversion::SameKind)), [2]);
    }

    #[test]
    fn struct_fields_match_by_name_and_none_is_lost() {
        let field = |name| Arc::new(Field::new(name, DataType::Int64, true));
        let pair = vec![(field("B"), column("long", &["2"])), (field("a"), column("long", &["1"]))];
        let array: ArrayRef = Arc::new(StructArray::from(pair));
        let reordered = cast(&array, "struct<a:int,b:long,c:string>", Conversion::SameKind);
        assert_eq!(render(reordered.array.as_struct().column(1), 0).unwrap(), "2");
        assert!(reordered.misfits.is_empty());
        assert_eq!(cast(&array, "struct<a:long>", Conversion::SameKind).misfits[0].path, "c.B");
        let required = cast(&array, "struct<a:long,b:long,c:int not null>", Conversion::SameKind);
        assert_eq!(required.misfits[0].path, "c.c");
    }

    #[test]
    fn a_map_key_that_does_not_fit_is_a_misfit() {
        let mut map = MapBuilder::new(None, StringBuilder::new(), Int64Builder::new());
        for key in ["1", "x"] {
            map.keys().append_value(key);
            map.values().append_value(7);
            map.append(true).unwrap();
        }
        let map: ArrayRef = Arc::new(map.finish());
        assert_eq!(misfit_rows(&cast(&map, "map<int,int>", Conversion::AnyKind)), [1]);
    }
}
