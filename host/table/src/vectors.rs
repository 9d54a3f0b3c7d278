//! Deletion vectors: the numbers of the rows that a data file still has and the table does not.

use std::sync::{Arc, OnceLock};

use alluvium_model::error::Result;
use delta_kernel::actions::deletion_vector::DeletionVectorDescriptor;
use delta_kernel::actions::deletion_vector_writer::{
    DeletionVector as Writable, StreamingDeletionVectorWriter,
};
use indexmap::IndexMap;
use roaring::RoaringTreemap;
use serde_json::value::{RawValue, to_raw_value};

use crate::data_file::{DataFile, DeletionVector, RowSet};
use crate::edit::Edit;
use crate::files::StoredFile;
use crate::properties::ENABLE_VECTORS;
use crate::protocol::DELETION_VECTORS;
use crate::table::Table;

struct Rows<'a>(&'a RoaringTreemap);

impl DeletionVector {
    pub(crate) fn described(&self) -> delta_kernel::DeltaResult<DeletionVectorDescriptor> {
        Ok(DeletionVectorDescriptor {
            storage_type: self.storage_type.parse()?,
            path_or_inline_dv: self.path_or_inline_dv.clone(),
            offset: self.offset,
            size_in_bytes: self.size_in_bytes,
            cardinality: self.cardinality,
        })
    }
}

impl StoredFile {
    /// Reads the vector, once for as long as the head has this file.
    pub(crate) fn deleted_rows(&self) -> Result<RowSet> {
        let (Some(vector), None) = (&self.entry.deletion_vector, self.entry.deleted_rows.get())
        else {
            return Ok(self.entry.deleted_rows.get().cloned().unwrap_or_default());
        };
        let rows = self.storage.with_engine(|engine| {
            vector.described()?.read(engine.storage_handler(), self.storage.log.root_url())
        })?;
        Ok(self.entry.deleted_rows.get_or_init(|| Arc::new(rows)).clone())
    }

    /// The deleted rows together with these.
    pub(crate) fn deleting(&self, rows: impl IntoIterator<Item = u64>) -> Result<RowSet> {
        let mut all = RoaringTreemap::clone(&*self.deleted_rows()?);
        all.extend(rows);
        Ok(Arc::new(all))
    }
}

impl Table {
    /// Whether rows may be marked as deleted, once the `coming` properties are set.
    pub(crate) fn marks_rows(&self, coming: &crate::properties::Properties) -> bool {
        self.is_on(ENABLE_VECTORS, coming)
            && !self.is_iceberg(coming)
            && (self.has_feature(DELETION_VECTORS) || coming.contains_key(ENABLE_VECTORS))
    }

    /// Writes all vectors into one file, and has `edit` add each data file with its new one.
    pub(crate) fn mark(&self, files: Vec<(DataFile, RowSet)>, edit: &mut Edit) -> Result<()> {
        if files.is_empty() {
            return Ok(());
        }
        let (id, mut bytes) = (uuid::Uuid::new_v4(), Vec::new());
        let mut writer = StreamingDeletionVectorWriter::new(&mut bytes);
        for (file, rows) in files {
            let written = writer.write_deletion_vector(Rows(&rows));
            let written = written.map_err(|error| self.storage.error(error))?;
            let stats = loose_stats(&file, self.stored(file.clone()).stored_row_count()?);
            edit.marked.push(DataFile {
                stats: Some(stats.map_err(|error| self.storage.error(error))?),
                deletion_vector: Some(DeletionVector {
                    storage_type: "u".into(),
                    path_or_inline_dv: z85::encode(id.as_bytes()),
                    offset: Some(written.offset),
                    size_in_bytes: written.size_in_bytes,
                    cardinality: written.cardinality,
                }),
                deleted_rows: OnceLock::from(rows),
                ..file
            });
        }
        writer.finalize().map_err(|error| self.storage.error(error))?;
        let name = format!("deletion_vector_{id}.bin");
        self.storage.wait_for(self.storage.upload(&name).finish(bytes)?.1)?;
        edit.other_files.push(name);
        Ok(())
    }

    /// Saves the next commit from reading back the vectors that this one has written.
    pub(crate) fn keep_vectors(&self, marked: &[DataFile]) {
        let Some(head) = &self.head else { return };
        let files = head.files.lock();
        for file in marked {
            let known = files.as_ref().and_then(|files| files.get(&file.path));
            if let Some((known, rows)) = known.zip(file.deleted_rows.get()) {
                known.deleted_rows.get_or_init(|| rows.clone());
            }
        }
    }
}

/// The statistics of a file whose bounds may now be those of deleted rows. Values stay as text,
/// because parsing would round decimals.
fn loose_stats(file: &DataFile, rows: u64) -> serde_json::Result<String> {
    let known = serde_json::from_str(file.stats.as_deref().unwrap_or_default());
    let mut stats: IndexMap<String, Box<RawValue>> = known.unwrap_or_default();
    stats.insert("numRecords".into(), to_raw_value(&rows)?);
    stats.insert("tightBounds".into(), to_raw_value(&false)?);
    serde_json::to_string(&stats)
}

impl<'a> Writable for Rows<'a> {
    type IndexIterator = roaring::treemap::Iter<'a>;

    fn into_iter(self) -> Self::IndexIterator {
        self.0.iter()
    }

    fn cardinality(&self) -> u64 {
        self.0.len()
    }

    fn serialize(self) -> delta_kernel::DeltaResult<bytes::Bytes> {
        let mut bytes = Vec::with_capacity(self.0.serialized_size());
        self.0.serialize_into(&mut bytes)?;
        Ok(bytes.into())
    }
}
