//! Schema changes that the user asks for: approving a BLOCKED version, and changing columns.

use std::collections::BTreeMap;
use std::sync::Arc;

use alluvium_model::change;
use alluvium_model::error::Result;
use alluvium_model::schema::{
    Mode, Rules, amend, field_at, from_stored, innermost, is_within, judge, lists_path, paths_of,
    to_stored, with_name,
};
use alluvium_table::{
    Commit, Operation, Outcome, SchemaState, Status, Table, fault, is_mapped, with_annotations_of,
};
use alluvium_values::{find_field, relaxed, same_name};
use arrow::datatypes::{DataType, Field, FieldRef, Fields};
use parking_lot::Mutex;

use crate::error::AlterError;
use crate::stages::constraints::Constraints;

/// Makes a BLOCKED version the ACTIVE one, in one commit that rewrites the data if it must.
pub fn approve(table: &mut Table, version: Option<u32>) -> Result<SchemaState> {
    loop {
        // Another host may have approved this version already.
        if let Some(active) = Some(table.schema_state()?).filter(|it| Some(it.version) == version) {
            return Ok(active);
        }
        let proposal = mark_approved(table, version)?;
        match apply(table, &proposal) {
            Ok(Outcome::Committed) => return table.unblock().map(|()| proposal),
            Ok(Outcome::Overtaken) => {}
            Err(error) => {
                return table.mark_proposal(proposal.version, Status::Blocked).and(Err(error));
            }
        }
    }
}

/// Makes a PENDING version ACTIVE, if there is one, and returns it.
///
/// A run commits no batch while it is in here, so its own commits cannot overtake the rewrite.
pub fn finish_approval(table: &mut Table) -> Result<Option<SchemaState>> {
    static TURNS: Mutex<BTreeMap<String, Arc<Mutex<()>>>> = Mutex::new(BTreeMap::new());
    if table.pending_version()?.is_none() {
        return Ok(None);
    }
    // One lock per table keeps two threads from both rewriting it.
    let turn = TURNS.lock().entry(table.id().unwrap_or_default().to_owned()).or_default().clone();
    let _turn = turn.lock();
    table.refresh()?;
    table.pending_version()?.map(|version| approve(table, Some(version))).transpose()
}

/// Rewrites the table with the wider columns, as a new schema version.
pub(crate) fn widen(table: &mut Table, state: &SchemaState) -> Result<Outcome> {
    let state = table.new_version(state.clone(), state.reason.clone())?;
    apply(table, &state)
}

/// Lets the chain stop yielding these columns. They stay in the table, and get NULL in new rows.
pub fn allow_absent(table: &mut Table, paths: &[String], why: &str) -> Result<SchemaState> {
    change(table, |_, state| {
        state.may_be_absent.extend_from_slice(paths);
        Ok(format!("{why}: {} may be absent", paths.join(", ")))
    })
}

/// Marks a BLOCKED version as PENDING, which is the first step of [`approve`].
pub fn mark_approved(table: &Table, version: Option<u32>) -> Result<SchemaState> {
    table.check_writable()?;
    let mut open = table.open_proposals()?.into_iter().map(|open| open.state);
    let Some(proposal) = open.find(|open| version.is_none_or(|version| version == open.version))
    else {
        return Err(match version {
            Some(version) => AlterError::NotBlocked { version },
            None => AlterError::NoneBlocked,
        }
        .into());
    };
    let breaks = table.layout_breaks(&table.schema_state()?, &proposal.layout)?;
    if breaks.iter().any(|broken| broken.path != "partition_by") {
        return Err(AlterError::LayoutIsFixed.into());
    }
    table.mark_proposal(proposal.version, Status::Pending).map(|()| proposal)
}

/// Adds a nullable column, or takes a dropped one back into use.
pub fn add_column(table: &mut Table, name: &str, data_type: &DataType) -> Result<SchemaState> {
    change(table, |columns, state| {
        let Some((path, field)) = field_at(columns, name) else {
            *columns = with_field(columns, name, relaxed(data_type));
            if lists_path(&state.dropped, name) {
                state.dropped.retain(|dropped| !same_name(dropped, name));
                state.source.forget(name);
            }
            return Ok(format!("add-column {name}"));
        };
        if !lists_path(&state.dropped, &path) || relaxed(field.data_type()) != relaxed(data_type) {
            let known = alluvium_values::type_name(field.data_type());
            return Err(format!("the table has a column `{path}` of type {known} already"));
        }
        state.dropped.retain(|dropped| dropped != &path);
        // The column's source type may have widened while it was dropped.
        state.source.forget(&path);
        Ok(format!("add-column {path}, which was dropped"))
    })
}

/// The column keeps its stored values, and gets NULL in new rows. In a table with column mapping it
/// leaves the schema.
pub fn drop_column(table: &mut Table, name: &str) -> Result<SchemaState> {
    change(table, |columns, state| drop_from(columns, state, name))
}

pub(super) fn drop_from(
    columns: &mut Fields,
    state: &mut SchemaState,
    name: &str,
) -> Result<String, String> {
    let (path, field) = existing(columns, name)?;
    if state.dropped.iter().any(|dropped| is_within(&path, dropped)) && !is_mapped(&field) {
        return Err(format!("`{path}` is dropped already"));
    }
    if lists_path(&state.layout.partition_by, &path) {
        return Err(format!(
            "`{path}` partitions the table. Take it out of `table.partition_by` first"
        ));
    }
    let layout = &state.layout;
    let is_ours = change::is_added(&path)
        && (layout.mode == Mode::Scd2 || layout.mode == Mode::Upsert && path == change::SEQUENCE);
    if is_ours || layout.keys.iter().chain(&layout.order_by).any(|it| is_within(it, &path)) {
        return Err(format!(
            "`{path}` tells the table's rows or their changes apart, so it cannot be dropped"
        ));
    }
    if is_mapped(&field) {
        *columns = with_name(columns, &path, None);
        let is_hollow =
            |of: &DataType| matches!(innermost(of), DataType::Struct(it) if it.is_empty());
        if columns.len() <= layout.partition_by.len()
            || paths_of(columns).iter().any(|(_, it)| is_hollow(it.data_type()))
        {
            return Err(format!("`{path}` is the last column of the table or of its struct"));
        }
    } else if !field.is_nullable() {
        *columns = amend(columns, &path, &|field| field.with_nullable(true));
    }
    state.dropped.retain(|dropped| dropped != &path);
    state.dropped.push(path.clone());
    Ok(format!("drop-column {path}"))
}

pub(super) fn existing(columns: &Fields, name: &str) -> Result<(String, FieldRef), String> {
    field_at(columns, name).ok_or_else(|| {
        let names: Vec<String> = paths_of(columns).into_iter().map(|(path, _)| path).collect();
        format!("the table has no column `{name}`. It has {}", names.join(", "))
    })
}

/// Refuses if a constraint or a property names one of the table's paths that `columns` lack.
pub(super) fn check_none_is_missed(table: &Table, columns: &Fields) -> Result<()> {
    let constraints = Constraints::of(table)?;
    for path in judge(&table.columns(), columns, Rules::default()).missing {
        table.check_unnamed(&path)?;
        if let Some(name) = constraints.resting_on(&path) {
            let problem =
                format!("{name} needs `{path}`. Drop that first, with the engine that added it");
            return Err(AlterError::Impossible { problem }.into());
        }
    }
    Ok(())
}

/// Appends a nullable column. A name such as `a.b` goes into the struct `a`, if there is one.
fn with_field(columns: &Fields, name: &str, data_type: DataType) -> Fields {
    let append = |fields: &Fields, name| {
        fields
            .iter()
            .cloned()
            .chain([Field::new(name, data_type.clone(), true).into()])
            .collect::<Fields>()
    };
    let nested = name.rsplit_once('.').map(|(parent, child)| {
        amend(columns, parent, &|field| match field.data_type() {
            DataType::Struct(fields) => {
                field.clone().with_data_type(DataType::Struct(append(fields, child)))
            }
            _ => field,
        })
    });
    nested.filter(|nested| nested != columns).unwrap_or_else(|| append(columns, name))
}

fn apply(table: &mut Table, proposal: &SchemaState) -> Result<Outcome> {
    let stored = table.columns();
    let columns = from_stored(&proposal.columns)
        .map_err(|error| AlterError::UnreadableColumns { error: error.to_string() })?;
    let columns = with_annotations_of(columns, &stored);
    if let Some(unknown) =
        proposal.layout.partition_by.iter().find(|name| find_field(&columns, name).is_none())
    {
        return Err(AlterError::UnknownPartitionColumn { unknown: unknown.to_string() }.into());
    }
    let (retyped, constraints) =
        (judge(&stored, &columns, Rules::default()).breaks, Constraints::of(table)?);
    if let Some((path, name)) = retyped
        .iter()
        .find_map(|broken| Some((&broken.path, constraints.resting_on(&broken.path)?)))
    {
        return Err(table.refusal(AlterError::ConstraintRestsOnColumn {
            path: path.to_string(),
            name: name.to_string(),
        }));
    }
    let is_repartitioned = table
        .schema_state()?
        .layout
        .changes_to(&proposal.layout)
        .iter()
        .any(|broken| broken.path == "partition_by");
    check_none_is_missed(table, &columns)?;
    let mut commit = schema_commit(columns, proposal);
    if !retyped.is_empty() || is_repartitioned {
        table.rewrite(&mut commit)?;
        fault::step("rewritten");
    }
    table.commit(commit, None)
}

/// Commits what `edit` does to the columns and the state, as a new schema version. `edit` returns
/// the reason to record, or why the change is impossible.
pub(super) fn change(
    table: &mut Table,
    edit: impl Fn(&mut Fields, &mut SchemaState) -> Result<String, String>,
) -> Result<SchemaState> {
    loop {
        let (mut columns, mut state) = current(table)?;
        let reason =
            edit(&mut columns, &mut state).map_err(|problem| AlterError::Impossible { problem })?;
        if !judge(&table.columns(), &columns, Rules::default()).missing.is_empty() {
            check_none_is_missed(table, &columns)?;
        }
        let state =
            table.new_version(SchemaState { columns: to_stored(&columns), ..state }, reason)?;
        let warnings = table.warnings_for(&columns, &BTreeMap::new());
        if table.commit(schema_commit(columns, &state), None)? == Outcome::Committed {
            warnings.iter().for_each(|warning| tracing::warn!("{warning}"));
            return Ok(state);
        }
    }
}

pub(super) fn current(table: &Table) -> Result<(Fields, SchemaState)> {
    table.check_writable()?;
    match table.columns() {
        columns if columns.is_empty() => Err(AlterError::NoSchemaYet.into()),
        columns => Ok((columns, table.schema_state()?)),
    }
}

pub(super) fn schema_commit(columns: Fields, state: &SchemaState) -> Commit {
    Commit {
        operation: Operation::ChangeSchema,
        columns,
        partition_by: state.layout.partition_by.clone(),
        info: serde_json::json!({"schema_version": state.version, "reason": state.reason}),
        state: Some(state.clone()),
        ..Commit::default()
    }
}
