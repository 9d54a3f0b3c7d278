//! What every command is given, and how it finds its datasets.

use std::path::{Path, PathBuf};

use super::{DEFAULT_CONFIG, Options, location};
use crate::config::{self, Config, Dataset, Registered};
use crate::error::{Error, Result};
use crate::host::Host;
use crate::registry::{Address, Entry};

pub struct Context {
    pub(super) options: Options,
    pub host: Host,
    /// The config's folder, whether or not there is one.
    pub home: PathBuf,
}

impl Context {
    pub(super) fn new(options: Options) -> Result<Self> {
        let home = config::home_of(options.file.as_deref().unwrap_or(Path::new(DEFAULT_CONFIG)))?;
        let host = Host::new(options.threads, Address::new(options.registry.as_deref(), &home)?)?;
        Ok(Self { options, host, home })
    }

    pub fn config_path(&self) -> &Path {
        self.options.file.as_deref().unwrap_or(Path::new(DEFAULT_CONFIG))
    }

    fn has_config(&self) -> bool {
        self.options.file.is_some() || self.config_path().exists()
    }

    pub fn uses_registry(&self) -> bool {
        self.options.registered || !self.has_config() && self.host.registry.exists()
    }

    /// For commands whose datasets are not the config's.
    pub fn configure_stores(&self) -> Result<()> {
        match self.has_config() {
            true => config::configure_stores(self.config_path(), &self.host.stores),
            false => Ok(()),
        }
    }

    pub fn config(&self) -> Result<Config> {
        match self.uses_registry() {
            true => self.registered(),
            false => Config::load(self.config_path(), &self.host.stores),
        }
    }

    fn registered(&self) -> Result<Config> {
        let registry = &self.host.registry;
        if !registry.exists() {
            return Err(Error::Usage(format!(
                "there is no registry at {}. `alluvium apply` makes it, and --registry names another",
                registry.address
            )));
        }
        self.configure_stores()?;
        let entries = registry.entries()?;
        let Registered { config, problems, .. } =
            Registered::new(entries.iter().map(Entry::parts), &self.home, &self.host.stores, None);
        Ok(Config { unusable: problems, ..config })
    }

    /// Puts a schema operation into the audit trail, if a registered dataset has that table.
    pub fn audit(&self, dataset: &Dataset, action: &str, detail: &str) {
        let registry = &self.host.registry;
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
        let (config, path) = (self.config(), location("the table", name.as_ref())?);
        let is_table = self.host.stores.has_folder(&path.join("_delta_log"))?;
        let config = match config {
            Err(_) if is_table => Config::default(),
            Err(_) if !self.has_config() && !self.uses_registry() => {
                return Err(Error::Usage(format!(
                    "there is no table at {name}, and no {DEFAULT_CONFIG} to name a dataset"
                )));
            }
            config => config?,
        };
        match (
            config.dataset(name),
            config.datasets.iter().find(|dataset| dataset.table.path == path),
        ) {
            (Ok(dataset), _) | (_, Some(dataset)) => Ok(dataset.clone()),
            _ if is_table => Ok(Dataset::of_table(name, path)),
            _ if crate::paths::is_url(&path) => {
                Err(Error::Usage(format!("there is no table at {name}")))
            }
            // A dataset that came by API is in no config.
            (Err(unknown), None) if self.host.registry.exists() => {
                self.registered().and_then(|all| all.dataset(name).cloned()).map_err(|_| unknown)
            }
            (Err(unknown), None) => Err(unknown),
        }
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
