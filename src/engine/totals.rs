//! Running totals of a kernel's values.

use super::require_finite;
use crate::error::Result;
use crate::memory::{ensure_reserve, resize};
use crate::require;
use crate::sampler::TupleBatch;
use crate::simd::run_vectorized;
use crate::sum::ExactSum;
use crate::vectors::{LANES, extend_range, fold_lanes};

/// The totals of one kernel output.
#[derive(Clone, Debug)]
pub struct ValueTotals {
    /// Sum of weight × (value − centre).
    pub sum: ExactSum,
    /// Sum of weight × (value − centre)². This and the fields below depend on `TotalsDetail`.
    pub squares: ExactSum,
    pub low: f64,
    pub high: f64,
    /// The largest |weight × (value − centre)|, and the rows of the first tuple that gave it.
    pub peak: f64,
    pub peak_rows: Vec<usize>,
}

impl Default for ValueTotals {
    fn default() -> Self {
        Self {
            sum: ExactSum::default(),
            squares: ExactSum::default(),
            low: f64::INFINITY,
            high: f64::NEG_INFINITY,
            peak: -1.0,
            peak_rows: Vec::new(),
        }
    }
}

#[derive(Clone, Debug, Default)]
pub struct Totals {
    /// One entry per kernel output; empty before the first evaluation.
    pub by_value: Vec<ValueTotals>,
    pub evaluations: u64,
}

impl ValueTotals {
    /// Accumulates one chunk and returns its weighted sum.
    #[inline(always)]
    fn add(&mut self, values: &[f64], weights: &[f64], centre: f64, with_dispersion: bool) -> f64 {
        let sums = fold_lanes(values, weights, 0.0, |sum, v, w| sum + w * (v - centre));
        let sum = sums.iter().sum();
        self.sum.add(sum);
        if with_dispersion {
            let squares = fold_lanes(values, weights, 0.0, |sum, v, w| {
                sum + w * (v - centre).powi(2)
            });
            self.squares.add(squares.iter().sum());
            [self.low, self.high] = extend_range([self.low, self.high], values);
        }
        sum
    }

    #[inline(always)]
    fn find_peak(&mut self, values: &[f64], tuples: &TupleBatch, centre: f64) {
        let magnitude = |value: f64, weight: f64| (weight * (value - centre)).abs();
        let peaks = fold_lanes(values, &tuples.weights, 0.0, |peak, v, w| {
            if magnitude(v, w) > peak {
                magnitude(v, w)
            } else {
                peak
            }
        });
        let peak = peaks.into_iter().fold(0.0, f64::max);
        if peak > self.peak {
            // Only the lanes that hold the peak need a search.
            let find_in_lane = |lane: usize| {
                let mut indices = (lane..values.len()).step_by(LANES);
                indices.find(|&index| magnitude(values[index], tuples.weights[index]) == peak)
            };
            let lanes = (0..LANES).filter(|&lane| peaks[lane] == peak);
            let peak_index = lanes.filter_map(find_in_lane).min();
            (self.peak, self.peak_rows) = (peak, tuples.tuple(peak_index.unwrap_or(0)));
        }
    }
}

/// Which fields of `ValueTotals` to compute. Each level includes the previous one.
#[derive(Clone, Copy, Debug, PartialEq, PartialOrd)]
pub enum TotalsDetail {
    Sum,
    Dispersion,
    Peak,
}

impl Totals {
    /// Accumulates one chunk. An empty `centre` means zeros.
    pub(super) fn add(
        &mut self,
        tuples: &TupleBatch,
        values: &[f64],
        centre: &[f64],
        detail: TotalsDetail,
    ) -> Result<()> {
        let outputs = values.len() / tuples.len();
        require!(
            centre.is_empty() || centre.len() == outputs,
            "the kernel changed its number of values from {} to {outputs}",
            centre.len()
        );
        resize(&mut self.by_value, outputs, ValueTotals::default())?;
        self.evaluations += tuples.len() as u64;
        for (output, values) in values.chunks_exact(tuples.len()).enumerate() {
            // Each exact sum allocates a little, and there may be very many.
            ensure_reserve()?;
            let centre = centre.get(output).copied().unwrap_or(0.0);
            let value_totals = &mut self.by_value[output];
            let sum = run_vectorized(
                #[inline(always)]
                || {
                    if detail == TotalsDetail::Peak {
                        value_totals.find_peak(values, tuples, centre);
                    }
                    value_totals.add(
                        values,
                        &tuples.weights,
                        centre,
                        detail >= TotalsDetail::Dispersion,
                    )
                },
            );
            if !sum.is_finite() {
                require_finite(tuples, values)?;
            }
        }
        Ok(())
    }

    pub fn merge_all(partials: Vec<Self>) -> Result<Self> {
        let mut merged = Self::default();
        for partial in partials {
            merged.evaluations += partial.evaluations;
            let outputs = merged.by_value.len().max(partial.by_value.len());
            resize(&mut merged.by_value, outputs, ValueTotals::default())?;
            for (value_totals, other) in merged.by_value.iter_mut().zip(partial.by_value) {
                ensure_reserve()?;
                value_totals.sum.merge(&other.sum);
                value_totals.squares.merge(&other.squares);
                value_totals.low = value_totals.low.min(other.low);
                value_totals.high = value_totals.high.max(other.high);
                if other.peak > value_totals.peak {
                    (value_totals.peak, value_totals.peak_rows) = (other.peak, other.peak_rows);
                }
            }
        }
        Ok(merged)
    }
}
