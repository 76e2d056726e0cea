//! Sorts one bucket: a counting sort into about one bin per item, then a sort within the bins.

use std::hint::select_unpredictable;

use super::{UNROLL, count_significant_bits, visit_indices};
use crate::error::Result;
use crate::memory::resize;
use crate::simd::{has_vector_u64_compare, prefetch, run_vectorized};

/// Maximum number of items sorted in the cache. Their positions fit 16 bits.
pub const MAX_IN_CACHE: usize = 40_000;
/// A bin with at least this many items is sorted recursively first. A power of two.
pub const DENSE_BIN_LEN: usize = 32;
/// Keys per transposition sort, which fit the L1 cache; and the minimum input that uses it.
const WINDOW: usize = 1024;
const MIN_TRANSPOSITION_LEN: usize = 256;
const HALF: usize = WINDOW / 2;

#[derive(Default)]
pub struct InCacheSorter<const W: usize> {
    items: Vec<[u64; W]>,
    bins: CountingSort,
}

impl<const W: usize> InCacheSorter<W> {
    pub fn sort(&mut self, items: &mut [[u64; W]]) -> Result<()> {
        if self.items.len() < items.len() {
            resize(&mut self.items, items.len(), [0; W])?;
        }
        sort_in_cache(items, &mut self.items[..items.len()], &mut self.bins);
        Ok(())
    }
}

/// The reusable buffers of a counting sort.
#[derive(Default)]
pub struct CountingSort {
    /// Each item's bin.
    bins: Vec<u16>,
    /// Four 16-bit counters per word. The counter of bin `b` is entry `b + 1`: first its size, then
    /// its next free position, and finally the start of bin `b + 1`.
    starts: Vec<u64>,
}

impl CountingSort {
    /// Copies `items` to `output` grouped by `bin`, where `high` is the maximum key. Returns
    /// whether a bin holds at least `DENSE_BIN_LEN` items.
    #[inline(always)]
    pub fn distribute<const W: usize>(
        &mut self,
        items: &[[u64; W]],
        output: &mut [[u64; W]],
        bin: impl Fn(u64) -> u16 + Copy,
        high: u64,
    ) -> bool {
        self.bins.resize(items.len(), 0);
        let bins = self.bins.as_mut_slice();
        run_vectorized(
            #[inline(always)]
            // Capture by value, or the compiler assumes that each store may alias `bin`.
            move || {
                for (label, item) in bins.iter_mut().zip(items) {
                    *label = bin(item[0]);
                }
            },
        );
        let has_dense_bin = self.count_bins(usize::from(bin(high)) + 1);
        let cursors: &mut [u16] = &mut bytemuck::cast_slice_mut(&mut self.starts)[1..];
        let mut next_position = |bin: u16| {
            cursors[usize::from(bin)] += 1;
            usize::from(cursors[usize::from(bin)] - 1)
        };
        let (bins, items) = (self.bins.as_chunks::<UNROLL>(), items.as_chunks::<UNROLL>());
        for (&bins, items) in bins.0.iter().zip(items.0) {
            let mut positions = [0; UNROLL];
            for lane in 0..UNROLL {
                positions[lane] = next_position(bins[lane]);
            }
            for lane in 0..UNROLL {
                output[positions[lane]] = items[lane];
            }
        }
        for (&bin, &item) in bins.1.iter().zip(items.1) {
            output[next_position(bin)] = item;
        }
        has_dense_bin
    }

    /// The start of each bin, followed by the end of the last.
    #[inline(always)]
    pub fn starts(&self) -> &[u16] {
        bytemuck::cast_slice(&self.starts)
    }

    /// Sets each bin's cursor to its start. Returns whether a bin has `DENSE_BIN_LEN` items or
    /// more.
    fn count_bins(&mut self, bins: usize) -> bool {
        const LANE_ONES: u64 = 0x0001_0001_0001_0001;
        self.starts.clear();
        self.starts.resize(bins / 4 + 1, 0);
        let sizes: &mut [u16] = &mut bytemuck::cast_slice_mut(&mut self.starts)[1..];
        visit_indices(&self.bins, |bin| sizes[usize::from(bin)] += 1);
        let (mut total, mut size_bits) = (0, 0);
        for word in &mut self.starts {
            // One multiplication gives the running sums of four sizes.
            let sizes = to_little_endian_lanes(*word);
            let prefix_sums = sizes.wrapping_mul(LANE_ONES);
            *word = to_little_endian_lanes((prefix_sums << 16) + total * LANE_ONES);
            total += prefix_sums >> 48;
            size_bits |= sizes;
        }
        size_bits & !((DENSE_BIN_LEN as u64 - 1) * LANE_ONES) != 0
    }
}

/// Reverses the four 16-bit lanes of a word on big-endian processors.
#[inline(always)]
fn to_little_endian_lanes(word: u64) -> u64 {
    let [a, b, c, d]: [u16; 4] = bytemuck::cast(word);
    u64::from_le(bytemuck::cast([a.to_le(), b.to_le(), c.to_le(), d.to_le()]))
}

/// Returns the minimum and maximum key of `items`.
pub fn find_key_range<const W: usize>(items: &[[u64; W]]) -> (u64, u64) {
    run_vectorized(
        #[inline(always)]
        || {
            let keys = items.iter().map(|item| item[0]);
            keys.fold((u64::MAX, 0), |(low, high), key| {
                (key.min(low), key.max(high))
            })
        },
    )
}

fn sort_in_cache<const W: usize>(
    items: &mut [[u64; W]],
    scratch: &mut [[u64; W]],
    bins: &mut CountingSort,
) {
    if items.len() < 2 {
        return;
    }
    let (low, high) = find_key_range(items);
    if low == high {
        return;
    }
    let use_transposition =
        W == 1 && items.len() >= MIN_TRANSPOSITION_LEN && has_vector_u64_compare();
    // Transposition sort tolerates fuller bins than insertion sort.
    let target_bins = items.len() as u64 * 3 / if use_transposition { 4 } else { 2 };
    let shift =
        count_significant_bits(high - low).saturating_sub(count_significant_bits(target_bins));
    let bin = move |key: u64| ((key - low) >> shift) as u16;
    let has_dense_bin = bins.distribute(items, scratch, bin, high);
    if shift > 0 && has_dense_bin {
        let mut inner = CountingSort::default();
        for bounds in bins.starts().windows(2) {
            let (start, end) = (usize::from(bounds[0]), usize::from(bounds[1]));
            if end - start >= DENSE_BIN_LEN {
                sort_in_cache(&mut scratch[start..end], &mut items[start..end], &mut inner);
            }
        }
    }
    if use_transposition {
        run_vectorized(
            #[inline(always)]
            || sort_by_transposition(scratch.as_flattened_mut(), items.as_flattened_mut()),
        );
    } else {
        sort_by_insertion(scratch, items);
    }
}

/// Insertion sort of nearly sorted items. The first step of each insertion takes no branch.
fn sort_by_insertion<const W: usize>(input: &[[u64; W]], output: &mut [[u64; W]]) {
    let (mut maximum, mut second) = (input[0], 0);
    for (position, item) in input[1..].iter().enumerate() {
        // The next bucket lies just past this one.
        prefetch(output.as_ptr().wrapping_add(output.len() + position));
        let is_descent = item[0] < maximum[0];
        let mut lesser = [0; W];
        for word in 0..W {
            lesser[word] = select_unpredictable(is_descent, item[word], maximum[word]);
            maximum[word] = select_unpredictable(is_descent, maximum[word], item[word]);
        }
        let mut target = position;
        if lesser[0] < second {
            while target > 0 && lesser[0] < output[target - 1][0] {
                output[target] = output[target - 1];
                target -= 1;
            }
        } else {
            second = lesser[0];
        }
        output[target] = lesser;
    }
    output[input.len() - 1] = maximum;
}

/// A window's keys at even and at odd positions, each array aligned to a cache line.
#[repr(align(64))]
struct EvenOddKeys([[u64; HALF + 8]; 2]);

/// Sorts keys that are all within `DENSE_BIN_LEN` of their final positions, window by window.
#[inline(always)]
fn sort_by_transposition(input: &mut [u64], output: &mut [u64]) {
    let mut halves = EvenOddKeys([[0; HALF + 8]; 2]);
    for start in (0..input.len()).step_by(WINDOW - DENSE_BIN_LEN) {
        let end = input.len().min(start + WINDOW);
        // The next bucket lies just past this one.
        let next = output.as_ptr().wrapping_add(output.len() + start);
        sort_window(
            &input[start..end],
            &mut output[start..end],
            &mut halves,
            next,
        );
        if end == input.len() {
            return;
        }
        // The window's last keys may belong after some of the next one's.
        input[end - DENSE_BIN_LEN..end].copy_from_slice(&output[end - DENSE_BIN_LEN..end]);
    }
}

/// Odd-even transposition sort (Habermann 1972). With even and odd positions stored separately,
/// each pass is a vector minimum and maximum. It also prefetches one window at `next`.
#[inline(always)]
fn sort_window(
    input: &[u64],
    output: &mut [u64],
    EvenOddKeys([even, odd]): &mut EvenOddKeys,
    next: *const u64,
) {
    let (pairs, last) = input.as_chunks::<2>();
    even[pairs.len()..].fill(u64::MAX);
    odd[pairs.len()..].fill(u64::MAX);
    even[pairs.len()..][..last.len()].copy_from_slice(last);
    for ((&[a, b], even), odd) in pairs.iter().zip(&mut *even).zip(&mut *odd) {
        (*even, *odd) = (a.min(b), a.max(b));
    }
    for offset in (0..).step_by(HALF) {
        // Most windows need at least two passes.
        let prefetched = (offset..input.len().min(offset + HALF)).step_by(8);
        prefetched.for_each(|index| prefetch(next.wrapping_add(index)));
        if !(compare_exchange(&mut odd[..HALF], &mut even[1..])
            && compare_exchange(&mut even[..HALF], odd))
        {
            break;
        }
    }
    let (pairs, last) = output.as_chunks_mut::<2>();
    last.copy_from_slice(&even[pairs.len()..][..last.len()]);
    for ((pair, &even), &odd) in pairs.iter_mut().zip(&*even).zip(&*odd) {
        *pair = [even, odd];
    }
}

/// Orders each pair `left[i]`, `right[i]`. Returns whether any key moved.
#[inline(always)]
fn compare_exchange(left: &mut [u64], right: &mut [u64]) -> bool {
    let mut changed = 0;
    for (left, right) in left.iter_mut().zip(right) {
        let (minimum, maximum) = ((*left).min(*right), (*left).max(*right));
        changed |= minimum ^ *left;
        (*left, *right) = (minimum, maximum);
    }
    changed != 0
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::random::Stream;
    use crate::sort::tests::KEY_DISTRIBUTIONS;

    #[test]
    fn single_word_keys_agree_with_the_standard_sort() {
        let stream = Stream::new(0);
        for len in [
            MIN_TRANSPOSITION_LEN,
            993,
            WINDOW,
            WINDOW + 1,
            2017,
            MAX_IN_CACHE,
        ] {
            for make_key in KEY_DISTRIBUTIONS {
                let key = |row| [make_key(stream.draw_u64(row as u64))];
                let mut keys: Vec<_> = (0..len).map(key).collect();
                let mut expected = keys.clone();
                expected.sort_unstable();
                InCacheSorter::default().sort(&mut keys).unwrap();
                assert!(keys == expected);
            }
        }
    }

    #[test]
    fn reversed_bins_are_sorted_wherever_a_window_ends() {
        let expected: Vec<_> = (u64::MAX - 2500..=u64::MAX).collect();
        for offset in 0..DENSE_BIN_LEN {
            let (mut input, mut output) = (expected.clone(), vec![0; expected.len()]);
            (input[offset..].chunks_mut(DENSE_BIN_LEN - 1)).for_each(<[u64]>::reverse);
            sort_by_transposition(&mut input, &mut output);
            assert!(output == expected);
        }
    }
}
