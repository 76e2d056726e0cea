//! A systematic sample with probability proportional to size (Madow 1949).

use crate::error::Result;
use crate::matrix::Matrix;
use crate::memory::{allocate_filled, push};
use crate::require;
use crate::vectors::compute_serial_dot;

/// Samples up to `count` rows of `terms`. Returns their indices and inverse-probability weights.
///
/// A row's size is its fraction of each column's sum of squares, summed over the columns.
pub fn sample_by_squares(terms: Matrix<f64>, count: usize) -> Result<(Vec<u64>, Vec<f64>)> {
    /// Rows per block. A block without a selected row is skipped in one step.
    const BLOCK: usize = 128;
    let (values, columns) = (terms.values(), terms.columns());
    require!(
        columns > 0 && count > 0,
        "count must be positive, got {count}"
    );
    let mut totals = allocate_filled(0.0, columns)?;
    if columns == 1 {
        totals[0] = compute_serial_dot(values, values);
    } else {
        for row in values.chunks_exact(columns) {
            (totals.iter_mut().zip(row)).for_each(|(total, term)| *total += term * term);
        }
    }
    totals
        .iter_mut()
        .for_each(|total| *total = total.max(f64::MIN_POSITIVE));
    let size = |rows: &[f64]| match totals[..] {
        [total] => compute_serial_dot(rows, rows) / total,
        _ => (rows.iter().zip(totals.iter().cycle()))
            .map(|(term, total)| term * term / total)
            .sum(),
    };
    let step = size(values) / count as f64;
    // `remaining` is the cumulative size until the next selection.
    let (mut selected, mut weights, mut remaining) = (Vec::new(), Vec::new(), step / 2.0);
    for (block, first) in values.chunks(BLOCK * columns).zip((0..).step_by(BLOCK)) {
        let block_size = size(block);
        if block_size <= remaining {
            remaining -= block_size;
            continue;
        }
        for (row_size, row) in block.chunks_exact(columns).map(size).zip(first..) {
            remaining -= row_size;
            if remaining < 0.0 {
                remaining = remaining.rem_euclid(step);
                push(&mut selected, row)?;
                push(&mut weights, (step / row_size).max(1.0))?;
            }
        }
    }
    Ok((selected, weights))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn sample_four_rows(terms: &[f64], columns: usize) -> (Vec<u64>, Vec<f64>) {
        sample_by_squares(Matrix::new(terms, columns).unwrap(), 4).unwrap()
    }

    #[test]
    fn equal_rows_are_sampled_evenly() {
        let expected = (vec![128, 384, 640, 896], vec![256.0; 4]);
        assert_eq!(sample_four_rows(&[-2.0; 1024], 1), expected);
        assert_eq!(sample_four_rows(&[2.0, 0.0].repeat(1024), 2), expected);
    }

    #[test]
    fn a_dominant_row_has_weight_one() {
        let mut terms = [1.0; 1000];
        terms[700] = 1e3;
        assert_eq!(sample_four_rows(&terms, 1), (vec![700], vec![1.0]));
        assert_eq!(sample_four_rows(&[0.0; 10], 1), (vec![], vec![]));
    }
}
