//! Compares the stored rows of some keys with a snapshot's rows of the same keys.

use ahash::AHashMap;
use alluvium_model::change::Op;
use alluvium_model::error::Result;
use alluvium_model::rows::take;
use arrow::array::{ArrayRef, AsArray, BooleanArray, RecordBatch, UInt64Array};
use arrow::compute::concat_batches;
use arrow::datatypes::UInt64Type;

use super::{ID, IS_DELETE, Merge, NUMBER};
use crate::feed::ChangeType;
use crate::merge::history::Times;
use crate::merge::keys::Sameness;
use crate::merge::search::is_current;

const SLICE: usize = 8192;

pub struct Comparison {
    /// The stored rows, then the snapshot's, then the snapshot's latest row.
    rows: RecordBatch,
    stored_count: usize,
    is_delete: BooleanArray,
    numbers: UInt64Array,
    ids: Option<ArrayRef>,
    /// `None` unless the table keeps a history.
    times: Option<Times>,
}

#[derive(Default)]
struct Key {
    /// The snapshot's row that counts.
    newest: usize,
    is_stored: bool,
    /// When the key's last closed version ended.
    ended: Option<usize>,
}

/// Rows by their index. Times are indices into [`Times`].
#[derive(Default)]
struct Verdict {
    /// A stored row, and the row that takes its place.
    replaced: Vec<(usize, usize)>,
    /// A stored row, and when it ends.
    missing: Vec<(usize, usize)>,
    /// A stored version, and the row at whose time it ends and the next starts.
    succeeded: Vec<(usize, usize)>,
    /// The row of a key that comes back, and when it starts.
    reopened: Vec<(usize, usize)>,
}

impl Comparison {
    /// Returns `None` if there is nothing to compare.
    pub(super) fn of(
        merge: &Merge,
        stored: Vec<RecordBatch>,
        new: Vec<RecordBatch>,
    ) -> Result<Option<Self>> {
        let stored_count = stored.iter().map(RecordBatch::num_rows).sum();
        let pieces: Vec<RecordBatch> = stored.into_iter().chain(new).collect();
        let (Some(first), Some(latest)) = (pieces.first(), &merge.latest) else { return Ok(None) };
        let column = |name| -> Result<_> {
            let parts = pieces.iter().filter_map(|piece| piece.column_by_name(name));
            Ok(arrow::compute::concat(&parts.map(AsRef::as_ref).collect::<Vec<_>>())?)
        };
        let own = Vec::from_iter(0..merge.shape.columns.len());
        let parts =
            pieces.iter().map(|piece| piece.project(&own)).collect::<Result<Vec<_>, _>>()?;
        let rows = concat_batches(latest.schema_ref(), parts.iter().chain([latest]))?;
        Ok(Some(Self {
            times: merge
                .shape
                .keeps_history
                .then(|| Times::new(&merge.shape, &rows))
                .transpose()?,
            is_delete: column(IS_DELETE)?.as_boolean().clone(),
            numbers: column(NUMBER)?.as_primitive::<UInt64Type>().clone(),
            ids: first.column_by_name(ID).map(|_| column(ID)).transpose()?,
            rows,
            stored_count,
        }))
    }

    pub(super) fn apply(&self, merge: &mut Merge) -> Result<()> {
        let Verdict { replaced, missing, succeeded, reopened } = self.judge(merge)?;
        merge.missing_rows += missing.len() as u64;
        for &(stored, _) in replaced.iter().chain(&missing).chain(&succeeded) {
            merge.is_removed.set_bit(self.numbers.value(stored) as usize, true);
        }
        for pairs in replaced.chunks(SLICE) {
            let new =
                self.spanning(pairs.iter().map(|&(old, new)| (new, self.start_of(old), None)))?;
            self.update(merge, pairs, new.clone())?;
            merge.log(&new, Op::Update)?;
        }
        for pairs in missing.chunks(SLICE) {
            self.end(merge, pairs)?;
            merge.log(&self.firsts(pairs)?, Op::Delete)?;
        }
        for pairs in succeeded.chunks(SLICE) {
            self.end(merge, pairs)?;
            self.start(merge, pairs.iter().map(|&(_, new)| (new, new, None)), Op::Update)?;
        }
        for pairs in reopened.chunks(SLICE) {
            self.start(merge, pairs.iter().map(|&(new, from)| (new, from, None)), Op::Insert)?;
        }
        Ok(())
    }

    fn judge(&self, merge: &mut Merge) -> Result<Verdict> {
        let (shape, rows, latest) = (&merge.shape, &self.rows, self.rows.num_rows() - 1);
        let (encoded, positions) = (shape.keys.encode(rows)?, shape.position.encode(rows)?);
        let mut keys: AHashMap<&[u8], Key> = AHashMap::with_capacity(latest - self.stored_count);
        for row in self.stored_count..latest {
            let key = keys.entry(encoded.get(row)).or_insert(Key { newest: row, ..Key::default() });
            if positions.get(row) >= positions.get(key.newest) {
                key.newest = row;
            }
        }
        let (is_same, is_same_tracked) = match shape.keeps_history {
            true => shape.samenesses(rows)?,
            false => {
                let all = || Sameness::new(rows, rows, &shape.own_columns());
                (all()?, all()?)
            }
        };
        let mut verdict = Verdict::default();
        for row in 0..self.stored_count {
            let key = keys.get_mut(encoded.get(row));
            if let Some(times) = self.times.as_ref().filter(|_| !is_current(rows, row)) {
                let end = times.stored_to(row);
                key.into_iter()
                    .for_each(|it| it.ended = Some(times.later(it.ended.unwrap_or(end), end)));
                continue;
            }
            merge.current_rows += 1;
            let is_held = merge.held.as_ref().is_none_or(|held| held.contains(encoded.get(row)));
            let Some(key) = key else {
                verdict.missing.extend((!is_held).then(|| (row, self.end_of(row, latest))));
                continue;
            };
            // Another writer may have left several rows of one key.
            let (new, is_surplus) = (key.newest, std::mem::replace(&mut key.is_stored, true));
            let starts_later = self.end_of(row, new) == new;
            match () {
                () if positions.get(new) < positions.get(row) => merge.output.effects.late += 1,
                () if is_surplus || self.is_delete.value(new) => {
                    verdict.missing.push((row, self.end_of(row, new)));
                }
                () if is_same.holds(row, new) => {}
                () if starts_later && !is_same_tracked.holds(row, new) => {
                    verdict.succeeded.push((row, new));
                }
                () => verdict.replaced.push((row, new)),
            }
        }
        for key in keys.values().filter(|key| !key.is_stored && !self.is_delete.value(key.newest)) {
            let start = key.ended.zip(self.times.as_ref()).map(|(at, it)| it.later(at, key.newest));
            match start.filter(|&start| start != key.newest) {
                Some(start) => verdict.reopened.push((key.newest, start)),
                None => merge.is_new.set_bit(self.numbers.value(key.newest) as usize, true),
            }
        }
        Ok(verdict)
    }

    /// Without a history there are no times, and any number will do.
    fn start_of(&self, stored: usize) -> usize {
        self.times.as_ref().map_or(stored, |times| times.stored_from(stored))
    }

    /// The time of the row `at`, unless the stored version has not started before that.
    fn end_of(&self, stored: usize, at: usize) -> usize {
        self.times.as_ref().map_or(stored, |times| times.later(times.stored_from(stored), at))
    }

    fn firsts(&self, pairs: &[(usize, usize)]) -> Result<RecordBatch> {
        Ok(take(&self.rows, pairs.iter().map(|&(first, _)| first))?)
    }

    /// These rows, each with its start and its end if the table keeps a history.
    fn spanning(
        &self,
        rows: impl Iterator<Item = (usize, usize, Option<usize>)>,
    ) -> Result<RecordBatch> {
        let (indices, spans): (Vec<_>, Vec<_>) =
            rows.map(|(row, from, to)| (row, (from, to))).unzip();
        let rows = take(&self.rows, indices)?;
        self.times.as_ref().map_or(Ok(rows.clone()), |times| times.set_spans(&rows, &spans))
    }

    /// Deletes stored rows, or closes their versions.
    fn end(&self, merge: &mut Merge, pairs: &[(usize, usize)]) -> Result<()> {
        if self.times.is_none() {
            return merge.output.note_all(&self.firsts(pairs)?, ChangeType::Delete);
        }
        let closed =
            self.spanning(pairs.iter().map(|&(row, at)| (row, self.start_of(row), Some(at))))?;
        self.update(merge, pairs, closed)
    }

    /// Writes `new` in place of the stored rows.
    fn update(&self, merge: &mut Merge, pairs: &[(usize, usize)], new: RecordBatch) -> Result<()> {
        merge.output.note_all(&self.firsts(pairs)?, ChangeType::Before)?;
        let stored = UInt64Array::from_iter_values(pairs.iter().map(|&(row, _)| row as u64));
        let ids = self.ids.as_ref().map(|ids| arrow::compute::take(ids, &stored, None));
        merge.output.write(&merge.output.with_ids(new, ids.transpose()?)?, ChangeType::After)
    }

    fn start(
        &self,
        merge: &mut Merge,
        versions: impl Iterator<Item = (usize, usize, Option<usize>)>,
        op: Op,
    ) -> Result<()> {
        let versions = self.spanning(versions)?;
        merge.output.write(&versions, ChangeType::Insert)?;
        merge.log(&versions, op)
    }
}
