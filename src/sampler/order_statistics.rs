//! Scrambled Sobol′ points that generate a tuple's rows as order statistics, extremes first.
//!
//! A symmetric kernel of high order may depend on its largest row, whichever slot holds it. `Net`
//! balances each slot, and so not that row. Here one coordinate gives the maximum of a sample's
//! uniform variates, the next the minimum, and so on: the maximum of k is v^(1/k), and the others
//! are uniform below it (Devroye 1986, Non-Uniform Random Variate Generation, V.3).
//!
//! Those two coordinates can be stretched like an `Axis`, to sample extreme rows more often. A
//! tuple then has one or two weight factors, where `Net` gives it one per slot.

use super::sobol::fill_scrambled_points;
use super::{MAX_SLOTS, Sampler, Shape, TupleBatch};
use crate::error::Result;
use crate::random::{Stream, floor_index};
use crate::require;

const BLOCK: usize = 128;

pub struct OrderStatistics {
    shape: Shape,
    stretched: Vec<usize>,
    stream: Stream,
    count: u64,
}

impl OrderStatistics {
    /// `stretched[s]` is the number of leading coordinates of sample `s` to stretch. Increasing
    /// `count` only appends tuples.
    pub fn new(shape: Shape, stretched: Vec<usize>, count: u64, seed: u64) -> Result<Self> {
        shape.require_distinct_rows()?;
        require!(
            stretched.len() == shape.sizes().len(),
            "stretched must have one entry per sample, got {stretched:?}"
        );
        require!(count > 0, "m must be at least 1");
        let stream = Stream::new(seed);
        Ok(Self {
            shape,
            stretched,
            stream,
            count,
        })
    }
}

/// Transforms independent `uniforms` into order statistics, alternately maximum and minimum.
fn transform_to_order_statistics(uniforms: &mut [f64]) {
    let (mut low, mut high, len) = (0.0, 1.0, uniforms.len());
    for (position, uniform) in uniforms.iter_mut().enumerate() {
        let width = (high - low) * uniform.powf(1.0 / (len - position) as f64);
        if position % 2 == 0 {
            high = low + width;
            *uniform = high;
        } else {
            low = high - width;
            *uniform = low;
        }
    }
}

impl Sampler for OrderStatistics {
    fn shape(&self) -> &Shape {
        &self.shape
    }

    fn count(&self) -> u64 {
        self.count
    }

    fn fill(&self, start: u64, tuples: &mut TupleBatch) {
        let (len, shuffles) = (tuples.len(), self.stream.derive_stream(MAX_SLOTS as u64));
        tuples.weights.fill(1.0);
        let mut points = [[0.0; BLOCK]; MAX_SLOTS];
        for first in (0..len).step_by(BLOCK) {
            let block = BLOCK.min(len - first);
            for (slot, uniforms) in points[..self.shape.slots()].iter_mut().enumerate() {
                fill_scrambled_points(
                    self.stream,
                    slot,
                    start + first as u64,
                    &mut uniforms[..block],
                );
            }
            for index in first..first + block {
                let mut tuple = points.each_ref().map(|uniforms| uniforms[index - first]);
                let shuffles = shuffles.derive_stream(start + index as u64);
                for ((size, slots), &stretched) in self.shape.samples().zip(&self.stretched) {
                    let uniforms = &mut tuple[slots.clone()];
                    for uniform in uniforms.iter_mut().take(stretched) {
                        let t = *uniform;
                        tuples.weights[index] *= 6.0 * t * (1.0 - t);
                        *uniform = t * (t * (3.0 - 2.0 * t));
                    }
                    transform_to_order_statistics(uniforms);
                    // Shuffled, they are independent again, so all tuples are equally likely.
                    shuffles.derive_stream(slots.start as u64).shuffle(uniforms);
                    for (position, (slot, &uniform)) in slots.zip(&*uniforms).enumerate() {
                        let available_rows = size - position;
                        tuples.slot_mut(slot)[index] =
                            floor_index(uniform * available_rows as f64).min(available_rows - 1);
                    }
                }
            }
        }
        for (_, slots) in self.shape.samples() {
            tuples.convert_ranks_to_rows(slots);
        }
    }

    fn can_have_zero_weight(&self) -> bool {
        self.stretched.iter().any(|&coordinates| coordinates > 0)
    }
}
