"""Estimates of the distance statistics from random blocks, against their exact values.

The exact values must be cheap enough to repeat, and the planner would then compute them itself. A
`max_evaluations` below the number of pairs makes it use blocks, as it does on larger data.
"""

import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray

import icudo_rs as ic
from icudo_rs import stats

from .parallel import map_in_parallel

Arrays = tuple[NDArray[Any], ...]
ROWS, DATA_SETS, DRAWS = 6000, 3, 150


@dataclass(frozen=True)
class Case:
    function: Callable[..., ic.Estimate]
    draw_data: Callable[[Generator], Arrays]
    # Whether 99% efficiency is unattainable, so that only coverage and the flag are checked.
    degenerate: bool = False


def _draw_normal(rng: Generator, columns: int = 4, rows: int = ROWS) -> NDArray[Any]:
    return rng.normal(size=(rows, columns))


def _draw_cauchy(rng: Generator) -> NDArray[Any]:
    return rng.standard_cauchy((ROWS, 2))


def _estimate_weighted_serial_mmd(
    x: NDArray[Any], y: NDArray[Any], *weights: Any, **options: Any
) -> ic.Estimate:
    # Landmarks would take over from blocks for a smoother kernel, or fewer columns.
    return stats.mmd_squared(
        x, y, kernel="laplace", bandwidth=4, weights=weights, serial=True, **options
    )


def _sort_rows(x: NDArray[Any]) -> NDArray[Any]:
    return x[x[:, 0].argsort()]


def _add_outliers(x: NDArray[Any]) -> NDArray[Any]:
    x[:3] *= 1e4
    return x


def _add_fill_values(x: NDArray[Any], y: NDArray[Any]) -> Arrays:
    x[:3] = 99_999
    return x, y


def _draw_dependent(x: NDArray[Any], rng: Generator) -> Arrays:
    return x, x[:, :2] + rng.normal(size=(len(x), 2))


def _draw_clusters(rng: Generator) -> Arrays:
    labels = np.sort(rng.integers(3, size=ROWS))
    return _draw_normal(rng) * (1 + labels[:, None]), labels


def _draw_stein_arguments(rng: Generator) -> Arrays:
    x = _draw_normal(rng) + 0.5
    return x, -x


_mmd = partial(stats.mmd_squared, bandwidth=2.5)
CASES = {
    "mean distance": Case(stats.mean_distance, lambda r: (_draw_normal(r),)),
    "mean distance, lognormal": Case(
        stats.mean_distance, lambda r: (np.exp(1.5 * _draw_normal(r)),)
    ),
    "mean distance, three outliers": Case(
        stats.mean_distance, lambda r: (_add_outliers(_draw_normal(r)),)
    ),
    "cluster scatter, sorted": Case(stats.cluster_scatter, _draw_clusters),
    "MMD": Case(_mmd, lambda r: (_draw_normal(r), _draw_normal(r) + 0.7)),
    "MMD, sorted": Case(
        _mmd, lambda r: (_sort_rows(_draw_normal(r)), _sort_rows(_draw_normal(r) + 0.7))
    ),
    "MMD, 500 rows and 12,000": Case(
        _mmd, lambda r: (_draw_normal(r, rows=500), _draw_normal(r, rows=2 * ROWS) + 0.7)
    ),
    "MMD, 32 columns": Case(
        partial(_mmd, bandwidth=8), lambda r: (_draw_normal(r, 32), _draw_normal(r, 32) + 1)
    ),
    "energy distance": Case(
        stats.energy_distance, lambda r: (_draw_normal(r), _draw_normal(r) + 0.7)
    ),
    "HSIC": Case(partial(stats.hsic, bandwidth=2.5), lambda r: _draw_dependent(_draw_normal(r), r)),
    "distance correlation": Case(
        stats.distance_correlation_squared, lambda r: _draw_dependent(_draw_normal(r, 2), r)
    ),
    "distance correlation, three outliers": Case(
        stats.distance_correlation_squared,
        lambda r: _add_fill_values(*_draw_dependent(_draw_normal(r, 2), r)),
    ),
    "energy distance, three outliers": Case(
        stats.energy_distance, lambda r: _add_fill_values(_draw_normal(r), _draw_normal(r) + 0.7)
    ),
    "KSD": Case(partial(stats.ksd_squared, bandwidth=2.5), _draw_stein_arguments),
    "MMD, equal laws": Case(_mmd, lambda r: (_draw_normal(r), _draw_normal(r)), degenerate=True),
    "distance covariance, independent": Case(
        stats.distance_covariance_squared,
        lambda r: (_draw_normal(r), _draw_normal(r)),
        degenerate=True,
    ),
    "distance covariance, independent Cauchy": Case(
        stats.distance_covariance_squared,
        lambda r: (_draw_cauchy(r), _draw_cauchy(r)),
        degenerate=True,
    ),
    "distance covariance, dependent Cauchy": Case(
        stats.distance_covariance_squared, lambda r: _draw_dependent(_draw_cauchy(r), r)
    ),
    "MMD, lognormal weights, serial": Case(
        _estimate_weighted_serial_mmd,
        lambda r: (_draw_normal(r, 32), _draw_normal(r, 32) + 1, *r.lognormal(size=(2, ROWS))),
    ),
}


@dataclass(frozen=True)
class Score:
    efficiency: float
    coverage: float
    # The median of the reported sampling error over the exact one.
    error_ratio: float
    # The fractions of the estimates that were flagged, and of the pairs that they evaluated.
    flagged: float
    pair_fraction: float


def evaluate_case(name: str, data_sets: int = DATA_SETS, draws: int = DRAWS) -> Score:
    """Compare `draws` block estimates with the exact value, on each of `data_sets` data sets."""
    case, rng, records = CASES[name], np.random.default_rng(list(CASES).index(name)), []
    for _ in range(data_sets):
        compute = partial(case.function, *case.draw_data(rng), rng=rng, workers=1, progress=False)
        exact = compute(efficiency=1)
        limit = exact.evaluations // (50 if case.degenerate else 2)
        for _ in range(draws):
            with warnings.catch_warnings(action="ignore", category=ic.ConvergenceWarning):
                result = compute(max_evaluations=limit)
            assert result.design.startswith("blocks")
            low, high = result.confidence_interval(target="complete")
            records.append(
                (
                    ((result.statistic - exact.statistic) / exact.sampling_error) ** 2,
                    low <= exact.statistic <= high,
                    result.sampling_error / exact.sampling_error,
                    result.degenerate,
                    result.evaluations / exact.evaluations,
                )
            )
    losses, covers, ratios, flags, pair_fractions = np.array(records).T
    return Score(
        1 / (1 + losses.mean()),
        covers.mean(),
        float(np.median(ratios)),
        flags.mean(),
        pair_fractions.mean(),
    )


def run() -> Iterator[str]:
    yield (
        f"| {DATA_SETS * DRAWS} estimates of | Efficiency | 95% interval covers the exact value "
        "| Sampling error / exact | Flagged degenerate | Pairs evaluated |"
    )
    yield "|---|--:|--:|--:|--:|--:|"
    failures = []
    for (name, case), result in zip(
        CASES.items(), map_in_parallel(evaluate_case, CASES), strict=True
    ):
        yield (
            f"| {name} | {result.efficiency:.3f} | {result.coverage:.1%} "
            f"| {result.error_ratio:.2f} | {result.flagged:.0%} | {result.pair_fraction:.1%} |"
        )
        if case.degenerate:
            passed = result.flagged > 0.95
        else:
            passed = result.efficiency >= 0.985 and abs(result.error_ratio - 1) <= 0.1
        if not passed or result.coverage < 0.92:
            failures.append(name)
    if failures:
        raise SystemExit("; ".join(failures))
