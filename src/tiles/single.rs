//! Inner products in `f32`, of rows that were centred and rescaled in `f64`.
//!
//! So neither an offset nor a scale loses digits. A product sums `SLAB_LEN` terms at a time, and
//! then at most 64 such sums. Including the rounding of the rows, its error is under (256 + 64 + 3)
//! · 2⁻²⁴ times the product of their norms (Higham 2002, Accuracy and Stability of Numerical
//! Algorithms, 3.1).

use std::array::from_fn;
use std::ops::Range;

use bytemuck::{cast_slice, cast_slice_mut};
use pulp::Simd;

use super::aligned::AlignedBuffer;
use super::layer::StripSpan;
use super::points::{Points, compute_dot, prefetch_all, subtract_centre};
use super::{STRIP, run_with_simd};
use crate::error::Result;
use crate::simd::prefetch;

const SLAB_LEN: usize = 256;
/// Rows of two accumulators that a sweep keeps in 16 registers; twice as many with 32.
const BASE_ROWS: usize = 6;
/// `f32` values per cache line.
const LINE_FLOATS: usize = 16;
/// The rows that are multiplied together.
const BAND_ROWS: usize = 8 * STRIP;
/// Rows with such squared lengths neither overflow in `f32` nor lose digits to underflow.
const SAFE_SQUARES: Range<f64> = 1e-15..1e15;
const EXPONENT_BITS: u64 = 0x7ff << 52;

type Slab = [f32; SLAB_LEN];

/// Packed rows, each with an additive constant and a scale factor for its products.
#[derive(Default)]
struct SinglePackedRows {
    values: AlignedBuffer,
    constants: AlignedBuffer,
    scales: AlignedBuffer,
}

pub struct SinglePrecision<'a> {
    points: &'a Points<'a>,
    /// Whether it gives squared distances, or else inner products.
    squared: bool,
    row_buffer: [f64; SLAB_LEN],
    /// By band, slab and row.
    left: SinglePackedRows,
    /// By slab, sweep, column and row. `stage` holds one sweep's rows before transposition.
    right: SinglePackedRows,
    stage: AlignedBuffer,
    /// Of one band: by sweep, row and column.
    sums: AlignedBuffer,
}

impl<'a> SinglePrecision<'a> {
    pub fn new(points: &'a Points<'a>, squared: bool) -> Self {
        Self {
            points,
            squared,
            row_buffer: [0.0; SLAB_LEN],
            left: SinglePackedRows::default(),
            right: SinglePackedRows::default(),
            stage: AlignedBuffer::default(),
            sums: AlignedBuffer::default(),
        }
    }

    /// The squared distances of the patch's rows from the centre.
    pub fn squares(&self) -> &[f64] {
        self.left.constants.as_ref()
    }

    /// Writes `rows[index]` to every `height`-th slab, and returns its constant and its scale.
    /// Padding lies at the centre, so its distances have no cancellation.
    #[inline(always)]
    fn load_row<S: Simd>(
        &mut self,
        simd: S,
        (rows, index): (&[usize], usize),
        centre: &[f64],
        slabs: &mut [Slab],
        height: usize,
    ) -> (f64, f64) {
        let Some(&row) = rows.get(index) else {
            for block in 0..centre.len().div_ceil(SLAB_LEN) {
                slabs[block * height].fill(0.0);
            }
            return (0.0, 0.0);
        };
        let next = rows.get(index + 1).map_or(row, |&next| next);
        let (factors, mut scale) = (self.points.compute_scale_factors(simd, row), 1.0);
        loop {
            let (mut square, mut shift, factor) = (0.0, 0.0, 1.0 / scale);
            for (block, centre) in centre.chunks(SLAB_LEN).enumerate() {
                let (start, values) = (block * SLAB_LEN, &mut self.row_buffer[..centre.len()]);
                self.points.prefetch_part(next, start, values.len());
                if let Some(next) = slabs.get(block * height + 1) {
                    prefetch_all(&next[..values.len()]);
                }
                self.points.load_part(row, start, factors, values);
                square += subtract_centre(simd, values, centre);
                if !self.squared {
                    // a·b = (a − c)·(b − c) + c·(a − c) + c·(b − c) + c·c.
                    shift +=
                        compute_dot(simd, centre, values) + 0.5 * compute_dot(simd, centre, centre);
                }
                let slab = &mut slabs[block * height][..values.len()];
                for column in 0..values.len() {
                    slab[column] = (values[column] * factor) as f32;
                }
            }
            if scale != 1.0 || square == 0.0 || SAFE_SQUARES.contains(&square) {
                // If the norm overflowed, only the constant is non-finite.
                let scale = if scale.is_finite() { scale } else { 0.0 };
                return (if self.squared { square } else { shift }, scale);
            }
            // The power of two below the row's length.
            scale = f64::from_bits(square.sqrt().to_bits() & EXPONENT_BITS);
        }
    }

    pub fn pack_left<S: Simd>(&mut self, simd: S, rows: &[usize], centre: &[f64]) -> Result<()> {
        let (padded, depth) = (
            rows.len().next_multiple_of(STRIP),
            self.points.columns.div_ceil(SLAB_LEN),
        );
        let mut side = std::mem::take(&mut self.left);
        let slabs = as_slabs(resize_as_f32(
            &mut side.values,
            padded.next_multiple_of(BAND_ROWS) * depth * SLAB_LEN,
        )?);
        let (constants, scales) = (side.constants.resize(padded), side.scales.resize(padded));
        let factor = if self.squared { -2.0 } else { 1.0 };
        run_with_simd(
            simd,
            #[inline(always)]
            || {
                for index in 0..padded {
                    let target =
                        &mut slabs[index / BAND_ROWS * BAND_ROWS * depth + index % BAND_ROWS..];
                    let (constant, scale) =
                        self.load_row(simd, (rows, index), centre, target, BAND_ROWS);
                    (constants[index], scales[index]) = (constant, factor * scale);
                }
            },
        );
        self.left = side;
        Ok(())
    }

    pub fn pack_right<S: Simd>(
        &mut self,
        simd: S,
        rows: &[usize],
        width: usize,
        centre: &[f64],
    ) -> Result<()> {
        let (per_sweep, columns) = (2 * S::F32_LANES, self.points.columns);
        let padded = width.next_multiple_of(per_sweep);
        let (mut side, mut stage) = (
            std::mem::take(&mut self.right),
            std::mem::take(&mut self.stage),
        );
        let values = resize_as_f32(&mut side.values, padded * columns)?;
        let staged = as_slabs(resize_as_f32(
            &mut stage,
            per_sweep * columns.next_multiple_of(SLAB_LEN),
        )?);
        let (constants, scales) = (side.constants.resize(padded), side.scales.resize(padded));
        run_with_simd(
            simd,
            #[inline(always)]
            || {
                let per_sweep = 2 * S::F32_LANES;
                for sweep in 0..padded / per_sweep {
                    for lane in 0..per_sweep {
                        let (index, target) = (sweep * per_sweep + lane, &mut staged[lane..]);
                        (constants[index], scales[index]) =
                            self.load_row(simd, (rows, index), centre, target, per_sweep);
                    }
                    for (slab, out) in values.chunks_mut(padded * SLAB_LEN).enumerate() {
                        let len = out.len() / padded * per_sweep;
                        let out = &mut out[sweep * len..][..len];
                        let lanes = &staged[slab * per_sweep..][..per_sweep];
                        match per_sweep {
                            4.. => transpose::<4>(lanes, out),
                            _ => transpose::<1>(lanes, out),
                        }
                    }
                }
            },
        );
        (self.right, self.stage) = (side, stage);
        Ok(())
    }

    /// Computes the products of the band that contains `span`, from its first column on.
    ///
    /// A slab of the tile stays in the L2 cache while `ROWS` rows at a time multiply it.
    fn multiply<S: Simd, const ROWS: usize>(
        &mut self,
        simd: S,
        span: StripSpan,
        sweeps: Range<usize>,
    ) {
        let (per_sweep, columns) = (2 * S::F32_LANES, self.points.columns);
        let depth = columns.div_ceil(SLAB_LEN);
        let height = BAND_ROWS.min(self.left.scales.as_ref().len() - span.top);
        let left = &cast_slice(self.left.values.as_ref())
            .as_chunks::<SLAB_LEN>()
            .0[span.top * depth..];
        let right = cast_slice(self.right.values.as_ref()).as_chunks::<2>().0;
        let sums = self.sums.resize(sweeps.end * BAND_ROWS * per_sweep / 2);
        sums.fill(0.0);
        let sums = cast_slice_mut(sums).as_chunks_mut::<2>().0;
        run_with_simd(
            simd,
            #[inline(always)]
            move || {
                for slab in 0..depth {
                    let (start, len) = (slab * SLAB_LEN, SLAB_LEN.min(columns - slab * SLAB_LEN));
                    for top in (0..height).step_by(ROWS) {
                        let rows = &left[slab * BAND_ROWS + top..];
                        // Rows further down need less of a tile that the diagonal crosses.
                        let unused = span
                            .diagonal
                            .map_or(0, |first| (span.top + top).saturating_sub(first));
                        for sweep in sweeps.start.max(unused / per_sweep)..sweeps.end {
                            let panel = &right[start * sweeps.end + sweep * len..][..len];
                            // Each sweep prefetches part of the next rows and of the next slab.
                            let prefetch_offset = (top * sweeps.end + sweep * ROWS) / BASE_ROWS
                                * (SLAB_LEN / LINE_FLOATS);
                            let row = ROWS + sweep * ROWS / BASE_ROWS % ROWS;
                            let next = (slab + 1) % depth * SLAB_LEN * sweeps.end + prefetch_offset;
                            let upcoming = (
                                rows.as_ptr().wrapping_add(row).cast(),
                                right.as_ptr().wrapping_add(next),
                            );
                            let out = &mut sums[sweep * BAND_ROWS + top..];
                            add_products::<S, ROWS>(simd, rows, panel, out, upcoming);
                        }
                    }
                }
            },
        );
    }

    /// Strips must come in order, each with no more columns than the last.
    pub fn fill<S: Simd>(&mut self, simd: S, span: StripSpan, strip: &mut [f64]) {
        let per_sweep = 2 * S::F32_LANES;
        let sweeps = span.skip / per_sweep..(span.skip + span.width).div_ceil(per_sweep);
        if span.top.is_multiple_of(BAND_ROWS) {
            match S::REGISTER_COUNT {
                32.. => self.multiply::<S, { 2 * BASE_ROWS }>(simd, span, sweeps),
                _ => self.multiply::<S, BASE_ROWS>(simd, span, sweeps),
            }
        }
        let (left, right) = (&self.left, &self.right);
        let sums: &[f32] = cast_slice(self.sums.as_ref());
        run_with_simd(
            simd,
            #[inline(always)]
            move || {
                // A run of this length lies within one sweep, wherever the strip starts.
                let (per_sweep, run) = (2 * S::F32_LANES, (2 * S::F32_LANES).min(8));
                for (row, output) in (span.top..).zip(strip.chunks_exact_mut(span.width)) {
                    let (constant, scale) =
                        (left.constants.as_ref()[row], left.scales.as_ref()[row]);
                    for (block, out) in output.chunks_exact_mut(run).enumerate() {
                        let first = span.skip + block * run;
                        let start = (first / per_sweep * BAND_ROWS + row % BAND_ROWS) * per_sweep
                            + first % per_sweep;
                        let products = &sums[start..][..run];
                        let constants = &right.constants.as_ref()[first..][..run];
                        let scales = &right.scales.as_ref()[first..][..run];
                        let mut values = [0.0; 8];
                        for i in 0..run {
                            let product = f64::from(products[i]) * scale * scales[i];
                            values[i] = (constant + constants[i]) + product;
                        }
                        out.copy_from_slice(&values[..run]);
                    }
                }
            },
        );
    }
}

/// Adds the products of `rows` with `panel` to `out`. It prefetches the `upcoming` addresses
/// gradually, since a burst of requests would stall the products.
#[inline(always)]
fn add_products<S: Simd, const ROWS: usize>(
    simd: S,
    rows: &[Slab],
    panel: &[[S::f32s; 2]],
    out: &mut [[S::f32s; 2]],
    upcoming: (*const [f32; LINE_FLOATS], *const [S::f32s; 2]),
) {
    let (rows, out) = (&rows[..ROWS], &mut out[..ROWS]);
    let mut sums = [[simd.splat_f32s(0.0); 2]; ROWS];
    let len = SLAB_LEN.min(panel.len());
    for run in 0..len.div_ceil(LINE_FLOATS) {
        for half in 0..ROWS / BASE_ROWS {
            let i = half * (SLAB_LEN / LINE_FLOATS) + run;
            let address = upcoming.1.wrapping_add(i).cast::<S::f32s>();
            prefetch(upcoming.0.wrapping_add(i));
            prefetch(address);
            prefetch(address.wrapping_add(1));
        }
        for column in run * LINE_FLOATS..len.min((run + 1) * LINE_FLOATS) {
            for row in 0..ROWS {
                let a = simd.splat_f32s(rows[row][column]);
                for i in 0..2 {
                    sums[row][i] = simd.mul_add_e_f32s(a, panel[column][i], sums[row][i]);
                }
            }
        }
    }
    for row in 0..ROWS {
        for i in 0..2 {
            out[row][i] = simd.add_f32s(out[row][i], sums[row][i]);
        }
    }
}

/// Transposes the first columns of `rows` into `out`. `SIDE` × `SIDE` blocks compile to shuffles.
#[inline(always)]
fn transpose<const SIDE: usize>(rows: &[Slab], out: &mut [f32]) {
    let per_sweep = rows.len();
    let full_columns = out.len() / per_sweep / SIDE * SIDE;
    let (squares, remainder) = out.split_at_mut(full_columns * per_sweep);
    for (first, panel) in (0..SLAB_LEN / SIDE).zip(squares.chunks_exact_mut(SIDE * per_sweep)) {
        for (top, rows) in rows.as_chunks::<SIDE>().0.iter().enumerate() {
            let square: [[f32; SIDE]; SIDE] = from_fn(|row| rows[row].as_chunks().0[first]);
            for column in 0..SIDE {
                panel[column * per_sweep..].as_chunks_mut::<SIDE>().0[top] =
                    square.map(|row| row[column]);
            }
        }
    }
    for (column, output) in (full_columns..).zip(remainder.chunks_exact_mut(per_sweep)) {
        for (value, row) in output.iter_mut().zip(rows) {
            *value = row[column];
        }
    }
}

/// Resizes `buffer` to `len` values of `f32`, where `len` is even.
fn resize_as_f32(buffer: &mut AlignedBuffer, len: usize) -> Result<&mut [f32]> {
    buffer.reserve(len / 2)?;
    Ok(cast_slice_mut(buffer.resize(len / 2)))
}

fn as_slabs(values: &mut [f32]) -> &mut [Slab] {
    values.as_chunks_mut().0
}
