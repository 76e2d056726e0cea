//! The kernel matrix of a small set of rows.

use pulp::{Simd, WithSimd};
use rayon::prelude::*;

use super::layer::StripSpan;
use super::pair_kernel::{PairKernel, StripOrigin, Workspace, visit_strips};
use super::{TILE, choose_patch_side};
use crate::error::Result;
use crate::memory::allocate_capacity;
use crate::parallel::CancellationToken;
use crate::require;
use crate::simd::Dispatch;

/// Writes the matrix of `rows` × `columns`, row after row. Without `columns`, it writes the
/// pairs of `rows` above the diagonal.
pub fn fill_matrix(
    kernel: &PairKernel,
    rows: &[usize],
    columns: Option<&[usize]>,
    out: &mut [f64],
    arch: impl Dispatch,
    token: &CancellationToken,
) -> Result<()> {
    require!(
        (rows.iter().chain(columns.unwrap_or(&[]))).all(|&row| row < kernel.rows()),
        "rows and columns must hold row indices below {}",
        kernel.rows()
    );
    let triangle = rows.len() * rows.len().saturating_sub(1) / 2;
    require!(
        out.len() == columns.map_or(triangle, |columns| rows.len() * columns.len()),
        "out needs one entry per pair, got {}",
        out.len()
    );
    let mut remaining = out;
    let mut out_rows: Vec<&mut [f64]> = allocate_capacity(rows.len())?;
    for row in 0..rows.len() {
        let (out_row, tail) =
            remaining.split_at_mut(columns.map_or(rows.len() - 1 - row, <[_]>::len));
        out_rows.push(out_row);
        remaining = tail;
    }
    arch.run(MatrixFill {
        kernel,
        rows,
        columns,
        out_rows: &mut out_rows,
        token,
    })
}

struct MatrixFill<'a, 'b> {
    kernel: &'a PairKernel<'a>,
    rows: &'a [usize],
    columns: Option<&'a [usize]>,
    out_rows: &'a mut [&'b mut [f64]],
    token: &'a CancellationToken,
}

impl WithSimd for MatrixFill<'_, '_> {
    type Output = Result<()>;

    fn with_simd<S: Simd>(self, simd: S) -> Result<()> {
        let side = choose_patch_side(self.kernel.depth());
        let height = side.min(TILE);
        let bands = self.out_rows.par_chunks_mut(height).enumerate();
        bands.try_for_each(|(band, out_rows)| {
            let rows = &self.rows[band * height..][..out_rows.len()];
            let columns = self.columns.unwrap_or(&self.rows[band * height..]);
            let is_triangle = self.columns.is_none();
            let workspaces = &mut [Workspace::new(self.kernel, false)?];
            for (block, block_columns) in columns.chunks(4 * side).enumerate() {
                self.token.check()?;
                let copy = |workspaces: &mut [Workspace], span: StripSpan, origin: StripOrigin| {
                    workspaces[0].fill(simd, span);
                    let start = 4 * side * block + origin.start;
                    let end = columns.len().min(start + origin.width);
                    let strip = workspaces[0].strip_mut().chunks_exact(origin.width);
                    for (row, values) in (origin.top..rows.len()).zip(strip) {
                        let first = if is_triangle { row + 1 } else { 0 };
                        let begin = start.max(first);
                        if begin < end {
                            out_rows[row][begin - first..end - first]
                                .copy_from_slice(&values[begin - start..end - start]);
                        }
                    }
                };
                visit_strips(
                    simd,
                    workspaces,
                    [rows, block_columns],
                    is_triangle && block == 0,
                    copy,
                )?;
            }
            Ok(())
        })
    }
}
