//! A host that runs the registry's datasets, and decides what gets into the registry.

mod activity;
mod admission;
mod ingestion;
mod keeper;
mod pool;
mod problem;
mod schema;
mod scopes;
mod supervisor;

use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

pub use activity::Activity;
pub use admission::{Manner, Outcome, Wish, stale};
use alluvium_model::error::Result;
use alluvium_model::suggest::suggest;
use alluvium_pipeline::Host;
use alluvium_pipeline::config::{Dataset, Definition, Registered, Scope};
use alluvium_sandbox::Engine;
use parking_lot::Mutex;
pub use problem::{Declined, Kind, Problem};
pub use scopes::Scopes;
pub use supervisor::supervise;

use crate::metrics::Metrics;
use crate::registry::{Entry, Registry};

/// How long a view is cached if there are templates or invalid definitions. A template's folders,
/// or the cause of an error, can change without any change in the registry.
const SECOND_LOOK: Duration = Duration::from_secs(2);
const SECOND_LOOK_IN_STORE: Duration = Duration::from_secs(5);
/// How long any view is cached at most, because secrets also change outside the registry.
const LONGEST_TRUST: Duration = Duration::from_secs(10);

type Console = &'static [(&'static str, &'static [u8])];

pub struct Service {
    pub host: Host,
    pub registry: Registry,
    pub engine: Engine,
    /// The files of the console, by their path in the repository.
    pub(crate) console: Console,
    pub metrics: Metrics,
    /// The folder against which relative paths are resolved.
    home: PathBuf,
    pub(crate) scopes: Scopes,
    view: Mutex<Option<Arc<View>>>,
    is_registry_failing: AtomicBool,
    /// Each dataset's activity on this host, keyed by its name.
    activities: Mutex<std::collections::HashMap<String, Activity>>,
}

/// A snapshot of the registry, with the datasets that its definitions expand to.
pub struct View {
    pub entries: Vec<Entry>,
    pub registered: Registered,
    clock: i64,
    made: Instant,
}

impl Service {
    pub fn new(
        host: &Host,
        registry: &Registry,
        console: Console,
        home: PathBuf,
        scopes: Scopes,
    ) -> Result<Arc<Self>> {
        Ok(Arc::new(Self {
            host: host.clone(),
            registry: registry.clone(),
            console,
            engine: host.start_engine()?,
            metrics: Metrics::default(),
            home,
            scopes,
            view: Mutex::default(),
            is_registry_failing: AtomicBool::new(false),
            activities: Mutex::default(),
        }))
    }

    pub fn view(&self) -> Result<Arc<View>> {
        let clock = self.registry.clock()?;
        let known = self.view.lock().clone();
        if let Some(view) = known.filter(|view| view.clock == clock && !view.needs_second_look()) {
            return Ok(view);
        }
        let entries = self.registry.entries()?;
        let registered = self.assemble(&entries);
        let view = Arc::new(View { entries, registered, clock, made: Instant::now() });
        Ok(self.view.lock().insert(view).clone())
    }

    /// Whether the registry answered when it was last polled.
    pub fn has_registry(&self) -> bool {
        !self.is_registry_failing.load(Ordering::Relaxed)
    }

    /// What this host has seen of the dataset since it started.
    pub fn activity(&self, dataset: &str) -> Activity {
        self.activities.lock().get(dataset).cloned().unwrap_or_default()
    }

    pub fn error_of(&self, dataset: &str) -> Option<String> {
        self.activities.lock().get(dataset)?.error.clone()
    }

    pub fn update<T>(&self, dataset: &str, change: impl FnOnce(&mut Activity) -> T) -> T {
        change(self.activities.lock().entry(dataset.to_owned()).or_default())
    }

    fn assemble(&self, entries: &[Entry]) -> Registered {
        self.assemble_with(entries, [])
    }

    fn assemble_with<'a>(
        &self,
        entries: impl IntoIterator<Item = &'a Entry>,
        more: impl IntoIterator<Item = (&'a str, &'a Definition, Option<Arc<Scope>>)>,
    ) -> Registered {
        let all = entries.into_iter().map(|entry| self.scopes.parts(entry)).chain(more);
        Registered::new(all, &self.home, &self.host.stores)
    }
}

impl View {
    /// Only what exists for this scope.
    pub fn seen_by(self: Arc<Self>, scope: &Scope) -> Arc<Self> {
        if !scope.is_limited() {
            return self;
        }
        let entries =
            self.entries.iter().filter(|it| scope.has_dataset(&it.name)).cloned().collect();
        Arc::new(Self { entries, registered: self.registered.seen_by(scope), ..*self })
    }

    /// The names of the entries, of their datasets, and of the datasets that are left out.
    pub fn names(&self) -> std::collections::HashSet<&str> {
        let Registered { config, problems, .. } = &self.registered;
        let names =
            self.entries.iter().map(|it| &it.name).chain(config.datasets.iter().map(|it| &it.name));
        names.chain(problems.keys()).map(String::as_str).collect()
    }

    /// Finds an entry by name or id.
    pub fn entry(&self, name: &str) -> Result<&Entry, Problem> {
        let found = self.entries.iter().find(|entry| entry.name == name || entry.id == name);
        found.ok_or_else(|| {
            let names: Vec<&str> = self.entries.iter().map(|entry| entry.name.as_str()).collect();
            Kind::NotFound
                .of(format!("no dataset `{name}` is registered. {}", suggest(name, &names)))
        })
    }

    /// Finds a dataset that has a table: either a plain entry, or one member of a template.
    pub fn dataset(&self, name: &str) -> Result<&Dataset, Problem> {
        let Registered { config, problems, .. } = &self.registered;
        let name = self.entry(name).map_or(name, |entry| &entry.name);
        match (config.datasets.iter().find(|dataset| dataset.name == name), problems.get(name)) {
            (Some(dataset), _) => Ok(dataset),
            (_, Some(problem)) => {
                Err(Kind::Conflict
                    .of(format!("`{name}` cannot be used as it is defined: {problem}")))
            }
            _ => {
                let members: Vec<&str> =
                    self.datasets_of(self.entry(name)?).map(|it| it.name.as_str()).collect();
                Err(Kind::NotFound.of(format!(
                    "`{name}` has a table for each folder or topic. Ask for one of its members: [{}]",
                    members.join(", ")
                )))
            }
        }
    }

    pub fn datasets_of<'a>(&'a self, entry: &'a Entry) -> impl Iterator<Item = &'a Dataset> {
        self.registered
            .config
            .datasets
            .iter()
            .filter(|dataset| dataset.written_name() == entry.name)
    }

    fn needs_second_look(&self) -> bool {
        let Registered { config, problems, .. } = &self.registered;
        let routers = || config.datasets.iter().filter(|dataset| dataset.router().is_some());
        let is_in_store = config.templates.iter().any(|template| template.is_in_store())
            || routers().any(|router| alluvium_store::paths::is_url(&router.table.path));
        let may_grow = !config.templates.is_empty() || routers().next().is_some();
        let trusted_for = match !may_grow && problems.is_empty() {
            true => LONGEST_TRUST,
            false if is_in_store => SECOND_LOOK_IN_STORE,
            false => SECOND_LOOK,
        };
        self.made.elapsed() >= trusted_for
    }
}
