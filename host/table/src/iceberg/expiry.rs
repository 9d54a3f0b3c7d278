//! Which snapshots stay, and deleting the files that only the others needed.

use std::time::Duration;

use ahash::AHashSet;
use alluvium_model::error::Result;

use super::folder::{Folder, KEPT_STATES, last_part, name_of, number_of};
use super::metadata::Snapshot;

/// Readers load all snapshots each time. So before this many, only each hour's last one stays.
const NEWEST: usize = 100;
const MOST_HOURS: i64 = 7 * 24;
const HOUR_MS: i64 = 3_600_000;
/// A younger file may belong to a state that another host is about to publish.
const UNDER_WAY: Duration = Duration::from_hours(1);

#[derive(Clone, Copy)]
pub struct Retention {
    /// How long a snapshot stays once it has been replaced.
    pub time: Duration,
    /// The oldest Delta version whose files a vacuum will leave.
    pub version: u64,
}

#[derive(Default)]
pub struct Expired {
    snapshots: Vec<Snapshot>,
    /// A manifest is in consecutive snapshots, so only those beside an expired one can share it.
    neighbours: Vec<Snapshot>,
}

impl Expired {
    pub fn take_from(snapshots: &mut Vec<Snapshot>, retention: Retention, now: i64) -> Self {
        let oldest = now.saturating_sub(retention.time.as_millis().try_into().unwrap_or(i64::MAX));
        let stays = |nth: usize| {
            let (own, Some(next)) = (&snapshots[nth], snapshots.get(nth + 1)) else { return true };
            let hour = own.timestamp_ms / HOUR_MS;
            let ends_hour =
                hour < next.timestamp_ms / HOUR_MS && now / HOUR_MS - hour <= MOST_HOURS;
            next.timestamp_ms >= oldest
                && own.delta_version() >= Some(retention.version)
                && (nth + NEWEST >= snapshots.len() || ends_hour)
        };
        let (stays, mut expired) =
            (Vec::from_iter((0..snapshots.len()).map(stays)), Self::default());
        for (nth, snapshot) in std::mem::take(snapshots).into_iter().enumerate() {
            if !stays[nth] {
                expired.snapshots.push(snapshot);
                continue;
            }
            if stays[nth.saturating_sub(1)..stays.len().min(nth + 2)].contains(&false) {
                expired.neighbours.push(snapshot.clone());
            }
            snapshots.push(snapshot);
        }
        expired
    }

    pub fn is_empty(&self) -> bool {
        self.snapshots.is_empty()
    }

    pub fn delete_files(&self, folder: Folder) -> Result<()> {
        let needed = files_of(folder, &self.neighbours)?;
        folder.delete(files_of(folder, &self.snapshots)?.difference(&needed))
    }
}

/// Deletes what crashes and fresh starts have left.
pub fn sweep(folder: Folder) -> Result<()> {
    let (listed, state) = (folder.list()?, folder.newest()?);
    let (needed, settled) =
        (files_of(folder, &state.metadata.snapshots)?, chrono::Utc::now() - UNDER_WAY);
    let is_dead = |name: &&str| match number_of(name) {
        Some(number) => number + KEPT_STATES <= state.number,
        None => name.ends_with(".avro") && !needed.contains(*name),
    };
    folder
        .delete(listed.iter().filter(|it| it.last_modified < settled).map(name_of).filter(is_dead))
}

fn files_of(folder: Folder, snapshots: &[Snapshot]) -> Result<AHashSet<String>> {
    let mut names = AHashSet::new();
    for snapshot in snapshots {
        let manifests = folder.manifests_of(snapshot)?;
        let paths = manifests.iter().map(|listed| &listed.path).chain([&snapshot.manifest_list]);
        names.extend(paths.map(|path| last_part(path).to_owned()));
    }
    Ok(names)
}

#[cfg(test)]
mod tests {
    use super::super::metadata::{Metadata, VERSION_KEY};
    use super::*;

    #[test]
    fn the_newest_snapshots_and_one_for_each_hour_stay() {
        let (mut snapshots, minute) = (Vec::new(), HOUR_MS / 60);
        let versions = |snapshots: &[Snapshot]| {
            Vec::from_iter(snapshots.iter().filter_map(Snapshot::delta_version))
        };
        let mut retention = Retention { time: Duration::from_hours(4), version: 0 };
        for version in 0..400 {
            let summary = [(VERSION_KEY.to_owned(), version.to_string())].into();
            let blank = Metadata::default().start_snapshot();
            snapshots.push(blank);
            let last = snapshots.last_mut().unwrap();
            (last.timestamp_ms, last.summary) = (version * minute, summary);
            Expired::take_from(&mut snapshots, retention, version * minute);
        }
        assert_eq!(
            versions(&snapshots),
            Vec::from_iter([119, 179, 239, 299].into_iter().chain(300..400))
        );
        retention.version = 1000;
        let expired = Expired::take_from(&mut snapshots, retention, 400 * minute);
        assert_eq!([versions(&snapshots), versions(&expired.neighbours)], [[399], [399]]);
    }
}
