"""Partitions of the samples into random blocks, and the design variance of each.

Estimates Hoeffding's variance components from random blocks.

A block's jackknife holds the first-order component, and the second-order one twice. The residual
of the block's pairs measures the latter, so the former follows by subtraction.
"""

import math
from bisect import bisect_right
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from icudo_rs import _core
from icudo_rs._base import checks
from icudo_rs._base.runtime import Runtime
from icudo_rs._base.types import Floats, Indices
from icudo_rs._errors.influence import compute_jackknife_factor
from icudo_rs._methods.tiles.pair_kernel import BlockPositions
from icudo_rs._methods.tiles.pair_statistics import TILE_ROUNDING, PairStatistic, project_covariance

# Blocks are summed this many rows at a time, which bounds the memory of their row sums.
_BATCH_ROWS = 2**18


@dataclass(frozen=True)
class BlockPartition:
    """A partition into `block_count` blocks, each with rows from every sample.

    A much smaller sample is reshuffled for each of several passes, so that its rows keep equal
    weights.
    """

    sizes: Sequence[int]
    block_count: int
    # Per sample: the number of rows in one pass, and the number of passes.
    rows_per_pass: Sequence[int]
    passes: Sequence[int]

    @classmethod
    def from_block_size(
        cls, sizes: Sequence[int], block_size: int, row_count: int
    ) -> BlockPartition:
        """Return blocks of about `block_size` rows a sample, on `row_count` rows of the largest."""
        count, min_size = -(-row_count // block_size), min(sizes)
        passes = 1
        if 2 * min_size < row_count or min_size < count * block_size // 2:
            blocks_per_pass = -(-min_size // block_size)
            passes = -(-count // blocks_per_pass)
            count = passes * blocks_per_pass
        rows_per_pass = [min(n, row_count) for n in sizes]
        return cls(
            sizes, count, rows_per_pass, [passes if n == min_size < row_count else 1 for n in sizes]
        )

    @classmethod
    def fit_all_rows(
        cls, sizes: Sequence[int], min_block_size: int, max_pairs: float
    ) -> BlockPartition:
        """Return the largest blocks on all rows within `max_pairs`, or of `min_block_size` rows."""
        row_count = max(sizes)
        block_sizes = range(min_block_size, max(-(-row_count // 2), min_block_size) + 1)
        count = bisect_right(
            block_sizes,
            max_pairs,
            key=lambda size: cls.from_block_size(sizes, size, row_count).max_pairs,
        )
        return cls.from_block_size(sizes, block_sizes[max(count - 1, 0)], row_count)

    @classmethod
    def fit_row_subset(
        cls, sizes: Sequence[int], block_size: int, max_pairs: float
    ) -> BlockPartition | None:
        """Return as many full blocks as `max_pairs` allows, or None if none fits."""
        block_size = min(block_size, max(sizes))
        row_counts = range(block_size, max(sizes) + 1, block_size)
        count = bisect_right(
            row_counts,
            max_pairs,
            key=lambda rows: cls.from_block_size(sizes, block_size, rows).max_pairs,
        )
        blocking = cls.from_block_size(sizes, block_size, row_counts[max(count - 1, 0)])
        return blocking if blocking.max_pairs <= max_pairs else None

    @property
    def uses_all_rows(self) -> bool:
        return list(self.rows_per_pass) == list(self.sizes)

    @property
    def widths(self) -> list[int]:
        """The rows of each sample in the largest block."""
        return [
            -(-n * passes // self.block_count)
            for n, passes in zip(self.rows_per_pass, self.passes, strict=True)
        ]

    @property
    def max_pairs(self) -> int:
        """An upper bound on the evaluations."""
        rows = sum(self.widths)
        return self.block_count * rows * (rows - 1) // 2

    def compute_edges(self) -> list[Indices]:
        """Return each sample's block offsets."""
        steps = np.arange(self.block_count + 1)
        return [
            steps * n // (self.block_count // passes)
            for n, passes in zip(self.rows_per_pass, self.passes, strict=True)
        ]

    def iter_batches(
        self, pairwise: PairStatistic, rng: np.random.Generator, runtime: Runtime
    ) -> Iterable[BlockPositions]:
        """Shuffle the rows, and yield the blocks in batches of about `_BATCH_ROWS` rows."""
        orders = [
            draw_shuffled_indices(n, row_count, passes, rng, runtime)
            for n, row_count, passes in zip(
                self.sizes, self.rows_per_pass, self.passes, strict=True
            )
        ]
        edges, step = self.compute_edges(), max(_BATCH_ROWS // sum(self.widths), 1)
        for first in range(0, self.block_count, step):
            chunks, batch_edges, position, sample_start = [], [], 0, 0
            for n, order, all_edges in zip(self.sizes, orders, edges, strict=True):
                offsets = all_edges[first : first + step + 1]
                chunks.append(order[offsets[0] : offsets[-1]] + sample_start)
                batch_edges.append(offsets - offsets[0] + position)
                position, sample_start = position + len(chunks[-1]), sample_start + n
            yield BlockPositions(pairwise.to_stacked_indices(np.concatenate(chunks)), batch_edges)


def draw_shuffled_indices(
    n: int, row_count: int, passes: int, rng: np.random.Generator, runtime: Runtime
) -> Indices:
    """Return `row_count` distinct indices below `n` in random order, for each of `passes`."""
    if 64 * row_count < n:
        return rng.choice(n, row_count, replace=False)
    order = np.empty(n * passes, dtype=np.int64)
    _core.fill_shuffles(n, checks.draw_seed(rng), order, runtime)
    return order[: row_count * passes]


@dataclass(frozen=True)
class BlockWeights:
    """The blocks' weights, and the design variance of their weighted mean.

    That mean varies more than the complete statistic by exactly the design variance, so the
    latter is a difference of two sampling variances.
    """

    # (samples, blocks)
    sizes: Floats
    by_block: Floats
    # The design variance per unit of each sample's first-order variance, and of each residual.
    first_order: Floats
    second_order: Floats

    @classmethod
    def from_partition(cls, blocking: BlockPartition, pairwise: PairStatistic) -> BlockWeights:
        sizes = np.diff(blocking.compute_edges()).astype(np.float64)
        # Equal weight for each row matters most in the smallest sample.
        smallest = sizes[np.argmin(blocking.sizes)]
        weights = smallest / smallest.sum()
        squares, passes = weights**2, np.array(blocking.passes)
        first_order = (squares / sizes).sum(axis=1) - 1 / (passes * np.array(blocking.sizes))
        complete = pairwise.compute_second_order_factors(blocking.sizes)
        complete[: len(passes)] /= passes
        second_order = (squares * pairwise.compute_second_order_factors(list(sizes))).sum(
            axis=1
        ) - complete
        # Where all rows weigh the same, this term is 0 but for rounding.
        first_order[first_order * blocking.sizes < 1e-13] = 0.0
        return cls(sizes, weights, first_order, np.maximum(second_order, 0.0))


class BlockRound(NamedTuple):
    """The first fields of `BlockMoments`, for all blocks of one round."""

    blocking: BlockPartition
    weights: BlockWeights
    means: Floats
    scatter: Floats
    residual: Floats
    square: Floats


class BlockVarianceComponents(NamedTuple):
    # By sample: n times the first-order term of the sampling variance, and its standard error.
    first_order: Floats
    first_order_error: Floats
    # By term, as in `BlockMoments`.
    residual: Floats
    square: Floats
    # The degrees of freedom of the design variance that these components imply.
    degrees_of_freedom: float
    # Whether the kernel took more than one value.
    varies: bool


def compute_jackknife_bias(pairwise: PairStatistic, sizes: Sequence[Floats | int]) -> Floats:
    """Return the jackknife's bias per unit of each residual, shaped (samples, terms, ...).

    It is n − 1 times the variance that leaving out a row adds (Efron and Stein 1981).
    """
    excess, factors = [], pairwise.compute_second_order_factors
    for sample, n in enumerate(sizes):
        reduced_sizes = [np.maximum(m - (s == sample), 1) for s, m in enumerate(sizes)]
        excess.append(np.maximum((n - 1) * (factors(reduced_sizes) - factors(sizes)), 0.0))
    return np.array(excess)


def pool_components(
    pairwise: PairStatistic,
    rounds: Sequence[BlockRound],
    fractions: Floats,
    gradient: Floats,
    inflation: float,
) -> BlockVarianceComponents:
    """Return the components of the value with `gradient`, averaged over `rounds`."""
    # The variance of a variance holds fourth powers of the gradient, which may not fit a float.
    scale = math.ldexp(1.0, math.frexp(np.abs(gradient).max())[1] - 1)
    by_round = (
        _estimate_components(pairwise, round_, gradient / scale, inflation) for round_ in rounds
    )
    first_order, errors, residual, square, dof, varies = zip(*by_round, strict=True)
    error = np.sqrt(fractions**2 @ np.square(errors))
    pooled = fractions @ first_order, error, fractions @ residual, fractions @ square
    return BlockVarianceComponents._make(
        [*(v * scale * scale for v in pooled), max(dof), any(varies)]
    )


def _estimate_components(
    pairwise: PairStatistic, round_: BlockRound, gradient: Floats, inflation: float
) -> BlockVarianceComponents:
    """Return one round's components, for the value with `gradient`."""
    weights, sizes, count = (
        round_.weights.by_block,
        round_.weights.sizes,
        round_.blocking.block_count,
    )
    residual = inflation * project_covariance(round_.residual, gradient).T
    square = project_covariance(round_.square, gradient).T
    # The jackknife needs a block with more rows than the kernel's order.
    factors = compute_jackknife_factor(np.maximum(sizes, pairwise.order + 1), pairwise.order)
    jackknife = np.where(
        sizes > pairwise.order, factors * project_covariance(round_.scatter, gradient).T, 0.0
    )
    noise = sizes * (compute_jackknife_bias(pairwise, list(sizes)) * residual).sum(axis=1)
    first_order = sizes * jackknife - noise

    def average(by_block: Floats) -> Floats:
        return np.asarray((by_block * weights).sum(axis=-1))

    def estimate_mean_variance(by_block: Floats) -> Floats:
        deviations = weights * (by_block - average(by_block)[..., None])
        return np.asarray(np.square(deviations).sum(axis=-1) * count / max(count - 1, 1))

    # If all rows were used, only the noise in their means is uncertain. The variance among blocks
    # overstates that, because it includes the variation between rows.
    signal, noise_level = np.maximum(average(first_order), 0), np.maximum(average(noise), 0)
    from_noise = 8 * signal * noise_level / sizes.sum(axis=1) + 2 * noise_level**2 / count
    uses_all_rows = np.equal(round_.blocking.rows_per_pass, round_.blocking.sizes)
    if count >= 8:
        between_blocks = estimate_mean_variance(first_order)
        first_variance = np.where(
            uses_all_rows, np.minimum(between_blocks, from_noise), between_blocks
        )
    else:
        first_variance = from_noise + np.where(uses_all_rows, 0, 2 * signal**2 / sizes.sum(axis=1))

    design = (round_.weights.first_order[:, None] * first_order).sum(axis=0)
    design += (round_.weights.second_order[:, None] * residual).sum(axis=0)
    dof = 1.0
    if count > 1 and average(design) > 0:
        # A variance with f degrees of freedom has the relative variance 2 / f. The cap allows for
        # a spread among few blocks that is small by chance.
        relative_variance = float(estimate_mean_variance(design / average(design)))
        dof = max(min(2 / max(relative_variance, 1e-9), 4.0 * (count - 1) ** 2, sizes.sum()), 1)
    varies = bool((residual > TILE_ROUNDING * square).any() or jackknife.any())
    return BlockVarianceComponents(
        average(first_order),
        np.sqrt(first_variance),
        average(residual),
        average(square),
        dof,
        varies,
    )
