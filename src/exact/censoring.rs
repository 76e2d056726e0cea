//! The Kaplan–Meier curve G of the censoring times, and its derivatives in the weights.
//!
//! A row that is censored at an event's time outlives the event. So the event is not at risk of
//! censoring at that time, and its weight uses G just before it, as R's `survival` does. G is then
//! the product, over the earlier times, of L / (L + C), where C is the weight censored at a time
//! and L the weight of later times. It is positive at every row.

use std::ops::Range;

use super::column::{Segment, get_row_index, iter_runs};
use super::reduce::{CompensatedSum, compute_suffix_sums};
use crate::error::Result;
use crate::memory::allocate_filled;
use crate::parallel::{CancellationToken, poll_cancellation};

/// Reads the event bit of a point of `concordance`.
#[inline(always)]
pub fn has_event(point: &[u64; 3]) -> bool {
    point[2] >> 32 != 0
}

pub struct CensoringCurve<'a> {
    /// Sorted by time.
    points: Segment<'a, 3>,
    /// The total weight from each index on.
    suffix_weights: Vec<f64>,
}

impl<'a> CensoringCurve<'a> {
    pub fn new(points: Segment<'a, 3>, token: &CancellationToken) -> Result<Self> {
        let get_weight = |index| points.sample.get_weight(index);
        let suffix_weights = compute_suffix_sums(points.items.len(), token, get_weight)?;
        Ok(Self {
            points,
            suffix_weights,
        })
    }

    /// Yields each distinct time's indices, C and L.
    fn iter_times(&self) -> impl Iterator<Item = (Range<usize>, f64, f64)> {
        let Segment { items, sample } = self.points;
        iter_runs(items, 0..items.len(), 0).map(move |run| {
            let get_censored = |i| f64::from(!has_event(&items[i])) * sample.get_weight(i);
            let later_weight = self.suffix_weights[run.end];
            (run.clone(), run.map(get_censored).sum(), later_weight)
        })
    }

    /// Returns, for each point, 1 / G² if it has an event and its row `is_counted`, or else 0.
    pub fn compute_inverse_squares(
        &self,
        is_counted: &[u8],
        token: &CancellationToken,
    ) -> Result<Vec<f64>> {
        let items = self.points.items;
        let (mut factors, mut survival) = (allocate_filled(0.0, items.len())?, 1f64);
        for (run, censored_weight, later_weight) in self.iter_times() {
            for index in run {
                poll_cancellation(index, token)?;
                let point = &items[index];
                let is_included = has_event(point) & (is_counted[get_row_index(point)] != 0);
                factors[index] = if is_included { survival.powi(-2) } else { 0.0 };
            }
            if later_weight > 0.0 {
                survival *= later_weight / (later_weight + censored_weight);
            }
        }
        Ok(factors)
    }

    /// Calls `emit` with each index and the derivative of Σ `get_term` in that point's weight,
    /// through G alone. Each term must be proportional to 1 / G² at its point's time.
    pub fn differentiate_sum(
        &self,
        get_term: impl Fn(usize) -> f64,
        mut emit: impl FnMut(usize, f64),
        token: &CancellationToken,
    ) -> Result<()> {
        let items = self.points.items;
        let suffix_sums = compute_suffix_sums(items.len(), token, get_term)?;
        let mut at_risk_term = CompensatedSum::default();
        for (run, censored_weight, later_weight) in self.iter_times() {
            // The step of G at this time scales the terms of all later times by ((L + C) / L)².
            let censoring_term = match later_weight + censored_weight {
                0.0 => 0.0,
                at_risk_weight => 2.0 * suffix_sums[run.end] / at_risk_weight,
            };
            for index in run {
                poll_cancellation(index, token)?;
                let is_censored = f64::from(!has_event(&items[index]));
                emit(index, is_censored * censoring_term - at_risk_term.to_f64());
            }
            if later_weight > 0.0 {
                at_risk_term.add(censoring_term * censored_weight / later_weight);
            }
        }
        Ok(())
    }
}
