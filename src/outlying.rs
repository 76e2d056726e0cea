//! Outlier scores of rows.

use rayon::prelude::*;

use crate::error::Result;
use crate::matrix::{Matrix, Real};
use crate::memory::allocate_filled;
use crate::parallel::CancellationToken;
use crate::require;

/// For each row, the largest over columns of |value − centre| × scale.
pub fn compute_outlyingness<T: Real>(
    table: Matrix<T>,
    centres: &[f64],
    scales: &[f64],
    token: &CancellationToken,
) -> Result<Vec<f64>> {
    let columns = table.columns();
    require!(
        centres.len() == columns && scales.len() == columns,
        "centres and scales must have {columns} entries, one per column"
    );
    let block_rows = (1 << 16) / columns + 1;
    let mut scores = allocate_filled(0.0, table.rows())?;
    let blocks = scores
        .par_chunks_mut(block_rows)
        .zip(table.values().par_chunks(block_rows * columns));
    blocks.try_for_each(|(scores, values)| {
        for (score, row) in scores.iter_mut().zip(values.chunks_exact(columns)) {
            let terms = row.iter().zip(centres).zip(scales);
            let terms =
                terms.map(|((&value, centre), scale)| (value.into() - centre).abs() * scale);
            *score = terms.fold(
                0.0,
                |maximum, term| if term > maximum { term } else { maximum },
            );
        }
        token.check()
    })?;
    Ok(scores)
}
