//! For each point (u, v), the sum of w′·min(u, u′)·min(v, v′) over the other points.
//!
//! Points are sorted by u, and are partitioned stably by one digit of the rank of v at a time.
//! Both minima of two points with different digits are known, so a sweep in each direction with
//! one running sum per digit adds all such pairs. No sum is computed as a difference.

use rayon::prelude::*;

use super::rank_tree::{ChildSums, LANE_COUNT, SIBLING_MASKS};
use crate::error::Result;
use crate::parallel::{CHUNK_SIZE, CancellationToken};
use crate::simd::run_vectorized;
use crate::sort::split_prefix;

/// A digit has one value per lane.
const DIGIT_BITS: u32 = LANE_COUNT.ilog2();
/// Up to this many points, all pairs are evaluated directly.
const MAX_DIRECT_POINTS: usize = 48;
/// Points per partial sum in `DigitSums`. Blocks limit the growth of the rounding error.
const BLOCK_SIZE: usize = 4096;

/// `EXTRA` is 1 if points store a weight, and 0 for unit weights.
#[derive(Clone, Copy)]
pub struct ProductPoint<const EXTRA: usize> {
    pub u: f64,
    pub v: f64,
    pub sum: f64,
    /// The rank of v in the low 32 bits, and a label for the caller in the high 32 bits.
    pub tag: u64,
    pub weight: [f64; EXTRA],
}

impl<const EXTRA: usize> ProductPoint<EXTRA> {
    pub const ZERO: Self = Self {
        u: 0.0,
        v: 0.0,
        sum: 0.0,
        tag: 0,
        weight: [0.0; EXTRA],
    };

    #[inline(always)]
    fn get_weight(&self) -> f64 {
        *self.weight.first().unwrap_or(&1.0)
    }
}

/// Adds to the `sum` of each of the `points`, whose ranks differ only in the low `rank_bits` bits.
/// The points are permuted, and end in `scratch` if `ends_in_scratch`.
pub fn add_minimum_products<const EXTRA: usize>(
    mut points: &mut [ProductPoint<EXTRA>],
    mut scratch: &mut [ProductPoint<EXTRA>],
    rank_bits: u32,
    ends_in_scratch: bool,
    token: &CancellationToken,
) -> Result<()> {
    if points.len() <= MAX_DIRECT_POINTS {
        run_vectorized(
            #[inline(always)]
            || add_all_pairs(points),
        );
        if ends_in_scratch {
            scratch.copy_from_slice(points);
        }
        return Ok(());
    }
    let shift = rank_bits.saturating_sub(DIGIT_BITS);
    let sizes = run_vectorized(
        #[inline(always)]
        || partition_by_digit(points, scratch, shift, token),
    )?;
    let is_large = points.len() > CHUNK_SIZE;
    let buckets = sizes.map(|size| {
        (
            split_prefix(&mut scratch, size),
            split_prefix(&mut points, size),
        )
    });
    let recurse =
        |(points, scratch)| add_minimum_products(points, scratch, shift, !ends_in_scratch, token);
    if is_large {
        buckets.into_par_iter().try_for_each(recurse)
    } else {
        buckets.into_iter().try_for_each(recurse)
    }
}

/// For each digit, Σ weight × v over the inserted points of lower digits, and Σ weight over those
/// of higher digits.
#[derive(Default)]
struct DigitSums {
    current_block: [ChildSums; 2],
    earlier_blocks: [ChildSums; 2],
}

impl DigitSums {
    /// Inserts a point, and returns Σ weight′ × min(v, v′) over the points of other digits.
    #[inline(always)]
    fn insert(&mut self, digit: usize, v: f64, weight: f64) -> f64 {
        let lower = self.current_block[0].0[digit] + self.earlier_blocks[0].0[digit];
        let higher = self.current_block[1].0[digit] + self.earlier_blocks[1].0[digit];
        self.current_block[0].add_masked(&SIBLING_MASKS[digit][0], weight * v);
        self.current_block[1].add_masked(&SIBLING_MASKS[digit][1], weight);
        lower + v * higher
    }

    #[inline(always)]
    fn finish_block(&mut self) {
        for (totals, block) in self.earlier_blocks.iter_mut().zip(&mut self.current_block) {
            for lane in 0..LANE_COUNT {
                totals.0[lane] += std::mem::take(&mut block.0[lane]);
            }
        }
    }
}

/// Adds the pairs whose digits at bit `shift` differ, and partitions `points` into `output` by that
/// digit. Returns the number of points with each digit.
#[inline(always)]
fn partition_by_digit<const EXTRA: usize>(
    points: &mut [ProductPoint<EXTRA>],
    output: &mut [ProductPoint<EXTRA>],
    shift: u32,
    token: &CancellationToken,
) -> Result<[usize; LANE_COUNT]> {
    let get_digit = |tag: u64| (tag as u32 >> shift) as usize % LANE_COUNT;
    let (mut sizes, mut later) = ([0; LANE_COUNT], DigitSums::default());
    for block in points.rchunks_mut(BLOCK_SIZE) {
        token.check()?;
        for point in block.iter_mut().rev() {
            let digit = get_digit(point.tag);
            sizes[digit] += 1;
            point.sum += point.u * later.insert(digit, point.v, point.get_weight());
        }
        later.finish_block();
    }
    let (mut offsets, mut earlier) = ([0; LANE_COUNT], DigitSums::default());
    for digit in 1..LANE_COUNT {
        offsets[digit] = offsets[digit - 1] + sizes[digit - 1];
    }
    for block in points.chunks(BLOCK_SIZE) {
        token.check()?;
        for &(mut point) in block {
            let digit = get_digit(point.tag);
            point.sum += earlier.insert(digit, point.v, point.u * point.get_weight());
            output[offsets[digit]] = point;
            offsets[digit] += 1;
        }
        earlier.finish_block();
    }
    Ok(sizes)
}

#[inline(always)]
fn add_all_pairs<const EXTRA: usize>(points: &mut [ProductPoint<EXTRA>]) {
    // Unlike `f64::min`, this compiles to one instruction.
    let min = |a: f64, b: f64| if a < b { a } else { b };
    let [mut us, mut vs, mut weights] = [[0.0; MAX_DIRECT_POINTS]; 3];
    for (index, point) in points.iter().enumerate() {
        (us[index], vs[index], weights[index]) = (point.u, point.v, point.get_weight());
    }
    let len = points.len();
    for (group_index, group) in points.chunks_mut(LANE_COUNT).enumerate() {
        let group_u = us.as_chunks::<LANE_COUNT>().0[group_index];
        let group_v = vs.as_chunks::<LANE_COUNT>().0[group_index];
        let mut sums = [0.0; LANE_COUNT];
        for (other, (&u, &v)) in us[..len].iter().zip(&vs).enumerate() {
            let weight = if EXTRA > 0 { weights[other] } else { 1.0 };
            for lane in 0..LANE_COUNT {
                let product = weight * min(group_u[lane], u) * min(group_v[lane], v);
                let is_diagonal = group_index * LANE_COUNT + lane == other;
                sums[lane] += if is_diagonal { 0.0 } else { product };
            }
        }
        for (point, sum) in group.iter_mut().zip(sums) {
            point.sum += sum;
        }
    }
}
