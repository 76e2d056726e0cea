//! A balanced k-d tree: each node is split along its column of largest variance.

use rayon::prelude::*;

use super::{ScaledColumn, compute_group_start, validate_partition};
use crate::error::Result;
use crate::matrix::{Matrix, Real};
use crate::memory::allocate_capacity;
use crate::parallel::CancellationToken;
use crate::require;

pub const MAX_TREE_COLUMNS: usize = 16;

/// Nodes with more rows than this are split in parallel.
const MIN_PARALLEL_ROWS: usize = 1 << 13;
/// Nodes with at most this many rows are sorted along one column instead of split.
const LEAF_ROWS: usize = 4;
/// Maximum leaves when each row is a group. No affordable design resolves a finer order.
const MAX_LEAVES: usize = 1 << 15;

/// A row's coordinates are stored with its index, so that every pass reads memory in sequence.
#[derive(Clone, Copy)]
struct TreePoint<const P: usize> {
    coordinates: [i32; P],
    row: u32,
}

/// Maps the bits of a float to an integer in the same order, and back.
#[inline(always)]
fn convert_ordered_bits(bits: i32) -> i32 {
    bits ^ ((bits >> 31) & i32::MAX)
}

/// Returns a row order in which the `groups` runs of equal length are the leaves of the tree.
///
/// With one group per row, the runs of every length are compact.
pub fn order_by_tree<T: Real>(
    points: Matrix<'_, T>,
    features: &[ScaledColumn],
    groups: usize,
    token: &CancellationToken,
) -> Result<Vec<i64>> {
    validate_partition(points, features, groups)?;
    require!(
        features.len() <= MAX_TREE_COLUMNS,
        "a k-d tree takes at most {MAX_TREE_COLUMNS} columns, got {}",
        features.len()
    );
    let tree = KdTree {
        rows: points.rows(),
        groups,
        token,
    };
    match features.len() {
        0..=2 => tree.compute_order::<T, 2>(points, features),
        3..=4 => tree.compute_order::<T, 4>(points, features),
        5..=8 => tree.compute_order::<T, 8>(points, features),
        _ => tree.compute_order::<T, MAX_TREE_COLUMNS>(points, features),
    }
}

struct KdTree<'a> {
    rows: usize,
    groups: usize,
    token: &'a CancellationToken,
}

impl KdTree<'_> {
    fn compute_order<T: Real, const P: usize>(
        &self,
        matrix: Matrix<'_, T>,
        features: &[ScaledColumn],
    ) -> Result<Vec<i64>> {
        const STEP: usize = 1 << 20;
        let mut points: Vec<TreePoint<P>> = allocate_capacity(self.rows)?;
        for first in (0..self.rows).step_by(STEP) {
            self.token.check()?;
            let rows = (first..self.rows.min(first + STEP)).into_par_iter();
            points.par_extend(rows.with_min_len(MIN_PARALLEL_ROWS).map(|row| {
                let mut coordinates = [0; P];
                for (coordinate, feature) in coordinates.iter_mut().zip(features) {
                    *coordinate = convert_ordered_bits(
                        (feature.extract_coordinate(matrix.row(row)) + 0.0).to_bits() as i32,
                    );
                }
                let row = row as u32;
                TreePoint { coordinates, row }
            }));
        }
        self.split(&mut points, 0, self.groups)?;
        let mut order = allocate_capacity(self.rows)?;
        for chunk in points.chunks(STEP) {
            self.token.check()?;
            order.par_extend(
                chunk
                    .par_iter()
                    .with_min_len(MIN_PARALLEL_ROWS)
                    .map(|p| p.row as i64),
            );
        }
        Ok(order)
    }

    /// Partitions `points` into the groups `first..first + groups`.
    fn split<const P: usize>(
        &self,
        points: &mut [TreePoint<P>],
        first: usize,
        groups: usize,
    ) -> Result<()> {
        let is_at_resolution = self.groups == self.rows && groups <= self.rows.div_ceil(MAX_LEAVES);
        if groups < 2 || is_at_resolution {
            return Ok(());
        }
        let stride = points.len() / (points.len().ilog2() as usize * 16) + 1;
        let Some((widest, next)) =
            find_widest_columns(points, stride).or_else(|| find_widest_columns(points, 1))
        else {
            return Ok(());
        };
        // The second widest column breaks ties, so a split through equal values is useful.
        let key = |p: &TreePoint<P>| {
            (i64::from(p.coordinates[widest % P]) << 32) + i64::from(p.coordinates[next % P])
        };
        if points.len() <= LEAF_ROWS {
            points.sort_unstable_by_key(key);
            return Ok(());
        }
        let half = groups / 2;
        let cut = if points.len() == groups {
            half
        } else {
            let start = |group| compute_group_start(self.rows, self.groups, group);
            start(first + half) - start(first)
        };
        select_smallest(points, cut, key, self.token)?;
        let is_parallel = points.len() > MIN_PARALLEL_ROWS;
        let (low, high) = points.split_at_mut(cut);
        let mut low = || self.split(low, first, half);
        let mut high = || self.split(high, first + half, groups - half);
        if is_parallel {
            let (low, high) = rayon::join(low, high);
            return low.and(high);
        }
        low().and_then(|()| high())
    }
}

/// Returns the two columns of largest variance among every `stride`-th point, or `None` if those
/// points are all equal.
fn find_widest_columns<const P: usize>(
    points: &[TreePoint<P>],
    stride: usize,
) -> Option<(usize, usize)> {
    let value = |bits| f32::from_bits(convert_ordered_bits(bits) as u32);
    let origin = points[0].coordinates.map(value);
    let (mut sums, mut squares, mut count) = ([0f32; P], [0f32; P], 0f32);
    for point in points.iter().step_by(stride) {
        for column in 0..P {
            let deviation = value(point.coordinates[column]) - origin[column];
            sums[column] += deviation;
            squares[column] += deviation * deviation;
        }
        count += 1.0;
    }
    let inverse_count = count.recip();
    // The column index is packed into the low bits of its scatter, so ranking needs no branches.
    let (mut best, mut second) = (0, 0);
    for column in 0..P {
        let scatter = (squares[column] - sums[column] * inverse_count * sums[column]).max(0.0);
        let tagged = scatter.to_bits() as usize / P * P + column;
        second = second.max(tagged.min(best));
        best = best.max(tagged);
    }
    (best >= P).then_some((best % P, second % P))
}

/// Moves the `cut` items with the smallest `key` to the front.
///
/// Pivots come from a sample and aim just past the cut, which takes about one and a half passes.
fn select_smallest<T: Copy>(
    mut items: &mut [T],
    mut cut: usize,
    key: impl Fn(&T) -> i64 + Copy,
    token: &CancellationToken,
) -> Result<()> {
    const SAMPLE: usize = 255;
    // After 48 rounds of poor pivots, fall back to the standard sort.
    for _ in 0..48 {
        let len = items.len();
        if cut == 0 || cut == len {
            return Ok(());
        }
        if len <= 4 {
            break;
        }
        let pivot = if len < 128 {
            let [a, b, c] = [len / 4, len / 2, len - 1].map(|index| key(&items[index]));
            a.min(b).max(a.max(b).min(c))
        } else {
            let count = ((1 << (len.ilog2() / 2)) - 1).min(SAMPLE);
            let mut sample = [0; SAMPLE];
            for (slot, item) in sample[..count].iter_mut().zip(items.chunks(len / count)) {
                *slot = key(&item[0]);
            }
            let (rank, margin) = (cut * count / len, count.isqrt() / 3);
            let rank = (rank + margin).min(rank.saturating_sub(margin).max(count / 2));
            *sample[..count].select_nth_unstable(rank).1
        };
        let mut below = move_to_front(items, |item| key(item) < pivot, token)?;
        if below == 0 {
            below = move_to_front(items, |item| key(item) == pivot, token)?;
            if cut <= below {
                return Ok(());
            }
        }
        if cut <= below {
            items = &mut items[..below];
        } else {
            items = &mut items[below..];
            cut -= below;
        }
    }
    items.sort_unstable_by_key(key);
    Ok(())
}

/// Moves the items that satisfy `predicate` to the front without branching. Returns their count.
#[inline(always)]
fn move_to_front<T: Copy>(
    items: &mut [T],
    predicate: impl Fn(&T) -> bool,
    token: &CancellationToken,
) -> Result<usize> {
    const BLOCK: usize = 64;
    // Blocks from both ends list their misplaced items, and only those are moved.
    let (mut front, mut back) = (0, items.len());
    let (mut lows, mut highs) = ([0u8; BLOCK], [0u8; BLOCK]);
    let (mut low, mut high) = (0..0, 0..0);
    let list_misplaced = |block: &[T], misplaced: bool, offsets: &mut [u8; BLOCK]| {
        let mut count = 0;
        for (offset, item) in (0..).zip(&block[..BLOCK]) {
            offsets[count % BLOCK] = offset;
            count += usize::from(predicate(item) == misplaced);
        }
        0..count
    };
    while back - front >= 2 * BLOCK {
        token.check()?;
        if low.is_empty() {
            low = list_misplaced(&items[front..], false, &mut lows);
        }
        if high.is_empty() {
            high = list_misplaced(&items[back - BLOCK..], true, &mut highs);
        }
        let pairs = low.len().min(high.len());
        for (&a, &b) in lows[low.clone()].iter().zip(&highs[high.clone()]) {
            items.swap(front + usize::from(a), back - BLOCK + usize::from(b));
        }
        (low.start, high.start) = (low.start + pairs, high.start + pairs);
        front += usize::from(low.is_empty()) * BLOCK;
        back -= usize::from(high.is_empty()) * BLOCK;
    }
    let unsorted = front..back;
    for index in unsorted {
        let matches = predicate(&items[index]);
        items.swap(index, front);
        front += usize::from(matches);
    }
    Ok(front)
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(ProptestConfig {
            rng_seed: prop::test_runner::RngSeed::Fixed(1),
            ..ProptestConfig::default()
        })]

        #[test]
        fn select_agrees_with_sorting(
            values in prop::collection::vec(0..1000i64, 1..700),
            distinct in 1..1000i64,
            fraction in 0.0..1.0,
        ) {
            let mut actual: Vec<_> = values.iter().map(|value| value % distinct).collect();
            let mut sorted = actual.clone();
            sorted.sort_unstable();
            let cut = (fraction * actual.len() as f64) as usize;
            let token = CancellationToken::default();
            select_smallest(&mut actual, cut, |&value| value, &token).unwrap();
            actual[..cut].sort_unstable();
            actual[cut..].sort_unstable();
            prop_assert_eq!(actual, sorted);
        }
    }
}
