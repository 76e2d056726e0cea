//! Standardises columns, with bits that do not depend on the order of the rows.
//!
//! Terms are rounded to fixed point and summed as integers, so a weight of k equals k copies.

use crate::error::Result;
use crate::memory::{allocate_filled, try_collect};
use crate::require;

const FIXED_POINT_ONE: f64 = (1u64 << 60) as f64;

/// Gives each column of a finite row-major `table` mean 0 and variance 1, or makes it 0 if it is
/// constant. Returns each column's mean and standard deviation, which is 1 for a constant column.
pub fn standardise_columns(
    table: &mut [f64],
    width: usize,
    weights: Option<&[i64]>,
) -> Result<Vec<[f64; 2]>> {
    require!(
        width > 0 && weights.is_none_or(|weights| weights.len() * width == table.len()),
        "the table needs columns, and one weight for each row"
    );
    let mut bounds = allocate_filled([f64::INFINITY, f64::NEG_INFINITY], width)?;
    for row in table.chunks_exact(width) {
        for ([low, high], &value) in bounds.iter_mut().zip(row) {
            (*low, *high) = (low.min(value), high.max(value));
        }
    }
    // The origin nearest to 0 within the range loses no digits, and differences cannot overflow.
    let frames = try_collect(bounds.iter().map(|&[low, high]| {
        let origin = low.max(0.0).min(high) + 0.0;
        let reach = (high - origin).max(origin - low);
        // The powers of two that bring `reach` into [1, 2). One alone may overflow.
        let prescale = if reach.is_subnormal() {
            FIXED_POINT_ONE
        } else {
            1.0
        };
        let reach = (reach * prescale).max(f64::MIN_POSITIVE);
        (
            origin,
            prescale,
            f64::from_bits(reach.to_bits() >> 52 << 52).recip(),
        )
    }))?;
    for row in table.chunks_exact_mut(width) {
        for (value, (origin, prescale, factor)) in row.iter_mut().zip(&frames) {
            *value = (*value - origin) * prescale * factor;
        }
    }
    let means = compute_means(table, &allocate_filled(0.0, width)?, weights, |d| d)?;
    let quarter_square = |deviation: f64| deviation * deviation / 4.0;
    let mut deviations = compute_means(table, &means, weights, quarter_square)?;
    for (deviation, (_, _, factor)) in deviations.iter_mut().zip(&frames) {
        let root = 2.0 * deviation.sqrt();
        *deviation = if root > 0.0 { root } else { *factor };
    }
    for row in table.chunks_exact_mut(width) {
        for ((value, mean), deviation) in row.iter_mut().zip(&means).zip(&deviations) {
            *value = (*value - mean) / deviation;
        }
    }
    let restore = |(column, &(origin, prescale, factor)): (usize, &(f64, f64, f64))| {
        let [mean, deviation] = [&means, &deviations].map(|all| all[column] / factor / prescale);
        [origin + mean, deviation]
    };
    try_collect(frames.iter().enumerate().map(restore))
}

/// Returns each column's weighted mean of `term(value - centre)`, whose size must be under 8.
fn compute_means(
    table: &[f64],
    centres: &[f64],
    weights: Option<&[i64]>,
    term: impl Fn(f64) -> f64,
) -> Result<Vec<f64>> {
    let (mut sums, mut total_weight) = (allocate_filled(0i128, centres.len())?, 0);
    for (index, row) in table.chunks_exact(centres.len()).enumerate() {
        let weight = i128::from(weights.map_or(1, |weights| weights[index]));
        total_weight += weight;
        for ((sum, value), centre) in sums.iter_mut().zip(row).zip(centres) {
            *sum += weight * i128::from((term(value - centre) * FIXED_POINT_ONE) as i64);
        }
    }
    let divisor = total_weight as f64 * FIXED_POINT_ONE;
    try_collect(sums.iter().map(|&sum| sum as f64 / divisor))
}
