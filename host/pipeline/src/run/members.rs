//! Runs the members of a routed dataset, whenever records wait for them. One that is blocked or
//! fails does not hold up the router or the others.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;
use std::time::{Duration, Instant};

use alluvium_model::error::{Error, Result};
use alluvium_source::{Reading, Routed};
use alluvium_table::Table;
use parking_lot::Mutex;

use super::report::{Event, Report};
use super::{Kept, Run};
use crate::config::{Dataset, Router};
use crate::error::{ConfigError, RunError};
use crate::stages::chain::Chain;

/// More than the cores, because a small commit mostly waits for its store.
const AT_A_TIME: usize = 4;
/// Under `--follow`, how long a member that has failed is left alone.
const PAUSE: Duration = Duration::from_secs(3);

#[derive(Default)]
pub struct Members {
    all: BTreeMap<String, Member>,
    /// The members' chains by [`Dataset::chain_name`], and the router's chain that they go with.
    chains: HashMap<String, Arc<Chain>>,
    fingerprint: String,
}

struct Member {
    dataset: Dataset,
    report: Report,
    open: Option<(Routed, Kept)>,
    /// The route's newest delivery at the last run that went well.
    handled: Option<i64>,
    failure: Option<(Error, Instant)>,
}

impl Members {
    /// Runs the members for which `home` has new deliveries.
    pub fn deliver(&mut self, run: &Run, chain: &Chain, home: &Table) -> Result<()> {
        let Some(router) = run.dataset.router() else { return Ok(()) };
        if self.fingerprint != chain.fingerprint {
            (self.chains, self.fingerprint) = (HashMap::new(), chain.fingerprint.clone());
        }
        for value in home.routes()?.into_iter().filter(|value| !router.skips(value)) {
            if !self.all.contains_key(&value) {
                let dataset = router.member(&value).map_err(ConfigError::invalid)?;
                let report = Report::new(
                    &dataset,
                    &*Self::chain_of(&mut self.chains, run, chain, &dataset)?,
                );
                self.all.insert(
                    value,
                    Member { dataset, report, open: None, handled: None, failure: None },
                );
            }
        }
        let mut due = Vec::new();
        for (value, member) in &mut self.all {
            let newest = home.newest_delivery(value)?;
            if member.is_due(run, newest) {
                due.push((
                    Self::chain_of(&mut self.chains, run, chain, &member.dataset)?,
                    member,
                    newest,
                ));
            }
        }
        let threads = due.len().min(AT_A_TIME);
        let due = Mutex::new(due.into_iter());
        let work = || {
            while let Some((chain, member, newest)) = { due.lock().next() } {
                member.run(run, router, chain, newest);
            }
        };
        std::thread::scope(|scope| {
            (0..threads).try_for_each(|_| {
                alluvium_model::work::thread().spawn_scoped(scope, work).map(drop)
            })
        })?;
        Ok(())
    }

    pub fn names(&self) -> impl Iterator<Item = &str> {
        self.all.values().map(|member| member.dataset.name.as_str())
    }

    /// Whether one is waiting to be tried again.
    pub fn have_failures(&self) -> bool {
        self.all.values().any(|member| member.failure.is_some())
    }

    pub fn rest(&self) {
        self.chains.values().for_each(|chain| chain.rest());
    }

    /// Each member's report, with its error if it has not taken all its records.
    pub fn into_reports(self) -> Vec<(Report, Option<Error>)> {
        self.all.into_values().map(|it| (it.report, it.failure.map(|(error, _)| error))).collect()
    }

    fn chain_of(
        chains: &mut HashMap<String, Arc<Chain>>,
        run: &Run,
        router: &Chain,
        dataset: &Dataset,
    ) -> Result<Arc<Chain>> {
        if let Some(chain) = chains.get(dataset.chain_name()) {
            return Ok(chain.clone());
        }
        let chain = Arc::new(Chain::load(run.host, &router.engine, dataset)?);
        chains.insert(dataset.chain_name().to_owned(), chain.clone());
        Ok(chain)
    }
}

impl Member {
    fn is_due(&mut self, run: &Run, newest: Option<i64>) -> bool {
        let Some((error, since)) = &mut self.failure else { return self.handled != newest };
        // Such a member has taken its records, and only has something to say about them.
        if error.downcast_ref().is_some_and(|it| matches!(it, RunError::Incomplete { .. })) {
            return self.handled != newest;
        } else if !run.follow || since.elapsed() < PAUSE {
            return false;
        }
        *since = Instant::now();
        let is_still_blocked = |table: &mut Table| -> Result<bool> {
            table.refresh()?;
            Ok(table.blocked_reason()?.is_some() && table.pending_version()?.is_none())
        };
        let table = self
            .open
            .as_mut()
            .map(|(_, kept)| &mut kept.table)
            .filter(|_| error.waits_for_a_user());
        !table.is_some_and(|table| is_still_blocked(table).unwrap_or(false))
    }

    fn run(&mut self, parent: &Run, router: &Router, chain: Arc<Chain>, newest: Option<i64>) {
        let _span = tracing::error_span!("run", dataset = %self.dataset.name).entered();
        let result = self.ingest(parent, router, chain);
        let is_news = |error: &&Error| {
            self.failure.as_ref().is_none_or(|(known, _)| known.to_string() != error.to_string())
        };
        if let Some(error) = result.as_ref().err().filter(is_news).filter(|_| parent.follow) {
            tracing::error!("{error}");
        }
        (parent.observe)(Event::MemberEnded {
            dataset: &self.dataset,
            error: result.as_ref().err(),
        });
        self.handled = newest;
        self.failure = result.err().map(|error| (error, Instant::now()));
    }

    fn ingest(&mut self, parent: &Run, router: &Router, chain: Arc<Chain>) -> Result<()> {
        let (host, dataset, is_first) = (parent.host, &self.dataset, self.open.is_none());
        router.check_free(dataset).map_err(ConfigError::invalid)?;
        let (mut source, kept) = match (self.open.take(), dataset.route()) {
            (Some(open), _) => open,
            (None, Some(route)) => (
                Routed::new(&host.assignment(dataset), route, Reading::New)?,
                Kept::open(host, dataset)?,
            ),
            (None, None) => return Ok(()),
        };
        let observe = &|event: Event| (parent.observe)(Event::Member { dataset, event: &event });
        let run = Run { dataset, chain, follow: false, observe, ..*parent };
        let (kept, mut result) = super::run_as_member(&run, &mut source, kept, &mut self.report);
        if is_first && result.is_ok() {
            result = source.sweep();
        }
        let failures = alluvium_source::Source::failures(&source);
        self.open = Some((source, kept));
        result.and_then(|()| RunError::unless_empty(failures))
    }
}
