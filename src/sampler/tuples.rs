//! The shape of a problem, and the batch in which samplers pass tuples to kernels.

use std::ops::Range;

use crate::error::Result;
use crate::memory::resize;
use crate::require;

/// Maximum number of slots over all samples.
pub const MAX_SLOTS: usize = 32;

/// How many rows each sample has, and how many slots it fills. A slot is one argument of the
/// kernel, and those of the first sample come first.
#[derive(Clone, Debug, PartialEq)]
pub struct Shape {
    sizes: Vec<usize>,
    orders: Vec<usize>,
}

impl Shape {
    pub fn new(sizes: Vec<usize>, orders: Vec<usize>) -> Result<Self> {
        require!(
            !sizes.is_empty() && sizes.len() == orders.len(),
            "order needs one entry for each sample"
        );
        require!(
            orders.iter().all(|order| (1..=MAX_SLOTS).contains(order))
                && orders.iter().sum::<usize>() <= MAX_SLOTS,
            "order must be positive, and at most {MAX_SLOTS} over all samples"
        );
        require!(!sizes.contains(&0), "every sample needs at least one row");
        Ok(Self { sizes, orders })
    }

    /// Fails unless every sample can fill its slots with distinct rows.
    pub fn require_distinct_rows(&self) -> Result<()> {
        for (size, slots) in self.samples() {
            let order = slots.len();
            require!(size >= order, "order {order} needs more rows than {size}");
        }
        Ok(())
    }

    pub fn sizes(&self) -> &[usize] {
        &self.sizes
    }

    pub fn orders(&self) -> &[usize] {
        &self.orders
    }

    pub fn slots(&self) -> usize {
        self.orders.iter().sum()
    }

    /// The number of (slot, row) combinations: Σ size × order over the samples.
    pub fn slot_row_count(&self) -> usize {
        self.samples().map(|(size, slots)| size * slots.len()).sum()
    }

    /// The size and the slots of each sample.
    pub fn samples(&self) -> impl Iterator<Item = (usize, Range<usize>)> + '_ {
        let mut end = 0;
        self.sizes.iter().zip(&self.orders).map(move |(&n, order)| {
            end += order;
            (n, end - order..end)
        })
    }
}

/// A batch of weighted tuples, stored slot by slot.
#[derive(Clone, Debug, Default)]
pub struct TupleBatch {
    /// The row in slot `s` of tuple `i` is at `s * len + i`.
    pub rows: Vec<usize>,
    pub weights: Vec<f64>,
}

impl TupleBatch {
    /// Resizes to `len` tuples, whose content is unspecified until they are filled.
    pub fn resize(&mut self, slots: usize, len: usize) {
        self.rows.resize(slots * len, 0);
        self.weights.resize(len, 0.0);
    }

    /// Fallible `resize`, for a `len` that the user controls.
    pub fn try_resize(&mut self, slots: usize, len: usize) -> Result<()> {
        resize(&mut self.rows, slots.saturating_mul(len), 0)?;
        resize(&mut self.weights, len, 0.0)
    }

    #[inline(always)]
    pub fn len(&self) -> usize {
        self.weights.len()
    }

    pub fn is_empty(&self) -> bool {
        self.weights.is_empty()
    }

    #[inline(always)]
    pub fn slot(&self, slot: usize) -> &[usize] {
        &self.rows[slot * self.len()..][..self.len()]
    }

    #[inline(always)]
    pub fn slot_mut(&mut self, slot: usize) -> &mut [usize] {
        let len = self.len();
        &mut self.rows[slot * len..][..len]
    }

    pub fn tuple(&self, index: usize) -> Vec<usize> {
        let rows = self.rows[index..].iter().step_by(self.len());
        rows.copied().collect()
    }

    #[inline(always)]
    pub fn set(&mut self, index: usize, rows: &[usize], weight: f64) {
        let len = self.len();
        for (slot, &row) in rows.iter().enumerate() {
            self.rows[slot * len + index] = row;
        }
        self.weights[index] = weight;
    }

    /// Converts ranks to distinct rows of one sample. On entry the `j`-th of `slots` holds a rank
    /// below `n − j`, among the rows that the earlier slots did not use.
    #[inline(always)]
    pub fn convert_ranks_to_rows(&mut self, slots: Range<usize>) {
        let len = self.len();
        // Going from the last slot to the first needs no sorted list of the rows already taken.
        for earlier in slots.clone().rev() {
            let (head, tail) = self.rows[..slots.end * len].split_at_mut((earlier + 1) * len);
            for later in tail.chunks_exact_mut(len.max(1)) {
                for (row, &used_row) in later.iter_mut().zip(&head[earlier * len..]) {
                    *row += usize::from(*row >= used_row);
                }
            }
        }
    }

    /// Removes the tuples of weight 0.
    #[inline(always)]
    pub fn drop_zero_weights(&mut self) {
        if !self.weights.iter().fold(false, |any, &w| any | (w == 0.0)) {
            return;
        }
        let mut weights = self.weights.iter().cycle();
        self.rows.retain(|_| weights.next() != Some(&0.0));
        self.weights.retain(|&weight| weight != 0.0);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn ranks_map_onto_all_distinct_tuples_in_order() {
        let mut tuples = TupleBatch::default();
        tuples.resize(3, 60);
        for index in 0..60 {
            tuples.set(index, &[index / 12, index / 3 % 4, index % 3], 1.0);
        }
        tuples.convert_ranks_to_rows(0..3);
        let actual: Vec<_> = (0..60).map(|index| tuples.tuple(index)).collect();
        let expected: Vec<_> = (0..125)
            .map(|code| vec![code / 25, code / 5 % 5, code % 5])
            .filter(|t| t[0] != t[1] && t[0] != t[2] && t[1] != t[2])
            .collect();
        assert_eq!(actual, expected);
    }

    #[test]
    fn zero_weight_tuples_are_dropped() {
        let mut tuples = TupleBatch {
            rows: vec![0, 1, 2, 3, 4, 5],
            weights: vec![2.0, 0.0, 3.0],
        };
        tuples.drop_zero_weights();
        assert_eq!(
            (tuples.rows, tuples.weights),
            (vec![0, 2, 3, 5], vec![2.0, 3.0])
        );
    }
}
