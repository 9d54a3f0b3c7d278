//! Whether a file is one that was read before. Its path says which; its content has the last word.

use std::io::{self, BufReader, Read};
use std::sync::Arc;

use ahash::AHashMap;
use parking_lot::Mutex;
use xxhash_rust::xxh3::Xxh3;

use super::listing::{Found, Listing, Stamp};
use super::manifest::{Entry, Manifest};
use crate::error::Result;
use crate::store::Blob;

/// Marks an ETag, which spares fetching all of a Parquet object twice.
const TAGGED: &str = "etag:";

pub enum Acquaintance {
    New,
    Finished,
    /// Whether that half is still the same shows when it is opened.
    HalfRead(Entry),
    Changed,
}

/// Also brings the manifest up to date if the file was only touched.
pub fn recognise(file: &Found, manifest: &mut Manifest, listing: &Listing) -> Result<Acquaintance> {
    let Some(known) = manifest.get(&file.key).cloned() else { return Ok(Acquaintance::New) };
    if !known.is_finished() {
        return Ok(Acquaintance::HalfRead(known));
    }
    if known.stamp() != file.stamp {
        if file.stamp.size != known.size
            || digest(listing.open(file)?.0, Some(&known))? != known.xxh3
        {
            return Ok(Acquaintance::Changed);
        }
        manifest.set(file.key.clone(), Some(Entry::new(file.stamp, known.xxh3, None)));
    }
    Ok(Acquaintance::Finished)
}

/// Gives moved files their entries. A file was moved if one with its size, time and content was read
/// and is no longer where it was. Content alone is not enough: two days may bring the same records.
pub fn follow_moves(files: &[Found], manifest: &mut Manifest, listing: &Listing) {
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
        let content = listing.open(file).and_then(|(open, _)| Ok(digest(open, None)?)).ok();
        // A rotated log has left its path to another file.
        let has_left = |key: &str| {
            std::fs::metadata(listing.path_of(key))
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

/// Of all of it, and of the same kind as the `earlier` one.
pub fn digest(file: Blob, earlier: Option<&Entry>) -> io::Result<String> {
    match file.tag().filter(|_| earlier.is_none_or(|entry| entry.xxh3.starts_with(TAGGED))) {
        Some(tag) => Ok(format!("{TAGGED}{}", tag.trim_matches('"'))),
        None => Digesting::new(file).finish(),
    }
}

/// A file that is digested as it is read. Its clones share their place.
#[derive(Clone)]
pub struct Digesting(Arc<Mutex<(Blob, Xxh3)>>);

impl Digesting {
    pub fn new(file: Blob) -> Self {
        Self(Arc::new(Mutex::new((file, Xxh3::new()))))
    }

    /// Reads what is left.
    pub fn finish(&self) -> io::Result<String> {
        let capacity = self.0.lock().0.size().clamp(1, 1 << 18) as usize;
        io::copy(&mut BufReader::with_capacity(capacity, self.clone()), &mut io::sink())?;
        Ok(format!("{:032x}", self.0.lock().1.digest128()))
    }
}

impl Read for Digesting {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let (file, hasher) = &mut *self.0.lock();
        file.read(buffer).inspect(|&count| hasher.update(&buffer[..count]))
    }
}
