//! Commits a filled batch as an append, a replacement or a merge, according to the table's mode.

use std::time::{Duration, Instant};

use alluvium_model::change::Changes;
use alluvium_model::error::Result;
use alluvium_model::schema::{Layout, Mode};
use alluvium_table::{
    Application, Commit, Edit, Merge, Operation, Outbox, Outcome, Snapshot, Table, fault,
};

use super::Pipeline;
use super::fill::Pending;
use super::report::{self, Event};
use crate::stages::Stages;
use crate::stages::counts::Tally;

const MOSTLY_COPYING: &str = "a commit rewrote over 20 times as many rows as it changed. If all \
    readers of the table know deletion vectors, the table property \
    `delta.enableDeletionVectors: true` would save that work";

impl Pipeline<'_> {
    pub(super) fn commit(&mut self, stages: &Stages, batch: Pending) -> Result<Outcome> {
        let Pending {
            plan,
            writer,
            changes,
            snapshot,
            mut spool,
            mut outbox,
            mut tally,
            yielded,
            share: _held_until_committed,
            ..
        } = batch;
        let settings = &stages.dataset.table;
        let has_news = tally.counts.read > 0 || self.source.has_moved();
        if !has_news && !self.table.lacks(&settings.properties) {
            return Ok(Outcome::Committed);
        }
        // Even if no row showed the break, this commit would give the table the config's layout.
        stages.layout_break().map_or(Ok(()), |broken| self.block(broken))?;
        let started = Instant::now();
        let columns = writer.columns().clone();
        let mut warnings = self.table.warnings_for(&columns, &settings.properties);
        let adds = writer.finish()?;
        spool.finish(&self.table)?;
        fault::step("data-written");
        let progress = self.source.prepare(&self.table)?;
        outbox.retired = progress.retired;
        (tally.counts.losses, tally.counts.lost_offsets) =
            (progress.losses.len() as u64, progress.lost_offsets);
        fault::step("prepared");
        let state = stages.next_state(&self.table, &plan, yielded)?;
        let schema_version = state.as_ref().unwrap_or(&stages.state).version;
        let commit = Commit {
            columns,
            partition_by: settings.partition_by.clone(),
            properties: settings.properties.clone(),
            adds,
            advances: progress.advances,
            ceilings: progress.ceilings,
            info: report::commit_info(stages, &tally, schema_version),
            state,
            ..Commit::default()
        };
        let may_be_owed = settings.mode.is_keyed() && stages.dataset.source.has_envelope();
        let needs_merge = !plan.columns.is_empty()
            && (!changes.is_empty() || may_be_owed && Merge::is_owed(&self.table, settings)?);
        let rejects = Some((&mut self.rejects, &outbox));
        // A snapshot whose rows were all rejected must not empty the table.
        let is_usable = tally.counts.read == 0 || tally.counts.rejected < tally.counts.read;
        let whole = self.source.snapshot().filter(|_| is_usable);
        let layout = stages.dataset.layout(&plan.keying.keys);
        let outcome = match (settings.mode, whole, snapshot) {
            _ if stages.dataset.router().is_some() => {
                self.table.commit_with(commit, rejects, &mut |table, _| spool.edit(table))?
            }
            (_, Some(name), Some(snapshot)) if !plan.columns.is_empty() => self.apply_snapshot(
                stages,
                commit,
                &layout,
                (&name, &snapshot),
                &outbox,
                &mut tally,
            )?,
            (Mode::Replace, Some(_), _) => {
                let commit = Commit { operation: Operation::Replace, ..commit };
                self.table
                    .commit_with(commit, rejects, &mut |table, commit| table.replace(commit))?
            }
            _ if !needs_merge => self.table.commit(commit, rejects)?,
            _ => self.merge(stages, commit, &layout, changes, &outbox, &mut tally)?,
        };
        let (conflicts, is_dropped) = (self.table.take_conflicts(), outcome == Outcome::Overtaken);
        (self.run.observe)(Event::Contested { conflicts, is_dropped });
        if is_dropped {
            spool.discard(&self.table);
        } else {
            // A router's guesses about the columns are not its tables'.
            if stages.dataset.router().is_none() {
                self.warn(&plan.source.news_since(&stages.state.source));
            }
            if tally.counts.effects.is_some_and(|effects| effects.is_mostly_copying())
                && !settings.properties.contains_key("delta.enableDeletionVectors")
                && !self.table.has_mirror()
            {
                warnings.push(MOSTLY_COPYING.into());
            }
            self.warn(&warnings);
            self.source.committed();
            self.source.announce();
            self.report.add(&tally, &outbox);
            self.watch.previous.take_if(|_| tally.counts.written > 0);
            for loss in &progress.losses {
                tracing::warn!("going on without lost data: {loss}");
            }
            self.report_commit(&tally, schema_version, started.elapsed());
            self.publish()?;
            self.table.note_positions()?;
            if tally.counts.read > 0 {
                self.note_reader()?;
            }
            self.table.unblock()?;
            if self.run.follow {
                self.warn_of_total_filtering();
            }
            self.deliver()?;
        }
        Ok(outcome)
    }

    /// Brings the rejects table and the changelog up to date with the main table.
    pub(super) fn publish(&mut self) -> Result<()> {
        self.rejects.publish(&self.table)?;
        self.changelog.publish(&self.table)
    }

    fn merge(
        &mut self,
        stages: &Stages,
        commit: Commit,
        layout: &Layout,
        changes: Vec<Changes>,
        outbox: &Outbox,
        tally: &mut Tally,
    ) -> Result<Outcome> {
        let dataset = &stages.dataset;
        let mut origin = dataset.change_origin(self.source.has_several_partitions());
        origin.is_read_again |= !outbox.retired.is_empty();
        if changes.iter().any(Changes::ends_snapshot) {
            origin.ends = self.source.ends()?;
        }
        let merge = Merge::new(&dataset.table, &origin, layout, &commit.columns, changes)?;
        let (commit, mut logged, mut notes) =
            (Commit { operation: Operation::Merge, ..commit }, None, Vec::new());
        let outcome = self.table.commit_with(
            commit,
            Some((&mut self.rejects, outbox)),
            &mut |table, commit| {
                let mut attempt = merge.attempt(table, commit)?;
                notes = std::mem::take(&mut attempt.notes);
                if let Some(path) = &dataset.table.changelog {
                    // Another writer's commit rarely changes the sequences, so the files serve
                    // again.
                    let rows = attempt.logged()?;
                    if logged.as_ref().is_none_or(|(known, _)| known != &rows) {
                        logged = Some((rows.clone(), self.changelog.write(table, path, &rows)?));
                    }
                }
                let (mut edit, effects) =
                    attempt.edit(table, commit, &|rows| stages.constraints.check_merged(rows))?;
                let staged = logged.as_ref().map(|(_, files)| self.changelog.stage(table, files));
                edit.advances.extend(staged.transpose()?);
                tally.counts.effects = Some(effects);
                Ok(Edit { info: serde_json::json!(effects), ..edit })
            },
        )?;
        notes
            .iter()
            .filter(|_| outcome == Outcome::Committed)
            .for_each(|note| tracing::warn!("{note}"));
        Ok(outcome)
    }

    fn apply_snapshot(
        &mut self,
        stages: &Stages,
        commit: Commit,
        layout: &Layout,
        (name, snapshot): (&str, &Snapshot),
        outbox: &Outbox,
        tally: &mut Tally,
    ) -> Result<Outcome> {
        let (settings, origin) = (&stages.dataset.table, &stages.dataset.change_origin(false));
        let check = &|rows: &_| stages.constraints.check_merged(rows);
        let application = Application { name, settings, origin, layout, check };
        let commit = Commit { operation: Operation::Merge, ..commit };
        let apply = &mut |table: &Table, commit: &Commit| {
            let columns = Snapshot::logged_columns(commit, &application)?;
            let draft =
                settings.changelog.as_ref().map(|path| self.changelog.draft(table, path, &columns));
            let mut draft = draft.transpose()?;
            let (mut edit, effects) = snapshot.edit(table, commit, &application, draft.as_mut())?;
            if let Some(draft) = draft {
                edit.advances.push(self.changelog.stage(table, &draft.finish()?)?);
            }
            tally.counts.effects = Some(effects);
            Ok(Edit { info: serde_json::json!(effects), ..edit })
        };
        let outcome = self.table.commit_with(commit, Some((&mut self.rejects, outbox)), apply)?;
        if let Some(position) = snapshot.doubt.as_ref().filter(|_| outcome == Outcome::Committed) {
            tracing::warn!(
                "{name} deletes no row for being missing, because the key of the record that was \
                 rejected at {position} cannot be told"
            );
        }
        Ok(outcome)
    }

    fn report_commit(&mut self, tally: &Tally, schema_version: u32, took: Duration) {
        self.last_commit = Some(Instant::now());
        // Without `--follow`, the final summary reports the commits instead.
        if self.run.follow {
            let version = self.table.version().unwrap_or(0);
            tracing::info!("committed version {version}: {}", tally.counts);
            self.source.take_note().inspect(|note| tracing::info!("{note}"));
        }
        let plugins = self.chain.plugins.iter().map(|plugin| &plugin.identity);
        let plugins = plugins.zip(tally.plugin_times.iter().copied()).collect();
        let expectations = report::by_rule(self.run.dataset, tally).collect();
        (self.run.observe)(Event::Committed {
            counts: tally.counts,
            took,
            table_version: self.table.version(),
            schema_version,
            plugins,
            expectations,
        });
    }
}
