//! Scrambled Sobol′ points on ordered rows.

use super::sobol::fill_scrambled_points;
use super::{Axis, Sampler, Shape, TupleBatch};
use crate::error::Result;
use crate::random::Stream;
use crate::require;
use crate::simd::run_vectorized;

const BLOCK: usize = 512;

#[derive(Clone, Debug)]
pub struct Net {
    shape: Shape,
    axes: Vec<Axis>,
    stream: Stream,
    count: u64,
}

impl Net {
    /// `axes` has one entry per sample. A longer net begins with the shorter one.
    pub fn new(axes: Vec<Axis>, orders: Vec<usize>, count: u64, seed: u64) -> Result<Self> {
        let shape = Shape::new(axes.iter().map(Axis::rows).collect(), orders)?;
        shape.require_distinct_rows()?;
        require!(count > 0, "m must be at least 1");
        let stream = Stream::new(seed);
        Ok(Self {
            shape,
            axes,
            stream,
            count,
        })
    }

    /// Writes each slot's rank among the rows that earlier slots did not use. The slot `skipped`,
    /// if any, is not written and consumes no dimension of the net.
    ///
    /// `adjust(dimension, first, uniforms)` may modify the coordinates of points `first..`.
    #[inline(always)]
    pub(super) fn fill_ranks(
        &self,
        stream: Stream,
        start: u64,
        skipped: Option<usize>,
        adjust: impl Fn(usize, u64, &mut [f64]),
        tuples: &mut TupleBatch,
    ) {
        let len = tuples.len();
        tuples.weights.fill(1.0);
        let mut uniforms = [0.0; BLOCK];
        let mut dimension = 0;
        for ((size, slots), axis) in self.shape.samples().zip(&self.axes) {
            for (position, slot) in slots.enumerate().filter(|&(_, slot)| Some(slot) != skipped) {
                let ranks = tuples.rows[slot * len..][..len].chunks_mut(BLOCK);
                let blocks = ranks.zip(tuples.weights.chunks_mut(BLOCK));
                for ((ranks, weights), first) in blocks.zip((start..).step_by(BLOCK)) {
                    let uniforms = &mut uniforms[..ranks.len()];
                    fill_scrambled_points(stream, dimension, first, uniforms);
                    adjust(dimension, first, uniforms);
                    axis.map_to_ranks(uniforms, size - position, ranks, weights);
                }
                dimension += 1;
            }
        }
    }
}

impl Sampler for Net {
    fn shape(&self) -> &Shape {
        &self.shape
    }

    fn count(&self) -> u64 {
        self.count
    }

    fn fill(&self, start: u64, tuples: &mut TupleBatch) {
        run_vectorized(
            #[inline(always)]
            || {
                self.fill_ranks(self.stream, start, None, |_, _, _| (), tuples);
                for (_, slots) in self.shape.samples() {
                    tuples.convert_ranks_to_rows(slots);
                }
            },
        )
    }
}
