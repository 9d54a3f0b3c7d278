//! Opens the next file, and decides from where it is read, if at all.

use std::time::Instant;

use alluvium_model::error::Result;

use super::content::{Content, Overlap};
use super::entry::Entry;
use super::identity::Recognition;
use super::listing::Found;
use super::manifest::last_path;
use super::passed_over::Why;
use super::reader::OpenFile;
use super::scan::SCAN_SHARE;
use super::{Files, Waiting, not_data};
use crate::interface::Reading;
use crate::settings::{OnChange, OnDuplicate};

enum Verdict {
    /// Read the file from its start, or after the part that was read before.
    Read(Option<Overlap>),
    AlreadyRead,
    PassOver(Why),
}

impl Files {
    pub(super) fn open_next(&mut self) -> Option<(OpenFile, Waiting)> {
        while self.listing.faults.is_empty()
            && self.queue.front().is_some_and(|next| self.may_open(next))
            && let Some(mut waiting) = self.queue.pop_front()
        {
            self.open_ahead();
            match self.admit(&mut waiting) {
                Ok(Some(open)) => return Some((open, waiting)),
                Ok(None) => {}
                // The file is still being written, so leave it to a later scan.
                Err(_) if !waiting.is_settled => {
                    self.passed_over.add(&waiting.file, Why::Unsettled)
                }
                Err(error)
                    if error.io_kind() == Some(std::io::ErrorKind::NotFound)
                        && self.reading == Reading::Follow => {}
                Err(error) => self.give_up(&waiting.file, &error),
            }
            self.bytes_read += waiting.file.stamp.size;
        }
        None
    }

    /// Opens the file and identifies it again, as the path may lead to another file since the scan.
    fn admit(&mut self, waiting: &mut Waiting) -> Result<Option<OpenFile>> {
        let (started, follows) = (Instant::now(), self.reading == Reading::Follow);
        let open = || Content::open(&waiting.file, &self.listing, &self.settings);
        let mut content = waiting.ahead.take().map_or_else(open, Ok)?;
        waiting.is_settled &= !follows || content.file.stamp == waiting.file.stamp;
        let file = content.file.clone();
        let earlier = match self.judge(&mut content, waiting.is_settled)? {
            Verdict::Read(earlier) => earlier,
            Verdict::AlreadyRead => {
                self.passed_over.remove(&file);
                return Ok(None);
            }
            Verdict::PassOver(why) => {
                self.passed_over.add(&file, why);
                return Ok(None);
            }
        };
        if let Some(problem) = self.refusals.of(&file).map(str::to_owned) {
            self.give_up(&file, &problem);
            return Ok(None);
        }
        if earlier.is_none()
            && let Some(note) = not_data::why(&content, &self.listing)?
        {
            self.warn(&file, &note);
            self.passed_over.add(&file, Why::Empty);
            return Ok(None);
        }
        let mut open =
            OpenFile::new(content, self.listing.name(&file), earlier.as_ref(), &self.settings)?;
        if earlier.is_some() {
            // Seeking to the old end of a large log is slow, so it counts towards scanning time.
            self.next_scan += started.elapsed() * SCAN_SHARE;
        }
        self.passed_over.remove(&file);
        let is_young = waiting.snapshot.is_none() && !self.time_to_settle(&file).is_zero();
        let may_grow = !waiting.is_settled || is_young;
        if !open.expect_growth(may_grow) && !waiting.is_settled {
            self.passed_over.add(&file, Why::Unsettled);
            return Ok(None);
        }
        Ok(Some(open))
    }

    fn judge(&mut self, content: &mut Content, is_settled: bool) -> Result<Verdict> {
        let file = content.file.clone();
        if self.reading == Reading::All || self.manifest.is_empty() || self.snapshots.is_some() {
            return Ok(Verdict::Read(None));
        }
        let mut found = self.identity().recognise(content, true)?;
        let duplicate = found.duplicate.take();
        if duplicate.is_some() && !is_settled {
            return Ok(Verdict::PassOver(Why::Unsettled));
        }
        if let Some((_, overlap)) = &duplicate
            && self.settings.on_duplicate == OnDuplicate::Skip
        {
            found.known = Some(overlap.clone());
        }
        self.adopt(&file, &found);
        if let Some(verdict) = self.judge_replacement(content, &found, is_settled) {
            return Ok(verdict);
        }
        if let Some((original, overlap)) = duplicate {
            self.tell_of_duplicate(&file, &original, &overlap);
        }
        Ok(match found.known {
            Some(known) if known.entry.is_finished() => Verdict::AlreadyRead,
            known => Verdict::Read(known),
        })
    }

    /// Decides about a file that has new content at a path that was read before. Returns `None` if
    /// there is no such conflict, or if the file is to be read as a new one.
    fn judge_replacement(
        &mut self,
        content: &mut Content,
        found: &Recognition,
        is_settled: bool,
    ) -> Option<Verdict> {
        let file = content.file.clone();
        let old = self.manifest.get(&file.key).filter(|_| found.known.is_none())?;
        let (name, was_finished) = (self.listing.name(&file), old.is_finished());
        if content.has_no_record() {
            return Some(Verdict::PassOver(Why::Empty));
        } else if self.identity().was_rotated(content) {
            self.manifest.set(&file.key, None);
            return None;
        } else if !is_settled && !self.has_outlasted_settling(&file) {
            return Some(Verdict::PassOver(Why::Unsettled));
        } else if self.settings.on_change == OnChange::Reread {
            self.warn(&file, "it has changed since it was read, and is read again from its start");
            self.manifest.displace(&file.key, |old| Entry { read_up_to: None, ..old });
            return None;
        }
        let ways_out = format!(
            "or set `source.on_change: reread` to append all of it, or leave it with `{}`",
            self.mark_read_command(&name)
        );
        Some(Verdict::PassOver(Why::Changed(match was_finished {
            true => format!(
                "{name} has changed since it was read, and is not read again. Put new records in a new file, {ways_out}"
            ),
            false => format!(
                "cannot read {name}: its first part is in the table, and has changed since. Restore that part, {ways_out}"
            ),
        })))
    }

    fn tell_of_duplicate(&mut self, file: &Found, original: &str, overlap: &Overlap) {
        let original = self.listing.name_of_key(last_path(original));
        let relation = if overlap.entry.is_finished() { "has" } else { "starts with" };
        let fact = format!("it {relation} the content of {original}, which was read before");
        match self.settings.on_duplicate {
            OnDuplicate::Read => {}
            OnDuplicate::Skip => tracing::info!("{}: {fact}. That is skipped", self.listing.name(file)),
            OnDuplicate::Warn => self.warn(
                file,
                &format!(
                    "{fact}, and is read as a second delivery. Set `source.on_duplicate: skip` to leave such records out"
                ),
            ),
        }
    }
}
