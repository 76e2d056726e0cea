//! The area under the ROC curve: the kernel [x < y] + [x = y] / 2.
//!
//! A row's conditional mean is its DeLong placement: the mean of the other sample's cumulative
//! weight at the two bounds that `visit_equal_ranges` finds for it.

use rayon::prelude::*;

use super::column::{SortedColumn, get_row_index};
use super::influence::{Influence, RowOutput, project_rows};
use super::merge::visit_equal_ranges;
use super::reduce::{compute_prefix_sums, compute_suffix_sums, map_pair, split_range};
use super::sample::Sample;
use super::summary::Summary;
use crate::error::Result;
use crate::parallel::CancellationToken;
use crate::require;
use crate::sort::keys::Column;
use crate::sort::placements::{Placements, PowerSums, sum_placements};

/// For each sample, summarizes the number of rows of the other sample below each row. A tie
/// counts 1 / 2.
pub fn summarize(columns: [Column; 2], token: &CancellationToken) -> Result<[Summary<1>; 2]> {
    let sorted = map_pair(columns, |column| SortedColumn::from_keys(column, token))?;
    map_pair([0, 1], |group| {
        let (items, other_items) = (&sorted[group].items, &sorted[1 - group].items);
        Summary::from_ranges(split_range(items.len()), token, &|range, builder| {
            visit_equal_ranges(
                items,
                range,
                other_items,
                #[inline(always)]
                |_, [start, end]| builder.push([(start + end) as i64 as f64 / 2.0]),
            )
        })
    })
}

pub fn compute_influence(
    columns: [Column; 2],
    samples: &[Sample; 2],
    token: &CancellationToken,
) -> Result<Influence> {
    // A row of y needs the weight of x below it, and a row of x the weight of y above it.
    let sorted = map_pair([0, 1], |group| {
        // Each weight is read once, so none is gathered into sorted order.
        let sample = samples[group];
        let unweighted = sample.with_weights(None);
        let items = SortedColumn::from_rows(columns[group], &unweighted, token)?.items;
        let get_weight = |index: usize| sample.get_weight(get_row_index(&items[index]));
        let cumulative_weights = match group {
            0 => compute_prefix_sums(sample.row_count, token, get_weight)?,
            _ => compute_suffix_sums(sample.row_count, token, get_weight)?,
        };
        Ok((items, cumulative_weights))
    })?;
    let projections = map_pair([0, 1], |group| {
        let (items, (other_items, cumulative_weights)) = (&sorted[group].0, &sorted[1 - group]);
        let twice_total = 2.0 * (cumulative_weights[0] + cumulative_weights[other_items.len()]);
        let output = RowOutput::<1>::new(items.len(), token)?;
        let ranges = split_range(items.len()).into_par_iter();
        ranges.try_for_each(|range| {
            token.check()?;
            visit_equal_ranges(
                items,
                range,
                other_items,
                #[inline(always)]
                |index, [start, end]| {
                    let sum = cumulative_weights[start] + cumulative_weights[end];
                    output.store(items, index, &[sum / twice_total]);
                    Ok(())
                },
            )
        })?;
        project_rows::<1, 1>(output.into_values(), &samples[group], token)
    })?;
    Ok(Influence::new(projections, None))
}

/// Returns the AUC of the rows with nonzero `flags` against the other rows, and each class's sum
/// of squared influence. Every row has weight 1.
pub fn summarize_flagged(
    scores: Column,
    flags: &[u8],
    token: &CancellationToken,
) -> Result<(f64, [f64; 2])> {
    reduce_power_sums(sum_placements(scores, flags, token)?)
}

/// Returns the results of `summarize_flagged`, and a 2 × rows matrix: each row's influence, and
/// that influence times its class's entry of `scales`.
pub fn compute_flagged_influence(
    scores: Column,
    flags: &[u8],
    scales: [f64; 2],
    token: &CancellationToken,
) -> Result<(f64, [f64; 2], Vec<f64>)> {
    let placements = Placements::new(scores, flags, token)?;
    let sums = placements.sums;
    let (auc, square_sums) = reduce_power_sums(sums)?;
    let twice_pair_count = (2 * sums[0][0] * sums[1][0]) as f64;
    // The mean is split into an integer and a fraction, so equal placements have influence 0.
    let quotients = sums.map(|[count, total, _]| (total / count) as i64);
    let fractions = sums.map(|[count, total, _]| (total % count) as f64 / count as f64);
    let slopes = [-1.0 / twice_pair_count, 1.0 / twice_pair_count];
    let to_influence = move |class: usize, placement: u64| {
        let deviation = (placement as i64 - quotients[class]) as f64 - fractions[class];
        let influence = deviation * slopes[class];
        [influence, influence * scales[class]]
    };
    Ok((auc, square_sums, placements.map_rows(to_influence, token)?))
}

/// Returns the AUC and each class's sum of squared influence. Centring the `sums` in integers
/// avoids cancellation.
fn reduce_power_sums(sums: [PowerSums; 2]) -> Result<(f64, [f64; 2])> {
    require!(sums[0][0] > 0 && sums[1][0] > 0, "a class is empty");
    let twice_pair_count = (2 * sums[0][0] * sums[1][0]) as f64;
    let square_sums = sums.map(|[count, total, square_sum]| {
        let remainder = total % count;
        let about_quotient = square_sum - (total / count) * (total + remainder);
        let scatter = (about_quotient * count - remainder * remainder) as f64 / count as f64;
        scatter / twice_pair_count.powi(2)
    });
    Ok((sums[1][1] as f64 / twice_pair_count, square_sums))
}
