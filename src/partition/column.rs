//! Sorting of a single column.

use rayon::prelude::*;

use crate::error::Result;
use crate::memory::try_par_collect;
use crate::parallel::CancellationToken;
use crate::sort::keys::{encode_float, encode_float_lossless, sort_floats_by_key};
use crate::sort::sort_items;

/// Sorts `values`, preserving the sign of zero so that a kernel receives the input's exact bits.
pub fn sort_values(values: &[f64], token: &CancellationToken) -> Result<Vec<f64>> {
    sort_floats_by_key(values, encode_float_lossless, token)
}

/// Returns the row indices that sort `values`. The sort is stable, and −0 ties with 0.
pub fn sort_row_indices(values: &[f64], token: &CancellationToken) -> Result<Vec<i64>> {
    let items = sort_items(
        values.len(),
        |row| [encode_float(values[row]), row as u64],
        token,
    )?;
    try_par_collect(items.par_iter().map(|item| item[1] as i64))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn values_keep_their_bits_and_ties_their_order() {
        let values = [0.0, 3.0, -0.0, -1e300, 3.0, 5e-324];
        let rows = sort_row_indices(&values, &CancellationToken::default()).unwrap();
        assert_eq!(rows, [3, 0, 2, 5, 1, 4]);
        let actual = sort_values(&values, &CancellationToken::default()).unwrap();
        for (value, row) in actual.iter().zip([3, 2, 0, 5, 1, 4]) {
            assert_eq!(value.to_bits(), values[row].to_bits());
        }
    }
}
