//! Brings the mirror up to the table's version, and tells where it stands.

use std::path::PathBuf;

use alluvium_model::error::Result;
use bytes::Bytes;

use super::expiry::{self, Expired, Retention};
use super::folder::{Folder, KEPT_STATES, State, state_name};
use super::manifests::{Contents, Draft, live_paths};
use super::metadata::Metadata;
use super::schema::Layout;
use crate::fault;
use crate::properties::ICEBERG;
use crate::table::Table;

/// What one process remembers between its updates. It only saves work.
#[derive(Default)]
pub struct Mirror {
    contents: Contents,
}

/// The mirror's newest state.
pub struct Mirrored {
    pub delta_version: u64,
    /// The table's location for Iceberg.
    pub location: String,
    pub metadata_location: String,
    /// The content of that file.
    pub metadata: Bytes,
}

impl Mirror {
    /// Deletes the mirror if the table has turned it off.
    pub fn update(&mut self, table: &Table) -> Result<()> {
        match table.property(ICEBERG, &Default::default()) {
            _ if table.has_mirror() => self.advance(table, None),
            Some(_) if !table.is_iceberg(&Default::default()) => Folder(table).remove(),
            _ => Ok(()),
        }
    }

    /// With `expire_before`, it adds no snapshot, and expires those of earlier Delta versions.
    fn advance(&mut self, table: &Table, expire_before: Option<u64>) -> Result<()> {
        let (folder, id) = (Folder(table), table.id().unwrap_or_default());
        let retention = Retention { time: table.retention()?, version: expire_before.unwrap_or(0) };
        loop {
            let State { number, mut metadata, is_hinted, .. } = folder.newest()?;
            let mut shown = metadata.version_of(id, &folder.location());
            // Either another host knows more, or the log was put back from a backup.
            if shown > table.version() && shown > table.reopened()?.version() {
                shown = None;
            }
            let (is_behind, mut written) = (shown < table.version(), Vec::new());
            let adds = is_behind && expire_before.is_none();
            if adds {
                let added = self.add_snapshot(folder, &mut metadata, shown.is_some(), &mut written);
                added.inspect_err(|_| _ = folder.delete(&written))?;
            } else if shown.is_none() {
                return Ok(());
            } else {
                metadata.touch();
            }
            let expired =
                Expired::take_from(&mut metadata.snapshots, retention, metadata.last_updated_ms);
            if !adds && expired.is_empty() {
                return if is_hinted { Ok(()) } else { folder.point_at(number) };
            }
            fault::step("iceberg-manifests");
            if folder.publish(number, &metadata)? {
                fault::step("iceberg-metadata");
                folder.point_at(number + 1)?;
                let old = (number + 1).checked_sub(KEPT_STATES).map(state_name);
                if let Err(error) = folder.delete(old).and_then(|()| expired.delete_files(folder)) {
                    tracing::debug!("old Iceberg metadata stays until the next vacuum: {error}");
                }
                return Ok(());
            }
            folder.delete(written)?;
        }
    }

    fn add_snapshot(
        &mut self,
        folder: Folder,
        metadata: &mut Metadata,
        is_ours: bool,
        written: &mut Vec<String>,
    ) -> Result<()> {
        let table = folder.0;
        table.check_readable()?;
        let layout = Layout::of(table)?;
        if !(is_ours && metadata.evolve(&layout)) {
            *metadata = metadata.emptied(table.id().unwrap_or_default(), folder.location());
            if !metadata.evolve(&layout) {
                return Err(crate::error::Unmirrorable::SharedId.into());
            }
        }
        let draft = Draft::new(folder, &layout, metadata, (&mut self.contents, written));
        let snapshot = draft.write(metadata.snapshots.last())?;
        metadata.snapshots.push(snapshot);
        Ok(())
    }
}

impl Table {
    /// Whether Iceberg metadata is kept for it.
    pub fn has_mirror(&self) -> bool {
        self.is_iceberg(&Default::default())
            && !self.columns().is_empty()
            && self.replaces().is_none()
    }

    pub fn mirrored(&self) -> Result<Option<Mirrored>> {
        let folder = Folder(self);
        let Some((state, delta_version)) = self.mirror_state()? else { return Ok(None) };
        Ok(Some(Mirrored {
            delta_version,
            location: folder.location(),
            metadata_location: folder.path_of(&state_name(state.number)),
            metadata: state.bytes,
        }))
    }

    /// Expires the snapshots whose files a vacuum is about to delete. A mirror that has stopped
    /// keeps its last snapshot, and the paths of that one's files are returned.
    pub(crate) fn mirror_before_vacuum(&self, kept: u64, is_dry: bool) -> Result<Vec<PathBuf>> {
        let (folder, mut mirror) = (Folder(self), Mirror::default());
        if self.has_mirror() && !is_dry {
            _ = mirror.update(self);
            mirror.advance(self, Some(kept))?;
            self.sweep_mirror()?;
        }
        let stopped = self.mirror_state()?.filter(|(_, version)| *version < kept);
        let Some((State { metadata, .. }, _)) = stopped else { return Ok(Vec::new()) };
        let manifests = metadata.snapshots.last().map(|current| folder.manifests_of(current));
        let manifests = manifests.transpose()?.unwrap_or_default();
        let paths = live_paths(folder, &metadata.partition_types(), &manifests)?;
        Ok(paths.into_iter().map(PathBuf::from).collect())
    }

    /// The next update starts it anew, with one snapshot.
    pub(crate) fn remove_mirror(&self) -> Result<()> {
        if self.has_mirror() { Folder(self).remove() } else { Ok(()) }
    }

    pub(crate) fn sweep_mirror(&self) -> Result<()> {
        self.mirror_state()?.map_or(Ok(()), |_| expiry::sweep(Folder(self)))
    }

    fn mirror_state(&self) -> Result<Option<(State, u64)>> {
        let (folder, id) = (Folder(self), self.id().unwrap_or_default());
        let state = self.has_mirror().then(|| folder.newest()).transpose()?;
        let version = state.as_ref().and_then(|it| it.metadata.version_of(id, &folder.location()));
        Ok(state.zip(version))
    }
}
