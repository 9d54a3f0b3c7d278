//! Encodes a leaf of numbers, times or booleans. Each value is handled as 64 bits.

use alluvium_model::error::Result;
use alluvium_model::processor::at_best;
use arrow::array::AsArray;
use arrow::datatypes::{
    ArrowPrimitiveType, DataType, Date32Type, Decimal128Type, Float32Type, Float64Type, Int8Type,
    Int16Type, Int32Type, Int64Type, TimestampMicrosecondType,
};
use parquet::basic::Type;
use parquet::file::metadata::ColumnIndexBuilder;
use parquet::file::statistics::{Statistics, ValueStatistics};
use parquet::schema::types::ColumnDescriptor;

use super::chunk::{Body, Values, split_by_page};
use super::dictionary::{Dictionary, MOST_ENTRIES, mix, most_entries};
use super::hybrid;
use super::levels::{Page, Piece, Present};
use crate::stats::{Bound, Stats};

/// The lowest and the highest value.
type Bounds = Option<(i64, i64)>;

pub fn encode(column: &ColumnDescriptor, pages: &[Page]) -> Result<Values> {
    let kind = column.physical_type();
    let mut values = Vec::with_capacity(pages.iter().map(Page::values).sum());
    pages.iter().flat_map(|page| &page.pieces).for_each(|piece| gather(piece, &mut values));
    let of_pages: Vec<Bounds> = split_by_page(&values, pages)
        .map(|it| {
            at_best(
                #[inline(always)]
                || bounds(it, kind),
            )
        })
        .collect();
    let ends: Vec<i64> = of_pages.iter().flatten().flat_map(|&(low, high)| [low, high]).collect();
    let overall = bounds(&ends, kind);
    let nulls = pages.iter().map(Page::slots).sum::<usize>() - values.len();
    let body = match overall.and_then(|overall| with_codes(&values, overall, kind)) {
        Some((entries, codes)) => {
            Body::Coded { dictionary: plain(&entries, kind), entries: entries.len(), codes }
        }
        None => {
            let body = |(page, values): (&Page, _)| {
                let mut body = page.levels();
                write_plain(values, kind, &mut body);
                body
            };
            Body::Plain(pages.iter().zip(split_by_page(&values, pages)).map(body).collect())
        }
    };
    let bound = |bits, nan| match float(bits, kind) {
        Some(value) => Bound::Float(if value.is_nan() { nan } else { value }),
        None => Bound::Integer(bits.into()),
    };
    let logged =
        overall.map(|(low, high)| (bound(low, -f64::INFINITY), bound(high, f64::INFINITY)));
    let stats = Stats::of_leaf(column.path().parts(), pages[0].data_type(), nulls, logged);
    // Parquet's bounds would have to omit NaN, which makes readers skip those rows.
    if ends.iter().any(|&end| float(end, kind).is_some_and(f64::is_nan)) {
        return Ok(Values { body, stats, footer: None, index: None });
    }
    let mut index = ColumnIndexBuilder::new(kind);
    for (page, bounds) in pages.iter().zip(of_pages) {
        let [low, high] = with_both_zeros(bounds, kind).map(|end| plain(end.as_slice(), kind));
        index.append(bounds.is_none(), low, high, (page.slots() - page.values()) as i64);
    }
    let footer = footer(with_both_zeros(overall, kind), nulls, column);
    Ok(Values { body, stats, footer: Some(footer), index: Some(index.build()?) })
}

fn gather(piece: &Piece, out: &mut Vec<i64>) {
    #[inline(always)]
    fn of<T: ArrowPrimitiveType>(
        piece: &Piece,
        out: &mut Vec<i64>,
        bits: impl Fn(T::Native) -> i64,
    ) {
        let values = &piece.array.as_primitive::<T>().values()[..];
        match piece.present() {
            Present::Run(run) => out.extend(values[run.clone()].iter().map(|&it| bits(it))),
            Present::Picked(at) => out.extend(at.iter().map(|&at| bits(values[at as usize]))),
        }
    }
    match piece.array.data_type() {
        DataType::Boolean => {
            let values = piece.array.as_boolean().values();
            match piece.present() {
                Present::Run(run) => out.extend(run.clone().map(|at| i64::from(values.value(at)))),
                Present::Picked(at) => {
                    out.extend(at.iter().map(|&at| i64::from(values.value(at as usize))))
                }
            }
        }
        DataType::Int8 => of::<Int8Type>(piece, out, i64::from),
        DataType::Int16 => of::<Int16Type>(piece, out, i64::from),
        DataType::Int32 => of::<Int32Type>(piece, out, i64::from),
        DataType::Date32 => of::<Date32Type>(piece, out, i64::from),
        DataType::Timestamp(..) => of::<TimestampMicrosecondType>(piece, out, i64::from),
        DataType::Decimal128(..) => of::<Decimal128Type>(piece, out, |it| it as i64),
        DataType::Float32 => of::<Float32Type>(piece, out, |it| (it.to_bits() as i32).into()),
        DataType::Float64 => of::<Float64Type>(piece, out, |it| it.to_bits() as i64),
        _ => of::<Int64Type>(piece, out, i64::from),
    }
}

fn float(bits: i64, kind: Type) -> Option<f64> {
    match kind {
        Type::FLOAT => Some(f32::from_bits(bits as u32).into()),
        Type::DOUBLE => Some(f64::from_bits(bits as u64)),
        _ => None,
    }
}

#[inline(always)]
fn bounds(values: &[i64], kind: Type) -> Bounds {
    #[inline(always)]
    fn by(values: &[i64], order: impl Fn(i64) -> i64) -> Bounds {
        let first = order(*values.first()?);
        let (mut low, mut high) = (first, first);
        for &bits in values {
            (low, high) = (low.min(order(bits)), high.max(order(bits)));
        }
        Some((order(low), order(high)))
    }
    match kind {
        // This turns a float's bits into an integer of the same order, and back. NaN is at an end.
        Type::FLOAT | Type::DOUBLE => by(values, |bits| bits ^ (bits >> 63 & i64::MAX)),
        _ => by(values, |bits| bits),
    }
}

/// The format asks that a float's bound of zero takes in both of its signs.
fn with_both_zeros(bounds: Bounds, kind: Type) -> [Option<i64>; 2] {
    let negative_zero = if kind == Type::FLOAT { i32::MIN.into() } else { i64::MIN };
    let or = |zero, bits| if float(bits, kind) == Some(0.0) { zero } else { bits };
    [bounds.map(|(low, _)| or(negative_zero, low)), bounds.map(|(_, high)| or(0, high))]
}

fn footer(bounds: [Option<i64>; 2], nulls: usize, column: &ColumnDescriptor) -> Statistics {
    fn of<T>(bounds: [Option<T>; 2], nulls: usize, is_signed: bool) -> ValueStatistics<T> {
        let [low, high] = bounds;
        ValueStatistics::new(low, high, None, Some(nulls as u64), false)
            .with_backwards_compatible_min_max(is_signed)
    }
    fn each<T>(bounds: [Option<i64>; 2], typed: fn(i64) -> T) -> [Option<T>; 2] {
        bounds.map(|bound| bound.map(typed))
    }
    let is_signed = column.sort_order().is_signed();
    match column.physical_type() {
        Type::BOOLEAN => of(each(bounds, |it| it == 1), nulls, is_signed).into(),
        Type::INT32 => of(each(bounds, |it| it as i32), nulls, is_signed).into(),
        Type::FLOAT => of(each(bounds, |it| f32::from_bits(it as u32)), nulls, is_signed).into(),
        Type::DOUBLE => of(each(bounds, |it| f64::from_bits(it as u64)), nulls, is_signed).into(),
        _ => of(bounds, nulls, is_signed).into(),
    }
}

fn plain(values: &[i64], kind: Type) -> Vec<u8> {
    let mut bytes = Vec::new();
    write_plain(values, kind, &mut bytes);
    bytes
}

fn write_plain(values: &[i64], kind: Type, out: &mut Vec<u8>) {
    match kind {
        Type::BOOLEAN => {
            hybrid::pack(&values.iter().map(|&it| it as u16).collect::<Vec<_>>(), 1, out)
        }
        Type::INT32 | Type::FLOAT => {
            out.extend(values.iter().flat_map(|&it| (it as i32).to_le_bytes()))
        }
        _ => out.extend(values.iter().flat_map(|it| it.to_le_bytes())),
    }
}

/// The distinct values and each value's code, if a dictionary pays.
fn with_codes(values: &[i64], (low, high): (i64, i64), kind: Type) -> Option<(Vec<i64>, Vec<u16>)> {
    let range = usize::try_from(high.abs_diff(low)).unwrap_or(usize::MAX);
    match kind {
        Type::BOOLEAN => None,
        // Integers that lie close together need no hashing, and get a sorted dictionary.
        Type::INT32 | Type::INT64 if range < MOST_ENTRIES.min(8 * values.len()) => {
            let (mut code_of, mut entries) = (vec![0_u16; range + 1], Vec::new());
            let mut codes: Vec<u16> = values.iter().map(|it| (it - low) as u16).collect();
            codes.iter().for_each(|&offset| code_of[usize::from(offset)] = 1);
            for (value, code) in
                (low..=high).zip(&mut code_of).filter(|(_, is_seen)| **is_seen == 1)
            {
                *code = entries.len() as u16;
                entries.push(value);
            }
            if entries.len() <= range {
                codes.iter_mut().for_each(|code| *code = code_of[usize::from(*code)]);
            }
            (entries.len() <= most_entries(values.len())).then_some((entries, codes))
        }
        _ => {
            let mut dictionary = Dictionary::for_values(values.len());
            values.iter().try_for_each(|&it| dictionary.push(it, mix(it as u64, 0)))?;
            Some((dictionary.entries, dictionary.codes))
        }
    }
}
