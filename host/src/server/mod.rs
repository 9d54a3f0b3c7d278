//! HTTP: the API and console of `serve`, and the `/metrics` and `/health` of `run`.

mod access;
mod api;
mod content;
mod openapi;
mod route;
mod watch;

pub use access::{Access, Caller};
pub use api::router;
use axum::Router;
pub use content::PLUGIN_BYTES;
use tokio::net::TcpListener;
pub use watch::serve_metrics;

use crate::error::{Error, Result};
use crate::host::Host;

/// `what` is for the message.
pub fn bind(host: &Host, what: &str, address: &str) -> Result<TcpListener> {
    host.runtime.block_on(TcpListener::bind(address)).map_err(|error| {
        Error::Usage(format!(
            "cannot serve {what} on {address}: {error}. Give a free address, such as 127.0.0.1:9464"
        ))
    })
}

/// Until the process ends.
pub fn serve(host: &Host, what: &str, listener: TcpListener, routes: Router) -> Result<()> {
    tracing::info!("serving {what} on http://{}", listener.local_addr()?);
    host.runtime.spawn(axum::serve(listener, routes).into_future());
    Ok(())
}
