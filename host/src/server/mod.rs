//! HTTP for those who watch a running host: `/metrics` and `/health`.

mod metrics;

use std::sync::Arc;

use axum::Router;
use axum::extract::State;
use axum::http::{StatusCode, header};
use axum::response::IntoResponse;
use axum::routing::get;
pub use metrics::Metrics;

use crate::error::{Error, Result};
use crate::host::Host;

/// Serves until the process ends.
pub fn serve_metrics(host: &Host, address: &str, metrics: Arc<Metrics>) -> Result<()> {
    let listener = host.runtime.block_on(tokio::net::TcpListener::bind(address)).map_err(|error| {
        Error::Usage(format!("cannot serve metrics on {address}: {error}. Give a free address, such as 127.0.0.1:9464"))
    })?;
    tracing::info!("serving /metrics and /health on http://{}", listener.local_addr()?);
    let routes = Router::new()
        .route("/metrics", get(exposition))
        .route("/health", get(health))
        .with_state(metrics);
    host.runtime.spawn(axum::serve(listener, routes).into_future());
    Ok(())
}

async fn exposition(State(metrics): State<Arc<Metrics>>) -> impl IntoResponse {
    (
        [(header::CONTENT_TYPE, "application/openmetrics-text; version=1.0.0; charset=utf-8")],
        metrics.exposition(),
    )
}

async fn health(State(metrics): State<Arc<Metrics>>) -> impl IntoResponse {
    let (is_healthy, report) = metrics.health();
    let status = if is_healthy { StatusCode::OK } else { StatusCode::SERVICE_UNAVAILABLE };
    (status, [(header::CONTENT_TYPE, "application/json")], report.to_string())
}
