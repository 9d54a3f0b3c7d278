//! The stages that one chunk passes through, and what they need to know of the table. `passage.rs`
//! calls them in order. They run on any thread and change no shared state: what they learn about
//! the schemas is returned.

mod admit;
mod annotate;
pub mod chain;
mod changes;
pub mod constraints;
pub mod counts;
mod defaults;
mod deletes;
mod erased;
mod held;
mod masks;
mod passage;
mod patches;
mod routing;
mod rules;
mod shaping;
mod stand_in;
mod uncut;
mod widening;
mod withhold;

use std::sync::Arc;

use alluvium_decode::{Decoder, Doubt, SourceSchema};
use alluvium_model::change::Changes;
use alluvium_model::error::Result;
use alluvium_model::schema::{Block, Break, Layout, lists_path, paths_of, to_stored};
use alluvium_source::Room;
use alluvium_table::{Altered, Erased, Partition, Reject, SchemaState, Table};
use arrow::array::RecordBatch;
use arrow::datatypes::Fields;
use chain::Chain;
use constraints::Constraints;
use counts::Tally;
pub use held::Held;
pub use widening::Widening;

use crate::config::Dataset;

/// A chunk is large enough to amortize a plugin call, and small enough to stay in the CPU's cache.
pub const CHUNK: Room = Room { records: 8192, bytes: 4 << 20 };

/// Everything that stays the same throughout a batch.
#[derive(Clone)]
pub struct Stages {
    pub dataset: Dataset,
    pub chain: Arc<Chain>,
    decoder: Decoder,
    /// The table's columns at its last commit.
    pub committed: Fields,
    pub state: SchemaState,
    pub layout_breaks: Vec<Break>,
    pub constraints: Arc<Constraints>,
    erased: Arc<Erased>,
    /// A row of the table, if a delete may need its values to get through a plugin.
    pub sample: Option<RecordBatch>,
    /// For a routed table: the columns of all records that go through the dataset's chain.
    pub shared: Fields,
    /// Whether a first time without a zone needs approval, as it does in another engine's table.
    guards_protocol: bool,
    /// Whether rows are split by partition. `pipe` writes no table, and keeps them in input order.
    splits: bool,
}

/// The source's and the table's schema, as the batch's chunks have extended them so far.
#[derive(Clone, PartialEq)]
pub struct Plan {
    pub source: SourceSchema,
    pub columns: Fields,
    pub keying: Keying,
    /// The columns that the database has been seen to drop in this batch.
    pub dropped_upstream: Vec<String>,
}

#[derive(Clone, PartialEq)]
pub struct Keying {
    /// The key columns from the config, or else those that the source has named.
    pub keys: Vec<String>,
    pub altered: Altered,
    /// The database table that the change events are of.
    pub source_table: Option<String>,
}

pub enum Processed {
    Accepted(Box<Accepted>),
    Interrupted(Interruption),
}

/// Why a batch cannot go on as it was planned.
pub enum Interruption {
    /// An uncommitted type has widened, so the batch must start again with this source schema.
    Outdated(SourceSchema),
    /// A value can be read in two ways, and later records may tell which is meant.
    Unsettled(Box<Unsettled>),
    /// The incoming columns would break the table.
    Broken(Box<Broken>),
    /// A template's database table has no primary key, so the batch must start again as a log.
    Keyless,
    /// Committed columns must get a wider type first, which needs nobody's approval.
    Widens(Box<Widening>),
}

pub struct Accepted {
    pub plan: Plan,
    /// The rows by partition. A keyed table gets `changes` instead.
    pub partitions: Vec<Partition>,
    pub changes: Option<Changes>,
    /// The same rows as one batch, to be shown.
    pub rows: RecordBatch,
    /// A router's records, by their values.
    pub routes: routing::Routes,
    /// In a snapshot, the keys of the rejects.
    pub held: Held,
    pub rejects: Vec<Reject>,
    pub tally: Tally,
    /// The chain's output columns. None if the chunk cannot show them, as when it has only deletes.
    pub yielded: Option<Fields>,
    pub warnings: Vec<String>,
}

/// An ambiguous value that a chunk could not settle, with the source schema known so far.
pub struct Unsettled {
    pub schema: SourceSchema,
    pub doubt: Doubt,
    pub position: String,
}

pub struct Broken {
    pub block: Block,
    pub proposal: SchemaState,
}

impl Stages {
    pub fn new(dataset: &Dataset, chain: Arc<Chain>, table: &Table) -> Result<Self> {
        Self::of(dataset, chain, table, table.columns(), table.schema_state()?)
    }

    /// The stages for the table as it would be with these columns and this state.
    pub fn of(
        dataset: &Dataset,
        chain: Arc<Chain>,
        table: &Table,
        committed: Fields,
        state: SchemaState,
    ) -> Result<Self> {
        let is_log = state.is_keyless && dataset.table.keys.is_empty();
        let log = is_log.then(|| dataset.as_log());
        let dataset = log.as_ref().unwrap_or(dataset);
        let layout_breaks = table.layout_breaks(&state, &dataset.layout(&state.layout.keys))?;
        let is_key = |column: &String| {
            lists_path(&state.layout.keys, column) || lists_path(&dataset.table.order_by, column)
        };
        let sample =
            if state.altered.values().flatten().any(is_key) { table.sample()? } else { None };
        let constraints = Constraints::of(table)?.into();
        Ok(Self {
            layout_breaks,
            constraints,
            erased: table.erased()?,
            sample,
            guards_protocol: !table.allows_timestamp_ntz() && table.is_foreign()?,
            splits: true,
            ..Self::against(dataset, chain, committed, state)
        })
    }

    /// Stages that check rows against the given columns, which need not be those of a table.
    pub fn against(
        dataset: &Dataset,
        chain: Arc<Chain>,
        committed: Fields,
        state: SchemaState,
    ) -> Self {
        let passed_through = committed.iter().filter(|field| chain.passes_through(field.name()));
        let widening = widening::free_paths(dataset, &state);
        Self {
            dataset: dataset.clone(),
            decoder: chain.decoder.for_table(passed_through.map(AsRef::as_ref), &widening),
            chain,
            committed,
            state,
            layout_breaks: Vec::new(),
            constraints: Arc::default(),
            erased: Arc::default(),
            sample: None,
            shared: Fields::empty(),
            guards_protocol: false,
            splits: false,
        }
    }

    /// The stages that append the changes of a table without a primary key. It has no rows yet.
    pub fn as_log(&self) -> Self {
        let state = SchemaState { is_keyless: true, ..self.state.clone() };
        Self { dataset: self.dataset.as_log(), state, layout_breaks: Vec::new(), ..self.clone() }
    }

    /// Gives a routed table the columns of the others, if the dataset has a step that may name them.
    pub fn share(&mut self, columns: Fields) {
        let Dataset { plugins, derive, expect, table, .. } = &self.dataset;
        let has_rules = !expect.is_empty() || table.delete_when.is_some() || table.mode.is_keyed();
        if has_rules
            || !plugins.is_empty()
            || !derive.is_empty()
            || self.dataset.shaping().is_some()
        {
            self.shared = columns;
        }
    }

    fn takes_patches(&self) -> bool {
        self.dataset.table.update == alluvium_table::Update::Present
    }

    /// The layout that the config asks for, which may differ from the table's.
    pub fn layout(&self) -> Layout {
        self.dataset.layout(&self.state.layout.keys)
    }

    pub fn committed_plan(&self) -> Arc<Plan> {
        self.plan_with(self.decoder.resume(self.state.source.clone()))
    }

    pub fn plan_with(&self, source: SourceSchema) -> Arc<Plan> {
        let SchemaState { altered, source_table, .. } = &self.state;
        let (altered, source_table) = (altered.clone(), source_table.clone());
        let keying = Keying { keys: self.layout().keys, altered, source_table };
        Arc::new(Plan {
            source,
            columns: self.committed.clone(),
            keying,
            dropped_upstream: Vec::new(),
        })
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
            may_be_absent: [&self.state.may_be_absent[..], &plan.dropped_upstream].concat(),
            source_table: plan.keying.source_table.clone(),
            ..self.state.clone()
        };
        let layout = self.dataset.layout(&plan.keying.keys);
        if !plan.columns.is_empty() && !state.layout.changes_to(&layout).is_empty() {
            state.layout = layout;
        }
        state.inferred.extend(widening::newly_inferred(self, plan));
        if let Some(yielded) = yielded {
            state.chain = Some(self.chain.fingerprint.clone());
            state.yielded = paths_of(&yielded).into_iter().map(|(path, _)| path).collect();
        }
        if self.committed.is_empty() && !plan.columns.is_empty() {
            state = table.new_version(state, alluvium_table::FIRST_SCHEMA.into())?;
        } else if plan.columns != self.committed {
            let added =
                alluvium_model::schema::judge(&self.committed, &plan.columns, Default::default())
                    .added;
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
}
