"""The estimator that runs a closed form."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from icudo_rs._base.runtime import Runtime
from icudo_rs._base.types import Floats
from icudo_rs._designs.expansion import compute_slot_fractions
from icudo_rs._errors.influence import Influence, InfluenceSquares
from icudo_rs._errors.moments import Moments
from icudo_rs._input.numeric import is_all_finite
from icudo_rs._input.rows import Rows
from icudo_rs._methods.estimator import (
    ExactEstimator,
    Measurement,
    SecondOrderVariance,
    propagate_variance,
)
from icudo_rs._methods.statistic import Problem

# The core keeps ranks in 32 bits.
MAX_ROWS = 2**32 - 1
# The variance of anything smaller would underflow to a false error of 0.
_SMALLEST_SQUARABLE = 1e-140


class ClosedForm(NamedTuple):
    """A kernel's k complete means, and k × k matrices for their variance."""

    means: Floats
    # For each sample, Σψᵢψᵢᵀ over its rows.
    scatters: Sequence[Floats]
    second_order: Floats | None = None
    # As in `SecondOrderVariance`.
    approximate: bool = False
    # For each sample, of the statistic's influence.
    moments: Sequence[Moments] = ()


# A kernel's means, each sample's influence (value by row), and the second-order covariance.
type FlatInfluence = tuple[list[float], list[Floats], list[float] | None]


class InfluenceSweep(NamedTuple):
    """A closed form that finds the influence of each row. See src/exact/influence.rs."""

    # Takes each sample's multiplicities, whether they are counts, and the runtime.
    compute: Callable[[list[Floats | None], bool, Runtime], FlatInfluence]
    # Takes the rows, the means and the influence.
    is_error_unknown: Callable[[Rows, Floats, Floats], bool] | None = None
    approximate: bool = False


class SortingEstimator(ExactEstimator):
    """Uses `closed_form` for unweighted iid rows, and the slower `by_row` for all others."""

    def __init__(
        self,
        problem: Problem,
        closed_form: Callable[[Runtime], ClosedForm] | None,
        by_row: InfluenceSweep | None,
        seconds: float,
        description: str = "exact (sorting)",
        evaluations: int = 0,
    ) -> None:
        self._problem, self._by_row = problem, by_row
        is_iid = all(rows.is_simple_sample for rows in problem.samples)
        self._closed_form = closed_form if is_iid or by_row is None else None
        self.seconds, self.description, self.evaluations = seconds, description, evaluations

    def compute_means(self) -> Floats:
        result = self._compute_summary() if self._closed_form else self._compute_by_row()
        return result[0].reshape(())

    def run_round(self, factor: float, budget: int) -> Measurement:
        if self._closed_form is None:
            return self._measure_by_row()
        problem = self._problem
        means, scatters, second_order, approximate, moments = self._compute_summary()
        if any(0 < abs(mean) < _SMALLEST_SQUARABLE for mean in means.tolist()):
            scatters, second_order = [np.full_like(scatter, math.inf) for scatter in scatters], None
        values, gradient = problem.statistic.linearize(means)
        gradients = (np.eye(len(means)) if gradient is None else gradient.T).tolist()

        def project(matrix: Floats) -> Floats:
            return np.array([propagate_variance(matrix, slope) for slope in gradients])

        squares = map(
            InfluenceSquares, problem.sizes, problem.kernel.orders, map(project, scatters)
        )
        term = (
            None
            if second_order is None
            else SecondOrderVariance(project(second_order), 0.0, approximate)
        )
        return Measurement(means, values, list(squares), self.evaluations, term, moments=moments)

    def _compute_summary(self) -> ClosedForm:
        assert self._closed_form is not None
        self._problem.runtime.add_expected_work(self.evaluations)
        with np.errstate(all="ignore"):
            result = self._closed_form(self._problem.runtime)
        _require_finite(result.means)
        return result

    def _compute_by_row(self) -> tuple[Floats, list[Floats], Floats | None]:
        """Return the means, each sample's (k, rows) influence, and the second-order covariance."""
        assert self._by_row is not None
        samples = self._problem.samples
        multiplicities = [
            None if r.multiplicities is None else r.multiplicities.astype(np.float64, copy=False)
            for r in samples
        ]
        are_counts = any(rows.counts is not None for rows in samples)
        self._problem.runtime.add_expected_work(self.evaluations)
        means, influence, flat = self._by_row.compute(
            multiplicities, are_counts, self._problem.runtime
        )
        k = len(means)
        second_order = None if flat is None else np.reshape(flat, (k, k))
        return (
            _require_finite(np.array(means)),
            [values.reshape(k, -1) for values in influence],
            second_order,
        )

    def _measure_by_row(self) -> Measurement:
        problem, (means, influence, second_order) = self._problem, self._compute_by_row()
        values, gradient = problem.statistic.linearize(means)
        is_unknown = any(0 < abs(mean) < _SMALLEST_SQUARABLE for mean in means.tolist())
        if self._by_row and self._by_row.is_error_unknown:
            is_unknown |= self._by_row.is_error_unknown(problem.samples[0], means, influence[0])
        by_sample = []
        for rows, order, psi in zip(problem.samples, problem.kernel.orders, influence, strict=True):
            psi = psi if gradient is None else np.einsum("kv,ki->vi", gradient, psi)
            missed = math.inf if is_unknown else 0.0
            by_sample.append(
                Influence(rows.size, order, psi, None, rows.counts, missing_squares=missed)
            )
        term = None
        if second_order is not None:
            slopes = (np.eye(len(means)) if gradient is None else gradient.T).tolist()
            term = SecondOrderVariance(
                np.array([propagate_variance(second_order, slope) for slope in slopes]),
                0.0,
                bool(self._by_row and self._by_row.approximate),
            )
        return Measurement(means, values, problem.wrap_influence(by_sample), self.evaluations, term)


def has_row_in_all_pairs(rows: Rows, means: Floats, influence: Floats) -> bool:
    """Return whether one row is in every pair that a ratio's denominator counts.

    The error is then unknown, as in `build_pair_form`. A row's influence divided by the mean is its
    fraction of the counted pairs minus its fraction of all pairs.
    """
    for mean, values in zip(means.tolist()[1:], influence[1:], strict=True):
        if mean <= 0:
            continue
        if rows.weights is None:
            squares = np.einsum(
                "i,i", values, values if rows.counts is None else values * rows.counts
            )
            pairs = mean * math.comb(rows.size, 2)
            if squares / mean**2 + 4 / rows.size >= (1 + 1 / pairs) * (1 - 1e-12):
                return True
        # The first test is a quick bound on the second.
        elif values.max() / mean + 4 * rows.weights.max() / rows.weights.sum() >= 1 and (
            (values / mean + 2 * compute_slot_fractions(rows.weights, 2)).max() >= 1 - 1e-12
        ):
            return True
    return False


def _require_finite(means: Floats) -> Floats:
    if not is_all_finite(means):
        raise ValueError("the samples' values are so large that sums overflow; rescale them")
    return means
