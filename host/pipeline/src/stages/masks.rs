//! Finds a masked column that seems to have been renamed. Its values would land in clear.

use alluvium_decode::{Decoded, Lacking};
use alluvium_model::change::is_added;
use alluvium_model::record::Chunk;
use alluvium_model::schema::{field_at, has_values_at, innermost, is_within, paths_of};
use alluvium_sandbox::{Plugin, PluginSettings};
use arrow::datatypes::{DataType, Fields};

/// The paths that the chain's `mask` plugins are told to mask.
pub struct Masks(Vec<String>);

pub struct Unmasked {
    pub gone: String,
    pub new: String,
    pub records: Vec<u32>,
}

impl Masks {
    pub fn of(plugins: &[Plugin], settings: &[PluginSettings]) -> Self {
        let masks = plugins.iter().zip(settings).filter(|(it, _)| it.identity.name == "mask");
        let named = masks.filter_map(|(_, it)| it.config.as_ref()).flat_map(|config| {
            config["columns"].as_array().into_iter().flatten().chain([&config["column"]])
        });
        Self(named.filter_map(|path| Some(path.as_str()?.to_owned())).collect())
    }

    pub fn cover(&self, path: &str) -> bool {
        self.0.iter().any(|masked| is_within(path, masked))
    }

    /// The `added` columns of the chain's output that have values only in records which lack a
    /// masked column. `known` are the table's columns before this chunk.
    pub fn bypassed(
        &self,
        chunk: &Chunk,
        decoded: &Decoded,
        known: &Fields,
        added: &[String],
    ) -> Vec<Unmasked> {
        let (batch, mut found) = (&decoded.batch, Vec::new());
        if self.0.is_empty() || added.is_empty() {
            return found;
        }
        let is_new = |path: &str| added.iter().any(|root| is_within(path, root));
        let mut new = paths_of(batch.rows.schema_ref().fields());
        new.retain(|(path, _)| is_new(path) && !self.cover(path) && !is_added(path));
        for gone in &self.0 {
            let has_masked = has_values_at(&batch.rows, gone);
            let last_masked = has_masked.iter().rposition(|&has| has);
            let own_type = field_at(&decoded.source_columns, gone)
                .map(|(_, it)| innermost(it.data_type()).clone());
            for (path, field) in &new {
                let data_type = innermost(field.data_type());
                if data_type != &DataType::Utf8 && Some(data_type) != own_type.as_ref() {
                    continue;
                }
                let has_new = has_values_at(&batch.rows, path);
                let rows: Vec<usize> = (0..has_new.len()).filter(|&row| has_new[row]).collect();
                let records: Vec<u32> =
                    rows.iter().filter_map(|&row| batch.record_of(row)).collect();
                // Where both are new, records of two kinds may well take turns.
                let came_first = field_at(known, gone).is_some()
                    || last_masked.is_some_and(|last| rows.first() > Some(&last));
                if came_first
                    && !rows.is_empty()
                    && rows.iter().all(|&row| !has_masked[row])
                    && !records.iter().all(|&it| Lacking::is_named(chunk, decoded, it, gone))
                {
                    found.push(Unmasked { gone: gone.clone(), new: path.clone(), records });
                }
            }
        }
        found
    }
}
