//! What every kind of source offers to the run loop.

use std::time::Duration;

use alluvium_model::error::Result;
use alluvium_model::record::Chunk;
use alluvium_table::{Advance, Ceiling, Table};
use arrow::datatypes::Fields;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

const LOOK_INTERVAL: Duration = Duration::from_millis(500);

pub trait Source: Send {
    /// Forgets what was read and not committed, and goes back to the table's positions.
    fn resume(&mut self, table: &Table) -> Result<()>;

    /// Checks whether the waiting input is readable, without reading all of it.
    fn inspect(&mut self) -> Result<()> {
        Ok(())
    }

    /// For a dry run with [`Reading::All`]: skips to about the newest `records`, if the source can.
    fn skip_to_recent(&mut self, _records: usize) {}

    /// Reads the next chunk, which has at least one record and ends once it fills `room`.
    fn next(&mut self, room: Room) -> Result<Next>;

    /// Whether there is anything to commit. If so, the source must be resumed before it is read.
    fn has_news(&mut self) -> Result<bool> {
        Ok(!matches!(self.next(Room::LEAST)?, Next::Idle) || self.has_moved())
    }

    /// Describes all that shapes the result of a query, after a plugin may have been reloaded.
    fn set_recipe(&mut self, _recipe: &str) {}

    /// The shortest time in which it is worth asking for news again.
    fn look_interval(&self) -> Duration {
        LOOK_INTERVAL
    }

    /// Whether the last chunk must share a commit with the next, however large the batch gets.
    fn is_mid_unit(&self) -> bool {
        false
    }

    /// The name of the whole snapshot that has been read since the last commit, if one has.
    fn snapshot(&self) -> Option<String> {
        None
    }

    /// The columns of all records that go through the same chain, if others do too.
    fn shared_columns(&self) -> Fields {
        Fields::empty()
    }

    /// Says what it takes to read again all that the table was made from.
    fn replay(&mut self, _table: &Table, _needed: Needed) -> Result<Replay> {
        Ok(Replay::default())
    }

    /// Whether its records may be messages from more than one Kafka partition.
    fn has_several_partitions(&self) -> bool {
        false
    }

    /// The positions that the table has once it holds all that is in the source's partitions now.
    fn ends(&self) -> Result<Vec<(String, i64)>> {
        Ok(Vec::new())
    }

    /// Whether a position needs a commit even though no record was read.
    fn has_moved(&self) -> bool {
        false
    }

    /// Called once when a batch is a quarter full, to start the work of [`Source::takes_back`].
    fn foresee_commit(&mut self) {}

    /// Whether records of this batch have turned out to be of an input that is refused as a whole.
    /// The batch must then be dropped. That input is passed over once the source has resumed.
    fn takes_back(&mut self) -> Result<bool> {
        Ok(false)
    }

    /// Returns what the commit must hold so that the records read so far are never read again.
    fn prepare(&mut self, table: &Table) -> Result<Progress>;

    /// Called when the commit for the last [`Source::prepare`] has succeeded.
    fn committed(&mut self);

    /// Publishes the committed positions for external tools, such as Kafka lag monitors.
    fn announce(&mut self) {}

    /// The input that could not be read and was passed over, each with the reason.
    fn failures(&self) -> Vec<String> {
        Vec::new()
    }

    /// Takes a message for the user about the committed batches, if there is a new one.
    fn take_note(&mut self) -> Option<String> {
        None
    }

    fn backlog(&self) -> Option<Backlog> {
        None
    }

    /// The amount read and the total, in a unit of the source's choice, if they are known.
    fn extent(&self) -> Option<(u64, u64)> {
        None
    }
}

#[derive(Clone, Copy, PartialEq)]
pub enum Reading {
    /// Read the records that are available and not yet ingested, then end.
    New,
    /// Read the records that are not yet ingested, then wait for more.
    Follow,
    /// Read everything, ingested or not. This is only for dry runs.
    All,
}

#[derive(Clone, Copy)]
pub struct Room {
    pub records: usize,
    /// A soft limit: the record that crosses it is the chunk's last.
    pub bytes: usize,
}

pub enum Next {
    Chunk(Chunk),
    /// No records are available now, but more may come.
    Idle,
    /// Commit what was read, then resume.
    Restart,
    End,
}

#[derive(Default)]
pub struct Progress {
    pub advances: Vec<Advance>,
    pub ceilings: Vec<Ceiling>,
    /// The ids of the rejects that were read again.
    pub retired: Vec<String>,
    /// A description of each range that is skipped because the source no longer has it.
    pub losses: Vec<String>,
    pub lost_offsets: u64,
}

/// Which of the records that a table has read still count in it.
#[derive(Clone, Copy, PartialEq)]
pub enum Needed {
    All,
    NewestOfEachKey,
    /// Only the newest snapshot does.
    Newest,
}

#[derive(Default)]
pub struct Replay {
    /// A description of each part that the source no longer has.
    pub lacking: Vec<String>,
    /// The positions at which a new table must start, if the source's beginning will not do.
    pub starts: Vec<Advance>,
}

/// How far the table is behind its source.
#[derive(Debug, Serialize, Deserialize, JsonSchema)]
#[serde(untagged)]
pub enum Backlog {
    Files {
        files_read: usize,
        files_waiting: usize,
        bytes_waiting: u64,
        files_changed: usize,
        /// A message for each file that has records which cannot be read.
        #[serde(default, skip_serializing_if = "Vec::is_empty")]
        unread: Vec<String>,
    },
    /// `lag_seconds` is the age of the oldest record that is not committed, once one has been read.
    Kafka {
        group: String,
        lag_offsets: u64,
        lag_seconds: Option<f64>,
        partitions: Vec<PartitionBacklog>,
    },
    Delta {
        source_version: Option<u64>,
        lag_versions: u64,
    },
    Sql {
        inputs_changed: bool,
    },
    /// The records that were routed to the table, and that it has not taken yet.
    Routed {
        records_waiting: u64,
    },
}

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct PartitionBacklog {
    pub topic: String,
    pub partition: i32,
    /// The offset of the next record that the table needs.
    pub offset: Option<i64>,
    pub end: i64,
}

impl Room {
    pub(crate) const LEAST: Self = Self { records: 1, bytes: 1 };

    pub(crate) fn is_filled_by(self, chunk: &Chunk) -> bool {
        chunk.record_count() >= self.records || chunk.byte_count() >= self.bytes
    }
}
