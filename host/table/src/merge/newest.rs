//! `mode: upsert`: the newest change to each key wins.

use alluvium_model::error::Result;
use arrow::datatypes::Fields;

use super::Decision;
use super::keys::Sameness;
use super::pool::Pool;
use super::remembered::Role;
use super::timeline::Timelines;

/// Decides which row each key keeps. Rows are compared in `columns`, and by their digests.
pub(super) fn decide(
    pool: &Pool,
    timelines: &Timelines,
    columns: &Fields,
    is_ordered: bool,
) -> Result<Decision> {
    let known: Vec<usize> = columns
        .iter()
        .filter_map(|field| pool.rows.schema_ref().index_of(field.name()).ok())
        .collect();
    let is_same = Sameness::new(&pool.unfilled, &pool.rows, &known)?;
    let (mut decision, has_patches) = (Decision::default(), !pool.present.is_empty());
    for timeline in timelines.iter() {
        let Some(&newest) = timeline.last() else { continue };
        let origin = pool.origins[newest];
        // Another writer may have left several rows of one key.
        let mut stored =
            timeline.iter().rev().copied().filter(|&row| pool.origins[row].is_in_table());
        if has_patches && is_ordered {
            // A late patch counts for the columns that no newer one sets, so all must be known.
            let last_delete = timeline.iter().rposition(|&row| pool.origins[row].is_delete());
            let incoming = timeline[last_delete.unwrap_or(0)..]
                .iter()
                .filter(|&&row| pool.origins[row].is_incoming());
            let role =
                |row: usize| if pool.origins[row].is_delete() { Role::Delete } else { Role::Row };
            decision.remembered.extend(incoming.map(|&row| (row, role(row))));
        }
        if origin.is_delete() {
            let is_news =
                is_ordered && !has_patches && origin.is_incoming() && !origin.is_truncation();
            decision.remembered.extend(is_news.then_some((newest, Role::Delete)));
        } else {
            let is_news = !has_patches && pool.has_news_of_gaps(newest);
            decision.remembered.extend(is_news.then_some((newest, Role::Row)));
            let old = stored.next();
            if old.is_some_and(|old| {
                pool.digests.get(old) == pool.digests.get(newest) && is_same.holds(old, newest)
            }) {
                decision.keeps_a_match |= old != Some(newest);
            } else {
                decision.removed.extend(old.map(|old| (old, true)));
                decision.added.push((newest, old.is_some()));
            }
        }
        decision.removed.extend(stored.map(|row| (row, false)));
    }
    Ok(decision)
}
