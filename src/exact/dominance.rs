//! Dominance sums: for each point of the plane, the weight of the points on one side of it in x,
//! split by whether their y is lower, equal or higher.
//!
//! A point is an item whose first two words are the key of x and the `TiedRanks` of y.

use rayon::prelude::*;

use super::column::{PREFETCH_DISTANCE, Segment, reset_buffer, split_between_keys_mut};
use super::rank_tree::{RankSet, RankTree, TiedRanks};
use crate::error::Result;
use crate::parallel::{CHUNK_SIZE, CancellationToken, poll_cancellation};
use crate::simd::run_vectorized;
use crate::sort::keys::{Column, encode_float, require_equal_lengths};
use crate::sort::{sort_batches, sort_items};

/// Each parallel task of `InversionCounter` first inserts all earlier ranks, so more gain little.
const MAX_INVERSION_TASKS: usize = 8;

#[inline(always)]
pub fn get_tied_ranks<const W: usize>(point: &[u64; W]) -> TiedRanks {
    TiedRanks::from_bits(point[1])
}

/// Converts `items`, which start with [key of y, key of x] and are sorted by y, to points sorted
/// by x and then by y. Also returns whether y has ties.
pub fn rank_and_sort<const W: usize>(
    mut items: Vec<[u64; W]>,
    token: &CancellationToken,
) -> Result<(Vec<[u64; W]>, bool)> {
    let chunks = split_between_keys_mut(&mut items).into_par_iter();
    let tie_flags = chunks.map(|(mut first, chunk)| {
        token.check()?;
        if chunk.is_sorted_by(|a, b| a[0] < b[0]) {
            for (item, first) in chunk.iter_mut().zip(first..) {
                (item[0], item[1]) = (item[1], TiedRanks { first, count: 1 }.to_bits());
            }
            return Result::Ok(false);
        }
        for run in chunk.chunk_by_mut(|a, b| a[0] == b[0]) {
            let count = run.len();
            for item in run {
                (item[0], item[1]) = (item[1], TiedRanks { first, count }.to_bits());
            }
            first += count;
        }
        Ok(true)
    });
    let y_has_ties = tie_flags.try_reduce(|| false, |a, b| Ok(a || b))?;
    let copy =
        |start, batch: &mut [[u64; W]]| batch.copy_from_slice(&items[start..][..batch.len()]);
    Ok((sort_batches(items.len(), &copy, token)?, y_has_ties))
}

/// As `rank_and_sort`, from the columns. Each point's third word is `get_payload(row)`.
pub fn sort_points(
    x: Column,
    y: Column,
    get_payload: impl Fn(usize) -> u64 + Sync,
    token: &CancellationToken,
) -> Result<(Vec<[u64; 3]>, bool)> {
    let n = x.rows();
    require_equal_lengths(n, y.rows())?;
    let items = match (x, y) {
        (Column::Float(x), Column::Float(y)) => {
            let make_item =
                move |row| [encode_float(y[row]), encode_float(x[row]), get_payload(row)];
            sort_items(n, make_item, token)
        }
        _ => sort_items(n, |row| [y.key(row), x.key(row), get_payload(row)], token),
    };
    rank_and_sort(items?, token)
}

/// The dominance sums of each point, and the reusable buffers that compute them.
#[derive(Default)]
pub struct DominanceSums<Tree: RankTree> {
    pub earlier: OneSidedSums<Tree>,
    pub later: OneSidedSums<Tree>,
}

impl<Tree: RankTree> DominanceSums<Tree> {
    /// Computes the sums for `items`. A run of points for which `are_tied` holds is excluded from
    /// its own sums. In `earlier`, each point's weight is multiplied by `get_factor(index)`.
    pub fn compute<const W: usize, const WEIGHTED: bool>(
        &mut self,
        Segment { items, sample }: Segment<W, WEIGHTED>,
        are_tied: impl Fn(&[u64; W], &[u64; W]) -> bool + Sync + Copy,
        get_factor: impl Fn(usize) -> f64 + Sync,
        token: &CancellationToken,
    ) -> Result<()> {
        let get_weight = move |index| sample.get_weight(index);
        let get_scaled_weight = |index| get_weight(index) * get_factor(index);
        let (earlier, later) = rayon::join(
            || (self.earlier).sweep::<true, W>(items, are_tied, get_scaled_weight, token),
            || (self.later).sweep::<false, W>(items, are_tied, get_weight, token),
        );
        earlier.and(later)
    }

    /// Frees the trees and keeps the sums, which lowers the peak memory of a single sweep.
    pub fn release_trees(&mut self) {
        (self.earlier.tree, self.later.tree) = Default::default();
    }
}

/// One direction of `DominanceSums`.
#[derive(Default)]
pub struct OneSidedSums<Tree: RankTree> {
    /// For each point, the weights [lower, equal, higher].
    pub sums: Vec<[Tree::Weight; 3]>,
    tree: Tree,
}

impl<Tree: RankTree> OneSidedSums<Tree> {
    fn sweep<const FORWARD: bool, const W: usize>(
        &mut self,
        points: &[[u64; W]],
        are_tied: impl Fn(&[u64; W], &[u64; W]) -> bool,
        get_weight: impl Fn(usize) -> f64,
        token: &CancellationToken,
    ) -> Result<()> {
        let (n, tree) = (points.len(), &mut self.tree);
        let sums = reset_buffer(&mut self.sums, Default::default(), n)?;
        tree.reset(n)?;
        run_vectorized(
            #[inline(always)]
            move || {
                let (n, mut run_start) = (points.len(), 0);
                let to_index = |step: usize| if FORWARD { step } else { n - 1 - step };
                let get_ranks = |step: usize| get_tied_ranks(&points[to_index(step)]);
                for step in 0..n {
                    poll_cancellation(step, token)?;
                    if step + PREFETCH_DISTANCE < n {
                        tree.prefetch_rank(get_ranks(step + PREFETCH_DISTANCE).first);
                    }
                    let index = to_index(step);
                    if step + 1 < n && are_tied(&points[index], &points[to_index(step + 1)]) {
                        sums[index] = tree.traverse::<false>(get_ranks(step), 0.0);
                        continue;
                    }
                    // One traversal queries and inserts the last point of a run. The others follow.
                    sums[index] = tree.traverse::<true>(get_ranks(step), get_weight(index));
                    for pending in run_start..step {
                        poll_cancellation(pending, token)?;
                        if pending + PREFETCH_DISTANCE < step {
                            tree.prefetch_rank(get_ranks(pending + PREFETCH_DISTANCE).first);
                        }
                        tree.traverse::<true>(get_ranks(pending), get_weight(to_index(pending)));
                    }
                    run_start = step + 1;
                }
                Ok(())
            },
        )
    }
}

/// Dominance counts for a permutation. Without ties or weights one direction determines the
/// other, so this takes half the time of `DominanceSums`.
#[derive(Default)]
pub struct InversionCounter {
    /// For each entry of the last `ranks`, the number of inversions that contain it.
    pub counts: Vec<u32>,
    /// One for each parallel task.
    rank_sets: Vec<RankSet>,
}

impl InversionCounter {
    /// Computes and returns `counts` for the permutation `ranks`.
    pub fn count_inversions(&mut self, ranks: &[u32], token: &CancellationToken) -> Result<&[u32]> {
        let (n, thread_count) = (ranks.len(), rayon::current_num_threads());
        let task_size = CHUNK_SIZE.max(n.div_ceil(thread_count.min(MAX_INVERSION_TASKS)));
        (self.rank_sets).resize_with(n.div_ceil(task_size), RankSet::default);
        let tasks = reset_buffer(&mut self.counts, 0, n)?.par_chunks_mut(task_size);
        let tasks = tasks.zip(&mut self.rank_sets).enumerate();
        tasks.try_for_each(|(task, (counts, rank_set))| {
            let start = task * task_size;
            rank_set.reset(n, &ranks[..start])?;
            let chunk_starts = (start..).step_by(CHUNK_SIZE);
            for (counts, start) in counts.chunks_mut(CHUNK_SIZE).zip(chunk_starts) {
                token.check()?;
                run_vectorized(
                    #[inline(always)]
                    || insert_ranks(rank_set, start, &ranks[start..], counts),
                );
            }
            Result::Ok(())
        })?;
        Ok(&self.counts)
    }
}

/// Returns, for each entry of the permutation `ranks`, the number of inversions that contain it.
pub fn count_inversions(ranks: &[u32], token: &CancellationToken) -> Result<Vec<u32>> {
    let mut counter = InversionCounter::default();
    counter.count_inversions(ranks, token)?;
    Ok(counter.counts)
}

/// Fills `counts` for the leading `ranks`. `rank_set` holds the `start` entries before them.
#[inline(always)]
fn insert_ranks(rank_set: &mut RankSet, start: usize, ranks: &[u32], counts: &mut [u32]) {
    for (offset, (count, &rank)) in counts.iter_mut().zip(ranks).enumerate() {
        if let Some(&upcoming_rank) = ranks.get(offset + PREFETCH_DISTANCE / 2) {
            rank_set.prefetch_rank(upcoming_rank as usize);
        }
        let earlier_lower = rank_set.traverse::<true>(rank as usize);
        *count = ((start + offset) as u32 - earlier_lower) + (rank - earlier_lower);
    }
}
