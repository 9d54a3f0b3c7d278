//! Rules out the files whose statistics show that they have none of a batch's keys.

use alluvium_model::error::Result;
use alluvium_model::rows::column_of;
use arrow::array::{Array, ArrayRef, AsArray, RecordBatch};
use arrow::datatypes::{DataType, Int64Type};
use serde_json::Value;

use super::keys::Shape;
use crate::files::StoredFile;

/// The sorted values that a batch has in one key column.
pub struct Values {
    column: String,
    sorted: ArrayRef,
}

pub fn may_hold(file: &StoredFile, values: &[Values]) -> bool {
    let stats = file.entry.parsed_stats();
    values.iter().all(|values| values.may_be_in(file, &stats))
}

impl Values {
    /// Collects only integer and string keys, whose statistics all writers format alike.
    pub fn of(shape: &Shape, rows: &RecordBatch) -> Result<Vec<Self>> {
        let mut all = Vec::new();
        for field in &shape.keys.fields {
            let values = match (field.data_type(), column_of(rows, field.name())) {
                (DataType::Utf8, Some(texts)) => texts.clone(),
                (integer, Some(numbers)) if integer.is_integer() => {
                    arrow::compute::cast(numbers, &DataType::Int64)?
                }
                _ => continue,
            };
            all.push(Self {
                column: field.name().clone(),
                sorted: arrow::compute::sort(&values, None)?,
            });
        }
        Ok(all)
    }

    fn may_be_in(&self, file: &StoredFile, stats: &Value) -> bool {
        let partition = file.partition_value(&self.column).flatten();
        let stored_name = file.format.stored_name(&self.column).unwrap_or_default();
        let [low, high] = ["minValues", "maxValues"].map(|side| &stats[side][&stored_name]);
        if let Some(numbers) = self.sorted.as_primitive_opt::<Int64Type>() {
            let bound = |stat: &Value| partition.map_or(stat.as_i64(), |text| text.parse().ok());
            let Some((low, high)) = bound(low).zip(bound(high)) else { return true };
            let first = numbers.values().partition_point(|&number| number < low);
            return numbers.values().get(first).is_some_and(|&number| number <= high);
        }
        let Some((low, high)) = partition.or(low.as_str()).zip(partition.or(high.as_str())) else {
            return true;
        };
        let texts = self.sorted.as_string::<i32>();
        let (mut first, mut end) = (0, texts.len());
        while first < end {
            let middle = first + (end - first) / 2;
            if texts.value(middle) < low { first = middle + 1 } else { end = middle }
        }
        // Writers truncate long bounds, and some end the upper bound with a character that is not
        // the highest.
        let stem = high.strip_suffix(['\u{7f}', '\u{fffd}']).unwrap_or(high);
        first < texts.len() && (texts.value(first) <= high || texts.value(first).starts_with(stem))
    }
}
