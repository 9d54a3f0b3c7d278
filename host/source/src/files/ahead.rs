//! Has idle workers unpack the small files that are next. With many of those, the thread that reads
//! would otherwise be the limit.

use std::sync::Arc;

use parking_lot::Mutex;

use super::Files;
use super::content::Content;
use crate::interface::Reading;

const MOST_BYTES: u64 = 128 << 10;
/// One job takes so many files, and at most three times as many are open.
const GROUP: usize = 16;

/// A file that was opened early. Its reader need not wait for the worker: whichever of the two comes
/// first unpacks it.
#[derive(Clone, Default)]
pub struct Ahead(Option<Arc<Mutex<Option<Content>>>>);

impl Ahead {
    pub fn take(&self) -> Option<Content> {
        self.0.as_ref()?.lock().take()
    }
}

impl Files {
    pub(super) fn open_ahead(&mut self) {
        let is_on = self.reading == Reading::New
            && self.snapshots.is_none()
            && self.workers.count() > 1
            && !self.listing.is_in_store();
        if !is_on || self.queue.get(2 * GROUP).is_none_or(|next| next.ahead.0.is_some()) {
            return;
        }
        let mut slots = Vec::new();
        for waiting in self.queue.iter_mut().skip(2 * GROUP).take(GROUP) {
            // A file that cannot be opened now is reported when its turn comes.
            let open = || Content::open(&waiting.file, &self.listing, &self.settings).ok();
            let content = (waiting.file.stamp.size <= MOST_BYTES).then(open).flatten();
            slots.push(waiting.ahead.0.insert(Arc::new(Mutex::new(content))).clone());
        }
        self.workers.start(move || {
            for slot in slots.iter().rev() {
                slot.lock().as_mut().filter(|it| it.is_text()).map(Content::first_record);
            }
            Ok(())
        });
    }
}
