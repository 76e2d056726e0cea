"""Errors of Dask samples, stored sorted by value, against the exact statistics of the same data."""

import math
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import dask
import dask.array as da
import numpy as np

import icudo_rs as ic

from .cases import Array

ROWS = 4000
TRIALS = 100
BLOCK_BYTES = 8000

Call = Callable[..., ic.Estimate]


def generate_columns() -> dict[str, Array]:
    rng = np.random.default_rng(0)
    x = np.sort(rng.normal(size=ROWS))
    return {
        "x": x,
        "y": x + rng.normal(size=ROWS),
        "same": np.sort(rng.normal(size=ROWS)),
        "positive": np.exp(x),
        "flag": x + rng.normal(size=ROWS) > 0.5,
        "rare": rng.random(ROWS) < 0.02,
        "skewed": np.exp((x + rng.normal(size=ROWS)) / 1.4),
        "spiked": x + 0.5 + 1e4 * (np.arange(ROWS) >= ROWS - 3),
    }


S = ic.stats
CASES: dict[str, Call] = {
    "Python kernel": lambda f, **options: ic.ustat(
        lambda a, b: np.log1p(abs(a - b)), f["x"], **options
    ),
    "Gini coefficient, lognormal": lambda f, **options: S.gini_coefficient(
        f["positive"], **options
    ),
    "Kendall's tau-b": lambda f, **options: S.kendall_tau(f["x"], f["y"], **options),
    "AUC": lambda f, **options: S.roc_auc(f["flag"], f["x"], **options),
    "concordance, 2% events": lambda f, **options: S.concordance_index(
        f["x"], event=f["rare"], risk=f["y"], **options
    ),
    "distance correlation, lognormal": lambda f, **options: S.distance_correlation_squared(
        f["positive"], f["skewed"], **options
    ),
    "a·b, three gross outliers": lambda f, **options: ic.ustat(
        ic.kernels.product(2), f["spiked"], **options
    ),
    "HSIC": lambda f, **options: S.hsic(f["x"], f["y"], bandwidth=1, **options),
    "MMD": lambda f, **options: S.mmd_squared(f["x"], f["positive"], bandwidth=1, **options),
    "MMD, degenerate": lambda f, **options: S.mmd_squared(
        f["x"], f["same"], bandwidth=1, **options
    ),
}


def run_trials(call: Call, dask_columns: dict[str, Any]) -> list[ic.Estimate]:
    with (
        dask.config.set({"icudo.block-size": BLOCK_BYTES, "scheduler": "sync"}),
        warnings.catch_warnings(action="ignore", category=ic.ConvergenceWarning),
    ):
        return [call(dask_columns, rng=seed, progress=False) for seed in range(TRIALS)]


def run() -> Iterator[str]:
    data = generate_columns()
    dask_columns = {name: da.from_array(values, chunks=ROWS // 2) for name, values in data.items()}
    yield (
        "| Statistic | Blocks | Real over stated design error | Covers the complete statistic "
        "| Stated over exact sampling error | Flagged degenerate |"
    )
    yield "|---|--:|--:|--:|--:|--:|"
    failures = []
    for name, call in CASES.items():
        exact, results = call(data, efficiency=1), run_trials(call, dask_columns)
        errors = np.array([r.statistic - exact.statistic for r in results])
        design_error_ratio = math.sqrt(
            np.mean(errors**2) / np.mean([r.design_error**2 for r in results])
        )
        intervals = [r.confidence_interval(target="complete") for r in results]
        covered = np.mean([low <= exact.statistic <= high for low, high in intervals])
        sampling = np.median([r.sampling_error for r in results]) / exact.sampling_error
        flagged = np.mean([r.degenerate for r in results])
        yield (
            f"| {name} | {results[0].design.split()[0]} | {design_error_ratio:.2f} | {covered:.0%} "
            f"| {sampling:.2f} | {flagged:.0%} |"
        )
        if covered < 0.95 - 3 * math.sqrt(0.95 * 0.05 / TRIALS):
            failures.append(name)
    if failures:
        raise SystemExit(f"intervals cover too rarely for {', '.join(failures)}")
