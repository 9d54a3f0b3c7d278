//! Whether a file is one that was read before. Its path says which; its content has the last word.

use std::fs::File;
use std::io::{self, BufReader, Read};
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::sync::Arc;

use ahash::AHashMap;
use parking_lot::Mutex;
use xxhash_rust::xxh3::Xxh3;

use super::listing::{Found, Stamp};
use super::manifest::{Entry, Manifest};
use crate::paths;

pub enum Acquaintance {
    New,
    Finished,
    /// Whether that half is still the same shows when it is opened.
    HalfRead(Entry),
    Changed,
}

/// Also brings the manifest up to date if the file was only touched.
pub fn recognise(file: &Found, manifest: &mut Manifest) -> io::Result<Acquaintance> {
    let Some(known) = manifest.get(&file.key).cloned() else { return Ok(Acquaintance::New) };
    if !known.is_finished() {
        return Ok(Acquaintance::HalfRead(known));
    }
    if known.stamp() != file.stamp {
        if file.stamp.size != known.size
            || digest(File::open(&file.path)?, known.size)? != known.xxh3
        {
            return Ok(Acquaintance::Changed);
        }
        manifest.set(file.key.clone(), Some(Entry::new(file.stamp, known.xxh3, None)));
    }
    Ok(Acquaintance::Finished)
}

/// Gives moved files their entries. A file was moved if one with its size, time and content was read
/// and is no longer where it was. Content alone is not enough: two days may bring the same records.
pub fn follow_moves(files: &[Found], manifest: &mut Manifest, table: &Path) {
    let mut by_stamp: AHashMap<Stamp, Vec<(&String, &Entry)>> =
        files.iter().map(|file| (file.stamp, Vec::new())).collect();
    if !files.is_empty() {
        manifest.entries().for_each(|(key, entry)| {
            by_stamp.get_mut(&entry.stamp()).into_iter().for_each(|same| same.push((key, entry)))
        });
    }
    let mut moves = Vec::new();
    for file in files
        .iter()
        .filter(|file| manifest.get(&file.key).is_none_or(|entry| entry.stamp() != file.stamp))
    {
        let Some(candidates) =
            by_stamp.get_mut(&file.stamp).filter(|candidates| !candidates.is_empty())
        else {
            continue;
        };
        // A file that cannot be read now is reported when its turn comes.
        let content = File::open(&file.path).and_then(|open| digest(open, file.stamp.size)).ok();
        // A rotated log has left its path to another file.
        let has_left = |key: &str| {
            std::fs::metadata(paths::resolved(&table.join(key)))
                .map_or(true, |now| Stamp::of(&now) != file.stamp)
        };
        let is_it = |(key, entry): &(&String, &Entry)| {
            (!entry.is_finished() || Some(&entry.xxh3) == content.as_ref()) && has_left(key)
        };
        if let Some(index) = candidates.iter().position(is_it) {
            let (old_key, entry) = candidates.swap_remove(index);
            moves.push((old_key.clone(), file.key.clone(), entry.clone()));
        }
    }
    moves.iter().for_each(|(old_key, ..)| manifest.set(old_key.clone(), None));
    moves.into_iter().for_each(|(_, key, entry)| manifest.set(key, Some(entry)));
}

/// Of the first `length` bytes.
fn digest(file: File, length: u64) -> io::Result<String> {
    Digesting::new(file, length).finish()
}

/// The first bytes of a file, which are digested as they are read. Its clones share their place.
#[derive(Clone)]
pub struct Digesting(Arc<Mutex<(File, Range<u64>, Xxh3)>>);

impl Digesting {
    pub fn new(file: File, length: u64) -> Self {
        Self(Arc::new(Mutex::new((file, 0..length, Xxh3::new()))))
    }

    /// Reads what is left.
    pub fn finish(&self) -> io::Result<String> {
        let unread = self.0.lock().1.clone();
        let capacity = (unread.end - unread.start).clamp(1, 1 << 18) as usize;
        io::copy(&mut BufReader::with_capacity(capacity, self.clone()), &mut io::sink())?;
        Ok(format!("{:032x}", self.0.lock().2.digest128()))
    }
}

impl Read for Digesting {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let (file, unread, hasher) = &mut *self.0.lock();
        let wanted = (unread.end - unread.start).min(buffer.len() as u64) as usize;
        let count =
            if wanted == 0 { 0 } else { file.read_at(&mut buffer[..wanted], unread.start)? };
        hasher.update(&buffer[..count]);
        unread.start += count as u64;
        Ok(count)
    }
}
