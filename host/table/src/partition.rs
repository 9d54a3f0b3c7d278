//! Splits rows by partition, and formats partition values for the log and for folder names.

use std::fmt::Write;
use std::ops::Range;
use std::sync::Arc;

use alluvium_model::error::Result;
use alluvium_model::rows::{byte_count, columns_of, rows_of, select, take};
use alluvium_values::{find_field, render, same_name, type_name};
use arrow::array::{Array, ArrayRef, AsArray, RecordBatch, new_null_array};
use arrow::datatypes::{DataType, FieldRef, SchemaRef};
use arrow::row::{RowConverter, SortField};
use indexmap::IndexMap;

use crate::error::TableError;
use crate::gather::gather;

/// Names and values in a folder name are cut at about this length, to fit the 255 bytes that file
/// systems allow. Readers take the full value from the log.
const MAX_NAME_BYTES: usize = 100;

/// Partitions with fewer rows share a record batch, as each batch costs kilobytes and microseconds.
const FEW_ROWS: usize = 256;

/// One value for each partition column.
pub type Values = Vec<Option<String>>;

pub struct Partition {
    pub(crate) values: Values,
    pub(crate) rows: Rows,
}

/// A partition's rows, without the partition columns.
pub(crate) enum Rows {
    Own(RecordBatch),
    /// Some rows of a batch that small partitions share.
    Shared(Arc<RecordBatch>, Range<usize>),
}

/// Returns the rows whose partition value would not read back unchanged, each with the reason.
pub fn unstorable_partition_values(
    rows: &RecordBatch,
    partition_by: &[String],
) -> Vec<(usize, String)> {
    let mut found = Vec::new();
    for (name, column) in columns_of(rows).filter(|(name, _)| is_listed(partition_by, name)) {
        let reason = |problem| format!("partition column `{name}` {problem}");
        if let Some(texts) = column.as_string_opt::<i32>() {
            let empty = texts.iter().enumerate().filter(|(_, text)| *text == Some(""));
            found.extend(empty.map(|(row, _)| {
                (row, reason("is an empty string, which Delta reads back as null"))
            }));
        } else if column.data_type().is_temporal() {
            let far = beyond_the_calendar(&column);
            found
                .extend(far.into_iter().map(|row| (row, reason("is outside the years 1 to 9999"))));
        }
    }
    found
}

pub fn split(rows: &RecordBatch, partition_by: &[String]) -> Result<Vec<Partition>> {
    if partition_by.is_empty() || rows.num_rows() == 0 {
        return Ok((rows.num_rows() > 0)
            .then(|| Partition { values: Vec::new(), rows: Rows::Own(rows.clone()) })
            .into_iter()
            .collect());
    }
    let keys =
        partition_by.iter().map(|name| key_column(rows, name)).collect::<Result<Vec<_>>>()?;
    let converter = RowConverter::new(
        keys.iter().map(|key| SortField::new(key.data_type().clone())).collect(),
    )?;
    let encoded = converter.convert_columns(&keys)?;
    let mut groups: IndexMap<_, Vec<usize>, ahash::RandomState> = IndexMap::default();
    for (row, key) in (0..).zip(&encoded) {
        groups.entry(key).or_insert_with(|| Vec::with_capacity(16)).push(row);
    }
    let data = select(rows, |name, _| !is_listed(partition_by, name))?;
    let is_small = |members: &Vec<usize>| members.len() < FEW_ROWS.min(data.num_rows());
    let values_of = |members: &[usize]| keys.iter().map(|key| spelled(key, members[0])).collect();
    let groups: Vec<(Values, _)> = groups.into_values().map(|it| (values_of(&it), it)).collect();
    // The writer takes partitions in the order of their values, and then reads memory in order too.
    let mut small: Vec<usize> = (0..groups.len()).filter(|&it| is_small(&groups[it].1)).collect();
    small.sort_unstable_by_key(|&group| &groups[group].0);
    let (mut starts, mut picks) = (vec![0; groups.len()], Vec::new());
    for group in small {
        starts[group] = picks.len();
        picks.extend_from_slice(&groups[group].1);
    }
    let shared = Arc::new(take(&data, picks)?);
    let partition = |((values, members), start): ((Values, Vec<usize>), usize)| {
        let rows = if is_small(&members) {
            Rows::Shared(shared.clone(), start..start + members.len())
        } else if members.len() == data.num_rows() {
            Rows::Own(data.clone())
        } else {
            Rows::Own(take(&data, members)?)
        };
        Ok(Partition { values, rows })
    };
    groups.into_iter().zip(starts).map(partition).collect()
}

impl Partition {
    /// Returns the rows if there are no partition columns.
    pub fn into_unsplit(self) -> Option<RecordBatch> {
        match self.rows {
            Rows::Own(rows) if self.values.is_empty() => Some(rows),
            _ => None,
        }
    }

    /// Returns the size in memory. A shared batch is counted in full for its first partition.
    pub fn byte_count(&self) -> usize {
        match &self.rows {
            Rows::Own(rows) => byte_count(rows),
            Rows::Shared(rows, range) if range.start == 0 => byte_count(rows),
            Rows::Shared(..) => 0,
        }
    }
}

/// Numbers the schemas of shared batches, so that each batch's is compared only once.
#[derive(Default)]
pub(crate) struct Schemas {
    last: Option<SchemaRef>,
    number: usize,
}

impl Schemas {
    /// Rows with the same number are shared, and have the same schema.
    pub fn number_of(&mut self, rows: &Rows) -> Option<usize> {
        let Rows::Shared(rows, _) = rows else { return None };
        if !self.last.as_ref().is_some_and(|last| Arc::ptr_eq(last, rows.schema_ref())) {
            let before = self.last.replace(rows.schema());
            self.number += usize::from(before != self.last);
        }
        Some(self.number)
    }
}

/// Returns the parts as batches, in order. It merges neighbours that [`Schemas`] numbers alike.
pub(crate) fn batches(parts: &[(Rows, Option<usize>)]) -> Result<Vec<RecordBatch>> {
    let batch = |parts: &[(Rows, Option<usize>)]| {
        let mut runs = Vec::with_capacity(parts.len());
        for (part, _) in parts {
            match part {
                Rows::Own(rows) => return Ok(rows.clone()),
                Rows::Shared(rows, range) => runs.push((rows.as_ref(), range)),
            }
        }
        let column = |(nth, field): (usize, &FieldRef)| {
            let runs = runs.iter().map(|&(rows, run)| (rows.column(nth).as_ref(), run.clone()));
            Ok((field.name().clone(), gather(&runs.collect::<Vec<_>>())?))
        };
        let columns = runs[0].0.schema_ref().fields().iter().enumerate().map(column);
        let count = runs.iter().map(|(_, run)| run.len()).sum();
        Ok(rows_of(columns.collect::<Result<Vec<_>>>()?, count)?)
    };
    parts.chunk_by(|(_, a), (_, b)| a.is_some() && a == b).map(batch).collect()
}

/// Returns the Hive-style folder, with a trailing slash. Unsafe bytes are percent-encoded.
pub(crate) fn folder(partition_by: &[String], values: &Values) -> String {
    let level = |(name, value): (&String, &Option<String>)| {
        format!(
            "{}={}/",
            escaped(name),
            value.as_deref().map_or("__HIVE_DEFAULT_PARTITION__".into(), escaped)
        )
    };
    partition_by.iter().zip(values).map(level).collect()
}

pub(crate) fn is_listed(partition_by: &[String], column: &str) -> bool {
    partition_by.iter().any(|name| same_name(name, column))
}

/// Returns a partition column, or all nulls if no record has had a value for it yet.
fn key_column(rows: &RecordBatch, name: &str) -> Result<ArrayRef> {
    match find_field(rows.schema_ref().fields(), name) {
        None => Ok(new_null_array(&DataType::Utf8, rows.num_rows())),
        Some((_, field))
            if field.data_type().is_nested() || field.data_type() == &DataType::Binary =>
        {
            let found = type_name(field.data_type());
            Err(TableError::CannotPartition { name: name.to_string(), found }.into())
        }
        Some((index, _)) => Ok(rows.column(index).clone()),
    }
}

pub(crate) fn spelled(key: &ArrayRef, row: usize) -> Option<String> {
    let text = render(key, row)?;
    Some(match key.data_type() {
        DataType::Timestamp(_, None) => text.replacen('T', " ", 1),
        data_type if data_type.is_floating() => text.replace("inf", "Infinity"),
        _ => text,
    })
}

fn beyond_the_calendar(column: &ArrayRef) -> Vec<usize> {
    const DAYS: std::ops::Range<i64> = -719_162..2_932_897;
    let per_day = if column.data_type() == &DataType::Date32 { 1 } else { 86_400_000_000 };
    let Ok(ticks) = arrow::compute::cast(column, &DataType::Int64) else { return Vec::new() };
    let ticks = ticks.as_primitive::<arrow::datatypes::Int64Type>();
    (0..ticks.len())
        .filter(|&row| ticks.is_valid(row) && !DAYS.contains(&ticks.value(row).div_euclid(per_day)))
        .collect()
}

fn escaped(text: &str) -> String {
    let mut name = String::new();
    for character in text.chars() {
        if name.len() >= MAX_NAME_BYTES {
            break;
        } else if character.is_ascii_alphanumeric() || "-_.".contains(character) {
            name.push(character);
        } else {
            character
                .encode_utf8(&mut [0; 4])
                .bytes()
                .for_each(|byte| _ = write!(name, "%{byte:02X}"));
        }
    }
    name
}
