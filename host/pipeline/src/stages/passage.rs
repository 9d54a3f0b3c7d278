//! Takes one chunk through the stages: decode, plugins, derive, shaping, schema check, rules, write.

use std::time::Duration;

use alluvium_decode::{Decoded, Format, Lacking, encode_variants};
use alluvium_model::batch::Rejection;
use alluvium_model::change::{Changes, Op, Present};
use alluvium_model::error::{Class, Error, Result};
use alluvium_model::nested::{column_at, root_of};
use alluvium_model::payload::payload;
use alluvium_model::record::Chunk;
use alluvium_model::schema::{Break, BreakKind, is_within, lists_path};
use alluvium_sandbox::PluginError;
use alluvium_table::Reject;
use arrow::array::Array;

use super::admit::{self, Admission, Findings};
use super::chain::Observe;
use super::counts::{Counts, Tally};
use super::defaults::{self, Defaulted};
use super::deletes::{self, SetAside};
use super::erased::Guard;
use super::rules::{Case, Ruling};
use super::uncut::Uncut;
use super::{
    Accepted, Held, Interruption, Keying, Plan, Processed, Stages, Unsettled, Widening, annotate,
    changes, patches, routing, withhold,
};
use crate::config::{OnBreak, Router, Routing};
use crate::error::RunError;

/// The state of one chunk as it passes through the stages.
struct Passage<'a> {
    stages: &'a Stages,
    chunk: &'a Chunk,
    plan: &'a Plan,
    decoded: Decoded,
    /// Whether decoding gave any row. If it gave none, there are only rejects to hand on.
    has_rows: bool,
    /// Whether any row was left for the chain once the deletes were set aside.
    has_run_chain: bool,
    keying: Keying,
    deletes: Option<SetAside>,
    plugin_times: Vec<Duration>,
    emptied_by: Option<String>,
    /// For patches and defaults, the source columns that each record lacks.
    lacking: Option<Lacking>,
    defaulted: Defaulted,
    uncut: Option<Uncut>,
    warnings: Vec<String>,
}

/// Why a chunk leaves the stages early.
enum Detour {
    /// The run loop has to decide what happens next.
    Interrupted(Interruption),
    /// A stray value has widened these columns. Decoding the chunk again with their old types finds
    /// exactly the records that do not fit.
    DecodeAgain(Vec<String>),
    Failed(Error),
}

impl Stages {
    fn pass(
        &self,
        chunk: &Chunk,
        plan: &Plan,
        pinned: &[String],
        observe: Observe,
    ) -> Result<Accepted, Detour> {
        let mut passage = Passage::decode(self, chunk, plan, pinned, observe)?;
        if let Some(router) = self.dataset.router() {
            return passage.route(router, observe);
        }
        passage.run_plugins(observe)?;
        passage.derive(observe)?;
        let admission = passage.check_schema()?;
        let ruling = passage.apply_rules(&admission)?;
        Ok(passage.hand_to_writer(admission, ruling)?)
    }

    pub fn process(&self, chunk: &Chunk, plan: &Plan, observe: Observe) -> Result<Processed> {
        let processed = self.pass_until_it_fits(chunk, plan, observe);
        if self.dataset.rejects.keep_payload { processed } else { withhold::values_from(processed) }
    }

    fn pass_until_it_fits(
        &self,
        chunk: &Chunk,
        plan: &Plan,
        observe: Observe,
    ) -> Result<Processed> {
        let parts = self.decoder.split_messages(chunk);
        let (chunk, mut pinned) = (parts.as_ref().unwrap_or(chunk), Vec::new());
        loop {
            match self.pass(chunk, plan, &pinned, observe) {
                Ok(accepted) => return Ok(Processed::Accepted(Box::new(accepted))),
                Err(Detour::Interrupted(why)) => return Ok(Processed::Interrupted(why)),
                Err(Detour::Failed(error)) => return Err(error),
                Err(Detour::DecodeAgain(columns)) => pinned.extend(columns),
            }
        }
    }
}

impl<'a> Passage<'a> {
    /// The `pinned` columns keep their types, and records that do not fit them are rejected.
    fn decode(
        stages: &'a Stages,
        chunk: &'a Chunk,
        plan: &'a Plan,
        pinned: &[String],
        observe: Observe,
    ) -> Result<Self, Detour> {
        let mut decoded = stages.decoder.decode(chunk, &plan.source, pinned)?;
        if plan.source.is_outdated_by(&decoded.schema) {
            return Err(Interruption::Outdated(
                stages.decoder.restart(&plan.source, decoded.schema),
            )
            .into());
        }
        if let Some(doubt) = decoded.doubt.take() {
            let position = chunk.positions.at(doubt.record as usize).to_string();
            let unsettled = Unsettled { schema: plan.source.clone(), doubt, position };
            return Err(Interruption::Unsettled(Box::new(unsettled)).into());
        }
        let known = plan.keying.source_table.as_deref();
        let source_table = changes::source_table(&stages.dataset, chunk, &decoded, known)?;
        changes::reject_truncations_of_shards(&stages.dataset, &mut decoded)?;
        if !stages.shared.is_empty() {
            decoded.batch.rows = routing::pad(&decoded.batch.rows, &stages.shared)?;
        }
        let needs_lacking = stages.takes_patches() || stages.constraints.has_defaults();
        let lacking = needs_lacking.then(|| Lacking::of(chunk, &decoded)).transpose()?;
        observe("source", &decoded.batch);
        let (has_rows, keying) =
            (decoded.batch.rows.num_rows() > 0, Keying { source_table, ..plan.keying.clone() });
        let mut passage = Self {
            stages,
            chunk,
            plan,
            decoded,
            has_rows,
            has_run_chain: false,
            keying,
            deletes: None,
            plugin_times: Vec::new(),
            emptied_by: None,
            lacking,
            defaulted: Defaulted::new(),
            uncut: None,
            warnings: Vec::new(),
        };
        if has_rows {
            passage.keying.keys = passage.keys()?;
            if passage.is_keyless() {
                return Err(Interruption::Keyless.into());
            }
            passage.deletes = SetAside::take_from(&mut passage.decoded, stages)?;
        }
        Ok(passage)
    }

    fn run_plugins(&mut self, observe: Observe) -> Result<(), Detour> {
        if self.decoded.batch.rows.num_rows() == 0 {
            return Ok(());
        }
        let mut is_empty = false;
        let mut rejected = self.decoded.batch.rejected().len();
        let times = self.stages.chain.run_plugins(
            self.chunk,
            &mut self.decoded.batch,
            &mut |name, batch| {
                self.deletes.iter_mut().for_each(|deletes| deletes.note(batch));
                let has_rejected =
                    std::mem::replace(&mut rejected, batch.rejected().len()) < rejected;
                if batch.rows.num_rows() == 0
                    && !has_rejected
                    && !std::mem::replace(&mut is_empty, true)
                {
                    self.emptied_by = Some(name.to_owned());
                }
                is_empty |= batch.rows.num_rows() == 0;
                observe(name, batch);
            },
        );
        self.plugin_times = times.map_err(|error| self.blame_drifts(error))?;
        self.has_run_chain = true;
        Ok(())
    }

    /// Adds the computed columns: those of `derive`, the envelope and SCD type 2, and the table's
    /// generated columns. The deletes rejoin the rows here.
    fn derive(&mut self, observe: Observe) -> Result<(), Detour> {
        let (stages, has_rows) = (self.stages, self.has_rows);
        let mut compute = || {
            if self.has_run_chain {
                stages.chain.run_derive(&mut self.decoded.batch, observe)?;
            }
            if let Some(deletes) = self.deletes.take() {
                deletes.rejoin(&mut self.decoded, stages, &mut self.keying)?;
            }
            self.shape(observe)?;
            annotate::annotate(stages, &mut self.decoded)?;
            if let Some(lacking) = &self.lacking {
                self.defaulted = defaults::fill(&stages.constraints, &mut self.decoded, lacking)?;
            }
            encode_variants(&mut self.decoded.batch.rows, &stages.committed)?;
            stages.constraints.generate(&mut self.decoded.batch.rows)
        };
        let computed = if has_rows { compute() } else { Ok(()) };
        computed.map_err(|error| self.blame_drifts(error))
    }

    /// Applies `filter`, `drop` and `select`. A routed table first leaves the others' rows out.
    fn shape(&mut self, observe: Observe) -> Result<()> {
        let (Stages { chain, dataset, .. }, has_only_deletes) =
            (self.stages, self.decoded.has_only_deletes());
        if let Routing::Member { column, route } = &dataset.routing
            && self.may_compute(column)
        {
            routing::keep_own(column, &route.name, &mut self.decoded.batch)?;
        }
        if chain.shaping.filter.is_some() && self.has_run_chain {
            let (ops, deletes) =
                (self.decoded.ops(), chain.rules.deletes_among(&self.decoded.batch.rows)?);
            let is_delete =
                |row| deletes.as_ref().is_some_and(|it| it.is_valid(row) && it.value(row));
            let batch = &mut self.decoded.batch;
            let lacked = patches::lacked_by_filter(
                self.stages,
                batch,
                self.lacking.as_ref().filter(|_| self.stages.takes_patches()),
            )?;
            chain.shaping.filter(batch, |row| !ops[row].has_row() || is_delete(row), &lacked)?;
            observe("filter", &self.decoded.batch);
        }
        let (batch, is_routed) = (&mut self.decoded.batch, dataset.route().is_some());
        let needs_uncut =
            chain.shaping.changes_columns() || is_routed || dataset.table.delete_missing;
        self.uncut = needs_uncut.then(|| Uncut::of(batch));
        if chain.shaping.changes_columns() {
            if !has_only_deletes && batch.rows.num_rows() > 0 {
                self.warnings = chain.shaping.check_names(&batch.rows)?;
            }
            batch.rows = chain.shaping.project(&batch.rows)?;
            observe(if dataset.select.is_empty() { "drop" } else { "select" }, batch);
        }
        if is_routed {
            batch.rows = routing::without_empty(&batch.rows, &self.plan.columns)?;
        }
        Ok(())
    }

    /// Whether the chain may give this column other values than the records have.
    fn may_compute(&self, path: &str) -> bool {
        let root = root_of(&self.decoded.source_columns, path);
        root.is_none_or(|(_, root)| !self.stages.chain.passes_through(root.name()))
    }

    /// Sorts a router's records by their values. It runs the chain only as far as that takes, since
    /// each table runs it on its own records.
    fn route(mut self, router: &Router, observe: Observe) -> Result<Accepted, Detour> {
        let (chain, column) = (&self.stages.chain, &router.column);
        let filters = chain
            .shaping
            .filter
            .as_ref()
            .is_some_and(|it| it.reads(|name| is_within(column, name)));
        if self.has_rows && (filters || self.may_compute(column)) {
            let batch = &mut self.decoded.batch;
            self.plugin_times = chain.run_plugins(self.chunk, batch, observe)?;
            batch.rows = chain.derive.apply_where_possible(batch.rows.clone())?;
            if column_at(&batch.rows, column).is_none() {
                // This tells why the column cannot be computed.
                chain.derive.apply(batch)?;
            }
            chain.shaping.filter(batch, |_| !filters, &[])?;
        }
        let routes = routing::sort(router, self.chunk, &mut self.decoded.batch)?;
        let plan = Plan { source: std::mem::take(&mut self.decoded.schema), ..self.plan.clone() };
        Ok(Accepted { routes, ..self.accepted(plan, Vec::new())? })
    }

    fn check_schema(&mut self) -> Result<Admission, Detour> {
        if !self.has_rows {
            let warnings = admit::notes(self.chunk, &self.decoded);
            return Ok(Admission { warnings, ..Admission::unchanged(self.plan) });
        }
        let findings = admit::examine(self.stages, self.chunk, self.plan, &self.decoded)?;
        let mut admission = self.unless_breaking(findings)?.admit(self.plan, &mut self.decoded)?;
        admission.plan.keying = self.keying.clone();
        Ok(admission)
    }

    fn apply_rules(&mut self, Admission { plan, yielded, .. }: &Admission) -> Result<Ruling> {
        let guard = Guard::of(self.stages, self.chunk, &plan.keying.keys);
        if let Some(guard) = &guard {
            self.warnings
                .extend(guard.hold_back_rows(&mut self.decoded.batch, self.uncut.as_mut())?);
        }
        let case = Case {
            stages: self.stages,
            chunk: self.chunk,
            keys: &plan.keying.keys,
            yielded: yielded.as_ref(),
            uncut: self.uncut.as_ref(),
        };
        let ruling = self.stages.chain.rules.apply(&case, &mut self.decoded)?;
        if let Some(guard) = &guard {
            self.warnings
                .extend(guard.hold_back_rejects(&mut self.decoded.batch, &self.plan.source)?);
        }
        Ok(ruling)
    }

    /// Puts the rows into the form that the table's mode takes, and accounts for every record.
    fn hand_to_writer(self, admission: Admission, ruling: Ruling) -> Result<Accepted> {
        let Admission { plan, yielded, mut warnings } = admission;
        let (settings, batch) = (&self.stages.dataset.table, &self.decoded.batch);
        warnings.extend(ruling.warnings);
        warnings.extend(self.warnings_of_keys());
        warnings.extend(self.warnings.iter().cloned());
        let (keys, mut present) = (&plan.keying.keys, Vec::new());
        if let Some(lacking) = self.lacking.as_ref().filter(|_| self.stages.takes_patches()) {
            let columns = yielded.as_ref().unwrap_or(batch.rows.schema_ref().fields());
            let stale;
            (present, stale) = patches::present(
                self.stages,
                &self.decoded,
                lacking,
                &self.defaulted,
                columns,
                keys,
            )?;
            warnings.extend(stale);
        }
        let (partitions, changes) = if settings.mode.is_keyed() {
            (Vec::new(), self.changes(ruling.ops, keys, present)?)
        } else {
            let partition_by = if self.stages.splits { &settings.partition_by[..] } else { &[] };
            (alluvium_table::split(&batch.rows, partition_by)?, None)
        };
        let held = settings
            .delete_missing
            .then(|| Held::of(self.stages, self.chunk, &plan, batch, self.uncut.as_ref()));
        let held = held.transpose()?.unwrap_or_default();
        Ok(Accepted {
            partitions,
            changes,
            held,
            yielded,
            warnings,
            ..self.accepted(plan, ruling.failures)?
        })
    }

    /// Accounts for every record, and hands on no rows yet.
    fn accepted(self, plan: Plan, failures: Vec<u64>) -> Result<Accepted> {
        let (rejects, counts) = (self.rejects()?, Counts::new(self.chunk, &self.decoded.batch));
        Ok(Accepted {
            plan,
            partitions: Vec::new(),
            changes: None,
            rows: self.decoded.batch.rows,
            routes: Vec::new(),
            held: Held::default(),
            rejects,
            tally: Tally {
                counts,
                plugin_times: self.plugin_times,
                failures,
                emptied_by: self.emptied_by,
            },
            yielded: None,
            warnings: Vec::new(),
        })
    }

    /// A plugin or an expression that fails on a chunk in which a column has changed its type has
    /// most likely failed because of that, so the failure is treated as a schema break.
    fn blame_drifts(&self, error: Error) -> Detour {
        let is_of_chain = error.is::<PluginError>() || error.class() == Class::Usage;
        if !is_of_chain || self.decoded.drifts.is_empty() {
            return Detour::Failed(error);
        }
        let findings = admit::blame_drifts(self.plan, &self.decoded, &error);
        self.unless_breaking(findings).err().unwrap_or(Detour::Failed(error))
    }

    /// Returns the findings if there is no break, or if rejecting records resolves the breaks.
    fn unless_breaking(&self, findings: Findings) -> Result<Findings, Detour> {
        let Self { stages, chunk, plan, decoded, .. } = self;
        if findings.concerns_only_new_columns(&stages.committed) && decoded.schema != plan.source {
            return Err(Interruption::Outdated(decoded.schema.clone()).into());
        }
        if let Some(widening) = Widening::that_resolves(&findings, stages, chunk, decoded) {
            return Err(Interruption::Widens(Box::new(widening)).into());
        }
        let rejects_misfits =
            stages.dataset.schema.on_break == OnBreak::Reject && findings.is_about_rows();
        if !findings.breaks.is_empty() && !rejects_misfits {
            return Err(Interruption::Broken(Box::new(
                findings.into_broken(stages, chunk, decoded),
            ))
            .into());
        }
        match drifts_behind(&findings.breaks, decoded) {
            drifted if drifted.is_empty() => Ok(findings),
            drifted => Err(Detour::DecodeAgain(drifted)),
        }
    }

    /// The key columns. If the config names none, the first events do. A keyed table stops if later
    /// events name others, because their rows could not be matched with the earlier ones.
    fn keys(&self) -> Result<Vec<String>> {
        let Self { stages, chunk, plan, decoded, .. } = self;
        let (settings, mut keys) = (&stages.dataset.table, plan.keying.keys.clone());
        for (record, named) in decoded.events.keys.iter().filter(|_| settings.keys.is_empty()) {
            if keys.is_empty() || !settings.mode.is_keyed() {
                keys = named.clone();
            } else if keys.len() != named.len() || !named.iter().all(|name| lists_path(&keys, name))
            {
                return Err(RunError::KeyChanged {
                    keys,
                    named: named.clone(),
                    position: chunk.positions.at(*record as usize).to_string(),
                }
                .into());
            }
        }
        Ok(keys)
    }

    fn is_keyless(&self) -> bool {
        let dataset = &self.stages.dataset;
        dataset.member_of.is_some()
            && dataset.table.mode.is_keyed()
            && self.keying.keys.is_empty()
            && self.chunk.attributes.iter().all(|message| message.key.is_none())
            && self.decoded.ops().iter().any(|&op| op != Op::Truncate)
    }

    fn warnings_of_keys(&self) -> Option<String> {
        let (dataset, chunk) = (&self.stages.dataset, self.chunk);
        if self.stages.state.is_keyless && !dataset.table.mode.is_keyed() {
            return Some(
                "the database table has no primary key, so its changes are appended as a log, with \
                 each one's kind in `_op`. To mirror it, give it `table.keys` and a new `table.path` \
                 under `tables`"
                    .into(),
            );
        }
        let source = &dataset.source;
        let is_unsettled = dataset.table.mode.takes_changes()
            && !source.has_envelope()
            && source.tombstones.is_none()
            && source.format != Some(Format::Raw);
        let first = chunk.attributes.iter().position(|it| is_unsettled && it.is_tombstone)?;
        Some(format!(
            "a message without a value does not delete its key. Set `source.tombstones` to `delete` or \
             to `ignore`, first in {}",
            chunk.positions.at(first)
        ))
    }

    fn rejects(&self) -> Result<Vec<Reject>> {
        let keeps_payload = self.stages.dataset.rejects.keep_payload;
        let reject = |(&record, rejection): (&u32, &Rejection)| {
            Ok(Reject {
                position: self.chunk.positions.at(record as usize).owned(),
                stage: rejection.stage.to_string(),
                reason: rejection.reason.clone(),
                payload: keeps_payload.then(|| payload(self.chunk, record)).transpose()?,
            })
        };
        self.decoded.batch.rejected().iter().map(reject).collect()
    }

    /// Returns None if the chunk has no effect on a keyed table.
    fn changes(
        &self,
        ops: Vec<Op>,
        keys: &[String],
        present: Vec<Present>,
    ) -> Result<Option<Changes>> {
        let dataset = &self.stages.dataset;
        let changes = Changes {
            arrivals: changes::arrivals(dataset, self.chunk, &self.decoded),
            absent_reads: changes::absent_reads(dataset, self.chunk, &self.decoded),
            rows: self.decoded.batch.rows.clone(),
            ops,
            present,
            unavailable: annotate::unavailable(self.stages, &self.decoded),
            feed_keys: deletes::feed_keys(self.chunk, &self.decoded, keys)?,
        };
        let is_empty = changes.ops.is_empty()
            && changes.feed_keys.withheld.is_empty()
            && changes.absent_reads.is_empty();
        Ok((!is_empty).then_some(changes))
    }
}

impl From<Error> for Detour {
    fn from(error: Error) -> Self {
        Self::Failed(error)
    }
}

impl From<Interruption> for Detour {
    fn from(why: Interruption) -> Self {
        Self::Interrupted(why)
    }
}

/// The widened columns that the breaks name. If a type break names none, a plugin has hidden the
/// link, so all are returned.
fn drifts_behind(breaks: &[Break], decoded: &Decoded) -> Vec<String> {
    let broken: Vec<String> = breaks.iter().map(|broken| broken.path.clone()).collect();
    let drifted = decoded.drifts.iter().map(|drift| drift.path.clone());
    let (named, others): (Vec<_>, Vec<_>) = drifted.partition(|path| lists_path(&broken, path));
    let is_retyped = |broken: &Break| matches!(broken.kind, BreakKind::Type { .. });
    if named.is_empty() && breaks.iter().any(is_retyped) { others } else { named }
}
