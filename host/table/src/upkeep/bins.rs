//! Chooses the files that a compaction rewrites, and which of them go together.

use std::collections::BTreeMap;

use crate::data_file::DataFile;
use crate::files::{StoredFile, size_of_all};

/// Limits the bytes that are sorted together, and the work that one conflict or crash can waste.
pub const STEP_BYTES: u64 = 1 << 30;
/// The tag that marks a file as sorted. Its value lists the columns.
pub const ORDER_TAG: &str = "alluvium.zorder";
/// The tag whose value is the same in all files that were sorted together.
pub const RUN_TAG: &str = "alluvium.run";
/// The `clusteringProvider` of the files that we sort.
pub const PROVIDER: &str = "alluvium";
/// A scheduled compaction purges a file once one in this many of its rows is deleted.
const MUCH_DELETED: u64 = 10;

pub enum Order {
    None,
    /// Every file is to be sorted by these columns.
    Everywhere(String),
    /// Files that are sorted by other columns stay as they are.
    FromNowOn(String),
}

pub struct Choice {
    pub order: Order,
    pub target_bytes: u64,
    pub is_scheduled: bool,
}

impl Choice {
    /// `files` are oldest first, and so are those of each bin.
    pub fn bins(&self, files: Vec<StoredFile>) -> Vec<Vec<StoredFile>> {
        let mut partitions = BTreeMap::<_, (Vec<StoredFile>, Vec<StoredFile>)>::new();
        let mut room = if self.is_scheduled { STEP_BYTES } else { u64::MAX };
        for file in files.into_iter().rev() {
            let size = file.entry.size.unwrap_or(0);
            let is_taken = match &self.order {
                _ if self.needs_purge(&file.entry) => true,
                _ if self.is_settled(&file.entry) => false,
                _ if size < self.target_bytes / 2 => true,
                // A large backlog is sorted a step at a time, the newest files first.
                Order::FromNowOn(_) if self.needs_sort(&file.entry) => {
                    let left = room.saturating_sub(size);
                    std::mem::replace(&mut room, left) > 0
                }
                _ => self.needs_sort(&file.entry),
            };
            let (taken, others) =
                partitions.entry(file.entry.partition_values.clone()).or_default();
            if is_taken { taken.push(file) } else { others.push(file) }
        }
        partitions
            .into_values()
            .flat_map(|(taken, others)| self.bins_of_partition(taken, others))
            .collect()
    }

    fn bins_of_partition(
        &self,
        taken: Vec<StoredFile>,
        others: Vec<StoredFile>,
    ) -> Vec<Vec<StoredFile>> {
        let (mut bins, mut bytes) = (Vec::<Vec<StoredFile>>::new(), 0);
        for file in taken.into_iter().rev() {
            let size = file.entry.size.unwrap_or(0);
            match bins.last_mut().filter(|_| bytes < STEP_BYTES) {
                Some(bin) => (_, bytes) = (bin.push(file), bytes + size),
                None => (_, bytes) = (bins.push(vec![file]), size),
            }
        }
        bins.retain(|bin| {
            bin.len() > 1 || self.needs_purge(&bin[0].entry) || self.needs_sort(&bin[0].entry)
        });
        if let (Order::FromNowOn(columns), Some(last)) = (&self.order, bins.last_mut())
            && last.iter().any(|file| self.needs_sort(&file.entry))
        {
            join_runs(
                last,
                others.into_iter().filter(|it| tag(&it.entry, ORDER_TAG) == Some(columns)),
            );
        }
        bins
    }

    fn needs_purge(&self, file: &DataFile) -> bool {
        let is_much = || {
            file.row_count().is_none_or(|live| file.deleted_count() * (MUCH_DELETED - 1) >= live)
        };
        file.deletion_vector.is_some() && (!self.is_scheduled || is_much())
    }

    fn needs_sort(&self, file: &DataFile) -> bool {
        match &self.order {
            Order::None => false,
            Order::Everywhere(columns) => tag(file, ORDER_TAG) != Some(columns),
            Order::FromNowOn(_) => tag(file, ORDER_TAG).is_none(),
        }
    }

    /// Whether another engine has clustered the file, or we have by other columns.
    fn is_settled(&self, file: &DataFile) -> bool {
        let is_foreign = file.clustering_provider.as_ref().is_some_and(|name| name != PROVIDER);
        match &self.order {
            Order::Everywhere(_) => false,
            Order::None => is_foreign,
            Order::FromNowOn(columns) => {
                is_foreign || tag(file, ORDER_TAG).is_some_and(|it| it != columns)
            }
        }
    }
}

/// A filter can skip files only among those that were sorted together. So earlier runs are sorted
/// again with the bin while they are not much larger, which rewrites a row only a few times.
fn join_runs(bin: &mut Vec<StoredFile>, sorted: impl Iterator<Item = StoredFile>) {
    let mut runs = BTreeMap::<_, Vec<StoredFile>>::new();
    sorted.for_each(|file| runs.entry(tag(&file.entry, RUN_TAG).cloned()).or_default().push(file));
    let mut runs: Vec<_> = runs.into_values().collect();
    runs.sort_by_key(|run| size_of_all(run));
    for run in runs {
        let (bytes, more) = (size_of_all(bin), size_of_all(&run));
        if more <= 2 * bytes && bytes + more <= STEP_BYTES {
            bin.extend(run);
        }
    }
}

fn tag<'a>(file: &'a DataFile, key: &str) -> Option<&'a String> {
    file.tags.as_ref()?.get(key)?.as_ref()
}
