//! Defines a dataset and runs it. This is the only crate in which the stages meet. Start reading at
//! `stages/passage.rs`, which takes one chunk through the stages, and go on with the loop in
//! `run/`. The one-off commands are in `commands/`.

pub mod catalog;
mod commands;
pub mod config;
mod error;
mod host;
pub mod iceberg;
mod look_ahead;
mod run;
mod stages;
mod takeover;

pub use commands::alter::{
    add_column, allow_absent, approve, drop_column, finish_approval, mark_approved,
};
pub use commands::backfill;
pub use commands::check::{Check, Row, Sample, USUAL_SAMPLE, Verdict, check};
pub use commands::erase;
pub use commands::evolve::{Evolved, evolve};
pub use commands::pipe::{Pipe, Piped};
pub use commands::rebuild;
pub use commands::rename::rename_column;
pub use commands::status::DatasetStatus;
pub use error::{AlterError, BackfillError, ConfigError, ReloadError, RunError};
pub use host::{Host, Threads};
pub use run::parking::Follower;
pub use run::report::{Event, Report};
pub use run::{Run, run};
pub use stages::chain::Chain;
pub use stages::counts::Counts;
