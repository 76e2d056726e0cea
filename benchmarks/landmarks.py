"""Degenerate statistics and their tests, with default options; and the power that landmarks keep.

A unit is the time of an exact MMD of 10,000 rows each, with as many columns.
"""

import math
import time
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
from scipy.stats import chi2

import icudo_rs as ic
from icudo_rs import stats

from .harness import measure_min_times

HEADER = (
    "| Equal laws or independence | Rows | Columns | What ran | Units | Target | Met |\n"
    "|---|--:|--:|---|--:|--:|---|"
)
CALLS: dict[str, Callable[..., Any]] = {
    "two-sample test": stats.two_sample_test,
    "independence test": stats.independence_test,
    "MMD": stats.mmd_squared,
    "HSIC": stats.hsic,
    "KSD": lambda x, _, **options: stats.ksd_squared(x, -x, **options),
    "MMD, Laplace kernel": partial(stats.mmd_squared, kernel="laplace"),
    "energy distance": stats.energy_distance,
    "distance covariance": stats.distance_covariance_squared,
}
# By the number of columns: each call, its rows, and its time limit in units.
CASES: dict[int, list[tuple[str, int, float | None]]] = {
    4: [
        ("two-sample test", 10**5, 1),
        ("independence test", 10**5, 4),
        ("MMD", 10**5, 3),
        ("MMD", 10**6, 10),
        ("HSIC", 10**5, 15),
        *[(name, 10**5, None) for name in list(CALLS)[4:]],
    ],
    **{columns: [(name, 10**5, None) for name in list(CALLS)[:4]] for columns in (32, 384)},
}

TRIALS = 80
# Maps (x, y, effect size) to the second sample.
CHANGES: dict[str, Callable[[Any, Any, float], Any]] = {
    "shift": lambda x, y, size: y + size,
    "scale": lambda x, y, size: y * (1 + size),
    "linear dependence": lambda x, y, size: y + size * x,
    "a parabola": lambda x, y, size: y + size * (x**2 - 1),
}
# The change, its size, the rows and the columns. The all-pairs test has power near 2/3.
POWER_CASES = [
    ("shift", 0.0145, 2**14, 10),
    ("scale", 0.0175, 2**14, 10),
    ("linear dependence", 0.014, 2**14, 10),
    # Its ratio lies near the target, and so needs more data sets.
    ("a parabola", 0.04, 2**14, 10, 3 * TRIALS),
    ("shift", 0.026, 2**11, 32),
    ("linear dependence", 0.04, 2**11, 32),
    ("shift", 0.013, 2**11, 384),
    ("linear dependence", 0.04, 2**11, 384),
]
# At 2¹⁴ rows, that makes 2²² kernel values.
VALUES_PER_ROW = 256


def _describe_method(result: Any) -> str:
    if isinstance(result, ic.Estimate):
        suffix = "" if result.converged else f"; stopped at efficiency {result.efficiency:.2f}"
        return result.design + suffix
    parameters = result.parameters
    features = f", features {parameters['features']}" if "features" in parameters else ""
    return f"landmarks {parameters['landmarks']}{features}"


def benchmark_times(columns: int) -> Iterator[str]:
    rng = np.random.default_rng(columns)
    unit = partial(stats.mmd_squared, *rng.normal(size=(2, 10**4, columns)), efficiency=1)
    (seconds,) = measure_min_times(partial(unit, progress=False))
    for name, rows, target in CASES[columns]:
        call = partial(CALLS[name], *rng.normal(size=(2, rows, columns)), rng=0, progress=False)
        with warnings.catch_warnings(action="ignore", category=ic.ConvergenceWarning):
            start = time.perf_counter()
            result = call()
            units = (time.perf_counter() - start) / seconds
        verdict = " |"
        if target:
            units = np.divide(*measure_min_times(call, partial(unit, progress=False)))
            passed = units <= target and getattr(result, "converged", True)
            verdict = f"{target} | {'yes' if passed else '**no**'}"
        method = _describe_method(result)
        yield f"| {name} | {rows:,} | {columns} | {method} | {units:.2f} | {verdict} |"


def benchmark_power(change: str, size: float, rows: int, columns: int, trials: int = TRIALS) -> str:
    test = stats.two_sample_test if change in ("shift", "scale") else stats.independence_test
    bandwidth, rejected = math.sqrt(2 * chi2.median(columns)), np.zeros(2, int)
    for trial in range(trials):
        x, y = np.random.default_rng([columns, trial]).normal(size=(2, rows, columns))
        call = partial(test, x, CHANGES[change](x, y, size), bandwidth=bandwidth, rng=trial)
        for side, limit in enumerate([VALUES_PER_ROW * rows, 2**40]):
            rejected[side] += call(max_evaluations=limit, progress=False).pvalue <= 0.05
    ratio = rejected[0] / rejected[1]
    verdict = " |" if columns > 10 else f"0.9 | {'yes' if ratio >= 0.9 else '**no**'}"
    counts = f"{trials} | {rejected[0]} | {rejected[1]} | {ratio:.2f}"
    return f"| {change} | {rows:,} | {columns} | {counts} | {verdict} |"


def run() -> Iterator[str]:
    for columns in CASES:
        yield from benchmark_times(columns)
    yield ""
    yield (
        "| Rejections | Rows | Columns | Data sets | Landmarks | All pairs | Ratio "
        "| Target | Met |\n|---|--:|--:|--:|--:|--:|--:|--:|---|"
    )
    for case in POWER_CASES:
        yield benchmark_power(*case)
