//! The threads that the keepers of all datasets share. Two are enough while nothing blocks. More
//! are started when work is left waiting, and end as soon as none is.

use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use crossbeam_channel::{Receiver, Sender};

const PERMANENT: usize = 2;
/// So many more are started at once. Beyond that, only if all are stuck, as in an outage.
const USUAL_EXTRA: usize = 12;
/// They count as stuck if none has taken work for this long.
const STUCK: Duration = Duration::from_millis(300);

type Work = Box<dyn FnOnce() + Send>;

pub struct Pool {
    sender: Sender<Work>,
    shared: Arc<Shared>,
    /// How much work has been taken, and since when that has been so.
    progress: (usize, Instant),
}

struct Shared {
    waiting: Receiver<Work>,
    extra_threads: AtomicUsize,
    started: AtomicUsize,
}

impl Pool {
    pub fn new() -> Self {
        let (sender, waiting) = crossbeam_channel::unbounded();
        let shared = Arc::new(Shared { waiting, extra_threads: 0.into(), started: 0.into() });
        let pool = Self { sender, shared, progress: (0, Instant::now()) };
        (0..PERMANENT)
            .for_each(|_| _ = pool.spawn(|shared| shared.work_off(shared.waiting.iter())));
        pool
    }

    pub fn add(&self, work: impl FnOnce() + Send + 'static) {
        _ = self.sender.send(Box::new(work));
    }

    /// Call it a while after work was added.
    pub fn grow_if_behind(&mut self) {
        let (started, extra) =
            (self.shared.started.load(Relaxed), self.shared.extra_threads.load(Relaxed));
        if started != self.progress.0 {
            self.progress = (started, Instant::now());
        }
        let is_stuck = self.progress.1.elapsed() >= STUCK;
        let room = USUAL_EXTRA.saturating_sub(extra).max(if is_stuck { extra } else { 0 });
        for _ in 0..room.min(self.shared.waiting.len()) {
            self.shared.extra_threads.fetch_add(1, Relaxed);
            let has_started = self.spawn(|shared| {
                shared.work_off(shared.waiting.try_iter());
                shared.extra_threads.fetch_sub(1, Relaxed);
            });
            self.shared.extra_threads.fetch_sub((!has_started).into(), Relaxed);
        }
    }

    fn spawn(&self, work: fn(&Shared)) -> bool {
        let (thread, shared) =
            (alluvium_model::work::thread().name("keeper".into()), self.shared.clone());
        let spawned = thread.spawn(move || work(&shared));
        spawned.inspect_err(|error| tracing::error!("a thread cannot be started: {error}")).is_ok()
    }
}

impl Shared {
    fn work_off(&self, all: impl Iterator<Item = Work>) {
        for work in all {
            self.started.fetch_add(1, Relaxed);
            work();
        }
    }
}
