"""The estimator that takes its mean from replicates of a design, and its influence from a pilot."""

import math
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from icudo_rs._base.types import TINY, Floats
from icudo_rs._errors.influence import InfluenceSquares
from icudo_rs._errors.variance import compute_jackknife
from icudo_rs._methods.estimator import DesignVariance, Estimator, Measurement, validate_value_range
from icudo_rs._methods.extreme_values import Subsample
from icudo_rs._methods.row_passes import PASS_SECONDS
from icudo_rs._methods.sampling.design_variance import (
    add_missed_terms,
    estimate_replicate_variance,
    find_max_unsampled_variance,
)
from icudo_rs._methods.sampling.pilot import Pilot
from icudo_rs._methods.sampling.pilot_size import DEFAULT_LEVEL, PILOT_SIZES, predict_pilot_cost
from icudo_rs._methods.sampling.rare_rows import (
    MIN_TUPLE_RATIO,
    RECOMBINATION_COST,
    EffectScale,
    RareRowDetector,
    recombine_largest_terms,
)
from icudo_rs._methods.sampling.replicates import Replicates
from icudo_rs._methods.sampling.row_influence import RowSampler
from icudo_rs._methods.statistic import Linearization, Problem

# The pilot is refined until the sampling variance is known to this relative error.
PILOT_PRECISION = 0.08
MAX_PILOT_VALUES = 2**26
# Without evidence of rare rows, a screen for them may add this fraction to the work.
SCREEN_WORK_FRACTION = 1 / 16
# After a screen, the design samples each row about this many times.
VISITS_AFTER_SCREEN = 8
# A term this many root mean squares from the center is evidence of rare rows.
EXTREME_TERM_RATIO = 5.0
# In a run of up to this many evaluations, a value is isolated if its deviation from the center is
# this many times that of any other.
SHORT_RUN_EVALUATIONS, ISOLATION_RATIO = 2**13, 3.0
# Error estimation may always use this fraction of `max_evaluations`. It costs 2.6% of precision.
ERROR_BUDGET_FRACTION = 0.05


class EvaluationLimit(NamedTuple):
    """The user's `max_evaluations`, within which the design must beat random tuples."""

    evaluations: int
    meets_goal: Callable[[Measurement], bool]


class ReplicateEstimator(Estimator):
    """Estimates the means from `replicates`, and the sampling variance from `pilot`.

    `replicates` may be a factory, which is called after the first pilot run. The pilot starts at
    `initial_level`, and may use `pilot_budget` evaluations or half as many as the replicates.
    """

    def __init__(
        self,
        problem: Problem,
        replicates: Replicates | Callable[[], Replicates],
        pilot: Pilot,
        initial_level: int,
        pilot_budget: int,
        limit: EvaluationLimit | None,
        rng: np.random.Generator,
    ) -> None:
        self._problem, self._source, self._pilot = problem, replicates, pilot
        self._initial_level, self._pilot_budget, self._limit = initial_level, pilot_budget, limit
        # The design effect of the last measurement, averaged over the values.
        self._design_effect = 0.0
        self._detector, self._rng = RareRowDetector(problem, pilot, rng), rng
        self._center: Floats | None = None
        self._recombinations: list[Subsample] = []
        # The deviation of the last isolated value (k), and the evaluation count at that time.
        self._isolated_deviation: Floats | float = 0.0
        self._evaluations_at_isolated = 0
        self._discarded_count = 0
        # One replicate, and one evaluation for the center.
        self.min_evaluations = 1 + (1 if callable(replicates) else replicates.min_tuples)

    @cached_property
    def _replicates(self) -> Replicates:
        return self._source() if callable(self._source) else self._source

    @property
    def _evaluations(self) -> int:
        evaluators = {self._pilot.evaluator, self._replicates.evaluator}
        return self._discarded_count + sum(evaluator.evaluations for evaluator in evaluators)

    @property
    def tuples(self) -> int:
        """The number of tuples in the estimate. They are the most recently summed ones."""
        return self._replicates.tuples

    def predict_cost(self, factor: float) -> int:
        return self._replicates.predict_cost(factor)

    def run_round(self, factor: float, budget: int) -> Measurement | None:
        limit = budget if self._center is None else self._evaluations + budget
        # A first round below the default pilot level must not grow its pilot.
        may_refine = self._center is not None or self._initial_level >= DEFAULT_LEVEL
        if self._center is None:
            self._center = self._run_initial_pilot(budget)
        elif self._limit:
            self._replicates.adapt_design(self._design_effect, self._pilot.count_outlier_ends())
        remaining = limit - self._evaluations
        if remaining < 1 or not self._replicates.extend(factor, remaining, self._center):
            return None
        measurement, scale = self._measure(self._center)
        while may_refine and self._should_grow_pilot(measurement, limit - self._evaluations):
            self._pilot.run(self._pilot.level + 1)
            measurement, scale = self._measure(self._center)
        error_budget = self._compute_error_budget(measurement)
        has_finite_scale = np.isfinite(scale.deviations).all()
        if has_finite_scale and self._detect_rare_rows(scale, limit, error_budget):
            measurement, _ = self._measure(self._center)
        should_recombine = sum(self._problem.kernel.orders) > 1 and self._has_extreme_terms
        if should_recombine and limit - self._evaluations >= RECOMBINATION_COST:
            self._recombinations += recombine_largest_terms(
                self._replicates, self._center, self._rng
            )
        subsamples = self._pilot.subsamples + self._detector.subsamples + self._recombinations
        measurement = self.add_unsampled_variance(subsamples, measurement)
        design = measurement.design
        if design and (
            self._check_isolated_value() or self._detector.needs_more_tuples(self._replicates)
        ):
            measurement = measurement._replace(design=design._replace(is_unstable=True))
        self.description, self.growth = self._replicates.description, self._replicates.growth
        return measurement._replace(evaluations=self._evaluations)

    def add_unsampled_variance(
        self, subsamples: Sequence[Subsample], measurement: Measurement
    ) -> Measurement:
        assert measurement.design is not None and self._center is not None
        unsampled = find_max_unsampled_variance(self._replicates, subsamples, self._center)
        linear = self._problem.statistic.linearize(measurement.means)
        variances = linear.bound(np.sqrt(unsampled)) ** 2
        return measurement._replace(design=measurement.design.add_unsampled(*variances))

    def _check_isolated_value(self) -> bool:
        """Record any isolated value; return whether there are too few tuples to observe another.

        Its term is small if the tuple contained an outlier. But the cause may be the tuple's other
        rows, which would have a far greater weight in tuples of inliers.
        """
        if self._evaluations <= SHORT_RUN_EVALUATIONS:
            deviations = np.concatenate(
                self._pilot.max_deviations + self._replicates.max_deviations
            )
            second, largest = np.sort(np.r_[deviations, 0 * deviations[:1]], axis=0)[-2:]
            if ((largest > ISOLATION_RATIO * second) & (largest > self._isolated_deviation)).any():
                self._isolated_deviation, self._evaluations_at_isolated = largest, self._evaluations
        return self.tuples < MIN_TUPLE_RATIO * self._evaluations_at_isolated

    @property
    def _has_extreme_terms(self) -> bool:
        threshold = EXTREME_TERM_RATIO * np.sqrt(self._replicates.mean_square)
        return bool((self._replicates.peaks[-1] > threshold).any())

    def _compute_error_budget(self, measurement: Measurement) -> float:
        """Return the evaluations that remain for error estimation.

        The budget is larger for a smaller design effect, and unlimited once the goal is met.
        """
        if self._limit is None or self._limit.meets_goal(measurement):
            return math.inf
        fraction = max(ERROR_BUDGET_FRACTION, 1 - 2 * self._design_effect)
        return fraction * self._limit.evaluations - (self._evaluations - self.tuples)

    def _detect_rare_rows(self, scale: EffectScale, limit: int, error_budget: float) -> bool:
        """Inspect and screen rows as the budgets allow. Return whether to measure again."""
        detector, replicates, problem = self._detector, self._replicates, self._problem
        had_detected = detector.has_pending_rows
        is_affordable = detector.predict_inspection_cost() <= limit - self._evaluations
        may_inspect = is_affordable and not had_detected
        if may_inspect and (self._pilot.level >= DEFAULT_LEVEL or self._has_extreme_terms):
            detector.inspect_largest_terms(replicates, scale)

        work = self._evaluations
        if detector.has_pending_rows:
            pass_budget = (
                problem.needs_row_influence
                * PASS_SECONDS
                / problem.kernel.estimate_tuple_cost(problem.samples)
            )
            inner_count = max(4 * detector.inner_count, 1)
            max_cost = max(self._pilot_budget, work, pass_budget)
        else:
            inner_count = max(8 * detector.inner_count, 1)
            memory_limit = MAX_PILOT_VALUES // len(scale.means)
            max_cost = min(SCREEN_WORK_FRACTION * work, error_budget, memory_limit)
        # A screen can miss a row, so the new tuples must sample every row several times.
        samples = zip(problem.samples, problem.kernel.orders, strict=True)
        redraw_count = max(VISITS_AFTER_SCREEN * len(rows) // order for rows, order in samples)
        redraw_count *= callable(self._source)
        remaining = (
            limit - work - predict_pilot_cost(problem.kernel, self._pilot.level) - 2 * redraw_count
        )
        if detector.predict_screen_cost(inner_count) > min(max_cost, remaining):
            return detector.has_pending_rows and not had_detected
        is_separate = replicates.evaluator is not self._pilot.evaluator
        if detector.screen_all_rows(inner_count, scale):
            self.reorder_count += 1
            if callable(self._source):
                self._discarded_count += is_separate * replicates.evaluator.evaluations
                self._replicates = self._source()
                self._draw_at_least(redraw_count, limit)
        return True

    def _draw_at_least(self, tuples: int, limit: int) -> None:
        replicates, factor = self._replicates, 1.0
        assert self._center is not None
        while replicates.extend(factor, limit - self._evaluations, self._center):
            if replicates.tuples >= tuples:
                return
            factor = max(tuples / replicates.tuples, 2)

    def make_row_passes(self, rng: np.random.Generator) -> RowSampler:
        return RowSampler(self._problem, self._pilot, rng)

    def _run_initial_pilot(self, budget: int) -> Floats:
        """Run the largest pilot that leaves enough `budget` for replicates; return the center."""
        fraction = ERROR_BUDGET_FRACTION if self._limit else 0.4
        for level in range(self._initial_level, -1, -1):
            max_cost = min(budget * (fraction if level else 0.7), budget - self.min_evaluations + 1)
            if predict_pilot_cost(self._problem.kernel, level) <= max_cost:
                self._pilot.run(level)
                break
        if self._pilot.center is not None:
            return self._pilot.center
        samples = zip(self._pilot.evaluator.sizes, self._problem.kernel.orders, strict=True)
        middle = [(size - order) // 2 + slot for size, order in samples for slot in range(order)]
        return np.asarray(self._pilot.evaluator.evaluate_tuples(np.array([middle]))[0])

    def _should_grow_pilot(self, measurement: Measurement, remaining: int) -> bool:
        """Return whether the pilot's next level is needed and fits the `remaining` evaluations."""
        pilot, replicates, level = self._pilot, self._replicates, self._pilot.level + 1
        max_cost = max(self._pilot_budget, replicates.tuples // 2)
        max_cost = min(max_cost, remaining // 2, MAX_PILOT_VALUES // len(measurement.means))
        kernel = self._problem.kernel
        if level in (0, len(PILOT_SIZES)) or (cost := predict_pilot_cost(kernel, level)) > max_cost:
            return False
        variance, error, *_ = compute_jackknife(measurement.influence)
        # Values far outside the pilot's range show that it has missed a kind of tuple.
        missed = replicates.high - replicates.low > 8 * (pilot.high - pilot.low)
        is_needed = (
            level <= DEFAULT_LEVEL or np.any(error > PILOT_PRECISION * variance) or np.any(missed)
        )
        return bool(is_needed) and cost <= self._compute_error_budget(measurement)

    def _measure(self, center: Floats) -> tuple[Measurement, EffectScale]:
        """Return the current measurement, and the scale of row effects that it implies."""
        replicates, pilot = self._replicates, self._pilot
        shift = sum(b.count * b.means.sum(axis=0) for b in replicates.batches) / replicates.tuples
        linear = self._problem.statistic.linearize(center + shift)
        ranges = np.maximum(replicates.high, pilot.high) - np.minimum(replicates.low, pilot.low)
        validate_value_range(ranges)
        # The variance of one tuple's value, propagated to the statistic.
        variance = linear.bound(np.sqrt(np.maximum(replicates.mean_square - shift**2, 0.0))) ** 2
        ranges = linear.bound(np.maximum(ranges, 0.0))
        between = design = DesignVariance(np.full(len(ranges), math.inf), 1)
        if len(replicates.batches[0].means) > 1:
            between = estimate_replicate_variance(replicates, linear)
            design = add_missed_terms(between, replicates, pilot, linear, ranges, variance)
            # Rare events that no replicate sampled count towards the kernel's variance too.
            unsampled = np.where(ranges > 0, design.variance - between.variance, 0.0)
            variance = variance + unsampled * replicates.tuples
        residual = between.variance * replicates.tuples
        if self._limit:
            is_valid = (variance > 0) & np.isfinite(variance) & np.isfinite(residual)
            ratios = residual[is_valid] / variance[is_valid]
            self._design_effect = float(np.mean(ratios)) if is_valid.any() else 0.0
        squares, second_order = pilot.estimate_variance_terms(linear)
        is_unknown = np.isinf(design.variance)
        influence = self._bound_influence(squares, linear, variance, residual, is_unknown)
        measurement = Measurement(
            center + shift,
            linear.values,
            influence,
            self._evaluations,
            second_order,
            design,
            replicates.evaluator.shape,
            pilot.influence,
        )
        deviations = [
            np.sqrt(size * (np.maximum(total, 0) + error)) / order + TINY**0.5
            for size, order, total, error, _ in influence
        ]
        return measurement, EffectScale(center + shift, linear, deviations)

    def _bound_influence(
        self,
        measured: list[InfluenceSquares],
        linear: Linearization,
        variance: Floats,
        residual: Floats,
        is_unknown: np.ndarray,
    ) -> list[InfluenceSquares]:
        """Return the pilot's `measured` variance terms, with lower bounds on their errors.

        `variance` is that of one tuple's value, and `residual` is the part of it that the
        design does not remove.
        """
        pilot, problem = self._pilot, self._problem
        if not pilot.anchors:
            samples = zip(problem.sizes, problem.kernel.orders, strict=True)
            return [InfluenceSquares(n, d, np.full_like(variance, math.inf)) for n, d in samples]
        is_bound = pilot.too_few_events if linear.gradient is None else np.all(pilot.too_few_events)
        is_bound = is_bound | self._detector.has_pending_rows
        pilot_size, bounded = PILOT_SIZES[pilot.level], []
        anchor_count = pilot_size.groups * pilot_size.anchors
        for squares in measured:
            size, order, total, error, _ = squares
            # A few groups can agree by chance, so the error has a lower bound, from the number of
            # anchors and from the residual variance of their inner samples.
            noise = np.where(is_unknown, 0.0, residual) * (order**2 / size / pilot_size.inner_count)
            error = np.maximum(error, np.maximum(2 * total, noise) / math.sqrt(anchor_count))
            # With too few events or unscreened rare rows, use Hoeffding's bound d / n · Var(g).
            error = np.where(is_bound, np.maximum(error, variance * order / size), error)
            total = np.where(is_unknown, math.inf, total)
            bounded.append(squares._replace(total=total, error=error))
        return bounded
