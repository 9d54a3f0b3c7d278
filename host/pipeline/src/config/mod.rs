//! Parses and validates dataset definitions, and explains their mistakes.

mod confine;
mod dataset;
mod definition;
mod expand;
mod fixture;

mod graph;
mod json_schema;
mod locations;
mod overrides;
mod references;
mod registered;
mod roots;
mod routing;
mod scope;
mod template;
mod validate;
mod yaml;

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use alluvium_model::editor;
use alluvium_model::error::{Error, Result};
use alluvium_model::suggest::suggest;
use alluvium_store::{Stores, paths};
pub use dataset::*;
pub use definition::Definition;
pub use fixture::{ChainFile, Fixture};

use indexmap::IndexMap;
pub use json_schema::json_schema;
pub use references::SECRETS_FOLDER;
use references::{Reference, Resolve, from_environment, marked_problem, or_marked};
pub use registered::Registered;
pub use roots::Roots;
use schemars::JsonSchema;
pub use scope::{Patterns, Scope};
use serde::Deserialize;
pub use template::Template;
pub use validate::distinct;
pub use yaml::{from_file, from_flags};
use yaml::{from_yaml, read_text};

use crate::error::{ConfigError, RunError};

#[derive(Clone, Debug, Default)]
pub struct Config {
    /// The datasets, each after those whose tables it reads. A template adds one for each folder
    /// or topic.
    pub datasets: Vec<Dataset>,
    pub templates: Vec<Template>,
    /// The templates' datasets that are left out because another dataset writes to the same path.
    pub clashing: Vec<Dataset>,
    /// For each registered dataset that is left out, its name and the reason.
    pub unusable: BTreeMap<String, String>,
    /// For each template whose topics cannot be listed, its name and the reason.
    pub unlisted: BTreeMap<String, String>,
}

/// Whether a config asks the brokers for its templates' topics.
#[derive(Clone, Copy, PartialEq)]
pub enum Topics {
    Listed,
    /// The topics' datasets are left out. [`Config::stored_member`] finds those that have a table.
    Unlisted,
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
#[schemars(rename = "alluvium.yaml")]
struct Document<D> {
    /// Options for the object stores, named like their environment variables, such as `AWS_REGION`.
    #[serde(default)]
    #[schemars(with = "IndexMap<String, editor::Scalar>")]
    storage: IndexMap<String, String>,
    /// The datasets, by name.
    datasets: IndexMap<String, D>,
}

/// The config's folder, where relative paths start.
pub fn home_of(config: &Path) -> Result<PathBuf> {
    Ok(paths::resolved(&std::path::absolute(config)?.with_file_name("")))
}

/// Configures the stores from the config's `storage` key, and ignores the rest of the file.
pub fn configure_stores(path: &Path, stores: &Stores) -> Result<()> {
    #[derive(Deserialize)]
    struct Storage {
        #[serde(default)]
        storage: IndexMap<String, String>,
    }
    // Variables and secrets that only the datasets use need not be set.
    let lenient = |reference: Reference| or_marked(from_environment(reference));
    with_text(path, |text| {
        let Storage { storage } = from_yaml(text, &lenient)?;
        match storage.values().find_map(|value| marked_problem(value)) {
            Some(problem) => Err(format!("`storage`: {problem}")),
            None => stores.configure(storage.into_iter().collect()),
        }
    })
}

fn with_text<T>(path: &Path, parse: impl FnOnce(&str) -> Result<T, String>) -> Result<T> {
    let text = read_text(path)
        .map_err(|error| ConfigError::Unreadable { path: path.to_owned(), error })?;
    parse(&text)
        .map_err(|problem| Error::from(ConfigError::InFile { path: path.to_owned(), problem }))
}

impl Config {
    /// Reads a config file, and configures the stores from its `storage` key.
    pub fn load(path: &Path, stores: &Stores, topics: Topics) -> Result<Self> {
        let home = home_of(path)?;
        let mut config =
            with_text(path, |text| Self::parse(text, &home, stores, topics, &from_environment))?;
        let file = Some(paths::resolved(path));
        config.datasets.iter_mut().for_each(|dataset| dataset.config_file.clone_from(&file));
        config
            .templates
            .iter_mut()
            .for_each(|template| template.written.config_file.clone_from(&file));
        Ok(config)
    }

    /// Relative paths start at `base`.
    fn parse(
        text: &str,
        base: &Path,
        stores: &Stores,
        topics: Topics,
        resolve: Resolve,
    ) -> Result<Self, String> {
        let document: Document<Dataset> = from_yaml(text, resolve)?;
        stores.configure(document.storage.into_iter().collect())?;
        let mut config = Self::default();
        let has_variants = document.datasets.values().any(|dataset| !dataset.tables.is_empty());
        let written = has_variants.then(|| from_yaml::<Document<serde_json::Value>>(text, resolve));
        let written = written.transpose()?.map(|document| document.datasets).unwrap_or_default();
        for (name, dataset) in document.datasets {
            let dataset = match written.get(&name).filter(|_| !dataset.tables.is_empty()) {
                Some(json) => overrides::check_survives_json(&dataset, json)
                    .map_err(|problem| format!("it {problem}"))
                    .and_then(|()| dataset.with_variants(json)),
                None => Ok(dataset),
            };
            dataset
                .and_then(|dataset| config.add(&name, dataset, base, stores, topics))
                .map_err(|problem| format!("dataset `{name}`: {problem}"))?;
        }
        if validate::tables_are_distinct(&config.datasets).is_err() {
            config.set_clashing_aside(stores);
            validate::tables_are_distinct(&config.datasets)?;
        }
        config.link().map_err(|(name, problem)| format!("dataset `{name}`: {problem}"))?;
        Ok(config)
    }

    fn add(
        &mut self,
        name: &str,
        dataset: Dataset,
        base: &Path,
        stores: &Stores,
        topics: Topics,
    ) -> Result<(), String> {
        if let Some(routed) = Router::of(name, &dataset, base)? {
            let members = routed.router().map(|router| router.members(stores));
            self.datasets.extend(std::iter::once(routed).chain(members.into_iter().flatten()));
            return Ok(());
        }
        match Template::of(name, &dataset, base, stores)? {
            Some(template) => {
                // Brokers that are down must not keep the other datasets from running.
                match (!template.has_topics() || topics == Topics::Listed)
                    .then(|| template.datasets())
                {
                    Some(Err(problem)) if template.has_topics() => {
                        self.unlisted.insert(name.to_owned(), problem);
                    }
                    members => self.datasets.extend(members.transpose()?.into_iter().flatten()),
                }
                self.templates.push(template);
            }
            None => self.datasets.push(dataset.completed(name, base)?),
        }
        Ok(())
    }

    /// Moves the templates' datasets whose paths are taken to `clashing`. A new folder must not
    /// stop the others, so datasets that already have a table keep their paths.
    fn set_clashing_aside(&mut self, stores: &Stores) {
        let mut by_claim: Vec<&Dataset> = self.datasets.iter().collect();
        by_claim.sort_by_cached_key(|dataset| {
            (
                dataset.member_of.is_some(),
                !stores.has_folder(&dataset.table.path.join("_alluvium")).unwrap_or(false),
            )
        });
        let mut settled = Vec::new();
        for dataset in by_claim {
            match dataset
                .member_of
                .as_ref()
                .and_then(|_| dataset.clash_with(settled.iter().copied()))
            {
                Some(_) => self.clashing.push(dataset.clone()),
                None => settled.push(dataset),
            }
        }
        self.datasets
            .retain(|dataset| self.clashing.iter().all(|other| other.name != dataset.name));
    }

    /// Finds a dataset by its name, or by its folder's name if only one folder has that name.
    pub fn dataset(&self, name: &str) -> Result<&Dataset> {
        let is_folder =
            |dataset: &&Dataset| dataset.member_of.as_ref().is_some_and(|of| of.1 == name);
        let by_folder: Vec<&Dataset> = self.datasets.iter().filter(is_folder).collect();
        match (self.datasets.iter().find(|dataset| dataset.name == name), &by_folder[..]) {
            (Some(dataset), _) | (None, &[dataset]) => Ok(dataset),
            _ if self.unusable.contains_key(name) => Err(ConfigError::InDataset {
                name: name.to_string(),
                problem: self.unusable[name].clone(),
            }
            .into()),
            _ => {
                let may_be_member = |it: &&Template| it.named(name).is_some();
                let template = self.templates.iter().find(may_be_member);
                if let Some(problem) = template.and_then(|it| self.unlisted.get(&it.name)) {
                    return Err(RunError::TopicsUnlisted { problem: problem.clone() }.into());
                }
                let names: Vec<&str> =
                    self.datasets.iter().map(|dataset| dataset.name.as_str()).collect();
                Err(ConfigError::NoSuchDataset {
                    name: name.to_string(),
                    advice: suggest(name, &names),
                }
                .into())
            }
        }
    }

    /// The dataset of a topic that has a table, by its name or the table's path.
    pub fn stored_member(&self, name: &str, path: &Path) -> Result<Option<Dataset>> {
        let found = self.templates.iter().filter_map(|template| template.stored(name, path));
        let mut found: Vec<Dataset> = found.collect();
        found.dedup_by(|a, b| a.table.path == b.table.path);
        match &found[..] {
            [first, second, ..] => {
                let advice = format!("Say `{}` or `{}`", first.name, second.name);
                Err(ConfigError::NoSuchDataset { name: name.to_owned(), advice }.into())
            }
            _ => Ok(found.pop()),
        }
    }

    /// The named datasets, or all if none is named. A template's name selects all of its datasets.
    pub fn select(&self, names: &[String]) -> Result<Vec<&Dataset>> {
        for (name, problem) in self.unusable.iter().filter(|_| names.is_empty()) {
            tracing::warn!("{name} is left out: {problem}");
        }
        let is_template =
            |name: &&String| self.templates.iter().any(|template| &&template.name == name);
        let named = names
            .iter()
            .filter(|name| !is_template(name))
            .map(|name| Ok(&self.dataset(name)?.name));
        let named = named.collect::<Result<Vec<_>>>()?;
        let is_selected = |dataset: &&Dataset| {
            names.is_empty()
                || named.contains(&&dataset.name)
                || dataset.member_of.as_ref().is_some_and(|of| names.contains(&of.0))
        };
        Ok(self.datasets.iter().filter(is_selected).collect())
    }

    /// Like [`Self::select`], without the members that one of the selected routers looks after.
    pub fn select_to_run(&self, names: &[String]) -> Result<Vec<&Dataset>> {
        let all = self.select(names)?;
        let has_router = |it: &&Dataset| {
            it.route().is_some() && all.iter().any(|other| other.name == it.written_name())
        };
        Ok(all.iter().copied().filter(|dataset| !has_router(dataset)).collect())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parse(more: &str) -> Result<Config, String> {
        let text = format!("datasets:\n  orders:\n    table: {{ path: lake/o }}\n    {more}\n");
        let variable = |name: &str| match name {
            "ROWS" => Some("7".to_owned()),
            "SECRET" => Some("a: \"b\" # c\n}".to_owned()),
            _ => None,
        };
        let runtime = tokio::runtime::Builder::new_current_thread().build().unwrap();
        Config::parse(
            &text,
            Path::new("/nowhere"),
            &Stores::new(runtime.handle().clone()),
            Topics::Unlisted,
            &|reference| reference.value(variable),
        )
    }

    #[test]
    fn variables_fill_values_and_cannot_change_the_structure() {
        let config = parse(
            "source: { files: \"${DIR:-in}/x\" } # ${UNSET}\n    batch: { max_rows: ${ROWS} }\n    \
             plugins: [{ use: p.wasm, config: { key: ${SECRET}, n: '${ROWS}', country: NO, price: $${ROWS} } }]",
        );
        let dataset = &config.unwrap().datasets[0];
        assert_eq!(dataset.batch.max_rows.get(), 7);
        assert_eq!(dataset.source.files, Some("/nowhere/in/x".into()));
        assert_eq!(dataset.rejects.path, Path::new("/nowhere/lake/o_rejects"));
        let expected = serde_json::json!({"key": "a: \"b\" # c\n}", "n": "7", "country": "NO", "price": "${ROWS}"});
        assert_eq!(dataset.plugins[0].config, Some(expected));
    }

    #[test]
    fn mistakes_are_explained() {
        for (text, expected) in [
            ("source: { flies: in }", "line 4: unknown key `flies`. Did you mean `files`?"),
            ("source: { files: ${UNSET} }", "line 4: the environment variable UNSET is not set"),
            ("source: { files: in, types: { a: lng } }", "`lng` is not a type"),
            ("source: { files: in, types: { a: int, A: int } }", "`source.types` names `A` twice"),
            ("source: { files: in, metadata: [_file] }", "_source_file"),
            ("source: {}", "exactly one of `files`, `kafka`, `delta` and `sql`"),
            (
                "source: { files: in, metadata: [_kafka_key] }",
                "`_kafka_key` is not for this kind of source",
            ),
            ("source: { files: in, format: raw }", "`format: raw` is for Kafka"),
            (
                "source: { kafka: { brokers: b, topic: t }, format: avro }",
                "needs `source.kafka.schema_registry`",
            ),
            ("source: { kafka: { brokers: b, topic: 'a b' } }", "`topic` is a name"),
            (
                "source: { kafka: { brokers: b, topic: t, start: 1700000000 } }",
                "is not earliest, latest",
            ),
            (
                "source: { kafka: { brokers: b, topic: t, options: { isolation.level: read_uncommitted } } }",
                "cannot set `isolation.level`",
            ),
            (
                "source: { kafka: { brokers: b, topic: 'a.{table}' } }",
                "so `table.path` needs it too",
            ),
            ("source: { kafka: { brokers: b, topic: ['{table}', b] } }", "`topic` is a name"),
            ("source: { files: in }\n    tables: { a: skip }", "`tables` needs {table}"),
            ("source: { files: in }\n    tables: { a: omit }", "or `skip` to leave it out"),
            ("source: { files: in }\n    tables: { a: { tabel: {} } }", "Did you mean `table`?"),
            (
                "source: { files: in }\n    tables: { a: { source: { files: x } } }",
                "the same for all tables",
            ),
            ("source: { files: in, tombstones: delete }", "is for Kafka messages"),
            (
                "source: { kafka: { brokers: b, topic: t }, tombstones: delete }",
                "needs `mode: upsert`",
            ),
            ("source: { files: in, shards: true }", "with an `envelope`"),
            ("source: { sql: 'SELECT 1' }", "needs `mode: replace`"),
            ("source: { delta: lake/o }", "a cycle: `orders` reads `orders`"),
            ("source: { delta: raw, format: avro }", "needs `source.schema_registry`"),
            ("source: { files: in, format: csv, envelope: debezium }", "comes as JSON or Avro"),
            ("source: { files: 'in/{table}' }", "so `table.path` needs it too"),
            (
                "source: { files: in }\n    expect: [{ name: a, check: x }, { name: a, check: y }]",
                "names `a` twice",
            ),
            ("source: { files: in, csv: { delimiter: ab } }", "one ASCII character"),
            ("source: { files: 'ftp://host/in' }", "cannot start with ftp://"),
            ("source: { files: 's3:///in' }", "names no bucket"),
            ("source: { files: 's3://key:secret@bucket/in' }", "has credentials in it"),
            (
                "source: { files: in }\n    plugins: [{ use: 'http://host/p.wasm' }]",
                "pin its `sha256`",
            ),
            (
                "source: { files: in }\nstorage: { AWS_ENDPIONT: x }",
                "unknown option `AWS_ENDPIONT`",
            ),
            ("source: { files: in }\n    batch: { max_bytes: lots }", "`lots` is not a size"),
            ("source: { files: in }\n    batch: { interval: 10 }", "such as 30s"),
            ("source: { files: in }\n    rejects: { path: lake/o }", "share the path"),
            (
                "source: { files: in }\n    plugins: [{ use: p.wasm, sha256: abc }]",
                "64 hexadecimal",
            ),
        ] {
            let message = parse(text).unwrap_err();
            assert!(message.contains(expected), "{text}: {message}");
        }
    }
}
