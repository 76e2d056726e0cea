"""Estimates the variance that blocking adds: each block's second-order term, and outlier pairs.

A block sees a pair of outliers only if it holds both, so each block returns its few most extreme
rows. The kernel's interaction on each pair is a mixed difference against inliers, as in
`_methods.second_order`.
"""

import itertools
import math
from collections.abc import Sequence, Set
from dataclasses import dataclass, replace

import numpy as np

from icudo_rs._base.runtime import Runtime
from icudo_rs._base.types import Floats, Indices
from icudo_rs._dask.chunks import Chunk, take_rows
from icudo_rs._designs.outliers import OUTLIER_THRESHOLD, compute_outlier_scores
from icudo_rs._errors.variance import compute_jackknife
from icudo_rs._input.rows import Rows
from icudo_rs._kernels.evaluator import Evaluator
from icudo_rs._methods.estimator import Measurement
from icudo_rs._methods.second_order import (
    TUPLES_PER_PROBE,
    compute_pair_coefficients,
    evaluate_probes,
)
from icudo_rs._methods.statistic import Problem

PROBE_EVALUATIONS = 2**13
_PROBE_COUNT = 512
# The size range of the subsample on which tiles measure the term.
_MIN_SUBSAMPLE_ROWS, _MAX_SUBSAMPLE_ROWS = 64, 2048


class BlockVarianceEstimator:
    """Estimates a block's second-order term within the evaluations that remain of `limit`."""

    def __init__(
        self, problem: Problem, measurement: Measurement, limit: int, rng: np.random.Generator
    ) -> None:
        self._problem, self._measurement, self._limit, self._rng = problem, measurement, limit, rng
        self.evaluations = measurement.evaluations

    def estimate_term(self) -> Floats:
        """Return the second-order term, measuring it if it is missing or approximate."""
        second_order = self._measurement.second_order
        if second_order is None:
            return self.estimate_term_excluding(frozenset())
        return self._estimate_on_subsample() if second_order.approximate else second_order.term

    def estimate_term_excluding(self, samples: Set[int]) -> Floats:
        """Return the second-order term without the components that involve `samples`."""
        problem, zeros = self._problem, np.zeros_like(self._measurement.values)
        if sum(d for index, d in enumerate(problem.kernel.orders) if index not in samples) == 1:
            return zeros
        if self._limit - self.evaluations < PROBE_EVALUATIONS:
            return self._compute_upper_bound()
        if (probes := evaluate_probes(problem.build_evaluator(), _PROBE_COUNT, 0, samples)) is None:
            return zeros
        self.evaluations += _PROBE_COUNT * TUPLES_PER_PROBE
        linear = problem.statistic.linearize(self._measurement.means)
        return np.maximum(probes.estimate_variance(linear).term, 0.0)

    def _estimate_on_subsample(self) -> Floats:
        """Measure the term on a subsample with the most general estimator, and scale it up."""
        problem, (rows,) = self._problem, self._problem.samples
        n, max_rows = rows.size, math.isqrt(max(self._limit - self.evaluations, 0))
        if (size := min(n, _MAX_SUBSAMPLE_ROWS, max_rows)) < _MIN_SUBSAMPLE_ROWS:
            return self._compute_upper_bound()
        chosen = self._rng.choice(n, size, replace=False)
        if rows.counts is not None:
            chosen = np.searchsorted(rows.counts.cumsum(), chosen, "right")
        subproblem = problem._replace(samples=[replace(rows.take(chosen), counts=None)])
        if combine := problem.statistic.combine:
            subproblem = subproblem.replace_statistic(
                combine=lambda _: combine(self._measurement.means)
            )
        estimator = problem.statistic.exact_estimators[-1](subproblem)
        measurement = estimator and estimator.run_round(1, estimator.evaluations)
        assert measurement and measurement.second_order
        self.evaluations += measurement.evaluations
        return measurement.second_order.term * (size * (size - 3) / (n * (n - 3)))

    def _compute_upper_bound(self) -> Floats:
        # The jackknife holds the second-order term twice.
        return np.maximum(compute_jackknife(self._measurement.influence).variance, 0.0) / 2


_MAX_OUTLIERS_PER_BLOCK = 8
# With more outliers than this, blocks hold enough pairs of them.
_MAX_OUTLIERS = 32
INLIER_SAMPLE_SIZE = 64
_REPEATS = 4
EVALUATIONS_PER_PAIR = 4 * _REPEATS


@dataclass(frozen=True)
class Outlier:
    score: float
    block: int
    sample: int
    row: Chunk
    # Its weight in a variance relative to an inlier: its count, or its squared relative weight.
    variance_weight: float


def find_outliers(
    chunk: Chunk, multiplicity_kind: str | None, block: int, sample: int, runtime: Runtime
) -> tuple[list[Outlier], Indices]:
    """Return the most extreme outliers of `chunk`, and their row indices."""
    arrays = tuple(column.values for column in chunk)
    features = Rows("", arrays[:-1] if multiplicity_kind else arrays).build_features()
    scores = np.zeros(0) if features is None else compute_outlier_scores(features, runtime)
    indices = np.flatnonzero(scores > OUTLIER_THRESHOLD)
    indices = indices[np.argsort(-scores[indices], kind="stable")[:_MAX_OUTLIERS_PER_BLOCK]]
    variance_weight = arrays[-1][indices] if multiplicity_kind else np.ones(len(indices))
    variance_weight = (
        (variance_weight / arrays[-1].mean()) ** 2
        if multiplicity_kind == "weights"
        else variance_weight
    )
    rows = (take_rows(chunk, np.array([index])) for index in indices)
    outliers = list(
        map(
            Outlier,
            scores[indices],
            [block] * len(indices),
            [sample] * len(indices),
            rows,
            variance_weight,
        )
    )
    return outliers, indices


def select_outliers(candidates: Sequence[Outlier], budget: float) -> list[Outlier]:
    """Return the most extreme `candidates` whose pairs fit `budget`, sorted by sample."""
    count = min(len(candidates), _MAX_OUTLIERS)
    while count > 1 and count * (count - 1) // 2 * EVALUATIONS_PER_PAIR > budget:
        count -= 1
    chosen = sorted(candidates, key=lambda outlier: -outlier.score)[:count]
    return sorted(chosen, key=lambda outlier: outlier.sample)


def compute_outlier_interactions(
    evaluator: Evaluator, chosen: Sequence[Outlier], sizes: Sequence[int], seed: int
) -> tuple[Floats, Floats] | None:
    """Return the interactions (pairs × outputs) across blocks, and the weights of their squares.

    Each of the evaluator's samples starts with its `chosen` rows. `sizes` are the full sample
    sizes.
    """
    orders, rng = evaluator.kernel.orders, np.random.default_rng(seed)
    coefficients = compute_pair_coefficients(sizes, orders)
    samples = [outlier.sample for outlier in chosen]
    pairs = [
        (i, j)
        for i, j in itertools.combinations(range(len(chosen)), 2)
        if chosen[i].block != chosen[j].block and (samples[i], samples[j]) in coefficients
    ]
    if not pairs:
        return None
    starts = np.cumsum([0, *orders])
    count = len(pairs) * _REPEATS
    inliers = [
        np.array([rng.choice(size - samples.count(k), order, replace=False) for _ in range(count)])
        + samples.count(k)
        for k, (size, order) in enumerate(zip(evaluator.sizes, orders, strict=True))
    ]
    corners = np.repeat(np.hstack(inliers).reshape(len(pairs), _REPEATS, 1, -1), 4, axis=2)
    weights = np.empty(len(pairs))
    for pair_index, (i, j) in enumerate(pairs):
        a, b = samples[i], samples[j]
        for tuples in corners[pair_index]:
            # Random slots, for a kernel that is not symmetric.
            first, second = rng.integers(orders[a]), rng.integers(orders[b] - (a == b))
            second += a == b and second >= first
            tuples[[0, 1], starts[a] + first] = i - samples.index(a)
            tuples[[0, 2], starts[b] + second] = j - samples.index(b)
        all_pairs = sizes[a] * (sizes[a] - 1) / 2 if a == b else sizes[a] * sizes[b]
        weights[pair_index] = (
            coefficients[a, b] / all_pairs * chosen[i].variance_weight * chosen[j].variance_weight
        )
    values = evaluator.evaluate_tuples(corners.reshape(-1, starts[-1])).reshape(
        len(pairs), _REPEATS, 4, -1
    )
    mixed = (values[:, :, 0] - values[:, :, 1]) - (values[:, :, 2] - values[:, :, 3])
    return mixed.mean(axis=1), weights
