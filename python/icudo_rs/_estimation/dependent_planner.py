"""The planner's choices where tuples within one cluster or time block are left out."""

import math
from itertools import chain

import numpy as np

from icudo_rs._estimation.options import Settings
from icudo_rs._estimation.planner import DEFAULT_SECONDS, EVALUATION_LIMITS, Planner
from icudo_rs._methods.dependent_tuples.correction import (
    ExactCorrectedEstimator,
    SampledCorrectedEstimator,
    TupleCorrection,
)
from icudo_rs._methods.enumeration import require_feasible
from icudo_rs._methods.estimator import Estimator, ExactEstimator
from icudo_rs._methods.sorting.between_groups import BetweenGroupSortingEstimator
from icudo_rs._methods.sorting.estimator import SortingEstimator
from icudo_rs._methods.statistic import Problem
from icudo_rs._methods.stratified.cache import CachedEnumeration
from icudo_rs._methods.stratified.estimator import StratifiedEstimator
from icudo_rs._methods.tiles.between_groups import BetweenGroupTileEstimator
from icudo_rs._methods.tiles.estimator import TileEstimator

# An exact result stays exact if that takes at most this modeled time, or this multiple of the
# time on all tuples.
EXACT_SECONDS, EXACT_FACTOR = 0.02, 8.0
# Maximum number of dependent tuples that are looked up in a table of a costly kernel's values.
MAX_LOOKUPS = 2**24


class DependentRowsPlanner:
    """Corrects the estimators that `Planner` chooses for all tuples."""

    def __init__(self, problem: Problem, settings: Settings) -> None:
        self._problem, self._settings = problem, settings
        self._correction = TupleCorrection(problem)
        self._base = base = Planner(self._correction.base_problem, settings)
        self.get_evaluation_limit, self.count_symmetry_evaluations, self.seconds_per_evaluation = (
            base.get_evaluation_limit,
            base.count_symmetry_evaluations,
            base.seconds_per_evaluation,
        )

    def choose_estimator(self, budget: int) -> Estimator:
        """Return the base planner's estimator, corrected exactly if that is cheap."""
        settings = self._settings
        # A named design fills its budget.
        reserve = SampledCorrectedEstimator.count_first_draws(budget) if settings.design else 0
        base = self._base.choose_estimator(budget - reserve)
        if isinstance(base, CachedEnumeration) and self._correction.tuples.count > MAX_LOOKUPS:
            base = base.enumeration
        if isinstance(base, StratifiedEstimator | CachedEnumeration):
            # These leave the tuples out themselves, without an evaluation.
            return base
        if not isinstance(base, ExactEstimator):
            return self._correct_by_sampling(base, settings.rng)
        seconds = max(EXACT_SECONDS, EXACT_FACTOR * base.seconds)
        if settings.requires_exact and settings.max_seconds is None:
            seconds = math.inf
        if exact := self._correct_exactly(base, seconds, budget):
            require_feasible(exact, "lower efficiency below 1, or set max_evaluations")
            return exact
        # A result that would be exact on independent rows is reproducible without `rng`.
        return self._correct_by_sampling(base, settings.lazy_rng.get_reproducible_generator())

    def find_exact_estimator(self, seconds: float, budget: float) -> ExactEstimator | None:
        base = self._base.find_exact_estimator(seconds, budget)
        return base and self._correct_exactly(base, seconds, budget)

    def _correct_by_sampling(self, base: Estimator, rng: np.random.Generator) -> Estimator:
        # The default limit counts the base estimator's evaluations, which may cost far less.
        seconds = self._correction.tuple_seconds
        max_draws = self._settings.max_evaluations or max(
            DEFAULT_SECONDS / seconds, EVALUATION_LIMITS[0]
        )
        return SampledCorrectedEstimator(
            base, self._correction, seconds / self.seconds_per_evaluation, max_draws, rng
        )

    def _correct_exactly(
        self, base: ExactEstimator, seconds: float, budget: float
    ) -> ExactEstimator | None:
        """Return an exact estimator without dependent tuples that fits the limits, or None."""
        problem = self._problem
        candidates: list[ExactEstimator] = [ExactCorrectedEstimator(base, self._correction)]
        estimators = chain(
            [base], (factory(problem) for factory in problem.statistic.exact_estimators)
        )
        if tiles := next((each for each in estimators if isinstance(each, TileEstimator)), None):
            by_pairs = [BetweenGroupTileEstimator(problem, tiles.pairwise)]
            if isinstance(base, SortingEstimator):
                by_pairs.append(BetweenGroupSortingEstimator(problem, tiles.pairwise, base.seconds))
            candidates[:0] = sorted(by_pairs, key=lambda estimator: estimator.seconds)
        # The two agree for a mean over pairs. A higher order takes its definition from the tiles.
        if sum(problem.kernel.orders) == 2:
            candidates.sort(key=lambda estimator: estimator.seconds)
        affordable = (m for m in candidates if m.seconds <= seconds and m.evaluations <= budget)
        return next(affordable, None)
