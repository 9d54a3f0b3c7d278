//! The vocabulary that all stages share: records and their positions, batches, changes, rejections
//! and errors, and the schema check as pure functions. It also has the worker threads and the
//! notation of sizes and durations. It does no I/O.

pub mod back_off;
pub mod batch;
pub mod budget;
pub mod change;
pub mod chunk_stream;
pub mod editor;
pub mod error;
pub mod exact_json;
pub mod far_times;
pub mod nested;
pub mod normalize;
pub mod panics;
pub mod payload;
mod position;
pub mod processor;
pub mod record;
pub mod rows;
pub mod schema;
pub mod suggest;
pub mod units;
pub mod withheld;
pub mod work;
