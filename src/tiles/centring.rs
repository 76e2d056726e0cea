//! The U-centring of a whole matrix (Székely and Rizzo 2014).

use crate::error::Result;
use crate::memory::try_collect;
use crate::require;
use crate::vectors::compute_serial_dot;

/// Subtracts row and column effects from the symmetric `matrix`, so that its diagonal and row sums
/// are 0. Returns the residual sum of squares.
pub fn apply_u_centring(matrix: &mut [f64]) -> Result<f64> {
    let n = matrix.len().isqrt();
    require!(
        n > 2 && n * n == matrix.len(),
        "the matrix must be square with at least 3 rows, got {} entries",
        matrix.len()
    );
    matrix
        .iter_mut()
        .step_by(n + 1)
        .for_each(|diagonal| *diagonal = 0.0);
    let mut offsets = try_collect((0..n).map(|_| 1.0))?;
    let sums = try_collect(
        matrix
            .chunks_exact(n)
            .map(|row| compute_serial_dot(row, &offsets)),
    )?;
    let mean = sums.iter().sum::<f64>() / n as f64;
    for (offset, sum) in offsets.iter_mut().zip(sums) {
        *offset = (sum - mean) / (n - 2) as f64 + mean / (2 * (n - 1)) as f64;
    }
    for (index, row) in matrix.chunks_exact_mut(n).enumerate() {
        let row_offset = offsets[index];
        for (entry, offset) in row.iter_mut().zip(&offsets) {
            *entry = (*entry - offset) - row_offset;
        }
        row[index] = 0.0;
    }
    Ok(compute_serial_dot(matrix, matrix))
}
