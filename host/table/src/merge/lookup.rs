//! Finds the rows of some keys in data files: in the key cache if it has the file, and else by
//! reading its key and ordering columns.

use std::cell::RefCell;
use std::collections::HashSet;
use std::sync::Arc;

use alluvium_model::error::Result;
use alluvium_model::rows::take;
use arrow::array::RecordBatch;
use arrow::compute::concat_batches;
use arrow::datatypes::{Fields, Schema};

use super::bounds::{Values, may_hold};
use super::incoming::KeySet;
use super::keys::Shape;
use super::remembered::Role;
use crate::files::StoredFile;
use crate::key_cache::FileKeys;
use crate::table::Table;

pub type Position = Box<[u8]>;

pub struct Hit {
    pub key: usize,
    pub file: usize,
    /// The row's place in its file, where deleted rows count too.
    pub row: usize,
    pub position: Position,
    pub role: Option<Role>,
    pub cached: Option<Arc<FileKeys>>,
}

pub struct Lookup<'a> {
    pub table: &'a Table,
    pub shape: &'a Arc<Shape>,
    pub keys: &'a Arc<KeySet>,
    /// If it is empty, no file is ruled out by its statistics.
    pub values: Vec<Values>,
}

impl Lookup<'_> {
    /// Frees the cache of all but these files.
    pub fn keep_only<'a>(&self, files: impl Iterator<Item = &'a StoredFile>) {
        let paths: HashSet<&str> = files.map(|file| file.entry.path.as_str()).collect();
        let made_for = (self.shape.stored.clone(), self.shape.keys.fields.clone());
        self.table.key_cache.lock().keep_only(&paths, made_for);
    }

    /// Passes each row that has one of the keys to `take`, in order, unless `role` returns `None` for
    /// it.
    pub fn hits(
        &self,
        files: &[StoredFile],
        columns: Fields,
        role: impl Fn(&RecordBatch, usize) -> Option<Option<Role>> + Send + Sync + 'static,
        mut take_hit: impl FnMut(Hit),
    ) -> Result<()> {
        let wanted = self.with_cached(files, &columns)?;
        let hasher = self.table.key_cache.lock().hasher.clone();
        let has_cached = wanted.iter().any(|(_, cached)| cached.is_some());
        let to_hash = self.keys.iter().filter(|_| has_cached);
        let hashes: Arc<[u64]> = to_hash.map(|key| hasher.hash_one(&**key)).collect();
        let role = Arc::new(role);
        let jobs = wanted.into_iter().map(|(index, cached)| {
            let (file, columns, role) = (files[index].clone(), columns.clone(), role.clone());
            let (shape, keys, hashes) = (self.shape.clone(), self.keys.clone(), hashes.clone());
            move || {
                let mut hits = Vec::new();
                let mut look = |rows: &RecordBatch, place: &dyn Fn(usize) -> usize| -> Result<()> {
                    let found = shape.keys.encode(rows)?;
                    let matching = (0..rows.num_rows())
                        .filter_map(|it| Some((it, keys.get_index_of(found.get(it))?)));
                    let matching: Vec<_> = matching.collect();
                    if matching.is_empty() {
                        return Ok(());
                    }
                    let rows = take(rows, matching.iter().map(|&(row, _)| row))?;
                    let (deleted, positions) =
                        (file.deleted_rows()?, shape.position.encode(&rows)?);
                    for (nth, (row, key)) in matching.into_iter().enumerate() {
                        let (row, position) = (place(row), positions.get(nth).into());
                        let role = role(&rows, nth).filter(|_| !deleted.contains(row as u64));
                        hits.extend(role.map(|role| Hit {
                            key,
                            file: index,
                            row,
                            position,
                            role,
                            cached: cached.clone(),
                        }));
                    }
                    Ok(())
                };
                if let Some(cached) = &cached {
                    for places in cached.candidates(&hashes).chunks(8192) {
                        look(&take(&cached.rows, places.iter().copied())?, &|row| places[row])?;
                    }
                    return Ok(hits);
                }
                let mut first = 0;
                for rows in file.read_rows(&columns, None)? {
                    let rows = rows?;
                    look(&rows, &|row| first + row)?;
                    first += rows.num_rows();
                }
                Ok(hits)
            }
        });
        self.table
            .workers
            .in_order(jobs)
            .try_for_each(|hits| hits.map(|it| it.into_iter().for_each(&mut take_hit)))
    }

    /// The indices of the files that may have a key, each with its entry in the cache. Those that have
    /// none get one, as far as there is room.
    fn with_cached(
        &self,
        files: &[StoredFile],
        columns: &Fields,
    ) -> Result<Vec<(usize, Option<Arc<FileKeys>>)>> {
        let mut cache = self.table.key_cache.lock();
        let cache = RefCell::new(&mut *cache);
        let cached = |index: usize| cache.borrow().get(&files[index].entry.path).cloned();
        let is_wanted = |&index: &usize| {
            !self.keys.is_empty()
                && (cached(index).is_some() || may_hold(&files[index], &self.values))
        };
        let wanted: Vec<usize> = (0..files.len()).filter(is_wanted).collect();
        let fits = |&&index: &&usize| {
            let (entry, cache) = (&files[index].entry, cache.borrow());
            cache.budget > 0
                && cache.get(&entry.path).is_none()
                && entry
                    .row_count()
                    .is_some_and(|rows| cache.has_room_for(rows + entry.deleted_count()))
        };
        let jobs = wanted.iter().filter(fits).map(|&index| {
            let (file, shape, columns) =
                (files[index].clone(), self.shape.clone(), columns.clone());
            let hasher = cache.borrow().hasher.clone();
            move || Ok((index, index_of(&file, &shape, &columns, &hasher)?))
        });
        for built in self.table.workers.in_order(jobs) {
            let (index, keys) = built?;
            cache.borrow_mut().insert(&files[index].entry.path, keys);
        }
        Ok(wanted.into_iter().map(|index| (index, cached(index))).collect())
    }
}

fn index_of(
    file: &StoredFile,
    shape: &Shape,
    columns: &Fields,
    hasher: &ahash::RandomState,
) -> Result<FileKeys> {
    let (deciding, cheap) = (shape.deciding_columns(), shape.cheap_columns());
    let joined = |first: &Fields, more: &Fields| -> Fields {
        first.iter().chain(more.iter().filter(|it| !first[..].contains(it))).cloned().collect()
    };
    let kept = joined(columns, &deciding);
    let all = joined(&kept, &cheap);
    let (mut parts, mut hashes, mut digests) = (Vec::new(), Vec::new(), Vec::new());
    for rows in file.read_rows(&all, None)? {
        let rows = rows?;
        let keys = shape.keys.encode(&rows)?;
        hashes.extend((0..rows.num_rows()).map(|row| hasher.hash_one(keys.get(row))));
        digests.extend(shape.digests(&rows));
        parts.push(rows.project(&Vec::from_iter(0..kept.len()))?);
    }
    Ok(FileKeys::new(concat_batches(&Schema::new(kept).into(), &parts)?, &hashes, digests))
}
