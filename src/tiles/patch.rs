//! The sums of one small rectangle, on one thread.

use std::ops::Range;

use bytemuck::{cast_slice, cast_slice_mut};
use pulp::Simd;

use super::aligned::AlignedBuffer;
use super::layer::StripSpan;
use super::low_dim::OtherFactor;
use super::pair_kernel::{StripOrigin, Workspace, visit_strips};
use super::sums::{Integrand, SumRequest};
use super::{PANEL, STRIP, run_with_simd};
use crate::error::Result;
use crate::memory::try_reserve;

pub struct Patch {
    pub rectangle: usize,
    /// Whether it holds only the pairs above its diagonal.
    pub diagonal: bool,
    pub rows: Range<usize>,
    pub columns: Range<usize>,
}

impl Patch {
    pub fn pairs(&self) -> u64 {
        let (rows, columns) = (self.rows.len() as u64, self.columns.len() as u64);
        if self.diagonal {
            rows * (rows - 1) / 2
        } else {
            rows * columns
        }
    }
}

/// The inputs and sums for a patch's rows, or for its columns. Padding has count 0.
#[derive(Default)]
struct PatchAxis {
    len: usize,
    counts: AlignedBuffer,
    offsets: [AlignedBuffer; 2],
    sums: [AlignedBuffer; 3],
}

impl PatchAxis {
    fn reset(&mut self, request: &SumRequest, run: &Range<usize>, row_indices: &mut Vec<usize>) {
        let (len, padded) = (run.len(), run.len().next_multiple_of(PANEL));
        self.len = len;
        row_indices.clear();
        match request.order {
            Some(order) => row_indices.extend_from_slice(&order[run.clone()]),
            None => row_indices.extend(run.clone()),
        }
        let pad = |target: &mut AlignedBuffer, source: Option<&[f64]>| {
            let (values, padding) = target.resize(padded).split_at_mut(len);
            padding.fill(0.0);
            match source {
                Some(source) => values.copy_from_slice(&source[run.clone()]),
                None => values.fill(1.0),
            }
        };
        pad(&mut self.counts, request.counts);
        if let Integrand::Product { offsets, .. } = request.integrand {
            pad(&mut self.offsets[0], Some(offsets[0]));
            pad(&mut self.offsets[1], Some(offsets[1]));
        }
        for sums in &mut self.sums[..request.integrand.channels()] {
            sums.resize(padded).fill(0.0);
        }
    }
}

#[derive(Default)]
struct PatchAccumulator {
    rows: PatchAxis,
    columns: PatchAxis,
    moments: [f64; 5],
    /// Whether the patch lies on the diagonal, and whether its positions have counts.
    diagonal: bool,
    counted: bool,
}

pub struct PatchWorker<'a> {
    request: &'a SumRequest<'a>,
    workspaces: Vec<Workspace<'a>>,
    row_indices: [Vec<usize>; 2],
    product: AlignedBuffer,
    accumulator: PatchAccumulator,
}

impl<'a> PatchWorker<'a> {
    pub fn new(request: &'a SumRequest<'a>) -> Result<Self> {
        let kernels = request.integrand.kernels();
        let keeps_raw = matches!(request.integrand, Integrand::WithRaw(_));
        Ok(Self {
            request,
            workspaces: kernels
                .iter()
                .map(|kernel| Workspace::new(kernel, keeps_raw))
                .collect::<Result<_>>()?,
            row_indices: Default::default(),
            product: AlignedBuffer::default(),
            accumulator: PatchAccumulator::default(),
        })
    }

    /// Appends the row sums and column sums of each channel, the totals, and the moments.
    pub fn run<S: Simd>(&mut self, simd: S, patch: &Patch, results: &mut Vec<f64>) -> Result<()> {
        let (accumulator, product) = (&mut self.accumulator, &mut self.product);
        let integrand = &self.request.integrand;
        let channels = integrand.channels();
        let [rows, columns] = &mut self.row_indices;
        accumulator.rows.reset(self.request, &patch.rows, rows);
        accumulator
            .columns
            .reset(self.request, &patch.columns, columns);
        accumulator.moments = [0.0; 5];
        (accumulator.diagonal, accumulator.counted) =
            (patch.diagonal, self.request.counts.is_some());
        let visit = |workspaces: &mut [Workspace], span: StripSpan, origin: StripOrigin| {
            if channels == 1 && accumulator.try_add_low_dim(simd, workspaces, span, origin) {
                return;
            }
            workspaces
                .iter_mut()
                .for_each(|workspace| workspace.fill(simd, span));
            match workspaces {
                [a, b] => {
                    let (a, b) = (a.strip_mut(), b.strip_mut());
                    let ab = product.resize(a.len());
                    if channels == 1 {
                        accumulator.multiply::<S, false>(simd, origin, a, b, ab);
                        accumulator.add_strips(simd, origin, &mut [ab]);
                    } else {
                        accumulator.multiply::<S, true>(simd, origin, a, b, ab);
                        accumulator.add_strips(simd, origin, &mut [ab, a, b]);
                    }
                }
                [workspace] if channels == 2 => {
                    accumulator.add_strips(simd, origin, &mut workspace.strip_and_raw_mut())
                }
                _ => accumulator.add_strips(simd, origin, &mut [workspaces[0].strip_mut()]),
            }
        };
        visit_strips(
            simd,
            &mut self.workspaces,
            [rows, columns],
            patch.diagonal,
            visit,
        )?;
        try_reserve(
            results,
            channels * (rows.len() + columns.len() + 1) + integrand.moments(),
        )?;

        let mut totals = [0.0; 3];
        for (channel, total) in totals.iter_mut().enumerate().take(channels) {
            let row_sums = &accumulator.rows.sums[channel].as_ref()[..rows.len()];
            results.extend_from_slice(row_sums);
            results.extend_from_slice(&accumulator.columns.sums[channel].as_ref()[..columns.len()]);
            let counts = accumulator.rows.counts.as_ref();
            *total = row_sums
                .iter()
                .zip(counts)
                .map(|(sum, count)| sum * count)
                .sum();
        }
        results.extend_from_slice(&totals[..channels]);
        results.extend_from_slice(&accumulator.moments[..integrand.moments()]);
        Ok(())
    }
}

/// Rows of a strip that are summed together.
const ROWS: usize = 4;
/// The channels whose product is each moment.
const MOMENTS: [(usize, usize); 5] = [(0, 0), (1, 1), (0, 1), (2, 2), (0, 2)];

impl PatchAccumulator {
    /// Adds a strip in one fused loop, if its last factor is a low-dimensional distance and each
    /// pair has count 1. Otherwise returns false.
    fn try_add_low_dim<S: Simd>(
        &mut self,
        simd: S,
        workspaces: &mut [Workspace],
        span: StripSpan,
        origin: StripOrigin,
    ) -> bool {
        let is_unweighted_interior =
            self.has_no_padding(origin) && !self.counted && !self.is_on_diagonal(origin);
        let Some((last, others)) = workspaces
            .split_last_mut()
            .filter(|_| is_unweighted_interior)
        else {
            return false;
        };
        let Some(low_dim) = last.as_low_dim(span) else {
            return false;
        };
        let other_factor = others.first_mut().map(|workspace| {
            workspace.fill(simd, span);
            OtherFactor {
                strip: workspace.strip_mut(),
                row_offsets: (self.rows.offsets.each_ref())
                    .map(|offsets| &offsets.as_ref()[origin.top..]),
                column_offsets: (self.columns.offsets.each_ref())
                    .map(|offsets| &offsets.as_ref()[origin.start..]),
            }
        });
        let by_row = &mut self.rows.sums[0].as_mut()[origin.top..];
        let by_column = &mut self.columns.sums[0].as_mut()[origin.start..];
        self.moments[0] += low_dim.add(simd, other_factor, by_row, by_column);
        true
    }

    /// Whether the strip holds no padding.
    fn has_no_padding(&self, origin: StripOrigin) -> bool {
        origin.top + STRIP <= self.rows.len && origin.start + origin.width <= self.columns.len
    }

    fn is_on_diagonal(&self, origin: StripOrigin) -> bool {
        self.diagonal && origin.start < origin.top + STRIP
    }

    /// Centres both strips and writes their product. With `SQUARES`, it squares them in place.
    fn multiply<S: Simd, const SQUARES: bool>(
        &self,
        simd: S,
        origin: StripOrigin,
        a: &mut [f64],
        b: &mut [f64],
        product: &mut [f64],
    ) {
        run_with_simd(
            simd,
            #[inline(always)]
            move || {
                let vectors = origin.width / S::F64_LANES;
                let [a_offsets, b_offsets] = &self.columns.offsets;
                let a_offsets = &cast_slice(&a_offsets.as_ref()[origin.start..])[..vectors];
                let b_offsets = &cast_slice(&b_offsets.as_ref()[origin.start..])[..vectors];
                for row in 0..STRIP {
                    let a_offset = simd.splat_f64s(self.rows.offsets[0].as_ref()[origin.top + row]);
                    let b_offset = simd.splat_f64s(self.rows.offsets[1].as_ref()[origin.top + row]);
                    let a = &mut cast_slice_mut(a)[row * vectors..][..vectors];
                    let b = &mut cast_slice_mut(b)[row * vectors..][..vectors];
                    let product = &mut cast_slice_mut(product)[row * vectors..][..vectors];
                    for i in 0..vectors {
                        let first = simd.sub_f64s(simd.sub_f64s(a[i], a_offset), a_offsets[i]);
                        let second = simd.sub_f64s(simd.sub_f64s(b[i], b_offset), b_offsets[i]);
                        product[i] = simd.mul_f64s(first, second);
                        if SQUARES {
                            a[i] = simd.mul_f64s(first, first);
                            b[i] = simd.mul_f64s(second, second);
                        }
                    }
                }
            },
        );
    }

    /// Adds one strip for each channel to the sums.
    fn add_strips<S: Simd>(&mut self, simd: S, origin: StripOrigin, strips: &mut [&mut [f64]]) {
        if self.is_on_diagonal(origin) {
            self.clear_lower(origin, strips);
        }
        for (channel, strip) in strips.iter().enumerate() {
            if self.counted || !self.has_no_padding(origin) {
                self.accumulate::<S, true>(simd, origin, channel, strip);
            } else {
                self.accumulate::<S, false>(simd, origin, channel, strip);
            }
        }
        for channel in 1..strips.len() {
            self.moments[2 * channel] +=
                self.compute_inner_product(simd, origin, strips[0], strips[channel]);
        }
    }

    /// Zeroes the pairs on and below the diagonal. First it adds the pairs among copies of one row.
    fn clear_lower(&mut self, origin: StripOrigin, strips: &mut [&mut [f64]]) {
        for row in 0..STRIP {
            let position = origin.top + row;
            let (row_start, column) = (row * origin.width, position - origin.start);
            let count = self.rows.counts.as_ref()[position];
            if self.counted && count > 1.0 {
                let diagonal_value = |channel: usize| strips[channel][row_start + column];
                for channel in 0..strips.len() {
                    // Row and column sums end up added together.
                    let half = 0.5 * (count - 1.0) * diagonal_value(channel);
                    self.rows.sums[channel].as_mut()[position] += half;
                    self.columns.sums[channel].as_mut()[position] += half;
                }
                for (moment, (first, second)) in MOMENTS[..2 * strips.len() - 1].iter().enumerate()
                {
                    self.moments[moment] += 0.5
                        * count
                        * (count - 1.0)
                        * diagonal_value(*first)
                        * diagonal_value(*second);
                }
            }
            for strip in strips.iter_mut() {
                strip[row_start..=row_start + column].fill(0.0);
            }
        }
    }

    /// Without `COUNTED`, every row and column of the strip has the count 1.
    fn accumulate<S: Simd, const COUNTED: bool>(
        &mut self,
        simd: S,
        origin: StripOrigin,
        channel: usize,
        strip: &[f64],
    ) {
        let vectors = origin.width / S::F64_LANES;
        let row_counts = &self.rows.counts.as_ref()[origin.top..][..STRIP];
        let row_sums = &mut self.rows.sums[channel].as_mut()[origin.top..][..STRIP];
        let counts: &[S::f64s] = cast_slice(&self.columns.counts.as_ref()[origin.start..]);
        let sums: &mut [S::f64s] =
            cast_slice_mut(&mut self.columns.sums[channel].as_mut()[origin.start..]);
        let strip: &[S::f64s] = cast_slice(strip);
        self.moments[(2 * channel).saturating_sub(1)] += run_with_simd(
            simd,
            #[inline(always)]
            move || {
                let (counts, sums) = (&counts[..vectors], &mut sums[..vectors]);
                let zero = simd.splat_f64s(0.0);
                let mut moment = zero;
                for group in 0..STRIP / ROWS {
                    let top = group * ROWS;
                    let (mut totals, mut squares) = ([zero; ROWS], [zero; ROWS]);
                    let (mut strip_rows, mut multiplicity) =
                        ([&strip[..vectors]; ROWS], [zero; ROWS]);
                    for row in 0..ROWS {
                        strip_rows[row] = &strip[(top + row) * vectors..][..vectors];
                        multiplicity[row] = simd.splat_f64s(row_counts[top + row]);
                    }
                    for i in 0..vectors {
                        let (count, mut sum) = (counts[i], sums[i]);
                        for row in 0..ROWS {
                            let value = strip_rows[row][i];
                            let counted = if COUNTED {
                                simd.mul_f64s(value, count)
                            } else {
                                value
                            };
                            totals[row] = simd.add_f64s(totals[row], counted);
                            squares[row] = simd.mul_add_e_f64s(counted, value, squares[row]);
                            sum = if COUNTED {
                                simd.mul_add_e_f64s(value, multiplicity[row], sum)
                            } else {
                                simd.add_f64s(value, sum)
                            };
                        }
                        sums[i] = sum;
                    }
                    for row in 0..ROWS {
                        row_sums[top + row] += simd.reduce_sum_f64s(totals[row]);
                        moment = simd.mul_add_e_f64s(squares[row], multiplicity[row], moment);
                    }
                }
                simd.reduce_sum_f64s(moment)
            },
        );
    }

    fn compute_inner_product<S: Simd>(
        &self,
        simd: S,
        origin: StripOrigin,
        a: &[f64],
        b: &[f64],
    ) -> f64 {
        run_with_simd(
            simd,
            #[inline(always)]
            move || {
                let vectors = origin.width / S::F64_LANES;
                let counts = &cast_slice(&self.columns.counts.as_ref()[origin.start..])[..vectors];
                let (a, b): (&[S::f64s], &[S::f64s]) = (cast_slice(a), cast_slice(b));
                let mut total = simd.splat_f64s(0.0);
                for group in 0..STRIP / ROWS {
                    let top = group * ROWS;
                    let mut sums = [simd.splat_f64s(0.0); ROWS];
                    let mut strip_rows = [[&a[..vectors]; 2]; ROWS];
                    for row in 0..ROWS {
                        let start = (top + row) * vectors;
                        strip_rows[row] = [&a[start..][..vectors], &b[start..][..vectors]];
                    }
                    for i in 0..vectors {
                        for row in 0..ROWS {
                            let counted = simd.mul_f64s(strip_rows[row][0][i], counts[i]);
                            sums[row] =
                                simd.mul_add_e_f64s(counted, strip_rows[row][1][i], sums[row]);
                        }
                    }
                    for row in 0..ROWS {
                        let multiplicity = self.rows.counts.as_ref()[origin.top + top + row];
                        total =
                            simd.mul_add_e_f64s(sums[row], simd.splat_f64s(multiplicity), total);
                    }
                }
                simd.reduce_sum_f64s(total)
            },
        )
    }
}
