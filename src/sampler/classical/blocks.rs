//! Divide and conquer (Lin and Xi, 2010): every set of rows within random blocks.

use super::combinations::{
    advance_combination, count_combinations, shuffle_slots, unrank_combination,
};
use crate::error::{Error, Result};
use crate::memory::try_reserve;
use crate::oa::shuffle::Shuffle;
use crate::partition::compute_group_start;
use crate::random::Stream;
use crate::require;
use crate::sampler::{MAX_SLOTS, Sampler, Shape, TupleBatch};

/// Consecutive blocks of one size.
struct BlockSizeClass {
    first_block: usize,
    first_tuple: u64,
    sizes: Vec<usize>,
    sets_by_sample: Vec<u64>,
    tuples_per_block: u64,
}

pub struct Blocks {
    shape: Shape,
    used: Vec<usize>,
    blocks: usize,
    classes: Vec<BlockSizeClass>,
    count: u64,
    shuffles: Vec<Shuffle>,
    stream: Stream,
}

impl Blocks {
    /// Distributes `used` random rows of each sample over `blocks` blocks, as evenly as possible.
    pub fn new(shape: Shape, used: Vec<usize>, blocks: usize, seed: u64) -> Result<Self> {
        let mut samples = shape.samples().zip(&used);
        require!(
            blocks > 0
                && used.len() == shape.sizes().len()
                && samples
                    .all(|((size, slots), &used)| used <= size && used / blocks >= slots.len()),
            "blocks={blocks} and used={used:?} must give each block at least order rows per sample"
        );
        drop(samples);
        let mut edges: Vec<_> = used.iter().map(|n| n % blocks).chain([0, blocks]).collect();
        edges.sort_unstable();
        edges.dedup();
        let (mut classes, mut count) = (Vec::new(), 0u64);
        for edge in edges.windows(2) {
            let size = |n: &usize| n / blocks + usize::from(edge[0] < n % blocks);
            let class =
                BlockSizeClass::new(edge[0], count, used.iter().map(size).collect(), &shape);
            let too_many = || Error::Invalid("the blocks are too large; lower size".into());
            let class = class.ok_or_else(too_many)?;
            let tuples = class
                .tuples_per_block
                .checked_mul((edge[1] - edge[0]) as u64);
            count = tuples
                .and_then(|t| t.checked_add(count))
                .ok_or_else(too_many)?;
            classes.push(class);
        }
        let stream = Stream::new(seed);
        let shuffle =
            |(label, &size): (u64, &usize)| Shuffle::new(stream.derive_stream(label), size as u128);
        Ok(Self {
            shuffles: (1..).zip(shape.sizes()).map(shuffle).collect(),
            shape,
            used,
            blocks,
            classes,
            count,
            stream: stream.derive_stream(0),
        })
    }
}

impl BlockSizeClass {
    fn new(first_block: usize, first_tuple: u64, sizes: Vec<usize>, shape: &Shape) -> Option<Self> {
        let sets = |(&size, &order)| u64::try_from(count_combinations(size, order)?).ok();
        let sets_by_sample: Vec<_> = sizes
            .iter()
            .zip(shape.orders())
            .map(sets)
            .collect::<Option<_>>()?;
        Some(Self {
            first_block,
            first_tuple,
            sizes,
            tuples_per_block: sets_by_sample
                .iter()
                .try_fold(1u64, |a, &b| a.checked_mul(b))?,
            sets_by_sample,
        })
    }
}

impl Sampler for Blocks {
    fn shape(&self) -> &Shape {
        &self.shape
    }

    fn count(&self) -> u64 {
        self.count
    }

    fn fill(&self, start: u64, tuples: &mut TupleBatch) {
        let samples: Vec<_> = self.shape.samples().map(|sample| sample.1).collect();
        let streams: Vec<_> = (0..samples.len() as u64)
            .map(|k| self.stream.derive_stream(k))
            .collect();
        let mut members = vec![(0, Vec::new()); samples.len()];
        let (mut positions, mut rows) = ([0; MAX_SLOTS], [0; MAX_SLOTS]);
        let (used, slots) = (self.used.iter().sum::<usize>(), self.shape.slots());
        let mut filled = 0;
        while filled < tuples.len() {
            let index = start + filled as u64;
            let class = &self.classes[self.classes.partition_point(|c| c.first_tuple <= index) - 1];
            let (within, block_tuples) = (index - class.first_tuple, class.tuples_per_block);
            let (block, mut remainder) = (
                class.first_block + (within / block_tuples) as usize,
                within % block_tuples,
            );
            let run = (block_tuples - remainder).min((tuples.len() - filled) as u64) as usize;
            // Weight each block by its row count, so that every row has the same weight.
            let row_fraction = class.sizes.iter().sum::<usize>() as f64 / used as f64;
            let weight = row_fraction * self.count as f64 / block_tuples as f64;
            for (k, (first, cached_rows)) in members.iter_mut().enumerate() {
                let sets = class.sets_by_sample[k];
                unrank_combination(
                    (remainder % sets).into(),
                    &mut positions[samples[k].clone()],
                );
                remainder /= sets;
                *first = compute_group_start(self.used[k], self.blocks, block);
                cached_rows.clear();
                // The cache is optional, so it stays empty if its allocation fails.
                if class.sizes[k] <= run * samples[k].len()
                    && try_reserve(cached_rows, class.sizes[k]).is_ok()
                {
                    cached_rows.extend(
                        (0..class.sizes[k])
                            .map(|position| self.shuffles[k].apply(*first + position)),
                    );
                }
            }
            for i in filled..filled + run {
                let mut carry = true;
                for (k, (first, cached_rows)) in members.iter().enumerate() {
                    let (set, sample_rows) = (
                        &mut positions[samples[k].clone()],
                        &mut rows[samples[k].clone()],
                    );
                    for (row, &position) in sample_rows.iter_mut().zip(&*set) {
                        let cached = cached_rows.get(position).copied();
                        *row = cached.unwrap_or_else(|| self.shuffles[k].apply(first + position));
                    }
                    shuffle_slots(streams[k], start + i as u64, sample_rows);
                    carry = carry && !advance_combination(set, class.sizes[k]);
                }
                tuples.set(i, &rows[..slots], weight);
            }
            filled += run;
        }
    }
}
