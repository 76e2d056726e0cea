"""Converts a measurement on all tuples to one on the tuples of independent rows.

Let U be the kernel's mean over all tuples, F the fraction of their weight that dependent tuples
hold, and A the part of U that those contribute. The mean over the others is (U − A) / (1 − F).

The estimators run a base estimator on all tuples, and apply that correction.
"""

import math
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from icudo_rs._base.types import Floats
from icudo_rs._designs.expansion import compute_slot_fractions
from icudo_rs._designs.ordering import PermutedSample
from icudo_rs._errors.influence import MAX_COVARIANCE_SIZE, Influence
from icudo_rs._errors.variance import Influences, compute_jackknife
from icudo_rs._input.dependence_groups import MIN_INDEPENDENT_FRACTION, make_dominant_cluster_error
from icudo_rs._input.rows import Rows
from icudo_rs._kernels.definition import repeat_by_slot
from icudo_rs._kernels.evaluator import Evaluator
from icudo_rs._methods.dependent_tuples.tuples import DependentTuples, WeightedTuples
from icudo_rs._methods.estimator import (
    DesignVariance,
    Estimator,
    ExactEstimator,
    GrowthSchedule,
    Measurement,
)
from icudo_rs._methods.extreme_values import Subsample
from icudo_rs._methods.statistic import Problem

# The predicted time to list one tuple and add it to its rows' sums.
_LISTING_SECONDS = 5e-8


class TupleCorrection:
    """Accumulates the dependent tuples: all of them, or a random sample that may grow.

    Each tuple contributes the vector weight × (value − center, 1).
    """

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self.tuples = DependentTuples(problem)
        self.tuple_seconds = problem.kernel.estimate_tuple_cost(problem.samples) + _LISTING_SECONDS
        # 0 if the sums are complete.
        self.draw_count = 0
        self._evaluator: Evaluator | None = None
        self._center: Floats | None = None
        self._base_influence: Influences | None = None

    @property
    def base_problem(self) -> Problem:
        """The problem on all tuples. Its `combine` takes the gradient at the corrected means."""
        if self._problem.statistic.combine is None:
            return self._problem
        return self._problem.replace_statistic(combine=self._combine_corrected)

    def evaluate_all(self) -> int:
        """Replace any sample by the complete sums, and return the evaluations made."""
        self._center, self.draw_count = None, 0
        evaluations = self._accumulate(self.tuples.list_all(), 0)
        if evaluations and 1 - self._totals[-1] < MIN_INDEPENDENT_FRACTION:
            raise make_dominant_cluster_error()
        return evaluations

    def evaluate_sample(self, draw_count: int, rng: np.random.Generator) -> int:
        """Add an even number of draws, and return the evaluations made.

        The two halves give independent estimates of the influence.
        """
        self.draw_count += draw_count
        return sum(self._accumulate(self.tuples.sample(draw_count // 2, rng), h) for h in (0, 1))

    def estimate_variance(self, base: Measurement) -> Floats:
        """Return the design variance that sampling the dependent tuples adds to each value."""
        if self._center is None or not self.draw_count:
            return np.zeros(len(base.values))
        variance = self._estimate_covariance(base.means).diagonal()
        return np.asarray(np.nan_to_num(variance, nan=math.inf, posinf=math.inf).clip(0))

    def apply(self, base: Measurement) -> Measurement:
        """Remove the dependent tuples from `base`, a measurement of `base_problem`."""
        if self._center is None:
            return base
        means, remaining = self._correct_means(base.means)
        # Skip these passes if the base estimator reuses its influence from the previous round.
        if self._base_influence is not base.influence:
            projection = self._find_projection(base.means)
            inputs = zip(self._problem.samples, base.influence, self._row_sums, strict=True)
            corrected = [self._correct_influence(*args, projection, remaining) for args in inputs]  # type: ignore[arg-type]
            self._base_influence = base.influence
            self._influence = self._problem.wrap_influence(corrected)
        design = base.design and base.design._replace(variance=base.design.variance / remaining**2)
        if self.draw_count:
            variance = self.estimate_variance(base)
            if design is None:
                products = (
                    self._estimate_covariance(base.means)
                    if 1 < len(variance) <= MAX_COVARIANCE_SIZE
                    else None
                )
                design = DesignVariance(
                    np.zeros(len(variance)), self.draw_count - 1, products, is_final=True
                )
            certain = design.is_final & (variance == 0)
            design = design._replace(variance=design.variance + variance, is_final=certain)
        return base._replace(
            means=means,
            values=self._problem.statistic.linearize(means).values,
            influence=self._influence,
            design=design,
            full_influence=base.full_influence or base.design is None,
        )

    def _accumulate(self, chunks: Iterable[WeightedTuples], half: int) -> int:
        """Add `chunks` to the totals and to one `half` of the row sums; return the evaluations."""
        problem, evaluations, self._base_influence = self._problem, 0, None
        self._evaluator = self._evaluator or Evaluator(
            problem.kernel, list(map(PermutedSample, problem.samples)), problem.runtime
        )
        for rows, weights in chunks:
            if not len(rows):
                continue
            values = self._evaluator.evaluate_tuples(rows)
            evaluations += len(rows)
            if self._center is None:
                self._center, width = np.median(values[:64], axis=0), values.shape[1] + 1
                self._totals, self._products = np.zeros(width), np.zeros((width, width))
                self._row_sums = [np.zeros((2, width, len(sample))) for sample in problem.samples]
            terms = np.vstack([(values - self._center).T * weights, weights])
            self._totals += terms.sum(axis=1)
            with np.errstate(over="ignore", invalid="ignore"):
                self._products += np.einsum("kt,lt->kl", terms, terms)
            slots = repeat_by_slot(self._row_sums, problem.kernel.orders)
            for sums, column in zip(slots, rows.T, strict=True):
                for target, term in zip(sums[half], terms, strict=True):
                    np.add.at(target, column, term)
        return evaluations

    def _correct_means(self, means: Floats) -> tuple[Floats, float]:
        """Return the means over the independent tuples, and their fraction of the weight."""
        if self._center is None:
            return means, 1.0
        totals = self._totals / max(self.draw_count, 1)
        remaining = max(1 - float(totals[-1]), float(np.finfo(float).eps))
        return self._center + (means - self._center - totals[:-1]) / remaining, remaining

    def _combine_corrected(self, means: Floats) -> tuple[Any, Floats]:
        assert self._problem.statistic.combine is not None
        return self._problem.statistic.combine(self._correct_means(means)[0])

    def _find_projection(self, base_means: Floats) -> Floats:
        """Return the matrix from a tuple's vector to its contribution to the statistic's values."""
        assert self._center is not None
        means, remaining = self._correct_means(base_means)
        recentering = np.vstack([np.eye(len(means)), self._center - means])
        return self._problem.statistic.linearize(means).project(recentering) / remaining

    def _estimate_covariance(self, base_means: Floats) -> Floats:
        mean, projection = self._totals / self.draw_count, self._find_projection(base_means)
        with np.errstate(over="ignore", invalid="ignore"):
            covariance = self._products / self.draw_count - np.outer(mean, mean)
            return np.asarray(projection.T @ covariance @ projection / (self.draw_count - 1))

    def _correct_influence(
        self, rows: Rows, base: Influence, row_sums: Floats, projection: Floats, remaining: float
    ) -> Influence:
        """Subtract each row's dependent tuples, and recenter its other tuples on the new mean."""
        fractions = (
            1 / rows.size
            if rows.weights is None
            else compute_slot_fractions(rows.weights, base.order)
        )
        entries, halves = slice(None) if base.row_indices is None else base.row_indices, []
        for half in range(1 + (bool(self.draw_count) or base.replicate is not None)):
            sums = row_sums[half if self.draw_count else 0]
            values = np.einsum("kv,ki->vi", -projection / max(self.draw_count // 2, 1), sums)
            totals = values.sum(axis=1, keepdims=True)
            if rows.counts is not None:
                values /= rows.counts
            values -= totals * fractions
            base_values = base.replicate if half and base.replicate is not None else base.values
            for target, base_row in zip(values, base_values / remaining, strict=True):
                target[entries] += base_row
            halves.append(values)
        replicate = halves[1] if len(halves) > 1 else None
        return base._replace(
            values=halves[0], replicate=replicate, counts=rows.counts, row_indices=None
        )


MIN_DRAWS, INITIAL_DRAWS = 2, 2**12
# A round refines each component whose design variance is at least this fraction of the other's.
_REFINED_FRACTION = 1 / 4
# The sample grows, for at most this predicted time, until its design variance is this fraction of
# the sampling variance.
_INFLUENCE_NOISE, _INFLUENCE_SECONDS = 0.005, 0.25


class ExactCorrectedEstimator(ExactEstimator):
    """Subtracts all dependent tuples from the result of an exact `base` estimator."""

    def __init__(self, base: ExactEstimator, correction: TupleCorrection) -> None:
        self._base, self._correction, self.description = base, correction, base.description
        count = correction.tuples.count
        self.evaluations = base.evaluations + count
        self.seconds = base.seconds + min(count, 10**290) * correction.tuple_seconds

    def compute_means(self) -> Floats:
        return self.run_round(1.0, self.evaluations).means

    def run_round(self, factor: float, budget: int) -> Measurement:
        evaluations = self._correction.evaluate_all()
        base = self._base.run_round(factor, budget - evaluations)
        assert base is not None
        return self._correction.apply(base)._replace(evaluations=base.evaluations + evaluations)


class SampledCorrectedEstimator(Estimator):
    """Subtracts a sample of the dependent tuples, or all of them once that is as cheap.

    One draw costs `relative_cost` evaluations of the `base` estimator.
    """

    def __init__(
        self,
        base: Estimator,
        correction: TupleCorrection,
        relative_cost: float,
        max_draws: float,
        rng: np.random.Generator,
    ) -> None:
        self._relative_cost, self._max_draws = relative_cost, max_draws
        self._base, self._correction, self._rng = base, correction, rng
        self._min_base_evaluations = (
            base.evaluations if isinstance(base, ExactEstimator) else base.min_evaluations
        )
        self.min_evaluations = self._min_base_evaluations + MIN_DRAWS
        self._base_result: Measurement | None = None
        self._evaluations = 0
        self._refines_base = self._refines_correction = True

    @staticmethod
    def count_first_draws(budget: int) -> int:
        return max(min(INITIAL_DRAWS, budget // 8), MIN_DRAWS)

    def predict_cost(self, factor: float) -> int:
        draws = self._refines_correction * self._correction.draw_count * (factor - 1)
        base_cost = self._base.predict_cost(factor) if self._refines_base else 0
        return int(draws * self._relative_cost) + base_cost

    def add_unsampled_variance(
        self, subsamples: Sequence[Subsample], measurement: Measurement
    ) -> Measurement:
        is_sampled = self._base_result and self._base_result.design
        return (
            self._base.add_unsampled_variance(subsamples, measurement)
            if is_sampled
            else measurement
        )

    def run_round(self, factor: float, budget: int) -> Measurement | None:
        previous, before = self._base_result, self._evaluations
        if previous is None:
            allowed = max(budget - self._min_base_evaluations, MIN_DRAWS)
            self._refine_correction(self.count_first_draws(budget), allowed)
        elif self._refines_correction:
            draw_count = math.ceil(self._correction.draw_count * (factor - 1))
            self._refine_correction(draw_count, budget // (1 + self._refines_base))
        evaluations = self._evaluations - before
        if self._refines_base:
            self._base_result = self._base.run_round(factor, budget - evaluations) or previous
        base = self._base_result
        if base is previous and not evaluations and self._correction.draw_count:
            # The base estimator can do no better, so the correction must make up the difference.
            self._refine_correction(self._correction.draw_count, budget)
            evaluations = self._evaluations - before
        if base is None or (base is previous and not evaluations):
            return None
        # Noise in the influence would make the sampling error imprecise, whatever the goal.
        evaluations += base.evaluations - (previous.evaluations if previous else 0)
        if draw_count := self._count_draws_for_influence(base):
            self._refine_correction(draw_count, (budget - evaluations) // 2)
        result = self._correction.apply(base)
        self._plan_next_round(base)
        return result._replace(evaluations=base.evaluations + self._evaluations)

    def _refine_correction(self, draw_count: int, budget: int) -> None:
        """Add `draw_count` draws within `budget`, or list all dependent tuples if as cheap."""
        correction = self._correction
        budget = int(min(budget, self._max_draws - correction.draw_count))
        if correction.tuples.count <= min(2 * (correction.draw_count + draw_count), budget):
            self._evaluations += correction.evaluate_all()
        elif (draw_count := min(draw_count, budget) // 2 * 2) > correction.draw_count // 8:
            self._evaluations += correction.evaluate_sample(draw_count, self._rng)

    def _count_draws_for_influence(self, base: Measurement) -> int:
        """Return the further draws that reduce the noise in the influence to `_INFLUENCE_NOISE`."""
        correction = self._correction
        with np.errstate(all="ignore"):
            ratios = correction.estimate_variance(base) / compute_jackknife(base.influence).variance
        required = correction.draw_count * float(np.nan_to_num(ratios).max()) / _INFLUENCE_NOISE
        target = min(required, _INFLUENCE_SECONDS / correction.tuple_seconds)
        return max(int(target) - correction.draw_count, 0)

    def _plan_next_round(self, base: Measurement) -> None:
        """Decide whether the next round refines the base estimate, the correction, or both."""
        self.description = self._base.description
        self._refines_base = base.design is not None
        self._refines_correction = self._correction.draw_count > 0
        if base.design and self._refines_correction:
            variance, base_variance = self._correction.estimate_variance(base), base.design.variance
            self._refines_base = bool(
                base.design.is_unstable or (base_variance >= _REFINED_FRACTION * variance).any()
            )
            self._refines_correction = bool((variance > _REFINED_FRACTION * base_variance).any())
        elif self._refines_correction:
            self.description = "all tuples, less a sample of the dependent ones"
        self.growth = self._base.growth if self._refines_base else GrowthSchedule(1, 2, 8)
