//! Trees that hold a weight at each rank, and return the total below, at and above any rank.
//!
//! They replace a Fenwick tree. A node stores the cumulative sums of its children in one vector,
//! so an insertion is one vector addition per level. `CountTree` serves unit weights with about
//! one bit per rank, and so stays in the cache. `FloatTree` takes about ten bytes per rank.

use std::array::from_fn;
use std::ops::Add;

use super::column::reset_buffer;
use crate::error::Result;
use crate::memory::allocate_capacity;
use crate::simd::prefetch;

/// The ranks `first..first + count` of a run of equal keys.
#[derive(Clone, Copy)]
pub struct TiedRanks {
    pub first: usize,
    pub count: usize,
}

impl TiedRanks {
    #[inline(always)]
    pub fn to_bits(self) -> u64 {
        (self.first as u64) << 32 | self.count as u64
    }

    #[inline(always)]
    pub fn from_bits(bits: u64) -> Self {
        Self {
            first: (bits >> 32) as usize,
            count: bits as u32 as usize,
        }
    }

    /// Returns how many of these ranks were taken before, and takes one more. `taken_counts` has
    /// one counter per rank, initially 0.
    #[inline(always)]
    pub fn take_offset(self, taken_counts: &mut [u32]) -> u32 {
        if self.count == 1 {
            return 0;
        }
        taken_counts[self.first] += 1;
        taken_counts[self.first] - 1
    }
}

pub trait RankTree: Default + Send + Sync {
    type Weight: Copy + Default + Into<f64> + Send + Sync;

    /// Empties the tree, for ranks below `rank_count`. Reuses its buffers if they are large enough.
    fn reset(&mut self, rank_count: usize) -> Result<()>;

    /// Prefetches the nodes of `rank`, if they may be outside the cache.
    fn prefetch_rank(&self, _rank: usize) {}

    /// Returns the total weights below, at and above `ranks`. If `INSERT`, then adds `weight`.
    fn traverse<const INSERT: bool>(&mut self, ranks: TiedRanks, weight: f64) -> [Self::Weight; 3];
}

/// Returns the number of levels of fan-out 8 that join `node_count` nodes under one root.
fn count_levels(node_count: usize) -> usize {
    node_count.next_power_of_two().ilog2().div_ceil(3) as usize
}

#[derive(Clone, Copy)]
#[repr(align(32))]
struct CountNode<T, const FAN_OUT: usize>([T; FAN_OUT]);

/// One level of a `RankSet`. A node stores, for each child, the members under earlier siblings.
struct CountLevel<T, const FAN_OUT: usize> {
    nodes: Vec<CountNode<T, FAN_OUT>>,
    /// For each child, 1 at its later siblings and 0 elsewhere.
    increments: [CountNode<T, FAN_OUT>; FAN_OUT],
}

impl<T: From<bool>, const FAN_OUT: usize> Default for CountLevel<T, FAN_OUT> {
    fn default() -> Self {
        Self {
            nodes: Vec::new(),
            increments: from_fn(|child| CountNode(from_fn(|sibling| (sibling > child).into()))),
        }
    }
}

impl<T, const FAN_OUT: usize> CountLevel<T, FAN_OUT>
where
    T: Copy + Add<Output = T> + From<bool> + Into<u32> + TryFrom<u32>,
{
    /// Builds the nodes from the member `counts` of the children, and replaces `counts` with the
    /// member counts of the nodes.
    fn reset(&mut self, counts: &mut Vec<u32>) -> Result<()> {
        let node_count = counts.len().div_ceil(FAN_OUT);
        let zero = CountNode([false.into(); FAN_OUT]);
        let nodes = reset_buffer(&mut self.nodes, zero, node_count)?;
        for (index, node) in nodes.iter_mut().enumerate() {
            let mut total = 0;
            for (prefix, count) in node.0.iter_mut().zip(&counts[index * FAN_OUT..]) {
                *prefix = T::try_from(total).ok().expect("the count fits its level");
                total += count;
            }
            counts[index] = total;
        }
        counts.truncate(node_count);
        Ok(())
    }

    /// Counts the members under the earlier siblings of `child`, and sets `child` to its parent.
    /// If `INSERT`, adds a member under `child`.
    #[inline(always)]
    fn traverse<const INSERT: bool>(&mut self, child: &mut usize) -> u32 {
        let (node, lane) = (&mut self.nodes[*child / FAN_OUT], *child % FAN_OUT);
        let (count, mut sums) = (node.0[lane], self.increments[lane]);
        if INSERT {
            for lane in 0..FAN_OUT {
                sums.0[lane] = sums.0[lane] + node.0[lane];
            }
            *node = sums;
        }
        *child /= FAN_OUT;
        count.into()
    }
}

/// A bit set of distinct ranks that counts its members below any rank. A million ranks take 160 kB.
#[derive(Default)]
pub struct RankSet {
    words: Vec<u64>,
    /// The two lowest levels, whose counts are below 2¹⁶.
    narrow_levels: [CountLevel<u16, 16>; 2],
    wide_levels: Vec<CountLevel<u32, 8>>,
    /// Scratch space for `reset`.
    child_counts: Vec<u32>,
}

impl RankSet {
    /// Makes this the set of `members`, which are distinct and below `rank_count`.
    pub fn reset(&mut self, rank_count: usize, members: &[u32]) -> Result<()> {
        let words = reset_buffer(&mut self.words, 0, rank_count / 64 + 1)?;
        for &rank in members {
            words[rank as usize / 64] |= 1 << (rank % 64);
        }
        let counts = &mut self.child_counts;
        reset_buffer(counts, 0, words.len())?;
        for (count, word) in counts.iter_mut().zip(words) {
            *count = word.count_ones();
        }
        (self.narrow_levels.iter_mut()).try_for_each(|level| level.reset(counts))?;
        let wide_level_count = count_levels(counts.len());
        (self.wide_levels).resize_with(wide_level_count, CountLevel::default);
        (self.wide_levels.iter_mut()).try_for_each(|level| level.reset(counts))
    }

    #[inline(always)]
    pub fn prefetch_rank(&self, rank: usize) {
        prefetch(self.words.as_ptr().wrapping_add(rank / 64));
    }

    /// Counts the members below `rank`. If `INSERT`, adds `rank`, which must not be a member.
    #[inline(always)]
    pub fn traverse<const INSERT: bool>(&mut self, rank: usize) -> u32 {
        let (mut child, bit) = (rank / 64, 1u64 << (rank % 64));
        let mut count = (self.words[child] & (bit - 1)).count_ones();
        if INSERT {
            self.words[child] |= bit;
        }
        for level in &mut self.narrow_levels {
            count += level.traverse::<INSERT>(&mut child);
        }
        for level in &mut self.wide_levels {
            count += level.traverse::<INSERT>(&mut child);
        }
        count
    }
}

/// A `RankTree` for the weights 0 and 1. Tied rows take consecutive ranks in a `RankSet`.
#[derive(Default)]
pub struct CountTree {
    members: RankSet,
    member_count: u32,
    /// For the first rank of each run of ties, the members in the run.
    taken_counts: Vec<u32>,
}

impl RankTree for CountTree {
    type Weight = u32;

    fn reset(&mut self, rank_count: usize) -> Result<()> {
        self.member_count = 0;
        reset_buffer(&mut self.taken_counts, 0, rank_count)?;
        self.members.reset(rank_count, &[])
    }

    #[inline(always)]
    fn traverse<const INSERT: bool>(&mut self, ranks: TiedRanks, weight: f64) -> [u32; 3] {
        let (total, is_tied) = (self.member_count, ranks.count > 1);
        let equal = if is_tied {
            self.taken_counts[ranks.first]
        } else {
            0
        };
        let rank = ranks.first + equal as usize;
        let not_higher = if INSERT && weight != 0.0 {
            ranks.take_offset(&mut self.taken_counts);
            self.member_count += 1;
            self.members.traverse::<true>(rank)
        } else {
            self.members.traverse::<false>(rank)
        };
        [not_higher - equal, equal, total - not_higher]
    }
}

pub(super) const LANE_COUNT: usize = 8;

/// One number for each child of a node, in one cache line.
#[derive(Clone, Copy, Default)]
#[repr(align(64))]
pub(super) struct ChildSums(pub [f64; LANE_COUNT]);

/// For each child, a mask of its later siblings and a mask of its earlier siblings.
pub(super) static SIBLING_MASKS: [[ChildSums; 2]; LANE_COUNT] = {
    let mut table = [[ChildSums([0.0; LANE_COUNT]); 2]; LANE_COUNT];
    let mut entry = 0;
    while entry < LANE_COUNT * LANE_COUNT {
        let (child, lane) = (entry / LANE_COUNT, entry % LANE_COUNT);
        if lane != child {
            table[child][(lane < child) as usize].0[lane] = 1.0;
        }
        entry += 1;
    }
    table
};

impl ChildSums {
    /// Adds `term` to the lanes where `mask` is 1.
    #[inline(always)]
    pub fn add_masked(&mut self, mask: &Self, term: f64) {
        let mut sums = *self;
        for lane in 0..LANE_COUNT {
            sums.0[lane] += mask.0[lane] * term;
        }
        *self = sums;
    }

    /// Sums the lanes where `mask` is 1.
    #[inline(always)]
    fn sum_masked(&self, Self(mask): &Self) -> f64 {
        let mut sums = [0.0; 4];
        for lane in 0..4 {
            sums[lane] = self.0[lane] * mask[lane] + self.0[lane + 4] * mask[lane + 4];
        }
        (sums[0] + sums[2]) + (sums[1] + sums[3])
    }
}

/// A `RankTree` for any weights. It stores the sums on both sides of a rank, so that neither is a
/// difference.
#[derive(Default)]
pub struct FloatTree {
    leaves: Vec<ChildSums>,
    /// For each child of each node, the weight under its earlier and under its later siblings.
    levels: Vec<Vec<[ChildSums; 2]>>,
    /// A copy of `SIBLING_MASKS`. The compiler folds lanes of the constant, which splits vectors.
    masks: [[ChildSums; 2]; LANE_COUNT],
}

impl RankTree for FloatTree {
    type Weight = f64;

    fn reset(&mut self, rank_count: usize) -> Result<()> {
        // `reset_buffer` would zero these aligned nodes before it requests huge pages for them.
        fn reset_nodes<T: Copy + Default>(nodes: &mut Vec<T>, len: usize) -> Result<()> {
            if nodes.capacity() < len {
                *nodes = allocate_capacity(len)?;
            }
            reset_buffer(nodes, T::default(), len).map(drop)
        }
        self.masks = SIBLING_MASKS;
        let mut node_count = rank_count.div_ceil(LANE_COUNT).max(1);
        reset_nodes(&mut self.leaves, node_count)?;
        self.levels.resize_with(count_levels(node_count), Vec::new);
        self.levels.iter_mut().try_for_each(|level| {
            node_count = node_count.div_ceil(LANE_COUNT);
            reset_nodes(level, node_count)
        })
    }

    #[inline(always)]
    fn prefetch_rank(&self, rank: usize) {
        let mut node = rank / LANE_COUNT;
        prefetch(self.leaves.as_ptr().wrapping_add(node));
        for level in self.levels.iter().take(2) {
            node /= LANE_COUNT;
            let sums = level.as_ptr().wrapping_add(node).cast::<ChildSums>();
            prefetch(sums);
            prefetch(sums.wrapping_add(1));
        }
    }

    #[inline(always)]
    fn traverse<const INSERT: bool>(&mut self, ranks: TiedRanks, weight: f64) -> [f64; 3] {
        let (mut child, lane) = (ranks.first / LANE_COUNT, ranks.first % LANE_COUNT);
        let (leaf, [later, earlier]) = (&mut self.leaves[child], &self.masks[lane]);
        let (mut lower, mut higher) = (leaf.sum_masked(earlier), leaf.sum_masked(later));
        let equal = leaf.0[lane];
        if INSERT {
            leaf.0[lane] += weight;
        }
        for level in &mut self.levels {
            let (node, lane) = (&mut level[child / LANE_COUNT], child % LANE_COUNT);
            lower += node[0].0[lane];
            higher += node[1].0[lane];
            if INSERT {
                node[0].add_masked(&self.masks[lane][0], weight);
                node[1].add_masked(&self.masks[lane][1], weight);
            }
            child /= LANE_COUNT;
        }
        [lower, equal, higher]
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::random::Stream;

    /// Reuses one tree for sizes on both sides of each level's boundary. Ranks tie in pairs.
    fn assert_matches_linear_scan<Tree: RankTree>() {
        let mut tree = Tree::default();
        for rank_count in [140_000, 1, 63, 64, 65, 1023, 1024, 16_384, 20_000] {
            tree.reset(rank_count).unwrap();
            let ranks = Stream::new(3).permutation(rank_count);
            let ranks: Vec<_> = ranks.iter().take(500).map(|rank| rank / 2 * 2).collect();
            for (index, &first) in ranks.iter().enumerate() {
                let mut expected = [0.0; 3];
                for other in &ranks[..index] {
                    expected[(other.cmp(&first) as isize + 1) as usize] += 1.0;
                }
                let tied_ranks = TiedRanks { first, count: 2 };
                let queried = tree.traverse::<false>(tied_ranks, 1.0).map(Into::into);
                let inserted = tree.traverse::<true>(tied_ranks, 1.0).map(Into::into);
                assert_eq!([queried, inserted], [expected; 2]);
            }
        }
    }

    #[test]
    fn reused_trees_match_linear_scan() {
        assert_matches_linear_scan::<CountTree>();
        assert_matches_linear_scan::<FloatTree>();
    }
}
