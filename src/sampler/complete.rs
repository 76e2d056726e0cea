//! Complete enumeration of all tuples.

use super::{MAX_SLOTS, Sampler, Shape, TupleBatch};
use crate::error::{Error, Result};
use crate::simd::run_vectorized;

/// Enumerates the tuples with the first slot varying fastest.
///
/// Ordered tuples are digits in a mixed radix. For a symmetric kernel the digits of each sample
/// never decrease, which gives every set of rows once.
pub struct Complete {
    shape: Shape,
    symmetric: bool,
    distinct: bool,
    /// For each sample, the number of rows that have each distinct value.
    multiplicities: Option<Vec<Vec<u64>>>,
    /// For each sample, the sum of its multiplicities.
    rows: Vec<u64>,
    radices: Vec<usize>,
    /// The number of tuples of each sample alone.
    counts: Vec<u64>,
    count: u64,
}

/// Counts the non-decreasing sequences of `len` digits below `radix`; `None` on overflow.
fn count_multisets(radix: usize, len: usize) -> Option<u64> {
    (0..len as u128).try_fold(1u64, |count, j| {
        u64::try_from(u128::from(count) * (radix as u128 + j) / (j + 1)).ok()
    })
}

impl Complete {
    /// All tuples of distinct rows; with `symmetric`, one order of each.
    pub fn with_distinct_rows(shape: Shape, symmetric: bool) -> Result<Self> {
        shape.require_distinct_rows()?;
        Self::new(shape, symmetric, true, None)
    }

    /// All ordered tuples, repeated rows included: the V-statistic.
    pub fn with_repeats(shape: Shape) -> Result<Self> {
        Self::new(shape, false, false, None)
    }

    /// All tuples of distinct values, weighted by the tuples of distinct rows that give them.
    pub fn with_multiplicities(
        multiplicities: Vec<Vec<u64>>,
        orders: Vec<usize>,
        symmetric: bool,
    ) -> Result<Self> {
        let rows = multiplicities
            .iter()
            .map(|m| m.iter().sum::<u64>() as usize);
        Shape::new(rows.collect(), orders.clone())?.require_distinct_rows()?;
        let shape = Shape::new(multiplicities.iter().map(Vec::len).collect(), orders)?;
        Self::new(shape, symmetric, false, Some(multiplicities))
    }

    fn new(
        shape: Shape,
        symmetric: bool,
        distinct: bool,
        multiplicities: Option<Vec<Vec<u64>>>,
    ) -> Result<Self> {
        let too_many = || Error::Invalid("there are more than 2⁶⁴ tuples; call ustat".into());
        let (mut radices, mut counts) = (Vec::new(), Vec::new());
        for (size, slots) in shape.samples() {
            let order = slots.len();
            radices.extend((0..order).map(|position| match (distinct, symmetric) {
                (false, _) => size,
                (true, false) => size - position,
                (true, true) => size + 1 - order,
            }));
            let count = if symmetric {
                count_multisets(radices[slots.start], order)
            } else {
                radices[slots]
                    .iter()
                    .try_fold(1u64, |count, &r| count.checked_mul(r as u64))
            };
            counts.push(count.ok_or_else(too_many)?);
        }
        let count = counts
            .iter()
            .try_fold(1u64, |total, &count| total.checked_mul(count));
        let count = count.ok_or_else(too_many)?;
        let rows = multiplicities
            .iter()
            .flatten()
            .map(|m| m.iter().sum())
            .collect();
        Ok(Self {
            shape,
            symmetric,
            distinct,
            multiplicities,
            rows,
            radices,
            counts,
            count,
        })
    }

    fn decode_digits(&self, mut index: u64) -> [usize; MAX_SLOTS] {
        let mut digits = [0; MAX_SLOTS];
        for ((_, slots), &count) in self.shape.samples().zip(&self.counts) {
            let mut remainder = index % count;
            index /= count;
            if !self.symmetric {
                for slot in slots {
                    digits[slot] = (remainder % self.radices[slot] as u64) as usize;
                    remainder /= self.radices[slot] as u64;
                }
                continue;
            }
            for (earlier, slot) in slots.enumerate().rev() {
                let count_before = |digit| count_multisets(digit, earlier + 1).unwrap_or(u64::MAX);
                let (mut low, mut high) = (0, self.radices[slot]);
                while high - low > 1 {
                    let middle = low + (high - low) / 2;
                    (low, high) = if count_before(middle) <= remainder {
                        (middle, high)
                    } else {
                        (low, middle)
                    };
                }
                digits[slot] = low;
                remainder -= count_before(low);
            }
        }
        digits
    }

    #[inline(always)]
    fn fill_digits(&self, start: u64, tuples: &mut TupleBatch) {
        let (slots, len) = (self.shape.slots(), tuples.len());
        let mut bounded_by_next = [false; MAX_SLOTS];
        for (_, sample) in self.shape.samples() {
            bounded_by_next[sample.start..sample.end - 1].fill(self.symmetric);
        }
        let limit = |digits: &[usize], slot: usize| match bounded_by_next[slot] {
            true => digits[slot + 1] + 1,
            false => self.radices[slot],
        };
        let mut digits = self.decode_digits(start);
        let mut filled = 0;
        while filled < len {
            let run = (limit(&digits, 0) - digits[0]).min(len - filled);
            for (step, row) in tuples.slot_mut(0)[filled..][..run].iter_mut().enumerate() {
                *row = digits[0] + step;
            }
            for (slot, &digit) in digits[..slots].iter().enumerate().skip(1) {
                tuples.slot_mut(slot)[filled..][..run].fill(digit);
            }
            filled += run;
            if let Some(incremented) =
                (1..slots).find(|&slot| digits[slot] + 1 < limit(&digits, slot))
            {
                digits[incremented] += 1;
                digits[..incremented].fill(0);
            }
        }
    }

    fn apply_multiplicities(&self, multiplicities: &[Vec<u64>], tuples: &mut TupleBatch) {
        tuples.weights.fill(self.count as f64);
        for (((_, slots), row_counts), &rows) in
            self.shape.samples().zip(multiplicities).zip(&self.rows)
        {
            for (position, slot) in slots.clone().enumerate() {
                for index in 0..tuples.len() {
                    let value = tuples.slot(slot)[index];
                    let repeats = (slots.start..slot).filter(|&s| tuples.slot(s)[index] == value);
                    let repeats = repeats.count() as u64;
                    let mut probability = row_counts[value].saturating_sub(repeats) as f64
                        / (rows - position as u64) as f64;
                    if self.symmetric {
                        probability *= (position + 1) as f64 / (repeats + 1) as f64;
                    }
                    tuples.weights[index] *= probability;
                }
            }
        }
    }
}

impl Sampler for Complete {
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
                self.fill_digits(start, tuples);
                tuples.weights.fill(1.0);
                for (_, slots) in self.shape.samples().filter(|_| self.distinct) {
                    if self.symmetric {
                        for (earlier, slot) in slots.enumerate().skip(1) {
                            tuples
                                .slot_mut(slot)
                                .iter_mut()
                                .for_each(|row| *row += earlier);
                        }
                    } else {
                        tuples.convert_ranks_to_rows(slots);
                    }
                }
            },
        );
        if let Some(multiplicities) = &self.multiplicities {
            self.apply_multiplicities(multiplicities, tuples);
        }
    }

    fn can_have_zero_weight(&self) -> bool {
        self.multiplicities.is_some()
    }
}

#[cfg(test)]
mod tests {
    use std::collections::HashSet;

    use super::*;

    fn list_tuples(sampler: &Complete, chunk: u64) -> Vec<(Vec<usize>, f64)> {
        let mut tuples = TupleBatch::default();
        let mut listed = Vec::new();
        for start in (0..sampler.count()).step_by(chunk as usize) {
            tuples.resize(
                sampler.shape().slots(),
                chunk.min(sampler.count() - start) as usize,
            );
            sampler.fill(start, &mut tuples);
            listed.extend((0..tuples.len()).map(|i| (tuples.tuple(i), tuples.weights[i])));
        }
        listed
    }

    #[test]
    fn each_tuple_appears_once_for_any_chunk_length() {
        let shape = Shape::new(vec![5, 4], vec![3, 2]).unwrap();
        for (symmetric, expected) in [(true, 10 * 6), (false, 60 * 12)] {
            let sampler = Complete::with_distinct_rows(shape.clone(), symmetric).unwrap();
            let listed = list_tuples(&sampler, 1000);
            assert_eq!(listed, list_tuples(&sampler, 1));
            assert_eq!(listed, list_tuples(&sampler, 7));
            let seen: HashSet<_> = listed.iter().map(|(rows, _)| rows).collect();
            assert_eq!((seen.len(), listed.len()), (expected, expected));
            for t in seen {
                assert!(t[0] != t[1] && t[0] != t[2] && t[1] != t[2] && t[3] != t[4]);
                assert!(t[..3].iter().all(|&row| row < 5) && t[3..].iter().all(|&row| row < 4));
                assert!(!symmetric || (t[..3].is_sorted() && t[3..].is_sorted()));
            }
        }
    }

    #[test]
    fn collapsed_weights_count_the_rows() {
        let sampler = Complete::with_multiplicities(vec![vec![1, 3]], vec![2], true).unwrap();
        let expected = [(vec![0, 0], 0.0), (vec![0, 1], 1.5), (vec![1, 1], 1.5)];
        assert_eq!(list_tuples(&sampler, 2), expected);
    }

    #[test]
    fn last_tuple_of_a_huge_enumeration_is_correct() {
        let n = 5_000_000_000;
        let sampler =
            Complete::with_distinct_rows(Shape::new(vec![n], vec![2]).unwrap(), true).unwrap();
        let mut tuples = TupleBatch::default();
        tuples.resize(2, 1);
        sampler.fill(sampler.count() - 1, &mut tuples);
        assert_eq!(tuples.rows, [n - 2, n - 1]);
    }
}
