//! Writes a new file in parts. It is not part of the table until a commit refers to it.

use std::io::Write;
use std::path::{Path, PathBuf};

use alluvium_model::error::Result;
use alluvium_store::{Located, StorageError, disk, paths};
use delta_kernel::object_store::{ObjectStoreExt, WriteMultipart};
use tokio::task::JoinHandle;

use crate::storage::Storage;

const PARTS_UNDER_WAY: usize = 4;

pub struct Upload {
    storage: Storage,
    path: PathBuf,
    size: u64,
    /// The multipart upload, for an object that is too large for one request.
    parts: Option<WriteMultipart>,
    /// The background write of a local file's latest part.
    writing: Option<Landing>,
    /// The background sync of a local file's earlier parts, which shortens the final sync.
    syncing: Option<Landing>,
}

/// A write that continues in the background. Once it is done, the data is durable.
pub struct Landing(JoinHandle<Result<()>>);

impl Storage {
    pub(crate) fn upload(&self, name: &str) -> Upload {
        Upload {
            storage: self.clone(),
            path: self.path.join(name),
            size: 0,
            parts: None,
            writing: None,
            syncing: None,
        }
    }

    pub(crate) fn wait_for(&self, landing: Landing) -> Result<()> {
        self.wait(landing.0)?
    }
}

impl Upload {
    pub fn write(&mut self, part: Vec<u8>) -> Result<()> {
        if !paths::is_url(&self.path) {
            self.writing.take().map_or(Ok(()), |earlier| self.storage.wait_for(earlier))?;
            let is_new = self.size == 0;
            if !is_new && self.syncing.as_ref().is_none_or(|syncing| syncing.0.is_finished()) {
                self.syncing.take().map_or(Ok(()), |done| self.storage.wait_for(done))?;
                self.syncing = Some(self.on_disk(disk::sync_content));
            }
            self.size += part.len() as u64;
            self.writing = Some(self.on_disk(move |path| append(path, &part, is_new)));
            return Ok(());
        }
        let Located { store, key } = self.storage.stores.locate(&self.path)?;
        self.size += part.len() as u64;
        self.storage.wait(async {
            let parts = match &mut self.parts {
                Some(parts) => parts,
                none => none.insert(WriteMultipart::new(store.put_multipart(&key).await?)),
            };
            parts.wait_for_capacity(PARTS_UNDER_WAY).await.map(|()| parts.put(part.into()))
        })
    }

    /// Writes the last part. Returns the file's size, and the background write to wait for.
    pub fn finish(mut self, last_part: Vec<u8>) -> Result<(u64, Landing)> {
        if !paths::is_url(&self.path) {
            let earlier = [self.writing.take(), self.syncing.take()];
            earlier.into_iter().flatten().try_for_each(|it| self.storage.wait_for(it))?;
            let (is_new, size) = (self.size == 0, self.size + last_part.len() as u64);
            let land = move |path: &Path| {
                append(path, &last_part, is_new)?;
                disk::sync_content(path).and_then(|()| disk::sync_name(path))
            };
            return Ok((size, self.on_disk(land)));
        }
        let Located { store, key } = self.storage.stores.locate(&self.path)?;
        let (size, parts, path) =
            (self.size + last_part.len() as u64, self.parts.take(), self.path.clone());
        let put = async move {
            let put = match parts {
                Some(mut parts) => {
                    parts.put(last_part.into());
                    parts.finish().await
                }
                None => store.put(&key, last_part.into()).await,
            };
            put.map(drop).map_err(|error| StorageError::at(&path, error))
        };
        Ok((size, Landing(self.storage.stores.runtime.spawn(put))))
    }

    fn on_disk(&self, work: impl FnOnce(&Path) -> std::io::Result<()> + Send + 'static) -> Landing {
        let path = self.path.clone();
        let work = move || work(&path).map_err(|error| StorageError::at(&path, error));
        Landing(self.storage.stores.runtime.spawn_blocking(work))
    }
}

fn append(path: &Path, part: &[u8], is_new: bool) -> std::io::Result<()> {
    path.parent().filter(|_| is_new).map_or(Ok(()), std::fs::create_dir_all)?;
    std::fs::File::options().append(true).create_new(is_new).open(path)?.write_all(part)
}

impl Drop for Upload {
    /// Aborts an unfinished multipart upload, because stores bill for its parts.
    fn drop(&mut self) {
        // The caller may clean up next, and a file must not appear after that.
        self.writing.take().map(|writing| self.storage.wait_for(writing));
        if let Some(parts) = self.parts.take() {
            self.storage.stores.runtime.spawn(parts.abort());
        }
    }
}
