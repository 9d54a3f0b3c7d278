//! The data that flows between the stages: Arrow rows, and the source record of each.

use std::collections::{BTreeMap, BTreeSet};

use arrow::array::{BooleanArray, RecordBatch};
use arrow::compute::filter_record_batch;

use crate::error::{Class, Classified, Result};

pub struct Batch {
    pub rows: RecordBatch,
    lineage: Lineage,
    rejected: BTreeMap<u32, Rejection>,
}

enum Lineage {
    /// For each row, its record's index in the chunk.
    Records(Vec<u32>),
    /// A plugin returned rows that cannot be traced to records. `passed` counts the records that it
    /// was sent and did not reject.
    Lost { plugin: String, passed: usize },
}

#[derive(Clone, Debug)]
pub struct Rejection {
    pub stage: Stage,
    pub reason: String,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Stage {
    Decode,
    Plugin(String),
    Derive,
    Route,
    Filter,
    Schema,
    Expect(String),
    Key,
    Write,
}

impl Batch {
    /// `rows` holds the chunk's records in order, without the `rejected` and `skipped` ones.
    pub fn decoded(
        rows: RecordBatch,
        rejected: BTreeMap<u32, Rejection>,
        skipped: &BTreeSet<u32>,
    ) -> Self {
        let has_row = |record: &u32| !rejected.contains_key(record) && !skipped.contains(record);
        let records = (0..).filter(has_row).take(rows.num_rows());
        Self { lineage: Lineage::Records(records.collect()), rows, rejected }
    }

    /// `records` gives each row's record, as an index in the chunk.
    pub fn of(rows: RecordBatch, records: Vec<u32>) -> Self {
        Self { rows, lineage: Lineage::Records(records), rejected: BTreeMap::new() }
    }

    /// Returns each row's record, or an error if a plugin has lost track of them.
    pub fn records(&self) -> Result<&[u32]> {
        match &self.lineage {
            Lineage::Records(records) => Ok(records),
            Lineage::Lost { plugin, .. } => {
                Err(LineageError::ChangeUnknown { plugin: plugin.to_string() }.into())
            }
        }
    }

    /// Removes and returns the rows for which `leaves(row, record)` holds.
    pub fn split_off(&mut self, leaves: impl Fn(usize, u32) -> bool) -> Result<Self> {
        let rows = self.records()?.iter().enumerate();
        let leaving: BooleanArray = rows.map(|(row, &record)| leaves(row, record)).collect();
        let part = |mask: &BooleanArray| -> Result<Self> {
            let records = self.records()?;
            let records = mask.values().set_indices().map(|row| records[row]).collect();
            Ok(Self::of(filter_record_batch(&self.rows, mask)?, records))
        };
        let (left, stayed) = (part(&leaving)?, part(&arrow::compute::not(&leaving)?)?);
        (self.rows, self.lineage) = (stayed.rows, stayed.lineage);
        Ok(left)
    }

    /// Keeps only the marked rows, and then rejects the records of the `rejected` ones.
    pub fn filter(
        &mut self,
        keep: &BooleanArray,
        stage: &Stage,
        rejected: impl IntoIterator<Item = (usize, String)>,
    ) -> Result<()> {
        self.mark_rejected(rejected.into_iter().map(|(row, why)| (stage.clone(), row, why)))?;
        self.rows = filter_record_batch(&self.rows, keep)?;
        match &mut self.lineage {
            Lineage::Records(records) => {
                *records = keep.values().set_indices().map(|row| records[row]).collect();
            }
            Lineage::Lost { passed, .. } if self.rows.num_rows() == 0 => *passed = 0,
            Lineage::Lost { .. } => {}
        }
        self.drop_rejected()
    }

    /// Adds the rows and rejections of other records, and sorts all rows into the source's order.
    pub fn absorb(&mut self, other: Self) -> Result<()> {
        let records = [self.records()?, other.records()?].concat();
        if other.rows.num_rows() > 0 {
            let mut order: Vec<usize> = (0..records.len()).collect();
            order.sort_by_key(|&row| records[row]);
            self.lineage = Lineage::Records(order.iter().map(|&row| records[row]).collect());
            self.rows = crate::rows::take(&crate::schema::stack(&self.rows, &other.rows)?, order)?;
        }
        self.rejected.extend(other.rejected);
        Ok(())
    }

    pub fn record_of(&self, row: usize) -> Option<u32> {
        match &self.lineage {
            Lineage::Records(records) => records.get(row).copied(),
            Lineage::Lost { .. } => None,
        }
    }

    /// Rejects the record of each of these rows. All rows of such a record are removed, so that a
    /// record is never partly in the table and partly in the rejects.
    pub fn reject(
        &mut self,
        stage: &Stage,
        rows: impl IntoIterator<Item = (usize, String)>,
    ) -> Result<()> {
        self.reject_at_stages(rows.into_iter().map(|(row, reason)| (stage.clone(), row, reason)))
    }

    /// Rejects a record even if it has no row, replacing any earlier reason.
    pub fn reject_record(&mut self, record: u32, rejection: Rejection) -> Result<()> {
        self.rejected.insert(record, rejection);
        self.drop_rejected()
    }

    /// Makes a rejected record a filtered one. Returns false if it was not rejected.
    pub fn pardon(&mut self, record: u32) -> bool {
        self.rejected.remove(&record).is_some()
    }

    pub fn reject_at_stages(
        &mut self,
        rows: impl IntoIterator<Item = (Stage, usize, String)>,
    ) -> Result<()> {
        if self.mark_rejected(rows)? {
            self.drop_rejected()?;
        }
        Ok(())
    }

    /// Replaces the rows with a plugin's output. `origin` gives each output row's input row, or is
    /// `None` if the plugin did not say.
    pub fn replace(
        &mut self,
        plugin: &str,
        rows: RecordBatch,
        origin: Option<&[u32]>,
        rejected: Vec<(usize, String)>,
    ) -> Result<()> {
        let staged = |(row, reason)| (Stage::Plugin(plugin.to_owned()), row, reason);
        let any_rejected = self.mark_rejected(rejected.into_iter().map(staged))?;
        if let Lineage::Records(records) = &self.lineage {
            self.lineage = match origin {
                Some(origin) => {
                    Lineage::Records(origin.iter().map(|&row| records[row as usize]).collect())
                }
                None => Lineage::Lost { plugin: plugin.to_owned(), passed: self.passed() },
            };
        }
        self.rows = rows;
        if any_rejected {
            self.drop_rejected()?;
        }
        Ok(())
    }

    /// How many records still have a row.
    pub fn passed(&self) -> usize {
        match &self.lineage {
            Lineage::Lost { passed, .. } => *passed,
            Lineage::Records(records) => {
                let mut distinct = records.clone();
                distinct.sort_unstable();
                distinct.dedup();
                distinct.iter().filter(|record| !self.rejected.contains_key(record)).count()
            }
        }
    }

    /// The rejections, by the record's index in the chunk.
    pub fn rejected(&self) -> &BTreeMap<u32, Rejection> {
        &self.rejected
    }

    fn mark_rejected(
        &mut self,
        rows: impl IntoIterator<Item = (Stage, usize, String)>,
    ) -> Result<bool> {
        let mut any = false;
        for (stage, row, reason) in rows {
            let record = match &self.lineage {
                Lineage::Records(records) => records[row],
                Lineage::Lost { plugin, .. } => {
                    return Err(
                        LineageError::CannotReject { plugin: plugin.to_string(), reason }.into()
                    );
                }
            };
            self.rejected.entry(record).or_insert(Rejection { stage, reason });
            any = true;
        }
        Ok(any)
    }

    fn drop_rejected(&mut self) -> Result<()> {
        if let Lineage::Records(records) = &mut self.lineage {
            let is_kept = |record: &u32| !self.rejected.contains_key(record);
            let keep: BooleanArray = records.iter().map(is_kept).collect();
            self.rows = filter_record_batch(&self.rows, &keep)?;
            records.retain(is_kept);
        }
        Ok(())
    }
}

impl std::fmt::Display for Stage {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self {
            Self::Decode => f.write_str("decode"),
            Self::Plugin(name) => write!(f, "plugin:{name}"),
            Self::Derive => f.write_str("derive"),
            Self::Route => f.write_str("route"),
            Self::Filter => f.write_str("filter"),
            Self::Schema => f.write_str("schema"),
            Self::Expect(name) => write!(f, "expect:{name}"),
            Self::Key => f.write_str("key"),
            Self::Write => f.write_str("write"),
        }
    }
}

/// A plugin returned rows without saying which input row each came from, and a later stage needs to
/// know.
#[derive(Debug, thiserror::Error)]
pub enum LineageError {
    #[error(
        "plugin `{plugin}` returned rows that cannot be traced to their records, so it is not \
         known which change each belongs to. Have it keep its rows' origin"
    )]
    ChangeUnknown { plugin: String },
    #[error(
        "a row must be rejected ({reason}), but plugin `{plugin}` returned rows that cannot be \
         traced to their records. Have it keep its rows' origin, or return only rows that fit"
    )]
    CannotReject { plugin: String, reason: String },
}

impl Classified for LineageError {
    fn class(&self) -> Class {
        Class::Failed
    }
}
