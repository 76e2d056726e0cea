//! Sums of the outer products of two sets of features, with the same bits on any number of threads.

use bytemuck::cast_slice;
use pulp::{Simd, WithSimd};
use rayon::prelude::*;

use super::CHUNK_SIZE;
use super::features::{FeatureMap, FeatureMapper, compute_inner_products};
use crate::error::Result;
use crate::memory::{allocate_filled, push};
use crate::parallel::CancellationToken;
use crate::product::{self, ROWS, VECTORS, add_tile, multiply_tile};
use crate::require;
use crate::simd::Dispatch;
use crate::tiles::aligned::AlignedBuffer;
use crate::tiles::run_with_simd;

/// A row's features are followed by 1 and by their squared length.
pub const EXTRA_FEATURES: usize = 2;
/// Chunks whose features are buffered at once, or `bins` if that is larger.
const BUFFERED_CHUNKS: usize = 32;
/// Rows of an output matrix per task.
const BAND_ROWS: usize = 7 * ROWS;

/// `order` is cut into `bins` equal runs. For each run a and each run b, the t-th row of a gives
/// its features under the first map, and the t-th row of b those under the second.
pub struct OuterSums<'a> {
    pub maps: [&'a FeatureMap<'a>; 2],
    pub order: &'a [usize],
    pub bins: usize,
    /// For each position of `order`, a factor on its features under the first map.
    pub counts: Option<&'a [f64]>,
}

impl OuterSums<'_> {
    /// A flat array of bins × bins matrices.
    pub fn compute_sums(&self, arch: impl Dispatch, token: &CancellationToken) -> Result<Vec<f64>> {
        let rows = self.maps[0].rows().min(self.maps[1].rows());
        require!(
            self.order.iter().all(|&row| row < rows),
            "order must hold row indices below {rows}"
        );
        require!(
            self.bins > 0
                && self.order.len().is_multiple_of(self.bins)
                && self.counts.is_none_or(|c| c.len() == self.order.len()),
            "len(order)={} must be a multiple of bins={} and equal len(counts)",
            self.order.len(),
            self.bins
        );
        arch.run(OuterSummation(self, token))
    }

    fn shape(&self) -> [usize; 2] {
        self.maps.map(|map| map.count() + EXTRA_FEATURES)
    }
}

/// Both sets of features of one chunk, laid out as the two factors of a product.
#[derive(Default)]
struct PackedChunk {
    rows: usize,
    /// A flat (features, `CHUNK_SIZE`) array.
    by_feature: AlignedBuffer,
    /// For each panel of features, their values row after row.
    panels: AlignedBuffer,
}

impl PackedChunk {
    fn fill<S: Simd>(
        &mut self,
        simd: S,
        [first, second]: [&[f64]; 2],
        rows: usize,
        counts: Option<&[f64]>,
    ) -> Result<()> {
        let width = VECTORS * S::F64_LANES;
        let padded = (second.len() / CHUNK_SIZE + EXTRA_FEATURES).next_multiple_of(width);
        self.rows = rows;
        self.by_feature
            .reserve(first.len() + EXTRA_FEATURES * CHUNK_SIZE)?;
        self.panels.reserve(padded * CHUNK_SIZE)?;
        let extra = |features| {
            [
                [1.0; CHUNK_SIZE],
                compute_inner_products(simd, features, features),
            ]
        };
        let by_feature = self
            .by_feature
            .resize(first.len() + EXTRA_FEATURES * CHUNK_SIZE);
        by_feature[..first.len()].copy_from_slice(first);
        by_feature[first.len()..].copy_from_slice(extra(first).as_flattened());
        if let Some(counts) = counts {
            for values in by_feature.as_chunks_mut::<CHUNK_SIZE>().0 {
                (values.iter_mut().zip(counts)).for_each(|(value, count)| *value *= count);
            }
        }
        let (panels, extra) = (self.panels.resize(padded * CHUNK_SIZE), extra(second));
        for (feature, values) in
            (second.as_chunks::<CHUNK_SIZE>().0.iter().chain(&extra)).enumerate()
        {
            let panel = &mut panels[feature / width * width * CHUNK_SIZE..][..width * CHUNK_SIZE];
            for row in 0..CHUNK_SIZE {
                panel[row * width + feature % width] = values[row];
            }
        }
        Ok(())
    }

    /// Adds to `band` the product of this chunk's features from `top` on with the panels of
    /// `other`.
    fn add_product<S: Simd>(
        &self,
        simd: S,
        other: &Self,
        top: usize,
        columns: usize,
        band: &mut [f64],
    ) {
        let (width, count) = (VECTORS * S::F64_LANES, band.len() / columns);
        let panels = cast_slice::<_, S::f64s>(other.panels.as_ref());
        let panels = panels
            .as_chunks::<VECTORS>()
            .0
            .as_chunks::<CHUNK_SIZE>()
            .0
            .iter();
        run_with_simd(
            simd,
            #[inline(always)]
            move || {
                for (panel, start) in panels.zip((0..).step_by(width)) {
                    for first in (0..count).step_by(ROWS) {
                        let left_rows =
                            product::slice_rows(self.by_feature.as_ref(), CHUNK_SIZE, top + first);
                        let sums = multiply_tile(simd, left_rows, &panel[..self.rows]);
                        let corner = &mut band[first * columns + start..];
                        add_tile(simd, sums, corner, columns, columns - start);
                    }
                }
            },
        );
    }
}

struct OuterSummation<'a>(&'a OuterSums<'a>, &'a CancellationToken);

impl WithSimd for OuterSummation<'_> {
    type Output = Result<Vec<f64>>;

    fn with_simd<S: Simd>(self, simd: S) -> Result<Vec<f64>> {
        let Self(request, token) = self;
        let (bins, [height, columns]) = (request.bins, request.shape());
        let size = request.order.len() / bins;
        let entries = (bins.saturating_mul(bins)).saturating_mul(height * columns);
        let mut sums = allocate_filled(0.0, entries)?;
        let (mut buffered, steps) = (Vec::new(), (BUFFERED_CHUNKS / bins).max(1));
        for _ in 0..steps * bins {
            push(&mut buffered, PackedChunk::default())?;
        }
        for start in (0..size).step_by(steps * CHUNK_SIZE) {
            // `buffered` holds one chunk of each bin for each step.
            let buffered = &mut buffered[..steps.min((size - start).div_ceil(CHUNK_SIZE)) * bins];
            buffered.par_iter_mut().enumerate().try_for_each_init(
                || None,
                |mappers, (index, packed)| {
                    let [first, second] = match mappers {
                        Some(mappers) => mappers,
                        None => {
                            let [x, y] = request.maps;
                            mappers.insert([FeatureMapper::new(x)?, FeatureMapper::new(y)?])
                        }
                    };
                    let (bin, offset) = (index % bins, start + index / bins * CHUNK_SIZE);
                    let run = bin * size + offset..bin * size + size.min(offset + CHUNK_SIZE);
                    let rows = &request.order[run.clone()];
                    let features = [
                        first.compute_features(simd, rows, token)?,
                        second.compute_features(simd, rows, token)?,
                    ];
                    let counts = request.counts.map(|counts| &counts[run]);
                    packed.fill(simd, features, rows.len(), counts)
                },
            )?;
            let matrices = sums.par_chunks_mut(height * columns).enumerate();
            matrices.try_for_each(|(pair, matrix)| {
                let bands = matrix.par_chunks_mut(BAND_ROWS * columns).enumerate();
                bands.try_for_each(|(index, band)| {
                    for step in buffered.chunks(bins) {
                        let (a, b) = (&step[pair / bins], &step[pair % bins]);
                        a.add_product(simd, b, index * BAND_ROWS, columns, band);
                    }
                    token.check()
                })
            })?;
        }
        Ok(sums)
    }
}
