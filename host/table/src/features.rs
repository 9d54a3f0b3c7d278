//! Checks which tables we may read and write.

use alluvium_model::error::Result;
use alluvium_model::schema::paths_of;

use crate::error::Refusal;
use crate::protocol::TIMESTAMP_NTZ;
use crate::table::Table;

impl Table {
    pub(crate) fn has_feature(&self, feature: &str) -> bool {
        self.head.as_ref().is_some_and(|head| head.protocol.has(feature))
    }

    /// Whether a `timestamp_ntz` column would shut out no further reader.
    pub fn allows_timestamp_ntz(&self) -> bool {
        self.has_feature(TIMESTAMP_NTZ)
    }

    /// Refuses a version that needs a reader feature that we do not support.
    pub fn check_readable(&self) -> Result<()> {
        let checked = self.head.as_ref().map_or(Ok(()), |head| head.protocol.check_readable());
        checked.map_err(|refusal| self.storage.refusal(refusal))
    }

    /// Refuses a table that requires a writer feature that we do not support.
    pub fn check_writable(&self) -> Result<()> {
        let Some(head) = &self.head else { return Ok(()) };
        head.protocol.check_writable().map_err(|refusal| self.storage.refusal(refusal))?;
        let refuse = |feature| Err(self.storage.refusal(Refusal::UnsupportedFeature { feature }));
        let expiry = "delta.setTransactionRetentionDuration";
        if head.metadata.configuration().contains_key(expiry) {
            return refuse(format!("{expiry} (it would expire the source positions)"));
        }
        for (path, field) in paths_of(&head.columns) {
            for (key, feature) in [
                ("delta.identity.start", "identityColumns"),
                ("__CHAR_VARCHAR_TYPE_STRING", "char or varchar"),
            ] {
                if field.metadata().contains_key(key) {
                    return refuse(format!("the feature {feature} on column `{path}`"));
                }
            }
        }
        Ok(())
    }
}
