//! Decides when a committed column gets a wider type without approval: if its type was inferred,
//! and the new one is what a single load of all records would have given it.

use alluvium_decode::Decoded;
use alluvium_model::change::is_added;
use alluvium_model::record::Chunk;
use alluvium_model::schema::{
    BreakKind, Rules, amend, holds_timestamp_ntz, innermost, is_widening, judge, lists_path,
    paths_of, to_stored,
};
use alluvium_table::SchemaState;
use alluvium_values::type_name;
use arrow::datatypes::{DataType, Field, Fields};

use super::admit::Findings;
use super::{Plan, Stages};
use crate::config::{Dataset, Evolution};

pub struct Widening {
    pub paths: Vec<String>,
    pub columns: Fields,
    /// The table's state with these columns. Its `reason` says what widens, and for which record.
    pub state: SchemaState,
}

impl Widening {
    /// Returns `None` if none of the breaks is one that may be resolved unasked.
    pub fn that_resolves(
        findings: &Findings,
        stages: &Stages,
        chunk: &Chunk,
        decoded: &Decoded,
    ) -> Option<Self> {
        // Without a drift, it is a plugin or an expression that has changed the type.
        findings.breaks.first().and(decoded.drifts.first())?;
        let free = free_paths(&stages.dataset, &stages.state);
        let (mut columns, mut paths, mut told) = (stages.committed.clone(), Vec::new(), Vec::new());
        for broken in judge(&stages.committed, &findings.proposed, Rules::default()).breaks {
            let (BreakKind::Type { table, incoming }, path) = (broken.kind, broken.path) else {
                continue;
            };
            let raises_protocol = stages.guards_protocol && holds_timestamp_ntz(&incoming);
            if lists_path(&free, &path) && is_widening(&table, &incoming) && !raises_protocol {
                let widen = |field: Field| match field.data_type() == &table {
                    true => field.with_data_type(incoming.clone()),
                    false => field,
                };
                columns = amend(&columns, &path, &widen);
                told.push(format!(
                    "`{path}` from {} to {}",
                    type_name(&table),
                    type_name(&incoming)
                ));
                paths.push(path);
            }
        }
        let drift = decoded.drifts.iter().find(|drift| lists_path(&paths, &drift.path));
        let position = chunk.positions.at(drift.unwrap_or(&decoded.drifts[0]).record as usize);
        let state = SchemaState {
            columns: to_stored(&columns),
            source: stages.state.source.clone().widened_like(&decoded.schema, &paths),
            reason: format!("widened {} (first at {position})", told.join(", ")),
            ..stages.state.clone()
        };
        (columns != stages.committed).then_some(Self { paths, columns, state })
    }
}

/// The paths of the committed columns that may widen unasked. Keys, partition values and orders
/// are stored outside the rows too, where a rewrite does not reach them.
pub fn free_paths(dataset: &Dataset, state: &SchemaState) -> Vec<String> {
    let is_pinned = dataset.backfill.as_ref().is_some_and(|backfill| backfill.is_pinned);
    let may_widen = dataset.schema.evolution != Evolution::Frozen && !is_pinned;
    let layout = &state.layout;
    let is_placing = |path: &str| {
        [&layout.keys, &layout.partition_by, &layout.order_by].iter().any(|it| lists_path(it, path))
    };
    state.inferred.iter().filter(|path| may_widen && !is_placing(path)).cloned().collect()
}

/// The number and date columns that the plan adds, and whose type nobody has declared. A database's
/// change events, a registry's schema and another table declare their types.
pub fn newly_inferred(stages: &Stages, plan: &Plan) -> Vec<String> {
    let source = &stages.dataset.source;
    let is_declared = source.has_envelope()
        || source.schema_registry.is_some()
        || source.protobuf.is_some()
        || source.files.is_none() && !source.has_messages();
    if is_declared || plan.columns == stages.committed {
        return Vec::new();
    }
    let committed: ahash::AHashSet<String> =
        paths_of(&stages.committed).into_iter().map(|(path, _)| path).collect();
    let can_widen = |of: &DataType| of.is_numeric() || of == &DataType::Date32;
    let new = paths_of(&plan.columns).into_iter().filter(|(path, field)| {
        can_widen(innermost(field.data_type())) && !committed.contains(path) && !is_added(path)
    });
    let declared = plan.source.declared_paths();
    new.map(|(path, _)| path).filter(|path| !lists_path(&declared, path)).collect()
}
