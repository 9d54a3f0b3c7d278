//! A dry run on a sample, which writes nothing.

use std::collections::hash_map::Entry;
use std::collections::{BTreeMap, HashMap};
use std::num::NonZeroUsize;
use std::sync::Arc;

use alluvium_model::batch::Batch;
use alluvium_model::error::Result;
use alluvium_model::record::Chunk;
use alluvium_model::rows::{as_texts, take};
use alluvium_model::schema::{Rules, StoredColumn, judge, to_stored};
use alluvium_sandbox::Engine;
use alluvium_source::{Next, Reading, Room};
use alluvium_table::{Merge, Table};
use arrow::array::RecordBatch;
use arrow::datatypes::Fields;
use indexmap::IndexMap;
use schemars::JsonSchema;
use serde::Serialize;

use crate::config::{Dataset, Router};
use crate::error::{ConfigError, RunError};
use crate::host::Host;
use crate::stages::chain::Chain;
use crate::stages::counts::{Counts, Tally};
use crate::stages::{Accepted, CHUNK, Interruption, Processed, Stages, Widening};
use crate::takeover::takeover_warning;

#[derive(Debug, Default, Serialize, JsonSchema)]
pub struct Check {
    pub dataset: String,
    /// Whether the sample is of records that were ingested before, because there are no new ones.
    pub sampled_again: bool,
    #[serde(flatten)]
    pub counts: Counts,
    /// The columns after each step: the source, each plugin, `derive`, `filter` and so on.
    pub steps: Vec<Step>,
    pub verdict: Verdict,
    /// The column paths that a run would add to the table.
    pub added: Vec<String>,
    /// The columns that a run would widen, by rewriting the table.
    pub widened: Vec<String>,
    /// The first few rejects, each with its position and reason.
    pub rejects: Vec<String>,
    pub warnings: Vec<String>,
    /// The first rows as they would be written, if any were asked for.
    pub rows: Vec<Row>,
    /// For a dataset with `table.route_by`, the check of each table that the sample has records for.
    pub tables: Vec<Self>,
    #[serde(skip)]
    wanted_rows: usize,
}

/// Each column's value as text, which keeps every digit of a number.
pub type Row = IndexMap<String, Option<String>>;

/// How many records a check tries, and how many rows it shows.
#[derive(Clone, Copy)]
pub struct Sample {
    pub records: usize,
    pub rows: usize,
}

#[derive(Debug, Serialize, JsonSchema)]
pub struct Step {
    pub name: String,
    pub columns: Vec<StoredColumn>,
    /// The first rows after the step, if any were asked for.
    pub rows: Vec<Row>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Verdict {
    #[default]
    NoInput,
    NewTable,
    Fits,
    Additive,
    Breaking,
    Failed,
}

pub const USUAL_SAMPLE: NonZeroUsize = NonZeroUsize::new(10_000).unwrap();
const SHOWN_REJECTS: usize = 5;

/// Tries a sample. The error, if any, is the one that a run would end with.
pub fn check(
    host: &Host,
    dataset: &Dataset,
    chain: Arc<Chain>,
    sample: Sample,
) -> (Check, Result<()>) {
    let mut check = Check::of(dataset, sample.rows);
    let result = check.run(host, dataset, chain, sample.records);
    check.conclude(&result);
    (check, result)
}

impl Check {
    fn of(dataset: &Dataset, wanted_rows: usize) -> Self {
        Self { dataset: dataset.name.clone(), wanted_rows, ..Self::default() }
    }

    fn conclude(&mut self, result: &Result<()>) {
        match result {
            Ok(()) => {}
            Err(error) if error.waits_for_a_user() => self.verdict = Verdict::Breaking,
            Err(_) => self.verdict = Verdict::Failed,
        }
    }

    /// Checks each table of a router with its part of the sample. Returns the first one's error.
    fn check_members(
        &mut self,
        host: &Host,
        (router, engine): (&Router, &Engine),
        shared: Fields,
        routes: BTreeMap<String, Vec<Chunk>>,
    ) -> Result<()> {
        let (mut outcome, mut chains) = (Ok(()), HashMap::new());
        if routes.len() > router.max_tables {
            self.warnings.push(format!(
                "the sample has {} values of `{}`, which is over `table.max_tables`",
                routes.len(),
                router.column
            ));
        }
        for (value, chunks) in routes.into_iter().take(router.max_tables) {
            let member = router.member(&value).map_err(ConfigError::invalid)?;
            let chain = match chains.entry(member.chain_name().to_owned()) {
                Entry::Occupied(entry) => entry.into_mut(),
                Entry::Vacant(entry) => entry.insert(Arc::new(Chain::load(host, engine, &member)?)),
            };
            let table = host.open_table(&member.table.path)?;
            let mut stages = Stages::new(&member, chain.clone(), &table)?;
            stages.share(shared.clone());
            let mut check =
                Self { sampled_again: self.sampled_again, ..Self::of(&member, self.wanted_rows) };
            let result = check.process(host, &stages, &table, &chunks);
            let result =
                result.and(stages.layout_break().map_or(Ok(()), |it| Err(it.block.into())));
            check.conclude(&result);
            self.tables.push(check);
            outcome = outcome.and(result);
        }
        self.verdict = if self.counts.read == 0 { Verdict::NoInput } else { Verdict::Fits };
        outcome
    }

    fn run(
        &mut self,
        host: &Host,
        dataset: &Dataset,
        chain: Arc<Chain>,
        sample: usize,
    ) -> Result<()> {
        let table = host.open_table(&dataset.table.path)?;
        table.check_writable()?;
        dataset.check_site(&table)?;
        self.warnings.extend(takeover_warning(dataset, &table)?);
        let stages = Stages::new(dataset, chain, &table)?;
        let (mut chunks, failures) = read_sample(host, dataset, Reading::New, &table, sample)?;
        if chunks.is_empty() {
            (chunks, _) = read_sample(host, dataset, Reading::All, &table, sample)?;
            self.sampled_again = !chunks.is_empty();
        }
        self.process(host, &stages, &table, &chunks)?;
        match stages.layout_break() {
            Some(broken) => Err(broken.block.into()),
            None if !failures.is_empty() => Err(RunError::Incomplete { failures }.into()),
            None if self.counts.read > 0 && self.counts.rejected == self.counts.read => {
                Err(RunError::SampleAllRejected.into())
            }
            None => Ok(()),
        }
    }

    fn process(
        &mut self,
        host: &Host,
        stages: &Stages,
        table: &Table,
        chunks: &[Chunk],
    ) -> Result<()> {
        let (mut plan, mut tally, mut next) = (stages.committed_plan(), Tally::default(), 0);
        let (mut has_rows, mut routes) = (false, BTreeMap::<String, Vec<Chunk>>::new());
        while let Some(chunk) = chunks.get(next) {
            if next == 0 {
                (tally, self.rejects, self.rows, self.steps, routes) = Default::default();
            }
            let mut step = 0;
            match stages
                .process(chunk, &plan, &mut |name, batch| self.observe(&mut step, name, batch))?
            {
                Processed::Interrupted(Interruption::Broken(broken)) => {
                    return Err(broken.block.into());
                }
                Processed::Interrupted(Interruption::Keyless) => {
                    return self.process(host, &stages.as_log(), table, chunks);
                }
                Processed::Interrupted(Interruption::Widens(widening)) => {
                    let Widening { columns, state, .. } = *widening;
                    self.widened.push(state.reason.trim_start_matches("widened ").to_owned());
                    let mut widened =
                        Stages::of(&stages.dataset, stages.chain.clone(), table, columns, state)?;
                    widened.share(stages.shared.clone());
                    self.process(host, &widened, table, chunks)?;
                    self.verdict = Verdict::Additive;
                    return Ok(());
                }
                Processed::Interrupted(Interruption::Outdated(wider)) => {
                    (plan, next) = (stages.plan_with(wider), 0)
                }
                Processed::Interrupted(Interruption::Unsettled(unsettled)) => {
                    // A run would read beyond the sample to settle this, so the check does too.
                    let reading = if self.sampled_again { Reading::All } else { Reading::New };
                    let mut source = host.open_source(&stages.dataset, reading)?;
                    source.resume(table)?;
                    (plan, next) =
                        (stages.plan_with(unsettled.settle_from(stages, source.as_mut())?), 0);
                }
                Processed::Accepted(accepted) => {
                    self.rows.extend(written_rows(&accepted, self.wanted_rows - self.rows.len())?);
                    accepted
                        .routes
                        .into_iter()
                        .for_each(|(to, it)| routes.entry(to).or_default().push(it));
                    let room = SHOWN_REJECTS.max(self.wanted_rows) - self.rejects.len();
                    let rejects = accepted.rejects.iter().take(room);
                    self.rejects.extend(rejects.map(ToString::to_string));
                    self.warnings.extend(accepted.warnings);
                    self.warnings.dedup();
                    tally.add(&accepted.tally);
                    has_rows |= !accepted.partitions.is_empty()
                        || accepted
                            .changes
                            .is_some_and(|changes| changes.ops.iter().any(|op| op.has_row()));
                    (plan, next, self.counts) = (Arc::new(accepted.plan), next + 1, tally.counts);
                }
            }
        }
        self.warnings.extend(Tally::total_filtering(tally.counts, tally.emptied_by.as_deref()));
        if let Some(router) = stages.dataset.router() {
            return self.check_members(
                host,
                (router, &stages.chain.engine),
                plan.source.fields(),
                routes,
            );
        }
        self.warnings.extend(plan.source.news_since(&stages.state.source));
        let settings = &stages.dataset.table;
        table.check_definition(&plan.columns, &settings.properties)?;
        self.warnings.extend(table.warnings_for(&plan.columns, &settings.properties));
        if has_rows {
            table
                .writer(&plan.columns, &settings.partition_by, &settings.properties)
                .partition_names()?;
        }
        let layout = stages.dataset.layout(&plan.keying.keys);
        if layout.mode.is_keyed() {
            Merge::new(
                &stages.dataset.table,
                &stages.dataset.change_origin(false),
                &layout,
                &plan.columns,
                Vec::new(),
            )?;
        }
        self.added = judge(&stages.committed, &plan.columns, Rules::default()).added;
        self.verdict = match (chunks.is_empty(), stages.committed.is_empty(), self.added.is_empty())
        {
            (true, ..) => Verdict::NoInput,
            (_, true, _) => Verdict::NewTable,
            (.., true) => Verdict::Fits,
            _ => Verdict::Additive,
        };
        Ok(())
    }

    /// A step gets its columns from the last chunk with rows, which has all those of earlier chunks.
    fn observe(&mut self, step: &mut usize, name: &str, batch: &Batch) {
        // A chunk that is decoded again passes the steps again.
        *step = if name == "source" { 0 } else { *step + 1 };
        if name == "source" && batch.rows.num_rows() == 0 {
            return;
        }
        let columns = to_stored(batch.rows.schema_ref().fields());
        let rows = || {
            shown(&batch.rows, 0..batch.rows.num_rows().min(self.wanted_rows)).unwrap_or_default()
        };
        match self.steps.get_mut(*step).filter(|known| known.name == name) {
            Some(known) if known.rows.is_empty() => (known.columns, known.rows) = (columns, rows()),
            Some(known) => known.columns = columns,
            None => {
                let rows = rows();
                self.steps.truncate(*step);
                self.steps.push(Step { name: name.to_owned(), columns, rows });
            }
        }
    }
}

/// The first rows that a chunk would write. Deletes write none.
fn written_rows(accepted: &Accepted, count: usize) -> Result<Vec<Row>> {
    let has_row = |&row: &usize| accepted.changes.as_ref().is_none_or(|it| it.ops[row].has_row());
    let rows = (0..accepted.rows.num_rows()).filter(|_| accepted.routes.is_empty());
    shown(&accepted.rows, rows.filter(has_row).take(count))
}

fn shown(rows: &RecordBatch, indices: impl Iterator<Item = usize>) -> Result<Vec<Row>> {
    let names = || rows.schema_ref().fields().iter().map(|field| field.name().clone());
    let texts = as_texts(&take(rows, indices)?, "NULL")?;
    Ok(texts.into_iter().map(|values| names().zip(values).collect()).collect())
}

fn read_sample(
    host: &Host,
    dataset: &Dataset,
    reading: Reading,
    table: &Table,
    mut records: usize,
) -> Result<(Vec<Chunk>, Vec<String>)> {
    let (mut source, mut chunks) = (host.open_source(dataset, reading)?, Vec::new());
    source.resume(table)?;
    if reading == Reading::All {
        source.skip_to_recent(records);
    }
    // A check commits nothing, so it stops at a `Restart` that would come again and again.
    let mut may_restart = true;
    while records > 0 {
        match source.next(Room { records: records.min(CHUNK.records), ..CHUNK })? {
            Next::Chunk(chunk) => {
                records = records.saturating_sub(chunk.record_count());
                chunks.push(chunk);
            }
            Next::Idle => {}
            Next::Restart if source.snapshot().is_some() => {}
            Next::Restart if std::mem::take(&mut may_restart) => {}
            Next::Restart | Next::End => break,
        }
    }
    Ok((chunks, source.failures()))
}
