//! Unbiased estimates of the second-order term of a statistic's variance.
//!
//! Sampling weights are scaled so that Σw = Σw², and are then treated as counts. The kernel of a
//! row with itself is set to the mean, so that it contributes nothing.

use super::influence::Projection;
use super::sample::Sample;

/// A difference below this fraction of its terms is treated as rounding error.
pub const RELATIVE_TOLERANCE: f64 = 2e-14;

/// Returns `total` − `explained`, or 0 if that is within rounding error.
pub fn compute_residual(total: f64, explained: f64) -> f64 {
    let residual = total - explained;
    if residual.abs() < RELATIVE_TOLERANCE * total.abs() {
        return 0.0;
    }
    residual
}

/// Rounds the effective size, so that nearly equal weights behave as equal weights do.
fn has_min_size(sample: &Sample, min_size: f64) -> bool {
    sample.effective_size.round() >= min_size
}

/// Estimates the K × K term of a symmetric kernel of pairs. `get_product_mean(a, b)` is the mean
/// of the product of outputs `a` and `b`. Returns `None` below 4 rows.
pub fn estimate_one_sample<const K: usize>(
    sample: &Sample,
    projection: &Projection<K>,
    get_product_mean: impl Fn(usize, usize) -> f64,
) -> Option<Vec<f64>> {
    let (n, Projection { means, scatter, .. }) = (sample.effective_size, projection);
    let weight_scale = n / sample.total_weight.to_f64();
    let compute_entry = |index: usize| {
        let (a, b) = (index / K, index % K);
        let explained = means[a] * means[b] + scatter[a][b] * weight_scale * 2.0 / (n - 2.0);
        compute_residual(get_product_mean(a, b), explained) * 2.0 / (n * (n - 3.0))
    };
    has_min_size(sample, 4.0).then(|| (0..K * K).map(compute_entry).collect())
}

/// Returns one row's terms for `estimate_from_row_terms`, given its `weight` and its sums of the
/// kernel and of the squared kernel.
#[inline(always)]
pub fn compute_row_terms(sample: &Sample, weight: f64, [sum, square_sum]: [f64; 2]) -> [f64; 6] {
    let complement = sample.get_complement_weight(weight);
    let pair_weight = weight * complement;
    [
        pair_weight,
        weight * sum,
        weight * square_sum,
        pair_weight * complement,
        pair_weight * sum,
        weight * sum * sum,
    ]
}

/// As `estimate_one_sample`, from the `totals` of `compute_row_terms`. The scatter is computed
/// from raw moments, which cancel no more than the residual does.
pub fn estimate_from_row_terms(sample: &Sample, totals: [f64; 6]) -> Option<Vec<f64>> {
    let tuple_weight = totals[0];
    let [
        _,
        mean,
        mean_square,
        weight_moment,
        cross_moment,
        sum_moment,
    ] = totals.map(|total| total / tuple_weight);
    let projection = Projection {
        means: [mean],
        influence: Vec::new(),
        tuple_weight,
        scatter: [[sum_moment - mean * (2.0 * cross_moment - mean * weight_moment)]],
    };
    estimate_one_sample(sample, &projection, |_, _| mean_square)
}

/// Estimates the term of a kernel of one row from each sample, whose square has the mean
/// `mean_square`. Returns `None` if a sample has fewer than 2 rows.
pub fn estimate_two_sample(
    samples: &[Sample; 2],
    [x, y]: [&Projection<1>; 2],
    mean_square: f64,
) -> Option<f64> {
    let explained = x.means[0].powi(2) + x.scatter[0][0] + y.scatter[0][0];
    let [n, m] = samples.map(|sample| sample.effective_size);
    let term = compute_residual(mean_square, explained) / ((n - 1.0) * (m - 1.0));
    (samples.iter().all(|sample| has_min_size(sample, 2.0))).then_some(term)
}
