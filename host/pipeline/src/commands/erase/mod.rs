//! `erase`: removes the rows that meet a condition from all that a dataset stores.
//! docs/guides/protect-personal-data.md states the rules.

mod condition;
mod rejects;
mod remains;

use std::collections::{BTreeSet, HashMap};

use alluvium_model::error::Result;
use alluvium_table::{Changelog, Doom, Erased, Erasure, Holder, Refusal, Rejects, Table};
use condition::Condition;
use rejects::{Search, Sighting};
pub use remains::Remains;
use serde::Serialize;

use crate::config::Dataset;
use crate::error::EraseError;
use crate::host::Host;

/// Limits the attempts, because it starts again whenever a writer rejects a record.
const MAX_ROUNDS: usize = 20;

#[derive(Clone, Copy)]
pub struct Manner<'a> {
    /// For a routed table, the dataset whose rejects are the records that reached no table.
    pub router: Option<&'a Dataset>,
    pub is_dry_run: bool,
    /// Whether old versions go too.
    pub is_immediate: bool,
}

#[derive(Default, Serialize)]
pub struct Report {
    pub dataset: String,
    pub dry_run: bool,
    pub keys: usize,
    pub rows: u64,
    pub changelog_rows: u64,
    pub remembered_rows: u64,
    pub rejects: usize,
    /// The rejects that cannot be decoded, and show no sign of being meant.
    pub unreadable_rejects: usize,
    pub table_version: Option<u64>,
    pub stays: Vec<Remains>,
}

struct Tables {
    main: Table,
    rejects: Rejects,
    changelog: Option<Table>,
    router: Option<(Table, Rejects)>,
}

/// What is to go.
struct Found {
    erased: Erased,
    key_count: usize,
    rejects: Vec<String>,
    /// Those among the router's rejects.
    unrouted: Vec<String>,
    unreadable_rejects: usize,
}

pub fn erase(host: &Host, dataset: &Dataset, sql: &str, manner: Manner) -> Result<Report> {
    for _ in 0..MAX_ROUNDS {
        if let Some(mut report) = attempt(host, dataset, sql, manner)? {
            let table = host.open_table(&dataset.table.path)?;
            if !manner.is_dry_run {
                crate::catalog::sync_or_warn(host, dataset, &table);
            }
            report.table_version = table.version();
            report.stays = remains::of(dataset, &table, manner.is_immediate)?;
            return Ok(report);
        }
    }
    Err(host.open_table(&dataset.table.path)?.refusal(Refusal::KeepsChanging))
}

/// Lets the records of an erased key in again.
pub fn readmit(table: &mut Table, key: &[String]) -> Result<()> {
    let columns = table.schema_state()?.layout.keys;
    match table.readmit(key)? {
        true => Ok(()),
        false => Err(EraseError::NotErased { columns: columns.join(", ") }.into()),
    }
}

/// Returns `None` if a writer has got in between.
fn attempt(host: &Host, dataset: &Dataset, sql: &str, manner: Manner) -> Result<Option<Report>> {
    let mut tables = Tables::open(host, dataset, manner)?;
    let condition = Condition::new(sql, &tables.main)?;
    let Found { erased, key_count, rejects, unrouted, unreadable_rejects } =
        find(host, dataset, &mut tables, &condition)?;
    let doom = Doom { columns: &condition.columns, rows: &|rows| condition.doomed(&erased, rows) };
    let count = |table: &Table, holder| table.count_doomed(holder, doom);
    let mut report = Report {
        dataset: dataset.name.clone(),
        dry_run: manner.is_dry_run,
        keys: key_count,
        rows: count(&tables.main, Holder::DataFiles)?,
        changelog_rows: tables
            .changelog
            .as_ref()
            .map_or(Ok(0), |it| count(it, Holder::DataFiles))?,
        remembered_rows: count(&tables.main, Holder::Remembered)?,
        rejects: rejects.len() + unrouted.len(),
        unreadable_rejects,
        ..Report::default()
    };
    let is_empty = report.keys + report.rejects == 0
        && report.rows + report.changelog_rows + report.remembered_rows == 0;
    // With `--now` it goes on, since the rows may be in old files alone.
    if manner.is_dry_run || is_empty && !manner.is_immediate {
        return Ok(Some(report));
    }
    if let Some((home, own)) = tables.router.as_mut().filter(|_| !unrouted.is_empty())
        && !home.erase_rejects(unrouted, own)?
    {
        return Ok(None);
    }
    let (settings, origin) = (&dataset.table, dataset.change_origin(false));
    let erasure = Erasure { erased: &erased, doom, rejects, settings, origin };
    let Some(counts) = tables.main.erase(erasure, &mut tables.rejects)? else { return Ok(None) };
    (report.rows, report.remembered_rows) = counts;
    let fenced = tables.main.head_time()?;
    tables.publish()?;
    // A table that `reload` is building has the rows too.
    tables.main.clear_building_sites()?;
    if let Some(changelog) = &mut tables.changelog {
        report.changelog_rows = changelog.purge(doom)?;
    }
    for path in dataset
        .outputs()
        .chain(manner.router.map(|it| &it.rejects.path))
        .filter(|_| manner.is_immediate)
    {
        let mut table = host.open_table(path)?;
        if !table.columns().is_empty() {
            table.forget_past(fenced)?;
        }
    }
    Ok(Some(report))
}

fn find(
    host: &Host,
    dataset: &Dataset,
    tables: &mut Tables,
    condition: &Condition,
) -> Result<Found> {
    let (main, mut keys) = (&tables.main, BTreeSet::new());
    if !condition.keys.is_empty() {
        let mut gather =
            |table: &Table, holder, among: fn(&Condition, &_) -> Result<Vec<usize>>| {
                table.visit(holder, &condition.columns, &mut |rows| {
                    keys.extend(condition.keys_at(&rows, &among(condition, &rows)?));
                    Ok(())
                })
            };
        gather(main, Holder::DataFiles, Condition::rows_among)?;
        gather(main, Holder::Remembered, Condition::changes_among)?;
        tables
            .changelog
            .iter()
            .try_for_each(|it| gather(it, Holder::DataFiles, Condition::changes_among))?;
    }
    let mut sightings = HashMap::<String, Sighting>::new();
    for (owner, rejects) in [(main, &mut tables.rejects)]
        .into_iter()
        .chain(tables.router.as_mut().map(|(home, it)| (&*home, it)))
    {
        if rejects.count(owner)? > 0 {
            sightings.extend(Search::new(host, dataset, condition)?.sight(rejects.read(owner)?)?);
        }
    }
    keys.extend(sightings.values().filter(|it| it.meets_condition).flat_map(|it| it.keys.clone()));
    let mut erased = main.erased()?.next();
    keys.iter().for_each(|key| erased.add(key));
    let clues = (!sightings.is_empty()).then(|| rejects::clues(main, condition, &erased, &keys));
    let (clues, mut unreadable_rejects) = (clues.transpose()?.flatten(), 0);
    let mut meant = |owner: &Table, rejects: &mut Rejects| -> Result<Vec<String>> {
        let mut ids = Vec::new();
        for stored in rejects.read(owner)? {
            let stored = stored?;
            let Some(seen) = sightings.get(&stored.id) else { continue };
            let shows = seen.keys.is_empty()
                && clues.as_ref().is_some_and(|it| rejects::shows(it, &stored));
            if shows || seen.meets_condition || seen.keys.iter().any(|key| keys.contains(key)) {
                ids.push(stored.id);
            } else if !seen.is_decoded && stored.reject.payload.is_some() {
                unreadable_rejects += 1;
            }
        }
        Ok(ids)
    };
    let rejects = meant(main, &mut tables.rejects)?;
    let unrouted =
        tables.router.as_mut().map_or(Ok(Vec::new()), |(home, rejects)| meant(home, rejects))?;
    Ok(Found { erased, key_count: keys.len(), rejects, unrouted, unreadable_rejects })
}

impl Tables {
    fn open(host: &Host, dataset: &Dataset, manner: Manner) -> Result<Self> {
        let main = host.open_table(&dataset.table.path)?;
        main.check_exists()?;
        main.check_erasable()?;
        let changelog =
            dataset.table.changelog.as_ref().map(|path| host.open_table(path)).transpose()?;
        let open = |it: &Dataset| -> Result<_> {
            Ok((host.open_table(&it.table.path)?, host.open_rejects(&it.rejects.path)?))
        };
        let router = manner.router.map(open).transpose()?;
        let mut tables =
            Self { router, main, rejects: host.open_rejects(&dataset.rejects.path)?, changelog };
        if !manner.is_dry_run {
            tables.publish()?;
        }
        Ok(tables)
    }

    fn publish(&mut self) -> Result<()> {
        self.rejects.publish(&self.main)?;
        self.router.iter_mut().try_for_each(|(home, rejects)| rejects.publish(home))?;
        Changelog::default().publish(&self.main)?;
        self.changelog.iter_mut().try_for_each(Table::refresh)
    }
}
