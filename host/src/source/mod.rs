//! Where records come from, and how to go on from a committed position.

mod files;
mod retry;

pub use files::{Backlog, Files, Reading};
pub use retry::Retry;

use crate::error::Result;
use crate::record::Chunk;
use crate::table::{Advance, Table};

pub trait Source {
    /// Forgets what was read and not committed, and goes back to the table's positions.
    fn resume(&mut self, table: &Table) -> Result<()>;

    /// At least one record, and no more than fill `room`.
    fn next(&mut self, room: Room) -> Result<Next>;

    /// What a commit must hold so that all that was read so far is never read again.
    fn prepare(&mut self, table: &Table) -> Result<Progress>;

    /// The commit with the last [`Source::prepare`] has landed.
    fn committed(&mut self);

    /// The input that could not be read and was passed over, each with the reason.
    fn failures(&self) -> Vec<String>;

    /// How much is read and how much there is, in any one unit, if that is known.
    fn extent(&self) -> Option<(u64, u64)>;
}

#[derive(Clone, Copy)]
pub struct Room {
    pub records: usize,
    /// The record that crosses this is the last.
    pub bytes: usize,
}

pub enum Next {
    Chunk(Chunk),
    /// Nothing now, but more may come.
    Idle,
    End,
}

#[derive(Default)]
pub struct Progress {
    pub advances: Vec<Advance>,
    /// The ids of the rejects that were read again.
    pub retired: Vec<String>,
}

impl Room {
    fn is_filled_by(self, chunk: &Chunk) -> bool {
        chunk.record_count() >= self.records || chunk.byte_count() >= self.bytes
    }
}
