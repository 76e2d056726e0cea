"""Statistics of pairs of weighted rows.

The mean within a sample is Σ wᵢwⱼkᵢⱼ / Σ wᵢwⱼ over distinct rows. A discrepancy is made of three
such means, each with its own total weight.
"""

import copy
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from icudo_rs._base.runtime import Runtime
from icudo_rs._base.types import Floats, Indices
from icudo_rs._designs.ordering import select_spaced_rows
from icudo_rs._input.rows import Rows
from icudo_rs._methods.tiles.pair_kernel import BlockPositions, PairKernel, TileSums
from icudo_rs._methods.tiles.pair_statistics import PairStatistic

_SUBSAMPLE_ROWS = 128
# The rows with which `estimate_row_effects` pairs every row.
_ANCHORS = 9
_CHUNK_ROWS = 2**15


class WeightedMean(NamedTuple):
    """A weighted mean over pairs, in the core's units."""

    mean: float
    # For each sample.
    influence: list[Floats]
    # For each term: its mean, the total weight of its pairs, and the variance that rows explain.
    terms: list[tuple[float, float, float]]


def normalize_weights(samples: Sequence[Rows]) -> list[Floats]:
    """Return each sample's weights scaled to at most 1, so that tiles pair no row with itself."""
    return [np.ones(len(r)) if r.weights is None else r.weights / r.weights.max() for r in samples]


def sum_other_rows(weights: Floats) -> Floats:
    """Return, for each row, the sum of `weights` over all other rows."""
    rest, largest = weights.sum() - weights, int(np.abs(weights).argmax())
    # For a dominant row, subtraction would cancel catastrophically.
    rest[largest] = weights[:largest].sum() + weights[largest + 1 :].sum()
    return np.asarray(rest)


def compute_weighted_mean(
    weights: Sequence[Floats], within: Floats, between: Floats
) -> WeightedMean:
    """Return the statistic from each stacked row's Σ wⱼkᵢⱼ `within` and `between` samples."""
    cuts, influence = [len(weights[0])], []
    terms: list[tuple[float, float, float]] = []
    for row_weights, sums in zip(weights, np.split(within, cuts), strict=False):
        mean, effects, total = _compute_deviations(row_weights, sums, sum_other_rows(row_weights))
        influence.append(2 * row_weights * effects / total)
        terms.append(
            (
                mean,
                total / 2,
                2 * np.average((effects / sum_other_rows(row_weights)) ** 2, None, row_weights),
            )
        )
    if len(weights) == 1:
        return WeightedMean(terms[0][0], influence, terms)
    explained = 0.0
    for side, sums in enumerate(np.split(between, cuts)):
        row_weights, other_total = weights[side], weights[1 - side].sum()
        mean, effects, total = _compute_deviations(
            row_weights, sums, np.full(len(row_weights), other_total)
        )
        influence[side] -= 2 * row_weights * effects / total
        explained += np.average((effects / other_total) ** 2, None, row_weights)
    return WeightedMean(
        terms[0][0] + terms[1][0] - 2 * mean, influence, [*terms, (mean, total, explained)]
    )


def _compute_deviations(
    weights: Floats, sums: Floats, paired_weights: Floats
) -> tuple[float, Floats, float]:
    """Return the mean, each row's Σ wⱼ (kᵢⱼ − mean), and the total weight."""
    total = float((weights * paired_weights).sum())
    mean = float((weights * sums).sum()) / total
    return mean, sums - mean * paired_weights, total


def estimate_row_effects(
    pairwise: PairStatistic, weights: Sequence[Floats], budget: int, runtime: Runtime
) -> tuple[Floats, int]:
    """Return an eᵢ for each stacked row such that eᵢ + eⱼ ≈ kᵢⱼ, and the evaluation count.

    Additive terms cancel in a block of equal weights. With unequal weights they add noise, so
    blocks subtract them from the kernel. Any e leaves the estimates unbiased.
    """
    relative, kernel = np.concatenate([w / w.mean() for w in weights]), pairwise.kernels[0]
    subsample = _select_by_weight(relative, _SUBSAMPLE_ROWS)
    anchors = _select_by_weight(relative, _ANCHORS)
    # With labels, most pairs have the value 0.
    if pairwise.density < 1 or len(subsample) < 2:
        return np.zeros(len(relative)), 0
    values = _evaluate_off_diagonal(kernel, subsample, runtime)
    effects = np.full(len(relative), np.median(values) / 2)
    if len(anchors) < 2 or len(anchors) * len(relative) > budget:
        return effects, 0
    chunks = np.split(np.arange(len(relative)), range(_CHUNK_ROWS, len(relative), _CHUNK_ROWS))
    # A median, since an anchor may be an outlier.
    medians = np.concatenate(
        [np.median(kernel.compute_matrix(c, anchors, runtime), 1) for c in chunks]
    )
    medians[anchors] = np.median(_evaluate_off_diagonal(kernel, anchors, runtime), 1)
    medians -= np.median(medians[subsample])
    # Shrink the medians, which are pure noise if the kernel has no additive terms.
    deviations, means = medians[subsample] - medians[subsample].mean(), values.mean(axis=1)
    with np.errstate(all="ignore"):
        slope = np.nan_to_num((deviations * means).sum() / np.square(deviations).sum()).clip(0, 1)
    return effects + slope * medians, len(anchors) * len(relative)


def _evaluate_off_diagonal(kernel: PairKernel, rows: Indices, runtime: Runtime) -> Floats:
    """Return the kernel matrix of `rows` without its diagonal, shaped (n, n − 1)."""
    values = kernel.compute_matrix(rows, rows, runtime)
    return values[~np.eye(len(rows), dtype=bool)].reshape(len(rows), -1)


def sum_row_effects(weights: Sequence[Floats], effects: Floats) -> tuple[Floats, Floats]:
    """Return each stacked row's Σ wⱼ (eᵢ + eⱼ), within its sample and between samples."""
    samples = list(zip(weights, np.split(effects, [len(weights[0])]), strict=False))
    within = [e * sum_other_rows(w) + sum_other_rows(w * e) for w, e in samples]
    across = zip(samples, samples[::-1], strict=True)
    between = [e_i * w.sum() + (w * e).sum() for (_, e_i), (w, e) in across]
    return np.concatenate(within), np.concatenate(between)


def _select_by_weight(weights: Floats, count: int) -> Indices:
    """Return at most `count` distinct row indices, by systematic sampling with `weights`."""
    fractions = select_spaced_rows(2**20, count) / 2**20
    return np.unique(np.searchsorted(np.cumsum(weights), fractions * weights.sum()))


class WeightedPairs(PairStatistic):
    """For random blocks: the same statistic of the kernel wᵢwⱼ (kᵢⱼ − eᵢ − eⱼ), with e added back.

    The weights are scaled so that their products average 1 over each term's pairs. The complete
    value is then the weighted statistic's, and blocks can take it for an unweighted one.
    """

    def __init__(
        self, unweighted: PairStatistic, weights: Sequence[Floats], effects: Floats
    ) -> None:
        relative = [w / w.mean() for w in weights]
        product = PairKernel("product", [w[:, None] for w in relative])
        super().__init__([unweighted.kernels[0], product], unweighted.value_scales.tolist())
        self.kind = unweighted.kind
        self.density = unweighted.density
        self.seconds = 2 * unweighted.seconds
        self._unweighted = copy.copy(unweighted)
        self._unweighted.kernels, self._unweighted.effects = self.kernels, effects
        self._effects_mean = compute_weighted_mean(weights, *sum_row_effects(weights, effects)).mean
        self._mean_products = [
            (w * sum_other_rows(w)).sum() / (len(w) * (len(w) - 1)) for w in relative
        ]

    def sum_blocks(
        self, blocks: BlockPositions, runtime: Runtime
    ) -> tuple[TileSums, BlockPositions]:
        sums, blocks = self._unweighted.sum_blocks(blocks, runtime)
        terms = 2 * len(self.sizes) - 1
        for sample, (edges, mean_product) in enumerate(
            zip(blocks.edges, self._mean_products, strict=True)
        ):
            sums.within[:, edges[0] : edges[-1]] /= mean_product
            sums.products[sample::terms] /= mean_product**2
        return sums, blocks

    def rescale_means(self, means: Floats) -> Floats:
        return super().rescale_means(means + self._effects_mean)

    def count_pairs(self, blocks: BlockPositions) -> int:
        return self._unweighted.count_pairs(blocks)

    def compute_second_order_factors(self, sizes: Sequence[Any]) -> Floats:
        return self._unweighted.compute_second_order_factors(sizes)
