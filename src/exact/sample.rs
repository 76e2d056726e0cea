//! The weights of one sample's rows: unit weights, counts or sampling weights.

use std::ops::Range;

use super::reduce::{CompensatedSum, sum_parallel};
use crate::error::Result;
use crate::parallel::CancellationToken;
use crate::require;
use crate::sort::keys::require_equal_lengths;

/// If `WEIGHTED` is false, every weight is the compile-time constant 1.
#[derive(Clone, Copy)]
pub struct Sample<'a, const WEIGHTED: bool = true> {
    pub(super) row_count: usize,
    /// `None` means unit weights.
    pub(super) weights: Option<&'a [f64]>,
    /// If false, `weights` are counts: a row of weight c represents c copies.
    pub(super) has_sampling_weights: bool,
    pub(super) total_weight: CompensatedSum,
    /// The number of copies, or with sampling weights Kish's effective size (Σw)² / Σw².
    pub(super) effective_size: f64,
}

impl<'a> Sample<'a> {
    pub fn new(
        row_count: usize,
        weights: Option<&'a [f64]>,
        are_counts: bool,
        token: &CancellationToken,
    ) -> Result<Self> {
        require!(row_count > 0, "the sample is empty");
        require_equal_lengths(row_count, weights.map_or(row_count, <[f64]>::len))?;
        let Some(weights) = weights else {
            return Ok(Self::with_unit_weights(row_count));
        };
        let (total_weight, square_sum) = sum_parallel(row_count, token, |row| {
            let weight = weights[row];
            let square = if weight > 0.0 {
                weight * weight
            } else {
                f64::NAN
            };
            (CompensatedSum::new(weight), square)
        })?;
        require!(
            square_sum.is_normal(),
            "masses must be positive and finite, and their squares must not overflow or underflow"
        );
        let total = total_weight.to_f64();
        Ok(Self {
            row_count,
            weights: Some(weights),
            has_sampling_weights: !are_counts,
            total_weight,
            effective_size: total * if are_counts { 1.0 } else { total / square_sum },
        })
    }
}

impl<const WEIGHTED: bool> Sample<'_, WEIGHTED> {
    pub fn with_unit_weights(row_count: usize) -> Self {
        Self {
            row_count,
            weights: None,
            has_sampling_weights: false,
            total_weight: CompensatedSum::new(row_count as f64),
            effective_size: row_count as f64,
        }
    }

    /// Returns this sample with a reordered copy, or a slice, of its weights.
    pub(super) fn with_weights<'b>(&self, weights: Option<&'b [f64]>) -> Sample<'b, WEIGHTED> {
        Sample { weights, ..*self }
    }

    /// Fails if the sample has too few rows, or copies, for one tuple of `order` rows.
    pub(super) fn require_order(&self, order: usize) -> Result<()> {
        let size = match self.has_sampling_weights {
            true => self.row_count as f64,
            false => self.effective_size,
        };
        require!(
            size >= order as f64,
            "each sample needs {order} rows, but one has {size}"
        );
        Ok(())
    }

    #[inline(always)]
    pub(super) fn get_weight(&self, index: usize) -> f64 {
        match self.weights {
            Some(weights) if WEIGHTED => weights[index],
            _ => 1.0,
        }
    }

    /// Returns the weight of one copy of a row of this `weight`.
    #[inline(always)]
    pub(super) fn get_copy_weight(&self, weight: f64) -> f64 {
        if WEIGHTED && self.has_sampling_weights {
            weight
        } else {
            1.0
        }
    }

    /// Returns the total weight, excluding one copy of a row of this `weight`.
    #[inline(always)]
    pub(super) fn get_complement_weight(&self, weight: f64) -> f64 {
        let copy_weight = CompensatedSum::new(self.get_copy_weight(weight));
        self.total_weight.subtract(copy_weight)
    }

    #[inline(always)]
    pub(super) fn sum_weights(&self, range: Range<usize>) -> CompensatedSum {
        let Some(weights) = self.weights.filter(|_| WEIGHTED) else {
            return CompensatedSum::new(range.len() as i64 as f64);
        };
        let mut total = CompensatedSum::default();
        weights[range].iter().for_each(|&weight| total.add(weight));
        total
    }

    /// Returns the weighted mean of `get_value(index)` − `origin`.
    pub(super) fn compute_mean_offset(
        &self,
        get_value: impl Fn(usize) -> f64 + Sync,
        origin: f64,
        token: &CancellationToken,
    ) -> Result<f64> {
        let term = |index| self.get_weight(index) * (get_value(index) - origin);
        Ok(sum_parallel(self.row_count, token, term)? / self.total_weight.to_f64())
    }

    /// Returns a function from an index to the deviation of `get_value` from its weighted mean.
    ///
    /// The mean is subtracted in two steps, so that deviations stay accurate under a large offset
    /// and at a row with nearly all the weight.
    pub(super) fn centre_values(
        &self,
        get_value: impl Fn(usize) -> f64 + Sync + Copy,
        token: &CancellationToken,
    ) -> Result<impl Fn(usize) -> f64 + Sync + Copy> {
        let rounded_mean =
            get_value(0) + self.compute_mean_offset(get_value, get_value(0), token)?;
        let correction = self.compute_mean_offset(get_value, rounded_mean, token)?;
        Ok(move |index| (get_value(index) - rounded_mean) - correction)
    }
}
