"""Exact quantiles over pairs, by sorting. See src/quantile.rs."""

import math
from collections.abc import Callable, Sequence
from fractions import Fraction
from functools import cache, cached_property, partial
from typing import Literal, NamedTuple

import numpy as np

from icudo_rs import _core
from icudo_rs._base.types import Array, Floats
from icudo_rs._designs.expansion import compute_slot_fractions
from icudo_rs._errors.influence import Influence
from icudo_rs._errors.rank_distributions import (
    RankDistribution,
    build_inversion_distribution,
    build_signed_rank_distribution,
)
from icudo_rs._errors.variance import Influences
from icudo_rs._input.rows import Rows
from icudo_rs._methods.estimator import ExactEstimator, Measurement, SecondOrderVariance
from icudo_rs._methods.quantiles.distribution import (
    EmpiricalCdf,
    Quantile,
    RankTest,
    compute_midpoint,
    compute_quantile_ranks,
)
from icudo_rs._methods.second_order import compute_pair_coefficients
from icudo_rs._methods.statistic import Problem

# |a − b|; (a + b) / 2, also of a row with itself; a − b of two samples; and slopes.
type PairForm = Literal["gaps", "midpoints", "differences", "slopes"]

UNSUPPORTED_QUANTILE_OPTIONS = {
    "Dask collections": "a quantile cannot be pooled from blocks, so call compute() first"
}

# Four standard errors of a fraction of pairs of n independent rows are at most about this / √n.
_MARGIN = 2.4
# This many values from each of the core's samples are enough for the intervals.
_MAX_STORED_VALUES = 2**14
# The nominal time on one core, per row.
_ROW_SECONDS = 3e-7


class QuantileRequest(NamedTuple):
    """Which quantile to take."""

    level: float
    # For an order statistic of the pairs: the exact fraction of pairs at or below it.
    fraction: Fraction | None = None
    # Whether two middle values are averaged as a median is, which rounds otherwise.
    is_median: bool = False
    # Multiplies the estimate only. The population quantile, and so the interval, do not change.
    bias_factor: float = 1.0


class SortedQuantileEstimator(ExactEstimator):
    """Exact quantiles over pairs of float or 64-bit integer `columns`, multiplied by `scale`."""

    description, evaluations = "exact (sorting)", 0

    def __init__(
        self,
        problem: Problem,
        form: PairForm,
        columns: Sequence[Array],
        requests: Sequence[QuantileRequest],
        scale: float = 1.0,
    ) -> None:
        self._problem, self._form, self._requests, self._scale = problem, form, requests, scale
        self._columns = list(map(np.ascontiguousarray, columns))
        self._weighted = any(rows.weights is not None for rows in problem.samples)
        self.seconds = _ROW_SECONDS * sum(map(len, problem.samples)) * len(requests)

    def compute_means(self) -> Floats:
        return self.run_round(1.0, 0).means

    def run_round(self, factor: float, budget: int) -> Measurement:
        problem, runtime = self._problem, self._problem.runtime
        multiplicities = list(map(_quantize_multiplicities, problem.samples, problem.kernel.orders))
        pairs = _core.PairValues(self._form, self._columns, multiplicities, self._weighted, runtime)
        # The rank test may need the fraction at the estimate again.
        measure_fraction = cache(partial(pairs.influence, runtime=runtime))
        quantiles, by_level, rank_test = [], [], None
        if self._form != "gaps":
            measure_at_zero = partial(self._measure_at_zero, measure_fraction)
            rank_test = RankTest(measure_at_zero, self._build_law, self._form == "slopes")
        for request in self._requests:
            level, value, distribution, _ = self._select_quantile(pairs, request)
            by_level.append(measure_fraction(value, distribution.should_include_ties(level, value)))
            if not math.isfinite(value * self._scale):
                raise ValueError(f"{problem.statistic.name} overflows; rescale the data")
            with np.errstate(over="ignore"):
                scaled = EmpiricalCdf(distribution.values * self._scale, distribution.fractions)
            estimate = value * self._scale * request.bias_factor
            quantiles.append(Quantile(level, estimate, scaled, rank_test))

        below, influence, has_row_in_all_pairs = map(np.array, zip(*by_level, strict=True))
        by_sample = self._split_influence(influence, bool(has_row_in_all_pairs.any()))
        second_order = self._estimate_second_order(below, by_sample, pairs.total, multiplicities[0])
        influences = problem.wrap_influence(by_sample)
        return Measurement(below, below, influences, 0, second_order, quantiles=quantiles)

    def _measure_at_zero(
        self, measure_fraction: Callable[[float, bool], tuple[float, Floats, bool]]
    ) -> tuple[Floats, Influences]:
        """Return the fraction of pairs below 0, with ties counted half, and its influence."""
        below, through = measure_fraction(0.0, False), measure_fraction(0.0, True)
        by_sample = self._split_influence((below[1] + through[1])[None] / 2, below[2])
        return np.array([below[0] + through[0]]) / 2, self._problem.wrap_influence(by_sample)

    def _split_influence(self, influence: Floats, has_row_in_all_pairs: bool) -> list[Influence]:
        """Return each sample's part of `influence`, which is levels × the rows of all samples."""
        samples, orders = self._problem.samples, self._problem.kernel.orders
        # A row that is in every pair has no influence on their fraction, whatever its error.
        missed = math.inf if has_row_in_all_pairs else 0.0
        by_sample = influence[:, : len(samples[0])], influence[:, len(samples[0]) :]
        return [
            Influence(
                rows.size,
                order,
                values,
                None,
                rows.counts,
                missing_squares=missed,
                leverage=self._leverage,
            )
            for rows, order, values in zip(samples, orders, by_sample, strict=False)
        ]

    @cached_property
    def _leverage(self) -> Floats | None:
        rows = self._problem.samples[0]
        if self._form == "slopes" and rows.scheme and rows.scheme.serial:
            return _compute_slope_leverage(self._columns[0], rows.multiplicities)
        return None

    @cached_property
    def _x_ties(self) -> Array:
        return _count_ties(self._columns[0], self._problem.samples[0].counts)

    def _build_law(self, sizes: Sequence[float], at_zero: bool) -> RankDistribution:
        """Return the rank statistic's null distribution, given the ties at θ = 0 if `at_zero`."""
        samples, columns = self._problem.samples, self._columns
        counts = samples[0].counts
        if self._form == "midpoints":
            if not at_zero:
                return build_signed_rank_distribution(sizes[0])
            ties = _count_ties(np.abs(columns[0]), counts)
            return build_signed_rank_distribution(sizes[0], ties, not columns[0].all())
        if self._form == "slopes":
            y_ties = _count_ties(columns[1], counts) if at_zero else None
            return build_inversion_distribution(self._x_ties, sizes[0], y_ties)
        if not at_zero:
            return build_inversion_distribution(np.array(sizes), sum(sizes))
        if any(rows.counts is not None for rows in samples):
            counts = np.concatenate([rows.get_counts() for rows in samples])
        y_ties = _count_ties(np.concatenate(columns), counts)
        return build_inversion_distribution(np.array(sizes), sum(sizes), y_ties)

    def _select_quantile(self, pairs: _core.PairValues, request: QuantileRequest) -> Quantile:
        """Return the requested quantile of `pairs`, with the distribution around it."""
        problem, level = self._problem, request.level
        lower, upper = compute_quantile_ranks(
            request.fraction or level, pairs.total, self._weighted
        )
        margin = _MARGIN / math.sqrt(min(rows.effective_size for rows in problem.samples))
        (low, high), layers = pairs.select(
            (lower, lower if request.fraction else upper), margin, problem.runtime
        )
        distribution = EmpiricalCdf(np.empty(0), np.empty(0))
        for below, through, values, fractions in layers:
            if fractions is None:
                indices = np.linspace(0, len(values) - 1, _MAX_STORED_VALUES).astype(np.int64)
                values, fractions = (
                    values[indices],
                    through - (through - below) * (1 - (indices + 1) / len(values)),
                )
            distribution = distribution.refine(below, EmpiricalCdf(values, fractions))
        as_median = request.is_median and math.isfinite(low + high)
        return Quantile(
            level, (low + high) / 2 if as_median else compute_midpoint(low, high), distribution
        )

    def _estimate_second_order(
        self,
        below: Floats,
        by_sample: Sequence[Influence],
        total: int,
        multiplicities: Array | None,
    ) -> SecondOrderVariance:
        """Return the second-order variance of the fractions `below`."""
        samples, residual = self._problem.samples, below * (1 - below)
        if self._form == "slopes":
            # Only the pairs that differ in x have a slope.
            weight = len(samples[0]) if multiplicities is None else int(multiplicities.sum())
            squares = weight * weight / samples[0].effective_size
            residual *= max((weight * weight - squares) / 2 / total, 1.0)
        for rows, psi in zip(samples, by_sample, strict=True):
            if rows.weights is None:
                residual -= psi.sum_squares().total * (rows.size / psi.order)
            else:
                scaled = psi.values / (psi.order * compute_slot_fractions(rows.weights, psi.order))
                residual -= np.einsum("ki,ki->k", scaled, psi.values)
        sizes = [rows.effective_size for rows in samples]
        coefficient = sum(compute_pair_coefficients(sizes, self._problem.kernel.orders).values())
        return SecondOrderVariance(coefficient * residual.clip(0))


def _count_ties(column: Array, counts: Array | None) -> Array:
    """Return the number of rows with each distinct value, in increasing order of value."""
    if counts is None:
        return np.unique(column, return_counts=True)[1]
    return np.bincount(np.unique(column, return_inverse=True)[1], counts).astype(np.int64)


def _compute_slope_leverage(x: Array, multiplicities: Array | None) -> Floats:
    """Return each row's squared centered rank in `x`.

    A row's influence on a slope is the centered rank of its x times that of its residual.
    """
    _, groups = np.unique(x, return_inverse=True)
    totals = np.bincount(groups, multiplicities)
    return np.asarray(np.square((np.cumsum(totals) - totals / 2) / totals.sum() - 0.5)[groups])


def _quantize_multiplicities(rows: Rows, order: int) -> Array | None:
    """Return integer multiplicities. Weights are scaled by a power of two, to keep ratios exact."""
    if rows.weights is None:
        return None if rows.counts is None else rows.counts.astype(np.uint64)
    scaled = np.ldexp(rows.weights, 61 - math.frexp(rows.weights.sum())[1])
    if order > 1 and np.count_nonzero(scaled > 2**24) < order:
        raise ValueError(
            f"weights of {rows.name} lie on too few rows to fill a pair; cap the largest"
        )
    return np.rint(scaled).clip(1).astype(np.uint64)
