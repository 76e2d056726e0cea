"""Runs an estimator, and switches to a shortcut while that reaches the goal at lower cost."""

import math
from collections.abc import Sequence

import numpy as np

from icudo_rs._errors.variance import compute_jackknife
from icudo_rs._estimation.errors import compute_errors, compute_goal_ratio, compute_safety_factor
from icudo_rs._estimation.options import Settings
from icudo_rs._methods.estimator import Estimator, Measurement, RowPasses, Shortcut
from icudo_rs._methods.extreme_values import Subsample

# The first switch requires a predicted cost of at most this fraction of the base estimator's.
_MAX_COST_RATIO = 0.7


class SwitchingEstimator(Estimator):
    """Runs `base` or `shortcut` in each round, whichever is predicted to cost less.

    Costs are in the shortcut's evaluations. One evaluation of `base` costs `cost_ratio` of those,
    and the complete statistic costs `exact_cost`.
    """

    def __init__(
        self,
        base: Estimator,
        shortcut: Shortcut,
        cost_ratio: float,
        exact_cost: int,
        settings: Settings,
    ) -> None:
        self._base, self._shortcut, self._settings = base, shortcut, settings
        self._cost_ratio, self._exact_cost, self.min_evaluations = (
            cost_ratio,
            exact_cost,
            base.min_evaluations,
        )
        self._base_evaluations, self._base_variance, self._base_ran_last = 0, math.inf, True
        self._has_switched = False
        # The target design variance, and the cost of reaching it in each way.
        self._target, self._base_cost, self._shortcut_cost = 0.0, math.inf, math.inf

    def predict_cost(self, factor: float) -> int:
        if self._base_ran_last and not self._prefers_shortcut:
            return self._base.predict_cost(factor)
        return int(min(self._shortcut_cost, self._base_cost, self._exact_cost))

    def make_row_passes(self, rng: np.random.Generator) -> RowPasses | None:
        return self._base.make_row_passes(rng)

    def add_unsampled_variance(
        self, others: Sequence[Subsample], measurement: Measurement
    ) -> Measurement:
        return (
            self._base.add_unsampled_variance(others, measurement)
            if self._base_ran_last
            else measurement
        )

    def run_round(self, factor: float, budget: int) -> Measurement | None:
        is_first, measurement = not self._base_evaluations, self._run_cheaper(factor, budget)
        # The first round was then only a trial. Under a time limit it must first measure the rate.
        is_trial = is_first and self._settings.max_seconds is None
        if measurement and is_trial and self._prefers_shortcut:
            return self._run_cheaper(2.0, budget - measurement.evaluations) or measurement
        return measurement

    @property
    def _prefers_shortcut(self) -> bool:
        return self._shortcut_cost < self._base_cost

    @property
    def _evaluations(self) -> int:
        return self._base_evaluations + self._shortcut.evaluations

    def _get_base_factor(self, factor: float) -> float:
        """Return the base estimator's growth factor, which is recomputed after a shortcut round."""
        if self._base_ran_last:
            return factor
        return self._base.growth.compute_factor(self._base_variance / self._target)

    def _run_cheaper(self, factor: float, budget: int) -> Measurement | None:
        """Run one round of the cheaper estimator, or return None if `budget` is too small."""
        base, shortcut, limit = self._base, self._shortcut, self._evaluations + budget
        if measurement := self._prefers_shortcut and shortcut.run_round(
            self._target, self._base_cost, budget
        ):
            self.description = shortcut.description
            self._base_ran_last, self._has_switched = False, True
        else:
            # A return to the base estimator must not end in a worse result than the shortcut's.
            if not self._base_ran_last and self._base_cost > budget:
                return None
            measurement = base.run_round(self._get_base_factor(factor), limit - self._evaluations)
            if measurement is None or measurement.design is None:
                return measurement
            self.description, self.growth = base.description, base.growth
            self.reorder_count, self._base_ran_last = base.reorder_count, True
            self._base_evaluations = measurement.evaluations
            self._base_variance = measurement.design.variance.item()
        self._update_costs(measurement, limit - self._evaluations)
        return measurement._replace(evaluations=self._evaluations)

    def _update_costs(self, measurement: Measurement, budget: int) -> None:
        """Update the target variance, and the predicted cost of reaching it in each way."""
        assert measurement.design is not None
        errors = compute_errors(measurement, compute_jackknife(measurement.influence))
        ratio = compute_goal_ratio(measurement, errors, self._settings) * compute_safety_factor(
            measurement
        )
        if not 1 < ratio < math.inf:
            self._shortcut_cost, self._target = math.inf, self._target or 1.0
            return
        self._target = measurement.design.variance.item() / ratio
        base_cost = self._cost_ratio * self._base.predict_total_cost(
            self._base_evaluations, self._base_variance / self._target
        )
        base_cost = min(base_cost, self._exact_cost) if self._exact_cost <= budget else base_cost
        self._base_cost = base_cost * (1.0 if self._has_switched else _MAX_COST_RATIO)
        self._shortcut_cost = self._shortcut.predict_cost(self._target, self._base_cost, budget)
