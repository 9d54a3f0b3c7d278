//! The chain's output before columns were taken out of it. The rules may still read those.

use alluvium_model::batch::Batch;
use alluvium_model::error::Result;
use alluvium_model::rows::{column_of, columns_of, take, with_column};
use arrow::array::RecordBatch;

pub struct Uncut {
    pub rows: RecordBatch,
    /// Each row's record, unless a plugin has lost track.
    pub records: Option<Vec<u32>>,
}

impl Uncut {
    pub fn of(batch: &Batch) -> Self {
        Self { rows: batch.rows.clone(), records: batch.records().ok().map(<[u32]>::to_vec) }
    }

    /// Takes out these ascending rows of the batch, which is about to lose them.
    pub fn leave_out(&mut self, batch: &Batch, rows: &[usize]) -> Result<()> {
        let Some(records) = &mut self.records else { return Ok(()) };
        let mut rows_of_batch = 0..;
        let stays = |&place: &usize| {
            batch.rejected().contains_key(&records[place])
                || rows_of_batch.next().is_some_and(|row| rows.binary_search(&row).is_err())
        };
        let places: Vec<usize> = (0..records.len()).filter(stays).collect();
        *records = places.iter().map(|&place| records[place]).collect();
        self.rows = take(&self.rows, places)?;
        Ok(())
    }

    /// The batch's rows with the columns and fields that they have lost. Since this was taken, they
    /// may have lost whole records too.
    pub fn restore(&self, batch: &Batch) -> Result<RecordBatch> {
        let uncut = match self.records.as_ref().filter(|it| it.len() != batch.rows.num_rows()) {
            Some(records) => {
                let stays = |&row: &usize| !batch.rejected().contains_key(&records[row]);
                take(&self.rows, (0..records.len()).filter(stays))?
            }
            None => self.rows.clone(),
        };
        let mut rows = batch.rows.clone();
        for (name, values) in columns_of(&uncut) {
            if column_of(&rows, name).is_none() || values.data_type().is_nested() {
                rows = with_column(&rows, name, values)?;
            }
        }
        Ok(rows)
    }
}
