//! The values of one scalar column.

use std::sync::Arc;

use ahash::AHashMap;
use alluvium_model::error::Result;
use arrow::array::{
    ArrayRef, BinaryArray, BooleanArray, Decimal128Array, Float32Array, Float64Array, Int32Array,
    Int64Array, StringArray, TimestampMicrosecondArray,
};
use arrow::buffer::{NullBuffer, OffsetBuffer};
use prost_reflect::Kind;

use super::wire::{Form, Problem, Raw, unzigzag};

#[derive(Clone, Copy, PartialEq)]
pub enum Scalar {
    Bool,
    Int32,
    Sint32,
    Uint32,
    Int64,
    Sint64,
    Uint64,
    Float,
    Double,
    Text,
    Bytes,
    Enum,
    /// Microseconds.
    Timestamp,
    /// Whole seconds in `numbers`, and nanoseconds in `nanos`.
    Duration,
}

pub struct Column {
    pub scalar: Scalar,
    pub form: Form,
    /// Each number's bits, or else where each value ends in `bytes`.
    numbers: Vec<u64>,
    nanos: Vec<i32>,
    bytes: Vec<u8>,
    names: AHashMap<i32, String>,
    /// A proto2 enum takes a number that it does not name for an unknown field.
    is_closed: bool,
}

impl Column {
    pub fn new(scalar: Scalar, form: Form) -> Self {
        let (numbers, nanos, bytes, names) = Default::default();
        Self { scalar, form, numbers, nanos, bytes, names, is_closed: false }
    }

    /// Returns `None` for a message.
    pub fn of(kind: &Kind) -> Option<Self> {
        use {Form::*, Scalar as S};
        let (scalar, form) = match kind {
            Kind::Bool => (S::Bool, Varint),
            Kind::Int32 => (S::Int32, Varint),
            Kind::Sint32 => (S::Sint32, Varint),
            Kind::Uint32 => (S::Uint32, Varint),
            Kind::Int64 => (S::Int64, Varint),
            Kind::Sint64 => (S::Sint64, Varint),
            Kind::Uint64 => (S::Uint64, Varint),
            Kind::Sfixed32 => (S::Int32, Fixed32),
            Kind::Fixed32 => (S::Uint32, Fixed32),
            Kind::Float => (S::Float, Fixed32),
            Kind::Sfixed64 => (S::Int64, Fixed64),
            Kind::Fixed64 => (S::Uint64, Fixed64),
            Kind::Double => (S::Double, Fixed64),
            Kind::String => (S::Text, Bytes),
            Kind::Bytes => (S::Bytes, Bytes),
            Kind::Enum(of) => {
                let mut column = Self::new(S::Enum, Varint);
                // Of two aliases, the first counts.
                for value in &of.enum_descriptor_proto().value {
                    column.names.entry(value.number()).or_insert_with(|| value.name().into());
                }
                column.is_closed = of.parent_file().syntax() == prost_reflect::Syntax::Proto2;
                return Some(column);
            }
            Kind::Message(_) => return None,
        };
        Some(Self::new(scalar, form))
    }

    #[inline(always)]
    pub fn takes(&self, value: Raw) -> bool {
        !self.is_closed || self.names.contains_key(&(value.number as i32))
    }

    /// The value as its type reads it, so that two spellings of it are equal.
    pub fn narrowed<'a>(&self, value: Raw<'a>) -> Raw<'a> {
        match self.scalar {
            Scalar::Bool => Raw { number: (value.number != 0).into(), ..value },
            Scalar::Int32 | Scalar::Sint32 | Scalar::Uint32 => {
                Raw { number: (value.number as u32).into(), ..value }
            }
            _ => value,
        }
    }

    #[inline(always)]
    pub fn push(&mut self, Raw { number, bytes }: Raw) -> Result<(), Problem> {
        match self.scalar {
            Scalar::Text if !bytes.is_ascii() && simdutf8::basic::from_utf8(bytes).is_err() => {
                return Err("a string is not valid UTF-8");
            }
            Scalar::Text | Scalar::Bytes => self.bytes.extend_from_slice(bytes),
            Scalar::Enum => match self.names.get(&(number as i32)) {
                Some(name) => self.bytes.extend_from_slice(name.as_bytes()),
                None => self.bytes.extend_from_slice((number as i32).to_string().as_bytes()),
            },
            _ => {
                self.numbers.push(number);
                return Ok(());
            }
        }
        self.numbers.push(self.bytes.len() as u64);
        i32::try_from(self.bytes.len()).map(drop).map_err(|_| "a column's values are too large")
    }

    pub fn push_duration(&mut self, seconds: u64, nanos: i32) {
        self.nanos.resize(self.numbers.len(), 0);
        self.nanos.push(nanos);
        self.numbers.push(seconds);
    }

    pub fn push_blank(&mut self) {
        self.numbers.push(self.bytes.len() as u64);
    }

    pub fn truncate(&mut self, rows: usize) {
        self.numbers.truncate(rows);
        self.nanos.truncate(rows);
        self.bytes.truncate(self.numbers.last().map_or(0, |&end| end as usize));
    }

    pub fn finish(self, nulls: Option<NullBuffer>) -> Result<ArrayRef> {
        let Self { scalar, numbers, nanos, bytes, .. } = self;
        fn each<T, All: FromIterator<T>>(numbers: &[u64], read: impl Fn(u64) -> T) -> All {
            numbers.iter().map(|&number| read(number)).collect()
        }
        let longs = |read: fn(u64) -> i64| Int64Array::new(each(&numbers, read), nulls.clone());
        let ends = || OffsetBuffer::new([0].iter().chain(&numbers).map(|&it| it as i32).collect());
        Ok(match scalar {
            Scalar::Bool => Arc::new(BooleanArray::new(each(&numbers, |it| it != 0), nulls)),
            Scalar::Int32 => Arc::new(Int32Array::new(each(&numbers, |it| it as i32), nulls)),
            Scalar::Sint32 => {
                let read = |it: u64| unzigzag((it as u32).into()) as i32;
                Arc::new(Int32Array::new(each(&numbers, read), nulls))
            }
            Scalar::Uint32 => Arc::new(longs(|it| (it as u32).into())),
            Scalar::Int64 => Arc::new(longs(u64::cast_signed)),
            Scalar::Sint64 => Arc::new(longs(unzigzag)),
            Scalar::Uint64 => Arc::new(
                Decimal128Array::new(each(&numbers, i128::from), nulls)
                    .with_precision_and_scale(20, 0)?,
            ),
            Scalar::Float => {
                Arc::new(Float32Array::new(each(&numbers, |it| f32::from_bits(it as u32)), nulls))
            }
            Scalar::Double => Arc::new(Float64Array::new(each(&numbers, f64::from_bits), nulls)),
            Scalar::Timestamp => Arc::new(
                TimestampMicrosecondArray::new(each(&numbers, u64::cast_signed), nulls)
                    .with_timezone("UTC"),
            ),
            Scalar::Duration => {
                let both = numbers.iter().zip(nanos.into_iter().chain(std::iter::repeat(0)));
                let exact = both.map(|(&seconds, nanos)| {
                    i128::from(seconds.cast_signed()) * 1_000_000_000 + i128::from(nanos)
                });
                Arc::new(
                    Decimal128Array::new(exact.collect(), nulls).with_precision_and_scale(21, 9)?,
                )
            }
            Scalar::Bytes => Arc::new(BinaryArray::try_new(ends(), bytes.into(), nulls)?),
            Scalar::Text | Scalar::Enum => {
                Arc::new(StringArray::try_new(ends(), bytes.into(), nulls)?)
            }
        })
    }
}
