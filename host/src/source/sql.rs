//! The result of a query as a source. It is read whole, whenever something that it rests on changes.

use std::sync::Arc;
use std::time::{Duration, Instant};

use arrow::array::RecordBatch;

use super::{Backlog, Next, Progress, Reading, Room, Source, open_input};
use crate::config::{Dataset, Input};
use crate::error::{Error, Result};
use crate::host::Host;
use crate::record::{Body, Chunk, Place, Position};
use crate::sql::{self, Results};
use crate::store::Stores;
use crate::table::{Advance, Located, Table, TimeTravel};

/// Its version is a digest of the query and of the data that it was last run on.
const POINTER: &str = "alluvium.sql";
const LOOK_INTERVAL: Duration = Duration::from_millis(500);

pub struct Sql {
    query: String,
    /// With all else that shapes the result.
    recipe: String,
    inputs: Vec<(Input, Table)>,
    stores: Stores,
    reading: Reading,
    /// Between two runs of the query under `--follow`.
    interval: Duration,
    next_look: Instant,
    committed: Option<i64>,
    /// None while an input has no table.
    wanted: Option<i64>,
    state: State,
}

enum State {
    Waiting,
    Running { results: Results, rest: Option<RecordBatch>, rows: u64 },
    Done,
}

impl Sql {
    pub fn new(host: &Host, dataset: &Dataset, query: &str, reading: Reading) -> Result<Self> {
        let open = |input: &Input| Ok((input.clone(), open_input(host, input)?));
        let plugins = dataset.plugins.iter().map(|plugin| {
            let files = std::iter::once(&plugin.path).chain(plugin.files.values());
            let digests: Vec<_> = files
                .map(|path| host.stores.read(path).map(|bytes| super::digest(&bytes)).ok())
                .collect();
            serde_json::json!([digests, plugin.config, plugin.columns])
        });
        let checks = dataset.expect.iter().map(|rule| (&rule.check, rule.otherwise));
        let types =
            dataset.source.types.iter().map(|(name, to)| (name, alluvium_values::type_name(&to.0)));
        let recipe = serde_json::json!([
            query,
            Vec::from_iter(plugins),
            dataset.derive,
            dataset.table.delete_when,
            Vec::from_iter(checks),
            Vec::from_iter(types)
        ]);
        Ok(Self {
            query: query.to_owned(),
            recipe: recipe.to_string(),
            inputs: dataset.source.inputs.iter().map(open).collect::<Result<_>>()?,
            stores: host.stores.clone(),
            reading,
            interval: dataset.batch.interval,
            next_look: Instant::now(),
            committed: None,
            wanted: None,
            state: State::Waiting,
        })
    }

    /// By their files rather than their versions, which also move when only a position does.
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
        self.wanted = Some(super::digest(all.as_bytes()));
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
            None => Err(Error::Usage(format!("`source.sql` cannot read `{name}`"))),
        };
        sql::query(&self.stores, &self.query, locate)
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
                let source: Arc<str> = "the query's result".into();
                let at = |row| Position { source: source.clone(), place: Place::Row(row) };
                let positions = (*rows + 1..).take(count).map(at).collect();
                *rows += count as u64;
                let rows = crate::decode::normalize(&next.slice(0, count))?;
                return Ok(Next::Chunk(Chunk::new(positions, Body::Typed(rows))));
            }
        }
        self.state = State::Done;
        Ok(if follows { Next::Restart } else { Next::End })
    }

    fn is_mid_unit(&self) -> bool {
        matches!(self.state, State::Running { .. })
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
