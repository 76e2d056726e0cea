//! An emergency reserve of memory for small allocations.
//!
//! Rust aborts the process when an infallible allocation fails, and the core cannot avoid small
//! ones: rayon, PyO3 and error messages all make them. So a small allocation that fails frees the
//! reserve and retries. The computation then stops at its next call of `ensure_reserve`.

use std::alloc::{GlobalAlloc, Layout, System};
use std::ptr::null_mut;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicPtr};

use crate::error::{Error, Result};

/// The reserve is never written, so it takes addresses but no pages. glibc maps a block of this
/// size on its own, so that any thread can use the space once it is freed.
const RESERVE_LAYOUT: Layout = Layout::new::<[u8; 32 << 20]>();
/// The largest allocation for which the reserve is freed.
const MAX_RETRY_BYTES: usize = 1 << 20;

/// A block of `System` with the layout `RESERVE_LAYOUT`, or null.
static RESERVE: AtomicPtr<u8> = AtomicPtr::new(null_mut());

/// Fails if the reserve was released and cannot be reallocated. Otherwise it costs one load.
#[inline]
pub fn ensure_reserve() -> Result<()> {
    if RESERVE.load(Relaxed).is_null() && !restore_reserve() {
        return Err(Error::OutOfMemory(RESERVE_LAYOUT.size()));
    }
    Ok(())
}

#[cold]
fn restore_reserve() -> bool {
    run_with_spin_lock(|| {
        if RESERVE.load(Relaxed).is_null() {
            // SAFETY: the layout is not empty.
            RESERVE.store(unsafe { System.alloc(RESERVE_LAYOUT) }, Relaxed);
        }
        !RESERVE.load(Relaxed).is_null()
    })
}

#[cold]
fn release_reserve_and_retry(allocate: impl Fn() -> *mut u8) -> *mut u8 {
    run_with_spin_lock(|| {
        let block = RESERVE.swap(null_mut(), Relaxed);
        if !block.is_null() {
            // SAFETY: `System` allocated this block with this layout, and the swap made us its sole
            // owner.
            unsafe { System.dealloc(block, RESERVE_LAYOUT) };
        }
        allocate()
    })
}

/// Runs `work` under a spin lock, because `Mutex` allocates on some systems.
fn run_with_spin_lock<T>(work: impl FnOnce() -> T) -> T {
    static LOCKED: AtomicBool = AtomicBool::new(false);
    while LOCKED.swap(true, Acquire) {
        std::thread::yield_now();
    }
    let result = work();
    LOCKED.store(false, Release);
    result
}

#[inline]
fn allocate_with_retry(bytes: usize, allocate: impl Fn() -> *mut u8) -> *mut u8 {
    match allocate() {
        block if block.is_null() && bytes <= MAX_RETRY_BYTES => release_reserve_and_retry(allocate),
        block => block,
    }
}

struct ReserveAllocator;

#[global_allocator]
static ALLOCATOR: ReserveAllocator = ReserveAllocator;

// SAFETY: each method forwards its arguments to `System`. A failed allocation has no effect, so it
// may be retried.
unsafe impl GlobalAlloc for ReserveAllocator {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        // SAFETY: the caller keeps this method's contract, which is also that of `System`.
        allocate_with_retry(layout.size(), || unsafe { System.alloc(layout) })
    }

    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        // SAFETY: as in `alloc`.
        allocate_with_retry(layout.size(), || unsafe { System.alloc_zeroed(layout) })
    }

    unsafe fn realloc(&self, block: *mut u8, layout: Layout, bytes: usize) -> *mut u8 {
        // SAFETY: as in `alloc`.
        allocate_with_retry(bytes, || unsafe { System.realloc(block, layout, bytes) })
    }

    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        // SAFETY: as in `alloc`.
        unsafe { System.dealloc(block, layout) }
    }
}
