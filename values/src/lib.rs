//! Delta's types by their Spark SQL names, and conversions between them that never change a value.
//!
//! The host, the Rust SDK and the `cast` plugin share this crate, so that "fits exactly" means the
//! same everywhere. It is internal: its functions may change with any release.

mod builder;
mod cast;
mod names;
mod number;
mod render;
mod time;

pub use builder::ScalarBuilder;
pub use cast::{Cast, Conversion, Misfit, cast_exact};
pub use names::{
    MAX_DEPTH, TypeNameError, child_path, find_field, list_of, map_of, map_parts, parse_type,
    relaxed, same_name, timestamp, timestamp_ntz, type_name,
};
pub use number::Number;
pub use render::{render, render_into};
pub use time::Moment;
