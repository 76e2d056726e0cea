"""The row options on few evaluations, against the exact result with the same options."""

import math
import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

import icudo_rs as ic

from .cases import Array
from .parallel import map_in_parallel

ROWS, TRIALS, MIN_COVERAGE = 600, 100, 0.92
# The median sampling error lies within this factor of the exact one.
MAX_ERROR_RATIO = 1.25


class Case(NamedTuple):
    option: str
    has_uninformative_by: bool
    budget: int


CASES = [
    Case(option, has_uninformative_by, 1200 if option == "influence" else 256)
    for option in ("weights", "counts", "clusters", "serial", "influence")
    for has_uninformative_by in (False, True)
]


def simulate_case(case: Case) -> Array:
    """Return, per trial, whether the interval covers, and the ratio of sampling error to exact."""
    rng, groups = np.random.default_rng(2026), np.arange(ROWS) // 15
    x = rng.normal(size=ROWS) + rng.normal(size=ROWS)[groups]
    values = {"weights": rng.lognormal(size=ROWS), "counts": rng.integers(1, 9, ROWS)}
    option: Any = {case.option: (values | {"clusters": groups}).get(case.option, True)}
    kernel, by = ic.Kernel(np.maximum, 2, symmetric=True), rng.normal(size=ROWS)
    exact, records = ic.ustat(kernel, x, efficiency=1, **option), []
    option |= {
        "by": by if case.has_uninformative_by else None,
        "max_evaluations": case.budget,
        "atol": 0,
    }
    for trial_rng in rng.spawn(TRIALS):
        with warnings.catch_warnings(action="ignore", category=ic.ConvergenceWarning):
            result = ic.ustat(kernel, x, rng=trial_rng, workers=1, **option)
        low, high = result.confidence_interval(target="complete")
        records.append(
            (low <= exact.statistic <= high, result.sampling_error / exact.sampling_error)
        )
    return np.array(records).T


def generate_table(failures: list[str]) -> Iterator[str]:
    yield (
        "| Larger of two values, with | Evaluations | Trials | Covers | Sampling error "
        "| Its 5th to 95th percentile |\n|---|--:|--:|--:|--:|--:|"
    )
    for case, (covers, ratios) in zip(CASES, map_in_parallel(simulate_case, CASES), strict=True):
        name = f"`{case.option}`" + " and a useless `by`" * case.has_uninformative_by
        low, median, high = np.quantile(ratios, [0.05, 0.5, 0.95])
        yield (
            f"| {name} | {case.budget:,} | {TRIALS} | {covers.mean():.1%} | {median:.2f} "
            f"| {low:.2f} to {high:.2f} |"
        )
        min_coverage = MIN_COVERAGE - 3 * math.sqrt(MIN_COVERAGE * (1 - MIN_COVERAGE) / TRIALS)
        failures += [f"{name}: coverage"] * bool(covers.mean() < min_coverage)
        failures += [f"{name}: sampling error"] * bool(max(median, 1 / median) > MAX_ERROR_RATIO)
