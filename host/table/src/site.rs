//! Checks that a table may be created in a folder. The folder must hold no data files, because any
//! engine's vacuum would treat them as the table's and delete them.

use std::path::Path;

use alluvium_model::error::Result;
use futures::StreamExt;

use crate::error::TableError;
use crate::table::Table;

const DATA_EXTENSIONS: [&str; 14] = [
    "parquet", "pq", "orc", "avro", "arrow", "arrows", "feather", "csv", "tsv", "json", "jsonl",
    "ndjson", "gz", "zst",
];

/// Fails if a folder that is still to be made has a name such as `{type}`.
pub fn check_braces(key: &str, path: &Path) -> Result<()> {
    let has_braces = |name: &std::ffi::OsStr| {
        name.to_string_lossy().split_once('{').is_some_and(|(_, rest)| rest.contains('}'))
    };
    match path.ancestors().take_while(|it| !it.exists()).filter_map(Path::file_name).any(has_braces)
    {
        true => Err(TableError::Braces { key: key.to_owned(), path: path.to_owned() }.into()),
        false => Ok(()),
    }
}

impl Table {
    /// `key` is the setting that names the table.
    pub fn check_site(&self, key: &str) -> Result<()> {
        let storage = &self.storage;
        if self.version().is_some() {
            return Ok(());
        }
        let (key, path) = (key.to_owned(), storage.path.clone());
        if storage.path.ancestors().any(Path::is_file) {
            return Err(TableError::PathIsAFile { key, path }.into());
        }
        let (mut files, mut foreign) = (storage.objects.list(None), None);
        while let Some(file) = storage.wait(async { files.next().await.transpose() })? {
            let key = file.location.to_string();
            if is_foreign_data(&key) && !self.is_in_inner_table(&key)? {
                foreign = Some(key);
                break;
            }
        }
        // Another host may have created the table meanwhile.
        match foreign {
            Some(file) if !storage.wait(storage.log.is_delta_table_location())? => {
                Err(TableError::AmongOtherFiles { key, path, file }.into())
            }
            _ => Ok(()),
        }
    }

    fn is_in_inner_table(&self, key: &str) -> Result<bool> {
        for (end, _) in key.match_indices('/') {
            let log = self.storage.path.join(&key[..end]).join("_delta_log");
            if self.storage.stores.has_folder(&log)? {
                return Ok(true);
            }
        }
        Ok(false)
    }
}

/// Whether this is someone else's data file. Files from a run that crashed before its first commit
/// are recognized as ours by their name.
fn is_foreign_data(key: &str) -> bool {
    let name = key.rsplit('/').next().unwrap_or_default().to_lowercase();
    let is_hidden = key.split('/').any(|part| part.starts_with(['_', '.']) && !part.contains('='));
    let own = name.strip_prefix("part-").and_then(|rest| {
        let (id, codec) = rest.strip_suffix(".parquet")?.split_once('.')?;
        crate::Compression::named(codec).map(|_| id)
    });
    !is_hidden
        && own.is_none_or(|id| uuid::Uuid::try_parse(id).is_err())
        && name.rsplit_once('.').is_some_and(|(_, extension)| DATA_EXTENSIONS.contains(&extension))
}
