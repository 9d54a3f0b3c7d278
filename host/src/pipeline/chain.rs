//! A dataset's decoder, plugins and expressions, loaded and checked once for a run.

use std::time::Duration;

use sha2::{Digest, Sha256};

use super::reload::{Stamps, stamps};
use super::rules::Rules;
use crate::batch::Batch;
use crate::config::Dataset;
use crate::decode::Decoder;
use crate::error::{Error, Result};
use crate::host::Host;
use crate::plugin::{Engine, Plugin};
use crate::record::Chunk;
use crate::sql::Derive;

pub struct Chain {
    pub decoder: Decoder,
    pub plugins: Vec<Plugin>,
    pub(super) derive: Derive,
    pub(super) rules: Rules,
    /// Changes when any code, config, grant or expression does.
    pub fingerprint: String,
    /// For loading it again, and for telling when to.
    pub(super) engine: Engine,
    pub(super) stamps: Stamps,
}

impl Chain {
    pub fn load(host: &Host, engine: &Engine, dataset: &Dataset) -> Result<Self> {
        let stamps = stamps(dataset);
        let plugins = dataset
            .plugins
            .iter()
            .map(|settings| Plugin::load(engine, settings))
            .collect::<Result<Vec<_>>>()?;
        let parts: Vec<_> =
            plugins.iter().map(|plugin| (&plugin.identity, plugin.grant())).collect();
        let mut parts = serde_json::json!([parts, dataset.derive]);
        parts.sort_all_objects();
        let fingerprint = hex::encode(Sha256::digest(parts.to_string()));
        let decoder = Decoder::new(&dataset.source, host.runtime.handle())?;
        Ok(Self {
            decoder,
            derive: Derive::new(&dataset.derive)?,
            rules: Rules::new(dataset)?,
            plugins,
            fingerprint,
            engine: engine.clone(),
            stamps,
        })
    }

    /// Whether the column reaches the gate just as it was decoded.
    pub fn passes_through(&self, column: &str) -> bool {
        !self.derive.writes(column) && !self.plugins.iter().any(|plugin| plugin.is_sent(column))
    }

    /// Gives the time that each plugin took. `observe` sees the batch after each step, by name.
    pub fn apply(
        &self,
        chunk: &Chunk,
        batch: &mut Batch,
        observe: &mut dyn FnMut(&str, &Batch),
    ) -> Result<Vec<Duration>> {
        let mut times = Vec::new();
        for plugin in &self.plugins {
            times.push(plugin.apply(batch).map_err(|error| located(error, chunk))?);
            observe(&plugin.identity.name, batch);
        }
        if !self.derive.is_empty() {
            self.derive.apply(batch)?;
            observe("derive", batch);
        }
        Ok(times)
    }
}

fn located(mut error: Error, chunk: &Chunk) -> Error {
    if let Error::Plugin(failed) = &mut error {
        failed.place = match &chunk.positions[..] {
            [] => String::new(),
            [only] => format!(" on {only}"),
            [first, .., last] => format!(" on the records from {first} to {last}"),
        };
    }
    error
}
