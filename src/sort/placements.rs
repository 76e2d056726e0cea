//! Placements: the rank of each row of two classes among the rows of the other class.
//!
//! The keys are distributed into buckets and replaced in place by their placements. The
//! distribution is then inverted, so no row index is stored and nothing is fully sorted.

use std::array::from_fn;

use rayon::prelude::*;

use super::in_cache::{CountingSort, DENSE_BIN_LEN, MAX_IN_CACHE, find_key_range};
use super::key_counts::count_keys;
use super::keys::{Column, require_equal_lengths};
use super::{BucketedItems, ItemSource, count_significant_bits, distribute_items, split_prefix};
use crate::error::Result;
use crate::memory::{allocate_capacity, allocate_filled, resize};
use crate::parallel::CancellationToken;
use crate::require;
use crate::simd::{prefetch, run_vectorized};

/// Keys per vector comparison. Few bins hold more.
const WINDOW: usize = 4;

/// A row's placement is twice the other class's rows with a smaller key, plus those tied with it.
pub struct Placements {
    /// Power sums for the rows whose flag is 0, and for the others.
    pub sums: [PowerSums; 2],
    distribution: BucketedItems<1>,
}

/// The sums of the placements' powers 0, 1 and 2.
pub type PowerSums = [u128; 3];

/// Computes only `Placements::sums`. With few distinct keys it counts them instead of sorting.
pub fn sum_placements(
    column: Column,
    flags: &[u8],
    token: &CancellationToken,
) -> Result<[PowerSums; 2]> {
    require_equal_lengths(column.rows(), flags.len())?;
    let Some(counts) = count_keys(column, flags, token)? else {
        return Ok(Placements::new(column, flags, token)?.sums);
    };
    let (mut sums, mut below) = ([[0; 3]; 2], [0; 2]);
    for tied in counts {
        let tied = tied.map(u64::from);
        for class in 0..2 {
            let terms =
                shift_power_sums([tied[class], 0, 0], 2 * below[1 - class] + tied[1 - class]);
            sums[class] = from_fn(|power| sums[class][power] + terms[power]);
        }
        below = [below[0] + tied[0], below[1] + tied[1]];
    }
    Ok(sums)
}

impl Placements {
    pub fn new(column: Column, flags: &[u8], token: &CancellationToken) -> Result<Self> {
        require_equal_lengths(column.rows(), flags.len())?;
        require!(!flags.is_empty(), "there are no rows to rank");
        let keys = |start, keys: &mut [[u64; 1]]| column.write_keys(start, keys);
        Self::with_offsets([0; 2], &keys, flags, token)
    }

    /// `below` is added to each class's placements, for smaller keys that are not in `keys`.
    fn with_offsets(
        mut below: [u64; 2],
        keys: ItemSource<1>,
        flags: &[u8],
        token: &CancellationToken,
    ) -> Result<Self> {
        let mut distribution = distribute_items(flags.len(), keys, Some(flags), token)?;
        let (mut buckets, mut jobs) = (distribution.split_buckets().into_iter(), Vec::new());
        while let (Some(x), Some(y)) = (buckets.next(), buckets.next()) {
            let before = below;
            below = [below[0] + 2 * y.len() as u64, below[1] + 2 * x.len() as u64];
            if below != before {
                jobs.push(([x, y], before));
            }
        }
        let add =
            |a: [PowerSums; 2], b: [PowerSums; 2]| Ok(from_fn(|c| from_fn(|p| a[c][p] + b[c][p])));
        let sums = (jobs.into_par_iter())
            .map_init(<[BinnedKeys; 2]>::default, |scratch, (keys, below)| {
                token.check()?;
                compute_bucket_placements(keys, below, scratch, token)
            })
            .try_reduce(Default::default, add)?;
        Ok(Self { sums, distribution })
    }

    /// Evaluates `values(class, placement)` for each row. Returns a flat (K, rows) array.
    pub fn map_rows<T: Copy + Send, const K: usize>(
        &self,
        values: impl Fn(usize, u64) -> [T; K] + Sync,
        token: &CancellationToken,
    ) -> Result<Vec<T>> {
        let BucketedItems {
            items,
            labels,
            counts,
            chunk_len,
        } = &self.distribution;
        let (mut starts, mut start) = (vec![[0; 256]; counts.len()], 0);
        for bucket in 0..256 {
            for (starts, counts) in starts.iter_mut().zip(counts) {
                starts[bucket] = start;
                start += counts[bucket];
            }
        }
        let mut table = allocate_capacity(K * labels.len())?;
        let mut remainder = table.spare_capacity_mut();
        let mut outputs: [_; K] = from_fn(|_| split_prefix(&mut remainder, labels.len()));
        let split_outputs = |labels: &[u8]| {
            outputs
                .each_mut()
                .map(|output| split_prefix(output, labels.len()))
        };
        let slots: Vec<_> = labels.chunks(*chunk_len).map(split_outputs).collect();
        let chunks = labels.par_chunks(*chunk_len).zip(slots).zip(starts);
        chunks.try_for_each(|((labels, slots), mut next)| {
            for (row, &label) in labels.iter().enumerate() {
                let position = next[usize::from(label)];
                next[usize::from(label)] += 1;
                prefetch(items.as_ptr().wrapping_add(position + 8));
                let values = values(usize::from(label % 2), items[position][0]);
                for k in 0..K {
                    slots[k][row].write(values[k]);
                }
            }
            token.check()
        })?;
        // SAFETY: each chunk of labels has its starts, and has written K slots for each label.
        unsafe { table.set_len(K * labels.len()) };
        Ok(table)
    }
}

/// Replaces the keys of one bucket by their placements.
fn compute_bucket_placements(
    keys: [&mut [[u64; 1]]; 2],
    below: [u64; 2],
    scratch: &mut [BinnedKeys; 2],
    token: &CancellationToken,
) -> Result<[PowerSums; 2]> {
    let lens = [keys[0].len(), keys[1].len()];
    let (x_range, y_range) = (find_key_range(keys[0]), find_key_range(keys[1]));
    let (low, high) = (x_range.0.min(y_range.0), x_range.1.max(y_range.1));
    if low == high || lens.contains(&0) {
        return Ok(from_fn(|class| {
            let placement = below[class] + lens[1 - class] as u64;
            keys[class].fill([placement]);
            shift_power_sums([lens[class] as u64, 0, 0], placement)
        }));
    }
    let max_len = lens[0].max(lens[1]);
    if max_len > MAX_IN_CACHE {
        return compute_large_bucket_placements(keys, below, token);
    }
    let shift = count_significant_bits(high - low)
        .saturating_sub(count_significant_bits(max_len as u64 * 3 / 2));
    let bin = move |key: u64| ((key - low) >> shift) as u16;
    for class in 0..2 {
        scratch[class].fill(keys[class], bin, high)?;
    }
    Ok(from_fn(|class| {
        let sums = run_vectorized(
            #[inline(always)]
            || scratch[1 - class].write_placements(keys[class], bin, below[class]),
        );
        shift_power_sums(sums, below[class])
    }))
}

fn compute_large_bucket_placements(
    [x, y]: [&mut [[u64; 1]]; 2],
    below: [u64; 2],
    token: &CancellationToken,
) -> Result<[PowerSums; 2]> {
    let mut flags = allocate_filled(0, x.len() + y.len())?;
    flags[x.len()..].fill(1);
    let keys = |start: usize, keys: &mut [[u64; 1]]| {
        for (key, index) in keys.iter_mut().zip(start..) {
            *key = if index < x.len() {
                x[index]
            } else {
                y[index - x.len()]
            };
        }
    };
    let nested = Placements::with_offsets(below, &keys, &flags, token)?;
    let placements = nested.map_rows(|_, placement| [[placement]], token)?;
    x.copy_from_slice(&placements[..x.len()]);
    y.copy_from_slice(&placements[x.len()..]);
    Ok(nested.sums)
}

/// Returns the power sums after `offset` is added to every term.
fn shift_power_sums(sums: [u64; 3], offset: u64) -> PowerSums {
    let ([rows, total, squares], offset) = (sums.map(u128::from), u128::from(offset));
    [
        rows,
        total + rows * offset,
        squares + (2 * total + rows * offset) * offset,
    ]
}

/// One class's keys in a bucket, grouped by bin. Only dense bins are sorted.
#[derive(Default)]
struct BinnedKeys {
    keys: Vec<[u64; 1]>,
    bins: CountingSort,
}

impl BinnedKeys {
    fn fill(
        &mut self,
        keys: &[[u64; 1]],
        bin: impl Fn(u64) -> u16 + Copy,
        high: u64,
    ) -> Result<()> {
        resize(&mut self.keys, keys.len() + WINDOW, [0])?;
        self.keys[keys.len()..].fill([u64::MAX]);
        if self.bins.distribute(keys, &mut self.keys, bin, high) {
            let starts = self.bins.starts();
            for bounds in starts.windows(2) {
                let (start, end) = (usize::from(bounds[0]), usize::from(bounds[1]));
                if end - start >= DENSE_BIN_LEN {
                    self.keys[start..end].as_flattened_mut().sort_unstable();
                }
            }
        }
        Ok(())
    }

    /// Replaces the keys in `others` by their placements plus `below`. Returns the power sums of
    /// the placements without `below`.
    #[inline(always)]
    fn write_placements(
        &self,
        others: &mut [[u64; 1]],
        bin: impl Fn(u64) -> u16,
        below: u64,
    ) -> [u64; 3] {
        let starts = self.bins.starts();
        let (keys, mut total, mut squares) = (self.keys.as_flattened(), 0, 0);
        for [other] in others.iter_mut() {
            let bin = usize::from(bin(*other));
            let (start, end) = (usize::from(starts[bin]), usize::from(starts[bin + 1]));
            // Keys past the end of the bin are greater, unless both are the padding's value.
            let within = if end - start <= WINDOW && *other < u64::MAX {
                count_placement(&keys[start..start + WINDOW], *other)
            } else {
                search_placement(&keys[start..end], *other)
            };
            let placement = (2 * start + within) as u64;
            *other = below + placement;
            (total, squares) = (total + placement, squares + placement * placement);
        }
        [others.len() as u64, total, squares]
    }
}

#[inline(always)]
fn count_placement(keys: &[u64], other: u64) -> usize {
    let score = |&key: &u64| usize::from(key < other) + usize::from(key <= other);
    keys.iter().map(score).sum()
}

#[inline(never)]
fn search_placement(bin: &[u64], other: u64) -> usize {
    if bin.len() < DENSE_BIN_LEN {
        count_placement(bin, other)
    } else if bin[0] == bin[bin.len() - 1] {
        bin.len() * count_placement(&bin[..1], other)
    } else {
        bin.partition_point(|&key| key < other) + bin.partition_point(|&key| key <= other)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::parallel::get_pool;
    use crate::random::Stream;
    use crate::sort::tests::KEY_DISTRIBUTIONS;

    fn assert_placements_match(keys: &[u64], flags: &[u8]) {
        let (token, mut sorted) = (CancellationToken::default(), [Vec::new(), Vec::new()]);
        for (&key, &flag) in keys.iter().zip(flags) {
            sorted[usize::from(flag != 0)].push(key);
        }
        sorted.iter_mut().for_each(|keys| keys.sort_unstable());
        let actual = Placements::new(Column::Unsigned(keys), flags, &token).unwrap();
        let by_row = actual
            .map_rows(|class, placement| [(class, placement)], &token)
            .unwrap();
        let mut sums = [[0; 3]; 2];
        for ((key, &flag), actual) in keys.iter().zip(flags).zip(by_row) {
            let (class, others) = (usize::from(flag != 0), &sorted[usize::from(flag == 0)]);
            let below = others.partition_point(|other| other < key);
            let placement = below + others.partition_point(|other| other <= key);
            assert_eq!(actual, (class, placement as u64));
            (0..3).for_each(|p| sums[class][p] += (placement as u128).pow(p as u32));
        }
        assert_eq!(actual.sums, sums);
        let sums_only = sum_placements(Column::Unsigned(keys), flags, &token);
        assert_eq!(sums_only.unwrap(), sums);
    }

    #[test]
    fn agrees_with_searching_the_sorted_keys() {
        let stream = Stream::new(0);
        for (len, flag_period) in [
            (1, 2),
            (2, 2),
            (40, 9),
            (2000, 2),
            (150_000, 9999),
            (240_000, 2),
        ] {
            let words =
                (0..len).map(|row| [stream.draw_u64(2 * row), stream.draw_u64(2 * row + 1)]);
            let flags: Vec<u8> = words
                .clone()
                .map(|w| 7 * u8::from(w[1] % flag_period == 0))
                .collect();
            for make_key in KEY_DISTRIBUTIONS {
                let keys: Vec<u64> = words.clone().map(|words| make_key(words[0])).collect();
                get_pool(2)
                    .unwrap()
                    .install(|| assert_placements_match(&keys, &flags));
            }
        }
    }
}
