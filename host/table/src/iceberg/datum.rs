//! A partition value or a bound, and Iceberg's ways to write one.

use arrow::array::{Array, ArrayRef, AsArray};
use arrow::datatypes::{
    DataType, Date32Type, Decimal128Type, Float32Type, Float64Type, Int32Type, Int64Type,
    TimestampMicrosecondType,
};
use serde_json::{Value, json};

use super::avro::{Decoder, Encoder};

#[derive(Clone, Debug, PartialEq, PartialOrd)]
pub enum Datum {
    Boolean(bool),
    Int(i32),
    Long(i64),
    Float(f32),
    Double(f64),
    Decimal(i128),
    /// Text too, since both are ordered by their bytes.
    Bytes(Vec<u8>),
}

impl Datum {
    pub fn first_of(values: &ArrayRef) -> Option<Self> {
        use DataType::*;
        values.is_valid(0).then_some(())?;
        Some(match values.data_type() {
            Boolean => Self::Boolean(values.as_boolean().value(0)),
            Int8 | Int16 => return Self::first_of(&arrow::compute::cast(values, &Int32).ok()?),
            Int32 => Self::Int(values.as_primitive::<Int32Type>().value(0)),
            Date32 => Self::Int(values.as_primitive::<Date32Type>().value(0)),
            Int64 => Self::Long(values.as_primitive::<Int64Type>().value(0)),
            Timestamp(..) => Self::Long(values.as_primitive::<TimestampMicrosecondType>().value(0)),
            Float32 => Self::Float(values.as_primitive::<Float32Type>().value(0)),
            Float64 => Self::Double(values.as_primitive::<Float64Type>().value(0)),
            Decimal128(..) => Self::Decimal(values.as_primitive::<Decimal128Type>().value(0)),
            Utf8 => Self::Bytes(values.as_string::<i32>().value(0).into()),
            _ => Self::Bytes(values.as_binary_opt::<i32>()?.value(0).into()),
        })
    }

    /// Takes two's complement, with the highest byte first.
    pub fn decimal(bytes: &[u8]) -> Option<Self> {
        let mut all = [if *bytes.first()? < 0x80 { 0 } else { 0xff }; 16];
        all[16_usize.checked_sub(bytes.len())?..].copy_from_slice(bytes);
        Some(Self::Decimal(i128::from_be_bytes(all)))
    }

    pub fn is_nan(&self) -> bool {
        self.partial_cmp(self).is_none()
    }

    /// Iceberg orders -0 below 0, so a bound of zero takes the sign that includes both.
    pub fn as_bound(&self, is_upper: bool) -> Vec<u8> {
        let zero = if is_upper { 0.0 } else { -0.0 };
        match self {
            Self::Boolean(value) => vec![(*value).into()],
            Self::Int(value) => value.to_le_bytes().into(),
            Self::Long(value) => value.to_le_bytes().into(),
            Self::Float(0.0) => f32::to_le_bytes(zero).into(),
            Self::Double(0.0) => f64::to_le_bytes(zero.into()).into(),
            Self::Float(value) => value.to_le_bytes().into(),
            Self::Double(value) => value.to_le_bytes().into(),
            Self::Decimal(value) => value.to_be_bytes()[16 - width(*value)..].into(),
            Self::Bytes(bytes) => bytes.clone(),
        }
    }

    pub fn write(&self, of: &DataType, out: &mut Encoder) {
        match self {
            Self::Boolean(value) => out.boolean(*value),
            Self::Int(value) => out.long((*value).into()),
            Self::Long(value) => out.long(*value),
            Self::Float(value) => out.0.extend(value.to_le_bytes()),
            Self::Double(value) => out.0.extend(value.to_le_bytes()),
            Self::Decimal(value) => out.0.extend(&value.to_be_bytes()[16 - fixed_size(of)..]),
            Self::Bytes(bytes) => out.bytes(bytes),
        }
    }

    pub fn read(of: &DataType, input: &mut Decoder) -> Option<Self> {
        use DataType::*;
        Some(match of {
            Boolean => Self::Boolean(input.boolean()?),
            Int8 | Int16 | Int32 | Date32 => Self::Int(input.long()?.try_into().ok()?),
            Int64 | Timestamp(..) => Self::Long(input.long()?),
            Float32 => Self::Float(f32::from_le_bytes(input.take(4)?.try_into().ok()?)),
            Float64 => Self::Double(f64::from_le_bytes(input.take(8)?.try_into().ok()?)),
            Decimal128(..) => Self::decimal(input.take(fixed_size(of))?)?,
            _ => Self::Bytes(input.bytes()?.into()),
        })
    }
}

/// The Avro type of a partition value. `id` keeps the names of two fixed types apart.
pub fn avro_type(of: &DataType, id: i32) -> Value {
    use DataType::*;
    match of {
        Boolean => "boolean".into(),
        Int8 | Int16 | Int32 => "int".into(),
        Int64 => "long".into(),
        Float32 => "float".into(),
        Float64 => "double".into(),
        Utf8 => "string".into(),
        Date32 => json!({"type": "int", "logicalType": "date"}),
        Timestamp(_, zone) => {
            json!({"type": "long", "logicalType": "timestamp-micros", "adjust-to-utc": zone.is_some()})
        }
        Decimal128(precision, scale) => json!({
            "type": "fixed",
            "name": format!("decimal_{id}"),
            "size": fixed_size(of),
            "logicalType": "decimal",
            "precision": precision,
            "scale": scale,
        }),
        _ => "bytes".into(),
    }
}

/// The fewest bytes that hold the value with its sign.
fn width(value: i128) -> usize {
    (128 - (value ^ (value >> 127)).leading_zeros() as usize) / 8 + 1
}

fn fixed_size(decimal: &DataType) -> usize {
    let DataType::Decimal128(precision, _) = decimal else { return 16 };
    width(10_i128.saturating_pow((*precision).into()) - 1)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_decimal_bound_has_the_fewest_bytes_that_keep_its_sign() {
        for (value, bytes) in [
            (0, &[0][..]),
            (127, &[0x7f]),
            (128, &[0, 0x80]),
            (-128, &[0x80]),
            (-129, &[0xff, 0x7f]),
        ] {
            assert_eq!(Datum::Decimal(value).as_bound(true), bytes);
            assert_eq!(Datum::decimal(bytes), Some(Datum::Decimal(value)));
        }
        assert_eq!(
            [2, 3, 9, 18, 38].map(|it| fixed_size(&DataType::Decimal128(it, 0))),
            [1, 2, 4, 8, 16]
        );
    }
}
