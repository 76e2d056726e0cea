//! Totals and central moments of per-row values, computed without storing the rows.

use std::array::from_fn;
use std::ops::Range;

use rayon::prelude::*;

use super::reduce::split_range;
use crate::error::Result;
use crate::memory::try_par_collect;
use crate::parallel::CancellationToken;
use crate::simd::run_vectorized;
use crate::sum::ExactSum;

/// Rows that a `SummaryBuilder` buffers between two updates of its moments.
const BLOCK_SIZE: usize = 256;
const LANE_COUNT: usize = 8;

/// The moments of K columns over the rows of one sample.
pub struct Summary<const K: usize> {
    row_count: f64,
    totals: [ExactSum; K],
    means: [f64; K],
    /// Sums of products of deviations from `means`.
    pub scatter: [[f64; K]; K],
    /// For each column, Σz³ and Σz⁴, where z is the deviation scaled so that Σz² = 1.
    pub higher_moments: [[f64; 2]; K],
}

impl<const K: usize> Default for Summary<K> {
    fn default() -> Self {
        Self {
            row_count: 0.0,
            totals: from_fn(|_| ExactSum::default()),
            means: [0.0; K],
            scatter: [[0.0; K]; K],
            higher_moments: [[0.0; 2]; K],
        }
    }
}

impl<const K: usize> Summary<K> {
    /// Runs `push_rows` on the `ranges` in parallel, and merges the results in their order.
    pub fn from_ranges(
        ranges: Vec<Range<usize>>,
        token: &CancellationToken,
        push_rows: &(dyn Fn(Range<usize>, &mut SummaryBuilder<K>) -> Result<()> + Sync),
    ) -> Result<Self> {
        let summarize = |range| {
            let mut builder = SummaryBuilder::new(token);
            push_rows(range, &mut builder)?;
            builder.finish()
        };
        let mut summaries = try_par_collect(ranges.into_par_iter().map(summarize))?.into_iter();
        summaries.try_fold(Self::default(), |merged, next| Ok(merged.merge(&next?)))
    }

    /// Summarizes `get_row(0), …, get_row(len - 1)`.
    pub fn from_fn(
        len: usize,
        token: &CancellationToken,
        get_row: impl Fn(usize) -> [f64; K] + Sync,
    ) -> Result<Self> {
        Self::from_ranges(split_range(len), token, &|mut range, builder| {
            range.try_for_each(|index| builder.push(get_row(index)))
        })
    }

    pub fn totals(&self) -> [f64; K] {
        self.totals.each_ref().map(ExactSum::value)
    }

    pub fn merge(mut self, other: &Self) -> Self {
        for (total, other_total) in self.totals.iter_mut().zip(&other.totals) {
            total.merge(other_total);
        }
        self.merge_moments(other);
        self
    }

    /// Merges all fields but `totals`, by the pairwise update of Chan, Golub and LeVeque.
    fn merge_moments(&mut self, other: &Self) {
        let (row_count, means, scatter) = (other.row_count, other.means, other.scatter);
        if row_count == 0.0 {
            return;
        }
        let fraction = row_count / (self.row_count + row_count);
        let deltas: [f64; K] = from_fn(|a| means[a] - self.means[a]);
        for a in 0..K {
            let old_scatter = self.scatter[a][a];
            self.means[a] += fraction * deltas[a];
            for b in 0..K {
                let between = self.row_count * fraction * deltas[a] * deltas[b];
                self.scatter[a][b] += scatter[a][b] + between;
            }
            let scale = compute_inverse_root(self.scatter[a][a]);
            let offset = deltas[a] * scale;
            let left = shift_moments(
                self.higher_moments[a],
                self.row_count,
                old_scatter.sqrt() * scale,
                -fraction * offset,
            );
            let right = shift_moments(
                other.higher_moments[a],
                row_count,
                scatter[a][a].sqrt() * scale,
                (1.0 - fraction) * offset,
            );
            self.higher_moments[a] = [left[0] + right[0], left[1] + right[1]];
        }
        self.row_count += row_count;
    }
}

/// Returns 1 / √`scatter`, or 0 for a constant column.
#[inline(always)]
fn compute_inverse_root(scatter: f64) -> f64 {
    if scatter > 0.0 {
        scatter.sqrt().recip()
    } else {
        0.0
    }
}

/// Returns Σw³ and Σw⁴ for w = `scale` · z + `offset`, given Σz = 0, Σz² = 1, Σz³ and Σz⁴.
fn shift_moments([third, fourth]: [f64; 2], count: f64, scale: f64, offset: f64) -> [f64; 2] {
    let (second, third) = (scale * scale, scale * scale * scale * third);
    let square = offset * offset;
    [
        third + offset * (3.0 * second + count * square),
        second * second * fourth + 4.0 * offset * third + square * (6.0 * second + count * square),
    ]
}

pub struct SummaryBuilder<'a, const K: usize> {
    block: [[f64; BLOCK_SIZE]; K],
    buffered_count: usize,
    summary: Summary<K>,
    token: &'a CancellationToken,
}

impl<'a, const K: usize> SummaryBuilder<'a, K> {
    pub fn new(token: &'a CancellationToken) -> Self {
        Self {
            block: [[0.0; BLOCK_SIZE]; K],
            buffered_count: 0,
            summary: Summary::default(),
            token,
        }
    }

    pub fn finish(&mut self) -> Result<Summary<K>> {
        self.flush()?;
        Ok(std::mem::take(&mut self.summary))
    }

    /// Adds one row. Fails only if `token` is cancelled.
    #[inline(always)]
    pub fn push(&mut self, row: [f64; K]) -> Result<()> {
        let index = self.buffered_count % BLOCK_SIZE;
        for (column, value) in self.block.iter_mut().zip(row) {
            column[index] = value;
        }
        self.buffered_count = index + 1;
        if index + 1 == BLOCK_SIZE {
            self.flush()?;
        }
        Ok(())
    }

    #[inline(never)]
    fn flush(&mut self) -> Result<()> {
        let row_count = std::mem::take(&mut self.buffered_count);
        if row_count == 0 {
            return Ok(());
        }
        let mut moments = Summary::<K>::default();
        let (means, scatter) = (&mut moments.means, &mut moments.scatter);
        moments.row_count = row_count as f64;
        run_vectorized(
            #[inline(always)]
            || {
                for (a, column) in self.block.iter_mut().enumerate() {
                    // Subtracting `first` makes the scatter of a constant column exactly 0.
                    let first = column[0];
                    column[row_count..].fill(first);
                    let offset_sum = sum_block(|row| column[row] - first);
                    self.summary.totals[a].add(first * row_count as f64 + offset_sum);
                    let mean_offset = offset_sum / row_count as f64;
                    means[a] = first + mean_offset;
                    for value in column.iter_mut() {
                        *value = (*value - first) - mean_offset;
                    }
                    column[row_count..].fill(0.0);
                }
                for (a, left) in self.block.iter().enumerate() {
                    for (b, right) in self.block.iter().enumerate().take(a + 1) {
                        scatter[a][b] = sum_block(|row| left[row] * right[row]);
                        scatter[b][a] = scatter[a][b];
                    }
                    let scale = compute_inverse_root(scatter[a][a]);
                    let square = |row: usize| (left[row] * scale) * (left[row] * scale);
                    moments.higher_moments[a] = [
                        sum_block(|row| square(row) * (left[row] * scale)),
                        sum_block(|row| square(row) * square(row)),
                    ];
                }
            },
        );
        self.summary.merge_moments(&moments);
        self.token.check()
    }
}

/// Sums `term` over `0..BLOCK_SIZE`, with one partial sum per vector lane.
#[inline(always)]
fn sum_block(term: impl Fn(usize) -> f64) -> f64 {
    let mut lanes = [0.0; LANE_COUNT];
    for group in 0..BLOCK_SIZE / LANE_COUNT {
        for (lane, sum) in lanes.iter_mut().enumerate() {
            *sum += term(group * LANE_COUNT + lane);
        }
    }
    lanes.iter().sum()
}
