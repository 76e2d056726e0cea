//! The slopes between points that differ in x.
//!
//! Sort the points by x. A pair's slope is below t if and only if y − t·x reverses its order. So a
//! cut counts inversions, and the pairs between two cuts are those that they order differently. The
//! order of y − t·x must be exact, or the cuts could contradict each other.

use std::cmp::Ordering;

use rayon::prelude::*;

use super::distinct_rows::{DistinctRows, RowWeights, compute_prefix_sums};
use super::exact_values::{ExactValues, compute_sign_of_sum, decompose_float, split_difference};
use super::weight_tree::WeightTree;
use super::{Cut, PairCollector, PairFamily, Threshold};
use crate::error::Result;
use crate::exact::dominance::count_inversions;
use crate::memory::{allocate_capacity, allocate_filled, tabulate, try_collect};
use crate::parallel::{CHUNK_SIZE, CancellationToken, poll_cancellation};
use crate::require;
use crate::simd::{prefetch, run_vectorized};
use crate::sort::keys::{Column, decode_float, encode_float};
use crate::sort::sort_items;

/// Loop iterations between a prefetch and its use.
const PREFETCH_DISTANCE: usize = 16;

/// Entries are in the order of x, and then of y. A cut's state is their ranks by y − t·x.
pub struct Slopes {
    entries: DistinctRows,
    x: ExactValues,
    y: ExactValues,
    /// The maximum |x| and |y|, if either holds integers that `f64` would round.
    rounded_magnitudes: Option<[f64; 2]>,
    has_unit_weights: bool,
}

impl Slopes {
    pub fn new(
        x: Column,
        y: Column,
        weights: RowWeights,
        token: &CancellationToken,
    ) -> Result<Self> {
        let mut entries = DistinctRows::default();
        let rows = entries.add(&[x, y], weights, token)?;
        let x = ExactValues::from_rows(x, &rows, token)?.centre_exactly()?;
        let y = ExactValues::from_rows(y, &rows, token)?.centre_exactly()?;
        let ranges = [&x, &y].map(|column| {
            let values = (0..rows.len()).map(|entry| column.split(entry)[0]);
            values.fold((f64::MAX, f64::MIN), |(low, high), value| {
                (low.min(value), high.max(value))
            })
        });
        require!(
            ranges.iter().all(|(low, high)| (high - low).is_finite()),
            "x or y has values so large that their differences overflow; rescale them"
        );
        let are_floats = matches!((&x, &y), (ExactValues::Floats(_), ExactValues::Floats(_)));
        Ok(Self {
            rounded_magnitudes: (!are_floats).then(|| ranges.map(|(low, high)| high.max(-low))),
            has_unit_weights: entries.weights.iter().all(|&weight| weight == 1),
            entries,
            x,
            y,
        })
    }

    fn len(&self) -> usize {
        self.entries.weights.len()
    }

    /// Compares y − `slope`·x at entries `a` and `b` exactly.
    fn compare(&self, slope: f64, a: usize, b: usize) -> Ordering {
        if let (ExactValues::Floats(x), ExactValues::Floats(y)) = (&self.x, &self.y) {
            // Double-double arithmetic decides all but near ties, and is much faster.
            let [dx, x_error] = split_difference(x[a], x[b]);
            let [dy, y_error] = split_difference(y[a], y[b]);
            let difference = (-slope).mul_add(dx, dy) + (y_error - slope * x_error);
            let error_bound = 4.0 * f64::EPSILON.powi(2) * (dy.abs() + (slope * dx).abs());
            if difference.abs() > error_bound + f64::MIN_POSITIVE {
                return difference.total_cmp(&0.0);
            }
        }
        let (size, exponent) = decompose_float(slope);
        let [xa, xb, ya, yb] = [(&self.x, a), (&self.x, b), (&self.y, a), (&self.y, b)]
            .map(|(column, entry)| column.to_binary(entry));
        compute_sign_of_sum([
            ya,
            (-yb.0, yb.1),
            (-size * xa.0, exponent + xa.1),
            (size * xb.0, exponent + xb.1),
        ])
    }

    fn compute_ranks(&self, threshold: Threshold, token: &CancellationToken) -> Result<Vec<u32>> {
        let (slope, n) = (threshold.value(), self.len());
        if slope == f64::NEG_INFINITY {
            return tabulate(n, token, |entry| entry as u32);
        }
        let mut ranks = allocate_filled(0, n)?;
        if slope == f64::INFINITY {
            let mut start = 0;
            for end in
                (1..=n).filter(|&index| index == n || self.x.subtract(index, index - 1) != 0.0)
            {
                (start..end).for_each(|entry| ranks[entry] = (n - end + entry - start) as u32);
                start = end;
            }
            return Ok(ranks);
        }
        // A fused multiply-add rounds once, so it may tie two entries but never swaps them. The low
        // bits of large integers are added afterwards, which leaves a small rounding error.
        let approximate = |entry| {
            let ([x, x_error], [y, y_error]) = (self.x.split(entry), self.y.split(entry));
            (-slope).mul_add(x, y) + (y_error - slope * x_error)
        };
        let keys = tabulate(n, token, |entry| encode_float(approximate(entry)))?;
        let mut items = sort_items(n, |entry| [keys[entry], entry as u64], token)?;
        drop(keys);
        let size = self.rounded_magnitudes.map(|[x, y]| y + slope.abs() * x);
        let may_tie = |a: &[u64; 2], b: &[u64; 2]| {
            let (low, high) = (decode_float(a[0]), decode_float(b[0]));
            let is_within_error = |size: f64| {
                let error_bound =
                    4.0 * f64::EPSILON * (low.abs() + high.abs() + f64::EPSILON * size);
                size.is_infinite() || high - low <= error_bound + f64::MIN_POSITIVE
            };
            a[0] == b[0] || size.is_some_and(is_within_error)
        };
        let compare_exactly = |&[_, a]: &[u64; 2], &[_, b]: &[u64; 2]| {
            let tied = if threshold.is_above() {
                b.cmp(&a)
            } else {
                a.cmp(&b)
            };
            self.compare(slope, a as usize, b as usize).then(tied)
        };
        let mut rank = 0;
        for run in items.chunk_by_mut(may_tie) {
            match run.len() {
                1 => {}
                ..CHUNK_SIZE => run.sort_unstable_by(compare_exactly),
                _ => run.par_sort_unstable_by(compare_exactly),
            }
            for item in run {
                poll_cancellation(rank, token)?;
                ranks[item[1] as usize] = rank as u32;
                rank += 1;
            }
        }
        Ok(ranks)
    }

    /// Returns, for each entry, the total weight of the entries that it forms an inversion with.
    fn sum_inversion_weights(&self, ranks: &[u32], token: &CancellationToken) -> Result<Vec<u64>> {
        if self.has_unit_weights {
            return try_collect(count_inversions(ranks, token)?.into_iter().map(u64::from));
        }
        let weights = &self.entries.weights;
        let mut by_rank = allocate_filled(0, weights.len())?;
        (ranks.iter().zip(weights)).for_each(|(&rank, &weight)| by_rank[rank as usize] = weight);
        let lower = compute_prefix_sums(by_rank.iter().copied())?;
        let (mut tree, mut before) = (WeightTree::new(weights.len())?, 0);
        let mut sums = by_rank;
        for (start, sums) in (0..).step_by(CHUNK_SIZE).zip(sums.chunks_mut(CHUNK_SIZE)) {
            token.check()?;
            run_vectorized(
                #[inline(always)]
                || {
                    for (entry, sums) in (start..).zip(sums) {
                        let later = ranks
                            .get(entry + PREFETCH_DISTANCE)
                            .map_or(0, |&rank| rank as usize);
                        tree.prefetch_path(later);
                        prefetch(&raw const lower[later]);
                        let rank = ranks[entry] as usize;
                        let lower_before = tree.insert(rank, weights[entry]);
                        *sums = (before - lower_before) + (lower[rank] - lower_before);
                        before += weights[entry];
                    }
                },
            );
        }
        Ok(sums)
    }
}

impl PairFamily for Slopes {
    fn entries(&self) -> &DistinctRows {
        &self.entries
    }

    fn evaluate(&self, [a, b]: [u32; 2]) -> f64 {
        let (a, b) = (a as usize, b as usize);
        self.y.subtract(a, b) / self.x.subtract(a, b)
    }

    fn weight(&self, pair: [u32; 2]) -> u128 {
        let [a, b] = pair.map(|entry| u128::from(self.entries.weights[entry as usize]));
        a * b
    }

    /// Two differences and their ratio are each rounded.
    fn rounding_ulps(&self) -> i128 {
        4
    }

    fn compute_cut(&self, threshold: Threshold, token: &CancellationToken) -> Result<Cut> {
        let state = self.compute_ranks(threshold, token)?;
        let counts = count_inversions(&state, token)?;
        let pairs = counts.into_iter().map(u64::from).sum::<u64>() / 2;
        let mut weight = u128::from(pairs);
        if !self.has_unit_weights && pairs > 0 {
            let paired_weights = self.sum_inversion_weights(&state, token)?;
            let terms = paired_weights.iter().zip(&self.entries.weights);
            weight = terms
                .map(|(&a, &b)| u128::from(a) * u128::from(b))
                .sum::<u128>()
                / 2;
        }
        Ok(Cut {
            threshold,
            pairs,
            weight,
            state,
        })
    }

    /// A merge sort from the first cut's order to the second's visits each such pair once.
    fn collect_pairs(
        &self,
        cuts: [&Cut; 2],
        offsets: Option<&[u128]>,
        token: &CancellationToken,
    ) -> Result<Vec<[u32; 2]>> {
        let (n, mut collector) = (self.len(), PairCollector::new(cuts, offsets)?);
        let (mut ranks, mut entry_at) = (allocate_filled(0, n)?, allocate_filled(0, n)?);
        for (entry, (&source, &target)) in cuts[0].state.iter().zip(&cuts[1].state).enumerate() {
            poll_cancellation(entry, token)?;
            (ranks[source as usize], entry_at[target as usize]) = (target, entry as u32);
        }
        let weights = match self.has_unit_weights || offsets.is_none() {
            true => Vec::new(),
            false => tabulate(n, token, |index| {
                self.entries.weights[entry_at[index] as usize]
            })?,
        };
        let (mut left, mut cumulative) =
            (allocate_capacity(n)?, allocate_capacity(weights.len() + 1)?);
        for width in (0..usize::BITS)
            .map(|level| 1 << level)
            .take_while(|&w| w < n)
        {
            for (block_index, block) in ranks.chunks_mut(2 * width).enumerate() {
                poll_cancellation(block_index * width, token)?;
                if block.len() <= width || block[width - 1] < block[width] {
                    continue;
                }
                // The leading entries of the left half stay where they are.
                let mut target = block[..width].partition_point(|&rank| rank < block[width]);
                left.clear();
                left.extend_from_slice(&block[target..width]);
                if !weights.is_empty() {
                    cumulative.clear();
                    cumulative.push(0);
                    for &rank in &left {
                        cumulative.push(cumulative[cumulative.len() - 1] + weights[rank as usize]);
                    }
                }
                let mut merged = 0;
                for source in width..block.len() {
                    poll_cancellation(source, token)?;
                    let rank = block[source];
                    while merged < left.len() && left[merged] < rank {
                        block[target] = left[merged];
                        (target, merged) = (target + 1, merged + 1);
                    }
                    if merged == left.len() {
                        break;
                    }
                    let weight = |len: usize| match weights.get(rank as usize) {
                        Some(&entry_weight) => {
                            u128::from(entry_weight)
                                * u128::from(cumulative[merged + len] - cumulative[merged])
                        }
                        None => len as u128,
                    };
                    collector.visit(left.len() - merged, weight, |index| {
                        [left[merged + index], rank]
                    });
                    block[target] = rank;
                    target += 1;
                }
                block[target..target + left.len() - merged].copy_from_slice(&left[merged..]);
            }
        }
        let entry_at = &entry_at;
        (collector.pairs.par_iter_mut().with_min_len(CHUNK_SIZE))
            .for_each(|pair| *pair = pair.map(|rank| entry_at[rank as usize]));
        Ok(collector.pairs)
    }

    fn sum_paired_weights(&self, cut: &Cut, token: &CancellationToken) -> Result<Vec<u64>> {
        self.sum_inversion_weights(&cut.state, token)
    }
}
