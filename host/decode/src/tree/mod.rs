//! The column builders that JSON and CSV records are written into, one value at a time.
//!
//! A builder that meets a value of another type changes its type and discards its rows. The pass
//! continues, to find the other changes, and is then repeated with the new schema.

mod fields;
mod node;

use std::collections::BTreeMap;

use ahash::AHashMap;
use alluvium_model::batch::{Rejection, Stage};
use alluvium_model::error::{Error, Result};
use alluvium_model::record::Records;
use alluvium_model::rows::rows_of;
pub use node::{Kind, Node, Values, push_text};

use crate::findings::Drift;
use crate::guess::{Guess, Made, Spread};
use crate::json_key::Recent;
use crate::shape;
use crate::task::{Parsed, Task};

#[derive(Default)]
pub struct Fields {
    pub nodes: Vec<Node>,
    /// The index in `nodes` of each field, by lower-case name.
    index: AHashMap<String, usize>,
    pub recent: Recent,
    pub spread: Spread,
    /// Whether no field is committed, so that the struct may still turn out to be a map.
    is_open: bool,
    is_map: bool,
}

/// What is learned during one pass over a chunk.
pub struct Pass<'a> {
    task: &'a Task<'a>,
    record: u32,
    next_left_out: Option<u32>,
    room: Room,
    /// Whether the current record changed the schema.
    changed: bool,
    /// Whether a builder discarded its rows, so that the pass must be repeated.
    forgot: bool,
    drifts: Vec<Drift>,
    guesses: Vec<Made>,
    aliases: &'a mut BTreeMap<String, String>,
}

/// How many more fields the column limit allows, and the limit itself.
#[derive(Clone, Copy)]
struct Room {
    left: usize,
    limit: usize,
}

/// Why a record was not written.
pub enum Refusal {
    Record(Rejection),
    Chunk(Error),
    /// A struct has become a map. The pass ends at once, before its fields take more memory.
    Mapped,
    /// A key has been given a column of its own, which the earlier records must use too.
    Aliased,
}

/// Writes each record with `write`, until a pass needs no change of type.
pub fn build(
    task: &Task,
    records: &Records,
    limit: usize,
    mut write: impl FnMut(&mut Fields, usize, &[u8], &mut Pass) -> Result<(), Refusal>,
) -> Result<Parsed> {
    let mut columns = task.schema.columns.clone();
    let (mut drifts, mut guesses, mut aliases) =
        (Vec::new(), Vec::new(), task.schema.aliases.clone());
    let left_out = |&(record, reason): &(u32, &str)| {
        (record, Rejection { stage: Stage::Decode, reason: reason.into() })
    };
    let mut rejected: BTreeMap<u32, Rejection> = task.left_out.iter().map(left_out).collect();
    loop {
        let mut pass = Pass {
            task,
            record: 0,
            next_left_out: None,
            room: Room { left: limit, limit },
            changed: false,
            forgot: false,
            drifts,
            guesses,
            aliases: &mut aliases,
        };
        let mut root = Fields::new(&columns, "", &mut pass.room)?;
        let (mut rows, mut misled) = (0, false);
        for (record, bytes) in (0..).zip(records.iter()) {
            pass.next_left_out = rejected.range(record..).next().map(|(&next, _)| next);
            if pass.next_left_out == Some(record) {
                continue;
            }
            // Reserve room for all rows, because growing gradually copies each column many times.
            if record == 64 {
                root.expect_rows(records.iter().len());
            }
            (pass.record, pass.changed) = (record, false);
            match write(&mut root, rows, bytes, &mut pass) {
                Ok(()) => rows += 1,
                Err(Refusal::Chunk(error)) => return Err(error),
                Err(Refusal::Mapped) => {
                    pass.forgot = true;
                    break;
                }
                Err(Refusal::Aliased) => {
                    misled = true;
                    break;
                }
                Err(Refusal::Record(rejection)) => {
                    rejected.insert(record, rejection);
                    root.truncate(rows);
                    misled |= pass.changed;
                }
            }
        }
        // A rejected record must leave no trace in the schema.
        if misled {
            (columns, drifts, guesses) = (task.schema.columns.clone(), Vec::new(), Vec::new());
            continue;
        }
        (columns, drifts, guesses) = (root.columns(), pass.drifts, pass.guesses);
        if pass.forgot {
            continue;
        }
        for column in shape::unseen(task.templates, &columns) {
            root.add(column, "", &mut pass.room)?;
        }
        let mut schema = task.schema.with_columns(root.columns());
        schema.aliases = aliases;
        let rows = rows_of(root.finish(rows)?, rows)?;
        return Ok(Parsed { rejected, drifts, guesses, ..Parsed::new(rows, schema) });
    }
}

impl Pass<'_> {
    pub fn record(&self) -> u32 {
        self.record
    }

    /// The next record that the pass will skip. Those before it may be written ahead.
    pub fn next_left_out(&self) -> usize {
        self.next_left_out.map_or(usize::MAX, |record| record as usize)
    }

    pub fn guess(&mut self, path: &str, guess: Guess) {
        if !self.guesses.iter().any(|made| made.guess == guess && made.path == path) {
            self.guesses.push(Made { path: path.to_owned(), guess, record: self.record });
        }
    }

    pub fn has_aliases(&self) -> bool {
        !self.aliases.is_empty()
    }

    pub fn max_depth(&self) -> usize {
        self.task.limits.depth
    }
}

impl Refusal {
    pub fn malformed(reason: impl Into<String>) -> Self {
        Self::Record(Rejection { stage: Stage::Decode, reason: reason.into() })
    }
}

impl From<Error> for Refusal {
    fn from(error: Error) -> Self {
        Self::Chunk(error)
    }
}
