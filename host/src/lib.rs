//! Alluvium takes records into Arrow, passes them through a chain of WebAssembly plugins, and
//! commits them to Delta Lake exactly once.
//!
//! As a library it does two things: a [`Chain`] applies plugins to a `RecordBatch`, and [`run`]
//! ingests a dataset. `examples/library.rs` does both.

mod allocator;
mod authoring;
mod batch;
mod change;
mod cli;
mod config;
mod decode;
mod error;
mod fault;
#[cfg(any(test, feature = "fuzzing"))]
#[doc(hidden)]
pub mod fuzzing;
mod host;
mod library;
mod metrics;
mod panics;
mod paths;
mod pipeline;
mod plugin;
mod record;
mod registry;
mod rows;
mod schema;
mod server;
mod service;
mod source;
mod sql;
mod store;
mod table;

/// The version that a [`Chain`] takes and gives.
pub use arrow;
/// The `alluvium` command, which is no part of the library.
#[doc(hidden)]
pub use cli::main;
pub use library::{Chain, Error, ErrorKind, Output, Plugin, Reject, Summary, run};
