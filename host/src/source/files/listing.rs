//! Finds the files that a path, folder or glob stands for.

use std::ffi::OsStr;
use std::io::ErrorKind;
use std::path::{Path, PathBuf};
use std::time::UNIX_EPOCH;

use globset::{GlobBuilder, GlobMatcher};
use walkdir::{DirEntry, WalkDir};

use crate::config::Dataset;
use crate::error::{Error, Result};
use crate::paths;

const HIDDEN_PREFIXES: [&str; 3] = [".", "_", "~$"];
const TEMPORARY_SUFFIXES: [&str; 11] = [
    ".tmp",
    ".temp",
    ".part",
    ".partial",
    ".filepart",
    ".crdownload",
    ".inprogress",
    "._copying_",
    ".swp",
    ".crc",
    "~",
];

pub struct Listing {
    /// The part of the setting that has no wildcard.
    root: PathBuf,
    /// The rest, level by level up to the first `**`.
    levels: Vec<GlobMatcher>,
    /// The rest as a whole, if it has a `**`.
    deep: Option<GlobMatcher>,
    table: PathBuf,
    rejects: PathBuf,
    base: PathBuf,
}

#[derive(Clone)]
pub struct Found {
    pub path: PathBuf,
    /// The path from the table, which stays the same when a project is copied or moved.
    pub key: String,
    pub stamp: Stamp,
}

/// While this stays the same, a file is taken to be unchanged without reading it.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct Stamp {
    pub size: u64,
    /// Nanoseconds since 1970.
    pub modified: u64,
}

impl Listing {
    pub fn new(dataset: &Dataset) -> Result<Self> {
        let pattern = dataset.source.files.as_deref().unwrap_or(&dataset.base);
        let root = pattern.ancestors().find(|path| path.exists()).unwrap_or(pattern);
        let rest = pattern.strip_prefix(root).unwrap_or(pattern).to_string_lossy();
        let parts: Vec<&str> = rest.split_terminator(std::path::MAIN_SEPARATOR).collect();
        if let Some(missing) = parts.first().filter(|part| !part.contains(['*', '?', '[', '{'])) {
            let missing = paths::shown(&root.join(missing));
            return Err(Error::Usage(format!(
                "the source {missing} does not exist. Create it, or correct the path"
            )));
        }
        let glob = |text: &str| match GlobBuilder::new(text).literal_separator(true).build() {
            Ok(glob) => Ok(glob.compile_matcher()),
            Err(error) => Err(Error::Usage(format!("`source.files` is not a valid glob: {error}"))),
        };
        Ok(Self {
            root: root.to_owned(),
            levels: parts
                .iter()
                .take_while(|part| !part.contains("**"))
                .map(|part| glob(part))
                .collect::<Result<_>>()?,
            deep: rest.contains("**").then(|| glob(&rest)).transpose()?,
            table: dataset.table.path.clone(),
            rejects: dataset.rejects.path.clone(),
            base: dataset.base.clone(),
        })
    }

    pub fn table(&self) -> &Path {
        &self.table
    }

    /// As the user knows the file: from the config's folder if it lies under it.
    pub fn name(&self, file: &Found) -> String {
        self.name_of(&file.path)
    }

    /// The files in no order, and what could not be listed, with the reason.
    pub fn scan(&self) -> (Vec<Found>, Vec<(String, String)>) {
        let (mut files, mut problems) = (Vec::new(), Vec::new());
        let mut folder = (PathBuf::new(), PathBuf::new());
        let mut walk = WalkDir::new(&self.root)
            .follow_links(true)
            .into_iter()
            .filter_entry(|entry| self.enters(entry));
        while let Some(entry) = walk.next() {
            match entry.and_then(|entry| Ok((entry.metadata()?, entry))) {
                Ok((metadata, entry))
                    if metadata.is_dir() && entry.path().join("_delta_log").is_dir() =>
                {
                    let problem = "it is a Delta table, and its files are not its rows. Leave it out with a glob";
                    problems.push((self.name_of(entry.path()), problem.to_owned()));
                    walk.skip_current_dir();
                }
                Ok((metadata, entry)) if metadata.is_file() && self.matches(&entry) => {
                    let parent = entry.path().parent().unwrap_or(&self.root);
                    if folder.0.as_os_str() != parent.as_os_str() {
                        folder = (parent.to_owned(), paths::relative(parent, &self.table));
                    }
                    match folder.1.join(entry.file_name()).into_os_string().into_string() {
                        Ok(key) => files.push(Found {
                            key,
                            stamp: Stamp::of(&metadata),
                            path: entry.into_path(),
                        }),
                        Err(_) => problems.push((
                            self.name_of(entry.path()),
                            "its name is not UTF-8. Rename it".into(),
                        )),
                    }
                }
                Ok((metadata, entry)) if entry.depth() == 0 && !metadata.is_dir() => {
                    problems.push((
                        self.name_of(entry.path()),
                        "it is neither a file nor a folder".into(),
                    ));
                }
                Ok(_) => {}
                // Deleted while we looked.
                Err(error)
                    if error.io_error().is_some_and(|io| io.kind() == ErrorKind::NotFound) => {}
                Err(error) => problems
                    .push((self.name_of(error.path().unwrap_or(&self.root)), error.to_string())),
            }
        }
        (files, problems)
    }

    fn name_of(&self, path: &Path) -> String {
        path.strip_prefix(&self.base).unwrap_or(path).display().to_string()
    }

    /// What the setting names outright is never skipped as hidden.
    fn enters(&self, entry: &DirEntry) -> bool {
        let Some(level) = entry.depth().checked_sub(1) else { return true };
        let glob = self.levels.get(level);
        let is_asked_for =
            glob.is_some_and(|glob| is_hidden_or_temporary(glob.glob().glob().as_ref()));
        let is_ours = entry.file_type().is_dir()
            && (entry.path() == self.table || entry.path() == self.rejects);
        !is_ours
            && glob.is_none_or(|glob| glob.is_match(entry.file_name()))
            && (is_asked_for || !is_hidden_or_temporary(entry.file_name()))
    }

    /// A glob that matches a folder matches all that is in it.
    fn matches(&self, file: &DirEntry) -> bool {
        let below_root = || file.path().strip_prefix(&self.root).unwrap_or(file.path());
        file.depth() >= self.levels.len()
            && self
                .deep
                .as_ref()
                .is_none_or(|glob| below_root().ancestors().any(|path| glob.is_match(path)))
    }
}

impl Stamp {
    pub fn of(metadata: &std::fs::Metadata) -> Self {
        let modified =
            metadata.modified().ok().and_then(|time| time.duration_since(UNIX_EPOCH).ok());
        Self {
            size: metadata.len(),
            modified: modified.and_then(|since| since.as_nanos().try_into().ok()).unwrap_or(0),
        }
    }
}

fn is_hidden_or_temporary(name: &OsStr) -> bool {
    let name = name.as_encoded_bytes().to_ascii_lowercase();
    HIDDEN_PREFIXES.iter().any(|prefix| name.starts_with(prefix.as_bytes()))
        || TEMPORARY_SUFFIXES.iter().any(|suffix| name.ends_with(suffix.as_bytes()))
}
