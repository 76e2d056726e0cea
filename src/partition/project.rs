//! Projection of wide rows onto `COMPONENTS` directions.

use rayon::prelude::*;

use super::{ScaledColumn, validate_partition};
use crate::error::Result;
use crate::matrix::{Matrix, Real};
use crate::memory::{allocate_filled, try_collect};
use crate::parallel::CancellationToken;
use crate::require;
use crate::simd::run_vectorized;

pub const COMPONENTS: usize = 8;
/// Independent sums for each row, which hide the latency of addition.
const CHAINS: usize = 4;

/// Returns a flat (rows, `COMPONENTS`) array of scores. `features` and `loadings` each list every
/// column in order.
pub fn project_rows<T: Real>(
    points: Matrix<'_, T>,
    features: &[ScaledColumn],
    loadings: &[[f32; COMPONENTS]],
    token: &CancellationToken,
) -> Result<Vec<f32>> {
    validate_partition(points, features, 1)?;
    let columns = points.columns();
    require!(
        loadings.len() == columns && features.iter().map(|feature| feature.column).eq(0..columns),
        "features and loadings must list all {columns} columns in order"
    );
    let centres = try_collect(features.iter().map(|feature| feature.centre))?;
    let factors = try_collect(features.iter().map(|feature| feature.factor))?;
    let mut padded = allocate_filled([0.0; COMPONENTS], columns.next_multiple_of(CHAINS))?;
    padded[..columns].copy_from_slice(loadings);
    let chunk_rows = (1usize << 16).div_ceil(columns);
    let mut scores = allocate_filled(0.0, points.rows() * COMPONENTS)?;
    let chunks = scores.par_chunks_mut(chunk_rows * COMPONENTS).enumerate();
    chunks.try_for_each(|(chunk_index, scores)| {
        let mut coordinates = allocate_filled(0.0, padded.len())?;
        run_vectorized(
            #[inline(always)]
            || {
                for (offset, scores) in scores
                    .as_chunks_mut::<COMPONENTS>()
                    .0
                    .iter_mut()
                    .enumerate()
                {
                    let terms = points
                        .row(chunk_index * chunk_rows + offset)
                        .iter()
                        .zip(&centres)
                        .zip(&factors);
                    for (out, ((&value, &centre), &factor)) in coordinates.iter_mut().zip(terms) {
                        *out = super::standardise_value(value.into(), centre, factor);
                    }
                    scores.copy_from_slice(&apply_loadings(&coordinates, &padded));
                }
            },
        );
        token.check()
    })?;
    Ok(scores)
}

#[inline(always)]
fn apply_loadings(coordinates: &[f32], loadings: &[[f32; COMPONENTS]]) -> [f32; COMPONENTS] {
    let mut sums = [[0.0; COMPONENTS]; CHAINS];
    let groups = coordinates.as_chunks::<CHAINS>().0.iter();
    for (coordinates, loadings) in groups.zip(loadings.as_chunks::<CHAINS>().0) {
        for chain in 0..CHAINS {
            for component in 0..COMPONENTS {
                sums[chain][component] += coordinates[chain] * loadings[chain][component];
            }
        }
    }
    std::array::from_fn(|component| sums.iter().map(|chain| chain[component]).sum())
}
