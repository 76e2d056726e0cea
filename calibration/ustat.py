"""`ustat` with its defaults on difficult data, compared with exact values."""

import warnings
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor

import numpy as np

import icudo_rs as ic

from .cases import CASES, LARGE_CASES
from .trials import Score, find_missed_targets, simulate_case

ALL = [*CASES, *LARGE_CASES]
# Above this size all trials share one data set, since generating it costs more than the estimate.
MAX_FRESH_ROWS = 10**7


def _simulate_case_at(index: int) -> Score:
    case = ALL[index]
    # A run that ends at the limit is scored like any other.
    with warnings.catch_warnings(action="ignore", category=ic.ConvergenceWarning):
        return simulate_case(
            case, case.trials, fresh_data=max(case.sizes) <= MAX_FRESH_ROWS, workers=1
        )


def run() -> Iterator[str]:
    yield (
        "| Kernel or data | Rows | Trials | Design | Evaluations | Efficiency | Covers complete "
        "| Covers population | Exact interval covers | Sampling error off by |"
    )
    yield "|---|--:|--:|---|--:|--:|--:|--:|--:|--:|"
    failures = []
    with ProcessPoolExecutor() as pool:
        for case, result in zip(ALL, pool.map(_simulate_case_at, range(len(ALL))), strict=True):
            population = (
                "–" if case.population is None else f"{covers.mean():.1%}"
                for covers in (result.covers_population, result.exact_covers_population)
            )
            yield (
                f"| {case.name} | {' and '.join(f'{n:,}' for n in case.sizes)} | {case.trials:,} "
                f"| {', '.join(sorted(result.designs))} | {np.median(result.evaluations):,.0f} "
                f"| {result.efficiency:.4f} | {result.covers_complete.mean():.1%} "
                f"| {' | '.join(population)} | {np.median(abs(result.error_ratios - 1)):.1%} |"
            )
            failures += [f"{case.name}: {target}" for target in find_missed_targets(case, result)]
    if failures:
        raise SystemExit("; ".join(failures))
