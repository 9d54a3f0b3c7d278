//! Delta tables: commits, progress, schema versions and rejects. The only user of deltalake's
//! tables. docs/storage.md describes what is stored.

mod commit;
mod log;
mod partition;
mod protocol;
mod rejects;
mod rewrite;
mod scan;
mod state;
mod stats;
mod versions;
mod writer;

use std::path::{Path, PathBuf};
use std::sync::Arc;

use arrow::datatypes::Fields;
pub use commit::{Advance, Commit, Operation, Outcome};
use deltalake::logstore::LogStoreRef;
use deltalake::{DeltaTableBuilder, ObjectStore};
pub use partition::{Partition, split, unstorable_partition_values};
pub use protocol::check_properties;
pub use rejects::{Outbox, Reject, Rejects, StoredReject};
pub use scan::{Located, TimeTravel, provider};
pub use versions::{SchemaState, Status, Version};
pub use writer::Writer;

use crate::error::{Error, Result};
use crate::host::{Host, Workers};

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
        let runtime = host.runtime.handle().clone();
        let log = builder(path)?.build_storage().map_err(|error| Error::storage(path, error))?;
        let storage =
            Storage { path: path.to_owned(), objects: log.object_store(None), log, runtime };
        let mut table = Self { storage, workers: host.workers.clone(), head: None };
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
