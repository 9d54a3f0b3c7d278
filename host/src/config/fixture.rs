//! Files that give a chain without a source or a table: a fixture's case.yaml, and that of `pipe`.

use std::path::{Path, PathBuf};

use indexmap::IndexMap;
use serde::Deserialize;

use super::{Dataset, DeclaredType, Limits, OnError, Plugin, Source, Table};
use crate::error::{Error, Result};
use crate::paths;

#[derive(Default, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub struct Fixture {
    config: Option<serde_json::Value>,
    columns: Option<Vec<String>>,
    files: IndexMap<String, PathBuf>,
    limits: Limits,
    on_error: OnError,
    types: IndexMap<String, DeclaredType>,
}

impl Fixture {
    /// The dataset that sends the folder's input through `plugin`. Its table is never written.
    pub fn load(folder: &Path, plugin: &Path) -> Result<Dataset> {
        let path = folder.join("case.yaml");
        let refuse = |problem| Error::Usage(format!("{}: {problem}", path.display()));
        let Self { config, columns, files, limits, on_error, types } = match path.exists() {
            true => super::from_file(&path)?,
            false => Self::default(),
        };
        let dataset = Dataset {
            source: Source { files: Some("input.*".into()), types, ..Source::default() },
            plugins: vec![Plugin {
                path: paths::resolved(plugin),
                sha256: None,
                config,
                columns,
                files,
                limits,
                on_error,
            }],
            table: Table { path: ".table".into(), ..Table::default() },
            ..Dataset::default()
        };
        dataset.completed("fixture", &paths::resolved(folder)).map_err(refuse)
    }
}

/// The file of `pipe --chain`.
#[derive(Default, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub struct ChainFile {
    pub plugins: Vec<Plugin>,
    pub derive: IndexMap<String, String>,
    pub expect: Vec<super::Expectation>,
}

impl ChainFile {
    /// Its source and its table are stand-ins. Relative paths start at `base`.
    pub fn into_dataset(self, base: &Path) -> Result<Dataset> {
        let Self { plugins, derive, expect } = self;
        let source = Source { files: Some("-".into()), ..Source::default() };
        let dataset =
            Dataset { source, plugins, derive, expect, ..Dataset::of_table("", "-".into()) };
        dataset.completed("pipe", base).map_err(Error::Usage)
    }
}
