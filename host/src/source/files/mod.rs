//! Files as a source: which are new, and their records in order.

mod identity;
mod listing;
mod manifest;
mod objects;
mod reader;

use std::collections::{BTreeMap, VecDeque};
use std::time::{Duration, Instant};

use ahash::{AHashMap, AHashSet};
use identity::Acquaintance;
use listing::{Found, Listing, Stamp};
use manifest::{Entry, Manifest};
use reader::OpenFile;

use super::{Backlog, Next, Progress, Reading, Room, Source};
use crate::config::{self, Dataset, OnChange};
use crate::error::Result;
use crate::record::Chunk;
use crate::store::Stores;
use crate::table::Table;

const SCAN_INTERVAL: Duration = Duration::from_millis(500);
/// Stores bill for each page of a listing.
const STORE_SCAN_INTERVAL: Duration = Duration::from_secs(5);
/// Scans of a large folder are spaced so that they take at most this share of the time.
const SCAN_SHARE: u32 = 10;

const HALF_READ_AND_CHANGED: &str = "its first part is in the table, and has changed since. Restore that part, or move \
                                     the rest to a new file, or set `source.on_change: reread` to append all of it";

pub struct Files {
    settings: config::Source,
    reading: Reading,
    listing: Listing,
    manifest: Manifest,
    /// Each with its entry if it is half read.
    queue: VecDeque<(Found, Option<Entry>)>,
    open: Option<OpenFile>,
    next_scan: Instant,
    /// Files that are left alone while they stay as they are: changed, empty or unreadable.
    passed_over: AHashMap<String, (Stamp, PassedOver)>,
    /// Files that may still be growing, and since when they have not.
    settling: AHashMap<String, (Stamp, Instant)>,
    /// By the name that the user knows.
    failures: BTreeMap<String, String>,
    /// Each is given once, though a file is read again when a batch starts again.
    notes: AHashSet<String>,
    bytes_read: u64,
    bytes_queued: u64,
}

#[derive(Clone, Copy, PartialEq)]
enum PassedOver {
    Changed,
    Empty,
    Unreadable,
}

impl Files {
    pub fn new(stores: &Stores, dataset: &Dataset, reading: Reading) -> Result<Self> {
        Ok(Self {
            settings: dataset.source.clone(),
            reading,
            listing: Listing::new(stores, dataset)?,
            manifest: Manifest::default(),
            queue: VecDeque::new(),
            open: None,
            next_scan: Instant::now(),
            passed_over: AHashMap::new(),
            settling: AHashMap::new(),
            failures: BTreeMap::new(),
            notes: AHashSet::new(),
            bytes_read: 0,
            bytes_queued: 0,
        })
    }

    fn scan(&mut self) -> Result<()> {
        let started = Instant::now();
        let (files, problems) = self.listing.scan()?;
        let is_in_store = self.listing.is_in_store();
        if is_in_store
            && files.is_empty()
            && self.reading != Reading::Follow
            && self.manifest.entries().next().is_none()
        {
            tracing::warn!("the source {} has no file. Is its path right?", self.listing.pattern());
        }
        problems.into_iter().for_each(|(name, problem)| self.fail(name, &problem));
        let mut was_settling = std::mem::take(&mut self.settling);
        let mut unknown = Vec::new();
        for file in files {
            let known = self.manifest.get(&file.key);
            let is_done =
                known.is_some_and(|entry| entry.is_finished() && entry.stamp() == file.stamp);
            let is_passed_over =
                self.passed_over.get(&file.key).is_some_and(|(stamp, _)| *stamp == file.stamp);
            if !is_done && !is_passed_over && self.has_settled(&file, &mut was_settling) {
                unknown.push(file);
            }
        }
        // An object that is moved gets a new time, so nothing tells it from a new one.
        if !is_in_store {
            identity::follow_moves(&unknown, &mut self.manifest, &self.listing);
        }
        for file in unknown {
            match identity::recognise(&file, &mut self.manifest, &self.listing) {
                Ok(acquaintance) => self.admit(file, acquaintance),
                Err(error) => self.give_up(&file, &error),
            }
        }
        self.queue.make_contiguous().sort_by(|(a, _), (b, _)| a.key.cmp(&b.key));
        let interval = if is_in_store { STORE_SCAN_INTERVAL } else { SCAN_INTERVAL };
        self.next_scan = Instant::now() + interval.max(started.elapsed() * SCAN_SHARE);
        self.check_store()
    }

    /// What was made of a file while its store failed counts for nothing.
    fn check_store(&mut self) -> Result<()> {
        let Some(fault) = self.listing.faults.take() else { return Ok(()) };
        self.passed_over.clear();
        Err(crate::error::Error::Passing(format!("{}: {fault}", self.listing.pattern())))
    }

    fn has_settled(
        &mut self,
        file: &Found,
        was_settling: &mut AHashMap<String, (Stamp, Instant)>,
    ) -> bool {
        // An object appears whole.
        if self.reading != Reading::Follow || self.listing.is_in_store() {
            return true;
        }
        // Timed by our own watch: the file's time may come from another clock, or be preserved.
        let since = match was_settling.remove(&file.key) {
            Some((stamp, since)) if stamp == file.stamp => since,
            _ => Instant::now(),
        };
        self.settling.insert(file.key.clone(), (file.stamp, since));
        since.elapsed() >= self.settings.settle
    }

    fn admit(&mut self, file: Found, acquaintance: Acquaintance) {
        let start = match acquaintance {
            Acquaintance::Finished => return,
            Acquaintance::New => None,
            Acquaintance::HalfRead(entry) => Some(entry),
            Acquaintance::Changed if self.settings.on_change == OnChange::Reread => {
                tracing::warn!(
                    "{} has changed since it was read, and is read again from its start",
                    self.listing.name(&file)
                );
                None
            }
            Acquaintance::Changed => {
                tracing::warn!(
                    "{} has changed since it was read, and is not read again. Put new records in a new file, or set \
                     `source.on_change: reread` to append all of it again",
                    self.listing.name(&file)
                );
                self.passed_over.insert(file.key, (file.stamp, PassedOver::Changed));
                return;
            }
        };
        self.bytes_queued += file.stamp.size;
        self.queue.push_back((file, start));
    }

    fn give_up(&mut self, file: &Found, problem: &dyn std::fmt::Display) {
        self.passed_over.insert(file.key.clone(), (file.stamp, PassedOver::Unreadable));
        if self.listing.faults.is_empty() {
            self.fail(self.listing.name(file), problem);
        }
    }

    fn fail(&mut self, name: String, problem: &dyn std::fmt::Display) {
        let message = format!("cannot read {name}: {problem}");
        if self.failures.insert(name, message.clone()).as_ref() != Some(&message)
            && self.reading == Reading::Follow
        {
            tracing::error!("{message}");
        }
    }

    fn open_next(&mut self) -> Option<OpenFile> {
        while self.listing.faults.is_empty()
            && let Some((file, start)) = self.queue.pop_front()
        {
            let name = self.listing.name(&file);
            self.failures.remove(&name);
            let open =
                |earlier| OpenFile::open(file.clone(), &self.listing, earlier, &self.settings);
            let opened = match open(start.as_ref()) {
                Ok(None) if self.settings.on_change == OnChange::Reread => open(None),
                opened => opened,
            };
            match opened {
                Ok(Some(open)) => return Some(open),
                Ok(None) => self.give_up(&file, &HALF_READ_AND_CHANGED),
                Err(error) => self.give_up(&file, &error),
            }
            self.bytes_read += file.stamp.size;
        }
        None
    }

    /// Adds the file's next records to `chunk`, and notes how far it is read. True if it has more.
    fn read(&mut self, file: &mut OpenFile, chunk: &mut Option<Chunk>, room: Room) -> bool {
        let outcome = file.read(chunk, room);
        for note in file.take_notes() {
            let note = format!("{}: {note}", self.listing.name(&file.found));
            if self.notes.insert(note.clone()) {
                tracing::warn!("{note}");
            }
        }
        let is_finished = matches!(outcome, Ok(false));
        match file.position() {
            // It is not recorded, as its records may be on their way.
            0 if is_finished => {
                _ = self
                    .passed_over
                    .insert(file.found.key.clone(), (file.found.stamp, PassedOver::Empty))
            }
            0 => {}
            _ => self.manifest.set(file.found.key.clone(), Some(file.entry(is_finished))),
        }
        let has_more = outcome.unwrap_or_else(|error| {
            self.give_up(&file.found, &error);
            false
        });
        self.bytes_read += if has_more { 0 } else { file.found.stamp.size };
        has_more
    }
}

impl Source for Files {
    fn resume(&mut self, table: &Table) -> Result<()> {
        if self.reading != Reading::All {
            self.manifest.load(table)?;
        }
        // An unreadable file may have given some records before it failed, and a rewind may have
        // taken back those of a changed one.
        self.passed_over.retain(|key, (_, why)| match why {
            PassedOver::Changed => self.manifest.get(key).is_some_and(Entry::is_finished),
            PassedOver::Empty => true,
            PassedOver::Unreadable => false,
        });
        self.queue.clear();
        (self.open, self.bytes_read, self.bytes_queued) = (None, 0, 0);
        self.scan()
    }

    fn skip_to_recent(&mut self, _: usize) {
        self.queue
            .make_contiguous()
            .sort_by_key(|(file, _)| std::cmp::Reverse(file.stamp.modified));
    }

    fn next(&mut self, room: Room) -> Result<Next> {
        let is_drained = self.open.is_none() && self.queue.is_empty();
        if self.reading == Reading::Follow && is_drained && Instant::now() >= self.next_scan {
            self.scan()?;
        }
        // Small files of one form share a chunk.
        let mut chunk = None;
        while let Some(mut file) = self.open.take().or_else(|| self.open_next()) {
            let fits = chunk
                .as_ref()
                .is_none_or(|chunk| !room.is_filled_by(chunk) && file.can_join(chunk));
            if !fits || self.read(&mut file, &mut chunk, room) {
                self.open = Some(file);
                break;
            }
        }
        self.check_store()?;
        Ok(match chunk {
            Some(chunk) => Next::Chunk(chunk),
            None if self.reading == Reading::Follow => Next::Idle,
            None => Next::End,
        })
    }

    fn prepare(&mut self, table: &Table) -> Result<Progress> {
        Ok(Progress { advances: vec![self.manifest.prepare(table)?], ..Progress::default() })
    }

    fn committed(&mut self) {
        self.manifest.committed();
        self.notes.clear();
    }

    fn failures(&self) -> Vec<String> {
        self.failures.values().cloned().collect()
    }

    fn backlog(&self) -> Option<Backlog> {
        Some(Backlog::Files {
            files_read: self.manifest.finished_count(),
            files_waiting: self.queue.len() + self.settling.len(),
            bytes_waiting: self.bytes_queued.saturating_sub(self.bytes_read),
            files_changed: self
                .passed_over
                .values()
                .filter(|(_, why)| *why == PassedOver::Changed)
                .count(),
        })
    }

    fn extent(&self) -> Option<(u64, u64)> {
        let in_open_file = self.open.as_ref().map_or(0, OpenFile::bytes_read);
        (self.reading != Reading::Follow)
            .then_some((self.bytes_read + in_open_file, self.bytes_queued))
    }
}
