//! End-to-end tests: they drive the real binary and read the tables back. One test binary, because
//! each takes seconds to link.
#![allow(clippy::unwrap_used, clippy::expect_used, clippy::panic)]

mod commands;
mod exactly_once;
mod files;
mod gate;
mod hostile;
mod kafka;
mod languages;
mod outside;
mod plugins;
mod project;
mod properties;
mod rejects;
mod reloading;
mod saved_files;
mod tables;
mod values;
