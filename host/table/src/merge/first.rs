//! `mode: insert`: the first record of each key wins, and no stored row changes.

use alluvium_model::error::Result;
use alluvium_model::rows::take;

use super::Effects;
use super::incoming::Incoming;
use super::output::Output;
use super::search::Found;
use crate::edit::Edit;
use crate::feed::ChangeType;

const SLICE: usize = 8192;

pub(super) fn apply(
    incoming: &Incoming,
    found: &Found,
    mut output: Output,
) -> Result<(Edit, Effects)> {
    let mut is_taken = vec![false; found.key_count];
    found.in_table.iter().for_each(|hit| is_taken[hit.key] = true);
    let is_first = |&row: &usize| {
        incoming.changes.ops[row].has_row()
            && incoming.key_of[row].is_some_and(|key| !std::mem::replace(&mut is_taken[key], true))
    };
    let firsts: Vec<usize> = (0..incoming.key_of.len()).filter(is_first).collect();
    for rows in firsts.chunks(SLICE) {
        output.write(&take(&incoming.changes.rows, rows.iter().copied())?, ChangeType::Insert)?;
    }
    output.effects.duplicates = (incoming.key_of.len() - firsts.len()) as u64;
    output.finish()
}
