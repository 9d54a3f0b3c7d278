//! Reads a text file to its end on a thread of its own, only to see whether that can be done.

use std::sync::Arc;
use std::thread::JoinHandle;

use alluvium_model::error::Result;
use alluvium_model::work;

use super::content::Content;

/// The thread stops when this is dropped.
pub struct Scout {
    thread: JoinHandle<Result<()>>,
    interest: Arc<()>,
}

impl Scout {
    pub fn send(file: Content) -> Option<Self> {
        let interest = Arc::new(());
        let watch = Arc::downgrade(&interest);
        let read = move || file.into_records(0)?.splitter.read_through(|| watch.strong_count() > 0);
        Some(Self { thread: work::thread().name("scout".into()).spawn(read).ok()?, interest })
    }

    /// `None` if the thread has died.
    pub fn wait(self) -> Option<Result<()>> {
        let outcome = self.thread.join().ok();
        drop(self.interest);
        outcome
    }
}
