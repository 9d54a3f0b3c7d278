//! Keeps all of a file out of the table if a part of it is damaged or over a limit.
//!
//! A file that is only cut short keeps its records, because the rest may still come.

use ahash::AHashMap;
use alluvium_decode::FileError;
use alluvium_model::error::{Error, Result};

use super::Files;
use super::content::Content;
use super::listing::{Found, Stamp};
use super::reader::OpenFile;
use super::scout::Scout;

/// The files that failed after their first records had joined a batch, each with the reason.
#[derive(Default)]
pub struct Refusals {
    files: AHashMap<String, (Stamp, String)>,
    is_batch_spoiled: bool,
}

impl Refusals {
    pub fn of(&self, file: &Found) -> Option<&str> {
        let (stamp, problem) = self.files.get(&file.key)?;
        (*stamp == file.stamp).then_some(problem)
    }

    pub fn add(&mut self, file: &Found, problem: String) {
        self.files.insert(file.key.clone(), (file.stamp, problem));
        self.spoil();
    }

    /// Has the batch dropped.
    pub fn spoil(&mut self) {
        self.is_batch_spoiled = true;
    }

    pub fn start_batch(&mut self) {
        self.is_batch_spoiled = false;
    }

    pub fn spoil_the_batch(&self) -> bool {
        self.is_batch_spoiled
    }
}

impl Files {
    /// Notes that reading `file` has failed, if that is the fault of its content.
    pub(super) fn refuse(&mut self, file: &OpenFile, error: &Error) {
        let is_cut_short = error.downcast_ref().is_some_and(FileError::is_cut_short);
        let is_of_storage = error.io_kind().is_some() || !self.listing.faults.is_empty();
        if file.is_fresh && file.has_yielded() && !is_cut_short && !is_of_storage {
            self.refusals.add(&file.found, error.to_string());
        }
    }

    /// A file that is larger than a batch is read to its end once, before its first commit.
    pub(super) fn read_through_open_file(&mut self) -> Result<()> {
        let is_due = |(file, _): &mut (OpenFile, _)| file.is_fresh && file.has_yielded();
        let Some((mut file, waiting)) = self.open.take_if(is_due) else { return Ok(()) };
        let scouted = file.scout.take().and_then(Scout::wait);
        let outcome = scouted.unwrap_or_else(|| {
            self.open_again(&file)?.map_or(Ok(()), |again| file.read_through(again, &self.settings))
        });
        outcome.unwrap_or_else(|error| self.refuse(&file, &error));
        self.open = Some((file, waiting));
        self.check_store()
    }

    /// Starts that reading now, so that the commit need not wait for it with all other cores idle.
    pub(super) fn send_scout(&mut self) {
        let is_due = |(file, _): &mut (OpenFile, _)| {
            file.is_fresh && file.scout.is_none() && file.has_far_to_go()
        };
        let Some((mut file, waiting)) = self.open.take_if(is_due) else { return };
        // What fails here is tried again, and reported, before the commit.
        file.scout = self.open_again(&file).ok().flatten().and_then(Scout::send);
        self.open = Some((file, waiting));
    }

    /// `None` if the path leads to other bytes by now, which say nothing about the open ones.
    fn open_again(&self, file: &OpenFile) -> Result<Option<Content>> {
        let content = Content::open(&file.found, &self.listing, &self.settings)?;
        Ok(Some(content).filter(|content| content.file.stamp == file.found.stamp))
    }
}
