//! `reload`: builds a dataset's table again beside its present rows, and swaps the two.

use alluvium_model::error::Result;
use alluvium_model::nested::only;
use alluvium_model::schema::{Mode, Rules, holds_variant, judge, to_stored};
use alluvium_source::{Needed, Reading};
use alluvium_table::{
    BACKFILL_SCOPES, Commit, Outcome, SchemaState, Successor, Table, fault, is_of_a_source,
    with_annotations_of,
};
use arrow::array::RecordBatch;
use arrow::datatypes::{Fields, Schema};

use crate::config::Dataset;
use crate::error::{ConfigError, ReloadError};
use crate::host::Host;
use crate::stages::chain::Chain;

const NAMED_LOSSES: usize = 5;

/// Checks that the source still has all that the table was made from. Returns the dataset that
/// builds the successor, which the caller runs before [`swap`].
pub fn prepare(host: &Host, live: &Dataset) -> Result<Dataset> {
    live.check_unrouted("`reload`").map_err(ConfigError::invalid)?;
    let table = host.open_table(&live.table.path)?;
    table.check_exists()?;
    table.check_writable()?;
    table.check_positions(&live.name)?;
    let (state, needed) = (table.schema_state()?, needed_by(live, &table)?);
    let replay = host.open_source(live, Reading::New)?.replay(&table, needed)?;
    let mut lacking = replay.lacking;
    lacking.extend(beyond_the_source(live, &table, &state, needed)?);
    if !lacking.is_empty() {
        let more = lacking.len().saturating_sub(NAMED_LOSSES);
        lacking.truncate(NAMED_LOSSES);
        lacking.extend((more > 0).then(|| format!("and {more} more")));
        return Err(ReloadError::SourceLacks { lacking }.into());
    }
    let declared = table.constraints();
    let has_variants = table.columns().iter().any(|field| holds_variant(field.data_type()));
    if has_variants
        || !declared.checks.is_empty()
        || !declared.generated.is_empty()
        || !declared.defaults.is_empty()
    {
        return Err(ReloadError::HasConstraints.into());
    }
    table.clear_building_sites()?;
    let mut successor = live.redirected(table.building_site().join("table"));
    successor.stands_for = live.outputs().cloned().collect();
    successor.drop.extend(state.dropped);
    successor.table.properties = table.properties_for_successor(&live.table.properties);
    if !replay.starts.is_empty() {
        let starts =
            Commit { advances: replay.starts, info: serde_json::json!({}), ..Commit::default() };
        let _: Outcome = host.open_table(&successor.table.path)?.commit(starts, None)?;
    }
    Ok(successor)
}

/// Gives the live table the successor's content, and returns its new version.
pub fn swap(
    host: &Host,
    live: &Dataset,
    successor: &Dataset,
    chain: &Chain,
) -> Result<Option<u64>> {
    let (mut table, new) =
        (host.open_table(&live.table.path)?, host.open_table(&successor.table.path)?);
    if new.columns().is_empty() {
        return Err(ReloadError::NoRows.into());
    }
    let dropped = table.schema_state()?.dropped;
    let columns = with_what_users_set(new.columns(), &table.columns(), &dropped)?;
    let chain = Some(chain.fingerprint_for(live));
    let state = SchemaState { columns: to_stored(&columns), dropped, chain, ..new.schema_state()? };
    let plugins = new.history(1)?.first().map(|last| serde_json::json!(last)["plugins"].clone());
    let successor = Successor {
        table: &new,
        rejects: &mut host.open_rejects(&successor.rejects.path)?,
        columns,
        properties: &live.table.properties,
        state,
        info: serde_json::json!({"dataset": live.name, "plugins": plugins.unwrap_or_default()}),
    };
    fault::step("rebuilt");
    table.swap_for(successor, &mut host.open_rejects(&live.rejects.path)?)?;
    crate::catalog::sync_or_warn(host, live, &table);
    Ok(table.version())
}

/// Deletes what is left of a successor, swapped in or not.
pub fn clean_up(host: &Host, live: &Dataset) -> Result<()> {
    host.open_table(&live.table.path)?.clear_building_sites()
}

fn needed_by(dataset: &Dataset, table: &Table) -> Result<Needed> {
    let (mode, settings) = (table.schema_state()?.layout.mode, &dataset.table);
    Ok(match mode {
        Mode::Replace if table.partition_by().is_empty() && settings.takes_snapshots() => {
            Needed::Newest
        }
        Mode::Upsert if settings.delete_missing => Needed::Newest,
        Mode::Upsert if settings.update == Default::default() => Needed::NewestOfEachKey,
        _ => Needed::All,
    })
}

/// What the table has that never was in this source.
fn beyond_the_source(
    dataset: &Dataset,
    table: &Table,
    state: &SchemaState,
    needed: Needed,
) -> Result<Vec<String>> {
    let (source, mut found) = (&dataset.source, Vec::new());
    if !state.layout.mode.is_keyed() && table.erased()?.erasures > 0 {
        found.push(
            "rows were erased, and without keys nothing would keep them from coming back".into(),
        );
    }
    if needed == Needed::Newest {
        return Ok(found);
    }
    if state.layout.mode == Mode::Scd2 && state.layout.order_by.is_empty() {
        found.push(
            "the history is dated by the arrival of each change, which no source keeps".into(),
        );
    }
    let kinds = [
        ("files", source.files.is_some()),
        ("kafka", source.kafka.is_some()),
        ("delta", source.delta.is_some()),
        ("sql", source.sql.is_some()),
    ];
    for id in table
        .position_ids()?
        .iter()
        .filter(|id| is_of_a_source(id) && !id.starts_with(BACKFILL_SCOPES))
    {
        let is_ours =
            |(kind, is_set): &(&str, bool)| *is_set && id.starts_with(&format!("alluvium.{kind}"));
        if !kinds.iter().any(is_ours) && table.position(id)?.is_some() {
            found.push("the table has records from another kind of source".into());
            break;
        }
    }
    match table.origins()?.foreign_write {
        Some(version) => {
            found.push(format!("another engine changed rows in table version {version}"))
        }
        None if table.has_only_foreign_rows()? => {
            found.push("another job wrote the table's rows".into())
        }
        None => {}
    }
    Ok(found)
}

/// Adds the columns that were dropped by hand, which stay in the table as nulls, and the comments.
fn with_what_users_set(columns: Fields, old: &Fields, dropped: &[String]) -> Result<Fields> {
    let dropped = only(&RecordBatch::new_empty(Schema::new(old.clone()).into()), dropped)?;
    let columns = judge(&columns, dropped.schema_ref().fields(), Rules::default()).accepted;
    Ok(with_annotations_of(columns, old))
}
