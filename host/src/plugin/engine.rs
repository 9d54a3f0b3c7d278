//! The wasmtime engine: its compile cache and the clock that ends long calls.

use std::path::PathBuf;
use std::time::Duration;

use wasmtime::{Cache, CacheConfig};

use crate::error::{Error, Result};

/// How often running plugins look at their deadline.
pub const TICK: Duration = Duration::from_millis(20);

#[derive(Clone)]
pub struct Engine(pub(super) wasmtime::Engine);

impl Engine {
    pub fn new() -> Result<Self> {
        let mut config = wasmtime::Config::new();
        config.epoch_interruption(true).cache(cache());
        let engine = wasmtime::Engine::new(&config).map_err(|error| {
            Error::Failed(format!("cannot start the WebAssembly engine: {error:#}"))
        })?;
        let weak = engine.weak();
        std::thread::Builder::new().name("plugin-clock".into()).spawn(move || {
            while weak.upgrade().map(|engine| engine.increment_epoch()).is_some() {
                std::thread::sleep(TICK);
            }
        })?;
        Ok(Self(engine))
    }
}

/// wasmtime keys the cache by a digest of the component and of its own version and settings.
/// Without a folder to write in, plugins are compiled on each start.
fn cache() -> Option<Cache> {
    let chosen = std::env::var_os("ALLUVIUM_CACHE_DIR").map(PathBuf::from);
    let folder = chosen.or_else(|| Some(dirs::cache_dir()?.join("alluvium")))?.join("compiled");
    let mut config = CacheConfig::new();
    config.with_directory(std::path::absolute(&folder).ok()?);
    let warn = |error: &wasmtime::Error| {
        tracing::warn!(
            "compiled plugins are not cached in {}: {error:#}. Set ALLUVIUM_CACHE_DIR",
            folder.display()
        );
    };
    Cache::new(config).inspect_err(warn).ok()
}
