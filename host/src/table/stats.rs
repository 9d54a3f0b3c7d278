//! The statistics of a data file, by which readers skip it. A bound may be loose or left out, but
//! it never hides a row.

use alluvium_values::render;
use arrow::array::{Array, ArrayRef, AsArray, Date32Array, Decimal128Array, RecordBatch};
use arrow::buffer::NullBuffer;
use arrow::compute::{max, max_string, min, min_string};
use arrow::datatypes::{
    ArrowPrimitiveType, DataType, Date32Type, Decimal128Type, Fields, Float64Type, Int64Type,
    TimestampMicrosecondType,
};
use indexmap::IndexMap;
use serde_json::{Map, Value, json};

use crate::error::Result;

/// Longer strings are cut, as Spark does.
const STRING_CHARS: usize = 32;
/// Readers may parse a bound as a double, which keeps 15 digits.
const DECIMAL_LIMIT: i128 = 10_i128.pow(15);

#[derive(Default)]
pub struct Stats {
    rows: usize,
    /// By path through structs. Lists and maps have no statistics.
    leaves: IndexMap<Vec<String>, Leaf>,
}

struct Leaf {
    data_type: DataType,
    nulls: usize,
    bounds: Option<(Bound, Bound)>,
}

#[derive(Clone, PartialEq, PartialOrd)]
enum Bound {
    Integer(i128),
    Float(f64),
    Text(String),
}

impl Stats {
    /// Of the first `columns` columns.
    pub fn of(rows: &RecordBatch, columns: usize) -> Result<Self> {
        let mut stats = Self { rows: rows.num_rows(), leaves: IndexMap::new() };
        let columns = &rows.columns()[..columns.min(rows.num_columns())];
        stats.visit(&[], rows.schema_ref().fields(), columns, None)?;
        Ok(stats)
    }

    /// Adds the statistics of more rows of the same schema.
    pub fn merge(&mut self, other: Self) {
        self.rows += other.rows;
        for (path, leaf) in other.leaves {
            let Some(known) = self.leaves.get_mut(&path) else {
                self.leaves.insert(path, leaf);
                continue;
            };
            known.nulls += leaf.nulls;
            known.bounds = match (known.bounds.take(), leaf.bounds) {
                (Some((low, high)), Some((other_low, other_high))) => Some((
                    if other_low < low { other_low } else { low },
                    if other_high > high { other_high } else { high },
                )),
                (known, other) => known.or(other),
            };
        }
    }

    pub fn to_json(&self) -> String {
        let (mut lows, mut highs, mut nulls) = (Map::new(), Map::new(), Map::new());
        for (path, leaf) in &self.leaves {
            insert(&mut nulls, path, leaf.nulls.into());
            let spelled = |(low, high): &(Bound, Bound)| {
                spelled(low, &leaf.data_type, false).zip(spelled(high, &leaf.data_type, true))
            };
            if let Some((low, high)) = leaf.bounds.as_ref().and_then(spelled) {
                insert(&mut lows, path, low);
                insert(&mut highs, path, high);
            }
        }
        json!({"numRecords": self.rows, "minValues": lows, "maxValues": highs, "nullCount": nulls})
            .to_string()
    }

    fn visit(
        &mut self,
        parent: &[String],
        fields: &Fields,
        columns: &[ArrayRef],
        above: Option<&NullBuffer>,
    ) -> Result<()> {
        for (field, column) in fields.iter().zip(columns) {
            let path = [parent, &[field.name().clone()]].concat();
            let nulls = NullBuffer::union(above, column.nulls());
            if let Some(inner) = column.as_struct_opt() {
                self.visit(&path, inner.fields(), inner.columns(), nulls.as_ref())?;
            } else if !field.data_type().is_nested() {
                // Leftovers under a null struct can only loosen the bounds.
                let (data_type, nulls) =
                    (field.data_type().clone(), nulls.map_or(0, |nulls| nulls.null_count()));
                self.leaves.insert(path, Leaf { data_type, nulls, bounds: bounds(column)? });
            }
        }
        Ok(())
    }
}

fn bounds(column: &ArrayRef) -> Result<Option<(Bound, Bound)>> {
    fn integers<T: ArrowPrimitiveType<Native: Into<i128>>>(
        column: &dyn Array,
    ) -> Option<(Bound, Bound)> {
        let values = column.as_primitive::<T>();
        Some((Bound::Integer(min(values)?.into()), Bound::Integer(max(values)?.into())))
    }
    Ok(match column.data_type() {
        DataType::Date32 => integers::<Date32Type>(column),
        DataType::Timestamp(..) => integers::<TimestampMicrosecondType>(column),
        DataType::Decimal128(..) => integers::<Decimal128Type>(column),
        DataType::Utf8 => {
            let texts = column.as_string::<i32>();
            let bound = |text: &str| Bound::Text(text.chars().take(STRING_CHARS + 1).collect());
            min_string(texts).map(bound).zip(max_string(texts).map(bound))
        }
        data_type if data_type.is_integer() => {
            integers::<Int64Type>(&arrow::compute::cast(column, &DataType::Int64)?)
        }
        data_type if data_type.is_floating() => {
            let doubles = arrow::compute::cast(column, &DataType::Float64)?;
            let doubles = doubles.as_primitive::<Float64Type>();
            // NaN sorts to one end. As an infinity it survives merging, and then leaves no bounds.
            let bound =
                |value: f64, nan: f64| Bound::Float(if value.is_nan() { nan } else { value });
            min(doubles)
                .zip(max(doubles))
                .map(|(low, high)| (bound(low, f64::NEG_INFINITY), bound(high, f64::INFINITY)))
        }
        _ => None,
    })
}

fn spelled(bound: &Bound, data_type: &DataType, is_upper: bool) -> Option<Value> {
    let is_in_calendar =
        |text: &String| text.starts_with(|c: char| c.is_ascii_digit()) && !text.starts_with("0000");
    match (bound, data_type) {
        (Bound::Float(value), _) => serde_json::Number::from_f64(*value).map(Value::Number),
        (Bound::Text(text), _) => match text.char_indices().nth(STRING_CHARS) {
            Some((_, char::MAX)) if is_upper => None,
            Some((cut, _)) if is_upper => Some(format!("{}{}", &text[..cut], char::MAX).into()),
            Some((cut, _)) => Some(text[..cut].into()),
            None => Some(text.as_str().into()),
        },
        (&Bound::Integer(days), DataType::Date32) => {
            render(&Date32Array::from(vec![i32::try_from(days).ok()?]), 0)
                .filter(is_in_calendar)
                .map(Value::from)
        }
        // The protocol keeps milliseconds, so the bounds are rounded outwards.
        (&Bound::Integer(micros), DataType::Timestamp(_, zone)) => {
            let millis = (micros + if is_upper { 999 } else { 0 }).div_euclid(1000);
            let time = chrono::DateTime::from_timestamp_millis(millis.try_into().ok()?)?;
            let format =
                if zone.is_some() { "%Y-%m-%dT%H:%M:%S%.3fZ" } else { "%Y-%m-%dT%H:%M:%S%.3f" };
            Some(time.format(format).to_string()).filter(is_in_calendar).map(Value::from)
        }
        (&Bound::Integer(unscaled), DataType::Decimal128(_, 1..))
            if unscaled.abs() < DECIMAL_LIMIT =>
        {
            let text = render(
                &Decimal128Array::from(vec![unscaled]).with_data_type(data_type.clone()),
                0,
            )?;
            text.parse::<serde_json::Number>()
                .ok()
                .filter(|number| !number.to_string().contains('e'))
                .map(Value::Number)
        }
        (&Bound::Integer(value), DataType::Decimal128(_, scale))
            if *scale > 0 || value.abs() >= DECIMAL_LIMIT =>
        {
            None
        }
        (&Bound::Integer(value), _) => i64::try_from(value).ok().map(Value::from),
    }
}

fn insert(object: &mut Map<String, Value>, path: &[String], value: Value) {
    match path {
        [] => {}
        [name] => _ = object.insert(name.clone(), value),
        [name, rest @ ..] => {
            if let Value::Object(inner) = object.entry(name).or_insert_with(|| Map::new().into()) {
                insert(inner, rest, value);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use alluvium_values::{ScalarBuilder, parse_type};

    use super::*;
    use crate::batch::rows_of;

    #[test]
    fn bounds_never_hide_a_value() {
        let long = "x".repeat(40);
        let cut = &long[..32];
        for (data_type, values, expected) in [
            ("long", ["9223372036854775807", "-1"], json!([-1, i64::MAX])),
            ("double", ["1.5", "NaN"], json!([null, null])),
            ("decimal(10,2)", ["19.99", "-0.10"], json!([-0.1, 19.99])),
            ("decimal(18,0)", ["999999999999999999", "1"], json!([null, null])),
            ("string", [&long, &long], json!([cut, format!("{cut}\u{10ffff}")])),
            ("date", ["2024-02-29", "1969-12-31"], json!(["1969-12-31", "2024-02-29"])),
            (
                "timestamp",
                ["2024-01-01T00:00:00.807126Z"; 2],
                json!(["2024-01-01T00:00:00.807Z", "2024-01-01T00:00:00.808Z"]),
            ),
            ("timestamp", ["9999-12-31T23:59:59.999999Z"; 2], json!([null, null])),
        ] {
            let mut stats = Stats::default();
            for value in values {
                let mut builder = ScalarBuilder::new(&parse_type(data_type).unwrap()).unwrap();
                assert!(builder.push_text(value));
                builder.push_null();
                stats.merge(
                    Stats::of(&rows_of([("c", builder.finish().unwrap())], 2).unwrap(), 32)
                        .unwrap(),
                );
            }
            let stats: Value = serde_json::from_str(&stats.to_json()).unwrap();
            assert_eq!(
                json!([stats["minValues"]["c"], stats["maxValues"]["c"]]),
                expected,
                "{data_type}"
            );
            assert_eq!(json!([stats["numRecords"], stats["nullCount"]["c"]]), json!([4, 2]));
        }
    }
}
