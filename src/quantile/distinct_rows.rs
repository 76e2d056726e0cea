//! Equal rows merged into entries, in sorted order.
//!
//! Heavy ties then cost little, and counts give the same bits as repeated rows.

use crate::error::Result;
use crate::memory::{allocate_capacity, append, push, resize, try_reserve};
use crate::parallel::{CancellationToken, poll_cancellation};
use crate::require;
use crate::sort::keys::{Column, require_equal_lengths};
use crate::sort::sort_items;

/// Maximum total weight of one sample.
const MAX_TOTAL_WEIGHT: u128 = 1 << 62;

/// The distinct rows of one sample, or of two concatenated samples.
#[derive(Default)]
pub struct DistinctRows {
    pub(super) weights: Vec<u64>,
    pub(super) entry_by_row: Vec<u32>,
    /// Each row's weight; empty if rows are copies of weight 1.
    row_weights: Vec<u64>,
}

/// One sample's counts or, if `are_weights`, its weights in any integer unit.
#[derive(Clone, Copy, Default)]
pub struct RowWeights<'a> {
    pub by_row: Option<&'a [u64]>,
    pub are_weights: bool,
}

impl DistinctRows {
    /// Appends a sample, sorted lexicographically by `columns`. Returns each new entry's first row.
    pub(super) fn add(
        &mut self,
        columns: &[Column],
        weights: RowWeights,
        token: &CancellationToken,
    ) -> Result<Vec<u32>> {
        let (rows, start) = (columns[0].rows(), self.entry_by_row.len());
        require!(rows > 0, "the sample is empty");
        require_equal_lengths(
            start + rows,
            start + weights.by_row.map_or(rows, <[u64]>::len),
        )?;
        require!(
            weights.by_row.is_none_or(|values| {
                !values.contains(&0)
                    && values.iter().map(|&m| u128::from(m)).sum::<u128>() <= MAX_TOTAL_WEIGHT
            }),
            "weights must be positive, and sum to at most 2^62"
        );
        let mut items: Vec<[u64; 2]> = Vec::new();
        for column in columns.iter().rev() {
            require_equal_lengths(rows, column.rows())?;
            let row = |index: usize| items.get(index).map_or(index as u64, |item| item[1]);
            items = sort_items(
                rows,
                |index| [column.key(row(index) as usize), row(index)],
                token,
            )?;
        }
        let is_equal = |a: &[u64; 2], b: &[u64; 2]| {
            let agree = |column: &Column| column.key(a[1] as usize) == column.key(b[1] as usize);
            a[0] == b[0] && columns[1..].iter().all(agree)
        };
        let mut first_rows = allocate_capacity(rows)?;
        resize(&mut self.entry_by_row, start + rows, 0)?;
        try_reserve(&mut self.weights, rows)?;
        for equal_rows in items.chunk_by(is_equal) {
            poll_cancellation(first_rows.len(), token)?;
            let mut weight = 0;
            for &[_, row] in equal_rows {
                self.entry_by_row[start + row as usize] = self.weights.len() as u32;
                weight += weights.by_row.map_or(1, |values| values[row as usize]);
            }
            push(&mut self.weights, weight)?;
            first_rows.push(equal_rows[0][1] as u32);
        }
        match weights.by_row {
            Some(row_weights) if weights.are_weights => append(&mut self.row_weights, row_weights)?,
            None if weights.are_weights => resize(&mut self.row_weights, start + rows, 1)?,
            _ => {}
        }
        Ok(first_rows)
    }

    /// The weight of one copy of `row`.
    #[inline(always)]
    pub(super) fn copy_weight(&self, row: usize) -> u64 {
        self.row_weights.get(row).copied().unwrap_or(1)
    }

    /// For each entry, the sum of the squared weights of its copies.
    pub(super) fn sum_squared_weights(&self) -> Result<Vec<u128>> {
        let mut squares = allocate_capacity(self.weights.len())?;
        let square_of_counts =
            |&weight: &u64| u128::from(weight) * u128::from(self.row_weights.is_empty());
        squares.extend(self.weights.iter().map(square_of_counts));
        for (&entry, &weight) in self.entry_by_row.iter().zip(&self.row_weights) {
            squares[entry as usize] += u128::from(weight).pow(2);
        }
        Ok(squares)
    }
}

/// Returns the prefix sums of `weights`, starting with 0.
pub(super) fn compute_prefix_sums(weights: impl ExactSizeIterator<Item = u64>) -> Result<Vec<u64>> {
    let (mut sums, mut sum) = (allocate_capacity(weights.len() + 1)?, 0);
    sums.push(0);
    sums.extend(weights.map(|weight| {
        sum += weight;
        sum
    }));
    Ok(sums)
}
