"""Quantiles of a design's values.

Random pilot tuples give an approximate quantile. The default sampling then estimates the fraction
of tuples below that, with its errors, and a window filter on the same tuples gives the quantile
itself.

On a small budget, the stratified sample stores every value and needs no window.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from itertools import chain
from typing import Any

import numpy as np

from icudo_rs._base.types import Floats, Indices
from icudo_rs._kernels.evaluator import Job, JobTotals, SamplerFactory
from icudo_rs._methods.estimator import Estimator, Measurement, RowPasses
from icudo_rs._methods.quantiles.distribution import EmpiricalCdf, compute_quantile
from icudo_rs._methods.quantiles.windows import (
    SampledValues,
    WindowEvaluator,
    build_indicator_problem,
    sample_kernel_values,
)
from icudo_rs._methods.sampling.estimator import ReplicateEstimator
from icudo_rs._methods.statistic import Problem
from icudo_rs._methods.stratified.estimator import StratifiedEstimator
from icudo_rs._methods.stratified.measurement import compute_tuple_weights

# The pilot's tuple count beyond the quantile, its minimum size unless the work must start small,
# and the minimum ratio of the budget to its size.
_TAIL_TUPLES, _MIN_PILOT_TUPLES, PILOT_BUDGET_DIVISOR = 512, 2**14, 8


def choose_pilot_size(levels: Sequence[float], start_small: bool) -> int:
    """Return the pilot size that resolves the most extreme of `levels`."""
    tail = min(min(level, 1 - level) for level in levels)
    return math.ceil(min(max(_TAIL_TUPLES / tail, 0 if start_small else _MIN_PILOT_TUPLES), 2**62))


class SampledQuantileEstimator(Estimator):
    """Estimates quantiles by sampling. `plan` builds the estimator of the tuple fractions."""

    def __init__(
        self,
        problem: Problem,
        pilot_tuples: int,
        plan: Callable[[Problem], ReplicateEstimator],
        rng: np.random.Generator,
    ) -> None:
        levels = problem.statistic.levels
        self._values, self._pilot_cost = sample_kernel_values(problem, levels, pilot_tuples, rng)
        pilot_quantiles = map(compute_quantile, self._values.distributions, levels)
        indicators = build_indicator_problem(
            problem, [cdf.choose_threshold(q, value) for q, value, cdf, _ in pilot_quantiles]
        )
        self._estimator = plan(
            indicators._replace(make_evaluator=partial(_QuantileEvaluator, self._values))
        )
        self.min_evaluations, self._uncharged_cost = (
            self._estimator.min_evaluations + pilot_tuples,
            self._pilot_cost,
        )

    def predict_cost(self, factor: float) -> int:
        return self._estimator.predict_cost(factor)

    def run_round(self, factor: float, budget: int) -> Measurement | None:
        estimator, values = self._estimator, self._values
        measurement = estimator.run_round(factor, budget - self._uncharged_cost)
        self._uncharged_cost = 0
        if measurement is None:
            return None
        self.description, self.growth = estimator.description, estimator.growth
        self.reorder_count = estimator.reorder_count
        values.update(estimator.tuples)
        quantiles = list(map(compute_quantile, values.distributions, values.levels))
        evaluations = measurement.evaluations + self._pilot_cost
        return measurement._replace(
            evaluations=evaluations, quantiles=quantiles, quantile_tuples=estimator.tuples
        )

    def make_row_passes(self, rng: np.random.Generator) -> RowPasses | None:
        return self._estimator.make_row_passes(rng)


class _QuantileEvaluator(WindowEvaluator):
    """Passes the design's tuples, but not its pilot's, through the quantile windows."""

    def __init__(self, values: SampledValues, *arguments: Any) -> None:
        super().__init__(*arguments)
        self._sample = values
        self._weights: list[float] = []

    def compute_totals(
        self, make_sampler: SamplerFactory, jobs: Sequence[Job], centre: Floats | None = None
    ) -> JobTotals:
        """Return the totals of Σw(I − q), since a weighted quantile divides by the weights' sum."""
        totals = super().compute_totals(make_sampler, jobs, centre)
        shortfalls = np.subtract([stop - start for _, start, stop in jobs], self._weights)
        return totals._replace(sum=totals.sum + np.outer(shortfalls, self._sample.levels - centre))  # type: ignore[operator]

    def _run_chunked(
        self, product: str, make_sampler: SamplerFactory, jobs: Sequence[Job], arguments: Any
    ) -> list[list[Any]]:
        if product != "totals":
            return super()._run_chunked(product, make_sampler, jobs, arguments)
        accumulators = self._sample.start_draw(sum(stop - start for _, start, stop in jobs))
        results = self.filter_tuples(make_sampler, jobs, accumulators, arguments[0])
        self._weights = [_sum_weights([filtered[0] for _, filtered in job]) for job in results]
        return [[totals for totals, _ in job] for job in results]


def _sum_weights(chunks: Sequence[Any]) -> float:
    """Return the total weight inside and outside a window."""
    outer, _, inner = zip(*chunks, strict=True)
    return math.fsum(chain(*chain(*outer))) + float(np.concatenate(inner).sum())


class StratifiedQuantileEstimator(StratifiedEstimator):
    def _measure(self, positions: Indices, values: Floats) -> Measurement:
        if values.shape[1] != 1:
            raise ValueError(
                "kernel must return one value for each tuple to have a quantile, not "
                f"{values.shape[1]}; call uquantile for each"
            )
        weights = compute_tuple_weights(self._strata, positions)
        cdf = EmpiricalCdf.from_values(values[weights > 0, 0], weights[weights > 0])
        quantiles = [compute_quantile(cdf, level) for level in self._problem.statistic.levels]
        thresholds = [cdf.choose_threshold(q.level, q.value) for q in quantiles]
        indicators = (values <= thresholds).astype(float)
        measurement = super()._measure(positions, indicators)
        return measurement._replace(quantiles=quantiles, quantile_tuples=len(cdf.values))
