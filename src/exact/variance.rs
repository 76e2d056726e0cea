//! The variance: the kernel (a − b)² / 2. It needs no sort, only deviations from the mean.

use super::influence::{Influence, project_rows};
use super::reduce::sum_parallel;
use super::sample::Sample;
use super::second_order::{compute_row_terms, estimate_from_row_terms};
use super::summary::Summary;
use crate::error::Result;
use crate::memory::tabulate;
use crate::parallel::CancellationToken;
use crate::require;
use crate::sort::keys::require_equal_lengths;

/// Summarizes each row's deviation from the rounded mean of `x`, and its square.
pub fn summarize(x: &[f64], token: &CancellationToken) -> Result<Summary<2>> {
    require!(!x.is_empty(), "the sample is empty");
    let sample = Sample::<false>::with_unit_weights(x.len());
    let mean = x[0] + sample.compute_mean_offset(|row| x[row], x[0], token)?;
    Summary::from_fn(x.len(), token, |row| {
        let deviation = x[row] - mean;
        [deviation, deviation * deviation]
    })
}

pub fn compute_influence(
    x: &[f64],
    sample: &Sample,
    token: &CancellationToken,
) -> Result<Influence> {
    require_equal_lengths(x.len(), sample.row_count)?;
    sample.require_order(2)?;
    let get_deviation = sample.centre_values(|row| x[row], token)?;
    let get_square = |row| get_deviation(row).powi(2);
    let square_sum = sum_parallel(x.len(), token, |row| {
        sample.get_weight(row) * get_square(row)
    })?;
    let total_weight = sample.total_weight.to_f64();
    let row_means = tabulate(x.len(), token, |row| {
        let complement = sample.get_complement_weight(sample.get_weight(row));
        (total_weight * get_square(row) + square_sum) / (2.0 * complement)
    })?;
    let projection = project_rows::<2, 1>(row_means, sample, token)?;
    // The kernel has the second-order term of the product of two deviations.
    let totals = sum_parallel(x.len(), token, |row| {
        let (weight, square) = (sample.get_weight(row), get_square(row));
        let diagonal = sample.get_copy_weight(weight) * square;
        let sums = [-diagonal, square * (square_sum - diagonal)];
        compute_row_terms(sample, weight, sums)
    })?;
    let second_order = estimate_from_row_terms(sample, totals);
    Ok(Influence::new([projection], second_order))
}
