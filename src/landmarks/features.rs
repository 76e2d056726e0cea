//! The features of one chunk of rows.

use std::array::from_fn;

use bytemuck::{cast_slice, cast_slice_mut};
use pulp::Simd;

use super::CHUNK_SIZE;
use crate::error::Result;
use crate::matrix::Matrix;
use crate::memory::{allocate_capacity, try_collect};
use crate::parallel::CancellationToken;
use crate::product::{ROWS, VECTORS};
use crate::require;
use crate::tiles::aligned::AlignedBuffer;
use crate::tiles::pair_kernel::{PairKernel, Workspace, visit_strips};
use crate::tiles::{STRIP, run_with_simd};

/// The map from a row a to `transform` × (k(landmarks, a) − `centre`).
pub struct FeatureMap<'a> {
    kernel: &'a PairKernel<'a>,
    landmarks: &'a [usize],
    centre: &'a [f64],
    /// Without it, the features are the centred values themselves.
    transform: Option<Matrix<'a, f64>>,
    groups: Vec<TransformRows>,
}

/// `ROWS` rows of the transform, up to their last non-zero entry. A triangular transform then takes
/// half the time.
struct TransformRows {
    /// An incomplete group repeats its last row.
    row_indices: [usize; ROWS],
    /// Interleaved, so that they are read sequentially.
    entries: Vec<[f64; ROWS]>,
}

/// Groups the rows of `transform` by the position of their last non-zero entry.
fn group_transform_rows(transform: Matrix<f64>) -> Result<Vec<TransformRows>> {
    let length = |row| {
        let last = transform.row(row).iter().rposition(|&entry| entry != 0.0);
        last.map_or(0, |i| i + 1)
    };
    let mut by_length = try_collect((0..transform.rows()).map(|row| (length(row), row)))?;
    by_length.sort_unstable();
    let mut groups = allocate_capacity(by_length.len().div_ceil(ROWS))?;
    for group_rows in by_length.chunks(ROWS) {
        let row_indices = from_fn(|i| group_rows[i.min(group_rows.len() - 1)].1);
        let columns = 0..group_rows[group_rows.len() - 1].0;
        let entries = try_collect(columns.map(|i| row_indices.map(|row| transform.row(row)[i])))?;
        groups.push(TransformRows {
            row_indices,
            entries,
        });
    }
    Ok(groups)
}

impl<'a> FeatureMap<'a> {
    pub fn new(
        kernel: &'a PairKernel<'a>,
        landmarks: &'a [usize],
        centre: &'a [f64],
        transform: Option<Matrix<'a, f64>>,
    ) -> Result<Self> {
        let rank = landmarks.len();
        require!(
            rank > 0 && landmarks.iter().all(|&row| row < kernel.rows()),
            "landmarks must be non-empty row indices below {}",
            kernel.rows()
        );
        require!(
            centre.len() == rank && transform.is_none_or(|t| t.columns() == rank && t.rows() > 0),
            "centre and transform need {rank} columns, one per landmark"
        );
        Ok(Self {
            kernel,
            landmarks,
            centre,
            transform,
            groups: transform.map_or(Ok(Vec::new()), group_transform_rows)?,
        })
    }

    pub fn rows(&self) -> usize {
        self.kernel.rows()
    }

    pub fn count(&self) -> usize {
        self.transform.map_or(self.landmarks.len(), |t| t.rows())
    }

    /// The cost of one row, in multiplications.
    pub fn cost_per_row(&self) -> usize {
        let columns: usize = self.groups.iter().map(|group| group.entries.len()).sum();
        self.landmarks.len() * (self.kernel.depth() + 16) + ROWS * columns
    }
}

/// One thread's scratch space for one map.
pub(super) struct FeatureMapper<'a> {
    map: &'a FeatureMap<'a>,
    workspace: [Workspace<'a>; 1],
    /// The centred values, in panels of `VECTORS` vectors of rows.
    values: AlignedBuffer,
    features: AlignedBuffer,
}

impl<'a> FeatureMapper<'a> {
    pub fn new(map: &'a FeatureMap<'a>) -> Result<Self> {
        let (mut values, mut features) = (AlignedBuffer::default(), AlignedBuffer::default());
        values.reserve(map.landmarks.len() * CHUNK_SIZE)?;
        features.reserve(map.count() * CHUNK_SIZE)?;
        Ok(Self {
            map,
            workspace: [Workspace::new(map.kernel, false)?],
            values,
            features,
        })
    }

    /// Returns a flat (features, `CHUNK_SIZE`) array for `rows`. Entries past them are unspecified.
    pub fn compute_features<S: Simd>(
        &mut self,
        simd: S,
        rows: &[usize],
        token: &CancellationToken,
    ) -> Result<&[f64]> {
        token.check()?;
        let (map, rank) = (self.map, self.map.landmarks.len());
        let width = VECTORS * S::F64_LANES;
        let (panels, used) = (CHUNK_SIZE / width, rows.len().div_ceil(width));
        let values = as_panels_mut::<S>(self.values.resize(rank * CHUNK_SIZE));
        // The product needs panel-major order; without a transform the caller needs landmark-major.
        let [panel_step, row_step] = map.transform.map_or([1, panels], |_| [rank, 1]);
        let lists = [map.landmarks, rows];
        visit_strips(
            simd,
            &mut self.workspace,
            lists,
            false,
            |workspaces, span, origin| {
                workspaces[0].fill(simd, span);
                let (strip, values) = (workspaces[0].strip_mut(), &mut *values);
                run_with_simd(
                    simd,
                    #[inline(always)]
                    move || {
                        let strip = cast_slice::<_, S::f64s>(strip);
                        let (first, vector_count) =
                            (origin.start / S::F64_LANES, origin.width / S::F64_LANES);
                        for landmark in origin.top..rank.min(origin.top + STRIP) {
                            let centre = simd.splat_f64s(map.centre[landmark]);
                            let strip_row =
                                &strip[(landmark - origin.top) * vector_count..][..vector_count];
                            for i in 0..vector_count {
                                let (panel, vector) =
                                    ((first + i) / VECTORS, (first + i) % VECTORS);
                                values[panel * panel_step + landmark * row_step][vector] =
                                    simd.sub_f64s(strip_row[i], centre);
                            }
                        }
                    },
                );
            },
        )?;
        token.advance((rank * rows.len()) as u64);
        let Some(transform) = map.transform else {
            return Ok(self.values.as_ref());
        };
        let count = transform.rows();
        let features = as_panels_mut::<S>(self.features.resize(count * CHUNK_SIZE));
        run_with_simd(
            simd,
            #[inline(always)]
            move || {
                // A panel stays in the L1 cache while all rows of the transform multiply it.
                for panel in 0..used {
                    for TransformRows {
                        row_indices,
                        entries,
                    } in &map.groups
                    {
                        let sums = multiply_panel(simd, entries, &values[panel * rank..]);
                        for row in 0..ROWS {
                            features[row_indices[row] * panels + panel] = sums[row];
                        }
                    }
                }
            },
        );
        Ok(self.features.as_ref())
    }
}

#[inline(always)]
fn multiply_panel<S: Simd>(
    simd: S,
    entries: &[[f64; ROWS]],
    panel: &[[S::f64s; VECTORS]],
) -> [[S::f64s; VECTORS]; ROWS] {
    let mut sums = [[simd.splat_f64s(0.0); VECTORS]; ROWS];
    for (entries, &vectors) in entries.iter().zip(panel) {
        for row in 0..ROWS {
            let entry = simd.splat_f64s(entries[row]);
            for vector in 0..VECTORS {
                sums[row][vector] = simd.mul_add_e_f64s(entry, vectors[vector], sums[row][vector]);
            }
        }
    }
    sums
}

#[inline(always)]
pub(super) fn as_panels_mut<S: Simd>(values: &mut [f64]) -> &mut [[S::f64s; VECTORS]] {
    cast_slice_mut(values).as_chunks_mut().0
}

/// For each row of a chunk, the inner product of its features in two tables.
pub(super) fn compute_inner_products<S: Simd>(simd: S, a: &[f64], b: &[f64]) -> [f64; CHUNK_SIZE] {
    run_with_simd(
        simd,
        #[inline(always)]
        move || {
            let mut sums = [0.0; CHUNK_SIZE];
            for (a, b) in (a.as_chunks::<CHUNK_SIZE>().0.iter()).zip(b.as_chunks::<CHUNK_SIZE>().0)
            {
                for row in 0..CHUNK_SIZE {
                    sums[row] += a[row] * b[row];
                }
            }
            sums
        },
    )
}
