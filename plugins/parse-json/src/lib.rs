//! Parses a column of JSON text into a declared type. A value that does not fit it exactly rejects
//! its row.

use std::collections::BTreeMap;
use std::sync::Arc;

use alluvium_sdk::arrow_array::{ArrayRef, ListArray, MapArray, StringArray, StructArray};
use alluvium_sdk::arrow_schema::{DataType, Fields};
use alluvium_sdk::{Batch, Plugin, Result, export};
use alluvium_values::{ScalarBuilder, child_path, find_field, parse_type, relaxed, type_name};
use arrow_buffer::{NullBuffer, OffsetBuffer};
use serde::Deserialize;
use serde_json::value::RawValue;

export!(Plugin::columns(
    |config: &Config| [&config.column].into_iter().chain(&config.into).cloned().collect(),
    parse
));

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Config {
    column: String,
    #[serde(rename = "type", deserialize_with = "data_type")]
    data_type: DataType,
    /// By default the text is replaced.
    into: Option<String>,
    /// Drop the fields that the type lacks, instead of rejecting their rows.
    #[serde(default)]
    ignore_unknown: bool,
}

/// A JSON value other than null, and the row that it belongs to.
type Slot<'a> = (usize, Option<&'a RawValue>);

struct Parser {
    ignore_unknown: bool,
    /// The first of each row.
    problems: BTreeMap<usize, String>,
}

fn data_type<'de, D: serde::Deserializer<'de>>(
    deserializer: D,
) -> std::result::Result<DataType, D::Error> {
    parse_type(&String::deserialize(deserializer)?)
        .map(|parsed| relaxed(&parsed))
        .map_err(serde::de::Error::custom)
}

fn parse(config: &Config, batch: Batch) -> Result<Batch> {
    let name = config.into.as_ref().unwrap_or(&config.column);
    // Bytes that are not UTF-8 reject their rows here. The rest keep the column as it is.
    let unreadable = batch.clone().cast(&config.column, "string")?.rejected().to_vec();
    let batch = batch.reject(|row| {
        unreadable.iter().find(|bad| bad.row as usize == row).map(|bad| &bad.reason)
    })?;
    let mut parser = Parser { ignore_unknown: config.ignore_unknown, problems: BTreeMap::new() };
    let texts = batch.texts(&config.column)?;
    let document = |(row, text): (usize, Option<_>)| match text
        .map(serde_json::from_str::<Option<&RawValue>>)
        .transpose()
    {
        Ok(json) => (row, json.flatten()),
        Err(error) => {
            parser.problems.insert(row, format!("`{}` is not JSON: {error}", config.column));
            (row, None)
        }
    };
    let slots: Vec<Slot> = texts.iter().map(Option::as_deref).enumerate().map(document).collect();
    let parsed = parser.column(&slots, &config.data_type, name)?;
    batch.with_column(name, parsed)?.reject(|row| parser.problems.remove(&row))
}

impl Parser {
    fn column(&mut self, slots: &[Slot], to: &DataType, path: &str) -> Result<ArrayRef> {
        let nulls = Some(slots.iter().map(|(_, json)| json.is_some()).collect::<NullBuffer>());
        match to {
            DataType::Struct(fields) => {
                let objects = self.parts::<BTreeMap<String, Option<&RawValue>>>(slots, to, path);
                let columns = self.fields(slots, objects, fields, path)?;
                Ok(Arc::new(StructArray::try_new_with_length(
                    fields.clone(),
                    columns,
                    nulls,
                    slots.len(),
                )?))
            }
            DataType::List(element) => {
                let lists = self.parts::<Vec<Option<&RawValue>>>(slots, to, path);
                let elements: Vec<Slot> = slots
                    .iter()
                    .zip(&lists)
                    .flat_map(|((row, _), list)| list.iter().map(|&json| (*row, json)))
                    .collect();
                let (offsets, values) = (
                    OffsetBuffer::from_lengths(lists.iter().map(Vec::len)),
                    self.column(&elements, element.data_type(), path)?,
                );
                Ok(Arc::new(ListArray::try_new(element.clone(), offsets, values, nulls)?))
            }
            DataType::Map(entry, _) => {
                let DataType::Struct(parts) = entry.data_type() else {
                    return Err("a map has no entries".into());
                };
                if parts[0].data_type() != &DataType::Utf8 {
                    return Err(
                        "the keys of a map in JSON are strings. Declare it as map<string,…>".into(),
                    );
                }
                let maps = self.parts::<BTreeMap<String, Option<&RawValue>>>(slots, to, path);
                let values: Vec<Slot> = slots
                    .iter()
                    .zip(&maps)
                    .flat_map(|((row, _), map)| map.values().map(|&json| (*row, json)))
                    .collect();
                let keys: StringArray = maps.iter().flat_map(BTreeMap::keys).map(Some).collect();
                let entries = StructArray::try_new(
                    parts.clone(),
                    vec![Arc::new(keys), self.column(&values, parts[1].data_type(), path)?],
                    None,
                )?;
                Ok(Arc::new(MapArray::try_new(
                    entry.clone(),
                    OffsetBuffer::from_lengths(maps.iter().map(BTreeMap::len)),
                    entries,
                    nulls,
                    false,
                )?))
            }
            scalar => {
                let mut builder = ScalarBuilder::new(scalar)?;
                for &(row, json) in slots {
                    let text = json.map(|json| {
                        serde_json::from_str(json.get()).unwrap_or_else(|_| json.get().to_owned())
                    });
                    if !text.is_some_and(|text: String| builder.push_text(&text)) {
                        builder.push_null();
                        json.inspect(|_| self.misfit(row, scalar, path));
                    }
                }
                Ok(builder.finish()?)
            }
        }
    }

    fn fields(
        &mut self,
        slots: &[Slot],
        objects: Vec<BTreeMap<String, Option<&RawValue>>>,
        fields: &Fields,
        path: &str,
    ) -> Result<Vec<ArrayRef>> {
        let mut children: Vec<Vec<Slot>> =
            vec![slots.iter().map(|&(row, _)| (row, None)).collect(); fields.len()];
        for (index, (object, &(row, _))) in objects.into_iter().zip(slots).enumerate() {
            for (name, json) in object.into_iter().filter(|(_, json)| json.is_some()) {
                match find_field(fields, &name) {
                    Some((field, _)) if children[field][index].1.is_none() => {
                        children[field][index].1 = json
                    }
                    None if self.ignore_unknown => {}
                    _ => {
                        let problem = format!(
                            "`{}` is not in the type, or stands twice",
                            child_path(path, &name)
                        );
                        self.problems.entry(row).or_insert(problem);
                    }
                }
            }
        }
        fields
            .iter()
            .zip(children)
            .map(|(field, slots)| {
                self.column(&slots, field.data_type(), &child_path(path, field.name()))
            })
            .collect()
    }

    /// The members of each object or array. Empty for a null, and for a value of another kind.
    fn parts<'a, T: Deserialize<'a> + Default>(
        &mut self,
        slots: &[Slot<'a>],
        to: &DataType,
        path: &str,
    ) -> Vec<T> {
        let parts = |&(row, json): &Slot<'a>| {
            serde_json::from_str(json?.get()).inspect_err(|_| self.misfit(row, to, path)).ok()
        };
        slots.iter().map(parts).map(Option::unwrap_or_default).collect()
    }

    fn misfit(&mut self, row: usize, to: &DataType, path: &str) {
        self.problems
            .entry(row)
            .or_insert_with(|| format!("`{path}` does not fit the type {}", type_name(to)));
    }
}
