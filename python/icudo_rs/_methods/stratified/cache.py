"""A cache of the kernel's values, and the exact result computed from it without new evaluations."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import starmap, zip_longest

import numpy as np

from icudo_rs._base import checks
from icudo_rs._base.runtime import Runtime
from icudo_rs._base.types import Array, Floats, Indices
from icudo_rs._designs.ordering import PermutedSample
from icudo_rs._input.dependence_groups import has_dependent_tuples
from icudo_rs._input.rows import Rows
from icudo_rs._kernels.definition import KernelDefinition, repeat_by_slot
from icudo_rs._kernels.evaluator import Evaluator
from icudo_rs._kernels.python import PythonKernel
from icudo_rs._methods.dependent_tuples.correction import ExactCorrectedEstimator, TupleCorrection
from icudo_rs._methods.enumeration import DistinctRows, Enumeration
from icudo_rs._methods.estimator import Estimator, ExactEstimator, Measurement
from icudo_rs._methods.statistic import Problem


class ValueCache:
    """Maps tuples of row indices to the kernel's values."""

    def __init__(self, kernel: KernelDefinition, samples: Sequence[Rows]) -> None:
        self._key_options = (kernel.orders, kernel.symmetric)
        self._slot_samples = repeat_by_slot(samples, kernel.orders)
        self._keys = make_tuple_keys(
            np.empty((0, sum(kernel.orders)), np.int64), *self._key_options
        )
        self._values: Floats = np.empty(0)
        # The shape of one tuple's value.
        self.shape: tuple[int, ...] = ()

    def __len__(self) -> int:
        return len(self._keys)

    def find_missing(self, tuples: Indices) -> Indices:
        """Return the sorted indices of the first occurrences of uncached `tuples`."""
        return find_first_occurrences(self._keys, self._make_keys(tuples))

    def add(self, tuples: Indices, values: Floats, shape: tuple[int, ...]) -> None:
        values = np.concatenate([self._values, values]) if len(self) else values
        keys = np.concatenate([self._keys, self._make_keys(tuples)])
        order = np.argsort(keys, kind="stable")
        self._keys, self._values, self.shape = keys[order], values[order], shape

    def fill(self, tuples: Indices, evaluator: Evaluator) -> None:
        """Evaluate and cache the `tuples` that are missing."""
        if len(new := tuples[self.find_missing(tuples)]):
            values = evaluator.evaluate_tuples(new)
            self.add(new, values, evaluator.shape)

    def _make_keys(self, tuples: Indices) -> Array:
        """Use the user's row indices, since a row may have an entry in each of two time blocks."""
        columns = list(map(Rows.to_input_indices, self._slot_samples, tuples.T))
        return make_tuple_keys(np.column_stack(columns), *self._key_options)

    def look_up(self, tuples: Indices) -> Floats:
        keys = self._make_keys(tuples)
        indices = np.searchsorted(self._keys, keys)
        assert (self._keys.take(indices, mode="clip") == keys).all(), "a tuple is not cached"
        return self._values[indices]


class CachedEnumeration(Estimator):
    """Evaluates every tuple exactly once, of rows or of their `distinct` values."""

    def __init__(
        self,
        problem: Problem,
        distinct: Sequence[DistinctRows] = (),
        enumeration_type: type[Enumeration] = Enumeration,
    ) -> None:
        self._problem, self._distinct, self._enumeration_type = problem, distinct, enumeration_type
        self.enumeration = Enumeration(problem, distinct)
        self.description = self.enumeration.description
        self.evaluations = self.enumeration.evaluations

    def predict_cost(self, factor: float) -> int:
        return self.evaluations

    def run_round(self, factor: float, budget: int) -> Measurement:
        table = ValueCache(self._problem.kernel, self._problem.samples)
        return self.compute_exact(table, build_row_evaluator(self._problem))

    def compute_exact(self, table: ValueCache, evaluator: Evaluator) -> Measurement:
        """Evaluate the tuples that `table` lacks, and return the exact measurement."""
        kernel, tuples = self._problem.kernel, self.enumeration.list_tuples()
        if kernel.symmetric and kernel.custom:
            # Shuffle the slots, so that a wrong `symmetric=True` adds noise but no bias.
            rng = np.random.default_rng(0)
            by_sample = _split_by_sample(tuples, kernel.orders)
            tuples = np.hstack([rng.permuted(columns, axis=1) for columns in by_sample])
        table.fill(tuples, evaluator)
        return measure_from_cache(self._problem, table, self._distinct, self._enumeration_type)


def build_row_evaluator(problem: Problem) -> Evaluator:
    """Return an evaluator for tuples of row indices, ignoring counts and weights."""
    return Evaluator(problem.kernel, list(map(PermutedSample, problem.samples)), problem.runtime)


def measure_from_cache(
    problem: Problem,
    table: ValueCache,
    distinct: Sequence[DistinctRows] = (),
    enumeration_type: type[Enumeration] = Enumeration,
) -> Measurement:
    """Return the exact measurement, by enumerating a kernel that reads its values from `table`."""

    def look_up(*slots: Indices) -> Floats:
        return table.look_up(np.column_stack(slots))

    orders, symmetric = problem.kernel.orders, problem.kernel.symmetric
    kernel = PythonKernel(look_up, converts=False, orders=orders, symmetric=symmetric)
    samples = list(starmap(_replace_rows_by_indices, zip_longest(problem.samples, distinct)))
    # `samples` now holds the distinct values of unweighted independent rows, with counts.
    distinct = [
        values if values.labels is not None else DistinctRows.from_all_rows(rows)
        for rows, values in zip(samples, distinct, strict=False)
    ]
    # The table stays in this process, so the call's executor is not used.
    with Runtime(problem.runtime.workers, False) as runtime:
        cached = Problem(problem.statistic._replace(kernel=kernel), samples, runtime)
        estimator: ExactEstimator = enumeration_type(cached, distinct)
        if has_dependent_tuples(samples):
            correction = TupleCorrection(cached)
            base = enumeration_type(correction.base_problem, distinct)
            estimator = ExactCorrectedEstimator(base, correction)
        result = estimator.run_round(1.0, checks.MAX_TUPLES)
    assert result is not None
    influence = problem.wrap_influence(list(result.influence))  # type: ignore[arg-type]
    return result._replace(influence=influence, evaluations=len(table), shape=table.shape)


def _replace_rows_by_indices(rows: Rows, distinct: DistinctRows | None) -> Rows:
    """Return `rows` with each row's data replaced by its index in the table."""
    if distinct is None:
        return replace(rows, arrays=(np.arange(len(rows)),), is_tuple=False)
    if distinct.labels is None:
        return Rows(rows.name, (distinct.first_rows,), counts=distinct.counts)
    return replace(rows, arrays=(distinct.first_rows[distinct.labels],), is_tuple=False)


def make_tuple_keys(tuples: Indices, orders: Sequence[int], symmetric: bool) -> Array:
    """Return one sortable key per tuple. If `symmetric`, the order within a sample is ignored."""
    if symmetric:
        tuples = np.hstack([np.sort(t, axis=1) for t in _split_by_sample(tuples, orders)])
    return np.ascontiguousarray(tuples, np.int64).view(f"V{8 * tuples.shape[1]}").ravel()


def find_first_occurrences(known: Array, keys: Array) -> Indices:
    """Return the sorted indices of the first occurrence of each of `keys` that is not `known`."""
    first = np.unique(np.concatenate([known, keys]), return_index=True)[1] - len(known)
    return np.sort(first[first >= 0])


def _split_by_sample(tuples: Indices, orders: Sequence[int]) -> list[Indices]:
    return np.split(tuples, np.cumsum(orders[:-1], dtype=int), axis=1)
