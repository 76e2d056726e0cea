//! Euclidean distances of rows with few columns.
//!
//! Square roots limit the throughput. So each vector of distances is consumed as soon as it is
//! computed, and the other arithmetic overlaps the next roots.

use bytemuck::{cast_slice, cast_slice_mut};
use pulp::Simd;

use super::layer::{DIFFERENCE_ROWS, count_sweep_vectors};
use super::profile::compute_sqrt;
use super::{STRIP, run_with_simd};

/// A strip's rows and columns, as a layer packed them.
#[derive(Clone, Copy)]
pub struct LowDimStrip<'a> {
    pub depth: usize,
    pub left: &'a [f64],
    pub right: &'a [f64],
    pub width: usize,
}

/// The other factor of a product, with both factors' centring offsets by row and by column.
pub struct OtherFactor<'a> {
    pub strip: &'a [f64],
    /// The offsets of this factor, and then those of the distances.
    pub row_offsets: [&'a [f64]; 2],
    pub column_offsets: [&'a [f64]; 2],
}

/// A consumer of a strip's distances. Its methods must be `#[inline(always)]`.
trait DistanceSink<S: Simd> {
    /// Consumes the vectors of `distances` for strip row `row`.
    fn consume_row(&mut self, simd: S, row: usize, distances: impl DistanceSource<S>);
}

trait DistanceSource<S: Simd> {
    /// Calls `visit(index, vector)` for each vector of distances.
    fn visit_vectors(self, simd: S, visit: impl FnMut(usize, S::f64s));
}

struct RowDistances<'a, S: Simd, const DEPTH: usize> {
    point: [S::f64s; DEPTH],
    panels: &'a [S::f64s],
}

impl<S: Simd, const DEPTH: usize> DistanceSource<S> for RowDistances<'_, S, DEPTH> {
    #[inline(always)]
    fn visit_vectors(self, simd: S, mut visit: impl FnMut(usize, S::f64s)) {
        let per_sweep = count_sweep_vectors::<S>();
        for (panel_index, panel) in self.panels.chunks_exact(per_sweep * DEPTH).enumerate() {
            for i in 0..per_sweep {
                let mut sum = simd.splat_f64s(0.0);
                for column in 0..DEPTH {
                    let difference =
                        simd.sub_f64s(self.point[column], panel[column * per_sweep + i]);
                    sum = simd.mul_add_e_f64s(difference, difference, sum);
                }
                visit(panel_index * per_sweep + i, compute_sqrt(simd, sum));
            }
        }
    }
}

struct StoreSink<'a, S: Simd> {
    strip: &'a mut [S::f64s],
}

impl<S: Simd> DistanceSink<S> for StoreSink<'_, S> {
    #[inline(always)]
    fn consume_row(&mut self, simd: S, row: usize, distances: impl DistanceSource<S>) {
        let vectors = self.strip.len() / STRIP;
        let strip_row = &mut self.strip[row * vectors..][..vectors];
        distances.visit_vectors(
            simd,
            #[inline(always)]
            |i, distance| strip_row[i] = distance,
        );
    }
}

struct SumSink<'a, S: Simd> {
    other_factor: Option<OtherFactor<'a>>,
    by_row: &'a mut [f64],
    by_column: &'a mut [S::f64s],
    squares: S::f64s,
}

impl<S: Simd> DistanceSink<S> for SumSink<'_, S> {
    #[inline(always)]
    fn consume_row(&mut self, simd: S, row: usize, distances: impl DistanceSource<S>) {
        let (mut total, mut squares) = (simd.splat_f64s(0.0), self.squares);
        let (vectors, by_column) = (self.by_column.len(), &mut *self.by_column);
        let mut add = {
            #[inline(always)]
            |i: usize, value: S::f64s| {
                total = simd.add_f64s(total, value);
                squares = simd.mul_add_e_f64s(value, value, squares);
                by_column[i] = simd.add_f64s(by_column[i], value);
            }
        };
        if let Some(other_factor) = &self.other_factor {
            let a = &cast_slice::<_, S::f64s>(other_factor.strip)[row * vectors..][..vectors];
            let a_row = simd.splat_f64s(other_factor.row_offsets[0][row]);
            let b_row = simd.splat_f64s(other_factor.row_offsets[1][row]);
            let a_columns = &cast_slice::<_, S::f64s>(other_factor.column_offsets[0])[..vectors];
            let b_columns = &cast_slice::<_, S::f64s>(other_factor.column_offsets[1])[..vectors];
            distances.visit_vectors(
                simd,
                #[inline(always)]
                |i, b| {
                    let a = simd.sub_f64s(simd.sub_f64s(a[i], a_row), a_columns[i]);
                    let b = simd.sub_f64s(simd.sub_f64s(b, b_row), b_columns[i]);
                    add(i, simd.mul_f64s(a, b));
                },
            );
        } else {
            distances.visit_vectors(simd, add);
        }
        self.by_row[row] += simd.reduce_sum_f64s(total);
        self.squares = squares;
    }
}

impl LowDimStrip<'_> {
    /// Writes the distances, row after row.
    pub fn write<S: Simd>(self, simd: S, strip: &mut [f64]) {
        let strip = cast_slice_mut(strip);
        self.emit_distances(simd, StoreSink::<S> { strip });
    }

    /// Adds the distances, or their centred products with `other_factor`, to `by_row` and
    /// `by_column`. Returns the sum of the squares of the added terms.
    pub fn add<S: Simd>(
        self,
        simd: S,
        other_factor: Option<OtherFactor>,
        by_row: &mut [f64],
        by_column: &mut [f64],
    ) -> f64 {
        let sink = SumSink::<S> {
            other_factor,
            by_row,
            by_column: cast_slice_mut(&mut by_column[..self.width]),
            squares: bytemuck::Zeroable::zeroed(),
        };
        cast_slice::<_, f64>(&[self.emit_distances(simd, sink).squares])
            .iter()
            .sum()
    }

    fn emit_distances<S: Simd, T: DistanceSink<S>>(self, simd: S, sink: T) -> T {
        match self.depth {
            1 => self.emit_with_depth::<S, T, 1>(simd, sink),
            2 => self.emit_with_depth::<S, T, 2>(simd, sink),
            3 => self.emit_with_depth::<S, T, 3>(simd, sink),
            4 => self.emit_with_depth::<S, T, 4>(simd, sink),
            5 => self.emit_with_depth::<S, T, 5>(simd, sink),
            6 => self.emit_with_depth::<S, T, 6>(simd, sink),
            depth => unreachable!("{depth} columns take the Gram form"),
        }
    }

    fn emit_with_depth<S: Simd, T: DistanceSink<S>, const DEPTH: usize>(
        self,
        simd: S,
        mut sink: T,
    ) -> T {
        run_with_simd(
            simd,
            #[inline(always)]
            move || {
                let panels = cast_slice(&self.right[..self.width * DEPTH]);
                for row in 0..STRIP {
                    let lane = row % DIFFERENCE_ROWS;
                    let mut point = [simd.splat_f64s(0.0); DEPTH];
                    for column in 0..DEPTH {
                        let i = (row - lane) * DEPTH + column * DIFFERENCE_ROWS + lane;
                        point[column] = simd.splat_f64s(self.left[i]);
                    }
                    sink.consume_row(simd, row, RowDistances::<S, DEPTH> { point, panels });
                }
                sink
            },
        )
    }
}
