//! A query's result as a source. It is read in full whenever the query or its inputs change.

use std::sync::Arc;
use std::time::{Duration, Instant};

use alluvium_model::error::Result;
use alluvium_model::record::{Body, Chunk, Place, Position};
use alluvium_sql::{Budget, Results};
use alluvium_store::Stores;
use alluvium_table::{Advance, Located, Table, TimeTravel};
use arrow::array::RecordBatch;

use crate::assignment::Assignment;
use crate::error::SourceError;
use crate::interface::{Backlog, Needed, Next, Progress, Reading, Replay, Room, Source};
use crate::settings::Input;

/// The `txn` id whose version is a digest of the query and of the data that it last ran on.
const POINTER: &str = "alluvium.sql";
const RESULT: &str = "the query's result";
const LOOK_INTERVAL: Duration = Duration::from_millis(500);
const THREAD_BYTES: usize = 256 << 20;

pub struct Sql {
    query: String,
    /// The query and everything else that shapes its result.
    recipe: String,
    inputs: Vec<(Input, Table)>,
    stores: Stores,
    memory: usize,
    reading: Reading,
    /// The shortest time between two runs of the query under `--follow`.
    interval: Duration,
    next_look: Instant,
    committed: Option<i64>,
    /// The digest of the recipe and the current inputs, or `None` while an input has no table.
    wanted: Option<i64>,
    state: State,
}

enum State {
    Waiting,
    Running { results: Results, rest: Option<RecordBatch>, rows: u64 },
    Done,
}

impl Sql {
    pub fn new(assignment: &Assignment, query: &str, reading: Reading) -> Result<Self> {
        let open = |input: &Input| Ok((input.clone(), assignment.open_input(input)?));
        Ok(Self {
            query: query.to_owned(),
            recipe: (assignment.recipe)(query),
            inputs: assignment.settings.inputs.iter().map(open).collect::<Result<_>>()?,
            stores: assignment.stores.clone(),
            memory: assignment.settings.memory.unwrap_or(THREAD_BYTES * assignment.workers.count()),
            reading,
            interval: assignment.interval,
            next_look: Instant::now(),
            committed: None,
            wanted: None,
            state: State::Waiting,
        })
    }

    /// Recomputes `wanted`. It hashes the inputs' files and not their versions, because a commit
    /// that only moves a position also creates a version.
    fn look(&mut self) -> Result<()> {
        let mut all = self.recipe.clone();
        self.wanted = None;
        for (input, table) in &mut self.inputs {
            table.refresh()?;
            if table.columns().is_empty() && !input.name.ends_with("_rejects") {
                return Ok(());
            }
            all += &table.describe_content()?;
        }
        self.wanted = Some(crate::digest::digest(all.as_bytes()));
        Ok(())
    }

    fn is_due(&self) -> bool {
        self.wanted.is_some() && (self.wanted != self.committed || self.reading == Reading::All)
    }

    fn start(&self) -> Result<Results> {
        let locate = |name: &str| match self.inputs.iter().find(|(input, _)| input.name == name) {
            Some((input, table)) => Ok(match table.version() {
                Some(version) => (Located::Table(input.path.clone()), TimeTravel::Version(version)),
                None => (Located::Rejects(input.path.clone()), TimeTravel::Latest),
            }),
            None => Err(SourceError::NotAnInput { name: name.to_string() }.into()),
        };
        let sizes = self.inputs.iter().map(|(_, table)| table.size());
        let mut sizes = sizes.collect::<Result<Vec<_>>>()?;
        sizes.sort_unstable();
        // A join holds its smaller side in memory, and a table may be joined with itself.
        let joined_bytes = sizes.get(sizes.len().saturating_sub(2)).copied().unwrap_or(0);
        let budget = Budget { bytes: self.memory, joined_bytes };
        alluvium_sql::query(&self.stores, &self.query, Some(budget), locate)
    }
}

impl Source for Sql {
    fn resume(&mut self, table: &Table) -> Result<()> {
        (self.committed, self.state) = (table.position(POINTER)?, State::Waiting);
        self.look()
    }

    fn next(&mut self, room: Room) -> Result<Next> {
        let follows = self.reading == Reading::Follow;
        if matches!(self.state, State::Waiting) {
            if follows && Instant::now() < self.next_look {
                return Ok(Next::Idle);
            } else if follows {
                self.look()?;
            }
            if !self.is_due() {
                self.next_look = Instant::now() + LOOK_INTERVAL;
                return Ok(if follows { Next::Idle } else { Next::End });
            }
            self.state = State::Running { results: self.start()?, rest: None, rows: 0 };
        }
        while let State::Running { results, rest, rows } = &mut self.state {
            let Some(next) = rest.take().map(Ok).or_else(|| results.next()).transpose()? else {
                break;
            };
            let count = next.num_rows().min(room.records);
            *rest = (count < next.num_rows()).then(|| next.slice(count, next.num_rows() - count));
            if count > 0 {
                let source: Arc<str> = RESULT.into();
                let at = |row| Position { source: &source, place: Place::Row(row) };
                let positions = (*rows + 1..).take(count).map(at).collect();
                *rows += count as u64;
                let rows = alluvium_model::normalize::normalize(&next.slice(0, count))?;
                return Ok(Next::Chunk(Chunk::new(positions, Body::Typed(rows))));
            }
        }
        self.state = State::Done;
        Ok(if follows { Next::Restart } else { Next::End })
    }

    fn set_recipe(&mut self, recipe: &str) {
        recipe.clone_into(&mut self.recipe);
    }

    fn has_news(&mut self) -> Result<bool> {
        self.look().map(|()| self.is_due())
    }

    fn is_mid_unit(&self) -> bool {
        matches!(self.state, State::Running { .. })
    }

    fn snapshot(&self) -> Option<String> {
        self.has_moved().then(|| RESULT.to_owned())
    }

    fn replay(&mut self, _: &Table, needed: Needed) -> Result<Replay> {
        let lacking = (needed != Needed::Newest)
            .then(|| "the table has rows of the query's earlier results".into());
        Ok(Replay { lacking: Vec::from_iter(lacking), ..Replay::default() })
    }

    fn has_moved(&self) -> bool {
        matches!(self.state, State::Done)
    }

    fn prepare(&mut self, _: &Table) -> Result<Progress> {
        let to = self.wanted.filter(|_| self.has_moved());
        let advances =
            Vec::from_iter(to.map(|to| Advance { id: POINTER.into(), from: self.committed, to }));
        Ok(Progress { advances, ..Progress::default() })
    }

    fn committed(&mut self) {
        if self.has_moved() {
            (self.committed, self.state) = (self.wanted, State::Waiting);
            self.next_look = Instant::now() + self.interval;
        }
    }

    fn backlog(&self) -> Option<Backlog> {
        Some(Backlog::Sql { inputs_changed: self.is_due() })
    }
}
