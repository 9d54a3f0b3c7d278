//! The keyed modes: a batch of changes becomes the files to remove and to add.
//!
//! The table is searched by its key and ordering columns alone. The matching rows are pooled with
//! the batch's changes and the remembered ones, each key's rows are sorted, and the mode decides
//! which of them the table keeps.

mod apply;
mod bounds;
mod first;
pub(crate) mod forget;
mod history;
mod incoming;
mod keys;
mod lookup;
mod newest;
mod output;
mod partitions;
mod patches;
mod placing;
mod pool;
mod remember;
pub(crate) mod remembered;
mod search;
mod snapshot;
mod stream;
mod timeline;
mod unavailable;
mod unplaced;
mod whole;

use std::borrow::Cow;
use std::sync::Arc;

use alluvium_model::change::Changes;
use alluvium_model::error::Result;
use alluvium_model::schema::{Layout, Mode};
use arrow::array::RecordBatch;
use arrow::datatypes::Fields;
use incoming::Incoming;
pub use keys::ChangeOrigin;
pub(crate) use keys::Shape;
use pool::Pool;
use remembered::{Remembered, Role};
use serde::Serialize;
pub use whole::{Application, Snapshot};

use crate::edit::{Commit, Edit};
use crate::settings::TableSettings;
use crate::table::Table;

type Check<'a> = &'a dyn Fn(&RecordBatch) -> Result<()>;

pub struct Merge<'a> {
    settings: &'a TableSettings,
    shape: Arc<Shape>,
    incoming: Incoming,
    ends: Vec<(String, i64)>,
}

/// A merge into one version of the table. If another writer commits first, a new one is made.
pub struct Attempt<'a> {
    merge: &'a Merge<'a>,
    incoming: Cow<'a, Incoming>,
    remembered: Remembered,
    /// What the user should know once it is committed.
    pub notes: Vec<String>,
}

/// What a merge did, counted in table rows. `late` instead counts the changes that arrived after a
/// newer change to their key.
#[derive(Clone, Copy, Debug, Default, Serialize)]
pub struct Effects {
    pub inserted: u64,
    pub updated: u64,
    pub deleted: u64,
    pub late: u64,
    /// In `mode: insert`, the records that were left out because their key had a row.
    #[serde(skip_serializing_if = "is_zero")]
    pub duplicates: u64,
    /// The rows that were written again only because their file lost others.
    #[serde(skip)]
    pub copied: u64,
}

/// What is to happen to the rows of a [`Pool`].
#[derive(Default)]
struct Decision {
    /// The pool rows to remove and to add, each with whether it is one side of an update.
    removed: Vec<(usize, bool)>,
    added: Vec<(usize, bool)>,
    /// For `scd2`, when each added row starts and ends, as indices into [`history::Times`].
    spans: Vec<(usize, Option<usize>)>,
    remembered: Vec<(usize, Role)>,
    /// Whether a change was skipped because it equals the stored row in the columns that were read.
    keeps_a_match: bool,
}

impl<'a> Merge<'a> {
    pub fn new(
        settings: &'a TableSettings,
        origin: &ChangeOrigin,
        layout: &Layout,
        columns: &Fields,
        changes: Vec<Changes>,
    ) -> Result<Self> {
        let shape = Arc::new(Shape::new(settings, origin, &layout.keys, columns)?);
        let ends = origin.ends.clone();
        Ok(Self { settings, incoming: Incoming::new(&shape, changes)?, shape, ends })
    }

    /// Whether a snapshot's missing rows are still to be deleted, even by a batch without changes.
    pub fn is_owed(table: &Table, settings: &TableSettings) -> Result<bool> {
        let streams = Remembered::load(table, settings.remember_deletes)?.listing.streams;
        Ok(streams.values().flat_map(|it| &it.snapshots).any(|it| it.waits_for.is_some()))
    }

    /// Orders the changes after those that the table's head has, and adds a snapshot's deletes.
    pub fn attempt(&'a self, table: &Table, commit: &Commit) -> Result<Attempt<'a>> {
        let mut remembered = Remembered::load(table, self.settings.remember_deletes)?;
        let (shape, mut incoming, mut notes) =
            (&self.shape, Cow::Borrowed(&self.incoming), Vec::new());
        if shape.has_envelope {
            let (before, incoming) = (remembered.listing.streams.clone(), incoming.to_mut());
            let streams = &mut remembered.listing.streams;
            notes.extend(placing::place(table, shape, &mut incoming.changes, streams, &self.ends)?);
            notes.extend(snapshot::sweep(table, commit, shape, &mut remembered, incoming)?);
            remembered.has_changed |= remembered.listing.streams != before;
        }
        Ok(Attempt { merge: self, incoming, remembered, notes })
    }
}

impl Attempt<'_> {
    /// Returns the changes as rows for the changelog.
    pub fn logged(&self) -> Result<RecordBatch> {
        self.incoming.logged(&self.merge.shape)
    }

    /// Writes the files that apply the changes to the table's head. `check` validates each new row.
    pub fn edit(self, table: &Table, commit: &Commit, check: Check) -> Result<(Edit, Effects)> {
        let Self { merge: Merge { shape, settings, .. }, mut incoming, remembered, .. } = self;
        let superseded = shape
            .crosses_partitions
            .then(|| partitions::drop_superseded(table, shape, &remembered, incoming.to_mut()));
        let ((superseded, messages), incoming) = (superseded.transpose()?.unzip(), &*incoming);
        let found = search::search(table, shape, incoming, &remembered)?;
        if settings.mode == Mode::Insert {
            return first::apply(
                incoming,
                &found,
                output::Output::new(table, commit, check, false),
            );
        }
        let decide = |is_whole: bool| -> Result<_> {
            let columns = &if is_whole { shape.columns.clone() } else { shape.deciding_columns() };
            let mut pool = Pool::gather(table, shape, incoming, &remembered, &found, is_whole)?;
            if shape.has_envelope {
                pool.place_the_unplaced(shape, found.key_count)?;
            } else if shape.is_ordered && !shape.keeps_history {
                pool.place_bare_deletes(shape, incoming, found.key_count)?;
            }
            let timelines = timeline::Timelines::new(shape, &pool, &found)?;
            unavailable::fill(&mut pool, &timelines)?;
            patches::complete(shape, &mut pool, &timelines)?;
            let (decision, times) = match settings.mode {
                Mode::Scd2 => history::decide(shape, &pool, &timelines, &found)
                    .map(|(decision, times)| (decision, Some(times)))?,
                _ => (newest::decide(&pool, &timelines, columns, shape.is_ordered)?, None),
            };
            Ok((timelines.late_count(&pool), pool, decision, times))
        };
        // Try the cheap columns first. They usually show that a stored row is simply replaced, and
        // then its other columns are not needed.
        let needs_old_rows = shape.keeps_history
            || !incoming.changes.present.is_empty()
            || table.feed_writer(commit).is_some();
        let is_plain = |(_, pool, decision, _): &(_, Pool, Decision, _)| {
            !decision.keeps_a_match && pool.unavailable.is_empty() && pool.filled.is_empty()
        };
        let quick = (!needs_old_rows && incoming.changes.unavailable.iter().all(Vec::is_empty))
            .then(|| decide(false));
        let (late, pool, decision, times) = match quick.transpose()?.filter(is_plain) {
            Some(decided) => decided,
            None => decide(true)?,
        };
        let (mut edit, effects) =
            apply::apply(table, commit, &pool, &found, &decision, times.as_ref(), check)?;
        remembered.extend(table, shape, &pool, &decision.remembered, messages, &mut edit)?;
        Ok((edit, Effects { late: late + superseded.unwrap_or(0), ..effects }))
    }
}

impl Effects {
    pub fn add(&mut self, other: Self) {
        self.inserted += other.inserted;
        self.updated += other.updated;
        self.deleted += other.deleted;
        self.late += other.late;
        self.duplicates += other.duplicates;
        self.copied += other.copied;
    }

    /// Whether deletion vectors would have saved nearly all of a noticeable amount of work.
    pub fn is_mostly_copying(&self) -> bool {
        self.copied >= 100_000.max(20 * (self.inserted + self.updated + self.deleted))
    }
}

fn is_zero(count: &u64) -> bool {
    *count == 0
}
