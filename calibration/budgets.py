"""`ustat` on few evaluations, against random tuples and the complete statistic."""

import math
import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

import icudo_rs as ic

from . import budget_rows, budget_search
from .budget_cases import OTHER_CASES, SINGLE_FEATURE_CASES, Problem
from .cases import Array
from .parallel import map_in_parallel

# The root mean square error over that of random tuples: on any kernel, and where one feature
# explains it.
MAX_ERROR_RATIO, MAX_SINGLE_FEATURE_ERROR_RATIO = 1.05, 0.5
# The minimum coverage, and the minimum median of the sampling error over the exact one.
MIN_COVERAGE, MIN_SAMPLING_ERROR_RATIO = 0.92, 0.75
# The largest budget that gets a stratified sample.
MAX_STRATIFIED_BUDGET = 2**15
SEED = 2026


class Case(NamedTuple):
    name: str
    # If None, the kernel declares a high cost and the goal is a loose tolerance.
    budget: int | None
    trials: int


CASES = [
    *(Case(name, 256, 100) for name in SINGLE_FEATURE_CASES),
    *(Case(name, 256, 200 if "16 values" in name else 400) for name in OTHER_CASES),
    Case("abs(a − b), normal", 2000, 50),
    Case("time warping, 300 series", 2000, 100),
    Case("both above 1.5", 2000, 150),
    Case("abs(a − b), lognormal, useless `by`", 2000, 150),
    Case("events on 2% of pairs", 2000, 200),
    Case("normal noise, 16 values", 2000, 60),
    Case("normal noise, 16 values", MAX_STRATIFIED_BUDGET, 30),
    Case("abs(a − b), normal", MAX_STRATIFIED_BUDGET, 10),
    Case("abs(a − b), normal", MAX_STRATIFIED_BUDGET + 1, 100),
    Case("abs(a − b), lognormal, σ = 2", MAX_STRATIFIED_BUDGET + 1, 100),
    Case("a < b, two samples", MAX_STRATIFIED_BUDGET + 1, 100),
    Case("largest of 6, lognormal", MAX_STRATIFIED_BUDGET + 1, 100),
    Case("largest of 32, lognormal", MAX_STRATIFIED_BUDGET + 1, 100),
    Case("mean of 32, Pareto", MAX_STRATIFIED_BUDGET + 1, 100),
    Case("mean of 12, Cauchy", MAX_STRATIFIED_BUDGET + 1, 100),
    Case("abs(a − b), lognormal, useless `by`", MAX_STRATIFIED_BUDGET + 1, 400),
    Case("a·b, degenerate, useless `by`", MAX_STRATIFIED_BUDGET + 1, 1000),
    Case("events on 2% of pairs", MAX_STRATIFIED_BUDGET + 1, 1000),
    Case("normal noise, 16 values", MAX_STRATIFIED_BUDGET + 1, 200),
    Case("lognormal noise, σ = 1, 16 values", MAX_STRATIFIED_BUDGET + 1, 200),
    Case("normal noise, 16 values", 100_000, 100),
    Case("largest of 6, lognormal", None, 100),
    Case("abs(a − b), three outliers", None, 100),
    Case("abs(a − b), lognormal, useless `by`", None, 200),
]


class Score(NamedTuple):
    """Each array has one entry for each trial, which is a mean over the kernel's values."""

    # The squared error over the variance of as many random tuples.
    losses: Array
    covers: Array
    # The design error over that of those random tuples, and the sampling error over the exact one.
    widths: Array
    sampling: Array
    evaluations: Array


def build_problem(name: str) -> Problem:
    return (SINGLE_FEATURE_CASES | OTHER_CASES)[name](np.random.default_rng(SEED))


def simulate_case(case: Case) -> Score:
    """Run `case.trials` seeded estimates, and score each against the complete statistic."""
    problem, records = build_problem(case.name), []
    # A goal that cannot be met makes every trial spend the whole budget.
    goal: Any = {"max_evaluations": case.budget, "atol": 0} if case.budget else {"rtol": 0.2}
    kernel = problem.build_kernel(None if case.budget else 1.0)
    for rng in np.random.default_rng(SEED).spawn(case.trials):
        with warnings.catch_warnings(action="ignore", category=ic.ConvergenceWarning):
            result = ic.ustat(kernel, *problem.samples, by=problem.by, rng=rng, workers=1, **goal)
        low, high = result.confidence_interval(target="complete")
        count, tuples = result.evaluations, problem.tuples
        random_error = np.sqrt(problem.variance / count * ((tuples - count) / (tuples - 1)))
        if result.design == "net":
            # A net draws with replacement, and is compared at the full budget even if it uses less.
            random_error = np.sqrt(problem.variance / case.budget)
        record = (
            np.square((result.statistic - problem.mean) / random_error),
            (low <= problem.mean) & (problem.mean <= high),
            result.design_error / random_error,
            result.sampling_error / problem.sampling_error,
            count,
        )
        records.append(list(map(np.mean, record)))
    return Score(*np.array(records).T)


def get_max_error_ratio(case: Case) -> float:
    """Return the limit on the error relative to random tuples; infinite if there is no budget."""
    if case.budget is None:
        return math.inf
    return MAX_SINGLE_FEATURE_ERROR_RATIO if case.name in SINGLE_FEATURE_CASES else MAX_ERROR_RATIO


def find_missed_targets(case: Case, result: Score) -> list[str]:
    """Return the targets that were missed by more than three Monte Carlo standard errors."""
    margin_factor = 3 / math.sqrt(case.trials)
    failures = {
        "error": result.losses.mean() - margin_factor * result.losses.std()
        > get_max_error_ratio(case) ** 2,
        "coverage": result.covers.mean()
        + margin_factor * math.sqrt(MIN_COVERAGE * (1 - MIN_COVERAGE))
        < MIN_COVERAGE,
        "sampling error": np.mean(result.sampling < MIN_SAMPLING_ERROR_RATIO) - margin_factor / 2
        > 1 / 2,
    }
    return [name for name, is_missed in failures.items() if is_missed]


def run() -> Iterator[str]:
    failures: list[str] = []
    yield (
        "| Kernel and data | Evaluations | Trials | Error | Target | Stated error | Covers "
        "| Sampling error |"
    )
    yield "|---|--:|--:|--:|--:|--:|--:|--:|"
    for case, result in zip(CASES, map_in_parallel(simulate_case, CASES), strict=True):
        error, sampling = math.sqrt(result.losses.mean()), np.median(result.sampling)
        monte_carlo_error = result.losses.std() / math.sqrt(case.trials) / (2 * error)
        cells = (
            case.name
            + (", net" * (case.budget > MAX_STRATIFIED_BUDGET) if case.budget else ", `rtol=0.2`"),
            f"{np.median(result.evaluations):,.0f}",
            case.trials,
            f"{error:.2f} ± {monte_carlo_error:.2f}",
            get_max_error_ratio(case) if math.isfinite(get_max_error_ratio(case)) else "",
            f"{np.median(result.widths):.2f}",
            f"{result.covers.mean():.1%}",
            "" if math.isnan(sampling) else f"{sampling:.2f}",
        )
        yield "| " + " | ".join(map(str, cells)) + " |"
        failures += [
            f"{case.name}, {case.budget}: {name}" for name in find_missed_targets(case, result)
        ]
    for module in budget_rows, budget_search:
        yield ""
        yield from module.generate_table(failures)
    if failures:
        raise SystemExit("; ".join(failures))
