"""Estimates the influence of every row from two independent partitions into random blocks.

With weights, a heavy row fills several block positions.

A few heavy rows hold most of the variance. With one position each they would be in no more pairs
than any other row, and would dominate the sums of the rows in their blocks.
"""

import math
from collections.abc import Sequence

import numpy as np

from icudo_rs._base.types import TINY, Floats
from icudo_rs._errors.influence import Influence
from icudo_rs._methods.extreme_values import Subsample
from icudo_rs._methods.statistic import Problem
from icudo_rs._methods.tiles.block_partition import BlockPartition
from icudo_rs._methods.tiles.pair_kernel import BlockPositions, require_finite
from icudo_rs._methods.tiles.pair_statistics import PairStatistic
from icudo_rs._methods.tiles.weighted import (
    compute_weighted_mean,
    estimate_row_effects,
    normalize_weights,
    sum_row_effects,
)

# Rows of each sample in a block of the first pass.
_INITIAL_BLOCK_SIZE = 24


class BlockPasses:
    """Estimates per-row influence twice, from independent random blocks."""

    # Empty: the estimator's blocks use every row, so a pass finds no new extreme values.
    subsamples: Sequence[Subsample] = ()

    def __init__(self, problem: Problem, pairwise: PairStatistic, rng: np.random.Generator) -> None:
        self._problem, self._pairwise, self._rng = problem, pairwise, rng
        self._min_block_size = 2 * pairwise.min_block_size
        # The number of block positions that each sample fills.
        self._position_counts = pairwise.sizes
        self.evaluations, self.seconds = 0, pairwise.seconds
        self.min_evaluations = self._count_evaluations(self._min_block_size)
        # Each is shaped (means, stacked rows).
        self._replicates: list[Floats] = []

    def _count_evaluations(self, block_size: int) -> int:
        return (
            2
            * BlockPartition.from_block_size(
                self._position_counts, block_size, max(self._position_counts)
            ).max_pairs
        )

    def start(self, budget: int, means: Floats) -> float:
        target = self._count_evaluations(math.ceil(_INITIAL_BLOCK_SIZE / self._pairwise.density))
        size = max(min(target, budget), self.min_evaluations)
        self.run(size, means)
        return size

    def run(self, size: int, means: Floats) -> None:
        blocking = BlockPartition.fit_all_rows(
            self._position_counts, self._min_block_size, size / 2
        )
        with np.errstate(over="ignore", invalid="ignore"):
            self._replicates = [
                require_finite(self._estimate_replicate(blocking)) for _ in range(2)
            ]

    def compute_influence(self, means: Floats) -> list[Influence]:
        problem, pairwise = self._problem, self._pairwise
        gradient = pairwise.linearize(means / pairwise.value_scales, problem.statistic)[2]
        cuts = np.cumsum(pairwise.sizes[:-1], dtype=np.int64)
        replicates = (
            np.split(np.einsum("k,ki->i", gradient, replicate), cuts)
            for replicate in self._replicates
        )
        return [
            Influence(
                size, pairwise.order, (first - first.mean())[None], (second - second.mean())[None]
            )
            for size, first, second in zip(pairwise.sizes, *replicates, strict=True)
        ]

    def _estimate_replicate(self, blocking: BlockPartition) -> Floats:
        """Return each row's influence on the means, from one random partition.

        In a block of b rows, b² / (b − d) times a row's influence has the same mean for any b.
        """
        pairwise, order = self._pairwise, self._pairwise.order
        totals = np.zeros((len(pairwise.value_scales), sum(pairwise.sizes)))
        for blocks in blocking.iter_batches(pairwise, self._rng, self._problem.runtime):
            moments = pairwise.compute_moments(blocks, self._problem.runtime)
            self.evaluations += moments.evaluations
            widths = np.concatenate(np.diff(blocks.edges))
            scaled = moments.influence * np.repeat(
                widths**2 / np.maximum(widths - order, 1), widths
            )
            assert moments.positions.order is not None
            for total, values in zip(totals, scaled, strict=True):
                np.add.at(total, moments.positions.order, values)
        sizes = np.array(pairwise.sizes, np.float64)
        return totals * np.repeat((sizes - order) / sizes**2 / blocking.passes, pairwise.sizes)


class WeightedPasses(BlockPasses):
    """Blocks estimate each row's Σ wⱼ (kᵢⱼ − eᵢ − eⱼ), and the effects e are added back exactly."""

    def __init__(self, problem: Problem, pairwise: PairStatistic, rng: np.random.Generator) -> None:
        super().__init__(problem, pairwise, rng)
        self._weights = normalize_weights(problem.samples)
        # No position exceeds 1.5 times the mean weight, and positions number under twice the rows.
        copies = [np.rint(w / w.mean()).clip(1).astype(np.int64) for w in self._weights]
        self._position_counts = [int(counts.sum()) for counts in copies]
        self._min_block_size = pairwise.min_block_size
        self.min_evaluations = self._count_evaluations(self._min_block_size)
        self._stacked_weights, self._copies = np.concatenate(self._weights), np.concatenate(copies)
        rows = np.repeat(np.arange(len(self._stacked_weights)), self._copies)
        self._expanded = pairwise.select_rows(rows, self._position_counts)

    def start(self, budget: int, means: Floats) -> float:
        effects_budget, runtime = (
            min(budget // 3, budget - self.min_evaluations),
            self._problem.runtime,
        )
        self._effects, evaluations = estimate_row_effects(
            self._pairwise, self._weights, effects_budget, runtime
        )
        self.evaluations += evaluations
        return super().start(budget - evaluations, means)

    def _estimate_replicate(self, blocking: BlockPartition) -> Floats:
        """Return each row's influence, from its block sums scaled up to all rows."""
        runtime, sizes = self._problem.runtime, self._position_counts
        within, between = sum_row_effects(self._weights, self._effects)
        for blocks in blocking.iter_batches(self._expanded, self._rng, runtime):
            sums, (order, edges, counts) = self._pairwise.sum_blocks(
                self._merge_duplicates(blocks), runtime
            )
            assert order is not None and counts is not None
            self.evaluations += sums.pair_count
            widths, effects = np.diff(blocks.edges), self._effects[order]
            # A row's estimate is the mean over its positions.
            fractions = counts / np.maximum(self._stacked_weights[order], TINY)
            terms = np.array([counts, counts * effects])
            totals = [
                np.add.reduceat(terms[:, : offsets[-1]], offsets[:-1], axis=1) for offsets in edges
            ]
            for side, offsets in enumerate(edges):
                span = slice(offsets[0], offsets[-1])
                rows = np.diff(offsets)
                passes = blocking.passes[side]
                paired_weight, paired_effects = (
                    np.repeat(totals[side], rows, axis=1) - terms[:, span]
                )
                residual = sums.within[0, span] - effects[span] * paired_weight - paired_effects
                scale = np.repeat((sizes[side] - 1) / (widths[side] - 1) / passes, rows)
                np.add.at(within, order[span], residual * fractions[span] * scale)
                if len(edges) > 1:
                    paired_weight, paired_effects = np.repeat(totals[1 - side], rows, axis=1)
                    residual = (
                        sums.between[0, span] - effects[span] * paired_weight - paired_effects
                    )
                    scale = np.repeat(sizes[1 - side] / widths[1 - side] / passes, rows)
                    np.add.at(between, order[span], residual * fractions[span] * scale)
        return np.concatenate(compute_weighted_mean(self._weights, within, between).influence)[None]

    def _merge_duplicates(self, blocks: BlockPositions) -> BlockPositions:
        """Return weighted `blocks` with repeats merged, so that no row pairs with itself."""
        assert blocks.order is not None
        widths, row_count = np.diff(blocks.edges), len(self._stacked_weights)
        segments = np.repeat(np.arange(widths.size), widths.ravel())
        keys, repeats = np.unique(segments * row_count + blocks.order, return_counts=True)
        ends = keys.searchsorted(np.arange(widths.size + 1) * row_count)
        block_count = widths.shape[1]
        edges = [
            ends[start : start + block_count + 1] for start in range(0, widths.size, block_count)
        ]
        order = keys % row_count
        return BlockPositions(
            order, edges, self._stacked_weights[order] * (repeats / self._copies[order])
        )
