//! Gini's mean difference: the kernel |a − b|.
//!
//! The column is folded at its median. Half the weight then lies across the centre from any row,
//! so no row's sum of distances suffers cancellation.

use std::array::from_fn;

use super::column::{Segment, SortedColumn};
use super::folding::{FoldedColumn, MinimumCursor, get_radius};
use super::influence::{Influence, RowOutput, project_rows};
use super::reduce::{map_pair, sum_parallel, sum_sequential, sum_tasks};
use super::sample::Sample;
use super::second_order::{compute_row_terms, estimate_from_row_terms};
use super::summary::{Summary, SummaryBuilder};
use crate::error::Result;
use crate::parallel::CancellationToken;
use crate::require;
use crate::sort::keys::Column;

/// Returns a function to call with each index of `sides[side_index]` in ascending order. It
/// returns the row's sum of distances, its deviation from the median, and its sums of minima and
/// of squared minima. `radius_total` is Σ weight × radius over both sides.
#[inline(always)]
pub fn sweep_distances<const W: usize, const WEIGHTED: bool>(
    sides: [Segment<W, WEIGHTED>; 2],
    side_index: usize,
    radius_total: f64,
) -> impl FnMut(usize) -> [f64; 4] {
    let (side, sign) = (sides[side_index], [-1.0, 1.0][side_index]);
    let (sample, mut cursor) = (side.sample, MinimumCursor::new(side));
    let total_weight = sample.total_weight.to_f64();
    move |index| {
        let (radius, [sum, square_sum]) = (get_radius(&side.items[index]), cursor.sum_within());
        let copy_weight = sample.get_copy_weight(sample.get_weight(index));
        let distance_sum = radius_total + ((total_weight - 2.0 * copy_weight) * radius - 2.0 * sum);
        [distance_sum, sign * radius, sum, square_sum]
    }
}

/// Returns the median, the summary of `sweep_distances`, and the sums of the second, third and
/// fourth powers of a positive multiple of the influence. The influence is on the mean
/// difference, or if `is_relative` on its ratio to the mean.
pub fn summarize(
    x: &[f64],
    is_relative: bool,
    token: &CancellationToken,
) -> Result<(f64, Summary<4>, [f64; 3])> {
    require!(!x.is_empty(), "the sample is empty");
    let mut column = SortedColumn::from_keys(Column::Float(x), token)?;
    let (median, n) = (column.find_median(token)?, x.len() as f64);
    let sides = FoldedColumn::new(&mut column, median, token)?.sides;
    // For each side, the sum of the radii and the sum over pairs of the smaller radius.
    let [lower, upper] = map_pair(sides, |side| {
        sum_parallel(side.items.len(), token, |index| {
            let radius = get_radius(&side.items[index]);
            let farther_count = side.items.len() - 1 - index;
            [radius, radius * farther_count as i64 as f64]
        })
    })?;
    let radius_total = lower[0] + upper[0];
    let mean_distance_sum = 2.0 * ((n - 1.0) * radius_total - 2.0 * (lower[1] + upper[1])) / n;
    let mean_deviation = (upper[0] - lower[0]) / n;
    // Scaling by the means keeps the powers of the influence from overflowing or underflowing.
    let mean = median + mean_deviation;
    let (distance_scale, deviation_scale) = match is_relative {
        true => (
            mean.signum() / mean_distance_sum,
            (n - 2.0) / (2.0 * (n - 1.0) * mean.abs()),
        ),
        false => (1.0 / mean_distance_sum, 0.0),
    };
    let offset = distance_scale * mean_distance_sum - deviation_scale * mean_deviation;
    let [lower, upper] = map_pair([0, 1], |side_index| {
        let mut builder = SummaryBuilder::new(token);
        let mut sweep = sweep_distances(sides, side_index, radius_total);
        let (mut second, mut third, mut fourth) = (0.0, 0.0, 0.0);
        for index in 0..sides[side_index].items.len() {
            let sums = sweep(index);
            let influence = distance_scale * sums[0] - deviation_scale * sums[1] - offset;
            let square = influence * influence;
            second += square;
            third += square * influence;
            fourth += square * square;
            builder.push(sums)?;
        }
        Ok((builder.finish()?, [second, third, fourth]))
    })?;
    let power_sums = from_fn(|power| lower.1[power] + upper.1[power]);
    Ok((median, lower.0.merge(&upper.0), power_sums))
}

/// The kernel's outputs are |a − b| and, if K is 2, (a + b) / 2.
pub fn compute_influence<const K: usize>(
    x: &[f64],
    sample: &Sample,
    token: &CancellationToken,
) -> Result<Influence> {
    sample.require_order(2)?;
    let mut column = SortedColumn::from_rows(Column::Float(x), sample, token)?;
    let median = column.find_median(token)?;
    let sides = FoldedColumn::new(&mut column, median, token)?.sides;
    let [lower_total, upper_total] = map_pair(sides, |side| {
        let term = |index| side.sample.get_weight(index) * get_radius(&side.items[index]);
        sum_parallel(side.items.len(), token, term)
    })?;
    let output = RowOutput::<K>::new(x.len(), token)?;
    let totals = sum_tasks(vec![0, 1], |side_index| {
        let segment = sides[side_index];
        let mut sweep = sweep_distances(sides, side_index, lower_total + upper_total);
        sum_sequential(segment.items.len(), token, |index| {
            let [distance_sum, deviation, sum, square_sum] = sweep(index);
            let weight = segment.sample.get_weight(index);
            let complement = sample.get_complement_weight(weight);
            let deviation_sum =
                (upper_total - lower_total) - sample.get_copy_weight(weight) * deviation;
            let midpoint = (deviation + deviation_sum / complement) / 2.0;
            output.store(segment.items, index, &[distance_sum / complement, midpoint]);
            compute_row_terms(sample, weight, [sum, square_sum])
        })
    })?;
    drop(column);
    let mut projection = project_rows::<2, K>(output.into_values(), sample, token)?;
    if let Some(mean) = projection.means.get_mut(1) {
        *mean += median;
    }
    // A distance is −2 times a minimum, plus terms in one row.
    let to_covariance = |term: Vec<f64>| [4.0 * term[0], 0.0, 0.0, 0.0][..K * K].into();
    let second_order = estimate_from_row_terms(sample, totals).map(to_covariance);
    Ok(Influence::new([projection], second_order))
}
