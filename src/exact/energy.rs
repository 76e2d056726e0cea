//! Energy distance of one column: twice the mean distance across the samples, minus the two mean
//! distances within them.
//!
//! A distance is two radii minus twice a minimum (see `folding`). The radii cancel among the
//! three means, unless the rows have sampling weights.

use rayon::prelude::*;

use super::column::{Segment, SortedColumn};
use super::folding::{FoldedColumn, MinimumCursor, get_radius};
use super::influence::{Influence, Projection, RowOutput, project_rows};
use super::reduce::{
    map_pair, split_range, sum_parallel, sum_sequential, sum_tasks, update_parallel,
};
use super::sample::Sample;
use super::second_order::{estimate_one_sample, estimate_two_sample};
use super::summary::{Summary, SummaryBuilder};
use crate::error::Result;
use crate::memory::allocate_filled;
use crate::parallel::CancellationToken;
use crate::sort::keys::Column;

/// Returns a function to call with each index of `side` in ascending order. It returns the row's
/// sums of minima and of squared minima: over `side`, and over `other_side` of the other sample.
#[inline(always)]
pub fn sweep_minima<const W: usize, const WEIGHTED: bool>(
    side: Segment<W, WEIGHTED>,
    other_side: Segment<W, WEIGHTED>,
) -> impl FnMut(usize) -> [[f64; 2]; 2] {
    let (mut within, mut across) = (MinimumCursor::new(side), MinimumCursor::new(other_side));
    move |index| {
        let radius = get_radius(&side.items[index]);
        [within.sum_within(), across.sum_across(radius)]
    }
}

/// Folds both `columns` at the median of the larger sample.
fn fold_samples<'a, const W: usize, const WEIGHTED: bool>(
    columns: &'a mut [SortedColumn<W, WEIGHTED>; 2],
    token: &CancellationToken,
) -> Result<[FoldedColumn<'a, W, WEIGHTED>; 2]> {
    let [x, y] = columns.each_ref().map(|column| column.as_segment().sample);
    x.require_order(2).and(y.require_order(2))?;
    let centre = columns[usize::from(x.effective_size < y.effective_size)].find_median(token)?;
    map_pair(columns.each_mut(), |x| FoldedColumn::new(x, centre, token))
}

/// For each sample, summarizes five values per row: n / 4 times its influence up to a constant, its
/// sums of minima within and across the samples, and the two sums of their squares.
pub fn summarize(columns: [&[f64]; 2], token: &CancellationToken) -> Result<[Summary<5>; 2]> {
    let columns = columns.map(Column::Float);
    let mut sorted = map_pair(columns, |column| SortedColumn::from_keys(column, token))?;
    let [x, y] = fold_samples(&mut sorted, token)?;
    map_pair([[x, y], [y, x]], |[folded, other]| {
        let (n, m) = (folded.all.items.len() as f64, other.all.items.len() as f64);
        let across_scale = (n - 2.0) / m;
        let [lower, upper] = map_pair([0, 1], |side| {
            let mut builder = SummaryBuilder::new(token);
            let mut sweep = sweep_minima(folded.sides[side], other.sides[side]);
            for index in 0..folded.sides[side].items.len() {
                let [within, across] = sweep(index);
                let contrast = (within[0] - across[0] * across_scale) / (n - 1.0);
                builder.push([contrast, within[0], across[0], within[1], across[1]])?;
            }
            builder.finish()
        })?;
        Ok(lower.merge(&upper))
    })
}

/// With sampling weights, each of the three means is a weighted mean over pairs, and the
/// influence is the sum of theirs. Otherwise it is that of the kernel of two rows per sample.
pub fn compute_influence(
    columns: [&[f64]; 2],
    samples: &[Sample; 2],
    token: &CancellationToken,
) -> Result<Influence> {
    let mut sorted = SortedColumn::from_two_samples(columns.map(Column::Float), samples, token)?;
    let [x, y] = fold_samples(&mut sorted, token)?;
    let [x, y] = map_pair([[x, y], [y, x]], |pair| compute_contribution(pair, token))?;
    let across = estimate_two_sample(samples, [&x.across, &y.across], x.across_mean_square);
    let combine_terms = || {
        let within = x.within_second_order? + y.within_second_order?;
        Some(vec![16.0 * across? + 4.0 * within])
    };
    Ok(Influence {
        means: vec![x.mean + y.mean],
        second_order: combine_terms(),
        row_influence: vec![x.influence, y.influence],
    })
}

/// One sample's terms of the energy distance.
struct EnergyContribution {
    mean: f64,
    influence: Vec<f64>,
    /// The second-order term of the minima within the sample.
    within_second_order: Option<f64>,
    /// The projection of the minima across the samples.
    across: Projection<1>,
    across_mean_square: f64,
}

fn compute_contribution(
    [folded, other]: [FoldedColumn<2>; 2],
    token: &CancellationToken,
) -> Result<EnergyContribution> {
    let Segment { items, sample } = folded.all;
    let (n, lower_count) = (items.len(), folded.sides[0].items.len());
    let other_weight = other.all.sample.total_weight.to_f64();
    let (mut within, mut across) = (allocate_filled(0.0, n)?, allocate_filled(0.0, n)?);
    let [a, b] = [&mut within, &mut across].map(|means| means.split_at_mut(lower_count));
    let tasks = vec![(0, a.0, b.0), (1, a.1, b.1)];
    let square_sums = sum_tasks(tasks, |(side, within_means, across_means)| {
        let mut sweep = sweep_minima(folded.sides[side], other.sides[side]);
        let sample = folded.sides[side].sample;
        sum_sequential(within_means.len(), token, |index| {
            let ([within, across], weight) = (sweep(index), sample.get_weight(index));
            within_means[index] = within[0] / sample.get_complement_weight(weight);
            across_means[index] = across[0] / other_weight;
            [weight * within[1], weight * across[1]]
        })
    })?;
    let mut within = project_rows::<2, 1>(within, &sample, token)?;
    let mut across = project_rows::<1, 1>(across, &sample, token)?;
    let pair_weight = within.tuple_weight;
    let mut mean = 2.0 * (within.means[0] - across.means[0]);
    // The two rows that a tuple takes from one sample are distinct, which scales down a row's
    // influence on the mean across the samples.
    let mut across_scale = (sample.effective_size - 2.0) / (sample.effective_size - 1.0);
    if sample.has_sampling_weights {
        across_scale = 1.0;
        mean += add_radius_term(folded.all, pair_weight, &mut within.influence, token)?;
    }
    let output = RowOutput::<1>::new(n, token)?;
    let across_influence = std::mem::take(&mut across.influence);
    split_range(n).into_par_iter().try_for_each(|range| {
        for index in range {
            let across_term = 4.0 * across_scale * across_influence[index];
            output.store(items, index, &[2.0 * within.influence[index] - across_term]);
        }
        token.check()
    })?;
    let second_order = estimate_one_sample(&sample, &within, |_, _| square_sums[0] / pair_weight);
    Ok(EnergyContribution {
        mean,
        influence: output.into_values(),
        within_second_order: second_order.map(|term| term[0]),
        across_mean_square: square_sums[1] / (across.tuple_weight * other_weight),
        across,
    })
}

/// Returns the term in the radii r that sampling weights w leave: 2·Σ w(w − w̄)(r − r̄) /
/// `pair_weight`, with weighted means. Adds half of each row's influence on it to `half_influence`.
fn add_radius_term(
    Segment { items, sample }: Segment<2>,
    pair_weight: f64,
    half_influence: &mut [f64],
    token: &CancellationToken,
) -> Result<f64> {
    let radius_deviation = sample.centre_values(|index| get_radius(&items[index]), token)?;
    let weight_deviation = sample.centre_values(|index| sample.get_weight(index), token)?;
    let term = |index| sample.get_weight(index) * weight_deviation(index) * radius_deviation(index);
    let mean = 2.0 * sum_parallel(items.len(), token, term)? / pair_weight;
    update_parallel(half_influence, token, |index, influence| {
        let weight = sample.get_weight(index);
        let derivative = radius_deviation(index) * (weight + weight_deviation(index))
            - mean * sample.get_complement_weight(weight);
        *influence += weight * derivative / pair_weight;
    })?;
    Ok(mean)
}
