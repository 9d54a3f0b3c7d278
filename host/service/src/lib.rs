//! Runs datasets as a service: the registry of definitions and plugins, the supervision of each
//! dataset, the HTTP API with its console, and the metrics. It is the only crate that knows sqlx
//! and axum's server.

mod error;
pub mod metrics;
pub mod registry;
pub mod server;
mod service;

pub use error::{RegistryError, ServeError};
pub use service::{Declined, Kind, Scopes, Service, supervise};
