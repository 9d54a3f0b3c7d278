//! What all datasets of one process share: threads, stores, the registry and the stop signal.

use std::num::NonZeroUsize;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use crate::error::{Error, Result};
use crate::panics::contain_panic;
use crate::registry::{Address, Registry};
use crate::store::Stores;

/// Room for a plugin's stack, and for SQL expressions, which DataFusion walks recursively.
pub const STACK_BYTES: usize = 8 << 20;

#[derive(Clone)]
pub struct Host {
    /// For storage and SQL. The rest of the host is synchronous.
    pub runtime: Arc<tokio::runtime::Runtime>,
    pub workers: Workers,
    pub stores: Stores,
    pub registry: Registry,
    pub stop: Stop,
}

/// The threads that decode, run plugins and encode.
#[derive(Clone)]
pub struct Workers(Arc<rayon::ThreadPool>);

/// Work that was handed to the [`Workers`].
pub struct Job<T>(crossbeam_channel::Receiver<Result<T>>);

/// Set when the user asks the process to end.
#[derive(Clone, Default)]
pub struct Stop(Arc<AtomicBool>);

impl Host {
    pub fn new(threads: Option<NonZeroUsize>, registry: Address) -> Result<Self> {
        let threads = threads.map_or_else(std::thread::available_parallelism, Ok)?.get();
        let runtime = tokio::runtime::Builder::new_multi_thread()
            .worker_threads(threads.max(2))
            .thread_stack_size(STACK_BYTES)
            .enable_all()
            .build()?;
        let pool = rayon::ThreadPoolBuilder::new()
            .num_threads(threads)
            .stack_size(STACK_BYTES)
            .thread_name(|index| format!("worker-{index}"))
            .build()
            .map_err(|error| Error::Failed(format!("cannot start {threads} threads: {error}")))?;
        let stores = Stores::new(runtime.handle().clone());
        let registry = Registry::new(registry, runtime.handle().clone());
        let (runtime, workers) = (Arc::new(runtime), Workers(Arc::new(pool)));
        Ok(Self { runtime, stores, registry, workers, stop: Stop::default() })
    }

    /// For work that can be stopped while the rest goes on.
    pub fn with_own_stop(&self) -> Self {
        Self { stop: Stop::default(), ..self.clone() }
    }
}

/// A thread on which plugins and SQL can run.
pub fn thread() -> std::thread::Builder {
    std::thread::Builder::new().stack_size(STACK_BYTES)
}

impl Workers {
    pub fn count(&self) -> usize {
        self.0.current_num_threads()
    }

    pub fn start<T: Send + 'static>(
        &self,
        work: impl FnOnce() -> Result<T> + Send + 'static,
    ) -> Job<T> {
        let (sender, receiver) = crossbeam_channel::bounded(1);
        self.0.spawn_fifo(move || {
            let internal =
                |panic| Err(Error::Failed(format!("internal error, please report it: {panic}")));
            // Nobody listens if the batch was given up meanwhile.
            let _ = sender.send(contain_panic(work).unwrap_or_else(internal));
        });
        Job(receiver)
    }

    /// The results in the order of the work, of which one more is under way than there are threads.
    pub fn in_order<T: Send + 'static>(
        &self,
        mut work: impl Iterator<Item = impl FnOnce() -> Result<T> + Send + 'static>,
    ) -> impl Iterator<Item = Result<T>> {
        let mut jobs = std::collections::VecDeque::new();
        std::iter::from_fn(move || {
            let room = self.count() + 1 - jobs.len();
            jobs.extend(work.by_ref().take(room).map(|work| self.start(work)));
            jobs.pop_front().map(Job::wait)
        })
    }
}

impl<T> Job<T> {
    pub fn is_done(&self) -> bool {
        !self.0.is_empty()
    }

    pub fn wait(self) -> Result<T> {
        self.0.recv().map_err(|_| Error::Failed("a worker thread ended early".into()))?
    }
}

impl Stop {
    pub fn request(&self) {
        self.0.store(true, Ordering::Relaxed);
    }

    pub fn is_requested(&self) -> bool {
        self.0.load(Ordering::Relaxed)
    }

    /// Sleeps, but not past a request to stop.
    pub fn sleep(&self, duration: Duration) {
        let start = Instant::now();
        while let Some(left) =
            duration.checked_sub(start.elapsed()).filter(|_| !self.is_requested())
        {
            std::thread::sleep(left.min(Duration::from_millis(50)));
        }
    }
}
