//! The process's connections to the disk and the object stores, with blocking access to them.

use std::collections::HashMap;
use std::io::Read;
use std::path::Path;
use std::sync::Arc;

use alluvium_model::error::{Error, Result};
use futures::{StreamExt, TryStreamExt};
use object_store::path::Path as Key;
use object_store::{Error as ObjectStoreError, ObjectMeta, ObjectStore, ObjectStoreExt};
use parking_lot::Mutex;

use crate::blob::{Blob, Faults};
use crate::error::{StorageError, StoreError};
use crate::location::Located;
use crate::settings::Settings;
use crate::{clients, disk, download, paths};

/// The stores of one process, each connected on first use.
#[derive(Clone, Debug)]
pub struct Stores {
    pub runtime: tokio::runtime::Handle,
    pub(crate) state: Arc<Mutex<State>>,
    pub fence: Option<Fence>,
}

/// Says whether a table's log may name a file that lies outside the table's folder.
#[derive(Clone)]
pub struct Fence(pub Arc<dyn Fn(&Path) -> bool + Send + Sync>);

#[derive(Default)]
pub(crate) struct State {
    pub(crate) settings: Settings,
    /// The connected clients, keyed by `scheme://bucket`.
    pub(crate) clients: HashMap<String, Arc<dyn ObjectStore>>,
}

impl Stores {
    pub fn new(runtime: tokio::runtime::Handle) -> Self {
        let state = State { settings: Settings::from_environment(), ..State::default() };
        Self { runtime, state: Arc::new(Mutex::new(state)), fence: None }
    }

    pub fn fenced(&self, allows: impl Fn(&Path) -> bool + Send + Sync + 'static) -> Self {
        Self { fence: Some(Fence(Arc::new(allows))), ..self.clone() }
    }

    /// Applies the config's `storage` options, which override the environment.
    pub fn configure(&self, options: Vec<(String, String)>) -> Result<(), String> {
        let mut state = self.state.lock();
        let settings = state.settings.with_options(options)?;
        if settings != state.settings {
            *state = State { settings, ..State::default() };
        }
        Ok(())
    }

    pub fn locate(&self, path: &Path) -> Result<Located> {
        let unusable = |problem: &dyn std::fmt::Display| {
            Error::from(StoreError::Unusable {
                path: path.to_owned(),
                problem: problem.to_string(),
            })
        };
        let Some((bucket, key)) = paths::split_url(path) else {
            let key = Key::from_absolute_path(path).map_err(|error| unusable(&error))?;
            return Ok(Located { store: Arc::new(disk::Disk::default()), key });
        };
        let mut state = self.state.lock();
        let store = match state.clients.get(bucket) {
            Some(client) => client.clone(),
            None => clients::connect(bucket, &state.settings).map_err(|error| unusable(&error))?,
        };
        state.clients.insert(bucket.to_owned(), store.clone());
        Ok(Located { store, key: Key::parse(key).map_err(|error| unusable(&error))? })
    }

    /// Opens a file or an object. If `size` is given, opening an object needs no request.
    pub fn open(&self, path: &Path, size: Option<u64>) -> Result<Blob> {
        if !paths::is_url(path) {
            let file = std::fs::File::open(path)?;
            return Ok(file.metadata().map(|found| Blob::file(file, found.len()))?);
        }
        let missing =
            || std::io::Error::new(std::io::ErrorKind::NotFound, "there is no such object");
        let (size, tag) = match size {
            Some(size) => (size, None),
            None => self.head(path)?.map(|found| (found.size, found.e_tag)).ok_or_else(missing)?,
        };
        Ok(Blob::object(self.runtime.clone(), self.locate(path)?, size, tag, Faults::default()))
    }

    /// Reads the whole of a file, an object or an HTTP URL.
    pub fn read(&self, path: &Path) -> Result<Vec<u8>> {
        match path.to_str().filter(|_| paths::is_url(path)) {
            None => Ok(std::fs::read(path)?),
            Some(url) if url.starts_with("http") => self.runtime.block_on(download::get(url)),
            Some(_) => {
                let mut bytes = Vec::new();
                self.open(path, None)?.read_to_end(&mut bytes)?;
                Ok(bytes)
            }
        }
    }

    pub fn head(&self, path: &Path) -> Result<Option<ObjectMeta>> {
        let Located { store, key } = self.locate(path)?;
        match self.runtime.block_on(store.head(&key)) {
            Ok(found) => Ok(Some(found)),
            Err(ObjectStoreError::NotFound { .. }) => Ok(None),
            Err(error) => Err(StorageError::at(path, error)),
        }
    }

    pub fn has_folder(&self, path: &Path) -> Result<bool> {
        if !paths::is_url(path) {
            return Ok(path.is_dir());
        }
        let Located { store, key } = self.locate(path)?;
        let first = self.runtime.block_on(store.list(Some(&key)).next()).transpose();
        Ok(first.map_err(|error| StorageError::at(path, error))?.is_some())
    }

    /// Lists all objects under a folder, at any depth.
    pub fn objects_under(&self, folder: &Path) -> Result<Vec<ObjectMeta>> {
        let Located { store, key } = self.locate(folder)?;
        let listed = self.runtime.block_on(store.list(Some(&key)).try_collect());
        listed.map_err(|error| StorageError::at(folder, error))
    }

    /// Lists the names in a folder, each with whether it is a folder itself.
    pub fn names_in(&self, folder: &Path) -> Result<Vec<(String, bool)>> {
        if !paths::is_url(folder) {
            let named = |entry: std::fs::DirEntry| {
                Some((entry.file_name().into_string().ok()?, entry.path().is_dir()))
            };
            return Ok(std::fs::read_dir(folder)?.flatten().filter_map(named).collect());
        }
        let Located { store, key } = self.locate(folder)?;
        let listed = self.runtime.block_on(store.list_with_delimiter(Some(&key)));
        let listed = listed.map_err(|error| StorageError::at(folder, error))?;
        let folders = listed.common_prefixes.iter().map(|key| (key, true));
        let files = listed.objects.iter().map(|object| (&object.location, false));
        let named = |(key, is_folder): (&Key, bool)| Some((key.filename()?.to_owned(), is_folder));
        Ok(folders.chain(files).filter_map(named).collect())
    }
}

impl std::fmt::Debug for Fence {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("Fence")
    }
}

/// Omits the settings, because they hold secrets.
impl std::fmt::Debug for State {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_set().entries(self.clients.keys()).finish()
    }
}
