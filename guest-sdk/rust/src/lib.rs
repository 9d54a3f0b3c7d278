//! Write Alluvium plugins in Rust.
//!
//! A plugin is one function, over typed rows or over a [`Batch`], handed to [`export!`]. It runs
//! natively too, so `cargo test` needs no WebAssembly.
//!
//! ```
//! use alluvium_sdk::{Plugin, Result, export};
//! use serde::{Deserialize, Serialize};
//!
//! #[derive(Deserialize)]
//! struct Config { vat: f64 }
//! #[derive(Deserialize)]
//! struct Order { net: f64 }
//! #[derive(Serialize, Deserialize)]
//! struct Priced { gross: f64 }
//!
//! fn price(config: &Config, order: Order) -> Result<Option<Priced>> {
//!     if order.net < 0.0 {
//!         return Err("the net amount is negative".into());
//!     }
//!     Ok(Some(Priced { gross: order.net * (1.0 + config.vat) }))
//! }
//! export!(Plugin::rows(price));
//!
//! # fn main() -> Result<()> {
//! let input = alluvium_sdk::arrow_array::record_batch!(("net", Float64, [8.0, -1.0]))?;
//! let output = plugin().configure(r#"{"vat": 0.25}"#)?.apply(input)?;
//! assert_eq!(output.texts("gross")?, [Some("10.0".to_owned())]);
//! assert_eq!(output.rejected()[0].reason, "the net amount is negative");
//! # Ok(()) }
//! ```

mod batch;
#[cfg(target_arch = "wasm32")]
#[doc(hidden)]
pub mod component;
mod plugin;
mod row_reader;
mod rows;

pub use batch::{Batch, Rejection};
pub use plugin::{Configured, NoConfig, Plugin};
pub use {arrow_array, arrow_schema};

/// Any error: `?` works on library errors, and `"text".into()` makes one.
pub type Error = Box<dyn std::error::Error>;
pub type Result<T> = std::result::Result<T, Error>;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Level {
    Debug,
    Info,
    Warn,
    Error,
}

/// Writes a line to the host's log, or natively to standard error. In the sandbox `println!` goes
/// nowhere.
pub fn log(level: Level, message: impl std::fmt::Display) {
    #[cfg(target_arch = "wasm32")]
    component::log(level, &message.to_string());
    #[cfg(not(target_arch = "wasm32"))]
    eprintln!("{level:?}: {message}");
}

/// The content of a file that `files:` grants under this name. Natively it is read from the working
/// folder. To read it only once, do so in a config type that has `#[serde(try_from = …)]`.
pub fn read_file(name: &str) -> Result<Vec<u8>> {
    #[cfg(target_arch = "wasm32")]
    return Ok(component::bindings::alluvium::plugin::host::read_file(name)?);
    #[cfg(not(target_arch = "wasm32"))]
    Ok(std::fs::read(name).map_err(|error| format!("{name}: {error}"))?)
}

/// Makes a [`Plugin`] the crate's WebAssembly export, named and versioned as the crate is. It also
/// defines `plugin()`, which returns that plugin for native tests.
#[macro_export]
macro_rules! export {
    ($plugin:expr) => {
        pub fn plugin() -> $crate::Plugin {
            $plugin
        }

        #[cfg(target_arch = "wasm32")]
        const _: () = {
            struct Export;
            impl $crate::component::Definition for Export {
                const NAME: &str = env!("CARGO_PKG_NAME");
                const VERSION: &str = env!("CARGO_PKG_VERSION");
                fn plugin() -> $crate::Plugin {
                    plugin()
                }
            }
            $crate::component::bindings::export_component!(
                Export with_types_in $crate::component::bindings
            );
        };
    };
}
