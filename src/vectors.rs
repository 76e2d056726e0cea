//! Sums and products of long vectors, with the same bits on any number of threads.

use rayon::prelude::*;

use crate::error::Result;
use crate::memory::try_par_collect;
use crate::parallel::{CHUNK_SIZE, CancellationToken};
use crate::require;
use crate::simd::run_vectorized;

pub const LANES: usize = 16;
/// Entries of `sum` that `combine` keeps in the cache while it adds the terms.
const BLOCK: usize = 1024;

pub fn is_all_finite(values: &[f64]) -> bool {
    const EXPONENT: u64 = 0x7FF << 52;
    // Only the exponent of infinities and NaN carries into the sign.
    let carry = |value: &f64| (value.to_bits() & EXPONENT) + (1 << 52);
    let carries = run_vectorized(
        #[inline(always)]
        || values.iter().fold(0, |flags, value| flags | carry(value)),
    );
    carries >> 63 == 0
}

/// Folds terms into interleaved lanes, whose number is the same at every SIMD level.
#[inline(always)]
pub fn fold_lanes(
    values: &[f64],
    weights: &[f64],
    initial: f64,
    step: impl Fn(f64, f64, f64) -> f64,
) -> [f64; LANES] {
    let mut lanes = [initial; LANES];
    let (value_blocks, value_rest) = values.as_chunks::<LANES>();
    let (weight_blocks, weight_rest) = weights.as_chunks::<LANES>();
    for (values, weights) in value_blocks.iter().zip(weight_blocks) {
        for lane in 0..LANES {
            lanes[lane] = step(lanes[lane], values[lane], weights[lane]);
        }
    }
    for (lane, (&value, &weight)) in lanes.iter_mut().zip(value_rest.iter().zip(weight_rest)) {
        *lane = step(*lane, value, weight);
    }
    lanes
}

/// Extends the range `[low, high]` to contain `values`.
#[inline(always)]
pub fn extend_range([low, high]: [f64; 2], values: &[f64]) -> [f64; 2] {
    let lows = fold_lanes(
        values,
        values,
        low,
        |low, v, _| if v < low { v } else { low },
    );
    let highs = fold_lanes(
        values,
        values,
        high,
        |high, v, _| if v > high { v } else { high },
    );
    [
        lows.into_iter().fold(low, f64::min),
        highs.into_iter().fold(high, f64::max),
    ]
}

pub fn compute_dot(a: &[f64], b: &[f64]) -> Result<f64> {
    require!(
        a.len() == b.len(),
        "the vectors must have equal lengths, got {} and {}",
        a.len(),
        b.len()
    );
    let chunks = a.par_chunks(CHUNK_SIZE).zip(b.par_chunks(CHUNK_SIZE));
    let sums = try_par_collect(chunks.map(|(a, b)| compute_serial_dot(a, b)))?;
    Ok(sums.into_iter().sum())
}

pub fn compute_serial_dot(a: &[f64], b: &[f64]) -> f64 {
    run_vectorized(
        #[inline(always)]
        || {
            let ((a, a_rest), (b, b_rest)) = (a.as_chunks::<LANES>(), b.as_chunks::<LANES>());
            let mut sums = [0.0; LANES];
            for (a, b) in a.iter().zip(b) {
                for lane in 0..LANES {
                    sums[lane] += a[lane] * b[lane];
                }
            }
            let remainder = a_rest.iter().zip(b_rest).map(|(a, b)| a * b);
            sums.into_iter().chain(remainder).sum()
        },
    )
}

/// Overwrites `sum` with the linear combination of `terms`, each a (factor, vector).
pub fn combine(terms: &[(f64, &[f64])], sum: &mut [f64], token: &CancellationToken) -> Result<()> {
    require!(
        terms.iter().all(|term| term.1.len() == sum.len()),
        "every vector must have the length of sum, {}",
        sum.len()
    );
    let blocks = sum.par_chunks_mut(BLOCK).enumerate();
    (blocks.with_min_len(CHUNK_SIZE / BLOCK)).try_for_each(|(block_index, block)| {
        let mut sums = [0.0; BLOCK];
        run_vectorized(
            #[inline(always)]
            || {
                for &(factor, vector) in terms {
                    for (sum, entry) in sums.iter_mut().zip(&vector[block_index * BLOCK..]) {
                        *sum += factor * entry;
                    }
                }
            },
        );
        block.copy_from_slice(&sums[..block.len()]);
        token.check()
    })
}
