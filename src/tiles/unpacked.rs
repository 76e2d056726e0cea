//! The geometry of a strip of very wide rows, a few hundred columns at a time.
//!
//! A `DistanceLayer` packs dozens of complete rows per thread, even if the data have fewer. Here
//! the scratch space is independent of the number of columns.

use std::ops::Range;

use bytemuck::cast_slice;
use pulp::Simd;

use super::aligned::AlignedBuffer;
use super::layer::{ABSOLUTE, DistanceForm, PRODUCT, SQUARE, StripSpan, accumulate_term};
use super::points::Points;
use super::run_with_simd;

/// Packing rows of this many columns takes about 10 MB a thread.
pub const MAX_PACKED_COLUMNS: usize = 1 << 14;

/// The columns that are loaded together.
const SLAB_LEN: usize = 256;
/// Pairs are summed in squares of this side, whose sums stay in registers.
const SIDE: usize = 3;

/// Writes the value of each pair of `span` to `strip`, and 0 to its padding.
pub fn fill<S: Simd>(
    simd: S,
    points: &Points,
    form: DistanceForm,
    span: StripSpan,
    scratch: &mut AlignedBuffer,
    strip: &mut [f64],
) {
    run_with_simd(
        simd,
        #[inline(always)]
        move || {
            let padded = |rows: &[usize]| rows.len().next_multiple_of(SIDE) * SLAB_LEN;
            let (left_len, len) = (padded(span.rows), padded(span.rows) + padded(span.columns));
            let (slab, score_slab) = scratch.resize(2 * len).split_at_mut(len);
            slab.fill(0.0);
            score_slab.fill(0.0);
            // Each row's index, offset in the slab and scale factors.
            let left = span.rows.iter().zip((0..).step_by(SLAB_LEN));
            let right = span.columns.iter().zip((left_len..).step_by(SLAB_LEN));
            let mut rows = Vec::new();
            for (&row, offset) in left.chain(right) {
                rows.push((row, offset, points.compute_scale_factors(simd, row)));
            }
            strip.fill(0.0);
            for start in (0..points.columns).step_by(SLAB_LEN) {
                let columns = start..points.columns.min(start + SLAB_LEN);
                for &(row, offset, factors) in &rows {
                    load_slab(
                        points,
                        row,
                        &columns,
                        factors,
                        &mut slab[offset..][..SLAB_LEN],
                    );
                    if let DistanceForm::Cross(scores) = form {
                        let factors = scores.compute_scale_factors(simd, row);
                        load_slab(
                            scores,
                            row,
                            &columns,
                            factors,
                            &mut score_slab[offset..][..SLAB_LEN],
                        );
                    }
                }
                let (sides, width) = (slab.split_at(left_len), span.width);
                match form {
                    DistanceForm::Squared | DistanceForm::Gram => {
                        add_slab::<S, SQUARE>(simd, sides, width, strip)
                    }
                    DistanceForm::Absolute => add_slab::<S, ABSOLUTE>(simd, sides, width, strip),
                    DistanceForm::Dot => add_slab::<S, PRODUCT>(simd, sides, width, strip),
                    DistanceForm::Cross(_) => {
                        add_cross(simd, sides, score_slab.split_at(left_len), width, strip)
                    }
                }
            }
        },
    );
}

/// Loads `columns` of `row` into `out`, padded with zeros, which add nothing to any form.
#[inline(always)]
fn load_slab(
    points: &Points,
    row: usize,
    columns: &Range<usize>,
    factors: [f64; 2],
    out: &mut [f64],
) {
    let (values, padding) = out.split_at_mut(columns.len());
    points.load_part(row, columns.start, factors, values);
    padding.fill(0.0);
}

/// Adds one slab's terms to each pair of a left and a right row.
#[inline(always)]
fn add_slab<S: Simd, const TERM: u8>(
    simd: S,
    (left, right): (&[f64], &[f64]),
    width: usize,
    strip: &mut [f64],
) {
    let vectors = SLAB_LEN / S::F64_LANES;
    let (left, right): (&[S::f64s], &[S::f64s]) = (cast_slice(left), cast_slice(right));
    for (row_block, left) in left.chunks_exact(SIDE * vectors).enumerate() {
        for (column_block, right) in right.chunks_exact(SIDE * vectors).enumerate() {
            let mut sums = [[simd.splat_f64s(0.0); SIDE]; SIDE];
            for k in 0..vectors {
                for i in 0..SIDE {
                    for j in 0..SIDE {
                        let (a, b) = (left[i * vectors + k], right[j * vectors + k]);
                        sums[i][j] = accumulate_term::<S, TERM>(simd, a, b, sums[i][j]);
                    }
                }
            }
            for i in 0..SIDE {
                for j in 0..SIDE {
                    strip[(row_block * SIDE + i) * width + column_block * SIDE + j] +=
                        simd.reduce_sum_f64s(sums[i][j]);
                }
            }
        }
    }
}

/// Like `add_slab`, for (a − b)·(s − t).
#[inline(always)]
fn add_cross<S: Simd>(
    simd: S,
    points: (&[f64], &[f64]),
    scores: (&[f64], &[f64]),
    width: usize,
    strip: &mut [f64],
) {
    let vectors = SLAB_LEN / S::F64_LANES;
    let [a, b, s, t]: [&[S::f64s]; 4] = [points.0, points.1, scores.0, scores.1].map(cast_slice);
    for (i, (a, s)) in a
        .chunks_exact(vectors)
        .zip(s.chunks_exact(vectors))
        .enumerate()
    {
        let groups = b
            .chunks_exact(SIDE * vectors)
            .zip(t.chunks_exact(SIDE * vectors));
        for (column_block, (b, t)) in groups.enumerate() {
            let mut sums = [simd.splat_f64s(0.0); SIDE];
            for k in 0..vectors {
                for j in 0..SIDE {
                    let difference = simd.sub_f64s(a[k], b[j * vectors + k]);
                    let score_difference = simd.sub_f64s(s[k], t[j * vectors + k]);
                    sums[j] = simd.mul_add_e_f64s(difference, score_difference, sums[j]);
                }
            }
            for j in 0..SIDE {
                strip[i * width + column_block * SIDE + j] += simd.reduce_sum_f64s(sums[j]);
            }
        }
    }
}
