//! A stable, parallel distribution sort of items whose first word is the key.
//!
//! One pass distributes the items into buckets that fit the cache, with bounds taken from a sample.
//! Each bucket is then sorted by `in_cache`.

mod in_cache;
mod key_counts;
pub mod keys;
pub mod placements;

use std::array::from_fn;
use std::mem::MaybeUninit;
use std::slice::IterMut;

use in_cache::{InCacheSorter, MAX_IN_CACHE};
use rayon::prelude::*;

use crate::error::Result;
use crate::memory::{allocate_capacity, allocate_filled};
use crate::parallel::{CHUNK_SIZE, CancellationToken};
use crate::random::Stream;
use crate::simd::{prefetch, run_vectorized};

const TARGET_BUCKET_LEN: usize = 4096;
const MAX_SPLITTERS: usize = 240;
const SAMPLES_PER_BUCKET: usize = 8;
const CELL_BITS: u32 = 16;
/// Items read from a source at a time. Small, so that prefetching overlaps the processing.
const BATCH_SIZE: usize = 128;
/// Store addresses computed before the first store, since some processors stall a load until they
/// know the address of every earlier store.
const UNROLL: usize = 8;

/// `source(start, batch)` fills `batch` with the items from index `start` on.
type ItemSource<'a, const W: usize> = &'a (dyn Fn(usize, &mut [[u64; W]]) + Sync);

/// Returns `item(0), …, item(len - 1)`, sorted by their first word.
pub fn sort_items<const W: usize>(
    len: usize,
    item: impl Fn(usize) -> [u64; W] + Sync,
    token: &CancellationToken,
) -> Result<Vec<[u64; W]>> {
    let source = |start: usize, batch: &mut [[u64; W]]| {
        for (slot, position) in batch.iter_mut().zip(start..) {
            *slot = item(position);
        }
    };
    sort_batches(len, &source, token)
}

/// Like `sort_items`, but reads the `len` items from `source` in batches.
pub fn sort_batches<const W: usize>(
    len: usize,
    source: ItemSource<W>,
    token: &CancellationToken,
) -> Result<Vec<[u64; W]>> {
    sort_and_transform(len, source, &|_| (), token)
}

/// Like `sort_batches`, then applies `transform` to each sorted run while it is in the cache.
fn sort_and_transform<const W: usize>(
    len: usize,
    source: ItemSource<W>,
    transform: &(dyn Fn(&mut [[u64; W]]) + Sync),
    token: &CancellationToken,
) -> Result<Vec<[u64; W]>> {
    if len <= MAX_IN_CACHE {
        let mut items = allocate_filled([0; W], len)?;
        source(0, &mut items);
        InCacheSorter::default().sort(&mut items)?;
        transform(&mut items);
        return Ok(items);
    }
    let mut distribution = distribute_items(len, source, None, token)?;
    (distribution.split_buckets().into_par_iter()).try_for_each_init(
        InCacheSorter::default,
        |scratch, bucket| {
            token.check()?;
            if bucket.len() <= MAX_IN_CACHE {
                scratch.sort(bucket)?;
            } else if !bucket.is_sorted_by_key(|item| item[0]) {
                let source = |start: usize, batch: &mut [[u64; W]]| {
                    batch.copy_from_slice(&bucket[start..][..batch.len()]);
                };
                let sorted = sort_batches(bucket.len(), &source, token)?;
                for (target, source_chunk) in
                    bucket.chunks_mut(CHUNK_SIZE).zip(sorted.chunks(CHUNK_SIZE))
                {
                    token.check()?;
                    target.copy_from_slice(source_chunk);
                }
            }
            bucket.chunks_mut(CHUNK_SIZE).try_for_each(|run| {
                transform(run);
                token.check()
            })
        },
    )?;
    Ok(distribution.items)
}

/// Prefetches the `len` values that lie two batches after index `start`.
#[inline(always)]
fn prefetch_source<T>(values: &[T], start: usize, len: usize) {
    for index in (start..start + len).step_by(64 / size_of::<T>()) {
        prefetch(values.as_ptr().wrapping_add(index + 2 * BATCH_SIZE));
    }
}

/// Removes the first `len` items from `items` and returns them.
pub fn split_prefix<'a, T>(items: &mut &'a mut [T], len: usize) -> &'a mut [T] {
    let (head, tail) = std::mem::take(items).split_at_mut(len);
    *items = tail;
    head
}

/// An increasing map from keys to at most 256 buckets, through cells of equal width.
struct BucketMap {
    low: u64,
    high: u64,
    shift: u32,
    bucket_by_cell: Vec<u8>,
}

impl BucketMap {
    fn new<const W: usize>(source: ItemSource<W>, len: usize, max_splitters: usize) -> Self {
        let splitters = (len / TARGET_BUCKET_LEN).clamp(2, max_splitters);
        let stream = Stream::new(len as u64);
        let mut sample: Vec<u64> = (0..splitters * SAMPLES_PER_BUCKET)
            .into_par_iter()
            .with_min_len(BATCH_SIZE)
            .map(|draw| {
                let mut item = [[0; W]];
                source(stream.draw_index(draw as u64, len), &mut item);
                item[0][0]
            })
            .collect();
        sample.sort_unstable();
        let (low, high) = (sample[0], sample[sample.len() - 1]);
        let mut buckets = Self {
            low,
            high,
            shift: count_significant_bits(high - low).saturating_sub(CELL_BITS),
            bucket_by_cell: Vec::new(),
        };
        // The minimum and maximum sampled keys get different buckets unless they are equal, and
        // then they are alone in theirs: so every bucket is either sorted or smaller than the
        // input.
        let last = buckets.locate_cell(high);
        let mut starts = vec![last, last + 1, last + 2];
        let mut previous = 0;
        for &key in sample.iter().step_by(SAMPLES_PER_BUCKET) {
            let cell = buckets.locate_cell(key);
            // A cell that holds two splitters is dense, and gets a separate bucket.
            starts.push(cell + usize::from(cell == previous));
            previous = cell;
        }
        starts.sort_unstable();
        starts.dedup();
        buckets.bucket_by_cell.reserve_exact(last + 2);
        for (bucket, end) in starts.into_iter().enumerate() {
            buckets.bucket_by_cell.resize(end, bucket as u8);
        }
        buckets
    }

    /// Keys outside the sampled range get the first and the last cell.
    #[inline(always)]
    fn locate_cell(&self, key: u64) -> usize {
        let offset = (key.max(self.low).min(self.high) - self.low) >> self.shift;
        offset as usize + usize::from(key >= self.low) + usize::from(key > self.high)
    }
}

fn count_significant_bits(value: u64) -> u32 {
    u64::BITS - value.leading_zeros()
}

/// Items grouped by bucket. Within a bucket they keep their input order.
struct BucketedItems<const W: usize> {
    items: Vec<[u64; W]>,
    /// The bucket of each item of the source.
    labels: Vec<u8>,
    /// A histogram of each run of `chunk_len` labels.
    counts: Vec<[usize; 256]>,
    chunk_len: usize,
}

impl<const W: usize> BucketedItems<W> {
    fn split_buckets(&mut self) -> Vec<&mut [[u64; W]]> {
        let mut remainder = self.items.as_mut_slice();
        let size = |bucket: usize| self.counts.iter().map(|counts| counts[bucket]).sum();
        (0..256)
            .map(|bucket| split_prefix(&mut remainder, size(bucket)))
            .collect()
    }
}

/// Distributes `len` items into buckets. With `flags`, bucket `b` is split into `2b` for the items
/// whose flag is 0 and `2b + 1` for the others.
fn distribute_items<const W: usize>(
    len: usize,
    source: ItemSource<W>,
    flags: Option<&[u8]>,
    token: &CancellationToken,
) -> Result<BucketedItems<W>> {
    let buckets = BucketMap::new(source, len, MAX_SPLITTERS >> u8::from(flags.is_some()));
    let chunk_len = CHUNK_SIZE.max(len / 256);
    let mut labels = allocate_filled(0u8, len)?;
    let counts = labels.par_chunks_mut(chunk_len).enumerate();
    let counts = counts.map(|(chunk_index, labels)| {
        token.check()?;
        let (mut batch, mut cells) = ([[0; W]; BATCH_SIZE], [0; BATCH_SIZE]);
        for (labels, start) in labels
            .chunks_mut(BATCH_SIZE)
            .zip((chunk_index * chunk_len..).step_by(BATCH_SIZE))
        {
            source(start, &mut batch[..labels.len()]);
            run_vectorized(
                #[inline(always)]
                || {
                    for (cell, item) in cells.iter_mut().zip(&batch) {
                        *cell = buckets.locate_cell(item[0]) as u32;
                    }
                },
            );
            let (bucket_by_cell, mut packed_labels) = (
                buckets.bucket_by_cell.as_slice(),
                [[0; UNROLL]; BATCH_SIZE / UNROLL],
            );
            for (packed_labels, cells) in
                packed_labels.iter_mut().zip(cells.as_chunks::<UNROLL>().0)
            {
                let label =
                    |lane: usize| u64::from(bucket_by_cell[cells[lane] as usize]) << (8 * lane);
                *packed_labels = (0..UNROLL).map(label).sum::<u64>().to_le_bytes();
            }
            labels.copy_from_slice(&packed_labels.as_flattened()[..labels.len()]);
            if let Some(flags) = flags {
                for (label, &flag) in labels.iter_mut().zip(&flags[start..]) {
                    *label = 2 * *label + u8::from(flag != 0);
                }
            }
        }
        Ok(count_labels(labels))
    });
    let counts: Vec<[usize; 256]> = counts.collect::<Result<_>>()?;

    let mut cursors: Vec<_> = counts.iter().map(|_| Vec::with_capacity(256)).collect();
    let mut items = allocate_capacity(len)?;
    let mut remainder = &mut items.spare_capacity_mut()[..len];
    for bucket in 0..256 {
        for (cursors, counts) in cursors.iter_mut().zip(&counts) {
            cursors.push(split_prefix(&mut remainder, counts[bucket]).iter_mut());
        }
    }
    let chunks = cursors.into_par_iter().zip(labels.par_chunks(chunk_len));
    chunks
        .enumerate()
        .try_for_each(|(chunk_index, (mut cursors, labels))| {
            let mut batch = [[0; W]; BATCH_SIZE];
            for (labels, start) in labels
                .chunks(BATCH_SIZE)
                .zip((chunk_index * chunk_len..).step_by(BATCH_SIZE))
            {
                source(start, &mut batch[..labels.len()]);
                scatter(labels, &batch[..labels.len()], &mut cursors);
            }
            token.check()
        })?;
    // SAFETY: the cursors partition the first `len` slots. Each chunk has as many in a bucket as it
    // has labels of that bucket, and has written one for each label.
    unsafe { items.set_len(len) };
    Ok(BucketedItems {
        items,
        labels,
        counts,
        chunk_len,
    })
}

/// Counts each label in four interleaved histograms, so that equal labels do not stall on one
/// counter.
fn count_labels(labels: &[u8]) -> [usize; 256] {
    let mut tables = [[0; 256]; 4];
    let (groups, remainder) = labels.as_chunks::<UNROLL>();
    for group in groups {
        let word = u64::from_ne_bytes(*group);
        for lane in 0..UNROLL {
            tables[lane % 4][usize::from((word >> (8 * lane)) as u8)] += 1;
        }
    }
    for &label in remainder {
        tables[0][usize::from(label)] += 1;
    }
    from_fn(|label| tables.iter().map(|table| table[label]).sum())
}

/// Writes each item through `cursors[label]`, and advances that cursor.
fn scatter<T: Copy>(labels: &[u8], items: &[T], cursors: &mut [IterMut<MaybeUninit<T>>]) {
    let cursors = &mut cursors[..256];
    let write = |target: Option<&mut MaybeUninit<T>>, item: T| {
        if let Some(target) = target {
            prefetch(std::ptr::from_ref(target).wrapping_byte_add(64));
            target.write(item);
        }
    };
    let (labels, items) = (labels.as_chunks::<UNROLL>(), items.as_chunks::<UNROLL>());
    for (labels, items) in labels.0.iter().zip(items.0) {
        let word = u64::from_le_bytes(*labels);
        let mut next = [const { None }; UNROLL];
        for lane in 0..UNROLL {
            next[lane] = cursors[usize::from((word >> (8 * lane)) as u8)].next();
        }
        for lane in 0..UNROLL {
            write(next[lane].take(), items[lane]);
        }
    }
    for (&label, &item) in labels.1.iter().zip(items.1) {
        write(cursors[usize::from(label)].next(), item);
    }
}

/// Calls `visit` on each of `indices`, loading four before using any; see `UNROLL`.
#[inline(always)]
fn visit_indices<I: Copy>(indices: &[I], mut visit: impl FnMut(I)) {
    let (groups, remainder) = indices.as_chunks::<4>();
    for &[a, b, c, d] in groups {
        visit(a);
        visit(b);
        visit(c);
        visit(d);
    }
    remainder.iter().copied().for_each(visit);
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::parallel::get_pool;
    use crate::sort::keys::encode_float;

    pub const KEY_DISTRIBUTIONS: [fn(u64) -> u64; 8] = [
        |word| word,
        |_| 7,
        |word| word % 3,
        |word| word >> (word % 64),
        |word| if word % 5000 == 0 { word } else { 1 << 63 },
        |word| ((word % 2) << 63) + (word >> 45),
        |word| [0, u64::MAX][word as usize % 2],
        |word| encode_float(word as i64 as f64),
    ];

    #[test]
    fn agrees_with_the_standard_stable_sort() {
        let stream = Stream::new(0);
        for len in [0, 1, 2, 25, 1000, MAX_IN_CACHE, MAX_IN_CACHE + 1, 200_000] {
            for make_key in KEY_DISTRIBUTIONS {
                let item = |row| [make_key(stream.draw_u64(row as u64)), row as u64];
                let mut expected: Vec<_> = (0..len).map(item).collect();
                expected.sort_unstable();
                let work = || sort_items(len, item, &CancellationToken::default()).unwrap();
                assert!(get_pool(2).unwrap().install(work) == expected);
            }
        }
    }
}
