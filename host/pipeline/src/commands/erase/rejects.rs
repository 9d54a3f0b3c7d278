//! Finds the rejects that an erasure is about. They are raw records, and some cannot be decoded.

use std::collections::{BTreeSet, HashSet};

use alluvium_decode::Decoder;
use alluvium_model::batch::Batch;
use alluvium_model::error::Result;
use alluvium_model::record::Chunk;
use alluvium_model::schema::nullable;
use alluvium_table::{Erased, Holder, Keys, StoredReject, Table, next_chunk_of_rejects};
use arrow::array::{Array, AsArray, StructArray};
use arrow::datatypes::DataType;
use regex::bytes::{Regex, RegexBuilder};

use super::condition::Condition;
use crate::config::Dataset;
use crate::error::EraseError;
use crate::host::Host;
use crate::stages::chain::Chain;

const AT_A_TIME: usize = 512;
/// A shorter text is too likely to be part of another's record.
const SHORTEST_CLUE: usize = 4;
const PATTERN_BYTES: usize = 1 << 30;

pub struct Search<'a> {
    condition: &'a Condition,
    decoder: Decoder,
    chain: Chain,
}

/// What decoding has shown of a reject.
#[derive(Default)]
pub struct Sighting {
    pub meets_condition: bool,
    pub keys: Vec<Vec<String>>,
    pub is_decoded: bool,
}

impl<'a> Search<'a> {
    pub fn new(host: &Host, dataset: &Dataset, condition: &'a Condition) -> Result<Self> {
        // The declared types may be why a record was rejected.
        let mut lenient = dataset.clone();
        lenient.source.types.clear();
        lenient.source.json_schema = None;
        lenient.rejects.keep_payload = false;
        let chain = Chain::load(host, &host.start_engine()?, &lenient)?;
        let decoder =
            lenient.source.decoder(host.runtime.handle(), dataset.keyed(), false, false)?;
        Ok(Self { condition, decoder, chain })
    }

    /// One sighting for each reject. A record is tried as it came, and as the chain leaves it.
    pub fn sight(
        &self,
        rejects: impl Iterator<Item = Result<StoredReject>>,
    ) -> Result<Vec<(String, Sighting)>> {
        let (mut rejects, mut all) = (rejects.peekable(), Vec::new());
        let is_full = |chunk: &Chunk| chunk.record_count() >= AT_A_TIME;
        while let Some((ids, chunk)) = next_chunk_of_rejects(&mut rejects, is_full)? {
            let start = all.len();
            all.extend(ids.into_iter().map(|id| (id, Sighting::default())));
            let Some(chunk) = chunk else { continue };
            let mut batch = match self.decoder.decode_whole(&chunk) {
                Err(error) if error.is_transient() => return Err(error),
                Err(_) => continue,
                Ok(batch) => batch,
            };
            self.note(&batch, &mut all[start..], false)?;
            let chained = self.chain.run_plugins(&chunk, &mut batch, &mut |_, _| {});
            if chained.and_then(|_| self.chain.run_derive(&mut batch, &mut |_, _| {})).is_ok() {
                self.note(&batch, &mut all[start..], true)?;
            }
        }
        Ok(all)
    }

    fn note(
        &self,
        batch: &Batch,
        sightings: &mut [(String, Sighting)],
        is_chained: bool,
    ) -> Result<()> {
        let (condition, rows) = (self.condition, self.condition.fitted(&batch.rows)?);
        let (keys, meeting) = (Keys::of(&rows, &condition.keys), condition.changes_among(&rows)?);
        let is_as_in_table =
            is_chained || condition.keys.iter().all(|it| self.chain.passes_through(it));
        for row in 0..rows.num_rows() {
            let Some(record) = batch.record_of(row) else { continue };
            let sighting = &mut sightings[record as usize].1;
            sighting.is_decoded = true;
            sighting.meets_condition |= meeting.binary_search(&row).is_ok();
            sighting.keys.extend(keys.at(row).filter(|_| is_as_in_table));
        }
        Ok(())
    }
}

/// What gives away a record of the erased when it cannot be decoded: a text that only their rows
/// have, or a key as JSON spells it.
pub fn clues(
    table: &Table,
    condition: &Condition,
    erased: &Erased,
    keys: &BTreeSet<Vec<String>>,
) -> Result<Option<Regex>> {
    let (columns, mut texts) = (nullable(&table.columns()), HashSet::new());
    for are_theirs in [true, false] {
        table.visit(Holder::DataFiles, &columns, &mut |rows| {
            let doomed = condition.doomed(erased, &rows)?;
            let chosen =
                (0..rows.num_rows()).filter(|row| doomed.binary_search(row).is_ok() == are_theirs);
            each_text(
                &StructArray::from(alluvium_model::rows::take(&rows, chosen)?),
                &mut |text| {
                    _ = if are_theirs { texts.insert(text.to_owned()) } else { texts.remove(text) };
                },
            );
            Ok(())
        })?;
    }
    let is_word = |c: char| c.is_ascii_alphanumeric() || c == '_';
    let whole = |text: &str| {
        let edge = |is_word: bool| if is_word { r"(?-u:\b)" } else { "" };
        format!(
            "{}{}{}",
            edge(text.starts_with(is_word)),
            regex::escape(text),
            edge(text.ends_with(is_word))
        )
    };
    let mut patterns: Vec<String> =
        texts.iter().filter(|it| it.len() >= SHORTEST_CLUE).map(|it| whole(it)).collect();
    if let [path] = &condition.keys[..] {
        let name = regex::escape(path.rsplit('.').next().unwrap_or(path));
        let in_json = |key: &Vec<String>| {
            format!(r#""{name}"\s*:\s*"?{}(?:["\s,}}]|$)"#, regex::escape(&key[0]))
        };
        patterns.extend(keys.iter().map(in_json));
    }
    let built = (!patterns.is_empty())
        .then(|| RegexBuilder::new(&patterns.join("|")).size_limit(PATTERN_BYTES).build());
    Ok(built.transpose().map_err(|_| EraseError::TooManyAtOnce)?)
}

/// Whether the reject's record, its message's key or its reason has one of the clues.
pub fn shows(clues: &Regex, StoredReject { reject, .. }: &StoredReject) -> bool {
    let payload = reject.payload.as_ref();
    let key = payload.and_then(|it| it.attributes.as_ref()?.key.as_deref());
    let parts = [payload.map(|it| it.record()), key, Some(reject.reason.as_bytes())];
    parts.into_iter().flatten().any(|bytes| clues.is_match(bytes))
}

fn each_text(values: &dyn Array, see: &mut dyn FnMut(&str)) {
    match values.data_type() {
        DataType::Utf8 => values.as_string::<i32>().iter().flatten().for_each(see),
        DataType::Struct(_) => {
            values.as_struct().columns().iter().for_each(|it| each_text(it, see))
        }
        DataType::List(_) => each_text(values.as_list::<i32>().values(), see),
        DataType::Map(..) => each_text(values.as_map().values(), see),
        _ => {}
    }
}
