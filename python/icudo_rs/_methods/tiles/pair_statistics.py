"""The three kinds of statistic that tiles compute, each on any number of blocks at once.

The complete statistic is the case of one block. With k means, every variance is a k × k matrix,
which the gradient of a ratio reduces to a number later.
"""

import copy
import itertools
import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from icudo_rs import _core
from icudo_rs._base.runtime import Runtime
from icudo_rs._base.types import Array, Floats, Indices
from icudo_rs._errors.moments import Moments, compute_term_moments
from icudo_rs._methods.estimator import validate_value_range
from icudo_rs._methods.statistic import Statistic
from icudo_rs._methods.tiles.center_distances import compute_squared_distance_discrepancy
from icudo_rs._methods.tiles.pair_kernel import (
    BlockPositions,
    PairKernel,
    TileSums,
    make_triangles,
    require_finite,
    sum_tiles,
)

# A difference below this fraction of its terms is rounding error.
TILE_ROUNDING = 32 * float(np.finfo(np.float64).eps)
_PROBE_ROWS = 128


class BlockMoments(NamedTuple):
    """Moments of each block. A term is the pairs within one sample, or those between two."""

    # The first axis of these four is the block.
    means: Floats
    # By sample: Σψψᵀ, where ψ is a row's influence on its own block's statistic.
    scatter: Floats
    # By term: the variance of its values on pairs, less all that single rows explain.
    residual: Floats
    # By term: the mean square of those values.
    square: Floats
    evaluations: int
    # ψ itself: means × positions.
    influence: Floats
    positions: BlockPositions

    def compute_influence_moments(self, gradient: Floats, sizes: Sequence[int]) -> list[Moments]:
        """Return each sample's moments, taking these positions to represent its `sizes` rows."""
        influence = np.einsum("k,kp->p", gradient, self.influence[: len(gradient)])
        counts = self.positions.counts
        counts = np.ones(len(influence)) if counts is None else counts
        spans = [slice(edges[0], edges[-1]) for edges in self.positions.edges]
        return [
            compute_term_moments(influence[span], size, counts[span] * (size / counts[span].sum()))
            for span, size in zip(spans, sizes, strict=True)
        ]


class ControlVariate(NamedTuple):
    """A value for each pair whose complete statistic is known."""

    # The statistic that reports it as a second mean.
    pairwise: PairStatistic
    complete: float


def _invert_positive(numbers: Any) -> Any:
    """Return 1 / x where x is positive and 0 elsewhere, for a number or an array."""
    return (numbers > 0) / (abs(numbers) + (numbers == 0))


class PairStatistic(ABC):
    """A statistic made of sums over pairs."""

    # Its name in src/bindings/moments.rs.
    kind: str
    # For each stacked row, what `_sum_tiles` subtracts from a kernel that weights multiply.
    effects: Floats | None = None
    # The number of kernel arguments from each sample.
    order = 2
    # The fewest rows of a block from which both orders of variance can be estimated.
    min_block_size = 4
    # The fraction of a block's pairs that must be evaluated.
    density = 1.0
    # Whether `sum_blocks` may multiply in float32. Whatever else reads `kernels` keeps all its
    # digits.
    allows_float32 = False

    def __init__(self, kernels: Sequence[PairKernel], units: Sequence[float]) -> None:
        self.kernels = kernels
        self.sizes = [len(table) for table in kernels[0].tables]
        # The stacked rows that `sizes` counts, if not all.
        self.row_indices: Indices | None = None
        # What the core's means must be multiplied by.
        self.value_scales = np.array(units)
        self.is_bounded = all(kernel.is_bounded for kernel in kernels)
        self.seconds = sum(kernel.seconds for kernel in kernels)

    @abstractmethod
    def sum_blocks(
        self, blocks: BlockPositions, runtime: Runtime
    ) -> tuple[TileSums, BlockPositions]:
        """Return the sums for each term of each block, and `blocks` in the order used."""

    def compute_moments(self, blocks: BlockPositions, runtime: Runtime) -> BlockMoments:
        """Evaluate all pairs within each of `blocks`, and return the moments."""
        sums, blocks = self.sum_blocks(blocks, runtime)
        by_position = [sums.within, sums.between][: len(blocks.edges)]
        fields = _core.block_moments(self.kind, by_position, sums.products, *blocks[1:])
        block_count, k = len(blocks.edges[0]) - 1, len(sums.within)
        scatter, residual, square = [field.reshape(block_count, -1, k, k) for field in fields[1:4]]
        means, influence = fields[0].reshape(block_count, k), fields[4].reshape(k, -1)
        return BlockMoments(means, scatter, residual, square, sums.pair_count, influence, blocks)

    @property
    def summed_kernels(self) -> Sequence[PairKernel]:
        return (
            [kernel.to_float32() for kernel in self.kernels]
            if self.allows_float32
            else self.kernels
        )

    def _sum_tiles(
        self, shapes: Indices, blocks: BlockPositions, runtime: Runtime, squares: bool = False
    ) -> TileSums:
        """Sum the kernel over `shapes`. A second kernel multiplies the first minus `effects`."""
        offsets = []
        if self.effects is not None:
            effects = self.effects if blocks.order is None else self.effects[blocks.order]
            offsets = [effects, np.zeros(len(effects))]
        return sum_tiles(
            self.summed_kernels, shapes, blocks, runtime, offsets=offsets, squares=squares
        )

    def select_rows(self, rows: Indices, sizes: Sequence[int]) -> PairStatistic:
        """Return a copy that uses only the stacked `rows`, with `sizes` of them per sample."""
        pairwise = copy.copy(self)
        pairwise.row_indices, pairwise.sizes = rows, list(sizes)
        return pairwise

    def rescale_means(self, means: Floats) -> Floats:
        """Convert `means` from the core's units to the data's."""
        # Plain floats overflow without a warning. Adding zero turns −0 into 0.
        scaled = zip(means.tolist(), self.value_scales.tolist(), strict=True)
        return require_finite(np.array([mean * unit + 0.0 for mean, unit in scaled]))

    def to_stacked_indices(self, indices: Indices) -> Indices:
        """Map `indices` among the selected rows to indices among all stacked rows."""
        return indices if self.row_indices is None else self.row_indices[indices]

    def compute_second_order_factors(self, sizes: Sequence[Any]) -> Floats:
        """Return the variance on `sizes` rows per unit of each residual, shaped (terms, ...).

        Term s lies within sample s, and a last one between two samples.
        """
        return np.array([2 * _invert_positive(n * (n - 1.0)) for n in sizes])

    def count_pairs(self, blocks: BlockPositions) -> int:
        """Return the number of kernel evaluations that `blocks` need."""
        pooled = map(sum, zip(*[edges.tolist() for edges in blocks.edges], strict=True))
        return sum(_count_pairs(stop - start) for start, stop in itertools.pairwise(pooled))

    def estimate_inflation(
        self, gradient: Floats, runtime: Runtime, counts: Array | None = None
    ) -> float:
        """Return the ratio of the second-order variance to its part in `BlockMoments.residual`."""
        return 1.0

    def build_control_variate(self, runtime: Runtime) -> ControlVariate | None:
        return None

    def linearize(self, means: Floats, statistic: Statistic) -> tuple[Floats, Floats, Floats]:
        """Return the means in the data's units, the value, and its gradient in the core's means."""
        means = self.rescale_means(means)
        values, gradient = statistic.linearize(means)
        if gradient is None:
            # A unit of 0 has underflowed.
            validate_value_range(abs(unit) or math.ulp(0) for unit in self.value_scales.tolist())
        return (
            means,
            values,
            self.value_scales if gradient is None else gradient[:, 0] * self.value_scales,
        )


class PairMean(PairStatistic):
    """The mean of a kernel over all pairs. With labels, it is 0 where they differ."""

    kind = "pair mean"

    def __init__(self, kernel: PairKernel, labels: Indices | None = None) -> None:
        super().__init__([kernel], [kernel.value_scale])
        self._labels = labels
        if labels is not None:
            agreeing = int(_count_pairs(np.bincount(labels)).sum())
            self.density = max(agreeing, 1) / max(_count_pairs(len(labels)), 1)
            self.is_bounded = False

    def count_pairs(self, blocks: BlockPositions) -> int:
        if self._labels is None:
            return super().count_pairs(blocks)
        return int(
            _count_pairs(
                np.diff(_find_run_offsets(np.sort(_encode_block_labels(self._labels, blocks))))
            ).sum()
        )

    def sum_blocks(
        self, blocks: BlockPositions, runtime: Runtime
    ) -> tuple[TileSums, BlockPositions]:
        (edges,) = blocks.edges
        if self._labels is None:
            return self._sum_tiles(make_triangles(edges), blocks, runtime), blocks
        keys = _encode_block_labels(self._labels, blocks)
        by_label = keys.argsort(kind="stable")
        order = by_label if blocks.order is None else blocks.order[by_label]
        counts = None if blocks.counts is None else blocks.counts[by_label]
        blocks = BlockPositions(order, blocks.edges, counts)
        runs = _find_run_offsets(keys[by_label])
        sums = self._sum_tiles(make_triangles(runs), blocks, runtime)
        products = np.add.reduceat(sums.products, runs.searchsorted(edges[:-1]))
        return sums._replace(products=products), blocks


def _find_run_offsets(keys: Indices) -> Indices:
    """Return the start of each run of equal `keys`, and the end of the last."""
    return np.flatnonzero(np.concatenate([[True], keys[1:] != keys[:-1], [True]]))


def _count_pairs(row_count: Any) -> Any:
    return row_count * (row_count - 1) // 2


def _encode_block_labels(labels: Indices, blocks: BlockPositions) -> Indices:
    """Return a key for each position that identifies its block and label."""
    (edges,) = blocks.edges
    labels = labels if blocks.order is None else labels[blocks.order]
    if len(edges) == 2:
        return labels
    return np.repeat(np.arange(len(edges) - 1), np.diff(edges)) * (int(labels.max()) + 1) + labels


class Discrepancy(PairStatistic):
    """The mean within x, plus that within y, less twice that between; times `sign`."""

    kind = "discrepancy"

    def __init__(self, kernel: PairKernel, sign: float, with_raw: bool = False) -> None:
        super().__init__([kernel], [sign * kernel.value_scale])
        self._sign, self._with_raw = sign, with_raw
        # The default limit must allow for the control variate, and for gathering blocks.
        self.seconds *= 1.7

    def build_control_variate(self, runtime: Runtime) -> ControlVariate | None:
        complete = compute_squared_distance_discrepancy(self.kernels[0], runtime)
        if complete is None:
            return None
        with_raw = Discrepancy(self.kernels[0], self._sign, with_raw=True)
        with_raw.allows_float32 = self.allows_float32
        return ControlVariate(with_raw, complete)

    def compute_second_order_factors(self, sizes: Sequence[Any]) -> Floats:
        return np.array([*super().compute_second_order_factors(sizes), 1.0 / sizes[0] / sizes[1]])

    def sum_blocks(
        self, blocks: BlockPositions, runtime: Runtime
    ) -> tuple[TileSums, BlockPositions]:
        x, y = blocks.edges
        # A block's three rectangles follow each other, while its rows are in cache.
        x, y = np.array([x[:-1], x[1:]]), np.array([y[:-1], y[1:]])
        shapes = np.concatenate([x, x, y, y, x, y]).T.reshape(-1, 4)
        return self._sum_tiles(shapes, blocks, runtime, self._with_raw), blocks


class Dependence(PairStatistic):
    """The inner product of two U-centered matrices (Székely and Rizzo 2014).

    With `squares`, also that of each with itself.
    """

    kind, order, min_block_size = "dependence", 4, 8

    def __init__(self, x: PairKernel, y: PairKernel, squares: bool) -> None:
        units = [
            x.value_scale * y.value_scale,
            x.value_scale * x.value_scale,
            y.value_scale * y.value_scale,
        ]
        super().__init__([x, y], units if squares else units[:1])
        self._has_squares = squares
        self.seconds *= 2.4 if squares else 2.0

    def compute_second_order_factors(self, sizes: Sequence[Any]) -> Floats:
        return np.array([2 * _invert_positive(n * (n - 3.0)) for n in sizes])

    def compute_centering_offsets(self, blocks: BlockPositions, runtime: Runtime) -> list[Floats]:
        """Return, for x and y, the offset that U-centering subtracts at each position."""
        (edges,) = blocks.edges
        sums = (
            sum_tiles([kernel], make_triangles(edges), blocks, runtime)
            for kernel in self.summed_kernels
        )
        return [
            _core.centring_offsets(kernel_sums.within, edges, blocks.counts) for kernel_sums in sums
        ]

    def sum_blocks(
        self, blocks: BlockPositions, runtime: Runtime
    ) -> tuple[TileSums, BlockPositions]:
        (edges,), offsets, squares = (
            blocks.edges,
            self.compute_centering_offsets(blocks, runtime),
            self._has_squares,
        )
        shapes = make_triangles(edges)
        sums = sum_tiles(
            self.summed_kernels, shapes, blocks, runtime, offsets=offsets, squares=squares
        )
        if self._has_squares:
            # Where centering left only rounding, that side has no distance variance.
            counts = np.ones(edges[-1]) if blocks.counts is None else blocks.counts
            sizes = np.add.reduceat(counts, edges[:-1])
            mean_squares = np.add.reduceat(np.square(offsets) * counts, edges[:-1], axis=1) / sizes
            has_variance = (8 * TILE_ROUNDING * sizes) ** 2 * mean_squares < sums.totals[:, 1:].T
            if not has_variance.all():
                retained = np.array([has_variance[0] & has_variance[1], *has_variance])
                sums.within[:] *= np.repeat(retained, np.diff(edges), axis=1)
                sums.products[:] *= retained.T[:, :, None] & retained.T[:, None, :]
        return sums, blocks

    def estimate_inflation(
        self, gradient: Floats, runtime: Runtime, counts: Array | None = None
    ) -> float:
        """Estimate the ratio on at most `_PROBE_ROWS` rows.

        Under dependence, a pair's interaction also holds the matrix product of the two centered
        matrices, which tiles do not compute.
        """
        size = self.sizes[0] if counts is None else int(counts.sum())
        n = min(size, _PROBE_ROWS)
        if n < 4 * self.min_block_size or not gradient.any():
            return 1.0
        rows = np.arange(n)
        if n < size:
            rows = np.random.default_rng(0).choice(size, n, replace=False)
        if counts is not None:
            rows = np.cumsum(counts).searchsorted(rows, "right")
        rows = self.to_stacked_indices(rows)
        a, b = (kernel.compute_matrix(rows, rows, runtime) for kernel in self.kernels)
        for matrix in a, b:
            _core.u_centre(matrix.reshape(-1))
        # The terms in ab, aa and bb need only two products.
        weights = gradient / np.abs(gradient).max()
        combination = weights[0] * b + weights[1] * a if self._has_squares else weights[0] * b
        direct, indirect = a * combination, runtime.matmul(a, combination)
        if self._has_squares:
            combination = weights[2] * b
            direct += b * combination
            indirect += runtime.matmul(b, combination)
        indirect /= n - 2
        full_variance = _core.u_centre((direct - indirect - indirect.T).reshape(-1))
        direct_variance = _core.u_centre(direct.reshape(-1))
        return full_variance / direct_variance if 0 < direct_variance < np.inf else 1.0


def project_covariance(matrices: Floats, gradient: Floats) -> Floats:
    """Return gᵀCg for `gradient` g and each covariance C on the last two axes of `matrices`."""
    return np.asarray(((matrices * gradient).sum(axis=-1) * gradient).sum(axis=-1))
