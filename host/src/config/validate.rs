//! Checks that span more than one key, and paths made absolute.

use std::path::{Path, PathBuf};

use alluvium_values::{MAX_DEPTH, same_name};

use super::{Dataset, Format, Metadata, Mode, Source};
use crate::paths;

impl Dataset {
    pub(super) fn completed(mut self, name: &str, base: &Path) -> Result<Self, String> {
        self.name = name.to_owned();
        self.base = base.to_owned();
        self.source.complete(base)?;
        self.table.path = local_path("table.path", &self.table.path, base)?;
        self.rejects.path = if self.rejects.path == Path::new("") {
            default_rejects_path(&self.table.path)
        } else {
            local_path("rejects.path", &self.rejects.path, base)?
        };
        for plugin in &mut self.plugins {
            plugin.path = watched_path("use", &plugin.path, base)?;
            for path in plugin.files.values_mut() {
                *path = watched_path("files", path, base)?;
            }
            if plugin
                .sha256
                .as_ref()
                .is_some_and(|pin| hex::decode(pin).map_or(true, |b| b.len() != 32))
            {
                return Err(
                    "`sha256` is 64 hexadecimal digits, as `alluvium plugin inspect` shows".into(),
                );
            }
        }
        distinct("source.types", self.source.types.keys().map(String::as_str))?;
        distinct("source.metadata", self.source.metadata.iter().map(|metadata| metadata.column()))?;
        distinct("derive", self.derive.keys().map(String::as_str))?;
        distinct("table.partition_by", self.table.partition_by.iter().map(String::as_str))?;
        if self.table.mode == Mode::Append && !self.table.keys.is_empty() {
            return Err(
                "`table.keys` has no effect with `mode: append`, which keeps every row".into()
            );
        }
        crate::table::check_properties(&self.table.properties)?;
        Ok(self)
    }
}

impl Source {
    fn complete(&mut self, base: &Path) -> Result<(), String> {
        for (key, path) in
            [("source.files", &mut self.files), ("source.json_schema", &mut self.json_schema)]
        {
            *path = path.as_ref().map(|path| local_path(key, path, base)).transpose()?;
        }
        match (&self.files, &self.kafka, self.format) {
            (Some(_), Some(_), _) | (None, None, _) => {
                return Err("`source` takes exactly one of `files` and `kafka`".into());
            }
            (Some(_), _, Some(Format::Raw)) => return Err("`format: raw` is for Kafka".into()),
            (_, Some(_), Some(Format::Csv | Format::Parquet | Format::Arrow)) => {
                return Err("the `format` of a Kafka source is json, avro or raw".into());
            }
            (_, Some(kafka), Some(Format::Avro)) if kafka.schema_registry.is_none() => {
                return Err("`format: avro` needs `source.kafka.schema_registry`, which has the messages' schemas".into());
            }
            (_, kafka, _) => kafka.iter().try_for_each(|kafka| kafka.check())?,
        }
        if self.json_schema.is_some() && self.format.is_some_and(|format| format != Format::Json) {
            return Err("`source.json_schema` is for `format: json`".into());
        }
        if !(1..=MAX_DEPTH).contains(&self.limits.depth) {
            return Err(format!(
                "`source.limits.depth` is from 1 to {MAX_DEPTH}: readers of Delta cannot parse a deeper schema"
            ));
        }
        let is_kafka = self.kafka.is_some();
        let applies = |metadata: &Metadata| {
            *metadata == Metadata::IngestedAt || (*metadata == Metadata::SourceFile) != is_kafka
        };
        if self.metadata == Metadata::ALL {
            self.metadata.retain(applies);
        }
        match self.metadata.iter().find(|metadata| !applies(metadata)) {
            Some(wrong) => Err(format!(
                "the metadata column `{}` is not for this kind of source",
                wrong.column()
            )),
            None => Ok(()),
        }
    }
}

pub fn default_rejects_path(table: &Path) -> PathBuf {
    let mut path = table.as_os_str().to_owned();
    path.push("_rejects");
    path.into()
}

/// A table remembers one source schema and one chain, so it has one dataset. Rejects tables can be
/// shared: each of their rows names its table.
pub fn tables_are_distinct(datasets: &[Dataset]) -> Result<(), String> {
    for (index, dataset) in datasets.iter().enumerate() {
        let (name, path) = (&dataset.name, &dataset.table.path);
        if let Some(other) = datasets[..index].iter().find(|other| &other.table.path == path) {
            return Err(format!(
                "datasets `{}` and `{name}` share the path {}. Give each its own table",
                other.name,
                paths::shown(path)
            ));
        }
        if let Some(other) = datasets.iter().find(|other| &other.rejects.path == path) {
            return Err(format!(
                "the table of `{name}` and the rejects of `{}` share the path {}. Set another `rejects.path`",
                other.name,
                paths::shown(path)
            ));
        }
    }
    Ok(())
}

/// Its links are kept, because pointing one at a new version is a way to deploy it.
fn watched_path(key: &str, path: &Path, base: &Path) -> Result<PathBuf, String> {
    let resolved = local_path(key, path, base)?;
    Ok(if path.to_string_lossy().contains("://") { resolved } else { base.join(path) })
}

fn local_path(key: &str, path: &Path, base: &Path) -> Result<PathBuf, String> {
    let text = path.to_string_lossy();
    if text.is_empty() {
        return Err(format!("`{key}` is missing"));
    }
    if !text.contains("://") {
        return Ok(paths::resolved(&base.join(path)));
    }
    let file = url::Url::parse(&text).ok().filter(|url| url.scheme() == "file");
    match file.and_then(|url| url.to_file_path().ok()) {
        Some(path) => Ok(paths::resolved(&path)),
        None => {
            Err(format!("`{key}` is a URL, but this release reads and writes only local paths"))
        }
    }
}

fn distinct<'a>(key: &str, names: impl Iterator<Item = &'a str>) -> Result<(), String> {
    let names: Vec<&str> = names.collect();
    let repeats =
        |&(index, name): &(usize, &&str)| names[..index].iter().any(|n| same_name(n, name));
    match names.iter().enumerate().find(repeats) {
        Some((_, name)) => {
            Err(format!("`{key}` names `{name}` twice. Names match without regard to case"))
        }
        None => Ok(()),
    }
}
