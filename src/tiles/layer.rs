//! The geometry of a strip: one distance or inner product for each pair.

use bytemuck::{cast_slice, cast_slice_mut};
use pulp::Simd;

use super::aligned::AlignedBuffer;
use super::low_dim::LowDimStrip;
use super::points::{Points, compute_dot, subtract_centre};
use super::profile::compute_sqrt;
use super::single::SinglePrecision;
use super::{PANEL, STRIP, run_with_simd, unpacked};
use crate::error::Result;
use crate::memory::allocate_filled;

/// Minimum columns at which a matrix multiplication is faster than differences.
const MIN_GRAM_COLUMNS: usize = 7;
/// A squared distance below this fraction of the squared norm has lost three digits to
/// cancellation, and is recomputed from differences.
const NEAR_RATIO: f64 = 1.0 / 1024.0;
/// `NEAR_RATIO` for products in `f32`. The norms of any other pair multiply to at most 20 times its
/// squared distance, so its relative error is at most 40 times that stated in `single`: 7.8e-4.
const SINGLE_NEAR_RATIO: f64 = 1.0 / 16.0;
/// With fewer pairs than this per near pair, products in `f64` are faster.
const MIN_PAIRS_PER_NEAR: usize = 12;
const PREFETCH_DISTANCE: usize = 6;
/// Rows of accumulators that a sweep keeps in registers. Differences need extra registers.
const PRODUCT_ROWS: usize = 6;
pub(super) const DIFFERENCE_ROWS: usize = 4;

/// Vectors per row of accumulators. AVX2 has only sixteen registers, and three would spill.
pub(super) const fn count_sweep_vectors<S: Simd>() -> usize {
    if S::F64_LANES == 4 { 2 } else { 3 }
}

#[derive(Clone, Copy)]
pub enum DistanceForm<'a> {
    /// Σ (a − b)², term by term.
    Squared,
    /// Σ (a − b)², as ‖a‖² + ‖b‖² − 2 a·b around a centre.
    Gram,
    /// Σ |a − b|.
    Absolute,
    /// a·b.
    Dot,
    /// (a − b)·(s − t), where s and t are the same rows of these other points.
    Cross(&'a Points<'a>),
}

impl DistanceForm<'_> {
    pub fn select_squared_distance(columns: usize) -> Self {
        if columns < MIN_GRAM_COLUMNS {
            Self::Squared
        } else {
            Self::Gram
        }
    }
}

/// Groups of rows, transposed for the inner loop, with the constant that each adds to its pairs.
#[derive(Default)]
struct PackedRows {
    values: AlignedBuffer,
    constants: AlignedBuffer,
}

pub struct DistanceLayer<'a> {
    points: &'a Points<'a>,
    form: DistanceForm<'a>,
    /// The numbers in one packed row.
    depth: usize,
    /// Whether rows are packed. Very wide rows use the module `unpacked` instead.
    is_packed: bool,
    centre: Vec<f64>,
    scratch: [Vec<f64>; 2],
    /// Rows that are loaded but not yet transposed.
    stage: Vec<f64>,
    left: PackedRows,
    right: PackedRows,
    pub strip: AlignedBuffer,
    single: Option<SinglePrecision<'a>>,
    /// Whether the current tile uses `single`, and whether this patch has had too many near pairs.
    /// Its rows are then repacked in `f64` for the remaining tiles.
    uses_single: bool,
    has_many_near: bool,
    patch: Vec<usize>,
}

impl<'a> DistanceLayer<'a> {
    pub fn new(points: &'a Points<'a>, form: DistanceForm<'a>, single: bool) -> Result<Self> {
        let depth = points.columns
            * if let DistanceForm::Cross(_) = form {
                2
            } else {
                1
            };
        let is_packed = points.columns <= unpacked::MAX_PACKED_COLUMNS;
        let (row_len, stage_len) = match is_packed {
            true => (points.columns, PANEL * depth),
            false => (0, 0),
        };
        let single = match form {
            DistanceForm::Gram if single && is_packed => Some(SinglePrecision::new(points, true)),
            DistanceForm::Dot if single && is_packed => Some(SinglePrecision::new(points, false)),
            _ => None,
        };
        Ok(Self {
            single,
            uses_single: false,
            has_many_near: false,
            patch: Vec::new(),
            points,
            form,
            depth,
            is_packed,
            centre: allocate_filled(0.0, row_len)?,
            scratch: [
                allocate_filled(0.0, row_len)?,
                allocate_filled(0.0, row_len)?,
            ],
            stage: allocate_filled(0.0, stage_len)?,
            left: PackedRows::default(),
            right: PackedRows::default(),
            strip: AlignedBuffer::default(),
        })
    }

    /// Sets `centre` to the coordinatewise median of three of `rows`, which resists one outlier.
    fn choose_centre(&mut self, rows: &[usize]) {
        let (simd, columns) = (pulp::Scalar, self.points.columns);
        let [first, last] = &mut self.scratch;
        let (first, last) = (&mut first[..columns], &mut last[..columns]);
        let centre = &mut self.centre[..columns];
        self.points.load(simd, rows[0], first);
        self.points.load(simd, rows[rows.len() / 2], centre);
        self.points.load(simd, rows[rows.len() - 1], last);
        for i in 0..columns {
            let (low, high) = (first[i].min(last[i]), first[i].max(last[i]));
            centre[i] = centre[i].max(low).min(high);
        }
    }

    /// Loads `rows[index]` into row `lane` of `stage`, and returns its additive constant.
    #[inline(always)]
    fn load_row<S: Simd>(
        &mut self,
        simd: S,
        rows: &[usize],
        index: usize,
        lane: usize,
        left: bool,
    ) -> f64 {
        if let Some(&upcoming) = rows.get(index + PREFETCH_DISTANCE) {
            self.points.prefetch(upcoming);
        }
        let staged = &mut self.stage[lane * self.depth..][..self.depth];
        let (mut point, mut other) = staged.split_at_mut(self.points.columns);
        if !left && !other.is_empty() {
            std::mem::swap(&mut point, &mut other);
        }
        self.points.load(simd, rows[index], point);
        match self.form {
            DistanceForm::Gram => subtract_centre(simd, point, &self.centre),
            DistanceForm::Cross(scores) => {
                subtract_centre(simd, point, &self.centre);
                scores.load(simd, rows[index], other);
                compute_dot(simd, point, other)
            }
            _ => 0.0,
        }
    }

    /// Packs the rows of a patch.
    pub fn pack_left<S: Simd>(&mut self, simd: S, rows: &[usize]) -> Result<()> {
        (self.uses_single, self.has_many_near) = (self.single.is_some(), false);
        if self.uses_single {
            // Consecutive patches usually have the same rows.
            if self.patch == rows {
                return Ok(());
            }
            self.choose_centre(rows);
        }
        let Some(single) = &mut self.single else {
            return self.pack_left_double(simd, rows);
        };
        rows.clone_into(&mut self.patch);
        single.pack_left(simd, rows, &self.centre)
    }

    fn pack_left_double<S: Simd>(&mut self, simd: S, rows: &[usize]) -> Result<()> {
        if !self.is_packed {
            return Ok(());
        }
        let padded = rows.len().next_multiple_of(STRIP);
        self.left.values.reserve(padded * self.depth)?;
        match self.form {
            DistanceForm::Squared | DistanceForm::Absolute => {
                self.pack::<S, DIFFERENCE_ROWS>(simd, rows, padded, true);
                return Ok(());
            }
            DistanceForm::Gram | DistanceForm::Cross(_) => self.choose_centre(rows),
            DistanceForm::Dot => {}
        }
        self.pack::<S, PRODUCT_ROWS>(simd, rows, padded, true);
        Ok(())
    }

    /// Packs the columns of a tile, padded to `width`. It must follow `pack_left`.
    pub fn pack_right<S: Simd>(&mut self, simd: S, rows: &[usize], width: usize) -> Result<()> {
        if !self.is_packed {
            return Ok(());
        }
        if self.uses_single && self.has_many_near {
            self.uses_single = false;
            let rows = std::mem::take(&mut self.patch);
            self.pack_left_double(simd, &rows)?;
        }
        if let Some(single) = self.single.as_mut().filter(|_| self.uses_single) {
            return single.pack_right(simd, rows, width, &self.centre);
        }
        self.right.values.reserve(width * self.depth)?;
        match count_sweep_vectors::<S>() * S::F64_LANES {
            3 => self.pack::<S, 3>(simd, rows, width, false),
            6 => self.pack::<S, 6>(simd, rows, width, false),
            8 => self.pack::<S, 8>(simd, rows, width, false),
            24 => self.pack::<S, 24>(simd, rows, width, false),
            other => unreachable!("no level sweeps {other} columns"),
        }
        Ok(())
    }

    /// Transposes each `GROUP` rows. Padding repeats a row, so that it stays finite.
    fn pack<S: Simd, const GROUP: usize>(
        &mut self,
        simd: S,
        rows: &[usize],
        padded: usize,
        left: bool,
    ) {
        run_with_simd(
            simd,
            #[inline(always)]
            move || {
                let depth = self.depth;
                let factor = match self.form {
                    DistanceForm::Gram if left => -2.0,
                    DistanceForm::Cross(_) if left => -1.0,
                    _ => 1.0,
                };
                let mut packed = std::mem::take(self.side_mut(left));
                let values = packed
                    .values
                    .resize(padded * depth)
                    .as_chunks_mut::<GROUP>()
                    .0;
                let constants = packed.constants.resize(padded);
                for group in 0..padded / GROUP {
                    for lane in 0..GROUP {
                        let index = group * GROUP + lane;
                        constants[index] = if index < rows.len() {
                            self.load_row(simd, rows, index, lane, left)
                        } else if let DistanceForm::Gram = self.form {
                            // Padding lies at the centre, so its distances never need recomputing.
                            self.stage[lane * depth..][..depth].fill(0.0);
                            0.0
                        } else {
                            self.load_row(simd, rows, rows.len() - 1, lane, left)
                        };
                    }
                    let packed_values = &mut values[group * depth..][..depth];
                    let mut staged = [&self.stage[..depth]; GROUP];
                    for lane in 0..GROUP {
                        staged[lane] = &self.stage[lane * depth..][..depth];
                    }
                    for column in 0..depth {
                        for lane in 0..GROUP {
                            packed_values[column][lane] = factor * staged[lane][column];
                        }
                    }
                }
                *self.side_mut(left) = packed;
            },
        );
    }

    #[inline(always)]
    fn side_mut(&mut self, left: bool) -> &mut PackedRows {
        if left {
            &mut self.left
        } else {
            &mut self.right
        }
    }

    /// Computes the strip at `span`; with `take_root`, its square roots.
    pub fn fill<S: Simd>(&mut self, simd: S, span: StripSpan, take_root: bool) {
        if take_root && let DistanceForm::Squared = self.form {
            let mut strip = std::mem::take(&mut self.strip);
            if let Some(low_dim) = self.as_low_dim(span) {
                low_dim.write(simd, strip.resize(STRIP * span.width));
            }
            self.strip = strip;
            return;
        }
        match self.form {
            form if !self.is_packed => {
                let strip = self.strip.resize(STRIP * span.width);
                unpacked::fill(simd, self.points, form, span, &mut self.left.values, strip);
            }
            _ if self.uses_single => {
                if let Some(single) = &mut self.single {
                    single.fill(simd, span, self.strip.resize(STRIP * span.width));
                }
            }
            DistanceForm::Squared => self.sweep::<S, DIFFERENCE_ROWS, SQUARE>(simd, span),
            DistanceForm::Absolute => self.sweep::<S, DIFFERENCE_ROWS, ABSOLUTE>(simd, span),
            _ => self.sweep::<S, PRODUCT_ROWS, PRODUCT>(simd, span),
        }
        if self.is_packed
            && let DistanceForm::Gram = self.form
        {
            // A strip on the diagonal holds each of its rows with itself.
            let near = self.refine_near_pairs(simd, span).saturating_sub(STRIP);
            self.has_many_near |= near * MIN_PAIRS_PER_NEAR > STRIP * span.width;
        }
        if take_root {
            take_roots(simd, self.strip.as_mut());
        }
    }

    /// `ROWS` left rows stay in the first-level cache while the right ones stream past them.
    fn sweep<S: Simd, const ROWS: usize, const TERM: u8>(&mut self, simd: S, span: StripSpan) {
        let (depth, vectors) = (self.depth, span.width / S::F64_LANES);
        let left = &self.left.values.as_ref()[span.top * depth..][..STRIP * depth];
        let left_constants = &self.left.constants.as_ref()[span.top..][..STRIP];
        let right: &[S::f64s] = cast_slice(&self.right.values.as_ref()[span.skip * depth..]);
        let right_constants: &[S::f64s] = cast_slice(&self.right.constants.as_ref()[span.skip..]);
        let strip: &mut [S::f64s] = cast_slice_mut(self.strip.resize(STRIP * span.width));
        run_with_simd(
            simd,
            #[inline(always)]
            move || {
                let per_sweep = count_sweep_vectors::<S>();
                for group in 0..STRIP / ROWS {
                    let top = group * ROWS;
                    let columns = left[top * depth..][..ROWS * depth].as_chunks::<ROWS>().0;
                    let constants = &left_constants[top..][..ROWS];
                    let out = &mut strip[top * vectors..][..ROWS * vectors];
                    for panel in 0..vectors / per_sweep {
                        let start = panel * per_sweep;
                        let mut sums = [[simd.splat_f64s(0.0); 3]; ROWS];
                        if TERM == PRODUCT {
                            for row in 0..ROWS {
                                let constant = simd.splat_f64s(constants[row]);
                                for i in 0..per_sweep {
                                    sums[row][i] =
                                        simd.add_f64s(constant, right_constants[start + i]);
                                }
                            }
                        }
                        let packed_values = &right[start * depth..][..per_sweep * columns.len()];
                        for column in 0..columns.len() {
                            let row_values = &packed_values[per_sweep * column..][..per_sweep];
                            for row in 0..ROWS {
                                let a = simd.splat_f64s(columns[column][row]);
                                for i in 0..per_sweep {
                                    sums[row][i] = accumulate_term::<S, TERM>(
                                        simd,
                                        a,
                                        row_values[i],
                                        sums[row][i],
                                    );
                                }
                            }
                        }
                        for row in 0..ROWS {
                            out[row * vectors + start..][..per_sweep]
                                .copy_from_slice(&sums[row][..per_sweep]);
                        }
                    }
                }
            },
        );
    }

    /// Returns the packed rows at `span`, if they have few enough columns for `LowDimStrip`.
    pub fn as_low_dim(&self, span: StripSpan) -> Option<LowDimStrip<'_>> {
        matches!(self.form, DistanceForm::Squared).then(|| LowDimStrip {
            depth: self.depth,
            left: &self.left.values.as_ref()[span.top * self.depth..],
            right: &self.right.values.as_ref()[span.skip * self.depth..],
            width: span.width,
        })
    }

    /// Recomputes from the original rows each pair that the Gram form gave with few digits.
    /// Returns their number.
    fn refine_near_pairs<S: Simd>(&mut self, simd: S, span: StripSpan) -> usize {
        run_with_simd(
            simd,
            #[inline(always)]
            move || {
                let ([a, b], mut recomputed_count) = (&mut self.scratch, 0);
                let (near, squares) = match &self.single {
                    Some(single) if self.uses_single => (SINGLE_NEAR_RATIO, single.squares()),
                    _ => (NEAR_RATIO, self.left.constants.as_ref()),
                };
                for row in 0..STRIP {
                    let row_values = &mut self.strip.as_mut()[row * span.width..][..span.width];
                    let Some(&row_index) = span.rows.get(row) else {
                        row_values.fill(0.0);
                        continue;
                    };
                    let limit = near * squares[span.top + row];
                    let mut minima = [simd.splat_f64s(limit); 3];
                    for panel in cast_slice::<_, S::f64s>(row_values).as_chunks::<3>().0 {
                        for i in 0..3 {
                            minima[i] = simd.min_f64s(minima[i], panel[i]);
                        }
                    }
                    let minimum = simd.min_f64s(minima[0], simd.min_f64s(minima[1], minima[2]));
                    if simd.reduce_min_f64s(minimum) >= limit {
                        continue;
                    }
                    self.points.load(simd, row_index, a);
                    for (value, &other) in row_values.iter_mut().zip(span.columns) {
                        if *value < limit {
                            self.points.load(simd, other, b);
                            *value = subtract_centre(simd, b, a);
                            recomputed_count += 1;
                        }
                    }
                }
                recomputed_count
            },
        )
    }
}

pub(super) fn take_roots<S: Simd>(simd: S, strip: &mut [f64]) {
    let strip: &mut [S::f64s] = cast_slice_mut(strip);
    run_with_simd(
        simd,
        #[inline(always)]
        move || {
            for value in strip {
                *value = compute_sqrt(simd, *value);
            }
        },
    );
}

/// A strip's position in its patch and tile.
#[derive(Clone, Copy)]
pub struct StripSpan<'a> {
    /// The index of its first packed left row.
    pub top: usize,
    /// The number of packed right rows to skip, and the padded number to use.
    pub skip: usize,
    pub width: usize,
    /// For a triangular patch, the offset of the strip's tile in it.
    pub diagonal: Option<usize>,
    /// The row indices of its rows and of its columns, without padding.
    pub rows: &'a [usize],
    pub columns: &'a [usize],
}

// What each column adds to the sum of a pair: (a − b)², |a − b| or ab.
pub(super) const SQUARE: u8 = 0;
pub(super) const ABSOLUTE: u8 = 1;
pub(super) const PRODUCT: u8 = 2;

#[inline(always)]
pub(super) fn accumulate_term<S: Simd, const TERM: u8>(
    simd: S,
    a: S::f64s,
    b: S::f64s,
    sum: S::f64s,
) -> S::f64s {
    match TERM {
        SQUARE => {
            let difference = simd.sub_f64s(a, b);
            simd.mul_add_e_f64s(difference, difference, sum)
        }
        ABSOLUTE => {
            // pulp's own absolute value is not inlined.
            let unsigned = simd.splat_f64s(f64::from_bits(u64::MAX >> 1));
            simd.add_f64s(sum, simd.and_f64s(unsigned, simd.sub_f64s(a, b)))
        }
        _ => simd.mul_add_e_f64s(a, b, sum),
    }
}
