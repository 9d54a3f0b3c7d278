//! Converts between Delta's variants and the JSON text that stands for them outside a table.

use std::sync::Arc;

use alluvium_model::nested::along;
use alluvium_model::rows::{column_of, struct_of, with_column};
use alluvium_model::schema::{holds_variant, is_variant};
use alluvium_values::{Number, find_field};
use arrow::array::{Array, ArrayRef, AsArray, RecordBatch, StringArray};
use arrow::datatypes::{DataType, Fields};
use arrow::error::ArrowError;
use jiter::{Jiter, Peek};
use parquet_variant::{
    ObjectFieldBuilder, Variant, VariantBuilderExt, VariantDecimal4, VariantDecimal8,
    VariantDecimal16,
};
use parquet_variant_compute::{
    VariantArray, VariantArrayBuilder, cast_to_variant, unshred_variant,
};
use parquet_variant_json::VariantToJson;

type Result<T> = std::result::Result<T, ArrowError>;

/// Encodes values as variants wherever the table's `columns` have one.
pub fn encode_variants(rows: &mut RecordBatch, columns: &Fields) -> Result<()> {
    for field in columns.iter().filter(|field| holds_variant(field.data_type())) {
        if let Some(values) = column_of(rows, field.name()) {
            *rows = with_column(rows, field.name(), into_variants(values, field.data_type())?)?;
        }
    }
    Ok(())
}

/// Text is read as JSON, and is a string if it is none. Any other value keeps its type.
fn into_variants(values: &ArrayRef, stored: &DataType) -> Result<ArrayRef> {
    at_variants(values, stored, &|values| {
        let Some(texts) = values.as_string_opt::<i32>() else {
            return match unshredded(values)? {
                Some(variants) => Ok(variants),
                None if values.data_type().is_null() || is_encoded(values) => Ok(values.clone()),
                None => plain(&cast_to_variant(values)?),
            };
        };
        let mut variants = VariantArrayBuilder::new(texts.len());
        for text in texts {
            match text {
                None => variants.append_null(),
                Some(text) if is_json(text) => {
                    let mut json = Jiter::new(text.as_bytes()).with_allow_inf_nan();
                    let peek = json.peek().map_err(invalid)?;
                    append(&mut json, peek, &mut variants)?;
                }
                Some(text) => variants.append_value(text),
            }
        }
        plain(&variants.build())
    })
}

/// Replaces each variant with its JSON text.
pub fn variants_as_json(values: &ArrayRef, stored: &DataType) -> Result<ArrayRef> {
    at_variants(values, stored, &|values| {
        let parts = values.as_struct();
        let [metadata, value] = [0, 1].map(|part| parts.column(part).as_binary::<i32>());
        let text = |row| Variant::try_new(metadata.value(row), value.value(row))?.to_json_string();
        let texts = (0..parts.len()).map(|row| parts.is_valid(row).then(|| text(row)).transpose());
        Ok(Arc::new(texts.collect::<Result<StringArray>>()?))
    })
}

/// If the struct is a variant of which a file has parts in typed columns, puts it together again.
pub(crate) fn unshredded(values: &ArrayRef) -> Result<Option<ArrayRef>> {
    let has = |name| values.as_struct_opt().is_some_and(|it| it.column_by_name(name).is_some());
    // A struct of the user's may have these names by chance.
    let variants =
        (has("metadata") && has("typed_value")).then(|| VariantArray::try_new(values).ok());
    variants.flatten().map(|variants| plain(&unshred_variant(&variants)?)).transpose()
}

fn at_variants(
    values: &ArrayRef,
    stored: &DataType,
    change: &dyn Fn(&ArrayRef) -> Result<ArrayRef>,
) -> Result<ArrayRef> {
    along(values, stored, &|values, stored| match (values.as_struct_opt(), stored) {
        _ if is_variant(stored) => change(values),
        (Some(parent), DataType::Struct(fields)) if holds_variant(stored) => {
            let child = |(name, values): (&str, &ArrayRef)| {
                let stored =
                    find_field(fields, name).map_or(&DataType::Null, |it| it.1.data_type());
                Ok((name.to_owned(), at_variants(values, stored, change)?))
            };
            let children = parent.column_names().into_iter().zip(parent.columns()).map(child);
            struct_of(children.collect::<Result<Vec<_>>>()?, parent.len(), parent.nulls().cloned())
        }
        _ => Ok(values.clone()),
    })
}

/// Whether the values are variants already, as those of a Parquet file that Spark wrote.
fn is_encoded(values: &ArrayRef) -> bool {
    let parent = values.as_struct_opt().filter(|parent| parent.num_columns() == 2);
    let part = |name| parent?.column_by_name(name)?.as_binary_opt::<i32>();
    part("metadata").zip(part("value")).is_some_and(|(metadata, value)| {
        let is_valid = |row| Variant::try_new(metadata.value(row), value.value(row)).is_ok();
        (0..values.len()).all(|row| values.is_null(row) || is_valid(row))
    })
}

fn plain(variants: &VariantArray) -> Result<ArrayRef> {
    let bytes = |part| arrow::compute::cast(part, &DataType::Binary);
    let parts = [
        ("metadata", bytes(variants.metadata_column())?),
        ("value", bytes(variants.value_column())?),
    ];
    struct_of(parts, variants.len(), variants.nulls().cloned())
}

/// Skipping a value does not check its escapes, so it is parsed in full. That also limits its depth.
fn is_json(text: &str) -> bool {
    fn walk(json: &mut Jiter, peek: Peek, room: usize) -> Option<()> {
        match peek {
            Peek::String => json.known_str().ok().map(drop),
            Peek::Array => {
                let mut next = json.known_array().ok()?;
                while let Some(peek) = next {
                    walk(json, peek, room.checked_sub(1)?)?;
                    next = json.array_step().ok()?;
                }
                Some(())
            }
            Peek::Object => {
                // A variant cannot have a key twice.
                let (mut keys, mut key) = (ahash::AHashSet::new(), json.known_object().ok()?);
                while let Some(name) = key {
                    keys.insert(name.to_owned()).then_some(())?;
                    let peek = json.peek().ok()?;
                    walk(json, peek, room.checked_sub(1)?)?;
                    key = json.next_key().ok()?;
                }
                Some(())
            }
            _ => json.known_skip(peek).ok(),
        }
    }
    const MAX_DEPTH: usize = 100;
    let mut json = Jiter::new(text.as_bytes()).with_allow_inf_nan();
    json.peek().ok().and_then(|peek| walk(&mut json, peek, MAX_DEPTH)).is_some()
        && json.finish().is_ok()
}

fn append(json: &mut Jiter, peek: Peek, to: &mut impl VariantBuilderExt) -> Result<()> {
    match peek {
        Peek::Null => {
            json.known_null().map(|()| to.append_value(Variant::Null)).map_err(invalid)?
        }
        Peek::True | Peek::False => to.append_value(json.known_bool(peek).map_err(invalid)?),
        Peek::String => to.append_value(json.known_str().map_err(invalid)?),
        Peek::Array => {
            let (mut list, mut next) = (to.try_new_list()?, json.known_array().map_err(invalid)?);
            while let Some(peek) = next {
                append(json, peek, &mut list)?;
                next = json.array_step().map_err(invalid)?;
            }
            list.finish();
        }
        Peek::Object => {
            let mut object = to.try_new_object()?;
            let mut key = json.known_object().map_err(invalid)?.map(str::to_owned);
            while let Some(name) = key {
                let peek = json.peek().map_err(invalid)?;
                append(json, peek, &mut ObjectFieldBuilder::new(&name, &mut object))?;
                key = json.next_key().map_err(invalid)?.map(str::to_owned);
            }
            object.finish();
        }
        _ => {
            let digits = String::from_utf8_lossy(json.known_number_bytes(peek).map_err(invalid)?);
            to.append_value(number(&digits).unwrap_or(Variant::from(&*digits)));
        }
    }
    Ok(())
}

/// An integer, a decimal or a double, whichever holds the number exactly.
fn number(text: &str) -> Option<Variant<'static, 'static>> {
    if let Ok(integer) = text.parse::<i64>() {
        let narrow =
            i8::try_from(integer).map(Variant::from).or(i16::try_from(integer).map(Variant::from));
        return Some(
            narrow.or(i32::try_from(integer).map(Variant::from)).unwrap_or(integer.into()),
        );
    }
    let (whole, fraction) = text.split_once('.').unwrap_or((text, ""));
    let decimal = || {
        let unscaled: i128 = format!("{whole}{fraction}").parse().ok()?;
        let scale = u8::try_from(fraction.len()).ok()?;
        let small =
            || VariantDecimal4::try_new(unscaled.try_into().ok()?, scale).ok().map(Variant::from);
        let middle =
            || VariantDecimal8::try_new(unscaled.try_into().ok()?, scale).ok().map(Variant::from);
        small()
            .or_else(middle)
            .or_else(|| VariantDecimal16::try_new(unscaled, scale).ok().map(Variant::from))
    };
    decimal().or_else(|| Some(Number::parse(text)?.to_f64().filter(|it| it.is_finite())?.into()))
}

fn invalid(error: jiter::JiterError) -> ArrowError {
    ArrowError::JsonError(error.to_string())
}
