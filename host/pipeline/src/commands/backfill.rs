//! Turns a live dataset into one that replays a time range, with positions of its own.

use std::ops::Range;
use std::path::PathBuf;

use alluvium_model::error::Result;
use alluvium_model::schema::{from_stored, to_stored};
use alluvium_source::{Backfill, Start};
use alluvium_table::{BACKFILL_SCOPES, Outcome, SchemaState, Status, Table};

use super::alter::schema_commit;
use crate::config::Dataset;
use crate::error::{AlterError, BackfillError, ConfigError};
use crate::host::Host;
use crate::stages::chain::Chain;

pub struct Request {
    /// The time range to replay, in microseconds since the Unix epoch.
    pub times: Range<i64>,
    pub schema_version: Option<u32>,
    pub into: PathBuf,
    pub allows_duplicates: bool,
}

/// Returns the dataset that runs the backfill. If the request names a schema version, this also
/// creates the target table with that version's columns.
pub fn prepare(host: &Host, live: &Dataset, chain: &Chain, request: Request) -> Result<Dataset> {
    let Request { times, schema_version, into, allows_duplicates } = request;
    live.check_unrouted("`backfill`").map_err(ConfigError::invalid)?;
    check(live, &times, &into)?;
    let mut dataset = if into == live.table.path { live.clone() } else { live.redirected(into) };
    if let Some(kafka) = &mut dataset.source.kafka {
        kafka.start = Start::Time(times.start.div_euclid(1000).max(0));
    }
    // A backfill that is run again resumes from its own positions. With a changed chain it starts
    // over, unless that would append its rows twice.
    let variant = match live.table.mode.takes_changes() {
        true => &chain.fingerprint[..16],
        false if allows_duplicates => "again",
        false => "",
    };
    let scope = format!("{BACKFILL_SCOPES}{}/{}/{variant}/", times.start, times.end);
    dataset.backfill = Some(Backfill {
        times,
        scope,
        is_pinned: schema_version.is_some(),
        is_live: dataset.table.path == live.table.path,
        allows_duplicates,
        live_start: live.source.kafka.as_ref().map(|kafka| kafka.start).unwrap_or_default(),
    });
    if let Some(version) = schema_version {
        pin(host, live, version, &dataset)?;
    }
    if dataset.table.path != live.table.path {
        keep_erased_out(host, live, &dataset)?;
    }
    Ok(dataset)
}

/// The source still has the erased people. The target stores their keys, as it may go live later.
fn keep_erased_out(host: &Host, live: &Dataset, target: &Dataset) -> Result<()> {
    let erased = host.open_table(&live.table.path)?.erased()?;
    if erased.key_count() > 0 {
        if !open_target(host, target)?.inherit_erased(&erased)? {
            let (name, path) = (live.name.clone(), target.table.path.clone());
            return Err(BackfillError::OtherErasures { name, path }.into());
        }
    } else if erased.erasures > 0 && !live.table.mode.is_keyed() {
        tracing::warn!(
            "rows were erased from `{}`, and without keys the backfill brings those in its range \
             back. Erase them from the new table too",
            live.name
        );
    }
    Ok(())
}

fn open_target(host: &Host, target: &Dataset) -> Result<Table> {
    let table = host.open_table(&target.table.path)?;
    table.check_site("--into")?;
    if table.version().is_none() {
        alluvium_table::check_braces("--into", &target.table.path)?;
    }
    Ok(table)
}

fn check(live: &Dataset, times: &Range<i64>, into: &PathBuf) -> Result<()> {
    let (name, is_live) = (live.name.clone(), into == &live.table.path);
    let problem = if times.is_empty() {
        BackfillError::EmptyRange
    } else if live.source.kafka.is_none() && live.source.delta.is_none() {
        BackfillError::NoTimes { name }
    } else if live.source.inputs.iter().any(|input| &input.path == into)
        || !is_live && live.outputs().any(|path| path == into)
    {
        BackfillError::PathInUse { name, path: into.clone() }
    } else if is_live && live.table.mode.takes_changes() && live.ordering_columns().is_empty() {
        BackfillError::Unordered { name }
    } else {
        return Ok(());
    };
    Err(problem.into())
}

fn pin(host: &Host, live: &Dataset, version: u32, target: &Dataset) -> Result<()> {
    let history = host.open_table(&live.table.path)?.schema_history()?;
    let found = history
        .into_iter()
        .find(|found| found.state.version == version && found.status != Status::Pending);
    let Some(pinned) = found.map(|found| found.state) else {
        return Err(BackfillError::NoSuchVersion { name: live.name.clone(), version }.into());
    };
    let columns = from_stored(&pinned.columns)
        .map_err(|error| AlterError::UnreadableColumns { error: error.to_string() })?;
    let mut table = open_target(host, target)?;
    while table.columns().is_empty() {
        let state = SchemaState {
            columns: pinned.columns.clone(),
            layout: target.layout(&pinned.layout.keys),
            dropped: pinned.dropped.clone(),
            source: pinned.source.clone(),
            ..SchemaState::default()
        };
        let state = table.new_version(state, format!("version {version} of {}", live.name))?;
        let _: Outcome = table.commit(schema_commit(columns.clone(), &state), None)?;
    }
    if to_stored(&table.columns()) != pinned.columns {
        return Err(BackfillError::OtherColumns { path: target.table.path.clone(), version }.into());
    }
    Ok(())
}
