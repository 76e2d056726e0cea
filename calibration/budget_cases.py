"""Kernels and fixed data for `budgets`, with exact values from plain NumPy."""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

import icudo_rs as ic

from .cases import Array

Function = Callable[..., Array]


class Problem(NamedTuple):
    function: Function
    orders: tuple[int, ...]
    symmetric: bool
    samples: Sequence[Array]
    by: Any
    # Over all tuples: their number, and the mean and the variance of each of the kernel's values.
    tuples: int
    mean: Any
    variance: Any
    # The jackknife's standard error of the complete statistic, or NaN if not computed.
    sampling_error: Any = math.nan

    def build_kernel(self, cost: float | None = None) -> ic.Kernel:
        return ic.Kernel(self.function, self.orders, symmetric=self.symmetric, cost=cost)


def build_enumerated_problem(
    function: Function,
    *samples: Array,
    orders: tuple[int, ...] = (2,),
    symmetric: bool = True,
    by: Any = None,
) -> Problem:
    """Return a problem whose exact moments and jackknife come from enumerating all tuples."""
    enumerate_tuples = itertools.combinations if symmetric else itertools.permutations
    sample_tuples = [
        np.array(list(enumerate_tuples(range(len(x)), d)))
        for x, d in zip(samples, orders, strict=True)
    ]
    grid = np.indices([len(indices) for indices in sample_tuples]).reshape(len(sample_tuples), -1)
    rows = [indices[positions].T for indices, positions in zip(sample_tuples, grid, strict=True)]
    slots = [x[slot] for x, indices in zip(samples, rows, strict=True) for slot in indices]
    values = function(*slots).astype(float)
    mean, jackknife = values.mean(axis=0), 0.0
    for x, indices in zip(samples, rows, strict=True):
        (d, count), n = indices.shape, len(x)
        columns = (values - mean).reshape(count, -1).T
        totals = np.array(
            [sum(np.bincount(slot, column, n) for slot in indices) for column in columns]
        )
        # Leaving out a row takes away the tuples that hold it.
        jackknife += (n - 1) / n * np.square(totals / (count * (1 - d / n))).sum(axis=1)
    exact = len(values), mean, values.var(axis=0), np.sqrt(jackknife)
    return Problem(function, orders, symmetric, samples, by, *exact)


def build_lookup_problem(table: Array, by: Array, *, symmetric: bool = True) -> Problem:
    """Return a problem whose kernel looks row indices up in `table`, of n × n or n × n × k."""

    def look_up(a: Array, b: Array) -> Array:
        first, second = (np.minimum(a, b), np.maximum(a, b)) if symmetric else (a, b)
        return table[first.astype(int), second.astype(int)]

    return build_enumerated_problem(look_up, np.arange(len(table)), symmetric=symmetric, by=by)


def build_noise_problem(
    rng: np.random.Generator, n: int, transform: Function, values: int = 1
) -> Problem:
    """Return a problem with independent values for all pairs, and an uninformative `by`."""
    table = transform(rng.normal(size=(n, n, values)))
    return build_lookup_problem(table if values > 1 else table[:, :, 0], rng.normal(size=n))


def build_mean_problem(x: Array, order: int) -> Problem:
    variance = x.var() / order * (len(x) - order) / (len(x) - 1)
    exact = math.comb(len(x), order), x.mean(), variance
    return Problem(lambda *slots: np.mean(slots, axis=0), (order,), True, [x], None, *exact)


def build_maximum_problem(x: Array, order: int) -> Problem:
    """Return the maximum kernel's problem. Rank i is the maximum of C(i, order − 1) tuples."""
    tuples = math.comb(len(x), order)
    probabilities = np.array([math.comb(i, order - 1) / tuples for i in range(len(x))])
    mean = probabilities @ np.sort(x)
    exact = tuples, mean, probabilities @ (np.sort(x) - mean) ** 2
    return Problem(lambda *slots: np.max(slots, axis=0), (order,), True, [x], None, *exact)


def build_time_warping_problem(
    rng: np.random.Generator, count: int = 300, length: int = 16
) -> Problem:
    """Return a problem of dynamic time warping between random walks, which are also `by`."""
    series = rng.normal(size=(count, length)).cumsum(axis=1)
    previous_row = np.full((length + 1, count, count), np.inf)
    previous_row[0] = 0
    for i in range(length):
        current_row = np.full_like(previous_row, np.inf)
        for j in range(length):
            step = np.minimum(np.minimum(previous_row[j], previous_row[j + 1]), current_row[j])
            current_row[j + 1] = step + compute_distance(series[:, i, None], series[None, :, j])
        previous_row = current_row
    return build_lookup_problem(previous_row[-1], series, symmetric=False)


def compute_distance(a: Array, b: Array) -> Array:
    return np.abs(a - b)


def build_uninformative_by_problem(
    function: Function, x: Array, rng: np.random.Generator, order: int = 2
) -> Problem:
    return build_enumerated_problem(function, x, orders=(order,), by=rng.normal(size=len(x)))


# Problem factories whose kernel is a smooth or monotone function of one feature.
SINGLE_FEATURE_CASES: dict[str, Callable[[np.random.Generator], Problem]] = {
    "a², order 1": lambda r: build_enumerated_problem(np.square, r.normal(size=3000), orders=(1,)),
    "abs(a − b), normal": lambda r: build_enumerated_problem(compute_distance, r.normal(size=1000)),
    "abs(a − b), 25 rows": lambda r: build_enumerated_problem(compute_distance, r.normal(size=25)),
    "abs(a − b), lognormal, σ = 2": lambda r: build_enumerated_problem(
        compute_distance, r.lognormal(0, 2, 1000)
    ),
    "abs(a − b), three outliers": lambda r: build_enumerated_problem(
        compute_distance, np.r_[r.normal(size=999), 1e4, 3e4, -2e4]
    ),
    "a < b, two samples": lambda r: build_enumerated_problem(
        np.less, r.normal(size=900), r.normal(1, 1, 200), orders=(1, 1)
    ),
    "exp(a) − 2b, not symmetric": lambda r: build_enumerated_problem(
        lambda a, b: np.exp(a) - 2 * b, r.normal(size=500), symmetric=False
    ),
    "(a − b)(a − c), 20 rows": lambda r: build_enumerated_problem(
        lambda a, b, c: (a - b) * (a - c), r.normal(size=20), orders=(3,), symmetric=False
    ),
    "range of 4": lambda r: build_enumerated_problem(
        lambda *slots: np.ptp(slots, axis=0), r.normal(size=60), orders=(4,)
    ),
    "largest of 6, lognormal": lambda r: build_maximum_problem(r.lognormal(0, 1.5, 5000), 6),
    "largest of 32, lognormal": lambda r: build_maximum_problem(r.lognormal(0, 1.5, 2000), 32),
    "mean of 32, Pareto": lambda r: build_mean_problem(r.pareto(1.5, 200_000), 32),
    "mean of 12, Cauchy": lambda r: build_mean_problem(r.standard_cauchy(200_000), 12),
}
# These kernels are discontinuous in most cells, or have many or uninformative features.
OTHER_CASES: dict[str, Callable[[np.random.Generator], Problem]] = {
    "time warping, 300 series": build_time_warping_problem,
    "a < b < c, three samples": lambda r: build_enumerated_problem(
        lambda a, b, c: (a < b) & (b < c), *r.normal([[0], [1], [2]], 1, (3, 80)), orders=(1, 1, 1)
    ),
    "abs(a − b) < abs(c − d), two samples": lambda r: build_enumerated_problem(
        lambda a, b, c, d: compute_distance(a, b) < compute_distance(c, d),
        *r.normal(0, [[1], [2]], (2, 40)),
        orders=(2, 2),
    ),
    "abs(a − b) < 0.05": lambda r: build_enumerated_problem(
        lambda a, b: compute_distance(a, b) < 0.05, r.normal(size=1000)
    ),
    "both above 1.5": lambda r: build_enumerated_problem(
        lambda a, b: np.minimum(a, b) > 1.5, r.normal(size=1000)
    ),
    "abs(a − b), useless `by`": lambda r: build_uninformative_by_problem(
        compute_distance, r.normal(size=200), r
    ),
    "abs(a − b), lognormal, useless `by`": lambda r: build_uninformative_by_problem(
        compute_distance, r.lognormal(0, 1.5, 1000), r
    ),
    "a, lognormal, useless `by`": lambda r: build_uninformative_by_problem(
        np.abs, r.lognormal(0, 1.5, 3000), r, 1
    ),
    "a·b, degenerate, useless `by`": lambda r: build_uninformative_by_problem(
        np.multiply, r.normal(size=1000), r
    ),
    "normal noise, 25 rows": lambda r: build_noise_problem(r, 25, np.positive),
    "lognormal noise, σ = 2": lambda r: build_noise_problem(r, 500, lambda z: np.exp(2 * z)),
    "events on 2% of pairs": lambda r: build_noise_problem(r, 500, lambda z: z > 2.054),
    "normal noise, 16 values": lambda r: build_noise_problem(r, 600, np.positive, 16),
    "lognormal noise, σ = 1, 16 values": lambda r: build_noise_problem(r, 600, np.exp, 16),
}
