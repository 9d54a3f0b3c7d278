//! The mirror: Iceberg metadata, of format 2, over the table's own Parquet files.
//!
//! It is derived from the Delta log after the fact, so no commit waits for it. Each state is a
//! create-only file in `_iceberg/metadata/`, which makes it safe after a crash and among several
//! hosts. docs/internals/storage.md describes the files.

mod avro;
mod changes;
mod datum;
mod expiry;
mod folder;
mod footer;
mod manifest;
mod manifest_list;
mod manifests;
mod metadata;
mod mirror;
mod schema;

pub use mirror::{Mirror, Mirrored};
