"""Families of kernels whose complete statistic and jackknife have a closed form.

Each is a function of one score for each row. Its `row_means` takes each sample's scores, and
returns the kernel's mean over the tuples that hold each row.
"""

from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import NamedTuple

import numpy as np
from scipy.special import gammaln

from .cases import Array

Orders = tuple[int, ...]


class Family(NamedTuple):
    name: str
    orders: Orders
    # From a batch of scores for each slot to the kernel's values.
    kernel: Callable[..., Array]
    row_means: Callable[[Sequence[Array]], list[Array]]

    def exact(self, scores: Sequence[Array]) -> tuple[float, float]:
        """Return the complete statistic and its jackknife variance."""
        means = self.row_means(scores)
        variance = sum(
            d**2 * (len(h) - 1) / (len(h) - d) ** 2 * h.var()
            for h, d in zip(means, self.orders, strict=True)
        )
        return float(means[0].mean()), float(variance)


def build_maximum_family(name: str, orders: Orders, transform: Callable[[Array], Array]) -> Family:
    """Return the family whose kernel is `transform` of the tuple's maximum score."""
    return Family(
        name,
        orders,
        lambda *slots: transform(reduce(np.maximum, slots)),
        partial(_compute_maximum_means, orders, transform),
    )


def build_range_family(orders: Orders) -> Family:
    """Return the family whose kernel is the maximum score minus the minimum."""

    def compute_row_means(scores: Sequence[Array]) -> list[Array]:
        ends = (
            _compute_maximum_means(orders, np.positive, [s * x for x in scores]) for s in (1, -1)
        )
        return list(map(np.add, *ends))

    return Family(
        "range",
        orders,
        lambda *slots: reduce(np.maximum, slots) - reduce(np.minimum, slots),
        compute_row_means,
    )


def build_product_family(orders: Orders, shift: float, scale: float) -> Family:
    def compute_row_means(scores: Sequence[Array]) -> list[Array]:
        sample_means = [
            _compute_product_means(shift + scale * x, d)
            for x, d in zip(scores, orders, strict=True)
        ]
        means = [values.mean() for values in sample_means]
        return [
            h * np.prod(means[:index] + means[index + 1 :]) for index, h in enumerate(sample_means)
        ]

    return Family(
        "product",
        orders,
        lambda *slots: reduce(np.multiply, (shift + scale * x for x in slots)),
        compute_row_means,
    )


def build_window_family(name: str, orders: Orders, low: float, high: float) -> Family:
    """Return the indicator of a + low ≤ b ≤ a + high. One sample needs low = −high."""

    def evaluate_kernel(a: Array, b: Array) -> Array:
        return ((a + low <= b) & (b <= a + high)).astype(float)

    def compute_row_means(scores: Sequence[Array]) -> list[Array]:
        a, b = scores[0], scores[-1]
        first, second, is_one_sample = np.sort(a), np.sort(b), len(scores) == 1
        a_counts = second.searchsorted(a + high, "right") - second.searchsorted(a + low)
        b_counts = (first + low).searchsorted(b, "right") - (first + high).searchsorted(b)
        return (
            [(a_counts - 1) / (len(a) - 1)]
            if is_one_sample
            else [a_counts / len(b), b_counts / len(a)]
        )

    return Family(name, orders, evaluate_kernel, compute_row_means)


def _compute_subset_probability(subset_size: Array, size: int, order: int) -> Array:
    """Return the probability that `order` distinct rows out of `size` all lie in a subset."""
    clipped_size = np.maximum(subset_size, order)
    logs = gammaln(clipped_size + 1) - gammaln(clipped_size - order + 1)
    return np.where(
        subset_size >= order, np.exp(logs - gammaln(size + 1) + gammaln(size - order + 1)), 0
    )


def _compute_maximum_means(
    orders: Orders, transform: Callable[[Array], Array], scores: Sequence[Array]
) -> list[Array]:
    """Return row means by summation by parts, over the CDF of the other rows' maximum."""
    levels = np.unique(np.concatenate(scores))
    values = transform(levels)
    below = [np.sort(x).searchsorted(levels, "right") for x in scores]
    means = []
    for index, x in enumerate(scores):
        probability = np.ones(len(levels))
        for other, (counts, order) in enumerate(zip(below, orders, strict=True)):
            is_same_sample = other == index
            probability *= _compute_subset_probability(
                counts - is_same_sample, len(scores[other]) - is_same_sample, order - is_same_sample
            )
        # Steps of the value, times the probability that the maximum exceeds them.
        increments = np.append(np.cumsum((np.diff(values) * (1 - probability[:-1]))[::-1])[::-1], 0)
        means.append((values + increments)[levels.searchsorted(x)])
    return means


def _compute_product_means(x: Array, order: int) -> Array:
    """Return row means from elementary symmetric polynomials of earlier and later rows."""
    before, after = [np.ones(len(x))], [np.ones(len(x))]
    for tables, values in ((before, x), (after, x[::-1])):
        for _ in range(order - 1):
            tables.append(np.append(0, np.cumsum(values * tables[-1])[:-1]))
    total = sum(a * b[::-1] for a, b in zip(before, after[::-1], strict=True))
    return x * total / np.exp(gammaln(len(x)) - gammaln(order) - gammaln(len(x) - order + 1))
