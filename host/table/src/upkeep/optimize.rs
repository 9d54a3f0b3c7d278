//! Compacts small files into large ones. No row changes, so streaming readers see nothing new.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use alluvium_model::error::Result;
use alluvium_model::schema::{Rules, judge};
use alluvium_model::work::Stop;
use arrow::array::RecordBatch;
use roaring::RoaringTreemap;
use serde::Serialize;

use super::bins::{Choice, ORDER_TAG, Order, PROVIDER, RUN_TAG, STEP_BYTES};
use super::zorder::Keys;
use crate::data_file::{DataFile, RowSet};
use crate::edit::{Commit, Edit, Operation, Outcome};
use crate::error::TableError;
use crate::files::{StoredFile, size_of_all};
use crate::ids::FENCE;
use crate::table::Table;
use crate::writer::INDEXED_COLUMNS_PROPERTY;

pub struct Compaction<'a> {
    /// Sorts all files by these columns.
    pub zorder: &'a [String],
    /// Sorts only the files that have no order yet. The default is a clustered table's own keys.
    pub cluster_by: &'a [String],
    pub target_bytes: usize,
    /// Whether to leave what is not urgent: a few deleted rows, and most of a backlog to cluster.
    pub is_scheduled: bool,
}

#[derive(Debug, Default, Serialize)]
pub struct Optimized {
    pub files_removed: usize,
    pub files_added: usize,
    pub bytes_removed: u64,
    pub bytes_added: u64,
    /// The files that were left as they were, because another writer changed the table meanwhile.
    pub files_skipped: usize,
}

/// Some files of one partition, and the files that replace them.
struct Bin {
    old: Vec<StoredFile>,
    new: Vec<DataFile>,
    /// For each new row, its number among the old ones. It is empty if they are in the same order,
    /// or if the table has no deletion vectors.
    origins: Vec<u32>,
}

type LiveFiles = HashMap<String, StoredFile>;

/// The commit of one bin.
struct Swap {
    removes: Vec<Arc<DataFile>>,
    /// For each new file, the rows that another writer has deleted or moved meanwhile.
    outdated: Vec<RoaringTreemap>,
}

impl Table {
    /// Compacts the table in a series of commits. If it is stopped, the finished commits stay.
    pub fn optimize(&mut self, compaction: &Compaction, stop: &Stop) -> Result<Optimized> {
        self.check_writable()?;
        let &Compaction { zorder, cluster_by, target_bytes, is_scheduled } = compaction;
        let own = self.clustering_keys()?;
        let names = [zorder, cluster_by, &own].into_iter().find(|names| !names.is_empty());
        let keys = names.map(|names| Keys::of(self, names)).transpose()?;
        let order = match &keys {
            None => Order::None,
            Some(keys) if zorder.is_empty() => Order::FromNowOn(keys.label.clone()),
            Some(keys) => Order::Everywhere(keys.label.clone()),
        };
        let choice = Choice { order, target_bytes: target_bytes as u64, is_scheduled };
        let (mut bins, mut done) =
            (choice.bins(self.files()?).into_iter().peekable(), Optimized::default());
        let (mut like, fence) = (self.upkeep_commit(Operation::Optimize), self.position(FENCE)?);
        if let Some(needed) = keys.as_ref().map(|keys| keys.columns_to_index) {
            let indexed = self.indexed_columns(&like.properties).clamp(needed, i32::MAX as usize);
            like.properties.insert(INDEXED_COLUMNS_PROPERTY.into(), indexed.to_string());
        }
        // New table columns are harmless. But if the fence has moved, a vacuum may have deleted our
        // uncommitted files as orphans.
        let tracks_rows = self.tracking().is_some();
        let still_fits = |table: &Self| -> Result<bool> {
            let verdict = judge(&table.columns(), &like.columns, Rules::default());
            Ok(verdict.breaks.is_empty()
                && verdict.added.is_empty()
                && table.partition_by() == like.partition_by
                && table.tracking().is_some() == tracks_rows
                && table.position(FENCE)? == fence)
        };
        while bins.peek().is_some() && !stop.is_requested() {
            let (mut step, mut bytes) = (Vec::new(), 0);
            while let Some(old) = bins.next_if(|_| bytes < STEP_BYTES) {
                bytes += size_of_all(&old);
                step.push(self.compact(old, &like, keys.as_ref(), target_bytes, stop)?);
            }
            crate::fault::step("optimized");
            let landed = self.swap_in(&step, names.unwrap_or_default(), &still_fits)?;
            for (index, Bin { old, new, .. }) in step.iter().enumerate() {
                if landed.contains(&index) {
                    (done.files_removed, done.files_added) =
                        (done.files_removed + old.len(), done.files_added + new.len());
                    done.bytes_removed += size_of_all(old);
                    done.bytes_added += new.iter().filter_map(|file| file.size).sum::<u64>();
                } else {
                    done.files_skipped += old.len();
                    self.discard(new.iter().map(|file| &file.path));
                }
            }
            if !still_fits(self)? {
                done.files_skipped += bins.by_ref().map(|old| old.len()).sum::<usize>();
            }
        }
        Ok(done)
    }

    fn compact(
        &self,
        old: Vec<StoredFile>,
        like: &Commit,
        keys: Option<&Keys>,
        target_bytes: usize,
        stop: &Stop,
    ) -> Result<Bin> {
        let (mut writer, mut origins) =
            (self.copying_writer(like).cut_at(target_bytes), Vec::new());
        old.first().map_or(Ok(()), |file| writer.spell_like(file))?;
        let (columns, needs_origins) =
            (self.with_tracking(&like.columns), self.marks_rows(&like.properties));
        let mut write = |rows: &RecordBatch, numbers: &[u32]| {
            origins.extend(numbers.iter().filter(|_| needs_origins));
            match stop.is_requested() {
                true => Err(TableError::StoppedOnRequest.into()),
                false => writer.write_rows(rows),
            }
        };
        match keys {
            Some(keys) => super::zorder::sort(&old, &columns, keys, &mut write)?,
            None => old.iter().try_for_each(|file| {
                file.read(&columns)?.try_for_each(|rows| write(&rows?, &[]))
            })?,
        }
        let tags = keys.map(|keys| {
            let tags =
                [(ORDER_TAG, keys.label.clone()), (RUN_TAG, uuid::Uuid::new_v4().to_string())];
            BTreeMap::from(tags.map(|(key, value)| (key.to_owned(), Some(value))))
        });
        let is_clustered = keys.is_some() && self.has_feature(crate::protocol::CLUSTERING);
        let marked = |file| DataFile {
            data_change: false,
            tags: tags.clone(),
            clustering_provider: is_clustered.then(|| PROVIDER.into()),
            ..file
        };
        Ok(Bin { old, new: writer.finish()?.into_iter().map(marked).collect(), origins })
    }

    /// Commits the bins that still can be, and returns their indices.
    fn swap_in(
        &mut self,
        bins: &[Bin],
        keys: &[String],
        still_fits: &dyn Fn(&Self) -> Result<bool>,
    ) -> Result<Vec<usize>> {
        loop {
            self.refresh()?;
            if !still_fits(self)? || self.swaps(bins)?.is_empty() {
                return Ok(Vec::new());
            }
            let (mut commit, mut landed) = (self.upkeep_commit(Operation::Optimize), Vec::new());
            (commit.keeps_files, commit.info["zorder"]) = (true, keys.into());
            let outcome = self.commit_with(commit, None, &mut |table, _| {
                let (mut edit, mut marked) = (Edit::default(), Vec::new());
                landed.clear();
                for (index, Swap { removes, outdated }) in table.swaps(bins)? {
                    landed.push(index);
                    edit.removes.extend(removes);
                    for (file, outdated) in bins[index].new.iter().cloned().zip(outdated) {
                        match outdated.len() {
                            0 => edit.adds.push(file),
                            all if Some(all) == file.row_count() => {}
                            _ => marked.push((file, RowSet::new(outdated))),
                        }
                    }
                }
                table.mark(marked, &mut edit).map(|()| edit)
            })?;
            if outcome == Outcome::Committed {
                return Ok(landed);
            }
        }
    }

    fn swaps(&self, bins: &[Bin]) -> Result<Vec<(usize, Swap)>> {
        let live = self.files()?.into_iter().map(|file| (file.entry.path.clone(), file)).collect();
        let may_mark = self.marks_rows(&Default::default());
        let swap =
            |(index, bin): (usize, &Bin)| Ok(bin.swap(&live, may_mark)?.map(|it| (index, it)));
        bins.iter().enumerate().map(swap).filter_map(Result::transpose).collect()
    }
}

impl Bin {
    /// With deletion vectors, the rows that the old files have lost meanwhile are marked in the new
    /// ones. Otherwise a table with frequent upserts could never be compacted.
    fn swap(&self, live: &LiveFiles, may_mark: bool) -> Result<Option<Swap>> {
        let now = |file: &StoredFile| live.get(&file.entry.path);
        let removes: Vec<_> =
            self.old.iter().filter_map(|file| Some(now(file)?.entry.clone())).collect();
        let mut outdated = vec![RoaringTreemap::new(); self.new.len()];
        if self
            .old
            .iter()
            .all(|it| now(it).is_some_and(|now| now.entry.identity() == it.entry.identity()))
        {
            return Ok(Some(Swap { removes, outdated }));
        }
        let is_sorted = self.new.iter().any(|file| file.tags.is_some());
        if !may_mark || removes.is_empty() || is_sorted && self.origins.is_empty() {
            return Ok(None);
        }
        let (mut lost, mut first) = (RoaringTreemap::new(), 0);
        for file in &self.old {
            let then = file.deleted_rows()?;
            let count = file.counted_rows()?.saturating_sub(then.len());
            match now(file).map(StoredFile::deleted_rows).transpose()? {
                None => _ = lost.insert_range(first..first + count),
                Some(now) if !now.is_superset(&then) => return Ok(None),
                Some(now) => {
                    lost.extend((&*now - &*then).iter().map(|it| first + it - then.rank(it)))
                }
            }
            first += count;
        }
        let origin = |row: u64| self.origins.get(row as usize).map_or(row, |&it| it.into());
        let mut first = 0;
        for (file, outdated) in self.new.iter().zip(&mut outdated) {
            let count = file.row_count().unwrap_or(0);
            outdated.extend((0..count).filter(|row| lost.contains(origin(first + row))));
            first += count;
        }
        Ok(Some(Swap { removes, outdated }))
    }
}

impl std::fmt::Display for Optimized {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let [before, after] = [self.bytes_removed, self.bytes_added].map(bytesize::ByteSize);
        match self.files_removed {
            0 => write!(f, "no file was optimized")?,
            count => {
                write!(f, "optimized {count} files ({before}) into {} ({after})", self.files_added)?
            }
        }
        match self.files_skipped {
            0 => Ok(()),
            count => write!(f, "; {count} were changed meanwhile, and wait for the next time"),
        }
    }
}
