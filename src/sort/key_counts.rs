//! Counts the rows with each key, which is faster than sorting if there are few distinct keys.

use rayon::prelude::*;

use super::keys::Column;
use super::{BATCH_SIZE, visit_indices};
use crate::error::{Error, Result};
use crate::memory::{allocate_capacity, allocate_filled, try_collect};
use crate::parallel::{CHUNK_SIZE, CancellationToken};
use crate::random::Stream;

/// Maximum distinct keys. A larger table would not fit the L2 cache.
const MAX_KEYS: usize = 1 << 14;
/// Minimum mean rows per key at which counting is faster than sorting.
const MIN_ROWS_PER_KEY: usize = 32;
/// Rows sampled to detect repeats. With `MAX_KEYS` equally frequent keys, about eight repeat.
const PROBE_COUNT: usize = 512;
/// Minimum slots per key, so that nearly all keys are found at the first probe.
const SLOTS_PER_KEY: usize = 4;
const MIN_SLOTS: usize = 1 << 12;

/// The number of rows whose flag is 0, and of the others.
type ClassCounts = [u32; 2];

/// Returns the counts of each distinct key in key order, or `None` if there are too many keys.
pub fn count_keys(
    column: Column,
    flags: &[u8],
    token: &CancellationToken,
) -> Result<Option<Vec<ClassCounts>>> {
    let max_keys = MAX_KEYS.min(flags.len() / MIN_ROWS_PER_KEY);
    if max_keys < PROBE_COUNT || !has_repeated_key(column) {
        return Ok(None);
    }
    // Integer counts are exact, so the result does not depend on `chunk_len`.
    let chunk_len = flags
        .len()
        .div_ceil(rayon::current_num_threads())
        .max(CHUNK_SIZE);
    let tables = flags
        .par_chunks(chunk_len)
        .enumerate()
        .map(|(chunk_index, flags)| {
            let (mut table, mut keys) = (CountTable::new(MIN_SLOTS)?, [[0]; BATCH_SIZE]);
            for (flags, start) in flags
                .chunks(BATCH_SIZE)
                .zip((chunk_index * chunk_len..).step_by(BATCH_SIZE))
            {
                token.check()?;
                column.write_keys(start, &mut keys[..flags.len()]);
                table.count_batch(keys.as_flattened(), flags)?;
                if table.len > max_keys {
                    return Ok(None);
                }
            }
            Ok::<_, Error>(Some(table))
        });
    let Some(tables) = tables.collect::<Result<Option<Vec<CountTable>>>>()? else {
        return Ok(None);
    };
    let mut merged = CountTable::new(MIN_SLOTS)?;
    for table in &tables {
        token.check()?;
        merged.merge(table)?;
    }
    let mut entries = allocate_capacity(merged.len)?;
    entries.extend(merged.entries());
    entries.sort_unstable_by_key(|entry| entry.0);
    try_collect(entries.iter().map(|entry| entry.1)).map(Some)
}

/// Whether a systematic sample of `PROBE_COUNT` rows of `column` contains a repeated key.
fn has_repeated_key(column: Column) -> bool {
    let (stream, stride) = (Stream::new(0), column.rows() / PROBE_COUNT);
    let draw = |draw: usize| column.key(draw * stride + stream.draw_index(draw as u64, stride));
    let mut keys: [u64; PROBE_COUNT] = std::array::from_fn(draw);
    keys.sort_unstable();
    // In a sorted column all sampled keys may differ, so also compare adjacent rows.
    let repeats = |draw: usize| column.key(draw * stride) == column.key(draw * stride + 1);
    !keys.is_sorted_by(|a, b| a < b) || (0..PROBE_COUNT).step_by(32).any(repeats)
}

/// A hash table with linear probing, which finds a batch of rows' slots before it counts them.
struct CountTable {
    keys: Vec<u64>,
    used: Vec<bool>,
    counts: Vec<ClassCounts>,
    len: usize,
}

impl CountTable {
    /// `slots` is a power of two.
    fn new(slots: usize) -> Result<Self> {
        let mut keys = allocate_filled(0, slots)?;
        // An empty slot must not hold a key that hashes to it, and key 0 hashes to slot 0.
        keys[0] = 1;
        Ok(Self {
            keys,
            used: allocate_filled(false, slots)?,
            counts: allocate_filled([0; 2], slots)?,
            len: 0,
        })
    }

    fn entries(&self) -> impl Iterator<Item = (u64, ClassCounts)> {
        let used = (0..self.keys.len()).filter(|&slot| self.used[slot]);
        used.map(|slot| (self.keys[slot], self.counts[slot]))
    }

    /// The first slot to try, by Fibonacci hashing. Round floats differ only in their high bits,
    /// so those are folded down first.
    #[inline(always)]
    fn hash_to_slot(key: u64, slots: usize) -> usize {
        let mixed = (key ^ (key >> 32)).wrapping_mul(0x9E37_79B9_7F4A_7C15);
        (mixed >> (u64::BITS - slots.trailing_zeros())) as usize
    }

    /// Returns the slot of `key`, inserting it if absent.
    #[inline(never)]
    fn find_or_insert(&mut self, key: u64) -> usize {
        let mut slot = Self::hash_to_slot(key, self.keys.len());
        while self.used[slot] && self.keys[slot] != key {
            slot = (slot + 1) & (self.keys.len() - 1);
        }
        if !self.used[slot] {
            (self.keys[slot], self.used[slot]) = (key, true);
            self.len += 1;
        }
        slot
    }

    fn reserve(&mut self, additional: usize) -> Result<()> {
        let slots = SLOTS_PER_KEY * (self.len + additional);
        if slots > self.keys.len() {
            let previous = std::mem::replace(self, Self::new(slots.next_power_of_two())?);
            self.merge(&previous)?;
        }
        Ok(())
    }

    fn merge(&mut self, other: &Self) -> Result<()> {
        self.reserve(other.len)?;
        for (key, counts) in other.entries() {
            let slot = self.find_or_insert(key);
            self.counts[slot] = [0, 1].map(|class| self.counts[slot][class] + counts[class]);
        }
        Ok(())
    }

    /// Counts at most `BATCH_SIZE` rows.
    fn count_batch(&mut self, keys: &[u64], flags: &[u8]) -> Result<()> {
        self.reserve(flags.len())?;
        let (mut counter_indices, slots) = ([0; BATCH_SIZE], self.keys.len());
        for ((index, &key), &flag) in counter_indices.iter_mut().zip(keys).zip(flags) {
            let mut slot = Self::hash_to_slot(key, slots);
            if self.keys[slot] != key {
                slot = self.find_or_insert(key);
            }
            *index = 2 * slot as u32 + u32::from(flag != 0);
        }
        let counts = self.counts.as_flattened_mut();
        visit_indices(&counter_indices[..flags.len()], |index| {
            counts[index as usize] += 1;
        });
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use super::*;
    use crate::parallel::get_pool;

    fn count_in_pool(keys: &[u64], flags: &[u8], workers: usize) -> Option<Vec<ClassCounts>> {
        let work =
            || count_keys(Column::Unsigned(keys), flags, &CancellationToken::default()).unwrap();
        get_pool(workers).unwrap().install(work)
    }

    #[test]
    fn counts_few_keys_and_returns_none_for_many() {
        let (stream, rows) = (Stream::new(1), 100_003);
        let flags: Vec<u8> = (0..rows)
            .map(|row| stream.draw_u64(row) as u8 % 3)
            .collect();
        for (distinct, shift) in [(1, 0), (2, 0), (101, 52), (3000, 0), (3000, 32)] {
            let key = |row| (stream.draw_u64(rows + row) % distinct) << shift;
            let mut keys: Vec<u64> = (0..rows).map(key).collect();
            for workers in [1, 2] {
                let mut expected = BTreeMap::<u64, ClassCounts>::new();
                for (&key, &flag) in keys.iter().zip(&flags) {
                    expected.entry(key).or_default()[usize::from(flag != 0)] += 1;
                }
                let expected = expected.into_values().collect();
                assert_eq!(count_in_pool(&keys, &flags, workers), Some(expected));
                keys.sort_unstable();
            }
        }
        let half_tied: Vec<u64> = (0..rows).map(|row| row % 2 * row).collect();
        assert_eq!(count_in_pool(&half_tied, &flags, 2), None);
    }
}
