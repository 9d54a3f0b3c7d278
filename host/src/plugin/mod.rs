//! Loads, sandboxes and calls components, and checks what they return. The only user of wasmtime.

mod build;
mod engine;
mod grant;
mod ipc;
mod limiter;
mod log;
mod sandbox;

use std::path::Path;
use std::time::{Duration, Instant};

use alluvium_values::same_name;
pub use build::build;
pub use engine::Engine;
use parking_lot::Mutex;
use sandbox::{Failure, Instance, Program};
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

use crate::batch::Batch;
use crate::config;
use crate::error::{Error, Result};
use crate::paths;

/// A component with its config, ready to be called from many threads.
pub struct Plugin {
    pub identity: Identity,
    /// The grant, or none for all columns.
    columns: Option<Vec<String>>,
    program: Program,
    config_json: String,
    idle: Mutex<Vec<Instance>>,
}

/// What each commit records of a plugin. The config is hashed because it may hold secrets.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Identity {
    pub name: String,
    pub version: String,
    pub sha256: String,
    pub config_sha256: String,
}

/// What a component says of itself before it has a config.
#[derive(Serialize)]
pub struct Inspection {
    pub name: String,
    pub version: String,
    pub columns: Option<Vec<String>>,
    pub sha256: String,
    pub bytes: usize,
}

#[derive(Debug, thiserror::Error)]
#[error("plugin `{plugin}` failed{place}: {failure}")]
pub struct PluginError {
    plugin: String,
    /// Which records it was sent, with a leading space.
    pub place: String,
    failure: Failure,
}

impl Plugin {
    /// Compiles and configures the component, so that a mistake shows before any data is read.
    pub fn load(engine: &Engine, settings: &config::Plugin) -> Result<Self> {
        let refuse = |problem: &dyn std::fmt::Display| refusal(&settings.path, problem);
        let (bytes, sha256) = read(&settings.path)?;
        if let Some(pin) = settings.sha256.as_ref().filter(|pin| !pin.eq_ignore_ascii_case(&sha256))
        {
            return Err(refuse(&format!("its sha256 is {sha256}, but the config pins {pin}")));
        }
        let program = Program::compile(engine, &bytes, &settings.path, settings.limits)
            .map_err(|e| refuse(&e))?;
        let config_json = settings.config.as_ref().map_or("{}".into(), ToString::to_string);
        let mut instance = program.start(&config_json).map_err(|failure| refuse(&failure))?;
        let info = instance.describe().map_err(|failure| refuse(&failure))?;
        let config_sha256 = hex::encode(Sha256::digest(&config_json));
        Ok(Self {
            identity: Identity { name: info.name, version: info.version, sha256, config_sha256 },
            columns: settings.columns.clone().or(info.columns),
            program,
            config_json,
            idle: Mutex::new(vec![instance]),
        })
    }

    pub fn is_sent(&self, column: &str) -> bool {
        self.columns
            .as_ref()
            .is_none_or(|granted| granted.iter().any(|name| same_name(name, column)))
    }

    pub fn grant(&self) -> Option<&[String]> {
        self.columns.as_deref()
    }

    /// Replaces the batch's rows with the plugin's output, and says how long that took.
    pub fn apply(&self, batch: &mut Batch) -> Result<Duration> {
        let started = Instant::now();
        let sent = grant::select(&batch.rows, |name| self.is_sent(name))?;
        let input = ipc::encode(&sent)?;
        let checked = self.call(&input).and_then(|output| {
            let output = ipc::check(output, sent.num_rows()).map_err(Failure::Output)?;
            match self.columns {
                None => Ok(output),
                Some(_) => grant::reattach(&batch.rows, &sent, output, self.program.limits.output)
                    .map_err(Failure::Output),
            }
        });
        let name = &self.identity.name;
        let output = checked.map_err(|failure| {
            Box::new(PluginError { plugin: name.clone(), place: String::new(), failure })
        })?;
        batch.replace(name, output.rows, output.origin.as_deref(), output.rejected)?;
        Ok(started.elapsed())
    }

    /// An instance that failed is dropped: after a trap it cannot be entered again.
    fn call(&self, input: &[u8]) -> Result<sandbox::Output, Failure> {
        let idle = self.idle.lock().pop();
        let mut instance = idle.map_or_else(|| self.program.start(&self.config_json), Ok)?;
        let output = instance.apply(input)?;
        if !instance.is_bloated() {
            self.idle.lock().push(instance);
        }
        Ok(output)
    }
}

pub fn inspect(engine: &Engine, path: &Path) -> Result<Inspection> {
    let (bytes, sha256) = read(path)?;
    let program = Program::compile(engine, &bytes, path, config::Limits::default())
        .map_err(|e| refusal(path, &e))?;
    let info = program
        .instantiate()
        .and_then(|mut instance| instance.describe())
        .map_err(|e| refusal(path, &e))?;
    Ok(Inspection {
        name: info.name,
        version: info.version,
        columns: info.columns,
        sha256,
        bytes: bytes.len(),
    })
}

fn read(path: &Path) -> Result<(Vec<u8>, String)> {
    let bytes = std::fs::read(path).map_err(|error| {
        refusal(
            path,
            &format!("{error}. `alluvium plugin build` makes a .wasm file from a plugin's source"),
        )
    })?;
    let sha256 = hex::encode(Sha256::digest(&bytes));
    Ok((bytes, sha256))
}

fn refusal(path: &Path, problem: &dyn std::fmt::Display) -> Error {
    Error::Usage(format!("cannot load the plugin {}: {problem}", paths::shown(path)))
}
