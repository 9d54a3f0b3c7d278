//! The one-off commands, which use the stages without the run loop.

pub mod alter;
pub mod backfill;
pub mod check;
pub mod erase;
pub mod evolve;
pub mod pipe;
pub mod rebuild;
pub mod rename;
pub mod status;
