//! HTTP: the API and console of `serve`, and the `/metrics` and `/health` of `run`.

mod access;
mod api;
mod call;
mod content;
mod openapi;
mod route;
mod tls;
mod watch;

pub use access::{Access, Caller};
use alluvium_model::error::{Error, Result};
use alluvium_pipeline::Host;
pub use api::router;
use axum::Router;
pub use content::PLUGIN_BYTES;
pub use tls::Certificate;
use tokio::net::TcpListener;
pub use watch::serve_metrics;

use crate::error::ServeError;

/// Opens the listening socket. `what` names the service in the error message.
pub fn bind(host: &Host, what: &str, address: &str) -> Result<TcpListener> {
    host.runtime.block_on(TcpListener::bind(address)).map_err(|error| {
        Error::from(ServeError::CannotListen {
            what: what.to_string(),
            address: address.to_string(),
            error,
        })
    })
}

/// Serves the routes in the background until the process ends.
pub fn serve(
    host: &Host,
    what: &str,
    listener: TcpListener,
    routes: Router,
    certificate: Option<Certificate>,
) -> Result<()> {
    let (scheme, address) =
        (if certificate.is_some() { "https" } else { "http" }, listener.local_addr()?);
    let _inside = host.runtime.enter();
    match certificate {
        Some(certificate) => {
            tokio::spawn(axum::serve(certificate.on(listener)?, routes).into_future())
        }
        None => tokio::spawn(axum::serve(listener, routes).into_future()),
    };
    tracing::info!("serving {what} on {scheme}://{address}");
    Ok(())
}
