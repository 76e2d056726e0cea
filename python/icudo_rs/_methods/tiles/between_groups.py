"""The complete statistic of a distance kernel on the pairs of rows from different groups.

Every sum is the sum over all pairs less the sum within groups.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from icudo_rs._base.types import Floats, Indices
from icudo_rs._errors.influence import Influence
from icudo_rs._input.dependence_groups import (
    MIN_INDEPENDENT_FRACTION,
    label_groups,
    make_dominant_cluster_error,
)
from icudo_rs._input.numeric import argsort_stable
from icudo_rs._input.rows import Rows
from icudo_rs._methods.estimator import (
    ExactEstimator,
    Measurement,
    SecondOrderVariance,
    propagate_variance,
)
from icudo_rs._methods.statistic import Problem
from icudo_rs._methods.tiles.pair_kernel import (
    BlockPositions,
    TileSums,
    make_triangles,
    require_finite,
    sum_tiles,
)
from icudo_rs._methods.tiles.pair_statistics import (
    TILE_ROUNDING,
    Dependence,
    PairMean,
    PairStatistic,
)
from icudo_rs._methods.tiles.weighted import normalize_weights, sum_other_rows

type _SumBlocks = Callable[[BlockPositions], tuple[TileSums, BlockPositions]]


class BetweenGroupSums(NamedTuple):
    """Sums over pairs from different groups, weighted by the rows' multiplicities."""

    # Channels × stacked rows: over the row's own sample, and over the other sample.
    same_sample: Floats
    other_sample: Floats
    # Terms × channels × channels: of the products of the values.
    products: Floats


class BetweenGroupMoments(NamedTuple):
    """The means over between-group pairs, and the inputs of their variance."""

    means: Floats
    # Per sample, (channels, rows): the derivatives of `means` in the rows' multiplicities.
    derivatives: list[Floats]
    # For each term, as in `BlockMoments`.
    residuals: list[Floats]
    squares: list[Floats]


class _PairTerm(NamedTuple):
    """The weighted mean over the pairs within one sample, or between two."""

    means: Floats
    # (channels, rows): the derivatives of `means` in the first sample's multiplicities.
    derivatives: Floats
    # Channels × channels: the variance of the pairs' values that those rows explain.
    explained: Floats
    total_weight: float


class BetweenGroupTileEstimator(ExactEstimator):
    """Exact estimator over the pairs whose rows lie in different dependence groups."""

    description = "complete (tiles)"

    def __init__(self, problem: Problem, pairwise: PairStatistic) -> None:
        self._problem, self._pairwise = problem, pairwise
        self._groups = label_groups(problem.samples)
        self._group_count = 1 + max(int(g.max()) for g in self._groups if g is not None)
        self._weights = normalize_weights(problem.samples)
        if any(rows.counts is not None for rows in problem.samples):
            self._weights = [rows.get_counts().astype(np.float64) for rows in problem.samples]
        sizes = [self._sum_by_group(index, None) for index in range(len(self._groups))]
        self._starts = np.cumsum([0, *pairwise.sizes])
        occupied = sum(sizes) > 0
        self._group_edges = [
            start + np.append(0, np.cumsum(group_sizes[occupied], dtype=np.int64))
            for start, group_sizes in zip(self._starts, sizes, strict=False)
        ]
        self._sample_edges = [self._starts[index : index + 2] for index in range(len(sizes))]
        pooled = sum(sizes)
        row_count = int(self._starts[-1])
        pair_count = row_count * (row_count - 1) + int(np.sum(pooled * (pooled - 1)))
        self.evaluations = int(pair_count // 2 * pairwise.density)
        self.seconds = self.evaluations * pairwise.seconds

    def compute_means(self) -> Floats:
        return self.run_round(1.0, self.evaluations).means

    def run_round(self, factor: float, budget: int) -> Measurement:
        problem = self._problem
        with np.errstate(over="ignore", invalid="ignore"):
            moments = self._compute_moments()
        means, values, gradient = self._pairwise.linearize(moments.means, problem.statistic)
        second_order = self._estimate_second_order(moments, gradient)
        derivatives = moments.derivatives
        influence = []
        for rows, weights, derivative in zip(
            problem.samples, self._weights, derivatives, strict=True
        ):
            by_row = np.einsum("k,ki->i", gradient, derivative) * (
                weights if rows.counts is None else 1
            )
            influence.append(Influence(rows.size, 2, by_row[None], None, rows.counts))
        # Whatever the kernel's order, these derivatives are those of means over pairs.
        samples = list(map(_set_two_exclusive_slots, problem.samples))
        return Measurement(
            means,
            values,
            problem._replace(samples=samples).wrap_influence(influence),
            self.evaluations,
            SecondOrderVariance(np.array([second_order])),
        )

    def _estimate_second_order(self, moments: BetweenGroupMoments, gradient: Floats) -> float:
        """Return the second-order variance of the value that has this `gradient`."""
        samples, total, slope = self._problem.samples, 0.0, gradient.tolist()
        factors = self._pairwise.compute_second_order_factors(
            [rows.effective_size for rows in samples]
        )
        for factor, residual, square in zip(
            factors, moments.residuals, moments.squares, strict=True
        ):
            variance = propagate_variance(residual, slope)
            total += (
                factor * variance * (variance > TILE_ROUNDING * propagate_variance(square, slope))
            )
        return total * self._pairwise.estimate_inflation(
            gradient, self._problem.runtime, samples[0].counts
        )

    def _compute_moments(self) -> BetweenGroupMoments:
        """Combine the within-sample and cross-sample terms into the statistic's moments."""
        pairwise, sample_starts = self._pairwise, self._starts[1:-1]
        paired_weights = [
            self._sum_paired_weights(index, index) for index in range(len(self._weights))
        ]
        for weights, paired in zip(self._weights, paired_weights, strict=True):
            excess = paired - MIN_INDEPENDENT_FRACTION * sum_other_rows(weights)
            if np.einsum("i,i", weights, excess) < 0:
                raise make_dominant_cluster_error()
        if isinstance(pairwise, Dependence):
            sums = self._sum_centered_products(pairwise, paired_weights[0])
        else:
            sums = self._sum_values(pairwise)
        within_sums = np.split(sums.same_sample, sample_starts, axis=1)
        terms = list(map(_average_pairs, self._weights, within_sums, paired_weights))
        means = np.sum([t.means for t in terms], axis=0)
        derivatives = [2 * t.derivatives for t in terms]
        # Products are summed over unordered pairs.
        terms = [
            t._replace(explained=2 * t.explained, total_weight=t.total_weight / 2) for t in terms
        ]
        scales = [1.0] * len(terms)
        if len(terms) == 2:
            cross_sums = np.split(sums.other_sample, sample_starts, axis=1)
            cross = [self._average_cross_pairs(i, cross_sums[i], paired_weights[i]) for i in (0, 1)]
            (first, first_shift), (second, second_shift) = cross
            means -= 2 * (first.means + first_shift + second_shift)
            derivatives = [
                d - 2 * t.derivatives for d, (t, _) in zip(derivatives, cross, strict=True)
            ]
            terms.append(first._replace(explained=first.explained + second.explained))
            scales.append(4.0)
        if isinstance(pairwise, Dependence):
            # Centering fits one offset for each row, as U-centering does (Székely and Rizzo 2014).
            inflation = terms[0].total_weight / (terms[0].total_weight - self._weights[0].sum())
            means, derivatives = means * inflation, [derivatives[0] * inflation]
        squares = [
            scale * require_finite(products) / term.total_weight
            for scale, products, term in zip(scales, sums.products, terms, strict=True)
        ]
        residuals = [
            square - scale * (np.outer(term.means, term.means) + term.explained)
            for scale, square, term in zip(scales, squares, terms, strict=True)
        ]
        return BetweenGroupMoments(means, derivatives, residuals, squares)

    def _average_cross_pairs(
        self, index: int, sums: Floats, paired_weights: Floats
    ) -> tuple[_PairTerm, Floats]:
        """Return the cross-sample term as seen from sample `index`, and a shift of its mean.

        The shift gives each row the weight that it has in its within-sample term. The first-order
        terms of equal distributions then cancel, as they do in tuples.
        """
        weights, groups = self._weights[index], self._groups[index]
        cross_weights = self._sum_paired_weights(index, 1 - index)
        term = _average_pairs(weights, sums, cross_weights)
        if groups is None:
            return term, np.zeros(1)
        rows = self._problem.samples[index]
        ratios = (
            paired_weights
            / cross_weights
            / (1.0 if rows.weights is None else sum_other_rows(weights))
        )
        ratios /= np.average(ratios, weights=weights * cross_weights)
        shift = term.derivatives @ (weights * ratios)
        # A group in only this sample is excluded from within-sample pairs, but not cross pairs.
        is_unshared = self._sum_by_group(1 - index, None) == 0
        totals = self._sum_by_group(index, weights * term.derivatives[0]) * is_unshared
        derivatives = term.derivatives - totals[groups] / paired_weights
        derivatives -= np.average(derivatives[0], weights=weights)
        return term._replace(derivatives=derivatives), shift

    def _sum_values(self, pairwise: PairStatistic) -> BetweenGroupSums:
        """Return the between-group sums of the kernel's values."""
        return self._sum_pairs(lambda blocks: pairwise.sum_blocks(blocks, self._problem.runtime))

    def _sum_products(self, pairwise: Dependence, offsets: Sequence[Floats]) -> BetweenGroupSums:
        """Return the between-group sums of the product of two kernels, each minus its `offsets`."""
        kernels, runtime = pairwise.summed_kernels, self._problem.runtime

        def sum_blocks(blocks: BlockPositions) -> tuple[TileSums, BlockPositions]:
            shapes, squares = make_triangles(blocks.edges[0]), len(pairwise.value_scales) > 1
            ordered = [offset[blocks.order] for offset in offsets]
            sums = sum_tiles(kernels, shapes, blocks, runtime, offsets=ordered, squares=squares)
            return sums, blocks

        return self._sum_pairs(sum_blocks)

    def _sum_centered_products(
        self, pairwise: Dependence, paired_weights: Floats
    ) -> BetweenGroupSums:
        """Return the between-group sums of the product of two centered kernels."""
        row_sums = (self._sum_values(PairMean(kernel)) for kernel in pairwise.summed_kernels)
        offsets = [self._fit_offsets(sums.same_sample[0], paired_weights) for sums in row_sums]
        sums, weights = self._sum_products(pairwise, offsets), self._weights[0]
        if len(pairwise.value_scales) > 1:
            # Where centering left only rounding errors, that side has no distance variance.
            noise = (8 * TILE_ROUNDING) ** 2 * weights.sum() * (np.square(offsets) @ weights)
            has_variance = noise < sums.same_sample[1:] @ weights / (2 * weights.sum())
            retained = np.array([has_variance.all(), *has_variance])
            sums.same_sample[:] *= retained[:, None]
            sums.products[:] *= np.outer(retained, retained)
        return sums

    def _fit_offsets(self, row_sums: Floats, paired_weights: Floats) -> Floats:
        """Return the u for which uᵢ + uⱼ fits the pairs' values by least squares.

        With n rows, n_g in a row's group, and totals S and S_g of u, its normal equation is
        row_sum = (n − n_g) u + S − S_g. Summing over the group gives R_g = (n − 2 n_g) S_g + n_g S.
        Only the largest group can have n − 2 n_g ≤ 0, so it is solved for last.
        """
        weights, groups = self._weights[0], self._groups[0]
        sizes, totals = self._sum_by_group(0, weights), self._sum_by_group(0, weights * row_sums)
        largest, excess = sizes.argmax(), sizes.sum() - 2 * sizes
        inverse = np.divide(1, excess, np.zeros(len(sizes)), where=np.arange(len(sizes)) != largest)
        total = (totals[largest] + excess[largest] * (totals * inverse).sum()) / (
            excess[largest] * (1 + (sizes * inverse).sum()) + sizes[largest]
        )
        group_totals = (totals - sizes * total) * inverse
        group_totals[largest] = total - group_totals.sum()
        return np.asarray((row_sums - total + group_totals[groups]) / paired_weights)

    def _sum_pairs(self, sum_blocks: _SumBlocks) -> BetweenGroupSums:
        """Return `sum_blocks` over all pairs minus `sum_blocks` within groups, in row order."""
        runtime, term_count = self._problem.runtime, 2 * len(self._weights) - 1
        order = np.concatenate(
            [
                start
                + (np.arange(len(weights)) if groups is None else argsort_stable(groups, runtime))
                for start, weights, groups in zip(
                    self._starts, self._weights, self._groups, strict=False
                )
            ]
        )
        weights = np.concatenate(self._weights)[order]
        results = []
        for edges in self._sample_edges, self._group_edges:
            sums, blocks = sum_blocks(
                BlockPositions(order, edges, None if (weights == 1).all() else weights)
            )
            by_row = np.zeros((2, len(sums.within), len(order)))
            by_row[0][:, blocks.order] = sums.within
            if term_count > 1:
                by_row[1][:, blocks.order] = sums.between
            products = sums.products.reshape(-1, term_count, *sums.products.shape[1:]).sum(axis=0)
            results.append((*by_row, products))
        return BetweenGroupSums(*map(np.subtract, *results))

    def _sum_paired_weights(self, index: int, other: int) -> Floats:
        """Return the weight of sample `other` that each row of sample `index` is paired with."""
        weights, groups = self._weights[other], self._groups[index]
        if groups is not None and self._groups[other] is not None:
            return sum_other_rows(self._sum_by_group(other, weights))[groups]
        if index == other and self._problem.samples[index].counts is None:
            return sum_other_rows(weights)
        return np.full(len(self._weights[index]), weights.sum() - (index == other))

    def _sum_by_group(self, index: int, values: Floats | None) -> Floats:
        """Return the group totals of `values` in sample `index`, or the group sizes for None."""
        groups: Indices | None = self._groups[index]
        if groups is None:
            return np.zeros(self._group_count)
        return np.bincount(groups, values, self._group_count).astype(np.float64)


def _average_pairs(weights: Floats, row_sums: Floats, paired_weights: Floats) -> _PairTerm:
    """Return the weighted mean over pairs, from each row's kernel sum and paired weight."""
    total_weight = float(np.einsum("i,i", weights, paired_weights))
    means = np.einsum("ki,i->k", row_sums, weights) / total_weight
    deviations = row_sums - means[:, None] * paired_weights
    effects = deviations / paired_weights
    explained = np.einsum("ki,li,i->kl", effects, effects, weights) / weights.sum()
    return _PairTerm(means, deviations / total_weight, explained, total_weight)


def _set_two_exclusive_slots(rows: Rows) -> Rows:
    if rows.scheme is None or not rows.scheme.exclusive_slots:
        return rows
    return replace(rows, scheme=rows.scheme._replace(exclusive_slots=2))
