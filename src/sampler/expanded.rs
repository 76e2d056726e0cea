//! Any design, on rows that have counts or weights.
//!
//! The design samples positions, and each row owns a range of them: as many as its count, or a
//! number proportional to its weight, which gives importance sampling.

use std::hint::select_unpredictable;

use super::{Sampler, Shape, TupleBatch};
use crate::error::Result;
use crate::require;

/// The map from one sample's positions to its rows.
#[derive(Clone, Copy, Default)]
pub struct Expansion<'a> {
    /// Each row's first position, then the position count. `None` is the identity map.
    pub starts: Option<&'a [usize]>,
    /// Each row's factor in a tuple's weight.
    pub factors: Option<&'a [f64]>,
    /// Whether a tuple that repeats a row gets a negligible weight.
    pub distinct: bool,
}

pub struct Expanded<'a> {
    design: &'a dyn Sampler,
    expansions: &'a [Expansion<'a>],
    /// A common factor of all weights.
    scale: f64,
    shape: Shape,
}

impl<'a> Expanded<'a> {
    pub fn new(design: &'a dyn Sampler, expansions: &'a [Expansion], scale: f64) -> Result<Self> {
        let positions = design.shape();
        require!(
            expansions.len() == positions.sizes().len(),
            "expected one expansion for each of {} samples, got {}",
            positions.sizes().len(),
            expansions.len()
        );
        let mut sizes = Vec::new();
        for (expansion, (size, slots)) in expansions.iter().zip(positions.samples()) {
            let rows = expansion
                .starts
                .map_or(size, |starts| starts.len().max(1) - 1);
            require!(
                expansion
                    .starts
                    .is_none_or(|starts| starts.last() == Some(&size))
                    && expansion
                        .factors
                        .is_none_or(|factors| factors.len() == rows)
                    && (!expansion.distinct || rows >= slots.len()),
                "the expansion's starts and factors do not match {size} positions and {rows} rows"
            );
            sizes.push(rows);
        }
        Ok(Self {
            design,
            expansions,
            scale,
            shape: Shape::new(sizes, positions.orders().to_vec())?,
        })
    }
}

/// Replaces each position by the row that owns it. The binary searches are interleaved, so that
/// their cache misses overlap.
fn find_rows(starts: &[usize], positions: &mut [usize]) {
    const SEARCH_BATCH: usize = 32;
    for positions in positions.chunks_mut(SEARCH_BATCH) {
        let (mut rows, mut span) = ([0; SEARCH_BATCH], starts.len() - 1);
        while span > 1 {
            let half = span / 2;
            for (row, &position) in rows.iter_mut().zip(&*positions) {
                *row += select_unpredictable(starts[*row + half] <= position, half, 0);
            }
            span -= half;
        }
        positions.copy_from_slice(&rows[..positions.len()]);
    }
}

impl Sampler for Expanded<'_> {
    fn shape(&self) -> &Shape {
        &self.shape
    }

    fn count(&self) -> u64 {
        self.design.count()
    }

    fn fill(&self, start: u64, tuples: &mut TupleBatch) {
        self.design.fill(start, tuples);
        let len = tuples.len();
        for (expansion, (size, slots)) in self.expansions.iter().zip(self.shape.samples()) {
            let rows = &mut tuples.rows[slots.start * len..slots.end * len];
            if let Some(starts) = expansion.starts {
                find_rows(starts, rows);
            }
            for (index, weight) in tuples.weights.iter_mut().enumerate() {
                if *weight == 0.0 {
                    continue;
                }
                let row = |slot: usize| rows[slot * len + index];
                if let Some(factors) = expansion.factors {
                    *weight *= (0..slots.len())
                        .map(|slot| factors[row(slot).min(size - 1)])
                        .product::<f64>();
                }
                let repeats = |slot| (0..slot).any(|earlier| row(earlier) == row(slot));
                if expansion.distinct && (1..slots.len()).any(repeats) {
                    // The kernel must not receive a repeated row, so substitute rows `0..order`.
                    (0..slots.len()).for_each(|slot| rows[slot * len + index] = slot);
                    *weight = 0.0;
                }
                // The engine drops tuples of weight 0, but `list_values` must return every tuple.
                *weight = weight.max(f64::MIN_POSITIVE);
            }
        }
        for weight in tuples
            .weights
            .iter_mut()
            .filter(|weight| **weight > f64::MIN_POSITIVE)
        {
            *weight = (*weight * self.scale).max(f64::MIN_POSITIVE);
        }
    }

    fn can_have_zero_weight(&self) -> bool {
        self.design.can_have_zero_weight()
    }

    fn has_both_orders(&self) -> bool {
        self.design.has_both_orders()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::sampler::Complete;

    #[test]
    fn pair_weight_is_the_product_of_row_weights() {
        let pairs =
            Complete::with_distinct_rows(Shape::new(vec![6], vec![2]).unwrap(), false).unwrap();
        let row_weights = [1.0, 2.0 * 5.0, 3.0];
        for distinct in [false, true] {
            let expansion = [Expansion {
                starts: Some(&[0, 1, 3, 6]),
                factors: Some(&[1.0, 5.0, 1.0]),
                distinct,
            }];
            let sampler = Expanded::new(&pairs, &expansion, 2.0).unwrap();
            let (mut tuples, mut totals) = (TupleBatch::default(), [[0.0; 3]; 3]);
            tuples.resize(2, 30);
            sampler.fill(0, &mut tuples);
            for index in 0..30 {
                totals[tuples.slot(0)[index]][tuples.slot(1)[index]] += tuples.weights[index];
            }
            for (a, b) in [(0, 1), (1, 0), (0, 2), (2, 1)] {
                assert_eq!(totals[a][b], 2.0 * row_weights[a] * row_weights[b]);
            }
            assert_eq!(totals[2][2], if distinct { 0.0 } else { 12.0 });
        }
    }
}
