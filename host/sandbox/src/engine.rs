//! The wasmtime engine: its compiled components and the clock that ends long calls.

use std::sync::{Arc, Weak};
use std::time::Duration;

use alluvium_model::error::Result;
use parking_lot::Mutex;
use wasmtime::component::Component;

use crate::cache::Cache;
use crate::contract;
use crate::error::LoadError;

/// How often running plugins check their deadline.
pub const TICK: Duration = Duration::from_millis(20);

/// Python and JavaScript recurse deeply. The rest of a call's stack is for the host's functions.
const GUEST_STACK_BYTES: usize = 2 << 20;

/// It is locked while its component is compiled.
type Slot = Mutex<Weak<Component>>;

#[derive(Clone)]
pub struct Engine {
    pub(crate) wasmtime: wasmtime::Engine,
    pub(crate) runtime: tokio::runtime::Handle,
    cache: Arc<Option<Cache>>,
    /// The components in use, by their digests, so that datasets share one copy of each.
    compiled: Arc<Mutex<ahash::AHashMap<String, Arc<Slot>>>>,
    /// Keeps the newest of them, as fixtures load and drop one plugin several times in a row.
    newest: Arc<Mutex<Option<Arc<Component>>>>,
}

impl Engine {
    pub fn new(runtime: tokio::runtime::Handle) -> Result<Self> {
        let mut config = wasmtime::Config::new();
        config.epoch_interruption(true);
        config.max_wasm_stack(GUEST_STACK_BYTES).async_stack_size(2 * GUEST_STACK_BYTES);
        let engine = wasmtime::Engine::new(&config)
            .map_err(|error| LoadError::Engine { error: format!("{error:#}") })?;
        let weak = engine.weak();
        std::thread::Builder::new().name("plugin-clock".into()).spawn(move || {
            while weak.upgrade().map(|engine| engine.increment_epoch()).is_some() {
                std::thread::sleep(TICK);
            }
        })?;
        let cache = Arc::new(Cache::for_engine(&engine));
        Ok(Self {
            wasmtime: engine,
            runtime,
            cache,
            compiled: Arc::default(),
            newest: Arc::default(),
        })
    }

    pub(crate) fn compile(&self, bytes: &[u8], digest: &str) -> Result<Arc<Component>, String> {
        let slot = {
            let mut all = self.compiled.lock();
            all.retain(|_, slot| Arc::strong_count(slot) > 1 || slot.lock().strong_count() > 0);
            all.entry(digest.to_owned()).or_default().clone()
        };
        let mut slot = slot.lock();
        let component =
            slot.upgrade().map_or_else(|| self.load(bytes, digest).map(Arc::new), Ok)?;
        (*slot, *self.newest.lock()) = (Arc::downgrade(&component), Some(component.clone()));
        Ok(component)
    }

    fn load(&self, bytes: &[u8], digest: &str) -> Result<Component, String> {
        contract::check_bytes(bytes)?;
        let cached = || Option::as_ref(&self.cache)?.get(&self.wasmtime, digest);
        let compile = || {
            let component = Component::new(&self.wasmtime, bytes)
                .map_err(|error| format!("it is not a valid component: {error:#}"))?;
            self.cache.iter().for_each(|cache| cache.put(digest, &component));
            Ok::<_, String>(component)
        };
        let component = cached().map_or_else(compile, Ok)?;
        contract::check_exports(&self.wasmtime, &component).map(|()| component)
    }
}
