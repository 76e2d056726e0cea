//! The tuples and buffers of one kernel call.

use std::cell::Cell;

use super::{Engine, Job};
use crate::error::Result;
use crate::kernel::Buffers;
use crate::sampler::TupleBatch;

/// A chunk's job index, first tuple index and tuple count.
#[derive(Clone, Copy, Default, PartialEq)]
pub(super) struct ChunkSpan {
    pub job: usize,
    pub start: u64,
    pub len: usize,
}

/// Iterates over the spans of all chunks of `jobs`, in order.
pub(super) fn iter_spans(jobs: &[Job], chunk_len: usize) -> impl Iterator<Item = ChunkSpan> + Send {
    jobs.iter()
        .enumerate()
        .flat_map(move |(job, Job { range, .. })| {
            range.clone().step_by(chunk_len).map(move |start| {
                let len = (range.end - start).min(chunk_len as u64) as usize;
                ChunkSpan { job, start, len }
            })
        })
}

/// Consecutive tuples of non-zero weight, and the data that the kernel gathered for them.
#[derive(Default)]
pub(super) struct Chunk {
    pub span: ChunkSpan,
    pub tuples: TupleBatch,
    pub buffers: Buffers,
}

/// Maximum capacity, in numbers, of the chunk that a thread caches for its next job. Page faults on
/// a new buffer would dominate a short job.
const MAX_CACHED_LEN: usize = 1 << 18;

thread_local! {
    static CACHED_CHUNK: Cell<Chunk> = Cell::default();
}

impl Chunk {
    pub fn take_cached() -> Self {
        CACHED_CHUNK.take()
    }

    pub fn store_in_cache(self) {
        let (TupleBatch { rows, weights }, Buffers { values, scratch }) =
            (&self.tuples, &self.buffers);
        let floats: usize = [weights, values, scratch].map(Vec::capacity).iter().sum();
        if rows.capacity() + floats <= MAX_CACHED_LEN {
            CACHED_CHUNK.set(self);
        }
    }

    pub fn draw(&mut self, engine: &Engine, jobs: &[Job], span: ChunkSpan) -> Result<()> {
        let (sampler, tuples) = (jobs[span.job].sampler, &mut self.tuples);
        tuples.try_resize(sampler.shape().slots(), span.len)?;
        sampler.fill(span.start, tuples);
        if sampler.can_have_zero_weight() {
            tuples.drop_zero_weights();
        }
        if !tuples.is_empty() {
            engine.kernel.gather(tuples, &mut self.buffers.scratch)?;
        }
        self.span = span;
        Ok(())
    }
}
