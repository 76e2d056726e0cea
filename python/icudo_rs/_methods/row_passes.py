"""Adds the influence of every row to a sampling estimator, without changing its estimate.

Separate passes give two independent, noisy estimates of each row's influence. They grow until the
sampling variance computed from them is precise.
"""

import math
from collections.abc import Sequence

import numpy as np

from icudo_rs._errors.influence import Influence
from icudo_rs._errors.variance import Influences, compute_jackknife
from icudo_rs._methods.estimator import Estimator, Measurement, RowPasses
from icudo_rs._methods.extreme_values import Subsample
from icudo_rs._methods.statistic import Problem

# The target relative error of the sampling variance. With few clusters it is imprecise anyway, and
# noise may then add up to a third of that error. In a series it would hide slow dependence.
TARGET_RELATIVE_ERROR = 0.08
# With `influence=True`, noise is at most this fraction of the influence's sum of squares.
MAX_INFLUENCE_NOISE = 0.1
# Each pass has this many times the evaluations of the previous one.
PASS_GROWTH = 4
# A pass may use the largest of: this predicted time, these evaluations, and the estimator's.
PASS_SECONDS, PASS_EVALUATIONS = 2.0, 2**12


class RowPassEstimator(Estimator):
    """Wraps a `base` estimator, and replaces its influence by that from `passes`."""

    def __init__(self, problem: Problem, base: Estimator, passes: RowPasses) -> None:
        self._problem, self._base, self._passes = problem, base, passes
        self.min_evaluations = base.min_evaluations + passes.min_evaluations
        self._base_evaluations, self._pass_size = 0, 0.0
        self._cached: Influences | None = None

    @property
    def _evaluations(self) -> int:
        return self._base_evaluations + self._passes.evaluations

    def predict_cost(self, factor: float) -> int:
        return self._base.predict_cost(factor)

    def add_unsampled_variance(
        self, subsamples: Sequence[Subsample], measurement: Measurement
    ) -> Measurement:
        return self._base.add_unsampled_variance(subsamples, measurement)

    def run_round(self, factor: float, budget: int) -> Measurement | None:
        problem, base, passes = self._problem, self._base, self._passes
        limit = self._evaluations + budget
        reserve = (
            0
            if self._pass_size
            else max(min(budget // 2, budget - base.min_evaluations), passes.min_evaluations)
        )
        if (measurement := base.run_round(factor, budget - reserve)) is None:
            return None
        self.description, self.growth = base.description, base.growth
        self._base_evaluations, means = measurement.evaluations, measurement.means
        if measurement.full_influence:
            return measurement._replace(evaluations=self._evaluations)

        def get_budget() -> int:
            target = max(PASS_SECONDS / passes.seconds, PASS_EVALUATIONS, self._base_evaluations)
            return int(min(target, (limit - self._evaluations) // 2))

        if self.reorder_count != base.reorder_count:
            self.reorder_count, self._pass_size, self._cached = base.reorder_count, 0.0, None
        self._pass_size = self._pass_size or passes.start(get_budget(), means)
        reference = measurement.influence
        influence = self._cached or _add_shortfall(
            problem, passes.compute_influence(means), reference
        )
        while PASS_GROWTH * self._pass_size <= get_budget() and not _is_precise(problem, influence):
            self._pass_size *= PASS_GROWTH
            passes.run(int(self._pass_size), means)
            influence = _add_shortfall(problem, passes.compute_influence(means), reference)
        # Later rounds can reuse it, unless new means change the gradient or an infinite variance.
        is_finite = np.isfinite(compute_jackknife(influence).variance).all()
        self._cached = influence if is_finite and not problem.statistic.combine else None
        measurement = base.add_unsampled_variance(passes.subsamples, measurement)
        return measurement._replace(influence=influence, evaluations=self._evaluations)


def _add_shortfall(
    problem: Problem, passes: Sequence[Influence], references: Influences
) -> Influences:
    """Record by how much Σψᵢ² from `passes` falls significantly short of that in `references`.

    A pass seldom pairs two outliers, whereas the estimator's tail strata do.
    """
    completed = []
    for rows, influence, reference in zip(problem.samples, passes, references, strict=True):
        expected = reference.sum_squares()
        # The reference ignores weights, so with weights it only shows that the variance is unknown.
        shortfall, is_significant = expected.total, np.isinf(expected.total)
        if rows.weights is None:
            actual = influence.sum_squares()
            with np.errstate(invalid="ignore"):
                shortfall = np.nan_to_num(expected.total - actual.total, posinf=math.inf)
                margin = 3 * np.hypot(expected.error, actual.error) + 0.1 * np.abs(actual.total)
                is_significant = shortfall > margin
        completed.append(
            influence._replace(missing_squares=np.where(is_significant, shortfall, 0.0))
        )
    return problem.wrap_influence(completed)


def _is_precise(problem: Problem, influences: Influences) -> bool:
    """Return whether the sampling variance, and any retained influence, meet their targets."""
    total, scheme = compute_jackknife(influences), problem.samples[0].scheme
    tolerance = max(TARGET_RELATIVE_ERROR, math.sqrt(2 / max(total.degrees_of_freedom, 1)) / 3)
    if any(rows.scheme and rows.scheme.serial for rows in problem.samples):
        tolerance = TARGET_RELATIVE_ERROR
    if np.any(total.error > tolerance * total.variance):
        return False
    for influence in influences if scheme and scheme.keeps_influence else ():
        assert isinstance(influence, Influence)
        if np.any(
            influence.compute_noise_variance() / 2
            > MAX_INFLUENCE_NOISE * influence.sum_squares().total
        ):
            return False
    return True
