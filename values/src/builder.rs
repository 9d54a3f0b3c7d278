//! Builds a column of one scalar type from text, refusing what the type cannot hold exactly.

use std::ops::Range;
use std::sync::Arc;

use arrow_array::types::{
    Date32Type, Decimal128Type, Float32Type, Float64Type, Int8Type, Int16Type, Int32Type,
    Int64Type, TimestampMicrosecondType,
};
use arrow_array::{
    ArrayRef, ArrowPrimitiveType, BinaryArray, BooleanArray, PrimitiveArray, StringArray,
};
use arrow_buffer::{BooleanBuffer, NullBuffer, OffsetBuffer};
use arrow_schema::{ArrowError, DataType, TimeUnit};

use crate::{Moment, Number, type_name};

/// Unlike Arrow's builders it can be truncated, which undoes a record that fails half-way.
pub struct ScalarBuilder {
    data_type: DataType,
    values: Values,
    rows: usize,
    /// Ascending. Most values are not null, and then cost nothing here.
    nulls: Vec<Range<usize>>,
}

// A plain tag is quicker to test than one that hides in a vector's capacity.
#[repr(u8)]
enum Values {
    Booleans(Vec<bool>),
    /// Every integer width, dates and timestamps.
    Integers(Vec<i64>),
    Floats(Vec<f64>),
    Decimals(Vec<i128>),
    Bytes {
        offsets: Vec<i32>,
        data: Vec<u8>,
    },
}

impl ScalarBuilder {
    pub fn new(data_type: &DataType) -> Result<Self, ArrowError> {
        use DataType::*;
        let values = match data_type {
            Boolean => Values::Booleans(Vec::new()),
            Int8 | Int16 | Int32 | Int64 | Date32 | Timestamp(TimeUnit::Microsecond, _) => {
                Values::Integers(Vec::new())
            }
            Float32 | Float64 => Values::Floats(Vec::new()),
            Decimal128(..) => Values::Decimals(Vec::new()),
            Utf8 | Binary => Values::Bytes { offsets: vec![0], data: Vec::new() },
            other => {
                let name = type_name(other);
                return Err(ArrowError::CastError(format!("{name} is not a scalar type of Delta")));
            }
        };
        Ok(Self { data_type: data_type.clone(), values, rows: 0, nulls: Vec::new() })
    }

    #[inline]
    pub fn data_type(&self) -> &DataType {
        &self.data_type
    }

    #[inline]
    pub fn rows(&self) -> usize {
        self.rows
    }

    /// Makes room for `rows` in all, if those to come are like those so far.
    pub fn expect_rows(&mut self, rows: usize) {
        let more = rows.saturating_sub(self.rows);
        match &mut self.values {
            Values::Booleans(values) => values.reserve(more),
            Values::Integers(values) => values.reserve(more),
            Values::Floats(values) => values.reserve(more),
            Values::Decimals(values) => values.reserve(more),
            Values::Bytes { offsets, data } => {
                offsets.reserve(more);
                data.reserve((data.len() / self.rows.max(1) + 1).min(256) * more + 64);
            }
        }
    }

    /// Drops rows from the end, or adds nulls, until there are `rows`.
    pub fn resize(&mut self, rows: usize) {
        match &mut self.values {
            Values::Booleans(values) => values.resize(rows, false),
            Values::Integers(values) => values.resize(rows, 0),
            Values::Floats(values) => values.resize(rows, 0.0),
            Values::Decimals(values) => values.resize(rows, 0),
            Values::Bytes { offsets, data } => {
                let end = offsets[rows.min(offsets.len() - 1)];
                offsets.resize(rows + 1, end);
                data.truncate(end as usize);
            }
        }
        match self.nulls.last_mut() {
            Some(last) if last.end == self.rows && rows > self.rows => last.end = rows,
            _ if rows > self.rows => self.nulls.push(self.rows..rows),
            _ => {
                self.nulls.truncate(self.nulls.partition_point(|nulls| nulls.start < rows));
                self.nulls.last_mut().into_iter().for_each(|last| last.end = last.end.min(rows));
            }
        }
        self.rows = rows;
    }

    pub fn push_null(&mut self) {
        self.resize(self.rows() + 1);
    }

    /// Adds the value that `text` spells. False, with nothing added, if it does not fit exactly.
    #[must_use]
    pub fn push_text(&mut self, text: &str) -> bool {
        let pushed = match (&mut self.values, &self.data_type) {
            (Values::Bytes { .. }, _) => return self.push_bytes(text.as_bytes()),
            (Values::Booleans(values), _) => boolean(text).map(|v| values.push(v)),
            (Values::Integers(values), to) => integer(text, to).map(|v| values.push(v)),
            (Values::Floats(values), to) => float(text, to).map(|v| values.push(v)),
            (Values::Decimals(values), &DataType::Decimal128(precision, scale)) => {
                Number::parse(text)
                    .and_then(|n| n.to_decimal(precision, scale))
                    .map(|v| values.push(v))
            }
            (Values::Decimals(_), _) => None,
        };
        pushed.map(|()| self.rows += 1).is_some()
    }

    /// For a long or a timestamp, which hold any value. The others check theirs in `push_text`.
    #[inline]
    #[must_use]
    pub fn push_integer(&mut self, value: i64) -> bool {
        let (Values::Integers(values), DataType::Int64 | DataType::Timestamp(..)) =
            (&mut self.values, &self.data_type)
        else {
            return false;
        };
        values.push(value);
        self.rows += 1;
        true
    }

    /// [`Self::push_integer`] for `nth(0)`, `nth(1)` and so on, up to the first `None`. Returns how
    /// many were added.
    #[inline(always)]
    pub fn push_integers(&mut self, nth: impl Fn(usize) -> Option<i64>) -> usize {
        let (Values::Integers(values), DataType::Int64 | DataType::Timestamp(..)) =
            (&mut self.values, &self.data_type)
        else {
            return 0;
        };
        // A vector of its own can stay in registers.
        let mut own = std::mem::take(values);
        while let Some(integer) = nth(own.len() - self.rows) {
            own.push(integer);
        }
        *values = own;
        let before = std::mem::replace(&mut self.rows, values.len());
        self.rows - before
    }

    #[inline]
    #[must_use]
    pub fn push_double(&mut self, value: f64) -> bool {
        let (Values::Floats(values), DataType::Float64) = (&mut self.values, &self.data_type)
        else {
            return false;
        };
        values.push(value);
        self.rows += 1;
        true
    }

    #[inline]
    #[must_use]
    pub fn push_boolean(&mut self, value: bool) -> bool {
        let Values::Booleans(values) = &mut self.values else { return false };
        values.push(value);
        self.rows += 1;
        true
    }

    /// Adds to a binary column, or to a string column if the caller knows the bytes to be UTF-8.
    #[inline]
    #[must_use]
    pub fn push_bytes(&mut self, bytes: &[u8]) -> bool {
        let Values::Bytes { offsets, data } = &mut self.values else { return false };
        let Ok(end) = i32::try_from(data.len() + bytes.len()) else { return false };
        data.extend_from_slice(bytes);
        offsets.push(end);
        self.rows += 1;
        true
    }

    /// [`Self::push_bytes`] for the start of a block. Copying the whole block and cutting it off
    /// again takes no call and no branch.
    #[inline(always)]
    #[must_use]
    pub fn push_start_of<const N: usize>(&mut self, block: &[u8; N], length: usize) -> bool {
        let Values::Bytes { offsets, data } = &mut self.values else { return false };
        let Ok(end) = i32::try_from(data.len() + length.min(N)) else { return false };
        data.extend_from_slice(block);
        data.truncate(end as usize);
        offsets.push(end);
        self.rows += 1;
        true
    }

    /// Makes a string column a binary one, for a caller that has a faster check of UTF-8.
    pub fn into_binary(mut self) -> Self {
        if self.data_type == DataType::Utf8 {
            self.data_type = DataType::Binary;
        }
        self
    }

    pub fn finish(self) -> Result<ArrayRef, ArrowError> {
        let nulls = (!self.nulls.is_empty()).then(|| {
            let mut valid = vec![u8::MAX; self.rows.div_ceil(8)];
            self.nulls.into_iter().flatten().for_each(|row| valid[row / 8] &= !(1 << (row % 8)));
            NullBuffer::new(BooleanBuffer::new(valid.into(), 0, self.rows))
        });
        let to = self.data_type;
        Ok(match self.values {
            Values::Booleans(values) => Arc::new(BooleanArray::new(values.into(), nulls)),
            // The narrowing below is exact: `push_text` checked each value against the type.
            Values::Integers(values) => match to {
                DataType::Int8 => primitive::<Int8Type, _>(values, |v| v as i8, nulls, to),
                DataType::Int16 => primitive::<Int16Type, _>(values, |v| v as i16, nulls, to),
                DataType::Int32 => primitive::<Int32Type, _>(values, |v| v as i32, nulls, to),
                DataType::Date32 => primitive::<Date32Type, _>(values, |v| v as i32, nulls, to),
                DataType::Int64 => primitive::<Int64Type, _>(values, |v| v, nulls, to),
                _ => primitive::<TimestampMicrosecondType, _>(values, |v| v, nulls, to),
            },
            Values::Floats(values) => match to {
                DataType::Float32 => primitive::<Float32Type, _>(values, |v| v as f32, nulls, to),
                _ => primitive::<Float64Type, _>(values, |v| v, nulls, to),
            },
            Values::Decimals(values) => primitive::<Decimal128Type, _>(values, |v| v, nulls, to),
            Values::Bytes { offsets, data } => {
                let offsets = OffsetBuffer::new(offsets.into());
                match to {
                    DataType::Utf8 => Arc::new(StringArray::try_new(offsets, data.into(), nulls)?),
                    _ => Arc::new(BinaryArray::try_new(offsets, data.into(), nulls)?),
                }
            }
        })
    }
}

fn primitive<T: ArrowPrimitiveType, V>(
    values: Vec<V>,
    narrow: impl Fn(V) -> T::Native,
    nulls: Option<NullBuffer>,
    data_type: DataType,
) -> ArrayRef {
    let values: Vec<T::Native> = values.into_iter().map(narrow).collect();
    Arc::new(PrimitiveArray::<T>::new(values.into(), nulls).with_data_type(data_type))
}

fn boolean(text: &str) -> Option<bool> {
    let is_true = text.eq_ignore_ascii_case("true");
    (is_true || text.eq_ignore_ascii_case("false")).then_some(is_true)
}

fn integer(text: &str, to: &DataType) -> Option<i64> {
    let long = || text.parse().ok().or_else(|| Number::parse(text)?.to_i64());
    match to {
        DataType::Int8 => long().filter(|&v| i8::try_from(v).is_ok()),
        DataType::Int16 => long().filter(|&v| i16::try_from(v).is_ok()),
        DataType::Int32 => long().filter(|&v| i32::try_from(v).is_ok()),
        DataType::Date32 => Moment::parse(text)?.to_date().map(i64::from),
        DataType::Timestamp(_, Some(_)) => Moment::parse(text).map(Moment::to_timestamp),
        DataType::Timestamp(_, None) => Moment::parse(text)?.to_timestamp_ntz(),
        _ => long(),
    }
}

fn float(text: &str, to: &DataType) -> Option<f64> {
    match Number::parse(text) {
        Some(number) if to == &DataType::Float32 => number.to_f32().map(f64::from),
        Some(number) => number.to_f64(),
        // NaN and the infinities, by name.
        None if text.bytes().any(|b| b.is_ascii_digit()) => None,
        None => text.parse().ok(),
    }
}
