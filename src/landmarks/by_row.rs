//! Reduces each row's features to a few numbers.

use pulp::{Simd, WithSimd};
use rayon::prelude::*;

use super::CHUNK_SIZE;
use super::features::{FeatureMap, FeatureMapper, compute_inner_products};
use crate::error::Result;
use crate::memory::allocate_filled;
use crate::parallel::CancellationToken;
use crate::require;
use crate::simd::Dispatch;

/// Rows that share one thread's scratch space.
const TASK_ROWS: usize = 8 * CHUNK_SIZE;

/// Returns, for each row, its first `leading_count` features and then the inner product of the
/// others with the features of `other_map`, or with themselves.
pub fn reduce_features(
    map: &FeatureMap,
    leading_count: usize,
    other_map: Option<&FeatureMap>,
    arch: impl Dispatch,
    token: &CancellationToken,
) -> Result<Vec<f64>> {
    require!(
        leading_count <= map.count()
            && other_map
                .is_none_or(|p| (p.rows(), p.count()) == (map.rows(), map.count() - leading_count)),
        "the second map needs the same rows and {} - {leading_count} features",
        map.count()
    );
    arch.run(RowReduction {
        map,
        leading_count,
        other_map,
        token,
    })
}

struct RowReduction<'a> {
    map: &'a FeatureMap<'a>,
    leading_count: usize,
    other_map: Option<&'a FeatureMap<'a>>,
    token: &'a CancellationToken,
}

impl WithSimd for RowReduction<'_> {
    type Output = Result<Vec<f64>>;

    fn with_simd<S: Simd>(self, simd: S) -> Result<Vec<f64>> {
        let (leading_count, width) = (self.leading_count, self.leading_count + 1);
        let mut out = allocate_filled(0.0, self.map.rows() * width)?;
        (out.par_chunks_mut(TASK_ROWS * width).enumerate()).try_for_each(|(task, out)| {
            let mut mapper = FeatureMapper::new(self.map)?;
            let mut other_mapper = self.other_map.map(FeatureMapper::new).transpose()?;
            for (chunk, out) in out.chunks_mut(CHUNK_SIZE * width).enumerate() {
                let rows: [usize; CHUNK_SIZE] =
                    std::array::from_fn(|i| task * TASK_ROWS + chunk * CHUNK_SIZE + i);
                let rows = &rows[..out.len() / width];
                let features = mapper.compute_features(simd, rows, self.token)?;
                let trailing = &features[leading_count * CHUNK_SIZE..];
                let other = match &mut other_mapper {
                    Some(other_mapper) => other_mapper.compute_features(simd, rows, self.token)?,
                    None => trailing,
                };
                let products = compute_inner_products(simd, trailing, other);
                for (row, output) in out.chunks_exact_mut(width).enumerate() {
                    for feature in 0..leading_count {
                        output[feature] = features[feature * CHUNK_SIZE + row];
                    }
                    output[leading_count] = products[row];
                }
            }
            Ok::<_, crate::error::Error>(())
        })?;
        Ok(out)
    }
}
