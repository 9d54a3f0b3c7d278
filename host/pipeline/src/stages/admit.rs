//! The schema check for one chunk: finds the breaks and the records that caused them, and converts
//! the admitted rows to the table's columns.

use std::collections::BTreeSet;

use alluvium_decode::{Decoded, Drift, Listing};
use alluvium_model::batch::Stage;
use alluvium_model::error::{Error, Result};
use alluvium_model::record::Chunk;
use alluvium_model::schema::{
    Block, Break, BreakKind, Conformed, Rules, WIDE_DECIMAL, amend, conform, field_at, first_value,
    holds_timestamp_ntz, is_within, judge, lists_path, to_stored,
};
use alluvium_table::{SchemaState, Update};
use alluvium_values::{Conversion, Misfit, render, same_name, type_name};
use arrow::array::RecordBatch;
use arrow::datatypes::{DataType, Field, FieldRef, Fields};

use super::masks::Unmasked;
use super::{Broken, Plan, Stages};
use crate::config::Evolution;

pub struct Findings {
    pub breaks: Vec<Break>,
    /// The table's columns with the additive changes (`accepted`), and with all
    /// changes (`proposed`).
    accepted: Fields,
    pub proposed: Fields,
    /// The rows, converted to the accepted columns. There are none if the chain failed.
    conformed: Conformed,
    /// The records whose header or writer's schema seems to have renamed a column.
    renamed: BTreeSet<u32>,
    dropped_upstream: Vec<String>,
    failure: Option<String>,
    warnings: Vec<String>,
}

pub struct Admission {
    pub plan: Plan,
    pub yielded: Option<Fields>,
    pub warnings: Vec<String>,
}

impl Admission {
    pub fn unchanged(plan: &Plan) -> Self {
        Self { plan: plan.clone(), yielded: None, warnings: Vec::new() }
    }
}

/// The decoder's warnings, each once and with its position.
pub fn notes(chunk: &Chunk, decoded: &Decoded) -> Vec<String> {
    let mut seen = BTreeSet::new();
    let notes = decoded.notes.iter().filter(|(_, note)| seen.insert(note));
    notes
        .map(|(record, note)| format!("{note}, first in {}", chunk.positions.at(*record as usize)))
        .collect()
}

/// Compares the chain's output, which `decoded` holds by now, with the plan's columns.
pub fn examine(stages: &Stages, chunk: &Chunk, plan: &Plan, decoded: &Decoded) -> Result<Findings> {
    let (rows, state) = (&decoded.batch.rows, &stages.state);
    let frozen =
        stages.dataset.schema.evolution == Evolution::Frozen && !stages.committed.is_empty();
    let pinned = stages.dataset.backfill.as_ref().is_some_and(|backfill| backfill.is_pinned);
    let rules = Rules { frozen, dropped: &state.dropped, pinned };
    let mut verdict = judge(&plan.columns, rows.schema_ref().fields(), rules);
    let kept = conform(rows, &verdict.kept, Conversion::SameKind)?.rows;
    let mut conformed = conform(&kept, &verdict.accepted, Conversion::SameKind)?;
    // A delete may carry only its key and writes no row to a keyed table, so it may lack values.
    if decoded.has_only_deletes() {
        verdict.missing.clear();
    }
    let is_keyed = stages.dataset.table.mode.is_keyed();
    let places_it = |misfit: &Misfit| {
        let placing = [&plan.keying.keys, &stages.dataset.table.order_by];
        !misfit.found.is_null() && placing.iter().any(|names| lists_path(names, &misfit.path))
    };
    conformed.misfits.retain(|it| !is_keyed || decoded.op_at(it.row).has_row() || places_it(it));
    let left_out =
        |path| format!("column `{path}` is not in the pinned schema version, and is left out");
    let mut findings = Findings {
        breaks: stages.layout_breaks.clone(),
        accepted: verdict.accepted,
        proposed: verdict.proposed,
        conformed: no_rows(),
        renamed: BTreeSet::new(),
        dropped_upstream: Vec::new(),
        failure: None,
        warnings: verdict.left_out.iter().map(left_out).collect(),
    };
    // A column of nulls fits whatever its type.
    findings.breaks.extend(
        verdict.breaks.into_iter().filter(|broken| first_value(rows, &broken.path).is_some()),
    );
    for path in verdict.added.iter().filter(|_| stages.guards_protocol) {
        let added = field_at(&findings.proposed, path).map(|(_, field)| field.data_type().clone());
        if let Some(zoneless) = added.filter(holds_timestamp_ntz) {
            findings.note(path, BreakKind::RaisesProtocol(zoneless));
        }
    }
    decoded.drifts.iter().for_each(|drift| findings.note_drift(stages, drift));

    let is_expected = |path: &&String| {
        let was_yielded = lists_path(&state.yielded, path) || state.chain.is_none();
        let is_excused = state
            .may_be_absent
            .iter()
            .chain(&state.dropped)
            .chain(&plan.dropped_upstream)
            .any(|excused| is_within(path, excused));
        was_yielded
            && !is_excused
            && !stages.dataset.leaves_out(path)
            && field_at(&stages.committed, path).is_some()
    };
    let chain_changed =
        state.chain.as_ref().is_some_and(|chain| chain != &stages.chain.fingerprint);
    let (lost, missing): (Vec<_>, Vec<_>) =
        verdict.missing.iter().filter(is_expected).partition(|_| chain_changed);
    lost.into_iter().for_each(|path| findings.note(path, BreakKind::NoLongerYielded));

    let difference = |listing: &Listing| {
        let unlisted = missing.iter().copied().filter(|path| !lists_path(&listing.listed, path));
        let new = verdict.added.iter().filter(|path| lists_path(&listing.listed, path));
        let gone = unlisted.chain(listing.absent.iter().filter(is_expected));
        Difference { gone: gone.cloned().collect(), new: new.cloned().collect() }
    };
    // A patch may have any of the columns.
    let listings = decoded.listings.iter().filter(|_| stages.dataset.table.update == Update::All);
    let mut differences: Vec<Difference> = listings.map(difference).collect();
    if stages.dataset.source.has_envelope() {
        findings.dropped_upstream = separate_alterations(&mut differences);
    }
    for (listing, Difference { gone, new }) in decoded.listings.iter().zip(&differences) {
        for path in gone {
            if !new.is_empty() {
                findings.note(path, BreakKind::Rename(new.clone()));
                findings.renamed.extend(&listing.records);
            } else if first_value(rows, path).is_none() {
                let source =
                    chunk.positions.first().map_or("the input", |position| position.source);
                findings
                    .warnings
                    .push(format!("column `{path}` is absent and gets NULL, first in {source}"));
            }
        }
    }
    let added = verdict.added.iter().filter(|path| !stages.chain.derive.writes(path)).cloned();
    for found in stages.chain.masks.bypassed(chunk, decoded, &plan.columns, &Vec::from_iter(added))
    {
        findings.note_unmasked(found);
    }
    findings.warnings.extend(notes(chunk, decoded));
    let drifts = decoded.drifts.iter().filter(|drift| !stages.dataset.leaves_out(&drift.path));
    for Drift { path, record, from, found, .. } in drifts {
        let (from, found, position) =
            (type_name(from), type_name(found), chunk.positions.at(*record as usize));
        findings.warnings.push(format!(
            "source column `{path}` was {from}, and has widened for a {found}, first in {position}"
        ));
    }
    conformed.misfits.iter().for_each(|misfit| findings.note_misfit(misfit));
    Ok(Findings { conformed, ..findings })
}

/// How a header or a writer's schema differs from the table. If it has both, that may be a rename.
struct Difference {
    gone: Vec<String>,
    new: Vec<String>,
}

/// Change events show each alteration of their table. So a column that went or came by itself is no
/// part of a rename, and is taken out of the differences that have both. Returns those that went.
fn separate_alterations(differences: &mut [Difference]) -> Vec<String> {
    let alone = differences.iter().filter(|it| it.new.is_empty()).flat_map(|it| it.gone.clone());
    let dropped: BTreeSet<String> = alone.collect();
    let is_only_new = |it: &&Difference| it.gone.iter().all(|path| dropped.contains(path));
    let added: Vec<String> =
        differences.iter().filter(is_only_new).flat_map(|it| it.new.clone()).collect();
    for Difference { gone, new } in differences {
        new.retain(|path| !added.contains(path));
        gone.retain(|path| new.is_empty() || !dropped.contains(path));
    }
    dropped.into_iter().collect()
}

/// The findings for a chain that failed on a chunk in which source types changed. Those changes are
/// the likely cause, so each is reported as a break.
pub fn blame_drifts(plan: &Plan, decoded: &Decoded, failure: &Error) -> Findings {
    let broken = |drift: &Drift| Break { path: drift.path.clone(), kind: retyped(drift) };
    Findings {
        breaks: decoded.drifts.iter().map(broken).collect(),
        accepted: plan.columns.clone(),
        proposed: plan.columns.clone(),
        conformed: no_rows(),
        renamed: BTreeSet::new(),
        dropped_upstream: Vec::new(),
        failure: Some(failure.to_string()),
        warnings: Vec::new(),
    }
}

impl Findings {
    /// Whether rejecting records can resolve every break. It cannot undo a change of the config.
    pub fn is_about_rows(&self) -> bool {
        !self.breaks.iter().any(|broken| {
            matches!(
                broken.kind,
                BreakKind::Layout { .. }
                    | BreakKind::NoLongerYielded
                    | BreakKind::RaisesProtocol(_)
            )
        })
    }

    /// Whether there are breaks, and all are type changes of columns that are not committed yet.
    pub fn concerns_only_new_columns(&self, committed: &Fields) -> bool {
        let is_new = |b: &Break| {
            matches!(b.kind, BreakKind::Type { .. }) && field_at(committed, &b.path).is_none()
        };
        !self.breaks.is_empty() && self.failure.is_none() && self.breaks.iter().all(is_new)
    }

    /// Converts the batch to the accepted columns, and rejects the records that do not fit them.
    pub fn admit(self, plan: &Plan, decoded: &mut Decoded) -> Result<Admission> {
        let shows_columns = !decoded.has_only_deletes();
        let batch = &mut decoded.batch;
        let conformed = self.conformed;
        let yielded =
            std::mem::replace(&mut batch.rows, conformed.rows).schema_ref().fields().clone();
        let reasons = |misfits: &[Misfit]| {
            misfits.iter().map(|misfit| (misfit.row, misfit.to_string())).collect::<Vec<_>>()
        };
        batch.reject(&Stage::Schema, reasons(&conformed.misfits))?;
        // Neither the source schema nor the table may learn the new name, or the next file with
        // that name would pass.
        if let Some(rename) = self.breaks.iter().find(|b| matches!(b.kind, BreakKind::Rename(_))) {
            let is_renamed = |&row: &usize| {
                batch.record_of(row).is_none_or(|record| self.renamed.contains(&record))
            };
            let renamed: Vec<_> = (0..batch.rows.num_rows())
                .filter(is_renamed)
                .map(|row| (row, rename.to_string()))
                .collect();
            batch.reject(&Stage::Schema, renamed)?;
            let Conformed { rows, misfits } =
                conform(&batch.rows, &plan.columns, Conversion::SameKind)?;
            batch.rows = rows;
            batch.reject(&Stage::Schema, reasons(&misfits))?;
            return Ok(Admission::unchanged(plan));
        }
        let plan = Plan {
            source: std::mem::take(&mut decoded.schema),
            columns: self.accepted,
            keying: plan.keying.clone(),
            dropped_upstream: [&plan.dropped_upstream[..], &self.dropped_upstream].concat(),
        };
        Ok(Admission { plan, yielded: shows_columns.then_some(yielded), warnings: self.warnings })
    }

    pub fn into_broken(self, stages: &Stages, chunk: &Chunk, decoded: &Decoded) -> Broken {
        let (record, value) =
            self.breaks.first().map(|first| self.culprit(first, decoded)).unwrap_or_default();
        let is_gone = |broken: &&Break| {
            matches!(broken.kind, BreakKind::Rename(_) | BreakKind::NoLongerYielded)
        };
        let gone = self.breaks.iter().filter(is_gone).map(|broken| broken.path.clone());
        let proposal = SchemaState {
            columns: to_stored(&self.proposed),
            layout: stages.layout(),
            may_be_absent: stages.state.may_be_absent.iter().cloned().chain(gone).collect(),
            source: decoded.schema.settled(),
            ..stages.state.clone()
        };
        let position =
            record.and_then(|record| chunk.positions.get(record as usize)).map(|it| it.to_string());
        let dataset = stages.dataset.name.clone();
        let holds_first = |field: &&FieldRef| {
            self.breaks
                .first()
                .is_some_and(|first| field_at(&[(*field).clone()].into(), &first.path).is_some())
        };
        let column = self.accepted.iter().find(holds_first).cloned();
        let is_masked = self.breaks.first().is_some_and(|it| stages.chain.masks.cover(&it.path));
        let breaks =
            self.breaks.into_iter().map(|broken| broken.for_whole_field(&self.accepted)).collect();
        let is_computed = column.as_ref().is_some_and(|it| {
            alluvium_values::find_field(&decoded.source_columns, it.name()).is_none()
        });
        let keeps_columns = self.proposed == self.accepted;
        Broken {
            block: Block {
                dataset,
                breaks,
                column,
                keeps_columns,
                is_computed,
                is_masked,
                position,
                value,
                failure: self.failure,
                version: None,
            },
            proposal,
        }
    }

    /// The first record that shows the break, and its value.
    fn culprit(&self, broken: &Break, decoded: &Decoded) -> (Option<u32>, Option<String>) {
        let (batch, path) = (&decoded.batch, &broken.path);
        let drift = decoded.drifts.iter().find(|drift| same_name(&drift.path, path));
        let misfit = self.conformed.misfits.iter().find(|misfit| same_name(&misfit.path, path));
        match (&broken.kind, drift, misfit) {
            (BreakKind::Rename(_), ..) => (self.renamed.first().copied(), None),
            (BreakKind::Layout { .. }, ..) => (None, None),
            (BreakKind::Type { .. }, Some(drift), _)
                if drift.value.is_some() || misfit.is_none() =>
            {
                (Some(drift.record), drift.value.clone())
            }
            (_, _, Some(misfit)) => (batch.record_of(misfit.row), misfit.value.clone()),
            _ => {
                let row = first_value(&batch.rows, path).unwrap_or(0);
                (batch.record_of(row), value_at(&batch.rows, path, row))
            }
        }
    }

    fn note(&mut self, path: &str, kind: BreakKind) {
        if !self.breaks.iter().any(|known| same_name(&known.path, path)) {
            self.breaks.push(Break { path: path.to_owned(), kind });
        }
    }

    fn note_unmasked(&mut self, Unmasked { gone, new, records }: Unmasked) {
        self.note(&gone, BreakKind::Rename(Vec::new()));
        let noted = self.breaks.iter_mut().find(|broken| same_name(&broken.path, &gone));
        if let Some(Break { kind: BreakKind::Rename(names), .. }) = noted {
            names.extend((!lists_path(names, &new)).then_some(new));
        }
        self.renamed.extend(records);
    }

    /// Records a change of a source type. Values of mixed kinds are decoded as text, so the
    /// column's type alone does not show what came in.
    fn note_drift(&mut self, stages: &Stages, drift: &Drift) {
        let column = drift.path.split('.').next().unwrap_or(&drift.path);
        if !stages.chain.passes_through(column) {
            return;
        }
        let is_dropped = stages.dataset.leaves_out(&drift.path)
            || stages.state.dropped.iter().any(|dropped| is_within(&drift.path, dropped));
        match self.breaks.iter_mut().find(|broken| same_name(&broken.path, &drift.path)) {
            Some(Break {
                kind: BreakKind::Type { incoming: incoming @ DataType::Utf8, .. },
                ..
            }) => *incoming = drift.found.clone(),
            None if drift.from == DataType::Utf8
                && !is_dropped
                && field_at(&stages.committed, &drift.path).is_some() =>
            {
                self.note(&drift.path, retyped(drift));
            }
            _ => {}
        }
    }

    /// Records a value that does not fit although its column's type does, such as a null or an
    /// integer that a float would round.
    fn note_misfit(&mut self, Misfit { path, found, expected, .. }: &Misfit) {
        let is_explained = |broken: &Break| {
            same_name(&broken.path, path) && (!found.is_null() || broken.kind == BreakKind::NotNull)
        };
        if expected.is_null() || self.breaks.iter().any(is_explained) {
            return;
        }
        let (kind, change): (_, &dyn Fn(Field) -> Field) = if found.is_null() {
            (BreakKind::NotNull, &|field| field.with_nullable(true))
        } else {
            let wide = alluvium_model::schema::wider(expected, found)
                .filter(|wide| !wide.is_floating())
                .unwrap_or(WIDE_DECIMAL);
            let kind = BreakKind::Type { table: expected.clone(), incoming: found.clone() };
            (kind, &move |field| {
                if field.data_type() == expected {
                    field.with_data_type(wide.clone())
                } else {
                    field
                }
            })
        };
        self.proposed = amend(&self.proposed, path, change);
        self.breaks.push(Break { path: path.clone(), kind });
    }
}

fn no_rows() -> Conformed {
    Conformed {
        rows: RecordBatch::new_empty(arrow::datatypes::Schema::empty().into()),
        misfits: Vec::new(),
    }
}

fn retyped(drift: &Drift) -> BreakKind {
    BreakKind::Type { table: drift.from.clone(), incoming: drift.found.clone() }
}

fn value_at(rows: &RecordBatch, column: &str, row: usize) -> Option<String> {
    let (index, _) = alluvium_values::find_field(rows.schema_ref().fields(), column)
        .filter(|_| row < rows.num_rows())?;
    render(rows.column(index), row)
}
