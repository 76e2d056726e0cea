"""Statistics of distances on one column, over the pairs of rows from different groups."""

import math
from collections.abc import Sequence

import numpy as np

from icudo_rs import _core
from icudo_rs._base.types import Floats, Indices
from icudo_rs._input.numeric import argsort_stable
from icudo_rs._methods.estimator import propagate_variance
from icudo_rs._methods.sorting.closed_forms import approximate_dependence_second_order
from icudo_rs._methods.statistic import Problem
from icudo_rs._methods.tiles.between_groups import (
    BetweenGroupMoments,
    BetweenGroupSums,
    BetweenGroupTileEstimator,
)
from icudo_rs._methods.tiles.pair_kernel import PairKernel
from icudo_rs._methods.tiles.pair_statistics import Dependence, PairStatistic

# The nominal time relative to the sort on all pairs, and that of one core call for a group.
_SLOWDOWN, _GROUP_SECONDS = 4.0, 1e-4


class BetweenGroupSortingEstimator(BetweenGroupTileEstimator):
    """Finds the sums of `BetweenGroupTileEstimator` by sorting."""

    description = "exact (sorting)"

    def __init__(self, problem: Problem, pairwise: PairStatistic, sort_seconds: float) -> None:
        super().__init__(problem, pairwise)
        self.evaluations, self.seconds = 0, _SLOWDOWN * sort_seconds
        if isinstance(pairwise, Dependence):
            self.seconds += _GROUP_SECONDS * len(self._group_edges[0])

    def _sum_values(self, pairwise: PairStatistic) -> BetweenGroupSums:
        column, runtime = _center_column(pairwise.kernels[0]), self._problem.runtime
        # The rows of a sample without groups get one that is subtracted from no row.
        groups = np.concatenate(
            [
                np.full(len(weights), self._group_count) if labels is None else labels
                for weights, labels in zip(self._weights, self._groups, strict=True)
            ]
        )
        by_value = argsort_stable(column, runtime)
        by_group = by_value[argsort_stable(groups[by_value], runtime)]
        sizes = np.bincount(groups, minlength=self._group_count)
        sample_indices = np.repeat(np.arange(len(self._weights)), self._pairwise.sizes)
        sums, moments = np.zeros((len(self._weights), len(column))), []
        for index, sample_sums in enumerate(sums):
            weights = np.where(sample_indices == index, np.concatenate(self._weights), 0.0)
            grouped = weights * (self._groups[index] is not None)
            sample_sums[by_value] = _sum_distances(
                column, weights, by_value, np.array([len(column)])
            )
            sample_sums[by_group] -= _sum_distances(column, grouped, by_group, sizes)
            terms = weights, weights * column, weights * column * column
            moments.append(np.array([np.bincount(groups, term) for term in terms]))
        is_first = sample_indices == 0
        same, other = np.where(is_first, sums, sums[::-1])[[0, -1], None]
        pairs = [(0, 0), (1, 1), (0, 1)][: 2 * len(moments) - 1]
        squares = [
            _sum_squared_distances(moments[a], moments[b], self._group_count) / (1 + (a == b))
            for a, b in pairs
        ]
        return BetweenGroupSums(same, other, np.reshape(squares, (-1, 1, 1)))

    def _sum_products(self, pairwise: Dependence, offsets: Sequence[Floats]) -> BetweenGroupSums:
        columns = np.array([_center_column(kernel) for kernel in pairwise.kernels])
        stacked_offsets, groups = np.array(offsets), self._groups[0]
        assert groups is not None
        sums = self._sum_set_products(columns, stacked_offsets, self._weights[0])
        order = argsort_stable(groups, self._problem.runtime)
        for rows in np.split(order, self._group_edges[0][1:-1]):
            arguments = columns.take(rows, axis=1), stacked_offsets[:, rows], self._weights[0][rows]
            sums[:, rows] -= self._sum_set_products(*arguments)
        self._product_means = (
            np.einsum("ki,i->k", sums, self._weights[0]) / self._weights[0].sum() ** 2
        )
        channels = len(pairwise.value_scales)
        return BetweenGroupSums(sums[:channels], sums[:channels], np.zeros((1, channels, channels)))

    def _sum_set_products(self, columns: Floats, offsets: Floats, counts: Floats) -> Floats:
        """Return each row's sums of ab, aa and bb, for distances a and b less the `offsets`.

        The core sums the set's own U-centered matrices (Székely and Rizzo 2014). These differ from
        the ones required by dᵢ + dⱼ, and the further terms of each product need only a sort.
        """
        size, runtime, sizes = counts.sum(), self._problem.runtime, np.array([len(counts)])
        orders = [argsort_stable(column, runtime) for column in columns]

        def sum_distances(side: int, weights: Floats) -> Floats:
            sums = np.empty(len(counts))
            sums[orders[side]] = _sum_distances(columns[side], weights, orders[side], sizes)
            return sums

        def sum_others(values: Floats) -> Floats:
            return np.asarray(np.einsum("i,i", values, counts) - values)

        set_offsets = np.array([sum_distances(side, counts) for side in (0, 1)])
        if size > 2:
            totals = np.einsum("si,i->s", set_offsets, counts)[:, None]
            set_offsets = (set_offsets - totals / (2 * size - 2)) / (size - 2)
        else:
            set_offsets /= 2
        shifts, sums = set_offsets - offsets, np.zeros((3, len(counts)))
        if size > 3:
            has_counts = self._problem.samples[0].counts is not None
            weights = [counts if has_counts else None]
            means, (influence,), _ = _core.dcov_influence(
                columns[0], columns[1], True, weights, has_counts, runtime
            )
            sums += influence.reshape(3, -1) * (size * (size - 1) * (size - 3) / (2 * size - 4))
            sums += np.multiply(means, size - 3)[:, None]
        # Each side's centered matrix times each side's shifts, and half of the shifts' own product.
        for channel, side, other in (0, 0, 1), (0, 1, 0), (1, 0, 0), (2, 1, 1):
            u, d, e = set_offsets[side], shifts[side], shifts[other]
            terms = sum_distances(side, counts * e) + (d - u) * sum_others(e)
            terms += sum_others((d / 2 - u) * e) + (size - 1) / 2 * d * e
            sums[channel] += terms * (2 if channel else 1)
        return sums

    def _estimate_second_order(self, moments: BetweenGroupMoments, gradient: Floats) -> float:
        if not isinstance(self._pairwise, Dependence):
            return super()._estimate_second_order(moments, gradient)
        covariance = approximate_dependence_second_order(
            self._product_means, self._problem.sizes[0]
        )
        return propagate_variance(covariance[: len(gradient), : len(gradient)], gradient.tolist())


def _center_column(kernel: PairKernel) -> Floats:
    """Return the scaled column minus a subsample's median, which keeps cumulative sums small."""
    column = np.concatenate(kernel.tables, dtype=np.float64).ravel() * kernel.scale
    return np.asarray(column - np.median(column[:: math.isqrt(len(column))]))


def _sum_distances(column: Floats, weights: Floats, order: Indices, sizes: Indices) -> Floats:
    """Return Σⱼ mⱼ|xᵢ − xⱼ| within segments of these `sizes`, along an `order` that sorts each."""
    values, ordered, stops = column[order], weights[order], np.cumsum(sizes)
    signed = []
    for terms in ordered, ordered * values:
        cumulative = np.cumulative_sum(terms, include_initial=True)
        signed.append(
            2 * cumulative[:-1] - np.repeat(cumulative[stops - sizes] + cumulative[stops], sizes)
        )
    return np.asarray(values * signed[0] - signed[1])


def _sum_squared_distances(first: Floats, second: Floats, group_count: int) -> float:
    """Return Σ mᵢmⱼ(xᵢ − xⱼ)² over ordered between-group pairs, from group sums of m, mx, mx²."""
    products = np.outer(first.sum(axis=1), second.sum(axis=1))
    products -= np.einsum("ag,bg->ab", first[:, :group_count], second[:, :group_count])
    return float(products[2, 0] + products[0, 2] - 2 * products[1, 1])
