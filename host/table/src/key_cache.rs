//! What a following dataset keeps of the data files that it has searched, so that a later commit
//! finds its keys without reading them. Files never change, so an entry holds until its file goes.

use std::collections::HashSet;
use std::sync::Arc;

use ahash::{AHashMap, RandomState};
use arrow::array::RecordBatch;
use arrow::datatypes::Fields;

/// How many rows share a bucket, on average at most.
const BUCKET_ROWS: usize = 8;
/// What a row takes at the least: its entries in the index, and a key of eight bytes.
const LEAST_ROW_BYTES: usize = 18;
/// A larger file is not kept, because its text might not fit one array.
const FILE_BYTES: usize = 1 << 30;

#[derive(Default)]
pub(crate) struct KeyCache {
    pub budget: usize,
    pub hasher: RandomState,
    /// The columns and the keys that the entries were made for.
    made_for: (Fields, Fields),
    files: AHashMap<String, Arc<FileKeys>>,
    used: usize,
    /// The size of a row in the last entry, by which the next is estimated.
    row_bytes: usize,
}

/// One file's rows, including the deleted ones, with an index by the hashes of their keys.
pub(crate) struct FileKeys {
    /// The key and ordering columns.
    pub rows: RecordBatch,
    /// For each row, a digest of its other fixed-width values.
    pub digests: Vec<u32>,
    /// Where each bucket starts in `tags` and `places`.
    starts: Vec<u32>,
    /// More bits of each hash, which rule out nearly all other keys of a bucket.
    tags: Vec<u16>,
    places: Vec<u32>,
}

impl KeyCache {
    /// Forgets the files that are gone, and all if the columns or the keys have changed.
    pub fn keep_only(&mut self, paths: &HashSet<&str>, made_for: (Fields, Fields)) {
        let is_same = self.made_for == made_for;
        self.files.retain(|path, _| is_same && paths.contains(path.as_str()));
        (self.made_for, self.used) = (made_for, self.files.values().map(|it| it.bytes()).sum());
    }

    pub fn limit_to(&mut self, budget: usize) {
        self.budget = budget;
        if self.used > budget {
            (self.files, self.used) = Default::default();
        }
    }

    pub fn get(&self, path: &str) -> Option<&Arc<FileKeys>> {
        self.files.get(path)
    }

    /// No entry makes way for another: every search goes through all files, so that would only cause
    /// each to be read again.
    pub fn has_room_for(&self, rows: u64) -> bool {
        let bytes = (rows as usize).saturating_mul(self.row_bytes.max(LEAST_ROW_BYTES));
        bytes < FILE_BYTES && self.used + bytes < self.budget
    }

    pub fn insert(&mut self, path: &str, keys: FileKeys) {
        self.row_bytes = keys.bytes() / keys.places.len().max(1 << 10);
        if self.used + keys.bytes() <= self.budget {
            self.used += keys.bytes();
            self.files.insert(path.to_owned(), Arc::new(keys));
        }
    }
}

impl FileKeys {
    pub fn new(rows: RecordBatch, hashes: &[u64], mut digests: Vec<u32>) -> Self {
        let buckets = hashes.len() / BUCKET_ROWS + 1;
        let mut starts = vec![0_u32; buckets + 1];
        hashes.iter().for_each(|&hash| starts[bucket_of(hash, buckets)] += 1);
        (1..=buckets).for_each(|bucket| starts[bucket] += starts[bucket - 1]);
        // Each bucket is filled from its end, which leaves its start in `starts`.
        let (mut tags, mut places) = (vec![0; hashes.len()], vec![0; hashes.len()]);
        for (place, &hash) in hashes.iter().enumerate() {
            let slot = &mut starts[bucket_of(hash, buckets)];
            *slot -= 1;
            (tags[*slot as usize], places[*slot as usize]) = (hash as u16, place as u32);
        }
        digests.shrink_to_fit();
        Self { rows, digests, starts, tags, places }
    }

    /// The ascending places of the rows that may have a key with one of these hashes.
    pub fn candidates(&self, hashes: &[u64]) -> Vec<usize> {
        if hashes.len() > self.places.len() {
            return (0..self.places.len()).collect();
        }
        let mut found = Vec::new();
        for &hash in hashes {
            let bucket = bucket_of(hash, self.starts.len() - 1);
            let slots = self.starts[bucket] as usize..self.starts[bucket + 1] as usize;
            let slots = slots.filter(|&slot| self.tags[slot] == hash as u16);
            found.extend(slots.map(|slot| self.places[slot] as usize));
        }
        found.sort_unstable();
        found.dedup();
        found
    }

    fn bytes(&self) -> usize {
        let numbers = self.digests.len() + self.starts.len() + self.places.len();
        self.rows.get_array_memory_size() + 4 * numbers + 2 * self.tags.len()
    }
}

fn bucket_of(hash: u64, buckets: usize) -> usize {
    (((hash >> 32) * buckets as u64) >> 32) as usize
}

#[cfg(test)]
mod tests {
    use arrow::datatypes::Schema;

    use super::*;

    fn file(hashes: &[u64]) -> FileKeys {
        FileKeys::new(RecordBatch::new_empty(Schema::empty().into()), hashes, vec![0; hashes.len()])
    }

    #[test]
    fn every_row_of_a_key_is_a_candidate_and_few_others_are() {
        let mut random = fastrand::Rng::with_seed(1);
        for count in [0, 1, 7, 100, 50_000] {
            let keys: Vec<u64> = (0..count / 2 + 1).map(|_| random.u64(..)).collect();
            let hashes: Vec<u64> = (0..count).map(|_| keys[random.usize(..keys.len())]).collect();
            let wanted = &keys[..keys.len().min(200)];
            let expected: Vec<_> = (0..count).filter(|&it| wanted.contains(&hashes[it])).collect();
            let found = file(&hashes).candidates(wanted);
            assert!(expected.iter().all(|row| found.contains(row)) && found.is_sorted());
            assert!(found.len() <= expected.len() + 5, "{count}");
        }
    }

    #[test]
    fn the_budget_holds_and_a_file_that_goes_makes_room() {
        let mut cache = KeyCache { budget: 25_000, ..KeyCache::default() };
        ["a", "b", "c"].into_iter().for_each(|path| cache.insert(path, file(&[7; 1000])));
        assert_eq!(["a", "b", "c"].map(|path| cache.get(path).is_some()), [true, true, false]);
        assert!(!cache.has_room_for(500));
        cache.keep_only(&["b"].into(), Default::default());
        assert!(cache.get("a").is_none() && cache.has_room_for(500));
    }
}
