//! Reads files as whole snapshots, each of which gets a commit to itself. A snapshot is a file, or a
//! folder that has `_SUCCESS`.
//!
//! A part of a snapshot must never pass for the whole. So one that has changed is read again from
//! its start, and one that cannot be read keeps the later ones waiting.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use ahash::{AHashMap, AHashSet};
use alluvium_model::error::Result;

use super::entry::Entry;
use super::identity::Recognition;
use super::listing::Found;
use super::manifest::last_path;
use super::passed_over::Why;
use super::{Files, Waiting};
use crate::assignment::Assignment;
use crate::interface::{Next, Reading, Room};

const MARKER: &str = "_SUCCESS";
/// How Spark and Hadoop name the files of one result.
const PART: &str = "part-";

pub struct Snapshot {
    pub name: String,
    pub files: Vec<Found>,
    /// The folder's marker, if the snapshot is a folder.
    pub marker: Option<PathBuf>,
}

#[derive(Default)]
pub struct Snapshots {
    pub open: Option<Arc<Snapshot>>,
    has_records: bool,
    pub are_of_partitions: bool,
    /// The name of the snapshot that has been read to its end, and is not committed yet.
    pub read: Option<String>,
    /// The snapshots that changed while they were read, which a single run does not try again.
    growing: AHashSet<String>,
    told: AHashSet<String>,
}

/// Finds the nearest folder with a marker, and asks about each folder once.
struct Markers<'a> {
    files: &'a Files,
    known: AHashMap<PathBuf, bool>,
}

impl Snapshots {
    pub fn new(assignment: &Assignment) -> Self {
        Self { are_of_partitions: assignment.replaces_partitions, ..Self::default() }
    }

    pub fn start_batch(&mut self) {
        (self.open, self.read) = (None, None);
    }
}

impl Markers<'_> {
    fn folder_of(&mut self, file: &Path) -> Result<Option<PathBuf>> {
        let listing = &self.files.listing;
        for folder in file.ancestors().skip(1).take_while(|it| it.starts_with(&listing.root)) {
            if !self.known.contains_key(folder) {
                let marker = listing.stores.head(&folder.join(MARKER))?;
                self.known.insert(folder.to_owned(), marker.is_some());
            }
            if self.known[folder] {
                return Ok(Some(folder.to_owned()));
            }
        }
        Ok(None)
    }

    /// Whether a file without a marker looks like a part of a folder that is still being written.
    fn is_part(&mut self, file: &Found, all: &[Found]) -> Result<bool> {
        let root = self.files.listing.root.as_path();
        if file.path == root {
            return Ok(false);
        } else if file.path.file_name().is_some_and(|it| it.to_string_lossy().starts_with(PART)) {
            return Ok(true);
        }
        let before =
            all.iter().filter(|it| it.path.parent() != file.path.parent() && it.key < file.key);
        match before.max_by_key(|it| &it.key).filter(|_| file.path.parent() != Some(root)) {
            Some(before) => Ok(self.folder_of(&before.path)?.is_some()),
            None => Ok(false),
        }
    }
}

impl Files {
    /// Queues the files of the snapshots that are due, in the order of their paths.
    pub(super) fn enqueue_snapshots(&mut self, all: &[Found]) -> Result<()> {
        let (due, unmarked) = self.due_snapshots(all)?;
        for folder in unmarked {
            let folder = self.listing.name_of(&folder);
            self.tell_once(format!("{folder} has no {MARKER} yet, so its files wait"));
        }
        let single: Vec<_> = due.iter().filter(|it| it.marker.is_none()).collect();
        if let ([first, second, ..], true) = (&single[..], self.manifest.is_empty()) {
            self.tell_once(format!(
                "each file is a whole snapshot, so {} takes the place of {}. If they are parts of one, \
                 put an empty file {MARKER} beside them",
                second.name, first.name
            ));
        }
        for snapshot in due.into_iter().map(Arc::new) {
            if let Some(problem) = self.why_outdated(&snapshot) {
                snapshot.files.iter().for_each(|file| self.give_up(file, &problem));
                continue;
            } else if !self.is_ready(&snapshot) {
                break;
            }
            for file in &snapshot.files {
                self.bytes_queued += file.stamp.size;
                let (file, snapshot) = (file.clone(), Some(snapshot.clone()));
                self.queue.push_back(Waiting { snapshot, ..Waiting::new(file, true) });
            }
        }
        Ok(())
    }

    /// Also returns the folders that wait for their marker.
    fn due_snapshots(&self, all: &[Found]) -> Result<(Vec<Snapshot>, Vec<PathBuf>)> {
        let mut markers = Markers { files: self, known: AHashMap::new() };
        let (mut due, mut unmarked) = (BTreeMap::new(), Vec::new());
        for file in all.iter().filter(|file| !self.is_done(file)) {
            let folder = markers.folder_of(&file.path)?;
            let path = folder.clone().unwrap_or(file.path.clone());
            if due.contains_key(&path) {
                continue;
            } else if folder.is_none() && markers.is_part(file, all)? {
                unmarked.extend(file.path.parent().map(Path::to_owned));
                continue;
            }
            let mut files = Vec::new();
            for other in all.iter().filter(|other| other.path.starts_with(&path)) {
                files.extend((markers.folder_of(&other.path)? == folder).then(|| other.clone()));
            }
            files.sort_by(|a, b| a.key.cmp(&b.key));
            let name = Some(self.listing.name_of(&path)).filter(|name| !name.is_empty());
            let marker = folder.map(|folder| folder.join(MARKER));
            due.insert(path, Snapshot { name: name.unwrap_or(".".into()), files, marker });
        }
        Ok((due.into_values().collect(), unmarked))
    }

    fn is_ready(&mut self, snapshot: &Snapshot) -> bool {
        let is_growing =
            self.snapshots.as_ref().is_some_and(|it| it.growing.contains(&snapshot.name));
        for file in &snapshot.files {
            let problem = self.refusals.of(file).map(str::to_owned);
            if let Some(problem) =
                problem.or(is_growing.then(|| "it is still being written".into()))
            {
                self.give_up(file, &format!("{problem}. Later snapshots wait for this one"));
                return false;
            }
        }
        snapshot.files.iter().all(|file| self.is_settled(file))
    }

    /// Reads on in the open snapshot, or starts the next. A snapshot ends with a `Restart`.
    pub(super) fn next_of_snapshots(&mut self, room: Room) -> Result<Next> {
        let open = self.snapshots.as_ref().and_then(|it| it.open.clone());
        let Some(snapshot) = open.or_else(|| self.start_snapshot()) else {
            return Ok(if self.reading == Reading::Follow { Next::Idle } else { Next::End });
        };
        let chunk = self.read_chunk(room)?;
        let is_whole = chunk.is_none() && self.check_whole(&snapshot)?;
        let state = self.snapshots.get_or_insert_default();
        if let Some(chunk) = chunk {
            state.has_records = true;
            return Ok(Next::Chunk(chunk));
        }
        state.open = None;
        state.read = (is_whole && state.has_records).then(|| snapshot.name.clone());
        if !is_whole {
            self.queue.clear();
            self.refusals.spoil();
            return Ok(Next::Restart);
        } else if !state.has_records {
            self.tell_once(format!(
                "{} has no records, and is not taken for a snapshot",
                snapshot.name
            ));
        }
        for file in &snapshot.files {
            if !self.is_done(file) {
                self.manifest.set(&file.key, Some(Entry::new(file, String::new(), None, None)));
            }
        }
        Ok(Next::Restart)
    }

    /// While a snapshot is open, only its own files are.
    pub(super) fn may_open(&self, next: &Waiting) -> bool {
        let open = self.snapshots.as_ref().and_then(|snapshots| snapshots.open.as_ref());
        open.zip(next.snapshot.as_ref()).is_none_or(|(open, own)| Arc::ptr_eq(open, own))
    }

    fn start_snapshot(&mut self) -> Option<Arc<Snapshot>> {
        let snapshot = self.queue.front()?.snapshot.clone()?;
        let waits = snapshot.files.iter().map(|file| self.time_to_settle(file));
        self.stop.sleep(waits.max().filter(|_| snapshot.marker.is_none()).unwrap_or_default());
        let later = self.applied_after(&snapshot).next().map(|key| self.listing.name_of_key(key));
        if let Some(later) = later {
            let name = &snapshot.name;
            self.tell_once(format!(
                "{name} is applied after {later}, though its name sorts before that"
            ));
        }
        let state = self.snapshots.as_mut()?;
        (state.open, state.has_records) = (Some(snapshot.clone()), false);
        Some(snapshot)
    }

    /// Whether all files were read to their ends, and are still as they were listed.
    fn check_whole(&mut self, snapshot: &Snapshot) -> Result<bool> {
        let mut has_changed = match &snapshot.marker {
            Some(marker) => self.listing.stores.head(marker)?.is_none(),
            None => false,
        };
        for file in &snapshot.files {
            let is_same = |now: Found| now.stamp == file.stamp;
            // An object is read in the version that was listed.
            has_changed |= !self.listing.is_in_store()
                && !self.listing.look_up(&file.key)?.is_some_and(is_same);
            match self.passed_over.why(file) {
                Some(Why::Unreadable(message)) if !has_changed => {
                    let start = super::passed_over::cannot_read(&self.listing.name(file), &"");
                    self.refusals.add(file, message.trim_start_matches(&start).to_owned());
                    return Ok(false);
                }
                Some(Why::Empty) => {}
                _ => has_changed |= !self.is_done(file),
            }
        }
        if has_changed && self.reading != Reading::Follow {
            self.snapshots.get_or_insert_default().growing.insert(snapshot.name.clone());
        }
        Ok(!has_changed)
    }

    /// Whether the file is one that was read, under another name or with another time. The content
    /// alone does not show that, because a table may well come back to an earlier state.
    pub(super) fn is_same_snapshot(&self, file: &Found, found: &Recognition) -> bool {
        let name = |key: &str| last_path(key).rsplit('/').next().unwrap_or_default().to_owned();
        let is_whole = found.known.as_ref().is_some_and(|known| known.entry.is_finished());
        let Some((old, is_presumed)) = &found.left else {
            return is_whole
                && self.manifest.get(&file.key).is_none_or(|it| it.size == file.stamp.size);
        };
        let has_inode =
            file.inode.is_some() && self.manifest.get(old).is_some_and(|it| it.inode == file.inode);
        let namesakes = self.manifest.entries().filter(|(key, _)| name(key) == name(old));
        let has_name = name(&file.key).starts_with(&name(old)) && namesakes.count() == 1;
        is_whole && (*is_presumed || has_inode || has_name)
    }

    fn tell_once(&mut self, warning: String) {
        if self.snapshots.get_or_insert_default().told.insert(warning.clone()) {
            tracing::warn!("{warning}");
        }
    }
}
