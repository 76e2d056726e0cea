"""Looks for results that are converged and wrong, among problems drawn at random.

`python -m calibration.search FIRST COUNT` tries other seeds.
"""

import math
import sys
import warnings
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

import icudo_rs as ic

from .cases import Array
from .parallel import map_in_parallel
from .problems import FAMILIES, Problem, draw_problem

FIRST_SEED, PROBLEM_COUNT = 0, 3000
MIN_COVERAGE, MAX_DISTANCE = 0.93, 8


class Finding(NamedTuple):
    seed: int
    kind: str
    description: str
    evaluations: int
    # Whether the run sampled, and reported convergence.
    converged: bool
    # Whether the data hold spikes, none of which was in any tuple that was evaluated.
    spikes_unsampled: bool
    covers: bool
    # The distance from the complete statistic, in design errors.
    distance: float
    # The sampling error over the exact jackknife's, or NaN if it is marked as imprecise.
    error_ratio: float


def is_imprecise(result: ic.Estimate) -> bool:
    return "efficiency may be higher" in repr(result)


def run_trial(seed: int, max_rows: int = 100_000) -> Finding:
    return solve_problem(seed, draw_problem(seed, max_rows))


def solve_problem(seed: int, problem: Problem) -> Finding:
    """Run `ustat` on `problem`, and compare the result with the closed form."""
    family, score, is_spike = problem.family, problem.score, problem.is_spike
    spikes_unsampled = is_spike is not None and any(is_spike(x).any() for x in problem.samples)

    def evaluate_kernel(*slots: Array) -> Array:
        nonlocal spikes_unsampled
        spikes_unsampled = spikes_unsampled and not any(is_spike(x).any() for x in slots)
        return family.kernel(*map(score, slots))

    kernel = ic.Kernel(evaluate_kernel, order=family.orders, symmetric=True)
    with warnings.catch_warnings(action="ignore", category=ic.ConvergenceWarning):
        result = ic.ustat(kernel, *problem.samples, rng=seed, workers=1, **problem.options)
    exact, variance = family.exact([score(x) for x in problem.samples])
    # The closed forms also have rounding error.
    deviation = max(abs(result.statistic - exact) - 1e-9 * abs(exact), 0)
    sampled = result.design_error > 0
    if not sampled and deviation > 1e-6 * abs(exact):
        raise AssertionError(f"seed {seed}: {result.statistic} is not the exact {exact}")
    low, high = result.confidence_interval(target="complete")
    imprecise = is_imprecise(result) or variance == 0
    return Finding(
        seed,
        problem.kind,
        problem.description,
        result.evaluations,
        result.converged and sampled,
        bool(spikes_unsampled),
        deviation == 0 or low <= exact <= high,
        deviation / result.design_error if sampled else 0.0,
        math.nan if imprecise else result.sampling_error / math.sqrt(variance),
    )


def select_eligible(findings: Sequence[Finding]) -> list[Finding]:
    """Return the converged findings, except those whose spikes were never sampled."""
    return [finding for finding in findings if finding.converged and not finding.spikes_unsampled]


def run(first: int = FIRST_SEED, count: int = PROBLEM_COUNT) -> Iterator[str]:
    findings, failures = list(map_in_parallel(run_trial, range(first, first + count))), []
    yield (
        "| Family | Problems | Sampled and converged | No spike met | Covers complete "
        "| Worst distance | Sampling error stated | Within 25% |\n|---|--:|--:|--:|--:|--:|--:|--:|"
    )
    for kind in FAMILIES:
        members = [finding for finding in findings if finding.kind == kind]
        eligible = select_eligible(members)
        covers, worst = np.mean([f.covers for f in eligible]), max(f.distance for f in eligible)
        ratios = np.array([f.error_ratio for f in eligible if not math.isnan(f.error_ratio)])
        unsampled_count = sum(f.converged and f.spikes_unsampled for f in members)
        yield (
            f"| {kind} | {len(members):,} | {len(eligible) + unsampled_count:,} "
            f"| {unsampled_count} | {covers:.1%} | {worst:.1f} "
            f"| {len(ratios):,} | {np.mean(abs(ratios - 1) <= 0.25):.1%} |"
        )
        failures += [f"{kind}: coverage"] * bool(covers < MIN_COVERAGE)
        failures += [f"{kind}: distance"] * (worst > MAX_DISTANCE)
    yield "\n| Worst distances | Seed | Evaluations | Problem |\n|--:|--:|--:|---|"
    for finding in sorted(select_eligible(findings), key=lambda f: -f.distance)[:5]:
        yield (
            f"| {finding.distance:.1f} | {finding.seed} | {finding.evaluations:,} "
            f"| {finding.description} |"
        )
    if failures:
        raise SystemExit("; ".join(failures))


if __name__ == "__main__":
    for line in run(*map(int, sys.argv[1:])):
        print(line, flush=True)
