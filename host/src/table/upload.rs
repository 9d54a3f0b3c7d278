//! A new file, written a part at a time. It counts for nothing until a commit names it.

use std::io::Write;
use std::path::PathBuf;

use super::Storage;
use crate::error::{Error, Result};

pub struct Upload {
    path: PathBuf,
    size: u64,
}

impl Storage {
    pub(super) fn upload(&self, path: &str) -> Upload {
        Upload { path: self.path.join(path), size: 0 }
    }
}

impl Upload {
    pub fn write(&mut self, part: &[u8]) -> Result<()> {
        let append = || {
            self.path
                .parent()
                .filter(|_| self.size == 0)
                .map_or(Ok(()), std::fs::create_dir_all)?;
            std::fs::File::options()
                .append(true)
                .create_new(self.size == 0)
                .open(&self.path)?
                .write_all(part)
        };
        append().map_err(|error| Error::storage(&self.path, error))?;
        self.size += part.len() as u64;
        Ok(())
    }

    /// Gives the file's size.
    pub fn finish(mut self, last_part: &[u8]) -> Result<u64> {
        self.write(last_part).map(|()| self.size)
    }
}
