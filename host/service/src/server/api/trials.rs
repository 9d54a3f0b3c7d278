//! Routes that read a dataset's source: its status, a preview of its rows, and a retry of rejects.

use std::sync::Arc;

use alluvium_pipeline::config::Dataset;
use alluvium_pipeline::{Chain, Check, Counts, DatasetStatus, Event, Run, RunError, Sample};
use alluvium_source::Retry;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::server::call::{Answer, Call};
use crate::server::content::{Query, Scrubbed};
use crate::server::route::Route;
use crate::service::Kind;

const USUAL_ROWS: u32 = 10;
const MAX_ROWS: u32 = 100;
/// A preview is made while someone waits, so it tries fewer records than `check` does.
const RECORDS: usize = 1000;

#[derive(Serialize, JsonSchema)]
struct Statuses {
    /// One for each table. A template and a routed dataset have several.
    tables: Vec<DatasetStatus>,
}

#[derive(Deserialize, JsonSchema)]
struct Rows {
    /// How many rows to show after each step. The default is 10, and the limit is 100.
    rows: Option<u32>,
}

#[derive(Serialize, JsonSchema)]
struct Preview {
    #[serde(flatten)]
    check: Check,
    /// The error that a run would end with.
    error: Option<String>,
}

#[derive(Serialize, JsonSchema)]
struct Retried {
    #[serde(flatten)]
    counts: Counts,
    /// Why not all rejects could be sent through, or why none has passed.
    problem: Option<String>,
}

pub fn routes() -> Vec<Route> {
    vec![
        Route::new(
            "GET /datasets/{name}/status",
            "Its position, lag and rejects, and whether it is blocked",
            status,
        ),
        Route::new(
            "POST /datasets/{name}/preview",
            "Rows of a sample after each step. It writes nothing",
            preview,
        ),
        Route::new(
            "POST /datasets/{name}/rejects/retry",
            "Send the rejected records through the current revision",
            retry,
        ),
    ]
}

fn status(call: &Call, (): ()) -> Answer<Scrubbed<Statuses>> {
    let (view, name) = (call.view()?, call.parameter("name"));
    let datasets: Vec<&Dataset> = match view.entry(name) {
        Ok(entry) if !view.registered.problems.contains_key(&entry.name) => {
            view.datasets_of(entry).collect()
        }
        _ => vec![view.dataset(name)?],
    };
    let of = |dataset| {
        let mut status = DatasetStatus::of(&call.service.host.for_dataset(dataset), dataset)?;
        status.blocked_reason = status.blocked_reason.map(|reason| call.shown(reason));
        Ok(status)
    };
    Ok(Scrubbed(Statuses { tables: datasets.into_iter().map(of).collect::<Answer<_>>()? }))
}

/// It is a POST, so that only admins see the values before they are masked.
fn preview(call: &Call, Query(Rows { rows }): Query<Rows>) -> Answer<Scrubbed<Preview>> {
    let (dataset, chain) = load(call)?;
    if call.scope().hides_raw_values {
        return Err(Kind::Forbidden.of(
            "a preview shows records before they are masked, which takes `raw_rejects: true`",
        ));
    }
    let sample =
        Sample { records: RECORDS, rows: rows.unwrap_or(USUAL_ROWS).min(MAX_ROWS) as usize };
    let (check, result) =
        alluvium_pipeline::check(&call.service.host.for_dataset(&dataset), &dataset, chain, sample);
    Ok(Scrubbed(Preview { check, error: result.err().map(|error| error.to_string()) }))
}

fn retry(call: &Call, (): ()) -> Answer<Scrubbed<Retried>> {
    let ((dataset, chain), service) = (load(call)?, &call.service);
    dataset.check_retry().map_err(|problem| Kind::Conflict.of(problem))?;
    let observe = &|event: Event| {
        if matches!(event, Event::Committed { .. }) {
            service.metrics.record(&dataset.name, &event);
            service.update(&dataset.name, |activity| activity.record(&event));
        }
    };
    let (host, dataset) = (&service.host.for_dataset(&dataset), &dataset);
    let run = Run { host, dataset, chain, follow: false, finishes_approvals: false, observe };
    let mut source = Retry::new(host.open_rejects(&dataset.rejects.path)?);
    let (report, result) = alluvium_pipeline::run(&run, &mut source);
    call.note("rejects.retry", dataset, &report.counts.to_string())?;
    let problem = match result {
        Err(error) if error.is::<RunError>() || error.blocks() => {
            Some(call.shown(error.to_string()))
        }
        other => other.map(|()| None)?,
    };
    Ok(Scrubbed(Retried { counts: report.counts, problem }))
}

fn load(call: &Call) -> Answer<(Dataset, Arc<Chain>)> {
    let dataset = call.view()?.dataset(call.parameter("name"))?.clone();
    let chain = Chain::load(&call.service.host, &call.service.engine, &dataset)?;
    Ok((dataset, chain.into()))
}
