//! Tells a column that a record lacks from one that it sets to null.

use std::collections::HashMap;

use alluvium_model::error::Result;
use alluvium_model::record::{Body, Chunk, Encoding};
use alluvium_model::rows::{columns_of, is_null_at};
use alluvium_model::schema::lists_path;
use alluvium_values::{find_field, same_name};

use crate::decoder::Decoded;
use crate::frame::Framed;
use crate::json;

/// The source columns that each record lacks. Records that lack the same ones share a list.
pub struct Lacking {
    pub lists: Vec<Vec<String>>,
    /// By the record's index in the chunk.
    pub list_of: Vec<usize>,
}

impl Lacking {
    /// `decoded` must still have the rows as they were decoded.
    pub fn of(chunk: &Chunk, decoded: &Decoded) -> Result<Self> {
        let columns: Vec<_> = columns_of(&decoded.batch.rows).collect();
        let mut listed: Vec<Option<&[String]>> = vec![None; chunk.record_count()];
        for listing in &decoded.listings {
            listing.records.iter().for_each(|&it| listed[it as usize] = Some(&listing.listed));
        }
        let may_be_wrapped = find_field(&decoded.source_columns, "payload").is_none();
        let mut found = Self { lists: vec![Vec::new()], list_of: vec![0; chunk.record_count()] };
        let mut known: HashMap<Vec<usize>, usize> = HashMap::from([(Vec::new(), 0)]);
        for (row, &record) in decoded.batch.records()?.iter().enumerate() {
            let mut nulls =
                Vec::from_iter((0..columns.len()).filter(|&it| is_null_at(&columns[it].1, row)));
            match (listed[record as usize], json_of(chunk, record)) {
                _ if nulls.is_empty() => {}
                (Some(listed), _) => nulls.retain(|&it| !lists_path(listed, columns[it].0)),
                (_, Some(text)) => {
                    let keys = keys_of(text, may_be_wrapped);
                    nulls.retain(|&it| !keys.iter().any(|key| same_name(key, columns[it].0)));
                }
                _ => nulls.clear(),
            }
            found.list_of[record as usize] = *known.entry(nulls).or_insert_with_key(|nulls| {
                found.lists.push(nulls.iter().map(|&it| columns[it].0.to_owned()).collect());
                found.lists.len() - 1
            });
        }
        Ok(found)
    }

    /// Whether the record names this path, be its value null.
    pub fn is_named(chunk: &Chunk, decoded: &Decoded, record: u32, path: &str) -> bool {
        let listing = decoded.listings.iter().find(|it| it.records.contains(&record));
        match (listing, json_of(chunk, record)) {
            (Some(listing), _) => lists_path(&listing.listed, path),
            (_, Some(text)) => ["", "payload.", "after.", "payload.after."]
                .iter()
                .any(|wrapper| has_path(text, &format!("{wrapper}{path}"))),
            _ => false,
        }
    }
}

fn has_path(text: &[u8], path: &str) -> bool {
    json::object(text).unwrap_or_default().iter().any(|(key, value)| {
        let Some((start, rest)) = path.split_at_checked(key.len()) else { return false };
        let is_within = |rest| has_path(value.get().as_bytes(), rest);
        same_name(key, start) && (rest.is_empty() || rest.strip_prefix('.').is_some_and(is_within))
    })
}

fn json_of(chunk: &Chunk, record: u32) -> Option<&[u8]> {
    let Body::Encoded { encoding, records } = &chunk.body else { return None };
    let bytes = records.get(record as usize);
    match encoding {
        Encoding::Message { .. } => Some(Framed::value(chunk, record, bytes).data),
        Encoding::Json => Some(bytes),
        _ => None,
    }
}

/// Kafka Connect's wrapper has the row under `payload`.
fn keys_of(text: &[u8], may_be_wrapped: bool) -> Vec<String> {
    let object = json::object(text).unwrap_or_default();
    match object.get("payload").filter(|_| may_be_wrapped) {
        Some(payload) => keys_of(payload.get().as_bytes(), false),
        None => object.into_keys().collect(),
    }
}
