//! Gives up a table's earlier versions, so that no old file or log entry holds an erased value.

use std::collections::HashSet;
use std::path::Path;
use std::time::Duration;

use alluvium_model::error::Result;
use chrono::{DateTime, Utc};
use delta_kernel::object_store::{ObjectMeta, ObjectStoreExt};
use deltalake::logstore::commit_uri_from_version;
use serde_json::Value;

use super::clean::{DELETES_AT_A_TIME, MARGIN};
use super::{Sweep, before};
use crate::checkpoint::SIDECARS;
use crate::deletion::Inventory;
use crate::history::version_of;
use crate::merge::remembered;
use crate::table::Table;
use crate::{changelog, rejects};

impl Table {
    /// When the head's log entry was written, by the clock of its store.
    pub fn head_time(&self) -> Result<DateTime<Utc>> {
        let log = self.storage.list_log()?;
        Ok(self.version().and_then(|version| log.time_of(version)).unwrap_or_else(Utc::now))
    }

    /// `fenced` is the time of a commit that overtook all writers. So no file from before it can
    /// still be on its way into a commit.
    pub fn forget_past(&mut self, fenced: DateTime<Utc>) -> Result<()> {
        self.remove_mirror()?;
        self.forget_values_of_stop()?;
        // On a disk, the folder of an emptied partition would go on showing its value.
        for file in self.vacuum(Duration::ZERO, Sweep::Fenced(fenced))?.files {
            let folders =
                Path::new(&file).ancestors().skip(1).filter(|it| it.file_name().is_some());
            _ = folders.map(|folder| self.path().join(folder)).try_for_each(std::fs::remove_dir);
        }
        self.refresh()?;
        let Some(version) = self.version() else { return Ok(()) };
        if !self.storage.list_log()?.checkpoints().contains(&version) {
            let snapshot = self.storage.snapshot(Some(version))?;
            self.storage.with_engine(|engine| snapshot.checkpoint(engine, None))?;
        }
        self.check_checkpoint(version)?;
        let head = self.at_version(version)?;
        let mut inventory = Inventory::take(self)?;
        head.forget_documents(fenced, &mut inventory)?;
        head.forget_log(version, &mut inventory)?;
        self.reload()
    }

    fn forget_documents(&self, fenced: DateTime<Utc>, inventory: &mut Inventory) -> Result<()> {
        let in_use =
            self.position(remembered::POINTER)?.map(|it| remembered::names_in_use(self, it));
        let mut in_use = in_use.transpose()?.unwrap_or_default();
        in_use.extend(self.position(rejects::POINTER)?.map(rejects::outbox_name));
        in_use.extend(self.position(changelog::POINTER)?.map(changelog::list_name));
        in_use.iter().for_each(|name| inventory.spare(&self.state_path(name)));
        let folders =
            [remembered::FOLDER, "outbox", changelog::FOLDER].map(|it| format!("_alluvium/{it}/"));
        inventory.delete(&inventory.dead(|file| {
            let is_ours = folders.iter().any(|folder| file.location.as_ref().starts_with(folder));
            is_ours && file.last_modified <= fenced
        }))
    }

    /// A recent entry must go on taking up its version, or a slow writer would commit that again.
    fn forget_log(&self, version: u64, inventory: &mut Inventory) -> Result<()> {
        let log = &inventory.log;
        let expired = log.version_at(before(Utc::now(), MARGIN));
        let stays = |of: u64| Some(of) > expired || of >= version;
        let live: HashSet<String> = self.files()?.iter().map(|it| it.entry.path.clone()).collect();
        for &(of, time) in log.entries.iter().filter(|&&(of, _)| stays(of) && of <= version) {
            self.strip_entry(of, &live)?;
            // A version's time is that of its file. An object's cannot be set back.
            let entry = self.path().join(commit_uri_from_version(Some(of)).as_ref());
            _ = std::fs::File::open(entry).and_then(|file| file.set_modified(time.into()));
        }
        let Some(written) = log.time_of(version) else { return Ok(()) };
        self.storage.sidecars_at(version)?.iter().for_each(|path| inventory.spare(path));
        let is_due = |file: &ObjectMeta| match version_of(file) {
            _ if file.location.as_ref().starts_with(SIDECARS) => file.last_modified < written,
            Some(of) if file.location == commit_uri_from_version(Some(of)) => !stays(of),
            Some(of) => of < version && file.location.as_ref().starts_with("_delta_log/"),
            None => false,
        };
        inventory
            .dead(is_due)
            .chunks(DELETES_AT_A_TIME)
            .try_for_each(|files| inventory.delete(files))
    }

    /// Takes out the statistics of files that are gone, and other engines' conditions.
    fn strip_entry(&self, version: u64, live: &HashSet<String>) -> Result<()> {
        let storage = &self.storage;
        let Some(entry) = storage.wait(storage.log.read_commit_entry(version))? else {
            return Ok(());
        };
        let (mut stripped, mut has_changed) = (String::new(), false);
        for line in serde_json::Deserializer::from_slice(&entry).into_iter::<Value>() {
            let mut line = line.map_err(|error| storage.error(error))?;
            let is_live = line["add"]["path"].as_str().is_some_and(|path| live.contains(path));
            let parts = [
                ("/add", "stats"),
                ("/remove", "stats"),
                ("/commitInfo/operationParameters", "predicate"),
            ];
            for (holder, key) in parts.into_iter().filter(|_| !is_live) {
                let holder = line.pointer_mut(holder).and_then(Value::as_object_mut);
                has_changed |= holder.and_then(|it| it.shift_remove(key)).is_some();
            }
            stripped += &format!("{line}\n");
        }
        if has_changed {
            storage.wait(
                storage.objects.put(&commit_uri_from_version(Some(version)), stripped.into()),
            )?;
        }
        Ok(())
    }
}
