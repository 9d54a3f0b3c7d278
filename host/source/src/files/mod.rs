//! Files as a source: finds the new ones, and reads their records in order.

mod admit;
mod ahead;
mod clues;
mod content;
mod entry;
mod identity;
mod listing;
mod manifest;
mod mark_read;
mod not_data;
mod objects;
mod passed_over;
mod reader;
mod refusal;
mod replay;
mod rotation;
mod scan;
mod scout;
mod snapshot_order;
mod snapshots;

use std::collections::{BTreeSet, VecDeque};
use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime, UNIX_EPOCH};

use ahash::{AHashMap, AHashSet};
use alluvium_model::error::Result;
use alluvium_model::record::Chunk;
use alluvium_model::withheld::without_values;
use alluvium_model::work::{Stop, Workers};
use alluvium_table::{MANIFESTS, Table};
use arrow::datatypes::Field;
use identity::Identity;
use listing::{Found, Listing};
use manifest::Manifest;
use passed_over::{PassedOver, Why};
use reader::OpenFile;

use crate::assignment::Assignment;
use crate::error::SourceError;
use crate::interface::{Backlog, Needed, Next, Progress, Reading, Replay, Room, Source};
use crate::settings::SourceSettings;

/// How many of the waiting files `status` opens, to see whether they can be read.
const MAX_INSPECTED: usize = 100;

pub struct Files {
    dataset: String,
    settings: Arc<SourceSettings>,
    reading: Reading,
    shows_values: bool,
    stop: Stop,
    workers: Workers,
    listing: Listing,
    manifest: Manifest,
    /// `is_copy` and `strays` are described at [`Identity`].
    is_copy: bool,
    strays: Vec<String>,
    queue: VecDeque<Waiting>,
    open: Option<(OpenFile, Waiting)>,
    scanned: Instant,
    next_scan: Instant,
    passed_over: PassedOver,
    refusals: refusal::Refusals,
    /// Set if the files are whole snapshots.
    snapshots: Option<snapshots::Snapshots>,
    settling: AHashMap<String, scan::Settling>,
    /// A message for each record that was committed before it was whole.
    cut_records: BTreeSet<String>,
    /// The warnings logged since the last commit, so that a restarted batch does not repeat them.
    notes: AHashSet<String>,
    bytes_read: u64,
    bytes_queued: u64,
}

struct Waiting {
    file: Found,
    /// False for a log that `--follow` reads while it grows.
    is_settled: bool,
    /// Whether a run without `--follow` has already waited once for the file's last line.
    is_second_try: bool,
    snapshot: Option<Arc<snapshots::Snapshot>>,
    ahead: ahead::Ahead,
}

impl Waiting {
    fn new(file: Found, is_settled: bool) -> Self {
        Self { file, is_settled, is_second_try: false, snapshot: None, ahead: Default::default() }
    }
}

impl Files {
    pub fn new(assignment: &Assignment, reading: Reading) -> Result<Self> {
        Ok(Self {
            dataset: assignment.dataset.to_owned(),
            settings: Arc::new(assignment.settings.clone()),
            reading,
            shows_values: assignment.shows_values,
            stop: assignment.stop.clone(),
            workers: assignment.workers.clone(),
            listing: Listing::new(assignment)?,
            manifest: Manifest::default(),
            is_copy: false,
            strays: Vec::new(),
            queue: VecDeque::new(),
            open: None,
            scanned: Instant::now(),
            next_scan: Instant::now(),
            passed_over: PassedOver::new(reading == Reading::Follow),
            refusals: refusal::Refusals::default(),
            snapshots: assignment.takes_snapshots.then(|| snapshots::Snapshots::new(assignment)),
            settling: AHashMap::new(),
            cut_records: BTreeSet::new(),
            notes: AHashSet::new(),
            bytes_read: 0,
            bytes_queued: 0,
        })
    }

    /// A file's layout and types are judged by the columns that the dataset has.
    fn learn_columns(&mut self, table: &Table) -> Result<()> {
        let declared = self
            .settings
            .types
            .iter()
            .map(|(name, to)| Field::new(name, to.0.clone(), true).into());
        let read = table.schema_state()?.source.fields();
        let known = declared.chain(read.iter().cloned()).collect();
        Arc::make_mut(&mut self.settings).known = known;
        Ok(())
    }

    fn identity(&mut self) -> Identity<'_> {
        let Self { manifest, listing, settings, is_copy, strays, .. } = self;
        Identity { manifest, listing, settings, is_copy: *is_copy, strays }
    }

    /// Fails if the object store has had an error, and forgets which files were passed over, since
    /// that error may have been the cause.
    fn check_store(&mut self) -> Result<()> {
        let Some(fault) = self.listing.faults.take() else { return Ok(()) };
        self.passed_over = PassedOver::new(self.reading == Reading::Follow);
        Err(SourceError::StoreFailed { pattern: self.listing.pattern(), fault }.into())
    }

    fn give_up(&mut self, file: &Found, problem: &dyn std::fmt::Display) {
        if self.listing.faults.is_empty() {
            let message = passed_over::cannot_read(&self.listing.name(file), problem);
            self.passed_over.add(file, Why::Unreadable(message));
        }
    }

    fn warn(&mut self, file: &Found, note: &str) {
        let note = format!("{}: {note}", self.listing.name(file));
        if self.notes.insert(note.clone()) {
            tracing::warn!("{note}");
        }
    }

    fn mark_read_command(&self, name: &str) -> String {
        let is_plain = name.chars().all(|c| c.is_alphanumeric() || "/._-:=+@".contains(c));
        let word =
            if is_plain { name.to_owned() } else { format!("'{}'", name.replace('\'', r"'\''")) };
        format!("alluvium positions set {} --mark-read {word}", self.dataset)
    }

    /// How long a run without `--follow` must still wait before it trusts a last line that has no
    /// line ending. It has not watched the file, so it goes by the modification time.
    fn time_to_settle(&self, file: &Found) -> Duration {
        if self.reading != Reading::New || self.listing.is_in_store() {
            return Duration::ZERO;
        }
        let modified = UNIX_EPOCH + Duration::from_nanos(file.stamp.modified);
        let age = SystemTime::now().duration_since(modified).unwrap_or(self.scanned.elapsed());
        self.settings.settle.saturating_sub(age)
    }

    /// Small files with the same encoding share a chunk.
    fn read_chunk(&mut self, room: Room) -> Result<Option<Chunk>> {
        let mut chunk = None;
        while let Some((mut file, waiting)) = self.open.take().or_else(|| self.open_next()) {
            let fits = chunk
                .as_ref()
                .is_none_or(|chunk| !room.is_filled_by(chunk) && file.can_join(chunk));
            if !fits || self.read(&mut file, &waiting, &mut chunk, room) {
                self.open = Some((file, waiting));
            }
            if !fits {
                break;
            }
        }
        self.check_store().map(|()| chunk)
    }

    /// Adds the file's next records to `chunk`, and updates the manifest. Returns whether the file
    /// has more.
    fn read(
        &mut self,
        file: &mut OpenFile,
        waiting: &Waiting,
        chunk: &mut Option<Chunk>,
        room: Room,
    ) -> bool {
        let (found, was_cut) = (file.found.clone(), file.is_cut());
        let outcome = file.read(chunk, room);
        for note in file.take_notes() {
            self.warn(&found, &if self.shows_values { note } else { without_values(&note) });
        }
        if was_cut && !file.is_cut() {
            self.tell_of_cut_record(&found);
        }
        let is_finished = matches!(outcome, Ok(false)) && !file.is_held();
        match file.entry(is_finished) {
            Some(entry) => self.manifest.set(&found.key, Some(entry)),
            // An empty file gets no manifest entry, because its records may still be written.
            None if is_finished => self.passed_over.add(&found, Why::Empty),
            None => {}
        }
        let has_more = match outcome {
            Ok(false) if file.is_held() => self.await_last_line(file, waiting),
            Ok(has_more) => has_more,
            Err(error) => {
                self.refuse(file, &error);
                self.give_up(&found, &error);
                false
            }
        };
        self.bytes_read += if has_more { 0 } else { found.stamp.size };
        has_more
    }

    /// Waits for a last line that has no line ending. Returns true if the file has stopped growing,
    /// so that the line can be read now.
    fn await_last_line(&mut self, file: &mut OpenFile, waiting: &Waiting) -> bool {
        let found = file.found.clone();
        if self.reading == Reading::Follow {
            self.passed_over.add(&found, Why::Unsettled);
            return false;
        }
        self.stop.sleep(self.time_to_settle(&found));
        match self.listing.look_up(&found.key).ok().flatten() {
            _ if self.stop.is_requested() => {}
            Some(now) if now.stamp == found.stamp => return file.expect_growth(false),
            Some(now) if !waiting.is_second_try => {
                self.bytes_queued += now.stamp.size;
                self.queue.push_front(Waiting { is_second_try: true, ..Waiting::new(now, true) });
            }
            _ => self.warn(
                &found,
                "it is still being written, so its last line is left for the next run",
            ),
        }
        false
    }

    fn tell_of_cut_record(&mut self, file: &Found) {
        let message = format!(
            "{}: a record has grown since it was read, so it was committed cut short. All of it is now in the \
             rejects. Have the writer finish a file under another name, or raise `source.settle`",
            self.listing.name(file)
        );
        if self.cut_records.insert(message.clone()) && self.reading == Reading::Follow {
            tracing::error!("{message}");
        }
    }
}

impl Source for Files {
    fn resume(&mut self, table: &Table) -> Result<()> {
        let newest = table.position(MANIFESTS.pointer)?.filter(|_| self.reading != Reading::All);
        self.manifest.load(table, newest)?;
        self.learn_columns(table)?;
        self.passed_over.start_again();
        self.refusals.start_batch();
        self.snapshots.iter_mut().for_each(snapshots::Snapshots::start_batch);
        self.queue.clear();
        (self.open, self.bytes_read, self.bytes_queued) = (None, 0, 0);
        self.scan()
    }

    fn inspect(&mut self) -> Result<()> {
        let mut all = Vec::from(std::mem::take(&mut self.queue));
        all.sort_by_key(|waiting| self.manifest.get(&waiting.file.key).is_none());
        let mut readable = all.split_off(all.len().min(MAX_INSPECTED));
        self.queue = all.into();
        while let Some((mut file, waiting)) = self.open_next() {
            match file.read(&mut None, Room::LEAST) {
                Ok(_) => readable.push(waiting),
                Err(error) => self.give_up(&waiting.file, &error),
            }
        }
        (self.bytes_read, self.bytes_queued) =
            (0, readable.iter().map(|it| it.file.stamp.size).sum());
        self.queue = readable.into();
        self.check_store()
    }

    fn skip_to_recent(&mut self, _: usize) {
        self.queue
            .make_contiguous()
            .sort_by_key(|waiting| std::cmp::Reverse(waiting.file.stamp.modified));
    }

    fn next(&mut self, room: Room) -> Result<Next> {
        let is_drained = self.open.is_none() && self.queue.is_empty() && !self.is_mid_unit();
        if self.reading == Reading::Follow && is_drained && Instant::now() >= self.next_scan {
            self.scan()?;
        }
        if self.snapshots.is_some() {
            return self.next_of_snapshots(room);
        }
        Ok(match self.read_chunk(room)? {
            Some(chunk) => Next::Chunk(chunk),
            None if self.reading == Reading::Follow => Next::Idle,
            None => Next::End,
        })
    }

    fn look_interval(&self) -> Duration {
        if self.listing.is_in_store() { scan::STORE_SCAN_INTERVAL } else { scan::SCAN_INTERVAL }
    }

    fn is_mid_unit(&self) -> bool {
        self.snapshots.as_ref().is_some_and(|snapshots| snapshots.open.is_some())
    }

    fn snapshot(&self) -> Option<String> {
        self.snapshots.as_ref()?.read.clone()
    }

    fn replay(&mut self, table: &Table, needed: Needed) -> Result<Replay> {
        self.resume(table)?;
        Ok(Replay { lacking: self.lacking(needed)?, ..Replay::default() })
    }

    fn has_moved(&self) -> bool {
        self.manifest.has_changes()
    }

    fn foresee_commit(&mut self) {
        self.send_scout();
    }

    fn takes_back(&mut self) -> Result<bool> {
        self.read_through_open_file()?;
        Ok(self.refusals.spoil_the_batch())
    }

    fn prepare(&mut self, table: &Table) -> Result<Progress> {
        let advance = self.manifest.prepare(table, self.listing.home())?;
        Ok(Progress { advances: vec![advance], ..Progress::default() })
    }

    fn committed(&mut self) {
        self.manifest.committed();
        self.notes.clear();
        self.open.iter_mut().for_each(|(file, _)| file.is_fresh &= !file.has_yielded());
    }

    fn failures(&self) -> Vec<String> {
        self.passed_over.unread().into_iter().chain(self.cut_records.iter().cloned()).collect()
    }

    fn backlog(&self) -> Option<Backlog> {
        Some(Backlog::Files {
            files_read: self.manifest.finished_count(),
            files_waiting: self.queue.len() + self.settling_count(),
            bytes_waiting: self.bytes_queued.saturating_sub(self.bytes_read),
            files_changed: self.passed_over.changed_count(),
            unread: self.passed_over.unread(),
        })
    }

    fn extent(&self) -> Option<(u64, u64)> {
        let in_open_file = self.open.as_ref().map_or(0, |(file, _)| file.bytes_read());
        (self.reading != Reading::Follow)
            .then_some((self.bytes_read + in_open_file, self.bytes_queued))
    }
}
