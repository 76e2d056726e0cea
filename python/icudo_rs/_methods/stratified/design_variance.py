"""The variance of a stratified sample's mean around the complete statistic.

With one tuple per cell, no estimate is unbiased. The difference between neighboring cells replaces
the variance within one, which is conservative (the method of collapsed strata).
"""

import math
from typing import NamedTuple

import numpy as np

from icudo_rs._base.types import Floats
from icudo_rs._errors.influence import MAX_COVARIANCE_SIZE
from icudo_rs._methods.estimator import DesignVariance
from icudo_rs._methods.stratified.sample import EvaluatedSample, find_neighbors, fit_effects

# A sample of skewed values or rare events often has too few of the largest, and then appears too
# precise. So the variance includes this many extra copies of the largest difference. `make
# calibration ONLY=budgets` checks it.
UNSAMPLED_EXTREMES = 3.0
# With fewer values, a stratum's variance also uses its distance from the next stratum's mean.
MIN_VALUES = 4
# The minimum number of tuples per fitted effect, for a bin and for a single row.
TUPLES_PER_BIN, TUPLES_PER_ROW = 8, 1.5
# The minimum residual degrees of freedom after fitting the effects.
MIN_RESIDUAL_DEGREES = 32
# A variance with fewer degrees of freedom depends on a few large differences, and larger ones may
# be unsampled. It must then be below the goal by this factor.
MIN_DEGREES_OF_FREEDOM, SAFETY_FACTOR = 5, 4.0


class StratumTerms(NamedTuple):
    """Terms whose sum of squares is a stratum's contribution to each value's variance."""

    # One term per tuple (tuples × k), and corrections for what the tuples cannot show (3 × k).
    observed: Floats
    added: Floats


def estimate_design_variance(
    sample: EvaluatedSample, goal_value_count: int | None
) -> DesignVariance:
    """Estimate the design variance from differences between neighboring tuples.

    Its degrees of freedom are the minimum over the first `goal_value_count` values, or over all.
    """
    strata, values = sample.strata, sample.values
    by_stratum = [_compute_stratum_terms(sample, index) for index in range(len(sample.by_stratum))]
    observed, added = map(np.concatenate, zip(*by_stratum, strict=True))
    terms = np.concatenate([observed, added])
    variance = np.square(terms).sum(axis=0)
    # Satterthwaite's (1946) formula, with each square as the estimate of its own mean. A normal
    # variable's fourth moment is three times its squared variance, and neighbors form pairs. The
    # bulk's term for unsampled values comes from one difference, so it has one degree of freedom.
    fractions = np.square(observed) / (variance + 1e-300)
    unsampled = np.square(by_stratum[-1].added[-1:]) / (variance + 1e-300)
    inverse = np.square(fractions).sum(axis=0) / 1.5 + np.square(unsampled).sum(axis=0)
    max_inverse = float(inverse[:goal_value_count].max())
    degrees_of_freedom = 1 / min(max(max_inverse, 1 / len(values)), 1.0)
    products = None
    if 1 < len(variance) <= MAX_COVARIANCE_SIZE:
        products = np.einsum("ti,tj->ij", terms, terms)
    is_known = np.ptp(values, axis=0) > 0
    is_known &= len(sample.by_stratum[-1].values) >= min(MIN_VALUES, strata.set_counts[-1])
    safety_factor = SAFETY_FACTOR if degrees_of_freedom < MIN_DEGREES_OF_FREEDOM else 1.0
    variance = np.where(is_known, variance, math.inf)
    return DesignVariance(variance, degrees_of_freedom, products, safety_factor=safety_factor)


def _compute_stratum_terms(sample: EvaluatedSample, index: int) -> StratumTerms:
    """Return the variance terms of the stratum with this `index`."""
    strata, stratum = sample.strata, sample.by_stratum[index]
    values, count = stratum.values, len(stratum.values)
    sets = strata.set_counts[index]
    tuples = sets * strata.orderings
    if count == tuples:
        return StratumTerms(values[:0], values[:0])
    # Finite population correction. Without symmetry, the order of a set's rows is random until sets
    # begin to repeat.
    unsampled = min((tuples - count) / (tuples - (sets if strata.orderings > 1 else 0)), 1.0)
    # Above half of the tuples, the error is that of the coarser complement of the sample.
    offset = min(max(count // (tuples - count), 1), max(count // 2, 1))
    neighbors = find_neighbors(stratum.keys, offset)
    differences = values - values[neighbors]
    observed, imbalance = differences * math.sqrt(unsampled / 2), np.zeros_like(values[:1])
    if index == len(strata.tails) and (fit := _remove_row_effects(sample)):
        residuals, error = fit
        adjusted = (residuals - residuals[neighbors]) * math.sqrt(unsampled / 2)
        adjusted_variance = np.square(adjusted).sum(axis=0) + np.square(error[0])
        is_smaller = adjusted_variance < np.square(observed).sum(axis=0)
        observed = np.where(is_smaller, adjusted, observed)
        imbalance = np.where(is_smaller, error, imbalance)

    # Each halving rounds, and so moves up to one tuple between cells that are far apart.
    rounding = values.std(axis=0) * math.sqrt(math.log2(min(count, tuples - count) + 1) / 2)
    # A discontinuity may fall between pairs of neighbors, but it shows in the sorted values.
    jumps = np.abs(differences), np.diff(np.sort(values, axis=0), axis=0)
    largest = np.vstack([*jumps, _estimate_unsampled_range(sample, index)]).max(axis=0)
    added = np.vstack([imbalance, rounding, largest * math.sqrt(UNSAMPLED_EXTREMES * unsampled)])
    weight = strata.fractions[index] / count
    return StratumTerms(observed * weight, added * weight)


def _estimate_unsampled_range(sample: EvaluatedSample, index: int) -> Floats:
    """Estimate how far an unsampled value of a stratum may lie, from the adjacent strata."""
    tails, values = sample.strata.tails, sample.by_stratum[index].values
    distance = np.zeros(values.shape[1])
    for tail, outer in zip(tails, sample.by_stratum, strict=False):
        if tail.inner == index:
            clipped = outer.values.clip(values.min(axis=0), values.max(axis=0))
            excess = np.abs(outer.values - clipped)
            # Weighted by itself, so that a rare event counts at its full size.
            outside = np.square(excess).sum(axis=0) / (excess.sum(axis=0) + 1e-300)
            distance = np.maximum(distance, tail.continuity * outside)
    if index < len(tails) and len(values) < MIN_VALUES:
        inner = sample.by_stratum[tails[index].inner].values
        distance = np.maximum(distance, np.abs(values.mean(axis=0) - inner.mean(axis=0)) / 2)
    return distance


def _remove_row_effects(sample: EvaluatedSample) -> tuple[Floats, Floats] | None:
    """Remove the row effects from the bulk, since balanced use of the rows cancels them.

    Return the residuals and the total error from the remaining imbalance, or None if the tuples are
    too few.
    """
    strata, bulk = sample.strata, sample.by_stratum[-1]
    count, bin_counts, parameter_count = len(bulk.values), [], 0
    for size, order in zip(bulk.sizes, strata.orders, strict=True):
        visits = count * (order if strata.symmetric else 1) / sum(strata.orders)
        fits_each_row = TUPLES_PER_ROW * size <= visits
        bin_counts.append(size if fits_each_row else min(int(visits / TUPLES_PER_BIN), size))
        parameter_count += max(bin_counts[-1] - 1, 0) * (1 if strata.symmetric else order)
    if not 0 < parameter_count <= count - MIN_RESIDUAL_DEGREES:
        return None
    factors, residuals, _ = fit_effects(sample, bin_counts)
    error = np.zeros((1, residuals.shape[1]))
    for _, (grouping, slots, fractions, _), effects in factors:
        expected_counts = slots * count * fractions / fractions.sum()
        error += np.einsum("g,gk->k", grouping.counts - expected_counts, effects)
    return residuals, error
