//! The way of one chunk: decode, chain, gate, partition. It runs on any thread and changes nothing:
//! what it learns about the schemas, it returns.

use std::sync::Arc;
use std::time::Duration;

use arrow::array::RecordBatch;
use arrow::datatypes::Fields;

use super::admit::{self, Admission};
use super::chain::Chain;
use super::constraints::Constraints;
use super::look_ahead::Unsettled;
use super::report::{Counts, Tally};
use super::rules::{Case, Ruling};
use super::{annotate, deletes};
use crate::batch::Batch;
use crate::change::{Changes, Op};
use crate::config::{Dataset, Mode, OnBreak};
use crate::decode::{self, Decoded, Decoder, SourceSchema};
use crate::error::{Error, Result};
use crate::record::Chunk;
use crate::schema::{Block, Break, Layout, lists_path, paths_of, to_stored};
use crate::table::{self, Altered, Partition, Reject, SchemaState, Table};

/// All that stays the same throughout a batch.
pub struct Stages {
    pub dataset: Dataset,
    pub chain: Arc<Chain>,
    decoder: Decoder,
    /// The table's columns at its last commit.
    pub committed: Fields,
    pub state: SchemaState,
    pub layout_breaks: Vec<Break>,
    pub constraints: Arc<Constraints>,
    /// A row of the table, if a delete may need its values to get through a plugin.
    pub sample: Option<RecordBatch>,
    /// False if the rows are not written here, and so stay whole and in order.
    splits: bool,
}

/// The schemas as the batch's chunks have left them so far.
#[derive(Clone, PartialEq)]
pub struct Plan {
    pub source: SourceSchema,
    pub columns: Fields,
    pub keying: Keying,
}

#[derive(Clone, PartialEq)]
pub struct Keying {
    /// From the config, else as the source has named them.
    pub keys: Vec<String>,
    pub altered: Altered,
}

pub enum Processed {
    Accepted(Box<Accepted>),
    /// An uncommitted type has widened, so the batch must start again with this source schema.
    Outdated(SourceSchema),
    Unsettled(Box<Unsettled>),
    Broken(Box<Broken>),
}

pub struct Accepted {
    pub plan: Plan,
    /// A keyed table gets changes, and any other gets rows by partition.
    pub partitions: Vec<Partition>,
    pub changes: Option<Changes>,
    pub rejects: Vec<Reject>,
    pub tally: Tally,
    /// The chain's output columns, unless no row reached it.
    pub yielded: Option<Fields>,
    pub warnings: Vec<String>,
}

pub struct Broken {
    pub block: Block,
    pub proposal: SchemaState,
}

impl Stages {
    pub fn new(dataset: &Dataset, chain: Arc<Chain>, table: &Table) -> Result<Self> {
        let (committed, state) = (table.columns(), table.schema_state()?);
        let layout_breaks =
            table.layout_breaks(&state, &Layout::of(dataset, &state.layout.keys))?;
        let is_key = |column: &String| {
            lists_path(&state.layout.keys, column) || lists_path(&dataset.table.order_by, column)
        };
        let sample =
            if state.altered.values().flatten().any(is_key) { table.sample()? } else { None };
        let constraints = Constraints::of(table)?.into();
        Ok(Self {
            layout_breaks,
            constraints,
            sample,
            splits: true,
            ..Self::against(dataset, chain, committed, state)
        })
    }

    /// For columns that need not be a table's.
    pub fn against(
        dataset: &Dataset,
        chain: Arc<Chain>,
        committed: Fields,
        state: SchemaState,
    ) -> Self {
        let passed_through = committed.iter().filter(|field| chain.passes_through(field.name()));
        Self {
            dataset: dataset.clone(),
            decoder: chain.decoder.for_table(passed_through.map(AsRef::as_ref)),
            chain,
            committed,
            state,
            layout_breaks: Vec::new(),
            constraints: Arc::default(),
            sample: None,
            splits: false,
        }
    }

    /// The config's.
    pub fn layout(&self) -> Layout {
        Layout::of(&self.dataset, &self.state.layout.keys)
    }

    pub fn committed_plan(&self) -> Arc<Plan> {
        self.plan_with(self.decoder.resume(self.state.source.clone()))
    }

    pub fn plan_with(&self, source: SourceSchema) -> Arc<Plan> {
        let keying = Keying { keys: self.layout().keys, altered: self.state.altered.clone() };
        Arc::new(Plan { source, columns: self.committed.clone(), keying })
    }

    /// `observe` sees the batch after each step before the gate.
    pub fn process(
        &self,
        chunk: &Chunk,
        plan: &Plan,
        observe: &mut dyn FnMut(&str, &Batch),
    ) -> Result<Processed> {
        let mut pinned = Vec::new();
        loop {
            let mut decoded = self.decoder.decode(chunk, &plan.source, &pinned)?;
            if plan.source.is_outdated_by(&decoded.schema) {
                return Ok(Processed::Outdated(self.decoder.restart(&plan.source, decoded.schema)));
            }
            if let Some(doubt) = decoded.doubt.take() {
                let position = chunk.positions[doubt.record as usize].to_string();
                return Ok(Processed::Unsettled(Box::new(Unsettled {
                    schema: plan.source.clone(),
                    doubt,
                    position,
                })));
            }
            // A history needs every event, so a topic that compaction has left to tombstones is of no use to it.
            if self.dataset.table.mode != Mode::Upsert && !decoded.events.changes.is_empty() {
                decoded
                    .batch
                    .split_off(|_, record| decoded.events.op_of(record) == Op::Tombstone)?;
            }
            observe("source", &decoded.batch);
            if decoded.batch.rows.num_rows() == 0 {
                return self.accept(chunk, decoded, Admission::unchanged(plan), Vec::new());
            }

            let mut keying =
                Keying { keys: self.keys(chunk, &decoded, plan)?, ..plan.keying.clone() };
            let applied = deletes::apply_chain(self, chunk, &mut decoded, &mut keying, observe)
                .and_then(|times| annotate::annotate(self, &mut decoded).map(|()| times))
                .and_then(|times| {
                    self.constraints.generate(&mut decoded.batch.rows).map(|()| times)
                });
            let (findings, times) = match applied {
                Ok(times) => (admit::examine(self, chunk, plan, &decoded)?, times),
                Err(error @ (Error::Plugin(_) | Error::Usage(_))) if !decoded.drifts.is_empty() => {
                    (admit::blame_drifts(plan, &decoded, &error), Vec::new())
                }
                Err(error) => return Err(error),
            };
            if findings.concerns_only_new_columns(&self.committed) && decoded.schema != plan.source
            {
                return Ok(Processed::Outdated(decoded.schema));
            }
            let rejects_misfits =
                self.dataset.schema.on_break == OnBreak::Reject && findings.is_about_rows();
            if !findings.breaks.is_empty() && !rejects_misfits {
                return Ok(Processed::Broken(Box::new(findings.into_broken(self, chunk, decoded))));
            }
            // One odd value widens its whole column. Decoding again with the old type finds the
            // very records that do not fit.
            let drifted = drifts_behind(&findings.breaks, &decoded);
            if drifted.is_empty() {
                let mut admission = findings.admit(plan, &mut decoded)?;
                admission.plan.keying = keying;
                return self.accept(chunk, decoded, admission, times);
            }
            pinned.extend(drifted);
        }
    }

    /// The first events name them if the config does not. Rows under another key cannot join those.
    fn keys(&self, chunk: &Chunk, decoded: &Decoded, plan: &Plan) -> Result<Vec<String>> {
        let (settings, mut keys) = (&self.dataset.table, plan.keying.keys.clone());
        for (record, named) in decoded.events.keys.iter().filter(|_| settings.keys.is_empty()) {
            if keys.is_empty() || !settings.mode.is_keyed() {
                keys = named.clone();
            } else if keys.len() != named.len() || !named.iter().all(|name| lists_path(&keys, name))
            {
                return Err(Error::Stopped(format!(
                    "the table's key is [{keys}], but the source's is [{}] at {}. Set `table.keys: [{keys}]` if those \
                     columns still tell the rows apart, or give the dataset a new `table.path`",
                    named.join(", "),
                    chunk.positions[*record as usize],
                    keys = keys.join(", "),
                )));
            }
        }
        Ok(keys)
    }

    /// The state to store with a batch, if it differs from the stored one.
    pub fn next_state(
        &self,
        table: &Table,
        plan: &Plan,
        yielded: Option<Fields>,
    ) -> Result<Option<SchemaState>> {
        let mut state = SchemaState {
            source: plan.source.settled(),
            columns: to_stored(&plan.columns),
            altered: plan.keying.altered.clone(),
            ..self.state.clone()
        };
        let layout = Layout::of(&self.dataset, &plan.keying.keys);
        if !plan.columns.is_empty() && !state.layout.changes_to(&layout).is_empty() {
            state.layout = layout;
        }
        if let Some(yielded) = yielded {
            state.chain = Some(self.chain.fingerprint.clone());
            state.yielded = paths_of(&yielded).into_iter().map(|(path, _)| path).collect();
        }
        if self.committed.is_empty() && !plan.columns.is_empty() {
            state = table.new_version(state, "first schema".into())?;
        } else if plan.columns != self.committed {
            let added =
                crate::schema::judge(&self.committed, &plan.columns, Default::default()).added;
            state = table.new_version(state, format!("added {}", added.join(", ")))?;
        } else if state.version == 0 && !plan.columns.is_empty() {
            state = table.new_version(state, self.state.reason.clone())?;
        }
        Ok((state != self.state).then_some(state))
    }

    /// The break, if the config's layout is not the table's.
    pub fn layout_break(&self) -> Option<Broken> {
        let (dataset, breaks) = (self.dataset.name.clone(), self.layout_breaks.clone());
        let block = Block { dataset, breaks, ..Block::default() };
        let proposal = SchemaState { layout: self.layout(), ..self.state.clone() };
        (!self.layout_breaks.is_empty()).then_some(Broken { block, proposal })
    }

    fn accept(
        &self,
        chunk: &Chunk,
        mut decoded: Decoded,
        admission: Admission,
        plugin_times: Vec<Duration>,
    ) -> Result<Processed> {
        let (Admission { plan, yielded, mut warnings }, settings) =
            (admission, &self.dataset.table);
        let case = Case { stages: self, chunk, keys: &plan.keying.keys, yielded: yielded.as_ref() };
        let Ruling { ops, failures, warnings: more } =
            self.chain.rules.apply(&case, &mut decoded)?;
        warnings.extend(more);
        let batch = &decoded.batch;
        let reject = |(&record, rejection): (&u32, &crate::batch::Rejection)| {
            Ok(Reject {
                position: chunk.positions[record as usize].clone(),
                stage: rejection.stage.to_string(),
                reason: rejection.reason.clone(),
                payload: self
                    .dataset
                    .rejects
                    .keep_payload
                    .then(|| decode::payload(chunk, record))
                    .transpose()?,
            })
        };
        let rejects = batch.rejected().iter().map(reject).collect::<Result<Vec<_>>>()?;
        let counts = Counts::new(chunk, batch);
        let (partitions, changes) = if settings.mode.is_keyed() {
            let changes = Changes {
                rows: batch.rows.clone(),
                ops,
                unavailable: annotate::unavailable(self, &decoded),
                feed_keys: deletes::feed_keys(chunk, &decoded, &plan.keying.keys)?,
            };
            (
                Vec::new(),
                Some(changes).filter(|changes| {
                    !changes.ops.is_empty() || !changes.feed_keys.withheld.is_empty()
                }),
            )
        } else {
            (
                table::split(&batch.rows, if self.splits { &settings.partition_by } else { &[] })?,
                None,
            )
        };
        let tally = Tally { counts, plugin_times, failures };
        Ok(Processed::Accepted(Box::new(Accepted {
            plan,
            partitions,
            changes,
            rejects,
            tally,
            yielded,
            warnings,
        })))
    }
}

/// The drifted columns that the breaks name, or all if a plugin has hidden the link.
fn drifts_behind(breaks: &[Break], decoded: &Decoded) -> Vec<String> {
    let broken: Vec<String> = breaks.iter().map(|broken| broken.path.clone()).collect();
    let drifted = decoded.drifts.iter().map(|drift| drift.path.clone());
    let (named, others): (Vec<_>, Vec<_>) = drifted.partition(|path| lists_path(&broken, path));
    let is_retyped = |broken: &Break| matches!(broken.kind, crate::schema::BreakKind::Type { .. });
    if named.is_empty() && breaks.iter().any(is_retyped) { others } else { named }
}
