//! The record of which files were read, and how far.
//!
//! One `txn` action points at the newest manifest. Each holds what its commit changed and points at
//! the one before, back to one that holds everything.

use std::borrow::Cow;

use ahash::AHashMap;
use serde::{Deserialize, Serialize};

use super::listing::Stamp;
use crate::error::Result;
use crate::table::{Advance, MANIFESTS, Table};

/// Bounds how many documents a start must read.
const MAX_CHAIN: usize = 100;

#[derive(Default)]
pub struct Manifest {
    number: Option<i64>,
    chain_length: usize,
    committed: AHashMap<String, Entry>,
    /// None forgets a file, after it has moved.
    changes: AHashMap<String, Option<Entry>>,
    /// The number and chain length that the commit under way would bring.
    prepared: Option<(i64, usize)>,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Entry {
    pub size: u64,
    modified: u64,
    /// Of the whole file, or of a text file that is half read, of that half. An object that is not
    /// text has its ETag here.
    pub xxh3: String,
    /// Bytes of a text file, rows of any other. None once it is read to its end.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub read_up_to: Option<u64>,
}

#[derive(Serialize, Deserialize)]
struct Document<'a> {
    parent: Option<i64>,
    files: Vec<(Cow<'a, str>, Option<Cow<'a, Entry>>)>,
}

impl Entry {
    pub fn new(stamp: Stamp, xxh3: String, read_up_to: Option<u64>) -> Self {
        Self { size: stamp.size, modified: stamp.modified, xxh3, read_up_to }
    }

    pub fn stamp(&self) -> Stamp {
        Stamp { size: self.size, modified: self.modified }
    }

    pub fn is_finished(&self) -> bool {
        self.read_up_to.is_none()
    }
}

impl Manifest {
    /// Drops the uncommitted changes, and reads the documents that are new since the last load.
    pub fn load(&mut self, table: &Table) -> Result<()> {
        self.changes.clear();
        let newest = table.position(MANIFESTS.pointer)?;
        let (mut next, mut documents) = (newest, Vec::new());
        while let Some(number) = next.filter(|_| next != self.number) {
            let document: Document = table.read_numbered(MANIFESTS.folder, number)?;
            next = document.parent;
            documents.push(document);
        }
        if next.is_none() {
            *self = Self::default();
        }
        self.number = newest;
        self.chain_length += documents.len();
        let files = documents.into_iter().rev().flat_map(|document| document.files);
        self.apply(files.map(|(key, entry)| (key.into_owned(), entry.map(Cow::into_owned))));
        Ok(())
    }

    pub fn get(&self, key: &str) -> Option<&Entry> {
        self.changes.get(key).map_or_else(|| self.committed.get(key), Option::as_ref)
    }

    pub fn set(&mut self, key: String, entry: Option<Entry>) {
        self.changes.insert(key, entry);
    }

    pub fn entries(&self) -> impl Iterator<Item = (&String, &Entry)> {
        let unchanged = self.committed.iter().filter(|(key, _)| !self.changes.contains_key(*key));
        unchanged.chain(self.changes.iter().filter_map(|(key, entry)| Some((key, entry.as_ref()?))))
    }

    pub fn finished_count(&self) -> usize {
        self.entries().filter(|(_, entry)| entry.is_finished()).count()
    }

    pub fn prepare(&mut self, table: &Table) -> Result<Advance> {
        fn line<'a>(
            key: &'a str,
            entry: Option<&'a Entry>,
        ) -> (Cow<'a, str>, Option<Cow<'a, Entry>>) {
            (key.into(), entry.map(Cow::Borrowed))
        }
        let (document, chain_length) = if self.chain_length < MAX_CHAIN {
            let files = self.changes.iter().map(|(key, entry)| line(key, entry.as_ref())).collect();
            (Document { parent: self.number, files }, self.chain_length + 1)
        } else {
            (
                Document {
                    parent: None,
                    files: self.entries().map(|(key, entry)| line(key, Some(entry))).collect(),
                },
                1,
            )
        };
        let to = table.write_numbered(MANIFESTS.folder, self.number, &document)?;
        self.prepared = Some((to, chain_length));
        Ok(Advance { id: MANIFESTS.pointer.into(), from: self.number, to })
    }

    pub fn committed(&mut self) {
        if let Some((number, chain_length)) = self.prepared.take() {
            (self.number, self.chain_length) = (Some(number), chain_length);
            let changes = std::mem::take(&mut self.changes);
            self.apply(changes.into_iter());
        }
    }

    fn apply(&mut self, changes: impl Iterator<Item = (String, Option<Entry>)>) {
        for (key, entry) in changes {
            match entry {
                Some(entry) => self.committed.insert(key, entry),
                None => self.committed.remove(&key),
            };
        }
    }
}
