//! Compiled plugins on disk. A file is mapped rather than read, so a start takes a millisecond, and
//! only the code that runs takes memory.
#![allow(unsafe_code)]

use std::fs::File;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

use wasmtime::component::Component;

const EXTENSION: &str = "cwasm";
/// Beyond this, the files that were used longest ago are deleted.
const MOST_BYTES: u64 = 2 << 30;
/// A file's time tells when it was last used, to within this.
const NOTED_EVERY: Duration = Duration::from_hours(24);

pub struct Cache {
    folder: PathBuf,
    /// Stands for wasmtime's version and settings, and for the processor's features.
    compiler: u64,
}

impl Cache {
    pub fn for_engine(engine: &wasmtime::Engine) -> Option<Self> {
        let chosen = std::env::var_os("ALLUVIUM_CACHE_DIR").map(PathBuf::from);
        let folder = chosen.or_else(|| Some(dirs::cache_dir()?.join("alluvium")))?.join("compiled");
        let mut hasher = DefaultHasher::new();
        engine.precompile_compatibility_hash().hash(&mut hasher);
        Some(Self { folder, compiler: hasher.finish() })
    }

    pub fn get(&self, engine: &wasmtime::Engine, digest: &str) -> Option<Component> {
        let path = self.path_of(digest);
        let file = File::open(&path).ok()?;
        if file.metadata().ok()?.modified().ok()?.elapsed().is_ok_and(|age| age > NOTED_EVERY) {
            _ = file.set_modified(SystemTime::now());
        }
        // SAFETY: only `put` writes to the folder, and it never changes a file that has its name.
        let mapped = unsafe { Component::deserialize_file(engine, &path) };
        // A file system may forbid running what is mapped from it.
        // SAFETY: as above.
        mapped
            .ok()
            .or_else(|| unsafe { Component::deserialize(engine, std::fs::read(path).ok()?) }.ok())
    }

    /// Without a folder to write in, plugins are compiled on each start.
    pub fn put(&self, digest: &str, component: &Component) {
        let code = component.serialize().map_err(io::Error::other);
        if let Err(error) = code.and_then(|code| self.write(&self.path_of(digest), &code)) {
            tracing::warn!(
                "compiled plugins are not cached in {}: {error}. Set ALLUVIUM_CACHE_DIR",
                self.folder.display()
            );
        }
    }

    fn write(&self, path: &Path, code: &[u8]) -> io::Result<()> {
        std::fs::create_dir_all(&self.folder)?;
        self.make_room(code.len() as u64)?;
        let suffix = format!(".part.{EXTENSION}");
        let mut draft = tempfile::Builder::new().suffix(&suffix).tempfile_in(&self.folder)?;
        draft.write_all(code)?;
        // After a power cut, a file with holes in it would be run.
        draft.as_file().sync_all()?;
        Ok(draft.persist(path).map(drop)?)
    }

    fn make_room(&self, mut total: u64) -> io::Result<()> {
        let described = |entry: std::fs::DirEntry| {
            let (path, about) = (entry.path(), entry.metadata().ok()?);
            (path.extension()? == EXTENSION).then_some((about.modified().ok()?, about.len(), path))
        };
        let mut files: Vec<_> = self.folder.read_dir()?.flatten().filter_map(described).collect();
        files.sort();
        for (_, size, path) in files.into_iter().rev() {
            total += size;
            if total > MOST_BYTES {
                _ = std::fs::remove_file(path);
            }
        }
        Ok(())
    }

    fn path_of(&self, digest: &str) -> PathBuf {
        self.folder.join(format!("{digest}-{:016x}.{EXTENSION}", self.compiler))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_full_cache_drops_what_was_used_longest_ago() {
        let folder = tempfile::tempdir().unwrap();
        let cache = Cache { folder: folder.path().into(), compiler: 0 };
        for (days, name) in [(3, "old"), (2, "middle"), (1, "new")] {
            let file = File::create(cache.path_of(name)).unwrap();
            file.set_len(MOST_BYTES / 5 * 2).unwrap();
            file.set_modified(SystemTime::now() - days * NOTED_EVERY).unwrap();
        }
        cache.write(&cache.path_of("next"), b"code").unwrap();
        let stay = ["old", "middle", "new", "next"].map(|name| cache.path_of(name).exists());
        assert_eq!(stay, [false, true, true, true]);
    }
}
