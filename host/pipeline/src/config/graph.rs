//! Which tables each dataset reads, and the order of datasets that follows from that.

use std::path::{Path, PathBuf};

use alluvium_source::Input;
use alluvium_store::location;

use super::Config;
use super::dataset::Dataset;
use super::dataset::Routing;
use super::scope::Scope;

impl Config {
    /// Fills in each source's inputs, and sorts each dataset after those that it reads from. An
    /// error is a dataset's name and its problem.
    pub(super) fn link(&mut self) -> Result<(), (String, String)> {
        for index in 0..self.datasets.len() {
            let dataset = &self.datasets[index];
            let reads_tables = dataset.source.sql.is_some() || dataset.source.delta.is_some();
            let seen =
                (reads_tables && dataset.scope.is_limited()).then(|| self.seen_by(&dataset.scope));
            let inputs = seen.as_ref().unwrap_or(self).inputs_of(dataset);
            let inputs = inputs.map_err(|problem| (dataset.name.clone(), problem))?;
            self.datasets[index].source.inputs = inputs;
        }
        for index in 0..self.datasets.len() {
            if let Some(router) = self.datasets[index].router().map(|it| it.among(&self.datasets)) {
                self.datasets[index].routing = Routing::Router(router.into());
            }
        }
        let mut order = Vec::new();
        (0..self.datasets.len())
            .try_for_each(|index| self.visit(index, &mut Vec::new(), &mut order))?;
        self.datasets = order.into_iter().map(|index| self.datasets[index].clone()).collect();
        Ok(())
    }

    /// Only the datasets and templates that exist for this scope.
    pub(super) fn seen_by(&self, scope: &Scope) -> Self {
        Self {
            datasets: self
                .datasets
                .iter()
                .filter(|it| scope.has_dataset(it.written_name()))
                .cloned()
                .collect(),
            templates: self
                .templates
                .iter()
                .filter(|it| scope.has_dataset(&it.name))
                .cloned()
                .collect(),
            ..Self::default()
        }
    }

    fn inputs_of(&self, dataset: &Dataset) -> Result<Vec<Input>, String> {
        let input = |name: String, path: PathBuf| Input { name, is_ours: self.writes(&path), path };
        if let Some(route) = dataset.route() {
            return Ok(vec![input(dataset.written_name().to_owned(), route.home.clone())]);
        }
        if let Some(path) = &dataset.source.delta {
            let name = path.strip_prefix(&dataset.base).unwrap_or(path).display().to_string();
            let path = self
                .table_named(&name)
                .filter(|_| !path.join("_delta_log").exists())
                .unwrap_or(path.clone());
            return Ok(vec![input(name, path)]);
        }
        let Some(sql) = &dataset.source.sql else { return Ok(Vec::new()) };
        let locate = |name: String| {
            let as_path = || location("source.sql", Path::new(&name), &dataset.base);
            let path = self.table_named(&name).map_or_else(as_path, Ok)?;
            Ok(input(name, path))
        };
        let names =
            alluvium_sql::tables_in(sql).map_err(|error| format!("`source.sql`: {error}"))?;
        names.into_iter().map(locate).collect()
    }

    fn table_named(&self, name: &str) -> Option<PathBuf> {
        let rejects =
            || Some(self.dataset(name.strip_suffix("_rejects")?).ok()?.rejects.path.clone());
        let to_come =
            || Some(self.templates.iter().find_map(|template| template.named(name))?.table.path);
        self.dataset(name)
            .ok()
            .map(|dataset| dataset.table.path.clone())
            .or_else(rejects)
            .or_else(to_come)
            .or_else(|| {
                Some(self.datasets.iter().find_map(|it| it.router()?.named(name))?.table.path)
            })
    }

    fn writes(&self, path: &Path) -> bool {
        self.datasets.iter().flat_map(Dataset::outputs).any(|output| output == path)
            || self.datasets.iter().filter_map(Dataset::router).any(|router| router.writes(path))
            || self.templates.iter().any(|template| template.writing(path).is_some())
    }

    /// A depth-first topological sort. `readers` are the datasets that wait for this one.
    fn visit(
        &self,
        index: usize,
        readers: &mut Vec<usize>,
        order: &mut Vec<usize>,
    ) -> Result<(), (String, String)> {
        if let Some(start) = readers.iter().position(|&reader| reader == index) {
            let circle = readers[start..].iter().chain([&index]);
            let names: Vec<String> =
                circle.map(|&at| format!("`{}`", self.datasets[at].name)).collect();
            let problem = format!(
                "the datasets form a cycle: {}. Have one of them read another table",
                names.join(" reads ")
            );
            return Err((self.datasets[index].name.clone(), problem));
        }
        if order.contains(&index) {
            return Ok(());
        }
        readers.push(index);
        for (other, dataset) in self.datasets.iter().enumerate() {
            if self.datasets[index].reads(dataset) {
                self.visit(other, readers, order)?;
            }
        }
        readers.pop();
        order.push(index);
        Ok(())
    }
}
