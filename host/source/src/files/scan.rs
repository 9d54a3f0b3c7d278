//! One scan of the source: which files have moved, which are to be read, and in which order.

use std::time::{Duration, Instant};

use ahash::{AHashMap, AHashSet};
use alluvium_model::error::Result;

use super::content::Content;
use super::identity::Recognition;
use super::listing::{Found, Stamp};
use super::manifest::{is_displaced, last_path};
use super::passed_over::Why;
use super::rotation::{self, Age};
use super::{Files, Waiting};
use crate::interface::Reading;

pub const SCAN_INTERVAL: Duration = Duration::from_millis(500);
/// Longer than the local interval, because object stores bill for each page of a listing.
pub const STORE_SCAN_INTERVAL: Duration = Duration::from_secs(5);
/// The pause after a scan is at least this many times the scan's duration, so that scanning a large
/// folder takes a bounded share of the time.
pub const SCAN_SHARE: u32 = 10;
/// A new file that keeps growing for this many times `source.settle` is treated as a log.
const SETTLES_OF_A_LOG: u32 = 5;

/// A file that may still be growing. It is timed with this process's clock, because its
/// modification time may come from another clock, or have been preserved by a copy.
#[derive(Clone, Copy)]
pub struct Settling {
    stamp: Stamp,
    unchanged_since: Instant,
    seen_since: Instant,
}

impl Files {
    pub(super) fn scan(&mut self) -> Result<()> {
        self.scanned = Instant::now();
        let (files, problems) = self.listing.scan()?;
        let is_in_store = self.listing.is_in_store();
        if is_in_store
            && files.is_empty()
            && self.reading != Reading::Follow
            && self.manifest.is_empty()
        {
            tracing::warn!("the source {} has no file. Is its path right?", self.listing.pattern());
        }
        self.is_copy = self.manifest.is_from_another(self.listing.home());
        let listed: AHashSet<&str> = files.iter().map(|file| file.key.as_str()).collect();
        let rotated = self.rotations_left_out(&files, &listed);
        let all = || files.iter().chain(&rotated);
        self.passed_over.keep_only(all().map(|file| (file.key.as_str(), file.stamp)));
        let open: Vec<&Found> = all().filter(|file| !self.is_done(file)).collect();
        self.watch(&open);
        self.follow_moves(&open);
        if self.is_copy {
            all().for_each(|file| self.note_inode(file));
        }
        let oldest_known = self.oldest_known(&rotated);
        let is_wanted = |file: &&Found| {
            let is_missed = |(log, age)| oldest_known.get(log).is_some_and(|known| *known < age);
            listed.contains(file.key.as_str())
                || self.manifest.get(&file.key).is_some()
                || rotation::split(&file.key).is_some_and(is_missed)
        };
        let (wanted, unwanted): (Vec<_>, Vec<_>) = open.into_iter().partition(is_wanted);
        unwanted.iter().for_each(|file| self.passed_over.add(file, Why::LeftOut));
        match self.snapshots {
            Some(_) => self.enqueue_snapshots(&files)?,
            None => self.enqueue(wanted),
        }
        let gone = self.half_read_and_gone(&listed)?;
        self.passed_over.set_problems(problems.into_iter().chain(gone).collect());
        let interval = if is_in_store { STORE_SCAN_INTERVAL } else { SCAN_INTERVAL };
        self.next_scan = Instant::now() + interval.max(self.scanned.elapsed() * SCAN_SHARE);
        self.check_store()
    }

    /// Gives the file the entry that it matched. This is committed even if no record is read.
    pub(super) fn adopt(&mut self, file: &Found, found: &Recognition) {
        let Some(known) = &found.known else { return };
        if let Some((old, is_presumed)) = &found.left {
            self.manifest.set(old, None);
            if *is_presumed {
                let old = self.listing.name_of_key(last_path(old));
                self.warn(file, &format!(
                    "it has the content of {old}, which is gone, in a copy of the project. It is taken for that file"
                ));
            }
        }
        if found.is_replacement {
            self.manifest.displace(&file.key, |entry| entry);
        }
        // A file that has only grown keeps its old entry until a new record is read from it.
        if known.entry.is_finished() || self.manifest.get(&file.key).is_none() {
            self.manifest.set(&file.key, Some(known.entry.clone()));
        }
    }

    /// Whether the file has kept growing for so long that it is pointless to wait for it to settle.
    pub(super) fn has_outlasted_settling(&self, file: &Found) -> bool {
        let patience = self.settings.settle.saturating_mul(SETTLES_OF_A_LOG);
        self.settling.get(&file.key).is_some_and(|it| it.seen_since.elapsed() >= patience)
    }

    pub(super) fn is_settled(&self, file: &Found) -> bool {
        let settling = self.settling.get(&file.key);
        settling.is_none_or(|it| it.unchanged_since.elapsed() >= self.settings.settle)
    }

    pub(super) fn is_done(&self, file: &Found) -> bool {
        let entry = self.manifest.get(&file.key);
        entry.is_some_and(|entry| entry.is_finished() && entry.stamp() == file.stamp)
    }

    /// Finds rotated files that the pattern does not match, as they may hold a log's last lines.
    fn rotations_left_out(&self, files: &[Found], listed: &AHashSet<&str>) -> Vec<Found> {
        if !self.listing.may_leave_files_out()
            || self.manifest.is_empty()
            || self.snapshots.is_some()
        {
            return Vec::new();
        }
        // Unchanged logs count too, because a writer may keep appending to a rotated file.
        let mut found = rotation::left_out(&self.listing, files, listed);
        for (key, _) in self.manifest.entries().filter(|(_, entry)| !entry.is_finished()) {
            let is_new = !listed.contains(key.as_str()) && found.iter().all(|it| it.key != *key);
            if is_new && rotation::split(key).is_some() {
                found.extend(self.listing.look_up(key).ok().flatten());
            }
        }
        found
    }

    /// For each log, the age of its oldest rotated file that was read. A newer one that is unread
    /// was missed and must be read, while an older one predates the first read of the log.
    fn oldest_known<'a>(&self, rotated: &'a [Found]) -> AHashMap<&'a str, Age> {
        let known = rotated.iter().filter(|file| self.manifest.get(&file.key).is_some());
        let mut all: Vec<_> = known.filter_map(|file| rotation::split(&file.key)).collect();
        all.sort();
        all.into_iter().rev().collect()
    }

    fn watch(&mut self, open: &[&Found]) {
        let (earlier, now) = (std::mem::take(&mut self.settling), Instant::now());
        // An object appears atomically, so it needs no time to settle.
        if self.reading != Reading::Follow || self.listing.is_in_store() {
            return;
        }
        for file in open {
            let earlier = earlier.get(&file.key);
            let same = earlier.filter(|earlier| earlier.stamp == file.stamp);
            let settling = Settling {
                stamp: file.stamp,
                unchanged_since: same.map_or(now, |same| same.unchanged_since),
                seen_since: earlier.map_or(now, |earlier| earlier.seen_since),
            };
            self.settling.insert(file.key.clone(), settling);
        }
    }

    /// Records all moves before any file is judged, because a rotation frees a path for a new file.
    fn follow_moves(&mut self, open: &[&Found]) {
        if self.manifest.is_empty() {
            return;
        }
        let entry_of = |file: &Found| self.manifest.get(&file.key);
        let has_changed = |file: &&Found| entry_of(file).is_some_and(|it| it.stamp() != file.stamp);
        // If no object has changed, each is identified when it is read, which saves a second fetch.
        if self.listing.is_in_store() && self.snapshots.is_none() && !open.iter().any(has_changed) {
            return;
        }
        let is_unmarked = |file: &&&Found| entry_of(file).is_some_and(|entry| entry.text.is_none());
        let unmarked: AHashSet<&String> =
            open.iter().filter(is_unmarked).map(|it| &it.key).collect();
        let mut open = open.to_vec();
        open.retain(|file| self.passed_over.why(file).is_none() && !self.only_grew(file));
        open.sort_by_cached_key(|file| {
            (!self.identity().has_moved_here(file), !unmarked.contains(&file.key))
        });
        self.strays.clear();
        for file in open {
            // A file that cannot be read now is reported when its turn comes.
            let Ok(mut content) = Content::open(file, &self.listing, &self.settings) else {
                continue;
            };
            let Ok(found) = self.identity().recognise(&mut content, false) else { continue };
            if self.snapshots.is_some() && !self.is_same_snapshot(&content.file, &found) {
                continue;
            }
            self.adopt(&content.file, &found);
            if found.known.is_none() && unmarked.contains(&file.key) {
                self.strays.push(file.key.clone());
            }
        }
    }

    /// Whether the file looks like a followed log that has grown. Opening it later verifies that.
    fn only_grew(&self, file: &Found) -> bool {
        let entry = self
            .manifest
            .get(&file.key)
            .filter(|_| self.reading == Reading::Follow && self.snapshots.is_none());
        entry.is_some_and(|entry| {
            entry.text.is_some() && entry.inode == file.inode && entry.size <= file.stamp.size
        })
    }

    /// Updates the entry's inode, because a copy gets new inodes even if it preserves the times.
    fn note_inode(&mut self, file: &Found) {
        let entry = self.manifest.get(&file.key).filter(|entry| entry.stamp() == file.stamp);
        if let Some(entry) = entry.map(|entry| entry.in_file(file)) {
            self.manifest.set(&file.key, Some(entry));
        }
    }

    /// Queues the files that are due in path order, with a log's rotations before it, oldest first.
    fn enqueue(&mut self, mut files: Vec<&Found>) {
        let keys: AHashSet<&str> = files.iter().map(|file| file.key.as_str()).collect();
        let is_log =
            |(log, _): &(&str, Age)| keys.contains(log) || self.manifest.get(log).is_some();
        files.sort_by_cached_key(|file| {
            rotation::split(&file.key).filter(is_log).unwrap_or((&file.key, Age::Current))
        });
        for file in files {
            let (is_settled, entry) = (self.is_settled(file), self.manifest.get(&file.key));
            let is_log = entry.is_some() || self.has_outlasted_settling(file);
            let is_due = match self.passed_over.why(file) {
                _ if self.is_done(file) => false,
                None | Some(Why::LeftOut) => is_settled || is_log,
                Some(Why::Unsettled) => is_settled,
                // The entry is gone if the path's old content has been found under another name.
                Some(Why::Changed(_)) => entry.is_none(),
                Some(Why::Empty | Why::Unreadable(_)) => false,
            };
            if is_due {
                self.bytes_queued += file.stamp.size;
                self.queue.push_back(Waiting::new(file.clone(), is_settled));
            }
        }
    }

    /// The name and a message for each partly read file that has disappeared. Entries that early
    /// releases wrote are ignored, because their files were removed under other rules.
    fn half_read_and_gone(&mut self, listed: &AHashSet<&str>) -> Result<Vec<(String, String)>> {
        let mut gone = Vec::new();
        for (key, entry) in self.manifest.entries().filter(|(_, entry)| !entry.is_finished()) {
            let is_early =
                entry.inode.is_none() && entry.text.is_none() && !self.listing.is_in_store();
            if !is_early
                && !listed.contains(key.as_str())
                && (is_displaced(key) || self.listing.look_up(key)?.is_none())
            {
                gone.push(key.clone());
            }
        }
        let mut problems = Vec::new();
        for key in gone {
            // It was one of several names of a file, such as a link.
            if self.identity().lives_on(&key) {
                self.manifest.set(&key, None);
                continue;
            }
            let name = self.listing.name_of_key(last_path(&key));
            let problem = format!(
                "it is gone, and only its first part was read. Put it back, or give up the rest with `{}`",
                self.mark_read_command(&name)
            );
            problems.push((name, problem));
        }
        Ok(problems)
    }

    /// Counts the files that must settle before they, or their last line, can be read.
    pub(super) fn settling_count(&self) -> usize {
        let queued: AHashSet<&str> = self.queue.iter().map(|it| it.file.key.as_str()).collect();
        let waits = |(key, settling): &(&String, &Settling)| {
            let is_done = self
                .manifest
                .get(key)
                .is_some_and(|it| it.is_finished() && it.stamp() == settling.stamp);
            !is_done && !queued.contains(key.as_str()) && !self.passed_over.is_for_good(key)
        };
        self.settling.iter().filter(waits).count()
    }
}
