//! Another Delta table as a source: first a snapshot of its rows, then each later version.

mod covered;
mod cursor;
mod raw;
mod reader;
mod set_version;

use std::sync::Arc;
use std::time::{Duration, Instant};

use alluvium_decode::Format;
use alluvium_model::error::Result;
use alluvium_model::record::{Body, Chunk, Place, Position};
use alluvium_table::{Brought, Table};
use covered::Covered;
use cursor::{Cursor, Stored};
use reader::Reader;
pub use set_version::{plan, positions};

use crate::assignment::Assignment;
use crate::error::SourceError;
use crate::interface::{Backlog, Needed, Next, Progress, Reading, Replay, Room, Source};
use crate::overlap::{Others, Scope};
use crate::settings::{Input, OnChange};

const LOOK_INTERVAL: Duration = Duration::from_millis(200);
const REREAD: &str = "set `source.on_change: reread` to read all of it again";

pub struct Delta {
    name: Arc<str>,
    upstream: Table,
    /// The version that was opened last. Each is read by its own columns and protocol.
    opened: Option<Table>,
    format: Option<Format>,
    on_change: OnChange,
    /// Whether updates and deletes in the source can be passed on as change events.
    takes_changes: bool,
    others: Others,
    covered: Covered,
    reading: Reading,
    stored: Stored,
    /// `None` until the source table exists and has columns.
    cursor: Option<Cursor>,
    reader: Option<Reader>,
    next_look: Instant,
}

/// The result of opening the version at the cursor.
enum Opened {
    Reader(Reader),
    /// The version cannot be read. The message gives the reason and the remedies.
    Obstacle(String),
    /// The version has other columns than the one before, whose rows should be committed first.
    AfterCommit,
}

impl Delta {
    pub fn new(assignment: &Assignment, input: &Input, reading: Reading) -> Result<Self> {
        let (upstream, others) = (assignment.open_input(input)?, Others::new(assignment));
        let is_unordered = assignment.is_keyed && !assignment.is_ordered;
        if is_unordered && upstream.version().is_some() && !upstream.has_feed() {
            tracing::warn!(
                "a table's rows have no order. If {} has several for one key, set `table.order_by`",
                input.name
            );
        }
        Ok(Self {
            name: input.name.as_str().into(),
            upstream,
            opened: None,
            format: assignment.settings.format,
            on_change: assignment.settings.on_change,
            takes_changes: assignment.settings.has_change_feed() && assignment.is_keyed,
            reading,
            stored: Stored::new(&others.own.prefix),
            others,
            covered: Covered::default(),
            cursor: None,
            reader: None,
            next_look: Instant::now(),
        })
    }

    fn look(&mut self) -> Result<()> {
        self.next_look = Instant::now() + LOOK_INTERVAL;
        self.upstream.refresh()?;
        let start = |newest| self.covered.start(&self.others.own, newest);
        self.cursor = self.cursor.or_else(|| Cursor::at_start_of(&self.upstream).map(start));
        Ok(())
    }

    /// Opens the version at the cursor. Returns `None` if the source table has not reached it yet.
    fn open(&mut self, cursor: Cursor) -> Result<Option<Opened>> {
        let (name, version) = (&self.name, cursor.version);
        let obstacle = |problem: String| Ok(Some(Opened::Obstacle(problem)));
        let Some(newest) = Cursor::at_start_of(&self.upstream) else { return Ok(None) };
        if newest.table_id != cursor.table_id || version > newest.version + 1 {
            return obstacle(format!(
                "{name} is no longer the table that was followed. Restore it, or {REREAD}"
            ));
        } else if version > newest.version {
            return Ok(None);
        }
        let own = &self.others.own;
        let rereads = self.on_change == OnChange::Reread && !own.is_backfill();
        let covers = match self.covered.at(own, cursor) {
            Ok(covers) => covers,
            Err(_) if rereads => Vec::new(),
            Err(other) => {
                return obstacle(format!(
                    "{other} has read another part of {name}, so it is not known which records the table has. \
                     Run that to its end first, or {}",
                    way_past_overlap(own)
                ));
            }
        };
        let gone = |problem: String| match self.covered.holding_back(own, newest) {
            Some(other) if cursor.is_at_start() && !rereads => obstacle(format!(
                "{problem}, and only that version tells which records {other} has brought. To go on, {}",
                way_past_overlap(own)
            )),
            _ => obstacle(format!("{problem}. To go on, {REREAD}")),
        };
        let skip = "set `source.on_change: skip` to pass over such versions";
        let expired = || gone(format!("the log of {name} no longer has version {version}"));
        let (before, has_moved) = (self.opened.as_ref().map(Table::columns), self.has_moved());
        let Some(then) = self.upstream.retrace(self.opened.take(), version)? else {
            return expired();
        };
        if let Err(refusal) = then.check_readable() {
            return obstacle(format!("version {version} of {refusal}"));
        }
        if has_moved && before.is_some_and(|before| before != then.columns()) {
            return Ok(Some(Opened::AfterCommit));
        }
        let brought = if cursor.is_snapshot {
            Some(Brought::Added(then.parts()?))
        } else {
            then.brought(&self.upstream)?
        };
        let (parts, is_unit) = match brought {
            Some(Brought::Added(parts)) => (parts, false),
            Some(Brought::Changed(parts)) if self.takes_changes => (parts, true),
            Some(_) if self.on_change == OnChange::Skip => {
                tracing::warn!(
                    "version {version} of {name} changed or deleted rows, and is passed over"
                );
                (Vec::new(), false)
            }
            Some(Brought::Untold) if self.takes_changes => {
                return obstacle(format!(
                    "version {version} of {name} changed or deleted rows, and the table has no change data feed \
                     to say which. Give it the property `delta.enableChangeDataFeed: \"true\"`, or {skip}"
                ));
            }
            Some(_) => {
                return obstacle(format!(
                    "version {version} of {name} changed or deleted rows, and this dataset takes only new ones. To \
                     follow changes, read the rows of a table with a change data feed \
                     (`delta.enableChangeDataFeed`) in `mode: upsert` or `scd2`. If it was built again, \
                     `alluvium reload` does the same for this dataset. Or {skip}"
                ));
            }
            None => return expired(),
        };
        for part in parts.iter().filter(|_| !cursor.is_snapshot || version < newest.version) {
            if !part.file.exists()? {
                return gone(format!(
                    "the files of version {version} of {name} were vacuumed before they were read"
                ));
            }
        }
        let columns = self.opened.insert(then).columns();
        if self.format.is_some() || own.is_backfill() {
            raw::check_columns(name, &columns, self.format.is_some(), own.is_backfill())?;
        }
        Ok(Some(Opened::Reader(Reader::new(parts, cursor.rows, is_unit, own.clone(), covers))))
    }

    /// Updates the cursor from the reader, and moves it to the next version at the reader's end.
    fn settle(&mut self) -> Result<()> {
        let (Some(reader), Some(cursor)) = (&mut self.reader, &mut self.cursor) else {
            return Ok(());
        };
        if reader.has_more()? {
            cursor.rows = reader.rows_done();
        } else {
            (*cursor, self.reader) = (cursor.after_version(), None);
        }
        Ok(())
    }
}

fn way_past_overlap(own: &Scope) -> &'static str {
    match own.is_backfill() {
        true => "give --into another path, or add --allow-duplicates",
        false => {
            "say where this dataset goes on with `alluvium positions set` and --source-version"
        }
    }
}

impl Source for Delta {
    fn resume(&mut self, table: &Table) -> Result<()> {
        self.cursor = self.stored.load(table)?.filter(|_| self.reading != Reading::All);
        self.reader = None;
        if self.reading != Reading::All {
            self.others.load(table)?;
            self.covered = Covered::load(table, &self.others)?;
        }
        self.look()
    }

    fn next(&mut self, room: Room) -> Result<Next> {
        let follows = self.reading == Reading::Follow;
        if follows && self.reader.is_none() && Instant::now() >= self.next_look {
            self.look()?;
        }
        while let Some(cursor) = self.cursor {
            if let Some(reader) = &mut self.reader {
                let (rows, numbers) = reader.take(room.records, &mut self.others.skipping)?;
                self.settle()?;
                let at = |row| Position {
                    source: &self.name,
                    place: Place::Version { version: cursor.version, row },
                };
                let positions = numbers.into_iter().map(at).collect();
                match self.format {
                    _ if rows.num_rows() == 0 => continue,
                    Some(format) => {
                        return raw::messages(&rows, positions, format).map(Next::Chunk);
                    }
                    None => return Ok(Next::Chunk(Chunk::new(positions, Body::Typed(rows)))),
                }
            }
            match self.open(cursor)? {
                None => break,
                Some(Opened::Reader(reader)) => self.reader = Some(reader),
                Some(Opened::AfterCommit) => return Ok(Next::Restart),
                // Commit the earlier versions before dealing with the obstacle.
                Some(Opened::Obstacle(_)) if self.has_moved() => return Ok(Next::Restart),
                Some(Opened::Obstacle(problem))
                    if self.on_change == OnChange::Reread
                        && Some(cursor) != Cursor::at_start_of(&self.upstream) =>
                {
                    let problem = problem.split(". ").next().unwrap_or_default();
                    tracing::warn!("{problem}, so all of it is read again");
                    self.cursor = Cursor::at_start_of(&self.upstream);
                }
                Some(Opened::Obstacle(problem)) => {
                    return Err(SourceError::CannotFollow { problem }.into());
                }
            }
            self.settle()?;
        }
        Ok(if follows { Next::Idle } else { Next::End })
    }

    fn replay(&mut self, table: &Table, needed: Needed) -> Result<Replay> {
        let (name, mut lacking) = (&self.name, Vec::new());
        let (read, now) = (self.stored.load(table)?, Cursor::at_start_of(&self.upstream));
        let follows_changes = self.takes_changes && self.on_change != OnChange::Skip;
        if read.is_some_and(|read| now.is_none_or(|now| now.table_id != read.table_id)) {
            lacking.push(format!("{name} is no longer the table that was followed"));
        } else if !(needed == Needed::NewestOfEachKey && follows_changes) {
            let removal = self.upstream.origins()?.removal;
            lacking.extend(
                removal.map(|it| format!("version {it} of {name} changed or deleted rows")),
            );
        }
        Ok(Replay { lacking, ..Replay::default() })
    }

    fn has_several_partitions(&self) -> bool {
        self.format.is_some()
    }

    fn is_mid_unit(&self) -> bool {
        self.reader.as_ref().is_some_and(|reader| reader.is_unit)
    }

    fn has_moved(&self) -> bool {
        self.cursor != self.stored.cursor && self.cursor.is_some_and(|cursor| !cursor.is_at_start())
    }

    fn prepare(&mut self, _: &Table) -> Result<Progress> {
        let Some(cursor) = self.cursor.filter(|_| self.has_moved()) else {
            return Ok(Progress::default());
        };
        let mut advances = self.stored.advances_to(cursor);
        advances.extend(self.others.guard(self.stored.cursor.is_none()));
        let ceilings = self.covered.ceilings(self.stored.cursor, cursor);
        Ok(Progress { advances, ceilings, ..Progress::default() })
    }

    fn committed(&mut self) {
        if self.has_moved() {
            self.others.committed(self.stored.cursor.is_none());
            self.stored.cursor = self.cursor;
        }
    }

    fn take_note(&mut self) -> Option<String> {
        self.others.take_note()
    }

    fn backlog(&self) -> Option<Backlog> {
        let next =
            self.stored.cursor.filter(|cursor| !cursor.is_snapshot).map(|cursor| cursor.version);
        let end = self.upstream.version().map_or(0, |newest| newest + 1);
        Some(Backlog::Delta {
            source_version: next.and_then(|next| next.checked_sub(1)),
            lag_versions: end.saturating_sub(next.unwrap_or(0)),
        })
    }
}
