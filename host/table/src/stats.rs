//! The statistics of a data file, by which readers skip it. A bound may be loose or absent, but it
//! never excludes a value that the file has.

use alluvium_model::error::Result;
use alluvium_model::schema::is_variant;
use alluvium_values::render;
use arrow::array::{
    Array, ArrayRef, AsArray, Date32Array, Decimal128Array, RecordBatch, StringArray,
};
use arrow::buffer::NullBuffer;
use arrow::compute::{max, min};
use arrow::datatypes::{
    ArrowPrimitiveType, DataType, Date32Type, Decimal128Type, Fields, Float64Type, Int64Type,
    TimestampMicrosecondType,
};
use indexmap::IndexMap;
use parquet::data_type::ByteArray;
use parquet::file::statistics::{Statistics, ValueStatistics};
use serde::Serialize;
use serde_json::Value;
use serde_json::value::RawValue;

/// String bounds are truncated to this many characters, as in Spark.
const STRING_CHARS: usize = 32;

#[derive(Default)]
pub struct Stats {
    rows: usize,
    /// The leaf columns, keyed by their path through structs. Lists and maps have no statistics.
    leaves: IndexMap<Vec<String>, Leaf>,
}

struct Leaf {
    data_type: DataType,
    nulls: usize,
    bounds: Option<(Bound, Bound)>,
}

#[derive(Clone, PartialEq, PartialOrd)]
pub enum Bound {
    Integer(i128),
    Float(f64),
    Text(String),
}

impl Stats {
    pub fn for_rows(rows: usize) -> Self {
        Self { rows, leaves: IndexMap::new() }
    }

    pub fn of(rows: &RecordBatch) -> Result<Self> {
        let mut stats = Self::for_rows(rows.num_rows());
        stats.visit(&[], rows.schema_ref().fields(), rows.columns(), None)?;
        Ok(stats)
    }

    /// The statistics of one leaf, which count no rows.
    pub fn of_leaf(
        path: &[String],
        data_type: &DataType,
        nulls: usize,
        bounds: Option<(Bound, Bound)>,
    ) -> Self {
        let leaf = Leaf { data_type: data_type.clone(), nulls, bounds };
        Self { rows: 0, leaves: [(path.to_vec(), leaf)].into() }
    }

    /// Adds the statistics of other columns of the same rows.
    pub fn add_columns(&mut self, other: Self) {
        self.leaves.extend(other.leaves);
    }

    /// Returns what Parquet's footer says of the string column at `path`, if there is one.
    pub fn of_text(&self, path: &[String]) -> Option<Statistics> {
        let leaf = self.leaves.get(path).filter(|leaf| leaf.data_type == DataType::Utf8)?;
        let (mut bounds, mut is_exact) = ([None, None], false);
        if let Some((Bound::Text(low), Bound::Text(high))) = &leaf.bounds
            && let Some((shown_low, shown_high)) = cut(low, false).zip(cut(high, true))
        {
            // A nested column's bounds may include stale values under a null struct.
            is_exact = path.len() == 1 && (&shown_low, &shown_high) == (low, high);
            bounds = [shown_low, shown_high].map(|it| Some(ByteArray::from(it.into_bytes())));
        }
        let [low, high] = bounds;
        let stats = ValueStatistics::new(low, high, None, Some(leaf.nulls as u64), false);
        Some(stats.with_min_is_exact(is_exact).with_max_is_exact(is_exact).into())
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

    /// Serializes the statistics. If one column's bounds cannot be written, all are left out:
    /// Python's deltalake reads a single missing bound as null, and then finds no row in the file.
    pub fn to_json(&self) -> serde_json::Result<String> {
        let [mut lows, mut highs, mut nulls] = [(); 3].map(|()| Tree::default());
        let mut is_bounded = true;
        for (path, leaf) in &self.leaves {
            nulls.insert(path, leaf.nulls.to_string())?;
            let Some((low, high)) = &leaf.bounds else { continue };
            match spelled(low, &leaf.data_type, false).zip(spelled(high, &leaf.data_type, true)) {
                Some((low, high)) => lows.insert(path, low).and(highs.insert(path, high))?,
                None => is_bounded = false,
            }
        }
        let (min_values, max_values) = is_bounded.then_some((lows, highs)).unzip();
        serde_json::to_string(&Json {
            num_records: self.rows,
            min_values,
            max_values,
            null_count: nulls,
        })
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
            let is_variant = is_variant(field.data_type());
            if let Some(inner) = column.as_struct_opt().filter(|_| !is_variant) {
                self.visit(&path, inner.fields(), inner.columns(), nulls.as_ref())?;
            } else if is_variant || !field.data_type().is_nested() {
                // Stale values under a null struct are included, which can only loosen the bounds.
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
        DataType::Utf8 => text_bounds(column.as_string()),
        data_type if data_type.is_integer() || data_type == &DataType::Boolean => {
            integers::<Int64Type>(&arrow::compute::cast(column, &DataType::Int64)?)
        }
        data_type if data_type.is_floating() => {
            let doubles = arrow::compute::cast(column, &DataType::Float64)?;
            let doubles = doubles.as_primitive::<Float64Type>();
            // NaN sorts to one end. As an infinity it survives merging and voids the bounds.
            let bound =
                |value: f64, nan: f64| Bound::Float(if value.is_nan() { nan } else { value });
            min(doubles)
                .zip(max(doubles))
                .map(|(low, high)| (bound(low, f64::NEG_INFINITY), bound(high, f64::INFINITY)))
        }
        _ => None,
    })
}

pub fn text_bounds(texts: &StringArray) -> Option<(Bound, Bound)> {
    let bound = |row| Bound::Text(texts.value(row).chars().take(STRING_CHARS + 1).collect());
    extremes(texts).map(|(low, high)| (bound(low), bound(high)))
}

/// Finds the rows of the lowest and the highest string. Most comparisons are decided by the first
/// 16 bytes, which are compared as one integer.
fn extremes(texts: &StringArray) -> Option<(usize, usize)> {
    let (data, offsets) = (texts.value_data(), texts.value_offsets());
    let mut rows = offsets.windows(2).enumerate().filter(|&(row, _)| texts.is_valid(row)).map(
        |(row, span)| {
            // The length is capped at 17, because beyond the 16-byte prefix it cannot break a tie.
            let (start, length) = (span[0] as usize, ((span[1] - span[0]) as usize).min(17));
            (head(&data[start..]) & MASKS[length], length, row)
        },
    );
    let first = rows.next()?;
    let is_below = |a: (u128, usize, usize), b: (u128, usize, usize)| {
        (a.0, a.1) < (b.0, b.1)
            || a.1 == 17 && (a.0, a.1) == (b.0, b.1) && texts.value(a.2) < texts.value(b.2)
    };
    let (mut low, mut high) = (first, first);
    for next in rows {
        // `&` and `|` leave a branch only for the rare case of a new extreme. Branches between the
        // common cases would be mispredicted.
        let is_low_again = (next.0 == low.0) & (next.1 == low.1) & (next.1 < 17);
        let is_high_again = (next.0 == high.0) & (next.1 == high.1) & (next.1 < 17);
        if !((next.0 > low.0) | is_low_again) && is_below(next, low) {
            low = next;
        }
        if !((next.0 < high.0) | is_high_again) && is_below(high, next) {
            high = next;
        }
    }
    Some((low.2, high.2))
}

/// For each string length, the mask that keeps the string's own bytes of a 16-byte prefix.
pub static MASKS: [u128; 18] = {
    let (mut masks, mut length) = ([u128::MAX; 18], 0);
    while length < 16 {
        masks[length] = !(u128::MAX >> (8 * length));
        length += 1;
    }
    masks
};

/// The first 16 bytes, as an integer of the same order.
#[inline(always)]
pub fn head(bytes: &[u8]) -> u128 {
    match bytes.first_chunk() {
        Some(&block) => u128::from_be_bytes(block),
        None => {
            u128::from_be_bytes(std::array::from_fn(|index| bytes.get(index).copied().unwrap_or(0)))
        }
    }
}

/// Truncates a bound to [`STRING_CHARS`]. Returns `None` if no upper bound is short enough.
pub fn cut(text: &str, is_upper: bool) -> Option<String> {
    match text.char_indices().nth(STRING_CHARS) {
        Some((_, char::MAX)) if is_upper => None,
        Some((cut, _)) if is_upper => Some(format!("{}{}", &text[..cut], char::MAX)),
        Some((cut, _)) => Some(text[..cut].to_owned()),
        None => Some(text.to_owned()),
    }
}

/// Formats a bound as JSON. Returns `None` if it has no valid form, such as an infinity or a date
/// outside the years 1 to 9999.
fn spelled(bound: &Bound, data_type: &DataType, is_upper: bool) -> Option<String> {
    let quoted = |text: &str| Value::from(text).to_string();
    let in_calendar = |text: String| {
        (text.starts_with(|c: char| c.is_ascii_digit()) && !text.starts_with("0000"))
            .then(|| quoted(&text))
    };
    match (bound, data_type) {
        (Bound::Float(value), _) => {
            serde_json::Number::from_f64(*value).map(|number| number.to_string())
        }
        (Bound::Text(text), _) => Some(quoted(&cut(text, is_upper)?)),
        (&Bound::Integer(days), DataType::Date32) => {
            in_calendar(render(&Date32Array::from(vec![i32::try_from(days).ok()?]), 0)?)
        }
        // The protocol keeps milliseconds, so the bounds are rounded outwards, except at the very
        // end of the year 9999, which often stands for "never".
        (&Bound::Integer(micros), DataType::Timestamp(_, zone)) => {
            let rounded = (micros + if is_upper { 999 } else { 0 }).div_euclid(1000) * 1000;
            [(rounded, "%.3f"), (micros, "%.6f")].into_iter().find_map(|(micros, fraction)| {
                let time = chrono::DateTime::from_timestamp_micros(micros.try_into().ok()?)?;
                let format =
                    format!("%Y-%m-%dT%H:%M:%S{fraction}{}", if zone.is_some() { "Z" } else { "" });
                in_calendar(time.format(&format).to_string())
            })
        }
        (&Bound::Integer(unscaled), DataType::Decimal128(..)) => {
            render(&Decimal128Array::from(vec![unscaled]).with_data_type(data_type.clone()), 0)
        }
        (&Bound::Integer(value), DataType::Boolean) => Some((value == 1).to_string()),
        (&Bound::Integer(value), _) => Some(value.to_string()),
    }
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
struct Json {
    num_records: usize,
    #[serde(skip_serializing_if = "Option::is_none")]
    min_values: Option<Tree>,
    #[serde(skip_serializing_if = "Option::is_none")]
    max_values: Option<Tree>,
    null_count: Tree,
}

/// A JSON object that keeps its numbers as text, because a `Value` would round decimals.
#[derive(Default, Serialize)]
struct Tree {
    #[serde(flatten)]
    values: IndexMap<String, Box<RawValue>>,
    #[serde(flatten)]
    objects: IndexMap<String, Tree>,
}

impl Tree {
    fn insert(&mut self, path: &[String], json: String) -> serde_json::Result<()> {
        match path {
            [] => {}
            [name] => _ = self.values.insert(name.clone(), RawValue::from_string(json)?),
            [name, rest @ ..] => {
                self.objects.entry(name.clone()).or_default().insert(rest, json)?
            }
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use alluvium_model::rows::rows_of;
    use alluvium_values::{ScalarBuilder, parse_type};
    use serde_json::json;

    use super::*;

    #[test]
    fn the_extremes_of_text_are_those_of_a_plain_comparison() {
        let mut random = fastrand::Rng::with_seed(3);
        for _ in 0..2000 {
            let stem = "a".repeat(random.usize(..20));
            let mut text = || {
                (random.u8(..5) > 0).then(|| {
                    (0..random.usize(..3)).fold(stem.clone(), |text, _| {
                        text + random.choice(["\0", "a", "é"]).unwrap()
                    })
                })
            };
            let texts: StringArray = (0..4).map(|_| text()).collect();
            let found = extremes(&texts).map(|(low, high)| (texts.value(low), texts.value(high)));
            assert_eq!(found, texts.iter().flatten().min().zip(texts.iter().flatten().max()));
        }
    }

    #[test]
    fn bounds_never_hide_a_value() {
        let long = "x".repeat(40);
        let cut = &long[..32];
        for (data_type, values, expected) in [
            ("long", ["9223372036854775807", "-1"], json!([-1, i64::MAX])),
            ("double", ["1.5", "NaN"], json!([null, null])),
            ("decimal(10,2)", ["19.99", "-0.10"], json!([-0.1, 19.99])),
            ("decimal(18,0)", ["999999999999999999", "1"], json!([1, 999999999999999999_i64])),
            ("boolean", ["true", "false"], json!([false, true])),
            ("string", [&long, &long], json!([cut, format!("{cut}\u{10ffff}")])),
            ("date", ["2024-02-29", "1969-12-31"], json!(["1969-12-31", "2024-02-29"])),
            (
                "timestamp",
                ["2024-01-01T00:00:00.807126Z"; 2],
                json!(["2024-01-01T00:00:00.807Z", "2024-01-01T00:00:00.808Z"]),
            ),
            (
                "timestamp",
                ["9999-12-31T23:59:59.999999Z"; 2],
                json!(["9999-12-31T23:59:59.999Z", "9999-12-31T23:59:59.999999Z"]),
            ),
        ] {
            let mut stats = Stats::default();
            for value in values {
                let mut builder = ScalarBuilder::new(&parse_type(data_type).unwrap()).unwrap();
                assert!(builder.push_text(value));
                builder.push_null();
                stats.merge(
                    Stats::of(&rows_of([("c", builder.finish().unwrap())], 2).unwrap()).unwrap(),
                );
            }
            let stats: Value = serde_json::from_str(&stats.to_json().unwrap()).unwrap();
            assert_eq!(
                json!([stats["minValues"]["c"], stats["maxValues"]["c"]]),
                expected,
                "{data_type}"
            );
            assert_eq!(json!([stats["numRecords"], stats["nullCount"]["c"]]), json!([4, 2]));
        }
    }
}
