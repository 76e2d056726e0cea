"""Choose landmarks by randomly pivoted Cholesky (Chen, Epperly, Tropp and Webber).

Each landmark is a row of the pool, drawn in proportion to the residual diagonal of the kernel.
Rejection sampling takes several at once, so that the work is in matrix products (Epperly, Tropp and
Webber).

The pool of random rows from which landmarks are chosen.

A permutation test is valid because the pool's distribution depends on the pooled rows, but not on
their order or their sample.
"""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from icudo_rs import _core
from icudo_rs._base.runtime import Runtime
from icudo_rs._base.types import Array, Floats, Indices
from icudo_rs._methods.landmarks.features import Features
from icudo_rs._methods.tiles.pair_kernel import PairKernel, require_finite

# The ranks that are tried.
RANKS = (8, 12, 16, 24, 32, 48, 64, 96, 128, 192, 256, 384, 512, 768, 1024)
# A residual diagonal below this fraction of the original is mostly rounding error.
_MIN_RELATIVE_PIVOT = 1e-11
_PROPOSALS = 64
_CENTRAL_ROWS = 12


class PivotedCholesky:
    """A partial Cholesky factor. The pool's first `holdout_count` rows only measure its error.

    A distance d stands for the kernel d(a, c) + d(b, c) − d(a, b) around a central row c, whose MMD
    is the energy distance and whose HSIC is the distance covariance (Sejdinovic, Sriperumbudur,
    Gretton and Fukumizu 2013).
    """

    def __init__(
        self,
        kernel: PairKernel,
        pool: LandmarkPool,
        holdout_count: int,
        rng: np.random.Generator,
        runtime: Runtime,
    ) -> None:
        self.kernel, self._pool, self.holdout_count = kernel, pool, holdout_count
        self._test_count, self._rng, self._runtime = holdout_count // 8, rng, runtime
        self.rank = self.evaluations = 0
        # The landmarks, starting with any central row, and their mean kernel values in the pool.
        self._landmarks, self._center = np.zeros(0, np.int64), np.zeros(0)
        self._to_center: Floats | None = None
        if kernel.name == "euclidean":
            candidates = np.arange(min(_CENTRAL_ROWS, len(pool.rows)))
            central = (
                self._evaluate_kernel(candidates, candidates).sum(axis=1).argmin(keepdims=True)
            )
            self._to_center = self._add_landmarks(central)[0]
            self._residuals = 2 * self._to_center
        else:
            self._residuals = require_finite(kernel.compute_diagonal(pool.rows))
        self._min_pivots = _MIN_RELATIVE_PIVOT * self._residuals
        # The pool's features, shaped (rank, rows), and the inverse of the landmarks' factor.
        self._factor, self._inverse = np.zeros((0, len(pool.rows))), np.zeros((0, 0))
        self._relative_errors: dict[int, float] = {}

    @property
    def landmark_count(self) -> int:
        return len(self._landmarks)

    def grow(self, rank: int, limit: float = math.inf, rows: int = 0) -> None:
        """Add landmarks up to `rank`, or until the residual vanishes.

        The evaluations stay within `limit`, including those of each landmark with `rows` further
        rows.
        """
        if rank > len(self._factor):
            extra = rank - len(self._factor)
            self._factor = np.concatenate([self._factor, np.empty((extra, len(self._residuals)))])
            self._inverse = np.pad(self._inverse, (0, extra))
        while self.rank < rank:
            weights = np.where(self._residuals > self._min_pivots, self._residuals, 0.0)
            weights[: self.holdout_count] = 0.0
            count = min(4 * (rank - self.rank), _PROPOSALS, math.isqrt(4 * len(weights)))
            remaining_budget = limit - self.evaluations - count**2 - self.landmark_count * rows
            max_count = int(min(rank - self.rank, remaining_budget / (rows + len(weights))))
            if max_count < 1 or not weights.any():
                return
            cumulative = np.cumsum(weights)
            proposals = np.searchsorted(cumulative, (1 - self._rng.random(count)) * cumulative[-1])
            self._extend_factor(*self._accept_proposals(proposals, max_count))

    def _accept_proposals(self, proposals: Indices, max_count: int) -> tuple[Indices, Floats]:
        """Return the accepted `proposals`, and the inverse Cholesky factor of their residual."""
        count, previous = len(proposals), self._factor[: self.rank, proposals]
        residual = self._convert_to_gram(
            proposals, proposals, self._evaluate_kernel(proposals, proposals)
        )
        if self.rank:
            residual -= self._runtime.matmul(previous.T, previous)
        thresholds = np.maximum(
            self._rng.random(count) * residual.diagonal(), self._min_pivots[proposals]
        )
        # Rounding may have overstated a diagonal. Correct it, or the row is proposed forever.
        self._residuals[proposals] = residual.diagonal()
        table, accepted = np.hstack([residual, np.eye(count)]), []
        for index, threshold in enumerate(thresholds.tolist()):
            if table[index, index] > threshold:
                table[index] /= math.sqrt(table[index, index])
                table[index + 1 :] -= table[index, index + 1 : count, None] * table[index]
                accepted.append(index)
                if len(accepted) == max_count:
                    break
        return proposals[accepted], table[accepted, count:][:, accepted]

    def _extend_factor(self, accepted: Indices, inverse: Floats) -> None:
        """Append the `accepted` pool rows to the factor, given the `inverse` of their block."""
        if not len(accepted):
            return
        old, new, matmul = self.rank, self.rank + len(accepted), self._runtime.matmul
        residual = self._convert_to_gram(accepted, slice(None), self._add_landmarks(accepted))
        if old:
            previous = self._factor[:old, accepted].T
            residual -= matmul(previous, self._factor[:old])
            self._inverse[old:new, :old] = -matmul(
                matmul(inverse, previous), self._inverse[:old, :old]
            )
        self._inverse[old:new, old:new] = inverse
        self._factor[old:new] = features = matmul(inverse, residual)
        self._residuals -= np.einsum("ij,ij->j", features, features)
        self._residuals[accepted] = 0.0
        self.rank = new

    def _add_landmarks(self, accepted: Indices) -> Floats:
        """Record the `accepted` pool rows as landmarks, and return their kernel with the pool."""
        values = self._evaluate_kernel(accepted, slice(None))
        self._landmarks = np.append(self._landmarks, self._pool.rows[accepted])
        self._center = np.append(
            self._center, values[:, : self._pool.representative_count].mean(axis=1)
        )
        return values

    def _evaluate_kernel(self, rows: Indices, columns: Indices | slice) -> Floats:
        values = self.kernel.compute_matrix(
            self._pool.rows[rows], self._pool.rows[columns], self._runtime
        )
        self.evaluations += values.size
        return values

    def _convert_to_gram(self, rows: Indices, columns: Indices | slice, raw: Floats) -> Floats:
        """Return the positive definite kernel for the `raw` values, which may be distances."""
        if self._to_center is None:
            return raw
        return np.asarray(self._to_center[rows, None] + self._to_center[columns] - raw)

    def build_features(self, rank: int | None = None) -> Features:
        """Return the feature map of the first `rank` landmarks, centered on the pool's mean."""
        rank = self.rank if rank is None else min(rank, self.rank)
        transform = self._inverse[:rank, :rank]
        if self._to_center is not None:
            transform = np.column_stack([transform.sum(axis=1), -transform])
        count = transform.shape[1]
        # If every pool row equals the central row, the only feature is the distance from it.
        transform = np.ascontiguousarray(transform) if rank else np.ones((1, 1))
        return Features(self.kernel, self._landmarks[:count], self._center[:count], transform)

    def compute_pool_features(self) -> Floats:
        """Return the centered features of the pool's representative rows, as (features, rows)."""
        features = self._factor[: self.rank, : self._pool.representative_count]
        return _center_rows(features) if self.rank else np.zeros((1, 1))

    def compute_residual_trace_fraction(self) -> float:
        """Return the residual trace as a fraction of itself plus the features' variance."""
        residual = float(np.maximum(self._residuals, 0).mean())
        explained = float(self._factor[: self.rank].var(axis=1).sum())
        return residual and residual / (residual + explained)

    @property
    def holdout_cost(self) -> int:
        """The evaluations that the estimates of the error and of the eigenvalue factors share."""
        return self._test_count * (self.holdout_count - self._test_count)

    @cached_property
    def _holdout_gram(self) -> Floats:
        """The kernel between the first holdout rows and the remaining ones."""
        rows, columns = np.arange(self._test_count), slice(self._test_count, self.holdout_count)
        return self._convert_to_gram(rows, columns, self._evaluate_kernel(rows, columns))

    @cached_property
    def _pair_variance(self) -> float:
        gram = self._holdout_gram
        return float(np.square(_center_rows(gram - gram.mean(axis=0))).mean())

    def _compute_holdout_residual(self, rank: int) -> Floats:
        if not rank:
            return self._holdout_gram
        first, rest = np.split(
            self._factor[:rank, : self.holdout_count], [self._test_count], axis=1
        )
        return self._holdout_gram - self._runtime.matmul(first.T, rest)

    def estimate_relative_error(self, rank: int) -> float:
        """Return the fraction of the kernel's variance that `rank` landmarks leave unexplained.

        The square roots are averaged over rows, since an estimate oversamples the few rows that fit
        badly, and they hardly affect a test.
        """
        if (rank := min(rank, self.rank)) not in self._relative_errors:
            variance = self._pair_variance
            squares = np.square(self._compute_holdout_residual(rank)).mean(axis=1)
            # If the kernel is 0 on all holdout pairs, only its diagonal is informative.
            fractions = squares / variance if variance else self.compute_residual_trace_fraction()
            self._relative_errors[rank] = float(np.mean(np.sqrt(fractions))) ** 2
        return self._relative_errors[rank]

    def estimate_eigenvalue_factors(self, axes: Floats) -> Floats:
        """Return a factor from 1 to 2 that corrects the eigenvalue along each of `axes`.

        Landmarks find the kernel's eigenfunctions far better than its eigenvalues, which come out
        too small. With f the features' component along a unit vector, the shortfall is the slope of
        the residual's regression on f(a) f(b).
        """
        if not self.rank:
            return np.ones(len(axes))
        features = self._runtime.matmul(axes, self._factor[: self.rank, : self.holdout_count])
        first, rest = map(_center_rows, np.split(features, [self._test_count], axis=1))
        residual = self._compute_holdout_residual(self.rank)
        products = (self._runtime.matmul(first, residual) * rest).sum(axis=1)
        squares = np.square(first).sum(axis=1) * np.square(rest).sum(axis=1)
        # Large slopes are noisy. A higher limit gains power for distances, and loses it for narrow
        # kernels.
        return np.asarray(1 + np.clip(products, 0, squares) / np.where(squares > 0, squares, 1.0))


def _center_rows(matrix: Floats) -> Floats:
    return np.asarray(matrix - matrix.mean(axis=1, keepdims=True))


MAX_POOL_ROWS = 2**14


class LandmarkPool(NamedTuple):
    # Stacked rows, in random order.
    rows: Indices
    # The number of leading rows that are a random sample. The rest are only extra candidates.
    representative_count: int


def choose_pool_size(row_count: int, min_size: int) -> int:
    """Return a pool size at which any cluster of over √n rows is likely to be represented.

    A smaller cluster hardly moves a degenerate statistic.
    """
    return min(max(8 * math.isqrt(row_count), min_size), MAX_POOL_ROWS, row_count)


def draw_pool(
    tables: Sequence[Array], representative: Indices, rng: np.random.Generator, runtime: Runtime
) -> LandmarkPool:
    """Return the `representative` rows, plus random distinct rows if most are duplicates."""
    starts = np.cumsum([0, *map(len, tables)])
    subsample = representative[:256]
    subsample_keys = [
        _core.row_keys(
            [table[subsample[(start <= subsample) & (subsample < end)] - start]], runtime
        )
        for table, start, end in zip(tables, starts, starts[1:], strict=False)
    ]
    distinct_count = len(np.unique(np.concatenate(subsample_keys)))
    if len(representative) >= starts[-1] or 2 * distinct_count > len(subsample):
        return LandmarkPool(representative, len(representative))
    keys = np.concatenate([_core.row_keys([table], runtime) for table in tables])
    distinct, _ = _core.count_keys(keys, runtime)
    extra = rng.choice(distinct, min(len(distinct), len(representative)), replace=False)
    return LandmarkPool(np.concatenate([representative, extra]), len(representative))
