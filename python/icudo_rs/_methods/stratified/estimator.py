"""The estimator that extends one stratified sample. It needs no pilot, and repeats no tuple.

Recombines the tuples of a stratified sample whose extreme values no tail stratum explains.
"""

import math
from collections.abc import Sequence

import numpy as np

from icudo_rs._base import checks
from icudo_rs._base.types import Floats, Indices
from icudo_rs._input.dependence_groups import make_dominant_cluster_error
from icudo_rs._kernels.evaluator import Evaluator
from icudo_rs._methods.enumeration import Enumeration
from icudo_rs._methods.estimator import Estimator, GrowthSchedule, Measurement
from icudo_rs._methods.extreme_values import Recombination, Subsample
from icudo_rs._methods.statistic import Problem
from icudo_rs._methods.stratified.cache import (
    CachedEnumeration,
    ValueCache,
    build_row_evaluator,
    find_first_occurrences,
    make_tuple_keys,
)
from icudo_rs._methods.stratified.measurement import DESCRIPTION, measure_sample
from icudo_rs._methods.stratified.sequence import draw_sequence_prefix
from icudo_rs._methods.stratified.strata import MAX_TAILS, stratify_tuples

# A smaller first round could miss a heavy tail entirely, and appear precise.
FIRST_ROUND_TUPLES = 256
# A small budget limits the tail strata to one per this many evaluations.
TUPLES_PER_TAIL = 16
# With `influence=True`, the average row is sampled at least this many times.
INFLUENCE_VISITS = 4
# Tuples of heavy rows repeat, and are looked up. The draws are limited to this many per planned
# evaluation, or to the second number if that is greater.
MAX_DRAWS_PER_EVALUATION, MIN_DRAW_LIMIT = 64, 2**17


class StratifiedEstimator(Estimator):
    # Evaluations are expensive and rounds are cheap, so the steps are short.
    growth = GrowthSchedule(2, 1.25, 4)

    def __init__(
        self, problem: Problem, rng: np.random.Generator, exact: type[Enumeration] = Enumeration
    ) -> None:
        self._problem, self._rng = problem, rng
        self._evaluator, self._table = (
            build_row_evaluator(problem),
            ValueCache(problem.kernel, problem.samples),
        )
        self._tabulation, self._draw_count = CachedEnumeration(problem, (), exact), 0
        self._recombiner = Recombiner(self._evaluator, self._table, rng)
        visits = [
            math.ceil(INFLUENCE_VISITS * len(rows) / order)
            for rows, order in zip(problem.samples, problem.kernel.orders, strict=True)
            if rows.scheme and rows.scheme.keeps_influence
        ]
        self.min_evaluations = min(max([2, *visits]), self._tabulation.evaluations)

    def predict_cost(self, factor: float) -> int:
        return math.ceil(len(self._table) * (factor - 1))

    def run_round(self, factor: float, budget: int) -> Measurement | None:
        table, evaluated, total = self._table, len(self._table), self._tabulation.evaluations
        planned = (
            evaluated + self.predict_cost(factor)
            if evaluated
            else max(FIRST_ROUND_TUPLES, self.min_evaluations)
        )
        # The exact value is worth an eighth more evaluations.
        if 8 * total <= 9 * planned and total <= evaluated + budget:
            return self._compute_exact()
        if not evaluated:
            self._build_strata(budget)
        strata = self._strata
        count = math.ceil(
            self._draw_count * factor if evaluated else planned / strata.valid_fraction
        )
        count = min(count, max(MAX_DRAWS_PER_EVALUATION * planned, MIN_DRAW_LIMIT))
        count = count if strata.has_factors else min(count, evaluated + budget)
        positions, valid = self._draw_until_valid(count)
        tuples = strata.get_rows(positions)
        if len(new := valid[table.find_missing(tuples[valid])]) > budget:
            positions, valid = positions[: new[budget]], valid[valid < new[budget]]
        if len(positions) == strata.tuple_count:
            return self._compute_exact()
        if len(positions) <= self._draw_count:
            return self._compute_exact() if total <= evaluated + budget else None
        table.fill(tuples[valid], self._evaluator)
        self._draw_count, self.description = len(positions), DESCRIPTION
        # A tuple with factor 0 may take any value.
        values = np.tile(table.look_up(tuples[valid[:1]]), (len(positions), 1))
        values[valid] = table.look_up(tuples[valid])
        self._extremes = np.array([values.min(axis=0), values.max(axis=0)])
        result = self._measure(positions, values)
        bulk = valid[strata.find_strata(positions[valid]) == len(strata.tails)]
        if result.design and not result.quantiles and len(bulk):
            self._recombiner.recombine_extremes(
                tuples[bulk], values[bulk], evaluated + budget, sum(strata.set_counts)
            )
            if subsamples := self._recombiner.subsamples:
                result = self._add_excess_variance(subsamples, result, values[bulk])
        return result._replace(evaluations=len(table), shape=table.shape)

    def add_unsampled_variance(
        self, subsamples: Sequence[Subsample], measurement: Measurement
    ) -> Measurement:
        if not measurement.design:
            return measurement
        return self._add_excess_variance(subsamples, measurement, self._extremes)

    def _add_excess_variance(
        self, subsamples: Sequence[Subsample], result: Measurement, observed: Floats
    ) -> Measurement:
        """Add the variance of the values in `subsamples` that lie far beyond those `observed`."""
        assert result.design is not None
        means, peak = result.means, np.abs(observed - result.means).max(axis=0)
        terms = np.max(
            [s.estimate_unsampled_variance(means, peak, len(self._table)) for s in subsamples], 0
        )
        linear = self._problem.statistic.linearize(means)
        return result._replace(
            design=result.design.add_unsampled(*linear.bound(np.sqrt(terms)) ** 2)
        )

    def _draw_until_valid(self, count: int) -> tuple[Indices, Indices]:
        """Return at least `count` tuples of positions, and the indices of the nonzero factors."""
        while True:
            positions = draw_sequence_prefix(self._strata, self._seed, count)
            if len(valid := np.flatnonzero(self._strata.compute_factors(positions))):
                return positions, valid
            if count >= MIN_DRAW_LIMIT:
                raise make_dominant_cluster_error()
            count = min(4 * count, MIN_DRAW_LIMIT)

    def _measure(self, positions: Indices, values: Floats) -> Measurement:
        return measure_sample(self._problem, self._strata, positions, values)

    def _compute_exact(self) -> Measurement:
        self.description = self._tabulation.description
        return self._tabulation.compute_exact(self._table, self._evaluator)

    def _build_strata(self, budget: int) -> None:
        problem, kernel, rng = self._problem, self._problem.kernel, self._rng
        max_tails = min(MAX_TAILS, budget // TUPLES_PER_TAIL)
        properties = kernel.orders, kernel.symmetric, kernel.scale
        self._strata = stratify_tuples(
            problem.samples, *properties, rng, problem.runtime, max_tails
        )
        self._seed = checks.draw_seed(rng)


# A value is extreme if its distance from the median is this multiple of this quantile of all such
# distances.
EXTREME_RATIO, BASELINE_QUANTILE = 16.0, 0.75
# The numbers of extreme tuples and of their recombinations, and the fraction of the evaluation
# limit that all recombinations may use.
PARENT_COUNT, CHILD_COUNT, MAX_BUDGET_FRACTION = 6, 16, 1 / 24
# A value is similar to a parent's if it is smaller by at most this ratio.
SIMILARITY_RATIO = 4
# Without symmetry, the sample could later draw a recombination's rows in another order. So there
# must be this many sets of rows per pair of a recombination and a sampled tuple.
MIN_SETS_PER_PAIR = 1000


class Recombiner:
    def __init__(self, evaluator: Evaluator, table: ValueCache, rng: np.random.Generator) -> None:
        self._evaluator, self._table, self._rng = evaluator, table, rng
        self.subsamples: list[Subsample] = []
        self._last_table_size = 0

    def recombine_extremes(
        self, tuples: Indices, values: Floats, limit: int, set_count: int
    ) -> None:
        """Recombine the extreme bulk `tuples`, if the table has doubled and `limit` allows it.

        `set_count` is the number of unordered tuples in the data.
        """
        kernel, table = self._evaluator.kernel, self._table
        cost = (len(self.subsamples) + 1) * CHILD_COUNT
        is_affordable = cost <= MAX_BUDGET_FRACTION * limit and len(table) + CHILD_COUNT <= limit
        is_sparse = kernel.symmetric or set_count > MIN_SETS_PER_PAIR * CHILD_COUNT * len(table)
        is_due = sum(kernel.orders) > 1 and len(table) >= 2 * self._last_table_size
        if not (is_due and is_affordable and is_sparse):
            return
        center = np.median(values, axis=0)
        distances = np.abs(values - center)
        baseline = np.quantile(distances, BASELINE_QUANTILE, axis=0)
        ratios = np.divide(distances, baseline, out=np.zeros_like(distances), where=baseline > 0)
        scores = ratios.max(axis=1)
        parents = np.argsort(-scores, kind="stable")[:PARENT_COUNT]
        if len(parents := parents[scores[parents] > EXTREME_RATIO]) < 2:
            return
        children = Recombination.from_parents(
            tuples[parents], kernel.orders, CHILD_COUNT, self._rng
        )
        children = children.select(self._find_new_sets(tuples, children.tuples))
        table.fill(children.tuples, self._evaluator)
        self._last_table_size = len(table)
        by_role = values, values[parents], table.look_up(children.tuples)
        mean_square = np.square(distances).mean(axis=0)
        rates = [np.mean(SIMILARITY_RATIO * distances >= d, axis=0) for d in distances[parents]]
        self.subsamples.append(
            children.to_subsample(self._evaluator, by_role, center, mean_square, np.array(rates))
        )

    def _find_new_sets(self, sampled: Indices, children: Indices) -> Indices:
        """Return the indices of the `children` whose set of rows was not yet evaluated."""
        known = np.concatenate([sampled, *(earlier.positions for earlier in self.subsamples)])
        orders = self._evaluator.kernel.orders
        return find_first_occurrences(
            make_tuple_keys(known, orders, True), make_tuple_keys(children, orders, True)
        )
