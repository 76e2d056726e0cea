//! Counter-based random bits (SplitMix64).
//!
//! Word `i` of a stream is a pure function of the seed and `i`. So any range of tuples can be
//! drawn alone, on any thread or machine, and loops over counters vectorise.

const GOLDEN_GAMMA: u64 = 0x9e37_79b9_7f4a_7c15;

#[inline(always)]
fn scramble_bits(mut bits: u64) -> u64 {
    bits = (bits ^ (bits >> 30)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    bits = (bits ^ (bits >> 27)).wrapping_mul(0x94d0_49bb_1331_11eb);
    bits ^ (bits >> 31)
}

#[derive(Clone, Copy, Debug)]
pub struct Stream(u64);

impl Stream {
    pub fn new(seed: u64) -> Self {
        Self(scramble_bits(seed))
    }

    /// Derives an independent stream, identified by `label`.
    #[inline(always)]
    pub fn derive_stream(self, label: u64) -> Self {
        Self(scramble_bits(!self.draw_u64(label)))
    }

    #[inline(always)]
    pub fn draw_u64(self, counter: u64) -> u64 {
        scramble_bits(self.0.wrapping_add(counter.wrapping_mul(GOLDEN_GAMMA)))
    }

    /// Draws uniformly from `0..bound`, with a bias of at most `bound / 2⁶⁴`.
    #[inline(always)]
    pub fn draw_index(self, counter: u64, bound: usize) -> usize {
        ((u128::from(self.draw_u64(counter)) * bound as u128) >> 64) as usize
    }

    /// Draws uniformly from the open interval (0, 1).
    #[inline(always)]
    pub fn draw_uniform(self, counter: u64) -> f64 {
        convert_bits_to_uniform(self.draw_u64(counter))
    }

    /// Yields `draw_u64(first)`, `draw_u64(first + 1)`, …, with one multiplication fewer each.
    #[inline(always)]
    pub fn iter_u64(self, first: u64) -> impl FnMut() -> u64 {
        let mut state = self.0.wrapping_add(first.wrapping_mul(GOLDEN_GAMMA));
        #[inline(always)]
        move || {
            let word = scramble_bits(state);
            state = state.wrapping_add(GOLDEN_GAMMA);
            word
        }
    }

    /// Sets `uniforms[i]` to `draw_uniform(first + i)`.
    #[inline(always)]
    pub fn fill_uniform(self, first: u64, uniforms: &mut [f64]) {
        let mut next = self.iter_u64(first);
        for uniform in uniforms {
            *uniform = convert_bits_to_uniform(next());
        }
    }

    pub fn shuffle<T>(self, items: &mut [T]) {
        for last in (1..items.len()).rev() {
            items.swap(last, self.draw_index(last as u64, last + 1));
        }
    }

    pub fn permutation(self, len: usize) -> Vec<usize> {
        let mut items: Vec<usize> = (0..len).collect();
        self.shuffle(&mut items);
        items
    }
}

/// Maps the top 52 of `bits` to the midpoint of one of 2⁵² equal subintervals of (0, 1).
#[inline(always)]
pub fn convert_bits_to_uniform(bits: u64) -> f64 {
    f64::from_bits(1f64.to_bits() | (bits >> 12)) - (1.0 - f64::EPSILON / 2.0)
}

/// Recovers the 52 leading bits that `convert_bits_to_uniform` used.
#[inline(always)]
pub fn convert_uniform_to_bits(uniform: f64) -> u64 {
    (uniform + (1.0 - f64::EPSILON / 2.0)).to_bits() << 12
}

/// The floor of `x` in `[0, 2⁵¹)`. Unlike `as usize`, it vectorises.
#[inline(always)]
pub fn floor_index(x: f64) -> usize {
    const SHIFT: f64 = (1u64 << 52) as f64;
    let rounded = x + SHIFT;
    (rounded.to_bits() - SHIFT.to_bits() - u64::from(rounded - SHIFT > x)) as usize
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn uniforms_lie_in_the_open_interval() {
        assert!(convert_bits_to_uniform(0) > 0.0 && convert_bits_to_uniform(u64::MAX) < 1.0);
    }

    #[test]
    fn fill_uniform_matches_draw_uniform() {
        let (stream, mut uniforms) = (Stream::new(1), [0.0; 9]);
        stream.fill_uniform(5, &mut uniforms);
        assert!(
            uniforms
                .into_iter()
                .eq((5..14).map(|counter| stream.draw_uniform(counter)))
        );
    }

    #[test]
    fn floor_index_matches_cast() {
        for x in [0.0, 0.49, 0.5, 0.99, 1.0, 1.5, 2.5, 3.0, 1e15 + 0.75] {
            assert_eq!(floor_index(x), x as usize);
        }
    }

    #[test]
    fn every_permutation_is_equally_likely() {
        let draws = 60_000;
        let mut counts = std::collections::HashMap::new();
        for label in 0..draws {
            let permutation = Stream::new(1).derive_stream(label).permutation(3);
            *counts.entry(permutation).or_insert(0.0) += 1.0;
        }
        let expected = draws as f64 / 6.0;
        assert_eq!(counts.len(), 6);
        for count in counts.into_values() {
            assert!(f64::abs(count - expected) < 4.5 * expected.sqrt());
        }
    }
}
