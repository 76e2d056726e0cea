//! Matrix products with the same bits on any number of threads, which BLAS does not give.

use pulp::{Simd, WithSimd};
use rayon::prelude::*;

use crate::error::Result;
use crate::matrix::Matrix;
use crate::memory::allocate_filled;
use crate::parallel::CancellationToken;
use crate::require;
use crate::simd::get_arch;

/// A register tile is `ROWS` × `VECTORS` accumulators. AVX2 has only sixteen registers, and a
/// larger tile would spill.
pub(crate) const ROWS: usize = 6;
pub(crate) const VECTORS: usize = 2;
/// The register tile for a transposed product, whose operands are both vectors.
const DOT_ROWS: usize = 4;
const DOT_COLUMNS: usize = 3;
/// Rows of `a` multiplied with each panel while it is in the cache.
const BLOCK: usize = 6 * ROWS;

/// Computes `a · b`, or `a · bᵀ` if `transposed`, in row-major order.
pub fn multiply_matrices(
    a: Matrix<f64>,
    b: Matrix<f64>,
    transposed: bool,
    token: &CancellationToken,
) -> Result<Vec<f64>> {
    let (depth, columns) = match transposed {
        true => (b.columns(), b.rows()),
        false => (b.rows(), b.columns()),
    };
    require!(
        depth * columns > 0 && a.columns() == depth,
        "a has {} columns, but b has depth {depth} and width {columns}",
        a.columns()
    );
    let panels = (!transposed).then(|| pack_panels(b)).transpose()?;
    let mut result = allocate_filled(0.0, a.rows().saturating_mul(columns))?;
    let blocks = (a.values().par_chunks(BLOCK * depth)).zip(result.par_chunks_mut(BLOCK * columns));
    blocks.try_for_each(|(rows, result)| {
        match &panels {
            Some(panels) => get_arch().dispatch(PanelProduct {
                rows,
                panels,
                depth,
                result,
            }),
            None => get_arch().dispatch(TransposedProduct { rows, b, result }),
        }
        token.check()
    })?;
    Ok(result)
}

/// Packs `b` into row-major panels of one tile's width. The last is padded with zeros.
fn pack_panels(b: Matrix<f64>) -> Result<Vec<f64>> {
    let (width, columns) = (VECTORS * get_arch().dispatch(LaneCount), b.columns());
    let mut panels = allocate_filled(0.0, columns.div_ceil(width) * width * b.rows())?;
    let indexed = panels.par_chunks_mut(width * b.rows()).enumerate();
    indexed.for_each(|(index, panel)| {
        let panel_columns = index * width..columns.min((index + 1) * width);
        for (row, row_values) in panel.chunks_exact_mut(width).enumerate() {
            row_values[..panel_columns.len()].copy_from_slice(&b.row(row)[panel_columns.clone()]);
        }
    });
    Ok(panels)
}

struct LaneCount;

impl WithSimd for LaneCount {
    type Output = usize;

    fn with_simd<S: Simd>(self, _: S) -> usize {
        size_of::<S::f64s>() / size_of::<f64>()
    }
}

struct PanelProduct<'a> {
    rows: &'a [f64],
    panels: &'a [f64],
    depth: usize,
    result: &'a mut [f64],
}

impl WithSimd for PanelProduct<'_> {
    type Output = ();

    #[inline(always)]
    fn with_simd<S: Simd>(self, simd: S) {
        let Self {
            rows,
            panels,
            depth,
            result,
        } = self;
        let (count, width) = (rows.len() / depth, VECTORS * LaneCount.with_simd(simd));
        let columns = result.len() / count;
        let panels = S::as_simd_f64s(panels).0.as_chunks::<VECTORS>().0;
        for (panel, start) in panels.chunks_exact(depth).zip((0..).step_by(width)) {
            for first_row in (0..count).step_by(ROWS) {
                let sums = multiply_tile(simd, slice_rows(rows, depth, first_row), panel);
                let corner = &mut result[first_row * columns + start..];
                add_tile(simd, sums, corner, columns, columns - start);
            }
        }
    }
}

/// Multiplies `ROWS` rows by `panel`. Index the result only by constants, or the compiler keeps it
/// in memory throughout the loop.
#[inline(always)]
#[allow(clippy::needless_range_loop)]
pub(crate) fn multiply_tile<S: Simd>(
    simd: S,
    mut left_rows: [&[f64]; ROWS],
    panel: &[[S::f64s; VECTORS]],
) -> [[S::f64s; VECTORS]; ROWS] {
    let depth = panel.len();
    for row in 0..ROWS {
        left_rows[row] = &left_rows[row][..depth];
    }
    let mut sums = [[simd.splat_f64s(0.0); VECTORS]; ROWS];
    for step in 0..depth {
        let vectors = panel[step];
        for row in 0..ROWS {
            let entry = simd.splat_f64s(left_rows[row][step]);
            for vector in 0..VECTORS {
                sums[row][vector] = simd.mul_add_e_f64s(entry, vectors[vector], sums[row][vector]);
            }
        }
    }
    sums
}

/// Adds `sums` to the top left corner of `table`, clipped to its rows and `columns`.
#[inline(always)]
#[allow(clippy::needless_range_loop)]
pub(crate) fn add_tile<S: Simd>(
    simd: S,
    sums: [[S::f64s; VECTORS]; ROWS],
    table: &mut [f64],
    stride: usize,
    columns: usize,
) {
    for row in 0..ROWS {
        let Some(row_values) = table.get_mut(row * stride..row * stride + columns) else {
            continue;
        };
        let (vectors, remainder) = S::as_mut_simd_f64s(row_values);
        for vector in 0..VECTORS {
            if let Some(total) = vectors.get_mut(vector) {
                *total = simd.add_f64s(*total, sums[row][vector]);
            } else if vector == vectors.len() {
                let last = [sums[row][vector]];
                let last: &[f64] = bytemuck::cast_slice(&last);
                for lane in 0..remainder.len() {
                    remainder[lane] += last[lane];
                }
            }
        }
    }
}

/// The dot products of `rows` with the rows of `b`, which needs no packing.
struct TransposedProduct<'a> {
    rows: &'a [f64],
    b: Matrix<'a, f64>,
    result: &'a mut [f64],
}

impl WithSimd for TransposedProduct<'_> {
    type Output = ();

    #[inline(always)]
    fn with_simd<S: Simd>(self, simd: S) {
        let Self { rows, b, result } = self;
        let (depth, columns, count) = (b.columns(), b.rows(), rows.len() / b.columns());
        for start in (0..columns).step_by(DOT_COLUMNS) {
            let others = slice_rows::<DOT_COLUMNS>(b.values(), depth, start);
            for first_row in (0..count).step_by(DOT_ROWS) {
                let sums = compute_dot_products(simd, slice_rows(rows, depth, first_row), others);
                for (sums, row) in sums.iter().zip(first_row..count) {
                    for (&sum, column) in sums.iter().zip(start..columns) {
                        result[row * columns + column] = sum;
                    }
                }
            }
        }
    }
}

/// Returns `N` rows of length `depth` from `first_row` on, repeating the last row as padding.
#[inline(always)]
pub(crate) fn slice_rows<const N: usize>(
    rows: &[f64],
    depth: usize,
    first_row: usize,
) -> [&[f64]; N] {
    let mut left_rows = [&rows[..depth]; N];
    for (row_values, row) in left_rows.iter_mut().zip(first_row..) {
        *row_values = &rows[(row * depth).min(rows.len() - depth)..][..depth];
    }
    left_rows
}

#[inline(always)]
fn compute_dot_products<S: Simd>(
    simd: S,
    rows: [&[f64]; DOT_ROWS],
    others: [&[f64]; DOT_COLUMNS],
) -> [[f64; DOT_COLUMNS]; DOT_ROWS] {
    let (vectors, remainder) = S::as_simd_f64s(rows[0]);
    let (steps, depth) = (vectors.len(), rows[0].len());
    let [a, b, c, d] = rows.map(|row| &S::as_simd_f64s(row).0[..steps]);
    let [x, y, z] = others.map(|row| &S::as_simd_f64s(row).0[..steps]);
    let mut sums = [[simd.splat_f64s(0.0); DOT_COLUMNS]; DOT_ROWS];
    for step in 0..steps {
        let (entries, other_entries) = (
            [a[step], b[step], c[step], d[step]],
            [x[step], y[step], z[step]],
        );
        for row in 0..DOT_ROWS {
            for column in 0..DOT_COLUMNS {
                sums[row][column] =
                    simd.mul_add_e_f64s(entries[row], other_entries[column], sums[row][column]);
            }
        }
    }
    let mut totals = [[0.0; DOT_COLUMNS]; DOT_ROWS];
    for row in 0..DOT_ROWS {
        for column in 0..DOT_COLUMNS {
            totals[row][column] = simd.reduce_sum_f64s(sums[row][column]);
        }
    }
    for step in depth - remainder.len()..depth {
        for row in 0..DOT_ROWS {
            for column in 0..DOT_COLUMNS {
                totals[row][column] += rows[row][step] * others[column][step];
            }
        }
    }
    totals
}
