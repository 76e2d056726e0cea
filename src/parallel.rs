//! Fork-safe thread pools, and the token that carries cancellation and progress.

use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Mutex, PoisonError};

use rayon::{ThreadPool, ThreadPoolBuilder};

use crate::error::{Error, Result};
use crate::memory::require_free_memory;

/// Shared between a computation and the thread that waits for it.
#[derive(Debug, Default)]
pub struct CancellationToken {
    cancelled: AtomicBool,
    evaluation_count: AtomicU64,
}

impl CancellationToken {
    pub fn cancel(&self) {
        self.cancelled.store(true, Relaxed);
    }

    /// Fails with `Error::Cancelled` after `cancel`. Call it every few tens of milliseconds.
    #[inline]
    pub fn check(&self) -> Result<()> {
        if self.cancelled.load(Relaxed) {
            return Err(Error::Cancelled);
        }
        Ok(())
    }

    /// Counts finished kernel evaluations, for the progress bar.
    pub fn advance(&self, evaluations: u64) {
        self.evaluation_count.fetch_add(evaluations, Relaxed);
    }

    /// Returns the evaluations finished since the last call, and resets the count.
    pub fn take_progress(&self) -> u64 {
        self.evaluation_count.swap(0, Relaxed)
    }
}

/// Rows per parallel task, and between two cancellation checks.
pub const CHUNK_SIZE: usize = 1 << 15;

/// Checks `token` when the loop counter `step` is a multiple of `CHUNK_SIZE`.
#[inline(always)]
pub fn poll_cancellation(step: usize, token: &CancellationToken) -> Result<()> {
    if step.is_multiple_of(CHUNK_SIZE) {
        token.check()?;
    }
    Ok(())
}

/// Rayon never frees the few kilobytes of an adopted thread, so their number is limited.
const MAX_ADOPTED_THREADS: usize = 64;

/// Registers this thread as a single-threaded pool, so that rayon's iterators run on it without
/// waking another thread. Returns whether the thread belongs to a pool.
pub fn adopt_this_thread() -> bool {
    static REQUESTS: AtomicUsize = AtomicUsize::new(0);
    let builder = || ThreadPoolBuilder::new().num_threads(1).use_current_thread();
    rayon::current_thread_index().is_some()
        || (REQUESTS.fetch_add(1, Relaxed) < MAX_ADOPTED_THREADS
            && builder().build().map(std::mem::forget).is_ok())
}

const MAX_CACHED_POOLS: usize = 4;
/// Bytes for a thread's stack and start-up allocations. The C library aborts if they fail.
pub const THREAD_BYTES: usize = 3 << 20;
/// Address space that glibc maps while it creates a new thread's heap.
const HEAP_BYTES: usize = 128 << 20;

/// Returns this process's pool of `workers` threads. Rayon's global pool is never used: a forked
/// child inherits it without its threads, and would deadlock.
pub fn get_pool(workers: usize) -> Result<Arc<ThreadPool>> {
    static POOLS: Mutex<(u32, Vec<Arc<ThreadPool>>)> = Mutex::new((0, Vec::new()));
    let mut guard = POOLS.lock().unwrap_or_else(PoisonError::into_inner);
    let (owner_pid, pools) = &mut *guard;
    if *owner_pid != std::process::id() {
        // Dropping a parent's pool would take locks that its missing threads may hold.
        std::mem::forget(std::mem::take(pools));
        *owner_pid = std::process::id();
    }
    if let Some(pool) = pools.iter().find(|p| p.current_num_threads() == workers) {
        return Ok(Arc::clone(pool));
    }
    let pool = start_pool(workers)?;
    if pools.len() == MAX_CACHED_POOLS {
        pools.remove(0);
    }
    let pool = Arc::new(pool);
    pools.push(Arc::clone(&pool));
    Ok(pool)
}

fn start_pool(workers: usize) -> Result<ThreadPool> {
    require_free_memory(workers.min(64) * THREAD_BYTES)?;
    let builder = ThreadPoolBuilder::new().num_threads(workers);
    match builder
        .thread_name(|number| format!("icudo-{number}"))
        .build()
    {
        Ok(pool) => {
            // Wait until all threads have started, before the computation allocates.
            pool.broadcast(|_| ());
            Ok(pool)
        }
        Err(cause) => {
            // The system reports the same error for insufficient memory and the thread limit.
            require_free_memory(HEAP_BYTES + workers * THREAD_BYTES)?;
            Err(Error::Invalid(format!(
                "could not start {workers} threads ({cause}); lower workers"
            )))
        }
    }
}
