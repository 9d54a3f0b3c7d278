//! End-to-end tests: they drive the real binary and read the tables back. One test binary, because
//! each takes seconds to link.
#![allow(clippy::unwrap_used, clippy::expect_used, clippy::panic)]

mod commands;
mod datastream;
mod debezium;
mod exactly_once;
mod examples;
mod expect;
mod files;
mod folders;
mod following;
mod gate;
mod history;
mod hostile;
mod kafka;
mod languages;
mod model;
mod outside;
mod plugins;
mod project;
mod properties;
mod rejects;
mod reloading;
mod saved_files;
mod tables;
mod upsert;
mod values;
