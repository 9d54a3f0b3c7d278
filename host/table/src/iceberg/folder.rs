//! The files in `_iceberg/metadata/`, and how a new state takes effect.

use alluvium_model::error::{Error, Result};
use bytes::Bytes;
use delta_kernel::object_store::{ObjectMeta, ObjectStoreExt, PutMode};
use deltalake::{ObjectStoreError, Path as Key};

use super::manifest_list::{self, Listed};
use super::metadata::{FORMAT, Metadata, Snapshot};
use crate::error::Unmirrorable;
use crate::table::Table;

const ROOT: &str = "_iceberg";
const HINT: &str = "version-hint.text";
/// How many metadata files stay, for catalogs and readers that are behind.
pub const KEPT_STATES: u64 = 100;

#[derive(Clone, Copy)]
pub struct Folder<'a>(pub &'a Table);

/// The newest metadata file. Before the first, its number is 0 and it is empty.
#[derive(Default)]
pub struct State {
    pub number: u64,
    pub metadata: Metadata,
    pub bytes: Bytes,
    pub is_hinted: bool,
}

impl Folder<'_> {
    /// The table's location for Iceberg. It holds no data file, so an Iceberg program that clears
    /// it of orphans cannot harm the Delta table.
    pub fn location(self) -> String {
        format!("{}/{ROOT}", self.0.path().display())
    }

    pub fn path_of(self, name: &str) -> String {
        format!("{}/metadata/{name}", self.location())
    }

    pub fn newest(self) -> Result<State> {
        let hinted = self.hint()?;
        let mut found = hinted.map(|number| self.state(number)).transpose()?.flatten();
        if found.is_none() {
            let listed = self.list()?.iter().filter_map(|file| number_of(name_of(file))).max();
            found = listed.map(|number| self.state(number)).transpose()?.flatten();
        }
        let Some(mut found) = found else { return Ok(State::default()) };
        while let Some(later) = self.state(found.0 + 1)? {
            found = later;
        }
        let (number, bytes) = found;
        let metadata: Metadata = serde_json::from_slice(&bytes).unwrap_or_default();
        if let Some(format) = metadata.format().filter(|&format| format > FORMAT) {
            return Err(Unmirrorable::TooNew { format }.into());
        }
        Ok(State { number, metadata, bytes, is_hinted: hinted == Some(number) })
    }

    /// Writes the state after `base`. Returns false if another host has been faster.
    pub fn publish(self, base: u64, metadata: &Metadata) -> Result<bool> {
        self.0.check_conditional_put()?;
        let (name, bytes) = (state_name(base + 1), Bytes::from(metadata.document().to_string()));
        let (storage, key) = (&self.0.storage, key(&name));
        let put = storage.objects.put_opts(&key, bytes.clone().into(), PutMode::Create.into());
        match storage.stores.runtime.block_on(put) {
            // The write may have succeeded though its answer was lost.
            Err(ObjectStoreError::AlreadyExists { .. }) => {
                return Ok(self.get(&name)? == Some(bytes));
            }
            result => result.map_err(|error| storage.error(error))?,
        };
        // The oldest states go first. So if the base is gone, this number was taken long ago.
        if base > 0 && !self.has(&state_name(base))? {
            return self.delete([name]).map(|()| false);
        }
        Ok(true)
    }

    /// Two hosts may write the hint out of order, so the last to write looks for a later state.
    pub fn point_at(self, mut number: u64) -> Result<()> {
        loop {
            self.put(HINT, number.to_string().into())?;
            number += 1;
            if !self.has(&state_name(number))? {
                return Ok(());
            }
        }
    }

    pub fn manifests_of(self, snapshot: &Snapshot) -> Result<Vec<Listed>> {
        self.read(&snapshot.manifest_list, manifest_list::decode)
    }

    pub fn read<T>(self, path: &str, decode: impl FnOnce(&[u8]) -> Option<T>) -> Result<T> {
        let damaged = || Error::from(Unmirrorable::Damaged { file: last_part(path).to_owned() });
        self.get(path)?.and_then(|bytes| decode(&bytes)).ok_or_else(damaged)
    }

    pub fn put(self, path: &str, bytes: Vec<u8>) -> Result<()> {
        self.0.storage.wait(self.0.storage.objects.put(&key(path), bytes.into())).map(drop)
    }

    pub fn delete(self, paths: impl IntoIterator<Item = impl AsRef<str>>) -> Result<()> {
        self.0.storage.delete(paths.into_iter().map(|path| key(path.as_ref())).collect())
    }

    /// Deletes the files that readers start from first.
    pub fn remove(self) -> Result<()> {
        let files = self.list()?;
        let (avro, rest): (Vec<_>, Vec<_>) =
            files.iter().map(name_of).partition(|name| name.ends_with(".avro"));
        self.delete(rest).and_then(|()| self.delete(avro))
    }

    pub fn list(self) -> Result<Vec<ObjectMeta>> {
        let (storage, folder) = (&self.0.storage, Key::from_iter([ROOT, "metadata"]));
        Ok(storage.wait(storage.objects.list_with_delimiter(Some(&folder)))?.objects)
    }

    fn hint(self) -> Result<Option<u64>> {
        Ok(self.get(HINT)?.and_then(|text| str::from_utf8(&text).ok()?.trim().parse().ok()))
    }

    fn state(self, number: u64) -> Result<Option<(u64, Bytes)>> {
        Ok(self.get(&state_name(number))?.map(|bytes| (number, bytes)))
    }

    fn has(self, name: &str) -> Result<bool> {
        let (storage, key) = (&self.0.storage, key(name));
        let found = storage.stores.runtime.block_on(storage.objects.head(&key));
        Ok(self.0.unless_missing(found)?.is_some())
    }

    fn get(self, path: &str) -> Result<Option<Bytes>> {
        let read = async { self.0.storage.objects.get(&key(path)).await?.bytes().await };
        self.0.unless_missing(self.0.storage.stores.runtime.block_on(read))
    }
}

pub fn state_name(number: u64) -> String {
    format!("v{number}.metadata.json")
}

pub fn number_of(name: &str) -> Option<u64> {
    name.strip_prefix('v')?.strip_suffix(".metadata.json")?.parse().ok()
}

pub fn name_of(file: &ObjectMeta) -> &str {
    file.location.filename().unwrap_or_default()
}

pub fn last_part(path: &str) -> &str {
    path.rsplit('/').next().unwrap_or_default()
}

/// Only a path's last part counts, so no metadata can lead outside the folder.
fn key(path: &str) -> Key {
    Key::from_iter([ROOT, "metadata", last_part(path)])
}
