//! A dataset's decoder, plugins and expressions, loaded and checked once for a run.

use std::time::{Duration, SystemTime};

use alluvium_decode::Decoder;
use alluvium_model::batch::Batch;
use alluvium_model::error::{Error, Result};
use alluvium_model::record::Chunk;
use alluvium_sandbox::{Engine, Plugin, PluginError};
use alluvium_sql::Derive;
use sha2::{Digest, Sha256};

use super::masks::Masks;
use super::rules::Rules;
use super::shaping::Shaping;
use crate::config::Dataset;
use crate::host::Host;

/// A callback that gets the step's name and the batch after each step before the schema check.
pub type Observe<'a> = &'a mut dyn FnMut(&str, &Batch);

pub struct Chain {
    pub decoder: Decoder,
    pub plugins: Vec<Plugin>,
    pub(crate) masks: Masks,
    pub(crate) derive: Derive,
    pub(crate) shaping: Shaping,
    pub(crate) rules: Rules,
    /// A digest that changes whenever a plugin's code, config or grant does, or a later step.
    pub fingerprint: String,
    /// The engine for reloading the chain, and the file stamps that tell when to reload it.
    pub(crate) engine: Engine,
    pub(crate) stamps: Stamps,
    /// For `source.sql`, the query and its plugins as they were when this was loaded.
    pub(crate) recipe: Option<String>,
}

impl Chain {
    pub fn load(host: &Host, engine: &Engine, dataset: &Dataset) -> Result<Self> {
        let stamps = stamps(dataset);
        let recipe = dataset.source.sql.as_ref().map(|query| host.recipe(dataset, query));
        let plugins = dataset
            .plugins
            .iter()
            .map(|settings| host.load_plugin(engine, settings, dataset))
            .collect::<Result<Vec<_>>>()?;
        let fingerprint = fingerprint(&plugins, dataset);
        let decoder = dataset.source.decoder(
            host.runtime.handle(),
            dataset.keyed(),
            uses_payload(dataset),
            dataset.schema.evolution == crate::config::Evolution::Frozen,
        )?;
        Ok(Self {
            decoder,
            masks: Masks::of(&plugins, &dataset.plugins),
            derive: Derive::new(&dataset.derive)?,
            shaping: Shaping::new(dataset)?,
            rules: Rules::new(dataset)?,
            plugins,
            fingerprint,
            engine: engine.clone(),
            stamps,
            recipe,
        })
    }

    /// Frees the memory of the plugins' instances. The next batch starts new ones.
    pub(crate) fn rest(&self) {
        self.plugins.iter().for_each(Plugin::rest);
    }

    /// The fingerprint of another dataset that has the same plugins.
    pub(crate) fn fingerprint_for(&self, dataset: &Dataset) -> String {
        fingerprint(&self.plugins, dataset)
    }

    /// Whether the column reaches the schema check just as it was decoded.
    pub fn passes_through(&self, column: &str) -> bool {
        !self.derive.writes(column) && !self.plugins.iter().any(|plugin| plugin.is_sent(column))
    }

    /// Runs all steps, for callers that check no schema.
    pub fn apply(&self, chunk: &Chunk, batch: &mut Batch) -> Result<()> {
        self.run_plugins(chunk, batch, &mut |_, _| {})?;
        self.run_derive(batch, &mut |_, _| {})?;
        self.shaping.filter(batch, |_| false, &[])?;
        batch.rows = self.shaping.project(&batch.rows)?;
        Ok(())
    }

    /// Returns the time that each plugin took.
    pub(crate) fn run_plugins(
        &self,
        chunk: &Chunk,
        batch: &mut Batch,
        observe: Observe,
    ) -> Result<Vec<Duration>> {
        let mut times = Vec::new();
        for plugin in &self.plugins {
            times.push(plugin.apply(batch).map_err(|error| located(error, chunk))?);
            observe(&plugin.identity.name, batch);
        }
        Ok(times)
    }

    pub(crate) fn run_derive(&self, batch: &mut Batch, observe: Observe) -> Result<()> {
        if !self.derive.is_empty() {
            self.derive.apply(batch)?;
            observe("derive", batch);
        }
        Ok(())
    }
}

fn fingerprint(plugins: &[Plugin], dataset: &Dataset) -> String {
    let plugins: Vec<_> = plugins.iter().map(|it| (&it.identity, it.grant())).collect();
    let parts = [serde_json::json!(plugins), serde_json::json!(dataset.derive)];
    let mut parts: serde_json::Value = parts.into_iter().chain(dataset.shaping()).collect();
    parts.sort_all_objects();
    hex::encode(Sha256::digest(parts.to_string()))
}

/// Whether the config takes Kafka Connect's wrapper apart by itself.
fn uses_payload(dataset: &Dataset) -> bool {
    let plugins =
        dataset.plugins.iter().map(|it| serde_json::json!([it.config, it.columns]).to_string());
    let checks = dataset.expect.iter().map(|rule| rule.check.clone());
    let later = dataset.derive.values().chain(&dataset.filter).chain(&dataset.select);
    let mut texts = plugins.chain(checks).chain(later.cloned());
    texts.any(|text| {
        text.split(|c: char| !c.is_alphanumeric() && c != '_').any(|word| word == "payload")
    })
}

fn located(mut error: Error, chunk: &Chunk) -> Error {
    if let Some(failed) = error.downcast_mut::<PluginError>() {
        failed.place = match (chunk.positions.first(), chunk.positions.last()) {
            (Some(first), Some(last)) if chunk.record_count() > 1 => {
                format!(" on the records from {first} to {last}")
            }
            (only, _) => only.map(|only| format!(" on {only}")).unwrap_or_default(),
        };
    }
    error
}

pub type Stamps = Vec<Option<(u64, SystemTime)>>;

pub fn stamps(dataset: &Dataset) -> Stamps {
    let paths = dataset.plugins.iter().flat_map(crate::host::files_of);
    paths
        .map(|path| path.metadata().and_then(|found| Ok((found.len(), found.modified()?))).ok())
        .collect()
}
