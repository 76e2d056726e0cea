"""Exact quantiles of any kernel, in a few passes over the tuples and in bounded memory.

Random pilot tuples give a window around each quantile. A pass stores the values within it or, if
they are too many, bins them and leaves one bin for the next pass. A last pass finds each row's
influence on the fraction of tuples below the quantile.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from icudo_rs._methods.enumeration import DistinctRows, Enumeration
from icudo_rs._methods.estimator import Measurement
from icudo_rs._methods.quantiles.distribution import (
    EmpiricalCdf,
    Quantile,
    compute_midpoint,
    compute_quantile_fractions,
)
from icudo_rs._methods.quantiles.windows import (
    MARGIN_DEVIATIONS,
    UNBOUNDED_WINDOW,
    Window,
    WindowAccumulator,
    WindowEvaluator,
    build_indicator_problem,
    compute_margin,
    sample_kernel_values,
)
from icudo_rs._methods.statistic import Problem

# The capacity of one window. Several levels share four times this capacity.
MAX_WINDOW_VALUES = 2**19
# The minimum pilot size, and the minimum ratio of all tuples to pilot tuples.
MIN_PILOT_TUPLES, _TUPLES_PER_PILOT_TUPLE = 2**16, 8
# The tuples of one call of the core, all of which may lie within a window.
CHUNK_TUPLES = 2**22
# Five passes narrow any window to one value.
_MAX_PASSES = 12


class EnumeratedQuantileEstimator(Enumeration):
    def __init__(self, problem: Problem, distinct: Sequence[DistinctRows] = ()) -> None:
        super().__init__(problem._replace(make_evaluator=WindowEvaluator), distinct)
        self._tuples_per_pass, levels = self.evaluations, problem.statistic.levels
        tuple_count = self._tuples_per_pass
        self._capacity, self._pilot_tuples, passes = MAX_WINDOW_VALUES, 0, 2
        if tuple_count > MAX_WINDOW_VALUES:
            self._capacity = max(
                min(4 * MAX_WINDOW_VALUES // len(levels), MAX_WINDOW_VALUES), MAX_WINDOW_VALUES // 8
            )
            # This pilot size gives a window that fills three quarters of the capacity.
            required = (int(MARGIN_DEVIATIONS) * 4 * tuple_count // (3 * self._capacity)) ** 2
            is_affordable = required <= tuple_count // _TUPLES_PER_PILOT_TUPLE
            self._pilot_tuples = max(
                required if is_affordable else min(tuple_count // 64, CHUNK_TUPLES),
                MIN_PILOT_TUPLES,
            )
            passes += not is_affordable
        self.evaluations = passes * tuple_count + self._pilot_tuples
        self.seconds *= self.evaluations / tuple_count

    def run_round(self, factor: float, budget: int) -> Measurement:
        problem, levels = self._problem, self._problem.statistic.levels
        tuple_count = None
        if all(rows.weights is None for rows in problem.samples):
            count = math.comb if problem.kernel.symmetric else math.perm
            tuple_count = math.prod(map(count, problem.sizes, problem.kernel.orders))
        distributions, pilot_cost = [EmpiricalCdf(np.empty(0), np.empty(0))] * len(levels), 0
        windows = [UNBOUNDED_WINDOW] * len(levels)
        if self._pilot_tuples:
            # A fixed seed, so that the errors of an exact result do not vary from call to call.
            pilot, pilot_cost = sample_kernel_values(
                problem, levels, self._pilot_tuples, np.random.default_rng(0)
            )
            distributions = pilot.distributions
            windows = [
                d.get_window(q, compute_margin(q, self._pilot_tuples))
                for d, q in zip(distributions, levels, strict=True)
            ]
        fractions = [compute_quantile_fractions(level, tuple_count) for level in levels]
        values, search_cost = self._search_quantiles(fractions, windows, distributions)

        quantiles = list(map(Quantile, levels, values, distributions))
        below = build_indicator_problem(
            problem, [cdf.choose_threshold(q, value) for q, value, cdf, _ in quantiles]
        )
        result = Enumeration(below, self._distinct).run_round(
            1.0, budget - pilot_cost - search_cost
        )
        return result._replace(
            evaluations=pilot_cost + search_cost + result.evaluations, quantiles=quantiles
        )

    def _search_quantiles(
        self,
        fractions: Sequence[tuple[float, float]],
        windows: Sequence[Window],
        distributions: list[EmpiricalCdf],
    ) -> tuple[list[float], int]:
        """Return the quantiles and the evaluation count. Refine `distributions` in place."""
        evaluator: Any
        evaluator, sampler = self._prepare_evaluation()
        pending = {
            (index, fraction): windows[index]
            for index, pair in enumerate(fractions)
            for fraction in pair
        }
        resolved, count = {}, self._tuples_per_pass
        for _ in range(_MAX_PASSES):
            accumulators = {
                window: WindowAccumulator(window, self._capacity) for window in pending.values()
            }
            self._problem.runtime.add_expected_work(count)
            for start in range(0, count, CHUNK_TUPLES):
                stop = min(start + CHUNK_TUPLES, count)
                # The progress total already includes this chunk.
                self._problem.runtime.add_expected_work(start - stop)
                evaluator.filter_tuples(sampler, [(0, start, stop)], list(accumulators.values()))
            contents = {
                window: accumulator.compute_cdf() for window, accumulator in accumulators.items()
            }
            for index, window in dict.fromkeys(
                (index, window) for (index, _), window in pending.items()
            ):
                distributions[index] = distributions[index].refine(*contents[window])
            for (index, fraction), window in list(pending.items()):
                low, high = _narrow_window(accumulators[window], *contents[window], fraction)
                pending[index, fraction] = low, high
                if low == high:
                    resolved[index, fraction] = pending.pop((index, fraction))[0]
            if not pending:
                pairs = [
                    [resolved[index, fraction] for fraction in pair]
                    for index, pair in enumerate(fractions)
                ]
                return [compute_midpoint(*pair) for pair in pairs], evaluator.evaluations
        raise ValueError(
            "kernel gave other values in each pass over the tuples, so it has no exact quantile; "
            "make it depend only on its rows, or lower efficiency below 1"
        )


def _narrow_window(
    accumulator: WindowAccumulator, below: float, inner: EmpiricalCdf, fraction: float
) -> Window:
    """Return the smallest window known to contain the quantile at `fraction`."""
    low, high = accumulator.window
    if fraction <= below:
        return -math.inf, low
    if not len(inner.values) or fraction > inner.fractions[-1]:
        return high, math.inf
    value = float(inner.invert(fraction))
    if accumulator.grid is None:
        return value, value
    index = accumulator.grid.searchsorted(value)
    return math.nextafter(accumulator.grid[index - 1], math.inf) if index else value, value
