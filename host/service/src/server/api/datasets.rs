//! Registering, changing, pausing and deleting datasets.

use alluvium_model::error::Result;
use alluvium_pipeline::config::Definition;
use alluvium_store::secrets;
use axum::http::header;
use chrono::{DateTime, Utc};
use indexmap::IndexMap;
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};

use crate::metrics::State;
use crate::registry::{Change, Entry};
use crate::server::call::{Answer, Call};
use crate::server::content::{Json, Query, Scrubbed, With};
use crate::server::route::Route;
use crate::service::{Kind, Manner, Outcome, View, Wish, stale};

/// How often a change is tried when concurrent changes get in first. It never overrides `If-Match`.
const TRIES: usize = 5;

#[derive(Serialize, JsonSchema)]
struct RegisteredDataset {
    id: String,
    name: String,
    revision: i64,
    etag: String,
    paused: bool,
    /// The dataset's state on this host. For a template, it is the worst state of its members.
    state: State,
    error: Option<String>,
    /// For a `{table}` template, the dataset of each folder. With `table.route_by`, that of each value.
    members: Vec<Member>,
    created_at: DateTime<Utc>,
    updated_at: DateTime<Utc>,
    definition: Definition,
}

#[derive(Serialize, JsonSchema)]
struct Member {
    name: String,
    state: State,
    error: Option<String>,
}

#[derive(Serialize, JsonSchema)]
struct Datasets {
    /// How many there are on all pages.
    total: usize,
    datasets: Vec<RegisteredDataset>,
}

#[derive(Deserialize, JsonSchema)]
struct Page {
    /// The maximum number of datasets to return, by name. The default is all.
    limit: Option<u32>,
    #[serde(default)]
    offset: u32,
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct Creation {
    name: String,
    definition: Definition,
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct Patch {
    /// A JSON merge patch: null removes a key, and a list replaces the list.
    definition: Map<String, Value>,
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct Rollback {
    /// The revision to go back to. The default is the one before the current revision.
    revision: Option<i64>,
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct Application {
    /// The definitions to store, keyed by dataset name. Other datasets stay as they are.
    datasets: IndexMap<String, Definition>,
    /// For each dataset name, the `etag` that it must still have, or null if it must not exist yet.
    #[serde(default)]
    if_match: IndexMap<String, Option<String>>,
    /// If true, the definitions are checked but not stored.
    #[serde(default)]
    dry_run: bool,
}

#[derive(Serialize, JsonSchema)]
struct Applied {
    datasets: Vec<Outcome>,
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct Force {
    /// Store the definition even if its plugins fail on the sample of recent input. A run still
    /// stops at a schema break.
    #[serde(default)]
    force: bool,
}

#[derive(Serialize, JsonSchema)]
struct Revisions {
    revisions: Vec<PastRevision>,
}

#[derive(Serialize, JsonSchema)]
struct PastRevision {
    revision: i64,
    created_at: DateTime<Utc>,
    actor: String,
    definition: Definition,
    /// The changes from the previous revision, as a unified diff of the YAML.
    difference: String,
}

type Tagged = Answer<With<Json<RegisteredDataset>>>;

pub fn routes() -> Vec<Route> {
    vec![
        Route::new("GET /datasets", "The registered datasets", list),
        Route::new("POST /datasets", "Register a dataset", create).answering(&[201]),
        Route::new("POST /apply", "Register or change many datasets: all, or none", apply),
        Route::new("GET /datasets/{name}", "A dataset, by name or id", |call, ()| {
            tagged(call, call.parameter("name"))
        }),
        Route::new("PATCH /datasets/{name}", "Change a dataset's definition", patch).conditional(),
        Route::new("DELETE /datasets/{name}", "Unregister a dataset. Its table stays", delete)
            .conditional()
            .answering(&[204]),
        Route::new("GET /datasets/{name}/revisions", "Its revisions, newest first", revisions),
        Route::new(
            "POST /datasets/{name}/rollback",
            "Make an earlier revision the newest",
            rollback,
        )
        .conditional(),
        Route::new("POST /datasets/{name}/pause", "Stop after the current batch", |call, ()| {
            order(call, "dataset.pause", |change, entry| change.set_paused(entry, true))
        }),
        Route::new("POST /datasets/{name}/resume", "Go on after a pause", |call, ()| {
            order(call, "dataset.resume", |change, entry| change.set_paused(entry, false))
        }),
        Route::new(
            "POST /datasets/{name}/run",
            "Try a stopped dataset again now. A paused one ingests once",
            |call, ()| order(call, "dataset.run", |change, entry| change.request_run(entry)),
        )
        .answering(&[202]),
    ]
}

fn list(call: &Call, Query(page): Query<Page>) -> Answer<Json<Datasets>> {
    let view = call.view()?;
    let mut entries: Vec<&Entry> = view.entries.iter().collect();
    entries.sort_by_key(|entry| &entry.name);
    let entries = entries
        .into_iter()
        .skip(page.offset as usize)
        .take(page.limit.map_or(usize::MAX, |it| it as usize));
    Ok(Json(Datasets {
        total: view.entries.len(),
        datasets: entries.map(|entry| shown(call, &view, entry)).collect(),
    }))
}

fn create(
    call: &Call,
    (Query(force), Json(Creation { name, definition })): (Query<Force>, Json<Creation>),
) -> Tagged {
    let wish =
        Wish { name: name.clone(), definition, is_confined: call.is_confined(), follows: None };
    call.service.admit(&[wish], manner(call, &force))?;
    let mut answer = tagged(call, &name)?;
    let escaped = utf8_percent_encode(
        &name,
        const { &NON_ALPHANUMERIC.remove(b'_').remove(b'-').remove(b'.') },
    );
    answer.1.push((header::LOCATION, format!("/datasets/{escaped}")));
    Ok(answer)
}

fn apply(
    call: &Call,
    (Query(force), Json(asked)): (Query<Force>, Json<Application>),
) -> Answer<Scrubbed<Applied>> {
    let view = call.view()?;
    let wish = |(name, definition): (String, Definition)| {
        let current = view.entries.iter().find(|entry| entry.name == name).map(Entry::tag);
        match asked.if_match.get(&name) {
            Some(expected) if expected != &current => Err(stale(&name)),
            _ => Ok(Wish { name, definition, is_confined: call.is_confined(), follows: current }),
        }
    };
    let wishes = asked.datasets.into_iter().map(wish).collect::<Answer<Vec<_>>>()?;
    let datasets = call
        .service
        .admit(&wishes, Manner { is_dry_run: asked.dry_run, ..manner(call, &force) })?;
    Ok(Scrubbed(Applied { datasets }))
}

fn patch(call: &Call, (Query(force), Json(patch)): (Query<Force>, Json<Patch>)) -> Tagged {
    let patch = Value::Object(patch.definition);
    revise(call, &force, |entry| {
        let definition = entry.current.definition.patched(&patch);
        Ok((definition, call.is_confined(), None))
    })
}

fn rollback(call: &Call, (Query(force), Json(asked)): (Query<Force>, Json<Rollback>)) -> Tagged {
    revise(call, &force, |entry| {
        let (name, newest) = (&entry.name, entry.current.number);
        let number = asked.revision.unwrap_or(newest - 1);
        let earlier =
            call.service.registry.revisions(entry)?.into_iter().find(|it| it.number == number);
        let earlier = earlier.ok_or_else(|| match asked.revision {
            Some(_) => {
                Kind::Invalid.of(format!("`{name}` has no revision {number}. It has 1 to {newest}"))
            }
            None => Kind::Invalid
                .of(format!("`{name}` has only one revision, so there is none to go back to")),
        })?;
        Ok((earlier.definition, earlier.is_confined || call.is_confined(), Some(number)))
    })
}

/// Stores a new revision. `next` returns its definition, whether it is restricted to the
/// allow-list, and for a rollback the revision that it restores.
fn revise(
    call: &Call,
    force: &Force,
    next: impl Fn(&Entry) -> Answer<(Definition, bool, Option<i64>)>,
) -> Tagged {
    let mut tries = 1..TRIES;
    loop {
        let entry = matching_entry(call)?;
        let (definition, is_confined, going_back_to) = next(&entry)?;
        let wish =
            Wish { name: entry.name.clone(), definition, is_confined, follows: Some(entry.tag()) };
        match call.service.admit(&[wish], Manner { going_back_to, ..manner(call, force) }) {
            Err(problem) if problem.kind == Kind::Stale && tries.next().is_some() => {}
            admitted => return admitted.and_then(|_| tagged(call, &entry.id)),
        }
    }
}

fn delete(call: &Call, (): ()) -> Answer<()> {
    let is_conditional = call.header(header::IF_MATCH).is_some_and(|tags| tags.trim() != "*");
    call.service.remove(&matching_entry(call)?, call.actor(), is_conditional)
}

fn revisions(call: &Call, (): ()) -> Answer<Json<Revisions>> {
    let all = call.service.registry.revisions(call.view()?.entry(call.parameter("name"))?)?;
    let befores = std::iter::once(None).chain(all.iter().map(|it| Some(&it.definition)));
    let past = all.iter().zip(befores).map(|(it, before)| PastRevision {
        revision: it.number,
        created_at: it.created_at,
        actor: it.actor.clone(),
        definition: it.definition.clone(),
        difference: it.definition.difference_from(before),
    });
    let mut revisions: Vec<_> = past.collect();
    revisions.reverse();
    Ok(Json(Revisions { revisions }))
}

fn order(call: &Call, action: &str, store: fn(&mut Change, &Entry) -> Result<()>) -> Tagged {
    let entry = call.view()?.entry(call.parameter("name"))?.clone();
    let change = |change: &mut Change| {
        store(change, &entry).and_then(|()| change.note(action, &entry.name, ""))
    };
    call.service.registry.change(call.actor(), change)?;
    tagged(call, &entry.id)
}

fn matching_entry(call: &Call) -> Answer<Entry> {
    let entry = call.view()?.entry(call.parameter("name"))?.clone();
    // A proxy that compresses responses turns the ETag into a weak one, with the prefix `W/`.
    let matches = |tag: &str| ["*", &entry.tag()].contains(&tag.trim().trim_start_matches("W/"));
    match call.header(header::IF_MATCH).is_none_or(|tags| tags.split(',').any(matches)) {
        true => Ok(entry),
        false => Err(stale(&entry.name)),
    }
}

fn manner<'a>(call: &'a Call, force: &Force) -> Manner<'a> {
    Manner { actor: call.actor(), is_dry_run: false, is_forced: force.force, going_back_to: None }
}

fn tagged(call: &Call, name: &str) -> Tagged {
    let view = call.view()?;
    let entry = view.entry(name)?;
    Ok(With(None, vec![(header::ETAG, entry.tag())], Json(shown(call, &view, entry))))
}

fn shown(call: &Call, view: &View, entry: &Entry) -> RegisteredDataset {
    let member = |name: &str| Member {
        name: name.to_owned(),
        state: call.service.metrics.state(name),
        error: call.service.error_of(name).map(|it| call.shown(it)).or(view
            .registered
            .problems
            .get(name)
            .map(|it| secrets::hidden(it))),
    };
    let own = member(&entry.name);
    let is_template = view.registered.config.templates.iter().any(|it| it.name == entry.name);
    let is_router = view.datasets_of(entry).any(|it| it.router().is_some());
    let left_out = view.registered.folders_left_out(&entry.name).map(|(name, _)| name);
    let names = view.datasets_of(entry).map(|it| it.name.as_str()).chain(left_out);
    let names = names.filter(|name| is_template || is_router && *name != entry.name);
    let mut members: Vec<Member> = names.map(member).collect();
    // A routed table has a state of its own only while its router runs.
    let idle = members.iter_mut().filter(|it| is_router && it.state == State::Starting);
    idle.for_each(|it| it.state = own.state);
    let waiting = if entry.is_paused { State::Paused } else { State::Running };
    RegisteredDataset {
        id: entry.id.clone(),
        name: entry.name.clone(),
        revision: entry.current.number,
        etag: entry.tag(),
        paused: entry.is_paused,
        state: if is_template {
            members.iter().map(|it| it.state).max().unwrap_or(waiting)
        } else {
            members.iter().map(|it| it.state).fold(own.state, State::max)
        },
        error: own.error,
        members,
        created_at: entry.created_at,
        updated_at: entry.current.created_at,
        definition: entry.current.definition.clone(),
    }
}
