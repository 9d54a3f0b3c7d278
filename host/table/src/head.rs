//! The head: the table's state at its newest known version, updated one log entry at a time.

use std::collections::HashMap;
use std::sync::{Arc, OnceLock};

use alluvium_model::error::Result;
use arrow::datatypes::Fields;
use deltalake::kernel::{Metadata, Transaction};
use parking_lot::Mutex;
use serde::Deserialize;
use serde_json::{Value, json};

use crate::data_file::DataFile;
use crate::file_format::FileFormat;
use crate::mapping::{self, Mapping};
use crate::protocol::Protocol;
use crate::row_tracking::Tracking;
use crate::schema_string::columns_in;
use crate::storage::Storage;
use crate::txn::Positions;

/// This is delta-rs's default. Each checkpoint lists every data file, so frequent ones are costly.
pub(crate) const CHECKPOINT_INTERVAL: u64 = 100;

pub(crate) struct Head {
    pub version: u64,
    pub metadata: Metadata,
    pub protocol: Protocol,
    pub columns: Fields,
    pub format: Arc<FileFormat>,
    /// The configuration of each domain that was asked for or has changed since the load.
    domains: Mutex<HashMap<String, Value>>,
    /// The size of this version's log entry. It is `None` if the head was loaded from a snapshot.
    pub(crate) entry_size: Option<u64>,
    pub is_foreign: OnceLock<bool>,
    pub positions: Mutex<Positions>,
    /// The data files by path. They are loaded on first use.
    pub files: Mutex<Option<HashMap<String, Arc<DataFile>>>>,
}

/// One action of a log entry.
#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct Line {
    pub txn: Option<Transaction>,
    #[serde(rename = "metaData")]
    pub(crate) metadata: Option<Metadata>,
    pub(crate) protocol: Option<Protocol>,
    pub add: Option<DataFile>,
    pub remove: Option<DataFile>,
    pub cdc: Option<DataFile>,
    pub commit_info: Option<Value>,
    domain_metadata: Option<Domain>,
}

#[derive(Deserialize)]
struct Domain {
    domain: String,
    configuration: String,
    removed: bool,
}

pub(crate) fn lines(entry: &[u8]) -> impl Iterator<Item = serde_json::Result<Line>> {
    serde_json::Deserializer::from_slice(entry).into_iter()
}

impl Head {
    pub(crate) fn checkpoint_interval(&self) -> u64 {
        let setting = self.metadata.configuration().get("delta.checkpointInterval");
        setting.and_then(|text| text.parse().ok()).unwrap_or(CHECKPOINT_INTERVAL)
    }

    pub(crate) fn load(storage: &Storage) -> Result<Option<Self>> {
        let exists = storage.wait(storage.log.is_delta_table_location())?;
        exists.then(|| Self::at(storage, None)).transpose()
    }

    pub(crate) fn at(storage: &Storage, version: Option<u64>) -> Result<Self> {
        let loaded = storage.snapshot(version)?;
        let configuration = loaded.table_configuration();
        let protocol = serde_json::from_value(json!(configuration.protocol()));
        let mut head = Self {
            version: loaded.version(),
            metadata: configuration.metadata().clone(),
            protocol: protocol.map_err(|error| storage.error(error))?,
            columns: Fields::empty(),
            format: Arc::default(),
            domains: Mutex::default(),
            is_foreign: OnceLock::new(),
            entry_size: None,
            positions: Mutex::new(Positions::of(loaded)),
            files: Mutex::default(),
        };
        head.read_metadata().map_err(|error| storage.error(error))?;
        Ok(head)
    }

    /// A domain's configuration, which is JSON null if it has none.
    pub(crate) fn domain(&self, storage: &Storage, name: &str) -> Result<Value> {
        let mut domains = self.domains.lock();
        if !domains.contains_key(name) {
            let snapshot = storage.snapshot(Some(self.version))?;
            let configuration = storage.with_engine(|engine| {
                let text = snapshot.get_domain_metadata_internal(name, engine)?;
                Ok(text.map_or(Ok(Value::Null), |text| serde_json::from_str(&text))?)
            })?;
            domains.insert(name.to_owned(), configuration);
        }
        Ok(domains[name].clone())
    }

    fn read_metadata(&mut self) -> delta_kernel::DeltaResult<()> {
        let properties = self.metadata.configuration();
        let mode = properties.get(mapping::MODE).filter(|_| self.protocol.allows_mapping());
        self.columns = columns_in(self.metadata.schema_string())?;
        self.format =
            FileFormat::new(Mapping::of(mode), &self.columns, Tracking::of(properties)).into();
        Ok(())
    }

    pub(crate) fn advance(&mut self, entry: &[u8]) -> delta_kernel::DeltaResult<()> {
        let (mut added, mut is_redefined) = (Vec::new(), false);
        for line in lines(entry) {
            let Line { txn, metadata, protocol, add, remove, domain_metadata, .. } = line?;
            if let Some(files) = self.files.get_mut() {
                remove.inspect(|file| _ = files.remove(&file.path));
                added.extend(add.map(|file| (file.path.clone(), Arc::new(file))));
            }
            if let Some(txn) = txn {
                self.positions.get_mut().set(txn.app_id, txn.version);
            }
            if let Some(Domain { domain, configuration, removed }) = domain_metadata {
                let configuration = serde_json::from_str(&configuration).ok().filter(|_| !removed);
                self.domains.get_mut().insert(domain, configuration.unwrap_or_default());
            }
            if let Some(metadata) = metadata {
                (self.metadata, is_redefined) = (metadata, true);
            }
            if let Some(protocol) = protocol {
                (self.protocol, is_redefined) = (protocol, true);
            }
        }
        if is_redefined {
            self.read_metadata()?;
        }
        // Adds are applied last, because a new deletion vector removes and adds the same path, and
        // the two actions may come in either order.
        self.files.get_mut().iter_mut().for_each(|files| files.extend(added.drain(..)));
        (self.version, self.entry_size) = (self.version + 1, Some(entry.len() as u64));
        Ok(())
    }
}
