//! The keys that were erased, as salted digests. No later record may bring them back.

use std::collections::BTreeSet;
use std::sync::Arc;

use alluvium_model::nested::column_at;
use alluvium_values::render;
use arrow::array::{ArrayRef, RecordBatch};
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

pub(crate) const POINTER: &str = "alluvium.erased";
pub(crate) const FOLDER: &str = "erased";
const DIGEST_BYTES: usize = 16;

/// The newest document that a handle has read, with its number.
pub(crate) type Known = parking_lot::Mutex<Option<(i64, Arc<Erased>)>>;

#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Erased {
    /// How many erasures the table has had, those without keys too.
    pub erasures: u64,
    salt: String,
    digests: BTreeSet<String>,
}

impl Erased {
    /// A copy to which the next erasure adds its keys.
    pub fn next(&self) -> Self {
        let salt = Some(self.salt.clone()).filter(|salt| !salt.is_empty());
        let salt = salt.unwrap_or_else(|| uuid::Uuid::new_v4().simple().to_string());
        Self { erasures: self.erasures + 1, salt, digests: self.digests.clone() }
    }

    /// These keys and those of `other`. `None` if their digests have different salts.
    pub(crate) fn joined(&self, other: &Self) -> Option<Self> {
        (self.digests.is_empty() || self.salt == other.salt).then(|| Self {
            erasures: self.erasures.max(other.erasures),
            salt: other.salt.clone(),
            digests: &self.digests | &other.digests,
        })
    }

    pub fn key_count(&self) -> usize {
        self.digests.len()
    }

    pub fn add(&mut self, key: &[String]) {
        self.digests.insert(self.digest(key));
    }

    pub fn has(&self, key: &[String]) -> bool {
        self.digests.contains(&self.digest(key))
    }

    pub fn remove(&mut self, key: &[String]) -> bool {
        self.digests.remove(&self.digest(key))
    }

    /// The ascending indices of the rows whose `keys` were erased.
    pub fn rows_among(&self, rows: &RecordBatch, keys: &[String]) -> Vec<usize> {
        if self.digests.is_empty() {
            return Vec::new();
        }
        let of_rows = Keys::of(rows, keys);
        let is_erased = |&row: &usize| of_rows.at(row).is_some_and(|it| self.has(&it));
        (0..rows.num_rows()).filter(is_erased).collect()
    }

    fn digest(&self, key: &[String]) -> String {
        let part = |digest: Sha256, text: &String| {
            digest.chain_update((text.len() as u64).to_le_bytes()).chain_update(text)
        };
        hex::encode(
            &key.iter().fold(Sha256::new_with_prefix(&self.salt), part).finalize()[..DIGEST_BYTES],
        )
    }
}

/// The keys of rows as text, which stays the same when a column's type widens.
pub struct Keys(Option<Vec<ArrayRef>>);

impl Keys {
    pub fn of(rows: &RecordBatch, keys: &[String]) -> Self {
        let columns: Option<Vec<_>> = keys.iter().map(|path| column_at(rows, path)).collect();
        Self(columns.filter(|columns| !columns.is_empty()))
    }

    /// `None` if the row has no whole key.
    pub fn at(&self, row: usize) -> Option<Vec<String>> {
        let text = |column: &ArrayRef| {
            let text =
                render(column, row).filter(|_| !alluvium_model::rows::is_null_at(column, row))?;
            let has_fraction =
                column.data_type().is_numeric() && text.contains('.') && !text.contains(['e', 'E']);
            Some(if has_fraction {
                text.trim_end_matches('0').trim_end_matches('.').into()
            } else {
                text
            })
        };
        self.0.as_ref()?.iter().map(text).collect()
    }
}
