//! One running component. It can log, and nothing else; each call has a deadline.

use std::fmt;
use std::path::Path;
use std::sync::Arc;

use bindings::alluvium::plugin::host::Host;
pub use bindings::alluvium::plugin::host::Level;
pub use bindings::exports::alluvium::plugin::transform::{Info, Origin, Output};
use bytesize::ByteSize;
use wasmtime::component::{Component, HasSelf, Linker};
use wasmtime::{Store, Trap};

use super::engine::{Engine, TICK};
use super::limiter::Limiter;
use super::log::{Log, shortened};
use crate::config::Limits;

#[allow(unsafe_code)]
mod bindings {
    wasmtime::component::bindgen!({ path: "../wit", world: "plugin" });
}

/// A compiled component that is known to fit the contract.
pub struct Program {
    linked: bindings::PluginPre<Guest>,
    file_name: Arc<str>,
    pub limits: Limits,
}

pub struct Instance {
    store: Store<Guest>,
    exports: bindings::Plugin,
}

struct Guest {
    limits: Limits,
    limiter: Limiter,
    log: Log,
}

#[derive(Debug)]
pub enum Failure {
    /// A call did not return, or returned an error.
    Call { problem: String, log: Vec<String> },
    /// What it returned breaks the contract.
    Output(String),
}

impl Program {
    /// Only WebAssembly is taken, never machine code that was compiled elsewhere.
    pub fn compile(
        engine: &Engine,
        bytes: &[u8],
        path: &Path,
        limits: Limits,
    ) -> Result<Self, String> {
        match bytes {
            [0, b'a', b's', b'm', 1, 0, 0, 0, ..] => {
                return Err("it is a core WebAssembly module, not a component. Build it with `alluvium plugin build`".into());
            }
            [0, b'a', b's', b'm', ..] => {}
            _ => return Err("it is not a WebAssembly file".into()),
        }
        let component = Component::new(&engine.0, bytes)
            .map_err(|error| format!("it is not a valid component: {error:#}"))?;
        let mut linker = Linker::new(&engine.0);
        let linked = bindings::Plugin::add_to_linker::<_, HasSelf<_>>(&mut linker, |guest| guest)
            .and_then(|()| linker.instantiate_pre(&component))
            .map_err(|error| format!("it imports something that plugins are not given: {error}"))?;
        let linked = bindings::PluginPre::new(linked).map_err(|error| {
            format!("it does not export the contract alluvium:plugin@1.0.0: {error}")
        })?;
        Ok(Self {
            linked,
            file_name: path.file_name().unwrap_or_default().to_string_lossy().into(),
            limits,
        })
    }

    pub fn instantiate(&self) -> Result<Instance, Failure> {
        let (limits, log) = (self.limits, Log::new(self.file_name.clone()));
        let mut store = Store::new(
            self.linked.engine(),
            Guest { limits, limiter: Limiter::new(limits.memory), log },
        );
        store.limiter(|guest| &mut guest.limiter);
        store.set_hostcall_fuel(limits.output);
        let exports = guarded(&mut store, |store| self.linked.instantiate(store))?;
        Ok(Instance { store, exports })
    }

    pub fn start(&self, config_json: &str) -> Result<Instance, Failure> {
        let mut instance = self.instantiate()?;
        let transform = instance.exports.alluvium_plugin_transform();
        let answer =
            guarded(&mut instance.store, |store| transform.call_configure(store, config_json))?;
        answer.map_err(|problem| {
            instance.failure(format!("it refuses its `config`: {}", shortened(&problem)))
        })?;
        Ok(instance)
    }
}

impl Instance {
    pub fn describe(&mut self) -> Result<Info, Failure> {
        let transform = self.exports.alluvium_plugin_transform();
        let info = guarded(&mut self.store, |store| transform.call_describe(store))?;
        Ok(Info { name: shortened(&info.name), version: shortened(&info.version), ..info })
    }

    pub fn apply(&mut self, input: &[u8]) -> Result<Output, Failure> {
        let transform = self.exports.alluvium_plugin_transform();
        let answer = guarded(&mut self.store, |store| transform.call_apply(store, input))?;
        answer.map_err(|problem| self.failure(shortened(&problem)))
    }

    /// WebAssembly memory never shrinks, and some guests leak. A new instance is cheap.
    pub fn is_bloated(&self) -> bool {
        self.store.data().limiter.used > self.store.data().limits.memory / 2
    }

    fn failure(&mut self, problem: String) -> Failure {
        Failure::Call { problem, log: self.store.data_mut().log.take() }
    }
}

/// Runs guest code under the deadline, and says in the user's terms why it did not return.
fn guarded<T>(
    store: &mut Store<Guest>,
    call: impl FnOnce(&mut Store<Guest>) -> wasmtime::Result<T>,
) -> Result<T, Failure> {
    let limits = store.data().limits;
    let ticks = u32::try_from(limits.timeout.as_millis() / TICK.as_millis()).unwrap_or(u32::MAX);
    // The first tick may come at once, so it does not count.
    store.set_epoch_deadline(u64::from(ticks) + 2);
    store.data_mut().log.take();
    store.data_mut().limiter.refused = false;
    call(store).map_err(|error| {
        let size = |bytes: usize| ByteSize(bytes as u64).display().iec();
        let problem = match error.downcast_ref::<Trap>() {
            Some(Trap::Interrupt) => {
                format!("it ran longer than its time limit of {}. Raise `limits.timeout`", humantime::format_duration(limits.timeout))
            }
            Some(Trap::StackOverflow) => "it overflowed its stack".into(),
            _ if store.data().limiter.refused => {
                format!("it needs more than its memory limit of {}. Raise `limits.memory`", size(limits.memory))
            }
            Some(Trap::UnreachableCodeReached) => "it panicked".into(),
            Some(trap) => format!("it crashed ({trap})"),
            // wasmtime has no public type for this error.
            None if error.root_cause().to_string().contains("fuel") => format!(
                "it returned more than its output limit of {}. Raise `limits.output`, or lower `batch.max_rows`",
                size(limits.output)
            ),
            None => format!("it crashed ({})", shortened(&error.root_cause().to_string())),
        };
        Failure::Call { problem, log: store.data_mut().log.take() }
    })
}

impl Host for Guest {
    fn log(&mut self, level: Level, message: String) {
        self.log.push(level, &message);
    }
}

impl fmt::Display for Failure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Output(problem) => write!(f, "its output is refused: {}", shortened(problem)),
            Self::Call { problem, log } if log.is_empty() => f.write_str(problem),
            Self::Call { problem, log } => {
                write!(f, "{problem}\n  its last log lines:\n    {}", log.join("\n    "))
            }
        }
    }
}
