//! The resources that all datasets of a process share, and the opening of tables, sources and
//! plugins with them.

use std::num::NonZeroUsize;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use alluvium_model::budget::Budget;
use alluvium_model::error::{Error, Result};
use alluvium_model::work::{STACK_BYTES, Stop, Workers};
use alluvium_sandbox::{
    Content, Engine, Inspection, LoadError, Plugin, PluginName, PluginSettings,
};
use alluvium_script::{Fetching, Language, Runtime, Script};
use alluvium_source::{Assignment, Reading, Source};
use alluvium_store::{Stores, paths};
use alluvium_table::{Rejects, Table};

use crate::config::{Dataset, Roots};

/// Looks up the component of a built-in or registered plugin.
pub type NamedPlugins = Arc<dyn Fn(PluginName) -> Result<Vec<u8>> + Send + Sync>;

/// Gives the runtime for a language's scripts.
pub type Runtimes = fn(Language) -> Result<Runtime>;

/// The threads of a process.
pub struct Threads {
    pub runtime: tokio::runtime::Runtime,
    workers: Workers,
}

#[derive(Clone)]
pub struct Host {
    /// The runtime for storage, SQL and HTTP. The rest of the host is synchronous.
    pub runtime: Arc<tokio::runtime::Runtime>,
    pub workers: Workers,
    pub stores: Stores,
    pub stop: Stop,
    pub(crate) budget: Budget,
    /// Whether it runs many datasets for good, most of which are idle.
    is_service: bool,
    named_plugins: NamedPlugins,
    runtimes: Runtimes,
}

impl Threads {
    /// Starts `count` workers, or one for each core.
    pub fn start(count: Option<NonZeroUsize>) -> Result<Self> {
        let count = count.map_or_else(std::thread::available_parallelism, Ok)?.get();
        let runtime = tokio::runtime::Builder::new_multi_thread()
            .worker_threads(count.max(2))
            .thread_stack_size(STACK_BYTES)
            // Blocking threads take work in turns, so a trickle of it would keep those of a burst alive.
            .thread_keep_alive(std::time::Duration::from_millis(200))
            .enable_all()
            .build()?;
        Ok(Self { runtime, workers: Workers::new(count)? })
    }
}

impl Host {
    pub fn new(
        Threads { runtime, workers }: Threads,
        named_plugins: NamedPlugins,
        runtimes: Runtimes,
    ) -> Self {
        let stores = Stores::new(runtime.handle().clone());
        Self {
            runtime: Arc::new(runtime),
            workers,
            stores,
            stop: Stop::default(),
            budget: Budget::new(usize::MAX),
            is_service: false,
            named_plugins,
            runtimes,
        }
    }

    /// A copy with a stop signal of its own, for work that can be stopped while the rest goes on.
    pub fn with_own_stop(&self) -> Self {
        Self { stop: Stop::default(), ..self.clone() }
    }

    /// A copy for many datasets, whose open batches share this much memory.
    pub fn for_service(&self, memory: usize) -> Self {
        let (workers, budget) = (self.workers.contested(), Budget::new(memory));
        Self { workers, budget, is_service: true, ..self.clone() }
    }

    /// A copy that reads no table's file outside what the dataset may use.
    pub fn for_dataset(&self, dataset: &Dataset) -> Self {
        let fenced = |roots: Arc<Roots>| self.stores.fenced(move |path| roots.hold(path));
        let stores = dataset.scope.roots.clone().map_or_else(|| self.stores.clone(), fenced);
        Self { stores, ..self.clone() }
    }

    pub fn open_table(&self, path: &Path) -> Result<Table> {
        Table::open(&self.stores, &self.workers, path)
    }

    pub fn open_rejects(&self, path: &Path) -> Result<Rejects> {
        Rejects::open(&self.stores, &self.workers, path)
    }

    pub fn open_source(&self, dataset: &Dataset, reading: Reading) -> Result<Box<dyn Source>> {
        alluvium_source::open(&self.assignment(dataset), reading)
    }

    pub fn assignment<'a>(&'a self, dataset: &'a Dataset) -> Assignment<'a> {
        Assignment {
            dataset: &dataset.name,
            settings: &dataset.source,
            base: &dataset.base,
            table: dataset.stands_for.first().unwrap_or(&dataset.table.path),
            outputs: dataset.outputs().chain(&dataset.stands_for).cloned().collect(),
            may_rest: self.is_service,
            shows_values: dataset.rejects.keep_payload,
            follows_links: !dataset.is_confined,
            is_keyed: dataset.table.mode.takes_changes(),
            takes_snapshots: dataset.table.takes_snapshots(),
            replaces_partitions: !dataset.table.delete_missing
                && !dataset.table.partition_by.is_empty(),
            route: dataset.route(),
            is_ordered: !dataset.ordering_columns().is_empty(),
            backfill: dataset.backfill.as_ref(),
            interval: dataset.batch.interval,
            recipe: Box::new(|query| self.recipe(dataset, query)),
            stores: &self.stores,
            workers: &self.workers,
            stop: &self.stop,
        }
    }

    pub fn start_engine(&self) -> Result<Engine> {
        Engine::new(self.runtime.handle().clone())
    }

    pub fn load_plugin(
        &self,
        engine: &Engine,
        settings: &PluginSettings,
        dataset: &Dataset,
    ) -> Result<Plugin> {
        let fetching = if dataset.is_confined { Fetching::Never } else { Fetching::Wheels };
        let (component, is_script) =
            (self.component(&settings.path, fetching)?, is_script(&settings.path));
        let granted = |(name, path): (&String, &PathBuf)| match self.stores.read(path) {
            Ok(content) => Ok((name.clone(), content)),
            Err(error) => {
                let problem = format!("its file {} cannot be read: {error}", paths::shown(path));
                Err(refusal(&settings.path, problem))
            }
        };
        let read_files = &|| settings.files.iter().map(granted).collect();
        let location = paths::shown(&settings.path);
        let plugin =
            Plugin::load(engine, settings, Content { location, component, is_script, read_files })?;
        if !dataset.rejects.keep_payload {
            plugin.silence();
        }
        Ok(plugin)
    }

    pub fn inspect_plugin(&self, engine: &Engine, path: &Path) -> Result<Inspection> {
        alluvium_sandbox::inspect(
            engine,
            &paths::shown(path),
            &self.read_plugin(path)?,
            is_script(path),
        )
    }

    /// Reads the component that a plugin's `use` key names.
    pub fn read_plugin(&self, path: &Path) -> Result<Vec<u8>> {
        self.component(path, Fetching::Wheels)
    }

    fn component(&self, path: &Path, fetching: Fetching) -> Result<Vec<u8>> {
        let name = PluginName::of(path);
        if let Some(language) = Language::of(path).filter(|_| name.is_none()) {
            let script = match paths::is_url(path) {
                true => self.stores.read(path).map(|content| Script::alone(path, content)),
                false => Script::read(path, fetching),
            };
            let plugin = script.and_then(|script| script.on((self.runtimes)(language)?));
            return plugin.map_err(|error| refusal(path, error.to_string()));
        }
        let read = name.map_or_else(|| self.stores.read(path), |name| (self.named_plugins)(name));
        read.map_err(|error| match name {
            Some(_) if error.is_transient() => error,
            None if !paths::is_url(path) => refusal(
                path,
                format!(
                    "{error}. A plugin is a .py, .js or .ts file, or the .wasm file that `alluvium plugin build` makes"
                ),
            ),
            _ => refusal(path, error.to_string()),
        })
    }

    /// The query and all else that shapes its result, as text. Tables store a digest of this text,
    /// so changing its format would run every query again.
    pub(crate) fn recipe(&self, dataset: &Dataset, query: &str) -> String {
        let plugins = dataset.plugins.iter().map(|plugin| {
            let digests: Vec<_> = files_of(plugin)
                .map(|path| {
                    self.stores.read(&path).map(|bytes| alluvium_source::digest(&bytes)).ok()
                })
                .collect();
            serde_json::json!([digests, plugin.config, plugin.columns])
        });
        let checks = dataset.expect.iter().map(|rule| (&rule.check, rule.otherwise));
        let types =
            dataset.source.types.iter().map(|(name, to)| (name, alluvium_values::type_name(&to.0)));
        let recipe = serde_json::json!([
            query,
            Vec::from_iter(plugins),
            dataset.derive,
            dataset.table.delete_when,
            Vec::from_iter(checks),
            Vec::from_iter(types)
        ]);
        let deletes = dataset.table.delete_missing.then(|| "delete_missing".into());
        [recipe]
            .into_iter()
            .chain(dataset.shaping())
            .chain(deletes)
            .map(|it| it.to_string())
            .collect()
    }
}

/// The files that make a plugin what it is.
pub(crate) fn files_of(plugin: &PluginSettings) -> impl Iterator<Item = PathBuf> {
    let named = std::iter::once(&plugin.path).chain(plugin.files.values());
    named.cloned().chain(alluvium_script::own_files(&plugin.path))
}

fn is_script(path: &Path) -> bool {
    PluginName::of(path).is_none() && Language::of(path).is_some()
}

fn refusal(path: &Path, problem: String) -> Error {
    LoadError::Refused { location: paths::shown(path), problem }.into()
}
