//! The text of a scalar value: the spelling that [`crate::ScalarBuilder`] reads back unchanged.

use std::fmt::{Debug, Write};

use arrow_array::Array;
use arrow_array::cast::AsArray;
use arrow_array::types::{
    Date32Type, Decimal128Type, Float32Type, Float64Type, Int8Type, Int16Type, Int32Type,
    Int64Type, TimestampMicrosecondType,
};
use arrow_schema::{DataType, TimeUnit};
use chrono::DateTime;

/// None for a null, a nested value, bytes that are not UTF-8 and a date beyond the calendar.
pub fn render(array: &dyn Array, row: usize) -> Option<String> {
    let mut text = String::new();
    render_into(array, row, &mut text).map(|()| text)
}

/// [`render`] into a buffer that is used again, replacing what it held.
pub fn render_into(array: &dyn Array, row: usize, out: &mut String) -> Option<()> {
    out.clear();
    if array.is_null(row) {
        return None;
    }
    let written = match array.data_type() {
        DataType::Utf8 => out.write_str(array.as_string::<i32>().value(row)),
        DataType::Binary => {
            out.write_str(str::from_utf8(array.as_binary::<i32>().value(row)).ok()?)
        }
        DataType::Boolean => write!(out, "{}", array.as_boolean().value(row)),
        DataType::Int8 => write!(out, "{}", array.as_primitive::<Int8Type>().value(row)),
        DataType::Int16 => write!(out, "{}", array.as_primitive::<Int16Type>().value(row)),
        DataType::Int32 => write!(out, "{}", array.as_primitive::<Int32Type>().value(row)),
        DataType::Int64 => write!(out, "{}", array.as_primitive::<Int64Type>().value(row)),
        DataType::Float32 => float(array.as_primitive::<Float32Type>().value(row), out),
        DataType::Float64 => float(array.as_primitive::<Float64Type>().value(row), out),
        DataType::Decimal128(_, scale) => {
            decimal(array.as_primitive::<Decimal128Type>().value(row), *scale, out)
        }
        DataType::Date32 => {
            let days = array.as_primitive::<Date32Type>().value(row);
            write!(out, "{}", DateTime::from_timestamp(i64::from(days) * 86_400, 0)?.date_naive())
        }
        DataType::Timestamp(TimeUnit::Microsecond, zone) => {
            let micros = array.as_primitive::<TimestampMicrosecondType>().value(row);
            let time = DateTime::from_timestamp_micros(micros)?.naive_utc();
            write!(out, "{time:?}{}", if zone.is_some() { "Z" } else { "" })
        }
        _ => return None,
    };
    written.ok()
}

fn float<F: Debug + Into<f64> + Copy>(value: F, out: &mut String) -> std::fmt::Result {
    let wide: f64 = value.into();
    // The shortest form of a large whole number ends in zeros that are not its digits.
    if wide.fract() == 0.0 && wide.abs() < 1e38 {
        return write!(out, "{wide:.1}");
    }
    write!(out, "{value:?}")
}

fn decimal(unscaled: i128, scale: i8, out: &mut String) -> std::fmt::Result {
    let width = usize::from(scale.unsigned_abs());
    if scale < 0 {
        return write!(out, "{unscaled}e{width}");
    }
    let digits = format!("{:0>1$}", unscaled.unsigned_abs(), width + 1);
    let (whole, fraction) = digits.split_at(digits.len() - width);
    let sign = if unscaled < 0 { "-" } else { "" };
    let point = if width > 0 { "." } else { "" };
    write!(out, "{sign}{whole}{point}{fraction}")
}
