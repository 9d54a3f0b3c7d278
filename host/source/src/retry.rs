//! The rejects table as a source, for `rejects retry`.

use std::iter::Peekable;

use alluvium_model::error::Result;
use alluvium_model::record::Chunk;
use alluvium_table::{Advance, Rejects, StoredReject, Table, next_chunk_of_rejects};

use crate::interface::{Next, Progress, Room, Source};

/// The `txn` id that counts retry commits, so that concurrent retries cannot both ingest a record.
const POINTER: &str = "alluvium.retries";

type Stored = Box<dyn Iterator<Item = Result<StoredReject>> + Send>;

pub struct Retry {
    rejects: Rejects,
    /// The table version when the retry began. Later rejects, even its own, wait for the next.
    up_to: Option<u64>,
    commits: Option<i64>,
    unread: Peekable<Stored>,
    taken: Vec<String>,
    without_payload: usize,
}

impl Retry {
    pub fn new(rejects: Rejects) -> Self {
        let unread = (Box::new(std::iter::empty()) as Stored).peekable();
        Self { rejects, up_to: None, commits: None, unread, taken: Vec::new(), without_payload: 0 }
    }
}

impl Source for Retry {
    fn resume(&mut self, table: &Table) -> Result<()> {
        let up_to = self.up_to.or(table.version());
        let is_due = move |stored: &Result<StoredReject>| {
            stored.as_ref().map_or(true, |s| Some(s.table_version) <= up_to)
        };
        self.unread = (Box::new(self.rejects.read(table)?.filter(is_due)) as Stored).peekable();
        (self.up_to, self.commits) = (up_to, table.position(POINTER)?);
        (self.taken, self.without_payload) = (Vec::new(), 0);
        Ok(())
    }

    fn next(&mut self, room: Room) -> Result<Next> {
        let is_full = |chunk: &Chunk| room.is_filled_by(chunk);
        while let Some((ids, chunk)) = next_chunk_of_rejects(&mut self.unread, is_full)? {
            match chunk {
                Some(chunk) => {
                    self.taken.extend(ids);
                    return Ok(Next::Chunk(chunk));
                }
                None => self.without_payload += 1,
            }
        }
        Ok(Next::End)
    }

    fn prepare(&mut self, _: &Table) -> Result<Progress> {
        let advance =
            Advance { id: POINTER.into(), from: self.commits, to: self.commits.unwrap_or(0) + 1 };
        Ok(Progress { advances: vec![advance], retired: self.taken.clone(), ..Progress::default() })
    }

    fn committed(&mut self) {
        self.commits = Some(self.commits.unwrap_or(0) + 1);
        self.taken.clear();
    }

    fn failures(&self) -> Vec<String> {
        let count = self.without_payload;
        let problem = format!(
            "{count} rejects were stored under `keep_payload: false`, so they cannot be sent through again"
        );
        (count > 0).then_some(problem).into_iter().collect()
    }
}
