//! Keeps one dataset as the registry specifies: running its newest revision, or paused.
//!
//! A change stops the pipeline after its current commit, and starts a new one from the table's
//! positions, so each commit comes from exactly one revision.

use std::sync::Arc;
use std::time::{Duration, Instant};

use alluvium_model::back_off::BackOff;
use alluvium_model::error::Error;
use alluvium_pipeline::config::Dataset;
use alluvium_pipeline::{Chain, ConfigError};
use alluvium_store::secrets;

use super::Service;
use super::ingestion::Ingestion;
use crate::metrics::State;
use crate::registry::Entry;

/// How often a blocked table is checked to see whether the block was lifted.
const LOOK_INTERVAL: Duration = Duration::from_secs(2);
/// If a schema version stays PENDING for this long, the host that took the approval may have died,
/// so this host applies it too.
const APPROVAL_PATIENCE: Duration = Duration::from_secs(120);
const BACK_OFF: BackOff =
    BackOff { first: Duration::from_secs(1), longest: Duration::from_secs(60) };

/// The desired state of one dataset, which the supervisor passes to its keeper.
#[derive(Clone)]
pub struct Order {
    pub entry: Entry,
    /// The dataset to run, or why its definition cannot be used.
    dataset: Result<Dataset, String>,
    /// A digest that changes with the revision, a secret's value, or the source's input tables.
    work: u64,
}

pub struct Keeper {
    service: Arc<Service>,
    name: String,
    /// The last order that was acted on.
    handled: Option<Arc<Order>>,
    running: Option<Running>,
    wait: Option<Wait>,
    failures: u32,
}

struct Running {
    order: Arc<Order>,
    ingestion: Ingestion,
    started: Instant,
}

/// When a stopped dataset is tried again, if no new order arrives first.
enum Wait {
    Until(Instant),
    /// Once the table's block has been lifted, by any host or command.
    Unblocked {
        next_look: Instant,
        pending_since: Option<Instant>,
    },
}

impl Keeper {
    pub fn new(service: &Arc<Service>, name: String) -> Self {
        service.metrics.set_state(&name, State::Starting);
        Self {
            service: service.clone(),
            name,
            handled: None,
            running: None,
            wait: None,
            failures: 0,
        }
    }

    /// Whether [`Self::keep`] has anything to do. This never blocks.
    pub fn is_due(&self, order: &Order) -> bool {
        let has_waited = match self.wait {
            Some(Wait::Until(time)) => Instant::now() >= time && !order.entry.is_paused,
            Some(Wait::Unblocked { next_look, .. }) => Instant::now() >= next_look,
            None => false,
        };
        has_waited
            || !self.has_handled(order)
            || self.running.as_ref().is_some_and(|it| it.ingestion.is_due())
    }

    pub fn keep(&mut self, order: Arc<Order>) {
        let _span = tracing::error_span!("run", dataset = %self.name).entered();
        self.running.iter_mut().for_each(|running| running.ingestion.tend());
        if self.running.as_ref().is_some_and(|running| running.ingestion.has_ended()) {
            self.halt();
        }
        if !self.has_handled(&order) || self.has_waited(&order) {
            self.take_up(order);
        }
    }

    pub fn end(&mut self) {
        let _span = tracing::error_span!("run", dataset = %self.name).entered();
        self.halt();
        self.service.metrics.forget(&self.name);
        self.service.activities.lock().remove(&self.name);
    }

    fn has_handled(&self, order: &Order) -> bool {
        let parts = |it: &Order| (it.work, it.entry.is_paused, it.entry.runs);
        self.handled.as_deref().is_some_and(|old| parts(old) == parts(order))
    }

    fn take_up(&mut self, order: Arc<Order>) {
        let before = self.handled.replace(order.clone());
        let is_asked = before.is_some_and(|before| before.entry.runs < order.entry.runs);
        let is_at_it =
            |running: &Running| order.work == running.order.work && !running.order.entry.is_paused;
        let is_stuck = is_asked && self.service.metrics.state(&self.name) == State::Retrying;
        self.wait = None;
        if order.entry.is_paused {
            self.halt();
            if !is_asked {
                self.wait = None;
                return self.show(State::Paused, None);
            }
        } else if self.running.as_ref().is_some_and(is_at_it) && !is_stuck {
            return self.service.update(&self.name, |activity| activity.error = None);
        }
        // Load before stopping the old revision, as compiling is slow and may fail on this host.
        let loaded = order.dataset.clone().map_err(ConfigError::invalid).and_then(|dataset| {
            Chain::load(&self.service.host, &self.service.engine, &dataset)
                .map(|chain| (dataset, chain))
        });
        match loaded {
            Ok((dataset, chain)) => self.start(order, dataset, chain),
            Err(error) => self.fail(&order, &error),
        }
    }

    fn start(&mut self, order: Arc<Order>, dataset: Dataset, chain: Chain) {
        self.halt();
        let (service, revision) = (self.service.clone(), order.entry.current.number);
        if service.update(&self.name, |activity| activity.revision != Some(revision)) {
            tracing::info!("revision {revision} takes over");
        }
        service.update(&self.name, |activity| activity.start(revision, &chain));
        service.metrics.register(&dataset);
        let (started, follow) = (Instant::now(), !order.entry.is_paused);
        let ingestion = Ingestion::start(&service, dataset, chain, follow);
        (self.running, self.wait) = (Some(Running { order, ingestion, started }), None);
    }

    /// Stops the run once its current batch has committed, and records how it ended.
    fn halt(&mut self) {
        let Some(Running { order, mut ingestion, started }) = self.running.take() else { return };
        if order.entry.is_paused {
            ingestion.tend();
        }
        let was_cut_short = order.entry.is_paused && !ingestion.has_ended();
        let result = ingestion.end();
        self.service.update(&self.name, |activity| activity.end());
        if started.elapsed() > BACK_OFF.longest {
            self.failures = 0;
        }
        match result {
            Err(error) if !was_cut_short => {
                self.service.metrics.ended(&self.name, Some(&error));
                self.fail(&order, &error);
            }
            _ if order.entry.is_paused => self.show(State::Paused, None),
            _ => {}
        }
    }

    fn fail(&mut self, order: &Order, error: &Error) {
        self.failures = self.failures.saturating_add(1);
        self.wait = Some(match error.waits_for_a_user() {
            true => {
                Wait::Unblocked { next_look: Instant::now() + LOOK_INTERVAL, pending_since: None }
            }
            false => Wait::Until(Instant::now() + BACK_OFF.after(self.failures)),
        });
        let (state, text) = match &self.running {
            Some(old) => {
                let [new, old] = [order, &old.order].map(|order| order.entry.current.number);
                (
                    State::Running,
                    format!(
                        "revision {new} cannot be used on this host, so {old} goes on as it was loaded: {error}"
                    ),
                )
            }
            None if error.blocks() => (State::Blocked, error.to_string()),
            None => (State::Failed, error.to_string()),
        };
        self.service.update(&self.name, |activity| activity.errors.failures += 1);
        self.show(state, Some(secrets::hidden(&text)));
    }

    fn show(&self, state: State, error: Option<String>) {
        if let Some(error) = error.as_ref().filter(|_| self.service.error_of(&self.name) != error) {
            tracing::error!("{error}");
        }
        self.service.update(&self.name, |activity| activity.error = error);
        self.service.metrics.set_state(&self.name, state);
    }

    fn has_waited(&mut self, order: &Order) -> bool {
        match (&mut self.wait, &order.dataset) {
            // A paused dataset's single run is not retried, so that its error stays visible.
            (Some(Wait::Until(time)), _) => Instant::now() >= *time && !order.entry.is_paused,
            (Some(Wait::Unblocked { next_look, pending_since }), Ok(dataset))
                if Instant::now() >= *next_look =>
            {
                *next_look = Instant::now() + LOOK_INTERVAL;
                let table = self.service.host.open_table(&dataset.table.path);
                let standing =
                    table.and_then(|table| Ok((table.blocked_reason()?, table.pending_version()?)));
                let Ok((reason, pending)) = standing else { return false };
                *pending_since = pending.map(|_| pending_since.unwrap_or_else(Instant::now));
                reason.is_none()
                    || pending_since.is_some_and(|since| since.elapsed() > APPROVAL_PATIENCE)
            }
            _ => false,
        }
    }
}

impl Order {
    pub fn new(entry: &Entry, dataset: Result<Dataset, String>) -> Self {
        let work = xxhash_rust::xxh3::xxh3_64(format!("{} {dataset:?}", entry.tag()).as_bytes());
        Self { entry: entry.clone(), dataset, work }
    }
}
