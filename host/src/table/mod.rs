//! Delta tables: commits, progress, schema versions and rejects. The only user of deltalake's
//! tables. docs/storage.md describes what is stored.

mod changelog;
mod commit;
mod encode;
mod feed;
mod files;
mod log;
mod merge;
mod partition;
mod protocol;
mod rejects;
mod replace;
mod rewrite;
mod scan;
mod state;
mod stats;
mod upload;
mod versions;
mod writer;

use std::path::{Path, PathBuf};
use std::sync::Arc;

use arrow::datatypes::Fields;
pub use changelog::Changelog;
pub use commit::{Advance, Commit, Edit, Operation, Outcome};
use deltalake::logstore::LogStoreRef;
use deltalake::{DeltaTableBuilder, ObjectStore};
pub use feed::{Brought, Part};
pub use files::{DataFile, StoredFile};
pub use merge::{Effects, Merge};
pub use partition::{Partition, split, unstorable_partition_values};
pub use protocol::check_properties;
pub use rejects::{Outbox, Reject, Rejects, StoredReject};
pub use scan::{Located, TimeTravel, provider};
pub use versions::{Altered, SchemaState, Status, Version};
pub use writer::Writer;

use crate::error::{Error, Result};
use crate::host::{Host, Workers};

type Properties = std::collections::BTreeMap<String, String>;

/// A table as it was at the last [`Table::refresh`] or commit. It may not exist yet.
pub struct Table {
    storage: Storage,
    workers: Workers,
    head: Option<log::Head>,
}

/// Where a table's bytes are, with blocking access to them.
#[derive(Clone)]
struct Storage {
    path: PathBuf,
    log: LogStoreRef,
    objects: Arc<dyn ObjectStore>,
    runtime: tokio::runtime::Handle,
}

impl Table {
    /// Creates nothing: the first commit does.
    pub fn open(host: &Host, path: &Path) -> Result<Self> {
        Self::at(path, host.runtime.handle().clone(), host.workers.clone())
    }

    fn open_other(&self, path: &Path) -> Result<Self> {
        Self::at(path, self.storage.runtime.clone(), self.workers.clone())
    }

    fn at(path: &Path, runtime: tokio::runtime::Handle, workers: Workers) -> Result<Self> {
        let log = builder(path)?.build_storage().map_err(|error| Error::storage(path, error))?;
        let storage =
            Storage { path: path.to_owned(), objects: log.object_store(None), log, runtime };
        let mut table = Self { storage, workers, head: None };
        table.refresh()?;
        Ok(table)
    }

    pub fn version(&self) -> Option<u64> {
        self.head.as_ref().map(|head| head.version)
    }

    pub fn id(&self) -> Option<&str> {
        self.head.as_ref().map(|head| head.metadata.id())
    }

    /// Empty if there is no table, or if all its records so far were rejected before any had a type.
    pub fn columns(&self) -> Fields {
        self.head.as_ref().map(|head| head.columns.clone()).unwrap_or_default()
    }

    pub fn partition_by(&self) -> &[String] {
        self.head.as_ref().map_or(&[], |head| head.metadata.partition_columns())
    }

    /// Whether the table exists, and a commit with these properties would change it.
    pub fn lacks(&self, properties: &Properties) -> bool {
        let none = Properties::new();
        self.head.is_some()
            && properties.iter().any(|(key, value)| self.property(key, &none) != Some(value))
    }

    /// As it will be once `coming` are set.
    fn property<'a>(&'a self, key: &str, coming: &'a Properties) -> Option<&'a String> {
        coming.get(key).or_else(|| self.head.as_ref()?.metadata.configuration().get(key))
    }

    fn is_on(&self, key: &str, coming: &Properties) -> bool {
        self.property(key, coming).is_some_and(|value| value.eq_ignore_ascii_case("true"))
    }
}

impl Storage {
    fn wait<T, E>(&self, work: impl Future<Output = Result<T, E>>) -> Result<T>
    where
        E: Into<Box<dyn std::error::Error + Send + Sync>>,
    {
        self.runtime.block_on(work).map_err(|error| self.error(error))
    }

    fn error(&self, cause: impl Into<Box<dyn std::error::Error + Send + Sync>>) -> Error {
        Error::storage(&self.path, cause)
    }

    fn refusal(&self, problem: impl std::fmt::Display) -> Error {
        Error::Failed(format!("{}: {problem}", crate::paths::shown(&self.path)))
    }
}

fn builder(path: &Path) -> Result<DeltaTableBuilder> {
    let url = url::Url::from_directory_path(path)
        .map_err(|()| Error::storage(path, "the path is not absolute"))?;
    DeltaTableBuilder::from_url(url).map_err(|error| Error::storage(path, error))
}
