//! Lloyd's k-means, started from a given grouping so that it needs no random numbers.

use rayon::prelude::*;

use super::{ScaledColumn, validate_partition};
use crate::error::Result;
use crate::matrix::{Matrix, Real};
use crate::memory::{allocate_filled, resize, try_to_vec};
use crate::parallel::CancellationToken;
use crate::require;
use crate::simd::run_vectorized;

const MAX_ITERATIONS: usize = 20;
/// Rows labelled per tile. A small sample uses `MIN_LANES`, because its rows may be wide.
const MAX_LANES: usize = 64;
const MIN_LANES: usize = 8;

/// Returns the label of each row's nearest centre. Some labels may be unused.
///
/// The centres are fitted to the rows `training`, whose initial labels are `labels`.
pub fn fit_kmeans<T: Real>(
    points: Matrix<'_, T>,
    features: &[ScaledColumn],
    training: &[usize],
    mut labels: Vec<usize>,
    groups: usize,
    token: &CancellationToken,
) -> Result<Vec<usize>> {
    validate_partition(points, features, groups)?;
    require!(
        training.len() == labels.len()
            && training.iter().all(|&row| row < points.rows())
            && labels.iter().all(|&label| label < groups),
        "training needs valid row indices, each with a label below groups={groups}"
    );
    let width = features.len();
    let mut centres = allocate_filled(0f32, groups * width)?;
    let label_rows = match points.rows() < MAX_LANES / 2 {
        true => label_rows::<T, MIN_LANES>,
        false => label_rows::<T, MAX_LANES>,
    };
    for _ in 0..MAX_ITERATIONS {
        let (mut sums, mut counts) = (
            allocate_filled(0f64, groups * width)?,
            allocate_filled(0f64, groups)?,
        );
        for (&row, &label) in training.iter().zip(&labels) {
            token.check()?;
            counts[label] += 1.0;
            for (sum, feature) in sums[label * width..].iter_mut().zip(features) {
                *sum += f64::from(feature.extract_coordinate(points.row(row)));
            }
        }
        for (index, centre) in centres.iter_mut().enumerate() {
            if counts[index / width] > 0.0 {
                *centre = (sums[index] / counts[index / width]) as f32;
            }
        }
        let previous_labels = try_to_vec(&labels)?;
        label_rows(
            points,
            features,
            &centres,
            Some(training),
            &mut labels,
            token,
        )?;
        if labels == previous_labels {
            break;
        }
    }
    let mut all_labels = allocate_filled(0, points.rows())?;
    label_rows(points, features, &centres, None, &mut all_labels, token)?;
    Ok(all_labels)
}

/// Labels `rows`, or all rows, with their nearest centres.
fn label_rows<T: Real, const LANES: usize>(
    points: Matrix<'_, T>,
    features: &[ScaledColumn],
    centres: &[f32],
    rows: Option<&[usize]>,
    labels: &mut [usize],
    token: &CancellationToken,
) -> Result<()> {
    let tiles = labels.par_chunks_mut(LANES).enumerate();
    tiles.try_for_each_init(Vec::new, |tile, (tile_index, labels)| {
        resize(tile, features.len(), [0f32; LANES])?;
        for lane in 0..labels.len() {
            let index = tile_index * LANES + lane;
            let row = points.row(rows.map_or(index, |rows| rows[index]));
            for (column, feature) in tile.iter_mut().zip(features) {
                column[lane] = feature.extract_coordinate(row);
            }
        }
        assign_nearest_centres(tile, centres, labels, token)
    })
}

/// Labels a tile of rows, stored column by column so that each row has a lane.
fn assign_nearest_centres<const LANES: usize>(
    tile: &[[f32; LANES]],
    centres: &[f32],
    labels: &mut [usize],
    token: &CancellationToken,
) -> Result<()> {
    run_vectorized(
        #[inline(always)]
        || {
            let (mut min_squares, mut best) = ([f32::INFINITY; LANES], [0u32; LANES]);
            for (label, centre) in (0..).zip(centres.chunks_exact(tile.len())) {
                token.check()?;
                let mut squares = [0f32; LANES];
                for (column, coordinate) in tile.iter().zip(centre) {
                    for (square, value) in squares.iter_mut().zip(column) {
                        *square += (value - coordinate) * (value - coordinate);
                    }
                }
                for lane in 0..LANES {
                    let nearer = squares[lane] < min_squares[lane];
                    best[lane] = if nearer { label } else { best[lane] };
                    min_squares[lane] = if nearer {
                        squares[lane]
                    } else {
                        min_squares[lane]
                    };
                }
            }
            for (label, best) in labels.iter_mut().zip(best) {
                *label = best as usize;
            }
            Ok(())
        },
    )
}
