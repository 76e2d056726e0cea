"""Chooses an estimator from sizes and modeled costs alone. It never reads the clock."""

import math
from typing import TYPE_CHECKING

import numpy as np

from icudo_rs._estimation.first_round import predict_first_round_cost
from icudo_rs._estimation.options import Settings
from icudo_rs._kernels.symmetry import count_symmetry_check_evaluations
from icudo_rs._methods.enumeration import (
    MIN_DEDUPLICATION_SECONDS,
    DistinctRows,
    Enumeration,
    find_distinct_rows,
    require_feasible,
)
from icudo_rs._methods.estimator import Estimator, ExactEstimator
from icudo_rs._methods.statistic import Problem

if TYPE_CHECKING:
    from icudo_rs._methods.sampling.estimator import ReplicateEstimator

# The default limit is this modeled time on one core, clipped to this range of evaluations.
DEFAULT_SECONDS, EVALUATION_LIMITS = 40.0, (2**17, 2**36)
# Python's overhead makes its modeled cost a poor guide, so its default limit is lower.
PYTHON_LIMIT = 2**27
NO_LIMIT = 2**62
# A specialized exact estimator is chosen up to this time: without a tolerance, and with one.
FAST_SECONDS = (2.0, 0.05)
# Enumerating all tuples of a native kernel is chosen up to this time.
NEGLIGIBLE_SECONDS = 0.005
# The modeled time of counting the distinct rows, per row.
HASH_SECONDS = 2e-8
# A call is budget-limited if one evaluation takes this time, or if `max_evaluations` is at most
# these: for a built-in kernel, and for a user's, which may be far slower than its declared cost.
COSTLY_SECONDS, SMALL_LIMITS = 1e-3, (2**13, 2**15)
# Maximum number of kernel values that are cached, so that the errors need no more evaluations.
MAX_CACHED_VALUES = 2**21


class Planner:
    """Chooses the estimator of one problem, and its limit on evaluations."""

    _enumeration: type[Enumeration] = Enumeration

    def __init__(self, problem: Problem, settings: Settings) -> None:
        self._problem, self._settings = problem, settings
        self._may_be_exact = settings.design is None or settings.requires_exact
        self._specialized = specialized = (
            problem.find_exact_estimator() if self._may_be_exact else None
        )
        self._tuple_seconds = problem.kernel.estimate_tuple_cost(problem.samples)
        self._distinct: list[DistinctRows] | None = None
        self._is_native = problem.kernel.native
        self._is_costly = problem.kernel.cost >= COSTLY_SECONDS
        small_limit = SMALL_LIMITS[problem.kernel.custom]
        has_small_limit = (settings.max_evaluations or math.inf) <= small_limit
        # A net gains more than it wastes where it can sum one slot out.
        has_small_limit = (
            has_small_limit and problem.kernel.specialize_for_sorted_rows() is problem.kernel
        )
        # One stratified sample then replaces the net.
        self._is_budget_limited = (
            (self._is_costly or has_small_limit)
            and settings.design is None
            and problem.is_full_dataset
        )
        # The modeled time of one evaluation in a sampled run.
        self.seconds_per_evaluation = self._tuple_seconds
        if specialized and specialized.evaluations:
            self.seconds_per_evaluation, self._is_native = (
                specialized.seconds / specialized.evaluations,
                True,
            )

    def get_evaluation_limit(self) -> int:
        """Return the maximum number of evaluations that the call may make."""
        if self._settings.max_evaluations is not None:
            return self._settings.max_evaluations
        if self._settings.requires_exact:
            return NO_LIMIT
        max_limit = EVALUATION_LIMITS[1] if self._is_native else PYTHON_LIMIT
        return min(
            max(int(DEFAULT_SECONDS / self.seconds_per_evaluation), EVALUATION_LIMITS[0]), max_limit
        )

    def count_symmetry_evaluations(self) -> int:
        """Return the evaluations needed to validate `symmetric=True`, or 0 if that is skipped.

        A stratified sample shuffles each tuple, and so needs no validation. A result that may be
        reported as exact does, unless the kernel is costly.
        """
        cost = count_symmetry_check_evaluations(self._problem.kernel)
        if not (cost and self._is_budget_limited):
            return cost
        return (
            cost
            if not self._is_costly
            and self.find_exact_estimator(math.inf, self.get_evaluation_limit() - cost)
            else 0
        )

    def choose_estimator(self, budget: int) -> Estimator:
        """Return an exact estimator if one is cheap; else random blocks, or sampled tuples.

        Those two switch to landmarks or slices, once a round shows that these would cost less.
        """
        if exact := self._find_cheap_exact(budget):
            return (self._is_budget_limited and self._avoid_repeated_evaluations(exact)) or exact
        blocks = self._specialized and self._specialized.make_block_estimator(self._settings.rng)
        # A named statistic keeps its blocks, which get many tuples out of each pair's value.
        if self._is_budget_limited and not (blocks and self._problem.statistic.kinds):
            return self._switch_to_stratified()
        # Exact results never load sampling, which shortens a first call.
        from icudo_rs._estimation.shortcuts import SwitchingEstimator
        from icudo_rs._methods.row_passes import RowPassEstimator

        estimator = blocks or self._create_sampling_estimator(budget)
        if self._specialized and (shortcut := self._specialized.make_shortcut(self._settings.rng)):
            cost_ratio = 1 if blocks else self._tuple_seconds / self.seconds_per_evaluation
            estimator = SwitchingEstimator(
                estimator, shortcut, cost_ratio, self._specialized.evaluations, self._settings
            )
        passes = (
            estimator.make_row_passes(self._settings.rng)
            if self._problem.needs_row_influence
            else None
        )
        return RowPassEstimator(self._problem, estimator, passes) if passes else estimator

    def _create_sampling_estimator(self, budget: int) -> Estimator:
        return self._plan_sampling(self._problem, budget)

    def _plan_sampling(self, problem: Problem, budget: int) -> ReplicateEstimator:
        """Plan the sampling of `problem`, reserving evaluations for per-row influence if needed."""
        from icudo_rs._estimation.sampling import plan_sampling

        estimator = plan_sampling(problem, self._settings, budget)
        if self._settings.design and problem.needs_row_influence:
            # A named design grows with its budget, and must leave some for per-row influence.
            passes = estimator.make_row_passes(np.random.default_rng(0))
            if passes and estimator.min_evaluations > (
                remaining := budget - passes.min_evaluations
            ):
                return plan_sampling(problem, self._settings, max(remaining, 1))
        return estimator

    def _avoid_repeated_evaluations(self, exact: ExactEstimator) -> Estimator | None:
        """Return a replacement for an enumeration, which evaluates some tuples twice, or None."""
        if not isinstance(exact, Enumeration) or exact.evaluations > MAX_CACHED_VALUES:
            return None
        covers_all_tuples = exact.evaluations == self._enumeration(self._problem).evaluations
        if self._is_costly and covers_all_tuples and not self._settings.requires_exact:
            return self._switch_to_stratified()
        from icudo_rs._methods.stratified.cache import CachedEnumeration  # Few calls need it.

        return CachedEnumeration(self._problem, exact.distinct, self._enumeration)

    def _switch_to_stratified(self) -> Estimator:
        # It becomes exact by itself, and reuses the values that it has evaluated.
        self._may_be_exact = False
        return self._create_stratified_estimator()

    def _create_stratified_estimator(self) -> Estimator:
        from icudo_rs._methods.stratified.estimator import StratifiedEstimator  # Few calls need it.

        return StratifiedEstimator(self._problem, self._settings.rng)

    def _find_cheap_exact(self, budget: int) -> ExactEstimator | None:
        """Return an exact estimator if one is required, or costs little more than sampling."""
        problem, settings = self._problem, self._settings
        if self._specialized and self._specialized.evaluations == 0:
            return self._specialized
        if settings.requires_exact and settings.max_seconds is None:
            exact = self.find_exact_estimator(
                math.inf, budget if settings.max_evaluations else math.inf
            )
            if exact:
                require_feasible(exact, "lower efficiency below 1, or set max_evaluations")
            return exact
        if self._specialized:
            seconds = FAST_SECONDS[settings.has_tolerance]
            return self.find_exact_estimator(min(seconds, settings.max_seconds or math.inf), budget)
        seconds = self._tuple_seconds * predict_first_round_cost(problem, settings)
        if problem.kernel.native:
            seconds = max(seconds, NEGLIGIBLE_SECONDS)
        elif not settings.starts_small:
            # Later rounds would cost as much again, and an exact value is worth a few ms more.
            seconds = max(seconds, min(4 * seconds, 2 * NEGLIGIBLE_SECONDS))
        return self.find_exact_estimator(seconds, budget)

    def find_exact_estimator(self, seconds: float, budget: float) -> ExactEstimator | None:
        """Return the cheapest exact estimator within `seconds` and `budget`, or None."""
        if not self._may_be_exact:
            return None
        best = self._specialized or self._enumeration(self._problem)
        counting_seconds = HASH_SECONDS * sum(map(len, self._problem.samples))
        if (
            best.seconds > max(2 * counting_seconds, MIN_DEDUPLICATION_SECONDS)
            and not best.deduplicates_rows
        ):
            # Tuples of distinct values cost more each, so they must be at most half as many.
            max_tuples = int(
                min(min(seconds, best.seconds / 2) / self._tuple_seconds, budget, 2**50)
            )
            self._distinct = self._distinct or find_distinct_rows(self._problem, max_tuples)
            if self._distinct:
                collapsed = self._enumeration(self._problem, self._distinct)
                best = collapsed if collapsed.evaluations <= max_tuples else best
        return best if best.seconds <= seconds and best.evaluations <= budget else None
