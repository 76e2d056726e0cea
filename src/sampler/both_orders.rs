//! Each pair of rows in one order, and then in the other.

use std::sync::Arc;

use super::{Sampler, Shape, TupleBatch};
use crate::error::Result;
use crate::require;

/// Tuples generated at a time. It must be even.
const BATCH: usize = 1024;

pub struct BothOrders(Arc<dyn Sampler>);

impl BothOrders {
    pub fn new(pairs: Arc<dyn Sampler>) -> Result<Self> {
        require!(
            pairs.shape().orders() == [2] && pairs.count() <= u64::MAX / 2,
            "both orders need one sample of order 2 and under 2⁶³ pairs, got orders {:?}",
            pairs.shape().orders()
        );
        Ok(Self(pairs))
    }
}

impl Sampler for BothOrders {
    fn shape(&self) -> &Shape {
        self.0.shape()
    }

    fn count(&self) -> u64 {
        2 * self.0.count()
    }

    fn fill(&self, start: u64, tuples: &mut TupleBatch) {
        let mut pairs = TupleBatch::default();
        for filled in (0..tuples.len()).step_by(BATCH) {
            let range = filled..tuples.len().min(filled + BATCH);
            let (index, skipped) = ((start + filled as u64) / 2, start as usize % 2);
            pairs.resize(2, (skipped + range.len()).div_ceil(2));
            self.0.fill(index, &mut pairs);
            let (first, second, weights) = (pairs.slot(0), pairs.slot(1), &pairs.weights);
            write_interleaved(
                first,
                second,
                skipped,
                &mut tuples.slot_mut(0)[range.clone()],
            );
            write_interleaved(
                second,
                first,
                skipped,
                &mut tuples.slot_mut(1)[range.clone()],
            );
            write_interleaved(weights, weights, skipped, &mut tuples.weights[range]);
        }
    }

    fn can_have_zero_weight(&self) -> bool {
        self.0.can_have_zero_weight()
    }

    fn has_both_orders(&self) -> bool {
        true
    }
}

/// Writes `even[0]`, `odd[0]`, `even[1]`, … to `out`, omitting the first if `skipped` is 1.
fn write_interleaved<T: Copy>(even: &[T], odd: &[T], skipped: usize, out: &mut [T]) {
    let (head, out) = out.split_at_mut(skipped.min(out.len()));
    head.copy_from_slice(&odd[..head.len()]);
    let (pairs, tail) = out.as_chunks_mut::<2>();
    for (pair, (&a, &b)) in pairs.iter_mut().zip(even.iter().zip(odd).skip(skipped)) {
        *pair = [a, b];
    }
    tail.copy_from_slice(&even[even.len() - tail.len()..]);
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::sampler::Complete;

    #[test]
    fn tuples_do_not_depend_on_the_requested_range() {
        let pairs = Complete::with_multiplicities(vec![vec![2, 3]], vec![2], true).unwrap();
        let sampler = BothOrders::new(Arc::new(pairs)).unwrap();
        let rows = [[0, 0], [0, 0], [0, 1], [1, 0], [1, 1], [1, 1]];
        let weights = [0.3, 0.3, 1.8, 1.8, 0.9, 0.9];
        assert_eq!(sampler.count(), 6);
        let mut tuples = TupleBatch::default();
        for (start, end) in (0..6).flat_map(|start| (start + 1..=6).map(move |end| (start, end))) {
            tuples.resize(2, end - start);
            sampler.fill(start as u64, &mut tuples);
            for (offset, index) in (start..end).enumerate() {
                assert_eq!(tuples.tuple(offset), rows[index]);
                assert!((tuples.weights[offset] - weights[index]).abs() < 1e-15);
            }
        }
    }
}
