//! `alluvium run`, and the running of datasets that `load` and `rejects retry` share.

use std::sync::Arc;

use serde::Serialize;

use super::terminal::Progress;
use super::{Context, Exit, output, reported, worst};
use crate::config::Dataset;
use crate::error::{Error, Result};
use crate::host::{Host, STACK_BYTES};
use crate::pipeline::{self, Chain, Event, Report};
use crate::plugin::Engine;
use crate::server::{self, Metrics};
use crate::source::{self, Reading, Source};

#[derive(clap::Args)]
pub struct Run {
    /// [default: all]
    #[arg(value_name = "DATASET")]
    datasets: Vec<String>,
    #[command(flatten)]
    service: Service,
}

#[derive(clap::Args, Default)]
pub struct Service {
    /// Keep going: stream from Kafka, and pick up new files once they stop growing
    #[arg(long)]
    follow: bool,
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

impl Run {
    pub fn execute(self, context: &Context) -> Result<Exit> {
        run_sources(context, &context.config()?.select(&self.datasets)?, &self.service)
    }
}

pub fn run_sources(context: &Context, datasets: &[&Dataset], service: &Service) -> Result<Exit> {
    let reading = if service.follow { Reading::Follow } else { Reading::New };
    run_datasets(context, datasets, service, &|dataset| source::open(dataset, reading))
}

/// Every dataset's chain, so that a mistake in any shows before data is read.
pub fn load_chains(host: &Host, datasets: &[&Dataset]) -> Result<Vec<Arc<Chain>>> {
    let engine = Engine::new(host)?;
    let load = |dataset: &&Dataset| {
        Chain::load(host, &engine, dataset)
            .map_err(|error| Error::Usage(format!("{}: {error}", dataset.name)))
    };
    datasets.iter().map(|dataset| load(dataset).map(Arc::new)).collect()
}

/// Datasets that end run one after another, each on all cores. Those that follow run side by side.
/// One that fails does not stop the others.
pub fn run_datasets(
    context: &Context,
    datasets: &[&Dataset],
    &Service { follow, metrics: ref address }: &Service,
    open: &(dyn Fn(&Dataset) -> Result<Box<dyn Source>> + Sync),
) -> Result<Exit> {
    let host = &context.host;
    let chains = load_chains(host, datasets)?;
    let metrics = Arc::new(Metrics::new(datasets.iter().map(|dataset| dataset.name.as_str())));
    address.iter().try_for_each(|address| server::serve_metrics(host, address, metrics.clone()))?;
    stop_on_signal(host)?;
    let run_one = |dataset: &Dataset, chain: Arc<Chain>| -> Result<(Exit, bool)> {
        let span = tracing::error_span!("run", dataset = %dataset.name).entered();
        let progress = Progress::new(&dataset.name);
        let observe = &|event: Event| match event {
            Event::Progress { records, extent } => progress.show(records, extent),
            event => metrics.record(&dataset.name, &event),
        };
        let run = pipeline::Run { host, dataset, chain, follow, observe };
        let (report, result) = match open(dataset) {
            Ok(mut source) => pipeline::run(&run, source.as_mut()),
            Err(error) => (Report::new(dataset, &run.chain), Err(error)),
        };
        metrics.ended(&dataset.name, result.as_ref().err());
        drop((progress, span));
        let was_stopped = host.stop.is_requested();
        summarize(context, report, &result).map(|code| (code, was_stopped))
    };
    let jobs = datasets.iter().zip(chains);
    let ends: Vec<Result<(Exit, bool)>> = if follow {
        std::thread::scope(|scope| {
            let thread = || std::thread::Builder::new().stack_size(STACK_BYTES);
            let threads: Vec<_> = jobs
                .map(|(dataset, chain)| thread().spawn_scoped(scope, || run_one(dataset, chain)))
                .collect();
            threads.into_iter().map(|thread| thread?.join().unwrap_or(Ok((1, true)))).collect()
        })
    } else {
        jobs.map(|(dataset, chain)| run_one(dataset, chain)).collect()
    };
    let ends = ends.into_iter().collect::<Result<Vec<_>>>()?;
    // A service that outlived a dataset has reported that then, and ends well when it is told to.
    let is_shutdown = follow && host.stop.is_requested();
    Ok(worst(
        ends.into_iter()
            .filter(|&(_, ran_until_stopped)| ran_until_stopped || !is_shutdown)
            .map(|(code, _)| code),
    ))
}

fn summarize(context: &Context, report: Report, result: &Result<()>) -> Result<Exit> {
    let name = report.dataset.clone();
    if let (Some(first), true) = (&report.first_reject, report.counts.rejected < report.counts.read)
    {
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
            error: result.as_ref().err().map(ToString::to_string),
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
    if *commits == 0 {
        return format!("{dataset}: nothing new; {version}");
    }
    let plugins = report
        .plugins
        .iter()
        .map(|plugin| format!("\n  plugin {}: {:.3}s", plugin.name, plugin.seconds));
    format!("{dataset}: {counts}; {version}; {seconds:.2}s{}", plugins.collect::<String>())
}

/// The first signal lets the batch at hand commit. A second ends the process, which is safe too.
fn stop_on_signal(host: &Host) -> Result<()> {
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
