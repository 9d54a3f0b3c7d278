//! The worker threads that decode, run plugins and encode, and the signal that stops a run.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use crate::error::{Class, Classified, Result};
use crate::panics::contain_panic;

/// The stack size of a thread. It leaves room for a plugin's stack, and for SQL expressions, which
/// DataFusion walks recursively.
pub const STACK_BYTES: usize = 8 << 20;

/// How long work waits for a contested worker, before the thread that needs it does it itself.
const PATIENCE: Duration = Duration::from_millis(50);

/// The threads that decode, run plugins and encode.
#[derive(Clone)]
pub struct Workers {
    pool: Arc<rayon::ThreadPool>,
    /// Whether many datasets share them, so that one's work may wait behind another's.
    is_contested: bool,
}

/// Work that was handed to the [`Workers`].
pub struct Job<T> {
    result: crossbeam_channel::Receiver<Result<T>>,
    /// Holds the work until a thread takes it, if the caller may be that thread.
    untaken: Option<crossbeam_channel::Receiver<Box<dyn FnOnce() + Send>>>,
}

/// A flag that is set when the user asks the process to stop.
#[derive(Clone, Default)]
pub struct Stop(Arc<AtomicBool>);

/// A thread on which plugins and SQL can run.
pub fn thread() -> std::thread::Builder {
    std::thread::Builder::new().stack_size(STACK_BYTES)
}

impl Workers {
    pub fn new(threads: usize) -> Result<Self> {
        let pool = rayon::ThreadPoolBuilder::new()
            .num_threads(threads)
            .stack_size(STACK_BYTES)
            .thread_name(|index| format!("worker-{index}"))
            .build()
            .map_err(|error| WorkerError::CannotStart { threads, error: error.to_string() })?;
        Ok(Self { pool: Arc::new(pool), is_contested: false })
    }

    /// The same threads, for callers that must not wait long for each other.
    pub fn contested(&self) -> Self {
        Self { is_contested: true, ..self.clone() }
    }

    pub fn count(&self) -> usize {
        self.pool.current_num_threads()
    }

    pub fn start<T: Send + 'static>(
        &self,
        work: impl FnOnce() -> Result<T> + Send + 'static,
    ) -> Job<T> {
        let (sender, result) = crossbeam_channel::bounded(1);
        let work = move || {
            let internal = |panic| Err(WorkerError::Panicked { panic }.into());
            // The receiver is gone if the batch has been abandoned in the meantime.
            let _ = sender.send(contain_panic(work).unwrap_or_else(internal));
        };
        if !self.is_contested {
            self.pool.spawn_fifo(work);
            return Job { result, untaken: None };
        }
        let (offer, untaken) = crossbeam_channel::bounded::<Box<dyn FnOnce() + Send>>(1);
        _ = offer.send(Box::new(work));
        let job = Job { result, untaken: Some(untaken.clone()) };
        self.pool.spawn_fifo(move || untaken.try_iter().for_each(|work| work()));
        job
    }

    /// Has every thread do the work once, and does not wait for that.
    pub fn start_on_each(&self, work: impl Fn() + Send + Sync + 'static) {
        self.pool.spawn_broadcast(move |_| work());
    }

    /// Runs the work in parallel and yields its results in order. At most one more job than there
    /// are threads is in flight.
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
        !self.result.is_empty()
    }

    pub fn wait(self) -> Result<T> {
        if let Some(untaken) = self.untaken {
            match self.result.recv_timeout(PATIENCE) {
                Ok(result) => return result,
                Err(_) => untaken.try_iter().for_each(|work| work()),
            }
        }
        self.result.recv().map_err(|_| WorkerError::EndedEarly)?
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

/// A failure of the worker threads themselves.
#[derive(Debug, thiserror::Error)]
pub enum WorkerError {
    #[error("cannot start {threads} threads: {error}")]
    CannotStart { threads: usize, error: String },
    #[error("internal error, please report it: {panic}")]
    Panicked { panic: String },
    #[error("a worker thread ended early")]
    EndedEarly,
}

impl Classified for WorkerError {
    fn class(&self) -> Class {
        Class::Failed
    }
}
