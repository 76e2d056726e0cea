//! Collects the values inside a window, and sums the weights of those outside it.

use crate::error::Result;
use crate::memory::try_reserve;
use crate::simd::run_vectorized;
use crate::sum::ExactSum;
use crate::vectors::fold_lanes;

/// The lower and the upper end.
pub type ValueWindow = (f64, f64);

#[derive(Debug, Default)]
pub struct FilteredValues {
    /// The total weight below the window, at its lower bound, at its upper bound, and above it.
    /// Values at a bound are not collected, since most tuples may be tied there.
    pub outer_weights: [ExactSum; 4],
    /// The values strictly inside the window, in tuple order.
    pub values: Vec<f64>,
    pub weights: Vec<f64>,
}

/// Values per vectorised test. Most blocks have no value inside a narrow window.
const BLOCK_LEN: usize = 32;

impl FilteredValues {
    pub(super) fn add(
        &mut self,
        (low, high): ValueWindow,
        values: &[f64],
        weights: &[f64],
    ) -> Result<()> {
        try_reserve(&mut self.values, values.len())?;
        try_reserve(&mut self.weights, values.len())?;
        run_vectorized(
            #[inline(always)]
            || {
                let sums = [
                    sum_weights_where(values, weights, |value| value < low),
                    sum_weights_where(values, weights, |value| value == low),
                    sum_weights_where(values, weights, |value| (value == high) & (low < high)),
                    sum_weights_where(values, weights, |value| value > high),
                ];
                (self.outer_weights.iter_mut().zip(sums))
                    .for_each(|(outer_weights, sum)| outer_weights.add(sum));
                let inside = |value: f64| (low < value) & (value < high);
                for (values, weights) in values.chunks(BLOCK_LEN).zip(weights.chunks(BLOCK_LEN)) {
                    if values.iter().fold(false, |any, &value| any | inside(value)) {
                        for (&value, &weight) in values.iter().zip(weights) {
                            if inside(value) {
                                self.values.push(value);
                                self.weights.push(weight);
                            }
                        }
                    }
                }
            },
        );
        Ok(())
    }

    pub(super) fn append(&mut self, later: &Self) -> Result<()> {
        (self.outer_weights.iter_mut().zip(&later.outer_weights))
            .for_each(|(sum, other)| sum.merge(other));
        crate::memory::append(&mut self.values, &later.values)?;
        crate::memory::append(&mut self.weights, &later.weights)
    }
}

#[inline(always)]
fn sum_weights_where(values: &[f64], weights: &[f64], predicate: impl Fn(f64) -> bool) -> f64 {
    let add = |sum: f64, value, weight| sum + if predicate(value) { weight } else { 0.0 };
    fold_lanes(values, weights, 0.0, add).iter().sum()
}
