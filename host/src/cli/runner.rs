//! Runs datasets for `run`, `load`, `backfill` and `rejects retry`.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;
use std::time::Duration;

use alluvium_model::error::{Error, Result};
use alluvium_pipeline::config::{Config, Dataset, Template};
use alluvium_pipeline::{Chain, ConfigError, Counts, Event, Host, Report, RunError};
use alluvium_service::metrics::Metrics;
use alluvium_service::server;
use alluvium_source::{Reading, Source};
use serde::Serialize;

use super::context::Context;
use super::terminal::Progress;
use super::{Exit, output, reported, worst};
use crate::error::CommandError;

const FOLDER_SCAN_INTERVAL: Duration = Duration::from_millis(500);
const STORE_SCAN_INTERVAL: Duration = Duration::from_secs(5);

#[derive(clap::Args, Default)]
pub struct Service {
    /// Keep going: stream from Kafka, and pick up new files once they stop growing
    #[arg(long)]
    pub follow: bool,
    /// Serve Prometheus /metrics and /health on this address, such as 127.0.0.1:9464
    #[arg(long, value_name = "ADDR")]
    metrics: Option<String>,
}

#[derive(Serialize)]
struct Summary {
    #[serde(flatten)]
    report: Report,
    exit_code: Exit,
    error: Option<String>,
}

type Open<'a> = &'a (dyn Fn(&Dataset) -> Result<Box<dyn Source>> + Sync);

type Chains<'a> = HashMap<&'a str, Arc<Chain>>;

/// What the datasets of one command share.
pub struct Runner<'a> {
    context: &'a Context,
    follow: bool,
    open: Open<'a>,
    metrics: Arc<Metrics>,
}

pub struct End {
    pub code: Exit,
    ran_until_stopped: bool,
}

/// Reports a template's folder whose table paths another dataset uses, and returns the exit code.
pub fn refused<'a>(
    dataset: &'a Dataset,
    others: impl IntoIterator<Item = &'a Dataset>,
) -> Option<Exit> {
    let problem =
        dataset.clash_with(others.into_iter().filter(|other| other.name != dataset.name))?;
    Some(reported(&dataset.name, &Err(CommandError::FolderLeftOut { problem }.into())))
}

/// Reports the templates among `names` whose topics cannot be listed, and returns the exit code.
pub fn unlisted(config: &Config, names: &[String]) -> Exit {
    let named = config.unlisted.iter().filter(|(name, _)| names.is_empty() || names.contains(name));
    worst(named.map(|(name, problem)| {
        reported(name, &Err(RunError::TopicsUnlisted { problem: problem.clone() }.into()))
    }))
}

pub fn run_sources(
    context: &Context,
    datasets: &[&Dataset],
    templates: &[&Template],
    service: &Service,
) -> Result<Exit> {
    let reading = if service.follow { Reading::Follow } else { Reading::New };
    run_datasets(context, datasets, templates, service, &|dataset| {
        context.host.open_source(dataset, reading)
    })
}

/// Loads every dataset's chain, so that a mistake in any shows before data is read. The datasets of
/// one template share a chain, unless they have settings of their own.
pub fn load_chains(host: &Host, datasets: &[&Dataset]) -> Result<Vec<Arc<Chain>>> {
    let (engine, mut loaded) = (host.start_engine()?, HashMap::<&str, Arc<Chain>>::new());
    let mut chains = Vec::new();
    for dataset in datasets {
        let name = dataset.chain_name();
        let load = || {
            Chain::load(host, &engine, dataset).map_err(|error| {
                Error::from(CommandError::ChainDoesNotLoad { name: name.to_string(), error })
            })
        };
        let chain = loaded.get(name).cloned().map_or_else(|| load().map(Arc::new), Ok)?;
        loaded.insert(name, chain.clone());
        chains.push(chain);
    }
    Ok(chains)
}

/// Datasets run one after another, each on all cores, or side by side under `--follow`. One that
/// fails does not stop the others.
pub fn run_datasets(
    context: &Context,
    datasets: &[&Dataset],
    templates: &[&Template],
    service: &Service,
    open: Open,
) -> Result<Exit> {
    let mut models = Vec::new();
    for template in templates {
        models.push(template.model().map_err(ConfigError::invalid)?);
        models.extend(template.variants().map_err(ConfigError::invalid)?);
    }
    for router in datasets.iter().filter_map(|dataset| dataset.router()) {
        models.extend(router.models().map_err(ConfigError::invalid)?);
    }
    let all: Vec<&Dataset> = datasets.iter().copied().chain(&models).collect();
    let chains = load_chains(&context.host, &all)?;
    let by_name: Chains =
        all.iter().map(|it| it.chain_name()).zip(chains.iter().cloned()).collect();
    let runner = Runner::start(context, datasets, service, open)?;
    let jobs = datasets.iter().copied().zip(chains);
    let ends = if service.follow {
        runner.follow(jobs, templates, &by_name)?
    } else {
        let has_folders = |name| {
            datasets
                .iter()
                .any(|dataset| dataset.member_of.as_ref().is_some_and(|of| &of.0 == name))
        };
        for template in
            templates.iter().filter(|it| !has_folders(&it.name) && it.check_source().is_ok())
        {
            tracing::warn!("{}: its source has no {} yet", template.name, template.noun());
        }
        jobs.map(|(dataset, chain)| runner.run(dataset, chain)).collect::<Vec<_>>()
    };
    let ends = ends.into_iter().collect::<Result<Vec<_>>>()?;
    // On shutdown, datasets that failed earlier were reported then, and do not set the exit code.
    let is_shutdown = service.follow && context.host.stop.is_requested();
    Ok(worst(ends.iter().filter(|end| end.ran_until_stopped || !is_shutdown).map(|end| end.code)))
}

impl<'a> Runner<'a> {
    pub fn start(
        context: &'a Context,
        datasets: &[&Dataset],
        service: &Service,
        open: Open<'a>,
    ) -> Result<Self> {
        let metrics = Arc::<Metrics>::default();
        datasets.iter().for_each(|dataset| metrics.register(dataset));
        if let Some(address) = &service.metrics {
            server::serve_metrics(&context.host, address, metrics.clone())?;
        }
        stop_on_signal(&context.host)?;
        Ok(Self { context, follow: service.follow, open, metrics })
    }

    pub fn run(&self, dataset: &Dataset, chain: Arc<Chain>) -> Result<End> {
        let host = &self.context.host;
        let span = tracing::error_span!("run", dataset = %dataset.name).entered();
        let progress = Progress::new(&dataset.name);
        let observe = &|event: Event| match event {
            Event::Progress { records, extent } => progress.show(records, extent),
            event => self.metrics.record(&dataset.name, &event),
        };
        let (follow, finishes_approvals) = (self.follow, self.follow);
        let run =
            alluvium_pipeline::Run { host, dataset, chain, follow, finishes_approvals, observe };
        let (report, result) = match self.open_source(dataset) {
            Ok(mut source) => alluvium_pipeline::run(&run, source.as_mut()),
            Err(error) => (Report::new(dataset, &run.chain), Err(error)),
        };
        self.metrics.ended(&dataset.name, result.as_ref().err());
        drop((progress, span));
        let ran_until_stopped = host.stop.is_requested();
        summarize(self.context, report, &result).map(|code| End { code, ran_until_stopped })
    }

    /// A template's topic has just been listed, so its address is right, and a failure will pass.
    fn open_source(&self, dataset: &Dataset) -> Result<Box<dyn Source>> {
        let stop = &self.context.host.stop;
        let is_listed =
            self.follow && dataset.member_of.is_some() && dataset.source.kafka.is_some();
        loop {
            match (self.open)(dataset) {
                Err(error) if is_listed && error.is_transient() && !stop.is_requested() => {
                    tracing::warn!("{error}. Trying again");
                    stop.sleep(STORE_SCAN_INTERVAL);
                }
                opened => return opened,
            }
        }
    }

    /// Runs each dataset on its own thread. With templates it goes on until it is stopped, because
    /// a new folder or topic may always appear.
    fn follow<'d>(
        &self,
        jobs: impl Iterator<Item = (&'d Dataset, Arc<Chain>)>,
        templates: &[&Template],
        chains: &Chains,
    ) -> Result<Vec<Result<End>>> {
        let (stop, jobs) = (&self.context.host.stop, Vec::from_iter(jobs));
        std::thread::scope(|scope| {
            let (mut threads, mut seen, mut started) = (Vec::new(), HashSet::new(), Vec::new());
            let mut waiting: Vec<_> =
                jobs.into_iter().map(|(dataset, chain)| (dataset.clone(), chain)).collect();
            loop {
                for (dataset, chain) in
                    waiting.drain(..).filter(|(dataset, _)| seen.insert(dataset.name.clone()))
                {
                    if refused(&dataset, &started).is_some() {
                        continue;
                    }
                    started.push(dataset.clone());
                    self.metrics.register(&dataset);
                    let thread = alluvium_model::work::thread();
                    threads.push(thread.spawn_scoped(scope, move || self.run(&dataset, chain)));
                }
                if templates.is_empty() || stop.is_requested() {
                    break;
                }
                let is_in_store = templates.iter().any(|template| template.is_in_store());
                stop.sleep(if is_in_store { STORE_SCAN_INTERVAL } else { FOLDER_SCAN_INTERVAL });
                for dataset in templates.iter().flat_map(|template| template.datasets()).flatten() {
                    let chain = chains.get(dataset.chain_name()).cloned();
                    waiting.extend(chain.map(|chain| (dataset, chain)));
                }
            }
            let crashed = || Ok(End { code: 1, ran_until_stopped: true });
            threads
                .into_iter()
                .map(|thread| Ok(thread?.join().unwrap_or_else(|_| crashed())))
                .collect()
        })
    }
}

fn summarize(context: &Context, mut report: Report, result: &Result<()>) -> Result<Exit> {
    let name = report.dataset.clone();
    for (member, error) in std::mem::take(&mut report.members) {
        if member.commits > 0 || error.is_some() {
            summarize(context, member, &error.map_or(Ok(()), Err))?;
        }
    }
    let is_told_by_error = result.is_err() && report.counts.rejected == report.counts.read;
    if let Some(first) = report.first_reject.as_ref().filter(|_| !is_told_by_error) {
        tracing::warn!(
            "{name}: {} rejected; `alluvium rejects list` shows them. The first: {first}",
            report.counts.rejected
        );
    }
    let exit_code = reported(&name, result);
    let printed = if context.options.json {
        output::json(&Summary {
            report,
            exit_code,
            error: result.as_ref().err().map(crate::exit::message),
        })
    } else if report.commits > 0 || result.is_ok() {
        output::line(in_words(&report))
    } else {
        Ok(())
    };
    // A closed standard output must not turn a failed run into a success.
    if exit_code == 0 { printed.map(|()| 0) } else { Ok(exit_code) }
}

fn in_words(report: &Report) -> String {
    let Report { dataset, counts, commits, seconds, .. } = report;
    let version = report
        .table_version
        .map_or("no table yet".into(), |version| format!("table version {version}"));
    if *commits == 0 || report.has_only_moved_positions() {
        let advice = format!(
            "\n  The chain has changed since the table's rows were made. `alluvium reload {dataset}` makes them again"
        );
        return match report.is_router {
            true => format!("{dataset}: nothing new"),
            false => format!(
                "{dataset}: nothing new; {version}{}",
                if report.has_new_chain { &advice } else { "" }
            ),
        };
    } else if report.is_router {
        let Counts { read, passed, filtered, rejected, .. } = counts;
        return format!(
            "{dataset}: read {read}, routed {passed}, filtered {filtered}, rejected {rejected}; {seconds:.2}s"
        );
    }
    let plugins = report
        .plugins
        .iter()
        .map(|plugin| format!("\n  plugin {}: {:.3}s", plugin.name, plugin.seconds));
    let expectations = report
        .expectations
        .iter()
        .map(|rule| format!("\n  expect {}: {} failed", rule.name, rule.failed));
    format!(
        "{dataset}: {counts}; {version}; {seconds:.2}s{}",
        plugins.chain(expectations).collect::<String>()
    )
}

/// The first signal lets the current batch commit. A second ends the process, which is safe too.
pub fn stop_on_signal(host: &Host) -> Result<()> {
    use tokio::signal::unix::{SignalKind, signal};
    let _inside = host.runtime.enter();
    let (mut interrupt, mut terminate) =
        (signal(SignalKind::interrupt())?, signal(SignalKind::terminate())?);
    let stop = host.stop.clone();
    host.runtime.spawn(async move {
        loop {
            tokio::select! { _ = interrupt.recv() => {}, _ = terminate.recv() => {} }
            if stop.is_requested() {
                std::process::exit(1);
            }
            tracing::info!("stopping after this batch; signal again to stop at once");
            stop.request();
        }
    });
    Ok(())
}
