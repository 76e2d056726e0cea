//! Differences and midpoints of sorted values.
//!
//! Rounding preserves their order, so the entries that one entry pairs with below a cut form a
//! range, whose end is monotone in the entry (Johnson and Mizoguchi 1978).

use rayon::prelude::*;

use super::distinct_rows::{DistinctRows, RowWeights, compute_prefix_sums};
use super::exact_values::ExactValues;
use super::{Cut, PairCollector, PairFamily, Threshold, find_partition_point};
use crate::error::Result;
use crate::memory::allocate_filled;
use crate::parallel::{CHUNK_SIZE, CancellationToken, poll_cancellation};
use crate::sort::keys::Column;

#[derive(Clone, Copy, PartialEq)]
enum PairForm {
    /// |a − b| over pairs of distinct rows.
    AbsoluteDifferences,
    /// (a + b) / 2, also of a row with itself.
    Midpoints,
    /// a − b, where a is among this many leading entries and b is among the rest.
    Differences(usize),
}

/// A pair is two entries, and its value increases with the second. A cut's state is, for each first
/// entry, the end of its range of second entries.
pub struct SortedPairs {
    form: PairForm,
    entries: DistinctRows,
    values: ExactValues,
    cumulative: Vec<u64>,
    /// For one sample, the weight of the pairs within each entry.
    within: Vec<u128>,
}

impl SortedPairs {
    pub fn from_absolute_differences(
        x: Column,
        weights: RowWeights,
        token: &CancellationToken,
    ) -> Result<Self> {
        Self::from_one_sample(PairForm::AbsoluteDifferences, x, weights, token)
    }

    pub fn from_midpoints(
        x: Column,
        weights: RowWeights,
        token: &CancellationToken,
    ) -> Result<Self> {
        Self::from_one_sample(PairForm::Midpoints, x, weights, token)
    }

    fn from_one_sample(
        form: PairForm,
        x: Column,
        weights: RowWeights,
        token: &CancellationToken,
    ) -> Result<Self> {
        let mut entries = DistinctRows::default();
        let rows = entries.add(&[x], weights, token)?;
        let mut within = entries.sum_squared_weights()?;
        for (within, &weight) in within.iter_mut().zip(&entries.weights) {
            let distinct_pairs = (u128::from(weight).pow(2) - *within) / 2;
            *within = distinct_pairs
                + if form == PairForm::AbsoluteDifferences {
                    0
                } else {
                    *within
                };
        }
        Ok(Self {
            form,
            values: ExactValues::from_rows(x, &rows, token)?,
            cumulative: compute_prefix_sums(entries.weights.iter().copied())?,
            within,
            entries,
        })
    }

    pub fn from_differences(
        samples: [(Column, RowWeights); 2],
        token: &CancellationToken,
    ) -> Result<Self> {
        let ([(x, x_weights), (y, y_weights)], mut entries) = (samples, DistinctRows::default());
        let leading = entries.add(&[x], x_weights, token)?;
        let mut trailing = entries.add(&[y], y_weights, token)?;
        // Differences rise as y falls.
        trailing.reverse();
        entries.weights[leading.len()..].reverse();
        let mirror = (2 * leading.len() + trailing.len() - 1) as u64;
        for entry in &mut entries.entry_by_row[x.rows()..] {
            *entry = (mirror - u64::from(*entry)) as u32;
        }
        Ok(Self {
            form: PairForm::Differences(leading.len()),
            values: ExactValues::from_rows(x, &leading, token)?
                .concatenate(&ExactValues::from_rows(y, &trailing, token)?)?,
            cumulative: compute_prefix_sums(entries.weights.iter().copied())?,
            within: Vec::new(),
            entries,
        })
    }

    /// The first entry that `entry` pairs with.
    #[inline(always)]
    fn find_range_start(&self, entry: usize) -> usize {
        match self.form {
            PairForm::Differences(leading) => leading,
            _ => entry + usize::from(self.within[entry] == 0),
        }
    }

    /// The weight of the pairs of `entry` with the entries before `end`.
    #[inline(always)]
    fn weight_before(&self, entry: usize, end: usize) -> u128 {
        let (within_entry, first_other) = match self.form {
            PairForm::Differences(leading) => (0, leading),
            _ if end > entry => (self.within[entry], entry + 1),
            _ => return 0,
        };
        let paired_weight = self.cumulative[end] - self.cumulative[first_other];
        within_entry + u128::from(self.entries.weights[entry]) * u128::from(paired_weight)
    }
}

impl PairFamily for SortedPairs {
    fn entries(&self) -> &DistinctRows {
        &self.entries
    }

    #[inline(always)]
    fn evaluate(&self, [a, b]: [u32; 2]) -> f64 {
        let (a, b) = (a as usize, b as usize);
        match self.form {
            PairForm::AbsoluteDifferences => self.values.subtract(b, a),
            PairForm::Midpoints => self.values.compute_midpoint(a, b),
            PairForm::Differences(_) => self.values.subtract(a, b),
        }
    }

    fn weight(&self, [a, b]: [u32; 2]) -> u128 {
        self.weight_before(a as usize, b as usize + 1) - self.weight_before(a as usize, b as usize)
    }

    fn compute_cut(&self, threshold: Threshold, token: &CancellationToken) -> Result<Cut> {
        let entry_count = self.entries.weights.len();
        let first_count = match self.form {
            PairForm::Differences(leading) => leading,
            _ => entry_count,
        };
        let (limit, inclusive) = (threshold.value(), threshold.is_above());
        let is_below = |entry: usize, other: usize| {
            let value = self.evaluate([entry as u32, other as u32]);
            (value < limit) | (inclusive & (value == limit))
        };
        let mut state = allocate_filled(0, first_count)?;
        let chunks = state.par_chunks_mut(CHUNK_SIZE).enumerate();
        let totals = chunks.map(|(chunk_index, ends)| {
            token.check()?;
            let (first, mut pairs, mut weight) = (chunk_index * CHUNK_SIZE, 0, 0);
            let mut end =
                find_partition_point(self.find_range_start(first), entry_count, |index| {
                    is_below(first, index)
                });
            for (stored, entry) in ends.iter_mut().zip(first..) {
                let start = self.find_range_start(entry);
                end = end.max(start);
                while end > start && !is_below(entry, end - 1) {
                    end -= 1;
                }
                while end < entry_count && is_below(entry, end) {
                    end += 1;
                }
                *stored = end as u32;
                pairs += (end - start) as u64;
                weight += self.weight_before(entry, end);
            }
            Result::Ok((pairs, weight))
        });
        let (pairs, weight) = totals.try_reduce(|| (0, 0), |a, b| Ok((a.0 + b.0, a.1 + b.1)))?;
        Ok(Cut {
            threshold,
            pairs,
            weight,
            state,
        })
    }

    fn collect_pairs(
        &self,
        cuts: [&Cut; 2],
        offsets: Option<&[u128]>,
        token: &CancellationToken,
    ) -> Result<Vec<[u32; 2]>> {
        let mut collector = PairCollector::new(cuts, offsets)?;
        for (entry, (&low, &high)) in cuts[0].state.iter().zip(&cuts[1].state).enumerate() {
            poll_cancellation(entry, token)?;
            let before = self.weight_before(entry, low as usize);
            collector.visit(
                (high - low) as usize,
                |len| self.weight_before(entry, low as usize + len) - before,
                |index| [entry as u32, low + index as u32],
            );
        }
        Ok(collector.pairs)
    }

    fn sum_paired_weights(&self, cut: &Cut, token: &CancellationToken) -> Result<Vec<u64>> {
        let weights = &self.entries.weights;
        // Each entry adds its weight to a range of later entries, through a difference array.
        let mut sums = allocate_filled(0u64, weights.len() + 1)?;
        let runs = || {
            let run = |(entry, &end): (usize, &u32)| match self.form {
                PairForm::Differences(leading) => (entry, leading, leading, end as usize),
                _ => (entry, entry, (entry + 1).min(end as usize), end as usize),
            };
            cut.state.iter().enumerate().map(run)
        };
        for (entry, _, later, end) in runs() {
            poll_cancellation(entry, token)?;
            sums[later] = sums[later].wrapping_add(weights[entry]);
            sums[end] = sums[end].wrapping_sub(weights[entry]);
        }
        for entry in 1..sums.len() {
            sums[entry] = sums[entry].wrapping_add(sums[entry - 1]);
        }
        for (entry, start, _, end) in runs() {
            sums[entry] += self.cumulative[end] - self.cumulative[start];
        }
        sums.pop();
        Ok(sums)
    }

    /// Absolute differences exclude a row's pair with itself; midpoints count it in both slots.
    fn count_self_pairs(&self, cut: &Cut, entry: usize) -> i64 {
        match self.form {
            PairForm::Differences(_) => 0,
            _ if cut.state[entry] as usize <= entry => 0,
            PairForm::AbsoluteDifferences => -1,
            PairForm::Midpoints => 1,
        }
    }
}
