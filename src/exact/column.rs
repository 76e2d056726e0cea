//! Sorted items and their weights: the input of every sweep.
//!
//! An item is `W` words, of which the first is the sort key. For per-row output, the low 32 bits
//! of the last word are the row's index in the unsorted sample.

use std::ops::Range;

use super::reduce::map_pair;
use super::sample::Sample;
use crate::error::Result;
use crate::memory::{allocate_filled, tabulate};
use crate::parallel::{CHUNK_SIZE, CancellationToken, poll_cancellation};
use crate::simd::prefetch;
use crate::sort::keys::{Column, decode_float, encode_float, require_equal_lengths};
use crate::sort::{sort_items, split_prefix};

/// Loop iterations between the prefetch of a random access and the access.
pub const PREFETCH_DISTANCE: usize = 16;

#[inline(always)]
pub fn get_row_index<const W: usize>(item: &[u64; W]) -> usize {
    item[W - 1] as u32 as usize
}

/// Prefetches the entry of `values` for the row of `items[index]`, if that item exists.
#[inline(always)]
pub fn prefetch_row<T, const W: usize>(values: &[T], items: &[[u64; W]], index: usize) {
    let row = items.get(index).map_or(0, get_row_index);
    prefetch(values.as_ptr().wrapping_add(row));
}

/// Borrowed sorted items. The weights of `sample` are in the order of `items`.
#[derive(Clone, Copy)]
pub struct Segment<'a, const W: usize, const WEIGHTED: bool = true> {
    pub items: &'a [[u64; W]],
    pub sample: Sample<'a, WEIGHTED>,
}

impl<'a, const W: usize> Segment<'a, W, false> {
    /// Gives each of the `items` weight 1.
    pub fn from_items(items: &'a [[u64; W]]) -> Self {
        let sample = Sample::with_unit_weights(items.len());
        Self { items, sample }
    }
}

/// The owner of a `Segment`'s buffers.
pub struct SortedColumn<const W: usize, const WEIGHTED: bool = true> {
    pub items: Vec<[u64; W]>,
    /// In the order of `items`.
    pub weights: Option<Vec<f64>>,
    /// The sample's totals, without its weights.
    totals: Sample<'static, WEIGHTED>,
}

impl SortedColumn<1, false> {
    /// Sorts the keys of `column`, without row indices or weights.
    pub fn from_keys(column: Column, token: &CancellationToken) -> Result<Self> {
        let items = bytemuck::cast_vec(column.sort_keys(token)?);
        Self::new(items, &Sample::with_unit_weights(column.rows()), token)
    }
}

impl SortedColumn<2> {
    /// Applies `from_rows` to two samples in parallel.
    pub fn from_two_samples(
        columns: [Column; 2],
        samples: &[Sample; 2],
        token: &CancellationToken,
    ) -> Result<[Self; 2]> {
        map_pair([0, 1], |i| Self::from_rows(columns[i], &samples[i], token))
    }

    /// Sorts the items [key, row index] of `column`.
    pub fn from_rows(column: Column, sample: &Sample, token: &CancellationToken) -> Result<Self> {
        let n = column.rows();
        require_equal_lengths(n, sample.row_count)?;
        let items = match column {
            Column::Float(x) => sort_items(n, |row| [encode_float(x[row]), row as u64], token),
            _ => sort_items(n, |row| [column.key(row), row as u64], token),
        };
        Self::new(items?, sample, token)
    }
}

impl<const W: usize, const WEIGHTED: bool> SortedColumn<W, WEIGHTED> {
    /// Gathers the weights of `sample` into the order of the sorted `items`.
    pub fn new(
        items: Vec<[u64; W]>,
        sample: &Sample<WEIGHTED>,
        token: &CancellationToken,
    ) -> Result<Self> {
        let gather = |weights: &[f64]| {
            tabulate(items.len(), token, |index| {
                prefetch_row(weights, &items, index + PREFETCH_DISTANCE);
                weights[get_row_index(&items[index])]
            })
        };
        Ok(Self {
            weights: sample.weights.map(gather).transpose()?,
            items,
            totals: sample.with_weights(None),
        })
    }

    pub fn as_segment(&self) -> Segment<'_, W, WEIGHTED> {
        Segment {
            items: &self.items,
            sample: self.totals.with_weights(self.weights.as_deref()),
        }
    }

    /// Returns the first value whose cumulative weight exceeds half the total. The keys must
    /// encode floats.
    pub fn find_median(&self, token: &CancellationToken) -> Result<f64> {
        let mut index = self.items.len() / 2;
        if let Some(weights) = &self.weights {
            let mut remaining_weight = self.totals.total_weight.to_f64() / 2.0;
            index = 0;
            while index + 1 < weights.len() && weights[index] <= remaining_weight {
                poll_cancellation(index, token)?;
                remaining_weight -= weights[index];
                index += 1;
            }
        }
        Ok(decode_float(self.items[index][0]))
    }
}

/// Splits sorted `items` into ranges of about `CHUNK_SIZE`. Equal keys stay in one range.
pub fn split_between_keys<const W: usize>(items: &[[u64; W]]) -> Vec<Range<usize>> {
    let (mut ranges, mut start) = (Vec::new(), 0);
    while start < items.len() {
        let last_key = items[items.len().min(start + CHUNK_SIZE) - 1][0];
        let end = items.partition_point(|item| item[0] <= last_key);
        ranges.push(start..end);
        start = end;
    }
    ranges
}

/// Returns the start index and the items of each range of `split_between_keys`.
pub fn split_between_keys_mut<const W: usize>(
    mut items: &mut [[u64; W]],
) -> Vec<(usize, &mut [[u64; W]])> {
    let ranges = split_between_keys(items).into_iter();
    (ranges.map(|range| (range.start, split_prefix(&mut items, range.len())))).collect()
}

/// Iterates over the runs of items in `range` that are equal in the word at `word_index`.
#[inline(always)]
pub fn iter_runs<const W: usize>(
    items: &[[u64; W]],
    range: Range<usize>,
    word_index: usize,
) -> impl Iterator<Item = Range<usize>> {
    let mut end = range.start;
    let runs = items[range].chunk_by(move |a, b| a[word_index] == b[word_index]);
    runs.map(move |run| {
        end += run.len();
        end - run.len()..end
    })
}

/// Makes `buffer` hold `len` copies of `value`. Allocates only if its capacity is below `len`.
pub fn reset_buffer<T: Copy>(buffer: &mut Vec<T>, value: T, len: usize) -> Result<&mut [T]> {
    if buffer.capacity() < len {
        *buffer = allocate_filled(value, len)?;
    } else {
        buffer.clear();
        buffer.resize(len, value);
    }
    Ok(buffer)
}
