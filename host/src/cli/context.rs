//! What every command is given, and how it finds its datasets.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use alluvium_model::error::Result;
use alluvium_pipeline::config::{Config, Dataset, Registered, Topics, configure_stores, home_of};
use alluvium_pipeline::{ConfigError, Host};
use alluvium_service::registry::{Address, Registry};
use alluvium_service::{Scopes, Service};

use super::{DEFAULT_CONFIG, Options, location};
use crate::error::CommandError;
use crate::startup::start_host;

const CONSOLE: &[(&str, &[u8])] = include!(concat!(env!("OUT_DIR"), "/console_files.rs"));

pub struct Context {
    pub(super) options: Options,
    pub host: Host,
    pub registry: Registry,
    /// The config file's folder, even if that file does not exist.
    pub home: PathBuf,
}

impl Context {
    pub(super) fn new(options: Options) -> Result<Self> {
        let home = home_of(options.file.as_deref().unwrap_or(Path::new(DEFAULT_CONFIG)))?;
        let (host, registry) =
            start_host(options.threads, Address::new(options.registry.as_deref(), &home)?)?;
        Ok(Self { options, host, registry, home })
    }

    pub fn service(&self, host: &Host, scopes: Scopes) -> Result<Arc<Service>> {
        Service::new(host, &self.registry, CONSOLE, self.home.clone(), scopes)
    }

    pub fn config_path(&self) -> &Path {
        self.options.file.as_deref().unwrap_or(Path::new(DEFAULT_CONFIG))
    }

    pub fn has_config(&self) -> bool {
        self.options.file.is_some() || self.config_path().exists()
    }

    pub fn uses_registry(&self) -> bool {
        self.options.registered || !self.has_config() && self.registry.exists()
    }

    /// Applies only the config's `storage`, for commands that take their datasets from elsewhere.
    pub fn configure_stores(&self) -> Result<()> {
        match self.has_config() {
            true => configure_stores(self.config_path(), &self.host.stores),
            false => Ok(()),
        }
    }

    pub fn config(&self) -> Result<Config> {
        self.config_with(Topics::Listed)
    }

    fn config_with(&self, topics: Topics) -> Result<Config> {
        match self.uses_registry() {
            true => self.registered(),
            false => Config::load(self.config_path(), &self.host.stores, topics),
        }
    }

    fn registered(&self) -> Result<Config> {
        let registry = &self.registry;
        if !registry.exists() {
            return Err(CommandError::NoRegistry { address: registry.address.to_string() }.into());
        }
        self.configure_stores()?;
        let entries = registry.entries()?;
        let Registered { config, problems, .. } = Registered::new(
            entries.iter().map(|it| Scopes::default().parts(it)),
            &self.home,
            &self.host.stores,
        );
        Ok(Config { unusable: problems, ..config })
    }

    /// Records an operation on a table in the audit trail, if a registered dataset has that table.
    pub fn audit(&self, dataset: &Dataset, action: &str, detail: &str) {
        let registry = &self.registry;
        let note = || {
            let all = self.registered()?.datasets;
            let owner = all.iter().find(|it| it.table.path == dataset.table.path);
            owner.map_or(Ok(()), |owner| {
                registry.note(&super::operator(), action, &owner.name, detail)
            })
        };
        if let Some(Err(error)) = registry.exists().then(note) {
            tracing::warn!("it is done, but is not in the audit trail: {error}");
        }
    }

    /// The dataset of that name, or a stand-in for the table at that path.
    pub fn dataset_or_table(&self, name: &str) -> Result<Dataset> {
        let (config, path) =
            (self.config_with(Topics::Unlisted), location("the table", name.as_ref())?);
        let is_table = self.host.stores.has_folder(&path.join("_delta_log"))?;
        let config = match config {
            Err(_) if is_table => Config::default(),
            Err(_) if !self.has_config() && !self.uses_registry() => {
                return Err(CommandError::NoTableAndNoConfig {
                    name: name.to_string(),
                    config: DEFAULT_CONFIG,
                }
                .into());
            }
            config => config?,
        };
        if config.dataset(name).is_err()
            && let Some(member) = config.stored_member(name, &path)?
        {
            return Ok(member);
        }
        match (
            config.dataset(name),
            config.datasets.iter().find(|dataset| dataset.table.path == path),
        ) {
            (Ok(dataset), _) | (_, Some(dataset)) => Ok(dataset.clone()),
            _ if is_table => Ok(Dataset::of_table(name, path)),
            _ if alluvium_store::paths::is_url(&path) => {
                Err(CommandError::NoTable { name: name.to_string() }.into())
            }
            // A dataset that was submitted through the API is only in the registry.
            (Err(unknown), None) if self.registry.exists() => {
                self.registered().and_then(|all| all.dataset(name).cloned()).map_err(|_| unknown)
            }
            (Err(unknown), None) => Err(unknown),
        }
    }

    /// Like [`Self::dataset_or_table`], but never a stand-in, which would not know the table's rejects and changelog.
    pub fn defined_dataset(&self, name: &str) -> Result<Dataset> {
        match self.dataset_or_table(name)? {
            stand_in if stand_in.base.as_os_str().is_empty() => {
                self.config()?.dataset(name).cloned()
            }
            dataset => Ok(dataset),
        }
    }

    pub fn check_has_rows(&self, dataset: &Dataset) -> Result<()> {
        dataset.check_has_rows(&self.host.stores).map_err(ConfigError::invalid)
    }

    /// The dataset whose rejects a name such as `orders_rejects` stands for.
    pub fn owner_of_rejects(&self, name: &str) -> Option<Dataset> {
        self.dataset_or_table(name.strip_suffix("_rejects")?).ok()
    }

    pub fn table_or_rejects(&self, name: &str) -> Result<Dataset> {
        let rejects = || Some(Dataset::of_table(name, self.owner_of_rejects(name)?.rejects.path));
        self.dataset_or_table(name).or_else(|unknown| rejects().ok_or(unknown))
    }
}
