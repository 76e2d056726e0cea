"""Computes a `Measurement` from the values of a prefix of the stratified sequence."""

import math

import numpy as np

from icudo_rs._base.types import Floats, Indices
from icudo_rs._errors.influence import Influence, InfluenceSquares
from icudo_rs._errors.variance import Influences, compute_jackknife
from icudo_rs._methods.estimator import (
    DesignVariance,
    Measurement,
    SecondOrderVariance,
    validate_value_range,
)
from icudo_rs._methods.second_order import compute_pair_coefficients
from icudo_rs._methods.statistic import Problem
from icudo_rs._methods.stratified.design_variance import estimate_design_variance
from icudo_rs._methods.stratified.row_influence import estimate_row_influence
from icudo_rs._methods.stratified.sample import EvaluatedSample, fit_effects
from icudo_rs._methods.stratified.sampling_variance import count_bins, estimate_variance_terms
from icudo_rs._methods.stratified.strata import TupleStrata

DESCRIPTION = "stratified (without replacement)"
# With a smaller effective sample size, a weighted mean overfits and its error is unknown.
MIN_EFFECTIVE_TUPLES = 16


def measure_sample(
    problem: Problem, strata: TupleStrata, positions: Indices, values: Floats
) -> Measurement:
    """Estimate the statistic and its errors from the `values` (tuples × k) at `positions`.

    With counts or weights, the estimate is a ratio of two means.
    """
    validate_value_range(values.max(axis=0) / 2 - values.min(axis=0) / 2)
    stratum_indices, deviations = strata.find_strata(positions), values - values[0]
    counts = np.bincount(stratum_indices, minlength=len(strata.fractions))
    factors = strata.compute_factors(positions)
    weights = compute_tuple_weights(strata, positions)
    total = weights.sum()
    shift = np.einsum("t,tk->k", weights / total, deviations)
    means = values[0] + shift
    linear = problem.statistic.linearize(means)
    deviations = linear.project(deviations - shift)
    is_known = bool(counts.all() and len(values) > 1 and np.isfinite(deviations).all())
    if strata.has_factors:
        deviations = deviations * (factors / total)[:, None]
        # A sample without the heaviest tuples appears uniform, so the known weights count too.
        expected = len(values) / math.prod(
            layout.weighting_effect for layout in strata.position_maps if layout
        )
        if is_known:
            is_known = min(total**2 / np.square(weights).sum(), expected) >= MIN_EFFECTIVE_TUPLES
    if is_known:
        evaluated = EvaluatedSample.from_values(strata, positions, deviations)
        influence, second_order, moments = _estimate_sampling_terms(problem, evaluated)
        count_goal_values = problem.statistic.count_goal_values
        design = estimate_design_variance(
            evaluated, count_goal_values(means) if count_goal_values else None
        )
    else:
        unknown, second_order, moments = np.full(len(linear.values), math.inf), None, []
        influence, design = _make_unknown_influence(problem, unknown), DesignVariance(unknown, 1)
    return Measurement(
        means, linear.values, influence, len(values), second_order, design, moments=moments
    )


def compute_tuple_weights(strata: TupleStrata, positions: Indices) -> Floats:
    """Return each tuple's unnormalized weight in the estimate."""
    indices = strata.find_strata(positions)
    return (
        strata.fractions[indices]
        / np.bincount(indices)[indices]
        * strata.compute_factors(positions)
    )


def _estimate_sampling_terms(
    problem: Problem, evaluated: EvaluatedSample
) -> tuple[Influences, SecondOrderVariance | None, list[Influence]]:
    """Return the influence, the second-order term and `Measurement.moments`."""
    fit, orders = fit_effects(evaluated, count_bins(evaluated)), problem.kernel.orders
    if all(rows.is_simple_sample for rows in problem.samples):
        return estimate_variance_terms(evaluated, fit)
    influence = problem.wrap_influence(estimate_row_influence(evaluated, fit, problem.samples))
    if sum(orders) != 2:
        return influence, None, []
    sizes, total = [rows.effective_size for rows in problem.samples], compute_jackknife(influence)
    term = sum(compute_pair_coefficients(sizes, orders).values()) * fit.residuals.var(axis=0)
    # A variance that is small only through noise is no evidence of degeneracy.
    return influence, SecondOrderVariance(np.where(total.variance > 2 * total.error, term, 0.0)), []


def _make_unknown_influence(problem: Problem, infinite: Floats) -> Influences:
    """Return influence whose variance is `infinite`, in the form that `problem` needs."""
    pairs = list(zip(problem.samples, problem.kernel.orders, strict=True))
    if not problem.needs_row_influence:
        return [InfluenceSquares(rows.size, order, infinite) for rows, order in pairs]
    zeros = [np.zeros((len(infinite), len(rows))) for rows in problem.samples]
    return problem.wrap_influence(
        [
            Influence(rows.size, order, zero, zero, rows.counts, missing_squares=infinite)
            for (rows, order), zero in zip(pairs, zeros, strict=True)
        ]
    )
