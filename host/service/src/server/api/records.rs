//! What a dataset has done: its metrics, rejects and commits.

use std::collections::BinaryHeap;

use alluvium_model::error::Result;
use alluvium_model::withheld::reason_without_values;
use alluvium_store::secrets;
use alluvium_table::{ListedReject, Past, StoredReject};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::limited;
use crate::metrics::State;
use crate::server::call::{Answer, Call};
use crate::server::content::{Json, Query, Scrubbed};
use crate::server::route::Route;
use crate::service::Activity;

/// Payloads are truncated to this size, as a record may have 64 MiB and a page 1,000 records.
const PAYLOAD_BYTES: usize = 64 << 10;
/// Limits `offset + limit`, because that many reject ids are held in memory to find a page.
const DEEPEST: usize = 1_000_000;

#[derive(Deserialize, JsonSchema)]
struct Newest {
    /// How many of the newest samples to return. The default is all, which cover 15 minutes.
    samples: Option<u32>,
}

/// A dataset's metrics on this host, since the host started.
#[derive(Serialize, JsonSchema)]
struct DatasetMetrics {
    dataset: String,
    state: State,
    #[serde(flatten)]
    activity: Activity,
}

#[derive(Deserialize, JsonSchema)]
struct Page {
    /// The maximum number of rejects to return. The default is 100, and the limit is 1,000.
    limit: Option<u32>,
    #[serde(default)]
    offset: u32,
    /// Return only the rejects whose position, stage, reason or payload contains this text,
    /// ignoring case.
    #[serde(default)]
    search: String,
}

#[derive(Serialize, JsonSchema)]
struct RejectsPage {
    total: usize,
    /// The rejects on this page. Payloads are truncated to 64 KiB; `alluvium rejects list --json`
    /// gives them in full.
    rejects: Vec<ListedReject>,
}

#[derive(Deserialize, JsonSchema)]
struct Limit {
    /// The maximum number of commits to return. The default is 100, and the limit is 1,000.
    limit: Option<u32>,
}

#[derive(Serialize, JsonSchema)]
struct History {
    commits: Vec<Past>,
}

pub fn routes() -> Vec<Route> {
    vec![
        Route::new(
            "GET /datasets/{name}/metrics",
            "Records, lag, durations and errors on this host",
            metrics,
        ),
        Route::new("GET /datasets/{name}/rejects", "Rejected records, newest first", rejects),
        Route::new(
            "GET /datasets/{name}/history",
            "The table's commits with their plugin versions, newest first",
            history,
        ),
    ]
}

fn metrics(call: &Call, Query(newest): Query<Newest>) -> Answer<Json<DatasetMetrics>> {
    let (view, name) = (call.view()?, call.parameter("name"));
    let name = view.entry(name).map_or(name, |entry| &entry.name);
    let dataset = match view.registered.problems.contains_key(name) {
        true => name.to_owned(),
        false => view.dataset(name)?.name.clone(),
    };
    let mut activity = call.service.activity(&dataset);
    activity.reword_messages(|message| call.shown(message));
    activity.keep_samples(newest.samples.map_or(usize::MAX, |count| count as usize));
    Ok(Json(DatasetMetrics { state: call.service.metrics.state(&dataset), dataset, activity }))
}

fn rejects(call: &Call, Query(page): Query<Page>) -> Answer<Scrubbed<RejectsPage>> {
    let (dataset, table) = call.table()?;
    let mut stored = call.service.host.open_rejects(&dataset.rejects.path)?;
    let (search, offset, limit) =
        (page.search.to_lowercase(), page.offset as usize, limited(page.limit));
    let hides_values = call.scope().hides_raw_values;
    let listed = |mut stored: StoredReject| {
        if hides_values {
            let reject = &mut stored.reject;
            (reject.reason, reject.payload) =
                (reason_without_values(&reject.stage, &reject.reason), None);
        }
        ListedReject::from(stored)
    };
    let (total, rejects) = match search.is_empty() {
        true => {
            let (total, found) = stored.page(
                &table,
                offset.min(DEEPEST),
                limit.min(DEEPEST.saturating_sub(offset)),
            )?;
            (total, found.into_iter().map(listed).map(shortened).collect())
        }
        false => {
            searched(|| Ok(stored.read(&table)?.map(|it| it.map(listed))), &search, offset, limit)?
        }
    };
    Ok(Scrubbed(RejectsPage { total, rejects }))
}

/// Reads the rejects twice, so that only the requested page's payloads are held in memory.
fn searched<All: Iterator<Item = Result<ListedReject>>>(
    mut read: impl FnMut() -> Result<All>,
    search: &str,
    offset: usize,
    limit: usize,
) -> Result<(usize, Vec<ListedReject>)> {
    let (mut total, mut newest) = (0, BinaryHeap::new());
    for reject in read()? {
        let reject = reject?;
        let texts =
            [&reject.position, &reject.stage, &reject.reason].into_iter().chain(&reject.payload);
        // Search the redacted text, or repeated searches could reveal a secret letter by letter.
        let has_it = |text: &String| secrets::without_known(text).to_lowercase().contains(search);
        if texts.into_iter().any(has_it) {
            total += 1;
            newest.push(std::cmp::Reverse((reject.table_version, total, reject.id)));
            if newest.len() > (offset + limit).min(DEEPEST) {
                newest.pop();
            }
        }
    }
    let ids: indexmap::IndexSet<String> =
        newest.into_sorted_vec().into_iter().skip(offset).map(|it| it.0.2).collect();
    let mut rejects = Vec::new();
    for reject in
        read()?.filter(|it| it.as_ref().map_or(true, |it| ids.contains(&it.id))).take(ids.len())
    {
        rejects.push(shortened(reject?));
    }
    rejects.sort_by_key(|reject| ids.get_index_of(&reject.id));
    Ok((total, rejects))
}

fn shortened(mut reject: ListedReject) -> ListedReject {
    // Redact before truncating, because a secret that is cut in two would not be recognised.
    let scrubbed = reject.payload.as_deref().map(secrets::without_known);
    reject.payload_base64.take_if(|_| scrubbed != reject.payload);
    reject.payload = scrubbed;
    for text in [&mut reject.payload, &mut reject.payload_base64].into_iter().flatten() {
        text.truncate(text.floor_char_boundary(PAYLOAD_BYTES));
    }
    reject
}

fn history(call: &Call, Query(Limit { limit }): Query<Limit>) -> Answer<Scrubbed<History>> {
    Ok(Scrubbed(History { commits: call.table()?.1.history(limited(limit))? }))
}
