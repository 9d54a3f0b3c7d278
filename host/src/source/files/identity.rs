//! Whether a file is one that was read before. Its path says which; its content has the last word.

use std::fs::File;
use std::io::{self, BufRead, BufReader, Read};
use std::path::Path;

use ahash::AHashMap;
use xxhash_rust::xxh3::Xxh3;

use super::listing::{Found, Stamp};
use super::manifest::{Entry, Manifest};
use crate::paths;

pub enum Acquaintance {
    New,
    Finished,
    ReadUpTo(u64),
    Changed,
}

/// The manifest's keys by stamp, gathered when the first unknown file needs them.
#[derive(Default)]
pub struct Moves(Option<AHashMap<Stamp, Vec<String>>>);

/// Also brings the manifest up to date if the file was only touched or moved.
pub fn recognise(
    file: &Found,
    manifest: &mut Manifest,
    moves: &mut Moves,
    table: &Path,
) -> io::Result<Acquaintance> {
    let known = match manifest.get(&file.key) {
        Some(entry) => entry.clone(),
        None => match moves.old_key(file, manifest, table)? {
            Some((old_key, entry)) => {
                manifest.set(old_key, None);
                manifest.set(file.key.clone(), Some(entry.clone()));
                entry
            }
            None => return Ok(Acquaintance::New),
        },
    };
    if known.stamp() != file.stamp {
        // A file that is half read may have grown meanwhile: what was read of it still stands.
        let may_be_same =
            file.stamp.size == known.size || file.stamp.size > known.size && !known.is_finished();
        if !may_be_same || digest(&File::open(&file.path)?, known.size)? != known.xxh3 {
            return Ok(Acquaintance::Changed);
        }
        if known.is_finished() {
            manifest.set(file.key.clone(), Some(Entry::new(file.stamp, known.xxh3, None)));
        }
    }
    Ok(known.read_up_to.map_or(Acquaintance::Finished, Acquaintance::ReadUpTo))
}

/// Of the next `length` bytes.
pub fn digest(file: &File, length: u64) -> io::Result<String> {
    let mut input = BufReader::with_capacity(length.clamp(1, 1 << 18) as usize, file.take(length));
    let mut hasher = Xxh3::new();
    loop {
        let block = input.fill_buf()?;
        if block.is_empty() {
            return Ok(format!("{:032x}", hasher.digest128()));
        }
        hasher.update(block);
        let length = block.len();
        input.consume(length);
    }
}

impl Moves {
    /// A file was moved if one with its size, time and content was read and is no longer there.
    /// Content alone is not enough: two days may bring the same records.
    fn old_key(
        &mut self,
        file: &Found,
        manifest: &Manifest,
        table: &Path,
    ) -> io::Result<Option<(String, Entry)>> {
        let by_stamp = self.0.get_or_insert_with(|| {
            let mut by_stamp: AHashMap<Stamp, Vec<String>> = AHashMap::new();
            manifest.entries().for_each(|(key, entry)| {
                by_stamp.entry(entry.stamp()).or_default().push(key.clone())
            });
            by_stamp
        });
        let Some(candidates) = by_stamp.get(&file.stamp) else { return Ok(None) };
        let content = digest(&File::open(&file.path)?, file.stamp.size)?;
        let is_gone =
            |key: &str| paths::resolved(&table.join(key)).try_exists().is_ok_and(|exists| !exists);
        let mut same = candidates
            .iter()
            .filter_map(|key| Some((key, manifest.get(key).filter(|e| e.xxh3 == content)?)));
        Ok(same.find(|(key, _)| is_gone(key)).map(|(key, entry)| (key.clone(), entry.clone())))
    }
}
