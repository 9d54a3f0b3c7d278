//! What flows between the stages: Arrow rows, and beside them the source record of each.

use std::collections::BTreeMap;

use arrow::array::{BooleanArray, RecordBatch};

use crate::error::{Error, Result};

pub struct Batch {
    pub rows: RecordBatch,
    lineage: Lineage,
    rejected: BTreeMap<u32, Rejection>,
}

enum Lineage {
    /// For each row, its record's index in the chunk.
    Records(Vec<u32>),
    /// A plugin returned rows that cannot be traced. It passed this many records on.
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
    Schema,
    Write,
}

impl Batch {
    /// `rows` holds the chunk's records in order, without the `rejected` ones.
    pub fn decoded(rows: RecordBatch, rejected: BTreeMap<u32, Rejection>) -> Self {
        let records = (0..).filter(|record| !rejected.contains_key(record)).take(rows.num_rows());
        Self { lineage: Lineage::Records(records.collect()), rows, rejected }
    }

    pub fn record_of(&self, row: usize) -> Option<u32> {
        match &self.lineage {
            Lineage::Records(records) => records.get(row).copied(),
            Lineage::Lost { .. } => None,
        }
    }

    /// Rejects the record of each of these rows. All rows of such a record go, so that a record is
    /// never partly in the table and partly in the rejects.
    pub fn reject(
        &mut self,
        stage: &Stage,
        rows: impl IntoIterator<Item = (usize, String)>,
    ) -> Result<()> {
        if self.mark_rejected(stage, rows)? {
            self.drop_rejected()?;
        }
        Ok(())
    }

    /// Takes a plugin's output. `origin` gives each new row's old row, or is none if it is lost.
    pub fn replace(
        &mut self,
        plugin: &str,
        rows: RecordBatch,
        origin: Option<&[u32]>,
        rejected: Vec<(usize, String)>,
    ) -> Result<()> {
        let any_rejected = self.mark_rejected(&Stage::Plugin(plugin.to_owned()), rejected)?;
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

    /// By the record's index in the chunk.
    pub fn rejected(&self) -> &BTreeMap<u32, Rejection> {
        &self.rejected
    }

    fn mark_rejected(
        &mut self,
        stage: &Stage,
        rows: impl IntoIterator<Item = (usize, String)>,
    ) -> Result<bool> {
        let mut any = false;
        for (row, reason) in rows {
            let record = match &self.lineage {
                Lineage::Records(records) => records[row],
                Lineage::Lost { plugin, .. } => {
                    return Err(Error::Failed(format!(
                        "a row must be rejected ({reason}), but plugin `{plugin}` returned rows that \
                         cannot be traced to their records. Have it keep its rows' origin, or return \
                         only rows that fit"
                    )));
                }
            };
            self.rejected.entry(record).or_insert(Rejection { stage: stage.clone(), reason });
            any = true;
        }
        Ok(any)
    }

    fn drop_rejected(&mut self) -> Result<()> {
        if let Lineage::Records(records) = &mut self.lineage {
            let is_kept = |record: &u32| !self.rejected.contains_key(record);
            let keep: BooleanArray = records.iter().map(is_kept).collect();
            self.rows = arrow::compute::filter_record_batch(&self.rows, &keep)?;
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
            Self::Schema => f.write_str("schema"),
            Self::Write => f.write_str("write"),
        }
    }
}
