"""Estimates and tests through landmarks, above all on data that they fit badly.

A `max_evaluations` below the number of pairs makes the planner act as it does on larger data.
"""

import math
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator

import icudo_rs as ic
from icudo_rs import stats

from .parallel import map_in_parallel
from .row_permutation import Floats

ROWS, DATA_SETS, DRAWS = 4000, 20, 100
TEST_ROWS, NULLS, RESAMPLES = 600, 2000, 199


def draw_points(distribution: str, rows: int, rng: Generator) -> Floats:
    x = rng.normal(size=(rows, 3))
    if distribution == "heavy tails":
        return rng.standard_t(2, x.shape)
    if distribution == "outliers":
        # Isolated outliers, and a fill value.
        x[: rows // 200] *= 100
        x[-rng.binomial(rows, 0.002) - 1 :] = 9999
    if distribution == "repeated rows":
        x[: rows // 10] = x[rng.integers(20, size=rows // 10)]
        x[rows // 2 :] = x[rows // 2 :].round()
    return rng.permutation(x)


class Case(NamedTuple):
    function: Callable[..., ic.Estimate]
    distribution: str = "normal"
    bandwidth: float | None = 2.0
    # Maps (x, y) to the second argument.
    transform_y: Callable[[Floats, Floats], Floats] = lambda x, y: y
    options: Callable[[Generator], dict[str, Any]] = lambda rng: {}


def _draw_row_options(rng: Generator) -> dict[str, Any]:
    return {
        "weights": tuple(rng.lognormal(size=(2, ROWS))),
        "clusters": (np.arange(ROWS) // 8,) * 2,
    }


CASES = {
    "MMD": Case(stats.mmd_squared),
    "MMD, a faint shift": Case(stats.mmd_squared, transform_y=lambda x, y: y + 0.07),
    "MMD, heavy tails": Case(stats.mmd_squared, "heavy tails", 3.0),
    "MMD, outliers": Case(stats.mmd_squared, "outliers"),
    "MMD, repeated rows": Case(stats.mmd_squared, "repeated rows"),
    "MMD, a third of the bandwidth": Case(stats.mmd_squared, bandwidth=0.7),
    "MMD, weights and clusters": Case(stats.mmd_squared, options=_draw_row_options),
    "HSIC": Case(stats.hsic),
    "HSIC, heavy tails": Case(stats.hsic, "heavy tails", 3.0),
    "HSIC, outliers": Case(stats.hsic, "outliers"),
    "KSD": Case(stats.ksd_squared, transform_y=lambda x, y: -x),
    "distance covariance": Case(stats.distance_covariance_squared, bandwidth=None),
    "energy distance": Case(stats.energy_distance, bandwidth=None),
    "energy distance, heavy tails": Case(stats.energy_distance, "heavy tails", None),
}


class Score(NamedTuple):
    # The fractions of estimates that did not come from blocks, and that covered the exact value.
    low_rank_fraction: float
    coverage: float
    efficiency: float
    # The 95th percentile of abs(sampling error / exact sampling error − 1).
    error_deviation: float
    pair_fraction: float


def evaluate_case(name: str, data_sets: int = DATA_SETS, draws: int = DRAWS) -> Score:
    case, rng, records = CASES[name], np.random.default_rng(list(name.encode())), []
    for _ in range(data_sets):
        x, y = (draw_points(case.distribution, ROWS, rng) for _ in range(2))
        options = case.options(rng) | ({"bandwidth": case.bandwidth} if case.bandwidth else {})
        compute = partial(
            case.function, x, case.transform_y(x, y), workers=1, progress=False, **options
        )
        exact = compute(efficiency=1)
        for _ in range(draws):
            with warnings.catch_warnings(action="ignore", category=ic.ConvergenceWarning):
                result = compute(max_evaluations=exact.evaluations - 1, rng=rng)
            low, high = result.confidence_interval(target="complete")
            records.append(
                (
                    not result.design.startswith("blocks"),
                    low <= exact.statistic <= high,
                    ((result.statistic - exact.statistic) / exact.sampling_error) ** 2,
                    abs(result.sampling_error / exact.sampling_error - 1),
                    result.evaluations / exact.evaluations,
                )
            )
    is_low_rank, covers, losses, deviations, pair_fractions = np.array(records).T
    efficiency, deviation = 1 / (1 + losses.mean()), float(np.quantile(deviations, 0.95))
    return Score(is_low_rank.mean(), covers.mean(), efficiency, deviation, pair_fractions.mean())


TESTS = {
    "mmd": stats.two_sample_test,
    "energy": stats.two_sample_test,
    "hsic": stats.independence_test,
    "dcov": stats.independence_test,
}
INPUTS = ("sorted", "heavy tails", "outliers", "repeated rows", "narrow bandwidth")


def simulate_null_pvalue(name: str, kind: str, rng: Generator) -> float:
    options: dict[str, Any] = {}
    if name in ("mmd", "hsic"):
        options["bandwidth"] = 0.2 if kind == "narrow bandwidth" else 2.0
    if TESTS[name] is stats.two_sample_test:
        x, y = np.split(draw_points(kind, TEST_ROWS, rng), [TEST_ROWS // 3])
        y = y[y[:, 0].argsort()] if kind == "sorted" else y
    else:
        x, y = (draw_points(kind, TEST_ROWS, rng) for _ in range(2))
    result = TESTS[name](
        x[x[:, 0].argsort()] if kind == "sorted" else x,
        y,
        statistic=name,
        n_resamples=RESAMPLES,
        max_evaluations=(20 if TESTS[name] is stats.two_sample_test else 32) * TEST_ROWS,
        rng=rng,
        workers=1,
        progress=False,
        **options,
    )
    assert "landmarks" in result.parameters
    return result.pvalue


def simulate_level(case: tuple[str, str]) -> float:
    """Return the rejection rate at 5%.

    Among this many rates one often leaves [0.04, 0.06] by chance. It then gets 4 × `NULLS` trials.
    """
    rng = np.random.default_rng(list(" ".join(case).encode()))
    rejected = [simulate_null_pvalue(*case, rng) <= 0.05 for _ in range(NULLS)]
    if not 0.04 <= np.mean(rejected) <= 0.06:
        rejected += [simulate_null_pvalue(*case, rng) <= 0.05 for _ in range(3 * NULLS)]
    return float(np.mean(rejected))


def _is_outside(fraction: float, low: float, high: float, trials: int) -> bool:
    """Return whether `fraction` is outside [low, high] by more than one standard error."""
    error = math.sqrt(0.05 * 0.95 / trials)
    return not low - error <= fraction <= high + error


def run() -> Iterator[str]:
    failures, trials = [], DATA_SETS * DRAWS
    yield (
        f"| {trials:,} estimates of | By landmarks or slices | 95% interval covers the exact value "
        "| Efficiency | Sampling error is off by | Pairs evaluated |"
    )
    yield "|---|--:|--:|--:|--:|--:|"
    for name, result in zip(CASES, map_in_parallel(evaluate_case, CASES), strict=True):
        yield (
            f"| {name} | {result.low_rank_fraction:.0%} | {result.coverage:.1%} "
            f"| {result.efficiency:.3f} | {result.error_deviation:.1%} "
            f"| {result.pair_fraction:.0%} |"
        )
        if _is_outside(result.coverage, 0.93, 0.97, trials):
            failures.append(f"coverage of {name}")

    cases = [(name, kind) for name in ("mmd", "hsic") for kind in INPUTS]
    cases += [(name, "heavy tails") for name in ("energy", "dcov")]
    levels = dict(zip(cases, map_in_parallel(simulate_level, cases), strict=True))
    yield ""
    yield f"| Share of {NULLS:,} true nulls rejected at 5% | {' | '.join(INPUTS)} |"
    yield "|---|" + "--:|" * len(INPUTS)
    for name in TESTS:
        cells = [f"{levels[name, k]:.2%}" if (name, k) in levels else "" for k in INPUTS]
        yield f"| {name} | {' | '.join(cells)} |"
    failures += [f"level of {case}" for case in cases if not 0.04 <= levels[case] <= 0.06]
    if failures:
        raise SystemExit("; ".join(failures))
