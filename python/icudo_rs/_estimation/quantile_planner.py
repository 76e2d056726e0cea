"""The planner for quantiles, which chooses the quantile variant of each estimator."""

import math
from functools import partial

from icudo_rs._estimation.planner import Planner
from icudo_rs._methods.estimator import Estimator
from icudo_rs._methods.quantiles.enumeration import EnumeratedQuantileEstimator
from icudo_rs._methods.quantiles.sampling import (
    PILOT_BUDGET_DIVISOR,
    SampledQuantileEstimator,
    StratifiedQuantileEstimator,
    choose_pilot_size,
)


class QuantilePlanner(Planner):
    _enumeration = EnumeratedQuantileEstimator
    # The number of random tuples for the initial estimate of the quantile, or 0 if there is none.
    _initial_tuples = 0

    def choose_estimator(self, budget: int) -> Estimator:
        estimator = super().choose_estimator(budget)
        if self._initial_tuples and estimator.min_evaluations > budget:
            # The initial estimate would take its fraction of a larger budget too.
            other_evaluations = estimator.min_evaluations - self._initial_tuples
            target = choose_pilot_size(self._problem.statistic.levels, self._settings.starts_small)
            estimator.min_evaluations = other_evaluations + max(
                min(target, (other_evaluations - 1) // (PILOT_BUDGET_DIVISOR - 1)), 1
            )
        return estimator

    def _create_stratified_estimator(self) -> Estimator:
        return StratifiedQuantileEstimator(self._problem, self._settings.rng, self._enumeration)

    def _create_sampling_estimator(self, budget: int) -> Estimator:
        problem, settings, levels = self._problem, self._settings, self._problem.statistic.levels
        if min(levels) == 0 or max(levels) == 1:
            if exact := self.find_exact_estimator(math.inf, budget):
                return exact
            raise ValueError(
                "q of 0 or 1 asks for the most extreme tuple, which no sample can find; pass "
                "efficiency=1 without a limit, a tolerance or a design, or move q inside"
            )
        target = choose_pilot_size(levels, settings.starts_small)
        self._initial_tuples = max(min(target, budget // PILOT_BUDGET_DIVISOR), 1)
        plan = partial(self._plan_sampling, budget=max(budget - self._initial_tuples, 1))
        return SampledQuantileEstimator(problem, self._initial_tuples, plan, settings.rng)
