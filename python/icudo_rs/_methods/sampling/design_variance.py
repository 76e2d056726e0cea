"""The design variance: that between replicates, plus terms for what all of them may have missed."""

import math
from collections.abc import Sequence

import numpy as np

from icudo_rs._base.types import TINY, Floats
from icudo_rs._base.vectors import compute_column_variances
from icudo_rs._designs.ordering import is_same_order
from icudo_rs._errors.influence import MAX_COVARIANCE_SIZE
from icudo_rs._errors.moments import compute_satterthwaite_dof
from icudo_rs._methods.estimator import DesignVariance
from icudo_rs._methods.extreme_values import Subsample
from icudo_rs._methods.sampling.pilot import Pilot
from icudo_rs._methods.sampling.replicates import REPLICATE_COUNT, Replicates
from icudo_rs._methods.statistic import Linearization

# A variance is unstable while the 16 largest terms exceed their proportional part of the sum of
# squares by this fraction of it. The unsampled tuples may then hold even larger terms.
MAX_PEAK_FRACTION = 1 / 3


def estimate_replicate_variance(replicates: Replicates, linear: Linearization) -> DesignVariance:
    """Return the variance between replicates. Each batch must have at least two."""
    batches, tuples = replicates.batches, replicates.tuples
    squared_weights = np.array([(batch.tuples / tuples) ** 2 for batch in batches])
    counts = np.array([len(batch.means) for batch in batches])
    means = [linear.project(batch.means) for batch in batches]
    variance = (squared_weights / counts) @ np.array([compute_column_variances(m) for m in means])
    # Each batch's variance is roughly proportional to its fraction of the tuples.
    degrees_of_freedom = counts[0] - 1
    if len(counts) > 1:
        degrees_of_freedom = compute_satterthwaite_dof(np.sqrt(squared_weights), counts - 1)
    products = None
    if 1 < len(variance) <= MAX_COVARIANCE_SIZE:
        products = np.einsum("b,bij->ij", squared_weights / counts, [np.cov(m.T) for m in means])
    return DesignVariance(variance, float(degrees_of_freedom), products)


def add_missed_terms(
    between: DesignVariance,
    replicates: Replicates,
    pilot: Pilot,
    linear: Linearization,
    ranges: Floats,
    variance: Floats,
) -> DesignVariance:
    """Add terms for steps, rare events and unsampled tails to the variance `between` replicates.

    `ranges` and `variance` describe the values of single tuples.
    """
    tuples, peaks = replicates.tuples, replicates.peaks
    # A step in the kernel can lie so near a cell's edge that no replicate straddles it.
    step_term = 2 * variance / tuples**2
    event_term = 2 * (_estimate_event_term(replicates, pilot, linear, ranges) / tuples) ** 2
    pilot_term = linear.bound(np.sqrt(_estimate_pilot_excess(replicates, pilot))) ** 2 / tuples
    tail_term = _estimate_tail_error(replicates, pilot, linear) ** 2
    total = between.variance + step_term + event_term + tail_term

    # A design that uses few rows, each many times, has fewer independent terms than tuples.
    with np.errstate(over="ignore"):
        inflation = between.variance * tuples / (variance + TINY)
    effective_count = tuples / inflation.max(initial=1)
    max_peak_squares = (MAX_PEAK_FRACTION * effective_count + len(peaks)) * replicates.mean_square
    is_heavy_tailed = np.einsum("rk,rk->k", peaks, peaks) > max_peak_squares
    total = np.where(ranges > 0, total, math.inf)
    design = between._replace(variance=total, is_unstable=bool(is_heavy_tailed.any()))
    return design.add_unsampled(0.0, pilot_term)


def find_max_unsampled_variance(
    replicates: Replicates, subsamples: Sequence[Subsample], center: Floats
) -> Floats:
    """Return the maximum of `Subsample.estimate_unsampled_variance` over `subsamples`."""
    peak, maximum = replicates.peaks[-1], np.zeros((2, len(center)))
    for subsample in subsamples:
        # A kernel with one slot summed out has other values than the pilot's.
        is_same_kernel = subsample.evaluator.kernel is replicates.evaluator.kernel
        if is_same_kernel and subsample.is_unsampled(center, peak, replicates.bulk_weight).any():
            weights = replicates.compute_weights(subsample)
            variance = subsample.estimate_unsampled_variance(
                center, peak, replicates.tuples, weights
            )
            maximum = np.maximum(maximum, variance)
    return maximum


def _estimate_event_term(
    replicates: Replicates, pilot: Pilot, linear: Linearization, ranges: Floats
) -> Floats:
    """Return the term that one more rare event would add.

    A count of k rare events has a variance of about k + 2 (Agresti and Coull 1998). They appear as
    tied replicates, as a term in only a few replicates, or as a mostly constant kernel. Events
    observed among outliers may also occur in the bulk, with a greater weight.
    """
    means = np.sort(linear.project(replicates.batches[-1].means[:REPLICATE_COUNT]), axis=0)
    has_ties = (means[1:] == means[:-1]).sum(axis=0) >= REPLICATE_COUNT // 4
    peaks, observed_range = replicates.peaks, replicates.high - replicates.low
    event_size = linear.bound(
        np.where(np.isinf(pilot.event_size), observed_range, pilot.event_size)
    )
    peak_excess = linear.bound(peaks[-1] - peaks[len(peaks) // 2])
    return np.maximum(np.where(has_ties, ranges, event_size) * replicates.bulk_weight, peak_excess)


def _estimate_pilot_excess(replicates: Replicates, pilot: Pilot) -> Floats:
    """Return the variance of values that only the pilot observed, such as those of two outliers."""
    has_wider_range = pilot.high - pilot.low > 2 * (replicates.high - replicates.low)
    excess = np.maximum(pilot.mean_square - 4 * replicates.mean_square, 0.0)
    return np.where(has_wider_range, excess, 0.0)


def _estimate_tail_error(
    replicates: Replicates, pilot: Pilot, linear: Linearization
) -> Floats | float:
    """Sum each tail's effect beyond each depth, times √P(no tuple was drawn beyond that depth)."""
    error: Floats | float = 0.0
    for sample, anchors in enumerate(pilot.anchors):
        order = pilot.evaluator.kernel.orders[sample]
        effects = linear.project(anchors.effects)
        # A design with another row order than the pilot's oversamples neither end of the latter.
        is_same = is_same_order(
            replicates.evaluator.samples[sample], pilot.evaluator.samples[sample]
        )
        for end, step in ((0, 1), (-1, -1)):
            half = len(effects) // 2
            inward = effects[::step][: half + 1]
            tail_fractions = anchors.fractions[::step][:half].cumsum()
            probabilities = tail_fractions
            if is_same:
                probabilities = replicates.compute_tail_probability(sample, end, tail_fractions)
            visits = order * replicates.tuples * probabilities
            excess = (tail_fractions * np.exp(-visits / 2)) @ (inward[:-1] - inward[1:])
            error = error + order * np.abs(excess)
    return error
