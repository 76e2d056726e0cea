//! The distinct rows of a table.

use rustc_hash::FxHashMap;

use crate::error::Result;
use crate::matrix::Matrix;
use crate::memory::{allocate_capacity, push, try_reserve_entry};
use crate::parallel::{CancellationToken, poll_cancellation};

/// Returns the first index and the count of each distinct row, compared bitwise, or `None` if there
/// are more than `max_distinct`.
pub fn count_distinct_rows(
    table: Matrix<f64>,
    max_distinct: usize,
    token: &CancellationToken,
) -> Result<Option<Vec<(usize, u64)>>> {
    let words: &[u64] = bytemuck::cast_slice(table.values());
    let rows_between_checks = ((1 << 18) / table.columns() + 1).next_power_of_two();
    let mut labels_by_pattern = FxHashMap::default();
    labels_by_pattern.reserve(max_distinct.min(table.rows()).min(1 << 10) + 1);
    let mut distinct = Vec::new();
    for (row, pattern) in words.chunks_exact(table.columns()).enumerate() {
        if row & (rows_between_checks - 1) == 0 {
            token.check()?;
        }
        try_reserve_entry(&mut labels_by_pattern)?;
        let label = *labels_by_pattern.entry(pattern).or_insert(distinct.len());
        if label == distinct.len() {
            if label == max_distinct {
                return Ok(None);
            }
            push(&mut distinct, (row, 0))?;
        }
        distinct[label].1 += 1;
    }
    Ok(Some(distinct))
}

/// Labels each row by its bit pattern, numbered in order of first appearance.
pub fn label_rows(table: Matrix<f64>, token: &CancellationToken) -> Result<Vec<i64>> {
    let words: &[u64] = bytemuck::cast_slice(table.values());
    let (mut labels_by_pattern, mut labels) =
        (FxHashMap::default(), allocate_capacity(table.rows())?);
    for (row, pattern) in words.chunks_exact(table.columns()).enumerate() {
        poll_cancellation(row, token)?;
        try_reserve_entry(&mut labels_by_pattern)?;
        let next = labels_by_pattern.len() as i64;
        labels.push(*labels_by_pattern.entry(pattern).or_insert(next));
    }
    Ok(labels)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn rows_are_counted_up_to_the_cap() {
        let table = Matrix::new(&[1.0, 2.0, 1.0, 3.0, 1.0, 2.0], 2).unwrap();
        let find = |max_distinct| {
            count_distinct_rows(table, max_distinct, &CancellationToken::default()).unwrap()
        };
        assert_eq!(find(2), Some(vec![(0, 2), (1, 1)]));
        assert_eq!(find(1), None);
    }
}
