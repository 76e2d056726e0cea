//! Summarises the kernel values of a pilot sample by anchor row.

use crate::error::Result;
use crate::memory::{allocate_filled, try_collect};
use crate::require;
use crate::simd::run_vectorized;
use crate::vectors::{extend_range, fold_lanes};

/// Approximate number of tuples from which each median is computed.
const MEDIAN_TUPLES: usize = 512;

/// Tuples in the order of `sampler::Anchors`: by group, half, stratum and inner sample.
pub struct PilotValues<'a> {
    /// Shape (tuples, k), for a kernel with k outputs.
    pub values: &'a mut [f64],
    pub weights: &'a mut [f64],
    /// The fraction of the rows in each stratum.
    pub stratum_fractions: &'a [f64],
    pub groups: usize,
}

pub struct PilotSummary {
    /// Groups × 2 halves × strata × k: each anchor's mean deviation from the centre.
    pub means: Vec<f64>,
    /// Shape (groups, k, 2): the minimum and maximum value.
    pub ranges: Vec<f64>,
    /// Shape (k, 4): the weighted means of deviation², of |deviation| and of deviation ≠ 0, and the
    /// count of non-zero deviations.
    pub dispersion: Vec<f64>,
}

impl PilotValues<'_> {
    /// Returns the inner samples per anchor and half, and the outputs per tuple.
    fn shape(&self) -> Result<(usize, usize)> {
        let (tuples, anchors) = (
            self.weights.len(),
            2 * self.groups * self.stratum_fractions.len(),
        );
        let is_positive_multiple =
            |total: usize, divisor| total > 0 && total.is_multiple_of(divisor);
        require!(
            is_positive_multiple(tuples, anchors)
                && is_positive_multiple(self.values.len(), tuples),
            "{} values and {tuples} weights do not divide among {anchors} anchors",
            self.values.len()
        );
        Ok((tuples / anchors, self.values.len() / tuples))
    }

    /// Computes each output's weighted median. It is an observed value, so a kernel that is mostly
    /// constant has deviations of exactly 0.
    pub fn compute_medians(&self) -> Result<Vec<f64>> {
        let ((inner_count, k), tuples) = (self.shape()?, self.weights.len());
        let get_weight = |index: usize| {
            self.weights[index]
                * self.stratum_fractions[index / inner_count % self.stratum_fractions.len()]
        };
        let subsample = (0..tuples).step_by((tuples / MEDIAN_TUPLES) | 1);
        let subsample: Vec<_> = subsample.map(|index| (index, get_weight(index))).collect();
        let half = subsample.iter().map(|(_, weight)| weight).sum::<f64>() / 2.0;
        try_collect((0..k).map(|column| {
            let pair = |&(index, weight): &(usize, f64)| (self.values[index * k + column], weight);
            let mut pairs: Vec<_> = subsample.iter().map(pair).collect();
            pairs.sort_unstable_by(|a, b| a.0.total_cmp(&b.0));
            let mut below = 0.0;
            let middle = pairs.iter().find(|(_, weight)| {
                below += weight;
                below >= half
            });
            middle.unwrap_or(&pairs[0]).0
        }))
    }

    /// Replaces each value by its deviation from `centre`, and each weight by its tuple's weight in
    /// the mean over `total_groups` groups, of which `self` may hold a subset.
    pub fn summarise(self, centre: &[f64], total_groups: usize) -> Result<PilotSummary> {
        let (inner_count, k) = self.shape()?;
        require!(
            centre.len() == k,
            "the kernel changed its number of values from {} to {k}",
            centre.len()
        );
        let mut means = allocate_filled(0.0, self.values.len() / inner_count)?;
        let mut ranges = allocate_filled([f64::INFINITY, f64::NEG_INFINITY], self.groups * k)?;
        let mut dispersion = allocate_filled([0.0; 4], k)?;
        let (len, scale) = (
            self.stratum_fractions.len() * inner_count,
            (2 * total_groups * inner_count) as f64,
        );
        let factors =
            try_collect((0..len).map(|index| self.stratum_fractions[index / inner_count] / scale))?;
        let (mut column_values, mut scaled_weights) =
            (allocate_filled(0.0, len)?, allocate_filled(0.0, len)?);
        let halves = self
            .values
            .chunks_exact_mut(len * k)
            .zip(self.weights.chunks_exact_mut(len));
        let halves = halves.zip(means.chunks_exact_mut(self.stratum_fractions.len() * k));
        for (half, ((values, weights), means)) in halves.enumerate() {
            for ((scaled, weight), factor) in scaled_weights.iter_mut().zip(&*weights).zip(&factors)
            {
                *scaled = weight * factor;
            }
            for (column, &centre) in centre.iter().enumerate() {
                for (column_values, tuple) in
                    column_values.iter_mut().zip(values.chunks_exact_mut(k))
                {
                    (*column_values, tuple[column]) = (tuple[column], tuple[column] - centre);
                }
                let (range, dispersion) =
                    (&mut ranges[half / 2 * k + column], &mut dispersion[column]);
                run_vectorized(
                    #[inline(always)]
                    || add_values(&column_values, &scaled_weights, centre, range, dispersion),
                );
                let anchors = column_values
                    .chunks_exact(inner_count)
                    .zip(weights.chunks_exact(inner_count));
                for (mean, (column_values, weights)) in means.chunks_exact_mut(k).zip(anchors) {
                    let terms = column_values
                        .iter()
                        .zip(weights)
                        .map(|(v, w)| w * (v - centre));
                    mean[column] = terms.sum::<f64>() / inner_count as f64;
                }
            }
            weights.copy_from_slice(&scaled_weights);
        }
        Ok(PilotSummary {
            means,
            ranges: ranges.into_flattened(),
            dispersion: dispersion.into_flattened(),
        })
    }
}

/// Accumulates `values` into one entry of `PilotSummary::ranges` and of its `dispersion`.
#[inline(always)]
fn add_values(
    values: &[f64],
    weights: &[f64],
    centre: f64,
    range: &mut [f64; 2],
    dispersion: &mut [f64; 4],
) {
    *range = extend_range(*range, values);
    let if_nonzero = |value: f64, size: f64| if value != centre { size } else { 0.0 };
    let lanes = [
        fold_lanes(values, weights, 0.0, |sum, v, w| {
            sum + w * (v - centre) * (v - centre)
        }),
        fold_lanes(values, weights, 0.0, |sum, v, w| {
            sum + w * (v - centre).abs()
        }),
        fold_lanes(values, weights, 0.0, |sum, v, w| sum + if_nonzero(v, w)),
        fold_lanes(values, weights, 0.0, |sum, v, _| sum + if_nonzero(v, 1.0)),
    ];
    for (total, lanes) in dispersion.iter_mut().zip(lanes) {
        *total += lanes.iter().sum::<f64>();
    }
}
