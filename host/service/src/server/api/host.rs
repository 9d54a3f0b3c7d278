//! The host itself: the console, health, metrics, the audit trail and the OpenAPI document.

use std::sync::Arc;

use axum::http::{StatusCode, header};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::limited;
use crate::metrics::{Health, MEDIA_TYPE, Standing};
use crate::registry::AuditEntry;
use crate::server::call::{Answer, Call};
use crate::server::content::{Json, Query, Raw, With};
use crate::server::openapi;
use crate::server::route::Route;
use crate::service::{Kind, View};

#[derive(Deserialize, JsonSchema)]
struct AuditQuery {
    /// Return only the entries of the dataset with this name.
    #[serde(default)]
    dataset: String,
    /// Return only the entries with an id below this one.
    before: Option<i64>,
    /// The maximum number of entries to return. The default is 100, and the limit is 1,000.
    limit: Option<u32>,
}

#[derive(Serialize, JsonSchema)]
struct Audit {
    entries: Vec<AuditEntry>,
}

pub fn routes() -> Vec<Route> {
    vec![
        Route::new(
            "GET /",
            "The console, or with `Accept: application/json` the version and the caller",
            index,
        ),
        Route::new("GET /console/{file}", "A file of the console", |call, ()| {
            console(call, call.parameter("file"))
        }),
        Route::new("GET /health", "Whether the host and its datasets work", health)
            .public()
            .answering(&[200, 503]),
        Route::new("GET /metrics", "Prometheus metrics", metrics),
        Route::new("GET /openapi.json", "This document", |_, ()| {
            Ok(Json::<Value>(openapi::document(&super::routes())))
        }),
        Route::new("GET /audit", "Who changed what, newest first", audit),
    ]
}

fn index(call: &Call, (): ()) -> Answer<Raw> {
    let accepted = call.header(header::ACCEPT).unwrap_or_default();
    if accepted.contains("text/html") || !accepted.contains("application/json") {
        return console(call, "index.html");
    }
    let about =
        json!({"name": "alluvium", "version": env!("CARGO_PKG_VERSION"), "caller": call.caller()});
    Ok(Raw("application/json", about.to_string().into()))
}

fn console(call: &Call, name: &str) -> Answer<Raw> {
    let media = match name.rsplit('.').next() {
        Some("html") => Some("text/html; charset=utf-8"),
        Some("css") => Some("text/css; charset=utf-8"),
        Some("js") => Some("text/javascript; charset=utf-8"),
        Some("svg") => Some("image/svg+xml"),
        _ => None,
    };
    let file = call
        .service
        .console
        .iter()
        .find(|(path, _)| path.strip_prefix("host/console/") == Some(name));
    let found = media.zip(file).map(|(media, (_, content))| Raw(media, (*content).into()));
    found.ok_or_else(|| Kind::NotFound.of(format!("the console has no file `{name}`")))
}

/// Answers 200 even if a dataset is blocked or has failed, so that one team's dataset cannot take
/// the host out of a load balancer. Only a failing registry gives 503.
fn health(call: &Call, (): ()) -> Answer<With<Json<Health>>> {
    let (view, has_registry) = (limited_view(call), call.service.has_registry());
    let names = view.as_ref().map(|view| view.as_ref().map(|it| it.names()).unwrap_or_default());
    let mut health =
        call.service.metrics.health_of(|name| names.as_ref().is_none_or(|it| it.contains(name)));
    if call.caller().is_none() {
        (health.datasets, health.failing_tasks, health.unread_files) = Default::default();
    }
    if !has_registry {
        health.status = Standing::Failing;
    }
    Ok(With((!has_registry).then_some(StatusCode::SERVICE_UNAVAILABLE), Vec::new(), Json(health)))
}

fn metrics(call: &Call, (): ()) -> Answer<Raw> {
    let (metrics, view) = (&call.service.metrics, limited_view(call).transpose()?);
    let text =
        view.map_or_else(|| metrics.exposition(), |view| metrics.exposition_of(view.names()));
    Ok(Raw(MEDIA_TYPE, text.into()))
}

/// The others need no view, and so get their answers while the registry is down.
fn limited_view(call: &Call) -> Option<Answer<Arc<View>>> {
    call.scope().is_limited().then(|| call.view())
}

fn audit(call: &Call, Query(query): Query<AuditQuery>) -> Answer<Json<Audit>> {
    let (scope, view) = (call.scope(), limited_view(call).transpose()?);
    let names = view.as_ref().map(|view| view.names()).unwrap_or_default();
    let is_seen = |entry: &AuditEntry| match &entry.dataset {
        Some(name) => scope.has_dataset(name) || names.contains(name.as_str()),
        None => !scope.is_limited() || entry.actor == call.actor(),
    };
    let (mut before, limit, mut entries) =
        (query.before.unwrap_or(i64::MAX), limited(query.limit), Vec::new());
    let at_a_time = if scope.is_limited() { limited(Some(u32::MAX)) } else { limit };
    while entries.len() < limit {
        let page = call.service.registry.audit(&query.dataset, "", before, at_a_time)?;
        let Some(last) = page.last() else { break };
        before = last.id;
        entries.extend(page.into_iter().filter(is_seen));
    }
    entries.truncate(limit);
    for entry in entries.iter_mut().filter(|entry| entry.action == "schema.failed") {
        entry.detail = call.shown(std::mem::take(&mut entry.detail));
    }
    Ok(Json(Audit { entries }))
}
