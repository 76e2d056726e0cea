//! Samples for the kernel's conditional mean given each of many anchor rows.

use super::{MAX_SLOTS, Net, Sampler, Shape, TupleBatch};
use crate::error::Result;
use crate::random::{Stream, convert_bits_to_uniform, convert_uniform_to_bits};
use crate::require;
use crate::simd::run_vectorized;

/// Tuples indexed by anchor, position and inner sample, the last varying fastest.
///
/// A position is the slot that the anchor fills. Each (anchor, position) takes the next points of
/// one long net, so its inner samples are stratified. A separate digital shift for each makes the
/// errors of different anchors independent.
pub struct ConditionalSampler {
    net: Net,
    stream: Stream,
    slot: usize,
    positions: u64,
    anchors: Vec<usize>,
}

impl ConditionalSampler {
    /// Each anchor has `net.count()` inner samples per position, which must be a power of two.
    pub fn new(
        net: Net,
        sample: usize,
        anchors: Vec<usize>,
        symmetric: bool,
        seed: u64,
    ) -> Result<Self> {
        let (size, slots) = net.shape().samples().nth(sample).unwrap_or((0, 0..0));
        require!(
            !anchors.is_empty() && anchors.iter().all(|&anchor| anchor < size),
            "anchors must be non-empty row indices below {size}, the size of sample {sample}"
        );
        require!(
            net.count().is_power_of_two(),
            "the inner sample count must be a power of two, got {}",
            net.count()
        );
        Ok(Self {
            net,
            stream: Stream::new(seed),
            slot: slots.start,
            positions: if symmetric { 1 } else { slots.len() as u64 },
            anchors,
        })
    }
}

impl Sampler for ConditionalSampler {
    fn shape(&self) -> &Shape {
        self.net.shape()
    }

    fn count(&self) -> u64 {
        self.anchors.len() as u64 * self.positions * self.net.count()
    }

    fn fill(&self, start: u64, tuples: &mut TupleBatch) {
        let (len, inner_count) = (tuples.len(), self.net.count());
        run_vectorized(
            #[inline(always)]
            || {
                let shift = |dimension: usize, first: u64, uniforms: &mut [f64]| {
                    let shifts = self.stream.derive_stream((MAX_SLOTS + dimension) as u64);
                    for (uniform, index) in uniforms.iter_mut().zip(first..) {
                        let word = shifts.draw_u64(index >> inner_count.ilog2());
                        *uniform =
                            convert_bits_to_uniform(convert_uniform_to_bits(*uniform) ^ word);
                    }
                };
                self.net
                    .fill_ranks(self.stream, start, Some(self.slot), shift, tuples);
                for (row, index) in tuples.slot_mut(self.slot).iter_mut().zip(start..) {
                    *row = self.anchors[(index / (inner_count * self.positions)) as usize];
                }
                for (_, slots) in self.shape().samples() {
                    tuples.convert_ranks_to_rows(slots);
                }
            },
        );
        for offset in (0..len).filter(|_| self.positions > 1) {
            let target =
                self.slot + ((start + offset as u64) / inner_count % self.positions) as usize;
            tuples
                .rows
                .swap(self.slot * len + offset, target * len + offset);
        }
    }
}
