//! A fixture's case.yaml: a plugin's settings and its input's types.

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
            true => super::from_yaml(&super::read_text(&path)?, |name| std::env::var(name).ok())
                .map_err(refuse)?,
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
