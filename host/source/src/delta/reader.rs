//! Reads the rows of one version's files, starting at a given row.

use alluvium_model::error::Result;
use alluvium_model::rows::{column_of, take};
use alluvium_table::Part;
use arrow::array::{Array, AsArray, RecordBatch};
use arrow::datatypes::{Schema, TimestampMicrosecondType};

use super::covered::Cover;
use super::raw::TIMESTAMP;
use crate::overlap::Scope;

pub struct Reader {
    parts: std::vec::IntoIter<Part>,
    open: Box<dyn Iterator<Item = Result<RecordBatch>> + Send>,
    rest: RecordBatch,
    /// How many rows of the version come before `rest`.
    passed: u64,
    /// How many rows of the version earlier commits have ingested, which are skipped.
    committed: u64,
    /// Whether the version must go into a single commit. Otherwise the old image of an update could
    /// be parted from the new one, and be taken for a delete.
    pub is_unit: bool,
    scope: Scope,
    covers: Vec<Cover>,
}

impl Reader {
    pub fn new(
        parts: Vec<Part>,
        committed: u64,
        is_unit: bool,
        scope: Scope,
        covers: Vec<Cover>,
    ) -> Self {
        let (open, rest) =
            (Box::new(std::iter::empty()), RecordBatch::new_empty(Schema::empty().into()));
        Self { parts: parts.into_iter(), open, rest, passed: 0, committed, is_unit, scope, covers }
    }

    pub fn rows_done(&self) -> u64 {
        self.passed
    }

    pub fn has_more(&mut self) -> Result<bool> {
        while self.rest.num_rows() == 0 {
            if let Some(rows) = self.open.next().transpose()? {
                self.rest = rows;
                self.advance(self.committed.saturating_sub(self.passed) as usize);
                continue;
            }
            let Some(part) = self.parts.next() else { return Ok(false) };
            let is_elsewhen =
                self.scope.is_backfill() && !part.may_hold_times(TIMESTAMP, &self.scope.times);
            match part
                .row_count()
                .filter(|count| is_elsewhen || self.passed + count <= self.committed)
            {
                Some(count) => self.passed += count,
                None => self.open = part.read()?,
            }
        }
        Ok(true)
    }

    /// Reads up to `most` rows, and returns those to ingest with their row numbers in the version.
    /// Rows that another reader has appended are left out, and counted in `skipped`.
    pub fn take(&mut self, most: usize, skipped: &mut u64) -> Result<(RecordBatch, Vec<u64>)> {
        let first = self.passed + 1;
        let rows = self.advance(most);
        let times = column_of(&rows, TIMESTAMP)
            .and_then(|times| times.as_primitive_opt::<TimestampMicrosecondType>());
        let time =
            |row: usize| times.filter(|times| times.is_valid(row)).map(|times| times.value(row));
        let is_covered = |row: usize| {
            self.covers
                .iter()
                .any(|cover| first + row as u64 <= cover.rows && cover.scope.takes(time(row)))
        };
        let mut wanted: Vec<usize> =
            (0..rows.num_rows()).filter(|&row| self.scope.takes(time(row))).collect();
        let in_range = wanted.len();
        wanted.retain(|&row| !is_covered(row));
        *skipped += (in_range - wanted.len()) as u64;
        let numbers = wanted.iter().map(|&row| first + row as u64).collect();
        Ok((take(&rows, wanted)?, numbers))
    }

    fn advance(&mut self, most: usize) -> RecordBatch {
        let (count, all) = (most.min(self.rest.num_rows()), self.rest.clone());
        self.passed += count as u64;
        self.rest = all.slice(count, all.num_rows() - count);
        all.slice(0, count)
    }
}
