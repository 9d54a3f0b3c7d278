//! The keys under `source.protobuf`.

use std::path::{Path, PathBuf};

use alluvium_decode::ProtoSchema;
use alluvium_model::editor;
use alluvium_model::error::Result;
use alluvium_store::{location, paths};
use schemars::JsonSchema;
use serde::Deserialize;

use crate::error::KafkaSourceError;

#[derive(Clone, Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields, rename = "Protobuf")]
#[schemars(transform = editor::without_defaults)]
pub struct ProtobufSettings {
    /// The `.proto` file that defines the messages.
    pub file: PathBuf,
    /// The message's name. It may be left out if the file has only one.
    pub message: Option<String>,
    /// The folder in which imports are found, and which holds `file`. The default is the file's own.
    pub imports: Option<PathBuf>,
}

impl ProtobufSettings {
    pub(super) fn complete(&mut self, base: &Path) -> Result<(), String> {
        self.file = location("source.protobuf.file", &self.file, base)?;
        let given = self.imports.as_ref().map(|it| location("source.protobuf.imports", it, base));
        self.imports = given.transpose()?.or(self.file.parent().map(Path::to_owned));
        match !paths::is_url(&self.file) && self.imports.iter().all(|it| self.file.starts_with(it))
        {
            true => Ok(()),
            false => Err("`source.protobuf.file` is a local file, within `imports`".into()),
        }
    }

    pub(super) fn load(&self) -> Result<ProtoSchema> {
        let folder = self.imports.clone().unwrap_or_default();
        let name = self.file.strip_prefix(&folder).unwrap_or(&self.file).to_string_lossy();
        let read = move |name: &str| {
            let path =
                Some(paths::resolved(&folder.join(name))).filter(|it| it.starts_with(&folder));
            std::fs::read_to_string(path?).ok()
        };
        let compiled = std::fs::metadata(&self.file).map_err(|error| error.to_string());
        let compiled = compiled.and_then(|_| ProtoSchema::compile(&name, read));
        let chosen = compiled.and_then(|schema| schema.choose(self.message.as_deref()));
        Ok(chosen.map_err(|problem| KafkaSourceError::Proto {
            file: paths::shown(&self.file),
            problem,
        })?)
    }
}
