//! What a commit does for row tracking: it reserves ids for new rows, and keeps those of copied ones.

use alluvium_model::error::Result;
use arrow::datatypes::Fields;
use serde_json::{Value, json};

use crate::data_file::DataFile;
use crate::row_tracking::{DOMAIN, Tracking};
use crate::table::Table;

const HIGH_WATER_MARK: &str = "rowIdHighWaterMark";

impl Table {
    pub(crate) fn tracking(&self) -> Option<&Tracking> {
        self.head.as_ref()?.format.tracking.as_ref()
    }

    /// The columns, followed by the hidden ones that a copied row must take along.
    pub(crate) fn with_tracking(&self, columns: &Fields) -> Fields {
        let hidden = self.tracking().map(Tracking::columns).unwrap_or_default();
        columns.iter().chain(&hidden).cloned().collect()
    }

    /// Gives the new files their row ids in the next version. Returns the action that reserves them.
    pub(crate) fn assign_row_ids(&self, files: &mut [DataFile]) -> Result<Option<Value>> {
        if !self.has_feature("rowTracking")
            || self.is_on("delta.rowTrackingSuspended", &Default::default())
            || files.iter().all(|file| file.base_row_id.is_some())
        {
            return Ok(None);
        }
        let mut highest = self.domain(DOMAIN)?[HIGH_WATER_MARK].as_i64().unwrap_or(-1);
        for file in files.iter_mut().filter(|file| file.base_row_id.is_none()) {
            file.base_row_id = Some(highest + 1);
            file.default_row_commit_version = Some(self.next_version().cast_signed());
            highest += self.stored(file.clone()).stored_row_count()?.cast_signed();
        }
        Ok(Some(crate::domain::action(DOMAIN, &json!({HIGH_WATER_MARK: highest}))))
    }
}
