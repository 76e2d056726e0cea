//! Lehmann's two-sample kernel: [x₁ < y₁ and x₂ < y₁] + [y₁ < x₁ and y₂ < x₁], symmetrised.
//!
//! Ties count as if broken at random. Let a be the probability that a row of the other sample lies
//! above a row, b that two of them lie below it, and e that one ties with it. Averaged over the
//! other sample, the kernel of two rows is min(a, a′) + (b + b′) / 2, minus e / 6 if the two tie.
//! Along the sorted rows a decreases, so a row's sum of the minimum follows from running sums.

use std::mem::take;
use std::ops::Range;

use super::column::{Segment, SortedColumn, iter_runs};
use super::influence::{Influence, RowOutput, project_rows};
use super::merge::MergeCursor;
use super::reduce::{CompensatedSum, compute_prefix_sums, compute_suffix_sums, map_pair};
use super::sample::Sample;
use super::summary::SummaryBuilder;
use crate::error::Result;
use crate::memory::allocate_filled;
use crate::parallel::{CancellationToken, poll_cancellation};
use crate::require;
use crate::sort::keys::Column;

/// A variance component below this is the rounding error of terms that are at most 1.
const ABSOLUTE_TOLERANCE: f64 = 1e-14;
/// Keys per partial sum in `ComponentMoments`. Blocks limit the growth of the rounding error.
const BLOCK_SIZE: usize = 64;

/// The statistic, each sample's sum of squared influence, and the second-order term.
pub type LehmannSummary = (f64, [f64; 2], Option<f64>);

/// The first two raw moments of each variable of `ComponentMoments`.
type RawMoments = [[f64; 2]; 4];

/// The distribution of a random ordered pair of rows of one sorted sample.
pub struct PairDistribution<'a, const W: usize, const WEIGHTED: bool> {
    segment: Segment<'a, W, WEIGHTED>,
    /// For each index, the total weights of the pairs: with both rows before it, with the first row
    /// at or after it, and within the run of equal keys that starts at it. `None` for unit weights.
    tables: Option<[Vec<f64>; 3]>,
    inverse_size: f64,
}

impl<'a, const W: usize, const WEIGHTED: bool> PairDistribution<'a, W, WEIGHTED> {
    pub fn new(segment: Segment<'a, W, WEIGHTED>, token: &CancellationToken) -> Result<Self> {
        let (sample, n) = (segment.sample, segment.items.len());
        sample.require_order(2)?;
        let build_tables = |weights: &[f64]| {
            // The weight of a row's pairs with its own copies and with `earlier_weight`.
            let get_pair_weight = |index: usize, earlier_weight: f64| {
                let weight = weights[index];
                weight * (2.0 * earlier_weight + (weight - sample.get_copy_weight(weight)))
            };
            let cumulative = compute_prefix_sums(n, token, |index| weights[index])?;
            let prefix = compute_prefix_sums(n, token, |i| get_pair_weight(i, cumulative[i]))?;
            drop(cumulative);
            let suffix = compute_suffix_sums(n, token, |index| {
                weights[index] * sample.get_complement_weight(weights[index])
            })?;
            require!(
                prefix[n].is_normal() && suffix[0].is_normal(),
                "weights lie on too few rows to fill a tuple; cap the largest"
            );
            let mut tied = allocate_filled(0.0, n)?;
            for run in iter_runs(segment.items, 0..n, 0) {
                let [mut run_weight, mut pair_weight] = [CompensatedSum::default(); 2];
                for index in run.clone() {
                    poll_cancellation(index, token)?;
                    pair_weight.add(get_pair_weight(index, run_weight.to_f64()));
                    run_weight.add(weights[index]);
                }
                tied[run.start] = pair_weight.to_f64();
            }
            Ok([prefix, suffix, tied])
        };
        Ok(Self {
            segment,
            tables: sample.weights.map(build_tables).transpose()?,
            inverse_size: 1.0 / n as f64,
        })
    }

    /// Returns the probability that the pair's first row is at or after `index`.
    #[inline(always)]
    fn get_tail_probability(&self, index: usize) -> f64 {
        let count = (self.segment.items.len() - index) as i64 as f64;
        match &self.tables {
            // Only per-row means need the division, which makes a probability of 1 exact.
            _ if !WEIGHTED => count * self.inverse_size,
            Some([_, suffix, _]) => suffix[index] / suffix[0],
            None => count / self.segment.sample.effective_size,
        }
    }

    /// Returns [a, b, e] for a row of the other sample that ties with the rows in `start..end`.
    #[inline(always)]
    fn compute_probabilities(&self, [start, end]: [usize; 2]) -> [f64; 3] {
        let tables = self.tables.as_ref().filter(|_| WEIGHTED);
        let get_prefix = |index: usize| match tables {
            Some([prefix, ..]) => prefix[index],
            None => index as i64 as f64 * (index as i64 - 1) as f64,
        };
        let total = get_prefix(self.segment.items.len());
        let start_tail = self.get_tail_probability(start);
        if start == end {
            return [start_tail, get_prefix(start) / total, 0.0];
        }
        // A pair with one tied row counts 1 / 2, and a pair with two counts 1 / 3.
        let tied = tables.map_or_else(|| get_prefix(end - start), |[.., tied]| tied[start]);
        let below = (get_prefix(start) + get_prefix(end)) / 2.0 - tied / 6.0;
        let end_tail = self.get_tail_probability(end);
        let mean_tail = (start_tail + end_tail) / 2.0;
        [mean_tail, below / total, start_tail - end_tail]
    }
}

/// Calls `emit` for each run of equal keys of `pairs`, in ascending order. It receives the run's
/// indices, its [a, b, e] against `other`, and the mean over all rows of max(a′ − a, 0).
#[inline(always)]
pub fn sweep_runs<const W: usize, const WEIGHTED: bool>(
    pairs: &PairDistribution<W, WEIGHTED>,
    other: &PairDistribution<W, WEIGHTED>,
    mut emit: impl FnMut(Range<usize>, [f64; 3], f64) -> Result<()>,
) -> Result<RawMoments> {
    let items = pairs.segment.items;
    let mut cursor = MergeCursor::new(other.segment.items, items[0][0]);
    let (mut moments, mut start) = (ComponentMoments::default(), 0);
    while let Some(item) = items.get(start) {
        let (key, mut end) = (item[0], start + 1);
        let bounds = cursor.find_equal_range(key);
        let is_in_run = |index: usize| items.get(index).is_some_and(|item| item[0] == key);
        // The first branch is a special case of the second, compiled without the terms for ties.
        if bounds[0] == bounds[1] && !is_in_run(end) {
            let [a, b, _] = other.compute_probabilities([bounds[0]; 2]);
            let excess = moments.add_key(1.0 - pairs.get_tail_probability(end), a, 0.0);
            emit(start..end, [a, b, 0.0], excess)?;
        } else {
            while is_in_run(end) {
                end += 1;
            }
            let [a, b, e] = other.compute_probabilities(bounds);
            let excess = moments.add_key(1.0 - pairs.get_tail_probability(end), a, e);
            emit(start..end, [a, b, e], excess)?;
        }
        start = end;
    }
    moments.flush();
    Ok(moments.totals.map(|sums| sums.map(CompensatedSum::to_f64)))
}

pub fn summarize(columns: [Column; 2], token: &CancellationToken) -> Result<LehmannSummary> {
    let [x, y] = map_pair(columns, |column| SortedColumn::from_keys(column, token))?;
    let x = PairDistribution::new(x.as_segment(), token)?;
    let y = PairDistribution::new(y.as_segment(), token)?;
    let [x, y] = map_pair([[&x, &y], [&y, &x]], |[pairs, other]| {
        let n = pairs.segment.sample.effective_size;
        let (mut builder, mut b_sum) = (SummaryBuilder::new(token), CompensatedSum::default());
        let moments = sweep_runs(
            pairs,
            other,
            #[inline(always)]
            |run, [a, b, e], excess| {
                let run_length = run.end - run.start;
                b_sum.add(run_length as i64 as f64 * b);
                // The row's sum of the kernel, minus a term that is the same for all rows.
                let mut row_sum = b * (n / 2.0 - 1.0) - (n * excess + a);
                if e > 0.0 {
                    row_sum -= (run_length - 1) as f64 * e / 6.0;
                }
                for _ in 0..run_length {
                    builder.push([row_sum])?;
                }
                Ok(())
            },
        )?;
        let summary = builder.finish()?;
        let square_sum = summary.scatter[0][0] * (2.0 / (n * (n - 1.0))).powi(2);
        Ok((b_sum.to_f64() / n, square_sum, moments))
    })?;
    let second_order = estimate_second_order([x.2, y.2], columns.map(|x| x.rows() as f64));
    Ok((x.0 + y.0, [x.1, y.1], second_order))
}

pub fn compute_influence(
    columns: [Column; 2],
    samples: &[Sample; 2],
    token: &CancellationToken,
) -> Result<Influence> {
    let sorted = SortedColumn::from_two_samples(columns, samples, token)?;
    let segments = sorted.each_ref().map(SortedColumn::as_segment);
    let pairs = map_pair(segments, |segment| PairDistribution::new(segment, token))?;
    let [(x, x_moments), (y, y_moments)] = map_pair([0, 1], |group| {
        let (means, moments) = compute_row_means(&pairs[group], &pairs[1 - group], token)?;
        let projection = project_rows::<2, 1>(means, &samples[group], token)?;
        Ok((projection, moments))
    })?;
    let sizes = samples.map(|sample| sample.effective_size);
    let second_order = estimate_second_order([x_moments, y_moments], sizes);
    Ok(Influence::new([x, y], second_order.map(|term| vec![term])))
}

/// Returns each row's conditional mean of the kernel in row order, and the moments of the sweep.
///
/// The terms of earlier and of later rows are summed separately. Subtracting from a total, as
/// `summarize` does, would cancel at a row with nearly all the weight.
fn compute_row_means(
    pairs: &PairDistribution<2, true>,
    other: &PairDistribution<2, true>,
    token: &CancellationToken,
) -> Result<(Vec<f64>, RawMoments)> {
    let Segment { items, sample } = pairs.segment;
    let find_bounds = |key| MergeCursor::new(other.segment.items, key).find_equal_range(key);
    // Measuring a and b from their minima makes the influence of a constant kernel exactly 0.
    let [min_a, ..] = other.compute_probabilities(find_bounds(items[items.len() - 1][0]));
    let [_, min_b, _] = other.compute_probabilities(find_bounds(items[0][0]));
    // For each row: its mean without the later rows, and its term in the sums of the earlier rows.
    let mut partial_means = allocate_filled([0.0; 2], items.len())?;
    let [mut earlier_weight, mut earlier_half_b] = [CompensatedSum::default(); 2];
    let moments = sweep_runs(
        pairs,
        other,
        #[inline(always)]
        |run, [a, b, e], _| {
            let (a, half_b, mut untied_weight) = (a - min_a, 0.5 * (b - min_b), 0.0);
            if e > 0.0 {
                let run_weight = sample.sum_weights(run.clone());
                untied_weight = sample.total_weight.subtract(run_weight);
            }
            for index in run {
                poll_cancellation(index, token)?;
                let weight = sample.get_weight(index);
                let complement = sample.get_complement_weight(weight);
                let copy_sum = (weight - sample.get_copy_weight(weight)) * (a + half_b);
                let sum = earlier_weight.to_f64() * a + earlier_half_b.to_f64() + copy_sum;
                let mut mean = min_a + min_b + (half_b + sum / complement);
                if e > 0.0 {
                    mean -= e / 6.0 * (1.0 - untied_weight / complement);
                }
                partial_means[index] = [mean, weight * (a + half_b)];
                earlier_weight.add(weight);
                earlier_half_b.add(weight * half_b);
            }
            Ok(())
        },
    )?;
    let mut output = RowOutput::<1>::new(items.len(), token)?;
    output.prefetch_offset *= -1;
    let mut later_sum = CompensatedSum::default();
    for (index, [mean, term]) in partial_means.into_iter().enumerate().rev() {
        poll_cancellation(index, token)?;
        let complement = sample.get_complement_weight(sample.get_weight(index));
        output.store(items, index, &[mean + later_sum.to_f64() / complement]);
        later_sum.add(term);
    }
    Ok((output.into_values(), moments))
}

/// One sample's moments for the second-order components of Hoeffding's decomposition, under the
/// empirical distributions. Let l = 1 − a.
///
/// Up to terms in one row, the kernel of two untied rows of this sample is min(a, a′), and that
/// of one row from each sample is half the l of the greater row. The four variables are
/// min(a, a′), a row's mean of it, the l of a pair's greater row, and a row's mean of that l.
#[derive(Default)]
struct ComponentMoments {
    key_count: usize,
    /// The probability of the keys so far.
    cumulative: f64,
    last_a: f64,
    /// The mean over all rows of max(a′ − `last_a`, 0): its terms in this and earlier blocks.
    block_excess: f64,
    earlier_excess: CompensatedSum,
    /// Each variable's first two raw moments: over the current block, and over earlier blocks.
    block: RawMoments,
    totals: [[CompensatedSum; 2]; 4],
}

impl ComponentMoments {
    /// Adds the next distinct key, and returns the updated excess. `cumulative` is the
    /// probability of the keys up to and including this one.
    #[inline(always)]
    fn add_key(&mut self, cumulative: f64, a: f64, e: f64) -> f64 {
        let (probability, l) = (cumulative - self.cumulative, 1.0 - a);
        let below = l - 0.5 * e;
        self.block_excess += self.cumulative * (self.last_a - a);
        let excess = self.earlier_excess.to_f64() + self.block_excess;
        // The row's mean of the kernel of two rows of this sample, minus the mean of a.
        let (mut within, mut across) = (-excess, l * l);
        let mut add_term = |variable: usize, weight: f64, value: f64| {
            self.block[variable][0] += weight * value;
            self.block[variable][1] += weight * value * value;
        };
        if e > 0.0 {
            within -= probability * e * (1.0 / 6.0);
            across += e * e * (1.0 / 12.0);
            add_term(0, -probability * probability, a);
            add_term(0, probability * probability, a - e / 6.0);
            // Each sample adds half of the tied pairs across the samples.
            let tied_value = (self.cumulative + below) / 2.0 + (probability + e) / 3.0;
            add_term(2, probability * e / 2.0, tied_value);
        }
        add_term(0, probability * (cumulative + self.cumulative), a);
        add_term(1, probability, within);
        add_term(2, probability * below, l);
        add_term(3, probability, within + across);
        (self.cumulative, self.last_a, self.key_count) = (cumulative, a, self.key_count + 1);
        if self.key_count.is_multiple_of(BLOCK_SIZE) {
            self.flush();
        }
        excess
    }

    #[inline(always)]
    fn flush(&mut self) {
        self.earlier_excess.add(take(&mut self.block_excess));
        for variable in 0..4 {
            for power in 0..2 {
                self.totals[variable][power].add(take(&mut self.block[variable][power]));
            }
        }
    }
}

/// Combines the `ComponentMoments` of samples of sizes `n` and `m`, with each component's factor
/// in the variance of a statistic of order (2, 2) (Hoeffding 1948). Returns `None` below 4 rows.
fn estimate_second_order([x, y]: [RawMoments; 2], [n, m]: [f64; 2]) -> Option<f64> {
    let variance = |[mean, mean_square]: [f64; 2]| mean_square - mean * mean;
    let within = |moments: RawMoments| variance(moments[0]) - 2.0 * variance(moments[1]);
    let across = variance([x[2][0] + y[2][0], x[2][1] + y[2][1]]);
    let terms = [
        (within(x), 2.0 / (n * (n - 1.0))),
        (within(y), 2.0 / (m * (m - 1.0))),
        (across - variance(x[3]) - variance(y[3]), 4.0 / (n * m)),
    ];
    let is_nonzero = |term: &&(f64, f64)| term.0 > ABSOLUTE_TOLERANCE;
    let nonzero_terms = terms.iter().filter(is_nonzero);
    let term = nonzero_terms.fold(0.0, |sum, (component, factor)| sum + component * factor);
    (n.min(m).round() >= 4.0).then_some(term)
}
