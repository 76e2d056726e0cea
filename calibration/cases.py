"""Kernels and data whose complete statistic and jackknife have closed forms.

The closed forms are plain NumPy, and share no code with the library.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

import icudo_rs as ic

Array = NDArray[Any]
Draw = Callable[[np.random.Generator, int], Array]


@dataclass(frozen=True)
class Statistic:
    kernel: Any
    orders: tuple[int, ...]
    # For each sample, the kernel's mean over the tuples that hold each row.
    row_means: Callable[..., list[Array]]
    offset: float = 0.0

    def exact(self, samples: list[Array]) -> tuple[float, float]:
        """Return the complete statistic and its jackknife variance."""
        means = self.row_means(*samples)
        pairs = zip(means, self.orders, strict=True)
        variance = sum((len(m) - 1) * d**2 / (len(m) - d) ** 2 * m.var() for m, d in pairs)
        return self.offset + means[0].mean(), variance


@dataclass(frozen=True)
class Case:
    name: str
    statistic: Statistic
    draws: tuple[Draw, ...]
    sizes: tuple[int, ...]
    # None where outliers are injected, so that the rows come from no one population.
    population: float | None
    trials: int = 1000

    def draw_samples(self, rng: np.random.Generator) -> list[Array]:
        return [draw(rng, size) for draw, size in zip(self.draws, self.sizes, strict=True)]


def _compute_gini_means(x: Array) -> list[Array]:
    x = np.sort(x)
    x -= x[len(x) // 2]
    sums = np.cumsum(x)
    x *= np.arange(2 - len(x), len(x) + 2, 2)
    x += sums[-1]
    sums *= 2
    return [(x - sums) / (len(x) - 1)]


def _compute_product_means(x: Array) -> list[Array]:
    x = x.astype(np.longdouble)
    pairs = (x.sum() - x) ** 2 - ((x**2).sum() - x**2)
    return [(x * pairs / ((len(x) - 1) * (len(x) - 2))).astype(float)]


def _compute_auc_means(x: Array, y: Array) -> list[Array]:
    def compute_mid_cdf(values: Array, others: Array) -> Array:
        others = np.sort(others)
        ranks = others.searchsorted(values, "left") + others.searchsorted(values, "right")
        return ranks / (2 * len(others))

    return [1 - compute_mid_cdf(np.sort(x), y), compute_mid_cdf(np.sort(y), x)]


def _compute_squared_distance_means(x: Array) -> list[Array]:
    squares = ((x - x.mean(axis=0)) ** 2).sum(axis=1)
    return [(len(x) * squares + squares.sum()) / (len(x) - 1)]


def _compute_cityblock_means(x: Array) -> list[Array]:
    means = np.zeros(len(x))
    for column in x.T:
        means[np.argsort(column)] += _compute_gini_means(column)[0]
    return [means]


def _compute_asymmetric_means(x: Array) -> list[Array]:
    return [(x**2 * (x.sum() - x) + x * ((x**2).sum() - x**2)) / (2 * (len(x) - 1))]


def _compute_symmetry_means(x: Array) -> list[Array]:
    """Return each row's mean of the symmetry kernel in O(n² log n), for `x` without ties."""
    x, n = np.sort(x), len(x)
    first, second = np.triu_indices(n, 1)
    below = x.searchsorted((x[first] + x[second]) / 2)
    as_end = np.bincount(first, n - 2 * below, n) + np.bincount(second, n - 2 * below, n)
    # Over all pairs, a row's pairs with itself are signed by the other row's side.
    midpoints_below = np.cumsum(np.bincount(below, minlength=n))[:n]
    as_middle = 2 * midpoints_below - len(below) - (2 * np.arange(n) - n + 1)
    return [(as_end + as_middle) / math.comb(n - 1, 2)]


def _evaluate_symmetry(a: Array, b: Array, c: Array) -> Array:
    return np.sign(2 * a - b - c) + np.sign(2 * b - a - c) + np.sign(2 * c - a - b)


GINI = Statistic(lambda a, b: abs(a - b), (2,), _compute_gini_means)
SHIFTED_GINI = Statistic(lambda a, b: abs(a - b) + 1e9, (2,), _compute_gini_means, 1e9)
PRODUCT = Statistic(lambda a, b, c: a * b * c, (3,), _compute_product_means)
ASYMMETRIC = Statistic(lambda a, b: a * a * b, (2,), _compute_asymmetric_means)
AUC = Statistic(lambda x, y: (x < y) + 0.5 * (x == y), (1, 1), _compute_auc_means)
SYMMETRY = Statistic(_evaluate_symmetry, (3,), _compute_symmetry_means)
BUILT_IN_SYMMETRY = Statistic(ic.kernels.symmetry(), (3,), _compute_symmetry_means)
CITYBLOCK = Statistic(lambda a, b: abs(a - b) @ np.ones(a.shape[1]), (2,), _compute_cityblock_means)
SQUARED_DISTANCE = Statistic(
    lambda a, b: np.einsum("ij,ij->i", a - b, a - b), (2,), _compute_squared_distance_means
)


def make_normal_sampler(mean: float = 0.0, columns: tuple[int, ...] = ()) -> Draw:
    return lambda rng, n: rng.normal(mean, size=(n, *columns))


def make_lognormal_sampler(sigma: float, columns: tuple[int, ...] = ()) -> Draw:
    return lambda rng, n: rng.lognormal(0, sigma, size=(n, *columns))


def add_outliers(draw: Draw) -> Draw:
    def draw_contaminated(rng: np.random.Generator, n: int) -> Array:
        x = draw(rng, n)
        x.flat[rng.choice(x.size, 3, replace=False)] = 1e6 * rng.uniform(0.5, 2, 3)
        return x

    return draw_contaminated


def draw_zero_inflated(rng: np.random.Generator, n: int) -> Array:
    return rng.exponential(size=n) * (rng.random(n) < 0.01)


def draw_bimodal(rng: np.random.Generator, n: int) -> Array:
    return rng.normal(size=n) + 1e4 * (rng.random(n) < 0.3)


def draw_censored_uniform(rng: np.random.Generator, n: int) -> Array:
    return np.maximum(rng.random(n), 0.6)


NORMAL_GINI = 2 / math.sqrt(math.pi)


def _compute_lognormal_gini(sigma: float) -> float:
    return 2 * math.exp(sigma**2 / 2) * math.erf(sigma / 2)


def _compute_shifted_auc(shift: float) -> float:
    return (1 + math.erf(shift / 2)) / 2


N = 20_000
CASES = [
    Case("abs(a − b), normal", GINI, (make_normal_sampler(),), (N,), NORMAL_GINI),
    Case(
        "heavy tails: lognormal, σ = 1",
        GINI,
        (make_lognormal_sampler(1),),
        (N,),
        _compute_lognormal_gini(1),
    ),
    Case(
        "heavy tails: lognormal, σ = 1.5",
        GINI,
        (make_lognormal_sampler(1.5),),
        (5 * N,),
        _compute_lognormal_gini(1.5),
    ),
    Case("three gross outliers", GINI, (add_outliers(make_normal_sampler()),), (N,), None),
    Case("99% zeros", GINI, (draw_zero_inflated,), (5 * N,), 2 * 0.01 * 0.99 + 0.01**2),
    Case("ten distinct values", GINI, (lambda r, n: r.integers(10, size=n) * 1.0,), (N,), 3.3),
    Case("60% tied", GINI, (draw_censored_uniform,), (N,), 0.48 * 0.2 + 0.16 * 0.4 / 3),
    Case("far-apart modes", GINI, (draw_bimodal,), (N,), 0.42 * 1e4 + 0.58 * NORMAL_GINI),
    Case("sorted input", GINI, (lambda r, n: np.sort(r.normal(size=n)),), (N,), NORMAL_GINI),
    Case(
        "10⁹ added to the kernel", SHIFTED_GINI, (make_normal_sampler(),), (N,), 1e9 + NORMAL_GINI
    ),
    Case("a·b·c, mean 0.5", PRODUCT, (make_normal_sampler(0.5),), (N,), 0.125),
    Case(
        "a·b·c, three gross outliers",
        PRODUCT,
        (add_outliers(make_normal_sampler(0.5)),),
        (2000,),
        None,
        100,
    ),
    Case("a²·b, not symmetric", ASYMMETRIC, (make_normal_sampler(1),), (N,), 2.0),
    Case(
        "AUC", AUC, (make_normal_sampler(), make_normal_sampler(1)), (N, N), _compute_shifted_auc(1)
    ),
    Case(
        "AUC, unequal samples",
        AUC,
        (make_normal_sampler(), make_normal_sampler(1)),
        (100, 5 * N),
        _compute_shifted_auc(1),
    ),
    Case("symmetry", SYMMETRY, (make_normal_sampler(),), (500,), 0.0),
    Case("symmetry, built in", BUILT_IN_SYMMETRY, (make_normal_sampler(),), (500,), 0.0),
    Case("symmetry, built in", BUILT_IN_SYMMETRY, (make_normal_sampler(),), (1100,), 0.0),
    Case("cityblock, 2 columns", CITYBLOCK, (make_normal_sampler(0, (2,)),), (N,), 2 * NORMAL_GINI),
    Case(
        "cityblock, 3 lognormal columns",
        CITYBLOCK,
        (make_lognormal_sampler(1, (3,)),),
        (N,),
        3 * _compute_lognormal_gini(1),
    ),
    Case(
        "cityblock, 3 columns, outliers",
        CITYBLOCK,
        (add_outliers(make_normal_sampler(0, (3,))),),
        (N,),
        None,
    ),
    Case(
        "squared distance, 16 columns",
        SQUARED_DISTANCE,
        (make_normal_sampler(0, (16,)),),
        (2000,),
        32.0,
    ),
    Case("abs(a − b), normal", GINI, (make_normal_sampler(),), (500,), NORMAL_GINI),
    Case("abs(a − b), normal", GINI, (make_normal_sampler(),), (100,), NORMAL_GINI),
    Case("abs(a − b), normal", GINI, (make_normal_sampler(),), (30,), NORMAL_GINI),
    Case("abs(a − b), normal", GINI, (make_normal_sampler(),), (5,), NORMAL_GINI),
]

LARGE_CASES = [
    Case("abs(a − b), normal", GINI, (make_normal_sampler(),), (10**6,), NORMAL_GINI, 400),
    Case("three gross outliers", GINI, (add_outliers(make_normal_sampler()),), (10**6,), None, 200),
    Case("heavy tails: lognormal, σ = 1", GINI, (make_lognormal_sampler(1),), (10**8,), None, 20),
]
