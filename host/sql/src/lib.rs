//! Evaluates the SQL expressions of a config, and runs queries over tables. It is the only crate
//! that calls DataFusion.

pub mod ddl;
mod derive;
mod dialect;
mod error;
mod expression;
mod functions;
mod memory;
mod microseconds;
mod parts;
mod query;
mod spark;
mod syntax;

pub use derive::Derive;
pub use error::SqlError;
pub use expression::{Computed, Expression};
pub use query::{Budget, Results, query, tables_in};
pub use spark::translate as from_spark;
