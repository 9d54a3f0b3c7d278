//! Reads a row into a serde type: names match without regard to case, and a number fits any Rust
//! type that holds it exactly. (serde_arrow's reader wants the exact type, which inferred columns
//! rarely have.)

use alluvium_values::{Number, render, same_name};
use arrow_array::Array;
use arrow_array::cast::AsArray;
use arrow_array::types::{Date32Type, Float64Type, Int64Type, TimestampMicrosecondType};
use arrow_schema::DataType;
use serde::de::value::{Error, MapDeserializer, SeqDeserializer};
use serde::de::{DeserializeOwned, Deserializer, Error as _, IntoDeserializer, Visitor};
use serde::forward_to_deserialize_any;

/// One value of an Arrow array.
#[derive(Clone, Copy)]
pub(crate) struct Cell<'a> {
    array: &'a dyn Array,
    row: usize,
    /// The field's name, for errors. Empty for a row and for the elements of a list.
    name: &'a str,
}

/// The field names of a struct, or none for a type that takes any, such as a map.
pub(crate) fn field_names<T: DeserializeOwned>() -> Option<&'static [&'static str]> {
    let mut names = None;
    // The probe always fails; it has seen the names by then.
    let _ = T::deserialize(NameProbe(&mut names));
    names
}

impl<'a> Cell<'a> {
    pub(crate) fn new(array: &'a dyn Array, row: usize) -> Self {
        Self { array, row, name: "" }
    }

    fn is_null(self) -> bool {
        self.array.data_type().is_null() || self.array.is_null(self.row)
    }

    fn text(self) -> Result<String, Error> {
        let problem = if self.is_null() { "has no value" } else { "is not a single value" };
        render(self.array, self.row).ok_or_else(|| Error::custom(problem))
    }

    fn number<T>(self, rust_type: &str, exact: fn(&Number) -> Option<T>) -> Result<T, Error> {
        let text = self.text()?;
        let number = Number::parse(&text)
            .ok_or_else(|| Error::custom(format!("{text:?} is not a number")))?;
        exact(&number)
            .ok_or_else(|| Error::custom(format!("{text} does not fit {rust_type} exactly")))
    }

    fn integer<'de, V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        let Self { array, row, .. } = self;
        match array.data_type() {
            _ if self.is_null() => Err(Error::custom("has no value")),
            DataType::Int64 => visitor.visit_i64(array.as_primitive::<Int64Type>().value(row)),
            DataType::Date32 => visitor.visit_i32(array.as_primitive::<Date32Type>().value(row)),
            DataType::Timestamp(..) => {
                visitor.visit_i64(array.as_primitive::<TimestampMicrosecondType>().value(row))
            }
            _ => {
                let whole = self.number("an integer", |number| number.to_decimal(38, 0))?;
                match (i64::try_from(whole), u64::try_from(whole)) {
                    (Ok(signed), _) => visitor.visit_i64(signed),
                    (_, Ok(unsigned)) => visitor.visit_u64(unsigned),
                    _ => visitor.visit_i128(whole),
                }
            }
        }
    }

    fn any<'de, V: Visitor<'de>>(self, names: &[&'a str], visitor: V) -> Result<V::Value, Error> {
        let Self { array, row, .. } = self;
        let elements = |offsets: &[i32]| offsets[row] as usize..offsets[row + 1] as usize;
        match array.data_type() {
            _ if self.is_null() => {
                visitor.visit_unit().map_err(|_: Error| Error::custom("has no value"))
            }
            DataType::Boolean => visitor.visit_bool(array.as_boolean().value(row)),
            DataType::Utf8 => visitor.visit_str(array.as_string::<i32>().value(row)),
            DataType::Binary => visitor.visit_bytes(array.as_binary::<i32>().value(row)),
            DataType::List(_) => {
                let list = array.as_list::<i32>();
                let cells = elements(list.value_offsets()).map(|at| Cell::new(list.values(), at));
                visitor.visit_seq(SeqDeserializer::new(cells))
            }
            DataType::Map(..) => {
                let map = array.as_map();
                let entry = |at| (Cell::new(map.keys(), at), Cell::new(map.values(), at));
                visitor.visit_map(MapDeserializer::new(elements(map.value_offsets()).map(entry)))
            }
            DataType::Struct(fields) => {
                let entries =
                    fields.iter().zip(array.as_struct().columns()).map(|(field, array)| {
                        let name = field.name().as_str();
                        let wanted = names.iter().find(|wanted| same_name(wanted, name));
                        (wanted.copied().unwrap_or(name), Cell { array, row, name })
                    });
                visitor.visit_map(MapDeserializer::new(entries))
            }
            other if other.is_integer() => self.integer(visitor),
            other if other.is_floating() => {
                visitor.visit_f64(self.text()?.parse().map_err(Error::custom)?)
            }
            _ => visitor.visit_string(self.text()?),
        }
    }

    fn named<T>(self, result: Result<T, Error>) -> Result<T, Error> {
        result.map_err(|error| match self.name {
            "" => error,
            name => Error::custom(format!("`{name}`: {error}")),
        })
    }
}

macro_rules! integers {
    ($($method:ident)*) => {$(
        fn $method<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
            self.named(self.integer(visitor))
        }
    )*};
}

impl<'de> Deserializer<'de> for Cell<'_> {
    type Error = Error;

    fn deserialize_any<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        self.named(self.any(&[], visitor))
    }

    fn deserialize_struct<V: Visitor<'de>>(
        self,
        _: &'static str,
        names: &'static [&'static str],
        visitor: V,
    ) -> Result<V::Value, Error> {
        self.named(self.any(names, visitor))
    }

    fn deserialize_option<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        if self.is_null() { visitor.visit_none() } else { visitor.visit_some(self) }
    }

    fn deserialize_f64<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        let value = match self.array.as_primitive_opt::<Float64Type>() {
            Some(doubles) if !self.is_null() => Ok(doubles.value(self.row)),
            _ if self.array.data_type().is_floating() => return self.deserialize_any(visitor),
            _ => self.number("f64", |number| number.to_f64()),
        };
        self.named(value.and_then(|value| visitor.visit_f64(value)))
    }

    fn deserialize_f32<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        if self.array.data_type() == &DataType::Float32 {
            return self.deserialize_any(visitor);
        }
        self.named(
            self.number("f32", |number| number.to_f32()).and_then(|value| visitor.visit_f32(value)),
        )
    }

    fn deserialize_str<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        self.deserialize_string(visitor)
    }

    fn deserialize_string<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        self.named(self.text().and_then(|text| visitor.visit_string(text)))
    }

    fn deserialize_seq<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        match self.array.as_binary_opt::<i32>().filter(|_| !self.is_null()) {
            Some(bytes) => {
                visitor.visit_seq(SeqDeserializer::new(bytes.value(self.row).iter().copied()))
            }
            None => self.deserialize_any(visitor),
        }
    }

    fn deserialize_enum<V: Visitor<'de>>(
        self,
        _: &'static str,
        _: &'static [&'static str],
        visitor: V,
    ) -> Result<V::Value, Error> {
        self.named(self.text().and_then(|text| visitor.visit_enum(text.into_deserializer())))
    }

    fn deserialize_newtype_struct<V: Visitor<'de>>(
        self,
        _: &'static str,
        visitor: V,
    ) -> Result<V::Value, Error> {
        visitor.visit_newtype_struct(self)
    }

    fn deserialize_ignored_any<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        visitor.visit_unit()
    }

    integers! {
        deserialize_i8 deserialize_i16 deserialize_i32 deserialize_i64 deserialize_i128
        deserialize_u8 deserialize_u16 deserialize_u32 deserialize_u64 deserialize_u128
    }

    forward_to_deserialize_any! {
        bool char bytes byte_buf unit unit_struct tuple tuple_struct map identifier
    }
}

impl IntoDeserializer<'_, Error> for Cell<'_> {
    type Deserializer = Self;

    fn into_deserializer(self) -> Self {
        self
    }
}

struct NameProbe<'a>(&'a mut Option<&'static [&'static str]>);

impl<'de> Deserializer<'de> for NameProbe<'_> {
    type Error = Error;

    fn deserialize_any<V: Visitor<'de>>(self, _: V) -> Result<V::Value, Error> {
        Err(Error::custom("only the names were wanted"))
    }

    fn deserialize_struct<V: Visitor<'de>>(
        self,
        _: &'static str,
        names: &'static [&'static str],
        visitor: V,
    ) -> Result<V::Value, Error> {
        *self.0 = Some(names);
        self.deserialize_any(visitor)
    }

    forward_to_deserialize_any! {
        bool i8 i16 i32 i64 u8 u16 u32 u64 f32 f64 char str string bytes byte_buf option unit
        unit_struct newtype_struct seq tuple tuple_struct map enum identifier ignored_any
    }
}
