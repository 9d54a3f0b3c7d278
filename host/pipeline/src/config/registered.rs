//! Combines the registry's definitions into one config. An invalid one is left out, so that the
//! others still run.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use alluvium_store::Stores;

use super::Config;
use super::dataset::Dataset;
use super::definition::Definition;

use super::confine::{confine, confine_inputs};
use super::dataset::Router;
use super::scope::Scope;
use super::template::Template;

/// Stands for a problem whose own words would name a dataset that the user must not learn of.
const TAKEN: &str = "its name or one of its paths is taken. Choose another";

pub struct Registered {
    pub config: Config,
    /// For each definition or template folder that is left out, its name and the reason.
    pub problems: BTreeMap<String, String>,
    /// Maps the name of each folder's dataset to the name of its template.
    templates_of: BTreeMap<String, String>,
}

impl Registered {
    /// Each definition comes with its name, and with its user's rights if it came by API. If two want
    /// the same path, the earlier one gets it.
    pub fn new<'a>(
        definitions: impl IntoIterator<Item = (&'a str, &'a Definition, Option<Arc<Scope>>)>,
        home: &Path,
        stores: &Stores,
    ) -> Self {
        let mut all = Self {
            config: Config::default(),
            problems: BTreeMap::new(),
            templates_of: BTreeMap::new(),
        };
        let mut members = Vec::new();
        for (name, definition, scope) in definitions {
            let (is_confined, scope) = (scope.is_some(), scope.unwrap_or_default());
            let added = definition.dataset(&scope).and_then(|written| {
                let written = Dataset { is_confined, scope: scope.clone(), ..written };
                if let Some(routed) = Router::of(name, &written, home)? {
                    let models = routed.router().map(Router::models).transpose()?;
                    models.iter().flatten().try_for_each(confine)?;
                    let found = routed.router().map(|router| router.members(stores));
                    return all.add(routed).map(|()| members.extend(found.into_iter().flatten()));
                }
                let Some(template) = Template::of(name, &written, home, stores)? else {
                    return all.add(written.completed(name, home)?);
                };
                // The template must pass the allow-list before its folder or its topics are listed.
                let model = template.model()?;
                confine(&model)?;
                template.variants()?.iter().try_for_each(confine)?;
                let others = all.config.templates.iter().flat_map(Template::model);
                let (seen, hidden): (Vec<_>, Vec<_>) =
                    others.partition(|it| scope.has_dataset(&it.name));
                model
                    .clash_with(&hidden)
                    .map(|_| TAKEN.into())
                    .or_else(|| model.clash_with(&seen))
                    .map_or(Ok(()), Err)?;
                let listed = template.datasets();
                // While its brokers are down, the tables of a topic's template can still be found.
                if listed.is_ok() || template.has_topics() {
                    all.config.templates.push(template);
                }
                listed.map(|listed| members.extend(listed))
            });
            all.problems.extend(added.err().map(|problem| (name.to_owned(), problem)));
        }
        // Datasets that already have a table go first, so that a new folder cannot take their path.
        members.sort_by_cached_key(|member: &Dataset| {
            !stores.has_folder(&member.table.path.join("_alluvium")).unwrap_or(false)
        });
        for member in members {
            all.templates_of.insert(member.name.clone(), member.written_name().to_owned());
            let (name, added) = (member.name.clone(), all.add(member));
            all.problems.extend(added.err().map(|problem| (name, problem)));
        }
        while let Err((name, problem)) = all.config.link().and_then(|()| all.check_inputs()) {
            all.config.datasets.retain(|dataset| dataset.name != name);
            all.problems.insert(name, problem);
        }
        all
    }

    /// The name and the problem of each of the template's datasets that is left out.
    pub fn folders_left_out(&self, template: &str) -> impl Iterator<Item = (&str, &str)> {
        let problems =
            self.problems.iter().map(|(name, problem)| (name.as_str(), problem.as_str()));
        problems
            .filter(move |(name, _)| self.templates_of.get(*name).is_some_and(|of| of == template))
    }

    /// Only what exists for this scope.
    pub fn seen_by(&self, scope: &Scope) -> Self {
        let is_seen =
            |name: &String| scope.has_dataset(self.templates_of.get(name).unwrap_or(name));
        let seen = |all: &BTreeMap<String, String>| {
            all.clone().into_iter().filter(|(name, _)| is_seen(name)).collect()
        };
        Self {
            config: self.config.seen_by(scope),
            problems: seen(&self.problems),
            templates_of: seen(&self.templates_of),
        }
    }

    fn add(&mut self, dataset: Dataset) -> Result<(), String> {
        confine(&dataset)?;
        let others = self.config.datasets.iter();
        let (seen, hidden): (Vec<_>, Vec<_>) =
            others.partition(|it| dataset.scope.has_dataset(it.written_name()));
        check_beside(&dataset, &seen)?;
        let shares_rejects = hidden.iter().any(|other| other.rejects.path == dataset.rejects.path);
        if shares_rejects || check_beside(&dataset, &hidden).is_err() {
            return Err(TAKEN.into());
        }
        self.config.datasets.push(dataset);
        Ok(())
    }

    fn check_inputs(&self) -> Result<(), (String, String)> {
        let all = &self.config.datasets;
        all.iter().try_for_each(|it| {
            confine_inputs(it, all).map_err(|problem| (it.name.clone(), problem))
        })
    }
}

fn check_beside(dataset: &Dataset, others: &[&Dataset]) -> Result<(), String> {
    if others.iter().any(|other| other.name == dataset.name) {
        return Err("a dataset and a template's folder have this one name. Rename one".into());
    }
    dataset.clash_with(others.iter().copied()).map_or(Ok(()), Err)?;
    // Vacuum would take the inner table's files for orphans of the outer one.
    let is_nested = |other: &&Dataset| {
        let nest = |a: &Path, b: &Path| a != b && (a.starts_with(b) || b.starts_with(a));
        dataset.outputs().any(|ours| other.outputs().any(|theirs| nest(ours, theirs)))
    };
    if let Some(other) = others.iter().copied().find(is_nested) {
        return Err(format!(
            "its tables and those of `{}` lie one inside the other. Put them side by side",
            other.name
        ));
    }
    // A table among source files is refused too, as its vacuum would take them for orphans.
    let pairs = others.iter().flat_map(|&other| [(dataset, other), (other, dataset)]);
    for (writer, reader) in pairs.chain([(dataset, dataset)]) {
        let overlaps = |files: &&PathBuf| {
            writer.outputs().any(|table| {
                files.starts_with(table) || writer.name != reader.name && table.starts_with(files)
            })
        };
        if let Some(files) = reader.source.files.as_ref().filter(overlaps) {
            return Err(format!(
                "a table of `{}` would lie among the files that `{}` reads, {}. Give it a folder of its own",
                writer.name,
                reader.name,
                alluvium_store::paths::shown(files)
            ));
        }
    }
    Ok(())
}
