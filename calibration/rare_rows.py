"""The sampling error where a few rows matter most, and are extreme in no column.

The kernel is abs(f(a) − f(b)) for a row score f, so sorting the scores gives the exact value.
"""

import math
from collections.abc import Callable, Iterator
from functools import cache
from typing import Any, NamedTuple

import numpy as np

import icudo_rs as ic
from examples.datasets import load_diamonds

from .cases import Array
from .parallel import map_in_parallel

SEEDS, ERROR_TOLERANCE, MIN_ACCURATE_FRACTION = 100, 0.25, 0.9


class Case(NamedTuple):
    rows: Array
    score: Callable[[Array], Array]
    options: dict[str, Any] = {}  # noqa: RUF012
    # Whether to divide by twice the mean, as the Gini coefficient does.
    relative: bool = False


def build_coded_case(size: int, fraction: float, height: float) -> Case:
    """Return rows of a normal value and a code 0–9. The rare code 4 adds `height` to the score."""
    rng = np.random.default_rng(0)
    codes = rng.choice(10, size, p=np.where(np.arange(10) == 4, fraction, (1 - fraction) / 9))
    return Case(np.c_[rng.normal(size=size), codes], lambda x: x[:, 0] + height * (x[:, 1] == 4))


def build_density_case() -> Case:
    rows = load_diamonds()[["carat", "x", "y", "z"]].to_numpy()
    return Case(rows[rows.all(axis=1)], lambda x: x[:, 0] / x[:, 1:].prod(axis=1))


def build_pole_case() -> Case:
    rows = np.random.default_rng(1).normal(size=(40_000, 5))
    return Case(rows, lambda x: 1 / (0.001 + abs(x[:, 0] - x[:, 3])))


def build_central_dip_case() -> Case:
    rows = np.random.default_rng(2).normal(size=200_000)
    return Case(rows, lambda x: x - 100 * (abs(x - 0.3) < 5e-4))


def build_weighted_case() -> Case:
    weights = np.random.default_rng(3).lognormal(0, 0.5, 50_000)
    return build_coded_case(50_000, 0.001, 50)._replace(options={"weights": weights})


def build_ratio_case() -> Case:
    rows, score, *_ = build_coded_case(50_000, 0.001, 200)
    return Case(rows, lambda x: 10 + score(x), relative=True)


CASES: dict[str, Callable[[], Case]] = {
    "A code on 1 row in 1,000 adds 50": lambda: build_coded_case(50_000, 0.001, 50),
    "The same, 1 in 300 adds 15": lambda: build_coded_case(50_000, 1 / 300, 15),
    "The same, 1 in 10,000 takes 500": lambda: build_coded_case(50_000, 1e-4, -500),
    "The same with weights": build_weighted_case,
    "The same as a Gini coefficient": build_ratio_case,
    "Diamonds, by carat / (x·y·z)": build_density_case,
    "The inverse of a gap between two of five columns": build_pole_case,
    "One column, with a narrow dip near its middle": build_central_dip_case,
}


@cache
def _solve_exactly(name: str) -> tuple[Case, ic.Estimate]:
    case = CASES[name]()
    statistic = ic.stats.gini_coefficient if case.relative else ic.stats.gini_mean_difference
    return case, statistic(case.score(case.rows), **case.options)


def run_trial(name: str, seed: int) -> tuple[float, bool, int]:
    """Return the sampling error over the exact one, coverage, and the evaluation count."""
    (rows, score, options, relative), exact = _solve_exactly(name)

    def evaluate_kernel(a: Array, b: Array) -> Array:
        a, b = score(a), score(b)
        return np.stack([abs(a - b), a + b], axis=1) if relative else abs(a - b)

    combine = (lambda v: v[0] / v[1]) if relative else None
    kernel = ic.Kernel(evaluate_kernel, order=2, symmetric=True)
    result = ic.ustat(kernel, rows, rng=seed, workers=1, combine=combine, **options)
    low, high = result.confidence_interval(target="complete")
    covers = low - 1e-12 <= exact.statistic <= high + 1e-12
    return result.sampling_error / exact.sampling_error, covers, result.evaluations


def _simulate_case(name: str) -> tuple[str, bool]:
    """Return the table row of `CASES[name]`, and whether it meets its targets."""
    ratios, covers, evaluations = np.array([run_trial(name, seed) for seed in range(SEEDS)]).T
    accurate_fraction = np.mean(abs(ratios - 1) <= ERROR_TOLERANCE)
    row = (
        f"| {name} | {np.median(evaluations):,.0f} | {ratios.min():.2f} to {ratios.max():.2f} "
        f"| {accurate_fraction:.0%} | {covers.mean():.0%} |"
    )
    return (
        row,
        accurate_fraction >= MIN_ACCURATE_FRACTION
        and covers.mean() >= 0.93 - 3 * math.sqrt(0.93 * 0.07 / SEEDS),
    )


def run() -> Iterator[str]:
    yield (
        "| Rows | Evaluations | Sampling error over the exact one | Within 25% | Covers complete |"
        "\n|---|--:|--:|--:|--:|"
    )
    failures = []
    for name, (row, passed) in zip(CASES, map_in_parallel(_simulate_case, CASES), strict=True):
        yield row
        failures += [] if passed else [name]
    if failures:
        raise SystemExit("; ".join(failures))
