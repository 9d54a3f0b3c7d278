//! End-to-end tests: they drive the real binary and read the tables back. One test binary, because
//! each takes seconds to link.
#![allow(clippy::unwrap_used, clippy::expect_used, clippy::panic)]

mod commands;
mod compatibility;
mod datastream;
mod debezium;
mod engines;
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
mod library;
mod model;
mod outside;
mod pipe;
mod plugins;
mod project;
mod properties;
mod rejects;
mod reloading;
mod restore;
mod saved_files;
mod serving;
mod stores;
mod tables;
mod upkeep;
mod upsert;
mod values;
