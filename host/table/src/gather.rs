//! Joins many short runs of rows from other arrays into one array. Arrow's kernels for that work a
//! row at a time, or spend microseconds on each source.

use std::ops::Range;
use std::sync::Arc;

use arrow::array::{
    Array, ArrayRef, AsArray, BooleanArray, BooleanBufferBuilder, ListArray, PrimitiveArray,
    StringArray, StructArray,
};
use arrow::buffer::{BooleanBuffer, NullBuffer, OffsetBuffer};
use arrow::datatypes::{
    ArrowPrimitiveType, DataType, Date32Type, Float64Type, Int32Type, Int64Type, TimeUnit,
    TimestampMicrosecondType,
};
use arrow::error::ArrowError;

pub type Run<'a> = (&'a dyn Array, Range<usize>);

/// There must be a run, and all arrays must have one type.
pub fn gather(runs: &[Run]) -> Result<ArrayRef, ArrowError> {
    let rows = runs.iter().map(|(_, run)| run.len()).sum();
    let nulls = || {
        let valid = runs.iter().map(|(array, run)| (array.nulls().map(NullBuffer::inner), run));
        valid.clone().any(|(valid, _)| valid.is_some()).then(|| bits(valid, rows).into())
    };
    Ok(match runs[0].0.data_type() {
        DataType::Int32 => primitives::<Int32Type>(runs, rows, nulls()),
        DataType::Int64 => primitives::<Int64Type>(runs, rows, nulls()),
        DataType::Float64 => primitives::<Float64Type>(runs, rows, nulls()),
        DataType::Date32 => primitives::<Date32Type>(runs, rows, nulls()),
        DataType::Timestamp(TimeUnit::Microsecond, _) => {
            primitives::<TimestampMicrosecondType>(runs, rows, nulls())
        }
        DataType::Boolean => {
            let values = runs.iter().map(|(array, run)| (Some(array.as_boolean().values()), run));
            Arc::new(BooleanArray::new(bits(values, rows), nulls()))
        }
        DataType::Utf8 => {
            let (offsets, spans) = spans(runs, rows, |array| array.as_string().value_offsets())?;
            let mut bytes = Vec::with_capacity(offsets[rows] as usize);
            for (array, span) in spans {
                bytes.extend_from_slice(&array.as_string::<i32>().value_data()[span]);
            }
            Arc::new(StringArray::try_new(offsets, bytes.into(), nulls())?)
        }
        DataType::List(element) => {
            let (offsets, mut spans) = spans(runs, rows, |array| array.as_list().value_offsets())?;
            spans
                .iter_mut()
                .for_each(|(array, _)| *array = array.as_list::<i32>().values().as_ref());
            Arc::new(ListArray::try_new(element.clone(), offsets, gather(&spans)?, nulls())?)
        }
        DataType::Struct(fields) => {
            let child = |nth: usize| {
                let runs = runs
                    .iter()
                    .map(|(array, run)| (array.as_struct().column(nth).as_ref(), run.clone()));
                gather(&runs.collect::<Vec<_>>())
            };
            let children = (0..fields.len()).map(child).collect::<Result<_, _>>()?;
            Arc::new(StructArray::try_new_with_length(fields.clone(), children, nulls(), rows)?)
        }
        _ => {
            let sources: Vec<_> = runs.iter().map(|(array, _)| *array).collect();
            let picks = runs.iter().enumerate();
            let picks =
                picks.flat_map(|(source, (_, run))| run.clone().map(move |row| (source, row)));
            arrow::compute::interleave(&sources, &picks.collect::<Vec<_>>())?
        }
    })
}

fn primitives<T: ArrowPrimitiveType>(
    runs: &[Run],
    rows: usize,
    nulls: Option<NullBuffer>,
) -> ArrayRef {
    let mut values = Vec::with_capacity(rows);
    for (array, run) in runs {
        values.extend_from_slice(&array.as_primitive::<T>().values()[run.clone()]);
    }
    let data_type = runs[0].0.data_type().clone();
    Arc::new(PrimitiveArray::<T>::new(values.into(), nulls).with_data_type(data_type))
}

/// A run without bits counts as all set.
fn bits<'a>(
    runs: impl Iterator<Item = (Option<&'a BooleanBuffer>, &'a Range<usize>)>,
    rows: usize,
) -> BooleanBuffer {
    let mut all = BooleanBufferBuilder::new(rows);
    for (bits, run) in runs {
        match bits {
            Some(bits) => {
                let range = bits.offset() + run.start..bits.offset() + run.end;
                all.append_packed_range(range, bits.values())
            }
            None => all.append_n(run.len(), true),
        }
    }
    all.finish()
}

/// The offsets of the joined rows, and what each run covers of its array's bytes or elements.
fn spans<'a>(
    runs: &[Run<'a>],
    rows: usize,
    offsets_of: impl Fn(&'a dyn Array) -> &'a [i32],
) -> Result<(OffsetBuffer<i32>, Vec<Run<'a>>), ArrowError> {
    let (mut offsets, mut spans) = (Vec::with_capacity(rows + 1), Vec::with_capacity(runs.len()));
    let mut end = 0_i32;
    offsets.push(end);
    for (array, run) in runs {
        let own = &offsets_of(*array)[run.start..=run.end];
        let (first, last, start) = (own[0], own[run.len()], end);
        end = end.checked_add(last - first).ok_or(ArrowError::OffsetOverflowError(end as usize))?;
        offsets.extend(own[1..].iter().map(|offset| offset - first + start));
        spans.push((*array, first as usize..last as usize));
    }
    Ok((OffsetBuffer::new(offsets.into()), spans))
}
