//! The bias-corrected squared distance correlation of each pair of columns.

use super::{
    MaskedColumn, MatrixEntry, build_matrix, compute_correlation, get_common_length,
    make_undefined_entry, map_column_pairs,
};
use crate::error::Result;
use crate::exact::dcov;
use crate::memory::try_reserve;
use crate::parallel::{CHUNK_SIZE, CancellationToken, poll_cancellation};

pub fn compute_entries(
    columns: &[MaskedColumn<&[f64]>],
    pairs: &[[usize; 2]],
    token: &CancellationToken,
) -> Result<Vec<MatrixEntry>> {
    let row_count = get_common_length(columns, <[f64]>::len)?;
    map_column_pairs(columns, row_count, pairs, token, |x, y, buffers| {
        compute_entry([x, y], buffers, token)
    })
}

/// `buffers` receives the rows that are present in both columns.
fn compute_entry(
    [x, y]: [&MaskedColumn<&[f64]>; 2],
    buffers: &mut [Vec<f64>; 2],
    token: &CancellationToken,
) -> Result<MatrixEntry> {
    for (buffer, column) in buffers.iter_mut().zip([x, y]) {
        buffer.clear();
        try_reserve(buffer, column.values.len())?;
        for (row, &value) in column.values.iter().enumerate() {
            poll_cancellation(row, token)?;
            if x.has_value(row) && y.has_value(row) {
                buffer.push(value);
            }
        }
    }
    let [x, y] = buffers;
    if x.len() < 4 || !rescale_values(x, token)? || !rescale_values(y, token)? {
        return Ok(make_undefined_entry(x.len()));
    }
    let (summary, n) = (dcov::summarize([x, y], true, token)?, x.len() as f64);
    let means @ [xy, xx, yy] = summary.totals().map(|total| total / (n * (n - 3.0)));
    if xx <= 0.0 || yy <= 0.0 {
        return Ok([n, 0.0, 0.0, 0.0, 1.0]);
    }
    // The jackknife's scatter, and the second-order term by Isserlis's (1918) theorem.
    let influence_scale = 2.0 * (n - 2.0) / (n * (n - 1.0) * (n - 3.0));
    let scatter = build_matrix(|a, b| summary.scatter[a][b] * influence_scale.powi(2));
    let covariance = [
        [xx * yy + xy * xy, 2.0 * xx * xy, 2.0 * yy * xy],
        [2.0 * xx * xy, 2.0 * xx * xx, 2.0 * xy * xy],
        [2.0 * yy * xy, 2.0 * xy * xy, 2.0 * yy * yy],
    ];
    let second_order = build_matrix(|a, b| covariance[a][b] * (2.0 / (n * (n - 3.0))));
    let (value, [square_sum, second_order]) = compute_correlation(means, [scatter, second_order]);
    Ok([n, value, square_sum, second_order, 1.0])
}

/// Scales `values` by a power of two so that their powers neither overflow nor underflow. Returns
/// false if they are constant.
///
/// The minimum and maximum are first clamped to their nearest neighbours. That subtracts a
/// constant from all distances of one row, which U-centring ignores.
fn rescale_values(values: &mut [f64], token: &CancellationToken) -> Result<bool> {
    let (mut smallest, mut largest) = ([f64::INFINITY; 2], [f64::NEG_INFINITY; 2]);
    for (row, &value) in values.iter().enumerate() {
        poll_cancellation(row, token)?;
        if value < smallest[1] {
            smallest = [smallest[0].min(value), smallest[0].max(value)];
        }
        if value > largest[1] {
            largest = [largest[0].max(value), largest[0].min(value)];
        }
    }
    let magnitude = smallest[1].abs().max(largest[1].abs());
    let exponent = (magnitude.to_bits() >> 52).clamp(1, 2045);
    let scale = f64::from_bits((2046 - exponent) << 52);
    for chunk in values.chunks_mut(CHUNK_SIZE) {
        token.check()?;
        for value in chunk {
            *value = value.max(smallest[1]).min(largest[1]) * scale;
        }
    }
    Ok(smallest[0] < largest[0])
}
