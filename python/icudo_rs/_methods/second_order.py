"""Estimates the second-order term of the sampling variance from mixed differences.

A probe evaluates g(a, b) − g(a, b′) − g(a′, b) + g(a′, b′), with any other slots held fixed. All
terms of Hoeffding's decomposition that lack one of the two slots cancel. A second half repeats this
with other rows in the fixed slots, so that the product of the halves holds only the pair's term.
"""

import itertools
import math
from collections.abc import Callable, Sequence, Set
from typing import NamedTuple

import numpy as np

from icudo_rs import _core
from icudo_rs._base.types import TINY, Floats
from icudo_rs._errors.influence import compute_mean_and_error
from icudo_rs._kernels.evaluator import CachedSamplerFactory, Evaluator
from icudo_rs._methods.estimator import SecondOrderVariance
from icudo_rs._methods.extreme_values import Subsample
from icudo_rs._methods.statistic import Linearization

TUPLES_PER_PROBE = 8


class MixedDifferences(NamedTuple):
    """The mixed differences of a set of probes."""

    # Probes × 2 halves × k, scaled so that the halves' product estimates the term.
    differences: Floats
    # Maps a center to a subsample of the evaluated tuples.
    select_subsample: Callable[[Floats], Subsample]

    def estimate_variance(self, linear: Linearization) -> SecondOrderVariance:
        halves = linear.project(self.differences)
        return SecondOrderVariance(*compute_mean_and_error(halves[:, 0] * halves[:, 1]))


def compute_pair_coefficients(
    sizes: Sequence[float], orders: Sequence[int]
) -> dict[tuple[int, int], float]:
    """Return the coefficient of each pair of samples' variance component (Hoeffding 1948)."""
    coefficients = {}
    for a, b in itertools.combinations_with_replacement(range(len(sizes)), 2):
        if a != b and sizes[a] > orders[a] and sizes[b] > orders[b]:
            coefficients[a, b] = orders[a] ** 2 * orders[b] ** 2 / (sizes[a] * sizes[b])
        elif a == b and 2 <= orders[a] <= sizes[a] - 2:
            coefficients[a, a] = math.comb(orders[a], 2) ** 2 / (sizes[a] * (sizes[a] - 1) / 2)
    return coefficients


def evaluate_probes(
    evaluator: Evaluator, count: int, seed: int, excluded_samples: Set[int] = frozenset()
) -> MixedDifferences | None:
    """Evaluate `count` probes. Return None if the kernel has one slot, or the rows are too few.

    Components that involve `excluded_samples` are omitted.
    """
    orders = evaluator.kernel.orders
    sizes = [sample.rows.effective_size for sample in evaluator.samples]
    coefficients = {
        pair: c
        for pair, c in compute_pair_coefficients(sizes, orders).items()
        if excluded_samples.isdisjoint(pair)
    }
    if not coefficients:
        return None
    make_sampler = CachedSamplerFactory(
        _make_probe_sampler, evaluator.sizes, orders, coefficients, count
    )
    values, weights = evaluator.evaluate_jobs(make_sampler, [(seed, 0, TUPLES_PER_PROBE * count)])
    # With weights, a tuple that would repeat a row has substitute rows, and is invalid.
    is_valid = (weights.reshape(count, -1) > TINY).all(axis=1)
    if np.count_nonzero(is_valid) < 2:
        return None
    corners = values.reshape(count, 2, 4, -1)[is_valid]
    mixed = (corners[:, :, 0] - corners[:, :, 1]) - (corners[:, :, 2] - corners[:, :, 3])

    def select_subsample(center: Floats) -> Subsample:
        mean_weights = weights / len(weights)
        return Subsample.from_sampler(
            evaluator, make_sampler(seed), values - center, center, mean_weights
        )

    return MixedDifferences(mixed * math.sqrt(sum(coefficients.values()) / 4), select_subsample)


def _make_probe_sampler(
    sizes: Sequence[int],
    orders: Sequence[int],
    coefficients: dict[tuple[int, int], float],
    count: int,
    seed: int,
) -> _core.Sampler:
    """Allocate `count` probes to the pairs of samples in proportion to their `coefficients`."""
    pairs = list(coefficients)
    if len(pairs) == 1:
        return _core.differences_sampler(sizes, orders, pairs * count, seed)
    edges = np.cumsum(list(coefficients.values()))
    offset = seed % 2**32 / 2**32
    picks = np.searchsorted(edges[:-1], (np.arange(count) + offset) * (edges[-1] / count))
    return _core.differences_sampler(sizes, orders, [pairs[pick] for pick in picks.tolist()], seed)
