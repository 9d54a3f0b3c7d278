//! One running component. It can log, read its own and its granted files, the clocks and random
//! bytes, and nothing else. Each call has a deadline.

use std::collections::BTreeMap;
use std::sync::Arc;

use bytesize::ByteSize;
use wasmtime::component::{Component, HasSelf, Linker, ResourceTable};
use wasmtime::{Store, Trap};
use wasmtime_wasi::{I32Exit, WasiCtx, WasiCtxView, WasiView};

use crate::bindings::{self, Host, Info, Level, Output};
use crate::bundle::Bundle;
use crate::engine::{Engine, TICK};
use crate::failure::{Cause, Failure};
use crate::filesystem::{self, View};
use crate::limiter::Limiter;
use crate::log::{Log, Quota, shortened};
use crate::settings::Limits;

/// Handles to streams and timers are limited, because they take up the host's memory.
const MAX_HANDLES: usize = 10_000;
const MAX_RANDOM_BYTES: u64 = 1 << 20;
/// A runtime loads its script in `configure`, and starts the error so if that fails.
const SCRIPT_FAILED: &str = "it fails to start: ";

/// The contents of the granted files, by the name that the plugin asks for.
pub type Files = BTreeMap<String, Vec<u8>>;

/// A compiled component that is known to fit the contract, with its files and limits.
pub struct Program {
    linked: bindings::PluginPre<Guest>,
    /// Lets the engine share it with other programs.
    _component: Arc<Component>,
    runtime: tokio::runtime::Handle,
    pub quota: Arc<Quota>,
    files: Arc<Files>,
    bundle: Arc<Bundle>,
    pub limits: Limits,
}

pub struct Instance {
    sandbox: Sandbox,
    exports: bindings::Plugin,
    /// The instance's memory use after its first batch, from which growth is measured.
    settled_memory: Option<usize>,
}

struct Sandbox {
    store: Store<Guest>,
    runtime: tokio::runtime::Handle,
    limits: Limits,
}

struct Guest {
    limiter: Limiter,
    log: Log,
    files: Arc<Files>,
    bundle: Arc<Bundle>,
    wasi: WasiCtx,
    handles: ResourceTable,
}

impl Program {
    pub fn link(
        engine: &Engine,
        component: &Arc<Component>,
        name: String,
        (files, bundle): (Files, Bundle),
        limits: Limits,
    ) -> Result<Self, String> {
        let mut linker = Linker::new(&engine.wasmtime);
        let linked = wasmtime_wasi::p2::add_to_linker_async(&mut linker)
            .and_then(|()| filesystem::link(&mut linker, Guest::filesystem))
            .and_then(|()| {
                bindings::Plugin::add_to_linker::<_, HasSelf<_>>(&mut linker, |guest| guest)
            })
            .and_then(|()| linker.instantiate_pre(component))
            .map_err(|error| {
                format!(
                    "it imports something that plugins are not given: {}",
                    shortened(&format!("{error:#}"))
                )
            })?;
        let linked = bindings::PluginPre::new(linked)
            .map_err(|error| format!("its exports do not fit the contract: {error:#}"))?;
        Ok(Self {
            linked,
            _component: component.clone(),
            runtime: engine.runtime.clone(),
            quota: Quota::new(name),
            files: Arc::new(files),
            bundle: Arc::new(bundle),
            limits,
        })
    }

    pub fn instantiate(&self) -> Result<Instance, Failure> {
        let (limits, log, mut handles) =
            (self.limits, Log::new(self.quota.clone()), ResourceTable::new());
        handles.set_max_capacity(MAX_HANDLES);
        let mut wasi = WasiCtx::builder();
        wasi.stdout(log.clone()).stderr(log.clone()).max_random_size(MAX_RANDOM_BYTES);
        wasi.allow_tcp(false).allow_udp(false).allow_ip_name_lookup(false);
        let guest = Guest {
            limiter: Limiter::new(limits.memory),
            log,
            files: self.files.clone(),
            bundle: self.bundle.clone(),
            wasi: wasi.build(),
            handles,
        };
        let mut store = Store::new(self.linked.engine(), guest);
        store.limiter(|guest| &mut guest.limiter);
        store.set_hostcall_fuel(limits.output);
        let mut sandbox = Sandbox { store, runtime: self.runtime.clone(), limits };
        let exports = sandbox.run(async |store| self.linked.instantiate_async(store).await)?;
        Ok(Instance { sandbox, exports, settled_memory: None })
    }

    pub fn start(&self, config_json: &str) -> Result<Instance, Failure> {
        let mut instance = self.instantiate()?;
        let transform = instance.exports.alluvium_plugin_transform();
        let answer = instance
            .sandbox
            .run(async |store| transform.call_configure(store, config_json).await)?;
        answer.map_err(|problem| {
            let start =
                if problem.starts_with(SCRIPT_FAILED) { "" } else { "it refuses its `config`: " };
            instance.sandbox.failure(Cause::Error, format!("{start}{}", in_lines(&problem)))
        })?;
        Ok(instance)
    }
}

impl Instance {
    pub fn describe(&mut self) -> Result<Info, Failure> {
        let transform = self.exports.alluvium_plugin_transform();
        let info = self.sandbox.run(async |store| transform.call_describe(store).await)?;
        Ok(Info { name: shortened(&info.name), version: shortened(&info.version), ..info })
    }

    pub fn apply(&mut self, input: &[u8]) -> Result<Output, Failure> {
        let transform = self.exports.alluvium_plugin_transform();
        let answer = self.sandbox.run(async |store| transform.call_apply(store, input).await)?;
        self.settled_memory.get_or_insert(self.sandbox.store.data().limiter.used);
        answer.map_err(|problem| self.sandbox.failure(Cause::Error, in_lines(&problem)))
    }

    /// Whether the instance has grown enough to be replaced, which takes only milliseconds.
    /// WebAssembly memory never shrinks, and the Python and JavaScript runtimes leak.
    pub fn is_bloated(&self) -> bool {
        const ALLOWED_GROWTH: usize = 64 << 20;
        let (used, settled) =
            (self.sandbox.store.data().limiter.used, self.settled_memory.unwrap_or(0));
        used - settled > ALLOWED_GROWTH.min((self.sandbox.limits.memory - settled) / 2)
    }
}

impl Sandbox {
    /// Runs guest code under the deadline, and says in the user's terms why it did not return.
    fn run<T>(
        &mut self,
        call: impl AsyncFnOnce(&mut Store<Guest>) -> wasmtime::Result<T>,
    ) -> Result<T, Failure> {
        let Limits { timeout, memory, output } = self.limits;
        let ticks = u32::try_from(timeout.as_millis() / TICK.as_millis()).unwrap_or(u32::MAX);
        // The first tick may come at once, so it does not count.
        self.store.set_epoch_deadline(u64::from(ticks) + 2);
        self.store.data().log.take();
        self.store.data_mut().limiter.refused = false;
        // Epochs stop a guest that computes, and the timer stops a guest that waits.
        let result = self
            .runtime
            .block_on(async { tokio::time::timeout(timeout, call(&mut self.store)).await });
        self.store.data().log.end_line();
        let limit = format!(
            "its time limit of {}. Raise `limits.timeout`",
            humantime::format_duration(timeout)
        );
        let error = match result {
            Ok(Ok(answer)) => return Ok(answer),
            Ok(Err(error)) => error,
            Err(_) => {
                return Err(
                    self.failure(Cause::Timeout, format!("it slept or waited past {limit}"))
                );
            }
        };
        let size = |bytes: usize| ByteSize(bytes as u64).display().iec();
        let problem = match (error.downcast_ref::<Trap>(), error.downcast_ref::<I32Exit>()) {
            (Some(Trap::Interrupt), _) => {
                return Err(self.failure(Cause::Timeout, format!("it ran longer than {limit}")));
            }
            (Some(Trap::StackOverflow), _) => "it overflowed its stack".into(),
            _ if self.store.data().limiter.refused => memory_problem(memory),
            (_, Some(_)) => "it called exit".into(),
            (Some(Trap::UnreachableCodeReached), _) => "it panicked".into(),
            (Some(trap), _) => format!("it crashed ({trap})"),
            // wasmtime has no public type for this error.
            _ if error.root_cause().to_string().contains("fuel") => {
                format!(
                    "it returned more than its output limit of {}. Raise `limits.output`, or lower `batch.max_rows`",
                    size(output)
                )
            }
            _ => format!("it crashed ({})", shortened(&error.root_cause().to_string())),
        };
        Err(self.failure(Cause::Crash, problem))
    }

    fn failure(&self, cause: Cause, mut problem: String) -> Failure {
        // A guest's language runtime may catch a failed allocation and report it as an ordinary
        // error.
        if cause == Cause::Error && self.store.data().limiter.refused {
            problem = format!("{} ({problem})", memory_problem(self.limits.memory));
        }
        Failure::Call { cause, problem, log: self.store.data().log.take() }
    }
}

fn memory_problem(limit: usize) -> String {
    format!(
        "it needs more than its memory limit of {}. Raise `limits.memory`",
        ByteSize(limit as u64).display().iec()
    )
}

/// Shortens and indents a plugin's error message, which may be a traceback.
fn in_lines(text: &str) -> String {
    const LINES: usize = 20;
    let mut lines: Vec<String> = text.lines().take(LINES).map(shortened).collect();
    lines.extend(text.lines().nth(LINES).map(|_| "…".into()));
    lines.join("\n  ")
}

impl Guest {
    fn filesystem(&mut self) -> View<'_> {
        View { bundle: &self.bundle, handles: &mut self.handles }
    }
}

impl Host for Guest {
    fn log(&mut self, level: Level, message: String) {
        self.log.push(level, &message);
    }

    fn read_file(&mut self, name: String) -> Result<Vec<u8>, String> {
        let own = || self.bundle.read(name.strip_prefix('/')?).map(Vec::from);
        let name = shortened(&name);
        self.files.get(&name).cloned().or_else(own).ok_or_else(|| {
            format!(
                "the file `{name}` is not granted. Add `files: {{ {name}: PATH }}` to the plugin"
            )
        })
    }
}

impl WasiView for Guest {
    fn ctx(&mut self) -> WasiCtxView<'_> {
        WasiCtxView { ctx: &mut self.wasi, table: &mut self.handles }
    }
}
