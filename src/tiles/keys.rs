//! Orders rows by a hash of their values, independently of their input order.

use pulp::Scalar;
use rayon::prelude::*;
use rustc_hash::FxHashMap;

use super::points::Points;
use crate::error::Result;
use crate::memory::{
    allocate_capacity, allocate_filled, push, resize, try_collect, try_reserve_entry,
};
use crate::parallel::CancellationToken;
use crate::random::Stream;
use crate::simd::run_vectorized;

/// Numbers processed between two cancellation checks.
const CHUNK_SIZE: usize = 1 << 16;

/// Returns a 64-bit hash of each row of the horizontally concatenated `tables`.
pub fn hash_rows(tables: &[Points], token: &CancellationToken) -> Result<Vec<u64>> {
    let columns: usize = tables.iter().map(|table| table.columns).sum();
    let streams = try_collect((0..columns).map(|column| Stream::new(column as u64)))?;
    let mut keys = allocate_filled(0, tables.iter().map(|table| table.rows).min().unwrap_or(0))?;
    let chunk_rows = CHUNK_SIZE.div_ceil(columns.max(1));
    (keys.par_chunks_mut(chunk_rows).enumerate()).try_for_each(|(chunk, keys)| {
        let mut values = allocate_filled(0.0, columns)?;
        run_vectorized(
            #[inline(always)]
            || {
                for (index, key) in keys.iter_mut().enumerate() {
                    let mut start = 0;
                    for table in tables {
                        table.load(Scalar, chunk * chunk_rows + index, &mut values[start..]);
                        start += table.columns;
                    }
                    let mut sum = 0u64;
                    for column in 0..columns {
                        // Adding zero maps −0 to 0. Round numbers differ only in their high bits,
                        // so those are folded down before the multiplicative hash.
                        let bits = (values[column] + 0.0).to_bits();
                        sum = sum.wrapping_add(streams[column].draw_u64(bits ^ (bits >> 32)));
                    }
                    *key = sum;
                }
            },
        );
        token.check()
    })?;
    Ok(keys)
}

/// The first row that has each key, and the number of rows that have it.
pub fn count_keys(keys: &[u64], token: &CancellationToken) -> Result<(Vec<usize>, Vec<usize>)> {
    let mut index_by_key = FxHashMap::default();
    let (mut first_rows, mut counts) = (Vec::new(), Vec::new());
    for (row, &key) in keys.iter().enumerate() {
        if row % CHUNK_SIZE == 0 {
            token.check()?;
        }
        try_reserve_entry(&mut index_by_key)?;
        let index = *index_by_key.entry(key).or_insert(first_rows.len());
        if index == first_rows.len() {
            push(&mut first_rows, row)?;
            push(&mut counts, 0)?;
        }
        counts[index] += 1;
    }
    Ok((first_rows, counts))
}

/// The rows at `size` evenly spaced ranks of their keys, or all rows, in the order of their keys.
///
/// Rows that repeat are taken in proportion to their number.
pub fn sample_by_key(keys: &[u64], size: usize, token: &CancellationToken) -> Result<Vec<usize>> {
    if size >= keys.len() {
        let mut rows = try_collect(0..keys.len())?;
        rows.sort_unstable_by_key(|&row| (keys[row], row));
        return Ok(rows);
    }
    let bits = keys.len().max(2).ilog2().min(16);
    let bucket = |key: u64| (key >> (64 - bits)) as usize;
    let mut starts = allocate_filled(0, (1 << bits) + 1)?;
    for chunk in keys.chunks(CHUNK_SIZE) {
        token.check()?;
        chunk.iter().for_each(|&key| starts[bucket(key) + 1] += 1);
    }
    for index in 1..starts.len() {
        starts[index] += starts[index - 1];
    }
    let ranks = (0..size).map(|draw| (2 * draw + 1) * keys.len() / (2 * size));
    let find_bucket = |rank: usize| starts.partition_point(|&start| start <= rank) - 1;
    let mut is_selected = vec![false; 1 << bits];
    ranks
        .clone()
        .for_each(|rank| is_selected[find_bucket(rank)] = true);
    // Only buckets that contain a selected rank are sorted. Adjacent equal keys share an entry.
    let mut members: Vec<Vec<(u64, usize, usize)>> = Vec::new();
    resize(&mut members, 1 << bits, Vec::new())?;
    for (row, &key) in keys.iter().enumerate() {
        if row % CHUNK_SIZE == 0 {
            token.check()?;
        }
        if is_selected[bucket(key)] {
            match members[bucket(key)].last_mut() {
                Some((last, _, copies)) if *last == key => *copies += 1,
                _ => push(&mut members[bucket(key)], (key, row, 1))?,
            }
        }
    }
    members.iter_mut().for_each(|list| list.sort_unstable());
    let row_at = |rank: usize| {
        let mut cumulative = starts[find_bucket(rank)];
        members[find_bucket(rank)]
            .iter()
            .find_map(|&(_, row, copies)| {
                cumulative += copies;
                (cumulative > rank).then_some(row)
            })
    };
    let mut rows = allocate_capacity(size)?;
    rows.extend(ranks.filter_map(row_at));
    Ok(rows)
}
