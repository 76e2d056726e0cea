"""Finds the distinct rows of samples that have few.

Computes the complete statistic by evaluating every tuple of rows, or of distinct rows.
"""

import math
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from icudo_rs import _core
from icudo_rs._base import checks
from icudo_rs._base.runtime import Runtime
from icudo_rs._base.types import Array, Floats, Indices
from icudo_rs._designs.expansion import Expansion, compute_slot_fractions
from icudo_rs._designs.ordering import PermutedSample
from icudo_rs._errors.influence import Influence
from icudo_rs._errors.variance import Influences
from icudo_rs._input.rows import Rows
from icudo_rs._kernels.definition import repeat_by_slot
from icudo_rs._kernels.evaluator import Evaluator, SamplerFactory, make_unseeded_factory
from icudo_rs._kernels.symmetry import count_symmetry_check_evaluations
from icudo_rs._methods.estimator import (
    ROUNDING_TOLERANCE,
    ExactEstimator,
    Measurement,
    SecondOrderVariance,
    validate_value_range,
)
from icudo_rs._methods.second_order import (
    TUPLES_PER_PROBE,
    compute_pair_coefficients,
    evaluate_probes,
)
from icudo_rs._methods.statistic import Problem

MAX_DISTINCT_VALUES = 2**22


class DistinctRows(NamedTuple):
    """For each distinct value of one sample, its first row and its number of occurrences."""

    first_rows: Indices
    counts: Indices
    # The index of each row's value. It is None for unweighted independent rows.
    labels: Indices | None = None

    @classmethod
    def from_labels(cls, rows: Rows, first: Indices, labels: Indices) -> DistinctRows:
        return cls(first, np.bincount(labels, rows.counts).astype(np.int64), labels)

    @classmethod
    def from_all_rows(cls, rows: Rows) -> DistinctRows:
        """Treat every row as distinct."""
        return cls.from_labels(rows, np.arange(len(rows)), np.arange(len(rows)))


def find_distinct_rows(problem: Problem, max_tuples: int) -> list[DistinctRows] | None:
    """Return each sample's distinct rows, or None if they form well over `max_tuples` tuples."""
    orders, runtime = problem.kernel.orders, problem.runtime
    savings = [math.factorial(order) if problem.kernel.symmetric else 1 for order in orders]
    by_sample: dict[int, DistinctRows] = {}
    while pending := [k for k in range(len(orders)) if k not in by_sample]:
        tuple_count = math.prod(
            max(len(d.first_rows) ** orders[k] // savings[k], 1) for k, d in by_sample.items()
        )
        capacity = max(max_tuples, 0) * math.prod(savings[k] for k in pending) // tuple_count
        # If the samples fit together, at least one fits an equal division of the capacity.
        slot_count = sum(orders[k] for k in pending)
        limit = min(int(capacity ** (1 / slot_count) + 1e-9), MAX_DISTINCT_VALUES)
        new = {k: d for k in pending if (d := _find_distinct(problem.samples[k], limit, runtime))}
        if not new:
            return None
        by_sample |= new
    return [by_sample[k] for k in range(len(orders))]


def _find_distinct(rows: Rows, limit: int, runtime: Runtime) -> DistinctRows | None:
    """Return None if the rows are not numeric, or have more than `limit` distinct values."""
    # Rows with equal values but different weights do not form equal tuples.
    if rows.weights is not None:
        return None
    if not rows.is_numeric or any(array.dtype.itemsize > 8 for array in rows.arrays):
        return None
    # Most data exceed the limit within their first rows, which avoids converting the rest.
    head = 2 * limit + 2
    if (
        head < len(rows)
        and _core.distinct_rows(_pack_words(rows.arrays, head), limit, runtime) is None
    ):
        return None
    words = _pack_words(rows.arrays, len(rows))
    if (distinct := _core.distinct_rows(words, limit, runtime)) is None:
        return None
    if rows.is_simple_sample:
        return DistinctRows(*distinct)
    return DistinctRows.from_labels(rows, distinct[0], _core.label_rows(words, runtime))


def _pack_words(arrays: Sequence[Array], count: int) -> Floats:
    """Return the first `count` rows as 64-bit words that are equal exactly where entries are."""
    tables = [array[:count].reshape(count, -1) for array in arrays]
    words = [t.view(np.float64) if t.itemsize == 8 else t.astype(np.float64) for t in tables]
    return words[0] if len(words) == 1 else np.hstack(words)


SECONDS_PER_YEAR = 365.25 * 86400
# Below this predicted time, a search for repeated rows costs more than it saves.
MIN_DEDUPLICATION_SECONDS = 0.00125
# For the second-order term, fewer probes are uninformative, and more add no precision.
MIN_PROBES, MAX_PROBES = 16, 2048


class Enumeration(ExactEstimator):
    """Evaluates every tuple of rows or, if they are given, of the `distinct` values.

    With `repeats`, a tuple may contain a row twice, and only the means can be computed.
    """

    def __init__(
        self, problem: Problem, distinct: Sequence[DistinctRows] = (), *, repeats: bool = False
    ) -> None:
        kernel = problem.kernel
        self.description = "complete (distinct values)" if distinct else "complete"
        if not distinct and not repeats and any(r.counts is not None for r in problem.samples):
            distinct = list(map(DistinctRows.from_all_rows, problem.samples))
        self._problem, self._distinct, self._repeats = problem, distinct, repeats
        # The two orders of a pair are averaged, since only their mean has a sampling variance.
        self._averages_orders = kernel.orders == (2,) and not kernel.symmetric
        self.evaluations = self._count_tuples([len(d.first_rows) for d in distinct])
        self.seconds = min(self.evaluations, 10**290) * kernel.estimate_tuple_cost(problem.samples)

    @property
    def distinct(self) -> Sequence[DistinctRows]:
        return self._distinct

    def _count_tuples(self, value_counts: Sequence[int] = ()) -> int:
        """Count the tuples of rows or, given `value_counts`, of that many distinct values."""
        orders, symmetric = self._problem.kernel.orders, self._problem.kernel.symmetric
        if self._repeats:
            return int(math.prod(map(pow, map(len, self._problem.samples), orders)))
        if not value_counts:
            return math.prod(
                map(math.comb if symmetric else math.perm, self._problem.sizes, orders)
            )
        if not (symmetric or self._averages_orders):
            return int(math.prod(map(pow, value_counts, orders)))
        multisets = (math.comb(n + d - 1, d) for n, d in zip(value_counts, orders, strict=True))
        return math.prod(multisets) * (1 + self._averages_orders)

    def compute_means(self) -> Floats:
        if self._repeats:
            evaluator, sampler = self._prepare_with_repeats()
        else:
            if count_symmetry_check_evaluations(self._problem.kernel):
                self._problem.check_symmetry()
            evaluator, sampler = self._prepare_evaluation()
        return evaluator.compute_mean(sampler, self.evaluations, 0).reshape(evaluator.shape)

    def list_tuples(self) -> Indices:
        """Return the row indices of every tuple to evaluate."""
        positions, _ = self._make_sampler()(0).tuples(0, self.evaluations, self._problem.runtime)
        if not self._distinct:
            return positions
        slots = zip(
            repeat_by_slot(self._distinct, self._problem.kernel.orders), positions.T, strict=True
        )
        return np.column_stack([distinct.first_rows[slot] for distinct, slot in slots])

    def _prepare_evaluation(self) -> tuple[Evaluator, SamplerFactory]:
        problem = self._problem
        if not self._distinct:
            return problem.build_evaluator(), self._make_sampler()
        permuted = list(
            map(PermutedSample, problem.samples, [d.first_rows for d in self._distinct])
        )
        evaluator = problem.make_evaluator(problem.kernel, permuted, problem.runtime)
        return evaluator, self._make_sampler()

    def _make_sampler(self) -> SamplerFactory:
        problem, kernel = self._problem, self._problem.kernel
        is_unordered = kernel.symmetric or self._averages_orders
        if self._distinct:
            counts = [d.counts.tolist() for d in self._distinct]
            sampler = make_unseeded_factory(
                _core.collapsed_sampler, counts, kernel.orders, is_unordered
            )
        else:
            sampler = make_unseeded_factory(
                _core.complete_sampler, problem.sizes, kernel.orders, is_unordered, True
            )
        return partial(_make_both_orders_sampler, sampler) if self._averages_orders else sampler

    def _prepare_with_repeats(self) -> tuple[Evaluator, SamplerFactory]:
        """Return the evaluator and sampler of a V-statistic, in which counts act as weights."""
        samples, kernel = self._problem.samples, self._problem.kernel
        weights = [rows.multiplicities for rows in samples]
        expansions = [Expansion(factors=None if w is None else w / w.mean()) for w in weights]
        evaluator = Evaluator(
            kernel, list(map(PermutedSample, samples)), self._problem.runtime, expansions
        )
        return evaluator, make_unseeded_factory(
            _core.complete_sampler, evaluator.sizes, kernel.orders, False, False
        )

    def run_round(self, factor: float, budget: int) -> Measurement:
        problem, count, orders = self._problem, self.evaluations, self._problem.kernel.orders
        evaluator, sampler = self._prepare_evaluation()
        sums = evaluator.compute_row_sums(sampler, count)
        validate_value_range([high / 2 - low / 2 for _, _, low, high in sums.table])
        shifts = [total / count for total, _, _, _ in sums.table]
        means = np.add(sums.center, shifts)
        linear, fractions = problem.statistic.linearize(means), self._compute_slot_fractions()
        layout = (evaluator.sizes, orders), fractions, count, problem.kernel.symmetric
        effects, explained = _core.row_effects(sums.by_row, shifts, *layout)
        projected = linear.project_rows(effects.reshape(len(means), -1))
        influence = self._compute_influence(projected, fractions)

        second_order, evaluations = None, evaluator.evaluations
        if sum(orders) == 2 and linear.gradient is None:
            # The kernel's variance that single rows do not explain is the second-order component.
            sizes = [rows.effective_size for rows in problem.samples]
            coefficient = sum(compute_pair_coefficients(sizes, orders).values())
            by_value = zip(sums.table, shifts, explained, strict=True)
            residuals = [max(row[1] / count - shift * shift - e, 0.0) for row, shift, e in by_value]
            second_order = SecondOrderVariance(coefficient * np.array(residuals))
        elif (probes := self._count_probes(budget - count)) >= MIN_PROBES:
            is_reusable = not fractions
            row_evaluator = (
                evaluator if is_reusable else problem.build_evaluator(in_proportion=True)
            )
            # A fixed seed, so that an exact result does not vary from call to call.
            differences = evaluate_probes(row_evaluator, probes, 0)
            second_order = differences and differences.estimate_variance(linear)
            evaluations = evaluator.evaluations + (0 if is_reusable else row_evaluator.evaluations)
        return Measurement(
            means, linear.values, influence, evaluations, second_order, None, evaluator.shape
        )

    def _compute_slot_fractions(self) -> list[Floats]:
        """Return each entry's fraction of a slot, by sample, or [] if all are equal."""
        problem = self._problem
        if self._distinct:
            return [d.counts / d.counts.sum() for d in self._distinct]
        if all(rows.weights is None for rows in problem.samples):
            return []
        weights = (np.ones(len(r)) if r.weights is None else r.weights for r in problem.samples)
        return list(map(compute_slot_fractions, weights, problem.kernel.orders))

    def _compute_influence(self, effects: Floats, fractions: Sequence[Floats]) -> Influences:
        """Split `effects` (values × entries of all samples) by sample, and scale to influence."""
        problem, influence = self._problem, []
        if problem.needs_row_influence:
            # Rounding noise must not be mistaken for dependence within clusters.
            magnitudes = np.abs(effects)
            threshold = ROUNDING_TOLERANCE * magnitudes.max(axis=1, keepdims=True)
            effects = np.where(magnitudes < threshold, 0.0, effects)
        for sample, (rows, order) in enumerate(
            zip(problem.samples, problem.kernel.orders, strict=True)
        ):
            size, entries = rows.size, len(fractions[sample]) if fractions else len(rows)
            current, effects, copies = effects[:, :entries], effects[:, entries:], None
            if self._distinct:
                _, copies, labels = self._distinct[sample]
                if labels is not None and problem.needs_row_influence:
                    current, copies = current.take(labels, axis=1), rows.counts
            scale = order / size if rows.weights is None else order * fractions[sample]
            influence.append(Influence(size, order, current * scale, None, copies))
        return problem.wrap_influence(influence)

    def _count_probes(self, budget: int) -> int:
        """Return the number of probes, which add at most an eighth to all but tiny workloads."""
        limit = self.evaluations // 8
        if self._distinct:
            # Small counts must give the same result as the repeated rows would.
            cost = self._problem.kernel.estimate_tuple_cost(self._problem.samples)
            row_tuples = self._count_tuples()
            limit = (
                row_tuples // 8
                if row_tuples <= MIN_DEDUPLICATION_SECONDS / cost
                else max(limit, 256)
            )
        return min(min(budget, limit) // TUPLES_PER_PROBE, MAX_PROBES)


def require_feasible(estimator: ExactEstimator, hint: str) -> None:
    """Raise `ValueError` if `estimator` needs over half a year, or too many tuples."""
    if estimator.seconds > SECONDS_PER_YEAR / 2 or estimator.evaluations > checks.MAX_TUPLES:
        power = math.log10(max(estimator.evaluations, 1))
        years = estimator.seconds / SECONDS_PER_YEAR
        raise ValueError(
            f"the exact statistic needs about 1e{power:.0f} evaluations, or "
            f"{years:.2g} years on one core at the kernel's stated cost; {hint}"
        )


def _make_both_orders_sampler(pairs: SamplerFactory, seed: int) -> _core.Sampler:
    return _core.both_orders_sampler(pairs(seed))
