//! Cyclic designs (Blom, 1976): the tuples `(i + a, i + b, …)` modulo `n`, read in sequence.
//!
//! A pass puts every row of a sample once in each of its slots. Each sample starts a new pass,
//! with new offsets, after its own number of rows, so unequal samples all stay balanced.

use crate::error::Result;
use crate::oa::shuffle::Shuffle;
use crate::random::Stream;
use crate::sampler::{MAX_SLOTS, Sampler, Shape, TupleBatch};
use crate::simd::run_vectorized;

pub struct Cyclic {
    shape: Shape,
    count: u64,
    stream: Stream,
    /// For each sample, a permutation that gives each pass's offset between the first two slots.
    differences: Vec<Shuffle>,
}

impl Cyclic {
    pub fn new(shape: Shape, count: u64, seed: u64) -> Result<Self> {
        shape.require_distinct_rows()?;
        let stream = Stream::new(seed);
        let differences = (1..).zip(shape.sizes());
        let differences = differences
            .map(|(label, &size)| Shuffle::new(stream.derive_stream(label), size as u128 - 1));
        Ok(Self {
            differences: differences.collect(),
            shape,
            count,
            stream: stream.derive_stream(0),
        })
    }

    /// Writes the first tuple of a pass, which is uniform on those of distinct rows.
    pub fn fill_offsets(&self, sample: usize, pass: u64, offsets: &mut [usize]) {
        let size = self.shape.sizes()[sample];
        let stream = self.stream.derive_stream(sample as u64).derive_stream(pass);
        for (position, rank) in offsets.iter_mut().enumerate() {
            *rank = match position {
                0 => 0,
                1 => self.differences[sample].apply((pass % (size as u64 - 1)) as usize),
                _ => stream.draw_index(position as u64, size - position),
            };
        }
        for earlier in (0..offsets.len()).rev() {
            for later in earlier + 1..offsets.len() {
                offsets[later] += usize::from(offsets[later] >= offsets[earlier]);
            }
        }
        let rotation = stream.draw_index(0, size);
        for offset in offsets {
            *offset = wrap(*offset + rotation, size);
        }
    }
}

/// `row % size`, for a row below twice the size.
#[inline(always)]
fn wrap(row: usize, size: usize) -> usize {
    row.min(row.wrapping_sub(size))
}

impl Sampler for Cyclic {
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
                for (sample, (size, slots)) in self.shape.samples().enumerate() {
                    let offsets = &mut [0; MAX_SLOTS][..slots.len()];
                    let (mut pass, mut phase) =
                        (start / size as u64, (start % size as u64) as usize);
                    let mut filled = 0;
                    while filled < tuples.len() {
                        let run = (size - phase).min(tuples.len() - filled);
                        self.fill_offsets(sample, pass, offsets);
                        for (slot, offset) in slots.clone().zip(&*offsets) {
                            let rows = &mut tuples.slot_mut(slot)[filled..filled + run];
                            for (i, row) in rows.iter_mut().enumerate() {
                                *row = wrap(offset + phase + i, size);
                            }
                        }
                        (pass, phase, filled) = (pass + 1, 0, filled + run);
                    }
                }
                tuples.weights.fill(1.0);
            },
        );
    }
}
