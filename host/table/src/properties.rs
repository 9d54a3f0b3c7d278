//! The table properties that the config may set, and their values.

use crate::{Compression, mapping};

pub(crate) type Properties = std::collections::BTreeMap<String, String>;

pub(crate) const ENABLE_VECTORS: &str = "delta.enableDeletionVectors";
/// Has every writer give its files what Iceberg needs, and keep the Iceberg metadata.
pub(crate) const ICEBERG: &str = "alluvium.iceberg";
pub(crate) const CHANGE_DATA_FEED: &str = "delta.enableChangeDataFeed";

/// The `delta.` properties that the config may set, each with a test of its value and an example.
type Property = (&'static str, fn(&str) -> bool, &'static str);
const PROPERTIES: [Property; 10] = [
    ("delta.appendOnly", is_flag, "true"),
    (CHANGE_DATA_FEED, is_flag, "true"),
    (ENABLE_VECTORS, is_flag, "true"),
    (mapping::MODE, |value| ["none", "name", "id"].contains(&value), "name"),
    (Compression::PROPERTY, |value| Compression::named(value).is_some(), "snappy"),
    ("delta.enableExpiredLogCleanup", is_flag, "true"),
    ("delta.checkpointInterval", |value| value.parse::<i32>().is_ok_and(|n| n > 0), "10"),
    ("delta.dataSkippingNumIndexedCols", |value| value.parse::<i32>().is_ok_and(|n| n >= -1), "32"),
    ("delta.logRetentionDuration", is_interval, "interval 30 days"),
    ("delta.deletedFileRetentionDuration", is_interval, "interval 7 days"),
];

/// Spark cannot load a table that has any other unit, such as a month.
const UNITS: [&str; 7] = ["microsecond", "millisecond", "second", "minute", "hour", "day", "week"];

pub fn check_properties(properties: &Properties) -> Result<(), String> {
    for (key, value) in
        properties.iter().filter(|(key, _)| key.to_lowercase().starts_with("delta."))
    {
        let Some((_, is_valid, example)) = PROPERTIES.iter().find(|(name, ..)| name == key) else {
            let names = PROPERTIES.map(|(name, ..)| name).join(", ");
            return Err(format!(
                "`table.properties` cannot set `{key}`. Of Delta's own it can set {names}"
            ));
        };
        if !is_valid(value) {
            let units = example.starts_with("interval").then_some(". The longest unit is weeks");
            return Err(format!(
                "`{key}` in `table.properties` takes a value such as \"{example}\", not \"{value}\"{}",
                units.unwrap_or_default()
            ));
        }
    }
    Ok(())
}

fn is_flag(value: &str) -> bool {
    value.parse::<bool>().is_ok()
}

fn is_interval(value: &str) -> bool {
    let lower = value.to_lowercase();
    let words: Vec<&str> = lower.split_whitespace().collect();
    let is_part = |part: &[&str]| {
        matches!(part, [count, unit] if count.parse::<u32>().is_ok()
            && UNITS.contains(&unit.strip_suffix('s').unwrap_or(unit)))
    };
    matches!(&words[..], ["interval", parts @ ..] if !parts.is_empty() && parts.chunks(2).all(is_part))
}
