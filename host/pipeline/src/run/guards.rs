//! The checks before a source is read: whether the table's positions can be trusted, and whether
//! the rejects table, the changelog and the config belong to this table.

use std::collections::BTreeMap;
use std::path::PathBuf;

use alluvium_model::error::Result;
use alluvium_source::Topics;
use alluvium_store::paths;
use alluvium_table::{Standing, Table};
use serde::{Deserialize, Serialize};

use super::Pipeline;
use crate::config::Dataset;
use crate::error::RunError;
use crate::takeover::takeover_warning;

/// Records, for each source, which dataset last ingested it. It is used only for warnings.
const READERS: &str = "readers.json";

#[derive(PartialEq, Serialize, Deserialize)]
struct Reader {
    dataset: String,
    /// The config file's path, relative to the table. None for a registered dataset.
    config: Option<PathBuf>,
}

impl Pipeline<'_> {
    pub(super) fn check_table(&mut self) -> Result<()> {
        let dataset = self.run.dataset;
        dataset.check_site(&self.table)?;
        self.table.check_definition(&self.table.columns(), &dataset.table.properties)?;
        self.table.check_positions(&dataset.name)?;
        self.table.note_positions()?;
        // A table that was deleted during `--follow` starts anew, so the checks are repeated.
        if !std::mem::replace(&mut self.has_checked_surroundings, true)
            || self.table.version().is_none()
        {
            let checked = self.check_side_tables().and_then(|()| self.check_readers());
            self.has_checked_surroundings = checked.is_ok();
            return checked;
        }
        Ok(())
    }

    /// Records this dataset as the reader of its sources, after a commit that has read records.
    pub(super) fn note_reader(&mut self) -> Result<()> {
        let dataset = self.run.dataset;
        if self.has_noted_reader || !has_own_positions(dataset) {
            return Ok(());
        }
        let (mut readers, mut is_news) = (readers_of(&self.table), false);
        for source in source_names(dataset) {
            is_news |= readers.insert(source, Reader::of(dataset)) != Some(Reader::of(dataset));
        }
        if is_news {
            self.table.write_note(READERS, &readers)?;
        }
        self.has_noted_reader = true;
        Ok(())
    }

    fn check_side_tables(&mut self) -> Result<()> {
        let (name, settings) = (&self.run.dataset.name, &self.run.dataset.table);
        let ahead = |path: &PathBuf| {
            format!(
                "{} is ahead of the table, as after a copy or a restore of the table alone. The records that are \
                 ingested again will be there twice",
                paths::shown(path)
            )
        };
        let mut warnings = Vec::new();
        let path = &self.run.dataset.rejects.path;
        self.rejects.check_site()?;
        match self.rejects.standing_to(&mut self.table)? {
            Standing::InStep => {}
            Standing::Ahead => warnings.push(ahead(path)),
            Standing::Inherited => warnings.push(format!(
                "{} has the rejects of another table, such as an earlier one at this path. Alluvium lists and retries \
                 only this table's; other engines see both, and can tell them apart by `table_id`",
                paths::shown(path)
            )),
        }
        if let Some(path) = &settings.changelog {
            match self.changelog.standing_to(&mut self.table, path)? {
                Standing::InStep => {}
                Standing::Ahead => warnings.push(ahead(path)),
                Standing::Inherited => {
                    return Err(RunError::InheritedChangelog {
                        path: path.clone(),
                        name: name.to_string(),
                    }
                    .into());
                }
            }
        }
        self.warn(&warnings);
        Ok(())
    }

    fn check_readers(&mut self) -> Result<()> {
        let dataset = self.run.dataset;
        if self.table.version().is_none() || !has_own_positions(dataset) {
            return Ok(());
        }
        let (readers, ours, mut warnings) =
            (readers_of(&self.table), Reader::of(dataset), Vec::new());
        for source in source_names(dataset) {
            let Some(other) = readers.get(&source).filter(|other| other.config != ours.config)
            else {
                continue;
            };
            let config = other.config.as_ref().map(|way| paths::reached(way, &dataset.table.path));
            // If the other config is gone, it was probably moved, registered or deployed elsewhere.
            let is_there =
                config.as_ref().is_some_and(|config| config.exists()) && ours.config.is_some();
            if is_there || other.dataset != ours.dataset {
                warnings.push(format!(
                    "dataset `{}` of {} also reads {source} into this table. The two share one position, so each \
                     record goes through only one of them. Give each its own table",
                    other.dataset,
                    config.map_or("the registry".into(), |config| paths::shown(&config))
                ));
            }
        }
        warnings.extend(takeover_warning(dataset, &self.table)?);
        self.warn(&warnings);
        Ok(())
    }
}

impl Reader {
    fn of(dataset: &Dataset) -> Self {
        let config =
            dataset.config_file.as_ref().map(|path| paths::relative(path, &dataset.table.path));
        Self { dataset: dataset.name.clone(), config }
    }
}

/// Whether it is a dataset of a config that reads its source into its own table.
fn has_own_positions(dataset: &Dataset) -> bool {
    !dataset.is_ad_hoc
        && dataset.backfill.is_none()
        && dataset.route().is_none()
        && dataset.stands_for.is_empty()
}

fn readers_of(table: &Table) -> BTreeMap<String, Reader> {
    table.read_document(READERS).ok().flatten().unwrap_or_default()
}

fn source_names(dataset: &Dataset) -> Vec<String> {
    let source = &dataset.source;
    let from_table =
        |path: &PathBuf| paths::relative(path, &dataset.table.path).display().to_string();
    match source.kafka.as_ref().map(|kafka| &kafka.topic) {
        Some(Topics::Named(names)) => names.iter().map(|name| format!("topic {name}")).collect(),
        Some(Topics::Matching(pattern)) => vec![format!("the topics {pattern}")],
        None => source
            .files
            .iter()
            .chain(source.inputs.iter().map(|input| &input.path))
            .map(from_table)
            .collect(),
    }
}
