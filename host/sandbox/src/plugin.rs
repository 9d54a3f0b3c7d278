//! A loaded plugin: its identity, its idle instances, and applying it to a batch.

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::{Duration, Instant};

use alluvium_model::batch::{Batch, Stage};
use alluvium_model::error::{Error, Result};
use alluvium_values::same_name;
use arrow::array::RecordBatch;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

use crate::bundle::Parts;
use crate::engine::Engine;
use crate::error::{LoadError, PluginError};
use crate::failure::Failure;
use crate::instance::{Files, Instance, Program};
use crate::ipc::{self, Checked};
use crate::settings::{OnError, PluginName, PluginSettings};
use crate::{grant, narrow};

/// A working plugin may fail on every row of a small batch. After this many consecutive failed
/// rows, it counts as broken.
const MAX_FAILURES_IN_A_ROW: usize = 100;

/// A component with its config, ready to be called from many threads.
pub struct Plugin {
    pub identity: Identity,
    /// The granted columns, or `None` for all columns.
    columns: Option<Vec<String>>,
    on_error: OnError,
    program: Program,
    config_json: String,
    idle: Mutex<Vec<Instance>>,
    /// How many more consecutive rows may fail. It is zero until the first row has passed.
    credit: AtomicUsize,
}

/// The bytes that a plugin is loaded from. The sandbox fetches nothing itself.
pub struct Content<'a> {
    /// Where the component came from, as messages should show it.
    pub location: String,
    pub component: Vec<u8>,
    /// Whether the runtime is this binary's own. Then the plugin goes by the digest of its sources.
    pub is_script: bool,
    /// Reads the granted files. It is called only once the component has matched its pinned digest.
    pub read_files: &'a dyn Fn() -> Result<Files>,
}

/// What each commit records of a plugin. The config is hashed because it may hold secrets.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Identity {
    pub name: String,
    pub version: String,
    /// The plugin's name in the config, if it is a registered or built-in plugin.
    #[serde(default, rename = "use", skip_serializing_if = "Option::is_none")]
    pub used_as: Option<String>,
    #[serde(flatten)]
    pub digests: Digests,
    pub config_sha256: String,
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub files_sha256: BTreeMap<String, String>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Digests {
    pub sha256: String,
    /// These two are set if the plugin brings its sources, and a runtime for them.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub runtime_sha256: Option<String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub sources_sha256: Option<String>,
}

/// What a component reports about itself before it is configured.
#[derive(Serialize)]
pub struct Inspection {
    pub name: String,
    pub version: String,
    pub columns: Option<Vec<String>>,
    #[serde(flatten)]
    pub digests: Digests,
    pub bytes: usize,
    pub imports: Vec<String>,
}

impl Digests {
    fn of(bytes: &[u8], parts: &Parts, is_script: bool) -> Self {
        let of_part = |part| (!parts.sources.is_empty()).then(|| digest(part));
        let (runtime_sha256, sources_sha256) = (of_part(parts.runtime), of_part(parts.sources));
        let sha256 = sources_sha256.clone().filter(|_| is_script).unwrap_or_else(|| digest(bytes));
        Self { sha256, runtime_sha256, sources_sha256 }
    }

    fn of_code(&self) -> &str {
        self.runtime_sha256.as_ref().unwrap_or(&self.sha256)
    }
}

impl Plugin {
    /// Compiles and configures the component, so that a mistake shows before any data is read.
    pub fn load(engine: &Engine, settings: &PluginSettings, content: Content) -> Result<Self> {
        let Content { location, component: bytes, is_script, read_files } = content;
        let refuse = |problem: &dyn std::fmt::Display| refusal(&location, problem);
        let parts = Parts::of(&bytes).map_err(|problem| refuse(&problem))?;
        let digests = Digests::of(&bytes, &parts, is_script);
        let sha256 = &digests.sha256;
        if let Some(pin) = settings.sha256.as_ref().filter(|pin| !pin.eq_ignore_ascii_case(sha256))
        {
            return Err(refuse(&format!("its sha256 is {sha256}, but the config pins {pin}")));
        }
        let files = read_files()?;
        let files_sha256 =
            files.iter().map(|(name, content)| (name.clone(), digest(content))).collect();
        let program = engine
            .compile(parts.code, digests.of_code())
            .and_then(|component| {
                Program::link(
                    engine,
                    &component,
                    file_name(&location),
                    (files, parts.bundle),
                    settings.limits,
                )
            })
            .map_err(|problem| refuse(&problem))?;
        let mut config = settings.config.clone().unwrap_or_else(|| serde_json::json!({}));
        // The order of the config's keys must not change its digest.
        config.sort_all_objects();
        let config_json = config.to_string();
        let mut instance = program.start(&config_json).map_err(|failure| refuse(&failure))?;
        let info = instance.describe().map_err(|failure| refuse(&failure))?;
        let config_sha256 = digest(config_json.as_bytes());
        Ok(Self {
            identity: Identity {
                name: info.name,
                version: info.version,
                used_as: PluginName::of(&settings.path)
                    .map(|_| settings.path.display().to_string()),
                digests,
                config_sha256,
                files_sha256,
            },
            columns: settings.columns.clone().or(info.columns),
            on_error: settings.on_error,
            program,
            config_json,
            idle: Mutex::new(vec![instance]),
            credit: AtomicUsize::new(0),
        })
    }

    /// Stops forwarding its log, in which it may quote records.
    pub fn silence(&self) {
        self.program.quota.spend();
    }

    pub fn rest(&self) {
        self.idle.lock().clear();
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
        // Retry on a fresh instance, as the first may have leaked or been paused past its deadline.
        let output = match self.call(&batch.rows, false).or_else(|_| self.call(&batch.rows, true)) {
            Ok(output) => output,
            Err(failure) if self.on_error == OnError::Block => return Err(self.error(failure, "")),
            Err(failure) => self.apply_to_what_passes(batch, failure)?,
        };
        if batch.rows.num_rows() > 0 {
            self.credit.store(MAX_FAILURES_IN_A_ROW, Ordering::Relaxed);
        }
        batch.replace(
            &self.identity.name,
            output.rows,
            output.origin.as_deref(),
            output.rejected,
        )?;
        Ok(started.elapsed())
    }

    /// Returns the output rows that were not rejected, and the input row of each. It is `None` if
    /// the plugin fails or gives no origin.
    pub fn attempt(&self, rows: &RecordBatch) -> Option<(RecordBatch, Vec<usize>)> {
        let Checked { rows, origin, rejected } = self.call(rows, false).ok()?;
        let rejected: ahash::AHashSet<usize> = rejected.into_iter().map(|(row, _)| row).collect();
        let origin = origin?.into_iter().map(|row| row as usize).enumerate();
        let (passed, origin): (Vec<_>, _) =
            origin.filter(|(_, row)| !rejected.contains(row)).unzip();
        Some((alluvium_model::rows::take(&rows, passed).ok()?, origin))
    }

    fn apply_to_what_passes(&self, batch: &mut Batch, failure: Failure) -> Result<Checked> {
        let (rows, count) = (&batch.rows, batch.rows.num_rows());
        let failing = narrow::failing_rows(count, |range, is_fresh| {
            self.call(&rows.slice(range.start, range.len()), is_fresh).map(drop)
        });
        let spend_credit = || {
            self.credit
                .fetch_update(Ordering::Relaxed, Ordering::Relaxed, |left| left.checked_sub(count))
                .is_ok()
        };
        match failing.filter(|failing| failing.len() < count || spend_credit()) {
            None => Err(self.error(
                failure,
                "\nIt fails on every row, or times out on many, so no record was rejected",
            )),
            Some(failing) if failing.is_empty() => {
                Err(self.error(failure, "\nNo row fails alone, so no record was rejected"))
            }
            Some(failing) => {
                batch.reject(&Stage::Plugin(self.identity.name.clone()), failing)?;
                self.call(&batch.rows, false).map_err(|failure| self.error(failure, ""))
            }
        }
    }

    fn call(&self, rows: &RecordBatch, is_fresh: bool) -> Result<Checked, Failure> {
        let unsendable = |error: arrow::error::ArrowError| Failure::Output(error.to_string());
        let sent =
            alluvium_model::rows::select(rows, |name, _| self.is_sent(name)).map_err(unsendable)?;
        let idle = self.idle.lock().pop().filter(|_| !is_fresh);
        let mut instance = idle.map_or_else(|| self.program.start(&self.config_json), Ok)?;
        let output = instance.apply(&ipc::encode(&sent).map_err(unsendable)?);
        if output.as_ref().err().is_none_or(Failure::leaves_instance_usable)
            && !instance.is_bloated()
        {
            self.idle.lock().push(instance);
        }
        let output = ipc::check(output?, sent.num_rows()).map_err(Failure::Output)?;
        match self.columns {
            None => Ok(output),
            Some(_) => grant::reattach(rows, &sent, output, self.program.limits.output)
                .map_err(Failure::Output),
        }
    }

    fn error(&self, failure: Failure, remark: &'static str) -> Error {
        PluginError { plugin: self.identity.name.clone(), place: String::new(), failure, remark }
            .into()
    }
}

/// `location` names the component in error messages.
pub fn inspect(
    engine: &Engine,
    location: &str,
    bytes: &[u8],
    is_script: bool,
) -> Result<Inspection> {
    let parts = Parts::of(bytes).map_err(|problem| refusal(location, &problem))?;
    let digests = Digests::of(bytes, &parts, is_script);
    let component = engine
        .compile(parts.code, digests.of_code())
        .map_err(|problem| refusal(location, &problem))?;
    let program = Program::link(
        engine,
        &component,
        file_name(location),
        (Files::new(), parts.bundle),
        crate::settings::Limits::default(),
    );
    let program = program.map_err(|problem| refusal(location, &problem))?;
    // `describe` has no error to return, so a script that fails to start says why in `configure`.
    let explained = |failure: Failure| match digests.sources_sha256 {
        Some(_) if !failure.is_timeout() => program.start("{}").err().unwrap_or(failure),
        _ => failure,
    };
    let info = program
        .instantiate()
        .and_then(|mut instance| instance.describe())
        .map_err(explained)
        .map_err(|failure| refusal(location, &failure))?;
    let imports = component
        .component_type()
        .imports(&engine.wasmtime)
        .map(|(name, _)| name.to_owned())
        .collect();
    Ok(Inspection {
        name: info.name,
        version: info.version,
        columns: info.columns,
        digests,
        bytes: bytes.len(),
        imports,
    })
}

pub fn digest(bytes: &[u8]) -> String {
    hex::encode(Sha256::digest(bytes))
}

fn file_name(location: &str) -> String {
    Path::new(location).file_name().unwrap_or_default().to_string_lossy().into_owned()
}

fn refusal(location: &str, problem: &dyn std::fmt::Display) -> Error {
    LoadError::Refused { location: location.to_owned(), problem: problem.to_string() }.into()
}
