//! Templates: a dataset with `{table}` in `source.files` or in its Kafka topic becomes one dataset
//! for each folder or topic.

use std::path::{Path, PathBuf};

use alluvium_source::{KafkaSettings, TABLE_PLACEHOLDER as PLACEHOLDER, Topics, topic_names};
use alluvium_store::paths::{self, WILDCARDS};
use alluvium_store::{Stores, location};

use super::dataset::Dataset;

#[derive(Clone, Debug)]
pub struct Template {
    pub name: String,
    /// The dataset as the config has it, with its placeholders.
    pub(super) written: Dataset,
    base: PathBuf,
    listed: Listed,
    /// The text before and after `{table}` in the listed names.
    affixes: (String, String),
    stores: Stores,
}

/// Where the tables' names come from.
#[derive(Clone, Debug)]
enum Listed {
    Folder(PathBuf),
    Topics(Box<KafkaSettings>),
}

impl Template {
    /// Returns None if the dataset has no placeholder.
    pub(super) fn of(
        name: &str,
        dataset: &Dataset,
        base: &Path,
        stores: &Stores,
    ) -> Result<Option<Self>, String> {
        let has_placeholder = |path: &Path| path.to_string_lossy().contains(PLACEHOLDER);
        let (table, source) = (&dataset.table, &dataset.source);
        let files = source.files.as_ref().filter(|files| has_placeholder(files));
        let topic = source.kafka.as_ref().and_then(|kafka| Some((kafka, topic_pattern(kafka)?)));
        let (key, (listed, affixes)) = match (files, topic) {
            (Some(files), _) => ("source.files", folders(files, base)?),
            (_, Some((kafka, (prefix, suffix)))) => {
                let path = location("table.path", &table.path, base)?;
                let default_group = Some(KafkaSettings::group_for(name, &path));
                let listed =
                    Listed::Topics(KafkaSettings { default_group, ..kafka.clone() }.into());
                ("source.kafka.topic", (listed, (prefix.to_owned(), suffix.to_owned())))
            }
            _ => {
                let key = if source.kafka.is_some() { "kafka.topic" } else { "files" };
                return match (has_placeholder(&table.path), dataset.tables.is_empty()) {
                    (true, _) => Err(format!(
                        "`table.path` has {PLACEHOLDER}, so `source.{key}` needs it too"
                    )),
                    (_, false) => Err(format!(
                        "`tables` needs {PLACEHOLDER} in `source.{key}`, or `table.route_by`"
                    )),
                    _ => Ok(None),
                };
            }
        };
        let glue = table.glue.as_ref().map(|glue| Path::new(&glue.table));
        for (own, path) in [
            ("path", Some(table.path.as_path())),
            ("changelog", table.changelog.as_deref()),
            ("glue.table", glue),
            (
                "glue.iceberg_table",
                table.glue.as_ref().and_then(|it| it.iceberg_table.as_ref()).map(Path::new),
            ),
        ] {
            if path.is_some_and(|path| !has_placeholder(path)) {
                return Err(format!("`{key}` has {PLACEHOLDER}, so `table.{own}` needs it too"));
            }
        }
        let (name, written, base) = (name.to_owned(), dataset.clone(), base.to_owned());
        let template = Self { name, written, base, listed, affixes, stores: stores.clone() };
        template.variants()?;
        template.model()?.clash_with([]).map_or(Ok(Some(template)), Err)
    }

    /// Returns one dataset for each folder or topic that exists now.
    pub fn datasets(&self) -> Result<Vec<Dataset>, String> {
        let tables = match self.tables() {
            Err(_) if matches!(self.listed, Listed::Folder(_)) && !self.is_in_store() => Vec::new(),
            tables => tables?,
        };
        let wanted = tables.iter().filter(|table| !self.skips(table));
        let datasets = wanted.map(|table| self.dataset(table)).collect::<Result<Vec<_>, _>>()?;
        // The output tables may lie among the source folders, and must not be taken for sources.
        let is_output = |dataset: &&Dataset| {
            dataset.source.files.as_ref().is_some_and(|files| {
                datasets.iter().flat_map(Dataset::outputs).any(|output| output.starts_with(files))
            })
        };
        Ok(datasets.iter().filter(|dataset| !is_output(dataset)).cloned().collect())
    }

    /// Fails if the parent folder or the topics cannot be listed.
    pub fn check_source(&self) -> Result<(), String> {
        self.tables().map(drop)
    }

    /// A warning for each name under `tables` that no folder or topic has, as it may be misspelled.
    pub fn unmatched_names(&self) -> Vec<String> {
        let Ok(tables) = self.tables() else { return Vec::new() };
        let warning = |table| {
            format!(
                "{}: `tables` names `{table}`, and there is no such {} yet",
                self.name,
                self.noun()
            )
        };
        self.written.tables.keys().filter(|table| !tables.contains(table)).map(warning).collect()
    }

    pub fn is_in_store(&self) -> bool {
        matches!(&self.listed, Listed::Folder(parent) if paths::is_url(parent))
    }

    pub fn has_topics(&self) -> bool {
        matches!(self.listed, Listed::Topics(_))
    }

    /// What each of its datasets reads.
    pub fn noun(&self) -> &'static str {
        if self.has_topics() { "topic" } else { "folder" }
    }

    /// What `{table}` stands for in the folders or topics that exist now.
    fn tables(&self) -> Result<Vec<String>, String> {
        let (prefix, suffix) = &self.affixes;
        let (names, hidden): (Vec<String>, &[&str]) = match &self.listed {
            Listed::Topics(kafka) => (topic_names(kafka)?, &["_"]),
            Listed::Folder(parent) => {
                let entries = self.stores.names_in(parent).map_err(|error| {
                    let (name, parent) = (&self.name, paths::shown(parent));
                    format!(
                        "{name}: cannot list the source {parent}: {error}. Create it, or correct the path"
                    )
                })?;
                // With a suffix, as in `{table}.csv`, a file counts as a source too.
                let sources =
                    entries.into_iter().filter(|(_, is_folder)| *is_folder || !suffix.is_empty());
                (sources.map(|(name, _)| name).collect(), &[".", "_"])
            }
        };
        let table_in = |name: &String| {
            let table = name.strip_prefix(prefix)?.strip_suffix(suffix)?;
            let is_hidden = prefix.is_empty() && hidden.iter().any(|start| name.starts_with(start));
            (!is_hidden && !table.trim_matches('.').is_empty()).then(|| table.to_owned())
        };
        let mut tables: Vec<String> = names.iter().filter_map(table_in).collect();
        tables.sort();
        Ok(tables)
    }

    fn skips(&self, table: &str) -> bool {
        matches!(self.written.variants.get(table), Some(None))
    }

    /// A dataset with the settings that all tables share, under the template's own name.
    pub fn model(&self) -> Result<Dataset, String> {
        Ok(Dataset { name: self.name.clone(), ..self.dataset(PLACEHOLDER)? })
    }

    /// The datasets that have settings of their own, whether or not their sources are there yet.
    pub fn variants(&self) -> Result<Vec<Dataset>, String> {
        let tables = self.written.variants.keys().filter(|table| !self.skips(table));
        let dataset = |table: &String| {
            self.dataset(table).map_err(|problem| format!("`tables.{table}`: {problem}"))
        };
        tables.map(dataset).collect()
    }

    /// The dataset of that name, whether or not its source is there yet.
    pub(super) fn named(&self, name: &str) -> Option<Dataset> {
        let pattern = self.name_pattern();
        let (prefix, suffix) =
            pattern.split_once(PLACEHOLDER).filter(|(a, b)| a.len() + b.len() > 0)?;
        self.dataset(name.strip_prefix(prefix)?.strip_suffix(suffix)?).ok()
    }

    /// The dataset whose table would have that path.
    pub(super) fn writing(&self, path: &Path) -> Option<Dataset> {
        let pattern = self.model().ok()?.table.path;
        let (prefix, suffix) = pattern.to_str()?.split_once(PLACEHOLDER)?;
        let table = path.to_str()?.strip_prefix(prefix)?.strip_suffix(suffix)?;
        self.dataset(table).ok().filter(|_| !table.contains('/'))
    }

    /// The topic's dataset that has a table and goes by this name or path. It asks no broker, so
    /// that a table can be used while they are down, and after its topic is gone.
    pub(super) fn stored(&self, name: &str, path: &Path) -> Option<Dataset> {
        let by_table = || self.dataset(name).ok().filter(|_| !name.contains('/'));
        let found = [self.named(name), by_table(), self.writing(path)].into_iter().flatten();
        // A rejects table matches the pattern too, but has no state.
        let has_table = |it: &Dataset| {
            self.stores.has_folder(&it.table.path.join("_alluvium/schema")).unwrap_or(false)
        };
        found.filter(|_| self.has_topics()).find(has_table)
    }

    fn name_pattern(&self) -> String {
        if self.name.contains(PLACEHOLDER) {
            self.name.clone()
        } else {
            format!("{}.{PLACEHOLDER}", self.name)
        }
    }

    fn dataset(&self, table: &str) -> Result<Dataset, String> {
        let variant = self.written.variants.get(table).and_then(Option::as_ref);
        let mut dataset = Dataset {
            tables: Default::default(),
            variants: Default::default(),
            has_own_settings: variant.is_some(),
            is_confined: self.written.is_confined,
            scope: self.written.scope.clone(),
            config_file: self.written.config_file.clone(),
            member_of: Some((self.name.clone(), table.to_owned())),
            ..variant.unwrap_or(&self.written).clone()
        };
        let optional = [&mut dataset.source.files, &mut dataset.table.changelog];
        let paths = [&mut dataset.table.path, &mut dataset.rejects.path];
        for path in optional.into_iter().flatten().chain(paths) {
            *path = path.to_string_lossy().replace(PLACEHOLDER, table).into();
        }
        let glue = dataset.table.glue.iter_mut().flat_map(|glue| glue.names_mut());
        for name in glue.chain(&mut dataset.source.renamed_from) {
            *name = name.replace(PLACEHOLDER, table);
        }
        if let (Some(kafka), Listed::Topics(common)) = (&mut dataset.source.kafka, &self.listed) {
            let (prefix, suffix) = &self.affixes;
            kafka.topic = Topics::Named(vec![format!("{prefix}{table}{suffix}")]);
            kafka.default_group.clone_from(&common.default_group);
        }
        dataset.completed(&self.name_pattern().replace(PLACEHOLDER, table), &self.base)
    }
}

pub(super) fn topic_pattern(kafka: &KafkaSettings) -> Option<(&str, &str)> {
    let Topics::Named(names) = &kafka.topic else { return None };
    names.first()?.split_once(PLACEHOLDER)
}

/// The folder to list, and the text before and after `{table}` in its entries' names.
fn folders(files: &Path, base: &Path) -> Result<(Listed, (String, String)), String> {
    let files = location("source.files", files, base)?.to_string_lossy().into_owned();
    let (before, after) = files.split_once(PLACEHOLDER).unwrap_or_default();
    let (parent, prefix) = before.rsplit_once('/').unwrap_or_default();
    let suffix = after.split('/').next().unwrap_or_default();
    if !Path::new(parent).exists() && parent.contains(WILDCARDS)
        || [prefix, suffix].iter().any(|affix| affix.contains(WILDCARDS))
    {
        return Err(format!("`source.files` may have wildcards only below {PLACEHOLDER}"));
    }
    Ok((Listed::Folder(format!("{parent}/").into()), (prefix.to_owned(), suffix.to_owned())))
}
