//! An allocator that hands large buffers out again, in front of mimalloc.
//!
//! A load frees such buffers on one thread and soon needs the same sizes on another. mimalloc either
//! returns them to the system, which must then clear and map them again, or keeps three times as
//! much memory as is in use.

use std::alloc::{GlobalAlloc, Layout};
use std::ops::RangeInclusive;
use std::sync::Mutex;
use std::sync::atomic::{AtomicUsize, Ordering};

use mimalloc::MiMalloc;

const SIZES: RangeInclusive<usize> = 32 << 10..=8 << 20;
/// Enough for any of Arrow's buffers.
const ALIGNMENT: usize = 128;
const MOST_BUFFERS: usize = 1024;

pub struct Recycler {
    /// `parking_lot` may allocate while it locks.
    shelf: Mutex<Shelf>,
    /// The most bytes that the shelf may hold.
    room: AtomicUsize,
}

/// Freed buffers, the oldest first.
struct Shelf {
    buffers: [Buffer; MOST_BUFFERS],
    count: usize,
    bytes: usize,
}

#[derive(Clone, Copy)]
struct Buffer {
    start: *mut u8,
    layout: Layout,
}

// SAFETY: nothing else points to a buffer on the shelf, and mimalloc frees on any thread.
unsafe impl Send for Shelf {}

/// The layout that is really allocated, if it is one to recycle. There are four to each doubling.
#[inline(always)]
fn rounded(layout: Layout) -> Option<Layout> {
    (SIZES.contains(&layout.size()) && layout.align() <= ALIGNMENT).then_some(())?;
    let size = layout.size().next_multiple_of(1 << (layout.size().ilog2() - 2));
    Layout::from_size_align(size, ALIGNMENT).ok()
}

impl Recycler {
    pub(super) const fn with_room(bytes: usize) -> Self {
        let none = Buffer { start: std::ptr::null_mut(), layout: Layout::new::<()>() };
        let shelf = Shelf { buffers: [none; MOST_BUFFERS], count: 0, bytes: 0 };
        Self { shelf: Mutex::new(shelf), room: AtomicUsize::new(bytes) }
    }

    /// Frees what is beyond the new room.
    pub(super) fn set_room(&self, bytes: usize) {
        self.room.store(bytes, Ordering::Relaxed);
        self.shrink_to(bytes);
    }

    pub(super) fn shrink_to(&self, bytes: usize) {
        self.shelf.lock().iter_mut().for_each(|shelf| shelf.shrink_to(bytes));
    }

    /// Neither this nor [`Self::keep`] waits for another thread.
    fn take(&self, layout: Layout) -> Option<*mut u8> {
        let shelf = &mut *self.shelf.try_lock().ok()?;
        let buffers = &mut shelf.buffers[..shelf.count];
        // The newest is the likeliest to be in a cache.
        let place = buffers.iter().rposition(|buffer| buffer.layout == layout)?;
        let start = buffers[place].start;
        buffers.copy_within(place + 1.., place);
        (shelf.count, shelf.bytes) = (shelf.count - 1, shelf.bytes - layout.size());
        Some(start)
    }

    fn keep(&self, buffer: Buffer) -> Option<()> {
        let shelf = &mut *self.shelf.try_lock().ok()?;
        shelf.shrink_to(self.room.load(Ordering::Relaxed).checked_sub(buffer.layout.size())?);
        shelf.buffers[shelf.count] = buffer;
        (shelf.count, shelf.bytes) = (shelf.count + 1, shelf.bytes + buffer.layout.size());
        Some(())
    }
}

impl Shelf {
    /// Frees the oldest buffers, and leaves a place for one more.
    fn shrink_to(&mut self, bytes: usize) {
        let mut freed = 0;
        while self.bytes > bytes || self.count - freed == MOST_BUFFERS {
            let Buffer { start, layout } = self.buffers[freed];
            // SAFETY: mimalloc has allocated it with this layout, and it leaves the shelf below.
            unsafe { MiMalloc.dealloc(start, layout) };
            (freed, self.bytes) = (freed + 1, self.bytes - layout.size());
        }
        if freed > 0 {
            self.buffers.copy_within(freed..self.count, 0);
            self.count -= freed;
        }
    }
}

// SAFETY: every block comes from mimalloc, with a layout that covers the caller's and follows from
// it alone. A block is either with one caller or on the shelf.
unsafe impl GlobalAlloc for &Recycler {
    #[inline]
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        let Some(whole) = rounded(layout) else { return unsafe { MiMalloc.alloc(layout) } };
        self.take(whole).unwrap_or_else(|| unsafe { MiMalloc.alloc(whole) })
    }

    #[inline]
    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        let Some(whole) = rounded(layout) else { return unsafe { MiMalloc.alloc_zeroed(layout) } };
        let Some(start) = self.take(whole) else { return unsafe { MiMalloc.alloc_zeroed(whole) } };
        unsafe { start.write_bytes(0, layout.size()) };
        start
    }

    #[inline]
    unsafe fn dealloc(&self, start: *mut u8, layout: Layout) {
        let whole = rounded(layout);
        if whole.and_then(|layout| self.keep(Buffer { start, layout })).is_none() {
            unsafe { MiMalloc.dealloc(start, whole.unwrap_or(layout)) }
        }
    }

    #[inline]
    unsafe fn realloc(&self, start: *mut u8, layout: Layout, size: usize) -> *mut u8 {
        let wanted = unsafe { Layout::from_size_align_unchecked(size, layout.align()) };
        match (rounded(layout), rounded(wanted)) {
            (None, None) => unsafe { MiMalloc.realloc(start, layout, size) },
            (old, new) if old == new => start,
            _ => unsafe {
                let moved = self.alloc(wanted);
                if !moved.is_null() {
                    moved.copy_from_nonoverlapping(start, layout.size().min(size));
                    self.dealloc(start, layout);
                }
                moved
            },
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn blocks_keep_their_bytes_and_the_shelf_stays_within_its_room() {
        const ROOM: usize = 2 << 20;
        let recycler = &Recycler::with_room(ROOM);
        let play = |seed| {
            let (mut random, mut blocks) = (fastrand::Rng::with_seed(seed), Vec::new());
            for _ in 0..2000 {
                let size = random.choice([100, 32 << 10, 50_000, 300_000]).unwrap();
                let (size, mark) = (size + random.usize(..size / 4) - 10, random.u8(1..));
                let mut layout = Layout::from_size_align(size, 1 << random.u8(..10)).unwrap();
                let has = |start, length, byte| {
                    // SAFETY: the block is alive, and so many bytes of it are written.
                    unsafe { std::slice::from_raw_parts(start, length) == vec![byte; length] }
                };
                // SAFETY: each block is used within its layout, and given back once.
                unsafe {
                    let start = match (random.u8(..4), blocks.pop()) {
                        (0, Some((start, old, byte))) => {
                            let start = recycler.realloc(start, old, size);
                            assert!(has(start, size.min(old.size()), byte));
                            layout = Layout::from_size_align(size, old.align()).unwrap();
                            start
                        }
                        (1 | 2, Some((start, old, byte))) => {
                            assert!(has(start, old.size(), byte));
                            recycler.dealloc(start, old);
                            continue;
                        }
                        (_, kept) => {
                            blocks.extend(kept);
                            let start = recycler.alloc_zeroed(layout);
                            assert!(has(start, size, 0));
                            start
                        }
                    };
                    assert!(start.addr().is_multiple_of(layout.align()));
                    start.write_bytes(mark, size);
                    blocks.insert(0, (start, layout, mark));
                }
                assert!(recycler.shelf.lock().unwrap().bytes <= ROOM);
            }
        };
        std::thread::scope(|scope| (0..3).for_each(|seed| _ = scope.spawn(move || play(seed))));
        assert!(recycler.shelf.lock().unwrap().count > 0);
        recycler.set_room(0);
        assert_eq!(recycler.shelf.lock().unwrap().count, 0);
    }
}
