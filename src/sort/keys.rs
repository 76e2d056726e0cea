//! Order-preserving encodings of numbers as `u64` keys, so that one sort serves every type.

use crate::error::Result;
use crate::parallel::CancellationToken;
use crate::require;
use crate::simd::run_vectorized;
use crate::sort::{prefetch_source, sort_and_transform, sort_batches};

const SIGN: u64 = 1 << 63;

/// Ranks are stored in 32 bits.
pub const MAX_ROWS: usize = u32::MAX as usize;

#[derive(Clone, Copy)]
pub enum Column<'a> {
    Float(&'a [f64]),
    Signed(&'a [i64]),
    Unsigned(&'a [u64]),
}

impl Column<'_> {
    pub fn rows(self) -> usize {
        match self {
            Self::Float(values) => values.len(),
            Self::Signed(values) => values.len(),
            Self::Unsigned(values) => values.len(),
        }
    }

    #[inline(always)]
    pub fn key(self, row: usize) -> u64 {
        match self {
            Self::Float(values) => encode_float(values[row]),
            Self::Signed(values) => values[row] as u64 ^ SIGN,
            Self::Unsigned(values) => values[row],
        }
    }

    /// Writes the keys from row `start` on into word `WORD` of each item.
    #[inline(always)]
    fn write_key_words<const W: usize, const WORD: usize>(
        self,
        start: usize,
        items: &mut [[u64; W]],
    ) {
        match self {
            Self::Float(values) => {
                prefetch_source(values, start, items.len());
                for (item, &value) in items.iter_mut().zip(&values[start..]) {
                    item[WORD] = encode_float(value);
                }
            }
            _ => {
                for (item, row) in items.iter_mut().zip(start..) {
                    item[WORD] = self.key(row);
                }
            }
        }
    }

    pub(super) fn write_keys(self, start: usize, items: &mut [[u64; 1]]) {
        run_vectorized(
            #[inline(always)]
            || self.write_key_words::<1, 0>(start, items),
        );
    }

    pub fn sort_keys(self, token: &CancellationToken) -> Result<Vec<u64>> {
        let keys = |start, items: &mut [[u64; 1]]| self.write_keys(start, items);
        Ok(sort_batches(self.rows(), &keys, token)?.into_flattened())
    }

    /// Returns the pairs (key of `self`, key of `other`), sorted by the first.
    pub fn sort_key_pairs(self, other: Self, token: &CancellationToken) -> Result<Vec<[u64; 2]>> {
        require_equal_lengths(self.rows(), other.rows())?;
        let pairs = |start, items: &mut [[u64; 2]]| {
            let (Self::Float(values), Self::Float(other)) = (self, other) else {
                self.write_key_words::<2, 0>(start, items);
                return other.write_key_words::<2, 1>(start, items);
            };
            prefetch_source(values, start, items.len());
            prefetch_source(other, start, items.len());
            run_vectorized(
                #[inline(always)]
                || {
                    let rows = values[start..].iter().zip(&other[start..]);
                    for (item, (&value, &other)) in items.iter_mut().zip(rows) {
                        *item = [encode_float(value), encode_float(other)];
                    }
                },
            );
        };
        sort_batches(self.rows(), &pairs, token)
    }
}

pub fn require_equal_lengths(rows: usize, other: usize) -> Result<()> {
    require!(
        rows == other,
        "the columns must have equal lengths, got {rows} and {other} rows"
    );
    require!(rows <= MAX_ROWS, "at most {MAX_ROWS} rows can be ranked");
    Ok(())
}

#[inline(always)]
pub fn encode_float(value: f64) -> u64 {
    // Adding zero turns -0 into +0, which it must tie with.
    encode_float_lossless(value + 0.0)
}

#[inline(always)]
pub fn encode_float_lossless(value: f64) -> u64 {
    let bits = value.to_bits();
    bits ^ ((bits as i64 >> 63) as u64 | SIGN)
}

#[inline(always)]
pub fn decode_float(key: u64) -> f64 {
    f64::from_bits(key ^ ((!key as i64 >> 63) as u64 | SIGN))
}

pub fn sort_floats(values: &[f64], token: &CancellationToken) -> Result<Vec<f64>> {
    sort_floats_by_key(values, encode_float, token)
}

/// Sorts `values` by `key`, which is `encode_float` or `encode_float_lossless`.
pub fn sort_floats_by_key(
    values: &[f64],
    key: impl Fn(f64) -> u64 + Sync,
    token: &CancellationToken,
) -> Result<Vec<f64>> {
    let keys = |start: usize, items: &mut [[u64; 1]]| {
        prefetch_source(values, start, items.len());
        run_vectorized(
            #[inline(always)]
            || {
                for (item, &value) in items.iter_mut().zip(&values[start..]) {
                    *item = [key(value)];
                }
            },
        );
    };
    let to_floats = |items: &mut [[u64; 1]]| {
        run_vectorized(
            #[inline(always)]
            || {
                for [key] in items {
                    *key = decode_float(*key).to_bits();
                }
            },
        );
    };
    let floats = sort_and_transform(values.len(), &keys, &to_floats, token)?;
    Ok(bytemuck::cast_vec(floats))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn float_keys_keep_order_and_value() {
        let values = [f64::MIN, -1.0, -5e-324, 0.0, 5e-324, 1.0, f64::MAX];
        assert!(values.map(encode_float).is_sorted_by(|a, b| a < b));
        assert_eq!(values.map(encode_float).map(decode_float), values);
        assert_eq!(encode_float(-0.0), encode_float(0.0));
    }
}
