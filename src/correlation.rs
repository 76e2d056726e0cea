//! Correlations of many pairs of columns, each over the rows that are present in both.
//!
//! An entry equals the result of the single call on that pair. The single call's last steps, from
//! sums to variances, are repeated here because in Python they would dominate for short columns.

pub mod distance;
pub mod kendall;
mod tau_sums;

use std::array::from_fn;
use std::sync::{Mutex, PoisonError};

use rayon::prelude::*;

use crate::error::Result;
use crate::exact::second_order::RELATIVE_TOLERANCE;
use crate::memory::allocate_filled;
use crate::parallel::{CHUNK_SIZE, CancellationToken};
use crate::require;
use crate::sort::keys::require_equal_lengths;

#[derive(Clone, Copy)]
pub struct MaskedColumn<'a, Values> {
    pub values: Values,
    /// Nonzero at the rows whose value is missing.
    pub missing: Option<&'a [u8]>,
}

impl<Values> MaskedColumn<'_, Values> {
    #[inline(always)]
    fn has_value(&self, row: usize) -> bool {
        self.missing.is_none_or(|missing| missing[row] == 0)
    }
}

/// Returns the row count of the `columns`, or an error if their lengths differ.
fn get_common_length<Values: Copy>(
    columns: &[MaskedColumn<Values>],
    get_length: fn(Values) -> usize,
) -> Result<usize> {
    let n = columns.first().map_or(0, |first| get_length(first.values));
    for column in columns {
        require_equal_lengths(n, get_length(column.values))?;
        require_equal_lengths(n, column.missing.map_or(n, <[u8]>::len))?;
    }
    Ok(n)
}

/// The row count; the correlation, or NaN if undefined; the sum of squared influence; the
/// second-order term of the variance; and the larger of the columns' fractions of untied pairs.
pub type MatrixEntry = [f64; 5];

fn make_undefined_entry(row_count: usize) -> MatrixEntry {
    [row_count as f64, f64::NAN, 0.0, 0.0, 0.0]
}

type Matrix3 = [[f64; 3]; 3];

fn build_matrix(get_entry: impl Fn(usize, usize) -> f64) -> Matrix3 {
    from_fn(|a| from_fn(|b| get_entry(a, b)))
}

/// Returns xy / √(xx · yy), and its delta-method variance under each of the `covariances`.
fn compute_correlation([xy, xx, yy]: [f64; 3], covariances: [Matrix3; 2]) -> (f64, [f64; 2]) {
    let norm = (xx * yy).sqrt();
    let ratio = xy / norm;
    let gradient = [1.0 / norm, -ratio / (2.0 * xx), -ratio / (2.0 * yy)];
    let to_variance = |covariance: Matrix3| {
        let terms = build_matrix(|a, b| covariance[a][b] * gradient[a] * gradient[b]);
        let variance: f64 = terms.as_flattened().iter().sum();
        let magnitude: f64 = terms.as_flattened().iter().map(|term| term.abs()).sum();
        if variance > RELATIVE_TOLERANCE * magnitude {
            variance
        } else {
            0.0
        }
    };
    (ratio.clamp(-1.0, 1.0), covariances.map(to_variance))
}

/// Returns `compute_entry` for each of the `pairs` of column indices. Each thread processes one
/// pair at a time with one `Workspace`, which bounds the memory. Idle threads help within a pair.
fn map_column_pairs<Column: Sync, Workspace: Default>(
    columns: &[Column],
    row_count: usize,
    pairs: &[[usize; 2]],
    token: &CancellationToken,
    compute_entry: impl Fn(&Column, &Column, &mut Workspace) -> Result<MatrixEntry> + Sync,
) -> Result<Vec<MatrixEntry>> {
    let column_count = columns.len();
    require!(
        pairs
            .as_flattened()
            .iter()
            .all(|&index| index < column_count),
        "pairs must hold column indices below {column_count}"
    );
    let mut entries = allocate_filled(MatrixEntry::default(), pairs.len())?;
    let batch_size = CHUNK_SIZE / (row_count + 64) + 1;
    let batches = Mutex::new(entries.chunks_mut(batch_size).zip(pairs.chunks(batch_size)));
    let take_batch = || (batches.lock().unwrap_or_else(PoisonError::into_inner)).next();
    let threads = (0..rayon::current_num_threads()).into_par_iter();
    threads.with_max_len(1).try_for_each(|_| {
        let mut workspace = Workspace::default();
        while let Some((entries, pairs)) = take_batch() {
            token.check()?;
            for (entry, &[x, y]) in entries.iter_mut().zip(pairs) {
                *entry = compute_entry(&columns[x], &columns[y], &mut workspace)?;
            }
            token.advance(pairs.len() as u64);
        }
        Result::Ok(())
    })?;
    Ok(entries)
}
