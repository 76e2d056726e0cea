//! Uniform tuples of distinct rows (Blom, 1976), with or without replacement.

use super::combinations::{count_combinations, unrank_combination};
use crate::error::Result;
use crate::oa::shuffle::Shuffle;
use crate::random::{Stream, floor_index};
use crate::require;
use crate::sampler::{MAX_SLOTS, Sampler, Shape, TupleBatch};
use crate::simd::run_vectorized;

pub struct WithReplacement {
    shape: Shape,
    count: u64,
    stream: Stream,
}

impl WithReplacement {
    pub fn new(shape: Shape, count: u64, seed: u64) -> Result<Self> {
        shape.require_distinct_rows()?;
        let stream = Stream::new(seed);
        Ok(Self {
            shape,
            count,
            stream,
        })
    }
}

impl Sampler for WithReplacement {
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
                for (size, slots) in self.shape.samples() {
                    for (position, slot) in slots.clone().enumerate() {
                        let (stream, available_rows) = (
                            self.stream.derive_stream(slot as u64),
                            (size - position) as f64,
                        );
                        for (i, rank) in tuples.slot_mut(slot).iter_mut().enumerate() {
                            *rank =
                                floor_index(stream.draw_uniform(start + i as u64) * available_rows);
                        }
                    }
                    tuples.convert_ranks_to_rows(slots);
                }
                tuples.weights.fill(1.0);
            },
        );
    }
}

/// No set of rows repeats until all have been drawn, and each epoch permutes its rows differently.
pub struct WithoutReplacement {
    shape: Shape,
    count: u64,
    sets_by_sample: Vec<u128>,
    sets: u128,
    shuffle: Shuffle,
    stream: Stream,
}

impl WithoutReplacement {
    /// Whether there are at most 2¹²⁰ sets of rows, so that they can be indexed. Otherwise even 2⁵⁰
    /// independent draws contain a repeat with probability under 10⁻⁶.
    pub fn can_index_sets(shape: &Shape) -> bool {
        let mut samples = shape.samples();
        let sets = samples.try_fold(1u128, |sets, (size, slots)| {
            sets.checked_mul(count_combinations(size, slots.len())?)
        });
        sets.is_some_and(|sets| sets <= 1 << 120)
    }

    pub fn new(shape: Shape, count: u64, seed: u64) -> Result<Self> {
        shape.require_distinct_rows()?;
        require!(
            Self::can_index_sets(&shape),
            "cannot sample without replacement from more than 2¹²⁰ sets of rows"
        );
        let sets_by_sample: Vec<_> = shape
            .samples()
            .filter_map(|(size, slots)| count_combinations(size, slots.len()))
            .collect();
        let (sets, stream) = (sets_by_sample.iter().product(), Stream::new(seed));
        Ok(Self {
            shape,
            count,
            sets_by_sample,
            sets,
            shuffle: Shuffle::new(stream.derive_stream(0), sets),
            stream: stream.derive_stream(1),
        })
    }
}

impl Sampler for WithoutReplacement {
    fn shape(&self) -> &Shape {
        &self.shape
    }

    fn count(&self) -> u64 {
        self.count
    }

    fn fill(&self, start: u64, tuples: &mut TupleBatch) {
        let rows = &mut [0; MAX_SLOTS][..self.shape.slots()];
        for i in 0..tuples.len() {
            let index = u128::from(start) + i as u128;
            let (mut epoch, set_index) = ((index / self.sets) as usize, index % self.sets);
            let mut set = self.shuffle.apply_u128(set_index);
            let stream = self.stream.derive_stream(set_index as u64);
            for ((_, slots), sets) in self.shape.samples().zip(&self.sets_by_sample) {
                let sample_rows = &mut rows[slots.clone()];
                unrank_combination(set % sets, sample_rows);
                set /= sets;
                // A Fisher–Yates shuffle whose choices are offset by the digits of `epoch`.
                for last in 1..sample_rows.len() {
                    let mut other = stream.draw_index((slots.start + last) as u64, last + 1);
                    if epoch > 0 {
                        (other, epoch) = ((other + epoch) % (last + 1), epoch / (last + 1));
                    }
                    sample_rows.swap(last, other);
                }
            }
            tuples.set(i, rows, 1.0);
        }
    }
}
