//! Compiles WebAssembly plugins, calls them within their limits, and checks what they return. It is
//! given each plugin's bytes, and fetches nothing itself. It is the only crate that knows wasmtime.

mod bindings;
mod bundle;
mod cache;
mod contract;
mod engine;
mod error;
mod failure;
mod filesystem;
mod grant;
mod instance;
mod ipc;
mod limiter;
mod log;
mod narrow;
mod plugin;
mod settings;

pub use bundle::{RUNTIME_FOLDER, attach};
pub use engine::Engine;
pub use error::{LoadError, PluginError};
pub use instance::Files;
pub use ipc::encode as encode_ipc;
pub use ipc::verify::decode as decode_ipc;
pub use plugin::{Content, Digests, Identity, Inspection, Plugin, digest, inspect};
pub use settings::{Limits, OnError, PluginName, PluginSettings};
