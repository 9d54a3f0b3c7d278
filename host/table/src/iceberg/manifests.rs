//! The manifests of the next snapshot. Those that a change does not touch are used again, and small
//! ones are merged, so the work follows the size of the change.

use std::collections::BTreeMap;
use std::sync::Arc;

use ahash::{AHashMap, AHashSet};
use alluvium_model::error::Result;
use arrow::datatypes::DataType;
use futures::{StreamExt, TryStreamExt};

use super::changes::Changes;
use super::folder::Folder;
use super::footer::describe;
use super::manifest::{self, Entry, File, Metrics, Status};
use super::manifest_list::{self, Listed};
use super::metadata::{Metadata, Snapshot, VERSION_KEY};
use super::schema::Layout;
use crate::data_file::DataFile;

/// So many manifests of about one size become one.
const MERGED_AT: usize = 8;
/// Manifests with so many files are not merged, which bounds the cost of rewriting one.
const FULL: usize = 512;
const FOOTERS_AT_A_TIME: usize = 16;

/// Digests of the paths in the manifests that have been read, so that a search for a file can pass
/// over them.
pub type Contents = AHashMap<String, AHashSet<u64>>;

pub struct Draft<'a> {
    folder: Folder<'a>,
    layout: &'a Layout,
    /// Of the partition columns.
    types: Vec<DataType>,
    contents: &'a mut Contents,
    /// Every file that it has written.
    written: &'a mut Vec<String>,
    /// Of the current schema and partition spec.
    ids: (i64, i64),
    snapshot: Snapshot,
    manifests: Vec<Listed>,
    deleted: usize,
}

impl<'a> Draft<'a> {
    pub fn new(
        folder: Folder<'a>,
        layout: &'a Layout,
        metadata: &mut Metadata,
        (contents, written): (&'a mut Contents, &'a mut Vec<String>),
    ) -> Self {
        let (ids, snapshot) =
            ((metadata.current_schema_id, metadata.default_spec_id), metadata.start_snapshot());
        let types = metadata.partition_types();
        Self {
            folder,
            layout,
            types,
            contents,
            written,
            ids,
            snapshot,
            manifests: Vec::new(),
            deleted: 0,
        }
    }

    /// Writes the files of the snapshot that brings `parent` up to the table's version.
    pub fn write(mut self, parent: Option<&Snapshot>) -> Result<Snapshot> {
        let table = self.folder.0;
        let mut earlier = parent.map_or(Ok(Vec::new()), |it| self.folder.manifests_of(it))?;
        earlier.retain(|listed| listed.live_files() > 0);
        let logged = parent.and_then(Snapshot::delta_version).map(|it| Changes::since(table, it));
        let mut changes = match logged.transpose()?.flatten() {
            Some(changes) => changes,
            None => Changes::beside(table, live_paths(self.folder, &self.types, &earlier)?)?,
        };
        let untouched = self.take_out(earlier, &mut changes)?;
        let added = Vec::from_iter(changes.added.into_values());
        added.chunks(FULL * MERGED_AT).try_for_each(|files| self.add(files))?;
        self.merge(untouched)?;
        self.contents.retain(|path, _| self.manifests.iter().any(|listed| listed.path == *path));
        self.snapshot.summary = self.summary(added.len(), changes.keeps_rows);
        let list = manifest_list::encode(&self.snapshot, &self.manifests)?;
        self.snapshot.manifest_list =
            self.put(&format!("snap-{}", self.snapshot.snapshot_id), list)?;
        Ok(self.snapshot)
    }

    /// Rewrites the manifests that have removed files, and returns the others.
    fn take_out(&mut self, earlier: Vec<Listed>, changes: &mut Changes) -> Result<Vec<Listed>> {
        let (mut untouched, wanted) = (Vec::new(), digests(&changes.removed));
        for listed in earlier {
            let is_apart = |known: &AHashSet<u64>| known.is_disjoint(&wanted);
            if changes.removed.is_empty() || self.contents.get(&listed.path).is_some_and(is_apart) {
                untouched.push(listed);
                continue;
            }
            let (mut entries, before) = (carried(self.folder, &self.types, &listed)?, self.deleted);
            self.contents.insert(listed.path.clone(), digests(paths(&entries)));
            for entry in entries.iter_mut().filter(|it| changes.takes_out(&it.file.path)) {
                (entry.status, entry.snapshot) = (Status::Deleted, self.snapshot.snapshot_id);
                entry.file.metrics = Metrics::default();
                self.deleted += 1;
            }
            match self.deleted == before {
                true => untouched.push(listed),
                false => self.put_manifest(&entries)?,
            }
        }
        Ok(untouched)
    }

    fn add(&mut self, files: &[Arc<DataFile>]) -> Result<()> {
        let (table, layout) = (self.folder.0, Arc::new(self.layout.clone()));
        let (runtime, indexed) =
            (&table.storage.stores.runtime, table.indexed_columns(&Default::default()));
        let read = |file: &Arc<DataFile>| {
            let (file, layout) = (table.stored(file.clone()), layout.clone());
            runtime.spawn_blocking(move || describe(&file, &layout, indexed))
        };
        let footers = futures::stream::iter(files).map(read).buffered(FOOTERS_AT_A_TIME);
        let described: Vec<Result<File>> = table.storage.wait(footers.try_collect())?;
        let Snapshot { snapshot_id: snapshot, sequence_number: sequence, .. } = self.snapshot;
        let entry = |file: Result<File>| {
            Ok(Entry { status: Status::Added, snapshot, sequence, file: file? })
        };
        self.put_manifest(&described.into_iter().map(entry).collect::<Result<Vec<_>>>()?)
    }

    /// Each file is thus rewritten at most three times while its manifest grows.
    fn merge(&mut self, manifests: Vec<Listed>) -> Result<()> {
        let mut tiers: BTreeMap<u32, Vec<Listed>> = BTreeMap::new();
        for listed in manifests {
            let files = (listed.live_files() as usize).clamp(1, FULL);
            tiers.entry(files.ilog(MERGED_AT)).or_default().push(listed);
        }
        for (tier, alike) in tiers {
            for group in alike.chunks(MERGED_AT) {
                if group.len() < MERGED_AT || tier == FULL.ilog(MERGED_AT) {
                    self.manifests.extend_from_slice(group);
                    continue;
                }
                let parts = group.iter().map(|listed| carried(self.folder, &self.types, listed));
                let parts = parts.collect::<Result<Vec<_>>>()?;
                self.put_manifest(&Vec::from_iter(parts.into_iter().flatten()))?;
            }
        }
        Ok(())
    }

    fn put_manifest(&mut self, entries: &[Entry]) -> Result<()> {
        let bytes = manifest::encode(self.layout, self.ids, entries)?;
        let (size, path) = (bytes.len(), self.put("manifest", bytes)?);
        self.contents.insert(path.clone(), digests(paths(entries)));
        self.manifests.push(Listed::new(path, size, self.ids.1, &self.snapshot, entries));
        Ok(())
    }

    fn put(&mut self, stem: &str, bytes: Vec<u8>) -> Result<String> {
        let path = self.folder.path_of(&format!("{stem}-{}.avro", uuid::Uuid::new_v4()));
        self.written.push(path.clone());
        self.folder.put(&path, bytes).map(|()| path)
    }

    fn summary(&self, added: usize, keeps_rows: bool) -> BTreeMap<String, String> {
        let operation = match (added, self.deleted) {
            (_, 0) => "append",
            _ if keeps_rows => "replace",
            (0, _) => "delete",
            _ => "overwrite",
        };
        let total = |count: fn(&Listed) -> i64| self.manifests.iter().map(count).sum::<i64>();
        let summary = [
            ("operation", operation.to_owned()),
            (VERSION_KEY, self.folder.0.version().unwrap_or(0).to_string()),
            ("added-data-files", added.to_string()),
            ("deleted-data-files", self.deleted.to_string()),
            ("total-data-files", total(Listed::live_files).to_string()),
            ("total-records", total(Listed::live_rows).to_string()),
        ];
        let none = ["total-delete-files", "total-position-deletes", "total-equality-deletes"];
        let all = summary.into_iter().chain(none.map(|key| (key, "0".into())));
        all.map(|(key, value)| (key.to_owned(), value)).collect()
    }
}

pub fn live_paths(folder: Folder, types: &[DataType], of: &[Listed]) -> Result<AHashSet<String>> {
    let mut all = AHashSet::new();
    for listed in of {
        all.extend(carried(folder, types, listed)?.into_iter().map(|entry| entry.file.path));
    }
    Ok(all)
}

/// A manifest's entries, as a later manifest would have them.
fn carried(folder: Folder, types: &[DataType], listed: &Listed) -> Result<Vec<Entry>> {
    let entries = folder.read(&listed.path, |bytes| manifest::decode(types, bytes))?;
    let live = entries.into_iter().filter(|entry| entry.status != Status::Deleted);
    Ok(live.map(|entry| Entry { status: Status::Existing, ..entry }).collect())
}

fn paths(entries: &[Entry]) -> impl Iterator<Item = &String> {
    entries.iter().filter(|it| it.status != Status::Deleted).map(|entry| &entry.file.path)
}

fn digests<'a>(paths: impl IntoIterator<Item = &'a String>) -> AHashSet<u64> {
    let hasher = ahash::RandomState::with_seed(0);
    paths.into_iter().map(|path| hasher.hash_one(path)).collect()
}
