//! Alluvium takes records into Arrow, passes them through a chain of WebAssembly plugins, and
//! commits them to Delta Lake exactly once. `pipeline` is the place to start reading.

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
mod panics;
mod paths;
mod pipeline;
mod plugin;
mod record;
mod rows;
mod schema;
mod server;
mod source;
mod sql;
mod store;
mod table;

pub use cli::main;
