//! `mode: upsert`: of each key's changes, the newest stands.

use super::Decision;
use super::keys::{Sameness, Shape};
use super::pool::Pool;
use super::remembered::Role;
use super::timeline::Timelines;
use crate::error::Result;

pub(super) fn decide(shape: &Shape, pool: &Pool, timelines: &Timelines) -> Result<Decision> {
    let is_same = Sameness::new(&pool.unfilled, &pool.rows, &shape.own_columns())?;
    let mut decision = Decision::default();
    for timeline in timelines.iter() {
        let Some(&newest) = timeline.last() else { continue };
        let origin = pool.origins[newest];
        // Another writer may have left several rows of one key.
        let mut stored =
            timeline.iter().rev().copied().filter(|&row| pool.origins[row].is_in_table());
        if origin.is_delete() {
            let is_news = shape.is_ordered && origin.is_incoming() && !origin.is_truncation();
            decision.remembered.extend(is_news.then_some((newest, Role::Delete)));
        } else {
            decision
                .remembered
                .extend(pool.has_news_of_gaps(newest).then_some((newest, Role::Row)));
            let old = stored.next();
            if !old.is_some_and(|old| is_same.holds(old, newest)) {
                decision.removed.extend(old.map(|old| (old, true)));
                decision.added.push((newest, old.is_some()));
            }
        }
        decision.removed.extend(stored.map(|row| (row, false)));
    }
    Ok(decision)
}
