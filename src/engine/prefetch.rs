//! Draws and gathers chunks on a second thread while the calling thread runs a single-threaded
//! kernel. If no chunk is ready, the calling thread draws a later one itself.

use std::sync::Mutex;
use std::sync::mpsc::channel;
use std::thread;

use super::chunk::{Chunk, iter_spans};
use super::{Engine, Job};
use crate::error::{Error, Result};
use crate::memory::require_free_memory;
use crate::parallel::THREAD_BYTES;

/// Prefetched chunks: enough to cover a late wake-up, few enough for the last-level cache.
const CHUNKS_IN_FLIGHT: usize = 3;

/// Calls `visit` on the chunks of `jobs` in order. Returns `None`, without calling it, if the
/// thread cannot be started.
pub(super) fn visit_chunks(
    engine: &Engine,
    jobs: &[Job],
    local_chunk: &mut Chunk,
    mut visit: impl FnMut(&mut Chunk) -> Result<()>,
) -> Option<Result<()>> {
    require_free_memory(THREAD_BYTES).ok()?;
    let unclaimed = Mutex::new(iter_spans(jobs, engine.chunk_len));
    let draw_next = |chunk: &mut Chunk| {
        let span = unclaimed.lock().ok()?.next()?;
        Some(chunk.draw(engine, jobs, span))
    };
    thread::scope(|scope| {
        // The scope waits for the thread, which ends once these channels are dropped.
        let (recycle, recycled) = channel();
        let (sender, receiver) = channel();
        let draw_ahead = move || {
            let new_chunks = (0..CHUNKS_IN_FLIGHT).map(|_| Chunk::default());
            new_chunks.chain(recycled).try_for_each(|mut chunk| {
                let result = draw_next(&mut chunk)?;
                sender.send(result.map(|()| chunk)).ok()
            })
        };
        thread::Builder::new()
            .spawn_scoped(scope, draw_ahead)
            .ok()?;
        let mut has_local_chunk = false;
        Some(iter_spans(jobs, engine.chunk_len).try_for_each(|span| {
            let mut ready = None;
            if !has_local_chunk {
                ready = receiver.try_recv().ok();
                has_local_chunk = ready.is_none() && draw_next(local_chunk).transpose()?.is_some();
            }
            if has_local_chunk && local_chunk.span == span {
                has_local_chunk = false;
                return visit(local_chunk);
            }
            // Only a panic ends the prefetch thread early, and the scope propagates it.
            let mut chunk = ready
                .or_else(|| receiver.recv().ok())
                .ok_or(Error::Cancelled)??;
            visit(&mut chunk)?;
            // Sending fails harmlessly if the prefetch thread has finished.
            drop(recycle.send(chunk));
            Ok(())
        }))
    })
}
