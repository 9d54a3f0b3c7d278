//! Control over the allocator that the binary uses.
#![allow(unsafe_code)]

mod recycler;

use std::ffi::c_long;

use alluvium_model::work::Workers;
use libmimalloc_sys::{mi_collect, mi_option_get, mi_option_set, mi_option_t};
use parking_lot::Mutex;
pub use recycler::Recycler;

/// About what a load frees between two row groups.
const RECYCLED_BYTES: usize = 48 << 20;

pub static RECYCLER: Recycler = Recycler::with_room(RECYCLED_BYTES);

/// `mi_option_purge_delay`, which the bindings do not name.
const PURGE_DELAY: mi_option_t = 15;

/// The number of running [`frugally`] calls, and the purge delay to restore after the last.
static FRUGAL_CALLS: Mutex<(usize, c_long)> = Mutex::new((0, 0));

/// By default the allocator keeps freed memory for a second, in which a load frees hundreds of
/// megabytes. 25 ms lowers the peak, while less would slow the load.
pub fn keep_freed_memory_briefly() {
    // SAFETY: this writes one integer, and any value of it is valid at any time.
    unsafe { mi_option_set(PURGE_DELAY, 25) }
}

/// Returns freed memory to the system at once while `work` runs. Otherwise the allocator keeps it
/// for a while, which is faster, but lets a burst of large, short-lived buffers add up.
pub fn frugally<T>(work: impl FnOnce() -> T) -> T {
    let mut calls = FRUGAL_CALLS.lock();
    if calls.0 == 0 {
        // SAFETY: these read and write one integer, and any value of it is valid at any time.
        unsafe {
            calls.1 = mi_option_get(PURGE_DELAY);
            mi_option_set(PURGE_DELAY, 0);
        }
        RECYCLER.set_room(0);
    }
    calls.0 += 1;
    drop(calls);
    let result = work();
    let mut calls = FRUGAL_CALLS.lock();
    calls.0 -= 1;
    if calls.0 == 0 {
        // SAFETY: as above.
        unsafe { mi_option_set(PURGE_DELAY, calls.1) }
        RECYCLER.set_room(RECYCLED_BYTES);
    }
    result
}

/// Returns to the system what this thread and the workers have freed. The allocator does so only as
/// a thread goes on allocating, so an idle dataset would keep the memory of its last batch.
pub fn release_freed_memory(workers: &Workers) {
    RECYCLER.shrink_to(0);
    // SAFETY: it may be called on any thread at any time.
    let collect = || unsafe { mi_collect(true) };
    collect();
    workers.start_on_each(collect);
    // librdkafka uses the system's allocator.
    #[cfg(target_env = "gnu")]
    // SAFETY: as above.
    unsafe {
        libc::malloc_trim(0);
    }
}

/// Each thread has a heap of its own, and huge pages round every one up to megabytes. That adds a
/// fifth to a load's memory and quadruples an idle process's.
pub fn forgo_huge_pages() {
    #[cfg(target_os = "linux")]
    // SAFETY: the call takes only numbers, and a failure changes nothing.
    unsafe {
        let (on, unused): (libc::c_ulong, libc::c_ulong) = (1, 0);
        libc::prctl(libc::PR_SET_THP_DISABLE, on, unused, unused, unused);
    }
}
