//! Under `--follow`, a changed plugin or granted file takes over between two commits.
//!
//! The new chain is on probation until it has committed a row. If it does not load, fails, or would
//! break the table, its batch is dropped and the old chain reads the same records again.

use std::sync::Arc;
use std::time::{Duration, Instant};

use super::report::Event;
use super::{Pipeline, Run};
use crate::config::Dataset;
use crate::stages::chain::{Chain, Stamps, stamps};

const INTERVAL: Duration = Duration::from_millis(500);

pub struct Watch {
    /// The files' stamps at the last load or refusal (`handled`), and at the last check (`seen`).
    handled: Stamps,
    seen: Stamps,
    next_look: Instant,
    /// The chain to fall back to while the new one is on probation.
    pub previous: Option<Arc<Chain>>,
}

impl Watch {
    pub fn new(chain: &Chain) -> Self {
        Self {
            handled: chain.stamps.clone(),
            seen: chain.stamps.clone(),
            next_look: Instant::now(),
            previous: None,
        }
    }

    /// Whether the files have changed and then stayed the same briefly, so that no
    /// copy is underway.
    pub fn is_due(&mut self, dataset: &Dataset) -> bool {
        if Instant::now() < self.next_look {
            return false;
        }
        let before = std::mem::replace(&mut self.seen, stamps(dataset));
        let is_due = self.seen == before && self.seen != self.handled;
        if !is_due {
            self.next_look = Instant::now() + INTERVAL;
        }
        is_due
    }

    /// After a long pause: waits to see a change twice, so that the next batch has the new files.
    pub fn settle(&mut self, run: &Run) {
        self.next_look = Instant::now();
        if !self.is_due(run.dataset) && self.seen != self.handled {
            run.host.stop.sleep(INTERVAL);
        }
    }
}

impl Pipeline<'_> {
    pub(super) fn reload_if_due(&mut self) {
        if !self.run.follow || !self.watch.is_due(self.run.dataset) {
            return;
        }
        self.watch.handled = self.watch.seen.clone();
        match Chain::load(self.run.host, &self.chain.engine, self.run.dataset) {
            Ok(chain) if chain.fingerprint == self.chain.fingerprint => {}
            Ok(chain) => {
                tracing::info!("a plugin has changed, and its new version takes over");
                let replaced = std::mem::replace(&mut self.chain, Arc::new(chain));
                self.watch.previous.get_or_insert(replaced);
            }
            Err(error) => self.refuse(&error),
        }
    }

    /// Goes back to the previous chain if the current one is on probation, and
    /// returns whether it did.
    pub(super) fn fall_back(&mut self, problem: &dyn std::fmt::Display) -> bool {
        let Some(previous) = self.watch.previous.take() else { return false };
        self.chain = previous;
        self.refuse(problem);
        true
    }

    fn refuse(&self, problem: &dyn std::fmt::Display) {
        tracing::error!(
            "the new version of a plugin is refused, and the old one goes on until a restart: {problem}"
        );
        (self.run.observe)(Event::PluginRefused);
    }
}
