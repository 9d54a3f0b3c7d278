//! The Delta log: what its newest version says, and adding the next one.
//!
//! Appending needs no list of data files, so none is kept until one is asked for. After the first
//! load the log is followed entry by entry, and neither memory nor the time of an append grows with
//! the table.

use std::collections::HashMap;
use std::sync::Arc;

use arrow::datatypes::{Fields, Schema};
use bytes::Bytes;
use delta_kernel::engine::arrow_conversion::TryIntoArrow;
use delta_kernel::object_store::ObjectStoreExt;
use delta_kernel::{Snapshot, SnapshotRef};
use deltalake::ObjectStoreError;
use deltalake::kernel::transaction::TransactionError;
use deltalake::kernel::{Metadata, Protocol, Transaction};
use deltalake::logstore::{CommitOrBytes, commit_uri_from_version};
use parking_lot::Mutex;
use serde::Deserialize;

use super::{DataFile, Storage, Table};
use crate::error::Result;

/// delta-rs's default. Each checkpoint lists every data file, so more often costs more.
const CHECKPOINT_INTERVAL: u64 = 100;

pub(super) struct Head {
    pub version: u64,
    pub metadata: Metadata,
    pub protocol: Protocol,
    pub columns: Fields,
    /// The table as it was loaded, which answers for the positions that are not in `positions`.
    loaded: SnapshotRef,
    positions: Mutex<HashMap<String, Option<i64>>>,
    /// By path.
    pub files: Mutex<Option<HashMap<String, Arc<DataFile>>>>,
}

/// One action of a log entry.
#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
pub(super) struct Line {
    txn: Option<Transaction>,
    #[serde(rename = "metaData")]
    metadata: Option<Metadata>,
    protocol: Option<Protocol>,
    pub add: Option<DataFile>,
    pub remove: Option<DataFile>,
    pub cdc: Option<DataFile>,
    pub commit_info: Option<serde_json::Value>,
}

pub(super) fn lines(entry: &[u8]) -> impl Iterator<Item = serde_json::Result<Line>> {
    serde_json::Deserializer::from_slice(entry).into_iter()
}

impl Table {
    /// Catches up with other writers.
    pub fn refresh(&mut self) -> Result<()> {
        let storage = &self.storage;
        // If our last entry was cleaned away, the lack of a next one proves nothing.
        match &mut self.head {
            Some(head) if storage.has_entry(head.version)? => {
                while let Some(entry) =
                    storage.wait(storage.log.read_commit_entry(head.version + 1))?
                {
                    head.advance(&entry).map_err(|error| storage.error(error))?;
                }
            }
            _ => self.head = Head::load(storage)?,
        }
        Ok(())
    }

    /// Like [`Table::refresh`], but trusts nothing that was read before.
    pub fn reload(&mut self) -> Result<()> {
        self.head = Head::load(&self.storage)?;
        Ok(())
    }

    /// The version of the `txn` action with this id.
    pub fn position(&self, id: &str) -> Result<Option<i64>> {
        let Some(head) = &self.head else { return Ok(None) };
        let mut positions = head.positions.lock();
        if let Some(&known) = positions.get(id) {
            return Ok(known);
        }
        let found =
            self.storage.with_engine(|engine| head.loaded.get_app_id_version(id, engine))?;
        positions.insert(id.to_owned(), found);
        Ok(found)
    }

    /// Writes the version after the head. False if another writer has taken it.
    ///
    /// This put-if-absent is the fence for everything, the creation of the table included: an entry
    /// lands only on top of the very version that its positions were checked against.
    pub(super) fn append_entry(&mut self, entry: &Bytes) -> Result<bool> {
        let (storage, version) = (&self.storage, self.next_version());
        let write = storage.log.write_commit_entry(
            version,
            CommitOrBytes::LogBytes(entry.clone()),
            uuid::Uuid::new_v4(),
        );
        if let Err(error) = storage.runtime.block_on(write) {
            // The write may have landed though its answer did not.
            match storage.wait(storage.log.read_commit_entry(version))? {
                Some(found) if found == entry => {}
                Some(_) => return Ok(false),
                None if matches!(error, TransactionError::VersionAlreadyExists(_)) => {
                    return Ok(false);
                }
                None => return Err(storage.error(error)),
            }
        }
        match &mut self.head {
            Some(head) => head.advance(entry).map_err(|error| storage.error(error))?,
            None => self.head = Some(Head::at(storage, Some(version))?),
        }
        Ok(true)
    }

    pub(super) fn next_version(&self) -> u64 {
        self.version().map_or(0, |version| version + 1)
    }

    /// A checkpoint only speeds up readers, so failing to write one is no reason to stop.
    pub(super) fn checkpoint_if_due(&mut self) {
        let Some(head) = &mut self.head else { return };
        let setting = head.metadata.configuration().get("delta.checkpointInterval");
        let interval = setting.and_then(|text| text.parse().ok()).unwrap_or(CHECKPOINT_INTERVAL);
        if head.version == 0 || !head.version.is_multiple_of(interval) {
            return;
        }
        crate::fault::step("checkpoint");
        let written = crate::allocator::frugally(|| {
            let snapshot = self.storage.snapshot(Some(head.version))?;
            self.storage.with_engine(|engine| snapshot.checkpoint(engine, None))
        });
        match written {
            Ok((_, snapshot)) => head.loaded = snapshot,
            Err(error) => {
                tracing::warn!("no checkpoint was written for version {}: {error}", head.version)
            }
        }
    }
}

impl Head {
    fn load(storage: &Storage) -> Result<Option<Self>> {
        let exists = storage.wait(storage.log.is_delta_table_location())?;
        exists.then(|| Self::at(storage, None)).transpose()
    }

    fn at(storage: &Storage, version: Option<u64>) -> Result<Self> {
        let loaded = storage.snapshot(version)?;
        let metadata = loaded.table_configuration().metadata().clone();
        Ok(Self {
            version: loaded.version(),
            columns: columns_of(&metadata).map_err(|error| storage.error(error))?,
            metadata,
            protocol: loaded.table_configuration().protocol().clone(),
            loaded,
            positions: Mutex::default(),
            files: Mutex::default(),
        })
    }

    fn advance(&mut self, entry: &[u8]) -> delta_kernel::DeltaResult<()> {
        let mut added = Vec::new();
        for line in lines(entry) {
            let Line { txn, metadata, protocol, add, remove, .. } = line?;
            if let Some(files) = self.files.get_mut() {
                remove.inspect(|file| _ = files.remove(&file.path));
                added.extend(add.map(|file| (file.path.clone(), Arc::new(file))));
            }
            self.positions.get_mut().extend(txn.map(|txn| (txn.app_id, Some(txn.version))));
            if let Some(metadata) = metadata {
                (self.columns, self.metadata) = (columns_of(&metadata)?, metadata);
            }
            if let Some(protocol) = protocol {
                self.protocol = protocol;
            }
        }
        // Last, because a new deletion vector removes and adds one path, in either order.
        self.files.get_mut().iter_mut().for_each(|files| files.extend(added.drain(..)));
        self.version += 1;
        Ok(())
    }
}

fn columns_of(metadata: &Metadata) -> delta_kernel::DeltaResult<Fields> {
    let schema: Schema = (&metadata.parse_schema()?).try_into_arrow()?;
    Ok(schema.fields)
}

impl Storage {
    fn has_entry(&self, version: u64) -> Result<bool> {
        match self.runtime.block_on(self.objects.head(&commit_uri_from_version(Some(version)))) {
            Ok(_) => Ok(true),
            Err(ObjectStoreError::NotFound { .. }) => Ok(false),
            Err(error) => Err(self.error(error)),
        }
    }

    pub(super) fn snapshot(&self, version: Option<u64>) -> Result<SnapshotRef> {
        let builder = Snapshot::builder_for(self.log.root_url());
        let builder = match version {
            Some(version) => builder.at_version(version),
            None => builder,
        };
        self.with_engine(|engine| builder.build(engine))
    }

    pub(super) fn with_engine<T>(
        &self,
        work: impl FnOnce(&dyn delta_kernel::Engine) -> delta_kernel::DeltaResult<T>,
    ) -> Result<T> {
        let _inside = self.runtime.enter();
        work(self.log.engine(None).as_ref()).map_err(|error| self.error(error))
    }
}
