//! Random permutations, and the statistics of tests under many of them at once.

pub mod lehmann;

use rayon::prelude::*;

use crate::error::Result;
use crate::matrix::Matrix;
use crate::memory::allocate_filled;
use crate::parallel::CancellationToken;
use crate::random::Stream;
use crate::require;

const ROWS_PER_CHECK: usize = 1 << 16;
/// Permutations summed in parallel lanes, so that their additions are independent.
const LANES: usize = 256;
const UNROLLED_PAIRS: usize = 4;

/// Fills `out` with independent permutations of `0..rows`, end to end.
pub fn fill_shuffles(
    rows: usize,
    seed: u64,
    out: &mut [usize],
    token: &CancellationToken,
) -> Result<()> {
    let passes = out.par_chunks_mut(rows.max(1)).enumerate();
    passes.try_for_each(|(pass, order)| {
        let stream = Stream::new(seed).derive_stream(pass as u64);
        for row in 0..order.len() {
            if row % ROWS_PER_CHECK == 0 {
                token.check()?;
            }
            let position = stream.draw_index(row as u64, row + 1);
            order[row] = order[position];
            order[position] = row;
        }
        Ok(())
    })
}

/// For each permutation π, the sum over i ≤ j of a weight times a table's entry at (πi, πj).
///
/// The pairs are in row-major order. Each has a weight, and a square table in a row of `tables`; a
/// single row is shared by all pairs.
pub fn sum_permuted_tables(
    tables: Matrix<f64>,
    weights: &[f64],
    permutations: Matrix<usize>,
) -> Result<Vec<f64>> {
    let units = permutations.columns();
    require!(
        units <= 256
            && tables.columns() == units * units
            && weights.len() == units * (units + 1) / 2
            && [1, weights.len()].contains(&tables.rows())
            && permutations.values().iter().all(|&unit| unit < units),
        "tables, weights and permutations must all describe {units} <= 256 units"
    );
    let mut sums = allocate_filled(0.0, permutations.rows())?;
    let mut images = vec![[0u8; LANES]; units];
    for (batch, sums) in sums.chunks_mut(LANES).enumerate() {
        for lane in 0..sums.len() {
            for (image, &unit) in (images.iter_mut()).zip(permutations.row(batch * LANES + lane)) {
                image[lane] = unit as u8;
            }
        }
        let mut pair_index = 0;
        for i in 0..units {
            let offsets = images[i].map(|image| usize::from(image) * units);
            let (groups, remainder) = images[i..].as_chunks::<UNROLLED_PAIRS>();
            for columns in groups {
                add_pairs(sums, &offsets, columns, tables, weights, &mut pair_index);
            }
            for columns in remainder.as_chunks::<1>().0 {
                add_pairs(sums, &offsets, columns, tables, weights, &mut pair_index);
            }
        }
    }
    Ok(sums)
}

/// Adds the terms of the `N` pairs from index `pair_index` on, with one update of each sum.
#[inline(always)]
fn add_pairs<const N: usize>(
    sums: &mut [f64],
    offsets: &[usize; LANES],
    columns: &[[u8; LANES]; N],
    tables: Matrix<f64>,
    weights: &[f64],
    pair_index: &mut usize,
) {
    let first = std::mem::replace(pair_index, *pair_index + N);
    let weights: [f64; N] = std::array::from_fn(|k| weights[first + k]);
    let tables: [&[f64]; N] = std::array::from_fn(|k| tables.row((first + k) % tables.rows()));
    for (lane, (sum, offset)) in sums.iter_mut().zip(offsets).enumerate() {
        let term = |k: usize| weights[k] * tables[k][offset + usize::from(columns[k][lane])];
        *sum = (0..N).fold(*sum, |total, k| total + term(k));
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::parallel::get_pool;

    fn draw_shuffles(units: usize, draws: usize) -> Vec<usize> {
        let mut orders = vec![0; units * draws];
        let fill = || fill_shuffles(units, 14, &mut orders, &CancellationToken::default());
        get_pool(2).unwrap().install(fill).unwrap();
        orders
    }

    #[test]
    fn shuffles_are_uniform() {
        let draws = 60_000;
        let (orders, mut counts) = (draw_shuffles(3, draws), std::collections::HashMap::new());
        for order in orders.chunks(3) {
            *counts.entry(order).or_insert(0.0) += 1.0;
        }
        let expected = draws as f64 / 6.0;
        assert_eq!(counts.len(), 6);
        for count in counts.into_values() {
            assert!(f64::abs(count - expected) < 4.5 * expected.sqrt());
        }
    }

    #[test]
    fn paired_sums_follow_their_definition_across_batches() {
        let orders = draw_shuffles(2, 2 * LANES + 3);
        let tables: Vec<f64> = (0..12).map(f64::from).collect();
        // The sums of the identity and of the swap, with a table each and with one for all.
        for (tables, expected) in [
            (&tables[..], [1150.0, 863.0]),
            (&tables[..4], [310.0, 23.0]),
        ] {
            let (tables, permutations) = (Matrix::new(tables, 4), Matrix::new(&orders, 2));
            let sums =
                sum_permuted_tables(tables.unwrap(), &[1.0, 10.0, 100.0], permutations.unwrap());
            let expected_sums: Vec<_> = orders.chunks(2).map(|order| expected[order[0]]).collect();
            assert_eq!(sums.unwrap(), expected_sums);
        }
    }
}
