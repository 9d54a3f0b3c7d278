//! One revision of a dataset at work: awake on a thread of its own, or parked without one.

use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use alluvium_model::error::{Error, Result};
use alluvium_model::schema::Block;
use alluvium_pipeline::config::Dataset;
use alluvium_pipeline::{Chain, Event, Follower, Host, Run};
use alluvium_source::Reading;
use alluvium_store::secrets;

use super::Service;
use crate::error::ServeError;
use crate::metrics::State;

/// A turn that has no records to read is waited for this long, so that not all run at once.
const BRIEF_TURN: Duration = Duration::from_secs(1);

/// The follower of a turn that has parked.
type Parked = Option<Box<Follower>>;

pub struct Ingestion {
    work: Arc<Work>,
    phase: Phase,
}

enum Phase {
    Awake(JoinHandle<Result<Parked>>),
    Parked { follower: Box<Follower>, next_look: Instant },
    Ended(Result<()>),
}

struct Work {
    service: Arc<Service>,
    host: Host,
    dataset: Dataset,
    chain: Arc<Chain>,
    follow: bool,
    noted_schema_version: AtomicU32,
}

impl Ingestion {
    pub fn start(service: &Arc<Service>, dataset: Dataset, chain: Chain, follow: bool) -> Self {
        let (host, service) = (service.host.for_dataset(&dataset).with_own_stop(), service.clone());
        let work = Arc::new(Work {
            service,
            host,
            dataset,
            chain: chain.into(),
            follow,
            noted_schema_version: u32::MAX.into(),
        });
        Self { phase: work.wake(None), work }
    }

    pub fn is_due(&self) -> bool {
        match &self.phase {
            Phase::Awake(thread) => thread.is_finished(),
            Phase::Parked { next_look, .. } => Instant::now() >= *next_look,
            Phase::Ended(_) => true,
        }
    }

    pub fn has_ended(&self) -> bool {
        matches!(self.phase, Phase::Ended(_))
    }

    /// Parks it if its turn is over, or looks for news if it is parked.
    pub fn tend(&mut self) {
        if !self.is_due() {
            return;
        }
        self.phase = match std::mem::replace(&mut self.phase, Phase::Ended(Ok(()))) {
            Phase::Awake(thread) => self.work.after(thread),
            Phase::Parked { mut follower, .. } => {
                match self.work.with_run(|run| follower.look(run)) {
                    Some(pause) => Phase::Parked { follower, next_look: Instant::now() + pause },
                    None => self.work.wake(Some(follower)),
                }
            }
            ended => ended,
        };
    }

    /// Stops it once its current batch has committed.
    pub fn end(self) -> Result<()> {
        self.work.host.stop.request();
        let phase = match self.phase {
            Phase::Awake(thread) => self.work.after(thread),
            other => other,
        };
        match phase {
            Phase::Ended(result) => return result,
            Phase::Parked { follower, .. } => self.work.forget_members(follower.member_names()),
            Phase::Awake(_) => {}
        }
        Ok(())
    }
}

impl Work {
    fn wake(self: &Arc<Self>, follower: Parked) -> Phase {
        let (work, started) = (self.clone(), Instant::now());
        let is_brief = follower.as_ref().is_none_or(|follower| !follower.has_news());
        match alluvium_model::work::thread().spawn(move || work.take_turn(follower)) {
            Err(error) => Phase::Ended(Err(error.into())),
            Ok(thread) => {
                while is_brief && !thread.is_finished() && started.elapsed() < BRIEF_TURN {
                    std::thread::sleep(Duration::from_millis(5));
                }
                Phase::Awake(thread)
            }
        }
    }

    fn after(&self, turn: JoinHandle<Result<Parked>>) -> Phase {
        match turn.join().unwrap_or_else(|_| Err(ServeError::Crashed.into())) {
            Ok(Some(follower)) => {
                let next_look = Instant::now() + self.with_run(|run| follower.pause(run));
                Phase::Parked { follower, next_look }
            }
            ended => Phase::Ended(ended.map(drop)),
        }
    }

    fn take_turn(&self, follower: Parked) -> Result<Parked> {
        let _span = tracing::error_span!("run", dataset = %self.dataset.name).entered();
        let result = self.with_run(|run| match self.follow {
            true => self.follow(run, follower),
            false => self.run_once(run).map(|()| None),
        });
        if result.as_ref().is_err_and(Error::is::<Block>) {
            self.service.note_schema_versions(&self.dataset);
        }
        result
    }

    fn follow(&self, run: &Run, follower: Parked) -> Result<Parked> {
        let start = || Ok::<_, Error>(Box::new(Follower::new(run, self.open(Reading::Follow)?)));
        let mut follower = follower.map_or_else(start, Ok)?;
        match follower.take_turn(run) {
            Ok(true) => Ok(Some(follower)),
            ended => {
                self.forget_members(follower.member_names());
                ended.map(|_| None)
            }
        }
    }

    fn run_once(&self, run: &Run) -> Result<()> {
        let (report, result) = alluvium_pipeline::run(run, self.open(Reading::New)?.as_mut());
        self.forget_members(report.members.iter().map(|(member, _)| member.dataset.as_str()));
        result
    }

    fn open(&self, reading: Reading) -> Result<Box<dyn alluvium_source::Source>> {
        let version = self.host.open_table(&self.dataset.table.path)?.version();
        self.service.update(&self.dataset.name, |activity| activity.table_version = version);
        self.host.open_source(&self.dataset, reading)
    }

    fn forget_members<'a>(&self, names: impl Iterator<Item = &'a str>) {
        names.for_each(|name| self.service.metrics.forget(name));
    }

    fn with_run<T>(&self, work: impl FnOnce(&Run) -> T) -> T {
        let (Self { host, dataset, follow, .. }, observe) =
            (self, &|event: Event| self.observe(&event));
        work(&Run {
            host,
            dataset,
            chain: self.chain.clone(),
            follow: *follow,
            finishes_approvals: true,
            observe,
        })
    }

    fn observe(&self, event: &Event) {
        let (Self { service, dataset, .. }, name) = (self, &self.dataset.name);
        let was_retrying = service.metrics.state(name) == State::Retrying;
        service.metrics.record(name, event);
        service.update(name, |activity| {
            activity.record(event);
            activity.error.take_if(|_| was_retrying && matches!(event, Event::Running));
        });
        note_member(service, event);
        if let Event::Approval { failure } = *event {
            service.note_approval(dataset, failure);
        }
        if let Event::Committed { schema_version, .. } = *event
            && self.noted_schema_version.swap(schema_version, Ordering::Relaxed) != schema_version
        {
            service.note_schema_versions(dataset);
        }
    }
}

/// Keeps the activity of a routed dataset's table, which has no keeper of its own.
fn note_member(service: &Service, event: &Event) {
    match *event {
        Event::Member { dataset, event } => {
            service.update(&dataset.name, |activity| activity.record(event));
            if let Event::Approval { failure } = *event {
                service.note_approval(dataset, failure);
            }
        }
        Event::MemberEnded { dataset, error } => {
            let text = error.map(|error| secrets::hidden(&error.to_string()));
            let is_news = service.update(&dataset.name, |activity| {
                std::mem::replace(&mut activity.error, text.clone()) != text
            });
            if is_news {
                service.note_schema_versions(dataset);
            }
        }
        _ => {}
    }
}
