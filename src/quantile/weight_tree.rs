//! Integer weights indexed by rank, with prefix sums.
//!
//! A node stores the prefix sums of its children in one cache line, so an insertion is one
//! branch-free vector addition per level.

use crate::error::Result;
use crate::memory::allocate_filled;
use crate::simd::prefetch;

const FANOUT: usize = 8;

#[derive(Clone, Copy)]
#[repr(align(64))]
struct ChildPrefixSums([u64; FANOUT]);

pub struct WeightTree {
    /// From the leaves up.
    levels: Vec<Vec<ChildPrefixSums>>,
    /// For each child, a mask that selects the later children.
    suffix_masks: [ChildPrefixSums; FANOUT],
}

impl WeightTree {
    pub fn new(mut ranks: usize) -> Result<Self> {
        let mut levels = Vec::new();
        while ranks > 1 {
            ranks = ranks.div_ceil(FANOUT);
            levels.push(allocate_filled(ChildPrefixSums([0; FANOUT]), ranks)?);
        }
        let make_mask =
            |child| ChildPrefixSums(std::array::from_fn(|i| u64::MAX * u64::from(i > child)));
        Ok(Self {
            levels,
            suffix_masks: std::array::from_fn(make_mask),
        })
    }

    #[inline(always)]
    pub fn prefetch_path(&self, mut rank: usize) {
        for level in self.levels.iter().take(2) {
            rank /= FANOUT;
            prefetch(level.as_ptr().wrapping_add(rank));
        }
    }

    /// Adds `weight` at `rank`, and returns the total weight below `rank`.
    #[inline(always)]
    pub fn insert(&mut self, mut rank: usize, weight: u64) -> u64 {
        let mut below = 0;
        for level in &mut self.levels {
            let (node, mask) = (&mut level[rank / FANOUT], self.suffix_masks[rank % FANOUT]);
            below += node.0[rank % FANOUT];
            *node = ChildPrefixSums(std::array::from_fn(|i| node.0[i] + (mask.0[i] & weight)));
            rank /= FANOUT;
        }
        below
    }
}
