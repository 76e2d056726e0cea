//! The second-order pilot: mixed differences of the kernel over two slots.

use super::{MAX_SLOTS, Sampler, Shape, TupleBatch};
use crate::error::Result;
use crate::random::Stream;
use crate::require;

/// Probes of eight tuples: two halves of the four corners (a, b), (a′, b), (a, b′), (a′, b′).
///
/// The halves share the corner rows, and draw the other rows and the order of the slots
/// independently. The product of their mixed differences, over 4, is then unbiased for the
/// second-order Hoeffding component of the symmetrised kernel.
pub struct Differences {
    shape: Shape,
    /// For each probe, the samples that its two slots belong to.
    pairs: Vec<[usize; 2]>,
    stream: Stream,
}

impl Differences {
    pub fn new(shape: Shape, pairs: Vec<[usize; 2]>, seed: u64) -> Result<Self> {
        for pair in &pairs {
            for &sample in pair {
                let varied = pair.iter().filter(|&&other| other == sample).count();
                let order = shape.orders().get(sample).copied().unwrap_or(0);
                require!(
                    varied <= order && order + varied <= shape.sizes()[sample],
                    "sample {sample} needs order + {varied} rows, to vary {varied} of its slots"
                );
            }
        }
        shape.require_distinct_rows()?;
        let stream = Stream::new(seed);
        Ok(Self {
            shape,
            pairs,
            stream,
        })
    }

    /// Draws the four corner tuples of half `half` of probe `probe`.
    fn draw_corners(&self, probe: usize, half: u64) -> [[usize; MAX_SLOTS]; 4] {
        let mut corners = [[0; MAX_SLOTS]; 4];
        for (sample, (size, slots)) in self.shape.samples().enumerate() {
            let shared = self
                .stream
                .derive_stream(probe as u64)
                .derive_stream(sample as u64);
            let independent = shared.derive_stream(half);
            let belongs = self.pairs[probe].map(|owner| owner == sample);
            let varied = belongs.iter().filter(|&&is| is).count();
            let mut rows = [0; MAX_SLOTS + 2];
            let rows = &mut rows[..slots.len() + varied];
            for (index, row) in rows.iter_mut().enumerate() {
                let stream = if index < 2 * varied {
                    shared
                } else {
                    independent
                };
                *row = stream.draw_index(2 + index as u64, size - index);
            }
            for earlier in (0..rows.len()).rev() {
                let used_row = rows[earlier];
                rows[earlier + 1..]
                    .iter_mut()
                    .for_each(|row| *row += usize::from(*row >= used_row));
            }
            for (index, corner) in corners.iter_mut().enumerate() {
                let corner = &mut corner[slots.clone()];
                corner.copy_from_slice(&rows[varied..]);
                for (position, bit) in (0..2).filter(|&bit| belongs[bit]).enumerate() {
                    if (index >> bit) & 1 == 1 {
                        corner[position] = rows[position];
                    }
                }
                independent.derive_stream(0).shuffle(corner);
            }
        }
        corners
    }
}

impl Sampler for Differences {
    fn shape(&self) -> &Shape {
        &self.shape
    }

    fn count(&self) -> u64 {
        8 * self.pairs.len() as u64
    }

    fn fill(&self, start: u64, tuples: &mut TupleBatch) {
        let slots = self.shape.slots();
        let mut corners = [[0; MAX_SLOTS]; 4];
        for (offset, index) in (start as usize..).take(tuples.len()).enumerate() {
            if offset == 0 || index % 4 == 0 {
                corners = self.draw_corners(index / 8, (index / 4 % 2) as u64);
            }
            tuples.set(offset, &corners[index % 4][..slots], 1.0);
        }
    }
}
