//! `alluvium run`, and the running of datasets that `load` and `rejects retry` share.

use std::sync::Arc;

use serde::Serialize;

use super::terminal::Progress;
use super::{Context, Exit, output, reported, worst};
use crate::config::Dataset;
use crate::error::{Error, Result};
use crate::host::{Host, STACK_BYTES};
use crate::pipeline::{self, Chain, Report};
use crate::plugin::Engine;
use crate::source::{Files, Reading, Source};

#[derive(clap::Args)]
pub struct Run {
    /// [default: all]
    #[arg(value_name = "DATASET")]
    datasets: Vec<String>,
    /// Keep going, and pick up new files once they stop growing
    #[arg(long)]
    follow: bool,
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
        run_files(context, &context.config()?.select(&self.datasets)?, self.follow)
    }
}

pub fn run_files(context: &Context, datasets: &[&Dataset], follow: bool) -> Result<Exit> {
    let reading = if follow { Reading::Follow } else { Reading::New };
    run_datasets(context, datasets, follow, &|dataset| Ok(Box::new(Files::new(dataset, reading)?)))
}

/// Every dataset's chain, so that a mistake in any shows before data is read.
pub fn load_chains(datasets: &[&Dataset]) -> Result<Vec<Arc<Chain>>> {
    let engine = Engine::new()?;
    let load = |dataset: &&Dataset| {
        Chain::load(&engine, dataset)
            .map_err(|error| Error::Usage(format!("{}: {error}", dataset.name)))
    };
    datasets.iter().map(|dataset| load(dataset).map(Arc::new)).collect()
}

/// Datasets that end run one after another, each on all cores. Those that follow run side by side.
/// One that fails does not stop the others.
pub fn run_datasets(
    context: &Context,
    datasets: &[&Dataset],
    follow: bool,
    open: &(dyn Fn(&Dataset) -> Result<Box<dyn Source>> + Sync),
) -> Result<Exit> {
    let chains = load_chains(datasets)?;
    stop_on_signal(&context.host)?;
    let run_one = |dataset: &Dataset, chain: Arc<Chain>| -> Result<Exit> {
        let span = tracing::error_span!("run", dataset = %dataset.name).entered();
        let progress = Progress::new(&dataset.name);
        let on_progress = &|records, extent| progress.show(records, extent);
        let run = pipeline::Run { host: &context.host, dataset, chain, follow, on_progress };
        let (report, result) = match open(dataset) {
            Ok(mut source) => pipeline::run(&run, source.as_mut()),
            Err(error) => (Report::new(dataset, &run.chain), Err(error)),
        };
        drop((progress, span));
        summarize(context, report, &result)
    };
    let jobs = datasets.iter().zip(chains);
    let codes: Vec<Result<Exit>> = if follow {
        std::thread::scope(|scope| {
            let thread = || std::thread::Builder::new().stack_size(STACK_BYTES);
            let threads: Vec<_> = jobs
                .map(|(dataset, chain)| thread().spawn_scoped(scope, || run_one(dataset, chain)))
                .collect();
            threads.into_iter().map(|thread| thread?.join().unwrap_or(Ok(1))).collect()
        })
    } else {
        jobs.map(|(dataset, chain)| run_one(dataset, chain)).collect()
    };
    Ok(worst(codes.into_iter().collect::<Result<Vec<_>>>()?))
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
