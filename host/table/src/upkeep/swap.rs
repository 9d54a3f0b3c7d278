//! Swaps a table's content for that of another, which was built in a folder of its state.

use std::collections::BTreeSet;
use std::path::PathBuf;

use alluvium_model::error::Result;
use arrow::datatypes::Fields;
use delta_kernel::object_store::ObjectStoreExt;
use deltalake::Path as Key;
use futures::{StreamExt, TryStreamExt};
use serde_json::Value;

use crate::annotations::{TYPE_CHANGES, without_annotation};
use crate::data_file::DataFile;
use crate::edit::{Commit, Edit, Operation, Outcome};
use crate::error::Refusal;
use crate::ids::{FENCE, MANIFESTS, is_of_a_source};
use crate::mapping::{HIGHEST_ID, MODE, highest_id};
use crate::merge::remembered::{self, Listing};
use crate::properties::{ICEBERG, Properties};
use crate::rejects::{self, Outbox, Rejects};
use crate::state::key_of;
use crate::table::Table;
use crate::txn::Advance;
use crate::versions::SchemaState;
use crate::writer::{INDEXED_COLUMNS_PROPERTY, STORES_PARTITION_COLUMNS};

const FOLDER: &str = "reload";
/// The key in a commit's information that marks a swap.
const MARK: &str = "reloaded";
/// Limits the attempts, because a swap starts again whenever a writer rejects a record.
const MAX_ROUNDS: usize = 20;
const MOVES_AT_A_TIME: usize = 16;

/// A table that is to take the place of another.
pub struct Successor<'a> {
    pub table: &'a Table,
    pub rejects: &'a mut Rejects,
    pub columns: Fields,
    pub properties: &'a Properties,
    pub state: SchemaState,
    pub info: Value,
}

/// What a table's log says about how its rows came to be, since it was last reloaded.
#[derive(Default)]
pub struct Origins {
    /// The last version in which another engine changed rows.
    pub foreign_write: Option<u64>,
    /// The last version that deleted or changed rows.
    pub removal: Option<u64>,
}

impl Table {
    /// A new folder to build a successor in. No vacuum looks there.
    pub fn building_site(&self) -> PathBuf {
        self.state_path(&format!("{FOLDER}/{}", uuid::Uuid::new_v4()))
    }

    /// The properties with which a successor writes files that this table can take over, once it has
    /// the `coming` ones.
    pub fn properties_for_successor(&self, coming: &Properties) -> Properties {
        let indexed = i32::try_from(self.indexed_columns(coming)).unwrap_or(-1);
        let mut properties = Properties::from([
            (INDEXED_COLUMNS_PROPERTY.into(), indexed.to_string()),
            (STORES_PARTITION_COLUMNS.into(), self.stores_partition_columns(coming).to_string()),
        ]);
        let codec = crate::Compression::PROPERTY;
        properties.extend(self.property(codec, coming).map(|name| (codec.into(), name.clone())));
        properties.extend(self.is_iceberg(coming).then(|| (ICEBERG.into(), "true".into())));
        if let Some(mut mapper) = self.mapper(coming, &[]) {
            let highest =
                highest_id(&mapper.map(&self.columns())).max(self.highest_column_id(coming));
            properties.insert(MODE.into(), self.mapping(coming).name().into());
            properties.insert(HIGHEST_ID.into(), highest.to_string());
        }
        properties
    }

    pub fn clear_building_sites(&self) -> Result<()> {
        let files = self.storage.objects.list(Some(&key_of(FOLDER))).map_ok(|file| file.location);
        self.storage.delete(self.storage.wait(files.try_collect())?)?;
        // On a disk, the empty folders are left.
        let _ = std::fs::remove_dir_all(self.state_path(FOLDER));
        Ok(())
    }

    pub fn origins(&self) -> Result<Origins> {
        let (entries, mut origins) = (self.storage.list_log()?.entries, Origins::default());
        self.storage.read_entries(
            entries.iter().map(|&(version, _)| version),
            |version, lines| {
                let ours = lines.iter().find_map(|line| line.commit_info.as_ref()?.get("alluvium"));
                let is_change =
                    |file: &Option<DataFile>| file.as_ref().is_some_and(|it| it.data_change);
                let removes = lines.iter().any(|line| is_change(&line.remove));
                match ours {
                    Some(ours) if ours[MARK] == true => origins = Origins::default(),
                    // A rewrite for a new type keeps every row.
                    Some(ours) if ours["reason"].is_string() => {}
                    // A table that is built again from this one is meant to lack erased rows.
                    Some(ours) if ours["erased"].is_u64() => {}
                    ours => {
                        let changes = removes || lines.iter().any(|line| is_change(&line.add));
                        origins.removal = removes.then_some(version).or(origins.removal);
                        if changes && ours.is_none() {
                            origins.foreign_write = Some(version);
                        }
                    }
                }
            },
        )?;
        Ok(origins)
    }

    /// Gives the table the successor's rows, columns, positions and rejects, in one commit.
    pub fn swap_for(&mut self, successor: Successor, rejects: &mut Rejects) -> Result<()> {
        let Successor { table: new, rejects: new_rejects, columns, properties, state, info } =
            successor;
        let adds: Vec<DataFile> = new
            .files()?
            .iter()
            .map(|it| DataFile { data_change: true, ..DataFile::clone(&it.entry) })
            .collect();
        self.take_files(new, &adds)?;
        let listing = self.take_remembered(new)?;
        let added = new_rejects.read(new)?.map(|stored| Ok(stored?.reject));
        let mut outbox = Outbox { added: added.collect::<Result<_>>()?, retired: Vec::new() };
        for _ in 0..MAX_ROUNDS {
            self.refresh()?;
            rejects.publish(self)?;
            outbox.retired = rejects.read(self)?.map(|it| Ok(it?.id)).collect::<Result<_>>()?;
            let state = SchemaState { version: self.schema_state()?.version, ..state.clone() };
            let state = self.new_version(state, "reloaded".into())?;
            let mut info = info.clone();
            (info[MARK], info["schema_version"]) = (true.into(), state.version.into());
            let commit = Commit {
                operation: Operation::Replace,
                columns: without_annotation(columns.clone(), TYPE_CHANGES),
                partition_by: new.partition_by().to_vec(),
                properties: properties.clone(),
                adds: adds.clone(),
                keeps_files: true,
                advances: vec![Advance::guard(rejects::POINTER, self.position(rejects::POINTER)?)],
                state: Some(state),
                info,
                ..Commit::default()
            };
            let edit = &mut |table: &Self, _: &Commit| table.edit_for(new, listing.as_ref());
            if self.commit_with(commit, Some((rejects, &outbox)), edit)? == Outcome::Committed {
                rejects.publish(self)?;
                return self.note_positions().and_then(|()| self.unblock());
            }
        }
        Err(self.storage.refusal(Refusal::KeepsChanging))
    }

    fn edit_for(&self, new: &Self, listing: Option<&Listing>) -> Result<Edit> {
        let removes = self.files()?.into_iter().map(|file| file.entry).collect();
        let mut edit = Edit { removes, advances: vec![self.count_up(FENCE)?], ..Edit::default() };
        let ids: BTreeSet<String> =
            self.position_ids()?.into_iter().chain(new.position_ids()?).collect();
        for id in ids.iter().filter(|id| is_of_a_source(id)) {
            let to = match new.position(id)? {
                Some(number) if id == MANIFESTS.pointer => self.copy_manifests(new, number)?,
                to => to,
            };
            edit.advances.push(self.advance(id, to)?);
        }
        let after = self.position(remembered::POINTER)?;
        let write =
            |it: &Listing| self.write_numbered_as(it.format(), remembered::FOLDER, after, it);
        edit.advances.push(self.advance(remembered::POINTER, listing.map(write).transpose()?)?);
        Ok(edit)
    }

    /// Returns the number of the newest copy. The copies follow this table's own in their numbers.
    fn copy_manifests(&self, new: &Self, newest: i64) -> Result<Option<i64>> {
        let (mut parent, own) = (None, self.position(MANIFESTS.pointer)?);
        for name in new.manifest_names(newest)?.into_iter().rev() {
            let document = new.read_document::<Value>(&name)?.filter(Value::is_object);
            let mut document =
                document.ok_or_else(|| new.refusal(Refusal::StateMissing { name }))?;
            document["parent"] = parent.into();
            parent = Some(self.write_numbered(MANIFESTS.folder, parent.or(own), &document)?);
        }
        Ok(parent)
    }

    fn take_remembered(&self, new: &Self) -> Result<Option<Listing>> {
        let Some(number) = new.position(remembered::POINTER)? else { return Ok(None) };
        let listing: Listing = new.read_numbered(remembered::FOLDER, number)?;
        self.take_files(new, listing.files.iter().chain(&listing.messages).map(|it| &it.file))?;
        Ok(Some(listing))
    }

    /// Moves files of the successor to the same places in this table.
    fn take_files<'a>(
        &self,
        new: &Self,
        files: impl IntoIterator<Item = &'a DataFile>,
    ) -> Result<()> {
        let site = new.path().strip_prefix(self.path()).unwrap_or(new.path()).display();
        let take = |file: &'a DataFile| {
            let (from, to) = (
                Key::from_url_path(format!("{site}/{}", file.path)),
                Key::from_url_path(&file.path),
            );
            async move { self.storage.objects.rename(&from?, &to?).await }
        };
        let moves = futures::stream::iter(files).map(take).buffer_unordered(MOVES_AT_A_TIME);
        self.storage.wait(moves.try_collect::<()>())
    }
}
