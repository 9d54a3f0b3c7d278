//! `/metrics` and `/health` for `alluvium run --metrics`.

use std::sync::Arc;

use alluvium_model::error::Result;
use alluvium_pipeline::Host;
use axum::extract::State;
use axum::http::{StatusCode, header};
use axum::response::IntoResponse;
use axum::routing::get;
use axum::{Json, Router};

use crate::metrics::{MEDIA_TYPE, Metrics, Standing};

pub fn serve_metrics(host: &Host, address: &str, metrics: Arc<Metrics>) -> Result<()> {
    let routes = Router::new().route("/metrics", get(exposition)).route("/health", get(health));
    let listener = super::bind(host, "metrics", address)?;
    super::serve(host, "/metrics and /health", listener, routes.with_state(metrics), None)
}

async fn exposition(State(metrics): State<Arc<Metrics>>) -> impl IntoResponse {
    ([(header::CONTENT_TYPE, MEDIA_TYPE)], metrics.exposition())
}

async fn health(State(metrics): State<Arc<Metrics>>) -> impl IntoResponse {
    let health = metrics.health();
    let is_failing = health.status == Standing::Failing;
    (if is_failing { StatusCode::SERVICE_UNAVAILABLE } else { StatusCode::OK }, Json(health))
}
