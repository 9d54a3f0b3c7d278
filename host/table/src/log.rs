//! Follows the Delta log, and appends entries to it.
//!
//! Appending needs no list of data files, so none is kept until one is asked for. After the first
//! load the log is followed entry by entry, and neither memory nor the time of an append grows with
//! the table.

use alluvium_model::error::Result;
use bytes::Bytes;

use crate::head::Head;
use crate::table::Table;

impl Table {
    /// Catches up with other writers.
    pub fn refresh(&mut self) -> Result<()> {
        let storage = &self.storage;
        // If the head's entry was cleaned up, a missing next entry proves nothing. Its size is
        // compared too, because on a local disk Spark can overwrite an entry that was just written.
        match &mut self.head {
            Some(head)
                if storage
                    .entry_size(head.version)?
                    .is_some_and(|size| head.entry_size.is_none_or(|known| known == size)) =>
            {
                while let Some(entry) =
                    storage.wait(storage.log.read_commit_entry(head.version + 1))?
                {
                    head.advance(&entry).map_err(|error| storage.error(error))?;
                }
            }
            _ => self.reload()?,
        }
        Ok(())
    }

    /// Like [`Table::refresh`], but trusts nothing that was read before.
    pub fn reload(&mut self) -> Result<()> {
        (self.head, self.known_ids) = (Head::load(&self.storage)?, Default::default());
        Ok(())
    }

    /// Opens an earlier version of the table, for reading only.
    pub(crate) fn at_version(&self, version: u64) -> Result<Self> {
        let head = Head::at(&self.storage, Some(version))?;
        Ok(Self::with_head(self.storage.clone(), &self.workers, Some(head)))
    }

    /// Opens `version` for reading, with the columns and the protocol that it had. That is cheap if
    /// `earlier` is the version before. Returns `None` if the log can no longer tell.
    pub fn retrace(&self, earlier: Option<Self>, version: u64) -> Result<Option<Self>> {
        let storage = &self.storage;
        let Some(entry) = storage.wait(storage.log.read_commit_entry(version))? else {
            return Ok(None);
        };
        if let Some(mut table) = earlier.filter(|earlier| earlier.id() == self.id())
            && let Some(head) = table.head.as_mut().filter(|head| head.version + 1 == version)
        {
            head.files.get_mut().take();
            head.advance(&entry).map_err(|error| storage.error(error))?;
            return Ok(Some(table));
        }
        match self.at_version(version) {
            Err(_) if version < storage.list_log()?.oldest() => Ok(None),
            loaded => loaded.map(Some),
        }
    }

    /// Builds the version after `before` from its log entry, ignoring any checkpoint of that
    /// version.
    pub(crate) fn replayed_from(&self, before: u64) -> Result<Self> {
        let (storage, mut table) = (&self.storage, self.at_version(before)?);
        table.files()?;
        let entry = storage.wait(storage.log.read_commit_entry(before + 1))?;
        let (Some(head), Some(entry)) = (&mut table.head, entry) else {
            return Err(storage.error(format!("its log has lost version {}", before + 1)));
        };
        head.advance(&entry).map_err(|error| storage.error(error))?;
        Ok(table)
    }

    /// Writes the version after the head. Returns false if another writer has taken it.
    ///
    /// This put-if-absent serializes all writers, even those that create the table: an entry is
    /// committed only on top of the version that its positions were checked against.
    pub(crate) fn append_entry(&mut self, entry: &Bytes) -> Result<bool> {
        let (storage, version) = (&self.storage, self.next_version());
        self.check_conditional_put()?;
        if !storage.put_entry(version, entry)? {
            self.conflicts += 1;
            return Ok(false);
        }
        match &mut self.head {
            Some(head) => head.advance(entry).map_err(|error| storage.error(error))?,
            None => self.head = Some(Head::at(storage, Some(version))?),
        }
        Ok(true)
    }

    pub(crate) fn next_version(&self) -> u64 {
        self.version().map_or(0, |version| version + 1)
    }

    pub fn may_have_checkpoint(&self) -> bool {
        self.head.as_ref().is_some_and(|head| head.version >= head.checkpoint_interval())
    }

    /// A checkpoint only speeds up readers, so failing to write one is no reason to stop.
    pub(crate) fn checkpoint_if_due(&mut self) {
        let Some(head) = &mut self.head else { return };
        if head.version == 0 || !head.version.is_multiple_of(head.checkpoint_interval()) {
            return;
        }
        crate::fault::step("checkpoint");
        let written = crate::allocator::frugally(|| {
            let snapshot = self.storage.snapshot(Some(head.version))?;
            self.storage.with_engine(|engine| snapshot.checkpoint(engine, None))
        });
        if let Err(error) = written {
            tracing::warn!("no checkpoint was written for version {}: {error}", head.version)
        }
    }
}
