"""Estimates the sampling variance from the tuples of the estimate.

Its first-order term needs ζ, the variance over rows of the kernel's conditional mean (Hoeffding
1948). Bins of similar rows are sampled often, and their effects give the part of ζ that the
features explain. The rest is the covariance of the residuals of two tuples with a common row.
"""

import math
from typing import NamedTuple

import numpy as np

from icudo_rs._base.types import Floats
from icudo_rs._errors.influence import MAX_COVARIANCE_SIZE, Influence, InfluenceSquares
from icudo_rs._methods.estimator import SecondOrderVariance
from icudo_rs._methods.second_order import compute_pair_coefficients
from icudo_rs._methods.stratified.sample import (
    AdditiveFit,
    EvaluatedSample,
    Grouping,
    PositionBins,
    bin_positions,
)

# The minimum number of tuples per bin in the bulk, and in a tail stratum.
BULK_BIN_VISITS, TAIL_BIN_VISITS = 16, 8
# With fewer pairs than this times the squared order, a covariance is less precise than its bounds.
MIN_PAIRS = 25


class ZetaEstimate(NamedTuple):
    """An estimate of ζ, as a weighted sum of the squares of arrays of shape entries × k."""

    terms: list[tuple[float, Floats]]
    error: Floats
    # The bin effects (bins × k), and the fraction of the rows in each bin.
    effects: tuple[Floats, Floats]

    def sum_squares(self) -> Floats:
        return np.asarray(sum(weight * np.square(t).sum(axis=0) for weight, t in self.terms))

    def sum_products(self) -> Floats:
        return np.asarray(sum(weight * np.einsum("ti,tj->ij", t, t) for weight, t in self.terms))


def estimate_variance_terms(
    evaluated: EvaluatedSample, fit: AdditiveFit
) -> tuple[list[InfluenceSquares], SecondOrderVariance | None, list[Influence]]:
    """Return the first-order terms, the second-order term, and `Measurement.moments`."""
    strata, variance = evaluated.strata, evaluated.estimate_variance()
    estimates = [_estimate_zeta(evaluated, fit, sample) for sample in range(len(strata.orders))]
    sizes, orders = np.array([strata.sizes, strata.orders], float)[:, :, None]
    zetas = np.clip([e.sum_squares() for e in estimates], 0.0, variance / orders)
    factors = orders**2 / sizes
    fractions = factors / factors.sum()

    # The variance left by single slots is the second-order component at order 2, else a bound.
    residual = np.clip(variance - (orders * zetas).sum(axis=0), 0.0, fit.residuals.var(axis=0))
    slot_pairs = math.comb(sum(strata.orders), 2)
    coefficient = sum(compute_pair_coefficients(strata.sizes, strata.orders).values())
    second = coefficient * residual / max(slot_pairs, 1)
    # The jackknife of the complete statistic counts that term twice.
    added, margin = (2 * second, 0 * second) if slot_pairs == 1 else (second, second)
    totals = factors * zetas + added * fractions
    errors = np.hypot(factors * np.array([e.error for e in estimates]), margin * np.sqrt(fractions))

    # Within two errors of 0, only an upper bound is known. An error above the total says so.
    total, error = totals.sum(axis=0), np.hypot.reduce(errors, axis=0)
    is_imprecise = total < 2 * error
    # By Hoeffding's (1948) bound, no variance exceeds Var(g) times the largest d / n.
    bound = np.minimum(variance * (orders / sizes).max(), total + 2 * error)
    totals = np.where(is_imprecise, np.minimum(total, bound / 2) * fractions, totals)
    errors = np.where(is_imprecise, bound * np.sqrt(fractions), errors)
    totals = np.where(np.ptp(evaluated.values, axis=0) > 0, totals, math.inf)

    has_covariance = 1 < len(variance) <= MAX_COVARIANCE_SIZE
    products = [
        e.sum_products()[None] * factor if has_covariance else None
        for e, factor in zip(estimates, factors, strict=True)
    ]
    squares = list(map(InfluenceSquares, strata.sizes, strata.orders, totals, errors, products))
    by_bin = [
        Influence(size, order, e.effects[0].T, None, size * e.effects[1])
        for size, order, e in zip(strata.sizes, strata.orders, estimates, strict=True)
    ]
    second_order = (
        SecondOrderVariance(np.where(is_imprecise, 0.0, second)) if slot_pairs == 1 else None
    )
    return squares, second_order, by_bin


def count_bins(evaluated: EvaluatedSample) -> list[int]:
    """Return each sample's number of bins: about √tuples, and at most a quarter of the tuples."""
    strata, count = evaluated.strata, len(evaluated.by_stratum[-1].values)
    max_bins = count // (4 * (len(strata.orders) if strata.symmetric else sum(strata.orders)))
    return [
        min(count * d // BULK_BIN_VISITS, math.isqrt(count * d), max_bins) for d in strata.orders
    ]


def _estimate_zeta(evaluated: EvaluatedSample, fit: AdditiveFit, sample: int) -> ZetaEstimate:
    """Combine one sample's estimates of ζ in the bulk and the tail strata, weighted by rows."""
    strata = evaluated.strata
    estimates = [
        (evaluated.by_stratum[-1].sizes[sample], _estimate_bulk_zeta(evaluated, fit, sample))
    ]
    for index, tail in enumerate(strata.tails):
        if tail.sample == sample:
            estimates.append((tail.stop - tail.start, _estimate_tail_zeta(evaluated, index)))
    size = strata.sizes[sample]
    return ZetaEstimate(
        [(weight * rows / size, table) for rows, e in estimates for weight, table in e.terms],
        np.hypot.reduce([rows / size * e.error for rows, e in estimates], axis=0),
        (
            np.concatenate([e.effects[0] for _, e in estimates]),
            np.concatenate([rows / size * e.effects[1] for rows, e in estimates]),
        ),
    )


def _estimate_tail_zeta(evaluated: EvaluatedSample, index: int) -> ZetaEstimate:
    """Estimate ζ in a tail stratum from the means of its bins, as in a one-way ANOVA."""
    strata, (positions, _, _, values) = evaluated.strata, evaluated.by_stratum[index]
    tail, count = strata.tails[index], len(values)
    if count == 1:
        # With a single tuple, a row's effect is confounded with those of the other rows.
        bulk = evaluated.by_stratum[-1].values
        terms = [(1.0, values), (-1 / len(bulk), bulk)]
        return ZetaEstimate(terms, np.square(values[0]), (values, np.ones(1)))
    extreme = positions[:, strata.slots[tail.sample]].min(axis=1, keepdims=True)
    groups = bin_positions(extreme, tail.stop - tail.start, count // TAIL_BIN_VISITS).grouping
    counts = groups.counts[:, None]
    means = groups.sum_by_group(values) / counts
    within, fractions = values - means[groups.group_indices], counts / count
    noise = len(counts) / count / max(count - len(counts), 1)
    terms = [(1.0, means * np.sqrt(fractions)), (-noise, within)]
    error = _estimate_squares_error(groups, means, fractions, within)
    return ZetaEstimate(terms, error, (means, fractions[:, 0]))


def compute_bulk_effects(
    evaluated: EvaluatedSample, fit: AdditiveFit, sample: int
) -> tuple[PositionBins, Floats]:
    """Return a sample's nonempty bins, and their centered effects averaged over its slots."""
    bulk, factors = evaluated.by_stratum[-1], [f for f in fit.factors if f.sample == sample]
    positions = bulk.positions[:, evaluated.strata.slots[sample]]
    bins = bin_positions(positions, bulk.sizes[sample], factors[0].bins.bin_count)
    effects = np.zeros((len(bins.fractions), bulk.values.shape[1]))
    for _, slot_bins, slot_effects in factors:
        indices = np.searchsorted(bins.grouping.labels, slot_bins.grouping.labels)
        effects[indices] += slot_effects / len(factors)
    effects -= (effects * (bins.fractions[:, None] / bins.fractions.sum())).sum(axis=0)
    # A row never pairs with itself, which shifts its conditional mean by a part of its effect.
    size, order = bulk.sizes[sample], positions.shape[1]
    return bins, effects * ((size - order) / max(size - 1, 1))


def subtract_local_mean(residuals: Floats) -> Floats:
    """Subtract the mean of each residual's four neighbors, which removes a smooth interaction."""
    return residuals - sum(np.roll(residuals, step, axis=0) for step in (-2, -1, 1, 2)) / 4


def _estimate_bulk_zeta(evaluated: EvaluatedSample, fit: AdditiveFit, sample: int) -> ZetaEstimate:
    """Estimate ζ in the bulk from the bin effects and the covariance of residuals within rows."""
    strata, (positions, sizes, _, values) = evaluated.strata, evaluated.by_stratum[-1]
    positions, order, count = positions[:, strata.slots[sample]], strata.orders[sample], len(values)
    if sum(strata.orders) == 1:
        error = np.square(values).std(axis=0) / math.sqrt(count)
        return ZetaEstimate([(1 / count, values)], error, (values, np.full(count, 1 / count)))

    bins, effects = compute_bulk_effects(evaluated, fit, sample)
    fractions, residuals = bins.fractions[:, None] / bins.fractions.sum(), fit.residuals
    local = subtract_local_mean(residuals)
    # These convert a sum of squares to a variance. That of `local` is 1 + 1/4 times too large.
    scale, local_scale = 1 / count, 0.8 / count
    # Stratified tuples add less noise to the effects than random ones, but at least the local
    # variance. Half of the difference is subtracted here, and the local variance below.
    noise = (len(fractions) - 1) / positions.size
    smooth = [(-noise / 2 * scale, residuals), (noise / 2 * local_scale, local)]
    by_bin = effects, fractions[:, 0]
    margin = ZetaEstimate(smooth, np.zeros(0), by_bin).sum_squares()
    error = np.hypot(_estimate_squares_error(bins.grouping, effects, fractions, residuals), margin)
    terms = [(1.0, effects * np.sqrt(fractions)), *smooth]

    rows, variance = Grouping(positions.T.ravel()), local_scale * np.square(local).sum(axis=0)
    pairs = (rows.counts * (rows.counts - 1))[:, None]
    if bins.bin_count >= sizes[sample]:
        return ZetaEstimate([*terms, (-noise * local_scale, local)], error, by_bin)
    if (pair_count := int(pairs.sum())) < 2 * MIN_PAIRS * order**2:
        # Single rows add between nothing and all of the local variance.
        half = 1 / (2 * order)
        terms.append(((half - noise) * local_scale, local))
        return ZetaEstimate(terms, np.hypot(error, half * variance), by_bin)
    # The fit has lowered this covariance by as much as the local noise has raised the effects.
    sums = rows.sum_by_group(local)
    by_row = np.square(sums) - rows.sum_by_group(np.square(local))
    row_error = (
        np.hypot.reduce(by_row - pairs * by_row.sum(axis=0) / pair_count, axis=0) / pair_count
    )
    # A few pairs may lack the large products, so the variance of all values gives a lower bound.
    row_error = np.maximum(row_error, variance / math.sqrt(pair_count / 2))
    terms += (1 / pair_count, sums), (-order / pair_count, local)
    return ZetaEstimate(terms, np.hypot(error, row_error), by_bin)


def _estimate_squares_error(
    groups: Grouping, means: Floats, fractions: Floats, within: Floats
) -> Floats:
    """Return the standard error of Σ fraction × mean².

    If a mean μ has noise of variance v, its square has the variance 4μ²v + 2v².
    """
    squares = np.square(within)
    noise = (groups.sum_by_group(squares) + squares.mean(axis=0)) / np.square(
        groups.counts[:, None]
    )
    errors = fractions * np.sqrt(noise) * np.sqrt(4 * np.square(means) + 2 * noise)
    return np.asarray(np.hypot.reduce(errors, axis=0))
