//! Blocking access to a table's files and to its log.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use alluvium_model::error::{Cause, Error, Result};
use alluvium_store::{StorageError, Stores};
use bytes::Bytes;
use delta_kernel::object_store::prefix::PrefixStore;
use delta_kernel::object_store::{ObjectStoreExt, PutMode};
use delta_kernel::{Snapshot, SnapshotRef};
use deltalake::logstore::{LogStoreRef, StorageConfig, commit_uri_from_version, default_logstore};
use deltalake::{ObjectStore, ObjectStoreError};

use crate::error::{Refusal, Refused, TableError};

/// A table's location, with the clients for its files and its log.
#[derive(Clone)]
pub(crate) struct Storage {
    pub(crate) path: PathBuf,
    pub(crate) log: LogStoreRef,
    pub(crate) objects: Arc<dyn ObjectStore>,
    pub(crate) stores: Stores,
}

impl Storage {
    pub(crate) fn at(stores: &Stores, path: &Path) -> Result<Self> {
        let alluvium_store::Located { store, key } = stores.locate(path)?;
        let url = alluvium_store::folder_url(path)
            .ok_or_else(|| TableError::NoPlace { path: path.to_owned() })?;
        let for_kernel = alluvium_store::for_kernel(store.clone(), &key);
        let objects: Arc<dyn ObjectStore> = Arc::new(PrefixStore::new(store, key));
        let log = default_logstore(objects.clone(), for_kernel, &url, &StorageConfig::default());
        Ok(Self { path: path.to_owned(), log, objects, stores: stores.clone() })
    }

    pub(crate) fn absence(&self) -> Error {
        Error::from(TableError::Absent { path: self.path.clone() })
    }

    pub(crate) fn wait<T, E>(&self, work: impl Future<Output = Result<T, E>>) -> Result<T>
    where
        E: Into<Box<dyn std::error::Error + Send + Sync>>,
    {
        self.stores.runtime.block_on(work).map_err(|error| self.error(error))
    }

    pub(crate) fn error(
        &self,
        cause: impl Into<Box<dyn std::error::Error + Send + Sync>>,
    ) -> Error {
        StorageError::at(&self.path, cause)
    }

    pub(crate) fn refusal(&self, reason: impl Into<Cause>) -> Error {
        Refused { table: self.path.clone(), reason: reason.into() }.into()
    }
}

/// How often to try a version that is still free, because S3 may refuse both of two racing puts.
pub(crate) const PUTS_OF_A_FREE_VERSION: u32 = 8;

impl Storage {
    /// Writes the log entry for `version`. Returns false if another writer's entry is there.
    pub(crate) fn put_entry(&self, version: u64, entry: &Bytes) -> Result<bool> {
        let (key, mut puts) = (commit_uri_from_version(Some(version)), 1);
        loop {
            let put = self.objects.put_opts(&key, entry.clone().into(), PutMode::Create.into());
            let Err(error) = self.stores.runtime.block_on(put) else { return Ok(true) };
            // The write may have succeeded even though its response was lost.
            match (self.wait(self.log.read_commit_entry(version))?, &error) {
                // On a local disk, the error means that the entry exists but was not synced.
                (Some(found), _)
                    if found == entry && !alluvium_store::paths::is_url(&self.path) =>
                {
                    return Err(self.error(error));
                }
                (Some(found), _) => return Ok(found == entry),
                (None, ObjectStoreError::AlreadyExists { .. }) if puts < PUTS_OF_A_FREE_VERSION => {
                    puts += 1
                }
                (None, _) => return Err(self.error(error)),
            }
            std::thread::sleep(std::time::Duration::from_millis(fastrand::u64(..10 << puts)));
        }
    }

    pub(crate) fn entry_size(&self, version: u64) -> Result<Option<u64>> {
        match self
            .stores
            .runtime
            .block_on(self.objects.head(&commit_uri_from_version(Some(version))))
        {
            Ok(found) => Ok(Some(found.size)),
            Err(ObjectStoreError::NotFound { .. }) => Ok(None),
            Err(error) => Err(self.error(error)),
        }
    }

    pub(crate) fn snapshot(&self, version: Option<u64>) -> Result<SnapshotRef> {
        let builder = Snapshot::builder_for(self.log.root_url());
        let builder = match version {
            Some(version) => builder.at_version(version),
            None => builder,
        };
        let built = self.with_engine(|engine| match builder.build(engine) {
            Err(delta_kernel::Error::MaxCatalogVersion(_)) => Ok(None),
            built => built.map(Some),
        });
        built?.ok_or_else(|| self.refusal(Refusal::CatalogManaged))
    }

    pub(crate) fn with_engine<T>(
        &self,
        work: impl FnOnce(&dyn delta_kernel::Engine) -> delta_kernel::DeltaResult<T>,
    ) -> Result<T> {
        let _inside = self.stores.runtime.enter();
        work(self.log.engine(None).as_ref()).map_err(|error| self.error(error))
    }
}
