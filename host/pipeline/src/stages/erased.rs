//! Keeps the records of erased keys out of the table and out of its rejects. They count as filtered.

use alluvium_decode::SourceSchema;
use alluvium_model::batch::Batch;
use alluvium_model::error::Result;
use alluvium_model::record::{Body, Chunk};
use regex::bytes::Regex;

use super::Stages;
use super::uncut::Uncut;

pub struct Guard<'a> {
    stages: &'a Stages,
    chunk: &'a Chunk,
    keys: &'a [String],
}

impl<'a> Guard<'a> {
    /// `None` if no key was erased. `named` are the keys for a table that has none yet.
    pub fn of(stages: &'a Stages, chunk: &'a Chunk, named: &'a [String]) -> Option<Self> {
        let stored = &stages.state.layout.keys;
        let keys = if stored.is_empty() { named } else { stored };
        (stages.erased.key_count() > 0).then_some(Self { stages, chunk, keys })
    }

    /// Returns a warning if it has taken rows out.
    pub fn hold_back_rows(
        &self,
        batch: &mut Batch,
        uncut: Option<&mut Uncut>,
    ) -> Result<Option<String>> {
        let rows = self.stages.erased.rows_among(&batch.rows, self.keys);
        if rows.is_empty() {
            return Ok(None);
        }
        uncut.map_or(Ok(()), |uncut| uncut.leave_out(batch, &rows))?;
        let gone = batch.split_off(|row, _| rows.binary_search(&row).is_ok())?;
        Ok(self.warning(gone.records()?))
    }

    /// The same for rejections. Their rows are gone by now, so the chunk is decoded again.
    pub fn hold_back_rejects(
        &self,
        batch: &mut Batch,
        schema: &SourceSchema,
    ) -> Result<Option<String>> {
        let Stages { decoder, chain, erased, .. } = self.stages;
        if batch.rejected().is_empty() {
            return Ok(None);
        }
        let mut again = decoder.decode_leniently(self.chunk, schema)?.batch;
        let (undecoded, spelling) = (again.rejected().keys().copied(), self.spelling());
        let mut theirs: Vec<u32> =
            undecoded.filter(|&it| self.spells_key(it, spelling.as_ref())).collect();
        again.split_off(|_, record| !batch.rejected().contains_key(&record))?;
        let is_as_in_table = self.keys.iter().all(|key| chain.passes_through(key))
            || chain
                .run_plugins(self.chunk, &mut again, &mut |_, _| {})
                .and_then(|_| chain.run_derive(&mut again, &mut |_, _| {}))
                .is_ok();
        let rows =
            if is_as_in_table { erased.rows_among(&again.rows, self.keys) } else { Vec::new() };
        theirs.extend(rows.into_iter().filter_map(|row| again.record_of(row)));
        theirs.retain(|&record| batch.pardon(record));
        Ok(self.warning(&theirs))
    }

    /// Finds a key of one column as JSON spells it, in a record that cannot be decoded.
    fn spelling(&self) -> Option<Regex> {
        let [key] = self.keys else { return None };
        let name = regex::escape(key.rsplit('.').next()?);
        Regex::new(&format!(r#""{name}"\s*:\s*(?:"([^"]*)"|([-\d.]+)[\s,}}])"#)).ok()
    }

    fn spells_key(&self, record: u32, spelling: Option<&Regex>) -> bool {
        let Body::Encoded { records, .. } = &self.chunk.body else { return false };
        let found = spelling.and_then(|it| it.captures(records.get(record as usize)));
        let value = found.and_then(|found| found.get(1).or(found.get(2)));
        value.is_some_and(|it| {
            self.stages.erased.has(&[String::from_utf8_lossy(it.as_bytes()).into()])
        })
    }

    fn warning(&self, records: &[u32]) -> Option<String> {
        let first = self.chunk.positions.at(*records.iter().min()? as usize);
        Some(format!(
            "records of erased keys are left out, until `alluvium erase --readmit`, first in {first}"
        ))
    }
}
