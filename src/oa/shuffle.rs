//! Random permutations of any size, evaluated one item at a time.

use crate::error::Result;
use crate::memory::try_collect;
use crate::random::Stream;

const ROUNDS: usize = 6;
/// `Shuffle::new` stores permutations of up to this many items.
pub const MAX_TABLE_LEN: usize = 1 << 12;

pub enum Shuffle {
    Table(Vec<usize>),
    /// A Feistel network on the next power of two, applied until it lands in range. It needs no
    /// memory, but mixes tiny ranges poorly.
    Feistel {
        len: u128,
        low_bits: u32,
        high_bits: u32,
        keys: [Stream; ROUNDS],
    },
}

impl Shuffle {
    /// A permutation of `0..len`, which is below 2¹²⁶.
    pub fn new(stream: Stream, len: u128) -> Self {
        if len <= MAX_TABLE_LEN as u128 {
            return Self::Table(stream.permutation(len as usize));
        }
        Self::new_feistel(stream, len)
    }

    /// Like `new`, but stores a table, which is faster to apply, if `len` is at most `limit`.
    pub fn with_table_limit(stream: Stream, len: u128, limit: u128) -> Result<Self> {
        if len > limit {
            return Ok(Self::new_feistel(stream, len));
        }
        let mut table = try_collect(0..len as usize)?;
        stream.shuffle(&mut table);
        Ok(Self::Table(table))
    }

    fn new_feistel(stream: Stream, len: u128) -> Self {
        let bits = (len - 1).ilog2() + 1;
        Self::Feistel {
            len,
            low_bits: bits / 2,
            high_bits: bits - bits / 2,
            keys: std::array::from_fn(|round| stream.derive_stream(round as u64)),
        }
    }

    #[inline(always)]
    pub fn apply(&self, item: usize) -> usize {
        match self {
            Self::Table(table) => table[item],
            Self::Feistel { .. } => self.apply_u128(item as u128) as usize,
        }
    }

    pub fn apply_u128(&self, item: u128) -> u128 {
        match *self {
            Self::Table(ref table) => table[item as usize] as u128,
            Self::Feistel {
                len,
                low_bits,
                high_bits,
                ref keys,
            } => {
                let mut high = (item >> low_bits) as u64;
                let mut low = item as u64 & ((1 << low_bits) - 1);
                loop {
                    for pair in keys.as_chunks::<2>().0 {
                        high ^= pair[0].draw_u64(low) >> (64 - high_bits);
                        low ^= pair[1].draw_u64(high) >> (64 - low_bits);
                    }
                    let image = u128::from(high) << low_bits | u128::from(low);
                    if image < len {
                        return image;
                    }
                }
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn feistel_networks_are_permutations() {
        for len in [4097, 8192, 8193, 20_000] {
            let shuffle = Shuffle::new(Stream::new(3), len as u128);
            let mut images: Vec<_> = (0..len).map(|item| shuffle.apply(item)).collect();
            images.sort_unstable();
            assert!(images.into_iter().eq(0..len));
        }
    }

    #[test]
    fn images_of_adjacent_items_are_independent() {
        let (len, bins, draws) = (5000, 20, 200_000);
        let mut counts = vec![0.0; bins * bins];
        for seed in 0..draws {
            let shuffle = Shuffle::new(Stream::new(seed), len as u128);
            counts[shuffle.apply(0) * bins / len * bins + shuffle.apply(1) * bins / len] += 1.0;
        }
        let (cells, expected) = (counts.len() as f64, draws as f64 / counts.len() as f64);
        let chi_squared: f64 = counts
            .iter()
            .map(|c| (c - expected).powi(2) / expected)
            .sum();
        assert!((chi_squared - cells).abs() < 4.5 * (2.0 * cells).sqrt());
    }
}
