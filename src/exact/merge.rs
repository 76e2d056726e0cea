//! Locates ascending keys among the sorted items of another sample.

use std::ops::Range;

use crate::error::Result;

pub struct MergeCursor<'a, const W: usize> {
    items: &'a [[u64; W]],
    /// The number of `items` below the last key.
    start: usize,
    /// The end of the last run of `items` that equalled a key.
    run_end: usize,
}

impl<'a, const W: usize> MergeCursor<'a, W> {
    /// Returns a cursor over `items` for keys of at least `min_key`.
    pub fn new(items: &'a [[u64; W]], min_key: u64) -> Self {
        Self {
            items,
            start: items.partition_point(|item| item[0] < min_key),
            run_end: 0,
        }
    }

    /// Returns the start and end index of the items that equal `key`, which must not decrease
    /// between calls.
    #[inline(always)]
    pub fn find_equal_range(&mut self, key: u64) -> [usize; 2] {
        self.start = find_lower_bound(self.items, self.start, key);
        if self.items.get(self.start).is_none_or(|item| item[0] != key) {
            return [self.start; 2];
        }
        if self.run_end <= self.start {
            self.run_end = self.start + count_leading_run(&self.items[self.start..], key);
        }
        [self.start, self.run_end]
    }
}

/// Returns the first index from `start` whose key is at least `key`. Comparing four items per
/// step avoids most branch mispredictions.
#[inline(always)]
fn find_lower_bound<const W: usize>(items: &[[u64; W]], mut start: usize, key: u64) -> usize {
    let count_below = |items: &[[u64; W]]| items.iter().filter(|item| item[0] < key).count();
    while let Some(window) = items[start..].first_chunk::<4>() {
        if window[3][0] >= key {
            return start + count_below(&window[..3]);
        }
        start += 4;
    }
    start + count_below(&items[start..])
}

/// Counts the leading `items` that equal `key`, by exponential search.
fn count_leading_run<const W: usize>(items: &[[u64; W]], key: u64) -> usize {
    let mut bound = 1;
    while items.get(bound).is_some_and(|item| item[0] == key) {
        bound *= 2;
    }
    items[..bound.min(items.len())].partition_point(|item| item[0] == key)
}

/// Calls `visit` with each index in `range`, and the bounds of the `other_items` that equal
/// `items[index]`. `range` must not be empty.
///
/// Each step of a cursor depends on its last, so the two halves of `range` are interleaved.
#[inline(always)]
pub fn visit_equal_ranges<const W: usize>(
    items: &[[u64; W]],
    range: Range<usize>,
    other_items: &[[u64; W]],
    mut visit: impl FnMut(usize, [usize; 2]) -> Result<()>,
) -> Result<()> {
    let (first_half, second_half) = items[range.clone()].split_at(range.len() / 2);
    let mut first_cursor = MergeCursor::new(other_items, items[range.start][0]);
    let mut second_cursor = MergeCursor::new(other_items, second_half[0][0]);
    for (index, (first, second)) in (range.start..).zip(first_half.iter().zip(second_half)) {
        let first_bounds = first_cursor.find_equal_range(first[0]);
        let second_bounds = second_cursor.find_equal_range(second[0]);
        visit(index, first_bounds)?;
        visit(index + first_half.len(), second_bounds)?;
    }
    match second_half.get(first_half.len()) {
        Some(last) => visit(range.end - 1, second_cursor.find_equal_range(last[0])),
        None => Ok(()),
    }
}
