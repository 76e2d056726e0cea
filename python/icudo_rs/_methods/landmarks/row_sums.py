"""A statistic as a total over the rows, of each row's sums with all others.

Landmarks approximate those sums for every row, and tiles give them exactly for a few.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from icudo_rs import _core
from icudo_rs._base.types import Floats, Indices
from icudo_rs._methods.landmarks.features import (
    Features,
    sum_kernel,
    sum_kernel_product,
    sum_outer_products,
)
from icudo_rs._methods.statistic import Problem
from icudo_rs._methods.tiles.pair_kernel import BlockPositions, PairKernel
from icudo_rs._methods.tiles.pair_statistics import PairStatistic
from icudo_rs._methods.tiles.weighted import (
    compute_weighted_mean,
    normalize_weights,
    sum_other_rows,
)

# The rounding error of a residual diagonal, relative to the original diagonal.
_ROUNDING = 1e-14
# From this row count on, errors are bounded with half the landmarks, but at least this many.
_MIN_ROWS_TO_TRUNCATE, _MIN_BOUND_RANK = 2**16, 32


class LandmarkRowSums(ABC):
    """A statistic as a function of row sums. A table is shaped (kinds of sum, stacked rows)."""

    def __init__(self, problem: Problem, pairwise: PairStatistic) -> None:
        self._pairwise, self._runtime, samples = pairwise, problem.runtime, problem.samples
        self.edges = np.cumsum([0, *pairwise.sizes])
        self.is_weighted = any(rows.weights is not None for rows in samples)
        by_sample = (
            normalize_weights(samples) if self.is_weighted else [r.get_counts() for r in samples]
        )
        # A weight or a count for each row.
        self.multiplicities = np.concatenate(by_sample, dtype=np.float64)
        self._by_sample = self._split_by_sample(self.multiplicities)
        self._totals = np.array([weights.sum() for weights in self._by_sample])
        is_unweighted = all(rows.multiplicities is None for rows in samples)
        self._positions = BlockPositions(
            None, [self.edges], None if is_unweighted else self.multiplicities
        )

    @abstractmethod
    def count_multiplications(self, ranks: Sequence[int]) -> int:
        """Return the multiplications per row that `approximate` needs at `ranks`."""

    @abstractmethod
    def approximate(self, feature_maps: Sequence[Features]) -> tuple[Floats, Floats]:
        """Return the table of all rows, and values proportional to their error bounds."""

    @abstractmethod
    def compute_exact(self, rows: Indices) -> Floats:
        """Return the exact table of `rows`. Call `approximate` first."""

    @abstractmethod
    def compute_terms(self, table: Floats, rows: Indices | None = None) -> Floats:
        """Return each row's contribution to each total. The first total is nearly the statistic."""

    def combine_totals(self, totals: Floats, covariance: Floats) -> tuple[float, Floats]:
        """Return an unbiased statistic and its gradient, from unbiased `totals`."""
        return float(totals[0]), np.ones(1)

    def compute_influence(self, table: Floats) -> Floats:
        """Return the influence of one copy of each row."""
        sample_edges = [self.edges[index : index + 2] for index in range(len(self._totals))]
        sums = list(table[: len(sample_edges), None])
        products = np.zeros((2 * len(sample_edges) - 1, 1, 1))
        kind, counts = self._pairwise.kind, self._positions.counts
        return _core.block_moments(kind, sums, products, sample_edges, counts)[4]

    @cached_property
    def fractions(self) -> Floats:
        """Each row's fraction of its sample's total multiplicity."""
        fractions = np.empty_like(self.multiplicities)
        for output, weights, total in zip(
            self._split_by_sample(fractions), self._by_sample, self._totals, strict=True
        ):
            np.divide(weights, total, out=output)
        return fractions

    def _split_by_sample(self, by_row: Floats) -> list[Floats]:
        return np.split(by_row, self.edges[1:-1])


class KernelSums(LandmarkRowSums):
    """For a mean over pairs or a discrepancy: the sums within a row's sample, and across."""

    def __init__(self, problem: Problem, pairwise: PairStatistic) -> None:
        super().__init__(problem, pairwise)
        (self._kernel,) = pairwise.kernels
        self._diagonal = self._kernel.compute_diagonal()
        # Each row's pair with itself, which a sum over its sample must exclude.
        self._self_terms = (
            self._diagonal * self.multiplicities if self.is_weighted else self._diagonal
        )
        pairs = self._totals * (self._totals - 1)
        if self.is_weighted:
            pairs = np.array(
                [(weights * sum_other_rows(weights)).sum() for weights in self._by_sample]
            )
        # Sums × samples.
        across = np.full(len(pairs), -1 / self._totals.prod())
        self._factors = np.array([1 / pairs, across])[: len(pairs)]

    def count_multiplications(self, ranks: Sequence[int]) -> int:
        return self._choose_bound_rank(ranks[0]) ** 2 // 2

    def _choose_bound_rank(self, rank: int) -> int:
        """Return the number of leading landmarks that bound the errors, at quadratic cost.

        With fewer than `rank`, a row's error includes its residual diagonal. Among many equally
        weighted rows, that is negligible beside the error of its sum over the other rows.
        """
        can_truncate = (
            self._positions.counts is None and len(self.multiplicities) >= _MIN_ROWS_TO_TRUNCATE
        )
        return min(rank, max(rank // 2, _MIN_BOUND_RANK)) if can_truncate else rank

    def approximate(self, feature_maps: Sequence[Features]) -> tuple[Floats, Floats]:
        ((kernel, landmarks, center, inverse),), matmul = feature_maps, self._runtime.matmul
        assert inverse is not None
        sums = sum_kernel(kernel, landmarks, self._positions, self._runtime)
        leading = inverse[: self._choose_bound_rank(len(inverse))]
        transform = np.vstack([matmul(matmul(sums, inverse.T), inverse), leading])
        features = Features(kernel, landmarks, np.zeros_like(center), transform)
        projections = features.compute_row_features(len(sums), self._runtime)
        # In place, because fresh memory for each step would cost as much as the kernel's values.
        residual = self._diagonal - projections[-1]
        table = self._arrange_within_between(projections[:-1], self.edges)
        scratch = projections.T.ravel()[: len(residual)]
        table[0] -= self._self_terms
        if len(leading) == len(inverse):
            table[0] += np.multiply(self.multiplicities, residual, out=scratch)
        np.maximum(residual, np.multiply(_ROUNDING, self._diagonal, out=scratch), out=residual)
        return table, np.multiply(self.fractions, np.sqrt(residual, out=residual), out=residual)

    def compute_exact(self, rows: Indices) -> Floats:
        sums = sum_kernel(self._kernel, rows, self._positions, self._runtime)
        table = self._arrange_within_between(sums, rows.searchsorted(self.edges))
        table[0] -= self._self_terms[rows]
        return table

    def compute_terms(self, table: Floats, rows: Indices | None = None) -> Floats:
        cuts = self.edges if rows is None else rows.searchsorted(self.edges)
        terms = np.empty(table.shape[1])
        for factors, start, stop in zip(self._factors.T, cuts, cuts[1:], strict=False):
            np.einsum("k,ki->i", factors, table[:, start:stop], out=terms[start:stop])
        terms *= self.multiplicities if rows is None else self.multiplicities[rows]
        return terms[None]

    def compute_influence(self, table: Floats) -> Floats:
        if not self.is_weighted:
            return super().compute_influence(table)
        return np.concatenate(compute_weighted_mean(self._by_sample, table[0], table[-1]).influence)

    @staticmethod
    def _arrange_within_between(by_sample: Floats, cuts: Indices) -> Floats:
        """Reorder the sums with each sample into (within the row's sample, with the other)."""
        table = np.empty(by_sample.shape)
        table[:, : cuts[1]] = by_sample[:, : cuts[1]]
        table[:, cuts[1] :] = by_sample[::-1, cuts[1] :]
        return table


class ProductSums(LandmarkRowSums):
    """For dependence: the sums of the product of both kernels, of the first, and of the second.

    Each kernel is centered on the mean of its features, which leaves the statistic as it is. The
    last two sums are then small, and the formula is that of Song and others (2012).
    """

    def count_multiplications(self, ranks: Sequence[int]) -> int:
        return 2 * ranks[0] * ranks[1] + (ranks[0] ** 2 + ranks[1] ** 2) // 2

    def approximate(self, feature_maps: Sequence[Features]) -> tuple[Floats, Floats]:
        runtime, matmul = self._runtime, self._runtime.matmul
        (x, y), self._offsets, (g, h), residual = zip(
            *map(self._center_features, feature_maps), strict=True
        )
        raw = [features._replace(transform=None) for features in (x, y)]
        rows, counts = np.arange(len(g)), self._positions.counts
        cross = sum_outer_products(raw[0], raw[1], rows, runtime, counts=counts)[0, 0, :-2, :-2]
        cross = matmul(matmul(y.transform, cross.T), x.transform.T)
        transform = matmul(matmul(y.transform.T, cross), x.transform)
        (products,) = x._replace(transform=transform).compute_row_features(0, runtime, raw[1])
        # The residual diagonal of one kernel times the full diagonal of the other.
        cross_terms = residual[0] * (h + residual[1]), residual[1] * (g + residual[0])
        bound = sum(
            np.sqrt(term) * np.sqrt(np.average(term, None, self.multiplicities))
            for term in cross_terms
        )
        return np.array([products - g * h, -g, -h]), self.multiplicities * bound

    def _center_features(self, features: Features) -> tuple[Features, Floats, Floats, Floats]:
        """Return the centered features, and the rows' offsets, squared norms and residuals."""
        (kernel, landmarks, _, inverse), runtime = features, self._runtime
        assert inverse is not None
        center = sum_kernel(kernel, landmarks, self._positions, runtime)[0] / self._totals[0]
        mean, diagonal = runtime.matmul(inverse, center), kernel.compute_diagonal()
        if kernel.name == "euclidean":
            # See `PivotedCholesky`. The first landmark is the central row.
            (to_center,) = kernel.compute_matrix(
                landmarks[:1], np.arange(kernel.row_count), runtime
            )
            mean, diagonal = mean - runtime.matmul(inverse, to_center[landmarks]), 2 * to_center
        transform = np.vstack([runtime.matmul(inverse.T, mean), inverse])
        projections, squares = Features(kernel, landmarks, center, transform).compute_row_features(
            1, runtime
        )
        offsets = projections + np.square(mean).sum() / 2
        residual = np.maximum(diagonal - 2 * offsets - squares, _ROUNDING * diagonal)
        if kernel.name == "euclidean":
            offsets = to_center - offsets
        return features._replace(centre=center), offsets, squares, residual

    def compute_exact(self, rows: Indices) -> Floats:
        kernels, positions = self._pairwise.kernels, self._positions
        (products,) = sum_kernel_product(kernels, rows, positions, self._runtime, self._offsets)
        (a, u), (b, v) = map(self._compute_margins, kernels, self._offsets, [rows] * 2)
        return np.array([products - a * b, u, v])

    def _compute_margins(
        self, kernel: PairKernel, offsets: Floats, rows: Indices
    ) -> tuple[Floats, Floats]:
        """Return the centered kernel's diagonal at `rows`, and their off-diagonal sums."""
        diagonal = kernel.compute_diagonal(rows) - 2 * offsets[rows]
        (sums,) = sum_kernel(kernel, rows, self._positions, self._runtime)
        sums -= self._totals[0] * offsets[rows] + (self.multiplicities * offsets).sum() + diagonal
        return (-diagonal, -sums) if kernel.name == "euclidean" else (diagonal, sums)

    def compute_terms(self, table: Floats, rows: Indices | None = None) -> Floats:
        (products, u, v), (n,) = table, self._totals
        first = (products - 2 * u * v / (n - 2)) / (n * (n - 3))
        margins = [u / (n * (n - 3)), v / ((n - 1) * (n - 2))]
        weights = self.multiplicities if rows is None else self.multiplicities[rows]
        return np.array([term * weights for term in (first, *margins)])

    def combine_totals(self, totals: Floats, covariance: Floats) -> tuple[float, Floats]:
        first, u, v = totals
        return float(first + u * v - covariance[1, 2]), np.array([1, v, u])
